"""Every configuration that attains the marginal on no variables, by backtracking.

A state that is best at its own node always leads to a solution. If combining is not strictly
monotone, others may too: under max-min, a worse cell does no harm while it stays above the
bottleneck. So each state is judged in its *context*, which is the worth of all the rest. That is
exact, and so the search meets no dead end.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from valalg import tolerances
from valalg.core.algebra.contents import numbers, with_floats
from valalg.core.propagation.decisions import (
    Decision,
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
        self._trail = [self._options(0)]

    def next(self) -> dict[Variable, int] | None:
        """Return the positions of the states in the next solution, or None after the last."""
        trail = self._trail
        while trail:
            self._tick()
            if not next(trail[-1], False):
                trail.pop()
            elif len(trail) == len(self._decisions):
                return self._states
            else:
                trail.append(self._options(len(trail)))
        return None

    def _options(self, index: int) -> Iterator[bool]:
        """Take each option of a decision that leads to a solution, and yield after each."""
        decision = self._decisions[index]
        for cell in self._good_cells(decision, self._settled[index]) if decision.variables else [0]:
            assign(self._states, decision.variables, cell)
            self._settled[index + 1] = self._settled[index]
            if not decision.later:
                self._pass_to_children(decision, index + 1)
            yield True

    def _good_cells(self, decision: Decision, settled: Parts | None) -> list[int]:
        reader = self._reader
        cells, marginal = reader.cells_and_marginal(decision, self._states)
        good = reader.same(cells, marginal, 0.0)
        if not good.all():
            in_context = self._times(self._times(settled, self._waiting[decision.node]), cells)
            assert in_context is not None
            good |= reader.same(in_context, self._best, self._tolerance)
        if not good.any():
            raise CapabilityError(
                "solutions need an algebra whose marginal picks the best state, as a maximum "
                f"does; in {type(reader.algebra).__name__}, no state of "
                f"{decision.variables[0].name!r} attains it"
            )
        return list(map(int, np.flatnonzero(good)))

    def _pass_to_children(self, decision: Decision, index: int) -> None:
        """Settle a node's valuations before decision `index`, and give its subtrees a context."""
        children = self._nodes.children[decision.node]
        waiting, following = self._waiting[decision.node], None
        for child, stack in zip(reversed(children), reversed(decision.operands), strict=True):
            if child < self._nodes.leaves:
                worth = self._reader.scalar(stack, self._states)
                self._settled[index] = self._times(self._settled[index], worth)
                continue
            if following is not None:
                waiting = self._times(waiting, self._reader.scalar(following, self._states))
            self._waiting[child], following = waiting, stack

    def _times(self, scalar: Parts | None, cells: Parts | None) -> Parts | None:
        if scalar is None or cells is None:
            return cells if scalar is None else scalar
        return self._reader.combine(cells, scalar)


def is_impossible(algebra: Any, total: Any, valuations: Sequence[Any]) -> bool:
    """Tell whether the marginal on no variables is the algebra's zero, which rules all out.

    The four methods do not name a zero, and the least value of a max-min problem acts as one. So
    it is taken to be a value that absorbs a better one, and holds no number but 0 or an infinity.
    """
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
