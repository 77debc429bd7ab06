"""`solve`: from the caller's sets and options to a run of the fusion loop, and its result."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, cast

import attrs

from valalg import costs
from valalg.core.algebra.protocols import V, ValuationAlgebra
from valalg.core.algebra.sets import Policies
from valalg.core.algebra.shortcuts import overridden
from valalg.core.algebra.table_algebra import TableAlgebra
from valalg.core.coverings.approximation import Epsilon
from valalg.core.coverings.base import Covering, Site
from valalg.core.fusion.approximating import Approximation
from valalg.core.fusion.buckets import Buckets, Held
from valalg.core.fusion.loop import as_sets, choices_of, plan_sets, timed_steps
from valalg.core.fusion.overrun import returned
from valalg.core.fusion.restating import Restatements, Unfolded
from valalg.core.fusion.results import Result, StepStatistics
from valalg.core.fusion.single_states import Squeezed
from valalg.core.fusion.slicing import in_slices
from valalg.core.planning.ordering import Ordering
from valalg.core.planning.plans import (
    Plan,
    Precedence,
    as_pairs,
)
from valalg.core.planning.slices import Slices, bytes_needed, slices_for
from valalg.errors import CapabilityError, InputError, MemoryLimitError, TimeLimitError, ValalgError
from valalg.limits import Budget, front_door, is_called_by_a_solver, non_negative
from valalg.progress import reporting
from valalg.tables import Variable, cells
from valalg.tables.ranges import RangeWatch
from valalg.tables.variables import as_variables

Report = Callable[[StepStatistics], object]

_WIDE = 24  # a wider plan may owe its width to variables of one state
_SECONDS_FOR_ADVICE = 1.0  # an error waits no longer for the cost of slices


@front_door
def solve(
    algebra: ValuationAlgebra[V],
    sets: Iterable[Sequence[V] | Policies],
    *,
    keep: Iterable[Variable] = frozenset(),
    ordering: Ordering | Plan = "best",
    precedence: Precedence = (),
    covering: Covering | None = None,
    epsilon: float = 0.0,
    tolerance: float = 0.0,
    approximate: Callable[[V, Site], V] | None = None,
    slicing: bool = False,
    executor: Executor | None = None,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    progress: Callable[[StepStatistics], object] | bool | None = None,
) -> Result[V]:
    """Compute max((⊗ sets)↓keep), and the members that each result was made from.

    It runs the algebra's own methods, by fusion, whatever the algebra is.

    Args:
        algebra: Any object with the four methods of :class:`ValuationAlgebra`.
        sets: Non-empty sequences of valuations, each with one scope, or :class:`Policies`.
        keep: The variables that the result is over.
        ordering: As for :func:`plan`, or a plan made for these scopes.
        precedence: Pairs (a, b): eliminate a before b.
        covering: Prunes further than ``max``, after each combination.
        epsilon: Allows a total loss of 1 + ε, spent only on large sets. See :class:`Epsilon`.
        tolerance: Members this close, relatively, differ only by rounding, and one may stand for
            the other. Each pruning that uses it multiplies the result's loss by 1 + tolerance.
        approximate: Gets each message and intermediate product, with its :class:`Site`, and returns
            it or a simpler valuation. If that is never greater, no result is above its true value.
        slicing: If the tables do not fit `memory_limit`, fix some variables and solve in slices
            that do. It needs a :class:`TableAlgebra`, and one member in each set.
        executor: Runs the slices. Each of its workers may use `memory_limit`.
        time_limit: Seconds, planning included.
        memory_limit: Bytes of sets and back-pointers. The default is 2 GB.
        progress: Called after each step, or after each batch of slices. ``True`` shows a line.

    Raises:
        LimitError: The next piece of work would pass a limit.
    """
    budget = Budget.start(time_limit=time_limit, memory_limit=memory_limit)
    if executor is not None and not (slicing and callable(getattr(executor, "submit", None))):
        raise InputError("executor must be a concurrent.futures.Executor, with slicing=True")
    if slicing and approximate is not None:
        raise InputError("approximate needs whole valuations, so it does not go with slicing=True")
    approximation = None if approximate is None else Approximation(approximate)
    listed = as_sets(sets)
    covering = _covering(algebra, covering, epsilon)
    kept = frozenset(as_variables(keep, "keep"))
    if isinstance(ordering, Iterator):
        ordering = list(ordering)
    listed, steps, restatements = _prepared(algebra, listed, kept, ordering, precedence, budget)
    slices = _slices_if_needed(algebra, listed, steps, budget) if slicing else None
    if slices is not None:
        steps = slices.whole()
    tolerance = non_negative("tolerance", tolerance)
    buckets = Buckets(
        algebra, steps, covering, budget, tolerance=tolerance, approximation=approximation
    )
    with reporting(progress) as report, RangeWatch() as watch:
        if slices is None:
            held, statistics = _at_once(buckets, listed, report)
        else:
            held, statistics = _in_slices(buckets, listed, slices, executor, report)
    valuations, intact = returned(algebra, buckets.finished(held), watch)
    choices, policies = choices_of(held, listed)
    if restatements:
        choices, policies = zip(*map(restatements.original, choices, policies), strict=True)
    result = Result(
        valuations=tuple(valuations),
        choices=choices,
        policies=policies,
        loss=math.inf if approximation and approximation.changed else buckets.loss,
        convex=covering is not None and covering.convex,
        plan=steps,
        statistics=tuple(statistics),
    )
    return result if intact else attrs.evolve(result, loss=math.inf, stopped="range")


def _at_once(
    buckets: Buckets, sets: list[Any], report: Report | None
) -> tuple[Held, list[StepStatistics]]:
    """Run the loop. If it passes the memory limit and slices would not, say so."""
    statistics = []
    try:
        for held, step in timed_steps(buckets, sets):  # noqa: B007
            statistics.append(step)
            if report is not None:
                report(step)
    except MemoryLimitError as error:
        if advice := _advice(buckets, sets):
            raise MemoryLimitError(f"{error}, or {advice}") from None
        raise
    return held, statistics


def _advice(buckets: Buckets, sets: list[Any]) -> str | None:
    """Word what slices would cost, if the caller could ask for them."""
    if is_called_by_a_solver():
        return None
    budget = buckets.budget
    seconds = min(_SECONDS_FOR_ADVICE, budget.time_left)
    brief = Budget.start(time_limit=seconds, memory_limit=budget.memory_limit)
    try:
        slices = _slices_if_needed(buckets.path.algebra, sets, buckets.plan, brief)
    except TimeLimitError:
        return "slicing=True"
    except ValalgError:
        return None
    if slices is None:
        return None
    count, ratio = cells(slices.variables), slices.work / buckets.plan.work
    return f"slicing=True, which takes {count:,} slices and {ratio:,.1f} times the work"


def _slices_if_needed(
    algebra: ValuationAlgebra[V], sets: list[Any], steps: Plan, budget: Budget
) -> Slices | None:
    """Check that the sets can be sliced, and return slices unless the whole plan fits."""
    methods = "combine", "marginalize"
    if not isinstance(algebra, TableAlgebra) or overridden(algebra, TableAlgebra, *methods):
        raise CapabilityError(
            "slicing needs a TableAlgebra that combines and marginalizes by its cell methods, "
            f"and {type(algebra).__name__} is none"
        )
    for index, members in enumerate(sets):
        if isinstance(members, Policies) or len(members) > 1:
            raise InputError(f"slicing needs one member in each set, and set {index} has more")
    sample = algebra.parts(sets[0][0])
    per_cell = sum([max(costs.BYTES_PER_NUMBER, table.values.itemsize) for table in sample])
    needed = bytes_needed(steps, per_cell, budget, last_step=True)
    if needed <= budget.memory_limit:
        return None
    slices = slices_for(steps, per_cell, budget)
    if slices is None:
        budget.check_memory(needed, "no number of slices within reach would fit: the whole plan")
    return slices


def _in_slices(
    buckets: Buckets,
    sets: list[Any],
    slices: Slices,
    executor: Executor | None,
    report: Report | None,
) -> tuple[Held, list[StepStatistics]]:
    """Solve in slices. The last step of the whole plan gets all their time."""
    started = latest = time.perf_counter()

    def report_slices(done: int, count: int) -> None:
        nonlocal latest
        before, latest = latest, time.perf_counter()
        if report is not None:
            report(StepStatistics._of_singles(done - 1, count, last, latest - before))

    steps = buckets.plan.steps
    last = steps[-1]
    algebra = cast("TableAlgebra[Any]", buckets.path.algebra)
    valuations = [members[0] for members in sets]
    stack = in_slices(algebra, valuations, slices, buckets.budget, executor, report_slices)
    seconds = time.perf_counter() - started
    statistics = [
        StepStatistics._of_singles(index, len(steps), step, seconds if step is last else 0.0)
        for index, step in enumerate(steps)
    ]
    return Held(stack, None), statistics


def _prepared(
    algebra: ValuationAlgebra[V],
    sets: list[Any],
    keep: frozenset[Variable],
    ordering: Ordering | Plan,
    precedence: Precedence,
    budget: Budget,
) -> tuple[list[Any], Plan, Restatements]:
    """Return the sets in a form that the loop takes, their plan, and the way back."""
    pairs, restatements = as_pairs(precedence), Restatements()
    steps = plan_sets(algebra, sets, keep, ordering, pairs, budget)
    if unfolded := Unfolded.if_needed(algebra, sets, steps.scopes, budget):
        sets, order = unfolded.sets, unfolded.ordering(ordering)
        steps = plan_sets(algebra, sets, keep, order, unfolded.precedence(pairs), budget)
        restatements.append(unfolded)
    if steps.width > _WIDE and (squeezed := Squeezed.if_needed(algebra, sets, steps.order)):
        sets, order = squeezed.sets, squeezed.ordering(steps)
        steps = plan_sets(algebra, sets, keep, order, (), budget)
        restatements.append(squeezed)
    return sets, steps, restatements


def _covering(
    algebra: ValuationAlgebra[V], covering: Covering | None, epsilon: float
) -> Covering | None:
    if covering is not None and not isinstance(covering, Covering):
        raise InputError(f"covering must be a Covering, such as Greedy(1.1), not {covering!r}")
    if non_negative("epsilon", epsilon):
        covering = Epsilon(epsilon) if covering is None else covering & Epsilon(epsilon)
    if covering is not None:
        covering.check(algebra)
    return covering
