"""A policy for every decision of a diagram."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

import valalg
from instances.limid.diagram import Diagram
from instances.limid.nodes import tables_above
from instances.limid.policy import Policy, deterministic_policy
from instances.names import declared, with_declared_keys
from instances.semiring import Boolean
from valalg import InputError, MemoryLimitError, Table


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

    def _repr_html_(self) -> str:
        return "".join(policy._repr_html_() for policy in self.values())

    @functools.cached_property
    def _reachable(self) -> dict[str, Table]:
        tables = {name: policy.probabilities for name, policy in self.items()}
        tables |= {n.name: n.table for n in self.diagram if n.kind == "chance" and n.table}
        # Booleans, because a probability that underflows is not zero.
        support = [Table(t.variables, t.values > 0) for t in tables_above(tables, self)]
        # A table with no zero rules nothing out, and leaving it out keeps the plan narrow.
        support = [t for i, t in enumerate(support) if i < len(self) or not t.values.all()]
        try:
            others = valalg.complements(Boolean(), support, of=range(len(self)), ordering="best")
        except MemoryLimitError:
            others = [None] * len(self)
        reachable = {}
        for name, own, rest in zip(self, support, others, strict=False):
            joint = own if rest is None else own.combine(rest, np.logical_and)
            reachable[name] = joint.reduce(own.variables[:-1], np.logical_or)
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
