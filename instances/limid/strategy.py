"""A policy for every decision of a diagram."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

import attrs
import numpy as np

import valalg
from instances.limid.diagram import Diagram
from instances.limid.nodes import tables_above
from instances.limid.policy import Policy, deterministic_policy
from instances.limid.policy_graph import PolicyGraph, graph_of
from instances.names import declared, with_declared_keys
from instances.semiring import Boolean
from valalg import Budget, InputError, MemoryLimitError, Table, TimeLimitError


class Strategy(Mapping[str, Policy]):
    """A policy for each decision of a diagram, by name.

    Args:
        diagram: The diagram that it is for.
        policies: Per decision, a :class:`Policy`, one action, or a table of actions written as
            for :class:`DiagramBuilder`.
    """

    def __init__(self, diagram: Diagram, policies: Mapping[str, Any]) -> None:
        policies = check_decisions(diagram, policies)
        self.diagram = diagram
        self._reachable_rows: dict[str, Table] | None = None
        self._policies = {}
        for name in diagram.decisions:
            policy = deterministic_policy(diagram[name], diagram.parents(name), policies[name])
            self._policies[name] = attrs.evolve(policy, strategy=self)

    def __getitem__(self, name: str) -> Policy:
        if (name := declared(name, self._policies)) not in self._policies:
            raise _UnknownDecision(*InputError.unknown("decision", name, self._policies).args)
        return self._policies[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._policies)

    def __len__(self) -> int:
        return len(self._policies)

    def __repr__(self) -> str:
        return f"<Strategy for {len(self)} decisions>"

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.values()))

    def graph(self, agent: str | Sequence[str] | None = None) -> PolicyGraph:
        """Return one agent's policies as a graph of actions, joined by what the agent sees.

        Histories after which it acts alike to the end are one node. Those that
        :attr:`Policy.reachable` rules out are left out, or share a node with others.

        Args:
            agent: One of :attr:`Diagram.agents`, or any decisions, earliest first. The default
                is all the decisions, unless the diagram names several agents.
        """
        return graph_of(self.diagram, self, agent)

    def _repr_html_(self) -> str:
        return "".join(policy._repr_html_() for policy in self.values())

    @property
    def _reachable(self) -> dict[str, Table]:
        if self._reachable_rows is None:
            self._find_reachable(Budget.start())
        return cast("dict[str, Table]", self._reachable_rows)

    def _find_reachable(self, budget: Budget) -> bool:
        """Find the reachable rows. If time runs out, count all as reachable and return false."""
        every_row = {
            name: Table(policy.table.variables, np.ones(policy.table.values.shape, bool))
            for name, policy in self.items()
        }
        has_rows = any(policy.table.variables for policy in self.values())
        try:
            found = self._reachable_as_memory_allows(budget) if has_rows else {}
        except TimeLimitError:
            self._reachable_rows = every_row
            return False
        self._reachable_rows = every_row | found
        return True

    def _reachable_as_memory_allows(self, budget: Budget) -> dict[str, Table]:
        with contextlib.suppress(MemoryLimitError):
            return self._reachable_under(list(self), budget)
        # One agent's histories are far fewer than the team's. Freeing the others only adds rows.
        reachable: dict[str, Table] = {}
        for decisions in self.diagram.agents.values():
            with contextlib.suppress(MemoryLimitError):
                reachable |= self._reachable_under(decisions, budget)
        return reachable

    def _reachable_under(self, decisions: Sequence[str], budget: Budget) -> dict[str, Table]:
        """Find the rows that can occur if only `decisions` are bound by their policies."""
        tables = {name: self[name].probabilities for name in decisions}
        for name in self.keys() - tables.keys():
            variable = self[name].decision
            tables[name] = Table([variable], np.ones(variable.size))
        return reachable_rows(self.diagram, tables, decisions, **budget.limits())


def reachable_rows(
    diagram: Diagram, policies: dict[str, Table], decisions: Sequence[str], **limits: Any
) -> dict[str, Table]:
    """Tell which rows of some `policies` can occur. Those of `decisions` must come first."""
    count, nodes = len(decisions), diagram._chained()
    tables = policies | {n.name: n.table for n in nodes if n.kind == "chance" and n.table}
    # Booleans, because a probability that underflows is not zero.
    support = [Table(t.variables, t.values > 0) for t in tables_above(tables, decisions)]
    # A table with no zero rules nothing out, and leaving it out keeps the plan narrow.
    support = [t for i, t in enumerate(support) if i < count or not t.values.all()]
    others = valalg.complements(Boolean(), support, of=range(count), **limits)
    reachable = {}
    for policy, rest in zip(support, others, strict=False):
        joint = policy if rest is None else policy.combine(rest, np.logical_and)
        *seen, decision = policy.variables
        reachable[decision.name] = joint.reduce(seen, np.logical_or)
    return reachable


class _UnknownDecision(InputError, KeyError):
    __str__ = InputError.__str__  # KeyError would quote the message


def check_decisions(diagram: Diagram, policies: Mapping[str, Any]) -> dict[str, Any]:
    """Return the policies by the diagram's names, if there is one per decision and no other."""
    if not isinstance(policies, Mapping):
        raise InputError(f"a strategy maps decisions to policies; {policies!r:.60} does not")
    decisions = dict.fromkeys(diagram.decisions)
    policies = with_declared_keys(policies, decisions)
    for name in policies:
        if name not in decisions:
            raise InputError.unknown("decision", name, decisions)
    if missing := [repr(name) for name in decisions if name not in policies]:
        raise InputError(f"the strategy has no policy for {', '.join(missing[:8])}")
    return policies
