"""The laws that :func:`valalg.optimize` relies on: those of ``join`` and of the score.

Its bounds are true if a join is above both of its arguments and the score rises with the order.
With ``convex=True`` they need linear operations and a convex score instead.
"""

import contextlib
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from valalg.core.algebra.table_algebra import NoJoinError
from valalg.engine.scores import Score as Scorer
from valalg.errors import InputError
from valalg.optimization.in_order import entries_of
from valalg.optimization.optimizing import optimize
from valalg.optimization.optimum import Optimum
from valalg.testing.inputs import Inputs
from valalg.testing.law import NEEDS_A_JOIN_OR_SCORE, Claim, Law, collect
from valalg.testing.subject import ROUNDING, Subject
from valalg.testing.worlds import Scope

Score = Callable[[Any], Any]

JOIN_LAWS: list[Law] = []

_SCORE_ROUNDING = 1e-6  # scores that differ by less, relatively, differ by rounding
_TIED_ENTRIES = 1e-11  # entries of tuples that differ by less, relatively, are equal
_WEIGHTS = 2, 0.25  # they do not sum to 1, so that adding a constant shows
_MIXING_SHARES = 1 / 2, 1 / 16  # the values of λ: the middle, and near an end
_BOUND_SOURCE = "A4 and A5"
_CONVEX_SOURCE = "the contract of convex=True"


def _joins(s: Subject, draw: Inputs, scope: Scope) -> Iterator[tuple[Any, Any, Any]]:
    """Yield a, b and a ∨ b, for the pairs of three valuations that have a join."""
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
    optional=NEEDS_A_JOIN_OR_SCORE,
)
def _above_both(s: Subject, draw: Inputs) -> Iterator[Claim]:
    for a, b, top in _joins(s, draw, draw.scope()):
        yield Claim(s.leq(a, top), a, top, {"a": a, "b": b})
        yield Claim(s.leq(b, top), b, top, {"a": a, "b": b})


@collect(
    JOIN_LAWS,
    "join: the bound",
    "(a ⊗ c)↓z ≤ ((a ∨ b) ⊗ c)↓z",
    _BOUND_SOURCE,
    effort=0.5,
    optional=NEEDS_A_JOIN_OR_SCORE,
)
def _bound(s: Subject, draw: Inputs) -> Iterator[Claim]:
    x, y = draw.scope(small=True), draw.scope(small=True)
    c, z = draw.valuation(y), draw.subset(x | y)
    for a, b, top in _joins(s, draw, x):
        left, right = (s.algebra.marginalize(s.algebra.combine(v, c), z) for v in (a, top))
        yield Claim(s.leq(left, right), left, right, {"a": a, "b": b, "c": c, "z": z})


def score_laws(score: Score | None, convex: bool) -> list[Law]:
    """Return the laws of a score. With ``None``, they are tried on the default score."""
    if convex:
        mixed = "score(λa + (1 − λ)b) ≤ max(score(a), score(b))"
        linear = "((2a + b/4) ⊗ c)↓z = 2(a ⊗ c)↓z + (b ⊗ c)↓z/4"
        return [
            Law("convex=True: linear", linear, _CONVEX_SOURCE, _linear, effort=3),
            Law("convex=True: score", mixed, _CONVEX_SOURCE, functools.partial(_convex, score)),
        ]
    rises = "a ≤ b implies score(a) ≤ score(b)"
    check = functools.partial(_monotone, score)
    source = "the contract of score"
    optional = NEEDS_A_JOIN_OR_SCORE if score is None else ""
    return [Law("score: monotone", rises, source, check, optional=optional, of_order=True)]


def full_score(scorer: Scorer, valuation: Any) -> Any:
    """Return a valuation's score, with every entry if it is a tuple."""
    first = scorer(valuation)
    if scorer.given is None or not scorer.entries:
        return first
    return entries_of(scorer.given(valuation), scorer.entries, valuation)


def scorer_for(score: Score | None, s: Subject, valuation: Any) -> Score | None:
    """Return the caller's score or the default; ``None`` if the algebra has no default."""
    try:
        scorer = Scorer(s.algebra, score, valuation)
        scorer(valuation)
    except InputError:
        if score is not None:
            raise
        return None
    return functools.partial(full_score, scorer)


def _monotone(score: Score | None, s: Subject, draw: Inputs) -> Iterator[Claim]:
    if scorer := scorer_for(score, s, draw.valuation(frozenset())):
        for a, b, strict in draw.ordered_pairs(frozenset(), 5):
            holds = _at_most(scorer(a), scorer(b))
            yield Claim(holds, scorer(a), scorer(b), {"a": a, "b": b}, strict)


def _mixed(s: Subject, a: Any, b: Any, weights: tuple[float, float]) -> Any:
    """Return the weighted sum of two valuations, table by table."""
    algebra: Any = s.algebra
    pairs = zip(algebra.parts(a), algebra.parts(b), strict=True)
    return algebra.from_parts(tuple([x * weights[0] + y * weights[1] for x, y in pairs]))


def _linear(s: Subject, draw: Inputs) -> Iterator[Claim]:
    x, y = draw.scope(small=True), draw.scope(small=True)
    a, b, c, z = draw.valuation(x), draw.valuation(x), draw.valuation(y), draw.subset(x | y)

    def result(valuation: Any) -> Any:
        return s.algebra.marginalize(s.algebra.combine(valuation, c), z)

    left = result(_mixed(s, a, b, _WEIGHTS))
    right = _mixed(s, result(a), result(b), _WEIGHTS)
    yield Claim(s.equal(left, right), left, right, {"a": a, "b": b, "c": c, "z": z})


def _convex(score: Score | None, s: Subject, draw: Inputs) -> Iterator[Claim]:
    batch = [draw.valuation(frozenset()) for _ in range(4)]
    if scorer := scorer_for(score, s, batch[0]):
        for (a, b), share in itertools.product(itertools.permutations(batch, 2), _MIXING_SHARES):
            left = scorer(_mixed(s, a, b, (share, 1 - share)))
            ends = scorer(a), scorer(b)
            holds = any(_at_most(left, end) for end in ends)
            yield Claim(holds, left, ends, {"a": a, "b": b, "λ": share})


def quietly_optimized(algebra: Any, sets: Any, **options: Any) -> Optimum[Any]:
    """Optimize with no warning of a broken law. The report says that once, not for every draw."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the score (falls|is not convex)|nothing is proved")
        return optimize(algebra, sets, **options)


def is_sound(optimum: Optimum[Any], attained: Any, best: Any) -> bool:
    """Tell whether an answer's value and bound are true, whether or not they meet.

    Args:
        attained: The true score of the answer's choice.
        best: The true score of the best choice.
    """
    if not _at_most(optimum.value, attained):
        return False
    # Without a valuation, the value need only be a lower bound.
    if optimum.valuation is not None and not _at_most(attained, optimum.value):
        return False
    return _at_most(best, optimum.upper_bound) and optimum.stopped != "score"


def as_tuple(score: Any) -> tuple[Any, ...]:
    return score if isinstance(score, tuple) else (score,)


def _at_most(a: Any, b: Any) -> bool:
    """Compare numbers, or tuples lexicographically, forgiving rounding."""
    if isinstance(a, tuple) or isinstance(b, tuple):
        for x, y in zip(as_tuple(a), as_tuple(b), strict=False):
            if not math.isclose(x, y, rel_tol=_TIED_ENTRIES):
                return _at_most(x, y)
        return True
    return bool(a <= b) or math.isclose(a, b, rel_tol=_SCORE_ROUNDING, abs_tol=ROUNDING.absolute)
