"""The products that carry out the steps of a plan.

A step eliminates one variable, and so stores nearly its whole bucket. But the steps after it often
have buckets that lie within its own. Large steps of that kind are *fused*: their operands are
paired in a good order, and each product sums out at once all that nothing else mentions. By A1 to
A3 the result is the same. Far less is stored, and a sum of products is one matrix product.
"""

import random
from collections.abc import Collection, Sequence
from typing import NamedTuple

from valalg.core.planning.steps import Step
from valalg.core.planning.trees import ProductTree
from valalg.limits import Budget
from valalg.tables import Axes, Variable, cells

_FEWEST_CELLS_TO_FUSE = 2**9  # a smaller bucket gains nothing
# The annealing of a pairing takes about this share of the time of one pass over its bucket.
_SHARE_FOR_PAIRING = 0.1
_MOST_SWEEPS = 200
_CELLS_OUT_OF_REACH = 2**44  # no such table is ever made, so its pairing hardly matters


class Product(NamedTuple):
    """Sets that are combined, and marginalized at once.

    Attributes:
        step: The position of the step whose bucket holds it.
        inputs: The slots of its operands. They are numbered as in :class:`Step`, and results that
            belong to no step come after all others.
        slot: The slot of its result.
        scope: The variables of its operands.
        message: The variables of its result.
    """

    step: int
    inputs: tuple[int, ...]
    slot: int
    scope: Axes
    message: Axes


def products_of(
    scopes: Sequence[Axes],
    steps: Sequence[Step],
    in_turn: Collection[Variable],
    unpaired: Collection[int],
    budget: Budget,
    *,
    dense: bool = True,
) -> list[Product]:
    """Return the products of a plan, in the order in which they are made.

    Args:
        scopes: Those of the input sets.
        in_turn: Variables that must be eliminated alone, and in their own step.
        unpaired: The slots of the results whose operands must meet in their own step. Their
            products only sum out sooner.
        dense: Whether a valuation's size follows from its scope. If not, the operands of fused
            steps make one product, and are paired only when their sizes are known.
    """
    first = len(scopes)
    plain = [
        Product(index, step.inputs, first + index, step.scope, step.message)
        for index, step in enumerate(steps)
    ]
    fused: dict[int, list[Product]] = {}  # what replaces the plain products, by step
    scope_of = [*scopes, *(product.message for product in plain)]
    for chain in _chains(plain, steps, in_turn, unpaired):
        if chain[0].slot in unpaired:
            fused |= {p.step: [p._replace(message=chain[-1].message)] for p in chain}
        else:
            fused |= {p.step: [] for p in chain}
            # All the operands are ready only by the chain's last step.
            fused[chain[-1].step] = _paired(chain, scope_of, budget, dense)
    if not fused:
        return plain
    return [product for p in plain for product in fused.get(p.step, [p])]


def _chains(
    plain: list[Product],
    steps: Sequence[Step],
    in_turn: Collection[Variable],
    unpaired: Collection[int],
) -> list[list[Product]]:
    """Return each large bucket, with the later ones that lie within it and can be fused with it."""
    chains = []
    ending_in: dict[int, list[Product]] = {}  # by the slot of the chain's result
    for product, step in zip(plain, steps, strict=True):
        is_last = step.variable is None
        if step.variable in in_turn or (is_last and step.cells >= _CELLS_OUT_OF_REACH):
            continue
        # The last step stays apart, since some callers want its operands.
        may_join = not is_last and (product.slot not in unpaired or len(step.inputs) == 1)
        for slot in step.inputs if may_join else ():
            if slot in ending_in and len(ending_in[slot][-1].message) == len(step.scope):
                ending_in[product.slot] = ending_in.pop(slot)
                ending_in[product.slot].append(product)
                break
        else:
            if step.cells >= _FEWEST_CELLS_TO_FUSE:
                chains.append([product])
                ending_in[product.slot] = chains[-1]
    return chains


def _paired(
    chain: list[Product], scope_of: list[Axes], budget: Budget, dense: bool
) -> list[Product]:
    """Pair the operands of a chain. `scope_of` gains a slot for each result on the way."""
    budget.check_time("planning")
    step, bucket, last = chain[0].step, chain[0].scope, chain[-1]
    within = {product.slot for product in chain}
    slots = [slot for product in chain for slot in product.inputs if slot not in within]
    if not dense or len(slots) == 1 or (len(slots) == 2 and len(chain) == 1):
        return [Product(step, tuple(slots), last.slot, bucket, last.message)]

    number = {variable: v for v, variable in enumerate(bucket)}
    scopes = [[number[variable] for variable in scope_of[slot]] for slot in slots]
    gone = range(len(bucket) - len(last.message))
    tree = ProductTree(scopes, [variable.size for variable in bucket], gone, one_root=True)
    if len(slots) > 2 and cells(bucket) < _CELLS_OUT_OF_REACH:
        sweeps = min(_MOST_SWEEPS, int(_SHARE_FOR_PAIRING * cells(bucket) / tree.cells_per_sweep))
        tree.anneal(sweeps, random.Random(0), budget)
        budget.check_time("planning")  # a pairing that was cut short must not be kept

    products = []
    slot_of = dict(enumerate(slots))  # by node

    def make(node: int, *inputs: int) -> None:
        scope = sorted({v for slot in inputs for v in scope_of[slot]}, key=number.__getitem__)
        if node in tree.roots:
            slot_of[node] = slot = last.slot
        else:
            slot_of[node] = slot = len(scope_of)
            scope_of.append(tuple([bucket[v] for v in tree.message(node)]))
        products.append(Product(step, inputs, slot, tuple(scope), scope_of[slot]))

    for leaf, slot in enumerate(slots):
        if len(tree.message(leaf)) < len(scope_of[slot]):  # it alone mentions some variable
            make(leaf, slot)
    for node in tree.products():
        make(node, *[slot_of[child] for child in tree.children[node]])
    return products


def most_held(products: Sequence[Product]) -> int:
    """Return the most cells that the results of `products` hold at one time."""
    held: dict[int, int] = {}
    total = most = 0
    for product in products:
        held[product.slot] = cells(product.message)
        total += held[product.slot]
        most = max(most, total)
        total -= sum([held.pop(slot, 0) for slot in product.inputs])
    return most
