"""The posterior of every variable, from one join tree."""

import math
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
from typing_extensions import override

from instances.map_inference.bridge import read_question
from instances.map_inference.network import Network, check_network
from instances.map_inference.solving import impossible
from instances.semiring import SumProduct
from valalg import Budget, JoinTree, LogSumProduct, Plan, Stack, Table, Variable, plan
from valalg._plumbing import THRIFTY, front_door
from valalg.tables import Axes, Parts


@front_door
def marginals(
    network: Network,
    evidence: Mapping[str, Any] | None = None,
    *,
    time_limit: float | None = None,
    memory_limit: float | None = None,
) -> dict[str, dict[str, float]]:
    """Return, for each variable, the probability of each of its states given the evidence.

    The arguments are as for :func:`solve`. Where floats would underflow, it works in logarithms.

    Raises:
        ImpossibleEvidenceError: The evidence has probability 0.
        LimitError: The network is too wide for the limits.
    """
    budget = Budget.start(time_limit=time_limit, memory_limit=memory_limit)
    check_network(network)
    hidden, observed, soft = read_question(network, None, evidence)
    constant, *logs = network._log_factors(hidden, observed, soft)
    if float(constant) == -math.inf:
        raise impossible(evidence)

    weights = {variable: [1.0] * variable.size for variable in hidden}  # if no table mentions it
    for variable, position in observed.items():
        weights[variable] = [float(k == position) for k in range(variable.size)]
    if logs:
        weights |= _weights(logs, set(hidden), budget)
    if not all(map(any, weights.values())):
        raise impossible(evidence)
    return {name: _normalised(v, weights[v]) for name, v in network.variables.items()}


def _weights(
    logs: list[Table], asked: set[Variable], budget: Budget
) -> dict[Variable, list[float]]:
    """Return a multiple of each variable's posterior. Plain floats go first, for speed."""
    scopes = [table.variables for table in logs]
    steps = plan(scopes, ordering=THRIFTY, time_limit=budget.time_left)
    try:
        return _marginals(_InFloats(), _plain(logs), steps, asked, budget)
    except _OutOfRangeError:
        pass
    found = _marginals(LogSumProduct(), logs, steps, asked, budget)
    return {variable: _exponentials(cells) for variable, cells in found.items()}


def _marginals(
    algebra: Any, tables: list[Table], steps: Plan, asked: set[Variable], budget: Budget
) -> dict[Variable, list[float]]:
    tree = JoinTree(algebra, tables, ordering=steps, **budget.limits())
    found: dict[Variable, list[float]] = {}
    for variable in reversed(steps.order):  # from the root down
        # The others are links in the chains of noisy nodes. One shows if nothing is possible.
        if variable in asked or not found:
            tree.time_limit = budget.time_left
            found[variable] = tree.marginal([variable]).values.tolist()
    return found


def _exponentials(logs: list[float]) -> list[float]:
    top = max(logs)
    return [0.0 if log == -math.inf else math.exp(log - top) for log in logs]


def _normalised(variable: Variable, weights: list[float]) -> dict[str, float]:
    top = max(weights)  # dividing by it first keeps the sum from overflowing
    total = math.fsum([weight / top for weight in weights])
    return {
        state: weight / top / total for state, weight in zip(variable.states, weights, strict=True)
    }


class _OutOfRangeError(Exception):
    """Floats have underflowed or overflowed."""


def _give_up(*_: object) -> NoReturn:
    raise _OutOfRangeError


_within_range = np.errstate(under="call", over="call", call=_give_up)


@_within_range
def _plain(logs: list[Table]) -> list[Table]:
    return [Table(table.variables, np.exp(table.values)) for table in logs]


class _InFloats(SumProduct):
    """Gives up where the solver would widen its numbers, which is slower than logarithms."""

    matrix_products = True

    @override
    @_within_range
    def combine_cells(self, a: Parts, b: Parts, /) -> Parts:
        return (a[0] * b[0],)

    @override
    @_within_range
    def marginalize_cells(self, a: Parts, axes: tuple[int, ...], /) -> Parts:
        return (np.add.reduce(a[0], axes),)

    @override
    @_within_range
    def combine_stacks(self, a: Stack, b: Stack, axes: Axes, /) -> Stack:
        return super().combine_stacks(a, b, axes)
