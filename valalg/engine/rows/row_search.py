"""Branch and bound over the rows of policies, for any bound with the methods of an envelope.

A node is a *restriction*: a Boolean matrix, indexed by state and policy row, of the states that are
still allowed. It is stored as packed bits. A *strategy* is one state for each row.

The search uses these members of a bound, which :class:`valalg.envelope.Envelope` documents:

- `allowed` is the root's restriction, and `owners` gives the policy of each row.
- `evaluate` bounds a restriction. It returns a *pass*, which holds the `bounds`, and from which a
  similar restriction is evaluated more quickly.
- `losses` tells what taking each state in each row gives up against the bound.
- `hopeful` rules out the states that are sure to lose too much.
- `respond` is one round of single policy updating (Lauritzen and Nilsson, 2001).
- `tables` turns a strategy into a table for each choice.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Generic

import numpy as np

from valalg import costs, tolerances
from valalg.engine.anytime import Anytime
from valalg.engine.best import Best
from valalg.engine.branching.open_nodes import Expansion, S, Tolerance, gap
from valalg.engine.rows.row_to_split import Branching
from valalg.errors import LimitError
from valalg.limits import Budget
from valalg.tables import Array, Table, Variable
from valalg.tables.widened import as_float

# The constants of this group are tuned on the suites `table1` and `public`.
# A bound of fewer cells evaluates a row's children in one batch, to save numpy's overhead.
_BATCH_BELOW_CELLS = 30_000
# Building a strategy costs as much as several nodes, and so does improving it. Unless a node looks
# promising, they are done only this often.
_NODES_BETWEEN_STRATEGIES = 4
_NODES_BETWEEN_LOCAL_SEARCHES = 32
# A brief search needs a bound of fewer cells than this. Its fewest nodes then take about 0.1 s.
_BRIEF_BELOW_CELLS = 2**19
_FEWEST_BRIEF_NODES = 16
# With a cheap bound, a brief search expands as many nodes as fit this work.
_BRIEF_SEARCH_CELLS = 2**21
# A bound of more cells has tables so large that the allocator matters.
_LARGE_BOUND_CELLS = 2**17

# Freeing a block raises glibc's threshold for mmap to that size, if it is at most 32 MiB.
_ALLOCATOR_BLOCK_BYTES = 30_000_000
_ALLOCATOR_BLOCK_SHARE = 0.25  # it must take less than this of the memory limit


class RowSearch(ABC, Generic[S]):
    """A search :class:`Problem` whose nodes are the states still allowed in each policy row.

    Args:
        cost: About how many cells one evaluation of the bound touches.
        tolerance: The absolute and the relative gap that count as closed.
        complete: False if the bound holds only for some of the solutions.

    Attributes:
        steepness: The nodes of a search are taken to grow as the root's gap to this power.
    """

    steepness = 7.0  # on envelopes, a gap that is a tenth smaller about halves the nodes

    def __init__(self, cost: int, tolerance: tuple[float, float], *, complete: bool = True) -> None:
        self.cost = cost
        self.complete = complete
        self._tolerance = Tolerance(*tolerance)
        self._bound: Any = None
        self._last_pass: Any = None  # the latest pass, from which the next one starts
        self._branching: Any = None
        self._expanded = 0

    @abstractmethod
    def compile(self, budget: Budget) -> Any:
        """Return the bound: a :class:`valalg.envelope.Envelope`, or an object that acts as one."""

    @abstractmethod
    def solution(self, states: Mapping[Variable, Table]) -> S:
        """Return the solution that takes these states of each choice."""

    @abstractmethod
    def incumbent(self, value: float, strategy: Array, budget: Budget) -> tuple[float, S]:
        """Return the true value and the solution of a strategy that the bound puts at `value`."""

    def alternatives(self, budget: Budget) -> "Iterable[Callable[[], RowSearch[S]]]":
        """Return functions that make searches whose bounds may be tighter, the likeliest first."""
        return ()

    def __getstate__(self) -> dict[str, Any]:
        """Leave the compiled bound out of a pickle. Each worker compiles it again."""
        return self.__dict__ | {"_bound": None, "_last_pass": None}

    def compiled(self, budget: Budget, *, again: bool = False) -> Any:
        """Return the bound, compiled when first needed or `again`."""
        if self._bound is None or again:
            if self.cost > _LARGE_BOUND_CELLS:
                _prime_the_allocator(budget)
            self._bound = self.compile(budget)
            self._last_pass = None
            if self._branching is None:
                self._branching = Branching(len(self._bound.allowed), self._bound.owners)
        return self._bound

    def at_the_root(self, budget: Budget) -> Any:
        """Evaluate the bound with nothing ruled out, and return that pass."""
        relaxation = self.compiled(budget)
        self._last_pass = relaxation.evaluate(
            relaxation.allowed, like=self._last_pass, budget=budget
        )
        return self._last_pass

    def start(self, budget: Budget) -> tuple[float, tuple[float, S]]:
        """Return the root's bound, and a first (value, solution).

        That solution takes the least loss in each row. Its value is ``-inf`` if the limits leave no
        room to evaluate it.
        """
        relaxation = self.compiled(budget)
        root_pass = self.at_the_root(budget)
        losses = relaxation.losses(root_pass, budget)
        bound = root_pass.bounds.item(0)
        self.root = _packed(relaxation.allowed)
        self._strategy = losses.argmin(axis=0)
        value = _greedy_value(bound, losses)
        if abs(bound) > tolerances.MOST_CANCELLATION * abs(
            value
        ):  # the subtraction has cancelled too many digits
            value, self._strategy = relaxation.respond(self._strategy, budget)
        try:
            return bound, self.incumbent(value, self._strategy, budget)
        except LimitError:
            return bound, (-math.inf, self.solution(relaxation.tables(self._strategy)))

    def update_policies(self, budget: Budget) -> tuple[float, S]:
        """Do one round of single policy updating on the strategy from :meth:`start`."""
        value, self._strategy = self.compiled(budget).respond(self._strategy, budget)
        return self.incumbent(value, self._strategy, budget)

    def best_within(self, allowed: Array, budget: Budget) -> tuple[float, S]:
        """Take the least loss in each row of a restriction, and improve that strategy.

        The improvement is single policy updating, which may leave the restriction.
        """
        node_pass = self.compiled(budget).evaluate(allowed, budget=budget)
        strategy = self._bound.losses(node_pass, budget).argmin(axis=0)
        value, strategy = self._local_optimum(strategy, budget)
        return self.incumbent(value, strategy, budget)

    def search(
        self, run: Anytime[Any], part: Best[S], budget: Budget, *, max_nodes: int | None = None
    ) -> None:
        """Improve a part by branch and bound from the root of :meth:`start`."""
        size, complete = len(self.root), self.complete
        run.search(
            part, self, self.root, budget, max_nodes=max_nodes, node_bytes=size, complete=complete
        )

    def expand(self, node: bytes, floor: float, budget: Budget, /) -> Expansion[bytes, S]:
        """Bound the node, drop its hopeless states, look for a strategy, and split on a row."""
        relaxation = self.compiled(budget)
        allowed = _unpacked(node, like=relaxation.allowed)
        node_pass = self._last_pass = relaxation.evaluate(
            allowed, like=self._last_pass, budget=budget
        )
        if node_pass.bounds.item(0) <= floor:
            return Expansion()

        hopeful = relaxation.hopeful(node_pass, floor, budget)
        if hopeful is None:
            return Expansion()
        if (hopeful != allowed).any():
            allowed = hopeful
            node_pass = self._last_pass = relaxation.evaluate(
                allowed, like=node_pass, budget=budget
            )
        bound = node_pass.bounds.item(0)
        if bound <= floor:
            return Expansion()

        losses = relaxation.losses(node_pass, budget, commit=False)
        open_rows = np.flatnonzero(allowed.sum(axis=0) > 1)
        is_leaf = not len(open_rows)
        is_due = self._expanded % _NODES_BETWEEN_STRATEGIES == 0
        is_promising = _greedy_value(bound, losses) > floor
        incumbent = None
        if is_leaf or is_due or is_promising:
            incumbent = self._seek_an_incumbent(node_pass, floor, budget)
        self._expanded += 1
        if is_leaf or (incumbent and bound <= self._tolerance.above(incumbent[0])):
            return Expansion(incumbent=incumbent)

        children = self._split(allowed, node_pass, losses, open_rows, floor, budget)
        return Expansion(children=children, incumbent=incumbent)

    def _seek_an_incumbent(
        self, node_pass: Any, floor: float, budget: Budget
    ) -> tuple[float, S] | None:
        """Take the least loss in each row. Return ``None`` if that leads to nothing better."""
        losses = self._bound.losses(node_pass, budget)
        bound = node_pass.bounds.item(0)
        value = _greedy_value(bound, losses)
        strategy = losses.argmin(axis=0)
        if bound <= self._tolerance.above(value):  # nothing in this node is better
            return self.incumbent(value, strategy, budget)
        if value > floor or self._expanded % _NODES_BETWEEN_LOCAL_SEARCHES == 0:
            value, strategy = self._local_optimum(strategy, budget)
        return self.incumbent(value, strategy, budget) if value > floor else None

    def _split(
        self, allowed: Array, parent: Any, losses: Array, rows: Array, floor: float, budget: Budget
    ) -> list[tuple[float, bytes]]:
        """Choose one of `rows`, and return a (bound, node) for each of its allowed states."""
        bound = parent.bounds.item(0)
        trials: dict[int, dict[int, float]] = {}  # per row that was tried, each state's bound

        def try_row(row: int) -> Array:
            trials[row] = self._bounds_of_children(allowed, row, parent, budget)
            falls = np.full(len(allowed), np.inf)
            for state, child_bound in trials[row].items():
                falls[state] = gap(child_bound, bound)
            return falls

        split_row = self._branching.pick(losses, rows, gap(floor, bound), try_row, budget)
        # The other trials are not wasted. Each row's best child bounds the whole node, and a state
        # whose child would be pruned is ruled out.
        ceiling = min(max(bounds.values()) for bounds in trials.values())
        narrowed = allowed.copy()
        for row, bounds in trials.items():
            narrowed[list(bounds), row] = [child_bound > floor for child_bound in bounds.values()]
        return [
            (min(child_bound, ceiling), _packed(_with_row_fixed(narrowed, split_row, state)))
            for state, child_bound in trials[split_row].items()
        ]

    def _bounds_of_children(
        self, allowed: Array, row: int, parent: Any, budget: Budget
    ) -> dict[int, float]:
        """Return, for each allowed state of a row, the bound with the row fixed to that state."""
        evaluate = functools.partial(self._bound.evaluate, like=parent, keep=False, budget=budget)
        states = np.flatnonzero(allowed[:, row]).tolist()
        children = {state: _with_row_fixed(allowed, row, state) for state in states}
        if self.cost < _BATCH_BELOW_CELLS:
            bounds = evaluate(np.stack(list(children.values()), axis=2)).bounds.tolist()
            return dict(zip(children, bounds, strict=True))
        return {state: evaluate(child).bounds.item(0) for state, child in children.items()}

    def _local_optimum(self, strategy: Array, budget: Budget) -> tuple[float, Array]:
        """Repeat single policy updating until a round gains nothing."""
        previous = -math.inf
        while True:
            value, strategy = self._bound.respond(strategy, budget)
            if value <= self._tolerance.above(previous):
                return value, strategy
            previous = value


def record_start(search: RowSearch[S], part: Best[S], budget: Budget) -> tuple[float, float]:
    """Record what the root of a search gives. Return its bound, and its strategy's value."""
    bound, incumbent = search.start(budget)
    part.record(incumbent, bound=bound if search.complete else math.inf)
    return bound, incumbent[0]


