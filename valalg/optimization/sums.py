"""Sums of tables that are too wide to eliminate, such as log-probabilities or negated costs."""

import contextlib
import math
import time
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Executor
from typing import Any

import attrs
import numpy as np

from valalg.bounds.sums.minibuckets import MiniBuckets
from valalg.branching.best_first import Outcome, Progress
from valalg.errors import InputError, TimeLimitError
from valalg.limits import Budget
from valalg.optimization.rounds import Sum, stages
from valalg.questions.sums.remainder import Remainder
from valalg.questions.sums.support import Support
from valalg.questions.sums.terms import Terms
from valalg.scheduling.anytime import Anytime
from valalg.tables import Array, Table, Variable

_ROUNDING = 1e-13  # of what an assignment loses against the tables' peaks
_NEGLIGIBLE = 1e-9  # of the cells that it adds up
_SHIFTING_PASSES = 4


def _numbered(tables: Sequence[Table]) -> tuple[dict[Variable, int], Terms]:
    number: dict[Variable, int] = {}
    terms = [
        (
            tuple([number.setdefault(v, len(number)) for v in t.variables]),
            np.asarray(t.values, float),
        )
        for t in tables
    ]
    if not all(cells.max() < math.inf for _, cells in terms):
        raise InputError("each cell of a sum must be a number, or -inf")
    return number, Terms.of([variable.size for variable in number], terms)


def maximize_sum(
    tables: Sequence[Table],
    *,
    thorough: bool = True,
    tolerance: float = 0.0,
    good_enough: Callable[[float, float], bool] | None = None,
    budget: Budget | None = None,
    executor: Executor | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Outcome[dict[Variable, int]]:
    """Find the states at which the tables add up to most. A cell of ``-inf`` is forbidden.

    At the time limit, or on Ctrl-C, it returns the best states so far and a true upper bound.
    The other options are those of :func:`branch_and_bound`.

    Args:
        thorough: If false, stop after a first good guess.
    """
    started, budget = time.monotonic(), budget or Budget.start()
    number, terms = _numbered(tables)
    whole = Remainder.of(terms)
    possible: Remainder | None = whole
    with contextlib.suppress(TimeLimitError):
        possible = whole.consistent(budget)
    if possible is None:
        possible = Remainder.of(Terms([1] * len(number), {}, -math.inf))
    offset, losses = possible.terms.constant, attrs.evolve(possible.terms, constant=0.0)

    def report(state: Progress) -> None:
        assert progress is not None
        progress(
            attrs.evolve(state, value=offset + state.value, upper_bound=offset + state.upper_bound)
        )

    best = Sum(
        np.zeros(len(number), np.intp),
        losses,
        Remainder.of(losses),
        upper_bound=0.0,
        tolerance=tolerance,
        relative_tolerance=_ROUNDING,
    )
    run = Anytime(
        best,
        budget,
        good_enough=lambda _, low, high: bool(
            good_enough and good_enough(offset + low, offset + high)
        ),
        executor=executor,
        progress=progress and report,
    )
    with np.errstate(over="ignore"):
        run.run(stages(thorough=thorough))
    states = dict(zip(number, possible.in_the_whole(best.solution).tolist(), strict=True))
    cells = [float(t.values[tuple([states[v] for v in t.variables])]) for t in tables]
    value = math.fsum(cells)
    stopped: Any = "nodes" if run.stopped == "exhausted" else run.stopped
    bound = value if stopped == "optimal" else max(value, offset + best.upper_bound)
    # Where the peaks dwarf the cells that count, measuring from them has blurred those cells.
    blur = 10 * _ROUNDING * abs(best.value)
    if tolerance + _NEGLIGIBLE * math.fsum(map(abs, cells)) < blur < math.inf:
        bound, stopped = bound + blur, "gap" if stopped == "optimal" else stopped
    seconds = time.monotonic() - started
    return Outcome(
        solution=states,
        value=value,
        upper_bound=bound,
        stopped=stopped,
        nodes=run.nodes,
        seconds=seconds,
    )


def possible_states(tables: Sequence[Table], budget: Budget) -> dict[Variable, Array] | None:
    """Drop states that some table forbids with all that is left of the others (arc consistency).

    Return the positions of those that stay, or ``None`` if some variable has none.
    """
    number, terms = _numbered(tables)
    if (kept := Support(terms, budget).consistent_domains()) is None:
        return None
    return dict(zip(number, kept, strict=True))


def bound_log_sum(
    tables: Sequence[Table],
    order: Sequence[Variable],
    *,
    maximised: Collection[Variable],
    max_cells: int,
    budget: Budget,
) -> float:
    """Bound the maximum over `maximised` of the log-sum-exp, over the rest, of the tables' sum.

    Any `order` of elimination gives a true bound, from tables of about `max_cells`.
    """
    number, terms = _numbered(tables)
    numbers, tops = [number[v] for v in order], {number[v] for v in maximised}
    bounds = []
    for passes in 0, _SHIFTING_PASSES:  # shifts that suit maxima help only where terms are peaked
        buckets = MiniBuckets(terms, numbers, max_cells, budget)
        for _ in range(passes):
            buckets.tighten()
        bounds.append(buckets.log_sum_bound(tops))
    return min(bounds)
