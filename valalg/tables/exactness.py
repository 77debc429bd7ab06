"""Keeping numpy from wrapping or rounding integers in silence."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
Arrays = Sequence[NDArray[Any]]


def holds_numbers(array: NDArray[Any]) -> bool:
    """Tell whether all entries are real numbers, and so totally ordered."""
    kinds = set(map(type, array.flat)) if array.dtype == object else set()
    return all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds)


def unwrapped(operation: Callable[[Any], T], arrays: Arrays, cells_of: Callable[[T], Arrays]) -> T:
    """Return ``operation(arrays)``, redone in Python's integers if numpy's have wrapped around.

    The same operation in floats shows whether they have.
    """
    result = operation(arrays)
    if not any(array.dtype.kind in "iub" for array in arrays):
        return result
    made = cells_of(result)
    if not any(array.dtype.kind in "iu" for array in made):
        return result
    try:
        with np.errstate(all="ignore"):
            shadow = cells_of(operation(_integers_as(float, arrays)))
            wrapped = any(map(_is_far, made, shadow))
    except (TypeError, IndexError):  # bits and positions have no float form, and do not wrap
        return result
    return operation(_integers_as(object, arrays)) if wrapped else result


def _integers_as(dtype: type, arrays: Arrays) -> Arrays:
    return tuple([a.astype(dtype) if a.dtype.kind in "iu" else a for a in arrays])


def _is_far(array: NDArray[Any], shadow: NDArray[Any]) -> bool:
    if array.dtype.kind not in "iu":
        return False
    limits = np.iinfo(array.dtype)
    return bool((abs(array - shadow) > (limits.max - limits.min) / 4).any())


def concatenated(arrays: Arrays, axis: int = 0) -> NDArray[Any]:
    """Concatenate, as Python's numbers if a common float type would round an integer."""
    joined = np.concatenate(arrays, axis=axis)
    if joined.dtype.kind == "f" and any(
        a.dtype.kind in "iu" and a.size and max(int(a.max()), -int(a.min())) > 2**53 for a in arrays
    ):
        return np.concatenate([array.astype(object) for array in arrays], axis=axis)
    return joined
