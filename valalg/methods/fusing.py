"""Running the fusion loop for a method, with its steps reported and kept."""

from typing import Any

from valalg.algebra.protocols import ValuationAlgebra
from valalg.coverings.base import Covering
from valalg.fusion.buckets import Buckets
from valalg.fusion.loop import Sets, choices_of, final, timed_steps
from valalg.planning.plans import Plan
from valalg.questions.expected_sums import States
from valalg.questions.question import Pick, Question
from valalg.scheduling.method import Turn


def fuse(
    algebra: ValuationAlgebra[Any],
    sets: Sets[Any],
    plan: Plan,
    covering: Covering | None,
    turn: Turn,
) -> tuple[float, States, float]:
    """Return the greatest last part of any result, the policies that give it, and the loss."""
    buckets, statistics = Buckets(algebra, plan, covering, turn.budget), []
    for held, step in timed_steps(buckets, sets):  # noqa: B007
        statistics.append(step)
        turn.run.report(step=step)
    turn.run.statistics += statistics
    # A probability is 1 only up to rounding, so several results can be maximal.
    values = held.stack.parts[-1]
    best = int(values.argmax())
    return float(values[best]), choices_of(held, sets)[1][best], buckets.loss


def best_of_all(question: Question, buckets: Buckets) -> tuple[Any, Pick]:
    """Score every member of the last set that `buckets` make, and return the best."""
    last = final(buckets, question.sets)
    valuations = buckets.finished(last)
    scores = list(map(question.score, valuations))
    best = scores.index(max(scores))
    choices, policies = choices_of(last, question.sets)
    return scores[best], Pick(choices[best], policies[best], valuations[best])
