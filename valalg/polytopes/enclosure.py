"""Proving an upper bound on a mean in every network, by elimination in interval arithmetic.

The mean of g is at most a level if E[(g − level)·w] ≤ 0. That expectation is enclosed between two
tables, while children are eliminated before their parents. Each cell takes whichever member of a
row suits it best, though a network must take the same one for all cells. So the bound is always
true, and it is attained if the cells agree.
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from valalg import costs
from valalg.core.fusion.solving import solve
from valalg.core.planning.plans import plan
from valalg.errors import NotApplicableError
from valalg.limits import Budget
from valalg.polytopes.model import Conditional, Model
from valalg.tables import Array, Axes, Table, Variable, cells


class _Enclosure(NamedTuple):
    """Bounds on a table that hold in every network.

    Attributes:
        waiting: A conditional that is not yet in the bounds. It goes in when its variable is
            eliminated.
    """

    low: Table
    high: Table
    waiting: Conditional | None = None


@contextlib.contextmanager
def _within_floats() -> Iterator[None]:
    """Give up at an underflow, since the lost term might have decided the sign."""
    try:
        with np.errstate(under="raise"):
            yield
    except FloatingPointError:
        raise NotApplicableError("the weights span more than floats hold") from None


class _EnclosureAlgebra:
    """Interval arithmetic on tables. Only signs matter, so each case may be rescaled at will."""

    def __init__(self, case: Variable, budget: Budget) -> None:
        self._case, self._budget = case, budget

    def scope(self, a: _Enclosure, /) -> frozenset[Variable]:
        return a.low.scope.union(a.waiting.axes if a.waiting else ())

    def leq(self, a: _Enclosure, b: _Enclosure, /) -> bool:
        return a is b

    @_within_floats()
    def combine(self, a: _Enclosure, b: _Enclosure, /) -> _Enclosure:
        axes = self._affordable_axes((*a.low.variables, *b.low.variables))
        products = [
            x.aligned(axes) * y.aligned(axes) for x in (a.low, a.high) for y in (b.low, b.high)
        ]
        low, high = np.min(products, axis=0), np.max(products, axis=0)
        return self._scaled(axes, low, high)._replace(waiting=a.waiting or b.waiting)

    @_within_floats()
    def marginalize(self, a: _Enclosure, keep: frozenset[Variable], /) -> _Enclosure:
        conditional = a.waiting
        if conditional is None or conditional.variable in keep:
            return a
        others = [variable for variable in a.low.variables if variable not in conditional.axes]
        axes = self._affordable_axes((*others, *conditional.axes))
        low = -conditional.rows.reach(-a.low.expanded(axes).aligned(axes), self._budget)
        high = conditional.rows.reach(a.high.expanded(axes).aligned(axes), self._budget)
        return self._scaled(axes[:-1], low, high)

    def _affordable_axes(self, variables: Axes) -> Axes:
        """Return the variables without repeats, or raise if their table would not fit."""
        axes = tuple(dict.fromkeys(variables))
        self._budget.check_memory(
            costs.BYTES_PER_INTERVAL_CELL * cells(axes), "bounding by intervals"
        )
        return axes

    def _scaled(self, axes: Axes, low: Array, high: Array) -> _Enclosure:
        """Scale each case by a power of two, so that long products of weights do not underflow."""
        others = tuple([k for k, variable in enumerate(axes) if variable != self._case])
        _, exponent = np.frexp(np.maximum(-low, high).max(axis=others, keepdims=True))
        return _Enclosure(
            Table(axes, np.ldexp(low, -exponent)), Table(axes, np.ldexp(high, -exponent))
        )


def at_most(model: Model, gains: Table, levels: Array, budget: Budget) -> Array:
    """Tell, for each case, whether it is proved that no network's mean is above its level.

    Args:
        model: The networks.
        gains: The functions whose means are bounded, each of which is a case. The first variable
            numbers them, and the others are the model's.
        levels: A number for each case.
        budget: The limits.
    """
    case = gains.variables[0]
    one = Table((), 1.0)
    excess = gains - Table([case], levels)
    valuations = [_Enclosure(table, table) for table in (excess, *model.weights)]
    valuations += [_Enclosure(one, one, conditional) for conditional in model.conditionals]
    children_first = [
        (conditional.variable, parent)
        for conditional in model.conditionals
        for parent in conditional.parents
    ]
    algebra = _EnclosureAlgebra(case, budget)
    sets = [[valuation] for valuation in valuations]
    scopes, seconds = map(algebra.scope, valuations), budget.time_left
    steps = plan(
        scopes, keep=[case], ordering="min_fill", precedence=children_first, time_limit=seconds
    )
    # An enclosure has room for one waiting conditional, so no steps may be fused.
    one_by_one = itertools.pairwise(steps.order)
    result = solve(
        algebra, sets, keep=[case], ordering=steps, precedence=one_by_one, **budget.limits()
    )
    return np.asarray(result.valuations[0].high.values <= 0)
