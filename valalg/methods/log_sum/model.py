"""Marginal MAP in logarithms, with MPE as the case without sums, and its exact solution."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from valalg.core.algebra.logarithms import LogSumProduct, Maxima
from valalg.core.fusion.buckets import Buckets
from valalg.core.fusion.loop import final
from valalg.core.planning.ordering import THRIFTY, Ordering
from valalg.core.planning.plans import MOST_WIDTH, Plan, plan
from valalg.core.propagation.one_call import best_configuration, eliminate
from valalg.limits import Budget
from valalg.tables import Array, Axes, Table, Variable, cells

Assignment = dict[Variable, int]

# Tuned on `networks`. Up to this many cells, one table over the whole query is quicker to search
# than its elimination is to plan.
_SMALL_QUERY = 20_000


class ExactPlans(NamedTuple):
    """The two stages of an exact elimination. At least one has a plan.

    Attributes:
        sums: Eliminates all but the query. It is ``None`` if `maxima` does all the work.
        maxima: Eliminates the query. It is ``None`` if the query is small enough for one table.
    """

    sums: Plan | None
    maxima: Plan | None


@attrs.frozen(slots=False)
class LogSum:
    """Add up `factors`, take a log-sum-exp over all but `query`, and maximise over `query`."""

    factors: list[Table]
    query: list[Variable]

    @property
    def scopes(self) -> list[Axes]:
        return [table.variables for table in self.factors]

    @functools.cached_property
    def summed(self) -> set[Variable]:
        """The variables outside the query. With none, it is a plain sum of tables."""
        return set[Variable]().union(*self.scopes).difference(self.query)

    def given(self, states: Mapping[Variable, int]) -> "LogSum":
        """Return the problem that is left once some variables are fixed."""
        fixed = states.keys()
        factors = [
            table if fixed.isdisjoint(table.variables) else table.restrict(states)
            for table in self.factors
        ]
        return LogSum(factors, [variable for variable in self.query if variable not in states])

    def total(self, budget: Budget, ordering: Ordering = THRIFTY) -> tuple[float, Axes]:
        """Return the log-sum-exp over every variable, and the order in which they went."""
        if not any(self.scopes):
            return math.fsum(float(table.values) for table in self.factors), ()
        sums = _planned(self.scopes, ordering, budget)
        return float(self._summed_by(sums, budget).values), sums.order

    def _summed_by(self, sums: Plan, budget: Budget) -> Table:
        algebra = LogSumProduct()
        buckets = Buckets(algebra, sums, None, budget)
        return algebra.unstack(final(buckets, [[table] for table in self.factors]).stack, 0)

    def within(self, domains: Mapping[Variable, Array]) -> tuple["LogSum", Assignment]:
        """Keep only the states at these positions. Return that problem, and what it has fixed.

        A variable that loses states is replaced by a new one of the same name. One that is left
        with a single state is fixed.
        """
        smaller = {}
        for variable, domain in domains.items():
            if len(domain) == variable.size:
                smaller[variable] = variable
            else:
                smaller[variable] = Variable(variable.name, [variable.states[s] for s in domain])
        factors = list(self.factors)
        for index, table in enumerate(factors):
            axes = tuple([smaller[variable] for variable in table.variables])
            if axes != table.variables:
                kept = np.ix_(*map(domains.get, table.variables))
                factors[index] = Table(axes, table.values[kept])
        query = [smaller[variable] for variable in self.query]
        fixed = {variable: 0 for variable in smaller.values() if variable.size == 1}
        return LogSum(factors, query).given(fixed), fixed

    def exact_plans(self, budget: Budget, ordering: str = THRIFTY) -> ExactPlans:
        """Plan an elimination in which all the sums come before the maxima."""
        scopes = self.scopes
        if cells(self.query) <= _SMALL_QUERY:
            return ExactPlans(_planned(scopes, ordering, budget, self.query), None)
        if not self.summed:
            return ExactPlans(None, _planned(scopes, ordering, budget))
        sums = _planned(scopes, ordering, budget, self.query)
        return ExactPlans(sums, _planned(sums.leftover, ordering, budget))

    def maximum(self, plans: ExactPlans, budget: Budget) -> tuple[float, Assignment]:
        """Return the optimal value, and an assignment of the query that attains it."""
        sums, maxima = plans
        if maxima is None:
            assert sums is not None
            joint = self._summed_by(sums, budget)
            cell = map(int, np.unravel_index(joint.values.argmax(), joint.values.shape))
            return float(joint.values.max()), dict(zip(joint.variables, cell, strict=True))
        factors = self.factors
        if sums is not None:
            limits = budget.limits()
            factors = eliminate(LogSumProduct(), factors, keep=self.query, ordering=sums, **limits)
        best, states = best_configuration(Maxima(), factors, ordering=maxima, **budget.limits())
        return float(best.values), states


def _planned(
    scopes: list[Axes], ordering: Ordering, budget: Budget, keep: list[Variable] | Axes = ()
) -> Plan:
    seconds = budget.time_left
    return plan(scopes, keep=keep, ordering=ordering, max_width=MOST_WIDTH, time_limit=seconds)
