"""Scores that are not linear: convex ones, ratios, and tuples."""

import functools
import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

from instances import limid
from instances.semiring import MaxProduct, SumProduct
from tests import oracles
from tests.algebras import FourMethods
from tests.benchmarks.herd import Herd
from tests.benchmarks.newcomer import Expected, Moments, mean_and_variance
from tests.limid.test_solving import tangled_by
from tests.optimization.test_optimize import random_sets, total
from valalg import CapabilityError, ExpectationAlgebra, InputError, Table, Variable, optimize
from valalg.methods import DEFAULT

X = Variable("x", ("a", "b"))
SEARCHES = [name for name in DEFAULT if name not in ("enumeration", "whole_sets")]


@functools.cache
def lotteries(months, seed):
    """Per strategy of a herd, by a pass forward: the chance of each (earned, saved)."""
    herd, found = Herd.drawn(seed), []

    def follow(month, chances):
        if month == months:
            return found.append([((e + herd.price[h], s), p) for (h, e, s), p in chances.items()])
        for rule in itertools.product((0, 1), repeat=2):
            after = {}
            for ((h, e, s), p), test, then in itertools.product(chances.items(), (0, 1), (0, 1)):
                ill = (herd.ill_if_treated, herd.ill_if_left)[rule[test]][h]
                key = then, e + then * herd.earned, s + rule[test] * herd.saved
                after[key] = after.get(key, 0) + p * abs(test - herd.positive[h]) * abs(then - ill)
            follow(month + 1, after)

    follow(0, {(0, 0, 0): herd.ill_at_first, (1, 0, 0): 1 - herd.ill_at_first})
    return found


def means(months, seed, *functions):
    return [
        [sum(p * function(*outcome) for outcome, p in lottery) for function in functions]
        for lottery in lotteries(months, seed)
    ]


def earned_and_saved(months, seed, scale=1.0):
    def value(name, u):
        return (1, u * scale, 0) if name.startswith("Earned") else (1, 0, u)

    diagram = Herd.drawn(seed).diagram(months)
    sets = limid.sets_of(diagram, chance=lambda p: (p, 0, 0), value=value)
    return sets, means(months, seed, lambda e, _: e * scale, lambda _, s: s)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("aversion", [0.1, 3])
def test_hulls_prune_and_lose_nothing(seed, aversion):
    pytest.importorskip("highspy")
    algebra, sets, options = mean_and_variance(Herd.drawn(seed).diagram(5), aversion)
    found = optimize(algebra, sets, **options, methods=["hulls"])
    moments = means(5, seed, lambda e, s: e + s, lambda e, s: (e + s) ** 2)
    best = max(mean - aversion * (square - mean**2) for mean, square in moments)
    assert (found.value, found.optimal) == (pytest.approx(best, rel=1e-11), True)
    assert "with a convex score" in found.explain()


@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
@pytest.mark.parametrize("convex", [False, True])
def test_weighted_sums_prove_a_ratio(scale, convex):
    pytest.importorskip("highspy")

    def ratio(earned, saved):
        return float(earned) / (20 - float(saved))

    for seed in range(3):
        sets, points = earned_and_saved(5, seed, scale)
        options = {"score": lambda a: ratio(*a[1:]), "convex": convex, "methods": ["weighted_sums"]}
        found, best = optimize(Expected(), sets, **options), max(itertools.starmap(ratio, points))
        assert (found.value / best, found.optimal) == (pytest.approx(1, rel=1e-11), True)


@pytest.mark.parametrize("floor", [0, 3.3, 4.6, 5.5])
def test_weighted_sums_bound_a_floor_by_the_best_mixture(floor):
    pytest.importorskip("highspy")
    sets, points = earned_and_saved(5, 0)
    found = optimize(
        Expected(),
        sets,
        score=lambda a: float(a[1]) if float(a[2]) >= floor else -math.inf,
        methods=["weighted_sums"],
    )
    best = max([earned for earned, saved in points if saved >= floor], default=-math.inf)
    duals = [(np.array(points) @ [1, w]).max() - w * floor for w in np.linspace(0, 10, 2001)]
    assert found.value <= best + 1e-9
    assert best - 1e-9 <= found.upper_bound <= min(duals) + 0.05


def test_a_convex_score_with_no_order_and_exact_numbers():
    numbers = np.random.default_rng(0).integers(-5, 6, (6, 3, 2))
    sets = [[Table([X], [Fraction(int(n), 3) for n in cells]) for cells in s] for s in numbers]
    sums = [math.prod(chosen).values.sum() for chosen in itertools.product(*sets)]
    for methods in ["enumeration"], ["hulls"], None:
        if methods == ["hulls"]:
            pytest.importorskip("highspy")
        found = optimize(
            SumProduct(), sets, score=lambda a: -a.values.item(), convex=True, methods=methods
        )
        assert (found.value, found.optimal) == (-min(sums), True)


