"""Functions that ask one question of a model of single valuations, and keep nothing."""

import warnings
from collections.abc import Iterable, Sequence

from valalg.core.algebra.protocols import V, ValuationAlgebra, require
from valalg.core.algebra.shortcuts import overridden
from valalg.core.algebra.table_algebra import TableAlgebra, oriented
from valalg.core.fusion.buckets import Buckets
from valalg.core.fusion.loop import leftovers, plan_sets
from valalg.core.fusion.overrun import returned
from valalg.core.planning.ordering import Ordering
from valalg.core.planning.plans import Plan
from valalg.core.propagation.decisions import TableReader, assign, decisions_of
from valalg.core.propagation.messages import Messages
from valalg.errors import CapabilityError, InputError
from valalg.limits import Budget, front_door
from valalg.tables import Parts, Variable
from valalg.tables.ranges import RangeWatch
from valalg.tables.variables import as_variables


@front_door
def eliminate(
    algebra: ValuationAlgebra[V],
    valuations: Sequence[V],
    *,
    keep: Iterable[Variable],
    ordering: Ordering | Plan = "best",
    time_limit: float | None = None,
    memory_limit: float | None = None,
) -> list[V]:
    """Return valuations whose combination is (⊗ valuations)↓keep, without combining them."""
    budget = Budget.start(time_limit=time_limit, memory_limit=memory_limit)
    sets = [[valuation] for valuation in valuations]
    steps = plan_sets(algebra, sets, frozenset(as_variables(keep, "keep")), ordering, (), budget)
    with RangeWatch() as watch:
        factors = leftovers(Buckets(algebra, steps, None, budget), valuations)
    return returned(algebra, factors, watch)[0]


@front_door
def best_configuration(
    algebra: TableAlgebra[V],
    valuations: Sequence[V],
    *,
    ordering: Ordering | Plan = "best",
    time_limit: float | None = None,
    memory_limit: float | None = None,
) -> tuple[V, dict[Variable, int]]:
    """Return (⊗ valuations)↓∅ and a state's position for each variable that attains it.

    The algebra's valuations must be single tables, and marginalizing must pick the best cell,
    as in max-product and min-plus. :meth:`JoinTree.solutions` gives them all, in any algebra.
    """
    budget = Budget.start(time_limit=time_limit, memory_limit=memory_limit)
    _check_decodable(algebra, valuations)
    messages, reader = Messages(algebra, valuations, ordering, budget), TableReader(algebra, 1)
    states: dict[Variable, int] = {}
    with RangeWatch() as watch:
        inward = messages.inward()
        results = messages.buckets.valuations_of(inward[-1])
        for decision in decisions_of(messages.nodes, inward, jointly=True):
            if decision.variables:
                cells = reader.cells(decision, states)
                assign(states, decision.variables, _first_of_the_best(algebra, cells))
    (best,), _ = returned(algebra, results, watch)
    return best, states


def _check_decodable(algebra: ValuationAlgebra[V], valuations: Sequence[V]) -> None:
    needs = "best_configuration needs a TableAlgebra whose valuations are single tables"
    require(algebra, "a valuation algebra", "scope", "combine", "marginalize", "leq")
    name, otherwise = type(algebra).__name__, "use optimize, with Policies"
    if not isinstance(algebra, TableAlgebra):
        raise CapabilityError(f"{needs}, and {name} is no TableAlgebra; {otherwise}")
    if (count := max(map(len, map(algebra.parts, valuations)), default=1)) > 1:
        raise InputError(f"{needs}, and these have {count} parts; {otherwise}")
    if replaced := overridden(algebra, TableAlgebra, "combine", "marginalize", "leq"):
        message = f"best_configuration finds the states by cells, and not by {name}.{replaced[0]}"
        warnings.warn(message, RuntimeWarning, stacklevel=4)


def _first_of_the_best(algebra: TableAlgebra[V], cells: Parts) -> int:
    worth = oriented(algebra, cells)[0].ravel()
    best = int(worth.argmax())
    if worth.dtype == object and not all(cell <= worth[best] for cell in worth):
        raise InputError("best_configuration needs cells that are totally ordered")
    return best


@front_door
def complements(
    algebra: ValuationAlgebra[V],
    valuations: Sequence[V],
    *,
    of: Iterable[int] | None = None,
    ordering: Ordering | Plan = "best",
    time_limit: float | None = None,
    memory_limit: float | None = None,
) -> list[V | None]:
    """For each valuation, combine all the others and marginalize to what they share with it.

    Combining a valuation with its complement gives the marginal of the whole on its scope. All
    complements together cost a few runs of :func:`solve`, and need no division. The complement
    of an only valuation is ``None``.

    Args:
        of: The positions of the valuations to answer for, in that order. The default is all.
    """
    budget = Budget.start(time_limit=time_limit, memory_limit=memory_limit)
    asked = list(range(len(valuations)) if of is None else of)
    messages, wanted = Messages(algebra, valuations, ordering, budget), set(asked)
    nodes, unstack = messages.nodes, messages.buckets.path.stacks.unstack
    with RangeWatch() as watch:
        # In this order, little is made twice if memory is short.
        leaves = [node for node in nodes.depth_first() if node < nodes.leaves and node in wanted]
        outside = {leaf: stack for leaf in leaves if (stack := messages.outward(leaf)) is not None}
    found, _ = returned(algebra, [unstack(stack, 0) for stack in outside.values()], watch)
    return list(map(dict(zip(outside, found, strict=True)).get, asked))
