"""The methods for MPE and marginal MAP, against brute force on small random sums of tables."""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import settings

import valalg
from instances.semiring import MaxMin, MaxProduct, MaxSum, MinPlus, SumProduct
from valalg import Budget, InputError, Policies, Table, Variable
from valalg.engine.recogniser import Recogniser
from valalg.methods.log_sum import duals
from valalg.methods.log_sum.minibuckets.passes import MiniBucketPasses
from valalg.methods.log_sum.state_search.method import StateSearch
from valalg.methods.log_sum.terms import Terms
from valalg.methods.log_sum.triangles import Triangles
from valalg.search import bound_log_sum, maximize_sum

# What cells are drawn from: plain numbers, ties, forbidden cells, mixed scales, and tiny numbers.
POOLS = [
    np.linspace(-3, 3, 101),
    [0.0, 1, 2],
    [-np.inf, 0, 0.3, 1, 2.5, 4, 4.1],
    [-1e18, -1e9, 0, 1e-3, 1, 2, 3],
    [1e-30, 2e-30, 7e-30],
]


def drawn(seed, pool=None, count=9):
    """Return `count` variables, and random tables on up to three of them."""
    draw = np.random.default_rng(seed)
    among = [Variable(f"x{k}", list("abc")[: draw.choice([1, 2, 2, 3])]) for k in range(count)]
    scopes = [
        draw.permutation(among)[: draw.choice([0, 2, 2, 3])] for _ in range(draw.integers(25))
    ]
    pool = POOLS[seed % len(POOLS)] if pool is None else pool
    scopes += [[variable] for variable in among]
    return among, [Table(s, draw.choice(pool, [v.size for v in s])) for s in scopes]


def every_sum(among, tables):
    """Return the sum of the tables at every assignment, with an axis for each variable."""
    total = np.zeros([v.size for v in among])
    for table in tables:
        grid = np.indices(total.shape, sparse=True)
        total = total + table.values[tuple(grid[among.index(v)] for v in table.variables)]
    return total


def maximized(among, tables, methods, **options):
    sets = [*([table] for table in tables), *map(Policies, among)]
    return valalg.optimize(MaxSum(), sets, methods=methods, **options)


# With a little memory, no bound is exact, and the search has to branch.
WAYS = {
    "as it comes": (None, None),
    "rounds": (["annealing", "neighbourhoods", "minibuckets", "state_search"], 6000),
    "one pass and a search": ([MiniBucketPasses(max_cells=4), StateSearch(max_cells=4)], 6000),
    "branching": ([StateSearch(max_cells=1)], None),
}


@pytest.mark.parametrize("way", WAYS)
def test_equals_brute_force(way):
    methods, memory_limit = WAYS[way]
    for seed in range(settings().max_examples):
        among, tables = drawn(seed)
        sums, reports = every_sum(among, tables), []
        found = maximized(
            among, tables, methods, memory_limit=memory_limit, progress=reports.append
        )
        best = pytest.approx(sums.max(), rel=1e-9, abs=1e-40)
        assert all(r.upper_bound >= sums.max() or r.upper_bound == best for r in reports), seed
        assert found.value == pytest.approx(
            sums[tuple(int(found.policies[v].values) for v in among)], rel=1e-9, abs=1e-40
        )
        assert found.upper_bound >= sums.max() or found.upper_bound == best, seed
        assert found.value == best or not found.optimal, seed
        assert found.optimal or seed % len(POOLS) == 3, seed  # mixed scales may prevent a proof


def test_peaks_that_dwarf_the_answer_prove_nothing():
    x, y = Variable("x", ["a", "b", "c"]), Variable("y", ["a", "b"])
    tables = [Table([x], [1e18, 1, 2]), Table([x, y], [[-3e18, -3e18], [0, 0], [0, 0]])]
    found = maximized([x, y], tables, ["minibuckets"])
    assert (found.stopped, found.upper_bound >= 2) == ("rounding", True)
    for best in maximize_sum(tables), maximized([x, y], tables, ["minibuckets", "joins"]):
        assert (best.value, best.optimal) == (2, True)


