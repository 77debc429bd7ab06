"""Limits on time and memory, checked before the work that would pass them.

A solver that runs out of time may still need a moment to make its answer, such as to evaluate its
best choice. That moment is the period of grace. A public call has only one, however many solvers
it calls.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from numbers import Real
from typing import Any, ParamSpec, TypeVar

import attrs

from valalg import costs
from valalg.errors import InputError, MemoryLimitError, TimeLimitError

DEFAULT_MEMORY_LIMIT = 2 * 10**9  # bytes
_GRACE_SECONDS = 0.5  # enough to evaluate most choices, and too short for a user to mind
_REALS = float, int, Real  # the first two only because they are tested far faster

P = ParamSpec("P")
T = TypeVar("T")


@attrs.define
class _Call:
    """The outermost public call. The first budget that it starts sets the end of its grace."""

    end_of_grace: float | None = None
    depth: int = 0  # how many public calls are under way


_call: ContextVar[_Call | None] = ContextVar("call", default=None)


def front_door(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a function that takes limits.

    All the solvers that it calls then share its one period of grace, and if the machine runs out
    of memory, it raises a :class:`MemoryLimitError`.
    """

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        token = _call.set(outermost := _call.get() or _Call())
        outermost.depth += 1
        try:
            return function(*arguments, **options)
        except MemoryError:
            raise out_of_memory() from None
        finally:
            outermost.depth -= 1
            _call.reset(token)

    return call


def is_called_by_a_solver() -> bool:
    """Tell whether this public call was made by another, so that its options are not the user's."""
    call = _call.get()
    return call is not None and call.depth > 1


def out_of_memory() -> MemoryLimitError:
    """Return the error that stands for Python's own ``MemoryError``."""
    return MemoryLimitError("the machine ran out of memory; try a lower memory_limit")


def non_negative(name: str, number: float) -> float:
    """Return the option `number`, or raise an error that names it."""
    if isinstance(number, bool) or not isinstance(number, _REALS) or not number >= 0:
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
        budget = cls(time.monotonic() + seconds, non_negative("memory_limit", memory_limit))
        call = _call.get()
        if call is not None and call.end_of_grace is None:
            call.end_of_grace = budget._deadline + _GRACE_SECONDS
        return budget

    @property
    def time_left(self) -> float:
        """Seconds until the deadline: 0 once it has passed, infinite if there is none."""
        return max(0.0, self._deadline - time.monotonic())

    def limits(self) -> dict[str, Any]:
        """Return what is left, as the ``time_limit`` and ``memory_limit`` arguments of a solver."""
        return {"time_limit": self.time_left, "memory_limit": self.memory_limit}

    def share(self, fraction: float) -> "Budget":
        """Return a budget for one stage, with this fraction of the time that is left."""
        non_negative("a share", fraction)
        seconds = fraction * self.time_left if fraction else 0  # 0 × ∞ would be NaN
        deadline = time.monotonic() + seconds
        # A deadline that has passed stays where it was, so that its grace does not start again.
        return Budget(deadline if self.time_left else self._deadline, self.memory_limit)

    def with_grace(self) -> "Budget":
        """Return a budget that ends half a second after this one, whenever it is asked for.

        It is for what an answer cannot do without, such as the value of its choice. Within a call
        of a solver, it ends no later than that call's own grace.
        """
        end = self._deadline + _GRACE_SECONDS
        call = _call.get()
        if call is not None and call.end_of_grace is not None:
            end = min(end, max(self._deadline, call.end_of_grace))
        return Budget(end, self.memory_limit)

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


_memory_check: ContextVar[Callable[[int], None] | None] = ContextVar("memory check", default=None)


@contextlib.contextmanager
def checking_memory(check: Callable[[int], None]) -> Iterator[None]:
    """Let `check` answer each call of :func:`require_memory` within a block."""
    token = _memory_check.set(check)
    try:
        yield
    finally:
        _memory_check.reset(token)


def require_memory(size: int) -> None:
    """Raise unless so many more bytes fit the limit of the solver that has called an algebra.

    It is for an algebra that learns the size of a product only as it begins to make it. Outside
    a solver, the default limit holds.
    """
    (_memory_check.get() or Budget(math.inf, DEFAULT_MEMORY_LIMIT).check_memory)(size)


def in_time(budget: Budget) -> float:
    """Return how many cells of table work should fit the time; with no limit, any number."""
    return costs.CELLS_PER_SECOND * budget.time_left


def affordable(budget: Budget) -> float:
    """Return how many cells of table work should fit the time, up to a cap for one task."""
    return min(costs.MOST_CELLS_IN_ONE_GO, in_time(budget))


def _in_words(size: float) -> str:
    if size < 1e5:  # in MB to three decimals, the need and the limit might look the same
        return "1 byte" if size == 1 else f"{size:,.0f} bytes"
    if size < 1e15:
        return f"{size / 1e6:,.3f}".rstrip("0").rstrip(".") + " MB"
    return "over 1e9 MB"
