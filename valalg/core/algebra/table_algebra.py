"""A base class for algebras whose valuations are tables, ordered cell by cell.

A valuation is one table or several over one scope, its *parts*, such as a probability and a
utility. A subclass says how cells combine and marginalize. :class:`TableAlgebra` derives from that
both the four methods on single valuations and the methods on whole stacks. The functions after the
class give solvers its order and its joins on bare arrays.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any, Generic, cast

import attrs
import numpy as np

from valalg import tolerances
from valalg.core.algebra.guarded import combined_cells, on_stacks
from valalg.core.algebra.protocols import V
from valalg.core.algebra.shapes import as_tables, called, in_parts
from valalg.core.algebra.shortcuts import author_of, overridden
from valalg.core.tracing.symbols import is_symbol
from valalg.errors import CapabilityError, InputError
from valalg.tables import Array, Axes, Parts, Stack, Table, Variable, shape
from valalg.tables.exactness import concatenated, equal_within
from valalg.tables.table import tables_along

# The most cells of a product per member. A larger one is made and marginalized in halves.
_LARGEST_PRODUCT = 2**22

# numpy is slow over many short axes, so a product's last axes are then written out as one run.
_MOST_AXES_WITHOUT_RUNS = 6
_MOST_CELLS_WITHOUT_RUNS = 2**13  # up to here, the copy costs more than it saves
_CELLS_PER_RUN = 128  # an innermost loop this long hides numpy's overhead

_DIRECTIONS = {"max", "min", "equal"}
_ONLY_TABLES = {Table}


class TableAlgebra(ABC, Generic[V]):
    """An algebra of tables. Write :meth:`combine_cells` and :meth:`marginalize_cells`.

    They give the four methods of :class:`ValuationAlgebra` and those of :class:`ArrayAlgebra`.

    A valuation is a :class:`Table` or a tuple of them, in which a plain number stands for a table
    that is that number everywhere. For another type, override :meth:`parts` and
    :meth:`from_parts`. In a stack, each part has the members' axis and then one axis per variable,
    of length 1 where the part does not vary.

    If you override :meth:`combine`, :meth:`marginalize` or :meth:`leq` too, solvers call those, a
    member at a time, which is far slower. A huge table reaches the stack methods in pieces, over
    variables that have only some of their states.

    Attributes:
        directions: Per part, ``"max"`` if greater is better, ``"min"`` if smaller is, or
            ``"equal"`` if valuations compare only where it is the same. The default is all "max".
        ordered: Set it to false to declare that only equal valuations compare.
        matrix_products: Set it to true if your :meth:`combine_stacks` never holds a whole product,
            as with :func:`sum_product`. Its pieces are then far larger.
    """

    directions: Sequence[str] | None = None
    ordered = True
    matrix_products = False

    def __init_subclass__(cls, **options: Any) -> None:
        """Drop the inherited stack methods that were written for other cell methods."""
        super().__init_subclass__(**options)
        for shortcut in "combine_stacks", "marginalize_stack":
            if overridden(cls, author_of(cls, shortcut), "combine_cells", "marginalize_cells"):
                setattr(cls, shortcut, getattr(TableAlgebra, shortcut))
        if "combine_stacks" in vars(cls) and "matrix_products" not in vars(cls):
            cls.matrix_products = False

    @abstractmethod
    def combine_cells(self, a: Parts, b: Parts, /) -> Parts:
        """Combine cell by cell. The arrays broadcast against each other."""

    @abstractmethod
    def marginalize_cells(self, a: Parts, axes: tuple[int, ...], /) -> Parts:
        """Fold away the array axes `axes`."""

    def orient(self, part: Array, /) -> Array:
        """Map cells to numbers for which greater is better. Override it to minimise."""
        return part

    def parts(self, a: V, /) -> tuple[Table, ...]:
        """Return the tables of a valuation, all with its scope."""
        if isinstance(a, Table):
            return (a,)
        if isinstance(a, tuple) and set(map(type, a)) == _ONLY_TABLES:
            return a
        return as_tables(self, a)

    def from_parts(self, parts: tuple[Table, ...], /) -> V:
        """Build a valuation from its tables."""
        return cast("V", parts if len(parts) > 1 else parts[0])

    def scope(self, a: V, /) -> frozenset[Variable]:
        """Return the variables of `a`."""
        first, *others = self.parts(a)
        for other in others:
            if other.variables != first.variables and other.scope != first.scope:
                raise InputError(
                    f"the parts of a valuation have different scopes, {_names(first)} and "
                    f"{_names(other)}; give them one with Table.expanded"
                )
        return first.scope

    def combine(self, a: V, b: V, /) -> V:
        """Return a ⊗ b."""
        axes = tuple(dict.fromkeys(self._axes(a) + self._axes(b)))
        left, right = self._cells(a, axes), self._cells(b, axes)
        return self.unstack(Stack(axes, combined_cells(self, left, right), 1), 0)

    def marginalize(self, a: V, keep: frozenset[Variable], /) -> V:
        """Return a↓keep."""
        axes = self._axes(a)
        kept = tuple(variable for variable in axes if variable in keep)
        whole = Stack(axes, self._cells(a, axes), 1)
        return self.unstack(on_stacks(self._marginal_stack, [whole], kept), 0)

    def leq(self, a: V, b: V, /) -> bool:
        """Tell whether the scopes are equal and no cell of `a` is better than that of `b`."""
        if self.scope(a) != self.scope(b):
            return False
        axes = self.parts(a)[0].variables
        mine, theirs = (oriented(self, self._cells(x, axes)) for x in (a, b))
        return all((x <= y).all() for x, y in zip(mine, theirs, strict=True))

    def join(self, a: V, b: V, /) -> V:
        """Return the least valuation that is at least `a` and at least `b`: the better cells."""
        axes = self._axes(a)
        pair = self.stack([a, b], axes)
        return self.unstack(Stack(axes, best_cells(self, pair.parts, 0, keepdims=True), 1), 0)

    def restrict(self, a: V, states: Mapping[Variable, str], /) -> V:
        """Return `a` with some variables fixed at these states, and gone."""
        return self.from_parts(tuple([table.restrict(states) for table in self.parts(a)]))

    def stack(self, members: Sequence[V], axes: Axes, /) -> Stack:
        """Hold `members` as arrays."""
        if len(members) == 1:
            return Stack(axes, self._cells(members[0], axes), 1)
        member_parts = [self._cells(member, axes) for member in members]
        counts = set(map(len, member_parts))
        if len(counts) > 1:
            raise InputError(f"a set mixes valuations of {in_parts(counts)}")
        return Stack(axes, tuple(map(concatenated, zip(*member_parts, strict=True))), len(members))

    def unstack(self, stack: Stack, index: int, /) -> V:
        """Return one member as a valuation."""
        parts = full_parts(stack)
        # A part that all members share has length 1, so the remainder picks its only row.
        return self.from_parts(tuple([Table(stack.axes, p[index % len(p), ...]) for p in parts]))

    def combine_stacks(self, a: Stack, b: Stack, axes: Axes, /) -> Stack:
        """Combine member by member and marginalize to `axes`."""
        gone = tuple([v for v in dict.fromkeys(a.axes + b.axes) if v not in axes])
        union = gone + axes
        left, right = a.aligned(union), b.aligned(union)
        parts = self._combine_and_fold(left, right, shape(union), len(gone))
        return Stack(axes, parts, max(a.size, b.size))

    def marginalize_stack(self, a: Stack, axes: Axes, /) -> Stack:
        """Marginalize each member to `axes`."""
        return self._marginal_stack(a, axes)

    def matrix(self, stack: Stack, /) -> Array:
        """Return a row per member. Parts that several members share are left out."""
        unshared = [part for part in oriented(self, full_parts(stack)) if len(part) == stack.size]
        columns = [part.reshape(stack.size, -1) for part in unshared]
        if len(columns) == 1:
            return columns[0]
        return concatenated(columns, axis=1) if columns else np.zeros((stack.size, 0))

    def _axes(self, a: V) -> Axes:
        self.scope(a)  # raises if the parts have different scopes
        return self.parts(a)[0].variables

    def _cells(self, a: V, axes: Axes) -> Parts:
        """Return the parts of the stack over `axes` that holds only `a`."""
        return tuple([table.aligned(axes)[None] for table in self.parts(a)])

    def _combine_and_fold(
        self, left: Parts, right: Parts, sizes: tuple[int, ...], gone: int
    ) -> Parts:
        """Combine parts aligned over variables of these `sizes`, and fold away the first `gone`."""
        count = math.prod(sizes)
        if gone and count > _LARGEST_PRODUCT and max(sizes[gone:], default=1) > 1:
            return self._combine_and_fold_in_halves(left, right, sizes, gone)
        if len(sizes) > _MOST_AXES_WITHOUT_RUNS and count > _MOST_CELLS_WITHOUT_RUNS:
            left, right = _with_long_runs(left, sizes), _with_long_runs(right, sizes)
        combined = called(self.combine_cells, left, right)
        return self._fold_first(_at_full_length(combined, sizes), gone) if gone else combined

    def _combine_and_fold_in_halves(
        self, left: Parts, right: Parts, sizes: tuple[int, ...], gone: int
    ) -> Parts:
        """Split the states of a variable that stays, so that the whole product is never held."""
        position = next(i for i in range(gone, len(sizes)) if sizes[i] > 1)
        axis = position + 1  # the members' axis comes first
        halves = []
        for low, high in itertools.pairwise((0, sizes[position] // 2, sizes[position])):
            a, b = _sliced(left, axis, low, high), _sliced(right, axis, low, high)
            half_sizes = (*sizes[:position], high - low, *sizes[position + 1 :])
            halves.append(self._combine_and_fold(a, b, half_sizes, gone))
        return tuple(np.concatenate(pair, axis - gone) for pair in zip(*halves, strict=True))

    def _marginal_stack(self, a: Stack, axes: Axes) -> Stack:
        """Marginalize by ``marginalize_cells``, even if a subclass has its own stack method."""
        if a.axes == axes:
            return a
        gone = tuple([variable for variable in a.axes if variable not in axes])
        a = Stack(gone + axes, a.aligned(gone + axes), a.size)
        return Stack(axes, self._fold_first(full_parts(a), len(gone)), a.size) if gone else a

    def _fold_first(self, parts: Parts, gone: int) -> Parts:
        """Fold away the first `gone` variables."""
        folded = called(self.marginalize_cells, parts, tuple(range(1, gone + 1)))
        if getattr(folded[0], "ndim", 0) != parts[0].ndim - gone:
            raise InputError(
                f"{type(self).__name__}.marginalize_cells must fold away the axes that it is "
                "given and no others, as part.sum(axes) does"
            )
        return folded


def _names(table: Table) -> str:
    return f"[{', '.join(variable.name for variable in table.variables)}]"


def has_cellwise_order(algebra: object) -> bool:
    """Tell whether `algebra` is a table algebra whose order is that of its cells."""
    return isinstance(algebra, TableAlgebra) and not overridden(algebra, TableAlgebra, "leq")


def joins_by_cells(algebra: object) -> bool:
    """Tell whether the better cells of two valuations are their join."""
    return has_cellwise_order(algebra) and not overridden(algebra, TableAlgebra, "join")


def directions_of(algebra: TableAlgebra[Any], count: int) -> Sequence[str]:
    """Return the direction of each of `count` parts."""
    directions = algebra.directions if algebra.ordered else ["equal"] * count
    if directions is None or isinstance(directions, str):
        directions = [directions or "max"] * count
    if len(directions) != count or not set(directions) <= _DIRECTIONS:
        raise InputError(
            f"directions needs 'max', 'min' or 'equal' for {count} parts, not {directions!r}"
        )
    return directions


def oriented(algebra: TableAlgebra[Any], parts: Parts) -> list[Array]:
    """Return arrays such that the algebra's order is ``<=`` in every cell of each.

    A "min" part is negated. An "equal" part comes twice, as it is and negated.
    """
    arrays = [algebra.orient(part) for part in parts]
    if algebra.directions is None and algebra.ordered:
        return arrays
    pairs = list(zip(arrays, directions_of(algebra, len(parts)), strict=True))
    for index, (array, direction) in enumerate(pairs):
        if direction == "equal" and _holds_other_objects(array):
            pairs[index] = np.asarray(np.frompyfunc(_OrderedByEquality, 1, 1)(array)), "max"
    rising = [array for array, direction in pairs if direction != "min"]
    falling = [negated(array) for array, direction in pairs if direction != "max"]
    return rising + falling


def _holds_other_objects(array: Array) -> bool:
    """Tell whether the cells are not numbers, judging by the first."""
    return array.size > 0 and not isinstance(array.flat[0], Number | np.generic)


@attrs.frozen
class _OrderedByEquality:
    """Wraps a cell of an "equal" part that cannot be negated, so that ``<=`` means ``==``."""

    cell: Any

    def __le__(self, other: object) -> bool:
        return self == other


def negated(array: Array) -> Array:
    """Reverse the order of the cells. Booleans and unsigned integers are complemented."""
    # A symbol has no dtype, and stands for real numbers.
    return ~array if not is_symbol(array) and array.dtype.kind in "bu" else -array


class NoJoinError(CapabilityError):
    """No valuation that is at least each of two others can be made from their cells."""


def best_cells(
    algebra: TableAlgebra[Any], parts: Parts, axis: int, *, keepdims: bool = False
) -> Parts:
    """Join the valuations that lie along an array axis: take the best cell of each part."""
    pairs = zip(parts, directions_of(algebra, len(parts)), strict=True)
    joined = [_best_of_part(algebra, part, direction, axis) for part, direction in pairs]
    return tuple(joined if keepdims else [part.squeeze(axis) for part in joined])


def _best_of_part(algebra: TableAlgebra[Any], part: Array, direction: str, axis: int) -> Array:
    if direction == "equal":
        first = np.take(part, [0], axis)
        if not equal_within(part, first, tolerances.EQUAL_CELLS):
            raise NoJoinError("valuations that differ in an 'equal' part have no join")
        return first
    if not overridden(algebra, TableAlgebra, "orient") and part.dtype != object:
        better = np.maximum if direction == "max" else np.minimum
        best: Array = better.reduce(part, axis, keepdims=True)
        return best
    worth = negated(algebra.orient(part)) if direction == "min" else algebra.orient(part)
    at = worth.argmax(axis, keepdims=True)
    if worth.dtype == object and not (worth <= np.take_along_axis(worth, at, axis)).all():
        raise NoJoinError("cells that are only partially ordered need your own join(a, b)")
    return np.take_along_axis(part, at, axis)


def _sliced(parts: Parts, axis: int, low: int, high: int) -> Parts:
    piece = (*[slice(None)] * axis, slice(low, high))
    return tuple([part if part.shape[axis] == 1 else part[piece] for part in parts])


def _with_long_runs(parts: Parts, sizes: tuple[int, ...]) -> Parts:
    """Write out the last axes in full: numpy is slow when its innermost loop is short."""
    count = next(n for n in range(1, len(sizes) + 1) if math.prod(sizes[-n:]) >= _CELLS_PER_RUN)
    written_out = []
    for part in parts:
        for axis in range(-1, -count - 1, -1):
            if part.shape[axis] < sizes[axis]:
                part = part.repeat(sizes[axis], axis)
        written_out.append(np.ascontiguousarray(part))
    return tuple(written_out)


def _at_full_length(parts: Parts, sizes: tuple[int, ...]) -> Parts:
    return tuple(
        [p if p.shape[1:] == sizes else np.broadcast_to(p, (len(p), *sizes)) for p in parts]
    )


def small_product(
    algebra: TableAlgebra[Any], stacks: Sequence[Stack], bucket: Axes, axes: Axes
) -> Stack | None:
    """Combine a small bucket's single tables and fold it to `axes`, in the fewest calls.

    Return None unless the tables span the bucket, and `axes` are its last variables.
    """
    gone, parts = len(bucket) - len(axes), stacks[0].aligned(bucket)
    if bucket[gone:] != axes:
        return None
    for stack in stacks[1:]:
        parts = called(algebra.combine_cells, parts, stack.aligned(bucket))
    whole = (1, *shape(bucket))
    for part in parts:
        if getattr(part, "shape", None) != whole:
            return None
    return Stack(axes, algebra._fold_first(parts, gone) if gone else parts, 1)


def unstacked(algebra: TableAlgebra[V], stack: Stack) -> list[V]:
    """Return what :meth:`TableAlgebra.unstack` would for each member, but faster."""
    columns = [tables_along(stack.axes, part) for part in full_parts(stack)]
    columns = [tables * (stack.size // len(tables)) for tables in columns]  # one may be shared
    return list(map(algebra.from_parts, zip(*columns, strict=True)))


def full_parts(stack: Stack) -> Parts:
    """View the parts of a table algebra's stack with each variable's axis at full length."""
    return _at_full_length(stack.parts, shape(stack.axes))
