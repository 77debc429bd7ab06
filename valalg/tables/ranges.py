"""Keeping floats from underflowing or overflowing in silence.

numpy tells when an operation has left the range of floats. :func:`in_range` then redoes it in long
doubles, or else in wide floats. Cells become floats again as soon as they all fit. Whatever cannot
be redone is reported to the caller's :class:`RangeWatch`.

Rescaling a whole table would not do. Each cell needs an exponent of its own, because one that is
tiny beside its neighbours may later grow to outweigh them.
"""

import contextlib
import operator
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from numbers import Rational
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from valalg.tables.exactness import Arrays, without_wraparound
from valalg.tables.wide_floats import WideFloat
from valalg.tables.widened import as_floats, as_wide_floats, narrowed

T = TypeVar("T")
Operation = Callable[[Any], Sequence[NDArray[Any]]]

# On some platforms a long double is only a double.
_LONG_DOUBLES_ARE_WIDER = np.finfo(np.longdouble).maxexp > np.finfo(float).maxexp
# The most cells of an operation in wide floats. Each takes microseconds, and nothing interrupts it.
_MOST_WIDE_FLOATS = 2**17
_CELLS_IN_CACHE = 2**13  # a block of this many stays in the processor's cache

_PLAIN_FLOATS = {np.dtype(float), np.dtype(np.float32)}
_DTYPE = operator.attrgetter("dtype")

# The functions of a log-sum-exp, by the names in numpy's messages. An underflow in one is taken to
# drop only a term that is far below the greatest of its sum.
_LOG_SUMS = {"logaddexp", "logaddexp2", "reduce"}
_EXPONENTIALS = {"exp", "exp2"}

_watch: ContextVar["RangeWatch | None"] = ContextVar("range watch", default=None)


class RangeWatch:
    """A context that records what became of the operations that left the range of floats.

    Attributes:
        widened: Whether some were redone in wider numbers.
        lost: Holds "underflow" or "overflow" if one happened, and could not be redone.
    """

    def __init__(self) -> None:
        self.widened = False
        self.lost: set[str] = set()

    def __enter__(self) -> Self:
        self._token = _watch.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _watch.reset(self._token)
        del self._token  # a worker pickles its watch, and a token cannot be pickled

    def pass_on(self) -> None:
        """Add what this has seen, perhaps in a worker, to the watch that is active here."""
        if (watch := _watch.get()) is not None:
            watch.widened |= self.widened
            watch.lost |= self.lost


class RangeErrorLog(contextlib.ExitStack):
    """A context that records which numpy functions underflow, and which overflow.

    It is numpy's error handler meanwhile: see ``np.seterrcall``.
    """

    def __enter__(self) -> Self:
        self._functions: dict[str, set[str]] = {"underflow": set(), "overflow": set()}
        self._outer_handler: Any = np.geterrcall()
        self.enter_context(np.errstate(under="log", over="log", call=self))
        return self

    def write(self, message: str) -> None:
        """Take a message from numpy, such as "Warning: underflow encountered in multiply"."""
        kind, _, function = message.removeprefix("Warning: ").partition(" encountered in ")
        self._functions.get(kind, set()).add(function.strip())

    def __call__(self, *error: object) -> None:
        """Pass errors of other kinds on to the handler that the caller had set for them."""
        self._outer_handler(*error)

    @property
    def harmful(self) -> set[str]:
        """The kinds of error that have happened, except for underflow in a log-sum-exp."""
        excused = {"underflow": _LOG_SUMS | _EXPONENTIALS, "overflow": set()}
        return {kind for kind, functions in self._functions.items() if functions - excused[kind]}

    def may_have_changed(self, results: Arrays) -> bool:
        """Tell whether the recorded errors may have changed `results`."""
        if self._functions["underflow"].isdisjoint(_EXPONENTIALS):
            return bool(self.harmful)
        # If all the exponentials of a sum have underflowed, its logarithm is infinite.
        return bool(self.harmful) or any((abs(cells) == np.inf).any() for cells in results)


@np.errstate(under="raise", over="raise")
def strictly(operation: Callable[..., T], *arguments: Any) -> T:
    """Call `operation`, and raise ``FloatingPointError`` if it leaves the range of floats."""
    return operation(*arguments)


def watched(operation: Callable[..., T], *arguments: Any) -> T:
    """Call an operation that cannot be widened, and tell the watch if it leaves the range."""
    try:
        return strictly(operation, *arguments)
    except FloatingPointError:
        watch = _watch.get()
        if watch is None:
            return operation(*arguments)
    with RangeErrorLog() as errors:
        result = operation(*arguments)
    watch.lost |= errors.harmful
    return result


def rehearse_products(arrays: Arrays) -> None:
    """Square every cell, so that numpy reports it if a product of two may leave the range.

    Call it before multiplying in a way that numpy does not check. A product of two cells lies
    between their squares in size, so it is in range if they are.
    """
    if not _has_floats(_types_of_cells(arrays)):
        return
    for array in arrays:
        cells = (array if array.dtype.kind == "f" else as_floats(array)).ravel("K")
        for start in range(0, len(cells), _CELLS_IN_CACHE):
            np.square(cells[start : start + _CELLS_IN_CACHE])


