"""The laws of coverings: the covering property, and Lemmas 27, 29 and 30.

Numbers refer to Mauá, de Campos and Zaffalon (2012). C is the covering and α its factor. The
variables `a` and `b` hold the sets A and B of the formulas.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from valalg.core.algebra.protocols import has
from valalg.core.algebra.scales import LogScale, RatioScale
from valalg.core.algebra.sets import combine_sets
from valalg.core.coverings.approximation import Grid
from valalg.core.coverings.base import Covering, Max, RelationCovering
from valalg.core.coverings.members import Members
from valalg.core.fusion.solving import solve
from valalg.testing import convex_laws
from valalg.testing.inputs import Inputs
from valalg.testing.law import Claim, Law
from valalg.testing.set_laws import draw_problem
from valalg.testing.subject import Relation, Subject, covers

_LOGARITHM_ROUNDING = 1e-9  # an entry this near to the edge of a class may fall on either side


def laws_of(covering: Covering) -> list[Law]:
    """Return the laws that `covering` promises. One without a guarantee promises only a subset."""
    label = _label(covering)
    if covering.convex:
        return convex_laws.laws_of(covering, label)
    bounded = covering.factor < math.inf
    covered = "C(A) is a non-empty subset of A"
    if isinstance(covering, RelationCovering):
        covered += ", and each member of A is related to a member of it"
    if bounded:
        covered += ", and each member of A is ≤_α a member of it"
    rows = [("covering property", covered, "Definition 23", _covering_property)]
    if isinstance(covering, Grid):
        size = "α-equivalent members are within α, and G_α keeps at most (2 − ⌊log_α t⌋)^cells"
        rows.append(("Lemma 27", size, "Lemma 27, with the class of zero counted", _grid))
    if bounded and not isinstance(covering, Max):  # for max, these are Lemmas 35 and 36
        twice = "C(C(A) ⊗ B) is a ≤_α²-covering of A ⊗ B"
        whole = "solve(sets, covering=C) is a ≤_loss-covering of (⊗ sets)↓keep"
        rows.append(("Lemma 29", twice, "Lemma 29", _combination))
        rows.append(("Lemma 30", whole, "Lemma 30", _solver))
    return [
        Law(f"{name} [{label}]", formula, source, functools.partial(check, covering), effort=0.7)
        for name, formula, source, check in rows
    ]


def _label(covering: Covering) -> str:
    """Name a covering without a memory address, so that a law's name is the same in every run."""
    if isinstance(covering, RelationCovering):
        return "RelationCovering"
    label = repr(covering)
    return type(covering).__name__ if " at 0x" in label else label


def _sets_to_cover(covering: Covering, draw: Inputs) -> Iterator[list[Any]]:
    """Yield a batch, and then pairs that are about as far apart as the covering may lose."""
    batch = draw.batch(draw.scope(small=True), 5)
    yield batch
    if 1 < covering.factor < math.inf:
        yield from draw.near_neighbours(batch, covering.factor)


def _covering_property(covering: Covering, s: Subject, draw: Inputs) -> Iterator[Claim]:
    for a in _sets_to_cover(covering, draw):
        kept = covering.apply(s.algebra, a)
        holds = covering.factor == math.inf or covers(a, kept, _within(s, covering.factor))
        if isinstance(covering, RelationCovering):
            holds = holds and covers(a, kept, lambda x, y: x is y or covering.relation(x, y))
        yield Claim(holds, kept, a, {"A": a}, len(kept) < len(a))


def _grid(covering: Covering, s: Subject, draw: Inputs) -> Iterator[Claim]:
    algebra: Any = s.algebra
    alpha = covering.factor
    for a in _sets_to_cover(covering, draw):
        classes = [algebra.alpha_class(member, alpha) for member in a]
        for (x, of_x), (y, of_y) in itertools.permutations(zip(a, classes, strict=True), 2):
            if of_x == of_y:
                yield Claim(s.within(x, y, alpha), x, y, {"a": x, "b": y, "class": of_x})
        kept = covering.apply(algebra, a)
        bound = min(len(set(classes)), _size_bound(Members.of(algebra, a), alpha))
        yield Claim(len(kept) <= bound, len(kept), bound, {"A": a}, len(kept) < len(a))


def _size_bound(members: Members[Any], alpha: float) -> float:
    """Return Lemma 27's bound, extended to entries that are above 1 or negative.

    It is infinite where the lemma does not apply, as on a logarithmic scale.
    """
    algebra = members.algebra
    in_ratios = isinstance(algebra, RatioScale) and not isinstance(algebra, LogScale)
    if not in_ratios or has(algebra, "possible"):
        return math.inf
    sizes = abs(members.matrix.astype(float))
    if not sizes.any() or not np.isfinite(sizes).all():
        return math.inf
    low, high = (math.log(x, alpha) for x in (sizes[sizes > 0].min(), max(1, sizes.max())))
    lowest_class = math.floor(low - _LOGARITHM_ROUNDING)
    highest_class = math.floor(high + _LOGARITHM_ROUNDING)
    classes_per_cell = highest_class - lowest_class + 2  # both ends, and the class of zero
    if (members.matrix < 0).any():
        classes_per_cell *= 2
    return float(classes_per_cell ** sizes.shape[1])


def _combination(covering: Covering, s: Subject, draw: Inputs) -> Iterator[Claim]:
    a, b = draw.batch(draw.scope(small=True), 3), draw.set(most=2)
    kept = covering.apply(s.algebra, combine_sets(s.algebra, covering.apply(s.algebra, a), b))
    whole = combine_sets(s.algebra, a, b)
    holds = covers(whole, kept, _within(s, covering.factor**2))
    yield Claim(holds, kept, whole, {"A": a, "B": b}, len(kept) < len(whole))


def _solver(covering: Covering, s: Subject, draw: Inputs) -> Iterator[Claim]:
    sets, keep, results = draw_problem(s, draw)
    result = solve(s.algebra, sets, keep=keep, covering=covering)
    whole, kept = list(results.values()), list(result.valuations)
    holds = covers(whole, kept, _within(s, result.loss))
    inputs = {"sets": sets, "keep": keep, "loss": result.loss}
    yield Claim(holds, kept, whole, inputs, len(kept) < len(whole))


def _within(s: Subject, factor: float) -> Relation:
    return functools.partial(s.within, factor=factor)
