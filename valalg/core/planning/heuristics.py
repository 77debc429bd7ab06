"""Greedy elimination orders. They see scopes and the sizes of sets, never valuations.

The heuristics are the usual ones (see Kjærulff, 1990). Two variables are neighbours in the
interaction graph if they share a scope. Each step eliminates the variable with the least score,
and joins its neighbours to each other; the new edges are the *fill*.
"""

import heapq
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import attrs

from valalg.errors import InputError, MemoryLimitError
from valalg.limits import Budget
from valalg.tables import Axes, Variable

# A variable with more neighbours is a hub. It is a poor pick and slow to score, so its scores are
# rough values that depend only on its degree.
_HUB_DEGREE = 48
_HUB_EDGE_WEIGHT = 1e6  # what each pair of a hub's neighbours adds to its weighted fill
_LARGEST_LOG_CELLS = 600  # a hub's table counts as no larger, so that its size is a float

_POSTPONEMENT = 1e9  # added to the score of a variable that should wait for the others


@attrs.frozen
class Hypergraph:
    """What an ordering may look at, with variables numbered by their place in `variables`.

    Attributes:
        scopes: The variables of each set of valuations.
        set_sizes: The number of members of each set.
        eliminate: The variables to order.
        precedence: Pairs (a, b): eliminate a before b.
        max_width: A heuristic gives up rather than eliminate a variable with more neighbours.
    """

    variables: Axes
    scopes: list[list[int]]
    set_sizes: Sequence[int]
    eliminate: list[int]
    precedence: list[tuple[int, int]]
    max_width: float

    def neighbours(self) -> list[set[int]]:
        """Return the interaction graph."""
        neighbours: list[set[int]] = [set() for _ in self.variables]
        for scope in self.scopes:
            for v in scope:
                neighbours[v].update(scope)
        for v, around in enumerate(neighbours):
            around.discard(v)
        return neighbours


class Heuristic:
    """The interaction graph during one elimination. A subclass scores its variables."""

    def __init__(self, graph: Hypergraph) -> None:
        self.graph = graph
        self.size = [variable.size for variable in graph.variables]
        self.neighbours = graph.neighbours()

    def score(self, v: int) -> float:
        """Rate `v`. The least goes first, then the smaller table, then the lower number."""
        raise NotImplementedError

    def table(self, v: int) -> float:
        """Return the size of the table that eliminating `v` leaves."""
        around = self.neighbours[v]
        if len(around) > _HUB_DEGREE:
            return math.exp(min(len(around), _LARGEST_LOG_CELLS))
        return math.prod(map(self.size.__getitem__, around))

    def remove(self, v: int) -> set[int]:
        """Eliminate `v`, and return the variables whose score may have changed."""
        around = self.neighbours[v]
        for w in around:
            theirs = self.neighbours[w]
            theirs |= around
            theirs.discard(v)
            theirs.discard(w)
        return around


class MinSize(Heuristic):
    """Prefers the smallest table."""

    def score(self, v: int) -> float:
        return 0  # the tie goes to the smaller table


class MinSetSize(Heuristic):
    """Prefers the fewest cells in all members of the set that an elimination leaves.

    That set's size is taken to be the product of the sizes of the sets in the bucket.
    """

    def __init__(self, graph: Hypergraph) -> None:
        super().__init__(graph)
        self._log_members = [math.log(count) for count in graph.set_sizes]
        # For each variable, the sets that mention it and have more than one member.
        self._sets: list[set[int]] = [set() for _ in self.size]
        for slot, scope in enumerate(graph.scopes):
            for v in scope if self._log_members[slot] else ():
                self._sets[v].add(slot)

    def _log_product(self, v: int) -> float:
        return math.fsum(self._log_members[slot] for slot in self._sets[v])

    def score(self, v: int) -> float:
        return math.log(self.table(v)) + self._log_product(v)

    def remove(self, v: int) -> set[int]:
        if merged := self._sets[v]:
            self._log_members.append(self._log_product(v))
            for w in self.neighbours[v]:
                self._sets[w] -= merged
                self._sets[w].add(len(self._log_members) - 1)
        return super().remove(v)


class MinFill(Heuristic):
    """Prefers the least fill. Each variable's is counted once, and then kept up to date."""

    _hub_edge_weight = 1.0

    def __init__(self, graph: Hypergraph) -> None:
        super().__init__(graph)
        self.has_added_edges = False
        self._fill: dict[int, int] = {}  # each edge counts from both of its ends
        self._weight = [1] * len(self.size)
        self._total: Callable[[Collection[int]], int] = len  # of some variables' weights

    def fill(self, v: int) -> float:
        """Weigh the edges that eliminating `v` adds, each from both of its ends."""
        around = self.neighbours[v]
        if len(around) > _HUB_DEGREE:
            return self._hub_edge_weight * len(around) ** 2
        if len(around) < 2:
            return 0
        if v not in self._fill:
            weight, total, neighbours = self._weight, self._total, self.neighbours
            self._fill[v] = sum(
                [weight[w] * (total(around - neighbours[w]) - weight[w]) for w in around]
            )
        return self._fill[v]

    score = fill

    def remove(self, v: int) -> set[int]:
        around, neighbours, fill = self.neighbours[v], self.neighbours, self._fill
        changed = around
        if self.fill(v):
            self.has_added_edges = True
            if len(around) > _HUB_DEGREE:
                fill.clear()
                return super().remove(v)
            changed = self._join(around)
        weight, total = self._weight, self._total
        for w in around:
            theirs = neighbours[w]
            theirs.discard(v)
            if len(theirs) > _HUB_DEGREE:
                fill.pop(w, None)
            elif w in fill:  # it no longer lacks the edges from `v` to its other neighbours
                fill[w] -= 2 * weight[v] * total(theirs - around)
        return changed

    def _join(self, around: set[int]) -> set[int]:
        """Add the edges that `around` lacks, and return the variables whose fill that changes."""
        neighbours, fill, weight, total = self.neighbours, self._fill, self._weight, self._total
        changed = set(around)
        for a in around:
            for b in around - neighbours[a] - {a}:
                common = neighbours[a] & neighbours[b]
                changed |= common
                edge = 2 * weight[a] * weight[b]
                for w in common:
                    if w in fill:
                        fill[w] -= edge
                shared = total(common)
                for end, other in (a, b), (b, a):
                    if end in fill:
                        fill[end] += 2 * weight[other] * (total(neighbours[end]) - shared)
                    neighbours[end].add(other)
        return changed


