"""BIFXML (XMLBIF 0.3). What it cannot say goes into properties that start with ``valalg``."""

import json
import re
from html import escape
from typing import Any

from instances.checks import located
from instances.formats import native
from instances.formats.draft import Draft, DraftNode, Kind, unused_policy
from instances.formats.xml import Element
from instances.names import declared
from valalg import InputError

_KINDS: dict[str, Kind] = {"decision": "decision", "utility": "value"}
_TYPES = {"chance": "nature", "decision": "decision", "value": "utility"}
_NOT_XML = re.compile("[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


def parse(root: Element) -> Draft:
    """Read the <BIF> element."""
    network = root.one("network")
    for element in network.children:
        if element.tag not in ("name", "property", "variable", "definition"):
            raise element.error(f"<{element.tag}> is not part of BIFXML 0.3")
    nodes = [_node(variable) for variable in network.all("variable")]
    doubts = root.unread("network") + [d for v in network.all("variable") for d in _doubts(v)]
    by_name = {node.name: node for node in nodes}
    defined: dict[str, tuple[list[str], list[str]]] = {}
    for definition in network.all("definition"):
        name, table = declared(definition.one("for").text, by_name), definition.optional("table")
        if name not in by_name:
            raise definition.error(str(InputError.unknown("variable", name, by_name)))
        node = by_name[name]
        node.parents = [declared(given.text, by_name) for given in definition.all("given")]
        content = node.parents, table.text.split() if table else []
        if defined.setdefault(name, content) != content:  # real files do repeat a definition
            raise definition.error(f"node {name!r} has two definitions that differ")
        doubts += definition.unread("for", "given", "table", "property")
        if table and node.kind != "decision":
            node.numbers = table.numbers()
        elif table:
            doubts += unused_policy(name, table.text.split())
    title = network.optional("name")
    draft = Draft(nodes, title.text if title else "", doubts=doubts)
    native.read_header(_ours(network), draft)
    return draft


def _node(variable: Element) -> DraftNode:
    kind = _KINDS.get(variable.attributes.get("type", "").strip().lower(), "chance")
    node = DraftNode(variable.one("name").text, kind)
    if kind != "value":
        node.states = [outcome.text for outcome in variable.all("outcome")]
        node.states = node.states or _fast_states(variable)
        read = native.read_allowed if kind == "decision" else native.read_noisy
        with located(f"line {variable.line}"):
            read(_ours(variable), node)
    return node


def _doubts(variable: Element) -> list[str]:
    doubts, name = variable.unread("name", "outcome", "property"), variable.one("name").text
    kind = variable.attributes.get("type", "nature").strip()
    if kind.lower() not in ("nature", "chance", *_KINDS):
        unknown = InputError.unknown("TYPE", kind, _TYPES.values())
        doubts.append(f"line {variable.line}: {name!r} was read as a chance node: {unknown}")
    if others := sorted(variable.attributes.keys() - {"type"}):
        doubts.append(f"line {variable.line}: the attribute {others[0]!r} of {name!r} was ignored")
    if any(item.text.lower().startswith("observed") for item in variable.all("property")):
        doubts.append(f"line {variable.line}: the saved evidence on {name!r} is not applied")
    return doubts


def _fast_states(variable: Element) -> list[str]:
    """aGrUM can give the states as a property only: ``fast = A{x|y}``."""
    listed = re.search(r"\{(.*)\}$", _property(variable, "fast"))
    return listed[1].split("|") if listed else []


def _property(element: Element, name: str) -> str:
    pairs = (item.text.partition("=") for item in element.all("property"))
    return next((value.strip() for key, _, value in pairs if key.strip().lower() == name), "")


def _ours(element: Element) -> dict[str, Any]:
    return native.parse_object(text) if (text := _property(element, "valalg")) else {}


def format(diagram: Draft) -> str:
    lines = ['<?xml version="1.0" encoding="UTF-8"?>', '<BIF VERSION="0.3">', "<NETWORK>"]
    lines += [_tag("NAME", diagram.name)] if diagram.name else []
    lines += _properties(native.header(diagram))
    for node in diagram.nodes:
        lines += [f'<VARIABLE TYPE="{_TYPES[node.kind]}">', _tag("NAME", node.name)]
        lines += _properties(native.allowed(node) | native.noisy(node))
        lines += [*(_tag("OUTCOME", state) for state in node.states or ["0"]), "</VARIABLE>"]
    for node in diagram.nodes:
        lines += ["<DEFINITION>", _tag("FOR", node.name), *(_tag("GIVEN", p) for p in node.parents)]
        if node.numbers is not None:
            lines.append(_tag("TABLE", " ".join(map(repr, node.numbers.ravel().tolist()))))
        lines.append("</DEFINITION>")
    return "\n".join([*lines, "</NETWORK>", "</BIF>", ""])


def _properties(fields: dict[str, Any]) -> list[str]:
    return [_tag("PROPERTY", f"valalg = {json.dumps(fields)}")] if fields else []


def _tag(tag: str, text: str) -> str:
    if text != text.strip() or _NOT_XML.search(text):
        raise InputError(f"BIFXML cannot hold the name {text!r}; write a .json file instead")
    return f"  <{tag}>{escape(text, quote=False)}</{tag}>"
