"""The joins of one plan as a bound for the engine's search over the rows of policies.

The search also proposes other orders of elimination, which may give tighter bounds.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from typing_extensions import override

from valalg import costs
from valalg.core.planning.plans import Plan
from valalg.engine.masks import holds, only
from valalg.engine.question import Pairs, Pick
from valalg.engine.rows.row_search import RowSearch
from valalg.engine.tabular import Tabular
from valalg.limits import Budget
from valalg.methods.any_algebra.joins.losses import LossEstimator
from valalg.methods.any_algebra.joins.passes import JoinPass, Joins, cost_of
from valalg.relaxation import split
from valalg.tables import Array, Indices, Table, Variable

# Tuned on `optimize`. The promise of each further way to postpone one choice falls by this factor.
_PROMISE_DECAY = 0.6
_PASSES_PER_NODE = 10  # near the root, with its trials and the strategies that it improves


class JoinBound:
    """The methods that :class:`RowSearch` needs of a bound, in the units of the score."""

    def __init__(self, joins: Joins, problem: Tabular) -> None:
        self.joins = joins
        self.evaluate = joins.evaluate
        self.allowed = joins.columns.allowed
        self.owners = joins.columns.owners
        self.tables = joins.columns.tables
        self._estimator = LossEstimator(joins, problem.tables[0])
        # The `bounds` of the last pass, which identify it without its tables, and its losses.
        self._cached: tuple[Array, Array] | None = None

    def losses(self, upward: JoinPass, budget: Budget, *, commit: bool = True) -> Array:
        """Estimate what each allowed state loses. It commits rows, whatever `commit` says."""
        if self._cached is None or self._cached[0] is not upward.bounds:
            losses = self._estimator.losses(upward, upward.allowed[..., 0], budget)
            self._cached = upward.bounds, losses
        return self._cached[1]

    def hopeful(self, upward: JoinPass, floor: Any, budget: Budget) -> Array:
        """Return every allowed state. Losses are only estimates, so they rule nothing out."""
        return upward.allowed[..., 0]

    def respond(self, strategy: Indices, budget: Budget) -> tuple[Any, Indices]:
        """Move each row to the state that loses least, as single policy updating does.

        Return the greater bound, of the old strategy or the new one, and that strategy.
        """
        restriction_to = self.joins.columns.only
        before = self.evaluate(restriction_to(strategy), budget=budget)
        losses = self._estimator.losses(before, self.allowed, budget)
        best, columns = losses.argmin(axis=0), np.arange(len(strategy))
        changed = np.where(losses[best, columns] < losses[strategy, columns], best, strategy)
        after = self.evaluate(restriction_to(changed), like=before, keep=False, budget=budget)
        if after.bounds[0] > before.bounds[0]:
            return after.bounds[0], changed
        return before.bounds[0], strategy


class JoinedSearch(RowSearch[Pick]):
    """The search with the joins of one plan.

    Args:
        heads: For each variable, the table that looks like its conditional distribution.
        max_cells: A larger bucket is split into mini-buckets, by giving its variable copies.
        precedence: The pairs that any other order must keep to, beside the question's own. With
            ``None``, no other order is proposed.
    """

    steepness = 2.5  # less than an envelope's: much of a join's gap closes in the first few splits

    def __init__(
        self,
        problem: Tabular,
        heads: Mapping[Variable, int],
        plan: Plan,
        max_cells: int,
        precedence: Pairs | None = None,
    ) -> None:
        self._problem = problem
        self._heads = heads
        self._max_cells = max_cells
        self._precedence = precedence
        self._plan = plan
        self._original_of: dict[Variable, Variable] = {}
        if plan.largest_table > max_cells:
            # A variable stays with its distribution or its policy, and other tables get the copies.
            homes = dict(heads)
            for slot, policies in enumerate(problem.policies, len(problem.tables)):
                homes[policies.variable] = slot
            self._plan, self._original_of = split(plan, max_cells=max_cells, homes=homes)
        super().__init__(cost_of(problem, self._plan), problem.question.tolerance)

    @override
    def compile(self, budget: Budget) -> JoinBound:
        return JoinBound(Joins(self._problem, self._plan, self._original_of, budget), self._problem)

    def node_cost(self, budget: Budget) -> float:
        """Estimate the cells of work in one node, with the calls around its small tables."""
        joins: Joins = self.compiled(budget).joins
        # For the losses, each operand of a bucket meets all the others.
        products = sum((1 + len(bucket.incoming)) ** 2 for bucket in joins.buckets)
        per_product = costs.CELLS_PER_STEP if joins.is_guarded else costs.CELLS_PER_PLAIN_PRODUCT
        return _PASSES_PER_NODE * (self.cost + products * per_product)

    @override
    def alternatives(self, budget: Budget) -> Iterator[Callable[[], "JoinedSearch"]]:
        """Postpone a choice past a variable that the join lets it see, but its policy does not.

        The choices that lose most against their joins go first.
        """
        if self._precedence is None:
            return
        order = [variable for variable in self._plan.order if variable not in self._original_of]
        followers = _followers(order, [*self._problem.question.precedence, *self._precedence])
        for _, first, last in sorted(self._moves(order, followers, budget), reverse=True):
            # The sort is stable. It puts the choice, and all that must follow it, after the rest.
            places = sorted(range(first, last + 1), key=functools.partial(holds, followers[first]))
            moved = [*order[:first], *map(order.__getitem__, places), *order[last + 1 :]]
            yield functools.partial(self._in_order, moved, budget)

    def _moves(
        self, order: list[Variable], followers: list[int], budget: Budget
    ) -> Iterator[tuple[float, int, int]]:
        """Yield how promising a move is, the place of its choice, and the place for it to pass."""
        bound = self.compiled(budget)
        place = {variable: index for index, variable in enumerate(order)}
        least_losses = bound.losses(self.at_the_root(budget), budget).min(axis=0)
        for step in self._plan.steps:
            choice = step.variable
            if choice is None or choice not in self._problem.chosen:
                continue
            loss = least_losses[bound.joins.columns.of[choice]].sum()
            seen = {place[self._original_of.get(v, v)] for v in step.message}
            passable = [other for other in seen if not holds(followers[place[choice]], other)]
            for rank, other in enumerate(sorted(passable, reverse=True)):
                yield loss * _PROMISE_DECAY**rank, place[choice], other

    def _in_order(self, order: list[Variable], budget: Budget) -> "JoinedSearch":
        plan = self._problem.question.planned(self._problem.scopes, order, [], budget)
        return JoinedSearch(self._problem, self._heads, plan, self._max_cells, self._precedence)

    @override
    def solution(self, states: Mapping[Variable, Table]) -> Pick:
        return self._problem.pick(states)

    @override
    def incumbent(self, value: float, strategy: Array, budget: Budget) -> tuple[float, Pick]:
        joins = self.compiled(budget).joins
        pick = self.solution(joins.columns.tables(strategy))
        if self._original_of:  # with mini-buckets, a pass only bounds even a single strategy
            return self._problem.question.evaluated(pick, budget)
        restriction = joins.columns.only(strategy)
        upward = joins.evaluate(restriction, like=self._last_pass, keep=False, budget=budget)
        return upward.bounds[0], pick._replace(valuation=joins.valuation(upward.messages[-1]))


def _followers(order: list[Variable], precedence: Pairs) -> list[int]:
    """Return, for each place in the order, a bit mask of it and the places that must follow it."""
    followers = list(map(only, range(len(order))))
    place = {variable: index for index, variable in enumerate(order)}
    for first, second in sorted(precedence, key=lambda pair: -place[pair[0]]):
        followers[place[first]] |= followers[place[second]]
    return followers
