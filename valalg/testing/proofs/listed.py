"""The domain of a finite list of cells. Its formulas are decided by trying every case.

An unknown is a position in the list. The real methods are called once on all pairs of cells, and
formulas look the results up.
"""

import contextlib
import itertools
import types
from collections.abc import Callable, Iterable, Iterator, Sequence
from numbers import Number
from typing import Any

import numpy as np
from typing_extensions import override

from valalg.core.algebra.shapes import called
from valalg.core.algebra.table_algebra import TableAlgebra, oriented
from valalg.core.tracing.terms import UntraceableError
from valalg.errors import InputError, LimitError
from valalg.limits import Budget
from valalg.tables import Array, Parts
from valalg.testing.proofs.domain import Cell, Domain, Example, Pairs, least_loss, scale_of
from valalg.testing.proofs.formulas import (
    ONE,
    TRUE,
    ZERO,
    Formula,
    all_of,
    evaluated,
    looked_up,
    number,
    unknown,
    unknowns_of,
)
from valalg.testing.proofs.lookups import with_lookups
from valalg.testing.proofs.obligations import FEW_CELLS, Obligation
from valalg.testing.proofs.tracing import Traces, on_arrays, reductions_in

_MOST_CELLS = 512  # in a list; a law of three cells then has 134 million cases
_MOST_CASES = 2**30  # of one formula
_MOST_RESULTS = 2**20  # of a real method, for one table of them
_CASES_AT_ONCE = 2**18
_NOT_LISTED = -1  # the position of a result that is none of the cells


def as_parts(cells: Iterable[Any], count: int, where: Callable[..., Any] | None) -> Parts:
    """Return the distinct cells that meet a condition, as an array for each of `count` parts."""
    try:
        given = list(itertools.islice(cells, _MOST_CELLS + 1))
        rows: Iterable[tuple[Any, ...]]
        if count == 1 or all(isinstance(cell, Number | np.bool_) for cell in given):
            rows = itertools.product(given, repeat=count)
        else:
            rows = map(tuple, given)
        listed = list(itertools.islice(rows, _MOST_CELLS + 1))
        distinct = list(dict.fromkeys(listed))
    except TypeError as error:
        raise InputError(f"cells must list numbers, or other hashable cells: {error}") from None
    if len(listed) > _MOST_CELLS:
        raise InputError(f"at most {_MOST_CELLS} cells can be listed; state them with where=")
    if wrong := [row for row in distinct if len(row) != count]:
        raise InputError(f"each cell must have {count} parts (see parts=), and {wrong[0]} has not")
    try:
        allowed = [row for row in distinct if where is None or where(*row)]
    except TypeError as error:
        raise InputError(f"where must take the parts of a cell (see parts=): {error}") from None
    if not allowed:
        raise InputError("there is no cell to prove anything about")
    return tuple(map(_as_array, zip(*allowed, strict=True)))


def _as_array(entries: Sequence[Any]) -> Array:
    are_numbers = all(isinstance(entry, int | float | np.number | np.bool_) for entry in entries)
    return np.array(entries) if are_numbers else np.fromiter(entries, object)


