"""optimize and Bounded, on every path, against enumeration."""

import itertools
import math
import multiprocessing
import operator
import warnings
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import valalg
from instances import limid
from instances.limid import generators
from instances.semiring import Boolean, MaxMin, MaxSum, MinPlus, Semiring, SumProduct
from tests import oracles
from tests.algebras import FourMethods
from tests.benchmarks.newcomer import Expected, Exponential, expected_sets, exponential_sets
from tests.core.test_fusion import flat, sum_of_products
from tests.limid.test_solving import restricted, tangled, tangled_by
from valalg import InputError, Policies, Table, Variable, optimize, solve
from valalg.core.fusion import lookahead as bounds
from valalg.engine.branching import best_first
from valalg.engine.recogniser import Recogniser
from valalg.methods import NotApplicableError
from valalg.methods.any_algebra.joins import passes as joins
from valalg.methods.any_algebra.joins.method import SearchOnJoins
from valalg.methods.any_algebra.joins.search import JoinedSearch
from valalg.methods.expected_sum.envelope.envelope_search import SearchOnTheEnvelope
from valalg.methods.log_sum.state_search.method import StateSearch
from valalg.methods.several_sums.trade_offs.method import SearchOnTradeOffs
from valalg.methods.several_sums.trade_offs.search import TradeOffSearch

X = Variable("x", ("0", "1"))
PATHS = {
    "tables": SumProduct(),
    "opaque with join": FourMethods(SumProduct(), "join"),
    "opaque": FourMethods(SumProduct()),
}
LOOSE = {"detail": 0}  # so that even a small diagram needs a search


def random_sets(seed, count=6, members=3, pool=None, widest=2):
    draw = np.random.default_rng(seed)
    among = [Variable(f"v{i}", map(str, range(draw.integers(1, 4)))) for i in range(4)]

    def table(scope):
        shape = [v.size for v in scope]
        cells = (
            draw.choice(pool, shape) if pool else draw.random(shape) * 10.0 ** draw.integers(-1, 1)
        )
        return Table(scope, cells)

    scopes = [
        draw.permutation(among)[: draw.integers(widest - 2, widest + 1)] for _ in range(count)
    ]
    return [[table(scope) for _ in range(draw.integers(1, members + 1))] for scope in scopes]


def total(sets, choices):
    return sum_of_products([members[i] for members, i in zip(sets, choices, strict=True)], ())[0]


def best_total(sets):
    """Return the best total, from an array with an axis per set and one for the joint states."""
    states = {v.name: v.states for members in sets for v in members[0].variables}
    worlds, products = list(oracles.configurations(list(states), states.get)), 1
    for members in sets:
        cells = [[oracles.cell(table, world) for world in worlds] for table in members]
        products = np.expand_dims(products * np.ones(len(worlds), int), -2) * np.array(
            cells, members[0].values.dtype
        )
    return products.sum(axis=-1).max()


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("pool", [None, [0, 1, 2, 2**40]], ids=["floats", "integers"])
@pytest.mark.parametrize("ordering", ["best", "min_size"])
@pytest.mark.usefixtures("either_schedule")
def test_listed_sets_equal_enumeration(path, pool, ordering):
    for seed in range(12):
        sets = random_sets(seed, 5, pool=pool)
        found = optimize(PATHS[path], sets, ordering=ordering)
        exact = [[Table(t.variables, t.values.astype(object)) for t in members] for members in sets]
        best = best_total(exact) if pool else pytest.approx(best_total(sets))
        assert (found.optimal, found.value, found.upper_bound) == (True, best, best)
        assert total(exact, found.choices) == best == found.valuation.values


@pytest.mark.parametrize(
    ("path", "method"),
    [
        ("tables", "joins"),
        ("tables", SearchOnJoins(max_cells=2)),
        ("tables", StateSearch(max_cells=2)),
        ("opaque with join", "member_search"),
    ],
    ids=str,
)
def test_the_search_branches_and_is_right(monkeypatch, path, method):
    monkeypatch.setattr("valalg.core.fusion.narrow._ROOM_IN_A_BUCKET", 1)
    branched = 0
    for seed in range(25):
        sets = random_sets(seed, 6, 5, widest=3)
        found = optimize(PATHS[path], sets, methods=[method])
        assert (found.optimal, found.value) == (True, pytest.approx(best_total(sets)))
        branched += found.nodes > 1
    assert branched >= 3


