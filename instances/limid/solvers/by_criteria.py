"""Maximising a criterion under constraints: one call of `optimize`, or a few if totals are rounded.

Rounding in a strategy's favour gives a bound. Its value comes from the exact distribution of its
total or, if that is too large, from rounding against it.
"""

import contextlib
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import attrs

from instances.limid import lotteries
from instances.limid.bridge import strategy_for
from instances.limid.criteria import Constraint, Criterion
from instances.limid.criteria.of_totals import OfTheTotal
from instances.limid.criteria.statement import ROUNDING, Statement, lowered, stated
from instances.limid.criteria.totals import Extension, utilities_of
from instances.limid.diagram import Diagram
from instances.limid.evaluation import conditionals
from instances.limid.nodes import tables_above
from instances.limid.solvers.model import Actions, Answer
from valalg import (
    Budget,
    InputError,
    LimitError,
    MemoryLimitError,
    Optimum,
    Policies,
    Table,
    TimeLimitError,
)
from valalg.explaining import Account, TraceStep, stopped_by
from valalg.methods import DEFAULT, Method, Task, Turn

_EXACT_LEVELS = 512  # so many totals are worth carrying from the start, if that needs no rounding
_LEVELS = 32, 128, 512, 2048, 8192
_SHARE_OF_A_CEILING, _SHARE_IF_ROUNDED, _SHARE_OF_A_VALUE = 0.15, 0.4, 0.2  # of the time left
_ROUGH = 0.1  # over the levels, a relative gap that is small beside their rounding
_SKIPPED = {"nonrequisite": "requisite_arcs", "implied": "implied_arcs"}


class InfeasibleError(InputError):
    """No strategy meets the constraints."""


