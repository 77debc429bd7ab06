"""The pairs that make up a product of two sets, a chunk at a time.

If the algebra can tell which members agree, a join pairs only those. The others would combine to
impossible valuations, which pruning drops.
"""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from valalg.core.algebra.sets import positions_by_key
from valalg.core.coverings.members import row_labels
from valalg.core.coverings.path import Path
from valalg.tables import Indices, Stack

Pairs = Iterator[tuple[Indices, Indices]]


def pairs(path: Path[Any], a: Stack, b: Stack, chunk: int) -> Pairs:
    """Yield positions in `a` and in `b`, at most `chunk` pairs at a time and at least one pair."""
    shared = [variable for variable in a.axes if variable in b.axes]
    if path.pairing_key is not None:
        return _by_keys(path, a, b, chunk)
    if path.sparse is None or path.by_members or not shared:
        return _all_pairs(a.size, b.size, chunk)
    states = [path.sparse.configurations(s)[:, [s.axes.index(v) for v in shared]] for s in (a, b)]
    left, right = np.split(row_labels(np.concatenate(states)), [a.size])
    return _with_equal_labels(left, right, chunk)


def _all_pairs(left: int, right: int, chunk: int) -> Pairs:
    for start in range(0, left * right, chunk):
        yield np.divmod(np.arange(start, min(start + chunk, left * right)), right)


def _by_keys(path: Path[Any], a: Stack, b: Stack, chunk: int) -> Pairs:
    """Pair the members of two pruned sets that have equal pairing keys."""
    left, right = path.members(a), path.members(b)
    # A pruned set holds an impossible member only if it has no other. That one needs no key.
    if path.is_impossible(left[0]) or path.is_impossible(right[0]):
        yield _first_pair()
        return
    shared = frozenset(a.axes).intersection(b.axes)
    keys = path.each(cast("Any", path.pairing_key), left + right, shared)
    labels = np.empty(len(keys), np.intp)
    for label, positions in enumerate(positions_by_key(keys, "pairing_key").values()):
        labels[positions] = label
    if labels[0] != labels[a.size]:
        yield _first_pair()  # if all turn out impossible, this one stays, as it does without keys
    yield from _with_equal_labels(labels[: a.size], labels[a.size :], chunk)


def _with_equal_labels(left: Indices, right: Indices, chunk: int) -> Pairs:
    """Pair by a sorted join, in the order in which the pairs come among all pairs."""
    order = np.argsort(right, kind="stable")
    # The partners of each member of `a` are `counts` places in `order`, from `first` on.
    first = right[order].searchsorted(left)
    counts = right[order].searchsorted(left, side="right") - first
    ends = np.cumsum(counts)
    if not ends[-1]:  # nothing agrees: any pair gives the impossible valuation
        yield _first_pair()
    for start in range(0, ends[-1], chunk):
        number = np.arange(start, min(start + chunk, ends[-1]))
        i = ends.searchsorted(number, side="right")
        yield i, order[first[i] + number - (ends[i] - counts[i])]


def _first_pair() -> tuple[Indices, Indices]:
    return np.zeros(1, np.intp), np.zeros(1, np.intp)
