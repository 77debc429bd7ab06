"""Other questions that one run of the fusion loop answers when each set has one member."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from valalg.core.algebra.guarded import combined_cells, hides_its_range
from valalg.core.algebra.protocols import V, ValuationAlgebra, require
from valalg.core.algebra.shortcuts import overridden
from valalg.core.algebra.table_algebra import TableAlgebra, full_parts, oriented
from valalg.core.fusion.buckets import Buckets, Held
from valalg.core.fusion.loop import Made, leftovers, plan_sets, run
from valalg.core.fusion.overrun import returned
from valalg.core.planning.ordering import Ordering
from valalg.core.planning.plans import Plan
from valalg.errors import CapabilityError, InputError
from valalg.limits import Budget, front_door
from valalg.tables import Array, Axes, Parts, Stack, Variable
from valalg.tables.ranges import RangeWatch
from valalg.tables.variables import as_variables

_ALL = slice(None)


def _collect(
    algebra: ValuationAlgebra[V], valuations: Sequence[V], ordering: Ordering | Plan, budget: Budget
) -> tuple[Buckets, list[Made]]:
    """Run the loop, and keep the operands and the result of every product."""
    sets = [[valuation] for valuation in valuations]
    buckets = Buckets(
        algebra, plan_sets(algebra, sets, frozenset(), ordering, (), budget), None, budget
    )
    history = []
    for made in run(buckets, sets):
        buckets.hold(made.result)
        history.append(made)
    return buckets, history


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
    as in max-product and min-plus.
    """
    budget = Budget.start(time_limit=time_limit, memory_limit=memory_limit)
    _check_decodable(algebra, valuations)
    with RangeWatch() as watch:
        buckets, history = _collect(algebra, valuations, ordering, budget)
        results = buckets.finished(history[-1].result)
        states = _decode(algebra, history)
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


def _decode(algebra: TableAlgebra[V], history: list[Made]) -> dict[Variable, int]:
    """Go back down the products, and give what each summed out its best states given the rest."""
    states: dict[Variable, int] = {}
    hides = hides_its_range(algebra, 1)
    for product, operands, _ in reversed(history):
        # Of equal cells the first is taken, so the later variables choose first.
        gone = tuple([variable for variable in reversed(product.scope) if variable not in states])
        if not gone:
            continue
        block: Parts | None = None  # the product's cells for all their states
        for stack, *_ in operands:
            cells = (_given(stack, states, gone),)
            block = cells if block is None else combined_cells(algebra, block, cells, hides=hides)
        assert block is not None
        worth = oriented(algebra, block)[0].ravel()
        best = int(worth.argmax())
        if worth.dtype == object and not all(cell <= worth[best] for cell in worth):
            raise InputError("best_configuration needs cells that are totally ordered")
        for variable in reversed(gone):
            best, states[variable] = divmod(best, variable.size)
    return states


def _given(stack: Stack, states: dict[Variable, int], free: Axes) -> Array:
    """Fix the variables of a stack of one table that have `states`, and align it over `free`."""
    index: Any = (_ALL, *[states.get(variable, _ALL) for variable in stack.axes])
    cells: Array = full_parts(stack)[0][index]
    if len(free) == 1 and cells.ndim == 2:  # the usual case needs no aligning
        return cells
    return Stack(tuple([v for v in stack.axes if v not in states]), (cells,), 1).aligned(free)[0]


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
    with RangeWatch() as watch:
        buckets, history = _collect(algebra, valuations, ordering, budget)
        outside = _distribute(buckets, history, asked)
    unstack = buckets.path.stacks.unstack
    found, _ = returned(algebra, [unstack(stack, 0) for stack in outside.values()], watch)
    return list(map(dict(zip(outside, found, strict=True)).get, asked))


def _distribute(buckets: Buckets, history: list[Made], asked: list[int]) -> dict[int, Stack]:
    """Go back down the plan, and return the complement of each input asked for.

    This is the outward pass of Shenoy and Shafer (1990). An operand's complement combines the other
    operands of its product with the complement of that product's result.
    """
    needed = set(asked)
    for product, *_ in history:
        if not needed.isdisjoint(product.inputs):
            needed.add(product.slot)
    outside: dict[int, Stack] = {}
    while history:
        product, operands, _ = history.pop()
        buckets.start(product.step)
        above = outside.pop(product.slot, None)
        # Halving shares the partial products, so k inputs cost k log k combinations.
        pending = [(0, len(operands), [] if above is None else [Held(above, None)])]
        while pending:
            low, high, others = pending.pop()
            if needed.isdisjoint(product.inputs[low:high]):
                continue
            if others:
                wanted = {v for held in operands[low:high] for v in held.stack.axes}
                wanted &= {v for held in others for v in held.stack.axes}
                axes = tuple([v for v in product.scope if v in wanted])
                others = [buckets.combine(others, product.scope, axes)]
            if high - low > 1:
                middle = (low + high) // 2
                pending.append((low, middle, others + operands[middle:high]))
                pending.append((middle, high, others + operands[low:middle]))
            elif others:
                outside[product.inputs[low]] = others[0].stack
    return outside
