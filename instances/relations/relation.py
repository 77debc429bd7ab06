"""A relation, and the checks of its rows."""

from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from instances.checks import located
from instances.relations.matching import Groups, keys_of
from valalg import InputError, Variable
from valalg._plumbing import as_variables, holds_numbers
from valalg.tables import Array, Axes

_MOST_ROWS_SHOWN = 16  # by repr
_FEWEST_ROWS_TO_INDEX = 2**12  # among fewer, a scan is as quick


@attrs.frozen(eq=False, repr=False, init=False)
class Relation:
    """The rows of a table that are not zero, each with its value. It cannot be changed.

    Args:
        variables: One for each column.
        rows: The states of each row, by position or by name. Rows that repeat add, by the plus of
            the semiring that they are used in.
        values: A number for each row. The default is 1.

    >>> from instances.relations import Relation
    >>> x, y = Variable("x", ("a", "b")), Variable("y", ("c", "d"))
    >>> Relation([x, y], [("b", "c"), (0, 1)]).named_rows()
    [('b', 'c'), ('a', 'd')]
    """

    variables: Axes
    values: Array
    _columns: Array  # a line for each variable, since joins read whole columns
    _repeats: Groups | None  # the equal rows, if there are any
    _indexes: dict[Variable, Groups]  # the rows by a variable's state, once asked for

    def __init__(
        self, variables: Iterable[Variable], rows: Iterable[Any], values: Any = None
    ) -> None:
        axes = as_variables(variables, "a relation's variables")
        with located(f"a relation over [{', '.join(v.name for v in axes)}]"):
            if len(set(axes)) < len(axes) or not all(variable.states for variable in axes):
                raise InputError("its variables must differ, and have listed states")
            columns = _checked_columns(axes, rows)
            self._fill(axes, columns, _checked_values(values, columns.shape[1]))
        groups = Groups.of(*keys_on(axes, self))
        if len(groups.keys) < len(self.values):
            object.__setattr__(self, "_repeats", groups)

    @classmethod
    def _of(cls, axes: Axes, columns: Array, values: Array) -> "Relation":
        """Hold rows that are known to be valid, and to differ."""
        relation = object.__new__(cls)
        relation._fill(axes, columns, values)
        return relation

    def _fill(self, axes: Axes, columns: Array, values: Array) -> None:
        columns.flags.writeable = values.flags.writeable = False
        self.__attrs_init__(axes, values, columns, None, {})

    @property
    def rows(self) -> Array:
        """The positions of the states, with a row for each value and a column for each variable."""
        return self._columns.T

    def named_rows(self) -> list[tuple[str, ...]]:
        """Return the rows, with the names of the states."""
        states = [variable.states for variable in self.variables]
        return [tuple(map(tuple.__getitem__, states, row)) for row in self.rows.tolist()]

    def _column(self, variable: Variable) -> Array:
        return np.asarray(self._columns[self.variables.index(variable)])

    def _picked(self, axes: Axes, rows: Array, values: Array) -> "Relation":
        """Return some rows over some variables, on which they differ, with these values."""
        columns = np.empty((len(axes), len(rows)), np.int64)
        for column, variable in zip(columns, axes, strict=True):
            column[:] = self._column(variable)[rows]
        return Relation._of(axes, columns, values)

    def _rows_with(self, variable: Variable, position: int) -> Array:
        if len(self.values) < _FEWEST_ROWS_TO_INDEX:
            return np.flatnonzero(self._column(variable) == position)
        if variable not in self._indexes:
            self._indexes[variable] = Groups.of(self._column(variable))
        return self._indexes[variable].rows_with(position)

    def __repr__(self) -> str:
        names = ", ".join(v.name if v.name.isprintable() else repr(v.name) for v in self.variables)
        if len(self.values) > _MOST_ROWS_SHOWN:
            return f"Relation([{names}], … {len(self.values):,} rows)"
        return f"Relation([{names}], {self.named_rows()}, {self.values.tolist()})"


def keys_on(variables: Sequence[Variable], *relations: Relation) -> list[Array]:
    """Give each row of each relation an integer, which those that agree on `variables` share."""
    if not variables:
        return [np.zeros(len(relation.values), np.int64) for relation in relations]
    sides = [[relation._column(variable) for variable in variables] for relation in relations]
    return keys_of([variable.size for variable in variables], *sides)


def _checked_columns(axes: Axes, rows: Any) -> Array:
    """Return the columns of the caller's rows, in a new array."""
    if isinstance(rows, str) or not np.iterable(rows):
        raise InputError(f"rows must be a sequence of rows, not {rows!r:.60}")
    if isinstance(rows, np.ndarray) and rows.dtype.kind in "iu" and rows.shape[1:] == (len(axes),):
        columns = np.array(rows.T, np.int64, order="C")
        for column, variable in zip(columns, axes, strict=True):
            for index in np.flatnonzero((column < 0) | (column >= variable.size)):
                _positions(axes, rows[index].tolist(), int(index))  # which words the error
        return columns
    listed = [_positions(axes, row, index) for index, row in enumerate(rows)]
    return np.array(listed, np.int64).reshape(len(listed), len(axes)).T.copy()


def _positions(axes: Axes, row: Any, index: int) -> list[int]:
    if not isinstance(row, tuple | list | np.ndarray) or len(row) != len(axes):
        raise InputError(
            f"row {index} must be a tuple with a state for each variable, not {row!r:.60}"
        )
    try:
        return list(map(position_of, axes, row))
    except InputError as error:
        raise InputError(f"row {index}: {error}") from None


def position_of(variable: Variable, state: Any) -> int:
    """Return the position of a state that is given by that, or by its name."""
    if isinstance(state, str):
        return variable.index(state)
    if (type(state) is int or isinstance(state, np.integer)) and 0 <= state < variable.size:
        return int(state)
    raise InputError(
        f"a state of {variable.name!r} is a name, or a position from 0 to {variable.size - 1}, "
        f"not {state!r:.60}"
    )


def _checked_values(values: Any, count: int) -> Array:
    """Return the caller's values in a new array, in which integers are exact."""
    if values is None:
        return np.ones(count, np.int64)
    if isinstance(values, Iterable) and not isinstance(values, np.ndarray):
        values = _as_array(list(values))
    if not isinstance(values, np.ndarray) or values.shape != (count,):
        raise InputError(f"values must be a sequence, with a number for each of the {count:,} rows")
    if values.dtype.kind not in "biufO" or not holds_numbers(values) or (values != values).any():
        raise InputError("each value must be a real number, and not NaN")
    if values.dtype.kind not in "iu":
        return np.array(values)
    return values.astype(np.int64 if values.max(initial=0) < 2**63 else object)


def _as_array(numbers: list[Any]) -> Array:
    """Hold numbers in one of numpy's types, unless that would change some."""
    objects = np.fromiter(numbers, object, len(numbers))
    if not holds_numbers(objects):
        return objects
    plain = np.array(numbers or np.zeros(0, np.int64))
    return plain if (objects == plain.astype(object)).all() else objects
