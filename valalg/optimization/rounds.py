"""The stages that maximise a wide sum of tables: rounds of bounds and local search, then branching.

Effort is counted in cells of table work, not in seconds, so that a run without a time limit gives
the same answer each time.
"""

import functools
import math

import attrs
import numpy as np

from valalg.bounds.sums.duals import shifted_by_duals
from valalg.bounds.sums.minibuckets import MiniBuckets
from valalg.bounds.sums.triangles import Triangles
from valalg.branching.open_nodes import Expansion
from valalg.limits import Budget
from valalg.local_search.annealing import Annealing
from valalg.local_search.neighbourhoods import Neighbourhoods
from valalg.questions.sums.remainder import Remainder
from valalg.questions.sums.support import Support
from valalg.questions.sums.terms import Domains, Terms
from valalg.scheduling.anytime import Anytime, Best, Stage
from valalg.tables import Array

_CELLS_PER_SECOND = 1e8
# The cells of one cluster, and the effort to spend on the bound and again on local search.
_ROUNDS = (2**6, 2e7), (2**12, 6e7), (2**15, 1.5e8), (2**18, 4e8), (2**21, 1.5e9)
_FEWEST_PASSES = 4
_STALLED = 0.002  # of the gap, per pass
_EXACT_IF_WITHIN = 5  # times a round's effort
_REORDER_BELOW = 0.6  # of the variables that the order was made for
_FIRST_SWEEPS = 8
_TRIANGLES_AFTER = 2**12  # up to this round, mini-buckets are far cheaper and may prove the answer
_TRIANGLE_EFFORT, _FEWEST_SWEEPS, _MOST_SWEEPS = 1.5e9, 4, 10
_CELLS_PER_ASSIGNMENT = 1000  # local search never takes longer than trying them all would
_NODE_CELLS, _NODE_PASSES = 2**14, 3
_UNLIMITED = 2**62


@attrs.define(eq=False, slots=False)
class Sum(Best[Array]):
    """A sum, with what the stages have made of it.

    Attributes:
        left: It holds every assignment that beats the incumbent, with costs shifted.
        order: Of elimination in `left`.
    """

    terms: Terms
    left: Remainder
    order: list[int] = attrs.Factory(list)
    draw: np.random.Generator = attrs.Factory(lambda: np.random.default_rng(0))

    @functools.cached_property
    def annealing(self) -> Annealing:
        return Annealing(self.terms, self.draw)

    @functools.cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self.terms, self.draw)

    def offer(self, states: Array) -> None:
        """Record an assignment. Of two that tie, the later leads local search somewhere new."""
        if (value := self.terms.value(states)) >= self.value:
            self.value, self.solution = value, states
            self.record()

    def unshifted(self) -> Terms:
        """Return `left` in the sum's own small tables, not in the clusters of earlier rounds."""
        return self.terms.restricted(self.left.domains)

    def bound_what_is_left(self, bound: float) -> None:
        self.record(bound=max(bound, self.value))


Run = Anytime[Sum]


def stages(*, thorough: bool) -> list[Stage[Sum]]:
    """Return what is tried, in order."""
    steps = [Stage(_guess)]
    for number, (cells, effort) in enumerate(_ROUNDS if thorough else ()):
        steps.append(Stage(functools.partial(_tighten, cells, effort), share=0.7))
        if number == 0:
            steps.append(Stage(_shift_by_duals, share=0.1))
        steps.append(Stage(functools.partial(_search_locally, effort), share=0.6))
        if cells == _TRIANGLES_AFTER:
            steps.append(Stage(_bound_by_triangles, share=0.8))
    return steps + [Stage(_branch)] * thorough


def _in_time(effort: float, budget: Budget) -> float:
    return min(effort, _CELLS_PER_SECOND * budget.time_left)


def _room(budget: Budget) -> float:
    return budget.memory_limit / 2  # the last round's tables are still held


def _guess(run: Run, part: Sum, budget: Budget) -> None:
    part.offer(part.solution)
    part.offer(states := part.annealing.run(_FIRST_SWEEPS, part.solution, budget.share(0.3)))
    if part.value == -math.inf:
        mended = Support(part.terms, budget).possible_assignment(states)
        part.offer(states if mended is None else mended)
    run.report()


def _search_locally(effort: float, run: Run, part: Sum, budget: Budget) -> None:
    """Re-solve neighbourhoods of the incumbent, and then of a fresh start."""
    effort = min(effort, _CELLS_PER_ASSIGNMENT * math.prod(part.terms.sizes))
    _descend(effort / 2, run, part, part.solution, budget.share(0.5))
    sweeps = math.ceil(effort / part.annealing.work)
    part.offer(states := part.annealing.run(sweeps, part.solution, budget.share(0.5)))
    _descend(effort / 2, run, part, states, budget)


def _descend(effort: float, run: Run, part: Sum, states: Array, budget: Budget) -> None:
    while effort > 0 and budget.time_left and not run.done(part):
        states, work = part.neighbourhoods.improved(states)
        part.offer(states)
        effort -= work
    run.report()


