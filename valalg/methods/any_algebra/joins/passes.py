"""The bound from joins for any table algebra: a plan's buckets, compiled to be run many times.

A choice is eliminated by a join, which takes its best allowed state in every cell. The search
changes only which states are allowed, so buckets with no choice below them are computed once, and a
later pass recomputes only those above a change.

What is allowed is a restriction: a Boolean matrix with a row for each state, and a column for each
row of each policy (see :class:`Columns`). A pass can bound several restrictions, called cases.

A table is a flat array for each part of the valuation. In a bucket its axes are the case, the state
of the bucket's variable, and the cell of its message. A message lacks the second.
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from valalg import costs
from valalg.core.algebra.guarded import combined_cells, hides_its_range
from valalg.core.algebra.sets import Columns
from valalg.core.algebra.table_algebra import NoJoinError, best_cells, full_parts
from valalg.core.fusion.buckets import Buckets, Held
from valalg.core.fusion.rows import only_allowed
from valalg.core.planning.plans import Plan
from valalg.engine.tabular import Tabular
from valalg.limits import Budget
from valalg.tables import Array, Axes, Indices, Parts, Stack, Table, Variable, cells, shape
from valalg.tables.exactness import holds_numbers
from valalg.tables.ranges import are_plain_floats, in_range, strictly

# Both are tuned on `optimize`.
# The cells that are computed at a time, so that an algebra's temporary arrays stay in the cache.
_CELLS_PER_CHUNK = 2**14
# The fewest cells of a message in a chunk, since numpy is slow when its innermost loop is short.
_LEAST_SPAN = 2**10


class Incoming(NamedTuple):
    """A message that a bucket receives, with the indices between its cells and the bucket's.

    Attributes:
        sender: The index of the bucket that sends it.
        block: The number of cells in the last axes that both share. Indices count such blocks.
        gather: For each state of the bucket's variable and each block, a block of the message.
        scatter: In a column for each block of the message, the bucket's blocks that it goes into.
    """

    sender: int
    block: int
    gather: Indices
    scatter: Indices


class CompiledBucket(NamedTuple):
    """A bucket that a pass computes.

    Attributes:
        shape: The states of its variable, the rows of that variable's policy (1 if it has none),
            and the cells of the message's other variables, which the policy does not observe.
        constant: The combination of its operands that depend on no choice.
        columns: The restriction's columns for its variable, if that is a choice.
        is_joined: Whether it eliminates by a join, as it does a choice or a mini-bucket's copy.
        columns_below: A mask of the columns of the choices in this bucket and all below it.
    """

    shape: tuple[int, int, int]
    constant: Parts | None
    incoming: list[Incoming]
    columns: slice | None
    is_joined: bool
    columns_below: Array


class JoinPass(NamedTuple):
    """The result of one pass, which a pass for a similar restriction can start from.

    Attributes:
        bounds: The score of each case.
        allowed: The restrictions, with the cases along a third axis.
        products: For each bucket that joins, the combination of its operands.
        messages: That of each bucket. The last is the result.
    """

    bounds: Array
    allowed: Array
    products: dict[int, Parts]
    messages: list[Parts]


class Joins:
    """The compiled buckets of a plan over a problem's tables and then its policies.

    Args:
        original_of: For each copy that mini-buckets have put in the plan, its variable.
    """

    def __init__(
        self, problem: Tabular, plan: Plan, original_of: Mapping[Variable, Variable], budget: Budget
    ) -> None:
        self.algebra = problem.algebra
        self.score = problem.question.score
        parts = [part for table in problem.tables for part in table.parts]
        if not all(map(holds_numbers, parts)):
            raise NoJoinError("only cells that are numbers are joined in a compiled plan")
        part_count = len(problem.tables[0].parts)
        self._hides_its_range = hides_its_range(self.algebra, part_count)
        memory = costs.BYTES_PER_JOINED_CELL * part_count * cost_of(problem, plan)
        budget.check_memory(memory, "the bound")

        self.columns = Columns(problem.policies)
        self.buckets: list[CompiledBucket] = []
        self._compile(problem, plan, original_of, budget)
        constants = [part for bucket in self.buckets for part in bucket.constant or ()]
        numbers = [part for part in parts + constants if part.dtype != bool]
        # Whether each operation is checked, and redone in wider numbers if it leaves their range.
        self.is_guarded = self._hides_its_range or not are_plain_floats(numbers)

    def _compile(
        self, problem: Tabular, plan: Plan, original_of: Mapping[Variable, Variable], budget: Budget
    ) -> None:
        """Eliminate what depends on no choice, and add a bucket for each other step."""
        fusion = Buckets(self.algebra, plan, None, budget)

        def over_copies(axes: Axes, slot: int) -> Axes:
            copy_of = {original_of.get(v, v): v for v in plan.scopes[slot]}
            return tuple([copy_of[v] for v in axes])

        # Each of the plan's slots holds a constant table, or a bucket's index and message's axes.
        constant_slots = {
            slot: Held(table._replace(axes=over_copies(table.axes, slot)), None)
            for slot, table in enumerate(problem.tables)
        }
        varying_slots: dict[int, tuple[int, Axes]] = {}
        observed_by: dict[Variable | None, Axes] = {
            policies.variable: over_copies(policies.given, slot)
            for slot, policies in enumerate(problem.policies, len(problem.tables))
        }
        for index, step in enumerate(plan.steps):
            fusion.start(index)
            output_slot = len(plan.scopes) + index
            constants = [constant_slots.pop(s) for s in step.inputs if s in constant_slots]
            messages = [varying_slots.pop(s) for s in step.inputs if s in varying_slots]
            is_joined = step.variable in observed_by or step.variable in original_of
            if not messages and not is_joined and step.variable is not None:
                constant_slots[output_slot] = fusion.combine(constants, step.scope, step.message)
                continue

            eliminated = () if step.variable is None else (step.variable,)
            observed = observed_by.get(step.variable, ())
            unobserved = tuple([v for v in step.message if v not in observed])
            axes = (*eliminated, *observed, *unobserved)
            constant = None
            if constants:
                stack = fusion.combine(constants, step.scope, None).stack
                constant = _flattened(stack, axes, cells(eliminated))
            columns = None if step.variable is None else self.columns.of.get(step.variable)
            incoming = [_incoming(sender, message_axes, axes) for sender, message_axes in messages]
            bucket = CompiledBucket(
                shape=(cells(eliminated), cells(observed), cells(unobserved)),
                constant=constant,
                incoming=incoming,
                columns=columns,
                is_joined=is_joined,
                columns_below=self._columns_below(columns, incoming),
            )
            varying_slots[output_slot] = len(self.buckets), (*observed, *unobserved)
            self.buckets.append(bucket)

    def _columns_below(self, columns: slice | None, incoming: list[Incoming]) -> Array:
        mask = np.zeros(len(self.columns.owners), bool)
        if columns is not None:
            mask[columns] = True
        for message in incoming:
            mask |= self.buckets[message.sender].columns_below
        return mask

    def evaluate(
        self, allowed: Array, *, like: JoinPass | None = None, keep: bool = True, budget: Budget
    ) -> JoinPass:
        """Bound the score within a restriction, or a batch of them along a third axis.

        Args:
            like: An earlier pass, whose tables are reused where the restrictions agree.
            keep: If false, tables are dropped once used, and only the result can be read.
        """
        allowed = allowed if allowed.ndim == 3 else allowed[..., None]
        tables = None
        if not self.is_guarded:
            try:
                tables = strictly(self._pass, allowed, like, keep, budget)
            except FloatingPointError:
                self.is_guarded = True
        products, messages = tables or self._pass(allowed, like, keep, budget)
        cases = range(allowed.shape[2])
        scores = [self.score(self.valuation(messages[-1], case)) for case in cases]
        return JoinPass(np.array(scores, object), allowed, products, messages)

    def _pass(
        self, allowed: Array, like: JoinPass | None, keep: bool, budget: Budget
    ) -> tuple[dict[int, Parts], list[Parts]]:
        """Return the `products` and `messages` of a pass."""
        if like is None:
            products: dict[int, Parts] = {}
            messages: list[Any] = [None] * len(self.buckets)
            column_differs = []
        else:
            products, messages = like.products.copy(), like.messages.copy()
            column_differs = (allowed != like.allowed).any(axis=(0, 2)).tolist()
        recomputed = set()
        for index, bucket in enumerate(self.buckets):
            is_stale = like is None or any(m.sender in recomputed for m in bucket.incoming)
            if not is_stale and (bucket.columns is None or not any(column_differs[bucket.columns])):
                continue
            budget.check_time("evaluating a bound")
            recomputed.add(index)
            operands = functools.partial(operands_of, bucket, bucket.incoming, messages)
            if bucket.is_joined:
                product = self.product_in_chunks(bucket, operands) if is_stale else products[index]
                messages[index] = self._join(bucket, product, allowed)
                if keep:
                    products[index] = product
            else:
                is_root = bucket is self.buckets[-1]  # which has no variable to marginalize
                marginalize = self.marginal_or_squeezed if is_root else self._marginal
                messages[index] = self.product_in_chunks(bucket, operands, marginalize)
            if not keep:
                for used in bucket.incoming:
                    messages[used.sender] = None
        return products, messages

    def valuation(self, root: Parts, case: int = 0) -> Any:
        """Return one case of the last message. A part that all cases share has only one."""
        return self.algebra.from_parts(
            tuple([Table((), part[case % len(part), 0, ...]) for part in root])
        )

    def product_in_chunks(
        self,
        bucket: CompiledBucket,
        operands: Callable[[slice], list[Parts]],
        marginalize: Callable[[Parts, int], Parts] | None = None,
    ) -> Parts:
        """Combine what `operands` gives for each span of the message's cells.

        `marginalize`, if given, removes the bucket's variable from each chunk as it is made.
        """

        def chunk(span: slice) -> Parts:
            product = self.product(operands(span))
            return product if marginalize is None else marginalize(product, 1)

        # Blocks are products of the same last axes, so the smaller ones divide the largest.
        block = max([message.block for message in bucket.incoming], default=1)
        states, rows, unobserved = bucket.shape
        return in_chunks(chunk, rows * unobserved, states, block)

    def product(self, operands: list[Parts]) -> Parts:
        """Combine tables cell by cell."""
        combine = (
            functools.partial(combined_cells, self.algebra, hides=self._hides_its_range)
            if self.is_guarded
            else self.algebra.combine_cells
        )
        return tuple(functools.reduce(combine, operands))

    def marginal_or_squeezed(self, parts: Parts, axis: int) -> Parts:
        """Marginalize an axis, but just drop one of length 1, which may stand for no variable."""
        if parts[0].shape[axis] == 1:
            return tuple([part.squeeze(axis) for part in parts])
        return self._marginal(parts, axis)

    def _marginal(self, parts: Parts, axis: int) -> Parts:
        if self.is_guarded:
            return in_range(lambda table: self.algebra.marginalize_cells(table, (axis,)), parts)
        return tuple(self.algebra.marginalize_cells(parts, (axis,)))

    def _join(self, bucket: CompiledBucket, product: Parts, allowed: Array) -> Parts:
        """Return the join, in each cell, over the states that its row allows."""
        states = bucket.shape[0]
        restriction = None if bucket.columns is None else allowed[:states, bucket.columns]
        if restriction is not None and not restriction.all():
            by_case = restriction.transpose(2, 0, 1)
            masked = [only_allowed(part.reshape(-1, *bucket.shape), by_case) for part in product]
            product = tuple([part.reshape(len(part), states, -1) for part in masked])
        return best_cells(self.algebra, product, 1)


def operands_of(
    bucket: CompiledBucket, incoming: Iterable[Incoming], messages: list[Parts], span: slice
) -> list[Parts]:
    """Return some of a bucket's messages, and then its constant, over a span of its cells."""
    operands = [gathered(messages[m.sender], m.gather, m.block, span) for m in incoming]
    if bucket.constant is not None:
        operands.append(tuple([part[..., span] for part in bucket.constant]))
    return operands


