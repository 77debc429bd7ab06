"""A diagram as the solvers see it: variables, tables, and utilities near 0."""

import functools
from collections.abc import Mapping

import attrs

from instances.limid.diagram import Diagram
from instances.limid.sums import Centred
from instances.limid.tables import cancellation, grain_of, squeezed
from valalg import Policies, StepStatistics, Table, Variable
from valalg.envelope import ExpectedSum
from valalg.explaining import Account

Actions = Mapping[Variable, Table]

REDUCTIONS = ("barren", "nonrequisite", "implied")


@attrs.frozen(slots=False, eq=False)
class Model(ExpectedSum):
    """What is left to solve.

    Attributes:
        offset: The user's utility is ``offset + scale * sum(utilities)``.
        tolerance: Values that differ by less are equal, even near 0.
    """

    offset: float = 0.0
    scale: float = 1.0
    tolerance: float = 0.0

    @classmethod
    def of(cls, diagram: Diagram) -> "Model":
        """Centre the utilities. Variables with one state say nothing, so no table keeps them."""
        chances, decisions, utilities = {}, {}, []
        for node in diagram._chained(diagram.topological_order):
            if node.table is not None and node.kind == "value":
                utilities.append(squeezed(node.table))
            elif node.table is not None and len(node.states) > 1:
                chances[node.table.variables[-1]] = squeezed(node.table)
            elif len(node.states) > 1:
                variable = diagram.variable(node.name)
                given = [parent for parent in diagram.parents(node.name) if parent.size > 1]
                decisions[variable] = Policies(variable, given, allowed=node.allowed)
        terms, offset, scale = Centred.of(utilities)
        return cls(chances, decisions, terms, offset, scale, cancellation(terms))

    @property
    def total(self) -> Centred:
        """The sum of the utilities."""
        return Centred(self.utilities, self.offset, self.scale)

    def in_user_units(self, utility: float) -> float:
        return self.offset + self.scale * utility

    @functools.cached_property
    def grain(self) -> float:
        """The size of the smallest utility that is not 0."""
        return grain_of(self.utilities)


@attrs.frozen(kw_only=True)
class Answer:
    """What a method found for a model, in its units.

    Attributes:
        value: The expected utility of `actions`, or a lower bound on it if not `evaluated`.
        stopped: Why the bound has not met the value, if it has not.
    """

    actions: Actions
    value: float
    upper_bound: float
    method: str
    evaluated: bool = True
    stopped: str = "gap"
    account: Account = attrs.Factory(Account)
    nodes: int = 0
    statistics: tuple[StepStatistics, ...] = ()

    @property
    def optimal(self) -> bool:
        """Whether the bound has met the value, and not just by underflow."""
        return self.upper_bound <= self.value and self.stopped != "range"
