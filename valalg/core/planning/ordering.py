"""From what the caller gives as an ordering to an order of the variables."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs

from valalg.core.planning.best import best_order, thrifty_order
from valalg.core.planning.decompositions import Decomposition, order_along
from valalg.core.planning.entries import FewestEntries, order_by_entries
from valalg.core.planning.heuristics import NAMED, Hypergraph, Late, in_precedence, picks
from valalg.errors import InputError
from valalg.limits import Budget
from valalg.tables import Axes, Variable
from valalg.tables.variables import composed

OrderingFunction = Callable[[Sequence[frozenset[Variable]], Axes], Iterable[Variable | str]]
Ordering = str | Sequence[Variable | str] | OrderingFunction

# "best" for the methods of `optimize`, which plan often, and for dense tables. It is not public.
THRIFTY = "best, for dense tables"
# The same with one round of search, for a caller that may have a quicker way than any plan.
HASTY = "best, in one round"


@attrs.frozen
class Postponing:
    """An ordering that eliminates `variables` as late as memory allows.

    Any other variable goes before them, provided that its bucket has at most `room` cells.
    """

    variables: frozenset[Variable]
    room: int


def elimination_order(
    graph: Hypergraph, ordering: Ordering | Postponing | FewestEntries, budget: Budget
) -> list[int]:
    """Resolve a name, a sequence or a callable into an order that respects the precedence."""
    if isinstance(ordering, str):
        if ordering == "best":
            return best_order(graph, budget)
        if ordering == THRIFTY:
            return thrifty_order(graph, budget)
        if ordering == HASTY:
            return thrifty_order(graph, budget, most_rounds=1)
        if ordering not in NAMED:
            names = ", ".join(map(repr, [*NAMED, "best"]))
            raise InputError(f"unknown ordering {ordering!r}; choose from {names}")
        return list(picks(NAMED[ordering](graph), budget))
    if isinstance(ordering, Postponing):
        return list(picks(Late(graph, ordering.variables, ordering.room), budget))
    if isinstance(ordering, FewestEntries):
        return order_by_entries(graph, ordering.entries, budget)
    if callable(ordering):
        scopes = [frozenset(graph.variables[v] for v in scope) for scope in graph.scopes]
        to_eliminate = tuple(graph.variables[v] for v in graph.eliminate)
        return _checked_order(graph, ordering(scopes, to_eliminate))
    return _checked_order(graph, ordering)


def decomposed_order(graph: Hypergraph, decomposition: Decomposition, budget: Budget) -> list[int]:
    """Check the caller's tree decomposition, and follow it as far as the precedence allows."""
    try:
        given_bags, given_edges = decomposition
        bags, edges = [list(bag) for bag in given_bags], list(given_edges)
    except (TypeError, ValueError):
        raise InputError(
            "a decomposition is a pair of bags and edges, such as ([[x, y], [y, z]], [(0, 1)])"
        ) from None
    number_of = _numbering(graph, "decomposition")
    order = order_along(graph, [set(map(number_of, bag)) for bag in bags], edges)
    return in_precedence(graph, order, budget)


def _numbering(graph: Hypergraph, where: str) -> Callable[[Any], int]:
    """Return a function from a variable, or its name, to its number."""
    number = {variable.name: v for v, variable in enumerate(graph.variables)}
    # A name also matches if only its accents are encoded differently.
    by_composed = {composed(name): v for name, v in number.items()}

    def number_of(item: Any) -> int:
        name = item.name if isinstance(item, Variable) else item
        v = number.get(name, by_composed.get(composed(name))) if isinstance(name, str) else None
        if v is None:
            raise InputError.unknown(f"variable in the {where}:", name, number)
        return v

    return number_of


def _checked_order(graph: Hypergraph, sequence: Iterable[Variable | str]) -> list[int]:
    """Check the caller's own order, and return the numbers of the variables to eliminate."""
    if not isinstance(sequence, Iterable):
        raise InputError(f"an ordering is a name, a sequence or a callable, not {sequence!r}")
    listed = list(map(_numbering(graph, "ordering"), sequence))
    place = {v: index for index, v in enumerate(listed)}
    if len(place) < len(listed):
        repeated = next(v for v, count in Counter(listed).items() if count > 1)
        raise InputError(f"the ordering repeats {graph.variables[repeated].name!r}")
    if missing := [graph.variables[v].name for v in graph.eliminate if v not in place]:
        raise InputError(f"the ordering leaves out {', '.join(map(repr, missing[:8]))}")
    for first, second in graph.precedence:
        if place[first] > place[second]:
            a, b = graph.variables[first].name, graph.variables[second].name
            raise InputError(f"the ordering must eliminate {a!r} before {b!r}")
    return sorted(graph.eliminate, key=place.__getitem__)
