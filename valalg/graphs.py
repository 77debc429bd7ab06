"""Orders and ancestors in a directed graph, given as a mapping from nodes to their parents."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

from valalg.errors import InputError

__all__ = ["ancestors", "children_of", "connected", "topological_order"]

N = TypeVar("N", bound=Hashable)
Parents = Mapping[N, Sequence[N]]


def children_of(parents: Parents[N]) -> dict[N, list[N]]:
    """Return the same graph with its arcs reversed."""
    children: dict[N, list[N]] = {node: [] for node in parents}
    for node, own in parents.items():
        for parent in own:
            children[parent].append(node)
    return children


def topological_order(parents: Parents[N]) -> list[N]:
    """Put each node after its parents, and each root just before its first child."""
    order: list[N] = []
    finished: dict[N, bool] = {}
    # Roots start last, so that they come out beside the node that needs them.
    for start in sorted(parents, key=lambda node: not parents[node]):
        if start not in finished and all(map(finished.get, parents[start])):
            finished[start] = True
            order.append(start)
        path = [] if start in finished else [start]
        unvisited = {}
        while path:
            node = path[-1]
            if node not in finished:
                finished[node] = False
                unvisited[node] = iter(sorted(parents[node], key=lambda p: not parents[p]))
            parent = next((p for p in unvisited[node] if not finished.get(p)), None)
            if parent is None:
                finished[node] = True
                order.append(path.pop())
            elif parent in finished:
                cycle = [parent, *reversed(path[path.index(parent) :])]
                shown = " -> ".join(map(repr, cycle[:12])) + " -> …" * (len(cycle) > 12)
                raise InputError(f"node {parent!r}: the arcs form a cycle, {shown}")
            else:
                path.append(parent)
    return order


def ancestors(parents: Parents[N], nodes: Iterable[N]) -> set[N]:
    """Return `nodes` and everything with a directed path to one of them."""
    found = set(nodes)
    pending = list(found)
    while pending:
        for parent in parents[pending.pop()]:
            if parent not in found:
                found.add(parent)
                pending.append(parent)
    return found


def connected(
    parents: Parents[N], sources: Iterable[N], given: Iterable[N], *, until: Iterable[N] = ()
) -> set[N]:
    """Return the members of `given` that are d-connected to `sources` by the others.

    The search ends early once it has found all of `until`.
    """
    observed = set(given)
    seen = set(sources) - observed
    missing = set(until) or set(observed)
    found: set[N] = set()

    def spread(families: Mapping[N, Sequence[N]] | None) -> None:
        pending = list(seen)
        for node in pending:
            children = () if families is None else families[node]
            for other in (*parents[node], *children, *(p for c in children for p in parents[c])):
                if other in observed:
                    found.add(other)
                    missing.discard(other)
                elif other not in seen:
                    seen.add(other)
                    pending.append(other)
            if not missing:
                return

    # Most arcs are settled by trails that only climb, without listing every ancestor.
    near = {p for o in observed for p in parents[o] if p in seen}
    found.update(o for o in observed if not near.isdisjoint(parents[o]))
    missing -= found
    if missing and seen:
        spread(None)
    if missing and seen:
        spread(children_of({node: parents[node] for node in ancestors(parents, seen | observed)}))
    return found
