"""Working on a whole set of valuations, whatever its algebra offers.

A set is always held as a :class:`Stack`. On the *array path*, the algebra makes the stacks and
operates on them. On the *four-method path*, a stack is an array of Python objects, which are
combined one by one. :class:`Path` hides that difference from the solvers.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar, cast

import numpy as np

from valalg import costs
from valalg.core.algebra.guarded import hides_its_range, on_stacks
from valalg.core.algebra.pieces import Pieces
from valalg.core.algebra.protocols import (
    ArrayAlgebra,
    SparseAlgebra,
    V,
    ValuationAlgebra,
    has,
    optional,
    require,
)
from valalg.core.algebra.shortcuts import is_stale, offers, overridden
from valalg.core.algebra.table_algebra import (
    NoJoinError,
    TableAlgebra,
    best_cells,
    joins_by_cells,
    small_product,
    unstacked,
)
from valalg.core.planning.entries import MOST_ENTRIES
from valalg.limits import non_negative
from valalg.tables import Axes, Parts, Stack, cells
from valalg.tables.ranges import are_plain_floats, strictly, watched

T = TypeVar("T")

OPAQUE_CHUNK = 256  # members that are Python objects are handled so many at a time
_SMALL_BUCKET = 2**9  # cells; the calls around such a product take longer than it does
_ARRAY_METHODS = ("stack", "unstack", "combine_stacks", "marginalize_stack", "matrix")


class _ObjectStacks(Generic[V]):
    """Stacks of Python objects, for an algebra that has no stacks of its own."""

    def stack(self, members: Sequence[V], axes: Axes, /) -> Stack:
        return Stack(axes, (np.fromiter(members, object, len(members)),), len(members))

    def unstack(self, stack: Stack, index: int, /) -> V:
        return cast("V", stack.parts[0][index % len(stack.parts[0])])


def _objects(stack: Stack, count: int) -> list[Any]:
    """List the `count` members of a stack of objects, which holds just one if all are the same."""
    objects: list[Any] = stack.parts[0].tolist()
    return objects if len(objects) == count else objects * count


class _MemberByMember(Generic[V]):
    """Operations on the stacks of `holder`, through the four methods of `algebra`."""

    def __init__(
        self, algebra: ValuationAlgebra[V], holder: ArrayAlgebra[V] | _ObjectStacks[V]
    ) -> None:
        self._algebra = algebra
        self.stack = holder.stack
        self.unstack = holder.unstack
        self._holds_objects = isinstance(holder, _ObjectStacks)

    def _members(self, stack: Stack, count: int) -> list[V]:
        """List the members. An only one is repeated `count` times."""
        if self._holds_objects:
            return _objects(stack, count)
        return [self.unstack(stack, index) for index in range(stack.size)] * (count // stack.size)

    def combine_stacks(self, a: Stack, b: Stack, axes: Axes, /) -> Stack:
        size = max(a.size, b.size)
        left, right = self._members(a, size), self._members(b, size)
        combined = [self._algebra.combine(left[i], right[i]) for i in range(size)]
        if len({*a.axes, *b.axes}) > len(axes):
            keep = frozenset(axes)
            combined = [self._algebra.marginalize(member, keep) for member in combined]
        return self.stack(combined, axes)

    def marginalize_stack(self, a: Stack, axes: Axes, /) -> Stack:
        keep = frozenset(axes)
        members = [self._algebra.marginalize(member, keep) for member in self._members(a, a.size)]
        return self.stack(members, axes)


class Path(Generic[V]):
    """An algebra with the fastest whole-set operations that it may use.

    An inherited fast method is not used if it is stale: see :mod:`valalg.core.algebra.shortcuts`.

    Attributes:
        tick: Called between units of work. It raises if the time limit has passed.
        tables: Whether the algebra is a :class:`TableAlgebra`.
        arrays: The algebra if it has the methods of :class:`ArrayAlgebra`, and else None.
        sparse: The same for :class:`SparseAlgebra`.
        stacks: What makes stacks and operates on them: the algebra, or an adapter for it.
        by_members: Whether sets are combined and marginalized through the four methods.
        dominance_key: The algebra's method, or None.
        pairing_key: Likewise. It is None on the array path, which pairs too quickly to gain by it.
        count_entries: Likewise. Arrays show their size themselves.
    """

    def __init__(
        self,
        algebra: ValuationAlgebra[V],
        tick: Callable[[], None] = lambda: None,
        memory_limit: float = math.inf,
    ):
        require(algebra, "a valuation algebra", "scope", "combine", "marginalize", "leq")
        self.algebra = algebra
        self.tick = tick
        self.tables = isinstance(algebra, TableAlgebra)
        self.arrays: ArrayAlgebra[V] | None = None
        self.sparse: SparseAlgebra[V] | None = None
        if has(algebra, *_ARRAY_METHODS):
            self.arrays = cast("ArrayAlgebra[V]", algebra)
            if has(algebra, "configurations", "possible"):
                self.sparse = cast("SparseAlgebra[V]", algebra)
        self.stacks: ArrayAlgebra[V] | _MemberByMember[V]
        if self.arrays is None:
            self.stacks = _MemberByMember(algebra, _ObjectStacks())
        elif offers(algebra, "combine_stacks", "marginalize_stack"):
            self.stacks = self.arrays
        else:
            self.stacks = _MemberByMember(algebra, self.arrays)
        self.by_members = self.stacks is not self.arrays
        self.dominance_key = optional(algebra, "dominance_key")
        self.pairing_key = optional(algebra, "pairing_key") if self.by_members else None
        self.count_entries = optional(algebra, "count_entries") if self.arrays is None else None
        self._pieces = None
        if isinstance(algebra, TableAlgebra) and not self.by_members:
            self._pieces = Pieces(memory_limit, algebra.matrix_products, tick)
        self._hides_range: bool | None = None  # known once the number of parts is

    @functools.cached_property
    def has_matrix(self) -> bool:
        """Whether the order is that of the rows of the algebra's ``matrix``."""
        return self.arrays is not None and offers(self.algebra, "matrix")

    @functools.cached_property
    def sees_variables(self) -> bool:
        """Whether marginalizing may treat variables differently, which cell methods cannot."""
        algebra = self.algebra
        if not isinstance(algebra, TableAlgebra) or self.by_members:
            return True
        replaced = overridden(algebra, TableAlgebra, "combine_stacks", "marginalize_stack")
        return bool(replaced) and not algebra.matrix_products

    @functools.cached_property
    def _by_cells(self) -> bool:
        """Whether the algebra's stack methods do no more for small tables than its cell methods."""
        algebra = self.algebra
        if not isinstance(algebra, TableAlgebra) or self.by_members:
            return False
        kind = type(algebra)
        is_inherited = kind.combine_stacks is TableAlgebra.combine_stacks
        has_no_other_marginal = kind.marginalize_stack is TableAlgebra.marginalize_stack
        return has_no_other_marginal and (is_inherited or algebra.matrix_products)

    @functools.cached_property
    def _joins_by_cells(self) -> bool:
        return joins_by_cells(self.algebra)

    def combine(self, a: Stack, b: Stack, axes: Axes) -> Stack:
        """Combine member by member, and marginalize to `axes`."""
        if self._pieces and self._pieces.are_needed((a, b), axes):
            return self._in_pieces(self._pieces, self.stacks.combine_stacks, (a, b), axes)
        return self._apply(self.stacks.combine_stacks, (a, b), a.parts + b.parts, axes)

    def combine_if_small(self, stacks: Sequence[Stack], bucket: Axes, axes: Axes) -> Stack | None:
        """Combine single tables of floats in one go, or return None if they need more care."""
        if not self._by_cells or self._hides_range is not False or cells(bucket) > _SMALL_BUCKET:
            return None
        if not are_plain_floats([part for stack in stacks for part in stack.parts]):
            return None
        try:
            return strictly(small_product, self.algebra, stacks, bucket, axes)
        except FloatingPointError:
            return None

    def marginalize(self, a: Stack, axes: Axes) -> Stack:
        """Marginalize each member to `axes`."""
        if self._pieces and self._pieces.are_needed((a,), axes):
            return self._in_pieces(self._pieces, self.stacks.marginalize_stack, (a,), axes)
        return self._apply(self.stacks.marginalize_stack, (a,), a.parts, axes)

    def _in_pieces(
        self, pieces: Pieces, operation: Callable[..., Stack], stacks: Sequence[Stack], axes: Axes
    ) -> Stack:
        def on_a_piece(piece: Sequence[Stack], kept: Axes) -> Stack:
            parts = tuple([part for stack in piece for part in stack.parts])
            return self._apply(operation, piece, parts, kept)

        whole = pieces.apply(on_a_piece, stacks, pieces.summed_later(stacks, axes) + axes)
        # Even to the same axes, marginalizing lets the algebra store the whole more compactly.
        return self._apply(self.stacks.marginalize_stack, (whole,), whole.parts, axes)

    def _apply(
        self, operation: Callable[..., Stack], stacks: Sequence[Stack], parts: Parts, axes: Axes
    ) -> Stack:
        """Call ``operation(*stacks, axes)``, guarded against underflow and overflow.

        `parts` are the arrays of all the stacks.
        """
        if not self.tables:  # only the cells of tables can be redone in wider numbers
            return watched(operation, *stacks, axes)
        if self._hides_range is None:
            self._hides_range = hides_its_range(cast("Any", self.algebra), len(stacks[0].parts))
        if not self._hides_range and are_plain_floats(parts):
            try:  # a quick way through the usual case
                return strictly(operation, *stacks, axes)
            except FloatingPointError:
                pass
        return on_stacks(operation, stacks, axes, hides=self._hides_range)

    def members(self, stack: Stack) -> list[V]:
        """Return all the members of a stack as valuations."""
        if stack.size == 1:
            return [self.stacks.unstack(stack, 0)]
        if self.arrays is None:
            return _objects(stack, stack.size)
        algebra = self.algebra
        if isinstance(algebra, TableAlgebra) and not overridden(algebra, TableAlgebra, "unstack"):
            return unstacked(algebra, stack)
        return [self.stacks.unstack(stack, index) for index in range(stack.size)]

    def is_impossible(self, valuation: V) -> bool:
        """Tell whether the algebra's dominance key says so."""
        return self.dominance_key is not None and self.dominance_key(valuation) is None

    def each(self, method: Callable[..., T], members: Sequence[Any], *arguments: Any) -> list[T]:
        """Call a method of the algebra on each member, and look at the clock now and then."""
        results: list[T] = []
        for start in range(0, len(members), OPAQUE_CHUNK):
            self.tick()
            results += [method(a, *arguments) for a in members[start : start + OPAQUE_CHUNK]]
        return results

    def join(self, a: Stack, b: Stack) -> Stack:
        """Join the i-th members of two stacks of one size, over the same axes."""
        algebra: Any = self.algebra
        if self._joins_by_cells:
            pairs = (
                np.stack(np.broadcast_arrays(*pair)) for pair in zip(a.parts, b.parts, strict=True)
            )
            return Stack(a.axes, best_cells(algebra, tuple(pairs), 0), a.size)
        left = [self.stacks.unstack(a, index) for index in range(a.size)]
        right = [self.stacks.unstack(b, index) for index in range(b.size)]
        joins = list(map(algebra.join, left, right))
        # A join that was written for another order may still be right, so it is checked.
        if is_stale(algebra, "join") and not all(map(algebra.leq, [*left, *right], 2 * joins)):
            raise NoJoinError("the inherited join is not above its arguments by this leq")
        return self.stacks.stack(joins, a.axes)

    def join_all(self, stack: Stack) -> Stack:
        """Return a stack of one valuation that is at least each member of `stack`."""
        while stack.size > 1:
            half = np.arange((stack.size + 1) // 2)
            stack = self.join(stack.take(half), stack.take(stack.size - 1 - half))
        return stack

    def member_bytes(self, axes: Axes, like: Stack) -> int:
        """Estimate the memory of one member over `axes`, if it has parts as `like` has."""
        if self.sparse is not None:
            return costs.BYTES_PER_NUMBER * len(axes) + sum(part[:1].nbytes for part in like.parts)
        if self.arrays is None:
            return costs.BYTES_PER_OPAQUE_MEMBER
        return costs.BYTES_PER_NUMBER * cells(axes) * len(like.parts)

    def held_bytes(self, stack: Stack) -> int:
        """Estimate the memory of a stack."""
        if self.arrays is not None:
            return stack.nbytes
        size = stack.size * costs.BYTES_PER_OPAQUE_MEMBER
        if self.count_entries is None:
            return size
        return size + _entry_bytes(sum(map(self.entries, self.members(stack))), stack.axes)

    def product_bytes(self, a: Stack, b: Stack, axes: Axes) -> int:
        """Estimate the most memory that the product of a member of `a` and one of `b` takes."""
        size = self.member_bytes(axes, a)
        if self.count_entries is None:
            return size
        left, right = (max(map(self.entries, self.members(side))) for side in (a, b))
        return size + _entry_bytes(left * right, axes)

    def entries(self, valuation: V) -> float:
        """Call the algebra's ``count_entries``, and check its answer."""
        count = cast("Any", self.count_entries)(valuation)
        return float(min(non_negative("the result of count_entries", count), MOST_ENTRIES))


def _entry_bytes(entries: float, axes: Axes) -> int:
    """An entry counts as a row of numbers: a state of each variable, and a value."""
    return int(entries * costs.BYTES_PER_NUMBER * (len(axes) + 1))
