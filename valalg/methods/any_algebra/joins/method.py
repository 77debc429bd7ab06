"""The method that searches the rows of policies, with bounds from the joins of a table algebra.

A set that is listed member by member counts as a policy with one row. The bound depends much on the
order of elimination, so the method tries several orders, and searches with the most promising.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, cast

import attrs

from valalg import costs
from valalg.core.planning.ordering import Postponing
from valalg.engine.method import Method, Turn
from valalg.engine.question import Pairs
from valalg.engine.rows.choosing_a_bound import most_promising
from valalg.engine.rows.row_search import record_start, search_briefly
from valalg.engine.tasks import Task
from valalg.errors import InputError, NotApplicableError
from valalg.limits import Budget
from valalg.methods.any_algebra.joins.search import JoinedSearch
from valalg.methods.any_algebra.whole_sets import require_an_attempt, until_an_attempt

# Tuned on `optimize`. The join lets a choice see every variable in its bucket, so the bound is
# tighter if others are eliminated first. These are the sizes of table to try spending on that.
_CELLS_FOR_POSTPONING = 2**10, 2**16
_NEAR_GAP = 0.25  # a glance goes on from a root whose gap is a smaller share of the value
_BRIEF_WORTH = 4  # a brief search takes at most this many times its round's effort


@attrs.frozen(kw_only=True)
class SearchOnJoins(Method[Task]):
    """Searches to the end in a final round. Before that, it expands only a few nodes.

    Attributes:
        max_cells: The size past which a bucket is split into mini-buckets.
        glance: Whether it tries just one order, and a few nodes if the root leaves a small gap.
            That may spare `WholeSets` an attempt.
        gives_way: Whether it stops once it has had the work that `WholeSets` would take.
    """

    name = "joins"
    assumes = "rising score", "monotone cells"

    max_cells: int
    glance: bool = False
    gives_way: bool = False

    def improve(self, task: Task, turn: Turn) -> None:
        if not task.has_rows:
            raise NotApplicableError("the algebra is no TableAlgebra, or has a join of its own")
        if task.has_envelope:
            raise NotApplicableError("the envelope is tighter")
        if self.glance:
            self._glance(task, turn)
            return
        budget, work = turn.budget, _BRIEF_WORTH * turn.effort
        if self.gives_way:
            budget, work = until_an_attempt(task, budget)
        with task.using_joins():
            candidates = self._candidates(task, budget, turn.is_final)
            leader = most_promising(turn.run, task, candidates, budget, climb=turn.is_final)
            search = cast("JoinedSearch", leader)
            nodes = None if work == math.inf else int(work / search.node_cost(budget))
            if turn.is_final:
                search.search(turn.run, task, budget, max_nodes=nodes)
            else:
                search_briefly(search, turn.run, task, budget, max_nodes=nodes)

    def _glance(self, task: Task, turn: Turn) -> None:
        budget = turn.budget
        forecast = require_an_attempt(task, within=_BRIEF_WORTH * turn.effort)
        with task.using_joins():
            search = next(self._candidates(task, budget, is_final=False))()
            node_cost = search.node_cost(budget)
            if node_cost > forecast.cells:
                raise NotApplicableError("a glance would cost more than the whole front")
            record_start(search, task, budget)
            is_near = task.upper_bound - task.value < _NEAR_GAP * abs(task.value)
            nodes = int(turn.effort / node_cost) if is_near else 0
            search_briefly(search, turn.run, task, budget, max_nodes=nodes)

    def _candidates(
        self, task: Task, budget: Budget, is_final: bool
    ) -> Iterator[Callable[[], JoinedSearch]]:
        """Yield makers of searches in several orders of elimination, the likeliest first."""
        question = task.question
        tabular = task.tabular()
        arcs = task.arcs(budget)
        fitting = budget.memory_limit / costs.BYTES_PER_WIDEST_JOINED_CELL
        max_cells = max(1, int(min(self.max_cells, fitting)))
        may_reorder = question.ordering == "best"

        def make(ordering: Any, precedence: Pairs) -> JoinedSearch:
            try:
                plan = question.planned(tabular.scopes, ordering, precedence, budget)
            except InputError:  # the caller's precedence contradicts the arcs
                precedence = []
                plan = question.planned(tabular.scopes, ordering, precedence, budget)
            return JoinedSearch(
                tabular, arcs.heads, plan, max_cells, precedence if may_reorder else None
            )

        if not may_reorder:
            yield lambda: make(tabular.with_selectors(question.plan(budget).order), [])
            return
        effects_first = arcs.effects_first()
        yield functools.partial(make, "best", effects_first)
        if not is_final:
            yield functools.partial(make, "best", arcs.children_first())
            return
        for cells in _CELLS_FOR_POSTPONING:
            yield functools.partial(make, Postponing(tabular.chosen, cells), effects_first)
        yield functools.partial(make, "best", [])
