"""The stages of :func:`valalg.optimize`."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, cast

import attrs
import numpy as np
from typing_extensions import override

from valalg.algebra.protocols import has
from valalg.algebra.table_algebra import NoJoinError, TableAlgebra
from valalg.coverings.base import Site
from valalg.coverings.members import Members
from valalg.errors import InputError, MemoryLimitError
from valalg.fusion.bounds import Lookahead
from valalg.limits import Budget
from valalg.optimization.assignments import Assignment
from valalg.planning.ordering import Postponing
from valalg.planning.plans import Plan
from valalg.questions.question import PRECISION, Pairs, Pick, Question
from valalg.questions.tabular import Tabular
from valalg.scheduling.anytime import Anytime, Best, Stage
from valalg.searches.choosing_a_bound import most_promising
from valalg.searches.on_joins import JoinedSearch
from valalg.searches.on_the_envelope import BlurredError, Expectation, ExpectationSearch
from valalg.searches.policy_rows import RowSearch
from valalg.searches.set_members import MemberSearch, Ranked
from valalg.tables import Array

_CHEAP_ENVELOPE = {"detail": 2**13, "split_cells": 2**16, "max_cells": 2**18}
_TIGHT_ENVELOPE = {"detail": 2**17, "split_cells": 2**20}
_LONG = 1000  # sets, past which even planning a tighter first envelope takes seconds
_ROOMS = 2**10, 2**16  # cells that may be spent on keeping a choice blind
_CHEAP_CELLS, _MOST_CELLS = 2**18, 2**22  # in one bucket
_FIRST_NODES, _FIRST_COST = 16, 2**19  # a brief search costs less than compiling a tight bound
_FIRST_WORK, _NODE_COST = 2**21, 2**13  # in cells; on small tables, it can afford more nodes
_QUICK_CELLS = 2**23
_NARROW = 2**9  # the largest table at which sets are worth a try
_WIDEST_ARRAYS, _WIDEST_OBJECTS = 2**12, 2**6  # past these widths, search is the better bet


@attrs.define(eq=False)
class Attempt(Best[Pick]):
    """A question, with what the stages have made of it."""

    question: Question
    tabular: Tabular | None = None
    expectation: Expectation | None = None
    joins: bool = True

    @override
    def record(self, found: tuple[float, Pick] | None = None, *, bound: float = math.inf) -> None:
        """Only its scores show whether an opaque algebra rounds."""
        rounds = found is not None and isinstance(found[0], float) and math.isfinite(found[0])
        if rounds and not isinstance(self.question.algebra, TableAlgebra):
            self.relative_tolerance = PRECISION
        Best.record(self, found, bound=bound)


Run = Anytime[Attempt]


def stages(question: Question) -> list[Stage[Attempt]]:
    """Return what is tried, in order."""
    if _has_its_own_join(question) and not question.policies:
        return [Stage(_widen, share=0.5), Stage(_search_members), Stage(_widen_without_end)]
    return [
        Stage(_search_rows_briefly),
        Stage(_widen_if_narrow, share=0.3),
        Stage(_search_rows),
        Stage(_widen_without_end),
    ]


def maximize_if_a_sum(run: Run, part: Attempt, budget: Budget) -> None:
    """Hand a choice of one state per variable to the methods for wide sums."""
    if Assignment.may_suit(part.question) and not _has_its_own_join(part.question):
        part.tabular = Tabular(part.question, budget)
        if assignment := Assignment.of(part.tabular):
            run.delegate(part, assignment.solve, budget)


def evaluate_if_quick(part: Attempt, budget: Budget) -> None:
    """Have some answer at once. If that is slow, the later stages may know a quicker way."""
    question, budget = part.question, budget.share(0.5).with_grace()
    dense = isinstance(question.algebra, TableAlgebra)
    if not dense or question.plan(budget).total_cells <= _QUICK_CELLS:
        part.record(question.evaluated(part.solution, budget))


def _has_its_own_join(question: Question) -> bool:
    return getattr(type(question.algebra), "join", None) is not TableAlgebra.join


def _search_rows_briefly(run: Run, part: Attempt, budget: Budget) -> None:
    part.tabular = part.tabular or Tabular(part.question, budget)
    if part.question.ordering == "best":
        part.expectation = Expectation.of(part.tabular)
    makers = _row_searches(part, budget, cheap=True)
    with _noting_what_fails(part):
        problem = most_promising(run, part, makers, budget, climb=False)
        if problem.cost < _FIRST_COST:
            nodes = max(_FIRST_NODES, _FIRST_WORK // (problem.cost + _NODE_COST))
            problem.search(run, part, budget, max_nodes=nodes)


def _search_rows(run: Run, part: Attempt, budget: Budget) -> None:
    """Search on the envelope if there is one, and on joins if there is none or it fails."""
    while part.expectation or (part.joins and part.tabular):
        with _noting_what_fails(part):
            makers = _row_searches(part, budget, cheap=False)
            return most_promising(run, part, makers, budget).search(run, part, budget)


def _row_searches(
    part: Attempt, budget: Budget, *, cheap: bool
) -> Iterator[Callable[[], RowSearch[Pick]]]:
    """Yield makers of searches, the likeliest to suit first."""
    problem, question = cast("Tabular", part.tabular), part.question
    if part.expectation is not None:
        options = _CHEAP_ENVELOPE if cheap else _TIGHT_ENVELOPE
        if cheap and len(question.sets) > _LONG:
            options = options | {"detail": 0}
        yield functools.partial(ExpectationSearch, part.expectation, budget, **options)
        return
    most = int(min(_CHEAP_CELLS if cheap else _MOST_CELLS, budget.memory_limit / 500))

    def joined(ordering: Any, arcs: Pairs) -> JoinedSearch:
        try:
            plan = question.planned(problem.scopes, ordering, arcs, budget)
        except InputError:  # the caller's precedence contradicts the arcs
            plan, arcs = question.planned(problem.scopes, ordering, [], budget), []
        return JoinedSearch(
            problem, plan, max(1, most), arcs if question.ordering == "best" else None
        )

    if question.ordering != "best":
        yield lambda: joined(problem.with_selectors(question.plan(budget).order), [])
        return
    effects = problem.effects_first()
    yield functools.partial(joined, "best", effects)
    if cheap:
        yield functools.partial(joined, "best", problem.children_first())
        return
    for room in _ROOMS:
        yield functools.partial(joined, Postponing(problem.chosen, room), effects)
    yield functools.partial(joined, "best", [])


@contextlib.contextmanager
def _noting_what_fails(part: Attempt) -> Iterator[None]:
    try:
        yield
    except NoJoinError:
        part.joins, part.expectation = False, None
    except BlurredError:
        part.expectation = None


class _AboveTheFloor(Lookahead):
    """Drops what cannot beat the incumbent."""

    def __init__(self, part: Attempt) -> None:
        super().__init__()
        self._part = part

    @override
    def hopeful(self, best_cases: Members[Any], site: Site) -> Array:
        score, floor = self._part.question.score, self._part.floor
        return np.array([score(case) > floor for case in best_cases])


def _widen(
    run: Run,
    part: Attempt,
    budget: Budget,
    *,
    plan: Plan | None = None,
    widest: float | None = None,
) -> None:
    """Carry sets, four times wider each time. Joins give a bound, and a beam gives a pick."""
    question, width = part.question, 1
    part.joins &= has(question.algebra, "join")
    plan = plan or question.plan(budget)
    widest = widest or (_WIDEST_ARRAYS if has(question.algebra, "matrix") else _WIDEST_OBJECTS)
    while width <= widest and not run.done(part):
        for join in (True, False) if part.joins else (False,):
            covering = _AboveTheFloor(part) if part.joins else None
            with _noting_what_fails(part):
                narrow = Ranked(question, plan, budget, covering, width=width, join=join)
                top, pick = narrow.best(question.sets)
                bound = max(top, part.value) if join or not narrow.narrowed else math.inf
                found = question.evaluated(pick, budget)
                part.record(found, bound=bound if narrow.narrowed else max(found[0], part.value))
            if run.done(part):
                break
        run.report()
        width *= 4


def _widen_if_narrow(run: Run, part: Attempt, budget: Budget) -> None:
    """On a narrow problem, dominance merges many choices that a search would keep apart."""
    if (plan := _plan_for_sets(part, budget)).largest_table <= _NARROW:
        _widen(run, part, budget, plan=plan)


def _widen_without_end(run: Run, part: Attempt, budget: Budget) -> None:
    _widen(run, part, budget, plan=_plan_for_sets(part, budget), widest=math.inf)


def _plan_for_sets(part: Attempt, budget: Budget) -> Plan:
    question = part.question
    if part.tabular is not None and question.ordering == "best":
        present = frozenset().union(*question.scopes)
        arcs = [pair for pair in part.tabular.effects_first() if present.issuperset(pair)]
        with contextlib.suppress(InputError, MemoryLimitError):
            return question.planned(question.scopes, "best", arcs, budget)
    return question.plan(budget)


def _search_members(run: Run, part: Attempt, budget: Budget) -> None:
    if part.joins:
        with _noting_what_fails(part):
            problem = MemberSearch(part.question, part.question.plan(budget))
            run.search(part, problem, (), budget, node_bytes=8 * len(part.question.sets))
