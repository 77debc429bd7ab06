"""Sum-product and max-product over natural logarithms, which neither underflow nor overflow."""

import numpy as np
from typing_extensions import override

from valalg.core.algebra.scales import LogScale
from valalg.core.algebra.table_algebra import TableAlgebra
from valalg.tables import Array, Axes, Parts, Stack, Table, cells
from valalg.tables.matrices import sum_product

# With fewer cells, one slow call of logaddexp beats the several quick calls of a shifted sum.
_FEW_CELLS = 256
# Leaving the logarithms for a matrix product pays once that has more cells than this.
_FEWEST_CELLS_FOR_MATMUL = 2**13
# Two numbers above exp(-340) have a product that is still a normal float.
_SAFE_LOG_RANGE = 340.0
# It stands in for a maximum of -inf, since subtracting that would give NaN.
_LOWEST = np.finfo(float).min


class LogSumProduct(LogScale, TableAlgebra[Table]):
    """Tables of log-potentials: combination adds, marginalization is log-sum-exp."""

    matrix_products = True

    @override
    def combine_cells(self, a: Parts, b: Parts, /) -> Parts:
        return (a[0] + b[0],)

    @override
    def marginalize_cells(self, a: Parts, axes: tuple[int, ...], /) -> Parts:
        return (_log_sum_exp(a[0], axes),)

    @override
    def combine_stacks(self, a: Stack, b: Stack, axes: Axes, /) -> Stack:
        gone = tuple([v for v in dict.fromkeys(a.axes + b.axes) if v not in axes])
        if gone and cells(gone + axes) * max(a.size, b.size) > _FEWEST_CELLS_FOR_MATMUL:
            (x,), (y,) = a.aligned(gone + axes), b.aligned(gone + axes)
            result = _by_matrices(x, y, tuple(range(1, len(gone) + 1)))
            if result is not None:
                return Stack(axes, (result,), max(a.size, b.size))
        return super().combine_stacks(a, b, axes)


class Maxima(LogScale, TableAlgebra[Table]):
    """Tables of log-potentials: combination adds, marginalization takes the maximum."""

    combine_cells = LogSumProduct.combine_cells

    @override
    def marginalize_cells(self, a: Parts, axes: tuple[int, ...], /) -> Parts:
        return (np.maximum.reduce(a[0], axes),)


@np.errstate(under="ignore")  # a term that underflows is far below the greatest
def _log_sum_exp(cells: Array, axes: tuple[int, ...]) -> Array:
    if cells.size < _FEW_CELLS:
        return np.asarray(np.logaddexp.reduce(cells, axes))
    shifted, top = _shifted(cells, axes)
    return logarithm(np.exp(shifted, out=shifted).sum(axes)) + top.squeeze(axes)


def _shifted(cells: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the cells less their maximum along `axes`, and that maximum."""
    top = np.maximum(cells.max(axes, keepdims=True), _LOWEST)
    return cells - top, top


def _by_matrices(x: Array, y: Array, summed: tuple[int, ...]) -> Array | None:
    """Leave the logarithms for one matrix product. Return None if a term of it could underflow."""
    left, right = _exponentials(x, summed), _exponentials(y, summed)
    if left is None or right is None:
        return None
    with np.errstate(under="ignore", divide="ignore"):  # neither does any harm here
        cells = sum_product(left[0], right[0], summed)
        np.log(cells, out=cells)
    for _, top in left, right:
        cells += top.squeeze(summed)
    return cells


def _exponentials(cells: Array, summed: tuple[int, ...]) -> tuple[Array, Array] | None:
    """Return exp(cells − top) and top, if no such number is tiny without being 0.

    One top for each member is quickest. If its cells range too widely, each sum gets one.
    """
    for axes in tuple(range(1, cells.ndim)), summed:
        shifted, top = _shifted(cells, axes)
        tiny = shifted < -_SAFE_LOG_RANGE
        if not tiny.any() or np.count_nonzero(tiny) == np.count_nonzero(shifted == -np.inf):
            return np.exp(shifted, out=shifted), np.where(top > _LOWEST, top, 0)
    return None


def logarithm(cells: Array) -> Array:
    """Return the natural logarithm, with -inf for 0."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(cells))
