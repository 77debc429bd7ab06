"""The fast path for expectations: where an algebra provably computes them, the envelope bounds."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, cast

import numpy as np
from typing_extensions import override

from valalg.algebra.sets import Policies
from valalg.algebra.symbolic import mass_of_expectations
from valalg.algebra.table_algebra import directions_of
from valalg.bounds.envelope.circuit import Envelope, expectations
from valalg.bounds.envelope.schedule import schedule
from valalg.bounds.trade_offs.scored import Scored, is_blurred
from valalg.bounds.trade_offs.weighted_envelopes import TradeOffs
from valalg.branching.open_nodes import Expansion
from valalg.errors import MemoryLimitError
from valalg.limits import Budget
from valalg.questions.network import Network
from valalg.questions.question import Pick
from valalg.questions.tabular import Tabular
from valalg.searches.policy_rows import RowSearch
from valalg.tables import Array, Stack, Table, Variable

_NORMALISED = 1e-13
_BYTES_PER_CELL = 64
_QUICK_CELLS = 2**20
_SWAMPING = 100  # shifts this many times a value bring too much rounding into it
_MODERATE = 1e100  # utilities up to this can be added up, and weighed against each other
_FAINT = 1e-305  # what underflow drops from a probability is less than this in all


class BlurredError(ArithmeticError):
    """Expectations are too small for the envelope, which works in floats alone."""


class Expectation:
    """A question whose tables are a Bayesian network and some utilities.

    Attributes:
        utilities: Per objective, a table on each of the same scopes, greater being better.
    """

    def __init__(self, problem: Tabular, mass: int, signs: list[int]) -> None:
        self.problem, self.mass, self._signs = problem, mass, signs
        tables, heads = problem.tables, problem.heads
        sources: dict[Variable, Table | Policies] = {p.variable: p for p in problem.policies}
        sources |= {
            v: Table(tables[k].axes, tables[k].parts[mass][0, ...]) for v, k in heads.items()
        }
        self.network = Network(cast("list[Variable]", problem.order), sources)
        valued = [
            table for table in tables if any(part.any() for part in _without(table.parts, mass))
        ]
        self.scopes = [table.axes for table in valued]
        self.utilities = [
            [Table(t.axes, sign * _without(t.parts, mass)[k][0, ...]) for t in valued]
            for k, sign in enumerate(signs)
        ]

    @functools.cached_property
    def unseen(self) -> float:
        """The most that underflow may take from an expectation; 0 if no world is that unlikely."""
        arrays = [part.ravel() for table in self.problem.tables for part in table.parts]
        sizes, starts = abs(np.concatenate(arrays)), np.cumsum([0, *map(len, arrays[:-1])])
        least = np.minimum.reduceat(np.where((sizes > 0) & (sizes < 1), sizes, 1), starts)
        if np.log(least).sum() > math.log(_FAINT * _MODERATE):
            return 0.0
        gains = sum(max(0.0, table.values.max()) for terms in self.utilities for table in terms)
        return float(_FAINT * max(1.0, gains)) if gains else 0.0

    @classmethod
    def of(cls, problem: Tabular) -> "Expectation | None":
        """Return the question in that form, if it has it."""
        tables, count = problem.tables, len(problem.tables[0].parts)
        known = {*problem.heads, *problem.chosen}
        if problem.order is None or any(not known.issuperset(scope) for scope in problem.scopes):
            return None
        numbers = [part for table in tables for part in table.parts]
        if not problem.question.tolerance[1] or any(part.dtype == object for part in numbers):
            return None
        if not abs(np.concatenate(numbers, axis=None)).max() < _MODERATE:
            return None
        if (mass := mass_of_expectations(problem.algebra, count)) is None:
            return None
        directions = _without(tuple(directions_of(problem.algebra, count)), mass)
        head_of = {index: variable for variable, index in problem.heads.items()}
        if "equal" in directions or not all(
            _is_pure(t, head_of.get(k), mass) for k, t in enumerate(tables)
        ):
            return None
        return cls(problem, mass, [1 if direction == "max" else -1 for direction in directions])

    def valuation(self, *expectations: float) -> Any:
        """Return what a strategy with these expectations gives."""
        cells = [sign * value for sign, value in zip(self._signs, expectations, strict=True)]
        cells.insert(self.mass, 1.0)
        return self.problem.algebra.from_parts(tuple([Table((), c) for c in cells]))

    def score(self, *expectations: float) -> Any:
        return self.problem.question.score(self.valuation(*expectations))


def _without(items: tuple[Any, ...], index: int) -> tuple[Any, ...]:
    return items[:index] + items[index + 1 :]


def _is_pure(table: Stack, head: Variable | None, mass: int) -> bool:
    """Tell whether a table is (p, 0) with p a distribution of `head`, or (1, u) with no head."""
    p = table.parts[mass]
    if head is None:
        return bool((p == 1).all())
    normalised = p.min() >= 0 and (abs(p.sum(table.axes.index(head) + 1) - 1) <= _NORMALISED).all()
    return bool(normalised) and not any(part.any() for part in _without(table.parts, mass))


class ExpectationSearch(RowSearch[Pick]):
    """The search over an expectation's envelope, with `options` for its schedule."""

    def __init__(self, expectation: Expectation, budget: Budget, **options: Any) -> None:
        self._expectation, objectives = expectation, len(expectation.utilities)
        copies = 1 if objectives == 1 else 1.5 * objectives  # with the weighted sums
        self._plan = schedule(
            expectation.network,
            expectation.scopes,
            bytes_per_cell=_BYTES_PER_CELL * copies,
            budget=budget,
            **options,
        )
        super().__init__(self._plan.cost, expectation.problem.question.tolerance)

    @override
    def compile(self, budget: Budget) -> Any:
        envelopes = [
            Envelope(self._plan, terms, budget=budget) for terms in self._expectation.utilities
        ]
        least = [
            math.fsum(table.values.min() for table in terms)
            for terms in self._expectation.utilities
        ]
        score, unseen = self._expectation.score, self._expectation.unseen
        if len(envelopes) == 1:
            return Scored(envelopes[0], score, least[0], unseen)
        return TradeOffs(envelopes, score, least, unseen, budget)

    @override
    def expand(self, node: bytes, floor: float, budget: Budget, /) -> Expansion[bytes, Pick]:
        """Give up where splitting would never lower the bound."""
        expansion = super().expand(node, floor, budget)
        if expansion.children and self._bound.is_blurred(self._last):
            raise BlurredError
        return expansion

    @override
    def alternatives(self, budget: Budget) -> Iterator[Callable[[], "ExpectationSearch"]]:
        for options in self.compiled(budget).alternatives(self.at_the_root(budget), budget):
            yield functools.partial(ExpectationSearch, self._expectation, budget, **options)

    @override
    def solution(self, states: Mapping[Variable, Table]) -> Pick:
        return self._expectation.problem.pick(states)

    @override
    def incumbent(self, value: float, strategy: Array, budget: Budget) -> tuple[float, Pick]:
        """The algebra itself has the last word, unless the envelope is far quicker and as exact."""
        expectation, bound = self._expectation, self.compiled(budget)
        question, pick = expectation.problem.question, self.solution(bound.tables(strategy))
        if self._plan.exact and self._is_far_quicker(budget):
            values = expectations(bound.envelopes, strategy, budget)
            pairs = zip(bound.envelopes, values, strict=True)
            blurred = any(is_blurred(value, expectation.unseen) for value in values)
            if not blurred and all(own.shifted <= _SWAMPING * abs(value) for own, value in pairs):
                valuation = expectation.valuation(*values)
                return question.score(valuation), pick._replace(valuation=valuation)
        return question.evaluated(pick, budget)

    def _is_far_quicker(self, budget: Budget) -> bool:
        try:
            return self._expectation.problem.question.plan(budget).total_cells > max(
                self.cost, _QUICK_CELLS
            )
        except MemoryLimitError:
            return True
