"""Criteria that are a score of a few means."""

import math
from collections.abc import Callable, Iterable, Sequence

import attrs
from typing_extensions import override

from instances.limid.criteria.base import Criterion, as_names, shown
from instances.limid.criteria.statement import Expectation, Reading, Statement, stated
from instances.limid.criteria.totals import Extension, utilities_of
from instances.limid.diagram import Diagram
from instances.limid.tables import extremes
from valalg import Budget, InputError, Table

_SHARE_OF_OPTIMA = 0.3  # of the time, for those of all the scenarios


@attrs.frozen(repr=False, order=False)
class Mean(Criterion):
    """The expected total. It can also be bounded from above, as in ``Mean(["Cost"]) <= 300``."""

    _is_one_mean = True

    of: tuple[str, ...] | None = attrs.field(default=None, converter=as_names)

    def __repr__(self) -> str:
        return shown(self, of=self.of)

    @override
    def _reading(self, extension: Extension, floor: float) -> Reading:
        return Reading([Expectation(extension.diagram, utilities_of(extension.diagram, self.of))])


@attrs.frozen(repr=False, order=False)
class Ratio(Criterion):
    """The mean of the nodes `of`, over that of the nodes `per`, which must always be positive."""

    of: tuple[str, ...] | None = attrs.field(converter=as_names)
    per: tuple[str, ...] | None = attrs.field(converter=as_names)

    def __repr__(self) -> str:
        return shown(self, self.of, self.per)

    @override
    def _prepared(
        self, diagram: Diagram, given: Callable[[Diagram], Diagram], budget: Budget
    ) -> Criterion:
        costs = utilities_of(diagram, self.per)
        if extremes(costs)[0] <= 0:
            value, _ = _greatest(diagram, [-table for table in costs], budget.share(0.1))
            if value >= 0:
                raise InputError(
                    f"{self!r} needs a mean to divide by that is positive, "
                    f"but a strategy makes it {0 - value:.6g}"
                )
        return self

    @override
    def _reading(self, extension: Extension, floor: float) -> Reading:
        diagram = extension.diagram
        gains, costs = utilities_of(diagram, self.of), utilities_of(diagram, self.per)
        # A loss is better over a greater cost, and a gain over a smaller.
        sums = [gains, [-table for table in costs], *[costs] * (extremes(gains)[0] < 0)]
        return Reading([Expectation(diagram, terms) for terms in sums], _ratio)

    @override
    def _statement(self, extension: Extension, floor: float) -> Statement:
        return stated(extension, self._reading(extension, floor), convex=True)


def _ratio(gain: float, negated_cost: float, cost: float = math.inf) -> float:
    if gain < 0:
        return gain / cost if cost > 0 else -math.inf
    return gain / -negated_cost if negated_cost < 0 else math.inf


def _as_scenarios(diagrams: Iterable[Diagram]) -> tuple[Diagram, ...]:
    is_a_list = isinstance(diagrams, Iterable) and not isinstance(diagrams, Diagram)
    scenarios = tuple(diagrams) if is_a_list else ()
    if not scenarios or not all(isinstance(own, Diagram) for own in scenarios):
        raise InputError(f"Worst takes a list of one or more diagrams, not {diagrams!r:.60}")
    return scenarios


@attrs.frozen(repr=False, eq=False, order=False)
class Worst(Criterion):
    """The least mean over scenarios; with `regret`, the least of a mean less its own optimum.

    The scenarios are diagrams with the same variables as the one that is solved, and whose
    decisions see the same. Their probabilities and their value nodes may differ.
    """

    diagrams: tuple[Diagram, ...] = attrs.field(converter=_as_scenarios)
    regret: bool = False

    def __repr__(self) -> str:
        return f"Worst(<{len(self.diagrams)} diagrams>{', regret=True' * bool(self.regret)})"

    @override
    def _prepared(
        self, diagram: Diagram, given: Callable[[Diagram], Diagram], budget: Budget
    ) -> Criterion:
        for number, scenario in enumerate(self.diagrams, 1):
            if differing := _outline(scenario) ^ _outline(diagram):
                raise InputError(
                    f"scenario {number} must have the diagram's variables and arcs into "
                    f"decisions, but {min(own[0] for own in differing)!r} differs"
                )
        scenarios = list(map(given, self.diagrams))
        optima, budget = [], budget.share(_SHARE_OF_OPTIMA)
        for left, scenario in zip(range(len(scenarios), 0, -1), scenarios, strict=True):
            terms = utilities_of(scenario, None)
            optima.append(
                _greatest(scenario, terms, budget.share(1 / left)) if self.regret else (0, 0)
            )
        return _Shortfalls(scenarios, optima)

    @override
    def _reading(self, extension: Extension, floor: float) -> Reading:
        prepared = self._prepared(extension.diagram, lambda own: own, extension.budget)
        return prepared._reading(extension, floor)


@attrs.frozen(order=False)
class _Shortfalls(Criterion):
    """The least, over `scenarios`, of the mean less a target that lies in a known interval."""

    scenarios: Sequence[Diagram]
    targets: Sequence[tuple[float, float]]

    @override
    def _reading(self, extension: Extension, floor: float) -> Reading:
        means = []
        for scenario, (low, high) in zip(self.scenarios, self.targets, strict=True):
            extension.is_exact &= low == high
            target = Table((), -float(low if extension.optimistic else high))
            means.append(Expectation(scenario, [*utilities_of(scenario, None), target]))
        return Reading(means)


def _outline(diagram: Diagram) -> set[tuple[str, tuple[str, ...], frozenset[str] | None]]:
    return {
        (node.name, node.states, frozenset(node.parents) if node.kind == "decision" else None)
        for node in diagram
        if node.kind != "value"
    }


def _greatest(diagram: Diagram, terms: list[Table], budget: Budget) -> tuple[float, float]:
    """Return an interval that holds the greatest mean of some terms."""
    statement = stated(Extension(diagram, budget), Reading([Expectation(diagram, terms)]))
    best, (least, most) = statement.optimized(budget), extremes(terms)
    if best.stopped == "interrupt":
        raise KeyboardInterrupt
    if best.stopped in ("optimal", "gap"):
        return best.value, best.value
    return max(least, best.value), min(most, best.upper_bound)