class ListedCells(Domain):
    """The cells in a list, which has an array for each part."""

    sort = "Int"

    def __init__(self, algebra: TableAlgebra[Any], cells: Parts, budget: Budget) -> None:
        super().__init__(algebra, len(cells))
        self._cells, self._size, self._budget = cells, len(cells[0]), budget
        self._positions = {cell: k for k, cell in enumerate(_rows(cells))}
        self._traces = Traces(algebra, [cells], with_lookups)
        self._tables: dict[str, Array] = {}
        # A2 takes a table with twice as many cells.
        self.few_cells = [n for n in FEW_CELLS if n <= 2 or self._size ** (2 * n) <= _MOST_RESULTS]

    @override
    def doubt(self) -> str:
        try:
            _ = self._traces.combination, self._traces.marginal, self._traces.orientation
            self._compare_in_the_dtypes_of_results()
        except UntraceableError as error:
            return str(error)
        return ""

    def _compare_in_the_dtypes_of_results(self) -> None:
        """A result need not act as the cell that it equals: True + True is not 2."""
        operations = self._combined, self._folded
        for results in (_on_all(operation, self._cells, 2) for operation in operations):
            if [part.dtype for part in results] == [part.dtype for part in self._cells]:
                continue
            positions, firsts = np.unique(self._positions_of(results), return_index=True)
            as_returned = tuple([part[firsts[positions != _NOT_LISTED]] for part in results])
            as_listed = tuple([part[positions[positions != _NOT_LISTED]] for part in self._cells])
            for operation in operations:
                left, right = (_on_all(operation, cells, 2) for cells in (as_returned, as_listed))
                if not all(map(np.array_equal, left, right)):
                    raise UntraceableError("results act otherwise than the cells that they equal")

    # --- The operations and the order, as tables ---

    @override
    def some_cells(self) -> Parts:
        return tuple([part.copy() for part in self._cells])

    @override
    def cell(self, name: str) -> Cell:
        return (unknown(name),)

    @override
    def is_allowed(self, a: Cell) -> Formula:
        return (a[0] >= ZERO) & (a[0] < number(self._size))

    @override
    def times(self, a: Cell, b: Cell) -> Cell:
        return (self._looked_up("combination", lambda: self._tabulated(self._combined, 2), a, b),)

    @override
    def marginal(self, *cells: Cell) -> Cell:
        name = f"marginal_of_{len(cells)}"
        return (self._looked_up(name, lambda: self._tabulated(self._folded, len(cells)), *cells),)

    @override
    def equal(self, a: Cell, b: Cell) -> Formula:
        return _position(a).equals(_position(b))

    @override
    def leq(self, a: Cell, b: Cell, directions: Sequence[str]) -> Formula:
        def table() -> Array:
            by_column = [x[:, None] <= x for x in self._columns(directions)]
            return np.where(np.all(by_column, axis=0), 1, 0)

        return self._looked_up("_".join(["leq", *directions]), table, a, b).equals(ONE)

    @override
    def loses_more(self, given: Pairs, claimed: Pairs, directions: Sequence[str]) -> Formula:
        """If some α shows that, the least one that suits the given pairs does."""

        def table() -> Array:
            scale, rows = scale_of(self.algebra), list(_rows(self._columns(directions)))
            losses = []
            for x in rows:
                self._budget.check_time()
                losses += [least_loss(scale, zip(x, y, strict=True)) for y in rows]
            ranks = {loss: rank for rank, loss in enumerate(sorted(set(losses)))}
            return np.reshape([ranks[loss] for loss in losses], (self._size, self._size))

        ((left, right),) = claimed
        loss = self._looked_up("rank_of_loss", table, left, right)
        return all_of(self._looked_up("rank_of_loss", table, a, b) < loss for a, b in given)

    def _looked_up(self, name: str, table: Callable[[], Array], *cells: Cell) -> Formula:
        if name not in self._tables:
            with _reporting_errors():
                self._tables[name] = table()
        return looked_up(name, self._tables[name], *map(_position, cells))

    def _tabulated(self, operation: Callable[..., Parts], arity: int) -> Array:
        """Return the position of what an operation gives, for every choice of its operands."""
        if self._size**arity > _MOST_RESULTS:
            raise UntraceableError(f"there are too many tables of {arity} cells to list")
        self._budget.check_time()
        results = _on_all(operation, self._cells, arity)
        return self._positions_of(results).reshape((self._size,) * arity)

    def _combined(self, a: Parts, b: Parts) -> Parts:
        return called(self.algebra.combine_cells, a, b)

    def _folded(self, *cells: Parts) -> Parts:
        tables = tuple([np.stack(part, axis=1) for part in zip(*cells, strict=True)])
        return called(self.algebra.marginalize_cells, tables, (1,))

    def _columns(self, directions: Sequence[str]) -> list[Array]:
        reordered: Any = types.SimpleNamespace(
            orient=self.algebra.orient, directions=directions, ordered=True
        )
        return oriented(reordered, self._cells)

    def _positions_of(self, cells: Parts) -> Array:
        return np.array([self._positions.get(cell, _NOT_LISTED) for cell in _rows(cells)])

    @override
    def reductions_unlike_a_fold(self, a: Cell, b: Cell) -> Iterator[Formula]:
        """Each reduction is tried here on all pairs. One that depends on another is not."""
        sums = self._tabulated(self._folded, 2)
        firsts, seconds = np.indices((self._size,) * 2).reshape(2, -1)
        apart = tuple([np.column_stack([part[firsts], part[seconds]]) for part in self._cells])
        together = tuple([part[sums.reshape(-1, 1)] for part in self._cells])
        for reduction in reductions_in(self._traces.marginal):
            of_two, of_one = (on_arrays([reduction], x, (1,))[0] for x in (apart, together))
            if reductions_in(reduction.operands) or not np.array_equal(of_two, of_one):
                yield TRUE

    # --- Deciding, and finding examples ---

    @override
    def is_satisfiable(self, formula: Formula, budget: Budget) -> bool:
        return self._first_solution(formula, budget) is not None

    @override
    def examples(
        self, obligation: Obligation, directions: Sequence[str], budget: Budget
    ) -> Iterator[Example]:
        if solution := self._first_solution(self.violation(obligation, directions), budget):
            yield {name: tuple([part[[k]] for part in self._cells]) for name, k in solution.items()}

    def _first_solution(self, formula: Formula, budget: Budget) -> dict[str, int] | None:
        """Try every case: the first unknowns in a loop, and the last ones all at once."""
        names = unknowns_of(formula)
        if self._size ** len(names) > _MOST_CASES:
            raise UntraceableError(f"there are too many choices of {len(names)} cells to list")
        at_once = max(k for k in range(len(names) + 1) if self._size**k <= _CASES_AT_ONCE)
        shape = (self._size,) * at_once
        for first in itertools.product(range(self._size), repeat=len(names) - at_once):
            budget.check_time()
            positions = [*first, *np.indices(shape, sparse=True)]
            (holds,) = evaluated([formula], dict(zip(names, positions, strict=True)))
            if holds.any():
                rest = np.unravel_index(np.broadcast_to(holds, shape).argmax(), shape)
                return dict(zip(names, [*first, *map(int, rest)], strict=True))
        return None

    @override
    def allows(self, parts: Parts) -> bool:
        return _NOT_LISTED not in self._positions_of(parts)


def _position(a: Cell) -> Formula:
    (position,) = a
    if position.operator == "table" and _NOT_LISTED in position.detail[1]:
        raise UntraceableError("some results are not among the cells")
    return position


def _rows(parts: Sequence[Array]) -> Iterator[tuple[Any, ...]]:
    return zip(*(part.tolist() for part in parts), strict=True)


def _on_all(operation: Callable[..., Parts], cells: Parts, arity: int) -> Parts:
    """Call an operation on every choice of its operands, the last one changing fastest."""
    choices = np.indices((size := len(cells[0]),) * arity).reshape(arity, size**arity)
    with _reporting_errors(), np.errstate(all="ignore"):
        results = operation(*(tuple([part[at] for part in cells]) for at in choices))
        return tuple([np.broadcast_to(part, choices.shape[1]) for part in results])


@contextlib.contextmanager
def _reporting_errors() -> Iterator[None]:
    try:
        yield
    except (UntraceableError, LimitError):
        raise
    except Exception as error:  # the user's own code may raise anything
        raise UntraceableError(f"on these cells, the algebra raises {error!r}") from None