def gathered(parts: Parts, indices: Indices, block: int, span: slice) -> Parts:
    """Return the blocks at `indices`, as arrays by case, row of `indices` and cell of `span`."""
    wanted = indices[:, span.start // block : span.stop // block]
    blocks = [p.reshape(len(p), -1, block).take(wanted, axis=1, mode="clip") for p in parts]
    return tuple([part.reshape(len(part), len(wanted), -1) for part in blocks])


def in_chunks(make: Callable[[slice], Parts], length: int, height: int, block: int) -> Parts:
    """Make a table whose last axis has `length` places, a span of whole blocks at a time.

    Each place takes `height` cells to make.
    """
    step = max(_CELLS_PER_CHUNK // height, _LEAST_SPAN) // block * block
    if length <= 2 * step:
        return make(slice(0, length))
    chunks = [make(slice(start, start + step)) for start in range(0, length, step)]
    return tuple([np.concatenate(pieces, axis=-1) for pieces in zip(*chunks, strict=True)])


def cost_of(problem: Tabular, plan: Plan) -> int:
    """Count the cells of each bucket, once for each of its operands that depends on a choice."""
    slot_varies = [slot >= len(problem.tables) for slot in range(len(plan.scopes))]
    total = 0
    for step in plan.steps:
        varying_inputs = sum(slot_varies[slot] for slot in step.inputs)
        slot_varies.append(varying_inputs > 0)
        total += varying_inputs * step.cells
    return total


def _flattened(stack: Stack, axes: Axes, states: int) -> Parts:
    """Lay a stack of one member out as a table of a bucket over `axes`."""
    parts = full_parts(Stack(axes, stack.aligned(axes), 1))
    return tuple(np.ascontiguousarray(part).reshape(1, states, -1) for part in parts)


def _incoming(sender: int, message_axes: Axes, axes: Axes) -> Incoming:
    """Work out the indices between a message and a bucket over `axes`."""
    block = 1
    while message_axes and len(axes) > 1 and message_axes[-1] == axes[-1]:
        if block * axes[-1].size > _LEAST_SPAN:
            break
        block *= axes[-1].size
        message_axes, axes = message_axes[:-1], axes[:-1]
    lacking = tuple([variable for variable in axes if variable not in message_axes])
    gather = _cell_numbers(message_axes).expanded(axes).values
    gather = gather.reshape(cells(axes[:1]), -1).copy()
    scatter = _cell_numbers(axes).aligned(lacking + message_axes)
    scatter = scatter.reshape(cells(lacking), -1).copy()
    return Incoming(sender, block, gather, scatter)


def _cell_numbers(axes: Axes) -> Table:
    return Table(axes, np.arange(cells(axes)).reshape(shape(axes)))
