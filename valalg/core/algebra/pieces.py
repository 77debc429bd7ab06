"""Doing a large operation on tables in pieces.

The time limit is checked between pieces, and their copies stay small and in the processor's cache.
A piece covers a range of states of some of the result's variables. The algebra sees an ordinary
stack, over stand-in variables that have only those states. Variables that are being marginalized
away are never split, so each piece gives final cells of the result.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from valalg import costs
from valalg.tables import Array, Axes, Parts, Stack, Variable, cells
from valalg.tables.ranges import are_plain_floats

Operation = Callable[[Sequence[Stack], Axes], Stack]

_ALL = slice(None)

# The most cells of a table in one piece. It takes under a tenth of a second.
_MOST_NUMBERS = 2**19  # if the cells are numpy's numbers
_MOST_OBJECTS = 2**15  # if they are Python objects
# A matrix product is never held, and is quick, so it may have this many times more.
_MULTIPLICATIONS_PER_NUMBER = 2**7
# Under a low memory limit, a table in a piece takes at most this share of it.
_SHARE_OF_MEMORY = 1 / 8
_FEWEST_NUMBERS = 2**15  # smaller pieces would spend their time in Python
# A piece should have this many cells of the result, or it reads its operands for too little.
_FEWEST_RESULTS = 2**8


class _StateRange(NamedTuple):
    """A `span` of some variable's states, and a stand-in `variable` that has only those."""

    variable: Variable
    span: slice


class Pieces:
    """Decides which operations on one stack or two are too large, and does those in pieces.

    Args:
        matrix_products: As the attribute of :class:`TableAlgebra`.
        tick: Called before each piece.
    """

    def __init__(self, memory_limit: float, matrix_products: bool, tick: Callable[[], None]):
        fitting = _SHARE_OF_MEMORY * memory_limit / costs.BYTES_PER_NUMBER
        self._most_numbers = min(_MOST_NUMBERS, max(_FEWEST_NUMBERS, fitting))
        self._surely_small = min(self._most_numbers, _MOST_OBJECTS)
        self._matrix_products, self._tick = matrix_products, tick

    def are_needed(self, stacks: Sequence[Stack], axes: Axes) -> bool:
        """Tell whether making a result over `axes` is too large for one piece."""
        first, last = stacks[0].axes, stacks[-1].axes
        if cells(first + last) <= self._surely_small:  # a quick test for the usual case
            return False
        most_stored, most_work = self._limits(stacks)
        stored = max(cells(first), cells(last), cells(axes))
        return stored > most_stored or cells({*first, *last}) > most_work

    def _limits(self, stacks: Sequence[Stack]) -> tuple[float, float]:
        """Return the most cells of a piece's operands or result, and of its whole product."""
        parts = [part for stack in stacks for part in stack.parts]
        if any(part.dtype == object for part in parts):
            return _MOST_OBJECTS, _MOST_OBJECTS
        reaches_blas = self._matrix_products and are_plain_floats(parts)
        most = self._most_numbers
        return most, most * _MULTIPLICATIONS_PER_NUMBER if reaches_blas else most

    def summed_later(self, stacks: Sequence[Stack], axes: Axes) -> Axes:
        """Return the variables to keep at first, if too many would be summed in each piece."""
        most_stored, _ = self._limits(stacks)
        summed = [variable for variable in _outermost_first(stacks) if variable not in axes]
        later: Axes = ()
        while len(summed) > 1 and cells(summed) * _FEWEST_RESULTS > most_stored:
            if cells(later + axes) * summed[0].size > most_stored:
                break
            later += (summed.pop(0),)
        return later

    def apply(self, operation: Operation, stacks: Sequence[Stack], axes: Axes) -> Stack:
        """Return ``operation(stacks, axes)``, made piece by piece."""
        return _in_pieces(operation, stacks, axes, self._lengths(stacks, axes), self._tick)

    def _lengths(self, stacks: Sequence[Stack], axes: Axes) -> dict[Variable, int]:
        """Halve some of `axes` until a piece is small enough. Return the shortened lengths."""
        most_stored, most_work = self._limits(stacks)
        lengths = {variable: variable.size for variable in _outermost_first(stacks)}
        tables = [frozenset(axes), *[frozenset(stack.axes) for stack in stacks]]
        while long := [v for v, length in lengths.items() if length > 1 and v in tables[0]]:
            sizes = {table: math.prod(map(lengths.__getitem__, table)) for table in tables}
            if max(sizes.values()) <= most_stored and math.prod(lengths.values()) <= most_work:
                break
            # A table that lacks the variable is read again for each half, so it should be small.
            variable = min(long, key=lambda v: sum([n for t, n in sizes.items() if v not in t]))
            lengths[variable] = (lengths[variable] + 1) // 2
        return {variable: length for variable, length in lengths.items() if length < variable.size}


