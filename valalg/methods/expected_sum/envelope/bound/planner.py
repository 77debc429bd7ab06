"""The order in which an envelope maximises over the choices, and the bucket of each.

The envelope eliminates backwards in time, and lets each choice see its whole bucket. So the planner
greedily takes next the choice whose bucket reveals least beyond its parents. Two things keep the
tables small, and both loosen the bound. A large bucket is split into parts that are maximised
apart, as mini-buckets are (Dechter and Rish 2003). A single large term is *narrowed*: it is
replaced by its maximum over one of its variables.

Variables are numbers in a `Network`, and sets of them are bit masks.
"""

import math
import random
from collections.abc import Sequence
from typing import Any, NamedTuple

from valalg.core.planning.ordering import THRIFTY
from valalg.core.planning.plans import plan
from valalg.engine.masks import bits, holds, latest, union, without
from valalg.errors import MemoryLimitError
from valalg.limits import Budget
from valalg.methods.expected_sum.envelope.bound.routes import (
    Route,
    Term,
    TermCut,
    joint_scope,
    nearest_cut,
    route_for,
    tightened_cuts,
)
from valalg.methods.expected_sum.network import Network

# The orderings that the odd variants follow, in turn.
_HEURISTICS = THRIFTY, "weighted_min_fill", "min_size"
# The most noise that a variant adds to a choice's score, which is a logarithm of cells.
_MOST_NOISE = 2
# Where a term waits if no choice is among its ancestors. It is `latest` of the empty set.
_NO_CHOICE = -1

# These are tuned on the suites `table1` and `public`.
# Only this many of the latest choices may go next. That keeps planning linear in a long chain.
_WINDOW = 32
# Only this many of those have their cuts tightened before one is picked.
_SHORTLIST = 6


class Maximum(NamedTuple):
    """The sum of some routed terms, maximised over a variable.

    If the variable is not `chosen`, the maximum only narrows a term that is too wide.
    """

    variable: int
    chosen: bool
    scope: int
    routes: tuple[Route, ...]


class _Candidate(NamedTuple):
    """What a choice's bucket would be if it went next. A lower `score` is better."""

    terms: list[Term]
    cuts: list[TermCut]
    score: float


