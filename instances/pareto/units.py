"""Amounts as whole numbers of a unit, so that sums do not depend on their order."""

import math
import sys
from collections.abc import Collection, Iterable
from fractions import Fraction

import attrs
import numpy as np

from instances.pareto.problem import Number
from valalg import InputError
from valalg.tables import Array

_SHORT_DIGITS = 15  # a decimal this short is what was written; a longer one has been rounded
_FINEST_GRID = 2**52  # floats add whole numbers up to this without rounding
_CANCELLING = 10**6  # floats of both signs that differ this much in size do not add safely


@attrs.frozen
class Unit:
    """How one objective or resource is counted. With no `size`, amounts are added as they are."""

    size: Fraction | None = None

    def count(self, amount: Number) -> Number:
        """Return how many whole units fit in `amount`."""
        return amount if self.size is None else _decimal(amount) // self.size

    def amounts(self, counts: Array) -> Array:
        """Undo :meth:`count`."""
        size = self.size
        try:
            return counts if size is None else np.array([float(int(n) * size) for n in counts])
        except OverflowError:
            raise InputError(
                "it adds up past the range of floats; use a larger unit, or only integers"
            ) from None


def objective_unit(amounts: Collection[Number]) -> Unit:
    """Count floats exactly where they are decimals as written, or could cancel or overflow."""
    floats = [amount for amount in amounts if isinstance(amount, float)]
    if not floats:
        return Unit()
    sizes = [abs(_decimal(amount)) for amount in amounts if amount]
    cancelling = min(amounts) < 0 < max(amounts) and max(sizes) > _CANCELLING * min(sizes)
    exact = cancelling or sum(sizes) > sys.float_info.max or all(map(_is_short, floats))
    return _common(amounts) if exact else Unit()


def resource_unit(
    uses: Collection[Number], capacity: Number, most: Fraction
) -> tuple[Unit, Number]:
    """Return a unit for uses that total at most `most`, and the capacity in it.

    Floats that have been rounded count a little less, so that rounding loses no feasible point.
    """
    floats = [amount for amount in (*uses, capacity) if isinstance(amount, float)]
    if not floats:
        return Unit(), capacity
    if all(map(_is_short, floats)) or not capacity:
        unit = _common([*uses, capacity])
        return unit, unit.count(capacity)
    unit = Unit((most + Fraction(capacity)) / _FINEST_GRID)
    return unit, unit.count(capacity) + 2


def _common(amounts: Iterable[Number]) -> Unit:
    return Unit(Fraction(1, math.lcm(*(_decimal(amount).denominator for amount in amounts))))


def _decimal(amount: Number) -> Fraction:
    return Fraction(repr(amount)) if isinstance(amount, float) else Fraction(amount)


def _is_short(amount: float) -> bool:
    return float(f"{amount:.{_SHORT_DIGITS - 1}e}") == amount
