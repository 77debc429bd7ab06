"""Orders that follow a tree decomposition: the caller's, or one that goatd finds.

A tree decomposition (Robertson and Seymour, 1986) is a tree of *bags* of variables. Each scope lies
within some bag, and the bags that hold any one variable are connected. Eliminating from the leaves
inwards then keeps each bucket within a bag.
"""

import importlib
import itertools
import operator
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from valalg.core.planning.heuristics import Hypergraph
from valalg.errors import InputError
from valalg.tables import Variable

Decomposition = tuple[Iterable[Iterable[Variable | str]], Iterable[Sequence[int]]]


def order_along(graph: Hypergraph, bags: list[set[int]], edges: Iterable[Any]) -> list[int]:
    """Check a decomposition of `graph`, and return an order that follows it. It may be a forest."""
    kept = set(range(len(graph.variables))).difference(graph.eliminate)
    # The kept variables stay until the end, so the root is the bag that has most of them.
    roots = sorted(range(len(bags)), key=lambda bag: -len(bags[bag] & kept))
    top: dict[int, int] = {}  # for each variable, its bag that is nearest to the root
    for bag, parent in _parents(_adjacent(len(bags), edges), roots).items():
        for v in sorted(bags[bag] if parent is None else bags[bag] - bags[parent]):
            if v in top:
                raise InputError(
                    f"bags {top[v]} and {bag} of the decomposition hold "
                    f"{graph.variables[v].name!r}, but no path of bags that hold it joins them"
                )
            top[v] = bag
    _check_scopes(graph, bags, top)
    return [v for v in reversed(top) if v not in kept]


def _adjacent(count: int, edges: Iterable[Any]) -> list[set[int]]:
    adjacent: list[set[int]] = [set() for _ in range(count)]
    for edge in edges:
        try:
            a, b = map(operator.index, edge)
        except (TypeError, ValueError):
            a = b = -1
        if a == b or not (0 <= a < count and 0 <= b < count):
            raise InputError(
                f"an edge of the decomposition must join two of its {count} bags by their "
                f"positions, which start at 0, and {edge!r:.60} does not"
            )
        adjacent[a].add(b)
        adjacent[b].add(a)
    return adjacent


def _parents(adjacent: list[set[int]], roots: list[int]) -> dict[int, int | None]:
    """Return each bag's parent, depth first. A tree's root is the first of `roots` that it has."""
    parents: dict[int, int | None] = {}
    for root in roots:
        pending: list[tuple[int, int | None]] = [] if root in parents else [(root, None)]
        while pending:
            bag, parent = pending.pop()
            if bag in parents:
                raise InputError(f"the decomposition is no tree: bag {bag} lies on a cycle")
            parents[bag] = parent
            pending += [(child, bag) for child in sorted(adjacent[bag]) if child != parent]
    return parents


def _check_scopes(graph: Hypergraph, bags: list[set[int]], top: dict[int, int]) -> None:
    """A scope that lies in any bag lies in the top bag of one of its variables."""
    for v, variable in enumerate(graph.variables):
        if v not in top:
            raise InputError(f"no bag of the decomposition holds {variable.name!r}")
    for index, scope in enumerate(graph.scopes):
        if scope and not any(bags[top[v]].issuperset(scope) for v in scope):
            names = ", ".join(repr(graph.variables[v].name) for v in scope)
            raise InputError(f"no bag of the decomposition holds all of scope {index}: {names}")


def order_by_goatd(graph: Hypergraph, seconds: float) -> list[int] | None:
    """Return an order from goatd's decomposition, or None if there is no sound one to be had."""
    try:
        goatd = importlib.import_module("goatd")
    except ImportError:
        return None
    if not graph.eliminate or not (milliseconds := int(1000 * seconds)):
        return None
    edges = {edge for scope in graph.scopes for edge in itertools.combinations(sorted(scope), 2)}
    try:
        whole = goatd.Graph(len(graph.variables), sorted(edges))
        found = goatd.decompose(whole, budget_ms=milliseconds)
        return order_along(graph, list(map(set, found.bags)), found.edges)
    except Exception as error:  # it is young, and the search can do without it
        warnings.warn(f"goatd gave no decomposition ({error})", RuntimeWarning, stacklevel=2)
        return None
