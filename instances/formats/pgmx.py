"""OpenMarkov's ProbModelXML."""

import numpy as np

from instances.checks import Room, located
from instances.formats import criteria
from instances.formats.draft import Draft, DraftCauses, DraftNode, Kind, value_node
from instances.formats.potentials import Potential, kind_of, listed
from instances.formats.xml import Element
from instances.names import declared
from instances.noisy import NoisyTable
from valalg import InputError, Table, Variable
from valalg.graphs import ancestors, topological_order

_TYPES = ("influencediagram", "limid", "bayesiannetwork")
_ROLES: dict[str, Kind] = {"chance": "chance", "decision": "decision", "utility": "value"}
_REMARKS = ("comment", "additionalproperties", "properties")
_IN_A_FILE = ("probnet", "inferenceoptions", "defaultstates", "variabletype")
_IN_A_NETWORK = (
    "variables",
    "links",
    "potentials",
    "decisioncriteria",
    "additionalconstraints",
    "language",
    "timeunit",
)
_IN_A_VARIABLE = (
    "states",
    "coordinates",
    "unit",
    "precision",
    "criterion",
    "thresholds",
    "purpose",
    "relevance",
)


def parse(root: Element) -> Draft:
    """Read the <ProbModelXML> element."""
    network = root.one("probnet")
    if (kind := network.attribute("type")).lower() not in _TYPES:
        raise network.error(
            f"OpenMarkov models of type {kind} are not supported, "
            "only InfluenceDiagram, LIMID and BayesianNetwork"
        )
    listing = network.within("variables", "variable")
    elements = {element.attribute("name"): element for element in listing}
    if len(elements) < len(listing):
        raise network.error("two variables have one name")
    nodes = {name: _node(element) for name, element in elements.items()}
    draft = Draft([], remembers="OpenMarkov" * (kind.lower() == "influencediagram"))
    draft.doubts = network.unread(*_IN_A_NETWORK, *_REMARKS)
    draft.doubts += [
        doubt for element in listing for doubt in element.unread(*_IN_A_VARIABLE, *_REMARKS)
    ]
    saved = [case for case in root.within("evidence", "evidencecase") if case.children]
    draft.doubts += root.unread(*_IN_A_FILE, *["evidence"] * (not saved))
    _read_links(network, nodes, draft)
    variables = {
        name: Variable(name, node.states) for name, node in nodes.items() if node.kind != "value"
    }
    potentials = _potentials(network, nodes)
    names = [name for name, node in nodes.items() if node.kind == "value"]
    utilities = _Utilities(names, room := Room())
    for name, potential in potentials.items():
        with located(f"node {name!r}"), np.errstate(all="ignore"):
            if nodes[name].kind == "decision":
                draft.doubts.append(f"the policy imposed on {name!r} is not applied")
            elif nodes[name].kind == "value" and kind_of(potential) in ("sum", "product"):
                utilities.joins[name] = kind_of(potential), _joined_by(name, potential, nodes)
            elif nodes[name].kind == "value":
                utilities.tables[name] = Potential(name, potential, variables, room).table()
            else:
                table = Potential(name, potential, variables, room).table()
                parents = [v for v in reversed(table.variables) if v.name != name]
                nodes[name].parents = [parent.name for parent in parents]
                if isinstance(table, NoisyTable):
                    nodes[name].noisy = DraftCauses.of(table)
                else:
                    nodes[name].numbers = table.expanded([*parents, variables[name]]).values
    for name in names:
        if name not in potentials:
            draft.doubts.append(f"the utility {name!r} has no potential, and was left out")
    scales = criteria.scales(root, {name: elements[name] for name in utilities.tables}, draft)
    draft.nodes = [node for node in nodes.values() if node.kind != "value"]
    with np.errstate(all="ignore"):
        draft.nodes += utilities.nodes(scales)
    if draft.remembers:
        draft.order_decisions()
    return draft


