"""The way back down a join tree, on which each variable gets a state where it was summed out.

By then the variables of that node's separator have theirs. So its children's inward messages say
what each state is worth, with all below it still open.

What a state is worth is a valuation on no variables, or a *scalar*. A reader gives those of one
decision as *cells*: an array for each part, with an entry for each configuration.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from valalg.core.algebra.contents import evened
from valalg.core.algebra.guarded import combined_cells, hides_its_range
from valalg.core.algebra.protocols import has
from valalg.core.algebra.shapes import called
from valalg.core.algebra.shortcuts import overridden
from valalg.core.algebra.table_algebra import TableAlgebra, full_parts
from valalg.core.fusion.buckets import Buckets
from valalg.core.fusion.by_entries import by_entries
from valalg.core.propagation.nodes import Nodes
from valalg.errors import InputError
from valalg.tables import Array, Axes, Indices, Parts, Stack, Variable
from valalg.tables.ranges import in_range, watched
from valalg.tables.widened import is_widened, may_be_widened

Positions = Mapping[Variable, int]

_ALL = slice(None)


class Decision(NamedTuple):
    """Variables that get their states together.

    Attributes:
        node: Where they were summed out.
        operands: The inward messages of its children.
        variables: Those that it decides, if any.
        later: The others that the node sums out, and that are still open.
    """

    node: int
    operands: list[Stack]
    variables: Axes
    later: Axes = ()

    @property
    def given(self) -> Axes:
        """The variables of the operands that have their states already."""
        free = self.variables + self.later
        return tuple({v: None for stack in self.operands for v in stack.axes if v not in free})


class Options(NamedTuple):
    """What the configurations of a decision are worth.

    Attributes:
        marginal: The one cell that marginalizing makes of the `cells`.
        positions: If impossible configurations are left out, those that the cells stand for.
    """

    cells: Parts
    marginal: Parts
    positions: Indices | None = None

    def among_all(self, cells: Indices) -> Indices:
        """Return the configurations that some of the cells stand for."""
        return cells if self.positions is None else self.positions[cells]


def decisions_of(nodes: Nodes, inward: list[Stack], *, jointly: bool) -> list[Decision]:
    """Return the decisions of the inner nodes, depth first: one for each, or for each variable."""
    decisions = []
    for node in nodes.depth_first():
        if operands := [inward[child] for child in nodes.children[node]]:
            # Of equal cells the first is taken, so the later variables choose first.
            gone = nodes.summed_out(node)[::-1]
            if jointly or not gone:
                decisions.append(Decision(node, operands, gone))
            else:
                decisions += [
                    Decision(node, operands, gone[i : i + 1], gone[i + 1 :])
                    for i in range(len(gone))
                ]
    return decisions


def assign(states: dict[Variable, Any], variables: Axes, cell: Any) -> None:
    """Give variables the states of one of their decision's cells, or of an array of cells."""
    for variable in reversed(variables):
        cell, states[variable] = divmod(cell, variable.size)


class TableReader:
    """Reads the scalars of a table algebra from its arrays, many variables at a time."""

    jointly = True

    def __init__(self, algebra: TableAlgebra[Any], parts: int) -> None:
        self.algebra, self._hides = algebra, hides_its_range(algebra, parts)

    def cells(self, decision: Decision, states: Positions) -> Parts:
        """Return what each configuration of a decision's variables is worth."""
        free, sizes = decision.variables, [variable.size for variable in decision.variables]
        block = functools.reduce(self.combine, [_given(s, states, free) for s in decision.operands])
        if len(free) == 1 and all(part.size == sizes[0] for part in block):
            return block
        return tuple([np.broadcast_to(part, (1, *sizes)).reshape(1, -1) for part in block])

    def options(self, decision: Decision, states: Positions) -> Options:
        """Return those cells, with their marginal."""
        cells = self.cells(decision, states)
        folded = in_range(lambda a: called(self.algebra.marginalize_cells, a, (1,)), cells)
        return Options(cells, tuple([part[:, None] for part in folded]))

    def scalar(self, stack: Stack, states: Positions) -> Parts:
        """Return the one cell of a message whose variables all have states."""
        return tuple([part[:, None] for part in _given(stack, states, ())])

    def combine(self, a: Parts, b: Parts) -> Parts:
        """Combine cell by cell."""
        return combined_cells(self.algebra, a, b, hides=self._hides)

    def same(self, cells: Parts, scalar: Parts, tolerance: float) -> Array:
        """Tell for each cell whether it equals the scalar, with floats within a tolerance."""
        masks = [_equal_cells(a[0], b[0], tolerance) for a, b in zip(cells, scalar, strict=True)]
        return functools.reduce(np.logical_and, masks)


