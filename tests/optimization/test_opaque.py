"""On every path, a valuation is touched only through its algebra."""

from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest

import valalg
from tests.algebras import FourMethods, Hostile, HostileTables, Untouchable, UntouchableTuple
from tests.optimization.test_optimize import best_total, random_sets, total
from valalg import InputError, Policies, Table, Variable, optimize, solve
from valalg.core.fusion import buckets
from valalg.core.fusion import lookahead as bounds
from valalg.engine.branching import best_first
from valalg.testing import check_algebra, tables

X = Variable("x", ("0", "1"))


@pytest.fixture(params=[Untouchable, UntouchableTuple])
def lift(request):
    return request.param


@pytest.fixture(params=["join", "no join", "tables"])
def algebra(request, lift):
    if request.param == "no join":
        return FourMethods(Hostile(lift), "leq_alpha", "lift", "score")
    return (Hostile if request.param == "join" else HostileTables)(lift)


def lifted(algebra, sets):
    return [list(map(algebra.lift, members)) for members in sets]


def check_optimize(algebra, sets, **options):
    found = optimize(algebra, lifted(algebra, sets), score=algebra.score, **options)
    assert found.upper_bound >= best_total(sets) * (1 - 1e-9)
    if found.valuation is not None:
        assert found.value == pytest.approx(total(sets, found.choices))
    assert not found.optimal or found.value == pytest.approx(best_total(sets))
    assert "Optimum" in found._repr_html_()
    return found


@pytest.mark.usefixtures("either_schedule")
def test_optimize(algebra):
    assert all(check_optimize(algebra, random_sets(seed, 5)).optimal for seed in range(8))


@pytest.mark.usefixtures("no_whole_sets")
def test_the_search_with_workers(algebra, monkeypatch):
    monkeypatch.setattr(best_first, "_SECONDS_ALONE", -1)
    with ThreadPoolExecutor(2) as pool:
        for seed in range(6):
            sets = random_sets(seed, 6, 5, widest=3)
            methods = ["joins", "member_search"] if hasattr(algebra, "join") else None
            assert check_optimize(algebra, sets, methods=methods, executor=pool).optimal


@pytest.mark.parametrize("members", [1, 3])
@pytest.mark.parametrize(
    "limit", [{"time_limit": 0}, *({"memory_limit": m} for m in (0, 500, 3e3))]
)
def test_limits(algebra, members, limit):
    for seed in range(4):
        found = check_optimize(algebra, random_sets(seed, 5, members), **limit)
        assert found.stopped in ("optimal", next(iter(limit)).removesuffix("_limit"))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"epsilon": 0.1},
        {"tolerance": 1e-9},
        {"covering": valalg.Greedy(1.2)},
        {"covering": valalg.KeepAtMost(2)},
        {"covering": valalg.Bounded()},
    ],
    ids=str,
)
def test_solve(algebra, options, monkeypatch):
    if isinstance(options.get("covering"), valalg.Bounded) and not hasattr(algebra, "join"):
        options = {}
    monkeypatch.setattr(bounds, "_FEW", 1)
    monkeypatch.setattr(buckets, "OPAQUE_CHUNK", 1)
    for seed in range(6):
        sets = random_sets(seed, 6, 4)
        result = solve(algebra, lifted(algebra, sets), **options)
        (found,) = map(algebra.score, result.valuations)
        assert found == pytest.approx(total(sets, result.choices[0]))
        assert found * result.loss >= best_total(sets) * (1 - 1e-9)
        assert "maximal" in result._repr_html_()


def test_sets_and_single_valuations(algebra):
    low, high = (algebra.lift(Table([X], [1.0, cell])) for cell in (2.0, 3.0))
    (kept,) = valalg.maximal(algebra, valalg.combine_sets(algebra, [low, high], [low]))
    (total,) = valalg.marginalize_set(algebra, [kept], [])
    (whole,) = valalg.eliminate(algebra, [low, high], keep=[])
    rest, _ = valalg.complements(algebra, [low, high])
    assert (algebra.score(total), algebra.score(whole), rest.table) == (7, 7, high.table)
    assert valalg.Max().apply(algebra, [low, high])[0] is high
    with pytest.raises(InputError, match=r"is written \[valuation\]"):
        solve(algebra, [low])
    with pytest.raises(InputError, match="NaN cannot be ordered"):
        solve(algebra, [[low, algebra.lift(Table([X], [1.0, float("nan")]))]])


def test_policies_and_decoding(lift):
    algebra, table = HostileTables(lift), lift(Table([X], [1.0, 3.0]))
    assert optimize(algebra, [[table], Policies(X)]).policies[X] == Table((), 1)
    assert solve(algebra, [[table], Policies(X)]).policies[0][X] == Table((), 1)
    assert valalg.best_configuration(algebra, [table])[1] == {X: 1}


def test_the_law_kit(algebra):
    def valuations(scope):
        return tables(scope).map(algebra.lift)

    assert check_algebra(algebra, valuations, examples=8).ok


class Pairs:
    """A valuation is (variables, array), on which == has no truth value."""

    def scope(self, a):
        return frozenset(a[0])

    def combine(self, a, b):
        return attrs.astuple(Table(*a) * Table(*b), recurse=False)

    def marginalize(self, a, keep):
        return attrs.astuple(Table(*a).sum_to(keep), recurse=False)

    def leq(self, a, b):
        return Table(*a) <= Table(*b)

    def join(self, a, b):
        return attrs.astuple(Table(*a).combine(Table(*b), np.maximum), recurse=False)


def test_valuations_that_are_tuples_of_arrays():
    for seed in range(10):
        sets = random_sets(seed, 3, 5, widest=3)
        pairs = [[(t.variables, t.values) for t in members] for members in sets]
        found = optimize(
            Pairs(),
            pairs,
            score=lambda a: a[1],
            methods=["member_search", "widening_sets"][seed % 2],
        )
        assert (found.optimal, found.value) == (True, pytest.approx(best_total(sets)))