def _node(variable: Element) -> DraftNode:
    name, role = variable.attribute("name"), variable.attribute("role")
    if role.lower() not in _ROLES:
        raise variable.error(str(InputError.unknown("role", role, _ROLES)))
    if "timeslice" in variable.attributes:
        raise variable.error(f"node {name!r}: temporal variables are not supported")
    states = [state.attribute("name") for state in variable.within("states", "state")]
    if role.lower() != "utility" and not states:
        raise variable.error(f"node {name!r}: variables without states are not supported")
    return DraftNode(name, _ROLES[role.lower()], states)


def _read_links(network: Element, nodes: dict[str, DraftNode], draft: Draft) -> None:
    draft.doubts += [doubt for links in network.all("links") for doubt in links.unread("link")]
    for link in network.within("links", "link"):
        ends = [end.attribute("name") for end in link.all("variable")]
        ends = ends or [link.attribute("var1"), link.attribute("var2")]
        ends = [declared(end, nodes) for end in ends]
        if unknown := [end for end in ends if end not in nodes]:
            raise link.error(str(InputError.unknown("variable", unknown[0], nodes)))
        if len(ends) != 2 or link.attributes.get("directed", "").lower() in ("false", "0"):
            raise link.error("a link must be directed, from one variable to another")
        if ends[0] not in nodes[ends[1]].parents:  # some files repeat a link
            nodes[ends[1]].parents.append(ends[0])
        draft.doubts += link.unread("variable", "label", *_REMARKS)


def _potentials(network: Element, nodes: dict[str, DraftNode]) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for potential in network.within("potentials", "potential"):
        name = declared((listed(potential) or [""])[0], nodes)
        if name not in nodes:
            raise potential.error(str(InputError.unknown("variable", name, nodes)))
        if found.setdefault(name, potential) is not potential:
            raise potential.error(f"node {name!r} has two potentials")
    return found


def _joined_by(name: str, potential: Element, nodes: dict[str, DraftNode]) -> list[str]:
    """Return, once each, the utilities that a sum or a product lists or has a link from."""
    written = [declared(other, nodes) for other in listed(potential)]
    linked = [parent for parent in nodes[name].parents if nodes[parent].kind == "value"]
    return [other for other in dict.fromkeys(written + linked) if other != name]


class _Utilities:
    """Utility nodes, some of which are sums or products of others."""

    def __init__(self, names: list[str], room: Room) -> None:
        self._names, self._room = dict.fromkeys(names), room
        self.tables: dict[str, Table] = {}
        self.joins: dict[str, tuple[str, list[str]]] = {}

    def nodes(self, scales: dict[str, float]) -> list[DraftNode]:
        """Return those that count. A sum stays apart as its terms."""
        # OpenMarkov scales each table before joining any, and never scales a sum or a product.
        self.tables = {name: table * scales[name] for name, table in self.tables.items()}
        names = [name for name in self._names if name in self.tables or name in self.joins]
        parents = {name: self._operands(name) for name in names}
        counts: dict[str, float] = {}
        for name in reversed(topological_order(parents)):
            count = counts.setdefault(name, 1)
            for parent in parents[name]:
                counts[parent] = counts.get(parent, 0) + count * self._is_a_sum(name)
        needed = ancestors(parents, [name for name in self.joins if not self._is_a_sum(name)])
        for name in topological_order(parents):
            if name in needed and name in self.joins:
                self.tables[name] = self._joined(name)
        return [
            value_node(name, self.tables[name] * counts[name])
            for name in names
            if counts[name] and not self._is_a_sum(name)
        ]

    def _operands(self, name: str) -> list[str]:
        """Return those of a sum or a product that have a potential."""
        written = self.joins[name][1] if name in self.joins else []
        for other in written:
            if other not in self._names:
                raise InputError(f"node {name!r}: its operand {other!r} is not a utility")
        return [other for other in written if other in self.tables or other in self.joins]

    def _is_a_sum(self, name: str) -> bool:
        return name in self.joins and self.joins[name][0] == "sum"

    def _joined(self, name: str) -> Table:
        total = Table((), 0.0 if self._is_a_sum(name) else 1.0)
        for table in map(self.tables.__getitem__, self._operands(name)):
            self._room.take([variable.size for variable in total.scope | table.scope])
            total = total + table if self._is_a_sum(name) else total * table
        return total