def _outermost_first(stacks: Sequence[Stack]) -> list[Variable]:
    """List the variables as they lie in memory, those of the largest stack first."""
    variables: dict[Variable, None] = {}
    for stack in sorted(stacks, key=lambda stack: -stack.nbytes):
        strides = max(stack.parts, key=np.size).strides[1:]
        stride_of = dict(zip(stack.axes, strides, strict=True))
        variables |= dict.fromkeys(sorted(stack.axes, key=lambda v: -stride_of[v]))
    return list(variables)


def _in_pieces(
    operation: Operation,
    stacks: Sequence[Stack],
    axes: Axes,
    lengths: Mapping[Variable, int],
    tick: Callable[[], None],
) -> Stack:
    spans_per_variable = [
        [slice(start, start + length) for start in range(0, variable.size, length)]
        for variable, length in lengths.items()
    ]
    least_shape = (1, *[variable.size if variable in lengths else 1 for variable in axes])
    parts: list[Array | None] = []
    for spans in itertools.product(*spans_per_variable):
        tick()
        ranges = {
            variable: _StateRange(Variable(variable.name, variable.states[span]), span)
            for variable, span in zip(lengths, spans, strict=True)
        }
        piece = operation([_restricted(stack, ranges) for stack in stacks], _renamed(axes, ranges))
        index = (_ALL, *[ranges[v].span if v in ranges else _ALL for v in axes])
        pairs = itertools.zip_longest(parts, piece.parts)  # before the first piece, each is None
        parts = [_with_piece(whole, part, index, least_shape) for whole, part in pairs]
    return Stack(axes, cast("Parts", tuple(parts)), piece.size)


def _renamed(axes: Axes, ranges: Mapping[Variable, _StateRange]) -> Axes:
    """Replace each variable that is split by its stand-in."""
    return tuple([ranges[v].variable if v in ranges else v for v in axes])


def _restricted(stack: Stack, ranges: Mapping[Variable, _StateRange]) -> Stack:
    """View the cells of `stack` that lie within `ranges`."""

    def restrict(part: Array) -> Array:
        index = [
            ranges[variable].span if variable in ranges and length > 1 else _ALL
            for variable, length in zip(stack.axes, part.shape[1:], strict=True)
        ]
        return part[_ALL, *index]

    return Stack(_renamed(stack.axes, ranges), tuple(map(restrict, stack.parts)), stack.size)


def _with_piece(
    whole: Array | None, piece: Array, index: tuple[slice, ...], least_shape: tuple[int, ...]
) -> Array:
    """Write `piece` at `index` of one part of the result, and return that part.

    While all pieces are one and the same number, the part is just that number. Otherwise it has at
    least `least_shape`, and is copied if a piece varies along a new axis or has a wider type.
    """
    so_far = piece if whole is None else whole
    if piece.size == so_far.size == 1 and (whole is None or piece.item() == so_far.item()):
        return so_far
    shape = tuple(map(max, least_shape, so_far.shape, piece.shape))
    dtype = np.result_type(so_far, piece)
    if whole is None or (whole.size == 1 and whole.item() == 0):
        # Each piece is one block of memory, laid out as it is. Zeros take no time until written.
        order = sorted(range(len(shape)), key=lambda i: (least_shape[i] == 1, -piece.strides[i]))
        whole = np.zeros([shape[i] for i in order], dtype).transpose(np.argsort(order))
    elif (shape, dtype) != (whole.shape, whole.dtype) or whole.size == 1:
        whole = np.array(np.broadcast_to(whole, shape), dtype, order="C")
    whole[index] = piece
    return whole
