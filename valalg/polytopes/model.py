"""A directed network whose rows each lie in a set, and may vary independently."""

from collections.abc import Mapping, Sequence

import attrs

from valalg.polytopes.base import Polytopes
from valalg.tables import Axes, Table, Variable


@attrs.frozen(eq=False)
class Conditional:
    """A variable, and a set of its distributions for each configuration of its parents."""

    variable: Variable
    parents: Axes
    rows: Polytopes

    @property
    def axes(self) -> Axes:
        return (*self.parents, self.variable)

    def given(self, states: Mapping[Variable, int]) -> "Conditional":
        """Keep only the rows that agree with some states, and drop those parents."""
        index = tuple([states.get(parent, slice(None)) for parent in self.parents])
        left = tuple([parent for parent in self.parents if parent not in states])
        return Conditional(self.variable, left, self.rows[index])


@attrs.frozen(eq=False)
class Model:
    """Taking a member of each row gives a network, in which the mean of g is E[g·w] / E[w].

    Attributes:
        conditionals: One for each variable.
        weights: Tables of numbers that are at least 0, whose product is w. Some network must
            give it a positive expectation, and those that do not have no means.
    """

    conditionals: Sequence[Conditional]
    weights: Sequence[Table]
