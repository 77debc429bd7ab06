"""The expected utility of a given strategy (Proposition 12)."""

import math
from collections.abc import Mapping
from typing import Any

import valalg
from instances.checks import without_advice
from instances.limid.diagram import Diagram
from instances.limid.policy import policy_table
from instances.limid.strategy import check_decisions
from instances.limid.tables import cancelling
from instances.semiring import SumProduct
from valalg import Budget, MemoryLimitError, Table
from valalg.envelope import ExpectedSum

# Numbers up to this many times a result may cancel in it, and still leave it accurate enough.
CANCELLATION = 1e3


def conditionals(diagram: Diagram, strategy: Mapping[str, Any]) -> dict[str, Table]:
    """Return the Bayesian network that a strategy makes of a diagram, hidden links too."""
    strategy = check_decisions(diagram, strategy)
    return {
        node.name: node.table or policy_table(node, diagram.parents(node.name), strategy[node.name])
        for node in diagram._chained()
        if node.kind != "value"
    }


@without_advice()
def expected_utility(diagram: Diagram, strategy: Mapping[str, Any]) -> float:
    """Return the expected total utility of a strategy.

    Args:
        diagram: The diagram.
        strategy: A :class:`Strategy`, or what its constructor takes. An entry may also be random:
            a list of probabilities, or a mapping from actions to probabilities.
    """
    return mean_of(following(diagram, strategy), Budget.start())


def following(diagram: Diagram, strategy: Mapping[str, Any]) -> ExpectedSum:
    """Return the sum of a diagram's utilities, in the network that a strategy makes of it."""
    utilities = [node.table for node in diagram if node.kind == "value" and node.table]
    chances = {table.variables[-1]: table for table in conditionals(diagram, strategy).values()}
    return ExpectedSum(chances, {}, utilities)


def mean_of(model: ExpectedSum, budget: Budget) -> float:
    """Return the mean of a model with no decisions, added without rounding where that matters."""
    value = model.value({}, budget)
    if cancelling(model.utilities) <= CANCELLATION * abs(value):
        return value
    return math.fsum(contributions(model, budget))


def contributions(model: ExpectedSum, budget: Budget) -> list[float]:
    """Return each utility times its probability, so that they can be added without rounding."""
    pairs = zip(model.utilities, probabilities_of_cells(model, budget), strict=True)
    weighted = ((table * chances).values for table, chances in pairs)
    return [term for terms in weighted for term in terms[terms != 0].tolist()]


def probabilities_of_cells(model: ExpectedSum, budget: Budget) -> list[Table]:
    """Return, for each utility of a model with no decisions, how likely each of its cells is."""
    utilities, tables = model.utilities, model.above(model.utilities).chances.values()
    probes = [Table((), 1.0).expanded(table.variables) for table in utilities]
    factors, asked = [*probes, Table((), 1.0), *tables], range(len(probes))
    try:
        rest: Any = valalg.complements(SumProduct(), factors, of=asked, **budget.limits())
    except MemoryLimitError:
        if len(utilities) == 1:
            raise
        return [probabilities_of_cells(model.above([table]), budget)[0] for table in utilities]
    return [
        marginal.expanded(table.variables) for table, marginal in zip(utilities, rest, strict=True)
    ]
