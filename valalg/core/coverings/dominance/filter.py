"""The dominance filter: the maximal rows of a matrix that is ordered componentwise.

Several algorithms give the same rows, and the size of the matrix decides among them: comparing all
pairs, sorting, bit sets, or the compiled filter of moocore if that is installed.
"""

import functools
import importlib
import operator
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from valalg.core.algebra.sets import undominated
from valalg.core.coverings.dominance import bitsets, sorting
from valalg.errors import InputError
from valalg.tables import Array, Indices
from valalg.tables.exactness import LARGEST_EXACT_INTEGER, holds_numbers

# Where one algorithm overtakes another. These are tuned on the suite `kernel`.
_MOST_COMPARISONS_FOR_ALL_PAIRS = 60_000  # up to here, one broadcast beats any set-up
_FEWEST_ROWS_FOR_MOOCORE = 32  # below this, all pairs are faster still
_ROWS_FOR_MOOCORE = 4_000  # above this, moocore repays its import
_ROWS_TO_IMPORT_MOOCORE = 20_000  # so do this many, in smaller matrices
_MOST_COLUMNS_FOR_MOOCORE = 8  # above this, the bit sets are as fast, and can be interrupted
_ROWS_FOR_SORTING = {3: 2_000, 4: 150_000}  # by columns; above this, sorting beats the bit sets
_MOST_COLUMNS_FOR_ANTICHAIN_TEST = 8

_DOUBLES = np.dtype(float), np.dtype(np.int64)  # what moocore takes, or converts
_ROWS_FOR_A_THREAD = 20_000  # above this, moocore runs in a thread, so that time limits still hold
_SECONDS_PER_TICK = 0.05  # while waiting for that thread
_SAMPLE_ROWS = 16  # these mostly show that a column varies, which spares reading all of it


def maximal_rows(
    matrix: ArrayLike, *, groups: ArrayLike | None = None, tick: Callable[[], None] = lambda: None
) -> Indices:
    """Return, ascending, the rows that no other row dominates, and the first of equal rows.

    Infinities, large integers and fractions are compared exactly. Memory is linear in the input.
    Entries that are only partially ordered, such as sets, are compared a pair of rows at a time.

    Args:
        matrix: A row per point; greater is better in every column.
        groups: A label per row. Rows with different labels are never compared.
        tick: Called between units of work; it may raise to stop the filter.

    >>> maximal_rows([[1, 2], [2, 1], [1, 1], [2, 1]]).tolist()
    [0, 1]
    """
    points = as_points(matrix)
    count = len(points)
    if count <= 1:
        return np.arange(count)
    if groups is not None and np.shape(groups) != (count,):
        raise InputError(f"groups needs one label for each of {count} rows")
    if points.dtype == object and not holds_numbers(points):
        labels = np.zeros(count) if groups is None else np.asarray(groups)
        return _pair_by_pair(points, labels, tick)
    if groups is not None:
        labels = np.asarray(groups)
        if count_groups(labels) == count:
            return np.arange(count)
        points = _separated(points, labels)
    is_middling = _FEWEST_ROWS_FOR_MOOCORE <= count <= _ROWS_FOR_MOOCORE
    suits_moocore = 2 < points.shape[1] <= _MOST_COLUMNS_FOR_MOOCORE and points.dtype in _DOUBLES
    if is_middling and suits_moocore and (moocore := _compiled_once_it_repays(count)):
        return _with_moocore(moocore, points, tick)
    if count * points.size <= _MOST_COMPARISONS_FOR_ALL_PAIRS:
        return _all_pairs(points)
    if points.dtype.kind in "Ob" or points.itemsize > 8:  # the fast filters need machine numbers
        points = sorting.dense_ranks(points)
    points = _varying_columns(points)
    columns = points.shape[1]
    if columns <= 1:
        return np.array([points.argmax() if columns else 0], np.intp)
    if columns == 2:
        return sorting.two_columns(points)
    if columns <= _MOST_COLUMNS_FOR_ANTICHAIN_TEST and sorting.is_plain_antichain(points):
        return np.arange(count)
    suits_moocore = count > _ROWS_FOR_MOOCORE and columns <= _MOST_COLUMNS_FOR_MOOCORE
    if suits_moocore and (moocore := _compiled()):
        return _with_moocore(moocore, points, tick)
    if columns in _ROWS_FOR_SORTING and count > _ROWS_FOR_SORTING[columns]:
        return sorting.few_columns(points, tick)
    return bitsets.maximal(points, tick)


