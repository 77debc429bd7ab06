"""The furthest distribution within some cuts, by the dual simplex method in exact integers.

It is slow, and decides only what a program in floats has left in doubt. Pivots divide by the pivot
before, so that every entry stays an integer (Edmonds, 1967).
"""

import random
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from valalg.limits import Budget
from valalg.polytopes.cuts import Cut, in_integers
from valalg.tables import Array

_GAINS = 2  # rows of the tableau: the direction, and a random one that breaks its ties


def furthest(cuts: Sequence[Cut], direction: Array, budget: Budget) -> list[Fraction] | None:
    """Return the distribution that goes furthest in `direction`; ``None`` if there is none."""
    draw = random.Random(0)
    gains = in_integers(list(map(Fraction, direction.tolist())))
    tie_breaks = [draw.getrandbits(60) for _ in gains]
    tableau = _Tableau([gains, tie_breaks], list(map(in_integers, cuts)))
    while (row := tableau.most_negative_row()) is not None:
        budget.check_time("linear programming")
        if (column := tableau.cheapest_column(row)) is None:
            return None
        tableau.pivot(row, column)
    return tableau.distribution()


class _Tableau:
    """Each row gives a basic variable as a constant plus multiples of the others, over `_scale`.

    Variables are the states, and then a slack per cut. The first rows are the gains. No multiple in
    those is positive, so the constants are the optimum as soon as none of the rest is negative.
    """

    def __init__(self, gains: list[list[int]], cuts: list[list[int]]) -> None:
        self._size = size = len(gains[0])
        # Start with all the probability on the best state, whatever cuts that crosses.
        best = max(range(size), key=lambda state: [line[state] for line in gains])
        self._free = [state for state in range(size) if state != best]
        self._basic = [best, *range(size, size + len(cuts))]
        only_best = [int(state == best) for state in range(size)]
        lines = np.array([*gains, only_best, *([-c for c in cut] for cut in cuts)], object)
        constants = lines[:, [best]]
        self._cells, self._scale = np.hstack([lines[:, self._free] - constants, constants]), 1

    def most_negative_row(self) -> int | None:
        """Measure each row by its own size, since cuts in integers differ greatly in that."""
        rows = [row for row in range(_GAINS, len(self._cells)) if self._cells[row, -1] < 0]
        cells = self._cells
        return min(rows, key=lambda row: cells[row, -1] / abs(cells[row]).sum(), default=None)

    def cheapest_column(self, row: int) -> int | None:
        """Return the variable that raises a row at the least loss, if any raises it at all."""
        cells = self._cells
        columns = np.flatnonzero(cells[row, :-1] > 0).tolist()
        if not columns:
            return None
        best = columns[0]
        for column in columns[1:]:
            losses = -cells[:_GAINS, column] * cells[row, best]
            if losses.tolist() < (-cells[:_GAINS, best] * cells[row, column]).tolist():
                best = column
        return int(best)

    def pivot(self, row: int, column: int) -> None:
        old, pivot = self._cells, self._cells[row, column]
        new = (old * pivot - np.outer(old[:, column], old[row])) // self._scale
        new[row], new[:, column] = -old[row], old[:, column]
        new[row, column] = self._scale
        self._cells, self._scale = new, pivot
        place = row - _GAINS
        self._basic[place], self._free[column] = self._free[column], self._basic[place]

    def distribution(self) -> list[Fraction]:
        constants = dict(zip(self._basic, self._cells[_GAINS:, -1], strict=True))
        return [Fraction(constants.get(state, 0), self._scale) for state in range(self._size)]
