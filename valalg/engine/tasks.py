"""What methods work on: a `Task`, which is the question as it was asked, or a view's `Part`.

Both hold the best answer so far and its bound. A method keeps whatever else it needs between its
turns in an object of its own, through `Part.state`.
"""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal, TypeVar, cast

import attrs
from typing_extensions import override

from valalg import tolerances
from valalg.core.algebra.protocols import has
from valalg.core.algebra.shortcuts import overridden
from valalg.core.algebra.table_algebra import (
    NoJoinError,
    TableAlgebra,
    has_cellwise_order,
    joins_by_cells,
)
from valalg.engine.arcs import Arcs
from valalg.engine.best import Best
from valalg.engine.branching.open_nodes import S
from valalg.engine.question import Pick, Question
from valalg.engine.tabular import Tabular
from valalg.errors import InputError, NotApplicableError
from valalg.limits import Budget, affordable
from valalg.tables import Table, Variable

T = TypeVar("T")
F = TypeVar("F", bound="Form")
Assumption = Literal["rising score", "convex score", "monotone cells"] | type["Form"]

BROKEN_ORDER = "A4 or A5 fails on these cells, as it does where a probability multiplies a cost"

# The most effort for a method without a bound while a search is still to come: about 0.1 s.
_EFFORT_BEFORE_A_SEARCH = 2e7


class Form(ABC):
    """The question in the terms of one family of methods, such as several expected sums.

    The constructor raises :class:`NotApplicableError` if the question has no such form. A form may
    be recognised from samples, so the caller's algebra checks each answer that was found with one.

    Attributes:
        doubts: Why the algebra was recognised only from samples, if it was.
    """

    doubts: Sequence[str] = ()

    @abstractmethod
    def __init__(self, tabular: Tabular) -> None: ...

    @abstractmethod
    def discrepancy(self, pick: Pick, budget: Budget) -> float:
        """Return how far a pick's valuation, from the caller's algebra, is from this form's.

        That is ``inf`` if it is more than rounding can explain.
        """


@attrs.define(eq=False, slots=False)
class Part(Best[S], ABC):
    """The best answer to one problem, with whatever methods keep between their turns on it.

    Attributes:
        local_optimum: The last solution that a local search could not improve.
    """

    # `summit` is the keyword under which `Task` was released.
    local_optimum: S | None = attrs.field(default=None, kw_only=True, alias="summit")
    _states: dict[type, Any] = attrs.field(factory=dict, init=False)
    _refusals: dict[type, str] = attrs.field(factory=dict, init=False)
    _ways_back: list[Callable[[S], S]] = attrs.field(factory=list, init=False)

    @property
    @abstractmethod
    def evaluated(self) -> bool:
        """Whether `value` is what `solution` is worth, and not just a lower bound on that."""

    @abstractmethod
    def evaluate(self, budget: Budget) -> None:
        """Record what `solution` is worth."""

    def state(self, kind: type[T], *arguments: Any) -> T:
        """Return this part's one object of a kind, which ``kind(*arguments)`` makes on first use.

        If making it raised :class:`NotApplicableError`, every later call raises that at once.
        """
        if kind in self._refusals:
            raise NotApplicableError(self._refusals[kind])
        if kind not in self._states:
            try:
                self._states[kind] = kind(*arguments)
            except NotApplicableError as error:
                self.refuse(kind, str(error))
                raise
        return cast(T, self._states[kind])

    def kept(self, kind: type[T]) -> T | None:
        """Return the object of a kind if some method has made it."""
        return self._states.get(kind)

    def refuse(self, kind: type, reason: str) -> None:
        """Drop the state of a kind, and pass over each method that asks for it from now on."""
        self._states.pop(kind, None)
        self._refusals[kind] = reason

    def has_refused(self, kind: type) -> bool:
        return kind in self._refusals

    def add_way_back(self, undo: Callable[[S], S]) -> None:
        """Note that the problem was made smaller, and that `undo` restores a solution's form."""
        self._ways_back.append(undo)

    def original_solution(self) -> S:
        """Return `solution` for the problem as it was before any method made it smaller."""
        solution = self.solution
        for undo in reversed(self._ways_back):
            solution = undo(solution)
        return solution


