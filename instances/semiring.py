"""Ordered semirings as valuation algebras over :class:`valalg.Table`."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from typing_extensions import override

from valalg import LogScale, RatioScale, Stack, Table, TableAlgebra, sum_product
from valalg._plumbing import negated
from valalg.tables import Array, Axes, Parts

__all__ = ["Boolean", "MaxMin", "MaxProduct", "MaxSum", "MinPlus", "Semiring", "SumProduct"]


@attrs.frozen(slots=False)
class Semiring(TableAlgebra[Table]):
    """Tables that combine by `times`, marginalize by `plus` and compare cell by cell.

    Args:
        plus: A numpy ufunc, or any function of two cells.
        times: Likewise. It must distribute over `plus`, and both must be monotone.
        minimize: Whether smaller cells are better.

    >>> shortest = Semiring(np.minimum, np.add, minimize=True)
    >>> x = Variable("x", ("a", "b"))
    >>> shortest.marginalize(Table([x], [3, 2]), frozenset())
    Table([], 2)
    """

    plus: Callable[[Any, Any], Any]
    times: Callable[[Any, Any], Any]
    minimize: bool = attrs.field(default=False, kw_only=True)

    @override
    def combine_cells(self, a: Parts, b: Parts, /) -> Parts:
        return (as_ufunc(self.times)(a[0], b[0]),)

    @override
    def marginalize_cells(self, a: Parts, axes: tuple[int, ...], /) -> Parts:
        cells, plus = a[0], as_ufunc(self.plus)
        try:
            return (plus.reduce(cells, axes),)
        except ValueError:  # numpy folds only some ufuncs over several axes
            for axis in sorted(axes, reverse=True):
                cells = plus.reduce(cells, axis)
            return (cells,)

    @override
    def orient(self, part: Array, /) -> Array:
        return negated(part) if self.minimize else part


def as_ufunc(operation: Callable[[Any, Any], Any]) -> np.ufunc:
    """Return an operation on two cells as one on arrays."""
    if isinstance(operation, np.ufunc):
        return operation
    # An identity of None tells numpy that the order of a reduction is free, as A2 has it.
    ufunc: np.ufunc = np.frompyfunc(operation, 2, 1, identity=None)
    return ufunc


class SumProduct(RatioScale, Semiring):
    """(+, ×) over numbers ≥ 0: probabilities and counts."""

    matrix_products = True

    def __init__(self) -> None:
        super().__init__(np.add, np.multiply)

    @override
    def combine_stacks(self, a: Stack, b: Stack, axes: Axes, /) -> Stack:
        gone = tuple([v for v in dict.fromkeys(a.axes + b.axes) if v not in axes])
        (x,), (y,) = a.aligned(gone + axes), b.aligned(gone + axes)
        if x.dtype == y.dtype == bool:  # a matrix product of Booleans would not count
            x = x.astype(int)
        cells = sum_product(x, y, tuple(range(1, len(gone) + 1)))
        return Stack(axes, (cells,), max(a.size, b.size))


class MaxProduct(RatioScale, Semiring):
    """(max, ×) over numbers ≥ 0: the most probable configuration."""

    def __init__(self) -> None:
        super().__init__(np.maximum, np.multiply)


class MaxSum(LogScale, Semiring):
    """(max, +): max-product over natural logarithms."""

    def __init__(self) -> None:
        super().__init__(np.maximum, np.add)


class MinPlus(RatioScale, Semiring):
    """(min, +), where smaller is better: the cheapest configuration. ε needs costs ≥ 0."""

    def __init__(self) -> None:
        super().__init__(np.minimum, np.add, minimize=True)


class MaxMin(RatioScale, Semiring):
    """(max, min): bottlenecks and fuzzy constraints."""

    def __init__(self) -> None:
        super().__init__(np.maximum, np.minimum)


class Boolean(Semiring):
    """(or, and): satisfiability."""

    def __init__(self) -> None:
        super().__init__(np.logical_or, np.logical_and)