class Maximizer:
    """The best that is known of `objective`, over the strategies that meet the `constraints`."""

    def __init__(
        self,
        diagram: Diagram,
        objective: Criterion,
        constraints: Sequence[Constraint],
        given: Callable[[Diagram], Diagram],
        budget: Budget,
    ) -> None:
        self._diagram, self._budget, self._asked = given(diagram), budget, constraints

        def prepared(criterion: Criterion) -> Criterion:
            return criterion._prepared(self._diagram, given, budget)

        self._objective = prepared(objective)
        self._constraints = [attrs.evolve(c, criterion=prepared(c.criterion)) for c in constraints]
        self._best = Answer(
            actions={}, value=-math.inf, upper_bound=math.inf, method="search", evaluated=False
        )
        self._outcomes: Mapping[float, float] | None = None
        self._has_few_totals = True  # until a distribution has proved too large

    def solve(self, reductions: Collection[str], epsilon: float, **options: Any) -> Answer:
        """Raise an error unless some strategy is known to meet the constraints."""
        skipped = {method for name, method in _SKIPPED.items() if name not in reductions}
        self._methods = [method for method in DEFAULT if method not in skipped]
        self._epsilon, self._options = epsilon, options
        try:
            stopped = self._refine()
        except (LimitError, KeyboardInterrupt) as error:
            stopped = stopped_by(error)
            self._note(Account(problem=self._best.account.problem, obstacle=str(error)), ())
        best = self._best
        if best.upper_bound == -math.inf:
            raise InfeasibleError(f"no strategy meets {' and '.join(map(repr, self._asked))}")
        if best.value == -math.inf and self._constraints:
            raise _nothing_found(stopped, best.account)
        return attrs.evolve(best, stopped=stopped)

    def _refine(self) -> str:
        if (ceiling := self._objective._ceiling()) is not None:
            easier = ceiling._statement(self._extension(0, True), -math.inf)
            self._bound_by(easier, _SHARE_OF_A_CEILING, self._epsilon, _LEVELS[0])
        for extension, statement in self._ever_finer():
            if self._is_done(statement.tolerance):
                return "gap"
            if extension.is_exact:
                return self._finish(statement, has_thresholds=bool(extension.choices))
            # Where running totals are rounded, a proof is out of reach anyway.
            is_rough = extension.is_rounded and bool(extension.chances)
            rough = max(self._epsilon, _ROUGH / extension.levels * is_rough)
            share = _SHARE_IF_ROUNDED if extension.is_rounded else 1 - _SHARE_OF_A_VALUE
            if not self._bound_by(statement, share, rough, extension.levels):
                cautious = self._stated(self._extension(extension.levels, False))
                self._consider(self._run(cautious, share, rough), extension.levels)
            if self._is_done(statement.tolerance):
                return "gap"
            self._budget.check_time("solving")
            if not extension.is_rounded:
                break
        return "coarse" if extension.is_rounded else "exhausted"

    def _ever_finer(self) -> Iterator[tuple[Extension, Statement]]:
        with contextlib.suppress(MemoryLimitError):
            statement = self._stated(extension := self._extension(_EXACT_LEVELS, True))
            if not extension.is_rounded:
                yield extension, statement
        for levels in _LEVELS:
            yield (extension := self._extension(levels, True)), self._stated(extension)

    def _extension(self, levels: int, optimistic: bool) -> Extension:
        return Extension(self._diagram, levels, optimistic, self._budget, self._outcomes)

    def _stated(self, extension: Extension) -> Statement:
        if not self._constraints:
            return self._objective._statement(extension, self._best.value)
        objective = self._objective._reading(extension, self._best.value)
        return stated(extension, objective, [own._floor(extension) for own in self._constraints])

    def _run(self, statement: Statement, share: float, epsilon: float, **more: Any) -> Optimum[Any]:
        resume = [_Resume(self._best.actions)] if self._best.actions else []
        return statement.optimized(
            self._budget.share(share),
            methods=[*resume, *self._methods],
            epsilon=epsilon,
            executor=self._options["executor"],
            **more,
        )

    def _finish(self, statement: Statement, *, has_thresholds: bool) -> str:
        """Run a statement that is the question itself."""
        found = self._run(statement, 1, self._epsilon, progress=self._options["progress"])
        steps = [attrs.evolve(s, value=max(s.value, self._best.value)) for s in found.trace]
        self._note(found.account, steps, found)
        # With a threshold that is not the best, a strategy scores less than it is worth.
        may_be_more = has_thresholds and not found.optimal and found.value > -math.inf
        self._offer(
            actions := self._actions(found),
            found.value,
            found.valuation is not None and not may_be_more,
        )
        if may_be_more:
            self._offer(actions, *self._worth(self._objective, actions, _EXACT_LEVELS))
        self._is_done(statement.tolerance)
        return found.stopped

    def _bound_by(self, statement: Statement, share: float, epsilon: float, levels: int) -> bool:
        """Run a statement that favours every strategy. Tell whether its answer is of use."""
        found = self._run(statement, share, epsilon)
        steps = [attrs.evolve(step, value=self._best.value) for step in found.trace]
        self._note(found.account, steps, found)
        return found.value == -math.inf or self._consider(found, levels)

    def _consider(self, found: Optimum[Any], levels: int) -> bool:
        """Offer a strategy at its true value, if it is sure to meet the constraints."""
        if found.stopped == "interrupt":
            raise KeyboardInterrupt
        actions = self._actions(found)
        for own in self._constraints:
            if not self._meets(own, actions, levels):
                return False
        self._offer(actions, *self._worth(self._objective, actions, levels))
        return True

    def _actions(self, found: Optimum[Any]) -> Actions:
        return {
            v: table.compact() for v, table in found.policies.items() if v.name in self._diagram
        }

    def _meets(self, constraint: Constraint, actions: Actions, levels: int) -> bool:
        reading, floor = constraint._floor(self._extension(_LEVELS[0], False))
        worth, _ = self._worth(constraint.criterion, actions, levels)
        return (-worth if constraint.at_most else worth) >= lowered(floor, reading.tolerance)

    def _worth(self, criterion: Criterion, actions: Actions, levels: int) -> tuple[float, bool]:
        """Return what a strategy is worth at least, and whether it is worth just that."""
        budget = self._budget.share(_SHARE_OF_A_VALUE).with_grace()
        network = conditionals(self._diagram, strategy_for(self._diagram, actions))
        if isinstance(criterion, OfTheTotal) and self._has_few_totals:
            utilities = utilities_of(self._diagram, criterion.of)
            factors = tables_above(network, [v.name for u in utilities for v in u.variables])
            try:
                chances = lotteries.distribution([Table((), 1.0), *factors], utilities, budget)
            except LimitError:
                self._has_few_totals = False
            else:
                worth = criterion._of_chances(chances, utilities)
                if criterion is self._objective and worth >= self._best.value:
                    self._outcomes = chances
                return worth, True
        extension = self._extension(max(levels, _EXACT_LEVELS), False)
        statement = criterion._statement(extension, -math.inf).following(network)
        found = statement.optimized(self._budget.share(_SHARE_OF_A_VALUE).with_grace())
        return found.value, extension.is_exact and found.stopped in ("optimal", "gap")

    def _offer(self, actions: Actions, value: float, evaluated: bool) -> None:
        best = self._best
        is_surer = evaluated and not best.evaluated and value >= lowered(best.value, 0)
        if value > best.value or best.value == -math.inf or is_surer:
            self._best = attrs.evolve(best, actions=actions, value=value, evaluated=evaluated)

    def _note(
        self, account: Account, steps: Sequence[TraceStep], found: Optimum[Any] | None = None
    ) -> None:
        best = self._best
        steps = [attrs.evolve(s, upper_bound=min(s.upper_bound, best.upper_bound)) for s in steps]
        self._best = attrs.evolve(
            best,
            upper_bound=min(best.upper_bound, found.upper_bound if found else math.inf),
            nodes=best.nodes + (found.nodes if found else 0),
            account=attrs.evolve(account, trace=(*best.account.trace, *steps)),
        )

    def _is_done(self, tolerance: float) -> bool:
        """Close a gap that is only rounding, and tell whether what is left is allowed."""
        value, bound = self._best.value, self._best.upper_bound
        if value == -math.inf:
            return bound == -math.inf
        if bound - value <= tolerance + ROUNDING * abs(value):
            self._best = attrs.evolve(self._best, upper_bound=value)
        return self._best.upper_bound - value <= self._epsilon * abs(value)


@attrs.frozen
class _Resume(Method[Task]):
    """Offers the best strategy of the earlier runs."""

    name = "start"

    actions: Actions

    def improve(self, task: Task, turn: Turn) -> None:
        chosen = {own.variable for own in task.sets if isinstance(own, Policies)}
        task.offer(turn.budget, policies={v: t for v, t in self.actions.items() if v in chosen})


def _nothing_found(stopped: str, account: Account) -> BaseException:
    if stopped == "interrupt":
        return KeyboardInterrupt()
    kind = {"time": TimeLimitError, "memory": MemoryLimitError}.get(stopped, LimitError)
    advice = "; try a longer time_limit" * (stopped == "time")
    return kind(
        "no strategy that meets the constraints was found, though there may be one: "
        f"{account.reason(stopped)}{advice}"
    )
