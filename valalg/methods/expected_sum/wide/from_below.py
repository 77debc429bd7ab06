"""A strategy's expectation, or lower bounds on it where evaluating it whole is out of reach.

With the policies fixed and the utilities negated, the upper bound of a `Sweep` is minus a lower
bound on the strategy. Sampling gives only estimates, so this is what makes a reported value true.
"""

import math
from collections.abc import Iterator

from valalg import costs
from valalg.core.planning.ordering import THRIFTY
from valalg.core.planning.plans import Plan
from valalg.engine.question import States
from valalg.errors import LimitError
from valalg.limits import Budget, affordable
from valalg.methods.expected_sum.model import ExpectedSum
from valalg.methods.expected_sum.wide.sweeps import Sweep
from valalg.tables import Table

# Planning stops at this width, since no such table is within reach.
_WIDEST = 30
# Once this many utilities have proved too wide, those with still more ancestors are not planned.
_MOST_FAILURES = 4
# The share of the time that the exact evaluation of one utility may take.
_SHARE_PER_UTILITY = 0.1


class Evaluation:
    """The expectation of the strategy `states`, or else ever better lower bounds on it."""

    def __init__(self, model: ExpectedSum, states: States, budget: Budget) -> None:
        self.states = states
        self._model = _following(model, states)
        self._sweep = self._negated_sweep(self._model.utilities, budget)

    def _negated_sweep(self, utilities: list[Table], budget: Budget) -> Sweep:
        return Sweep(self._model.network(), [utility * -1 for utility in utilities], budget)

    def at_a_glance(self, budget: Budget) -> tuple[float, bool]:
        """Return a quick bound, and whether it is exact."""
        swept = next(self._sweep.tightening(budget))
        return -swept.bound, swept.states is not None

    def exactly(self, budget: Budget) -> float | None:
        """Return the value, by an elimination or a sweep. ``None`` if it would pass the limits."""
        plan = _plan(self._model, budget, THRIFTY)
        if plan is not None and plan.work < self._sweep.work:
            return self._model._value_by(plan, budget)
        return -self._sweep.whole(budget).bound if self._sweep.fits(budget) else None

    def by_terms(self, budget: Budget) -> Iterator[tuple[float, bool]]:
        """Yield bounds, and whether each is exact. Narrow utilities are evaluated one by one."""
        narrow_values = []
        wide: list[Table] = []
        for alone in _each_alone(self._model):
            is_worth_planning = len(wide) < _MOST_FAILURES
            plan = _plan(alone, budget.share(_SHARE_PER_UTILITY)) if is_worth_planning else None
            if plan is None:
                wide += alone.utilities
            else:
                narrow_values.append(alone._value_by(plan, budget))
        for swept in self._negated_sweep(wide, budget).tightening(budget):
            yield math.fsum(narrow_values) - swept.bound, swept.states is not None


def _following(model: ExpectedSum, states: States) -> ExpectedSum:
    """Make chance variables of the decisions. One that always acts alike leaves the model."""
    fixed = {
        variable: policy.values.item(0)
        for variable, policy in states.items()
        if policy.values.min() == policy.values.max()
    }
    tables = model.following(states).chances
    chances = {v: tables[v].restrict(fixed) for v in model.order if v not in fixed}
    utilities = [utility.restrict(fixed) for utility in model.utilities]
    return ExpectedSum(chances, {}, utilities).above(utilities)


def _plan(model: ExpectedSum, budget: Budget, ordering: str = "weighted_min_fill") -> Plan | None:
    """Plan an evaluation, if it should fit the limits."""
    try:
        plan = model._plan(ordering, [], budget, _WIDEST)
    except LimitError:
        return None
    in_memory = costs.BYTES_PER_EVALUATED_CELL * plan.stored <= budget.memory_limit
    return plan if in_memory and plan.work <= affordable(budget) else None


def is_slow_to_evaluate(model: ExpectedSum, budget: Budget) -> bool:
    """Tell whether one strategy, whole or by terms, would take over about a second."""
    cells_left = costs.CELLS_PER_SECOND
    plan = _plan(model, budget)
    if plan is not None and plan.work <= cells_left:
        return False
    for alone in reversed(_each_alone(model)):
        plan = _plan(alone, budget)
        if plan is None or plan.work > cells_left:
            return True
        cells_left -= plan.work
    return False


def _each_alone(model: ExpectedSum) -> list[ExpectedSum]:
    """Return a model for each utility and its ancestors, the smallest first."""
    models = [model.above([utility]) for utility in model.utilities]
    return sorted(models, key=lambda alone: len(alone.chances))
