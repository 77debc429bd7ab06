"""The linear maps that carry a term from one maximum of an envelope to the next.

A term is a matrix, with a row per configuration of its variables and a column per case in a batch.
`Average` takes its conditional expectation, and `Spread` rearranges it. Each map also runs
backwards, as its transpose, which carries probabilities the other way.
"""

import functools
import math
from collections.abc import Sequence
from typing import Protocol, cast

import numpy as np

from valalg import costs
from valalg.engine.masks import Pool, axis_of, bits, holds, only, union, without
from valalg.limits import Budget
from valalg.methods.expected_sum.envelope.bound.routes import Route, tables_involving
from valalg.methods.expected_sum.network import Network
from valalg.tables import Array, Indices, Table
from valalg.tables.matrices import sum_product

# The variables of a term, by their numbers, in the order of its axes.
Layout = tuple[int, ...]


class Map(Protocol):
    """A linear map of a term's values, and its transpose."""

    def forward(self, values: Array) -> Array: ...
    def backward(self, weights: Array) -> Array: ...


class Spread:
    """Reorder the axes of a function, and repeat it along new ones.

    The last axes that both layouts share move as one block, which is far quicker than cell by cell.
    """

    def __init__(self, network: Network, source: Layout, target: Layout) -> None:
        self._sizes = {v: network.variables[v].size for v in target}
        self._block = 1  # the cells in a block
        while source and source[-1] == target[-1]:
            self._block *= self._sizes[source[-1]]
            source, target = source[:-1], target[:-1]
        self._source, self._target = source, target
        self._blocks = math.prod([self._sizes[v] for v in source])  # in the source

    @functools.cached_property
    def _gather(self) -> Indices:
        """For each block of the target, the block of the source that it copies."""
        return self._positions(self._source, self._target)

    @functools.cached_property
    def _scatter(self) -> Indices:
        """The blocks of the target, ordered as whole copies of the source, one after another."""
        new = [v for v in self._target if v not in self._source]
        return self._positions(self._target, (*new, *self._source))

    def _positions(self, source: Layout, target: Layout) -> Indices:
        positions = np.arange(math.prod([self._sizes[v] for v in source]))
        return self._arranged(positions[:, None], source, target).ravel()

    def _arranged(self, values: Array, source: Layout, target: Layout) -> Array:
        """Transpose and broadcast. The last axis, of the block and the batch, stays in place."""
        values = values.reshape([*[self._sizes[v] for v in source], -1])
        values = values.transpose([*[source.index(v) for v in target if v in source], -1])
        if len(source) == len(target):
            return values
        spread = np.empty([*[self._sizes[v] for v in target], values.shape[-1]], values.dtype)
        spread[...] = values[tuple([slice(None) if v in source else None for v in target])]
        return spread

    def once(self, values: Array) -> Array:
        """Do as :meth:`forward`, without building the index that makes later calls quick."""
        return self._arranged(values, self._source, self._target).reshape(-1, values.shape[1])

    def forward(self, values: Array) -> Array:
        if not self._target:
            return values
        blocks = values.reshape(self._blocks, -1).take(self._gather, axis=0, mode="clip")
        return blocks.reshape(-1, values.shape[1])

    def mean(self, values: Array) -> Array:
        """Average a function of the target's axes over those that the source lacks."""
        return self.backward(values) * (self._blocks * self._block / len(values))

    def collect(self, cells: Indices, weights: Array) -> Array:
        """Run backwards a single case that is 0 outside `cells`."""
        blocks = cells // self._block
        sources = cells + (self._gather.take(blocks) - blocks) * self._block
        return np.bincount(sources, weights, self._blocks * self._block)[:, None]

    def backward(self, weights: Array) -> Array:
        if not self._target:
            return weights
        cases = weights.shape[1]
        size = self._blocks * self._block
        if self._block * cases == 1 and len(weights) > size:
            return np.bincount(self._gather, weights[:, 0], size)[:, None]
        copies = weights.reshape(-1, self._block * cases).take(self._scatter, axis=0)
        copies = copies.reshape(-1, size, cases)
        return copies[0] if len(copies) == 1 else np.add.reduce(copies)  # type: ignore[no-any-return]


class Average:
    """Take a conditional expectation, as a product with a stack of matrices.

    A term over (shared, summed, rest) becomes one over (shared, new, rest). The matrices hold
    P(summed | shared, new), on the axes (shared, new, summed).
    """

    def __init__(self, matrices: Array) -> None:
        self._matrices, self._transposed = matrices, matrices.transpose(0, 2, 1)

    def forward(self, values: Array) -> Array:
        return _multiply(self._matrices, values)

    def backward(self, weights: Array) -> Array:
        return _multiply(self._transposed, weights)


def _multiply(matrices: Array, values: Array) -> Array:
    product: Array = matrices @ values.reshape(len(matrices), matrices.shape[2], -1)
    return product.reshape(-1, values.shape[1])


