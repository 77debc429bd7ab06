"""The ordering "best": the named heuristics, and then a search for as long as it would repay.

The search sets aside the variables that are safe to eliminate first, and works on the *core* that
is left. Each round tries a few variations of min-fill, and anneals the best of them. Its time is
counted in cells, not read from a clock, so the same input gives the same order.
"""

import contextlib
import itertools
import math
import random
from collections.abc import Iterator
from typing import NamedTuple

import attrs

from valalg import costs
from valalg.core.planning import decompositions, heuristics
from valalg.core.planning.heuristics import Heuristic, Hypergraph, MinFill, MinSize, Order, greedy
from valalg.core.planning.tilting import Shaken, Tilted, positions
from valalg.core.planning.trees import MOST_VARIABLES, ProductTree
from valalg.errors import MemoryLimitError, TimeLimitError
from valalg.limits import Budget

# A small problem has no more variables than this, and tables that take less than one step's calls.
_FEW_VARIABLES = 12
# A second heuristic often halves the work, so it repays once the tables take this share of a try.
_SHARE_FOR_A_SECOND_TRY = 0.5

_SHARE_OF_THE_TABLES = 0.25  # of the time that the best order's tables take, for the search
_SHARE_OF_TIME = 0.2  # of a time limit, after which the search ends
_SHARE_OF_EFFORT_FOR_GOATD = 0.3  # it may take twice what it is given
_MOST_CELLS = 4e8  # the search takes no longer than filling so many
_CELLS_OUT_OF_REACH = 1e12  # if a round ends above this, more will not make the plan fit
_CELLS_BEYOND_HOPE = _CELLS_OUT_OF_REACH**2  # to come within reach, a search must halve the width
_WORK_LEFT_BY_A_POOR_ROUND = 0.85  # each such round halves the time that the search may take

# What a variable without listed states counts as. Only width matters, and this makes it weigh.
_STATELESS_SIZE = 8
_MOST_CELLS_IF_STATELESS = 5e7  # such an algebra may be cheap at any width

# These are tuned on the suite `elimination`.
_SMOOTHINGS = 400, 0, 100, 1600, 25  # one for each round
_SLOPES = 1, -1, 0.3, 3
_FIRST_SWEEPS = 40
_MOST_SWEEPS = 640
# Annealing knows nothing of precedence, so it helps only with this many variables for each pair.
_VARIABLES_PER_PAIR = 8


def best_order(graph: Hypergraph, budget: Budget, effort: float | None = None) -> list[int]:
    """Return an order that costs no more than any named heuristic's, unless the problem is small.

    With `effort`, the search goes on for so many seconds.
    """
    named = _Named(graph, budget)
    named.try_(MinFill)
    first = named.best
    is_small = first and len(first.variables) <= _FEW_VARIABLES
    if first and is_small and first.cells <= costs.CELLS_PER_STEP and not effort:
        return first.variables
    return _searched(graph, named.all_tried(), budget, effort)


def thrifty_order(graph: Hypergraph, budget: Budget, most_rounds: int | None = None) -> list[int]:
    """As :func:`best_order`, but stop at the quickest heuristic if dense tables would be cheap."""
    named = _Named(graph, budget)
    named.try_(MinSize)
    if named.best and not is_worth_replanning(named.best.cells, len(graph.eliminate)):
        return named.best.variables
    return _searched(graph, named.all_tried(), budget, None, most_rounds)


def is_worth_replanning(cells: int, variables: int) -> bool:
    """Tell whether dense tables of so many cells in all would repay a second heuristic."""
    return cells > _SHARE_FOR_A_SECOND_TRY * costs.CELLS_PER_ORDERED_VARIABLE * variables


def _is_stateless(graph: Hypergraph) -> bool:
    return not any(variable.states for variable in graph.variables)


def _has_one_size(graph: Hypergraph) -> bool:
    return len({variable.size for variable in graph.variables}) <= 1


