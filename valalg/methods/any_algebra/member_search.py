"""Branch and bound over the members of sets, for an algebra with a `join` of its own.

A node fixes the members of some sets. Its bound is an elimination in which a set that grows past a
few members is replaced by joins of them.
"""

from collections.abc import Sequence
from typing import Any

import attrs
from typing_extensions import override

from valalg import costs
from valalg.core.algebra.sets import Policies
from valalg.core.fusion.buckets import Held
from valalg.core.planning.plans import Plan
from valalg.engine.branching.open_nodes import Expansion
from valalg.engine.method import Method, Turn
from valalg.engine.question import Pick, Question
from valalg.engine.tasks import Task
from valalg.errors import NotApplicableError
from valalg.limits import Budget
from valalg.methods.any_algebra.scored_runs import ScoredRun
from valalg.methods.any_algebra.whole_sets import until_an_attempt
from valalg.tables import Axes

Node = tuple[int, ...]  # a member for each of the first few sets, in the order of branching

# All of these are tuned on `optimize`.
# The members that a set keeps apart in a bound. Branching tightens it more cheaply than more would.
_BOUND_WIDTH = 4
# The cache is emptied once it has this many entries, plus some for each step of the plan.
_MOST_CACHED = 5000
_MOST_CACHED_PER_STEP = 4

# For each key, what it was made from and the result. Keys hold ids, so the first must stay alive.
_Cache = dict[Any, tuple[Any, Held]]


@attrs.frozen(kw_only=True)
class SearchOfMembers(Method[Task]):
    """Searches sets that are listed member by member. `SearchOnJoins` takes tables and policies.

    Attributes:
        gives_way: Whether it stops once it has had the work that `WholeSets` would take.
    """

    name = "member_search"
    assumes = "rising score", "monotone cells"

    gives_way: bool = False

    def improve(self, task: Task, turn: Turn) -> None:
        if task.question.policies:
            raise NotApplicableError("it takes no Policies")
        if task.has_rows:
            raise NotApplicableError("the joins of tables are quicker")
        with task.using_joins():
            budget, nodes = turn.budget, None
            plan = task.question.plan(budget)
            if self.gives_way:
                prunings = len(task.sets) * max(task.question.sizes)  # a run for each child
                budget, work = until_an_attempt(task, budget)
                nodes = int(work / (prunings * costs.CELLS_PER_PRUNING))
            search = MemberSearch(task.question, plan)
            node_bytes = costs.BYTES_PER_POINTER * len(task.sets)
            turn.run.search(task, search, (), budget, max_nodes=nodes, node_bytes=node_bytes)


class MemberSearch:
    """The search problem of a question. It fixes first the sets that are eliminated last."""

    def __init__(self, question: Question, plan: Plan) -> None:
        self._question = question
        self._plan = plan
        self._sets = [s if isinstance(s, Policies) else list(s) for s in question.sets]
        slots = [slot for step in reversed(plan.steps) for slot in step.inputs]
        self._branching_order = [
            slot
            for slot in slots
            if slot < len(self._sets) and slot not in question.policies and question.sizes[slot] > 1
        ]
        self._cache: _Cache = {}

    def __getstate__(self) -> dict[str, Any]:
        """Send workers no cache, since its ids mean nothing in another process."""
        return self.__dict__ | {"_cache": {}}

    def expand(self, node: Node, floor: float, budget: Budget, /) -> Expansion[Node, Pick]:
        """Bound each member of the next set, and try the pick that the best of them suggests."""
        if not self._branching_order:  # each set has one member
            only = Pick((0,) * len(self._sets), {})
            return Expansion(incumbent=self._question.evaluated(only, budget))
        slot = self._branching_order[len(node)]
        children = [(*node, member) for member in range(self._question.sizes[slot])]
        bounds, picks = zip(*[self._bound(child, budget) for child in children], strict=True)
        best = max(range(len(children)), key=bounds.__getitem__)
        if bounds[best] <= floor:
            return Expansion()
        incumbent = self._question.evaluated(picks[best], budget)
        if len(node) + 1 == len(self._branching_order):  # the children are whole choices
            return Expansion(incumbent=incumbent)
        return Expansion(children=list(zip(bounds, children, strict=True)), incumbent=incumbent)

    def _bound(self, node: Node, budget: Budget) -> tuple[Any, Pick]:
        """Return an upper bound on a node, and the pick within it that the bound suggests."""
        if len(self._cache) > _MOST_CACHED + _MOST_CACHED_PER_STEP * len(self._plan.steps):
            self._cache.clear()
        fixed = dict(zip(self._branching_order, node, strict=False))
        sets: list[Any] = list(self._sets)
        for slot, member in fixed.items():
            sets[slot] = [sets[slot][member]]
        bound, pick = _CachedRun(self._question, self._plan, budget, self._cache).best(sets)
        choices = tuple([fixed.get(slot, member) for slot, member in enumerate(pick.choices)])
        return bound, pick._replace(choices=choices)


class _CachedRun(ScoredRun):
    """A run with joins that recomputes only the buckets whose operands no earlier run has had."""

    def __init__(self, question: Question, plan: Plan, budget: Budget, cache: _Cache) -> None:
        super().__init__(question, plan, budget, width=_BOUND_WIDTH, join=True)
        self._cache = cache

    @override
    def load(self, source: int, members: Sequence[Any]) -> Held:
        key = "set", source, *map(id, members)
        if key not in self._cache:
            self._cache[key] = members, super().load(source, members)
        return self._cache[key][1]

    @override
    def combine(self, operands: list[Held], bucket: Axes, axes: Axes | None) -> Held:
        key = self._step, axes, *[id(operand.stack) for operand in operands]
        if key not in self._cache:
            self._cache[key] = operands, super().combine(operands, bucket, axes)
        return self._cache[key][1]
