"""Orders for valuations that count their entries, and so may be far smaller than tables.

The entries of a product are estimated as a database estimates the rows of a join (Selinger and
others, 1979): they are taken to be spread evenly, and independently.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import attrs

from valalg.core.planning.best import best_order
from valalg.core.planning.heuristics import Heuristic, Hypergraph, picks
from valalg.limits import Budget
from valalg.tables import Variable

# Estimates may be far off, and width is the surer guide. So each further variable in the widest
# bucket must be expected to save this factor.
_PRICE_OF_WIDTH = 4
_MOST_FACTORS_SCORED = 48  # a variable in more is a poor pick, and slow to score
MOST_ENTRIES = 1e100  # no count or estimate is greater, so that the product of two is a float


@attrs.frozen
class FewestEntries:
    """The ordering "best", for sets that hold so many `entries` each."""

    entries: Sequence[float]


def configurations(variables: Iterable[Variable]) -> float:
    """Count the configurations of some variables. One without listed states has any number."""
    return math.prod([float(v.size) if v.states else math.inf for v in variables])


def entries_of_product(a: float, b: float, shared: Iterable[Variable]) -> float:
    """Estimate the entries of the product of valuations that have `a` and `b` of them."""
    in_use = min(configurations(shared), max(a, b, 1))
    return min(a * b / in_use, MOST_ENTRIES)


def order_by_entries(graph: Hypergraph, entries: Sequence[float], budget: Budget) -> list[int]:
    """Return the best order for tables, unless a greedy one should make fewer entries."""
    for_tables = best_order(graph, budget)
    greedy = list(picks(_Estimates(graph, entries), budget))

    def log_cost(order: list[int]) -> float:
        estimates, total, width = _Estimates(graph, entries), 1.0, 0
        for v in order:
            budget.check_time("planning")
            total += estimates.bucket(v)[0]
            width = max(width, len(estimates.neighbours[v]))
            estimates.remove(v)
        return math.log(total) + width * math.log(_PRICE_OF_WIDTH)

    return min(for_tables, greedy, key=log_cost)


class _Factor(NamedTuple):
    entries: float
    scope: frozenset[int]


class _Estimates(Heuristic):
    """Follows the factors through an elimination, and prefers the bucket of fewest entries."""

    def __init__(self, graph: Hypergraph, entries: Sequence[float]) -> None:
        super().__init__(graph)
        self._factors: list[_Factor] = []
        self._slots_with: list[set[int]] = [set() for _ in graph.variables]
        for count, scope in zip(entries, graph.scopes, strict=True):
            self._add(_Factor(min(count, MOST_ENTRIES), frozenset(scope)))

    def _add(self, factor: _Factor) -> None:
        for v in factor.scope:
            self._slots_with[v].add(len(self._factors))
        self._factors.append(factor)

    def _named(self, scope: Collection[int]) -> list[Variable]:
        return [self.graph.variables[v] for v in scope]

    def bucket(self, v: int) -> tuple[float, _Factor]:
        """Return the entries of all the products in the bucket of `v`, and its message."""
        factors = [self._factors[slot] for slot in sorted(self._slots_with[v])]
        (entries, scope), *others = sorted(factors, key=lambda factor: factor.entries)
        total = 0.0
        for other in others:
            entries = entries_of_product(entries, other.entries, self._named(scope & other.scope))
            total, scope = total + entries, scope | other.scope
        scope -= {v}
        return total, _Factor(min(entries, configurations(self._named(scope))), scope)

    def score(self, v: int) -> float:
        return self.bucket(v)[0] if len(self._slots_with[v]) <= _MOST_FACTORS_SCORED else math.inf

    def remove(self, v: int) -> set[int]:
        _, message = self.bucket(v)
        for slot in list(self._slots_with[v]):
            for w in self._factors[slot].scope:
                self._slots_with[w].discard(slot)
        self._add(message)
        return super().remove(v)