@pytest.mark.parametrize("limits", [{"time_limit": 0}, {"time_limit": 0.01}, {"memory_limit": 100}])
def test_at_a_limit_the_bound_is_true(limits):
    for seed in (0, 1, 2, 5, 7, 12, 17, 22):
        among, tables = drawn(seed)
        sums, found = every_sum(among, tables), maximize_sum(tables, budget=Budget.start(**limits))
        assert found.value - 1e-9 <= sums.max() <= found.upper_bound + 1e-9


def test_with_an_executor(monkeypatch):
    monkeypatch.setattr("valalg.engine.branching.best_first._SECONDS_ALONE", 0)
    among, tables = drawn(5, count=12)
    with ThreadPoolExecutor(2) as pool:
        found = maximized(among, tables, [StateSearch(max_cells=1)], executor=pool)
    assert (found.value, found.optimal) == (pytest.approx(every_sum(among, tables).max()), True)


def test_duals_keep_every_sum_and_close_a_tree():
    pytest.importorskip("highspy")
    draw = np.random.default_rng(0)
    pairs = [((k // 2, k + 1), draw.normal(size=(3, 3))) for k in range(5)]
    terms = Terms.of([3] * 6, pairs)
    shifted, likeliest = duals.shifted_by_duals(terms, Budget.start())
    assignments = list(map(np.array, itertools.product(range(3), repeat=6)))
    values = [terms.value(states) for states in assignments]
    assert [shifted.value(states) for states in assignments] == pytest.approx(values)
    assert [shifted.constant, terms.value(likeliest)] == pytest.approx([max(values)] * 2)


@pytest.mark.parametrize("pool", [*POOLS, [-1e20, -1e20, 0, 1], [-1e300, 0, 1e-300]])
def test_the_bound_from_triangles_is_true(pool):
    suited = 0
    for seed in range(30):
        among, tables = drawn(seed, pool, count=7)
        draw = np.random.default_rng(seed)
        pairs = [pair for pair in itertools.combinations(among, 2) if draw.random() < 0.8]
        tables += [Table(pair, draw.choice(pool, [v.size for v in pair])) for pair in pairs]
        tables = [t - Table((), max(t.values.max(), min(pool[1:]))) for t in tables]
        numbered = [(tuple(map(among.index, t.variables)), t.values) for t in tables]
        triangles = Triangles(Terms.of([v.size for v in among], numbered))
        if triangles.is_dense:
            suited += 1
            best = every_sum(among, tables).max()
            with np.errstate(over="ignore"):
                assert triangles.bound(seed % 5, Budget.start()) >= best * (1 + 1e-14), seed
    assert suited >= 10


def test_sweeps_close_most_of_the_gap_that_equal_shares_leave():
    draw = np.random.default_rng(0)
    among = [Variable(f"x{k}", list("abc")) for k in range(8)]
    pairs = [(pair, draw.normal(size=(3, 3))) for pair in itertools.combinations(range(8), 2)]
    best = every_sum(among, [Table([among[i], among[j]], cells) for (i, j), cells in pairs]).max()
    triangles = Triangles(Terms.of([3] * 8, pairs))
    before, after = (triangles.bound(sweeps, Budget.start()) - best for sweeps in (0, 10))
    assert 0 <= after < before / 3


def test_triangles_see_that_not_all_pairs_can_differ():
    among = [Variable(f"x{k}", ["0", "1"]) for k in range(30)]
    tables = [Table(pair, 1 - np.eye(2)) for pair in itertools.combinations(among, 2)]
    found = maximized(among, tables, ["triangles"])
    assert found.upper_bound == pytest.approx(math.comb(30, 2) * 2 / 3)


def test_the_weighted_bound_is_true_and_exact_when_nothing_is_split():
    for seed in range(settings().max_examples):
        among, tables = drawn(seed, POOLS[seed % 3])
        sums = every_sum(among, tables)
        best = np.logaddexp.reduce(sums.reshape(-1, *sums.shape[5:])).max()
        options = {"maximised": among[5:], "budget": Budget.start()}
        assert bound_log_sum(tables, among, max_cells=10**6, **options) == pytest.approx(best)
        for order, cells in itertools.product([among, among[::-1]], [1, 8]):
            assert bound_log_sum(tables, order, max_cells=cells, **options) >= best - 1e-9, seed


def test_the_options_of_maximize_sum():
    draw, among = np.random.default_rng(0), [Variable(f"x{k}", ["0", "1"]) for k in range(40)]
    tables = [Table(pair, draw.random((2, 2))) for pair in itertools.combinations(among, 2)]
    guess, close = maximize_sum(tables, thorough=False), maximize_sum(tables, tolerance=200)
    assert (guess.stopped, guess.value < guess.upper_bound) == ("nodes", True)
    assert (close.stopped, close.value) == ("optimal", close.upper_bound)
    assert guess.value == pytest.approx(sum(float(t.restrict(guess.solution)) for t in tables))
    assert (maximize_sum([]).value, maximize_sum([]).optimal) == (0, True)


def test_only_numbers():
    with pytest.raises(InputError, match="a number, or -inf"):
        maximize_sum([Table((), math.nan)])


def test_which_algebras_are_sums():
    algebras = MaxSum(), MinPlus(), MaxProduct(), SumProduct(), MaxMin()
    operations = [Recogniser(algebra, 1).cell_operation() for algebra in algebras]
    assert operations == [("+", 1), ("+", -1), ("*", 1), ("*", 1), None]


@pytest.mark.parametrize(
    ("algebra", "pool", "worth", "score"),
    [
        (MinPlus(), [0, 1, 5, 9], np.negative, float),
        (MinPlus(), [0.5, 1, 5, 9, 3, 2, np.inf], np.negative, float),
        (SumProduct(), [0, 0.1, 0.3, 0.5, 0.7, 0.9, 2], np.log, math.exp),
    ],
)
def test_optimize_hands_it_over(algebra, pool, worth, score):
    for seed in range(30):
        among, tables = drawn(seed, pool)
        x = max(among, key=lambda v: v.size)
        other = Table(tables[0].variables, np.flip(tables[0].values))
        choices = [Policies(v) for v in among if v != x]
        choices.append(Policies(x, allowed=Table([x], np.arange(x.size) == x.size - 1)))
        sets = [[tables[0], other], *([t] for t in tables[1:]), *choices]
        best = valalg.optimize(
            algebra, sets, methods=["exact_elimination", "minibuckets"][seed % 2]
        )
        with np.errstate(divide="ignore"):
            sums = [
                every_sum(
                    among, [Table(t.variables, worth(t.values)) for t in (first, *tables[1:])]
                )
                for first in (tables[0], other)
            ]
        taken = sums[best.choices[0]][tuple(int(best.policies[v].values) for v in among)]
        top = max(total.take(-1, among.index(x)).max() for total in sums)
        assert best.optimal
        assert best.policies[x].values == x.size - 1
        assert [best.value, score(taken)] == pytest.approx([score(top)] * 2, rel=1e-9, abs=0)


def test_a_problem_far_too_wide_to_eliminate():
    draw = np.random.default_rng(0)
    among = [Variable(f"x{k}", ["0", "1"]) for k in range(70)]
    planted = dict(zip(among, draw.integers(2, size=70), strict=True))
    costs = [
        Table(pair, 3 * (np.eye(2, dtype=int) != (planted[pair[0]] == planted[pair[1]])))
        for pair in itertools.combinations(among, 2)
    ]
    costs += [Table([v], [1 + planted[v], 2 - planted[v]]) for v in among]
    best = valalg.optimize(MinPlus(), [*([t] for t in costs), *map(Policies, among)])
    assert (best.value, best.optimal) == (-70, True)
    assert {v: best.policies[v].values for v in among} == planted
