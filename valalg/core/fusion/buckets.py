"""The work of one step of fusion: combine the sets in a bucket, marginalize, and prune.

A product of two sets can be far larger than its maximal members. So it is made in chunks, and
pruned as it grows. Each member keeps a back-pointer to those that it was made from.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import attrs
import numpy as np

from valalg import costs
from valalg.core.algebra.contents import refuse_nan
from valalg.core.algebra.protocols import ValuationAlgebra
from valalg.core.algebra.sets import Policies
from valalg.core.algebra.table_algebra import TableAlgebra, has_cellwise_order
from valalg.core.coverings.approximation import Rounding, improves_cells
from valalg.core.coverings.base import Covering, Site, split
from valalg.core.coverings.members import Members
from valalg.core.coverings.path import OPAQUE_CHUNK, Path
from valalg.core.fusion.approximating import Approximation
from valalg.core.fusion.by_entries import by_entries
from valalg.core.fusion.products import pairs
from valalg.core.fusion.results import Origin, StepStatistics
from valalg.core.fusion.rows import Rows
from valalg.core.planning.plans import Plan
from valalg.core.planning.products import Product
from valalg.limits import Budget, checking_memory
from valalg.tables import Array, Axes, Indices, Stack, cells
from valalg.tables.stacks import concatenate, union_of

# The most that is made at a time, so that limits are checked and pruning keeps up.
_CHUNK_BYTES = 1 << 25
# numpy allows 64 axes, and a stack needs a few beside those of its variables.
_MOST_AXES = 60
# Pruning holds a set, its concatenation, its matrix and the filter's arrays.
_WORKING_COPIES = 4
# Fewer back-pointers than this are not worth converting to a smaller type.
_FEWEST_TO_COMPACT = 256


class Held(NamedTuple):
    """A set of valuations, as the solver holds it.

    Attributes:
        stack: Its members.
        origin: Their back-pointers, or ``None`` if no choice went into the set.
        sources: For an operand of a bucket, a bit for each input set that went into it.
    """

    stack: Stack
    origin: Origin | None
    sources: int = 0


class Chunk(NamedTuple):
    """Members, each made from member `left` of one set and member or state `right` of another."""

    stack: Stack
    left: Indices
    right: Indices

    @classmethod
    def of(cls, chunks: Iterable["Chunk"]) -> "Chunk":
        stacks, lefts, rights = zip(*chunks, strict=True)
        return cls(concatenate(stacks), np.concatenate(lefts), np.concatenate(rights))

    def take(self, kept: Indices) -> "Chunk":
        if len(kept) == self.stack.size:
            return self
        return Chunk(self.stack.take(kept), self.left[kept], self.right[kept])


def with_working_room(size: int) -> int:
    """Return the bytes that making a table of so many takes. A large one is made in pieces."""
    return size + min(size, costs.BYTES_PER_PIECE)


def _compact(positions: Indices) -> Indices:
    """Back-pointers stay until the end, so on long runs they are most of the memory."""
    if len(positions) < _FEWEST_TO_COMPACT:
        return positions
    return positions.astype(np.min_scalar_type(positions.max()))


def _branches(
    rows: Rows, stack: Stack, row: int, options: Array, chunk_size: int, message: Axes | None
) -> Iterator[Chunk]:
    """Yield a copy of each member for each state that `options` allows it in one row.

    For the last row, `message` gives the axes that are left once the variable is dropped.
    """
    all_members, all_states = options.nonzero()
    for start in range(0, len(all_states), chunk_size):
        members = all_members[start : start + chunk_size]
        states = all_states[start : start + chunk_size]
        chosen = rows.choose(stack, row, members, states)
        yield Chunk(chosen if message is None else rows.finished(chosen, message), members, states)


class Buckets:
    """Does the steps of one run, and keeps its state.

    Attributes:
        path: Applies the algebra to whole sets, by arrays or else by its four methods.
        loss: The product of what all prunings have lost so far.
        growths_left: How many more sets may grow, and so need a share of an allowed loss.
        generated: The largest set that this step has made, before pruning.
        largest: The largest set that this step has held, after pruning.
        sets: The input sets. This and the next two let a covering look ahead.
        waiting: The operands of this bucket that are still to be combined; ``None`` for an input.
        absorbed: A bit for each input set that went into the set that is being pruned.
    """

    ordered = True  # whether the algebra's order may settle the rows of a policy

    def __init__(
        self,
        algebra: ValuationAlgebra[Any],
        plan: Plan,
        covering: Covering | None,
        budget: Budget,
        *,
        tolerance: float = 0.0,
        approximation: Approximation | None = None,
    ) -> None:
        self.path = Path(algebra, self.check_time, budget.memory_limit)
        self.plan, self.budget, self.approximation = plan, budget, approximation
        self._lossless, self._lossy = split(covering)
        self._rounding = Rounding(1 + tolerance) if 1 + tolerance > 1 else None
        if self._rounding is not None:
            self._rounding.check(algebra)
        self._timed = budget.time_left < math.inf
        self._held_bytes = 0
        self._step = 0
        self._can_compare = True
        self.growths_left = 0
        self.loss = 1.0
        self.generated = self.largest = 1
        self.sets: Sequence[Any] = ()
        self.waiting: Sequence[Held] | None = None
        self.absorbed = 0

    def renew(self, budget: Budget) -> None:
        """Go on under other limits, with all that is held."""
        if budget.memory_limit != self.budget.memory_limit:
            self.path = Path(self.path.algebra, self.check_time, budget.memory_limit)
        self.budget, self._timed = budget, budget.time_left < math.inf

    def start(self, step: int) -> None:
        """Begin a step of the plan, if the limits allow."""
        self._step = step
        self.generated = self.largest = 1
        if self._timed or self._held_bytes > self.budget.memory_limit:
            self.check_time()
            self.check_memory(0)

    def check_tables(self, products: Iterable[Product], like: Stack) -> None:
        """Refuse at once a plan with a table that cannot fit."""
        if self.path.arrays is None or self.path.sparse is not None:
            return
        bytes_per_cell = self.path.member_bytes((), like)
        for product in products:
            # A table algebra never holds the whole of a product.
            largest = product.message if self.path.tables else product.scope
            size = with_working_room(bytes_per_cell * cells(largest))
            if len(product.scope) > _MOST_AXES:  # then count each variable as at least two states
                size = max(size, 2 ** len(product.scope))
            if size > self.budget.memory_limit:
                self.budget.check_memory(size, f"a table in {self.plan.describe(product.step)}")

    def load(self, source: int, members: Sequence[Any]) -> Held:
        """Stack and prune an input set."""
        stack = self.path.stacks.stack(members, self.plan.scopes[source])
        if stack.size == 1:
            return Held(stack, None, 1 << source)
        if self.path.arrays is None:
            for index, member in enumerate(members):
                refuse_nan(self.path.algebra, member, f"member {index} of set {source}")
        self.waiting, self.absorbed = None, 1 << source
        everyone = np.arange(stack.size)
        chunk = self._gather([Chunk(stack, everyone, everyone)], grown=True)
        return Held(chunk.stack, Origin(source=source, picks=chunk.left), self.absorbed)

    def statistics(self, index: int, held: Held, seconds: float) -> StepStatistics:
        """Describe the step that has just made `held`."""
        step = self.plan.steps[index]
        return StepStatistics(
            step=index,
            steps=len(self.plan.steps),
            variable=step.variable,
            cells=step.cells,
            generated=self.generated,
            largest=self.largest,
            kept=held.stack.size,
            seconds=seconds,
        )

    def finished(self, held: Held) -> tuple[Any, ...]:
        """Return the valuations of the last set, once there is room for their choices too."""
        self.check_memory(costs.BYTES_PER_CHOICE * held.stack.size * len(self.plan.scopes))
        return self.valuations_of(held.stack)

    def valuations_of(self, stack: Stack) -> tuple[Any, ...]:
        """Return the members of a result, unless a NaN keeps one from being ordered."""
        valuations = tuple(self.path.members(stack))
        if self.path.arrays is None or any(np.count_nonzero(part != part) for part in stack.parts):
            for valuation in valuations:
                refuse_nan(self.path.algebra, valuation, "the result")
        return valuations

    def hold(self, held: Held) -> int:
        """Count a set against the memory limit until its bytes, which it returns, are released."""
        size = self.path.held_bytes(held.stack)
        self._held_bytes += size
        return size

    def release(self, size: int) -> None:
        self._held_bytes -= size

    def combine(self, operands: list[Held], bucket: Axes, axes: Axes | None) -> Held:
        """Combine the sets, pruning each time. The last product is marginalized to `axes`."""
        singles = [held for held in operands if held.stack.size == 1]
        if len(singles) == len(operands):
            return self._combine_singles(singles, bucket, axes)
        # Sets meet first, while their scope is small; the single valuations join as one.
        operands = sorted((h for h in operands if h.stack.size > 1), key=lambda h: h.stack.size)
        if singles:
            single = self._combine_singles(singles, bucket, None)
            operands.append(single._replace(sources=sum(held.sources for held in singles)))
        held, self.waiting = operands[0], operands[1:]
        self.absorbed = held.sources
        while self.waiting:
            other, self.waiting = self.waiting[0], self.waiting[1:]
            self.absorbed |= other.sources
            union = union_of(bucket, held.stack, other.stack)
            target = union if self.waiting or axes is None else axes
            held = self._product(held, other, union, target)
        if axes is not None and held.stack.axes != axes:
            held = self._pruned(self.path.marginalize(held.stack, axes), held.origin)
            held = self.approximated(held)
        return held

    def approximated(self, held: Held) -> Held:
        """Pass a set that has just been made through the caller's approximation, if any."""
        stack = self._simpler(held.stack)
        if stack is held.stack or stack.size == 1:
            return Held(stack, held.origin)
        everyone = np.arange(stack.size)  # simpler members may have come to dominate others
        stack, kept, _ = self._prune([Chunk(stack, everyone, everyone)], None)
        return Held(stack, self._origin([(held.origin, kept)]))

    def _simpler(self, stack: Stack) -> Stack:
        if self.approximation is None:
            return stack
        products_left = max(1, self.approximation.products_left)
        site = attrs.evolve(self._site(True), growths_left=products_left)
        return self.approximation.apply(self.path, stack, site)

    def _combine_singles(self, operands: list[Held], bucket: Axes, axes: Axes | None) -> Held:
        """Combine sets of one member, which need no pruning, from the narrowest up."""
        stacks = [held.stack for held in operands]
        if len(stacks) > 2:
            stacks.sort(key=lambda stack: cells(stack.axes))
        stack = None
        if self.path.count_entries is not None:
            # If the caller chose the order of elimination, marginals may not commute.
            early = not self.plan._is_dictated
            stack = by_entries(
                self.path, stacks, bucket, axes, self.check_memory, self._simpler, early
            )
        elif axes is not None and self.approximation is None:  # which must see each product
            stack = self.path.combine_if_small(stacks, bucket, axes)
        if stack is None:
            stack = self._combine_in_turn(stacks, bucket, axes)
        origins = [held.origin for held in operands if held.origin is not None]
        if len(origins) > 1:
            return Held(stack, self._origin([(origin, np.zeros(1, np.intp)) for origin in origins]))
        return Held(stack, origins[0] if origins else None)

    def _combine_in_turn(self, stacks: list[Stack], bucket: Axes, axes: Axes | None) -> Stack:
        stack = stacks[0]
        for count, other in enumerate(stacks[1:], 2):
            self.check_time()
            is_last = count == len(stacks)
            target = axes if is_last and axes is not None else union_of(bucket, stack, other)
            self.check_memory(with_working_room(self.path.member_bytes(target, stack)))
            stack = self._simpler(self.path.combine(stack, other, target))
        if axes is not None and stack.axes != axes:
            stack = self._simpler(self.path.marginalize(stack, axes))
        return stack

    def choose(self, held: Held, policies: Policies, source: int) -> Held:
        """Combine a set with all `policies` and eliminate their variable, without listing them.

        A policy picks a state for each row, and the rows affect different cells. So a row in which
        one state dominates the others is settled at once. Each other row multiplies the members by
        its undominated states, and the set is pruned before the next row.
        """
        step = self.plan.steps[self._step]
        algebra = cast("TableAlgebra[Any]", self.path.algebra)
        rows = Rows(algebra, policies, step.scope, self.check_time)
        member_bytes = self.path.member_bytes(step.scope, held.stack)
        self.check_memory(2 * member_bytes * held.stack.size)
        self.waiting = []

        stack, by_cells = rows.arranged(held.stack), has_cellwise_order(algebra)
        best, rivals = self._undominated_states(rows, stack, by_cells)
        is_open = np.asarray(rivals.any(axis=(0, 1)))  # per row: some member has a rival there
        stack = rows.settle(stack, best, is_open)
        ancestors = np.arange(stack.size)  # per member, the member of `held` that it comes from
        origin = self._origin([(held.origin, ancestors)], source, best, slice(None))
        self.growths_left -= int((~is_open).sum())
        if not (open_rows := np.flatnonzero(is_open).tolist()):
            return self._pruned(rows.finished(stack, step.message), origin)

        chunk_size = self._chunk_size(member_bytes)
        for row in open_rows:
            is_last = row == open_rows[-1]
            # An order of the algebra's own means nothing while some rows are still to choose.
            self._can_compare = by_cells or is_last
            options = rivals[ancestors, :, row]
            options[np.arange(stack.size), best[ancestors, row]] = True
            message = step.message if is_last else None
            branches = _branches(rows, stack, row, options, chunk_size, message)
            stack, members, states = self._gather(branches, grown=True)
            ancestors = ancestors[members]
            origin = self._origin([(origin, members)], source, states[:, None], slice(row, row + 1))
        return Held(stack, origin)

    def _undominated_states(self, rows: Rows, stack: Stack, by_cells: bool) -> tuple[Array, Array]:
        """Return a best state for each (member, row), and a mask of the states that rival it."""
        alpha = 1.0
        if self._rounding is not None and by_cells and improves_cells(self.path.algebra):
            alpha = self._rounding.alpha
        best, rivals, used_alpha = rows.contenders(stack, alpha, self.ordered and by_cells)
        if used_alpha:
            self.loss *= alpha
        if self._lossless is not None and self._lossless.convex:
            return rows.ends(stack, best, rivals)
        return best, rivals

    def _product(self, a: Held, b: Held, union: Axes, axes: Axes) -> Held:
        """Combine each member of `a` with each of `b`, marginalize to `axes`, and prune."""
        if a.stack.size == b.stack.size == 1:  # pruning has left one member
            return self._combine_singles([a, b], union, axes)

        def chunks() -> Iterator[Chunk]:
            self.check_memory(with_working_room(self.path.member_bytes(axes, a.stack)))
            size = self._chunk_size(self.path.product_bytes(a.stack, b.stack, union))
            for i, j in pairs(self.path, a.stack, b.stack, size):
                left = a.stack if a.stack.size == 1 else a.stack.take(i)
                right = b.stack if b.stack.size == 1 else b.stack.take(j)
                yield Chunk(self.path.combine(left, right, axes), i, j)

        with checking_memory(self.check_memory):
            stack, i, j = self._gather(chunks(), grown=min(a.stack.size, b.stack.size) > 1)
        return self.approximated(Held(stack, self._origin([(a.origin, i), (b.origin, j)])))

    def _pruned(self, stack: Stack, origin: Origin | None) -> Held:
        if stack.size == 1:
            return Held(stack, origin)
        everyone = np.arange(stack.size)
        stack, kept, _ = self._gather([Chunk(stack, everyone, everyone)], grown=False)
        return Held(stack, self._origin([(origin, kept)]))

    def _gather(self, chunks: Iterable[Chunk], *, grown: bool) -> Chunk:
        """Collect a set from its chunks, and prune it.

        What has come so far is pruned whenever its new members outnumber the last survivors, so
        memory follows the pruned size.

        Args:
            grown: Whether the set may have more members than any that it was made from.
        """
        collected: list[Chunk] = []
        generated = survivors = members = size = 0
        for chunk in chunks:
            self.check_time()
            generated += chunk.stack.size
            if members > 2 * survivors:
                collected = [self._prune(collected, None)]
                members = survivors = collected[0].stack.size
                size = self._working_bytes(collected[0])
            collected.append(chunk)
            members, size = members + chunk.stack.size, size + self._working_bytes(chunk)
            self.check_memory(size)
        result = self._prune(collected, self._site(grown))
        if grown:
            self.growths_left -= 1
        self.generated = max(self.generated, generated)
        self.largest = max(self.largest, result.stack.size)
        return result

    def _prune(self, chunks: list[Chunk], site: Site | None) -> Chunk:
        """Prune a whole set at `site`, or part of one without loss."""
        chunk = Chunk.of(chunks)
        if not self._can_compare:
            return chunk
        # A lossless covering may run on any part, and first: it can be far cheaper than max.
        if self._lossless is not None and chunk.stack.size > 1:
            members = Members(self.path, chunk.stack)
            chunk = chunk.take(self._lossless.cover(members, site or self._site(False)).kept)
        if chunk.stack.size > 1 and not (self._lossless and self._lossless.includes_max):
            chunk = chunk.take(Members(self.path, chunk.stack).maximal())
        for covering in self._rounding, self._lossy:
            if covering is not None and site and chunk.stack.size > 1:
                members = Members(self.path, chunk.stack)
                kept, loss = covering.cover(members, attrs.evolve(site, loss=self.loss))
                self.loss *= loss
                chunk = chunk.take(kept)
        return chunk

    def _site(self, grown: bool) -> Site:
        return Site(
            plan=self.plan,
            step=self._step,
            grown=grown,
            growths_left=max(1, self.growths_left),
            loss=self.loss,
            budget=self.budget,
            run=self,
        )

    def _origin(self, links: list[tuple[Origin | None, Indices]], *picks: Any) -> Origin:
        """Make back-pointers, and count them against the memory limit for the rest of the run."""
        kept = [(earlier, _compact(members)) for earlier, members in links if earlier is not None]
        origin = Origin(tuple(kept), *picks)
        self._held_bytes += origin.nbytes
        return origin

    def _working_bytes(self, chunk: Chunk) -> int:
        copies = _WORKING_COPIES if self.path.count_entries is None else 1  # no entry is copied
        size = copies * self.path.held_bytes(chunk.stack)
        return size + costs.BYTES_PER_FILTERED_MEMBER * chunk.stack.size

    def _chunk_size(self, member_bytes: int) -> int:
        """Return how many members to make at a time: with their copies, a quarter of the memory."""
        room = min(_CHUNK_BYTES, self.budget.memory_limit / (4 * _WORKING_COPIES))
        per_member = member_bytes + costs.BYTES_PER_FILTERED_MEMBER / _WORKING_COPIES
        size = max(1, int(room // per_member))
        return min(size, OPAQUE_CHUNK) if self.path.arrays is None else size

    def check_memory(self, extra: int) -> None:
        """Raise, naming the step, unless so many bytes fit beside all that is held."""
        if self._held_bytes + extra > self.budget.memory_limit:
            self.budget.check_memory(self._held_bytes + extra, self.plan.describe(self._step))

    def check_time(self) -> None:
        """Raise, naming the step, once the time limit has passed."""
        if self._timed and not self.budget.time_left:
            self.budget.check_time(self.plan.describe(self._step))
