"""Limits on time and memory, checked before the work that would pass them."""

import math
import time
from numbers import Real
from typing import Any

import attrs

from valalg.errors import InputError, MemoryLimitError, TimeLimitError

DEFAULT_MEMORY_LIMIT = 2 * 10**9
CELLS_PER_SECOND = 1.5e8  # the one estimate of the machine's speed, in cells of table work
CELLS_PER_STEP = 5000  # table work that takes as long as the calls for one small bucket
_MOST_CELLS = 3e9  # of work in one go, when there is no time limit
_GRACE_SECONDS = 0.5  # enough to evaluate most choices, and too short for a user to mind


def non_negative(name: str, number: float) -> float:
    """Return the option `number`, or raise an error that names it."""
    if isinstance(number, bool) or not isinstance(number, Real) or not number >= 0:
        raise InputError(f"{name} must be a number that is at least 0, not {number!r}")
    return number


@attrs.frozen
class Budget:
    """A deadline and a memory limit, shared by the stages of one computation.

    Build one with :meth:`start`.
    """

    _deadline: float
    memory_limit: float

    @classmethod
    def start(
        cls, *, time_limit: float | None = None, memory_limit: float | None = None
    ) -> "Budget":
        """Start the clock. The limits are seconds (default: none) and bytes (default: 2 GB)."""
        seconds = math.inf if time_limit is None else non_negative("time_limit", time_limit)
        if memory_limit is None:
            memory_limit = DEFAULT_MEMORY_LIMIT
        return cls(time.monotonic() + seconds, non_negative("memory_limit", memory_limit))

    @property
    def time_left(self) -> float:
        """Seconds until the deadline: 0 once it has passed, infinite if there is none."""
        return max(0.0, self._deadline - time.monotonic())

    def limits(self) -> dict[str, Any]:
        """Return what is left, as the ``time_limit`` and ``memory_limit`` arguments of a solver."""
        return {"time_limit": self.time_left, "memory_limit": self.memory_limit}

    def share(self, fraction: float) -> "Budget":
        """Return a budget for one stage, with this fraction of the time that is left."""
        seconds = non_negative("a share", fraction) and fraction * self.time_left
        deadline = time.monotonic() + seconds
        return Budget(deadline if self.time_left else self._deadline, self.memory_limit)

    def with_grace(self) -> "Budget":
        """Return a budget that ends half a second after this one, whenever it is asked for.

        It is for what an answer cannot do without, such as the value of its choice.
        """
        return Budget(self._deadline + _GRACE_SECONDS, self.memory_limit)

    def check_time(self, where: str = "the computation") -> None:
        """Raise :class:`TimeLimitError` once the deadline has passed."""
        if time.monotonic() >= self._deadline:
            raise TimeLimitError(f"{where} passed the time limit; try a longer time_limit")

    def check_memory(self, size: float, where: str = "the computation") -> None:
        """Raise :class:`MemoryLimitError` if holding `size` bytes would pass the limit."""
        if size > self.memory_limit:
            raise MemoryLimitError(
                f"{where} needs {_in_words(size)}, past the memory limit of "
                f"{_in_words(self.memory_limit)}; try a larger memory_limit"
            )


def in_time(budget: Budget) -> float:
    """Return how many cells of table work should fit the time; with no limit, any number."""
    return CELLS_PER_SECOND * budget.time_left


def affordable(budget: Budget) -> float:
    """Return how many cells of table work should fit the time, up to a cap for one go."""
    return min(_MOST_CELLS, in_time(budget))


def _in_words(size: float) -> str:
    if size < 1e5:  # where three decimals may not tell the need from the limit
        return "1 byte" if size == 1 else f"{size:,.0f} bytes"
    return f"{size / 1e6:,.3f}".rstrip("0").rstrip(".") + " MB" if size < 1e15 else "over 1e9 MB"