def search_briefly(
    search: RowSearch[S],
    run: Anytime[Any],
    part: Best[S],
    budget: Budget,
    *,
    max_nodes: int | None = None,
) -> None:
    """Expand a few nodes, if the bound is cheap. That may spare the cost of a tighter bound."""
    if search.cost < _BRIEF_BELOW_CELLS:
        cells_per_node = search.cost + costs.CELLS_PER_BRIEF_NODE
        nodes = max(_FEWEST_BRIEF_NODES, _BRIEF_SEARCH_CELLS // cells_per_node)
        search.search(
            run, part, budget, max_nodes=nodes if max_nodes is None else min(nodes, max_nodes)
        )


def _greedy_value(bound: float, losses: Array) -> float:
    """Estimate the value of the strategy that takes the least loss in each row."""
    lost = float(losses.min(axis=0).sum())
    return as_float(bound) - lost if lost else bound  # with no loss, an exact bound stays exact


def _with_row_fixed(allowed: Array, row: int, state: int) -> Array:
    child = allowed.copy()
    child[:, row] = np.arange(len(allowed)) == state
    return child


def _packed(allowed: Array) -> bytes:
    return np.packbits(allowed).tobytes()


def _unpacked(node: bytes, *, like: Array) -> Array:
    flags = np.unpackbits(np.frombuffer(node, np.uint8), count=like.size)
    return flags.view(bool).reshape(like.shape)


def _prime_the_allocator(budget: Budget) -> None:
    """Allocate and free one large block, so that glibc reuses the memory of freed tables.

    Until then it returns each large table's pages to the system, and has to fetch them again.
    """
    if _ALLOCATOR_BLOCK_SHARE * budget.memory_limit > _ALLOCATOR_BLOCK_BYTES:
        np.empty(_ALLOCATOR_BLOCK_BYTES, np.uint8)