def _tighten(cells: int, effort: float, run: Run, part: Sum, budget: Budget) -> None:
    """Pass over mini-buckets while that pays, and then drop what they rule out."""
    if not part.order or part.left.undecided < _REORDER_BELOW * len(part.order):
        part.left = Remainder(part.unshifted(), part.left.domains)
        part.order = part.left.terms.order("weighted_min_fill", budget)
    effort = _in_time(effort, budget)
    buckets = _affordable(part, cells, effort, budget)
    for _ in range(max(1, int(effort / (buckets.work + 1)))):
        before, seconds = buckets.bound, budget.time_left
        buckets.tighten()
        part.offer(part.left.in_the_whole(buckets.decoded()))
        part.bound_what_is_left(part.value if buckets.exact else buckets.bound)
        run.report()
        if run.done(part):
            return
        stalled = before - buckets.bound <= _STALLED * (buckets.bound - part.value) < math.inf
        if stalled or budget.time_left < 2.5 * (seconds - budget.time_left):
            break
    bounds = buckets.prune(part.floor)
    _keep(part, attrs.evolve(part.left, terms=buckets.shifted()), bounds)


def _affordable(part: Sum, cells: int, effort: float, budget: Budget) -> MiniBuckets:
    """Split nothing if that is within reach. Otherwise leave room for a few passes."""
    room = _room(budget)
    buckets = MiniBuckets(part.left.terms, part.order, _UNLIMITED, budget)
    if buckets.size <= room and buckets.work <= _in_time(_EXACT_IF_WITHIN * effort, budget):
        return buckets
    while True:
        buckets = MiniBuckets(part.left.terms, part.order, cells, budget)
        if cells <= _ROUNDS[0][0] or (
            buckets.size <= room and buckets.work <= effort / _FEWEST_PASSES
        ):
            return buckets
        cells //= 2


def _keep(part: Sum, left: Remainder, bounds: dict[int, Array]) -> None:
    if (kept := left.hopeful(bounds, part.floor)) is None:
        part.bound_what_is_left(-math.inf)
    else:
        part.left = left.restricted(kept)


def _shift_by_duals(run: Run, part: Sum, budget: Budget) -> None:
    if found := shifted_by_duals(part.unshifted(), budget):
        terms, likeliest = found
        part.offer(part.left.in_the_whole(likeliest))
        part.bound_what_is_left(terms.constant)
        if terms.constant <= part.upper_bound:  # tighter than the passes have come
            part.left = attrs.evolve(part.left, terms=terms)


def _bound_by_triangles(run: Run, part: Sum, budget: Budget) -> None:
    triangles = Triangles(part.unshifted())
    if triangles.suits and triangles.size <= _room(budget):
        effort = _in_time(_TRIANGLE_EFFORT, budget)
        if (sweeps := min(_MOST_SWEEPS, int(effort / triangles.work))) >= _FEWEST_SWEEPS:
            part.bound_what_is_left(triangles.bound(sweeps, budget))
            run.report()


class _Branching:
    """A node is the states that each variable of `left` may still take."""

    def __init__(self, part: Sum, max_cells: int) -> None:
        self._terms, self._left, self._order = part.terms, part.left, part.order
        self._max_cells = max_cells

    def expand(self, node: Domains, floor: float, budget: Budget, /) -> Expansion[Domains, Array]:
        left = self._left.restricted(node)
        buckets = MiniBuckets(left.terms, self._order, self._max_cells, budget)
        for _ in range(1 if buckets.exact else _NODE_PASSES):
            buckets.tighten()
            if buckets.bound <= floor:
                return Expansion()
        states = left.in_the_whole(buckets.decoded())
        incumbent = self._terms.value(states), states
        floor = max(floor, incumbent[0])
        bounds = {} if buckets.exact else buckets.prune(floor)
        if buckets.exact or (kept := left.hopeful(bounds, floor)) is None:
            return Expansion(incumbent=incumbent)
        # Fixing a variable of many clusters is what tightens a split bound.
        copies = buckets.copies()
        v = max(bounds, key=lambda v: (len(kept[v]) > 1, copies[v], np.ptp(bounds[v][kept[v]])))
        rest = [own if len(own) == len(k) else own[k] for own, k in zip(node, kept, strict=True)]
        children = [
            (float(bounds[v][s]), [*rest[:v], node[v][s : s + 1], *rest[v + 1 :]]) for s in kept[v]
        ]
        return Expansion(children=children, incumbent=incumbent)


def _branch(run: Run, part: Sum, budget: Budget) -> None:
    part.order = part.order or part.left.terms.order("min_size", budget)
    cells = int(min(_NODE_CELLS, budget.memory_limit / (100 * len(part.order) + 1)))
    root = list(map(np.arange, part.left.terms.sizes))
    run.search(part, _Branching(part, cells), root, budget, node_bytes=40 * len(root))
