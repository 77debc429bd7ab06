"""Testing assumptions about a table algebra on a sample of a problem's own cells.

Solvers recognise an algebra by tracing its cell methods. A trace cannot show what a method does at
``-inf``, some methods cannot be traced for every shape, and an algebra may obey the axioms only on
cells of one sign. So the methods are also tried on numbers. A trial can refute an assumption, but
proves nothing. Each one answers False if the algebra raises an error.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from valalg import tolerances
from valalg.core.algebra.guarded import combined_cells
from valalg.core.algebra.sets import Policies
from valalg.core.algebra.table_algebra import TableAlgebra, best_cells, directions_of, oriented
from valalg.tables import Array, Parts, Table
from valalg.tables.exactness import concatenated, equal_within, holds_numbers
from valalg.tables.ranges import RangeWatch, in_range
from valalg.tables.widened import as_floats

Combine = Callable[[Parts, Parts], Parts]
Fold = Callable[[Array, tuple[int, ...]], Array]

_MOST_CELLS_PER_TABLE = 64  # a larger table gives only its extreme cells to the sample
_QUANTILES = 4  # cells sampled for each part, at even steps from its least value to its greatest
_MOST_CELLS_PER_FOLD = 2**18  # roughly limits the tables for one trial of a marginal


class Trials:
    """Tests of an algebra's cell methods, on cells sampled from the members of some sets."""

    def __init__(self, algebra: TableAlgebra[Any], sets: Iterable[Sequence[Any] | Policies]):
        listed = [members for members in sets if not isinstance(members, Policies)]
        self._algebra = algebra
        self._valuations = [algebra.parts(member) for members in listed for member in members]

    @functools.cached_property
    def _sample(self) -> Parts:
        """A few cells, among them each part's extremes. Each array has the shape (1, cells)."""
        pieces = zip(*map(_notable_cells, self._valuations), strict=True)
        pool = [concatenated(piece) for piece in pieces]
        taken = np.unique(np.concatenate([_positions_to_sample(part) for part in pool]))
        return tuple([part[None, taken] for part in pool])

    def breaks_the_order(self) -> bool:
        """Tell whether A4 or A5 fails on these cells, as they may for a negative utility."""
        if not all(holds_numbers(table.values) for parts in self._valuations for table in parts):
            return False
        with _harmlessly():
            low, high = self._ordered_pairs()
            return any(
                _falls(self._algebra, operation(low), operation(high))
                for operation in (self._combined_with_each, self._folded_with_each)
            )
        return False

    def _ordered_pairs(self) -> tuple[Parts, Parts]:
        """Return cells `low` ≤ `high`: for each pair in the sample, its first and its join."""
        cells = self._sample
        directions = directions_of(self._algebra, len(cells))
        first, second = np.indices((cells[0].size,) * 2).reshape(2, -1)
        for part, direction in zip(cells, directions, strict=True):
            if direction == "equal":  # only cells that agree in this part have a join
                agree = part[0, first] == part[0, second]
                first, second = first[agree], second[agree]
        pairs = tuple([part[0, [first, second]] for part in cells])
        joins = best_cells(self._algebra, pairs, 0, keepdims=True)
        return tuple([pair[:1] for pair in pairs]), joins

    def _with_each(self, parts: Parts) -> tuple[Parts, Parts]:
        """Pair each cell of `parts` with each cell of the sample. Return the two sides."""
        left, right = np.indices((parts[0].size, self._sample[0].size)).reshape(2, -1)
        return tuple([p[:, left] for p in parts]), tuple([p[:, right] for p in self._sample])

    def _combined_with_each(self, parts: Parts) -> Parts:
        return combined_cells(self._algebra, *self._with_each(parts))

    def _folded_with_each(self, parts: Parts) -> Parts:
        """Marginalize tables of two cells: one of `parts`, and one of the sample."""
        tables = [np.stack(pair, axis=1) for pair in zip(*self._with_each(parts), strict=True)]
        return in_range(lambda both: self._algebra.marginalize_cells(both, (1,)), tables)

    def combines_as(self, combine: Combine) -> bool:
        """Tell whether ``combine_cells`` gives what `combine` does, in floats."""
        with _harmlessly():
            left, right = (tuple(map(as_floats, side)) for side in self._with_each(self._sample))
            magnitudes = combine(tuple(map(abs, left)), tuple(map(abs, right)))
            actual = self._algebra.combine_cells(left, right)
            return _agree(actual, combine(left, right), magnitudes)
        return False

    def folds_as(self, fold: Fold, more: Sequence[float] = ()) -> bool:
        """Tell whether ``marginalize_cells`` does to each part what `fold` does, in floats.

        Args:
            more: Other numbers to try, such as those that combining the cells may give.
        """
        lengths = {v.size for parts in self._valuations for v in parts[0].variables} or {2}
        with _harmlessly():
            cells = tuple([np.append(as_floats(part), more)[None] for part in self._sample])
            # Fold one axis of each length that the problem has, and then two axes at once.
            for shape in [*((length,) for length in lengths), (max(lengths), 2)]:
                tables = tuple([_tables_of(part, shape) for part in cells])
                axes = tuple(range(1, len(shape) + 1))
                expected = [fold(table, axes) for table in tables]
                magnitudes = [abs(t).max(axes, where=np.isfinite(t), initial=0) for t in tables]
                if not _agree(self._algebra.marginalize_cells(tables, axes), expected, magnitudes):
                    return False
            return True
        return False

    def ignores_single_states(self) -> bool:
        """Tell whether marginalizing a variable of one state leaves the cells as they are."""
        with _harmlessly():
            tables = tuple([part[:, None] for part in self._sample])
            pairs = zip(self._algebra.marginalize_cells(tables, (1,)), self._sample, strict=True)
            return all(
                equal_within(marginal, cells, tolerances.TRIAL_AGREEMENT)
                for marginal, cells in pairs
            )
        return False


