"""A set of valuations with one scope, held as arrays."""

import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from valalg.tables.exactness import concatenated
from valalg.tables.table import Array, Indices
from valalg.tables.variables import Axes

Parts = tuple[Array, ...]

_ALL = slice(None)


class Stack(NamedTuple):
    """`size` valuations over the variables `axes`.

    The first axis of each array in `parts` runs over the members, or has length 1 when they all
    share that part. The algebra decides what the other axes mean.
    """

    axes: Axes
    parts: Parts
    size: int

    @property
    def nbytes(self) -> int:
        """The memory that the arrays take."""
        parts = self.parts
        return parts[0].nbytes if len(parts) == 1 else sum([part.nbytes for part in parts])

    def take(self, members: Indices) -> "Stack":
        """Return the members at the given positions."""
        parts = tuple(part if len(part) == 1 else _rows(part, members) for part in self.parts)
        return Stack(self.axes, parts, len(members))

    def aligned(self, axes: Axes) -> Parts:
        """View the parts over `axes`, as :meth:`Table.aligned` does.

        Each part must have one axis per variable, after that of the members.
        """
        if axes == self.axes:
            return self.parts
        present, order = self.axes, [0]
        with_new_axes: list[slice | None] = [_ALL]
        for variable in axes:
            if variable in present:
                order.append(present.index(variable) + 1)
                with_new_axes.append(_ALL)
            else:
                with_new_axes.append(None)
        return tuple([part.transpose(order)[tuple(with_new_axes)] for part in self.parts])


def union_of(bucket: Axes, a: Stack, b: Stack) -> Axes:
    """Return the variables of two stacks, in the order of their bucket."""
    if len(b.axes) == len(bucket):
        return bucket
    return tuple([variable for variable in bucket if variable in a.axes or variable in b.axes])


def _rows(part: Array, members: Indices) -> Array:
    """Return ``part[members]``. For short, contiguous rows, ``take`` is faster than indexing."""
    return part.take(members, axis=0) if part.flags.c_contiguous else part[members]


def _are_same(a: Array, b: Array) -> bool:
    """Compare arrays. Objects go by identity, since only its algebra may compare a valuation."""
    if a.dtype == object or b.dtype == object:
        return a.shape == b.shape and all(map(operator.is_, a.flat, b.flat))
    return bool(np.array_equal(a, b))


def concatenate(stacks: Sequence[Stack]) -> Stack:
    """Join stacks over the same axes. A part that every member shares stays shared."""
    if len(stacks) == 1:
        return stacks[0]
    parts = []
    for pieces in zip(*(stack.parts for stack in stacks), strict=True):
        if all(len(piece) == 1 and _are_same(piece, pieces[0]) for piece in pieces):
            parts.append(pieces[0])
            continue
        shape = np.broadcast_shapes(*(piece.shape[1:] for piece in pieces))
        written_out = [
            np.broadcast_to(piece, (stack.size, *shape))
            for piece, stack in zip(pieces, stacks, strict=True)
        ]
        parts.append(concatenated(written_out))
    return Stack(stacks[0].axes, tuple(parts), sum(stack.size for stack in stacks))
