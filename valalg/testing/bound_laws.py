"""The laws that :func:`valalg.optimize` relies on: those of ``join`` and of the score."""

import contextlib
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from valalg.algebra.table_algebra import NoJoinError
from valalg.errors import InputError
from valalg.optimization.optimizing import optimize
from valalg.questions.scores import Score as Scorer
from valalg.testing.set_laws import problem
from valalg.testing.subject import ROUNDING, Claim, Inputs, Law, Subject, collect
from valalg.testing.worlds import Scope

Score = Callable[[Any], Any]

JOIN_LAWS: list[Law] = []

_CLOSE = 1e-6  # scores that differ by less, relatively, differ by rounding
_SOURCE = "A4 and A5"


def _joins(s: Subject, draw: Inputs, scope: Scope) -> Iterator[tuple[Any, Any, Any]]:
    algebra: Any = s.algebra
    for a, b in itertools.permutations(draw.batch(scope, 3)[-3:], 2):
        with contextlib.suppress(NoJoinError):
            yield a, b, algebra.join(a, b)


@collect(
    JOIN_LAWS,
    "join: above both",
    "a ≤ a ∨ b and b ≤ a ∨ b",
    "the contract of join",
    effort=0.7,
    optional=True,
)
def _above_both(s: Subject, draw: Inputs) -> Iterator[Claim]:
    for a, b, top in _joins(s, draw, draw.scope()):
        yield Claim(s.leq(a, top), a, top, {"a": a, "b": b})
        yield Claim(s.leq(b, top), b, top, {"a": a, "b": b})


@collect(
    JOIN_LAWS, "join: the bound", "(a ⊗ c)↓z ≤ ((a ∨ b) ⊗ c)↓z", _SOURCE, effort=0.5, optional=True
)
def _bound(s: Subject, draw: Inputs) -> Iterator[Claim]:
    x, y = draw.scope(small=True), draw.scope(small=True)
    c, z = draw.valuation(y), draw.subset(x | y)
    for a, b, top in _joins(s, draw, x):
        left, right = (s.algebra.marginalize(s.algebra.combine(v, c), z) for v in (a, top))
        yield Claim(s.leq(left, right), left, right, {"a": a, "b": b, "c": c, "z": z})


def score_laws(score: Score | None) -> list[Law]:
    """Return the laws of a score. With none, they apply if the valuations have their own."""
    monotone = functools.partial(_monotone, score)
    solver = functools.partial(_optimize, score)
    return [
        Law(
            "score: monotone",
            "a ≤ b implies score(a) ≤ score(b)",
            "the contract of score",
            monotone,
            optional=score is None,
            of_order=True,
        ),
        Law(
            "optimize = brute force",
            "optimize(sets) is the best score, attained and proved",
            _SOURCE,
            solver,
            0.6,
            optional=score is None,
        ),
    ]


def _scorer(score: Score | None, s: Subject, valuation: Any) -> Score | None:
    try:
        scorer = Scorer(s.algebra, score, valuation)
        scorer(valuation)
    except InputError:
        if score is not None:
            raise
        return None
    return scorer


def _monotone(score: Score | None, s: Subject, draw: Inputs) -> Iterator[Claim]:
    if scorer := _scorer(score, s, draw.valuation(frozenset())):
        for a, b, strict in draw.ordered_pairs(frozenset(), 5):
            yield Claim(
                _at_most(scorer(a), scorer(b)), scorer(a), scorer(b), {"a": a, "b": b}, strict
            )


def _optimize(score: Score | None, s: Subject, draw: Inputs) -> Iterator[Claim]:
    if scorer := _scorer(score, s, draw.valuation(frozenset())):
        sets, _, results = problem(s, draw, keep=frozenset())
        scores = {choices: scorer(result) for choices, result in results.items()}
        with warnings.catch_warnings():  # the report says it once, and not for every draw
            warnings.filterwarnings("ignore", "the score falls")
            best, found = max(scores.values()), optimize(s.algebra, sets, score=score)
        holds = (
            found.optimal
            and _at_most(best, scores[found.choices])
            and _at_most(best, found.value)
            and _at_most(found.value, best)
        )
        yield Claim(holds, found, best, {"sets": sets}, len(scores) > 1)


def _at_most(a: Any, b: Any) -> bool:
    return bool(a <= b) or math.isclose(a, b, rel_tol=_CLOSE, abs_tol=ROUNDING[1])
