"""The floats inside a valuation of any type: tables, arrays, containers and plain objects.

Valuations are opaque, so solvers look inside one only to explain an answer of the algebra's
``leq``, which may be due to a NaN or to rounding, and to find a zero or a weight. A valuation's
``==``, ``hash``, ``bool``, ``len`` and iteration are never called.
"""

import copy
import functools
import operator
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from numbers import Number, Real
from types import ModuleType
from typing import Any

import numpy as np

from valalg.errors import InputError
from valalg.tables import Array, Table, Variable
from valalg.tables.wide_floats import WideFloat

_MAX_DEPTH = 12  # levels of nesting that are searched; the limit also ends cycles of references
_CONTAINERS: tuple[Any, ...] = tuple, list, set, frozenset


def with_floats(
    value: Any,
    change: Callable[[Array], Array],
    depth: int = _MAX_DEPTH,
    *,
    fractions: bool = False,
    integers: bool = False,
) -> Any:
    """Return `value` with `change` applied to its floats. What stays the same is not copied.

    With `fractions`, those are changed too, by way of floats. With `integers`, so are those and
    Booleans.
    """
    if fractions and isinstance(value, Fraction):
        return Fraction(with_floats(float(value), change))
    is_integer = integers and isinstance(value, int | np.integer | np.bool_)
    if is_integer or isinstance(value, float | np.floating):
        array = np.asarray(value)
        changed = change(array)
        return value if changed is array else type(value)(changed)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return change(value) if value.dtype.kind in ("fiub" if integers else "f") else value
    if not depth or _is_atomic(value):
        return value
    old, rebuild = _taken_apart(value)
    new = [with_floats(x, change, depth - 1, fractions=fractions, integers=integers) for x in old]
    return value if all(map(operator.is_, old, new)) else rebuild(new)


def _is_atomic(value: Any) -> bool:
    return isinstance(value, Variable | str | Number | type | ModuleType) or callable(value)


def _taken_apart(value: Any) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """Return what `value` holds, and a function that makes a copy of it with other contents."""
    if isinstance(value, Table):
        return [value.values], lambda new: Table(value.variables, new[0])
    if isinstance(value, np.ndarray):
        return list(value.flat), lambda new: np.fromiter(new, object).reshape(value.shape)
    if isinstance(value, dict):
        return list(dict.items(value)), lambda new: _dict_like(value, new)
    for base in _CONTAINERS:
        if isinstance(value, base):
            fields = getattr(value, "__dict__", {}).values()  # a subclass may have some
            return [*base.__iter__(value), *fields], functools.partial(_container_like, value, base)
    slots = [name for cls in type(value).__mro__ for name in getattr(cls, "__slots__", ())]
    names = [n for n in (*getattr(value, "__dict__", ()), *slots) if hasattr(value, n)]
    return [getattr(value, name) for name in names], lambda new: _object_like(value, names, new)


def _container_like(original: Any, base: Any, contents: list[Any]) -> Any:
    """Copy by the methods of the built-in `base`, since a subclass may take other arguments."""
    names = list(getattr(original, "__dict__", ()))
    items, fields = contents[: len(contents) - len(names)], contents[len(contents) - len(names) :]
    changed = base.__new__(type(original), items)
    if base in (list, set):  # __new__ leaves a mutable container empty
        base.__init__(changed, items)
    getattr(changed, "__dict__", {}).update(zip(names, fields, strict=True))
    return changed


def _dict_like(original: dict[Any, Any], items: list[Any]) -> Any:
    changed = copy.copy(original)
    changed.clear()
    dict.update(changed, items)
    return changed


def _object_like(original: Any, names: list[str], fields: list[Any]) -> Any:
    changed = copy.copy(original)
    for name, field in zip(names, fields, strict=True):
        if field is not getattr(original, name):
            object.__setattr__(changed, name, field)
    return changed


def floats(value: Any, *, fractions: bool = False) -> Array:
    """Return every float in `value`, and with `fractions` those too, as one flat array."""
    arrays = [np.zeros(0)]

    def collect(array: Array) -> Array:
        arrays.append(array.ravel())
        return array

    with_floats(value, collect, fractions=fractions)
    return np.concatenate(arrays)


def numbers(value: Any, depth: int = _MAX_DEPTH) -> list[Any]:
    """Return the numbers in `value`, of whatever type. Those of one array come once each."""
    if isinstance(value, Real | Decimal | WideFloat | np.bool_):
        return [value]
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        return list(np.unique(value))
    if not depth or _is_atomic(value):
        return []
    return [number for child in _taken_apart(value)[0] for number in numbers(child, depth - 1)]


def refuse_nan(algebra: Any, valuation: Any, name: str) -> None:
    """Raise if a NaN keeps `valuation` from being ordered."""
    if not algebra.leq(valuation, valuation) and np.isnan(floats(valuation)).any():
        raise InputError(f"NaN cannot be ordered: {name} has one")


def evened(a: Any, b: Any, relative: float, absolute: float) -> tuple[Any, Any]:
    """Return `a` and `b` with each cluster of close floats replaced by the least of them.

    The algebra's exact ``leq`` then compares the two up to these tolerances.
    """
    numbers = np.unique(np.concatenate([floats(a), floats(b)]))
    numbers = numbers[np.isfinite(numbers)]
    apart = ~np.isclose(numbers[1:], numbers[:-1], relative, absolute)
    if apart.all():
        return a, b
    cluster_starts = numbers[np.append(True, apart)]

    def snapped(array: Array) -> Array:
        starts = cluster_starts[cluster_starts.searchsorted(array, side="right") - 1]
        return np.where(np.isfinite(array), starts, array).astype(array.dtype)

    return with_floats(a, snapped), with_floats(b, snapped)
