"""The shape of a join tree: the products of a plan, with each crowded one split up.

A node with k children takes about k² combinations to send each a message. So none has more than
three, and the nodes between them hold the partial products that they share (Shenoy, 1997).

Unless valuations are dense, their scopes do not tell which products are small. Then only children
with one separator share a node, and the others are paired when their entries can be counted.
"""

import functools
import heapq
from collections.abc import Collection, Sequence

from valalg.core.planning.products import Product
from valalg.tables import Axes, Variable, cells

_MOST_CHILDREN = 3


class Nodes:
    """A tree of numbered nodes. The first are the valuations, and each follows its children.

    Attributes:
        children: Those of each node. A valuation has none.
        parent: That of each node but the root.
        step: For each node, the step of the plan that it belongs to.
        scope: For each node, the variables of its children's separators.
        separator: For each node, what is left of those when it has summed some out.
        trunk: The nodes that have every valuation below them.
    """

    def __init__(
        self, scopes: Sequence[Axes], products: Sequence[Product], *, dense: bool = True
    ) -> None:
        self.leaves = len(scopes)
        self.children: list[tuple[int, ...]] = [()] * len(scopes)
        self.parent: dict[int, int] = {}
        self.step = [0] * len(scopes)
        self.scope, self.separator = list(scopes), list(scopes)
        node_of = {slot: slot for slot in range(len(scopes))}
        for product in products:
            children = [node_of.pop(slot) for slot in product.inputs]
            if len(children) > _MOST_CHILDREN:
                lots = [children] if dense else self._by_separator(children)
                children = [child for lot in lots for child in self._grouped(lot, product)]
            node_of[product.slot] = self._add(children, product, product.scope, product.message)
        self.root = node = len(self.children) - 1
        self.trunk = {node}
        while len(self.children[node]) == 1:
            (node,) = self.children[node]
            self.trunk.add(node)

    def _add(self, children: list[int], product: Product, scope: Axes, separator: Axes) -> int:
        node = len(self.children)
        self.children.append(tuple(children))
        self.step.append(product.step)
        self.scope.append(scope)
        self.separator.append(separator)
        for child in children:
            self.parent[child] = node
        return node

    def _by_separator(self, children: list[int]) -> list[list[int]]:
        alike: dict[Axes, list[int]] = {}
        for child in children:
            alike.setdefault(self.separator[child], []).append(child)
        return list(alike.values())

    def _grouped(self, children: list[int], product: Product) -> list[int]:
        """Put the narrowest children under new nodes, until few are left."""
        # Of equal sizes the oldest go first, so that many alike make a balanced tree.
        queue = sorted([(cells(self.separator[child]), child) for child in children])
        while len(queue) > _MOST_CHILDREN:
            count = min(_MOST_CHILDREN, len(queue) - _MOST_CHILDREN + 1)
            group = [heapq.heappop(queue)[1] for _ in range(count)]
            present = {variable for child in group for variable in self.separator[child]}
            scope = tuple([variable for variable in product.scope if variable in present])
            heapq.heappush(queue, (cells(scope), self._add(group, product, scope, scope)))
        return [child for _, child in queue]

    def siblings(self, node: int) -> list[int]:
        return [child for child in self.children[self.parent[node]] if child != node]

    def summed_out(self, node: int) -> Axes:
        """Return the variables that go at a node."""
        separator = self.separator[node]
        return tuple([variable for variable in self.scope[node] if variable not in separator])

    def depth_first(self) -> list[int]:
        """Return the nodes from the root down, with each subtree in one run."""
        nodes, pending = [], [self.root]
        while pending:
            nodes.append(node := pending.pop())
            pending += reversed(self.children[node])
        return nodes

    @functools.cached_property
    def holders(self) -> dict[Variable, list[int]]:
        """For each variable, the nodes whose separators hold it, with the cheapest to ask first."""

        def cost(node: int) -> int:
            # Other questions need the message to an inner node too. That to a leaf is extra.
            return cells(
                self.scope[self.parent[node]] if node < self.leaves else self.separator[node]
            )

        holders: dict[Variable, list[int]] = {}
        for node in sorted(range(self.root), key=cost):
            for variable in self.separator[node]:
                holders.setdefault(variable, []).append(node)
        return holders

    def holding(self, variables: Collection[Variable]) -> int | None:
        """Return the cheapest node whose separator holds all of some variables, if any does."""
        candidates = min([self.holders[variable] for variable in variables], key=len)
        wanted = set(variables)
        return next((node for node in candidates if wanted.issubset(self.separator[node])), None)

    @functools.cached_property
    def summed_at(self) -> dict[Variable, int]:
        """For each variable, the node where it goes."""
        inner = range(self.leaves, len(self.children))
        return {variable: node for node in inner for variable in self.summed_out(node)}
