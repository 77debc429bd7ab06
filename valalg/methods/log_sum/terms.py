"""A sum of tables to maximise, as bare arrays over numbered variables.

This is a weighted CSP with its costs negated. The bounds and the local searches work on it, since
they handle many small tables. Throughout, `v` and `w` are the numbers of variables.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from valalg.core.planning.heuristics import Hypergraph
from valalg.core.planning.ordering import elimination_order
from valalg.errors import InputError
from valalg.limits import Budget
from valalg.tables import Array, Table, Variable

Scope = tuple[int, ...]
Term = tuple[Scope, Array]
Domains = list[Array]  # per variable, the positions of the states that are left


@attrs.frozen(eq=False, slots=False)
class Terms:
    """The sum of `constant` and `tables`. An assignment is an array with a state for each variable.

    Attributes:
        sizes: The number of states of each variable. A variable with one state is in no scope.
        tables: One for each scope, which is sorted. No cell is above 0, and ``-inf`` forbids.
        constant: An upper bound on the sum, since the tables can only lower it.
    """

    sizes: Sequence[int]
    tables: dict[Scope, Array]
    constant: float

    @classmethod
    def of(cls, sizes: Sequence[int], terms: Iterable[Term], constant: float = 0.0) -> "Terms":
        """Move each term's maximum to the constant, and add up the terms that share a scope."""
        tables: dict[Scope, Array] = {}
        maxima = [constant]
        for given_scope, cells in terms:
            scope = tuple(sorted([v for v in given_scope if sizes[v] > 1]))
            if scope != given_scope:
                axes = sorted(range(len(given_scope)), key=given_scope.__getitem__)
                cells = cells.transpose(axes).reshape([sizes[v] for v in scope])
            maximum = float(cells.max())
            maxima.append(maximum)
            if scope and maximum > -math.inf:
                cells = cells - maximum if maximum else cells
                tables[scope] = tables[scope] + cells if scope in tables else cells
        return cls(sizes, tables, math.fsum(maxima))

    def restricted(self, domains: Domains) -> "Terms":
        """Keep only these states, and number them anew."""
        sizes = [len(domain) for domain in domains]
        changed = {v for v, size in enumerate(sizes) if size < self.sizes[v]}

        def cut(scope: Scope, cells: Array) -> Term:
            for axis, v in enumerate(scope):
                if v in changed:
                    cells = cells.take(domains[v], axis)
            return scope, cells

        return Terms.of(sizes, (cut(*term) for term in self.tables.items()), self.constant)

    def softened(self, penalty: float) -> "Terms":
        """Return the sum in which a forbidden cell is allowed, at a cost of `penalty`."""
        tables = {
            scope: np.where(cells == -np.inf, -penalty, cells)
            for scope, cells in self.tables.items()
        }
        return Terms(self.sizes, tables, self.constant)

    def value(self, states: Array) -> float:
        """Return the sum at one assignment."""
        return self.constant + math.fsum(self.cells_at(states[:, None])[:, 0].tolist())

    def cells_at(self, assignments: Array) -> Array:
        """Return the cell of each table (a row) at each assignment (a column)."""
        cells, lookup = self._flat
        return np.asarray(cells[lookup.positions(assignments)])

    @functools.cached_property
    def _flat(self) -> tuple[Array, "Lookup"]:
        cells = np.concatenate([np.zeros(0), *(cells.ravel() for cells in self.tables.values())])
        return cells, Lookup(list(self.tables), self.sizes)

    @functools.cached_property
    def spans(self) -> Array:
        """Per table, how far its worst allowed cell is below 0."""
        tables = self.tables.values()
        return np.array([-cells.min(where=cells > -np.inf, initial=0) for cells in tables])

    @functools.cached_property
    def scopes_with(self) -> list[list[Scope]]:
        """Per variable, the scopes that hold it."""
        scopes: list[list[Scope]] = [[] for _ in self.sizes]
        for scope in self.tables:
            for v in scope:
                scopes[v].append(scope)
        return scopes

    @property
    def present(self) -> list[int]:
        """The variables that are in some table."""
        return [v for v, scopes in enumerate(self.scopes_with) if scopes]

    @functools.cached_property
    def neighbours(self) -> list[set[int]]:
        """Per variable, the others that share a table with it."""
        return [set().union(*scopes) - {v} for v, scopes in enumerate(self.scopes_with)]

    def order(self, ordering: str, budget: Budget) -> list[int]:
        """Return an order of elimination for the variables that are in some table."""
        variables = tuple(map(_variable_of_size, self.sizes))
        scopes = list(map(list, self.tables))
        graph = Hypergraph(variables, scopes, [1] * len(scopes), self.present, [], math.inf)
        return elimination_order(graph, ordering, budget)


def numbered(tables: Iterable[Table]) -> tuple[dict[Variable, int], Terms]:
    """Return a number for each variable, and the sum of the tables over those numbers."""
    numbers: dict[Variable, int] = {}
    terms = []
    for table in tables:
        scope = tuple([numbers.setdefault(variable, len(numbers)) for variable in table.variables])
        terms.append((scope, np.asarray(table.values, float)))
    check_summable(cells for _, cells in terms)
    return numbers, Terms.of([variable.size for variable in numbers], terms)


def check_summable(arrays: Iterable[Array]) -> None:
    """Raise an error if a cell is NaN or ``inf``."""
    if not all(cells.max() < math.inf for cells in arrays):
        raise InputError("each cell of a sum must be a number, or -inf")


@functools.cache
def _variable_of_size(size: int) -> Variable:
    """Return a stand-in for the ordering heuristics, which read only a variable's size."""
    return Variable("x", map(str, range(size)))


class Lookup:
    """Indexes many tables at once, which are flattened and laid end to end."""

    def __init__(self, scopes: Sequence[Scope], sizes: Sequence[int]) -> None:
        # A column per table, and a row per axis from the last. Short scopes end in strides of 0.
        shape = max(map(len, scopes), default=0), len(scopes)
        self._variables = np.zeros(shape, np.intp)
        strides = np.zeros(shape, np.intp)
        starts = [0]
        for column, scope in enumerate(scopes):
            stride = 1
            for row, v in enumerate(reversed(scope)):
                self._variables[row, column] = v
                strides[row, column] = stride
                stride *= sizes[v]
            starts.append(starts[-1] + stride)
        self._strides = strides[..., None]
        self._starts = np.array(starts[:-1], np.intp)[:, None]

    def positions(self, assignments: Array) -> Array:
        """Return where the cell of each table (a row) at each assignment (a column) lies."""
        positions: Any = self._starts.repeat(assignments.shape[1], axis=1)
        for variables, strides in zip(self._variables, self._strides, strict=True):
            positions += assignments.take(variables, axis=0) * strides
        return np.asarray(positions)
