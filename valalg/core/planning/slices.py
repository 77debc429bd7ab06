"""Choosing the variables to fix, so that a plan that does not fit in memory runs in slices.

This is cutset conditioning (Pearl, 1988). Variables are fixed one at a time, and after each the
order is annealed to suit what is left, as by Gray and Kourtis (2021).
"""

import random
from collections.abc import Callable, Sequence
from typing import NamedTuple

from valalg import costs
from valalg.core.planning.plans import Plan, plan, products_for
from valalg.core.planning.products import most_held
from valalg.core.planning.steps import Step
from valalg.core.planning.trees import MOST_VARIABLES, ProductTree
from valalg.limits import Budget
from valalg.tables import Axes, Variable, cells

_MOST_SLICES = 10**12
_TABLES_AT_ONCE = 3  # a first guess at how many of the largest tables memory must hold
# A bucket is eliminated once for all slices if it is this many times smaller than the largest.
_SMALL_BUCKET_RATIO = 64
_SHARE_FOR_ANNEALING = 0.03  # of the time of the work, after each variable
_MOST_CELLS_TO_SPEND = 1e7  # likewise


class Slices(NamedTuple):
    """How to carry out a plan in slices.

    Attributes:
        variables: There is a slice for each of their configurations.
        shared: What is done once, first. Its last step is not made.
        each: The plan of a slice, for what `shared` leaves, without `variables`.
    """

    variables: Axes
    shared: Plan
    each: Plan

    @property
    def work(self) -> int:
        """The cells of all the products of all slices, and of those that they share."""
        shared = sum([step.cells for step in self.shared.steps[:-1]])
        return shared + cells(self.variables) * self.each.work

    def whole(self) -> Plan:
        """Return the one plan that has the same order."""
        order = self.shared.order + self.each.order + self.variables[::-1]
        return plan(self.shared.scopes, keep=self.each.steps[-1].scope, ordering=order)


def bytes_needed(elimination: Plan, per_cell: int, budget: Budget, *, last_step: bool) -> int:
    """Bound the memory that the solver counts for a plan of single tables."""
    end = len(elimination.steps) - (not last_step)
    products = [product for product in products_for(elimination, budget) if product.step < end]
    # Between more than two operands, a product may come to hold all of its scope.
    largest = max([cells(p.scope if len(p.inputs) > 2 else p.message) for p in products], default=0)
    on_the_way = max([cells(p.scope) for p in products if len(p.inputs) > 2], default=0)
    inputs = max([_cells_of_inputs(elimination, p.inputs) for p in products], default=0)
    held = per_cell * (most_held(products) + on_the_way + inputs)
    return held + min(per_cell * largest, costs.BYTES_PER_PIECE)


def _cells_of_inputs(elimination: Plan, slots: Sequence[int]) -> int:
    scopes = elimination.scopes
    return sum([cells(scopes[slot]) for slot in slots if slot < len(scopes)])


def slices_for(elimination: Plan, per_cell: int, budget: Budget) -> Slices | None:
    """Return slices that fit the memory limit, or None if no sensible number of them would."""
    keep = elimination.steps[-1].scope
    room = budget.memory_limit / per_cell / _TABLES_AT_ONCE
    if elimination.largest_table > _MOST_SLICES * max(1, int(room)):
        return None
    # Fixing a variable cannot help the small buckets at the start, so they are set aside.
    small, large = _split(elimination, lambda step: step.cells * _SMALL_BUCKET_RATIO <= room)
    if len(large) > MOST_VARIABLES:
        return None
    start = _planned(elimination.scopes, small, (*large, *keep), budget)
    cutset = _Cutset(start.leftover, large, keep, budget)
    while room >= cells(keep) and cutset.grow_to_fit(room):
        slices = _slices(elimination, cutset.variables, small + cutset.order, room, budget)
        if _bytes_of_slices(slices, per_cell, budget) <= budget.memory_limit:
            return slices
        room /= 2
    return None