class _Kernel:
    """A conditional distribution of the variables `summed`, given the rest of `scope`.

    Without `summed` it is any factor. Both are masks, and the axes of `values` are ascending.
    """

    def __init__(self, scope: int, values: Array, summed: int = 0) -> None:
        self.scope, self.values, self.summed = scope, values, summed

    def over(self, scope: int) -> Array:
        """Return the values, shaped to broadcast over a larger scope."""
        sizes = iter(self.values.shape)
        return self.values.reshape(
            [next(sizes) if holds(self.scope, v) else 1 for v in bits(scope)]
        )


def compile_route(
    network: Network, route: Route, source: Layout, budget: Budget
) -> tuple[list[Map], Layout]:
    """Return the maps that average a term laid out as `source`, and the layout that they leave."""
    maps: list[Map] = []
    layout = source
    for kernel in _merged(network, route.term.scope, _kernels(network, route, budget)):
        shared = [v for v in layout if holds(kernel.scope & ~kernel.summed, v)]
        summed = [v for v in layout if holds(kernel.summed, v)]
        rest = [v for v in layout if not holds(kernel.scope, v)]
        kernel_axes = list(bits(kernel.scope))
        new = [v for v in kernel_axes if v not in layout]
        wanted = (*shared, *summed, *rest)
        if wanted != layout:
            maps.append(Spread(network, layout, wanted))
        shape = [layout_cells(network, part) for part in (shared, new, summed)]
        values = kernel.values.transpose([kernel_axes.index(v) for v in (*shared, *new, *summed)])
        maps.append(Average(np.ascontiguousarray(values).reshape(shape)))
        layout = (*shared, *new, *rest)
    return maps, layout


def layout_cells(network: Network, layout: Sequence[int]) -> int:
    return math.prod([network.variables[v].size for v in layout])


def _kernels(network: Network, route: Route, budget: Budget) -> list[_Kernel]:
    """Return the conditional distributions that average a term along its route, in order.

    The averaged variables are eliminated from the tables that involve them. Each one's bucket, once
    normalised, is its distribution given what is left. That is kept if the term has the variable.
    """
    pool = Pool[_Kernel]()
    originals = {}
    for v in tables_involving(network, union(map(only, route.averaged)), route.term.ancestors):
        table = cast("Table", network.sources[v])
        originals[v] = _Kernel(network.family[v], table.aligned(network.axes(network.family[v])))
        pool.add(network.family[v], originals[v])

    kernels = []
    term_scope = route.term.scope
    for v in route.averaged:
        budget.check_time("compiling the bound")
        bucket = pool.take(v)
        scope = union([factor.scope for factor in bucket])
        if bucket == [originals[v]]:  # its conditional table alone, which already sums to 1
            conditional = bucket[0].values
        else:
            joint = functools.reduce(np.multiply, [factor.over(scope) for factor in bucket])
            axis = axis_of(scope, v)
            total = joint.sum(axis, keepdims=True)
            top = total.max()
            if top > 0:  # only ratios matter, and rescaling prevents underflow
                message = _Kernel(without(scope, v), total.squeeze(axis) / top)
                pool.add(message.scope, message)
            if holds(term_scope, v):  # where the condition is impossible, any distribution will do
                uniform = np.full(joint.shape, 1 / joint.shape[axis])
                conditional = np.divide(joint, total, uniform, where=total > 0)
        if holds(term_scope, v):
            kernels.append(_Kernel(scope, conditional, only(v)))
            term_scope = without(term_scope | scope, v)
    return kernels


def _merged(network: Network, scope: int, kernels: list[_Kernel]) -> list[_Kernel]:
    """Multiply neighbouring kernels together wherever one map is cheaper than two."""

    def cost(term_scope: int, kernel_scope: int, summed: int) -> float:
        """Count the calls, rearranging and reading the term, the product, and its result."""
        joint = term_scope | kernel_scope
        multiplying = costs.CELLS_PER_MULTIPLICATION * network.cells(joint)
        product = multiplying + network.cells(kernel_scope)
        return (
            costs.CELLS_PER_ENVELOPE_MAP
            + 2 * network.cells(term_scope)
            + product
            + network.cells(joint & ~summed)
        )

    merged: list[_Kernel] = []
    before = after = scope  # the term's scope before the last of `merged`, and after it
    for kernel in kernels:
        if merged:
            last = merged[-1]
            both = last.scope | kernel.scope
            # What the first kernel brings in and the second sums out would never reach the term.
            passing = kernel.summed & ~before
            summed = last.summed | (kernel.summed & before)
            apart = cost(before, last.scope, last.summed) + cost(after, kernel.scope, kernel.summed)
            if cost(before, both & ~passing, summed) <= apart:
                axes = tuple([axis_of(both, v) for v in bits(passing)])
                values = sum_product(last.over(both), kernel.over(both), axes)
                merged[-1] = _Kernel(both & ~passing, values, summed)
                after = (after | kernel.scope) & ~kernel.summed
                continue
        merged.append(kernel)
        before = after
        after = (after | kernel.scope) & ~kernel.summed
    return merged
