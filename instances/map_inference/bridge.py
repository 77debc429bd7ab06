"""From a network to the sets of any algebra, and from the answer back to names."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from instances import tabulate
from instances.checks import lifted
from instances.map_inference.network import Network, check_network
from valalg import InputError, Optimum, Policies, Table, Variable


def sets_of(
    network: Network,
    *,
    factor: Callable[[Table], Any] | None = None,
    query: Iterable[str] | None = None,
    evidence: Mapping[str, Any] | None = None,
    chains: bool = False,
) -> list[Any]:
    """Return a set per table, and blind :class:`valalg.Policies` for each variable of the query.

    Args:
        network: The network.
        factor: Makes the valuation of a table, in which observed states are already fixed. The
            default gives the table itself.
        query: As for :func:`solve`. The algebra marginalizes the other variables.
        evidence: As for :func:`solve`.
        chains: Give each large noisy node as a chain of small tables, and not whole. That is
            right only for an algebra that marginalizes by summing.
    """
    check_network(network)
    asked, observed, soft = read_question(network, query, evidence)
    factors = network._chained if chains else network.factors
    tables = [table.restrict(observed) for table in (*factors, *soft)]
    known = {*asked, *observed, *(variable for table in tables for variable in table.variables)}
    unmentioned = [variable for variable in network.variables.values() if variable not in known]
    tables += [Table((), 1.0).expanded([variable]) for variable in unmentioned]
    made = [
        lifted(factor(table), table) if factor else table for table in tables or [Table((), 1.0)]
    ]
    choices = [_choice(variable, observed.get(variable)) for variable in dict.fromkeys(asked)]
    return [*([valuation] for valuation in made), *choices]


def _choice(variable: Variable, observed: int | None) -> Policies:
    if observed is None:
        return Policies(variable)
    only = [state == observed for state in range(variable.size)]
    return Policies(variable, allowed=Table([variable], only))


def assignment_of(
    network: Network, best: Optimum[Any] | Mapping[Variable, Table]
) -> dict[str, str]:
    """Return an answer for the sets of :func:`sets_of` as a state for each variable of the query.

    Args:
        network: The network that the sets were made from.
        best: An answer of :func:`valalg.optimize`, or one of the `policies` of a
            :class:`valalg.Result`.
    """
    states = best.policies if isinstance(best, Optimum) else best
    if not isinstance(states, Mapping):
        raise InputError(f"expected an answer of optimize, or its policies, not {best!r:.60}")
    return {
        variable.name: network.variable(variable.name).states[int(table.values)]
        for variable, table in states.items()
    }


def read_question(
    network: Network, query: Iterable[str] | None, evidence: Mapping[str, Any] | None
) -> tuple[list[Variable], dict[Variable, int], list[Table]]:
    """Return the variables that are asked for, the observed states, and the likelihoods."""
    given = dict(evidence or {})
    observed = network.positions(
        {n: finding for n, finding in given.items() if tabulate.is_one_state(finding)}
    )
    soft = [
        tabulate.likelihood(network.variable(str(name)), finding)
        for name, finding in given.items()
        if not tabulate.is_one_state(finding)
    ]
    if query is None:
        return [v for v in network.variables.values() if v not in observed], observed, soft
    names = [query] if isinstance(query, str) else query
    return [network.variable(str(name)) for name in names], observed, soft
