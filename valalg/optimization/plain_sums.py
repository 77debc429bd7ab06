"""Sums of tables that are too wide to eliminate, such as log-probabilities or negated costs."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from valalg.algebra.logarithms import LogSumProduct
from valalg.algebra.sets import Policies
from valalg.branching.best_first import Outcome, Progress
from valalg.limits import Budget
from valalg.optimization.optimizing import optimize
from valalg.questions.sums.terms import numbered
from valalg.tables import Table, Variable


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
    variables, _ = numbered(tables)
    sets = [[Table(own.variables, own.values.astype(float))] for own in (Table((), 0.0), *tables)]

    def stops(value: float, bound: float) -> bool:
        is_guessed = not thorough and bound < math.inf
        return (
            is_guessed
            or bound <= value + tolerance
            or bool(good_enough and good_enough(value, bound))
        )

    best = optimize(
        LogSumProduct(),
        [*sets, *map(Policies, variables)],
        good_enough=stops,
        executor=executor,
        progress=progress,
        **(budget or Budget.start()).limits(),
    )
    is_closed = best.upper_bound <= best.value + tolerance
    stopped: Any = (
        "optimal" if is_closed else best.stopped if thorough or best.stopped != "gap" else "nodes"
    )
    return Outcome(
        solution={variable: int(table.values) for variable, table in best.policies.items()},
        value=best.value,
        upper_bound=best.value if is_closed else best.upper_bound,
        stopped=stopped,
        nodes=best.nodes,
        seconds=best.seconds,
    )