@contextlib.contextmanager
def _harmlessly() -> Iterator[None]:
    """Swallow a trial's exceptions, and hide its range errors from the solver's watch."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"), RangeWatch():
        yield


def _notable_cells(parts: Sequence[Table]) -> Parts:
    """Return flat arrays with all of a small valuation's cells, or the extremes of a large one."""
    arrays = [table.aligned(parts[0].variables) for table in parts]
    # An axis along which every part is only broadcast may be far too long to write out.
    is_stored = map(any, zip(*(array.strides for array in arrays), strict=True))
    stored = (*[slice(None) if flag else 0 for flag in is_stored], ...)
    arrays = [array[stored] for array in arrays]
    if arrays[0].size <= _MOST_CELLS_PER_TABLE or not all(map(holds_numbers, arrays)):
        return tuple([array.flat[:_MOST_CELLS_PER_TABLE] for array in arrays])
    places = [int(place) for array in arrays for place in (array.argmin(), array.argmax())]
    return tuple([array.flat[places] for array in arrays])


def _positions_to_sample(part: Array) -> Array:
    """Return the positions of the extremes, of some numbers between, and of the one nearest 0."""
    if not holds_numbers(part):
        return np.arange(min(len(part), _QUANTILES))
    numbers = as_floats(part)
    _, ascending = np.unique(numbers, return_index=True)
    steps = np.linspace(0, len(ascending) - 1, _QUANTILES).astype(int)
    return np.append(ascending[steps], abs(numbers).argmin())


def _tables_of(cells: Array, shape: tuple[int, ...]) -> Array:
    """Return tables of this shape, filled from `cells`, as an array of shape (1, *shape, tables).

    From each starting cell come two tables: one repeats it, and one cycles through the sample.
    """
    places = np.arange(math.prod(shape))[:, None]
    starts = np.arange(cells.size)[: 1 + _MOST_CELLS_PER_FOLD // len(places)]
    repeating = np.broadcast_to(starts, (len(places), len(starts)))
    cycling = (starts + places) % cells.size
    return np.asarray(cells[0, np.hstack([repeating, cycling])].reshape(1, *shape, -1))


def _agree(actual: Sequence[Array], expected: Sequence[Array], magnitudes: Sequence[Array]) -> bool:
    """Compare parts up to the rounding of terms of these magnitudes. A NaN contradicts nothing."""
    for a, b, size in zip(actual, expected, magnitudes, strict=True):
        is_close = np.isfinite(b) & (abs(a - b) <= tolerances.TRIAL_AGREEMENT * (size + abs(b)))
        if a.shape != b.shape or not (is_close | (a == b) | np.isnan(a)).all():
            return False
    return True


def _falls(algebra: TableAlgebra[Any], low: Parts, high: Parts) -> bool:
    """Tell whether some cell of `high` is worse than that of `low`, by more than rounding."""
    for before, after in zip(oriented(algebra, low), oriented(algebra, high), strict=True):
        fell = before > after
        if before.dtype.kind == "f":
            least_slack = tolerances.MONOTONE_CELL_SLACK_IN_EPSILONS * np.finfo(before.dtype).eps
            slack = max(tolerances.MONOTONE_CELL_SLACK, least_slack)
            fell &= ~np.isclose(before, after, rtol=slack, atol=0)
        if fell.any():
            return True
    return False
