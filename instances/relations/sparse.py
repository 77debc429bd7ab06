"""The algebra of relations: combining is a join, and marginalizing a projection that adds."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from instances.relations.matching import Groups, Matches
from instances.relations.relation import Relation, keys_on, position_of
from instances.semiring import Semiring, as_ufunc
from valalg import InputError, LogSumProduct, Table, Variable
from valalg._plumbing import concatenated, overridden, require_memory, without_wraparound
from valalg.tables import Array, Axes, cells

# The zero of each plus and times. That of max-min is below negative values too.
_ZEROS: dict[tuple[Any, Any], Any] = {
    (np.add, np.multiply): 0,
    (np.maximum, np.multiply): 0,
    (np.logical_or, np.logical_and): False,
    (np.logaddexp, np.add): -math.inf,
    (np.maximum, np.add): -math.inf,
    (np.maximum, np.minimum): -math.inf,
    (np.minimum, np.add): math.inf,
    (np.minimum, np.maximum): math.inf,
}
_BYTES_PER_NUMBER = 8
# Beside its states, a row of a join takes its value, and the arrays that make it or then group it.
_NUMBERS_PER_JOINED_ROW = 8


class Sparse:
    """The algebra of :class:`Relation` over a semiring. It does what the semiring does to tables.

    Args:
        semiring: A :class:`~instances.semiring.Semiring`, or :class:`valalg.LogSumProduct`.
        zero: The value of an absent row. That of each ready semiring is known.
    """

    def __init__(self, semiring: Semiring | LogSumProduct, *, zero: Any = None) -> None:
        plus, times = _operations(semiring)
        self._semiring, self._plus, self._times = semiring, as_ufunc(plus), as_ufunc(times)
        self._zero = _ZEROS.get((plus, times)) if zero is None else zero
        if self._zero is None:
            raise InputError("the zero of this semiring is not known; give it as zero=")

    def scope(self, a: Relation, /) -> frozenset[Variable]:
        """Return the variables of `a`."""
        if not isinstance(a, Relation):
            raise InputError(f"Sparse takes a Relation, not a {type(a).__name__}; see from_table")
        return frozenset(a.variables)

    def combine(self, a: Relation, b: Relation, /) -> Relation:
        """Join two relations, unless the result would pass the memory limit."""
        a, b = sorted([self._tidy(a), self._tidy(b)], key=self.count_entries, reverse=True)
        matches = Matches(*keys_on([v for v in a.variables if v in b.variables], a, b))
        axes = tuple(dict.fromkeys(a.variables + b.variables))
        require_memory(matches.count * _BYTES_PER_NUMBER * (len(axes) + _NUMBERS_PER_JOINED_ROW))
        left, right = matches.pairs()
        columns = np.empty((len(axes), matches.count), np.int64)
        for column, variable in zip(columns, axes, strict=True):
            side, rows = (a, left) if variable in a.variables else (b, right)
            # The default mode would copy through a buffer.
            side._column(variable).take(rows, out=column, mode="clip")
        values = self._exactly(lambda x, y: self._times(x[left], y[right]), a.values, b.values)
        return Relation._of(axes, columns, values)

    def marginalize(self, a: Relation, keep: frozenset[Variable], /) -> Relation:
        """Drop the other variables, and add the rows that then agree."""
        axes = tuple([variable for variable in a.variables if variable in keep])
        return self._tidy(a if axes == a.variables else self._projected(a, axes))

    def leq(self, a: Relation, b: Relation, /) -> bool:
        """Tell whether no configuration is better in `a` than in `b`."""
        if self.scope(a) != self.scope(b):
            return False
        a, b = self._tidy(a), self._tidy(b)
        if a is b or (not a.variables and len(a.values) == len(b.values)):
            return self._is_no_better(a.values, b.values)
        left, right = Matches(*keys_on(a.variables, a, b)).pairs()
        zero = np.array([self._zero])
        return (
            self._is_no_better(a.values[left], b.values[right])
            and self._is_no_better(np.delete(a.values, left), zero)
            and self._is_no_better(zero, np.delete(b.values, right))
        )

    def count_entries(self, a: Relation, /) -> int:
        """Count the rows."""
        return len(a.values)

    def dominance_key(self, a: Relation, /) -> bool | None:
        """Return ``None`` for an empty relation. Any two others may compare."""
        return True if len(self._tidy(a).values) else None

    def restrict(self, a: Relation, states: Mapping[Variable, str], /) -> Relation:
        """Keep the rows that have these states, without their variables."""
        may_repeat = a._repeats is not None
        for variable in [variable for variable in a.variables if variable in states]:
            rows = a._rows_with(variable, position_of(variable, states[variable]))
            axes = tuple([other for other in a.variables if other != variable])
            a = a._picked(axes, rows, a.values[rows])
        return self._tidy(self._projected(a, a.variables) if may_repeat else a)

    def possible_states(self, a: Relation, variable: Variable, /) -> list[str]:
        """Return the states of `variable` that some row has."""
        return [variable.states[position] for position in np.unique(a._column(variable)).tolist()]

    def from_table(self, table: Table) -> Relation:
        """Return the cells of a table that are not zero."""
        is_present = np.asarray(table.values != self._zero)
        return Relation(table.variables, np.argwhere(is_present), table.values[is_present])

    def to_table(self, a: Relation) -> Table:
        """Return a relation as a table, unless that would pass the default memory limit."""
        require_memory(_BYTES_PER_NUMBER * cells(self.scope(a)))
        a = self._tidy(a)
        zero_and_values = concatenated([np.array([self._zero]), a.values])
        picks = np.zeros([1, *[variable.size for variable in a.variables]], np.intp)
        picks[(np.zeros(len(a.values), np.intp), *a._columns)] = 1 + np.arange(len(a.values))
        return Table(a.variables, zero_and_values[picks][0, ...])

    def _tidy(self, a: Relation) -> Relation:
        """Return `a` with its repeated rows added, and without zeros."""
        if a._repeats is not None:
            a = self._added(a, a.variables, a._repeats)
        if (is_present := a.values != self._zero).all():
            return a
        return a._picked(a.variables, np.flatnonzero(is_present), a.values[is_present])

    def _projected(self, a: Relation, axes: Axes) -> Relation:
        return self._added(a, axes, Groups.of(*keys_on(axes, a)))

    def _added(self, a: Relation, axes: Axes, groups: Groups) -> Relation:
        """Make one row of each group."""
        starts = groups.edges[:-1]
        # A term that underflows in a sum of logarithms is far below the greatest.
        with np.errstate(under="ignore" if self._plus is np.logaddexp else None):
            values = self._exactly(lambda x: self._plus.reduceat(x[groups.order], starts), a.values)
        return a._picked(axes, groups.order[starts], values)

    def _exactly(self, operation: Callable[..., Array], *arrays: Array) -> Array:
        """Apply an operation, in Python's integers if numpy's would wrap around."""
        if (self._plus, self._times) in _ZEROS and all(map(_is_small, arrays)):
            return operation(*arrays)
        return without_wraparound(lambda given: operation(*given), arrays, lambda result: [result])

    def _is_no_better(self, a: Array, b: Array) -> bool:
        return bool((self._semiring.orient(a) <= self._semiring.orient(b)).all())


def _operations(semiring: object) -> tuple[Any, Any]:
    """Return the plus and the times of a semiring."""
    if type(semiring) is LogSumProduct:
        return np.logaddexp, np.add
    methods = "combine_cells", "marginalize_cells", "combine", "marginalize", "leq"
    if not isinstance(semiring, Semiring) or overridden(semiring, Semiring, *methods):
        raise InputError(
            "Sparse needs a Semiring that works by its plus and times, such as SumProduct(), "
            f"not {semiring!r:.60}"
        )
    return semiring.plus, semiring.times


def _is_small(numbers: Array) -> bool:
    """Tell whether no product of two of these numbers, nor their sum, can wrap around."""
    if numbers.dtype.kind != "i":
        return True
    return bool(max(len(numbers), numbers.max(initial=0), -int(numbers.min(initial=0))) < 2**31)