def test_convex_needs_a_linear_table_algebra():
    class Capped(Moments):
        def combine_cells(self, a, b):
            return tuple(np.minimum(part, 1e4) for part in super().combine_cells(a, b))

    table = Table([X], [1.0, 2.0])
    with pytest.raises(InputError, match=r"MaxProduct\.marginalize_cells is not"):
        optimize(MaxProduct(), [[table]], convex=True)
    with pytest.raises(InputError, match=r"Capped\.combine_cells is not"):
        optimize(Capped(), [[(table, 0, 0)]], score=lambda a: 0, convex=True)
    with pytest.raises(CapabilityError, match="make FourMethods a TableAlgebra"):
        optimize(FourMethods(SumProduct()), [[table]], convex=True)


def test_a_floor_is_not_convex():
    pytest.importorskip("highspy")
    sets, _ = earned_and_saved(5, 0)
    with pytest.warns(RuntimeWarning, match="the score is not convex"):
        found = optimize(
            Expected(),
            sets,
            score=lambda a: float(a[1]) if float(a[2]) >= 4.2 else -math.inf,
            convex=True,
            methods=SEARCHES,
        )
    assert (found.stopped, found.upper_bound) == ("score", math.inf)


TUPLES = {
    "leximin": lambda x, y: (min(x, y, 2.5), max(x, y)),
    "flat at first": lambda x, y: (x >= 4, y),
    "an entry that falls": lambda x, y: (round(x + y), x + y, -y),
    "a floor": lambda x, y: (y >= 2, x) if x >= 3 else -math.inf,
    "one entry": lambda x, y: (x * y,),
}


@pytest.mark.parametrize("name", TUPLES)
@pytest.mark.parametrize("methods", [None, SEARCHES])
@pytest.mark.usefixtures("either_schedule")
def test_tuples_are_compared_in_order(name, methods):
    for seed in range(4):
        diagram = tangled_by(seed)
        bases = {node: diagram[node].table.values.min() for node in diagram.values}

        def value(name, u, bases=bases):
            return (1, 0, u - bases[name]) if name == "U1" else (1, u - bases[name], 0)

        every, scores = oracles.worlds(diagram), []
        for strategy in oracles.strategies(diagram):
            followed = oracles.outcomes(diagram, strategy, every)
            a, b, c = (sum(p * us[node] for _, p, us in followed) - bases[node] for node in bases)
            scores.append(TUPLES[name](a + c, b))
        feasible = [
            tuple(round(float(x), 10) for x in entries)
            for entries in scores
            if entries != -math.inf
        ]
        sets = limid.sets_of(diagram, chance=lambda p: (p, 0, 0), value=value)
        found = optimize(
            Expected(), sets, score=lambda a: TUPLES[name](*map(float, a[1:])), methods=methods
        )
        assert (found.optimal, found.upper_bound) == (True, found.value), seed
        if feasible:
            assert found.value == pytest.approx(max(feasible)), seed
        else:
            assert np.max(found.value) == -math.inf


def test_a_tuple_on_an_opaque_algebra_and_one_that_is_not_proved():
    sets, algebra = random_sets(3, 5, widest=3), FourMethods(SumProduct(), "join")
    totals = [total(sets, choices) for choices in itertools.product(*(range(len(s)) for s in sets))]
    cap = sorted(totals)[len(totals) // 2]

    def score(a):
        return min(float(a), cap), float(a)

    assert optimize(algebra, sets, score=score).value == pytest.approx((cap, max(totals)))
    rough = optimize(algebra, sets, score=score, methods=["climbing"])
    assert (rough.optimal, rough.upper_bound) == (False, (math.inf, math.inf))
    assert rough.value == score(rough.valuation)
    assert "climbing" in rough.explain()


def test_scoring_a_long_list_stops_at_the_time_limit(monkeypatch):
    now, scored = [0.0], []
    monkeypatch.setattr("valalg.limits.time.monotonic", lambda: now[0])

    def score(a):
        scored.append(a)
        now[0] += 1e-3
        return float(a)

    sets = [[Table([X], [1.0, k + step]) for step in range(3)] for k in range(7)]
    found = optimize(SumProduct(), sets, score=score, methods=["enumeration"], time_limit=0.1)
    assert (found.stopped, len(scored) < 300) == ("time", True)


def test_least_squares_that_fail_cost_only_the_proof(monkeypatch):
    def failing(*_):
        raise RuntimeError("Maximum number of iterations reached.")

    pig, costs = limid.generators.pig_breeding(4), ["Cost1", "Cost2", "Cost3"]
    sets = limid.sets_of(
        pig,
        chance=lambda p: (p, 0, 0),
        value=lambda name, u: (1, 0, 1 - u) if name in costs else (1, u, 0),
    )
    options = {"score": lambda a: float(a[1]) / float(a[2]), "convex": True}
    best = optimize(ExpectationAlgebra(), sets, **options).value
    monkeypatch.setattr(pytest.importorskip("scipy.optimize"), "nnls", failing)
    found = optimize(ExpectationAlgebra(), sets, methods="weighted_sums", **options)
    assert found.value <= best + 1e-9 < found.upper_bound
