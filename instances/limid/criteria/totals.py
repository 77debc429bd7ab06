"""The total of some utilities as one small table, by way of chance variables for running totals.

Any function of the total is then one more utility, and its expectation an ordinary mean.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

import attrs
import numpy as np

from instances.limid.diagram import Diagram
from instances.limid.tables import extremes, squeezed
from instances.names import unused
from valalg import Budget, InputError, Policies, Table, Variable
from valalg.tables import Array, cells

_FAN = 4  # cells of the parents that one running total takes in, where totals repeat
_ROOM = 8  # cells per level that a sum may grow to, where they do not
_SMALL = 2**13  # cells; a sum that fits in these is never rounded
_GROUPS_PER_DOUBLING = 3  # of the distance from a focus
_SAME = 4e-15  # relative; sums of the same utilities in another order differ by less
_BYTES_PER_CELL = 8 * 6  # of a running total's table, and of what is compiled from it


def utilities_of(diagram: Diagram, of: Iterable[str] | None) -> list[Table]:
    """Return the tables of some value nodes, earliest first."""
    place = {name: index for index, name in enumerate(diagram.topological_order)}
    names = diagram.values if of is None else dict.fromkeys(diagram[name].name for name in of)
    nodes = [diagram[name] for name in names]
    for node in nodes:
        if node.kind != "value":
            raise InputError(f"{node.name!r} is a {node.kind} node, not a value node")
    nodes.sort(key=lambda node: max(map(place.__getitem__, node.parents), default=-1))
    return [squeezed(node.table) for node in nodes if node.table is not None]


@attrs.define
class Extension:
    """The variables that criteria add to a diagram.

    Attributes:
        levels: The most states of one. More totals than that are rounded.
        optimistic: Whether whatever is in doubt favours the criteria, which gives a bound, or
            goes against them, which gives a value that is sure to be reached.
        outcomes: The distribution of the objective's total under the best strategy so far.
        is_rounded: Whether more levels would be more exact.
        is_exact: Whether nothing was in doubt.
    """

    diagram: Diagram
    budget: Budget
    levels: int = attrs.field(default=0, kw_only=True)
    optimistic: bool = attrs.field(default=True, kw_only=True)
    outcomes: Mapping[float, float] | None = attrs.field(default=None, kw_only=True)
    chances: dict[Variable, Table] = attrs.field(factory=dict, init=False)
    choices: dict[Variable, Policies] = attrs.field(factory=dict, init=False)
    is_rounded: bool = attrs.field(default=False, init=False)
    is_exact: bool = attrs.field(default=True, init=False)

    def variable(self, kind: str, size: int) -> Variable:
        name = unused(f"{kind} {len(self.chances) + len(self.choices)}", self.diagram)
        return Variable(name, map(str, range(size)))

    def choice(self, kind: str, size: int) -> Variable:
        """Add a choice that is made blindly, beside the strategy."""
        variable = self.variable(kind, size)
        self.choices[variable] = Policies(variable)
        return variable

    def groups(self, numbers: Array, focus: float | None = None) -> tuple[Array, Array, Array]:
        """Make about `levels` groups. Return the least and most of each, and who is in which.

        Near a `focus` they get ever smaller, down to single numbers.
        """
        ordered, places = np.unique(numbers, return_inverse=True)
        starts = _is_new(ordered)
        ranks, half = starts.cumsum() - 1, self.levels // 2
        if (count := ranks[-1] + 1) > self.levels:
            self.is_rounded, self.is_exact = True, False
            # Even steps keep every error small, and even counts follow where the numbers crowd.
            labels = np.floor((ordered - ordered[0]) / np.ptp(ordered) * (half - 1))
            labels += ranks * half // count
            if focus is not None:
                away = ranks - ranks[abs(ordered - focus).argmin()]
                labels += np.sign(away) * np.floor(_GROUPS_PER_DOUBLING * np.log2(1 + abs(away)))
            starts = np.append(True, np.diff(labels) > 0)
        return ordered[starts], ordered[np.roll(starts, -1)], (starts.cumsum() - 1)[places]

    def total(
        self,
        utilities: Sequence[Table],
        *,
        is_good: bool = True,
        flat: tuple[float, float] = (-math.inf, math.inf),
    ) -> Table:
        """Return the sum, over a running total and the parents of the last utilities.

        Args:
            is_good: Whether a greater total favours the criterion.
            flat: Totals below the first are all alike to it, and so are those from the second on.
        """
        total, fan = Table((), 0.0), 1
        is_small = cells({variable for own in utilities for variable in own.variables}) <= _SMALL
        for index, utility in enumerate(utilities):
            more = cells(utility.scope - total.scope)
            if fan > 1 and more > 1 and fan * more > _FAN:
                least, most = extremes(utilities[index:])
                total = _clipped(total, flat[0] - most, flat[1] - least)
                size, count = total.values.size, _count_of(total)
                is_worth_it = 2 * count <= size and count <= self.levels
                if is_worth_it or (size * more > _ROOM * self.levels and not is_small):
                    total, fan = self._running(total, is_good == self.optimistic), 1
            fan *= cells(utility.scope - total.scope)
            self.check_memory(cells(total.scope | utility.scope))
            total = total + utility
        return total

    def _running(self, total: Table, round_up: bool) -> Table:
        lows, highs, states = self.groups(total.values.ravel())
        totals = highs if round_up else lows
        if len(totals) == 1:
            return Table((), totals[0])
        self.check_memory(len(states) * len(totals))
        variable = self.variable("total", len(totals))
        taken = states.reshape(*total.values.shape, 1) == np.arange(len(totals))
        self.chances[variable] = Table((*total.variables, variable), taken.astype(float))
        return Table([variable], totals)

    def check_memory(self, more: int) -> None:
        held = sum(table.values.size for table in self.chances.values())
        self.budget.check_memory(_BYTES_PER_CELL * (held + more), "the table of totals")


def _count_of(totals: Table) -> int:
    """Return how many different totals there are."""
    return int(_is_new(np.unique(totals.values)).sum())


def _is_new(ordered: Array) -> Array:
    return np.append(True, np.diff(ordered) > _SAME * abs(ordered[1:]))


def _clipped(total: Table, low: float, high: float) -> Table:
    """Make one of all the totals below `low`, and one of all from `high` on."""
    values = total.values
    values = np.where(values < low, values.min(), values)
    values = np.where(values >= high, values.min(where=values >= high, initial=math.inf), values)
    return Table(total.variables, values)