def rehearse_matrix_product(a: NDArray[Any], b: NDArray[Any]) -> None:
    """Multiply the extreme cells of two matrices, so that numpy reports what ``a @ b`` risks."""
    if not are_plain_floats([a, b]):
        return rehearse_products([a, b])
    (least_a, most_a), (least_b, most_b) = _extremes(a), _extremes(b)
    np.multiply(least_a, least_b)
    np.multiply(most_a * most_b, a.shape[-1])


def _extremes(array: NDArray[Any]) -> tuple[Any, Any]:
    """Return the least size of a cell that is not 0, and the greatest. With none, both are 0."""
    least, most = array.min(), array.max()
    if least < 0:
        return _extremes(abs(array))
    if least == 0:
        # Such floats are ordered as their bits are, and taking 1 away sends 0 to the top.
        bits = array.view(f"u{array.itemsize}") - 1
        least = (bits.min(keepdims=True) + 1).view(array.dtype).max()
    return least, most


def are_plain_floats(arrays: Arrays) -> bool:
    """Tell whether all the arrays hold floats of single or double precision."""
    return _PLAIN_FLOATS.issuperset(map(_DTYPE, arrays))


def in_range(operation: Operation, arrays: Arrays) -> tuple[NDArray[Any], ...]:
    """Return ``operation(arrays)``, redone in wider numbers if it leaves their range."""
    if are_plain_floats(arrays):
        try:
            return tuple(strictly(operation, arrays))
        except FloatingPointError:
            pass

    def with_exact_integers(operands: Arrays) -> tuple[NDArray[Any], ...]:
        return tuple(without_wraparound(operation, operands, lambda results: results))

    watch = _watch.get() or RangeWatch()
    needs_wide_floats = _need_wide_floats(arrays)
    if not (needs_wide_floats or are_plain_floats(arrays)):
        # Integers, fractions and long doubles have not been tried as they are yet.
        with contextlib.suppress(FloatingPointError, OverflowError):
            results = strictly(with_exact_integers, arrays)
            return tuple(map(narrowed, results)) if watch.widened else results
    redone = _in_wider_numbers(with_exact_integers, arrays)
    if redone is None:
        operands = _rounded_to_floats(arrays, watch) if needs_wide_floats else arrays
        return watched(with_exact_integers, operands)
    watch.widened = True
    return tuple(map(narrowed, redone))


def _in_wider_numbers(operation: Operation, arrays: Arrays) -> Arrays | None:
    """Return the results in the narrowest numbers that hold them, or None if none will do."""
    cells = sum(array.size for array in arrays)
    for operands in _as_machine_floats(arrays):
        results, is_sound = _attempt(operation, operands)
        if is_sound:
            return results
        cells += sum(array.size for array in results)
    if cells > _MOST_WIDE_FLOATS:
        return None
    results, is_sound = _attempt(operation, tuple(map(as_wide_floats, arrays)))
    # An operation that returns floats has rounded the wide floats that it was given.
    return results if is_sound and all(array.dtype.kind != "f" for array in results) else None


def _attempt(operation: Operation, operands: Arrays) -> tuple[Arrays, bool]:
    """Return the results, and whether they are safe from underflow and overflow."""
    try:
        with np.errstate(all="ignore"), RangeErrorLog() as errors:
            results = operation(operands)
    except (ArithmeticError, AttributeError, TypeError, ValueError):  # it takes no such numbers
        return (), False
    return results, not errors.may_have_changed(results)


def _as_machine_floats(arrays: Arrays) -> Iterator[Arrays]:
    """Yield the arrays as they are, since an underflow may be harmless, then as long doubles."""
    if all(array.dtype != object for array in arrays):
        yield arrays
        if _LONG_DOUBLES_ARE_WIDER:
            yield tuple([a.astype(np.longdouble) if a.dtype.kind == "f" else a for a in arrays])


def _rounded_to_floats(arrays: Arrays, watch: RangeWatch) -> Arrays:
    """Round object arrays to floats, and tell the watch if a cell underflows or overflows."""
    for array in arrays:
        if array.dtype == object:
            for cell in map(WideFloat.of, array.flat):
                if not cell.fits_a_float:
                    watch.lost.add("underflow" if cell.exponent < 0 else "overflow")
    return tuple([as_floats(array) if array.dtype == object else array for array in arrays])


def _need_wide_floats(arrays: Arrays) -> bool:
    """Tell whether objects meet widened cells, or floats meet exact numbers beyond their range.

    Python's arithmetic could round such numbers to floats, with no word from numpy.
    """
    objects = [array for array in arrays if array.dtype == object]
    if not objects:
        return False
    types = _types_of_cells(arrays)
    if WideFloat in types or np.longdouble in types:
        return True
    exact = (cell for array in objects for cell in array.flat if isinstance(cell, Rational))
    return _has_floats(types) and not all(WideFloat.of(cell).fits_a_float for cell in exact)


def _types_of_cells(arrays: Arrays) -> set[type]:
    types: set[type] = set()
    for array in arrays:
        types.update(map(type, array.flat) if array.dtype == object else [array.dtype.type])
    return types


def _has_floats(types: set[type]) -> bool:
    return any(issubclass(kind, float | np.floating) for kind in types)