@attrs.define(eq=False, slots=False)
class Task(Part[Pick]):
    """The question as it was asked, and the best answer to it, in the score's units."""

    question: Question
    # Whether joins can bound it. That holds until two valuations turn out to have none.
    has_joins: bool = True
    # Whether envelopes of weighted sums can bound it; `None` until that has been tried.
    has_envelope: bool | None = None
    # Whether A4 and A5 hold on the sets' own cells; `None` until that has been tried.
    has_monotone_cells: bool | None = attrs.field(default=None, kw_only=True)
    # Whether the bounds are so loose that a search may be no quicker than listing every choice.
    has_loose_bounds: bool = False
    # The most members that a set may keep in the next turn of `widening_sets`.
    width: int = 1
    _distrust_of_forms: str = attrs.field(default="", init=False)

    @classmethod
    def of(cls, question: Question) -> "Task":
        can_join_rows = has_cellwise_order(question.algebra) or not question.policies
        return cls(
            Pick((0,) * len(question.sets), {}),
            question,
            has_joins=has(question.algebra, "join") and can_join_rows and not question.convex,
            relative_tolerance=question.tolerance.relative,
        )

    @property
    def sets(self) -> Sequence[Any]:
        """The sets to choose from."""
        return self.question.sets

    def offer(
        self,
        budget: Budget,
        *,
        choices: Sequence[int] = (),
        policies: Mapping[Variable, Table] = {},
    ) -> Any:
        """Evaluate a choice, keep it if it is the best so far, and return its score.

        `choices` and `policies` are as in :class:`valalg.Optimum`. What is left out stays as it is
        in the best choice so far.
        """
        pick = Pick(tuple(choices) or self.solution.choices, {**self.solution.policies, **policies})
        self.record(found := self.question.evaluated(self.question.checked(pick), budget))
        return found[0]

    @override
    def record(self, found: tuple[float, Pick] | None = None, *, bound: float = math.inf) -> None:
        """Note an upper bound on the score. It is taken on trust."""
        # Only its scores show whether an opaque algebra rounds.
        rounds = found is not None and isinstance(found[0], float) and math.isfinite(found[0])
        if rounds and not isinstance(self.question.algebra, TableAlgebra):
            self.relative_tolerance = tolerances.EQUAL_SCORES
        Best.record(self, found, bound=bound)

    @property
    @override
    def evaluated(self) -> bool:
        return self.solution.valuation is not None and not self.solution.is_a_lower_bound

    @override
    def evaluate(self, budget: Budget) -> None:
        if self.question.evaluation_cost(budget) <= affordable(budget):
            self.record(self.question.evaluated(self.solution, budget))

    @property
    def has_rows(self) -> bool:
        """Whether choices are rows of tables, which are joined cell by cell."""
        return joins_by_cells(self.question.algebra) or bool(self.question.policies)

    def require(self, *assumptions: Assumption) -> None:
        """Pass a method over unless all that it assumes holds."""
        checks = {
            "rising score": self.require_order,
            "convex score": self._require_a_convex_score,
            "monotone cells": self._require_monotone_cells,
        }
        for assumption in assumptions:
            if isinstance(assumption, type):
                self.form(assumption)
            elif assumption in checks:
                checks[assumption]()
            else:
                raise InputError.unknown("assumption", assumption, checks)

    def require_order(self) -> None:
        """Pass a method over if the score need not rise with the valuation."""
        if self.question.convex:
            raise NotApplicableError("a convex score need not follow the order")

    def _require_a_convex_score(self) -> None:
        if not self.question.convex:
            raise NotApplicableError("convex=True was not given")

    def _require_monotone_cells(self) -> None:
        if not self.check_the_cells():
            raise NotApplicableError(BROKEN_ORDER)

    def check_the_cells(self) -> bool:
        """Try A4 and A5 on the sets' own cells, once. Return false if they fail."""
        if self.has_monotone_cells is None:
            question = self.question
            is_tried = has_cellwise_order(question.algebra) and not overridden(
                question.algebra, TableAlgebra, "combine", "marginalize"
            )
            self.has_monotone_cells = not (is_tried and question.trials.breaks_the_order())
            self.has_joins &= self.has_monotone_cells
        return self.has_monotone_cells

    def snapshot(self) -> dict[str, Any]:
        """Return what has been claimed so far, for :meth:`withdraw_forms`."""
        return attrs.asdict(self, recurse=False)

    def withdraw_forms(self, snapshot: Mapping[str, Any], reason: str) -> None:
        """Go back to a snapshot, and from now on pass over each method that asks for a form."""
        for name, value in snapshot.items():
            setattr(self, name, value)
        self._distrust_of_forms = reason

    @contextlib.contextmanager
    def using_joins(self) -> Iterator[None]:
        """Pass a method over if there is no join, and end its turn if one turns out to fail."""
        self.require("rising score", "monotone cells")
        if not self.has_joins:
            raise NotApplicableError("the algebra has no join(a, b) for these valuations")
        try:
            yield
        except NoJoinError:
            self.has_joins = False

    def spendable(self, effort: float) -> float:
        """Limit the effort for methods that use no bound, if a search can follow."""
        is_limited = self.can_search and not self.has_loose_bounds and effort < math.inf
        return min(effort, _EFFORT_BEFORE_A_SEARCH) if is_limited else effort

    @property
    def can_search(self) -> bool:
        """Whether there is a bound to search on."""
        return self.has_joins or bool(self.has_envelope)

    def tabular(self) -> Tabular:
        """Return the question with every choice as a policy. Only a table algebra has that."""
        return self.state(Tabular, self.question)

    def arcs(self, budget: Budget) -> Arcs:
        """Return the network that the tables seem to form."""
        return self.state(Arcs, self.tabular(), budget)

    def form(self, kind: type[F]) -> F:
        """Return the question in a form, or pass the method over if it has no such form."""
        if self._distrust_of_forms:
            raise NotApplicableError(self._distrust_of_forms)
        return self.state(kind, self.tabular())
