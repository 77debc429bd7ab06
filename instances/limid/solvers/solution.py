"""The answer of :func:`instances.limid.solve`."""

import pickle
from typing import Any

import attrs
from typing_extensions import override

from instances.limid.criteria import Criterion, Utility
from instances.limid.strategy import Strategy
from valalg import InputError, StepStatistics
from valalg.drawing import html_table
from valalg.explaining import Explained


@attrs.frozen(kw_only=True, repr=False, getstate_setstate=False)
class Solution(Explained):
    """A strategy, what it is worth, and how much better another could be.

    Attributes:
        value: The expected utility of `strategy`, or its worth by the criterion.
        upper_bound: No strategy is worth more, up to rounding. With ``minimize=`` it is `value`,
            and :attr:`lower_bound` is the one that was proved.
        optimal: Whether `strategy` is proved optimal.
        strategy: A policy for every decision of the diagram.
        method: The method that gave the answer.
        evaluated: False only if the limits left no room to evaluate any strategy exactly.
            `strategy` is then no worse than `value`.
        nodes: How many nodes the search expanded.
        statistics: The steps of LVE, if it ran.
        stopped: Why it ended: ``"optimal"``, ``"gap"`` (ε, or a covering), ``"time"``,
            ``"memory"``, ``"interrupt"``, ``"rounding"``, ``"range"`` (underflow),
            ``"coarse"`` (rounded totals), ``"local"`` (SPU) or ``"exhausted"`` (every method
            has had its turn).
        reason: That in words, or empty if `optimal`.
        estimate: If not `evaluated`, the mean utility of `strategy` over seeded draws.
        standard_error: That of `estimate`. Both are otherwise ``None``.
        maximized: The criterion, if the call had one or a constraint.
        minimized: The mean that was given as ``minimize=``, in which case `maximized` is ``None``.
    """

    value: float
    upper_bound: float
    optimal: bool
    strategy: Strategy = attrs.field(repr=False)
    method: str
    evaluated: bool = attrs.field(repr=False)
    nodes: int = attrs.field(repr=False)
    statistics: tuple[StepStatistics, ...] = attrs.field(repr=False, eq=False)
    reason: str = attrs.field(default="", repr=False)
    estimate: float | None = None
    standard_error: float | None = None
    maximized: Criterion | None = None
    minimized: Criterion | None = None
    _least: float | None = None

    @override
    def __repr__(self) -> str:
        bound = "lower_bound" if self.minimized else "upper_bound"
        shown = ["value", bound, "optimal", "method", *["reason"] * (not self.optimal)]
        shown += ["estimate", "standard_error"] * (self.estimate is not None)
        return f"Solution({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @property
    def lower_bound(self) -> float:
        """The optimum is at least this. It is `value`, unless that was minimised."""
        return self.value if self._least is None else self._least

    @property
    def gap(self) -> float:
        """How much better another strategy may be: ``upper_bound - lower_bound``."""
        return self.upper_bound - self.lower_bound

    def _repr_html_(self) -> str:
        bound = self.lower_bound if self.minimized else self.upper_bound
        row = [f"{self.value:.10g}", f"{bound:.10g}", "yes" if self.optimal else "no"]
        title = str(self.maximized or self.minimized or "expected utility")
        if not self.evaluated:
            title += ", at most" if self.minimized else ", at least"
        header = [title, "lower bound" if self.minimized else "upper bound", "proved optimal"]
        if self.estimate is not None:
            header.append("estimate")
            row.append(f"{self.estimate:.6g} ± {self.standard_error:.2g}")
        return html_table("Solution", header, [row]) + self.strategy._repr_html_()

    def __getstate__(self) -> dict[str, Any]:
        """An answer must reach another process even if its criterion holds a lambda."""
        fields = attrs.asdict(self, recurse=False)
        if isinstance(criterion := self.maximized, Utility):
            try:
                pickle.dumps(criterion)
            except (AttributeError, TypeError, pickle.PicklingError):
                name = getattr(criterion.function, "__name__", "function")
                fields["maximized"] = Utility(_LeftBehind(name), criterion.of)
        return fields

    def __setstate__(self, fields: dict[str, Any]) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)


class _LeftBehind:
    """The name of a function that could not be pickled."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, total: float) -> float:
        raise InputError(f"{self.__name__} could not be pickled with its solution")
