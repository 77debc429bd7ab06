"""A score of one expectation is greatest where that expectation is."""

import math
from collections.abc import Sequence
from typing import Any

import attrs
from typing_extensions import override

from valalg.bounds.from_below import Evaluation
from valalg.errors import NotApplicableError
from valalg.limits import Budget
from valalg.planning.plans import Plan
from valalg.questions.expected_sums import PRECISION, ExpectedSum, States
from valalg.questions.question import Pick
from valalg.scheduling.tasks import Part, Task, View
from valalg.searches.on_the_envelope import EnvelopeSearch
from valalg.searches.policy_rows import record_start

_SECONDS_PER_TABLE = 1e-4  # evaluating takes at least this, so with less left it is not begun


@attrs.define(eq=False, slots=False)
class ExpectationPart(Part[States]):
    """An expected sum, or an independent part of one, with what methods have made of it.

    Attributes:
        first_search: That on the first envelope, if it gave a strategy that could be evaluated.
        forgets: Whether that envelope had to leave some parents out.
        is_wide: Whether it gave no such strategy.
        is_soluble: False once the model is known to have no soluble plan.
        sampled: The strategy that sampling then found.
        bounded: The last strategy that was recorded with only a lower bound as its value.
    """

    model: ExpectedSum
    first_search: EnvelopeSearch | None = None
    forgets: bool = False
    is_wide: bool = False
    sampled: Evaluation | None = None
    bounded: States | None = None
    is_soluble: bool = True
    _planned: tuple[ExpectedSum, Plan] | None = None

    @classmethod
    def of(cls, model: ExpectedSum, *, is_soluble: bool = True) -> "ExpectationPart":
        """Start with no strategy, and the bound that every table is at its greatest."""
        return cls(
            {},
            model,
            is_soluble=is_soluble,
            upper_bound=model.ceiling,
            relative_tolerance=PRECISION,
        )

    @property
    @override
    def evaluated(self) -> bool:
        is_exact = self.solution is not self.bounded or self.value >= self.upper_bound
        return self.value > -math.inf and is_exact

    @override
    def evaluate(self, budget: Budget) -> None:
        if budget.time_left > _SECONDS_PER_TABLE * len(self.model.chances):
            self.record((self.model.value(self.solution, budget), self.solution))

    def soluble_plan(self, budget: Budget) -> Plan | None:
        """Return that of the model, which is made once."""
        if self.is_soluble and (self._planned is None or self._planned[0] is not self.model):
            plan = self.model.soluble_plan(budget)
            self.is_soluble = plan is not None
            self._planned = None if plan is None else (self.model, plan)
        return self._planned and self._planned[1]

    def record_optimum(self, value: float, states: States) -> None:
        self.record((value, states), bound=value)
        self.bounded = None

    def start(self, search: EnvelopeSearch, budget: Budget) -> bool:
        """Record what the root of a search gives, and tell whether its strategy has a value."""
        _, value = record_start(search, self, budget)
        return value > -math.inf

    def require_wide(self) -> None:
        """Pass a method over if strategies can be evaluated in a search."""
        self.is_wide |= self.value == -math.inf
        if not self.is_wide:
            raise NotApplicableError("the envelope fits, and is tighter")


class ExpectationView(View):
    takes = ExpectationPart
    doubted_for = "range"

    def __init__(self, task: Task) -> None:
        self._expectations = task.expectations()
        model, *others = self._expectations.sums
        if others:
            raise NotApplicableError(f"the score is of {1 + len(others)} expectations, not of one")
        counts = f"{len(model.chances)} chance variables and {len(model.decisions)} choices"
        super().__init__(task, ExpectationPart.of(model), f"an expected sum, of {counts}")

    @override
    def valuation(self, total: float) -> Any:
        return self._expectations.valuation(total)

    @override
    def pick(self, parts: Sequence[Any]) -> Pick:
        states = {variable: table for part in parts for variable, table in part.solution.items()}
        return self._expectations.tabular.pick(states)

    @override
    def doubt(self, total: float, parts: Sequence[Any]) -> float:
        return self._expectations.unseen(total)
