"""Building a diagram by name, one line per node."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import attrs

from instances import tabulate
from instances.formats.draft import Kind
from instances.limid.diagram import Diagram
from instances.limid.nodes import Node, about, variables_of, with_declared_parents
from instances.noisy_building import NoisyNodes
from valalg import InputError, Table

Names = str | Iterable[str]


class DiagramBuilder(NoisyNodes):
    """Collects nodes, in any order, for :meth:`build` to check.

    A table has an entry per configuration of the parents. Write it as nested lists or an array
    with the first parent outermost, as a mapping from a state or a tuple of states (mappings may
    nest), or as a function that takes the parents' states. Data is copied at once, and a function
    is called by :meth:`build`.

    >>> story = DiagramBuilder()
    >>> _ = story.chance("Rain", ["no", "yes"], [0.7, 0.3])
    >>> _ = story.decision("Umbrella", ["leave", "take"], sees="Rain")
    >>> _ = story.value("Comfort", [[10, 7], [0, 6]], given=["Rain", "Umbrella"])
    >>> story.build()
    <Diagram: 1 chance, 1 decision and 1 value nodes>
    """

    def __init__(self, name: str = "") -> None:
        self._name = name
        self._nodes: list[tuple[Node, Any]] = []

    def __repr__(self) -> str:
        nodes = tabulate.listing([node.name for node, _ in self._nodes], "node")
        return f"<DiagramBuilder: {nodes}>"

    def chance(
        self, name: str, states: Iterable[str], table: Any = None, *, given: Names = ()
    ) -> Self:
        """Add a chance node. An entry is a list of probabilities, {state: p}, or a sure state."""
        return self._add(name, "chance", states, given, table)

    def decision(
        self, name: str, actions: Iterable[str], *, sees: Names = (), forbidden: Any = None
    ) -> Self:
        """Add a decision. `forbidden` is written as for :meth:`Diagram.with_forbidden`."""
        return self._add(name, "decision", actions, sees, forbidden)

    def value(self, name: str, table: Any = None, *, given: Names = ()) -> Self:
        """Add a value node. An entry is a utility, and the value nodes add up."""
        return self._add(name, "value", (), given, table)

    def build(
        self, *, decision_order: Sequence[str] | None = None, notes: Iterable[str] = ()
    ) -> Diagram:
        """Check everything and return the diagram. An error names the node and the cause."""
        bare = with_declared_parents(node for node, _ in self._nodes)
        variables, nodes = variables_of(bare), []
        for node, (_, spec) in zip(bare, self._nodes, strict=True):
            parents = tuple([variables[parent] for parent in node.parents])
            with about(node.name):
                if spec is not None and node.kind == "decision":
                    banned = tabulate.subsets(spec, parents, variables[node.name])
                    node = attrs.evolve(node, allowed=Table(banned.variables, ~banned.values))
                elif spec is not None and node.kind == "chance":
                    table = tabulate.distributions(spec, parents, variables[node.name])
                    node = attrs.evolve(node, table=table)
                elif spec is not None:
                    node = attrs.evolve(node, table=tabulate.numbers(spec, parents))
            nodes.append(node)
        return Diagram(nodes, name=self._name, decision_order=decision_order, notes=notes)

    def _add(self, name: str, kind: Kind, states: Iterable[str], parents: Names, spec: Any) -> Self:
        if isinstance(states, str) or not isinstance(states, Iterable):
            raise InputError(f"node {name!r}: states must be a list of names, not {states!r}")
        node = Node(name, kind, tuple(states), tuple(tabulate.names(parents)))
        self._nodes.append((node, tabulate.snapshot(spec)))
        return self
