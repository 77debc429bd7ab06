"""Do what `solve` does, and score the whole front, if that is cheaper than the alternatives.

Its cost is known only as it goes. So an attempt gives up as soon as the rest would pass its
allowance, and leaves a forecast. The next one waits for a turn that can afford that. In the final
round, a search first gets as much work as the forecast. So whichever of the two is quicker, the
other delays it by a modest factor.
"""

import math

import attrs
from typing_extensions import override

from valalg import costs
from valalg.core.algebra.table_algebra import TableAlgebra
from valalg.core.coverings.base import Site
from valalg.core.fusion.buckets import Buckets, Chunk
from valalg.core.planning.plans import Plan
from valalg.engine.fusing import best_of_all
from valalg.engine.method import Method, Turn
from valalg.engine.question import Question
from valalg.engine.tasks import Task
from valalg.errors import LimitError, MemoryLimitError, NotApplicableError
from valalg.limits import Budget, in_time

_ROOM_FOR_ERROR = 4  # after a search, an attempt may take this many times the forecast
_MOST_OVERRUN = 2  # an attempt that seems near its end may take this many times its allowance
_SHARE_BEFORE_AN_ATTEMPT = 0.3  # of the time, for that search
_LARGEST_LOG = 100  # of a count, so that it is a float
_PASSES_OVER_A_CELL = 4  # to gather, combine, copy and rank it
_FEW_COLUMNS = 4  # up to so many, the filter's time hardly depends on how many members it keeps


class Forecast:
    """What the attempts on a task have shown.

    Attributes:
        cells: The work that the next one is expected to take.
        searched: The work that a final search has had since the last one.
    """

    def __init__(self) -> None:
        self.cells = self.searched = 0.0


@attrs.frozen(kw_only=True)
class WholeSets(Method[Task]):
    """Eliminates with every undominated member.

    Attributes:
        worth: It ends the run, so it may take this many times its round's effort. If that is
            infinite, it never gives up.
    """

    name = "whole_sets"
    assumes = "rising score", "monotone cells"

    worth: float = 1

    def improve(self, task: Task, turn: Turn) -> None:
        question, forecast, budget = task.question, task.state(Forecast), turn.budget
        allowance = self._allowance(question, forecast, turn)
        forecast.cells = forecast.cells or question.evaluation_cost(budget)
        if forecast.cells > allowance:
            raise NotApplicableError(f"the whole front would take {forecast.cells:.0e} cells")
        attempt = _Attempt(question, question.plan(budget), budget, allowance)
        try:
            task.record(best_of_all(question, attempt))
        except (_TooCostlyError, LimitError) as error:
            lacks_memory = isinstance(error, MemoryLimitError)
            forecast.cells = math.inf if lacks_memory else attempt.forecast()
            forecast.searched = 0.0
            if isinstance(error, LimitError):
                raise
        else:
            task.record(bound=task.value)

    def _allowance(self, question: Question, forecast: Forecast, turn: Turn) -> float:
        if self.worth == math.inf:
            return math.inf
        if turn.is_final:
            return min(_ROOM_FOR_ERROR * forecast.searched, in_time(turn.budget))
        listing = _cells_to_list(question, turn.budget)  # which is quicker if pruning drops little
        return min(self.worth * turn.effort, listing, in_time(turn.budget))


def _cells_to_list(question: Question, budget: Budget) -> float:
    """Estimate the work of making the result of every choice."""
    choices = math.exp(min(math.fsum(map(math.log, question.sizes)), _LARGEST_LOG))
    has_tables = isinstance(question.algebra, TableAlgebra)
    each = costs.CELLS_PER_CALL + (question.plan(budget).largest_table if has_tables else 0)
    return costs.CELLS_PER_PRUNING * len(question.sets) + each * choices


def require_an_attempt(task: Task, *, within: float) -> Forecast:
    """Pass a method over unless another attempt is expected to take fewer cells than `within`."""
    forecast = task.kept(Forecast)
    if forecast is None or not forecast.cells < within:
        raise NotApplicableError("no attempt at the whole front follows")
    return forecast


def until_an_attempt(task: Task, budget: Budget) -> tuple[Budget, float]:
    """Return the limits, and the cells of work, of a search that another attempt is to follow."""
    forecast = require_an_attempt(task, within=in_time(budget))
    forecast.searched = forecast.cells
    return budget.share(_SHARE_BEFORE_AN_ATTEMPT), forecast.cells


class _TooCostlyError(Exception):
    """An attempt has given up."""


class _Attempt(Buckets):
    """An elimination that counts its work in cells, and gives up if too much is still to do."""

    def __init__(self, question: Question, plan: Plan, budget: Budget, allowance: float) -> None:
        super().__init__(question.algebra, plan, None, budget)
        self._allowance = allowance
        self._in_time_at_first = in_time(budget)
        self._work = float(costs.CELLS_PER_STEP)
        self._after_growths = [self._work]  # the work that had been done after each growth of a set

    @override
    def _prune(self, chunks: list[Chunk], site: Site | None) -> Chunk:
        kept = super()._prune(chunks, site)
        self._work += costs.CELLS_PER_PRUNING + self._cells_to_prune(chunks, kept)
        if self._timed and self.path.by_members:  # the algebra's methods may be far slower
            self._work = max(self._work, self._in_time_at_first - in_time(self.budget))
        # Sets seldom shrink, so each growth to come is taken to cost at least what this one has.
        to_come = 0 if self.waiting is None else max(0, self.growths_left - 1)
        still_to_do = to_come * (self._work - self._after_growths[-1])
        if still_to_do > self._allowance or self._work > _MOST_OVERRUN * self._allowance:
            raise _TooCostlyError
        if site is not None and site.grown:
            self._after_growths.append(self._work)
        return kept

    def _cells_to_prune(self, chunks: list[Chunk], kept: Chunk) -> float:
        """Estimate the work of making some members, and of finding the undominated ones."""
        members, rivals = sum(chunk.stack.size for chunk in chunks), kept.stack.size
        if not self.path.has_matrix:
            comparisons = rivals if self.path.dominance_key is None else 1
            return members * (costs.CELLS_PER_CALL + comparisons * costs.CELLS_PER_COMPARISON)
        columns = kept.stack.nbytes / costs.BYTES_PER_NUMBER / rivals
        comparing = rivals * costs.CELLS_PER_RIVAL if columns > _FEW_COLUMNS else 0
        return members * (
            costs.CELLS_PER_STACKED_MEMBER + columns * (_PASSES_OVER_A_CELL + comparing)
        )

    def forecast(self) -> float:
        """Extend the work so far to the end, as a power of the number of growths."""
        done = len(self._after_growths)
        halfway = self._after_growths[done // 2]
        power = max(1.0, math.log2(self._work / halfway))
        log_work = math.log(self._work) + power * math.log1p(self.growths_left / done)
        return max(2 * self._allowance, math.exp(min(log_work, _LARGEST_LOG)))
