"""A domain is the cells that a proof is about. It turns an obligation into a formula."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any, Literal

import attrs
import numpy as np

from valalg.core.algebra.scales import LogScale, RatioScale
from valalg.core.algebra.shortcuts import overridden
from valalg.core.algebra.table_algebra import TableAlgebra
from valalg.core.tracing.terms import UntraceableError
from valalg.limits import Budget
from valalg.tables import Axes, Parts, Table, Variable
from valalg.testing.proofs.formulas import Formula, all_of
from valalg.testing.proofs.obligations import FEW_CELLS, Obligation

Cell = tuple[Formula, ...]
Pairs = Sequence[tuple[Cell, Cell]]
Example = Mapping[str, Parts]  # for the name of each cell, an array of one entry for each part
Scale = Literal["ratio", "log"]


class Domain(ABC):
    """The allowed cells, with an algebra's operations and order on them as formulas.

    A method raises ``UntraceableError`` if there is no formula for what it is asked.

    Attributes:
        sort: What the unknowns of its formulas are in SMT-LIB.
        few_cells: The numbers of cells on which to try a marginal that is no fold.
    """

    sort: str
    few_cells: Sequence[int] = FEW_CELLS

    def __init__(self, algebra: TableAlgebra[Any], count: int) -> None:
        self.algebra, self.count = algebra, count

    def doubt(self) -> str:
        """Say why its formulas may not describe the algebra on tables of every shape, if so."""
        return ""

    @abstractmethod
    def some_cells(self) -> Parts:
        """Return real arrays of the kind that the methods take."""

    @abstractmethod
    def cell(self, name: str) -> Cell:
        """Return a cell of unknowns."""

    @abstractmethod
    def is_allowed(self, a: Cell) -> Formula: ...

    @abstractmethod
    def times(self, a: Cell, b: Cell) -> Cell: ...

    @abstractmethod
    def marginal(self, *cells: Cell) -> Cell:
        """Return the marginal of a table of these cells."""

    @abstractmethod
    def equal(self, a: Cell, b: Cell) -> Formula: ...

    @abstractmethod
    def leq(self, a: Cell, b: Cell, directions: Sequence[str]) -> Formula: ...

    @abstractmethod
    def loses_more(self, given: Pairs, claimed: Pairs, directions: Sequence[str]) -> Formula:
        """Return the condition that, for some α, ≤_α holds in the given pairs and not the rest."""

    @abstractmethod
    def reductions_unlike_a_fold(self, a: Cell, b: Cell) -> Iterator[Formula]:
        """Yield conditions under which a ⊕ b could not stand in for a and b in a larger table."""

    @abstractmethod
    def is_satisfiable(self, formula: Formula, budget: Budget) -> bool: ...

    @abstractmethod
    def examples(
        self, obligation: Obligation, directions: Sequence[str], budget: Budget
    ) -> Iterator[Example]:
        """Yield cells that seem to break an obligation that is known to fail, simplest first."""

    @abstractmethod
    def allows(self, parts: Parts) -> bool:
        """Tell whether a real cell is allowed."""

    def violation(self, obligation: Obligation, directions: Sequence[str]) -> Formula:
        """Return the condition under which an obligation fails."""
        cells = {name: self.cell(name) for name in obligation.cell_names}
        tables = {name: _Formulas.of(table, cells) for name, table in obligation.tables.items()}
        left, right = obligation.sides(self, **tables)
        given = [pair for a, b in obligation.given for pair in tables[a].beside(tables[b])]
        premise = all_of(map(self.is_allowed, cells.values()))
        if obligation.relation == "allowed":
            return premise & ~all_of(map(self.is_allowed, left.cells.values()))
        claimed = left.beside(right)
        if obligation.relation == "≤_α":
            return premise & self.loses_more(given, claimed, directions)
        premise = all_of([premise, *(self.leq(a, b, directions) for a, b in given)])
        return premise & ~all_of(self.claim(obligation, a, b, directions) for a, b in claimed)

    def claim(self, obligation: Obligation, a: Cell, b: Cell, directions: Sequence[str]) -> Formula:
        return self.equal(a, b) if obligation.relation == "=" else self.leq(a, b, directions)

    def unlike_a_fold(self) -> list[Formula]:
        """Return conditions, none of which can hold if the marginal is to count as a fold."""
        a, b, c = map(self.cell, "abc")
        plus = self.marginal
        flaws = [
            ([a], ~self.equal(plus(a), a)),
            ([a, b], ~self.equal(plus(a, b), plus(b, a))),
            ([a, b, c], ~self.equal(plus(a, plus(b, c)), plus(plus(a, b), c))),
            *(([a, b], flaw) for flaw in self.reductions_unlike_a_fold(a, b)),
        ]
        return [all_of([*map(self.is_allowed, cells), flaw]) for cells, flaw in flaws]

    # --- With these two, a domain is an algebra on which the sides of a law can be computed ---

    def combine(self, a: "_Formulas", b: "_Formulas") -> "_Formulas":
        """Combine two tables, one of which is over no variables."""
        cells = {
            here + there: self.times(x, y)
            for here, x in a.cells.items()
            for there, y in b.cells.items()
        }
        return _Formulas(a.axes + b.axes, cells)

    def marginalize(self, a: "_Formulas", keep: frozenset[Variable]) -> "_Formulas":
        kept = [k for k, variable in enumerate(a.axes) if variable in keep]
        groups: dict[tuple[int, ...], list[Cell]] = {}
        for states, cell in a.cells.items():
            groups.setdefault(tuple([states[k] for k in kept]), []).append(cell)
        cells = {states: self.marginal(*group) for states, group in groups.items()}
        return _Formulas(tuple([a.axes[k] for k in kept]), cells)


@attrs.frozen
class _Formulas:
    """A table whose cells are formulas, by the positions of its variables' states."""

    axes: Axes
    cells: dict[tuple[int, ...], Cell]

    @classmethod
    def of(cls, names: Table, cells: Mapping[str, Cell]) -> "_Formulas":
        return cls(names.variables, {at: cells[name] for at, name in np.ndenumerate(names.values)})

    def beside(self, other: "_Formulas") -> Pairs:
        return [(cell, other.cells[states]) for states, cell in self.cells.items()]


def scale_of(algebra: TableAlgebra[Any]) -> Scale:
    """Return what a factor α means for an algebra that has ``leq_alpha``."""
    base = LogScale if isinstance(algebra, LogScale) else RatioScale
    is_its_own = overridden(algebra, base, "leq_alpha", "relax") or not isinstance(algebra, base)
    if is_its_own or overridden(algebra, TableAlgebra, "matrix"):
        raise UntraceableError("≤_α is not that of RatioScale or LogScale")
    return "log" if base is LogScale else "ratio"


def least_loss(scale: Scale, pairs: Iterable[tuple[Any, Any]]) -> Fraction | float:
    """Return the least α, or log α, for which x ≤_α y in each pair of oriented numbers."""
    losses: list[Fraction | float] = [Fraction(scale == "ratio")]
    for x, y in pairs:
        if x <= y:
            continue
        if not (math.isfinite(x) and math.isfinite(y)) or (scale == "ratio" and y <= 0 <= x):
            return math.inf
        x, y = Fraction(x), Fraction(y)
        losses.append(x - y if scale == "log" else max(x / y, y / x))
    return max(losses)