class EnvelopePlanner:
    """Plans one envelope. Its arguments are explained at :func:`schedule`.

    Attributes:
        maxima: The maxima, in the order in which they are taken.
        roots: The routes that average the last terms down to numbers, whose sum is the bound.
        taken: The choices, latest first.
    """

    def __init__(
        self,
        network: Network,
        budget: Budget,
        *,
        detail: int,
        split_cells: int,
        max_cells: int,
        variant: int,
    ) -> None:
        self._network, self._budget = network, budget
        self._detail, self._split_cells, self._max_cells = detail, split_cells, max_cells
        self._variant = variant
        self._has_fixed_order = variant % 2 == 1
        self._noise = random.Random(variant) if variant else None
        self._position: dict[int, int] = {}  # of each choice, before any is taken
        self._waiting: dict[int, list[Term]] = {}  # by the last choice among a term's ancestors
        self._candidates: dict[int, _Candidate] = {}  # each holds while its terms stay the same
        self._term_count = 0
        self.maxima: list[Maximum] = []
        self.roots: list[Route] = []
        self.taken: list[int] = []

    def run(self, inputs: Sequence[int], order: list[int] | None) -> None:
        """Plan for terms with the scopes `inputs`. An `order` has the earliest choice first."""
        network = self._network
        if order is None and self._has_fixed_order and self._detail:
            order = self._elimination_order(inputs)[::-1]
        if order is None:
            left = list(bits(network.choices & network.ancestors(union(inputs))))
            width = _WINDOW if self._detail else 1
        else:
            self._has_fixed_order = True
            left = list(order)
            width = 1
        self._position = {v: position for position, v in enumerate(left)}
        for scope in inputs:
            self._queue(self._new_term(scope))

        while left:
            self._budget.check_time("planning the bound")
            window = left[-width:]
            choice = self._least_informed(self._ready(window))
            del left[len(left) - len(window) + window.index(choice)]
            terms, cuts, _ = self._candidates.pop(choice)
            for v in window:
                if v in self._waiting:
                    self._waiting[v] = [term for term in self._waiting[v] if term not in terms]
            self._maximise(choice, cuts)
            self.taken.append(choice)
        self._average_the_rest()

    def options(self) -> dict[str, Any]:
        """Return the sizes and the order that were used, as arguments of :func:`schedule`."""
        order = tuple([self._network.variables[v] for v in reversed(self.taken)])
        return {"detail": self._detail, "split_cells": self._split_cells, "order": order}

    # --- Which choice goes next ---

    def _elimination_order(self, inputs: Sequence[int]) -> list[int]:
        """Order the choices, latest first, as an elimination of the whole network would."""
        network = self._network
        within = network.ancestors(union(inputs))
        choices = within & network.choices
        # Each choice is eliminated after its descendants, and before its parents.
        pairs = [
            (network.variables[v], network.variables[parent])
            for v in bits(within)
            if network.ancestry[v] & choices
            for parent in bits(without(network.family[v], v))
            if holds(choices, v) or network.ancestry[parent] & choices
        ]
        scopes = map(network.axes, [*inputs, *(network.family[v] for v in bits(within))])
        ordering = _HEURISTICS[self._variant // 2 % len(_HEURISTICS)]
        steps = plan(scopes, ordering=ordering, precedence=pairs, time_limit=self._budget.time_left)
        return [v for v in map(network.number.__getitem__, steps.order) if holds(choices, v)]

    def _ready(self, window: list[int]) -> dict[int, list[Term]]:
        """Return the choices that have no descendant in the window, with the terms they affect."""
        terms = [term for v in window for term in self._waiting.get(v, ())]
        ready = {}
        blocked = 0
        for v in reversed(window):
            if not holds(blocked, v):
                ready[v] = [term for term in terms if holds(term.ancestors, v)]
            blocked |= self._network.ancestry[v]
        return ready

    def _least_informed(self, ready: dict[int, list[Term]]) -> int:
        """Return the choice with the lowest score. Its bucket is then in `_candidates`."""
        network, candidates = self._network, self._candidates

        def rough_score(v: int) -> float:
            return self._score(v, [nearest_cut(network, v, term) for term in ready[v]])

        shortlist = list(ready)
        if len(shortlist) > _SHORTLIST:
            shortlist = sorted(shortlist, key=rough_score)[:_SHORTLIST]
        for v in shortlist:
            if v not in candidates or candidates[v].terms != ready[v]:
                cuts = tightened_cuts(network, v, ready[v], self._detail)
                candidates[v] = _Candidate(ready[v], cuts, self._score(v, cuts))
        return min(shortlist, key=lambda v: candidates[v].score)

    def _score(self, choice: int, cuts: list[TermCut]) -> float:
        """Measure what the cuts would reveal to a choice beyond its parents."""
        revealed = joint_scope(cuts) & ~self._network.family[choice]
        noise = _MOST_NOISE * self._noise.random() if self._noise else 0
        return math.log(self._network.cells(revealed)) + noise

    # --- Its bucket ---

    def _maximise(self, choice: int, cuts: list[TermCut]) -> None:
        """Add the maxima over a choice, and queue their results as new terms."""
        family = self._network.family[choice]
        if self._network.cells(family) > self._max_cells:
            name = self._network.variables[choice].name
            raise MemoryLimitError(f"a policy of {name!r} has over {self._max_cells:,} cells")
        for scope, routes in self._split(family, self._routes_to(choice, cuts)):
            self.maxima.append(Maximum(choice, True, scope, tuple(routes)))
            self._queue(self._new_term(without(scope, choice)))

    def _routes_to(self, choice: int, cuts: list[TermCut]) -> list[Route]:
        """Route each cut. If one is too large, try the nearest cut, and narrow until that fits."""
        family = self._network.family[choice]
        routes = []
        for cut in cuts:
            term = cut.term
            route = self._route(cut, family)
            while route is None and holds(term.ancestors, choice):
                route = self._route(nearest_cut(self._network, choice, term), family)
                if route is None:
                    term = self._narrowed(term)
            if route is None:  # what is left of the term does not depend on this choice
                self._queue(term)
            else:
                routes.append(route)
        return routes

    def _split(self, family: int, routes: list[Route]) -> list[tuple[int, list[Route]]]:
        """Pack routes, largest first, into the parts of a bucket. Return each with its scope."""
        cells = self._network.cells

        def price(scope: int, route: Route) -> int:
            """A route that adds no variable to a part joins it for free, however large it is."""
            joined = scope | route.scope
            return 0 if joined == scope else cells(joined)

        parts: list[tuple[int, list[Route]]] = []
        for route in sorted(routes, key=lambda route: -cells(route.scope)):
            prices = [price(scope, route) for scope, _ in parts]
            if prices and min(prices) <= self._split_cells:
                cheapest = prices.index(min(prices))
                scope, members = parts[cheapest]
                parts[cheapest] = scope | route.scope, [*members, route]
            else:
                parts.append((family | route.scope, [route]))
        return parts

    def _average_the_rest(self) -> None:
        """Route to the root each term that is left once all the choices are taken."""
        while self._waiting.get(_NO_CHOICE):
            term = self._waiting[_NO_CHOICE].pop()
            route = self._route(TermCut(term, averaged=term.ancestors, scope=0), family=0)
            if route is None:
                self._queue(self._narrowed(term))
            else:
                self.roots.append(route)

    def _route(self, cut: TermCut, family: int) -> Route | None:
        return route_for(self._network, cut, family, self._max_cells, self._budget)

    # --- Terms ---

    def _new_term(self, scope: int) -> Term:
        term = Term(self._term_count, scope, self._network.ancestors(scope))
        self._term_count += 1
        return term

    def _queue(self, term: Term) -> None:
        """Let a term wait for the last choice among its ancestors."""
        choices = term.ancestors & self._network.choices
        if self._has_fixed_order and choices:
            last = max(bits(choices), key=self._position.__getitem__)
        else:
            last = latest(choices)
        self._waiting.setdefault(last, []).append(term)

    def _narrowed(self, term: Term) -> Term:
        """Replace a term by its maximum over its latest variable."""
        v = latest(term.scope)
        unchanged = Route(term, averaged=(), scope=term.scope, cost=0, room=0)
        self.maxima.append(Maximum(v, False, term.scope, (unchanged,)))
        return self._new_term(without(term.scope, v))
