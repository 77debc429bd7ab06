"""The messages of Shenoy and Shafer (1990), each made when it is first needed.

Two messages pass between a node and its parent. The *inward* one sums up all the valuations below
the node, and the *outward* one all the others. Together they give the marginal on its separator.
No message is divided by another, and none starts from a neutral element.

Here the inward message of node n has the number n, and the outward one the number ~n.

A message is a list of factors. It has just one, unless the algebra counts its entries and the
message is an outward one: then parts that share no variable stay apart, since their product would
have every pair of their entries.
"""

import heapq
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from valalg.core.algebra.protocols import ValuationAlgebra
from valalg.core.fusion.approximating import Approximation
from valalg.core.fusion.buckets import Buckets, Held
from valalg.core.fusion.loop import plan_sets, products_to_make
from valalg.core.planning.ordering import Ordering
from valalg.core.planning.plans import Plan
from valalg.core.propagation.nodes import Nodes
from valalg.errors import MemoryLimitError
from valalg.limits import Budget
from valalg.tables import Axes, Stack, Variable


class Messages:
    """The messages of one model. Wherever it is interrupted, those that it keeps are right."""

    def __init__(
        self,
        algebra: ValuationAlgebra[Any],
        valuations: Iterable[Any],
        ordering: Ordering | Plan,
        budget: Budget,
        approximation: Approximation | None = None,
    ) -> None:
        self.valuations = list(valuations)
        sets = [[valuation] for valuation in self.valuations]
        plan = plan_sets(algebra, sets, frozenset(), ordering, (), budget)
        self.buckets = Buckets(algebra, plan, None, budget, approximation=approximation)
        self._products = products_to_make(self.buckets)
        self._is_dense = self.buckets.path.count_entries is None
        self.nodes = Nodes(plan.scopes, self._products, dense=self._is_dense)
        self._kept: dict[int, list[Held]] = {}
        self._bytes: dict[int, int] = {}  # of the kept messages that count against the limit
        # The messages that have been made since anything behind them changed. Not all are kept.
        self._current: set[int] = set()
        self._limit_checked: float | None = None
        self._latest_replaced = self.nodes.root

    def inward(self) -> list[Stack]:
        """Return the inward message of every node."""
        self._make([self.nodes.root])
        return [self._kept[node][0].stack for node in range(self.nodes.root + 1)]

    def outward(self, node: int) -> Stack | None:
        """Return the outward message of a node, or None if no valuation lies outside it."""
        factors = self._make(self._outside(node))
        if len(factors) <= 1:
            return factors[0].stack if factors else None
        return self._product(factors, self._shared(factors, node), self.nodes.parent[node]).stack

    def marginal(self, axes: Axes) -> Stack:
        """Return the marginal of the whole on some of its variables."""
        nodes = self.nodes
        node = nodes.holding(axes) if axes else self._nearest_to_the_latest_change()
        if node is None:
            return self._marginal_across_nodes(axes)
        both = self._make([node, *self._outside(node)], then=[2])
        return self._product(both, axes, nodes.parent.get(node, node)).stack

    def _nearest_to_the_latest_change(self) -> int:
        """Return the lowest node above the latest new valuation that has its outward message."""
        node = self._latest_replaced
        while node != self.nodes.root and ~node not in self._kept:
            node = self.nodes.parent[node]
        return node

    def _marginal_across_nodes(self, axes: Axes) -> Stack:
        """Carry variables up the tree, past where they would go, until they all meet."""
        children, carriers = self.nodes.children, self._carriers(axes)
        top = max(carriers)
        below = [child for node in carriers for child in children[node] if child not in carriers]
        then = [*(len(children[node]) for node in carriers), 2]
        factors = self._make([*below, *self._outside(top)], then)
        at_hand, outside = dict(zip(below, factors, strict=False)), factors[len(below) :]
        for node, wider in carriers.items():
            at_hand[node] = self._product([at_hand.pop(c) for c in children[node]], wider, node)
        return self._product([*outside, *at_hand.values()], axes, top).stack

    def _carriers(self, axes: Axes) -> dict[int, Axes]:
        """Return the nodes on those variables' way, lowest first, each with a wider separator."""
        nodes, wider = self.nodes, dict[int, Axes]()
        pending = sorted({nodes.summed_at[variable] for variable in axes})
        while True:
            if (node := heapq.heappop(pending)) in wider:
                continue
            met = {v for c in nodes.children[node] for v in wider.get(c, nodes.separator[c])}
            separator = nodes.separator[node]
            wider[node] = (*[v for v in axes if v in met and v not in separator], *separator)
            if met.issuperset(axes):
                return wider
            heapq.heappush(pending, nodes.parent[node])

    def replace(self, leaf: int, valuation: Any) -> None:
        """Put another valuation at a leaf, and forget the messages that the old one went into."""
        stale = [leaf] if leaf in self._current else []
        for number in stale:  # the list grows
            stale += [user for user in self._users(number) if user in self._current]
        # The furthest go first, so that an interruption leaves no message without its sources.
        for number in reversed(stale):
            self._drop(number)
            self._current.discard(number)
        self.valuations[leaf], self._latest_replaced = valuation, leaf

    def forget(self) -> None:
        """Forget every message."""
        for leaf, valuation in enumerate(self.valuations):
            self.replace(leaf, valuation)

    def _outside(self, node: int) -> list[int]:
        """List the outward message of a node, if it has one."""
        return [] if node in self.nodes.trunk else [~node]

    def _sources(self, number: int) -> Sequence[int]:
        """Return the messages that a message is made from."""
        if number >= 0:
            return self.nodes.children[number]
        return self.nodes.siblings(~number) + self._outside(self.nodes.parent[~number])

    def _users(self, number: int) -> list[int]:
        """Return the messages that are made from a message."""
        if number < 0:
            return [~child for child in self.nodes.children[~number]]
        if number == self.nodes.root:
            return []
        return [self.nodes.parent[number], *[~sibling for sibling in self.nodes.siblings(number)]]

    def _make(self, wanted: list[int], then: Sequence[int] = ()) -> list[Held]:
        """Return the factors of some messages. Make those not kept, and first what they need.

        An outward message must come last, since making another may drop it. `then` has the number
        of operands of each product that the caller will go on to make.
        """
        self._refuse_a_table_too_large()
        if (approximation := self.buckets.approximation) is not None:
            approximation.expect([*self._operand_counts(wanted), *then])
        kept, pending = self._kept, wanted[::-1]
        while pending:
            if pending[-1] in kept:
                pending.pop()
                continue
            sources = self._sources(pending[-1])
            if missing := [source for source in reversed(sources) if source not in kept]:
                pending += missing
            else:
                self._make_from(
                    [held for source in sources for held in kept[source]], pending.pop()
                )
        return [held for number in wanted for held in kept[number]]

    def _operand_counts(self, wanted: list[int]) -> Iterator[int]:
        """Yield the number of sources of each message that must be made to have some."""
        pending = list(wanted)
        while pending:
            if (number := pending.pop()) not in self._kept and (sources := self._sources(number)):
                yield len(sources)
                pending += sources

    def _make_from(self, operands: list[Held], number: int) -> None:
        nodes = self.nodes
        if not operands:
            factors = [Held(self._stacked(number), None)]
        elif number >= 0:
            factors = [
                self._product(operands, nodes.separator[number], number, nodes.scope[number])
            ]
        else:
            node, parts = ~number, [operands] if self._is_dense else _connected(operands)
            factors = [self._product(p, self._shared(p, node), nodes.parent[node]) for p in parts]
        self._current.add(number)
        self._kept[number] = factors
        if operands and factors[0].stack is not operands[0].stack:
            self._bytes[number] = sum(map(self.buckets.hold, factors))

    def _shared(self, operands: list[Held], node: int) -> Axes:
        """Return those variables of a node's separator that some operand has."""
        present = {variable for operand in operands for variable in operand.stack.axes}
        return tuple([variable for variable in self.nodes.separator[node] if variable in present])

    def _stacked(self, leaf: int) -> Stack:
        return self.buckets.path.stacks.stack([self.valuations[leaf]], self.nodes.scope[leaf])

    def _product(
        self, operands: list[Held], axes: Axes, node: int, bucket: Axes | None = None
    ) -> Held:
        """Combine messages that meet at a node, and marginalize to `axes`."""
        if len(operands) == 1 and operands[0].stack.axes == axes and self._is_dense:
            return operands[0]
        if bucket is None:
            gone = {v: None for operand in operands for v in operand.stack.axes if v not in axes}
            bucket = (*gone, *axes)
        while True:
            try:
                self.buckets.start(self.nodes.step[node])
                return self.buckets.combine(operands, bucket, axes)
            except MemoryLimitError:
                # An outward message is easily made again, so it gives way before the limit does.
                outward = [number for number in self._kept if number < 0]
                if not outward:
                    raise
                for number in outward:
                    self._drop(number)

    def _drop(self, number: int) -> None:
        self._kept.pop(number, None)
        self.buckets.release(self._bytes.pop(number, 0))

    def _refuse_a_table_too_large(self) -> None:
        buckets = self.buckets
        if self._limit_checked != buckets.budget.memory_limit:
            buckets.check_tables(self._products, like=self._stacked(0))
            self._limit_checked = buckets.budget.memory_limit


def _connected(operands: list[Held]) -> list[list[Held]]:
    """Split operands into parts that share no variable. Those on no variables make one part."""
    parts: list[tuple[set[Variable | None], list[Held]]] = []
    for operand in operands:
        scope, members = set[Variable | None](operand.stack.axes or [None]), [operand]
        for other in [part for part in parts if not scope.isdisjoint(part[0])]:
            scope, members = scope | other[0], other[1] + members
        parts = [*(part for part in parts if scope.isdisjoint(part[0])), (scope, members)]
    return [members for _, members in parts]
