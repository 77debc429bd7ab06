"""A diagram as it looks once something is known that no decision can change."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

import valalg
from instances import tabulate
from instances.limid.diagram import Diagram
from instances.names import with_declared_keys
from instances.semiring import Semiring
from valalg import Budget, InputError, Table
from valalg.graphs import ancestors


def conditioned(diagram: Diagram, evidence: Mapping[str, Any], budget: Budget) -> Diagram:
    """Give the evidence's ancestors their posterior. Decisions see what they saw.

    Each variable is conditioned on the rest of its bucket, which the chain rule allows.
    """
    nodes = {node.name: node for node in diagram._chained()}
    parents = {name: node.parents for name, node in nodes.items()}
    evidence = with_declared_keys(evidence, parents)
    likelihoods = [
        tabulate.likelihood(diagram.variable(name), finding) for name, finding in evidence.items()
    ]
    for name in evidence:
        if causes := sorted(ancestors(parents, [name]).intersection(diagram.decisions)):
            raise InputError(
                f"evidence on {name!r} cannot come before the strategy, "
                f"because the decision {causes[0]!r} influences it"
            )
    above = ancestors(parents, evidence)
    tables = [n.table for n in nodes.values() if n.name in above and n.table] + likelihoods
    plan = valalg.plan([table.variables for table in tables], time_limit=budget.time_left)
    probes = [Table((), 0.0).expanded(step.scope) for step in plan.steps[:-1]]
    with np.errstate(divide="ignore"):
        logs = [Table(table.variables, np.log(table.values)) for table in tables]
    rests: Any = valalg.complements(
        Semiring(np.logaddexp, np.add),
        probes + logs,
        of=range(len(probes)),
        ordering=plan.order,
        **budget.limits(),
    )
    for probe, rest in zip(probes, rests, strict=True):
        child, *given = probe.variables
        table = _normalised((probe + rest).expanded([*given, child]))
        nodes[child.name] = attrs.evolve(
            nodes[child.name], parents=tuple([v.name for v in given]), table=table
        )
    return Diagram(nodes.values())


def _normalised(logs: Table) -> Table:
    """Scale each row to sum to 1. One that cannot happen may be anything."""
    tops = logs.values.max(axis=-1, keepdims=True)
    if not (possible := tops > -np.inf).any():
        raise InputError("the evidence has probability 0")
    weights = np.exp(np.where(possible, logs.values - np.where(possible, tops, 0), 0))
    return Table(logs.variables, weights / weights.sum(axis=-1, keepdims=True))
