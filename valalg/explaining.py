"""What a solver did and why, as every result tells it."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs

from valalg.drawing import printable, text_table
from valalg.errors import TimeLimitError
from valalg.tables.widened import as_float

__all__ = ["Account", "Explained", "TraceStep", "stopped_by"]

_REASONS = {
    "optimal": "",
    "gap": "epsilon or a covering allowed a gap",
    "time": "the time limit passed",
    "memory": "memory ran short",
    "interrupt": "it was interrupted",
    "rounding": "large gains and costs cancel, and rounding could hide a better choice",
    "coarse": "the model had to be rounded to fit, and that could hide a better choice",
    "range": "the numbers are too small or too large for floats to hold",
    "score": "the score was seen to fall as a valuation rises, or not to be convex",
    "local": "single policy updating found a local optimum",
    "exhausted": "no method could close the gap",
}


@attrs.frozen(kw_only=True)
class TraceStep:
    """One turn of a `method`: the `seconds` that it took, and the `value` and bound after it.

    For a front the value is 1 and the bound is its loss. For intervals they are the total widths
    of the inner and the outer ones.
    """

    method: str
    seconds: float
    value: float
    upper_bound: float


@attrs.frozen(kw_only=True)
class Account:
    """The record of a run.

    Attributes:
        problem: What the problem was recognised as.
        trace: The methods that ran, in order.
        passed_over: For each method that never did, why not.
        root: The value and the bound as the last search began.
        obstacle: The last limit that a method met, in words.
    """

    problem: str = "a problem"
    trace: tuple[TraceStep, ...] = ()
    passed_over: Mapping[str, str] = attrs.Factory(dict)
    root: tuple[float, ...] = ()
    obstacle: str = ""

    def converted(self, convert: Callable[[Any], float]) -> "Account":
        """Return the account with its values and bounds in other units."""
        trace = [
            attrs.evolve(step, value=convert(step.value), upper_bound=convert(step.upper_bound))
            for step in self.trace
        ]
        return attrs.evolve(self, trace=tuple(trace), root=tuple(map(convert, self.root)))

    def ending_at(self, value: float, upper_bound: float) -> "Account":
        """Return the account with its last step as the final checks on the answer have left it."""
        last = [attrs.evolve(s, value=value, upper_bound=upper_bound) for s in self.trace[-1:]]
        return attrs.evolve(self, trace=(*self.trace[:-1], *last))

    def reason(self, stopped: str) -> str:
        """Put `stopped` in words. For ``"optimal"`` there are none."""
        return _REASONS[stopped] + (f": {self.obstacle}" if stopped == "memory" else "")


@attrs.frozen(kw_only=True, eq=False)
class Explained:
    """What the results of `optimize` and of every instance share, beside `optimal`.

    Attributes:
        stopped: Why it ended; ``"optimal"`` if nothing is left to prove.
        seconds: The time taken.
        account: What :attr:`trace` and :meth:`explain` are made from.
    """

    stopped: str = attrs.field(default="optimal", repr=False)
    seconds: float = attrs.field(default=0.0, repr=False, eq=False)
    account: Account = attrs.field(factory=Account, repr=False, eq=False)

    @property
    def trace(self) -> tuple[TraceStep, ...]:
        """A step for each turn that a method had."""
        return self.account.trace

    def explain(self) -> str:
        """Say what the problem was recognised as, what ran, what was passed over, and why."""
        reason = self.account.reason(self.stopped)
        ending = f"It stopped because {reason}." if reason else "The answer is proved."
        rows = (
            [step.method, f"{step.seconds:.3f}", _shown(step.value), _shown(step.upper_bound)]
            for step in self.trace
        )
        table = text_table(["method", "seconds", "value", "upper bound"], rows)
        return "\n".join([*map(printable, [*_findings(self.account), ending]), "", table])


def stopped_by(error: BaseException) -> str:
    """Return the reason for stopping that a :class:`valalg.LimitError` or Ctrl-C is."""
    if isinstance(error, KeyboardInterrupt):
        return "interrupt"
    return "time" if isinstance(error, TimeLimitError) else "memory"


def _findings(account: Account) -> Iterator[str]:
    yield f"The problem is {account.problem}."
    if bounding := [step for step in account.trace if step.upper_bound < math.inf]:
        yield f"Bound: {min(bounding, key=lambda step: step.upper_bound).method}."
    if account.root and all(map(math.isfinite, root := list(map(as_float, account.root)))):
        value, bound = root
        size = max(abs(value), abs(bound)) or 1
        yield f"The gap at the root was {100 * (bound - value) / size:.3g}%."
    by_reason: dict[str, list[str]] = {}
    for method, reason in account.passed_over.items():
        by_reason.setdefault(reason, []).append(method)
    for reason, methods in by_reason.items():
        yield f"Passed over, because {reason}: {', '.join(methods)}."


def _shown(number: Any) -> str:
    return f"{as_float(number):.10g}"
