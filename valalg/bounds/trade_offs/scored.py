"""An envelope in the units of a score of its expectation."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from valalg.bounds.envelope.circuit import Envelope
from valalg.bounds.envelope.nodes import Pass
from valalg.branching.open_nodes import gap
from valalg.limits import Budget
from valalg.tables import Array, Indices

MARGIN = 1e-14  # an envelope rounds in another way than the algebra itself

_HALVINGS = 32  # of the range in which a score passes the floor
_STEP = 1e-6  # relative, for the slope of the score


class _Done(NamedTuple):
    bounds: Array
    unscored: Pass


class Scored:
    """One envelope, with a monotone score of its expectation, which is at least `least`.

    Args:
        unseen: The most that underflow may have taken from a bound.
    """

    def __init__(
        self, envelope: Envelope, score: Callable[..., Any], least: float, unseen: float
    ) -> None:
        self._envelope, self._score, self._least, self._unseen = envelope, score, least, unseen
        self.allowed, self.owners, self.tables = envelope.allowed, envelope.owners, envelope.tables
        self.envelopes = [envelope]
        self._hopeless: dict[Any, float] = {}

    def evaluate(
        self, allowed: Array, *, like: _Done | None = None, keep: bool = True, budget: Budget
    ) -> _Done:
        before = None if like is None else like.unscored
        done = self._envelope.evaluate(allowed, like=before, keep=keep, budget=budget)
        scores = map(self._score, tops(self._envelope, done, self._unseen))
        return _Done(np.array(list(scores), object), done)

    def is_blurred(self, done: _Done) -> bool:
        return is_blurred(done.unscored.bounds.item(), self._unseen)

    def losses(self, done: _Done, budget: Budget, *, commit: bool = True) -> Array:
        top = done.unscored.bounds.item()
        step = _STEP * abs(top) or _STEP
        slope = gap(done.bounds[0], self._score(top + step)) / step
        losses = self._envelope.losses(done.unscored, budget, commit=commit)
        return losses * (slope if 0 < slope < math.inf else 1)

    def hopeful(self, done: _Done, floor: Any, budget: Budget) -> Array | None:
        if floor not in self._hopeless:
            top = done.unscored.bounds.item()
            self._hopeless = {floor: last_up_to(floor, self._score, self._least, top)}
        return self._envelope.hopeful(done.unscored, self._hopeless[floor] - self._unseen, budget)

    def alternatives(self, done: _Done, budget: Budget) -> Iterator[dict[str, Any]]:
        return self._envelope.alternatives(done.unscored, budget)

    def respond(self, strategy: Indices, budget: Budget) -> tuple[Any, Indices]:
        value, strategy = self._envelope.respond(strategy, budget)
        return self._score(value), strategy


def is_blurred(bound: float, unseen: float) -> bool:
    """Tell whether a bound is so small that underflow may be more of it than rounding is."""
    return MARGIN * abs(bound) < unseen


def tops(envelope: Envelope, done: Pass, unseen: float) -> list[float]:
    """Return a pass's bounds, with room for rounding: a score may leap at the smallest step."""
    return list((done.bounds + MARGIN * (abs(done.bounds) + envelope.shifted) + unseen).tolist())


def last_up_to(floor: Any, score: Callable[[float], Any], low: float, high: float) -> float:
    """Return about the greatest number in [low, high] that scores at most `floor`, or ``-inf``."""
    found = -math.inf
    for _ in range(_HALVINGS):
        if score(middle := low / 2 + high / 2) <= floor:
            found = low = middle
        else:
            high = middle
    return found
