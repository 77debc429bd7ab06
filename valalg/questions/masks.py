"""Sets of variables as integers: bit v is the v-th variable, parents first."""

import functools
import operator
from collections.abc import Iterable, Iterator


def bits(mask: int) -> Iterator[int]:
    """Yield the variables, ascending."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def only(v: int) -> int:
    return 1 << v


def holds(mask: int, v: int) -> int:
    return mask >> v & 1


def without(mask: int, v: int) -> int:
    return mask & ~(1 << v)


def after(mask: int, v: int) -> int:
    return mask >> (v + 1) << (v + 1)


def latest(mask: int) -> int:
    """Return the last variable, or -1 for the empty set."""
    return mask.bit_length() - 1


def axis_of(mask: int, v: int) -> int:
    """Return the axis of `v` in a table over the set."""
    return (mask & ((1 << v) - 1)).bit_count()


def union(masks: Iterable[int]) -> int:
    return functools.reduce(operator.or_, masks, 0)
