"""The expectation of a sum of tables, in a network of conditional tables and policies."""

import functools
import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any, Self

import attrs

from valalg import costs, graphs
from valalg.core.algebra.expectations import ExpectationAlgebra
from valalg.core.algebra.sets import Policies, indicator
from valalg.core.fusion.buckets import Buckets
from valalg.core.fusion.loop import final
from valalg.core.planning.best import is_worth_replanning
from valalg.core.planning.ordering import THRIFTY
from valalg.core.planning.plans import MOST_WIDTH, Plan, plan
from valalg.engine.question import States
from valalg.errors import MemoryLimitError
from valalg.limits import Budget
from valalg.methods.expected_sum import reductions
from valalg.methods.expected_sum.network import Network
from valalg.tables import Axes, Table, Variable
from valalg.tables.table import constant

# These are tuned on the suites `table1` and `public`.
# If evaluating a strategy would need a larger table, each utility may be evaluated apart.
_MOST_CELLS_TOGETHER = 10**6
# An elimination of more cells is worth the search for a better order.
_CELLS_WORTH_REPLANNING = 10**6


@attrs.frozen(slots=False, eq=False)
class ExpectedSum:
    """The expectation of the sum of `utilities`, as a function of the policies.

    Attributes:
        chances: Per chance variable, its conditional table, with itself as the last axis.
        decisions: Per variable that is chosen, its policies.
        utilities: Tables of floats.
    """

    chances: dict[Variable, Table]
    decisions: dict[Variable, Policies]
    utilities: list[Table]

    @functools.cached_property
    def parents(self) -> dict[Variable, Axes]:
        """Per variable, what it is given."""
        parents = {variable: table.variables[:-1] for variable, table in self.chances.items()}
        return parents | {variable: policies.given for variable, policies in self.decisions.items()}

    @functools.cached_property
    def order(self) -> list[Variable]:
        """The variables, parents first."""
        return graphs.topological_order(self.parents)

    @functools.cached_property
    def ceiling(self) -> float:
        """The sum if every utility were at its greatest."""
        return math.fsum(table.values.max() for table in self.utilities)

    @functools.cached_property
    def least(self) -> float:
        """The sum if every utility were at its least."""
        return math.fsum(table.values.min() for table in self.utilities)

    def network(self) -> Network:
        """Return the tables and the policies, as bounds need them."""
        return Network(self.order, self.chances | self.decisions)

    def sets(self) -> list[Any]:
        """Return the policies, and then each table as a set of one pair (p, u)."""
        return [
            *self.decisions.values(),
            *([(p, constant(0.0, p.variables))] for p in self.chances.values()),
            *([(constant(1.0, u.variables), u)] for u in self._terms),
        ]

    @functools.cached_property
    def _terms(self) -> list[Table]:
        """The utilities, with a zero one for each decision that is in no table. It is not empty."""
        used = {v for table in (*self.chances.values(), *self.utilities) for v in table.variables}
        idle = [constant(0.0, (v,)) for v in self.decisions if v not in used]
        return [*self.utilities, *idle] or [Table((), 0.0)]

    def above(self, utilities: list[Table]) -> Self:
        """Keep only these utilities and their ancestors."""
        useful = graphs.ancestors(self.parents, [v for u in utilities for v in u.variables])
        if len(useful) == len(self.parents) and utilities is self.utilities:
            return self
        ordered = sorted(useful, key=self._position.__getitem__)
        chances = {v: self.chances[v] for v in ordered if v in self.chances}
        decisions = {v: self.decisions[v] for v in ordered if v in self.decisions}
        return attrs.evolve(self, chances=chances, decisions=decisions, utilities=utilities)

    @functools.cached_property
    def _position(self) -> dict[Variable, int]:
        return {variable: position for position, variable in enumerate(self.parents)}

    def reduced(self, names: Collection[str], budget: Budget) -> Self:
        """Remove "barren" variables, and "nonrequisite" and "implied" arcs, as far as named.

        The greatest expectation stays the same, and the policies that are left are still allowed.
        """
        model = self
        while True:
            if "barren" in names:
                model = model.above(model.utilities)
            before = model
            if "nonrequisite" in names:
                model = model._with_parents(reductions.requisite_parents(model, budget))
            if model is before and "implied" in names:
                model = model._with_parents(reductions.without_implied_arcs(model))
            if model is before:
                return model

    def _with_parents(self, parents: Mapping[Variable, Axes]) -> Self:
        """Give some decisions other parents. If nothing changes, the result is this very model."""
        changed = {
            v: attrs.evolve(policies, given=parents[v])
            for v, policies in self.decisions.items()
            if parents.get(v, policies.given) != policies.given
        }
        return attrs.evolve(self, decisions=self.decisions | changed) if changed else self

    def shifted(self) -> Self:
        """Make every utility at least 0, as axiom A4 and ratios need. Values rise by ``-least``."""
        utilities = [table - table.values.min() for table in self.utilities]
        return attrs.evolve(self, utilities=utilities)

    def following(self, states: States) -> "ExpectedSum":
        """Make chance variables of the decisions. One that `states` lacks takes its first state."""
        tables = dict(self.chances)
        for variable, policies in self.decisions.items():
            tables[variable] = indicator(variable, states.get(variable) or policies.first(), float)
        return ExpectedSum(tables, {}, self.utilities)

    def value(self, states: States, budget: Budget) -> float:
        """Return the expectation when each decision takes its `states`."""
        fixed = self.following(states).above(self.utilities)
        steps = fixed._plan("min_size", [], budget, max_width=None)
        may_split = steps.largest_table > _MOST_CELLS_TOGETHER and len(self.utilities) > 1
        if not (may_split and fixed._is_cheaper_apart(steps.total_cells, budget)):
            if is_worth_replanning(steps.total_cells, len(steps.order)):
                steps = fixed._plan(THRIFTY, [], budget, max_width=None)
            try:
                return fixed._value_by(steps, budget)
            except MemoryLimitError:
                if not may_split:
                    raise
        return sum(fixed.above([table]).value({}, budget) for table in self.utilities)

    def _is_cheaper_apart(self, cells_together: int, budget: Budget) -> bool:
        """Tell whether evaluating each utility with only its own ancestors takes fewer cells."""
        models = [self.above([table]) for table in self.utilities]
        for alone in sorted(models, key=lambda alone: -len(alone.chances)):
            cells_together -= alone._plan("min_size", [], budget, max_width=None).total_cells
            if cells_together < 0:
                return False
        return True

    def _value_by(self, steps: Plan, budget: Budget) -> float:
        """Return the expectation in a model without decisions, by following a plan."""
        last = final(Buckets(ExpectationAlgebra(), steps, None, budget), self.sets())
        return float(last.stack.parts[1].item())

    def backward_plan(self, budget: Budget) -> Plan:
        """Plan :meth:`sets` with children before parents, so that only utilities travel."""
        arcs = [(child, parent) for child, parents in self.parents.items() for parent in parents]
        return self._plan(THRIFTY, arcs, budget)

    def soluble_plan(self, budget: Budget) -> Plan | None:
        """Return a plan in which each decision sees its whole bucket, if the classical one is such.

        The classical order goes back in time and sums out what a decision cannot know before it.
        """
        decisions = [variable for variable in self.order if variable in self.decisions]
        place = {decision: index for index, decision in enumerate(decisions)}
        # A quick test first: the last decision in a utility must see the others in it.
        for utility in self.utilities:
            acting = sorted((v for v in utility.variables if v in place), key=place.__getitem__)
            if acting and not self.decisions[acting[-1]].scope.issuperset(acting):
                return None
        pairs = self._classical_precedence(decisions)
        try:
            steps = self._plan("min_fill", pairs, budget)
        except MemoryLimitError:
            return None
        for step in steps.steps:
            policies = step.variable and self.decisions.get(step.variable)
            if policies and len(step.message) > len(policies.given):
                return None
        if steps.total_cells > _CELLS_WORTH_REPLANNING + costs.CELLS_PER_PRECEDENCE * len(pairs):
            return self._plan(THRIFTY, pairs, budget)
        return steps

    def _classical_precedence(self, decisions: list[Variable]) -> list[tuple[Variable, Variable]]:
        """Return pairs of variables, of which the first is to be eliminated before the second."""
        first_seen: dict[Variable, int] = {}
        for index, decision in enumerate(decisions):
            for parent in self.parents[decision]:
                first_seen.setdefault(parent, index)
        pairs = [(later, earlier) for earlier, later in itertools.pairwise(decisions)]
        pairs += [(decision, parent) for decision in decisions for parent in self.parents[decision]]
        # A chance variable goes before the last decision that is taken before anyone sees it.
        for variable in self.chances:
            index = first_seen.get(variable, len(decisions))
            if index > 0:
                pairs.append((variable, decisions[index - 1]))
        return pairs

    def _plan(
        self,
        ordering: str,
        pairs: list[tuple[Variable, Variable]],
        budget: Budget,
        max_width: int | None = MOST_WIDTH,
    ) -> Plan:
        sources: list[Any] = [*self.decisions.values(), *self.chances.values(), *self._terms]
        return plan(
            [source.scope for source in sources],
            ordering=ordering,
            precedence=pairs,
            max_width=max_width,
            time_limit=budget.time_left,
        )