class WeightedMinFill(MinFill):
    """As :class:`MinFill`, but an edge weighs the product of its ends' numbers of states."""

    _hub_edge_weight = _HUB_EDGE_WEIGHT

    def __init__(self, graph: Hypergraph) -> None:
        super().__init__(graph)
        self._weight, size_of = self.size, self.size.__getitem__
        self._total = lambda variables: sum(map(size_of, variables))


NAMED: dict[str, type[Heuristic]] = {
    "min_fill": MinFill,
    "weighted_min_fill": WeightedMinFill,
    "min_size": MinSize,
    "min_set_size": MinSetSize,
}


class Following(Heuristic):
    """Keeps as close to an order as the precedence allows."""

    def __init__(self, graph: Hypergraph, order: Sequence[int]) -> None:
        super().__init__(graph)
        self._place = {v: index for index, v in enumerate(order)}

    def score(self, v: int) -> float:
        return self._place[v]


class Late(WeightedMinFill):
    """Lets any other variable go before `late`, if its bucket has at most `room` cells."""

    def __init__(self, graph: Hypergraph, late: Collection[Variable], room: int) -> None:
        super().__init__(graph)
        self._late = {v for v, variable in enumerate(graph.variables) if variable in late}
        self._room = room

    def score(self, v: int) -> float:
        waits = v in self._late or self.table(v) * self.size[v] > self._room
        return self.fill(v) + (_POSTPONEMENT if waits else 0.0)


class Order(NamedTuple):
    """Variables in the order of their elimination, with the cells and the width of their plan."""

    variables: list[int]
    cells: int
    width: int


def greedy(heuristic: Heuristic, budget: Budget, most_cells: float = math.inf) -> Order:
    """Return a heuristic's order. It is cut short as soon as it passes `most_cells`."""
    order, cells, width = [], 0, 0
    size, neighbours = heuristic.size, heuristic.neighbours
    for v in picks(heuristic, budget):
        order.append(v)
        cells += math.prod(map(size.__getitem__, neighbours[v]), start=size[v])
        width = max(width, len(neighbours[v]))
        if cells > most_cells:
            break
    return Order(order, cells, width)


def picks(heuristic: Heuristic, budget: Budget) -> Iterator[int]:
    """Yield the variable of least score that the precedence allows, eliminate it, and repeat."""
    graph, score, table = heuristic.graph, heuristic.score, heuristic.table
    waits_for = dict.fromkeys(graph.eliminate, 0)  # how many variables must still go before each
    successors: dict[int, list[int]] = {}
    for first, second in graph.precedence:
        waits_for[second] += 1
        successors.setdefault(first, []).append(second)
    # A changed score is pushed as a new entry. Only the entry in `current` counts.
    current = {v: (score(v), table(v), v) for v in graph.eliminate if not waits_for[v]}
    heap = sorted(current.values())
    is_timed = budget.time_left < math.inf
    while current:
        entry = heapq.heappop(heap)
        v = entry[2]
        if current.get(v) is not entry:
            continue
        if is_timed:
            budget.check_time("planning")
        if len(heuristic.neighbours[v]) > graph.max_width:
            raise MemoryLimitError(
                f"eliminating {graph.variables[v].name!r} needs a table over more than "
                f"{graph.max_width} variables, which no memory holds"
            )
        yield v
        del current[v]
        changed = [w for w in heuristic.remove(v) if w in current]
        for w in successors.get(v, ()):
            waits_for[w] -= 1
            if not waits_for[w]:
                changed.append(w)
        for w in changed:
            current[w] = entry = score(w), table(w), w
            heapq.heappush(heap, entry)
    if any(waits_for.values()):
        stuck = next(graph.variables[v].name for v, count in waits_for.items() if count)
        raise InputError(f"the precedence constraints form a cycle, which holds up {stuck!r}")


def in_precedence(graph: Hypergraph, order: list[int], budget: Budget) -> list[int]:
    """Delay each variable of `order` until the precedence allows it."""
    if not graph.precedence:
        return order
    return list(picks(Following(attrs.evolve(graph, max_width=math.inf), order), budget))


def buckets_of(graph: Hypergraph, order: Sequence[int]) -> Iterator[frozenset[int]]:
    """Yield the scope of the bucket of each variable of `order`."""
    last = len(order)
    place = [last] * len(graph.variables)
    for index, v in enumerate(order):
        place[v] = index
    buckets: list[set[int]] = [set() for _ in range(last + 1)]
    for scope in graph.scopes:
        buckets[min(map(place.__getitem__, scope), default=last)].update(scope)
    for v, bucket in zip(order, buckets, strict=False):
        yield frozenset(bucket)
        bucket.discard(v)
        buckets[min(map(place.__getitem__, bucket), default=last)] |= bucket
