"""The one loop of fusion (bucket elimination) over sets of valuations, and their checks."""

import time
from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, cast

from valalg.core.algebra.protocols import V, ValuationAlgebra, has, require
from valalg.core.algebra.sets import Policies
from valalg.core.algebra.table_algebra import TableAlgebra
from valalg.core.coverings.members import common_scope
from valalg.core.coverings.path import Path
from valalg.core.fusion.buckets import Buckets, Held
from valalg.core.fusion.results import StepStatistics, trace
from valalg.core.planning.entries import FewestEntries
from valalg.core.planning.ordering import Ordering
from valalg.core.planning.plans import (
    Plan,
    Precedence,
    as_pairs,
    plan,
    products_for,
    with_precedence,
)
from valalg.core.planning.products import Product
from valalg.errors import InputError, TimeLimitError
from valalg.limits import Budget
from valalg.tables import Table, Variable, cells, shape

Sets = Sequence[Sequence[V] | Policies]

MOST_ROWS_COUNTED = 32  # orderings need only know that a set of policies is huge


def as_sets(sets: Iterable[Sequence[V] | Policies]) -> list[Sequence[V] | Policies]:
    if not isinstance(sets, Iterable):
        raise InputError(
            f"sets must be a sequence of sets, not one {type(sets).__name__}; "
            "it is written [[valuation, …], Policies(…), …]"
        )
    return list(sets)


def choices_of(
    held: Held, sets: Sets[Any]
) -> tuple[tuple[tuple[int, ...], ...], tuple[dict[Variable, Table], ...]]:
    """Return the choices and the policies of each member of a final set."""
    choices, rows = trace(held.origin, held.stack.size, len(sets))
    of_policies = {source: s for source, s in enumerate(sets) if isinstance(s, Policies)}

    def policies_of(member: int) -> dict[Variable, Table]:
        return {
            p.variable: Table(p.given, rows[source][member].reshape(shape(p.given)))
            for source, p in of_policies.items()
        }

    indices = tuple([tuple(row.tolist()) for row in choices])
    members = range(held.stack.size)
    return indices, tuple([policies_of(member) if of_policies else {} for member in members])


class Made(NamedTuple):
    """A product that the loop has made, with its operands and its result."""

    product: Product
    operands: list[Held]
    result: Held


def products_to_make(buckets: Buckets, unpaired: Collection[int] = ()) -> list[Product]:
    """Return the products that carry out the plan in this algebra."""
    plan = buckets.plan
    if plan._is_dictated and buckets.path.sees_variables:
        # Its marginals may not commute, as sums and maxima do not, and pairing reorders them.
        unpaired = range(len(plan.scopes) + len(plan.steps))
    return products_for(plan, buckets.budget, unpaired, dense=buckets.path.count_entries is None)


def run(buckets: Buckets, sets: Sets[Any], *, last_step: bool = True) -> Iterator[Made]:
    """The one fusion loop. Make each product of the plan, and yield it."""
    plan = buckets.plan
    plural = _plural_slots(plan, sets)
    # How another pairing would change the number of members is not known.
    products = products_to_make(buckets, unpaired=plural)
    if not last_step:
        products = [product for product in products if product.step < len(plan.steps) - 1]
    buckets.sets = sets
    buckets.growths_left = _count_growths(plan, sets, plural)
    if buckets.approximation is not None:
        buckets.approximation.expect([len(product.inputs) for product in products])
    sample = next(members[0] for members in sets if not isinstance(members, Policies))
    algebra, stacks = buckets.path.algebra, buckets.path.stacks
    buckets.check_tables(products, stacks.stack([sample], tuple(algebra.scope(sample))))
    # The input sets have the first slots. The others hold results, each with its bytes.
    results: dict[int, tuple[Held, int]] = {}
    for product in products:
        buckets.start(product.step)
        operands, choice, sources, size = [], None, 0, 0
        for slot in product.inputs:
            if slot >= len(sets):
                operand, operand_size = results.pop(slot)
            elif isinstance(source := sets[slot], Policies):
                choice = source, slot
                continue
            else:
                operand_size = buckets.hold(operand := buckets.load(slot, source))
            operands.append(operand)
            sources |= operand.sources
            size += operand_size
        try:
            if choice is None:
                held = buckets.combine(operands, product.scope, product.message)
            else:  # choosing a state for each row is what eliminates a decision
                held = buckets.choose(buckets.combine(operands, product.scope, None), *choice)
                held = buckets.approximated(held)
        except TimeLimitError:
            buckets.check_time()  # a covering noticed first; name the step instead
            raise
        buckets.release(size)
        results[product.slot] = Held(held.stack, held.origin, sources), buckets.hold(held)
        yield Made(product, operands, held)


def timed_steps(buckets: Buckets, sets: Sets[Any]) -> Iterator[tuple[Held, StepStatistics]]:
    """Run the loop, and yield the latest result and the statistics of each step.

    Of steps that are fused, the last has all their time.
    """
    steps = buckets.plan.steps
    started, ended = time.perf_counter(), 0
    for product, _, held in run(buckets, sets):
        if (index := product.slot - len(sets)) < len(steps):  # it is the result of a step
            for fused in range(ended, index):
                yield held, StepStatistics._of_singles(fused, len(steps), steps[fused], 0.0)
            yield held, buckets.statistics(index, held, time.perf_counter() - started)
            started, ended = time.perf_counter(), index + 1


