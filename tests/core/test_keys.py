"""`dominance_key` and `pairing_key` change the work, and no answer."""

import itertools
import random

import pytest

import valalg
from tests import steiner
from tests.algebras import Counting, FourMethods
from tests.limits.test_every_limit import Clock
from valalg import InputError, Variable, limits, optimize, solve
from valalg.testing import check_algebra, check_problem

KEYS = "dominance_key", "pairing_key"
SOME_KEYS = [KEYS, KEYS[:1], KEYS[1:]]


class Colours:
    """A valuation is (scope, colours or None, two gains). Equal colours compare by their gains."""

    def scope(self, a):
        return a[0]

    def combine(self, a, b):
        both = None if None in (a[1], b[1]) else a[1] | b[1]
        agree = both is not None and len(both) == len(a[0] | b[0])
        return a[0] | b[0], both if agree else None, (a[2][0] + b[2][0], a[2][1] + b[2][1])

    def marginalize(self, a, keep):
        return keep, a[1] and frozenset(pair for pair in a[1] if pair[0] in keep), a[2]

    def leq(self, a, b):
        return self.leq_alpha(a, b, 1)

    def leq_alpha(self, a, b, alpha):
        are_below = all(x <= alpha * y for x, y in zip(a[2], b[2], strict=True))
        return a[1] is None or (a[1] == b[1] and are_below)

    def dominance_key(self, a):
        return a[1]

    def pairing_key(self, a, shared):
        return a[1] and frozenset(pair for pair in a[1] if pair[0] in shared)


def colourings(seed):
    """Small sets with ties and impossible members. In some, nothing is possible at all."""
    draw = random.Random(seed)
    variables = [Variable(f"v{i}") for i in range(4)]

    def member(scope):
        colours = frozenset((v, draw.randrange(2)) for v in scope)
        gains = draw.randint(1, 3), draw.randint(1, 3)
        return frozenset(scope), None if draw.random() < 0.15 else colours, gains

    scopes = [draw.sample(variables, draw.randint(0, 3)) for _ in range(draw.randint(1, 6))]
    sets = [[member(scope) for _ in range(draw.randint(1, 7))] for scope in scopes]
    return sets, frozenset(scopes[0][: draw.randint(0, 2)])


@pytest.mark.parametrize("keys", SOME_KEYS, ids=" ".join)
@pytest.mark.parametrize(
    "covering", [None, valalg.Greedy(1.3), valalg.KeepAtMost(3), valalg.Max()], ids=str
)
@pytest.mark.parametrize("chunk", [2, 256])
def test_results_are_as_without_keys(monkeypatch, keys, covering, chunk):
    monkeypatch.setattr("valalg.core.fusion.buckets.OPAQUE_CHUNK", chunk)
    kinds = set()
    for seed in range(60):
        sets, keep = colourings(seed)
        plain, keyed = (
            solve(FourMethods(Colours(), "leq_alpha", *hooks), sets, keep=keep, covering=covering)
            for hooks in ((), keys)
        )
        assert (keyed.valuations, keyed.choices) == (plain.valuations, plain.choices), seed
        assert keyed.loss == plain.loss
        kinds.add("impossible" if plain.valuations[0][1] is None else len(plain.valuations) > 1)
    assert kinds == {"impossible", True, False}


@pytest.mark.parametrize("seed", range(8))
def test_a_steiner_tree_equals_brute_force(seed):
    grid = steiner.Grid(3, 3, terminals=2 + seed % 3, seed=seed, most_cost=[2, 10**12][seed % 2])
    subsets = itertools.product([False, True], repeat=len(grid.edges))
    least = min(grid.cost_if_connecting(list(itertools.compress(grid.edges, s))) for s in subsets)
    result = solve(steiner.Keyed(), grid.sets)
    assert [a[2] for a in result.valuations] == [least]
    assert grid.cost_if_connecting(grid.tree(result.choices[0])) == least
    for methods in None, ["widening_sets"]:
        best = optimize(steiner.Keyed(), grid.sets, score=steiner.score, methods=methods)
        assert (best.optimal, best.value) == (True, -least)
        assert grid.cost_if_connecting(grid.tree(best.choices)) == least


@pytest.mark.parametrize("solver", [solve, lambda *a: optimize(*a, score=steiner.score)])
def test_keys_spare_combinations_and_comparisons(solver):
    def work(*hooks):
        algebra, comparisons = Counting(steiner.Keyed(), *hooks), itertools.count()
        algebra.leq = lambda a, b: (next(comparisons), steiner.Members().leq(a, b))[1]
        solver(algebra, steiner.Grid(4, 3, terminals=3).sets)
        return algebra.combinations, next(comparisons)

    plain, keyed = work(), work(*KEYS)
    assert 2 * keyed[0] < plain[0]
    assert 20 * keyed[1] < plain[1]


def test_an_impossible_member_gets_no_pairing_key():
    x = frozenset([Variable("x")])
    possible = [(x, (frozenset(blocks), False), 1) for blocks in ([], [x])]
    result = solve(steiner.Keyed(), [[(x, None, 0), (x, None, 1)], possible])
    assert (result.valuations, result.choices) == (((frozenset(), None, 1),), ((0, 0),))


def test_enumeration_lists_the_impossible_too():
    x = frozenset([Variable("x")])
    sets = [
        [(x, frozenset([(*x, c)]), (gain, 0)) for c, gain in enumerate(g)] for g in ((0, 5), (5, 0))
    ]
    with pytest.warns(RuntimeWarning, match="the score falls"):
        best = optimize(Colours(), sets, score=lambda a: a[2][0], methods=["enumeration"])
    assert (best.value, best.choices) == (10, (1, 0))


@pytest.mark.parametrize("key", KEYS)
def test_an_unhashable_key_is_named(key):
    algebra = FourMethods(steiner.Members())
    setattr(algebra, key, lambda *_: [1])
    with pytest.raises(InputError, match=rf"{key} must return something hashable.*not \[1\]"):
        solve(algebra, steiner.Grid(2, 2, terminals=2).sets)


def test_slow_keys_meet_the_time_limit(monkeypatch):
    clock, calls = Clock(), itertools.count()
    monkeypatch.setattr(limits, "time", clock)
    algebra = FourMethods(Colours())
    algebra.dominance_key = lambda a: (clock.monotonic(), next(calls))
    with pytest.raises(valalg.TimeLimitError):
        solve(algebra, [[(frozenset(), frozenset(), (0, 0))] * 5000], time_limit=0.3)
    assert 0 < next(calls) < 1000


def test_the_steiner_algebra_passes_the_kit():
    report = check_algebra(steiner.Keyed(), steiner.valuations)
    assert report.ok, str(report)
    assert {law.status for law in report.results if "_key" in law.name} == {"passed"}


@pytest.mark.parametrize(
    ("key", "wrong"),
    [
        ("dominance_key", lambda a: a[1] and a[1:]),
        ("pairing_key", lambda a, shared: frozenset(block & shared for block in a[1][0])),
    ],
)
def test_a_problem_alone_shows_a_wrong_key(key, wrong):
    algebra, sets = FourMethods(steiner.Keyed(), *KEYS), steiner.Grid(2, 2, terminals=2).sets
    options = {"score": steiner.score, "only": [key]}
    assert check_problem(algebra, sets, **options).ok
    setattr(algebra, key, wrong)
    assert not check_problem(algebra, sets, **options).ok
    assert not check_algebra(algebra, steiner.valuations, only=[key], shrink=False).ok