class _Named:
    """Tries the named heuristics, and keeps the first of the cheapest orders."""

    def __init__(self, graph: Hypergraph, budget: Budget) -> None:
        self._graph, self._budget = graph, budget
        self._by_width = _is_stateless(graph)
        self._tried: set[type[Heuristic]] = set()
        self._refusals: list[MemoryLimitError] = []
        self._needs_no_fill = False
        self.best: Order | None = None

    def try_(self, heuristic: type[Heuristic]) -> None:
        self._tried.add(heuristic)
        most_cells = self.best.cells if self.best and not self._by_width else math.inf
        state = heuristic(self._graph)
        try:
            order = greedy(state, self._budget, most_cells)
        except MemoryLimitError as error:
            self._refusals.append(error)
            return
        if isinstance(state, MinFill) and order.cells <= most_cells:
            self._needs_no_fill = not state.has_added_edges
        if self.best is None or self._key(order) < self._key(self.best):
            self.best = order

    def _key(self, order: Order) -> tuple[int, int]:
        return order.width if self._by_width else 0, order.cells

    def all_tried(self) -> Order:
        """Try each heuristic that could still do better, and return the best order."""
        graph = self._graph
        if _has_one_size(graph) and self.best and self.best.width <= 1:
            return self.best  # every such order of a forest costs the same
        if _has_one_size(graph) or self._needs_no_fill:
            self._tried.add(heuristics.WeightedMinFill)  # it is min-fill
        if max(graph.set_sizes, default=1) == 1:
            self._tried.add(heuristics.MinSetSize)  # it is min-size
        for heuristic in heuristics.NAMED.values():
            if heuristic not in self._tried:
                self.try_(heuristic)
        if self.best is None:
            raise self._refusals[0]
        return self.best


