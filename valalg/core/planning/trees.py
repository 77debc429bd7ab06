"""Trees of products: which two operands meet, and how to find a cheaper pairing.

A leaf is a scope. Each other node is the product of its two children, with every variable summed
out that nothing else mentions. Any order of elimination gives such a tree, and any tree an order.
A tree is improved by simulated annealing on its rotations (Kalachev, Panteleev and Yung, 2021).

Scopes are bit masks here. A variable takes bits in proportion to the logarithm of its size, so
counting the bits of a mask gives the size of its table.
"""

import functools
import math
import random
from collections.abc import Collection, Iterator, Sequence

from valalg import costs
from valalg.limits import Budget

_BITS_PER_DOUBLING = 5  # with these, small sizes such as 3, 5 and 6 are right to within 6%
MOST_VARIABLES = 5000  # the masks of a larger tree would take too much memory
_BITS_THAT_DOUBLE_THE_TIME = 5000  # of a rotation
_MOST_BITS = 900 * _BITS_PER_DOUBLING  # a table counts as no larger, so that its size is a float

# A rotation that multiplies the cost of its two products by r > 1 is made with probability
# r ** -coldness. The coldness rises from the first of these to the second. Both are tuned on the
# suite `elimination`.
_FIRST_COLDNESS, _LAST_COLDNESS = 3, 20


@functools.cache
def _cells_by_bits(count: int) -> list[float]:
    return [2 ** (min(bits, _MOST_BITS) / _BITS_PER_DOUBLING) for bits in range(count)]


