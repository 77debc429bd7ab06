"""A view restates a question as a special kind of problem, for the methods of that kind."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

from valalg import tolerances
from valalg.engine.branching.open_nodes import gap
from valalg.engine.question import Pick
from valalg.engine.tasks import Part, Task
from valalg.limits import Budget

_MANY_STEPS = 1000  # a smooth score changes far more over this many small steps than over one


class View(ABC):
    """A question restated as parts whose values add up to a total, with which the score rises.

    A subclass is made from a :class:`Task`, and raises :class:`NotApplicableError` if the question
    does not suit it.

    Attributes:
        takes: The type of its parts.
        stopped_by_floats: What `stopped` says if only :meth:`float_error` prevents a proof.
        doubts: Why the algebra was recognised only from samples, if it was.
        whole: The one part with which the methods start.
        prior_bound: A bound on the total that took no arithmetic, so floats cannot have moved it.
        score: Returns the caller's score for a total.
    """

    takes: ClassVar[type]
    stopped_by_floats: ClassVar[str]
    doubts: Sequence[str] = ()

    def __init__(self, task: Task, whole: Part[Any], description: str) -> None:
        self.whole, self.description, self._question = whole, description, task.question
        self.prior_bound = whole.upper_bound
        self.score = functools.lru_cache(4)(self._score)

    @abstractmethod
    def valuation(self, total: float) -> Any:
        """Return what a choice with this total gives in the caller's algebra."""

    @abstractmethod
    def pick(self, parts: Sequence[Any]) -> Pick:
        """Return the choice that the parts' solutions make together."""

    @abstractmethod
    def discrepancy(self, pick: Pick, total: float, parts: Sequence[Any], budget: Budget) -> float:
        """Return how far a pick's valuation, from the caller's algebra, is from `total`.

        That is ``inf`` if it is more than rounding can explain.
        """

    @abstractmethod
    def float_error(self, total: float, parts: Sequence[Any]) -> float:
        """Return how far underflow or cancellation may have moved a total.

        It is 0 if that is within the ordinary rounding, which a proof forgives.
        """

    def score_of_bound(self, bound: float) -> Any:
        """Score a bound. If the score jumps within the bound's rounding, take the higher side."""
        if self._question.score.is_default or not math.isfinite(bound):
            return self.score(bound)
        rounding = tolerances.EXPECTATION_ROUNDING * abs(bound)
        return self.score(bound + rounding if self.score_jumps(bound, rounding) else bound)

    def score_jumps(self, total: float, step: float) -> bool:
        """Tell whether the score has a discontinuity, such as a threshold, within a small step.

        It has one if that step changes it by at least half as much as many steps do.
        """
        here, near, far = (self.score(total + count * step) for count in (0, 1, _MANY_STEPS))
        if near == here:
            return False
        return 2 * gap(*sorted([here, near])) >= gap(*sorted([here, far]))

    def _score(self, total: float) -> Any:
        return total if total == math.inf else self._question.score(self.valuation(total))
