"""Distributions within an interval per state. Sorting finds the furthest in any direction."""

from typing import Self

import attrs
import numpy as np
from typing_extensions import override

from valalg.limits import Budget
from valalg.polytopes.base import Index, Polytopes, Vertices
from valalg.tables import Array

_MOST_CELLS = 2**21  # while one row's vertices are listed; 14 intervals never need more
_LOWER, _UPPER, _FREE = range(3)


@attrs.frozen(eq=False)
class Intervals(Polytopes):
    """Each row holds the distributions between two arrays of (rows…, state), and has some.

    At a vertex every state is at an end of its interval, but for a free one that takes the rest.
    """

    lower: Array
    upper: Array

    @override
    def __getitem__(self, index: Index) -> Self:
        return type(self)(self.lower[index], self.upper[index])

    @override
    def centre(self) -> Array:
        widths, noise = self.upper - self.lower, _noise(self.lower)
        spare = 1 - self.lower.sum(axis=-1, keepdims=True)
        room = np.maximum(widths.sum(axis=-1, keepdims=True), noise)
        share = np.where(spare > noise, np.minimum(spare / room, 1), 0)
        # An interval that no sum can see is free of the others.
        return np.asarray(self.lower + widths * np.where(widths > noise, share, 0.5))

    @override
    def furthest(self, directions: Array, budget: Budget) -> Array:
        order = np.argsort(-directions, axis=-1, kind="stable")
        lower, upper = (
            np.take_along_axis(np.broadcast_to(ends, order.shape), order, -1)
            for ends in (self.lower, self.upper)
        )
        points = np.empty(order.shape)
        np.put_along_axis(points, order, _filled_in_order(lower, upper), -1)
        return points

    @override
    def vertices(self, budget: Budget) -> Array | None:
        shape, rows, most = self.lower.shape[:-1], [], 0
        for at in np.ndindex(shape):
            budget.check_time("listing vertices")
            if (row := _vertices(self.lower[at], self.upper[at])) is None:
                return None
            rows.append(row)
            most = max(most, len(row))
            budget.check_memory(16 * most * self.lower.size, "listing vertices")
        return Vertices.of(rows, shape).points


def _noise(ends: Array) -> float:
    """Return by how much rounding may move a sum over the states."""
    return float(ends.shape[-1] * np.finfo(float).eps)


def _settled(rest: Array, lower: Array, upper: Array) -> Array:
    """Put what is left for a free state at an end if only rounding parts them, so 0 stays 0."""
    noise = _noise(lower)
    return np.where(rest <= lower + noise, lower, np.where(rest >= upper - noise, upper, rest))


def _filled_in_order(lower: Array, upper: Array) -> Array:
    """Give the first states their upper ends, for as long as the others can have their lower."""
    widths = upper - lower
    rest = 1 - lower.sum(axis=-1, keepdims=True) + lower - (widths.cumsum(axis=-1) - widths)
    miss = np.maximum(lower - rest, rest - upper)
    # Where several states could be the free one, the largest loses least to rounding.
    free = np.where(miss <= _noise(lower), upper, -miss).argmax(axis=-1, keepdims=True)
    place = np.arange(lower.shape[-1])
    return np.where(
        place < free, upper, np.where(place > free, lower, _settled(rest, lower, upper))
    )


def _vertices(lower: Array, upper: Array) -> Array | None:
    """Place one state after another, and keep the ways in which the sum can still be 1."""
    noise, ways = _noise(lower), np.full((1, len(lower)), _LOWER, np.int8)
    widths, spare = upper - lower, 1 - lower.sum()
    for state in np.flatnonzero(widths):
        raised, freed = ways.copy(), ways[(ways != _FREE).all(axis=1)]
        raised[:, state], freed[:, state] = _UPPER, _FREE
        ways = np.concatenate([ways, raised, freed])
        left = spare - (ways == _UPPER) @ widths
        room = (ways == _FREE) @ widths + widths[state + 1 :].sum()
        ways = ways[(left >= -noise) & (left <= room + noise)]
        if ways.size > _MOST_CELLS:
            return None
    points = np.where(ways == _UPPER, upper, lower)
    rest = 1 - points.sum(axis=1, keepdims=True) + points
    return np.unique(np.where(ways == _FREE, _settled(rest, lower, upper), points), axis=0)
