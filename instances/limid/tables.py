"""Keeping tables small, and the rounding of their sums in sight."""

import math
from collections.abc import Sequence

from valalg import Table

PRECISION = 1e-13  # of an expectation, relative to the size of the utilities that it meets
_GRAINS = 1000  # times the smallest utility; a tolerance from larger ones could hide that


def base_of(utility: Table) -> float:
    """Return the most that can be taken out of a table with no entry growing in size."""
    return min(max(0.0, float(utility.values.min())), float(utility.values.max()))


def squeezed(table: Table) -> Table:
    """Drop the variables that have one state."""
    single = {variable: 0 for variable in table.variables if variable.size == 1}
    return table.restrict(single) if single else table


def grain_of(utilities: Sequence[Table]) -> float:
    """Return the size of the smallest utility that is not 0."""
    sizes = (abs(table.values) for table in utilities)
    return min((float(s.min(where=s > 0, initial=math.inf)) for s in sizes), default=math.inf)


def extremes(utilities: Sequence[Table]) -> tuple[float, float]:
    """Return the sum if every utility were at its least, and if at its greatest."""
    least = math.fsum(table.values.min() for table in utilities)
    return least, math.fsum(table.values.max() for table in utilities)


def cancellation(utilities: Sequence[Table]) -> float:
    """Return what rounding may leave where gains and costs cancel. It must not keep a search on."""
    least, most = extremes(utilities)
    cancelling = min(most, -least)
    return PRECISION * min(cancelling, _GRAINS * grain_of(utilities)) if cancelling > 0 else 0.0