def final(buckets: Buckets, sets: Sets[Any]) -> Held:
    """Run the loop, and return its last set."""
    return deque(run(buckets, sets), maxlen=1)[0].result


def leftovers(buckets: Buckets, valuations: Sequence[V]) -> list[V]:
    """Run the loop on single valuations up to its last step, and return that step's operands."""
    factors = dict.fromkeys(buckets.plan.steps[-1].inputs)
    sets = [[valuation] for valuation in valuations]
    for product, _, held in run(buckets, sets, last_step=False):
        if product.slot in factors:
            factors[product.slot] = buckets.path.stacks.unstack(held.stack, 0)
    return [valuations[s] if s < len(valuations) else cast("V", factors[s]) for s in factors]


def _plural_slots(steps: Plan, sets: Sets[Any]) -> set[int]:
    """Return the slots of the sets, and of the steps' results, that may have several members."""
    plural = {slot for slot, s in enumerate(sets) if isinstance(s, Policies) or len(s) > 1}
    for slot, step in enumerate(steps.steps if plural else (), len(sets)):
        if not plural.isdisjoint(step.inputs):
            plural.add(slot)
    return plural


def _count_growths(steps: Plan, sets: Sets[Any], plural: set[int]) -> int:
    """Bound how often a set can grow, so that an allowed loss can be shared among those times.

    They are: each input of several members, each product of two such sets, and each policy row.
    """
    if not plural:
        return 0
    total = sum(cells(s.given) if isinstance(s, Policies) else len(s) > 1 for s in sets)
    listed = plural - {slot for slot, s in enumerate(sets) if isinstance(s, Policies)}
    return total + sum(max(0, len(listed.intersection(step.inputs)) - 1) for step in steps.steps)


def plan_sets(
    algebra: ValuationAlgebra[V],
    sets: Sets[V],
    keep: frozenset[Variable],
    ordering: Ordering | Plan,
    precedence: Precedence,
    budget: Budget,
) -> Plan:
    """Check the sets, and plan their elimination or check the plan given."""
    scopes, sizes, pairs = scopes_of(algebra, sets, precedence)
    if not isinstance(ordering, Plan):
        ordering = plan(
            scopes,
            keep=keep,
            ordering=ordering_for(algebra, sets, ordering),
            precedence=pairs,
            set_sizes=sizes,
            time_limit=budget.time_left,
        )
    elif scopes != list(map(frozenset, ordering.scopes)) or keep != set(ordering.steps[-1].scope):
        raise InputError("the plan was made for other scopes or another keep")
    elif pairs:
        ordering = with_precedence(ordering, pairs)
    check_policies(algebra, sets, keep)
    return ordering


def ordering_for(algebra: ValuationAlgebra[V], sets: Sets[V], ordering: Ordering) -> Any:
    """Let the ordering "best" follow the sets' entries, if the algebra counts them."""
    if not (isinstance(ordering, str) and ordering == "best" and has(algebra, "count_entries")):
        return ordering
    if (path := Path(algebra)).count_entries is None:
        return ordering
    # A set of policies is never listed. It counts as a table of one policy.
    return FewestEntries(
        [cells(s.scope) if isinstance(s, Policies) else sum(map(path.entries, s)) for s in sets]
    )


def scopes_of(
    algebra: ValuationAlgebra[V], sets: Sets[V], precedence: Precedence
) -> tuple[list[frozenset[Variable]], list[int], list[tuple[Variable, Variable]]]:
    """Return the sets' scopes and sizes, and `precedence` with what their policies add to it."""
    Path(algebra)  # which refuses an algebra that lacks one of the four methods
    if not sets:
        raise InputError("there are no sets to combine")
    scopes, sizes, pairs = [], [], as_pairs(precedence)
    for index, members in enumerate(sets):
        if isinstance(members, Policies):
            scopes.append(members.scope)
            sizes.append(members.variable.size ** min(cells(members.given), MOST_ROWS_COUNTED))
            pairs += [(members.variable, given) for given in members.given]
        else:
            scopes.append(common_scope(algebra, members, f"set {index}"))
            sizes.append(len(members))
    if all(isinstance(members, Policies) for members in sets):
        raise InputError("there are only Policies; some set must hold a valuation")
    return scopes, sizes, pairs


def check_policies(
    algebra: ValuationAlgebra[V], sets: Sets[V], keep: frozenset[Variable] = frozenset()
) -> None:
    """Refuse Policies that the algebra cannot apply, that are in `keep`, or that repeat."""
    chosen = Counter([s.variable for s in sets if isinstance(s, Policies)])
    if chosen and not isinstance(algebra, TableAlgebra):
        require(algebra, "Policies, without a TableAlgebra,", "rule")
    for variable, count in chosen.items():
        if variable in keep:
            raise InputError(f"{variable.name!r} has Policies, so it cannot be in keep")
        if count > 1:
            raise InputError(f"{variable.name!r} needs one set of Policies, not {count}")
