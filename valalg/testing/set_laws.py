"""The laws of sets of valuations, and of the solver that works on them.

Numbers refer to Mauá, de Campos and Zaffalon (2012). The variables `a` to `c` hold the sets A to C
of the formulas, and max(A) is the set of the undominated members of A.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from valalg.core.algebra.sets import combine_sets, marginalize_set, maximal
from valalg.core.fusion.solving import solve
from valalg.core.reference import reference_fusion
from valalg.tables import by_name
from valalg.testing.inputs import Inputs
from valalg.testing.law import Claim, Law, collect
from valalg.testing.subject import Subject, covers
from valalg.testing.worlds import Scope

LAWS: list[Law] = []
_law = functools.partial(collect, LAWS)

_SETS_TO_LIST = 3  # in a problem of which every choice is listed
_SETS_TO_FUSE = 4  # one more than the law that lists every choice can afford
_REMARK = "the remark after Definition 17"


@_law("sets: A1", "A ⊗ B = B ⊗ A and A ⊗ (B ⊗ C) = (A ⊗ B) ⊗ C", _REMARK, effort=0.6)
def _combination(s: Subject, draw: Inputs) -> Iterator[Claim]:
    a, b, c = (draw.set(most=2) for _ in range(3))
    times = functools.partial(combine_sets, s.algebra)
    for left, right in (times(a, b), times(b, a)), (times(a, times(b, c)), times(times(a, b), c)):
        yield Claim(s.same_set(left, right), left, right, {"A": a, "B": b, "C": c})


@_law("sets: A2", "(A↓x)↓y = A↓y for y ⊆ x ⊆ scope(A)", _REMARK, effort=0.6)
def _two_step_marginal(s: Subject, draw: Inputs) -> Iterator[Claim]:
    z = draw.scope(empty=False) | draw.scope(small=True)
    a = draw.set(z, most=2)
    for x in (z - {variable} for variable in by_name(z)):
        y = draw.subset(x, proper=True)
        left = marginalize_set(s.algebra, marginalize_set(s.algebra, a, x), y)
        right = marginalize_set(s.algebra, a, y)
        yield Claim(s.same_set(left, right), left, right, {"A": a, "x": x, "y": y}, y < x)


@_law("sets: A3", "(A ⊗ B)↓z = A ⊗ B↓(scope(B) ∩ z) for scope(A) ⊆ z", _REMARK, effort=0.6)
def _distributivity(s: Subject, draw: Inputs) -> Iterator[Claim]:
    x, y = draw.scope(small=True), draw.scope(empty=False)
    a, b = draw.set(x, most=2), draw.set(y, most=2)
    z = x | draw.subset(y - x, proper=True)
    left = marginalize_set(s.algebra, combine_sets(s.algebra, a, b), z)
    right = combine_sets(s.algebra, a, marginalize_set(s.algebra, b, y & z))
    yield Claim(s.same_set(left, right), left, right, {"A": a, "B": b, "z": z}, z != x | y)


@_law("Lemma 18", "(A ⊗ B)⁻ᶻ = A ⊗ B⁻ᶻ for z ⊆ scope(B) outside scope(A)", "Lemma 18", effort=0.6)
def _elimination(s: Subject, draw: Inputs) -> Iterator[Claim]:
    y = draw.scope(empty=False)
    z = y - draw.subset(y, proper=True)
    x = draw.scope(small=True) - z
    a, b = draw.set(x, most=2), draw.set(y, most=2)
    left = marginalize_set(s.algebra, combine_sets(s.algebra, a, b), (x | y) - z)
    right = combine_sets(s.algebra, a, marginalize_set(s.algebra, b, y - z))
    yield Claim(s.same_set(left, right), left, right, {"A": a, "B": b, "z": z})


def _same_maxima(s: Subject, left: Sequence[Any], right: Sequence[Any]) -> bool:
    """Two sets have the same maxima exactly when each covers the other, rounding or not."""
    return covers(left, right, s.leq) and covers(right, left, s.leq)


def _pruned_strictly(s: Subject, members: Sequence[Any], kept: Sequence[Any]) -> bool:
    """Tell whether pruning dropped more than duplicates."""
    return not covers(members, kept, lambda a, b: s.algebra.leq(b, a))


@_law("Lemma 35 (i)", "max(A ⊗ max(B)) = max(A ⊗ B)", "Lemma 35", of_order=True)
def _max_over_combination(s: Subject, draw: Inputs) -> Iterator[Claim]:
    a, b = draw.set(most=2), draw.batch(draw.scope(small=True), 4)
    best = maximal(s.algebra, b)
    left, right = (maximal(s.algebra, combine_sets(s.algebra, a, m)) for m in (best, b))
    pruned = _pruned_strictly(s, b, best)
    yield Claim(_same_maxima(s, left, right), left, right, {"A": a, "B": b}, pruned)


@_law("Lemma 35 (ii)", "max(max(A)↓z) = max(A↓z)", "Lemma 35", of_order=True)
def _max_over_marginal(s: Subject, draw: Inputs) -> Iterator[Claim]:
    x = draw.scope(small=True, empty=False)
    a, z = draw.batch(x, 6), draw.subset(x, proper=True)
    best = maximal(s.algebra, a)
    left, right = (maximal(s.algebra, marginalize_set(s.algebra, m, z)) for m in (best, a))
    pruned = _pruned_strictly(s, a, best)
    yield Claim(_same_maxima(s, left, right), left, right, {"A": a, "z": z}, pruned)


def draw_problem(
    s: Subject, draw: Inputs, keep: Scope | None = None
) -> tuple[list[list[Any]], Scope, dict[tuple[int, ...], Any]]:
    """Draw a small problem. Return its sets, its `keep`, and the result of every choice."""
    scopes = [draw.scope(small=True) for _ in range(_SETS_TO_LIST)]
    sets = [draw.set(scope) for scope in scopes]
    if keep is None:
        keep = draw.subset(frozenset().union(*scopes), proper=True)
    results = {}
    for choice in itertools.product(*(range(len(members)) for members in sets)):
        chosen = [members[index] for members, index in zip(sets, choice, strict=True)]
        results[choice] = s.algebra.marginalize(functools.reduce(s.algebra.combine, chosen), keep)
    return sets, keep, results


@_law("solver = brute force", "solve(sets, keep) = max((⊗ sets)↓keep)", "Lemma 36")
def _solver(s: Subject, draw: Inputs) -> Iterator[Claim]:
    sets, keep, results = draw_problem(s, draw)
    result = solve(s.algebra, sets, keep=keep)
    solved = list(result.valuations)
    attained = all(map(s.equal, solved, (results[choice] for choice in result.choices)))
    distinct = not any(s.algebra.leq(a, b) for a, b in itertools.permutations(solved, 2))
    holds = attained and distinct and covers(list(results.values()), solved, s.leq)
    expected = None if holds else maximal(s.algebra, results.values())
    yield Claim(holds, solved, expected, {"sets": sets, "keep": keep}, len(results) > 1)


@_law(
    "solver = plain fusion",
    "solve(sets, keep) = the paper's fusion, in another order of elimination",
    "Lemma 36",
)
def _plain_fusion(s: Subject, draw: Inputs) -> Iterator[Claim]:
    scopes = [draw.scope(small=True) for _ in range(_SETS_TO_FUSE)]
    sets = [draw.set(scope, most=2) for scope in scopes]
    variables = frozenset().union(*scopes)
    keep = draw.subset(variables, proper=True)
    solved = solve(s.algebra, sets, keep=keep).valuations
    expected = reference_fusion(s.algebra, sets, by_name(variables - keep)[::-1])
    inputs = {"sets": sets, "keep": keep}
    yield Claim(
        _same_maxima(s, solved, expected), list(solved), expected, inputs, keep != variables
    )
