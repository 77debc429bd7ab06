"""Sums of products of two arrays, as matrix products."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from valalg.tables.ranges import rehearse_matrix_product
from valalg.tables.table import Array

Numbers = tuple[int, ...]

# With fewer cells, arranging the axes for a matrix product takes longer than multiplying directly.
_FEWEST_CELLS_FOR_MATMUL = 2048
# numpy calls BLAS once for each matrix of a batch, which does not pay for fewer multiplications.
_FEWEST_MULTIPLICATIONS_FOR_BLAS = 64
# Past this many multiplications, BLAS may share a matrix product among threads.
_MOST_UNTHREADED_MULTIPLICATIONS = 2**18
_RECIPES_KEPT = 1024  # pieces and slices repeat the same few


def sum_product(a: Array, b: Array, axes: tuple[int, ...]) -> Array:
    """Compute ``(a * b).sum(axes)`` for arrays of equal rank without forming ``a * b``."""
    is_tiny = a.size * b.size < _FEWEST_CELLS_FOR_MATMUL
    if is_tiny or math.prod(map(max, a.shape, b.shape)) < _FEWEST_CELLS_FOR_MATMUL:
        return np.asarray(np.add.reduce(a * b, axes) if axes else a * b)

    # An axis along which only one array varies can be summed before multiplying.
    if only_a := tuple([i for i in axes if a.shape[i] > b.shape[i]]):
        a = a.sum(only_a, keepdims=True)
    if only_b := tuple([i for i in axes if b.shape[i] > a.shape[i]]):
        b = b.sum(only_b, keepdims=True)
    if a.size < b.size:
        a, b = b, a

    recipe = _recipe(_Layout(a.shape, a.strides), _Layout(b.shape, b.strides), tuple(axes))
    large, small = recipe.large.of(a), recipe.small.of(b)
    if recipe.by_cells:
        product = small * large
        product = np.add.reduce(product, 0, product.dtype) if len(product) > 1 else product
    else:
        large = large.transpose(0, 2, 1) if recipe.is_transposed else large
        may_use_threads = small[0].size * large.shape[2] > _MOST_UNTHREADED_MULTIPLICATIONS
        if may_use_threads and np.geterr()["under"] != "ignore":
            rehearse_matrix_product(small, large)  # numpy does not watch other threads
        product = small @ large if large.shape[1] > 1 else small * large
    return np.asarray(product.reshape(recipe.shape).transpose(recipe.places))


class _Layout(NamedTuple):
    """How an array lies in memory."""

    shape: Numbers
    strides: Numbers

    def in_runs(self, axes: Iterable[int]) -> tuple[list[int], int]:
        """Order some axes so that merging them is quick. Also return the cells of the longest run.

        A *run* is axes that follow each other in memory. numpy copies the last run in its innermost
        loop, and is slow if that is short. So the longest run goes last.
        """
        shape, strides = self
        ordered, runs = list[int](), list[list[int]]()
        for axis in sorted(axes, key=strides.__getitem__, reverse=True):
            if shape[axis] <= 1:
                ordered.append(axis)
            elif runs and strides[runs[-1][-1]] == strides[axis] * shape[axis]:
                runs[-1].append(axis)
            else:
                runs.append([axis])
        lengths = list(map(self.cells, runs))
        if runs:  # of equal runs, take the innermost
            runs.append(runs.pop(max(reversed(range(len(runs))), key=lengths.__getitem__)))
        return ordered + [axis for run in runs for axis in run], max(lengths, default=1)

    def cells(self, axes: Iterable[int]) -> int:
        return math.prod(map(self.shape.__getitem__, axes))

    def merging(self, *groups: list[int]) -> "_Merging":
        return _Merging([axis for group in groups for axis in group], list(map(self.cells, groups)))


class _Merging(NamedTuple):
    """Makes one axis of each of some groups of axes."""

    order: list[int]
    shape: list[int]

    def of(self, array: Array) -> Array:
        return array.transpose(self.order).reshape(self.shape)


class _Recipe(NamedTuple):
    """How to multiply a large array by a smaller one.

    Attributes:
        by_cells: Whether the matrices are so small that they are multiplied cell by cell.
        is_transposed: Whether the summed axes of the large array come last.
        shape: That of the product, with its axes apart again.
        places: Where each axis of the result is in the product.
    """

    large: _Merging
    small: _Merging
    by_cells: bool
    is_transposed: bool
    shape: list[int]
    places: list[int]


@functools.lru_cache(_RECIPES_KEPT)
def _recipe(large: _Layout, small: _Layout, summed: Numbers) -> _Recipe:
    """Arrange a batch of matrix products.

    A kept axis belongs to the batch if both arrays have it, to the rows if only the small one
    does, and to the columns if only the large one does.
    """
    kept = [i for i in range(len(large.shape)) if i not in summed]
    inner, inner_run = large.in_runs(summed)
    batch, _ = large.in_runs([i for i in kept if large.shape[i] == small.shape[i]])
    rows, _ = small.in_runs([i for i in kept if large.shape[i] < small.shape[i]])
    columns, columns_run = large.in_runs([i for i in kept if large.shape[i] > small.shape[i]])
    per_matrix = small.cells(rows + inner) * large.cells(columns)
    by_cells = per_matrix < _FEWEST_MULTIPLICATIONS_FOR_BLAS
    is_transposed = inner_run > columns_run  # BLAS takes either, so make the quicker copy
    if by_cells:
        order = rows + columns + batch
        mergings = [layout.merging(inner, rows, columns, batch) for layout in (large, small)]
    else:
        order = batch + rows + columns
        matrix = (rows + columns, inner) if is_transposed else (inner, rows + columns)
        mergings = [large.merging(batch, *matrix), small.merging(batch, rows + columns, inner)]
    shape = [max(large.shape[i], small.shape[i]) for i in order]
    places = sorted(range(len(order)), key=order.__getitem__)
    return _Recipe(mergings[0], mergings[1], by_cells, is_transposed, shape, places)
