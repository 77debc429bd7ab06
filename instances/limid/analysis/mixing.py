"""The diagrams between two others, where each strategy's value is linear along the way."""

from fractions import Fraction

import attrs

from instances.limid.bridge import check_diagram
from instances.limid.diagram import Diagram
from instances.limid.nodes import Node
from instances.noisy import NoisyTable
from instances.tabulate import listing
from valalg import InputError, Table

_RULE = "they may differ in one chance node's table, or only in utilities"


class Mixtures:
    """Checks the pair. A product of two tables that both move would not be linear."""

    def __init__(self, low: Diagram, high: Diagram) -> None:
        check_diagram(low)
        check_diagram(high)
        if only := {node.name for node in low} ^ {node.name for node in high}:
            raise InputError(f"only one of the diagrams has the node {min(only)!r}; {_RULE}")
        for node in low:
            if part := _other_difference(node, high[node.name]):
                raise InputError(f"the diagrams differ in the {part} of {node.name!r}; {_RULE}")
        self._low, self._high = low, high
        self._moving = [node for node in low if node.table != high[node.name].table]
        if len(self._moving) > 1 and any(node.kind == "chance" for node in self._moving):
            names = listing([node.name for node in self._moving], "node")
            raise InputError(f"the diagrams differ in the tables of {names}; {_RULE}")

    def at(self, share: Fraction) -> Diagram:
        nodes = []
        for node in self._moving:
            other = self._high[node.name].table
            assert node.table is not None
            assert other is not None
            nodes.append(attrs.evolve(node, table=_mixed(node.table, other, share)))
        return self._low._with_nodes(nodes)


def _other_difference(one: Node, other: Node) -> str | None:
    differences = {
        "kind": one.kind != other.kind,
        "states": one.states != other.states,
        "parents": set(one.parents) != set(other.parents),
        "forbidden actions": one.allowed != other.allowed,
    }
    return next((part for part, differs in differences.items() if differs), None)


def _mixed(low: Table, high: Table, share: Fraction) -> Table:
    """A noisy table is linear in each cause, so it stays compact if just one of them moves."""
    if isinstance(low, NoisyTable) and isinstance(high, NoisyTable):
        pairs = list(zip(low.causes, high.causes, strict=False))
        is_alike = (low.takes_last, len(low.causes)) == (high.takes_last, len(high.causes))
        if is_alike and sum(a != b for a, b in pairs) == 1:
            return low.with_causes(a if a == b else _mixed(a, b, share) for a, b in pairs)
    return low * float(1 - share) + high * float(share)