def _given(stack: Stack, states: Positions, free: Axes) -> Parts:
    """Fix all but the `free` variables of a stack of one member, and align it over those."""
    index = (_ALL, *[_ALL if variable in free else states[variable] for variable in stack.axes])
    parts = tuple([part[index] for part in full_parts(stack)])
    if len(free) == 1 and parts[0].ndim == 2:  # the usual case needs no aligning
        return parts
    return Stack(tuple([v for v in stack.axes if v in free]), parts, 1).aligned(free)


def _equal_cells(cells: Array, one: Array, tolerance: float) -> Array:
    equal = np.asarray(cells == one, bool)
    number = one[0]
    is_rounded = isinstance(number, float | np.floating) or is_widened(number)
    if not (tolerance and is_rounded and abs(number) < math.inf):
        return equal
    if cells.dtype.kind == "f" and not may_be_widened(cells):
        tolerance *= float(np.finfo(cells.dtype).eps / np.finfo(float).eps)
    with np.errstate(all="ignore"):
        return np.asarray(equal | (abs(cells - one) <= abs(number) * tolerance), bool)


class RestrictingReader:
    """Reads the scalars of any algebra by its ``restrict``, one variable at a time.

    Its cells are one array of valuations.
    """

    jointly = False

    def __init__(self, buckets: Buckets) -> None:
        self.algebra: Any = buckets.path.algebra
        self._path, self._check_memory = buckets.path, buckets.check_memory

    def options(self, decision: Decision, states: Positions) -> Options:
        """Return what each state of a decision's variable is worth, unless it is impossible."""
        (variable,), block = decision.variables, self._block(decision, states)
        names, positions = variable.states, None
        if has(self.algebra, "possible_states"):
            possible = set(map(variable.index, self.algebra.possible_states(block, variable)))
            positions = np.array(sorted(possible), np.intp)
            names = tuple([variable.states[position] for position in positions])
        scalars = self._path.each(
            lambda name: self.algebra.restrict(block, {variable: name}), names
        )
        marginal = watched(self.algebra.marginalize, block, frozenset())
        return Options(_as_cells(scalars), _as_cells([marginal]), positions)

    def _block(self, decision: Decision, states: Positions) -> Any:
        """Combine a decision's operands, given the states so far, and keep only its variable."""
        path, free = self._path, decision.variables + decision.later
        operands = [self._restricted(stack, states, free) for stack in decision.operands]
        if path.count_entries is not None:
            scopes = [tuple([v for v in free if v in stack.axes]) for stack in decision.operands]
            stacks = [path.stacks.stack([a], x) for a, x in zip(operands, scopes, strict=True)]
            block = by_entries(path, stacks, free, decision.variables, self._check_memory)
            return path.stacks.unstack(block, 0)
        whole = watched(functools.reduce, self.algebra.combine, operands)
        if not decision.later:
            return whole
        return watched(self.algebra.marginalize, whole, frozenset(decision.variables))

    def _restricted(self, stack: Stack, states: Positions, free: Axes) -> Any:
        valuation = self._path.stacks.unstack(stack, 0)
        fixed = {v: v.states[states[v]] for v in stack.axes if v not in free}
        if not fixed:
            return valuation
        restricted = self.algebra.restrict(valuation, fixed)
        if restricted is None or not fixed.keys().isdisjoint(self.algebra.scope(restricted)):
            raise InputError("restrict must return a valuation without the variables that it fixes")
        return restricted

    def scalar(self, stack: Stack, states: Positions) -> Parts:
        """Return the one cell of a message whose variables all have states."""
        return _as_cells([self._restricted(stack, states, ())])

    def combine(self, a: Parts, b: Parts) -> Parts:
        """Combine each of the cells `a` with the one cell `b`."""
        return _as_cells([watched(self.algebra.combine, scalar, b[0][0]) for scalar in a[0]])

    def same(self, cells: Parts, scalar: Parts, tolerance: float) -> Array:
        """Tell for each cell whether it equals the scalar, with floats within a tolerance."""
        is_same = functools.partial(are_same, self.algebra)
        return np.array(self._path.each(is_same, list(cells[0]), scalar[0][0], tolerance), bool)


def _as_cells(scalars: list[Any]) -> Parts:
    return (np.fromiter(scalars, object, len(scalars)),)


def are_same(algebra: Any, a: Any, b: Any, tolerance: float = 0.0) -> bool:
    """Tell whether each valuation dominates the other, with floats within a relative tolerance."""
    if algebra.leq(a, b) and algebra.leq(b, a):
        return True
    x, y = evened(a, b, tolerance, 0.0) if tolerance else (a, b)
    return (x is not a or y is not b) and are_same(algebra, x, y)


Reader = TableReader | RestrictingReader


def reader_for(buckets: Buckets, parts: int) -> Reader:
    """Return the fastest reader that suits an algebra, whose stacks have so many parts."""
    algebra = buckets.path.algebra
    if not isinstance(algebra, TableAlgebra) or buckets.path.sees_variables:
        return RestrictingReader(buckets)
    if overridden(algebra, TableAlgebra, "leq", "restrict"):
        return RestrictingReader(buckets)
    return TableReader(algebra, parts)
