"""The furthest distribution within some cuts, by a linear program whose answer is checked."""

from typing import Any

import numpy as np

from valalg.coverings.hulls import libraries
from valalg.tables import Array

_ROUNDING = 1e-13  # by how much a point may cross a cut, relative to the terms of their product


class Program:
    """The distributions p with cuts @ p ≤ 0, in HiGHS. Each solve starts from the one before.

    Each cut must be scaled so that its largest entry, in size, is 1.
    """

    def __init__(self, cuts: Array) -> None:
        self._cuts = cuts
        self._states = states = np.arange(cuts.shape[1], dtype=np.int32)
        self._highs: Any = libraries()[1].Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("presolve", "off")
        for side in "primal", "dual":
            self._highs.setOptionValue(f"{side}_feasibility_tolerance", 1e-10)
        self._highs.addVars(len(states), np.zeros(len(states)), np.full(len(states), np.inf))
        for cut in self._cuts:
            self._highs.addRow(-np.inf, 0, len(states), states, cut)
        self._highs.addRow(1, 1, len(states), states, np.ones(len(states)))

    def solve(self, direction: Array) -> tuple[Array | None, float]:
        """Return the point, or ``None`` if it fails the check, and a true bound on its product."""
        scale = abs(direction).max() or 1
        self._highs.changeColsCost(len(direction), self._states, -direction / scale)
        self._highs.run()
        solution = self._highs.getSolution()
        prices = -np.array(solution.row_dual[:-1]) * scale
        return self._checked(np.array(solution.col_value)), self._bound(direction, prices)

    def _checked(self, point: Array) -> Array | None:
        point = np.maximum(point, 0)
        is_within = (self._cuts @ point <= _ROUNDING * (abs(self._cuts) @ point)).all()
        return point / point.sum() if is_within and point.any() else None

    def _bound(self, direction: Array, prices: Array) -> float:
        """Any prices of at least 0 give one, however far the solver was from the optimum."""
        prices = np.where(np.isfinite(prices) & (prices > 0), prices, 0)
        rounding = 4 * np.finfo(float).eps * (prices @ abs(self._cuts))
        return float(min(direction.max(), (direction - prices @ self._cuts + rounding).max()))