def _bytes_of_slices(slices: Slices, per_cell: int, budget: Budget) -> int:
    shared = slices.shared
    made = [slot for slot in shared.steps[-1].inputs if slot >= len(shared.scopes)]
    left = sum([cells(shared.steps[slot - len(shared.scopes)].message) for slot in made])
    # A result for each state of each variable waits to be folded, and is copied for that.
    waiting = 2 * sum([v.size for v in slices.variables]) * slices.each.steps[-1].cells
    return max(
        bytes_needed(shared, per_cell, budget, last_step=False),
        bytes_needed(slices.each, per_cell, budget, last_step=True) + per_cell * (left + waiting),
    )


class _Cutset:
    """A growing list of variables to fix, and an order for the others."""

    def __init__(
        self, scopes: list[Axes], order: list[Variable], keep: Axes, budget: Budget
    ) -> None:
        self._budget, self._noise = budget, random.Random(0)
        self._all = (*order, *keep)
        number = {variable: v for v, variable in enumerate(self._all)}
        numbered = [[number[variable] for variable in scope] for scope in scopes]
        self._eliminated = range(len(order))
        self._tree = ProductTree(numbered, [v.size for v in self._all], self._eliminated)
        self.variables: Axes = ()

    @property
    def order(self) -> list[Variable]:
        order = [self._all[v] for v in self._tree.order()]
        return [variable for variable in order if variable not in self.variables]

    def grow_to_fit(self, room: float) -> bool:
        """Fix variables until no table has more cells than `room`. Tell whether that worked."""
        tree = self._tree
        while True:
            self._budget.check_time("choosing slices")
            cells_to_spend = _SHARE_FOR_ANNEALING * tree.work() * cells(self.variables)
            sweeps = int(min(cells_to_spend, _MOST_CELLS_TO_SPEND) / tree.cells_per_sweep)
            tree.anneal(sweeps, self._noise, self._budget)
            largest = max(range(len(tree.children)), key=tree.cells)
            if tree.cells(largest) <= room:
                return True
            options = [
                v for v in tree.message(largest) if v in self._eliminated and self._all[v].size > 1
            ]
            if not options or cells(self.variables) > _MOST_SLICES:
                return False
            # Work that does not involve the variable is repeated for each of its states.
            chosen = max(options, key=lambda v: tree.work(involving=v))
            tree.fix(chosen)
            self.variables += (self._all[chosen],)


def _slices(
    elimination: Plan, variables: Axes, order: list[Variable], room: float, budget: Budget
) -> Slices:
    """Split an order into what all slices share, and what each does."""
    scopes, keep, fixed = elimination.scopes, elimination.steps[-1].scope, set(variables)

    def is_cheap(step: Step) -> bool:
        return step.cells * _SMALL_BUCKET_RATIO <= room or fixed.isdisjoint(step.scope)

    once, rest = _split(_planned(scopes, order, keep + variables, budget), is_cheap)
    shared = _planned(scopes, once, (*rest, *variables, *keep), budget)
    narrowed = [tuple([v for v in scope if v not in fixed]) for scope in shared.leftover]
    return Slices(variables, shared, _planned(narrowed, rest, keep, budget))


def _split(
    elimination: Plan, is_cheap: Callable[[Step], bool]
) -> tuple[list[Variable], list[Variable]]:
    """Return the variables whose steps are cheap and rest only on such steps, and the others."""
    cheap, others, other_slots = list[Variable](), list[Variable](), set[int]()
    for slot, step in enumerate(elimination.steps[:-1], len(elimination.scopes)):
        if is_cheap(step) and other_slots.isdisjoint(step.inputs):
            cheap.append(step.scope[0])
        else:
            others.append(step.scope[0])
            other_slots.add(slot)
    return cheap, others


def _planned(scopes: Sequence[Axes], order: list[Variable], keep: Axes, budget: Budget) -> Plan:
    return plan(scopes, keep=keep, ordering=order, time_limit=budget.time_left)
