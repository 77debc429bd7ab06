"""A diagram as the solvers see it: variables, tables, and utilities near 0."""

import functools
import math
from collections.abc import Mapping

import attrs
import numpy as np

from instances.limid.diagram import Diagram
from valalg import Policies, StepStatistics, Table, Variable
from valalg.envelope import ExpectedSum
from valalg.explaining import Account

Actions = Mapping[Variable, Table]

PRECISION = 1e-13  # of an expectation, relative to the size of the utilities that it meets
REDUCTIONS = ("barren", "nonrequisite", "implied")
_GRAINS = 1000  # times the smallest utility; a tolerance from larger ones could hide that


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
        """Centre the utilities, and scale small ones up (Proposition 7).

        Variables with one state are left out of every table: they say nothing.
        """
        chances, decisions, utilities = {}, {}, []
        for node in map(diagram.__getitem__, diagram.topological_order):
            if node.table is not None and node.kind == "value":
                utilities.append(squeezed(node.table))
            elif node.table is not None and len(node.states) > 1:
                chances[diagram.variable(node.name)] = squeezed(node.table)
            elif len(node.states) > 1:
                variable = diagram.variable(node.name)
                given = [parent for parent in diagram.parents(node.name) if parent.size > 1]
                decisions[variable] = Policies(variable, given, allowed=node.allowed)
        bases = [base_of(table) for table in utilities]
        centred = [Table(t.variables, t.values - k) for t, k in zip(utilities, bases, strict=True)]
        greatest = max((float(abs(table.values).max()) for table in centred), default=0.0)
        scale = min(1.0, 2.0 ** math.frexp(greatest)[1])  # a power of two divides without rounding
        scaled = [Table(t.variables, t.values / scale) for t in centred if t.values.any()]
        model = cls(chances, decisions, scaled, math.fsum(bases), scale)
        # Gains and costs may cancel to nothing but rounding, which must not keep a search going.
        cancelling = min(model.ceiling, -model.least)
        if cancelling <= 0:
            return model
        return attrs.evolve(model, tolerance=PRECISION * min(cancelling, _GRAINS * model.grain))

    def in_user_units(self, utility: float) -> float:
        return self.offset + self.scale * utility

    @functools.cached_property
    def grain(self) -> float:
        """The size of the smallest utility that is not 0."""
        sizes = (abs(table.values) for table in self.utilities)
        return min((float(s.min(where=s > 0, initial=np.inf)) for s in sizes), default=math.inf)


def base_of(utility: Table) -> float:
    """Return the most that can be taken out of a table with no entry growing in size."""
    return min(max(0.0, float(utility.values.min())), float(utility.values.max()))


def squeezed(table: Table) -> Table:
    """Drop the variables that have one state."""
    single = {variable: 0 for variable in table.variables if variable.size == 1}
    return table.restrict(single) if single else table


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