def _searched(
    graph: Hypergraph,
    named: Order,
    budget: Budget,
    effort: float | None,
    most_rounds: int | None = None,
) -> list[int]:
    """Return the best order that a search finds, and that of `named` if none is better."""
    one_try = costs.CELLS_PER_ORDERED_VARIABLE * len(graph.eliminate)
    cells = named.cells
    if _is_stateless(graph):  # plans count two states
        cells *= (_STATELESS_SIZE // 2) ** (named.width + 1)
    elif cells > _CELLS_BEYOND_HOPE and not effort:
        return named.variables
    may_repay = cells > one_try / _SHARE_OF_THE_TABLES
    if named.width <= 1 or not (may_repay if effort is None else effort):
        return named.variables
    clock = budget.share(_SHARE_OF_TIME)
    if effort is not None:
        clock = Budget.start(time_limit=min(effort, budget.time_left / 2))
    search = None
    with contextlib.suppress(TimeLimitError):
        # Effort that the tables would not repay is for an algebra whose cost follows the width.
        outweighs_the_tables = (effort or 0) * costs.CELLS_PER_SECOND > named.cells
        by_width = _is_stateless(graph) or (outweighs_the_tables and _has_one_size(graph))
        search = _Search(graph, named, clock, by_width=by_width)
        if effort is None:
            search.while_it_repays(most_rounds)
        else:
            search.until_the_time_is_up()
    return search.order if search else named.variables


class _Cost(NamedTuple):
    """What an order costs. The better of two compares as less.

    Attributes:
        width: Its width if only that counts, and else 0.
        work: The multiplications of its fused products, and the price of what they store.
        cells: The cells of all its buckets.
    """

    width: int
    work: int
    cells: int


class _Search:
    """Looks for a better order than `named`.

    Attributes:
        order: The best order so far. It has no more cells than `named`, or if no variable lists
            states, no more width.
    """

    def __init__(self, graph: Hypergraph, named: Order, budget: Budget, *, by_width: bool) -> None:
        self._graph, self._budget, self._by_width = graph, budget, by_width
        is_stateless = _is_stateless(graph)
        self._sizes = [_STATELESS_SIZE if is_stateless else v.size for v in graph.variables]
        self._noise = random.Random(0)
        self._safe, self._core = _core_of(graph, budget)
        self.order, self._cost = named.variables, self._cost_of(named.variables)
        self._most_cells = math.inf if is_stateless else named.cells
        self._spent = 0.0

    def while_it_repays(self, most_rounds: int | None) -> None:
        """Search until that has taken a share of the time that the best order's tables would."""
        most = _MOST_CELLS_IF_STATELESS if self._by_width else _MOST_CELLS
        share = _SHARE_OF_THE_TABLES
        rounds = itertools.islice(itertools.count(), most_rounds)
        for number in rounds if self._core.eliminate else ():
            before = self._cost.work
            for _ in self._round(number):
                if self._spent > most or self._spent / share > self._cost.cells:
                    return
            if self._cost.cells > _CELLS_OUT_OF_REACH and not self._by_width:
                return
            if self._cost.work / before > _WORK_LEFT_BY_A_POOR_ROUND:
                share, most = share / 2, most / 2

    def until_the_time_is_up(self) -> None:
        """Ask goatd, if it is installed, and then search on. It ends with a TimeLimitError."""
        seconds = _SHARE_OF_EFFORT_FOR_GOATD * self._budget.time_left
        if order := decompositions.order_by_goatd(self._core, seconds):
            self._offer(self._in_precedence(order))
        for number in itertools.count() if self._core.eliminate else ():
            for _ in self._round(number):
                self._budget.check_time()

    def _round(self, number: int) -> Iterator[None]:
        """Anneal the best order, try variations, and anneal the best of those. Yield after each."""
        core = self._core
        is_free = _VARIABLES_PER_PAIR * len(core.precedence) <= len(core.eliminate)
        anneals = is_free and len(set().union(*core.scopes)) <= MOST_VARIABLES
        sweeps = min(_FIRST_SWEEPS * 2**number, _MOST_SWEEPS)
        if anneals:
            self._anneal(self.order, sweeps)
            yield
        tries = []
        for heuristic in self._variations(number):
            self._spent += costs.CELLS_PER_ORDERED_VARIABLE * len(core.eliminate)
            with contextlib.suppress(MemoryLimitError):
                order = greedy(heuristic, self._budget).variables
                tries.append((self._offer(order), order))
            yield
        if anneals and tries:
            self._anneal(min(tries)[1], 2 * sweeps)
            yield

    def _variations(self, number: int) -> Iterator[Heuristic]:
        """Yield the heuristics of one round."""
        places = positions(self._core, _SMOOTHINGS[number % len(_SMOOTHINGS)], self._noise)
        for slope in _SLOPES:
            yield Tilted(self._core, places, slope)
        for _ in _SLOPES if self._core.precedence else _SLOPES[:1]:
            yield Shaken(self._core, self._noise)

    def _anneal(self, order: list[int], sweeps: int) -> None:
        in_core = set(self._core.eliminate)
        sizes = [_STATELESS_SIZE] * len(self._sizes) if self._by_width else self._sizes
        tree = ProductTree(self._core.scopes, sizes, [v for v in order if v in in_core])
        per_stored_cell = 0 if self._by_width else costs.MULTIPLICATIONS_PER_STORED_CELL
        tree.anneal(sweeps, self._noise, self._budget, per_stored_cell)
        self._spent += sweeps * tree.cells_per_sweep
        self._offer(self._in_precedence(tree.order()))

    def _in_precedence(self, order: list[int]) -> list[int]:
        return heuristics.in_precedence(self._core, order, self._budget)

    def _offer(self, core_order: list[int]) -> _Cost:
        """Keep an order of the core if it is the best so far, and return its cost."""
        order = self._safe + core_order
        cost = self._cost_of(order)
        if cost < self._cost and cost.cells <= self._most_cells:
            self.order, self._cost = order, cost
        return cost

    def _cost_of(self, order: list[int]) -> _Cost:
        """Estimate the cost of an order. A bucket that lies within an earlier one is free."""
        width = work = cells = 0
        messages: dict[frozenset[int], int] = {}  # their cells, by their scopes
        for v, bucket in zip(order, heuristics.buckets_of(self._graph, order), strict=False):
            size = math.prod(map(self._sizes.__getitem__, bucket))
            width, cells = max(width, len(bucket) - 1), cells + size
            if messages.pop(bucket, None) is None:
                work += size
            messages[bucket - {v}] = size // self._sizes[v]
        if width > self._graph.max_width:
            return _Cost(width, work, cells)  # any order within the limit has a lesser first entry
        work += costs.MULTIPLICATIONS_PER_STORED_CELL * sum(messages.values())
        return _Cost(width if self._by_width else 0, work, cells)


def _core_of(graph: Hypergraph, budget: Budget) -> tuple[list[int], Hypergraph]:
    """Eliminate while that adds at most one edge. Return those variables, and what is left."""
    heuristic = MinFill(attrs.evolve(graph, max_width=math.inf))
    picks = heuristics.picks(heuristic, budget)
    safe = list(itertools.takewhile(lambda v: heuristic.fill(v) <= 2, picks))
    gone = set(safe)
    scopes = [scope for scope in graph.scopes if gone.isdisjoint(scope)]
    scopes += [sorted(around) for v in safe if gone.isdisjoint(around := heuristic.neighbours[v])]
    scopes = _maximal(scopes)
    return safe, attrs.evolve(
        graph,
        scopes=scopes,
        set_sizes=[1] * len(scopes),
        eliminate=[v for v in graph.eliminate if v not in gone],
        precedence=[pair for pair in graph.precedence if pair[0] not in gone],
    )


def _maximal(scopes: list[list[int]]) -> list[list[int]]:
    """Drop each scope that lies within another."""
    kept = []
    kept_with: dict[int, list[set[int]]] = {}
    for scope in sorted(filter(None, scopes), key=len, reverse=True):
        rivals = min((kept_with.setdefault(v, []) for v in scope), key=len)
        if not any(rival.issuperset(scope) for rival in rivals):
            kept.append(scope)
            as_a_set = set(scope)
            for v in scope:
                kept_with[v].append(as_a_set)
    return kept