@pytest.mark.parametrize(
    ("algebra", "fold", "times", "pool"),
    [
        (MaxSum(), max, sum, [0.0, 1.5, -2.0, -math.inf]),
        (MinPlus(), min, sum, [0.0, 1.0, 2.5, math.inf]),
        (MaxMin(), max, min, [0.1, 0.5, 1.0]),
        (Boolean(), any, all, [False, True, True]),
        (SumProduct(), sum, math.prod, [Fraction(1, 3), Fraction(2), Fraction(0)]),
    ],
)
@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("either_schedule")
def test_other_semirings(algebra, fold, times, pool):
    sign = -1 if algebra.minimize else 1
    for seed in range(10):
        sets = random_sets(seed, 5, pool=pool)
        states = {v.name: v.states for members in sets for v in members[0].variables}
        worlds = list(oracles.configurations(list(states), states.get))
        best = max(
            sign * fold(times(oracles.cell(table, w) for table in chosen) for w in worlds)
            for chosen in itertools.product(*sets)
        )
        for version, methods in itertools.product(
            [algebra, FourMethods(algebra, "join")], [None, ["joins", "member_search"]]
        ):
            found = optimize(version, sets, methods=methods)
            assert (found.value, found.optimal) == (best, True)


def parts_of(diagram):
    """Return the chance tables, the Policies, and utilities that are shifted to be at least 0."""
    policies = [
        Policies(diagram.variable(d), diagram.parents(d), allowed=diagram[d].allowed)
        for d in diagram.decisions
    ]
    idle = [
        Table([diagram.variable(d)], np.zeros(len(diagram[d].states))) for d in diagram.decisions
    ]
    utilities = [diagram[name].table - diagram[name].table.values.min() for name in diagram.values]
    return (
        [diagram[name].table for name in diagram.chances],
        policies,
        [*utilities, *idle, Table((), 1.0)],
    )


def expectations_of(diagram, *functions):
    """Yield each strategy, with the expectation under it of each function of a world."""
    worlds = oracles.worlds(diagram)
    for strategy in oracles.strategies(diagram):
        followed = oracles.outcomes(diagram, strategy, worlds)
        yield strategy, [sum(p * function(w) for w, p, _ in followed) for function in functions]


def rules(diagram, found):
    policies = {
        v.name: limid.Policy(v, diagram.parents(v.name), t) for v, t in found.policies.items()
    }
    return oracles.rules(diagram, policies)


def summed(tables):
    return lambda world: sum(oracles.cell(table, world) for table in tables)


SCORES = {
    "first": lambda u, v, middle: u,
    "floor": lambda u, v, middle: u if v >= middle else -math.inf,
    "impossible": lambda u, v, middle: u if v >= 1e3 else -math.inf,
    "product": lambda u, v, middle: u * v,
    "worse of two": lambda u, v, middle: min(u, v),
}