class ProductTree:
    """The products of eliminating `order` from `scopes`, with each bucket's narrowest first.

    What is left at the end is not combined, so there may be several roots.

    Args:
        sizes: The number of states of each variable, by its number.
        one_root: Combine what is left after all.

    Attributes:
        children: For each node, its two children. The first nodes are the leaves, and have none.
        roots: The nodes that no product takes.
        cells_per_sweep: The time that one sweep of annealing takes, in cells of table work.
    """

    def __init__(
        self,
        scopes: Sequence[Collection[int]],
        sizes: Sequence[int],
        order: Sequence[int],
        *,
        one_root: bool = False,
    ) -> None:
        # The variables that go sooner have the lower bits.
        self._masks: dict[int, int] = {}
        self._variable_at: dict[int, int] = {}  # by the position of its lowest bit
        bits = 0
        for v in dict.fromkeys([*order, *(v for scope in scopes for v in scope)]):
            count = max(1, round(_BITS_PER_DOUBLING * math.log2(sizes[v])))
            self._masks[v], self._variable_at[bits] = (2**count - 1) << bits, v
            bits += count
        self._cells = _cells_by_bits(2 ** bits.bit_length())
        self._order = order
        slowness = 1 + bits / _BITS_THAT_DOUBLE_THE_TIME
        self.cells_per_sweep = costs.CELLS_PER_ROTATION * len(scopes) * slowness
        self._leaves = len(scopes)
        self.children: list[tuple[int, ...]] = [()] * len(scopes)
        # For each node, the variables that are left in its result.
        self._left = [sum([self._masks[v] for v in scope]) for scope in scopes]
        self.roots = self._eliminate(order)
        if one_root:
            self.roots = [self._product_of(self.roots)]

    def _eliminate(self, order: Sequence[int]) -> list[int]:
        """Add the products of each bucket, and return the nodes that are left."""
        buckets: dict[int, list[int]] = {v: [] for v in order}
        roots: list[int] = []

        def place(node: int) -> None:
            first = next(self._variables(self._left[node]), -1)
            buckets.get(first, roots).append(node)

        for leaf in range(self._leaves):
            place(leaf)
        for v in order:
            node = self._product_of(buckets[v])
            self._left[node] &= ~self._masks[v]
            place(node)
        return roots

    def _product_of(self, nodes: list[int]) -> int:
        node, *others = sorted(nodes, key=lambda node: self._left[node].bit_count())
        for other in others:
            self.children.append((node, other))
            self._left.append(self._left[node] | self._left[other])
            node = len(self._left) - 1
        return node

    def _variables(self, mask: int) -> Iterator[int]:
        while mask:
            v = self._variable_at[(mask & -mask).bit_length() - 1]
            yield v
            mask &= ~self._masks[v]

    def message(self, node: int) -> list[int]:
        """Return the variables of a node's result."""
        return list(self._variables(self._left[node]))

    def products(self) -> list[int]:
        """Return the nodes that are no leaves, depth first and each after its children."""
        nodes, pending = [], list(self.roots)
        while pending:
            if pair := self.children[node := pending.pop()]:
                nodes.append(node)
                pending += pair
        return nodes[::-1]

    def order(self) -> list[int]:
        """Return the variables in the order in which the tree sums them out."""
        summed: list[int] = []
        for node in self.products():
            a, b = self.children[node]
            summed += self._variables((self._left[a] | self._left[b]) & ~self._left[node])
        in_products = set(summed)
        return [v for v in self._order if v not in in_products] + summed

    def cells(self, node: int) -> float:
        """Return about how many cells a node's result has."""
        return self._cells[self._left[node].bit_count()]

    def work(self, involving: int | None = None) -> float:
        """Return about how many cells all products have, or all that involve some variable."""
        left, wanted = self._left, -1 if involving is None else self._masks[involving]
        unions = (left[a] | left[b] for a, b in self.children[self._leaves :])
        return sum([self._cells[union.bit_count()] for union in unions if union & wanted])

    def fix(self, v: int) -> None:
        """Take a variable out of every scope."""
        others = ~self._masks[v]
        self._left = [mask & others for mask in self._left]

    def anneal(
        self,
        sweeps: int,
        noise: random.Random,
        budget: Budget,
        per_stored_cell: float = costs.MULTIPLICATIONS_PER_STORED_CELL,
    ) -> None:
        """Offer each product a rotation so many times, and keep the cheapest tree that is met.

        A product costs its multiplications, and `per_stored_cell` for each cell of its result.
        """
        if not sweeps:
            return
        cells, left = self._cells, self._left
        cost = [0.0] * self._leaves
        for (a, b), result in zip(self.children[len(cost) :], left[len(cost) :], strict=True):
            work = cells[(left[a] | left[b]).bit_count()]
            cost.append(work + per_stored_cell * cells[result.bit_count()])
        least, best = sum(cost), (self.children[:], left[:])
        for sweep in range(sweeps):
            if not budget.time_left:
                break
            coldness = _FIRST_COLDNESS + (_LAST_COLDNESS - _FIRST_COLDNESS) * (sweep + 1) / sweeps
            self._sweep(cost, coldness, noise, per_stored_cell)
            if (total := sum(cost)) < least:
                least, best = total, (self.children[:], left[:])
        self.children, self._left = best

    def _sweep(
        self, cost: list[float], coldness: float, noise: random.Random, per_stored_cell: float
    ) -> None:
        """Offer each node (a ⊗ b) ⊗ c the rotation to (a ⊗ c) ⊗ b."""
        children, left, cells, draw = self.children, self._left, self._cells, noise.random
        for node in range(self._leaves, len(children)):
            inner, c = children[node]
            if children[c] and (not children[inner] or draw() < 0.5):
                inner, c = c, inner
            elif not children[inner]:
                continue
            a, b = children[inner]
            if draw() < 0.5:
                a, b = b, a
            union = left[a] | left[c]
            result = union & (left[b] | left[node])
            inner_cost = cells[union.bit_count()] + per_stored_cell * cells[result.bit_count()]
            outer_cost = cells[(result | left[b]).bit_count()]
            outer_cost += per_stored_cell * cells[left[node].bit_count()]
            gain = (cost[inner] + cost[node]) / (inner_cost + outer_cost)
            if gain >= 1 or draw() < gain**coldness:
                children[inner], children[node] = (a, c), (inner, b)
                left[inner], cost[inner], cost[node] = result, inner_cost, outer_cost
