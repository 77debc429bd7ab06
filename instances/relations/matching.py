"""Finding equal rows: by sorting within one relation, and by a table of keys between two.

Rows are held as `columns`, an array with a line of positions for each variable.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from valalg.tables import Array

_MOST_KEYS = 2**62  # safely within a 64-bit integer
_SLOTS_PER_KEY = 8  # of a hash table, so that few keys share a slot
_EMPTY, _CROWDED = -1, -2  # a slot that no key has, and one that several have
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # for Fibonacci hashing (Knuth, volume 3, 6.4)


def keys_of(sizes: Sequence[int], *sides: Sequence[Array]) -> list[Array]:
    """Give each row of each side an integer that only equal rows share.

    A side has a column for each size, and at least one. A row is read as the digits of a number.
    """
    keys, count = [columns[0] for columns in sides], sizes[0]
    for place, size in enumerate(sizes[1:], 1):
        if count * size > _MOST_KEYS:  # renumber from 0, to make room
            distinct, numbers = np.unique(np.concatenate(keys), return_inverse=True)
            keys, count = np.split(numbers, np.cumsum(list(map(len, keys)))[:-1]), len(distinct)
        keys = [key * size + columns[place] for key, columns in zip(keys, sides, strict=True)]
        count *= size
    return keys


class Groups(NamedTuple):
    """Rows, grouped by their keys.

    Attributes:
        keys: That of each group, ascending.
        order: The positions of the rows, group by group.
        edges: Where each group starts in `order`, and where the last one ends.
    """

    keys: Array
    order: Array
    edges: Array

    @classmethod
    def of(cls, keys: Array) -> "Groups":
        bits = len(keys).bit_length()
        if (keys[:-1] <= keys[1:]).all():  # as those of a marginal are
            order = np.arange(len(keys))
        elif int(keys.max()) < _MOST_KEYS >> bits:
            # With each position in the low bits, a sort does the work of a slower argsort.
            packed = np.sort(keys << bits | np.arange(len(keys)))
            keys, order = packed >> bits, packed & (2**bits - 1)
        else:
            order = np.argsort(keys, kind="stable")
            keys = keys[order]
        is_edge = np.ones(len(keys) + 1, bool)
        is_edge[1:-1] = keys[1:] != keys[:-1]
        edges = np.flatnonzero(is_edge)
        return cls(keys[edges[:-1]], order, edges)

    def rows_with(self, key: int) -> Array:
        """Return the positions of the rows that have this key."""
        first, last = self.keys.searchsorted([key, key + 1])
        return self.order[self.edges[first] : self.edges[last]]

    def find(self, keys: Array) -> tuple[Array, Array]:
        """Return the positions of those `keys` that some group has, and that group for each."""
        bits = (_SLOTS_PER_KEY * len(self.keys) + 1).bit_length()
        greatest = int(self.keys[-1]) if len(self.keys) else 0
        if greatest >= 2**bits:
            return self._find_by_hashing(keys, bits)
        # Each key is small enough to be its own slot. A greater one is clipped to the spare slot.
        table = np.full(greatest + 2, _EMPTY, np.int32)
        table[self.keys] = np.arange(len(self.keys))
        groups = table.take(keys, mode="clip")
        positions = np.flatnonzero(groups != _EMPTY)
        return positions, groups[positions].astype(np.intp)

    def _find_by_hashing(self, keys: Array, bits: int) -> tuple[Array, Array]:
        table, numbers = np.full(2**bits, _EMPTY, np.int32), np.arange(len(self.keys))
        slots = _hashed(self.keys, bits)
        table[slots] = numbers
        table[slots[table[slots] != numbers]] = _CROWDED
        groups = table[_hashed(keys, bits)]
        positions = np.flatnonzero(groups != _EMPTY)
        groups, keys = groups[positions].astype(np.intp), keys[positions]
        crowded = np.flatnonzero(groups == _CROWDED)
        groups[crowded] = self.keys[:-1].searchsorted(keys[crowded])
        found = np.flatnonzero(self.keys[groups] == keys)
        return positions[found], groups[found]


def _hashed(keys: Array, bits: int) -> Array:
    mixed = keys.view(np.uint64) * _MULTIPLIER
    mixed >>= np.uint64(64 - bits)
    return mixed.view(np.int64)


class Matches:
    """The pairs of a left and a right row with equal keys. They are counted before they are listed.

    The right side is the one that is sorted, so it should be the shorter.
    """

    def __init__(self, left: Array, right: Array) -> None:
        groups = Groups.of(right)
        self._left, found = groups.find(left)
        self._order, self._starts = groups.order, groups.edges[found]
        self._partners = groups.edges[found + 1] - self._starts
        self.count = int(self._partners.sum())

    def pairs(self) -> tuple[Array, Array]:
        """Return the positions of the left rows, and of the right ones."""
        if self.count == len(self._left):
            return self._left, self._order[self._starts]
        earlier_pairs = np.cumsum(self._partners) - self._partners
        places = np.repeat(self._starts - earlier_pairs, self._partners)
        places += np.arange(self.count)
        return np.repeat(self._left, self._partners), self._order[places]
