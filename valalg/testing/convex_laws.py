"""The laws of convex coverings, which keep only members that are best in some weighted sum.

Such a covering is checked under many random weights on the cells. It is safe only if combining
and marginalizing never make a mixture better than the mixture of the results: `LINEARITY`.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from valalg.core.coverings.approximation import improved
from valalg.core.coverings.base import Covering
from valalg.core.coverings.convex.covering import directions_of_rows
from valalg.core.coverings.members import Members
from valalg.core.fusion.solving import solve
from valalg.tables import Stack, by_name
from valalg.testing.inputs import Inputs
from valalg.testing.law import Claim, Law
from valalg.testing.set_laws import draw_problem
from valalg.testing.subject import ROUNDING, Subject

_WEIGHTINGS = 300  # random vectors of weights, under which two sets are compared
_SOURCE = "convex pruning"


def laws_of(covering: Covering, label: str) -> list[Law]:
    """Return what a covering promises if it declares itself convex."""
    kept = "for weights ≥ 0, the best weighted sum in C(A) is the best in A"
    solved = "for weights ≥ 0, solve(sets, covering=C) has the best weighted sum of (⊗ sets)↓keep"
    keeps_the_best = functools.partial(_keeps_the_best, covering)
    solver = functools.partial(_solver, covering)
    return [
        Law(f"convex property [{label}]", kept, _SOURCE, keeps_the_best),
        Law(f"convex solver [{label}]", solved, _SOURCE, solver, effort=0.7),
    ]


def _same_optima(
    covering: Covering, s: Subject, kept: Sequence[Any], whole: Sequence[Any], factor: float
) -> bool:
    """Tell whether `kept`, improved by `factor`, is as good as `whole` under every weighting."""
    members = Members.of(s.algebra, [*kept, *whole])
    points = members.matrix.astype(float)
    rows = members.possible()
    if getattr(covering, "scale_free", False):
        rows, points = directions_of_rows(points, rows)
    rows = rows[np.isfinite(points[rows]).all(axis=1)]
    # A convex covering that declares no factor claims to lose nothing.
    improved_points = improved(s.algebra, points, factor) if 1 < factor < math.inf else points
    weights = np.random.default_rng(0).exponential(size=(points.shape[1], _WEIGHTINGS)) ** 2
    rounding = max(ROUNDING.relative, s.tolerance.relative)
    # Members are compared only within a group, such as one configuration of a sparse algebra.
    groups = np.zeros(len(points)) if members.groups is None else members.groups
    for group in np.unique(groups[rows]):
        group_rows = rows[groups[rows] == group]
        kept_rows = group_rows[group_rows < len(kept)]
        slack = rounding * (abs(points[group_rows]) @ weights).max(axis=0)
        best_kept = (improved_points[kept_rows] @ weights).max(axis=0, initial=-np.inf)
        best = (points[group_rows] @ weights).max(axis=0)
        if (best_kept + slack < best).any():
            return False
    return True


def _keeps_the_best(covering: Covering, s: Subject, draw: Inputs) -> Iterator[Claim]:
    a = draw.batch(draw.scope(small=True, empty=False), 8)
    kept = covering.apply(s.algebra, a)
    holds = _same_optima(covering, s, kept, a, covering.factor)
    yield Claim(holds, kept, a, {"A": a}, len(kept) < len(a))


def _solver(covering: Covering, s: Subject, draw: Inputs) -> Iterator[Claim]:
    sets, keep, results = draw_problem(s, draw)
    result = solve(s.algebra, sets, keep=keep, covering=covering)
    whole, kept = list(results.values()), list(result.valuations)
    holds = _same_optima(covering, s, kept, whole, result.loss)
    yield Claim(holds, kept, whole, {"sets": sets, "keep": keep}, len(kept) < len(whole))


def _halfway(s: Subject, a: Any, b: Any) -> Any:
    """Return ½(a + b). A part in which the two agree is left as it is."""
    algebra: Any = s.algebra
    pair = algebra.stack([a, b], by_name(algebra.scope(a)))
    parts = [
        part if (part == part[0]).all() else part[:1] / 2 + part[1:] / 2 for part in pair.parts
    ]
    return algebra.unstack(Stack(pair.axes, tuple(part[:1] for part in parts), 1), 0)


def _linear_enough(s: Subject, draw: Inputs) -> Iterator[Claim]:
    x, y = draw.scope(small=True, empty=False), draw.scope(small=True)
    c, z = draw.valuation(y), draw.subset(x | y, proper=True)

    def result(a: Any) -> Any:
        return s.algebra.marginalize(s.algebra.combine(a, c), z)

    for a, b in itertools.combinations(draw.batch(x, 4), 2):
        if Members.of(s.algebra, [a, b]).groups is None:  # members of two groups have no mixture
            left, right = result(_halfway(s, a, b)), _halfway(s, result(a), result(b))
            yield Claim(s.leq(left, right), left, right, {"a": a, "b": b, "c": c, "z": z})


LINEARITY = Law(
    "convex: linear enough",
    "(½(a + b) ⊗ c)↓z ≤ ½((a ⊗ c)↓z + (b ⊗ c)↓z)",
    _SOURCE,
    _linear_enough,
    effort=1.5,
)