@pytest.mark.parametrize("envelope", [True, False], ids=["envelope", "joins"])
@pytest.mark.parametrize("kind", SCORES)
@settings(max_examples=settings().max_examples // 4)
@given(diagram=tangled() | restricted(), loose=st.booleans())
@pytest.mark.usefixtures("either_schedule")
def test_diagrams_with_two_objectives(envelope, kind, diagram, loose):
    chances, policies, utilities = parts_of(diagram)
    objectives = utilities[::2], utilities[1::2]
    worths = list(expectations_of(diagram, *map(summed, objectives)))
    middle = sum(v for _, (_, v) in worths) / len(worths) * (1 - 1e-7)

    def score(valuation):
        return SCORES[kind](float(valuation[1].values), float(valuation[2].values), middle)

    methods = [SearchOnTradeOffs(sizes=LOOSE)] if loose else None
    sets = expected_sets(chances, policies, *objectives)
    found = optimize(Expected(), sets, score=score, methods=methods if envelope else ["joins"])
    best = pytest.approx(max(SCORES[kind](*means, middle) for _, means in worths))
    attained = next(means for strategy, means in worths if strategy == rules(diagram, found))
    assert (found.optimal, found.value, SCORES[kind](*attained, middle)) == (True, best, best)


@pytest.mark.parametrize("kind", ["floors", "worst", "product"])
def test_diagrams_with_three_objectives(kind):
    branched = 0
    for seed in range(settings().max_examples // 4):
        chances, policies, utilities = parts_of(diagram := tangled_by(seed))
        objectives = [[table, *utilities[3:]] for table in utilities[:3]]
        worths = [means for _, means in expectations_of(diagram, *map(summed, objectives))]
        floors = np.mean(worths, axis=0)[1:] * (1 - 1e-7)
        score = {
            "floors": lambda x, floors=floors: x[0] if (x[1:] >= floors).all() else -math.inf,
            "worst": min,
            "product": math.prod,
        }[kind]
        found = optimize(
            Expected(),
            expected_sets(chances, policies, *objectives),
            score=lambda a, score=score: score([float(part.values) for part in a[1:]]),
            methods=[SearchOnTradeOffs(sizes=LOOSE)],
        )
        assert (found.optimal, found.value) == (True, pytest.approx(max(map(score, worths))))
        branched += found.nodes > 1
    assert branched >= 3


@settings(max_examples=settings().max_examples // 2)
@given(tangled() | restricted())
@pytest.mark.usefixtures("either_schedule")
def test_exponential_utility(diagram):
    check_exponential_utility(diagram)


def check_exponential_utility(diagram, methods=None):
    chances, policies, utilities = parts_of(diagram)
    found = optimize(Exponential(), exponential_sets(chances, policies, utilities), methods=methods)
    worths = list(expectations_of(diagram, lambda world: -math.exp(-summed(utilities)(world))))
    best = pytest.approx(max(mean for _, (mean,) in worths))
    assert (found.optimal, found.value) == (True, best)
    assert [mean for strategy, (mean,) in worths if strategy == rules(diagram, found)] == [best]


@pytest.mark.parametrize("cells", [8, 2**22])
def test_joins_in_small_chunks_and_other_orders(monkeypatch, cells):
    for name, value in ("_CELLS_PER_CHUNK", 2), ("_LEAST_SPAN", 2):
        monkeypatch.setattr(joins, name, value)
    reordered, in_order = [], JoinedSearch._in_order
    monkeypatch.setattr(
        JoinedSearch, "_in_order", lambda *arguments: reordered.append(1) or in_order(*arguments)
    )
    for seed in range(25):
        check_exponential_utility(tangled_by(seed), [SearchOnJoins(max_cells=cells)])
    assert len(reordered) >= 10


def test_a_floor_on_a_diagram_too_wide_for_the_memory_still_gets_a_bound_and_a_choice():
    chances, policies, first = parts_of(generators.random_diagram(12, 16, seed=1))
    second = [table * 0 + table.values.max() - table for table in first]
    sets = expected_sets(chances, policies, first, second)
    ends = [optimize(Expected(), sets, score=lambda a, k=k: a[k].values) for k in (1, 2)]
    floor = float(0.1 * ends[0].valuation[2].values + 0.9 * ends[1].value)

    def score(valuation):
        return valuation[1].values if valuation[2].values >= floor else -math.inf

    # Both expectations add up to a constant, so this is as much as any choice can give.
    most = ends[1].value + ends[1].valuation[1].values - floor
    found = optimize(Expected(), sets, score=score, epsilon=1, memory_limit=1e6)
    assert ends[1].valuation[1].values - 1e-9 <= found.value <= most + 1e-9
    assert found.value <= found.upper_bound <= 2 * found.value


def test_a_wide_expectation_is_valued_by_its_envelope(monkeypatch):
    monkeypatch.setattr(TradeOffSearch, "_is_far_quicker", lambda *_: True)
    for seed in range(10):
        chances, policies, utilities = parts_of(diagram := tangled_by(seed))
        sets = expected_sets(chances, policies, utilities, utilities[:1])
        found = optimize(Expected(), sets, score=utility, methods=["trade_offs"])
        worths = list(expectations_of(diagram, summed(utilities)))
        best = pytest.approx(max(mean for _, (mean,) in worths))
        assert (found.optimal, found.value, utility(found.valuation)) == (True, best, best)
        assert [mean for strategy, (mean,) in worths if strategy == rules(diagram, found)] == [best]


def test_only_an_algebra_of_expectations_gets_the_envelope():
    class Clipped(Expected):
        def marginalize_cells(self, a, axes):
            return tuple(np.minimum(part.sum(axes), 1e9) for part in a)

    class Swapped(Expected):
        def combine_cells(self, a, b):
            return a[1] * b[0] + a[0] * b[1], a[1] * b[1]

    algebras = Expected(), limid.LimidAlgebra(), Swapped()
    assert [Recogniser(algebra, 2).mass_of_expectations() for algebra in algebras] == [0, 0, 1]
    for algebra in Clipped(), Exponential():
        with pytest.raises(NotApplicableError, match="does not sum"):
            Recogniser(algebra, 2).mass_of_expectations()


def utility(valuation):
    return valuation[1].values


def hard_sets():
    return expected_sets(*parts_of(generators.partition(range(100, 160))))


@pytest.mark.parametrize(
    ("options", "stopped"),
    [
        ({"time_limit": 0}, "time"),
        ({"time_limit": 0.3}, "time"),
        ({"epsilon": 0.5}, "gap"),
        ({"memory_limit": 3e4}, "memory"),
    ],
)
def test_a_limit_gives_a_true_value_and_a_true_bound(options, stopped):
    seen, chain = [], generators.partition(range(100, 160))
    found = optimize(Expected(), hard_sets(), score=utility, progress=seen.append, **options)
    strategy = {v.name: v.states[int(table.values)] for v, table in found.policies.items()}
    assert found.value == pytest.approx(1 + limid.expected_utility(chain, strategy))
    assert (found.stopped, found.optimal, found.upper_bound > 1 + 2 / 3) == (stopped, False, True)
    assert (seen[-1].value, seen[-1].upper_bound) == (found.value, found.upper_bound)


def test_ctrl_c_gives_the_best_so_far():
    calls = itertools.count()

    def score(valuation):
        if next(calls) == 6:
            raise KeyboardInterrupt
        return utility(valuation)

    found = optimize(Expected(), hard_sets(), score=score)
    assert found.stopped == "interrupt"
    assert 1 < found.value <= 1 + 2 / 3 + 1e-12 < found.upper_bound < 2


def test_without_a_join_the_bound_is_honest():
    steps = np.random.default_rng(0).random(40)
    sets = [[Table([X], [1 + t, 1.0]), Table([X], [1.0, 1 + t])] for t in steps]
    found = optimize(PATHS["opaque"], sets, memory_limit=1e5)
    assert (found.optimal, found.upper_bound, found.stopped) == (False, math.inf, "memory")
    assert found.value == pytest.approx(total(sets, found.choices))


def test_cells_with_no_join_are_still_optimized():
    def sets_of(*items):
        return [Table([X], np.array([frozenset(item), frozenset(item[:1])])) for item in items]

    algebra = Semiring(plus=operator.or_, times=operator.and_)
    found = optimize(
        algebra, [sets_of("ab", "cde"), sets_of("abc", "de")], score=lambda t: len(t.values.item())
    )
    assert (found.value, found.optimal) == (2, True)


def test_an_executor_gives_the_same_value(monkeypatch):
    monkeypatch.setattr(best_first, "_SECONDS_ALONE", -1)
    chain = parts_of(generators.partition([3, 1, 4, 1, 5, 9, 2, 7]))
    problems = [
        (Expected(), expected_sets(*chain), utility, SearchOnTheEnvelope(sizes=LOOSE)),
        (Exponential(), exponential_sets(*chain), None, SearchOnJoins(max_cells=8)),
        (PATHS["opaque with join"], random_sets(3, 9, 4), None, "member_search"),
    ]
    with (
        ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool,
        warnings.catch_warnings(action="error"),
    ):
        for algebra, sets, score, method in problems:
            shared = optimize(algebra, sets, score=score, methods=[method], executor=pool)
            alone = optimize(algebra, sets, score=score)
            assert (shared.optimal, shared.value) == (True, pytest.approx(alone.value))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "pass score="),
        ({"score": lambda a: math.nan}, "score must give a number"),
        ({"score": lambda a: list(a)}, "score must give a number"),
        ({"score": utility, "ordering": "bset"}, "unknown ordering"),
        ({"score": utility, "epsilon": -1}, "epsilon"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        optimize(Expected(), [[(Table([X], [1.0, 1.0]),) * 2]], **options)


@pytest.mark.parametrize("path", ["tables", "opaque with join"])
def test_bounds_prune_sets_and_change_no_result(monkeypatch, path):
    monkeypatch.setattr(bounds, "_FEW", 1)
    smaller = 0
    for seed in range(15):
        sets = random_sets(seed, 7, 4)
        keep = sorted({v for s in sets for v in s[0].variables}, key=lambda v: v.name)[: seed % 2]
        plain, bounded = (
            solve(PATHS[path], sets, keep=keep, covering=c) for c in (None, valalg.Bounded())
        )
        assert sorted(map(flat, bounded.valuations)) == sorted(map(flat, plain.valuations))
        smaller += bounded.exact and bounded.largest_set < plain.largest_set
    assert smaller >= 3


@settings(max_examples=settings().max_examples // 2)
@given(tangled() | restricted())
def test_bounds_keep_the_front_of_a_diagram(diagram):
    chances, policies, utilities = parts_of(diagram)
    objectives = utilities[::2], utilities[1::2]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bounds, "_FEW", 1)
        result = solve(
            Expected(), expected_sets(chances, policies, *objectives), covering=valalg.Bounded()
        )
    front = np.array([[float(part.values) for part in member[1:]] for member in result.valuations])
    for _, point in expectations_of(diagram, *map(summed, objectives)):
        assert (front >= np.array(point) - 1e-9).all(axis=1).any()


def test_a_table_is_restricted_by_name_or_position():
    y = Variable("y", ("a", "b"))
    table = Table([X, y], [[1, 2], [3, 4]])
    assert table.restrict({"y": "b", "other": "c"}) == table.restrict({y: 1}) == Table([X], [2, 4])
    with pytest.raises(InputError, match="unknown state of 'y'"):
        table.restrict({"y": "c"})
