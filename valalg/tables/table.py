"""Tables, which are arrays whose axes are variables, and the sum of a product of two arrays."""

import itertools
import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from valalg.errors import InputError
from valalg.tables.exactness import without_wraparound
from valalg.tables.variables import Axes, Variable, as_variables, shape

Array = NDArray[Any]
Indices = NDArray[np.intp]

_FREE: Any = slice(None)  # the index of a variable that is not fixed
_STATES = operator.attrgetter("states")
_MOST_CELLS_SHOWN = 256  # by repr


@attrs.frozen(eq=False, repr=False, init=False)
class Table:
    """A function of some variables: ``values`` has one axis per variable, in order.

    Arithmetic matches axes by variable. Any dtype works, including ``object`` for fractions.

    >>> x, y = Variable("x", ("a", "b")), Variable("y", ("c", "d"))
    >>> (Table([x], [1, 2]) * Table([y], [10, 20])).sum_to({y})
    Table([y], [30, 60])
    """

    variables: Axes
    values: Array

    __array_ufunc__ = None  # so that a numpy number times a table is a table

    def __init__(self, variables: Iterable[Variable], values: ArrayLike) -> None:
        try:
            axes = tuple(variables)
            sizes = shape(axes)
        except (AttributeError, TypeError):  # the slower check explains what is wrong
            axes = as_variables(variables, "a table's variables")
            sizes = shape(axes)
        object.__setattr__(self, "variables", axes)
        try:
            object.__setattr__(self, "values", np.asarray(values))
        except ValueError:
            raise InputError(f"a table over [{self._names()}] is not rectangular") from None
        if self.values.shape != sizes:
            raise InputError(
                f"a table over [{self._names()}] needs shape {sizes}, not {self.values.shape}"
            )
        if not all(map(_STATES, axes)):
            raise InputError(f"a table over [{self._names()}] needs variables with listed states")
        if len(set(axes)) < len(axes):
            raise InputError(f"a table over [{self._names()}] repeats a variable")

    @classmethod
    def of(cls, variables: Iterable[Variable], function: Callable[..., Any]) -> "Table":
        """Tabulate a function of the states' names. Cells may be any objects.

        >>> Table.of([Variable("n", ("one", "three"))], len)
        Table([n], [3, 5])
        """
        axes = as_variables(variables, "a table's variables")
        cells = list(itertools.starmap(function, itertools.product(*map(_STATES, axes))))
        are_numbers = all(isinstance(cell, int | float | np.number | np.bool_) for cell in cells)
        flat = np.array(cells) if are_numbers else np.fromiter(cells, object)
        return cls(axes, flat.reshape(shape(axes)))

    @property
    def scope(self) -> frozenset[Variable]:
        """The variables, as a set."""
        return frozenset(self.variables)

    def aligned(self, axes: Sequence[Variable]) -> Array:
        """View the values with one axis per variable of `axes`, of length 1 where it is absent."""
        if self.variables == axes:
            return self.values
        present = self.variables
        order = [present.index(v) for v in axes if v in present]
        if len(order) != len(present):
            raise InputError(f"the axes must include each of [{self._names()}] once")
        moved = self.values.transpose(order)
        if len(axes) == len(present):
            return moved
        return moved.reshape([v.size if v in present else 1 for v in axes])

    def expanded(self, axes: Iterable[Variable]) -> "Table":
        """Return the same function as a table over `axes`, without copying."""
        axes = tuple(axes)
        return Table(axes, np.broadcast_to(self.aligned(axes), [v.size for v in axes]))

    def compact(self) -> "Table":
        """Undo :meth:`expanded`: drop the variables along which the cells are not stored."""
        pairs = zip(self.variables, self.values.strides, strict=True)
        repeated = {variable: 0 for variable, stride in pairs if not stride}
        return self.restrict(repeated) if repeated else self

    def combine(self, other: "Table", operation: Callable[[Array, Array], Any]) -> "Table":
        """Apply an elementwise `operation` over the union of the two scopes."""
        axes = tuple(dict.fromkeys(self.variables + other.variables))
        # The extra axis stops numpy from unwrapping a table over no variables.
        pair = self.aligned(axes)[None], other.aligned(axes)[None]
        values = without_wraparound(lambda both: operation(*both), pair, lambda result: [result])
        return Table(axes, values[0, ...])

    def reduce(self, keep: Collection[Variable], operation: np.ufunc) -> "Table":
        """Fold away the variables outside `keep` with `operation`, such as ``np.maximum``."""
        # As in `combine`, the values get an extra first axis.
        gone = tuple(axis + 1 for axis, v in enumerate(self.variables) if v not in keep)

        def fold(arrays: Sequence[Array]) -> Array:
            (values,) = arrays
            # numpy may refuse to fold several axes at once by an operation that has no identity.
            one_at_a_time = operation.identity is None and values.dtype == object
            for axis in reversed(gone) if one_at_a_time else [gone]:
                values = operation.reduce(values, axis=axis)
            return values

        values = without_wraparound(fold, [self.values[None]], lambda result: [result])
        return Table([v for v in self.variables if v in keep], values[0, ...])

    def sum_to(self, keep: Collection[Variable]) -> "Table":
        """Sum away the variables outside `keep`."""
        return self.reduce(keep, np.add)

    def restrict(self, states: Mapping[Any, int | str]) -> "Table":
        """Fix some variables, as evidence does, and drop them. Others are ignored.

        >>> rain = Variable("rain", ("no", "yes"))
        >>> Table([rain], [0.7, 0.3]).restrict({"rain": "yes"})
        Table([], 0.3)

        Args:
            states: For each variable, or its name, a state's name or position.
        """
        given = [states.get(v, states.get(v.name, _FREE)) for v in self.variables]
        index = [
            v.index(state) if isinstance(state, str) else state
            for v, state in zip(self.variables, given, strict=True)
        ]
        free = [v for v, state in zip(self.variables, given, strict=True) if state is _FREE]
        return Table(free, self.values[(*index, ...)])

    def _apply(self, other: Any, operation: Callable[[Array, Array], Any]) -> "Table":
        return self.combine(other if isinstance(other, Table) else Table((), other), operation)

    def __add__(self, other: Any) -> "Table":
        return self._apply(other, operator.add)

    def __sub__(self, other: Any) -> "Table":
        return self._apply(other, operator.sub)

    def __mul__(self, other: Any) -> "Table":
        return self._apply(other, operator.mul)

    def __truediv__(self, other: Any) -> "Table":
        return self._apply(other, operator.truediv)

    def __rsub__(self, other: Any) -> "Table":
        return Table((), other) - self

    def __neg__(self) -> "Table":
        return 0 - self

    def __pow__(self, other: Any) -> "Table":
        return self._apply(other, operator.pow)

    def __rpow__(self, other: Any) -> "Table":
        return Table((), other) ** self

    __radd__ = __add__
    __rmul__ = __mul__

    def __float__(self) -> float:
        """Return the one cell of a table over no variables."""
        if self.variables:
            raise TypeError(
                f"only a table over no variables is a number, and this is over [{self._names()}]"
            )
        return float(self.values)

    def __le__(self, other: "Table") -> bool:
        """Tell whether the scopes are equal and no cell is greater than `other`'s."""
        return self._everywhere(other, operator.le)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._everywhere(other, operator.eq)

    def isclose(self, other: "Table", *, rtol: float = 1e-9, atol: float = 1e-12) -> bool:
        """Tell whether the scopes are equal and the cells agree up to rounding."""
        return self._everywhere(
            other, lambda a, b: np.isclose(a.astype(float), b.astype(float), rtol, atol)
        )

    def _everywhere(self, other: "Table", holds: Callable[[Array, Array], Any]) -> bool:
        return self.scope == other.scope and bool(
            np.all(holds(self.values, other.aligned(self.variables)))
        )

    def _names(self) -> str:
        names = (variable.name for variable in self.variables)
        return ", ".join(name if name.isprintable() else repr(name) for name in names)

    def __repr__(self) -> str:
        values = _show(self.values.tolist()) if self.values.size <= _MOST_CELLS_SHOWN else "…"
        return f"Table([{self._names()}], {values})"


def tables_along(axes: Axes, array: Array) -> list[Table]:
    """Return a table for each index of the first axis. Only the first one needs checking."""
    tables = [Table(axes, array[0, ...])]
    for index in range(1, len(array)):
        tables.append(table := object.__new__(Table))
        object.__setattr__(table, "variables", axes)
        object.__setattr__(table, "values", array[index, ...])
    return tables


def constant(number: float, axes: Axes) -> Table:
    """Return a table that is `number` everywhere, and stores it only once."""
    cell = np.float64(number).tobytes()
    return Table(axes, np.ndarray(shape(axes), float, cell, strides=(0,) * len(axes)))


def _show(cells: Any) -> str:
    if isinstance(cells, list):
        return f"[{', '.join(map(_show, cells))}]"
    return str(cells) if isinstance(cells, Fraction) else repr(cells)
