"""The view of a question as one expected sum, and the parts that its methods work on.

It suits a question whose score rises with a single expectation, since the strategy with the
greatest expectation then has the greatest score.
"""

import math
from collections.abc import Sequence
from typing import Any

import attrs
from typing_extensions import override

from valalg import costs, tolerances
from valalg.core.planning.plans import Plan
from valalg.engine.question import Pick, States
from valalg.engine.tasks import Part, Task
from valalg.engine.views import View
from valalg.errors import NotApplicableError
from valalg.limits import Budget
from valalg.methods.expected_sum.model import ExpectedSum
from valalg.methods.expected_sum.recognition import Expectations
from valalg.tables import Table, Variable


@attrs.define(eq=False, slots=False)
class ExpectationPart(Part[States]):
    """An expected sum, or an independent part of one, with what is known about it.

    Attributes:
        model: The problem. A method may replace it by a smaller one with the same optimum.
        is_soluble: False once the model is known to have no soluble plan.
        is_wide: Whether the model proved too wide for a cheap envelope to evaluate a strategy.
            The envelope is the upper bound in which each decision sees its whole bucket.
        has_large_policies: Whether that envelope had to leave out some parents of a decision.
        bounded: The last strategy that was recorded with only a lower bound as its value.
    """

    model: ExpectedSum
    is_soluble: bool = True
    is_wide: bool = False
    has_large_policies: bool = False
    bounded: States | None = None
    _planned: tuple[ExpectedSum, Plan] | None = None

    @classmethod
    def of(cls, model: ExpectedSum, *, is_soluble: bool = True) -> "ExpectationPart":
        """Start with no strategy, and the bound that every table is at its greatest."""
        return cls(
            {},
            model,
            is_soluble=is_soluble,
            upper_bound=model.ceiling,
            relative_tolerance=tolerances.EXPECTATION_ROUNDING,
        )

    @property
    @override
    def evaluated(self) -> bool:
        is_exact = self.solution is not self.bounded or self.value >= self.upper_bound
        return self.value > -math.inf and is_exact

    @override
    def evaluate(self, budget: Budget) -> None:
        if budget.time_left > costs.SECONDS_PER_EVALUATED_TABLE * len(self.model.chances):
            self.record((self.model.value(self.solution, budget), self.solution))

    def soluble_plan(self, budget: Budget) -> Plan | None:
        """Return the model's soluble plan, if it has one. It is made once for each model."""
        if self.is_soluble and (self._planned is None or self._planned[0] is not self.model):
            plan = self.model.soluble_plan(budget)
            self.is_soluble = plan is not None
            self._planned = None if plan is None else (self.model, plan)
        return self._planned and self._planned[1]

    def record_optimum(self, value: float, states: States) -> None:
        """Record a strategy that is proved optimal, with its exact value."""
        self.record((value, states), bound=value)
        self.bounded = None

    def require_wide(self) -> None:
        """Pass a method over unless the part is wide, as it is if no strategy has a value yet."""
        if self.value == -math.inf:
            self.is_wide = True
        if not self.is_wide:
            raise NotApplicableError("the envelope fits, and is tighter")


class ExpectationView(View):
    """A question as one expected sum, whose expectation is the total."""

    takes = ExpectationPart
    stopped_by_floats = "range"

    def __init__(self, task: Task) -> None:
        self._expectations = task.form(Expectations)
        model, *others = self._expectations.sums
        if others:
            raise NotApplicableError(f"the score is of {1 + len(others)} expectations, not of one")
        counts = f"{len(model.chances)} chance variables and {len(model.decisions)} choices"
        super().__init__(task, ExpectationPart.of(model), f"an expected sum, of {counts}")
        self.doubts = self._expectations.doubts

    @override
    def valuation(self, total: float) -> Any:
        return self._expectations.valuation(total)

    @override
    def pick(self, parts: Sequence[Any]) -> Pick:
        states: dict[Variable, Table] = {}
        for part in parts:
            states |= part.original_solution()
        return self._expectations.tabular.pick(states)

    @override
    def discrepancy(self, pick: Pick, total: float, parts: Sequence[Any], budget: Budget) -> float:
        return self._expectations.discrepancy(pick, budget, [total])

    @override
    def float_error(self, total: float, parts: Sequence[Any]) -> float:
        return self._expectations.unseen(total)
