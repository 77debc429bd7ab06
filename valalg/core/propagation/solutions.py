"""Every configuration that attains the marginal on no variables, by backtracking.

A state that is best at its own node always leads to a solution. If combining is not strictly
monotone, others may too: under max-min, a worse cell does no harm while it stays above the
bottleneck. So each state is judged in its *context*, which is the worth of all the rest. That is
exact, and so the search meets no dead end.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from valalg import tolerances
from valalg.core.algebra.contents import numbers, with_floats
from valalg.core.algebra.protocols import has
from valalg.core.propagation.decisions import (
    Reader,
    are_same,
    assign,
    decisions_of,
)
from valalg.core.propagation.nodes import Nodes
from valalg.errors import CapabilityError
from valalg.tables import Parts, Stack, Variable


class Solutions:
    """The state of the search. In it, None stands for the combination of no valuations."""

    def __init__(
        self, reader: Reader, nodes: Nodes, inward: list[Stack], tick: Callable[[], None]
    ) -> None:
        self._reader, self._nodes, self._tick = reader, nodes, tick
        self._decisions = decisions_of(nodes, inward, jointly=reader.jointly)
        self._best = reader.scalar(inward[nodes.root], {})
        self._tolerance = tolerances.TIED_SOLUTIONS_PER_VALUATION * nodes.leaves
        self._states: dict[Variable, int] = {}
        # Before each decision, the worth of the valuations whose variables all have states.
        self._settled: list[Parts | None] = [None] * (len(self._decisions) + 1)
        # For each node that has been reached, the best worth of the subtrees that follow its own.
        self._waiting: dict[int, Parts | None] = {nodes.root: None}
        # For each decision so far, its good cells that are still to be taken, the next one last.
        self._untried: list[list[int]] = []
        self._depth = 0  # how many decisions have been taken; -1 once the search is over

    def next(self) -> dict[Variable, int] | None:
        """Return the positions of the states in the next solution, or None after the last.

        If it is interrupted, another call goes on from there.
        """
        while 0 <= self._depth < len(self._decisions):
            self._tick()
            if len(self._untried) == self._depth:
                self._untried.append(self._good_cells()[::-1])
            if cells := self._untried[-1]:
                self._take(cells[-1])
                cells.pop()
                self._depth += 1
            else:
                self._untried.pop()
                self._depth -= 1
        if self._depth < 0:
            return None
        self._depth -= 1
        return self._states

    def _good_cells(self) -> list[int]:
        """Return the cells of the present decision that lead to a solution."""
        reader, decision = self._reader, self._decisions[self._depth]
        if not decision.variables:
            return [0]
        options = reader.options(decision, self._states)
        cells = options.cells
        good = reader.same(cells, options.marginal, 0.0)
        if not good.all():
            context = self._times(self._settled[self._depth], self._waiting[decision.node])
            in_context = cells if context is None else reader.combine(cells, context)
            good |= reader.same(in_context, self._best, self._tolerance)
        if not good.any():
            raise CapabilityError(
                "solutions need an algebra whose marginal picks the best state, as a maximum "
                f"does; in {type(reader.algebra).__name__}, no state of "
                f"{decision.variables[0].name!r} attains it"
            )
        return list(map(int, options.among_all(np.flatnonzero(good))))

    def _take(self, cell: int) -> None:
        """Take the present decision. If it is its node's last, work out the children's contexts."""
        decision, settled = self._decisions[self._depth], self._settled[self._depth]
        assign(self._states, decision.variables, cell)
        children = zip(self._nodes.children[decision.node], decision.operands, strict=True)
        waiting, following = self._waiting[decision.node], None
        for child, message in [] if decision.later else reversed(list(children)):
            if child < self._nodes.leaves:
                settled = self._times(settled, self._reader.scalar(message, self._states))
                continue
            if following is not None:
                waiting = self._times(waiting, self._reader.scalar(following, self._states))
            self._waiting[child], following = waiting, message
        self._settled[self._depth + 1] = settled

    def _times(self, a: Parts | None, b: Parts | None) -> Parts | None:
        if a is None or b is None:
            return b if a is None else a
        return self._reader.combine(a, b)


def is_impossible(algebra: Any, total: Any, valuations: Sequence[Any]) -> bool:
    """Tell whether the marginal on no variables is the algebra's zero, which rules all out.

    A dominance key says so. But the four methods do not name a zero, and the least value of a
    max-min problem acts as one. So without a key, it is taken to be a value that absorbs a better
    one, and holds no number but 0 or an infinity.
    """
    if has(algebra, "dominance_key"):
        return algebra.dominance_key(total) is None
    found = numbers(total)
    if any(0 < abs(number) < math.inf for number in found):
        return False
    if 0 in found and any(-math.inf < x < 0 for a in valuations for x in numbers(a)):
        return False  # 0 is then one number among others

    def absorbs(other: Any) -> bool:
        is_absorbed = are_same(algebra, algebra.combine(total, other), total)
        return is_absorbed and not algebra.leq(other, total)

    with contextlib.suppress(Exception):  # the algebra may refuse a valuation that it did not make
        if absorbs(with_floats(total, np.ones_like, fractions=True, integers=True)):
            return True
    return any(absorbs(algebra.marginalize(a, frozenset())) for a in valuations)
