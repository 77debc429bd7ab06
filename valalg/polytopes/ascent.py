"""Local search for the network with the greatest mean, which gives a lower bound on that mean.

It starts at the centre of every row. A step finds the slope of the mean in each cell, and moves
each row to its furthest member in that direction. If moving all tables lowers the mean, only one
is moved: the mean is a ratio of linear functions of any one table, so that cannot lower it.

A case is one function whose mean is sought. Many cases climb at once, each with its own network,
so the first axis of every array is the case.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from typing_extensions import override

from valalg import costs, tolerances
from valalg.core.algebra.expectations import ExpectationAlgebra
from valalg.core.fusion.solving import solve
from valalg.core.propagation.one_call import complements
from valalg.errors import MemoryLimitError, TimeLimitError
from valalg.limits import Budget
from valalg.polytopes.model import Conditional, Model
from valalg.tables import Array, Table, Variable

_Pair = tuple[Table, Table]  # the weight w, and the gain times the weight, g·w

# This much of its centre is added to every row, so that rows of probability 0 still have a slope.
_SHARE_OF_CENTRE = 1e-30
_SPARE_STEPS = 20  # beyond one for each table; a ratio converges in a few
# Successive steps that raise no mean. Far along a chain the slopes are only rounding, and such
# steps would never end.
_MOST_LEVEL_STEPS = 3
_COPIES_OF_TABLES = 20  # an estimate of how many a step holds at once
_ORDERING = "min_fill"  # each evaluation plans anew, so one heuristic is enough


class Summit(NamedTuple):
    """For each case a mean, and the tables that give it, in the order of the conditionals."""

    means: Array
    tables: list[Array]


class _RatioAlgebra(ExpectationAlgebra[_Pair]):
    """The expectation algebra, with each case of a result scaled to a greatest weight of 1.

    Only ratios matter, and floats can hold those however small the weights are.
    """

    def __init__(self, case: Variable) -> None:
        self._case = case

    @override
    def from_parts(self, parts: tuple[Table, ...], /) -> _Pair:
        axes = parts[0].variables
        others = tuple([k for k, variable in enumerate(axes) if variable != self._case])
        top = parts[0].values.max(axis=others, keepdims=True)
        with np.errstate(under="ignore"):
            weight, gain = (part.values / np.where(top > 0, top, 1) for part in parts)
            return Table(axes, weight.astype(float)), Table(axes, gain.astype(float))


class _Climb:
    """The steps of one ascent."""

    def __init__(self, model: Model, gains: Table, budget: Budget) -> None:
        self._conditionals, self._budget = model.conditionals, budget
        self._case = gains.variables[0]
        self._algebra = _RatioAlgebra(self._case)
        # The valuations that no step changes: (1, g), and (w, 0) for each table of weights.
        self._fixed = [(gains * 0 + 1, gains), *((table, table * 0) for table in model.weights)]
        self._centres = [conditional.rows.centre() for conditional in model.conditionals]

    def start(self) -> Summit:
        cases = self._case.size
        cells = cases * sum(centre.size for centre in self._centres)
        self._budget.check_memory(costs.BYTES_PER_NUMBER * _COPIES_OF_TABLES * cells, "the ascent")
        tables = [np.broadcast_to(centre, (cases, *centre.shape)) for centre in self._centres]
        return self._evaluated(tables)

    def step(self, current: Summit) -> Summit | None:
        """Return the next networks, or ``None`` if no case can move without loss."""
        moved, rises = zip(
            *map(self._moved, self._conditionals, current.tables, self._slopes(current)),
            strict=True,
        )
        can_rise = np.max(rises, axis=0) > 0
        if not can_rise.any():
            return None
        after = self._evaluated(list(moved))
        fell = after.means < current.means
        if fell.any():  # in those cases, move only the table that promises most
            steepest = np.argmax(rises, axis=0)
            stays = [fell & (steepest != index) for index in range(len(moved))]
            after = self._evaluated(list(map(_where_case, stays, current.tables, moved)))
        accepted = can_rise & (after.means >= current.means)
        if not accepted.any():
            return None
        pairs = zip(after.tables, current.tables, strict=True)
        tables = [_where_case(accepted, new, old) for new, old in pairs]
        return Summit(np.where(accepted, after.means, current.means), tables)

    def _valuations(self, tables: list[Array]) -> list[_Pair]:
        """Return (p, 0) for each conditional table p, and then the fixed valuations."""
        pairs = zip(self._conditionals, tables, strict=True)
        labelled = [Table((self._case, *conditional.axes), cells) for conditional, cells in pairs]
        return [
            *((table, Table((), 0.0).expanded(table.variables)) for table in labelled),
            *self._fixed,
        ]

    def _evaluated(self, tables: list[Array]) -> Summit:
        sets = [[valuation] for valuation in self._valuations(tables)]
        result = solve(
            self._algebra, sets, keep=[self._case], ordering=_ORDERING, **self._budget.limits()
        )
        if not result.exact:
            raise MemoryLimitError("the network is too wide for weights that are so small")
        weight, gain = result.valuations[0]  # each weight is scaled to 1, unless it is 0
        return Summit(np.where(weight.values > 0, gain.values, -np.inf), tables)

    def _slopes(self, current: Summit) -> list[Array]:
        """Return, for each table, the derivative of the mean in each of its cells.

        If the rest of the network gives a cell the pair (w, g·w), that is (g·w − mean·w) / E[w].
        """
        pairs = zip(current.tables, self._centres, strict=True)
        smoothed = [table + _SHARE_OF_CENTRE * centre for table, centre in pairs]
        rests = complements(
            self._algebra,
            self._valuations(smoothed),
            of=range(len(smoothed)),
            ordering=_ORDERING,
            **self._budget.limits(),
        )
        slopes = []
        for conditional, cells, rest in zip(self._conditionals, smoothed, rests, strict=True):
            assert rest is not None
            weight, gain = (part.aligned((self._case, *conditional.axes)) for part in rest)
            total = (weight * cells).reshape(len(cells), -1).sum(axis=1)
            with np.errstate(all="ignore"):  # a slope only suggests a step, which is then checked
                slope = (gain - _spread(current.means, cells) * weight) / _spread(total, cells)
            slope = np.clip(
                np.nan_to_num(slope), -tolerances.STEEPEST_SLOPE, tolerances.STEEPEST_SLOPE
            )
            slopes.append(np.broadcast_to(slope, cells.shape))
        return slopes

    def _moved(self, conditional: Conditional, cells: Array, slope: Array) -> tuple[Array, Array]:
        """Move each row that gains more than rounding by it.

        Return the new table, and for each case the rise of the mean that the slopes promise.
        """
        best = conditional.rows.furthest(slope, self._budget)
        rise = ((best - cells) * slope).sum(axis=-1, keepdims=True)
        size_of_terms = (abs(slope) * (best + cells)).sum(axis=-1, keepdims=True)
        moves = rise > tolerances.ASCENT_GAIN * size_of_terms
        return np.where(moves, best, cells), (rise * moves).reshape(len(cells), -1).sum(axis=1)


def _spread(by_case: Array, like: Array) -> Array:
    """Shape a number for each case so that it broadcasts against `like`."""
    return by_case.reshape(-1, *[1] * (like.ndim - 1))


def _where_case(condition: Array, a: Array, b: Array) -> Array:
    """Take `a` in the cases that meet the condition, and `b` in the others."""
    return np.where(_spread(condition, a), a, b)


def ascend(model: Model, gains: Table, budget: Budget) -> tuple[Array, list[Array]]:
    """Find for each case a mean that no change of one table can raise, or the best in the time.

    Return the means, and the tables that give them: for each conditional, an array of
    (case, parents…, state).

    Args:
        model: The networks.
        gains: The functions whose means are sought, each of which is a case. The first variable
            numbers them, and the others are the model's.
        budget: The limits.
    """
    climb = _Climb(model, gains, budget)
    summit = climb.start()
    level_steps = 0
    with contextlib.suppress(TimeLimitError):
        for _ in range(len(model.conditionals) + _SPARE_STEPS):
            if (higher := climb.step(summit)) is None:
                break
            rounding = tolerances.ASCENT_GAIN * np.nan_to_num(abs(higher.means))
            has_risen = (higher.means > summit.means + rounding).any()
            level_steps = 0 if has_risen else level_steps + 1
            summit = higher
            if level_steps == _MOST_LEVEL_STEPS:
                break
    return summit
