"""Pareto fronts of vectors that add, as in a knapsack with several objectives.

Plain fusion goes first, and is given up if its sets grow large. Then beams of growing width find
good points, and bounds prune. The points leave a region uncovered, which is known by its corners. A
member goes if, for every corner, some weighted sum of the objectives shows that it falls short.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Generic

import attrs
import numpy as np

from valalg import costs, tolerances
from valalg.core.algebra.protocols import V, ValuationAlgebra, has
from valalg.core.algebra.scales import RatioScale
from valalg.core.coverings.approximation import Epsilon, cover_strongest_first
from valalg.core.coverings.base import Covering, Max, SizeLimit
from valalg.core.coverings.dominance.filter import maximal_rows
from valalg.core.coverings.members import Members
from valalg.core.fusion.results import Result, StepStatistics
from valalg.core.fusion.solving import solve
from valalg.core.planning.ordering import THRIFTY, Ordering
from valalg.drawing import html_table
from valalg.errors import LimitError, TimeLimitError
from valalg.explaining import Explained
from valalg.fronts.corners import corners
from valalg.fronts.reach import Beam, Hopeful
from valalg.fronts.short import ShortFronts
from valalg.fronts.weightings import Weightings
from valalg.limits import Budget
from valalg.logbook import Logbook
from valalg.tables import Array

# These are tuned, on the suite `knapsack`.
# Up to this many members, bounds cost more than they save.
_SMALL_SET = 1000
# A set may be this many times larger if it has many configurations, each with a short front.
_WIDE_SET = 100
_FIRST_WIDTH = 256  # members, in the first beam
_WIDENING = 8  # each beam is this many times wider than the last
_BEAMS = 2  # so many find enough points for bounds to prune

# The loss of a partial front is found by bisection. A greater one than this says nothing.
_MOST_LOSS = 1e6
_BISECTIONS = 40  # which give about ten digits


@attrs.frozen(kw_only=True, eq=False)
class Front(Explained, Generic[V]):
    """The answer of :func:`additive_front`.

    Attributes:
        valuations: Results, none dominated on the objectives.
        choices: For each, the index taken from each set.
        loss: Every result is within this factor of one of them.
        statistics: The steps of the last elimination that ended.
    """

    valuations: tuple[V, ...] = ()
    choices: tuple[tuple[int, ...], ...] = ()
    loss: float = math.inf
    statistics: tuple[StepStatistics, ...] = attrs.field(default=(), repr=False)

    @property
    def optimal(self) -> bool:
        """Whether this is the whole front."""
        return self.loss == 1

    def _repr_html_(self) -> str:
        caption = f"Front of {len(self.valuations)} points, with a loss of {self.loss:.6g}"
        return html_table(caption, ["valuation"], zip(self.valuations))


def additive_front(
    algebra: ValuationAlgebra[V],
    sets: Sequence[Sequence[V]],
    *,
    objectives: int,
    capacities: Sequence[Any] = (),
    covering: Covering | None = None,
    ordering: Ordering = "best",
    epsilon: float = 0.0,
    partial: bool = False,
    budget: Budget | None = None,
    progress: Callable[[StepStatistics], object] | None = None,
) -> Front[V]:
    """Find the front of an array algebra in which combining adds the rows of ``matrix``.

    Marginalizing must leave a row as it is, and the algebra must enforce the capacities.

    Args:
        objectives: How many of the first columns are objectives.
        capacities: The most that may be used of each resource. The next columns are uses, negated.
        covering: One that loses nothing.
        partial: At a limit, or on Ctrl-C, return the front so far instead of raising.
    """
    log = Logbook(f"a front of {objectives} objectives that add")
    options = {"ordering": THRIFTY if ordering == "best" else ordering, "progress": progress}
    budget = budget or Budget.start()
    search = _FrontSearch(algebra, sets, objectives, covering or Max(), budget, options, log)
    with log.until_stopped() if partial else contextlib.nullcontext():
        search.run(capacities, Epsilon(epsilon).factor, is_anytime=partial)
    return attrs.evolve(
        search.front,
        stopped="optimal" if search.front.optimal else log.stopped("gap"),
        account=log.account().ending_at(1.0, search.front.loss),
        seconds=log.seconds,
    )


class _FrontSearch(Generic[V]):
    """The front so far, and the runs of :func:`solve`, with `options`, that improve it."""

    def __init__(
        self,
        algebra: ValuationAlgebra[V],
        sets: Sequence[Sequence[V]],
        objectives: int,
        covering: Covering,
        budget: Budget,
        options: Mapping[str, Any],
        log: Logbook,
    ) -> None:
        self._algebra, self._sets, self._objectives = algebra, sets, objectives
        self._covering, self._budget, self._options, self._log = covering, budget, options, log
        self.front = Front[V]()
        self._points = np.zeros((0, objectives))  # the objectives of the front's members

    def run(self, capacities: Sequence[Any], allowed: float, *, is_anytime: bool) -> None:
        """Improve the front until its loss is at most the factor that is `allowed`."""
        try:
            return self._fuse_plainly(self._covering & _while_small(is_anytime), allowed)
        except TimeLimitError:
            raise
        except LimitError:
            pass  # the sets have grown, so bounds will pay
        if not self._prepare_bounds(capacities):
            return self._fuse_plainly(self._covering, allowed)
        for width in _widths(is_anytime):
            has_overflowed = self._fuse_with_bounds(width, allowed)
            if self.front.loss <= allowed or not has_overflowed:
                return self._thin(allowed)

    def _fuse_plainly(self, covering: Covering, allowed: float) -> None:
        self._record(self._solve(covering, allowed), 1.0)
        self._log.note("sets", 1.0, self.front.loss)

    def _prepare_bounds(self, capacities: Sequence[Any]) -> bool:
        """Weigh the members of every set. Return false if they are too large for floats."""
        columns = self._objectives + len(capacities)
        rows = [Members.of(self._algebra, members).matrix[:, :columns] for members in self._sets]
        largest = max(abs(block).max() for block in [*rows, np.array([0, *capacities])])
        if largest > tolerances.LARGEST_TO_WEIGH:
            return False
        self._are_integers = all(block.dtype.kind == "i" for block in rows)
        # A loss is a ratio, which means something only in a column of one sign.
        self._have_one_sign = all(
            column.min() >= 0 or column.max() <= 0 for column in np.concatenate(rows).T
        )
        rows, limits = [block.astype(float) for block in rows], np.array(capacities, float)
        self._weightings = Weightings(rows, self._objectives, limits, self._budget)
        self._corners = corners(self._points, self._budget)
        return True

    def _fuse_with_bounds(self, width: float, allowed: float) -> bool:
        """Run with bounds, and a beam of this width. Tell whether the beam had to drop members."""
        # Without a beam, the bounds get half of the allowance. The other half keeps the sets small.
        for_bounds = allowed if width < math.inf else math.sqrt(allowed)
        hopeful = Hopeful(self._weightings, self._thresholds(for_bounds))
        beam = Beam(self._weightings, width)
        covering = hopeful & self._covering & beam
        result = self._solve(covering, allowed / for_bounds, self._weightings.size)
        self._record(result, math.inf if beam.overflowed else for_bounds)
        if self.front.loss > 1:
            self._corners = corners(self._points.astype(float), self._budget)
            self.front = attrs.evolve(self.front, loss=min(self.front.loss, self._proved_loss()))
        self._log.note("beam" if beam.overflowed else "bounded_sets", 1.0, self.front.loss)
        return beam.overflowed

    def _solve(self, covering: Covering, allowed: float, held: float = 0) -> Result[V]:
        """Run within a loss, and in the memory that the front and `held` more bytes leave."""
        held += costs.BYTES_PER_POINTER * len(self._sets) * len(self.front.choices)
        return solve(
            self._algebra,
            self._sets,
            covering=covering,
            epsilon=max(0.0, allowed - 1 - tolerances.LOSS_MARGIN * allowed),
            time_limit=self._budget.time_left,
            memory_limit=max(self._budget.memory_limit / 4, self._budget.memory_limit - held),
            **self._options,
        )

    def _record(self, result: Result[V], lost: float) -> None:
        """Add the results of a run, which has lost a factor `lost` beside its own loss."""
        valuations = (*self.front.valuations, *result.valuations)
        choices = (*self.front.choices, *result.choices)
        members = Members.of(self._algebra, valuations)
        possible = np.flatnonzero(self._possible(members))
        points = members.matrix[:, : self._objectives]
        kept = possible[maximal_rows(points[possible])]
        self._points = points[kept]
        self.front = Front(
            valuations=tuple([valuations[k] for k in kept]),
            choices=tuple([choices[k] for k in kept]),
            loss=min(self.front.loss, lost * result.loss),
            statistics=result.statistics,
        )

    def _possible(self, members: Members[V]) -> Array:
        algebra: Any = self._algebra
        if has(algebra, "possible"):
            return np.asarray(algebra.possible(members.stack))
        return np.ones(len(members), bool)

    def _weighed_corners(self, factor: float) -> Array:
        """Weigh the least points that the front, improved by `factor`, does not cover."""
        improved = RatioScale().relax(self._corners, factor)
        least = np.floor(improved) + 1 if self._are_integers else improved
        return np.asarray(np.maximum(least, self._weightings.lowest) @ self._weightings.weights)

    def _thresholds(self, factor: float) -> Array:
        """Give each corner to the weighting that comes nearest to ruling it out."""
        weighed, ceilings = self._weighed_corners(factor), self._weightings.ceilings
        nearest = (weighed - ceilings).argmax(axis=1)
        thresholds = np.full(len(ceilings), np.inf)
        np.minimum.at(thresholds, nearest, weighed[np.arange(len(weighed)), nearest])
        return thresholds

    def _proved_loss(self) -> float:
        """Return the least factor that takes every corner out of reach."""

        def enough(factor: float) -> bool:
            is_out_of_reach = self._weighed_corners(factor) > self._weightings.ceilings
            return bool(is_out_of_reach.any(axis=1).all())

        if enough(1):
            return 1.0
        if not (self._have_one_sign and enough(_MOST_LOSS)):
            return math.inf
        low, high = 1.0, _MOST_LOSS
        for _ in range(_BISECTIONS):
            middle = math.sqrt(low * high)
            low, high = (low, middle) if enough(middle) else (middle, high)
        return high

    def _thin(self, allowed: float) -> None:
        """Spend what is left of the allowance on a smaller front."""
        front, spare = self.front, allowed / self.front.loss * (1 - tolerances.LOSS_MARGIN)
        if spare > 1 and len(self._points):
            reach = np.maximum(RatioScale().relax(self._points, spare), self._points)
            kept = cover_strongest_first(self._points, reach, lambda: None)
            self.front = attrs.evolve(
                front,
                valuations=tuple([front.valuations[k] for k in kept]),
                choices=tuple([front.choices[k] for k in kept]),
                loss=front.loss * (spare if len(kept) < len(reach) else 1),
            )


def _while_small(is_anytime: bool) -> Covering:
    """Limit the first run, which has no bounds."""
    if is_anytime:  # it may be cut short at any time, so it needs the first beam's front early
        return SizeLimit(_SMALL_SET)
    return ShortFronts(_SMALL_SET) & SizeLimit(_WIDE_SET * _SMALL_SET)


def _widths(is_anytime: bool) -> Iterator[float]:
    """Yield the widths of the beams. An anytime run keeps widening, so that its front improves."""
    for count in itertools.count() if is_anytime else range(_BEAMS):
        yield _FIRST_WIDTH * _WIDENING**count
    yield math.inf
