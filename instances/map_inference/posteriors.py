"""The posterior of every variable, from one join tree."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from instances.map_inference.bridge import read_question
from instances.map_inference.network import Network
from instances.map_inference.solving import impossible
from valalg import Budget, InputError, JoinTree, LogSumProduct, Table
from valalg._plumbing import front_door
from valalg.tables import Array


@front_door
def marginals(
    network: Network,
    evidence: Mapping[str, Any] | None = None,
    *,
    time_limit: float | None = None,
    memory_limit: float | None = None,
) -> dict[str, dict[str, float]]:
    """Return, for each variable, the probability of each of its states given the evidence.

    The arguments are as for :func:`solve`. It works in logarithms, so nothing underflows.

    Raises:
        ImpossibleEvidenceError: The evidence has probability 0.
        LimitError: The network is too wide for the limits.
    """
    budget = Budget.start(time_limit=time_limit, memory_limit=memory_limit)
    if not isinstance(network, Network):
        raise InputError(f"expected a Network, from read() or build(), not {network!r:.60}")
    hidden, observed, soft = read_question(network, None, evidence)
    constant, *factors = network._log_factors(hidden, observed, soft)
    if float(constant) == -math.inf:
        raise impossible(evidence)

    # A variable that no table mentions is uniform.
    logs = {variable: np.zeros(variable.size) for variable in hidden}
    for variable, position in observed.items():
        logs[variable] = np.where(np.arange(variable.size) == position, 0.0, -np.inf)
    tree = JoinTree(LogSumProduct(), factors or [Table((), 0.0)], **budget.limits())
    for variable in reversed(tree.plan.order):  # from the root down
        if variable in logs:  # the others are links in the chains of noisy nodes
            tree.time_limit = budget.time_left
            logs[variable] = tree.marginal([variable]).values
            if logs[variable].max() == -math.inf:
                raise impossible(evidence)
    return {
        name: dict(zip(variable.states, _normalised(logs[variable]), strict=True))
        for name, variable in network.variables.items()
    }


def _normalised(logs: Array) -> list[float]:
    top = max(listed := logs.tolist())
    weights = [math.exp(log - top) for log in listed]
    total = math.fsum(weights)
    return [weight / total for weight in weights]
