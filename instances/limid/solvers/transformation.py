"""Transformation 21: a decision with parents becomes one parentless decision per policy row."""

import math
from collections.abc import Collection, Sequence

import attrs
import numpy as np

from instances.names import unused
from valalg import Budget, Policies, Table, Variable
from valalg.tables import Axes


@attrs.frozen
class Transformed:
    """What replaces one decision.

    Attributes:
        links: The tables of X₁ … Xₘ. Xₘ is the decision's own variable, so its children's tables
            stay as they are. The rows do not sum to 1.
        options: Per row, an indicator table for each allowed action of Dᵢ.
        added: The new variables, D₁, X₁, D₂, … in that order.
    """

    policies: Policies
    links: list[Table]
    options: list[list[Table]]
    added: Axes

    def actions(self, choices: Sequence[int]) -> Table:
        """Return the policy that takes the given option in each row."""
        taken = [
            row[choice].values.argmax() for row, choice in zip(self.options, choices, strict=True)
        ]
        given = self.policies.given
        return Table(given, np.reshape(taken, [variable.size for variable in given]))


def transform(policies: Policies, taken_names: Collection[str], budget: Budget) -> Transformed:
    """Apply Transformation 21. X₁ has no X₀: it is free except in its own row."""
    decision, given = policies.variable, policies.given
    shape, size = [variable.size for variable in given], decision.size
    rows = math.prod(shape)
    budget.check_memory(16 * rows * rows * size**3, f"Transformation 21 of {decision.name!r}")
    allowed = (policies.allowed or Table((), True)).expanded((*given, decision))
    masks, same = allowed.values.reshape(rows, size), np.eye(size)

    def fresh(role: str, row: int) -> Variable:
        return Variable(unused(f"{decision.name}.{role}{row + 1}", taken_names), decision.states)

    if not given:
        return Transformed(policies, [], [[Table([decision], x) for x in same[masks[0]]]], ())
    links, options, added = [], [], list[Variable]()
    for row in range(rows):
        budget.check_time("Transformation 21")
        choice, link = fresh("D", row), fresh("X", row) if row < rows - 1 else decision
        elsewhere = Table(given, (np.arange(rows) != row).reshape(shape))
        table = elsewhere.combine(Table([choice, link], same), np.maximum)
        links.append(table * Table([added[-1], link], same) if row else table)
        options.append([Table([choice], indicator) for indicator in same[masks[row]]])
        added += [choice, link]
    return Transformed(policies, links, options, tuple(added[:-1]))