def as_points(matrix: ArrayLike) -> Array:
    """Return `matrix` as an array with no entry rounded. Refuse text, None and NaN."""
    points = np.asarray(matrix)
    if points.ndim != 2 or points.dtype.kind not in "biufO":
        raise InputError(
            f"dominance needs a matrix of real numbers, not {points.dtype} of shape {points.shape}"
        )
    if points.dtype.kind == "f" and not isinstance(matrix, np.ndarray):
        # A list or a data frame may mix floats with integers that a float cannot hold.
        exact = np.asarray(matrix.astype(object) if hasattr(matrix, "astype") else matrix, object)
        if (exact != points).any():
            points = exact
    if points.dtype == object and {str, bytes, np.str_, type(None)} & set(map(type, points.flat)):
        text = next(cell for cell in points.flat if isinstance(cell, str | bytes | None))
        raise InputError(f"dominance needs numbers, not {text!r:.40}; convert that column first")
    if points.dtype.kind in "fO" and (invalid := points != points).any():
        row, column = np.argwhere(invalid)[0]
        raise InputError(f"NaN cannot be ordered: member {row} has one in column {column}")
    return points


def count_groups(labels: Array) -> int:
    """Count the distinct labels, of which there must be at least one."""
    ordered = np.sort(labels)
    return 1 + int(np.count_nonzero(ordered[1:] != ordered[:-1]))


def _pair_by_pair(points: Array, groups: Array, tick: Callable[[], None]) -> Indices:
    """Filter in plain Python, for entries such as sets, which have no total order to sort by."""

    def leq(a: tuple[Any, list[Any]], b: tuple[Any, list[Any]]) -> bool:
        (a_group, a_row), (b_group, b_row) = a, b
        return a_group == b_group and all(map(operator.le, a_row, b_row))

    rows = list(zip(groups.tolist(), points.tolist(), strict=True))
    return np.array(undominated(rows, leq, tick), np.intp)


def _all_pairs(points: Array) -> Indices:
    """Drop row i if it is at most some row j that is greater, or is equal and comes earlier."""
    at_most = (points[:, None] <= points).all(axis=2)
    is_earlier = np.tri(len(points), k=-1, dtype=bool)
    return np.flatnonzero(~(at_most & (~at_most.T | is_earlier)).any(axis=1))


def _varying_columns(points: Array) -> Array:
    """Drop the columns in which all rows are equal."""
    varies = (points[:: len(points) // _SAMPLE_ROWS + 1] != points[0]).any(axis=0)
    if not varies.all():
        varies[~varies] = (points[:, ~varies] != points[0, ~varies]).any(axis=0)
    return points if varies.all() else points[:, varies]


def _separated(points: Array, groups: Array) -> Array:
    """Shift two columns in opposite directions per group, so that groups are incomparable."""
    ranks = sorting.dense_ranks(points)
    ranks = np.pad(ranks, ((0, 0), (0, max(0, 2 - ranks.shape[1]))))
    shift = sorting.dense_ranks(groups[:, None])[:, 0] * len(points)
    ranks[:, 0] += shift
    ranks[:, 1] -= shift
    return ranks


@functools.cache
def _compiled() -> ModuleType | None:
    """Return moocore, if it is installed."""
    try:
        return importlib.import_module("moocore")
    except ImportError:
        return None


# Every filter gives the same rows, so this tally changes no result.
_rows_without_moocore = 0


def _compiled_once_it_repays(rows: int) -> ModuleType | None:
    """Return moocore if it is imported already, or once enough rows have gone without it."""
    global _rows_without_moocore
    if "moocore" not in sys.modules and _rows_without_moocore <= _ROWS_TO_IMPORT_MOOCORE:
        _rows_without_moocore += rows
        return None
    return _compiled()


def _with_moocore(moocore: ModuleType, points: Array, tick: Callable[[], None]) -> Indices:
    # moocore works in doubles and crashes on infinities; ranks keep the order and avoid both.
    limit = LARGEST_EXACT_INTEGER
    if not -limit < points.min().item() <= points.max().item() < limit:
        points = sorting.dense_ranks(points)
    run = functools.partial(moocore.is_nondominated, points, maximise=True, keep_weakly=True)
    kept = np.flatnonzero(_interruptibly(run, tick) if len(points) > _ROWS_FOR_A_THREAD else run())
    # moocore has kept every copy of a maximal row. There are none if no first entry repeats.
    first_column = np.sort(points[kept, 0])
    if (first_column[1:] != first_column[:-1]).all():
        return kept
    kept = kept[np.lexsort(points[kept].T)]
    repeated = (points[kept[1:]] == points[kept[:-1]]).all(axis=1)
    return np.sort(kept[np.append(True, ~repeated)])


def _interruptibly(call: Callable[[], Array], tick: Callable[[], None]) -> Array:
    """Run compiled code in a thread, so that a time limit or Ctrl-C can end the wait for it."""
    future: Future[Array] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not wait([future], timeout=_SECONDS_PER_TICK).done:
        tick()
    return future.result()
