"""The algebra of expected utility (Definitions 8 and 9), with any number of utilities.

A valuation (p, u, …) holds a probability p and, for each utility, a part u that is already weighted
by p. Once every variable is summed out, u is the expected utility.
"""

import math
from typing import Any

import numpy as np
from typing_extensions import override

from valalg import tolerances
from valalg.core.algebra.protocols import V
from valalg.core.algebra.scales import RatioScale
from valalg.core.algebra.table_algebra import TableAlgebra
from valalg.tables import Array, Axes, Parts, Stack
from valalg.tables.matrices import sum_product

_CELLS_PER_COMPARISON = 2**16  # a block of this many stays in the processor's cache


class ExpectationAlgebra(RatioScale, TableAlgebra[V]):
    """(p, u) ⊗ (q, v) = (pq, pv + qu), with any number of parts like u. Marginals are sums.

    The order obeys the axioms if no such part is negative. With just one, it is the default score.

    A stack stores a constant part as one number. When children are eliminated before parents,
    p is always 1, so only the other parts are stored, added and compared.
    """

    matrix_products = True

    @override
    def combine_cells(self, a: Parts, b: Parts, /) -> Parts:
        return a[0] * b[0], *(a[0] * v + b[0] * u for u, v in zip(a[1:], b[1:], strict=True))

    @override
    def marginalize_cells(self, a: Parts, axes: tuple[int, ...], /) -> Parts:
        return tuple(part.sum(axes) for part in a)

    @override
    def stack(self, members: Any, axes: Axes, /) -> Stack:
        whole = super().stack(members, axes)
        return Stack(axes, tuple(map(_compact, whole.parts)), whole.size)

    @override
    def combine_stacks(self, a: Stack, b: Stack, axes: Axes, /) -> Stack:
        gone = tuple([v for v in dict.fromkeys(a.axes + b.axes) if v not in axes])
        p, *us = a.aligned(gone + axes)
        q, *vs = b.aligned(gone + axes)
        parts = [_levelled(_summed_product(p, q, gone))]
        for u, v in zip(us, vs, strict=True):
            # Of pv + qu, a term whose utility is the constant 0 is left out.
            factors = (p, v), (q, u)
            terms = [_summed_product(x, y, gone) for x, y in factors if not _is_constant(y, 0)]
            if terms:
                parts.append(sum(terms[1:], terms[0]))
            else:
                parts.append(u.reshape((1,) * (len(axes) + 1)))
        return Stack(axes, tuple(parts), max(a.size, b.size))

    @override
    def marginalize_stack(self, a: Stack, axes: Axes, /) -> Stack:
        p, *utilities = super().marginalize_stack(a, axes).parts
        return Stack(axes, (_levelled(p), *utilities), a.size)


def _is_constant(part: Array, number: int) -> bool:
    """Tell whether `part` is stored as just this one number."""
    return part.size == 1 and part.item() == number


def _compact(part: Array) -> Array:
    """Store a part as one number if all its cells are equal."""
    corner = part[(slice(1),) * part.ndim]
    return corner if not any(part.strides) or (part == corner).all() else part


def _summed_product(x: Array, y: Array, gone: Axes) -> Array:
    """Multiply two aligned parts, and sum out `gone`, which are their first variables."""
    if not gone:
        if _is_constant(x, 1):
            return y
        return x if _is_constant(y, 1) else x * y
    total = sum_product(x, y, tuple(range(1, len(gone) + 1)))
    # Where neither part varies with a variable, one stored cell stands for all its states.
    repeats = math.prod([v.size for i, v in enumerate(gone, 1) if x.shape[i] == y.shape[i] == 1])
    return total if repeats == 1 else total * repeats


def _levelled(p: Array) -> Array:
    """If all members share `p`, collapse the axes along which it is constant up to rounding.

    Otherwise 1 and 0.999… would make equally likely actions incomparable. Each comparison of the
    whole table is preceded by one of a single cell, which mostly settles the matter.
    """
    if len(p) > 1 or p.dtype != float:
        return p
    if abs(p.item(0) - 1) <= tolerances.EQUAL_PROBABILITIES:
        one = np.ones((1,) * p.ndim)
        if _is_near(p, one):
            return one
    for axis in range(1, p.ndim):
        if p.shape[axis] > 1:
            next_cell = p.item(*[0] * axis, 1, *[0] * (p.ndim - axis - 1))
            if abs(next_cell - p.item(0)) <= tolerances.EQUAL_PROBABILITIES * next_cell:
                first_slice = p[(*[slice(None)] * axis, slice(1))]
                if _is_near(p, first_slice):
                    p = first_slice
    return p


def _is_near(p: Array, level: Array) -> bool:
    """Tell whether `p` equals `level`, which broadcasts against it, up to rounding."""
    if p.size <= _CELLS_PER_COMPARISON:
        return bool((abs(p - level) <= tolerances.EQUAL_PROBABILITIES * level).all())
    # Halve a large table along its outermost axis in memory. One block that differs is enough.
    axis = max(range(p.ndim), key=lambda k: (p.shape[k] > 1, abs(p.strides[k])))
    levels = np.array_split(level, 2, axis) if level.shape[axis] > 1 else [level] * 2
    return all(map(_is_near, np.array_split(p, 2, axis), levels))
