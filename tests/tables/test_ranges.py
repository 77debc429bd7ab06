"""Underflow and overflow give the right answer, or else no proof. Fractions are the oracle."""

import itertools
import math
import operator
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import valalg
from instances import pareto
from instances.semiring import MaxProduct, MaxSum, MinPlus, Semiring, SumProduct
from tests import oracles
from tests.algebras import FourMethods, Hostile
from tests.benchmarks.newcomer import Expected
from valalg import Convex, InputError, Policies, Table, Variable, optimize, solve
from valalg.engine.branching import best_first
from valalg.tables import ranges
from valalg.tables.wide_floats import WideFloat

pytestmark = pytest.mark.filterwarnings("error")

X = Variable("x", ("0", "1"))
EITHER = [Table([X], [1.0, 0.0]), Table([X], [0.0, 1.0])]


class Silenced(SumProduct):
    """It turns off numpy's reports of underflow and overflow."""

    combine_stacks = valalg.TableAlgebra.combine_stacks

    def combine_cells(self, a, b):
        with np.errstate(all="ignore"):
            return (a[0] * b[0],)


class Einstein(Silenced):
    """It multiplies by einsum, which reports neither."""

    def combine_cells(self, a, b):
        return (np.einsum("...,...->...", a[0], b[0]),)


class Doubles(Silenced):
    """It rounds its operands to floats, so wider numbers do not help."""

    def combine_cells(self, a, b):
        return (a[0].astype(float) * b[0].astype(float),)


PRODUCTS = {
    "sum-product": SumProduct(),
    "max-product": MaxProduct(),
    "Python functions": Semiring(operator.add, operator.mul),
    "its own errstate": Silenced(),
    "einsum": Einstein(),
    "four methods": FourMethods(SumProduct(), "join"),
}


@pytest.fixture(params=["long doubles", "no long doubles"])
def machine(request, monkeypatch):
    """Run a test also as on a platform whose long doubles are only doubles."""
    if request.param == "no long doubles":
        monkeypatch.setattr(ranges, "_LONG_DOUBLES_ARE_WIDER", False)


def dip(count, down=0.01, up=200.0):
    """Return sets that multiply one cell `count` times by `down`, and then as often by `up`."""
    return [[Table([X], [1.0, step])] for step in (down, up) for _ in range(count)]


def links(*steps):
    """Return a chain of tables over pairs of variables, each filled with one of `steps`."""
    chain = [Variable(f"v{k}", ("0", "1")) for k in range(len(steps) + 1)]
    pairs = zip(itertools.pairwise(chain), steps, strict=True)
    return [[Table(pair, np.full((2, 2), step))] for pair, step in pairs]


def in_order(sets):
    return list(dict.fromkeys(v for members in sets for v in members[0].variables))


@pytest.mark.parametrize("algebra", PRODUCTS.values(), ids=PRODUCTS)
@pytest.mark.parametrize("state", ["raise", "ignore"])
def test_a_cell_that_underflows_and_grows_again(machine, algebra, state):
    with np.errstate(all=state):
        result, best = (solver(algebra, [*dip(200), EITHER]) for solver in (solve, optimize))
    worth = pytest.approx(2.0**200)
    assert (result.exact, result.choices[0][-1], float(result.valuations[0])) == (True, 1, worth)
    assert (best.optimal, best.choices[-1], best.value, best.upper_bound) == (True, 1, worth, worth)
    assert type(best.value) is float


@pytest.mark.parametrize("choice", [[(t, 0) for t in EITHER], None], ids=["listed", "policies"])
@pytest.mark.parametrize("score", [lambda a: a[1].values, lambda a: float(a[1])])
def test_the_same_with_expected_utility(choice, score):
    sets = [[(table, 0)] for (table,) in dip(200)] + [[(1, 1)], choice or Policies(X)]
    best = optimize(Expected(), sets, score=score)
    assert (best.optimal, best.value) == (True, pytest.approx(2.0**200))


@pytest.mark.parametrize("steps", [(0.01, 100.0), (100.0, 0.01), (1e-100, 1e100)])
def test_a_chain_that_leaves_the_range_and_returns(machine, steps):
    sets = [*links(*[step / 2 for step in steps for _ in range(161)]), [Table((), 2.0)]]
    result, best = (
        solver(SumProduct(), sets, ordering=in_order(sets)) for solver in (solve, optimize)
    )
    assert (result.exact, float(result.valuations[0])) == (True, pytest.approx(4))
    assert (best.optimal, best.value) == (True, pytest.approx(4))
    assert result.valuations[0].values.dtype == float


def test_single_valuations(machine):
    tables = [table for (table,) in dip(200)]
    best, states = valalg.best_configuration(MaxProduct(), tables)
    assert (float(best), states) == (pytest.approx(2.0**200), {X: 1})
    (rest,) = valalg.complements(SumProduct(), [EITHER[0], *tables], of=[0])
    (whole,) = valalg.eliminate(SumProduct(), tables, keep=[])
    assert [*rest.values, float(whole)] == pytest.approx([1, 2.0**200, 2.0**200])


@pytest.mark.parametrize(("step", "kind"), [(50.0, "overflowed"), (0.005, "underflowed")])
def test_a_result_that_no_float_holds_has_the_right_choice_and_no_proof(machine, step, kind):
    sets = links(*[step] * 200)
    sets.append([Table(sets[0][0].variables[:1], cells) for cells in ([3.0, 1.0], [1.0, 10.0])])
    with pytest.warns(RuntimeWarning, match=rf"{kind}.* holds 1\.1.*e.(401|399).*logarithms"):
        result = solve(SumProduct(), sets)
    with pytest.warns(RuntimeWarning, match=kind):
        best = optimize(SumProduct(), sets)
    assert (result.exact, result.choices[0][-1]) == (False, 1)
    assert (best.optimal, best.stopped, best.choices[-1]) == (False, "range", 1)
    assert best.upper_bound > 11 * Fraction(2 * step) ** 200
    logs = optimize(SumProduct(), sets, score=lambda t: np.log(t.values))
    assert (logs.optimal, logs.choices[-1]) == (True, 1)
    assert logs.value == pytest.approx(math.log(11) + 200 * math.log(2 * step))


def test_a_score_that_rounds_to_floats_proves_nothing_beyond_them():
    with pytest.raises(InputError, match=r"overflowed.*logarithms"):
        optimize(SumProduct(), [*links(*[50.0] * 200), EITHER], score=float)
    options = [Table([X], [0.0, 0.0]), Table([X], [1e-300, 0.0]), Table([X], [0.0, 1e-200])]
    with pytest.warns(RuntimeWarning, match="underflowed"):
        best = optimize(SumProduct(), [options, [Table((), 1e-200)]], score=float)
    assert (best.optimal, best.upper_bound > 0) == (False, True)
    sure = optimize(SumProduct(), [[*options, EITHER[0]], [Table((), 1e-200)]], score=float)
    assert (sure.optimal, sure.value) == (True, 1e-200)


def test_nor_does_it_where_less_is_better():
    class Risk(SumProduct):
        directions = ("min",)

    sets = [[Table([X], [1e-200, 0.0]), Table([X], [0.0, 1e-300])], [Table((), 1e-200)]]
    with pytest.warns(RuntimeWarning, match="underflowed"):
        assert not optimize(Risk(), sets, score=lambda t: -float(t)).optimal
    out_of_reach = optimize(Risk(), sets, score=lambda t: 0 if float(t) < -1 else -math.inf)
    assert (out_of_reach.optimal, out_of_reach.value) == (True, -math.inf)


@pytest.mark.parametrize("algebra", [Doubles(), Hostile()], ids=["casts", "opaque"])
@pytest.mark.parametrize("steps", [(0.01, 200.0), (200.0, 0.01)])
@pytest.mark.filterwarnings("ignore:invalid value")
def test_what_cannot_be_redone_is_not_exact(algebra, steps):
    lift = getattr(algebra, "lift", lambda table: table)
    choice = [Table([X], [1.0, 0.5]), Table([X], [0.5, 1.0])]
    sets = [list(map(lift, members)) for members in [*dip(200, *steps), choice]]
    with pytest.warns(RuntimeWarning, match="flowed.*not reliable"):
        assert not solve(algebra, sets).exact
    with pytest.warns(RuntimeWarning, match="flowed.*not reliable"):
        best = optimize(algebra, sets, score=getattr(algebra, "score", None))
    assert (best.optimal, best.upper_bound, best.stopped) == (False, math.inf, "range")


def test_a_table_too_large_for_wide_floats_is_not_exact():
    wide = Variable("wide", map(str, range(2**16)))
    down, up = ([Table([wide], np.tile([1.0, step], 2**15))] for step in (1e-300, 1e300))
    with pytest.warns(RuntimeWarning, match="underflowed"):
        assert not solve(SumProduct(), [down] * 17 + [up] * 17).exact  # past long doubles too


@pytest.mark.parametrize("extreme", [1e-200, -1e-200, 1e200])
def test_a_large_matrix_product_is_rehearsed(extreme):
    """numpy misses an underflow in one of BLAS's threads, so `sum_product` must look itself."""
    a, b = np.ones((80, 80, 1)), np.ones((80, 1, 80))
    a[0], a[1] = 0, extreme
    with np.errstate(under="raise", over="raise"):
        valalg.sum_product(a, b, (0,))
        b[0] = extreme  # the extremes never meet, so only a rehearsal can object
        with pytest.raises(FloatingPointError):
            valalg.sum_product(a, b, (0,))


@pytest.mark.parametrize(
    "fold",
    [
        lambda cells, axis: np.logaddexp.reduce(cells, axis),
        lambda cells, axis: np.log(np.exp(cells).sum(axis)),
        lambda c, axis: np.log(np.exp(c - c.max(axis, keepdims=True)).sum(axis)) + c.max(axis),
    ],
    ids=["logaddexp", "naive", "shifted"],
)
@pytest.mark.parametrize("cells", [[0.0, -1e9], [-900.0, -900.0], [-5e4, -5e4], [900.0, 900.0]])
def test_sums_of_exponentials(fold, cells):
    class Logs(MaxSum):
        def marginalize_cells(self, a, axes):
            return (fold(a[0], axes[0]),)

    result = solve(Logs(), [[Table([X], cells)]])
    top = max(cells)
    worth = top + math.log(sum(math.exp(cell - top) for cell in cells))
    assert (result.exact, float(result.valuations[0])) == (True, pytest.approx(worth, rel=1e-13))


@pytest.mark.parametrize("large", [10**200, Fraction(1, 10**200)])
def test_exact_numbers_beyond_floats_meet_floats(large):
    exact, back = Table([X], np.array([large, 2 * large], object)), float(1 / large)
    sets = [[exact], [exact], [Table([X], [back, back])], [Table([X], [back, back])], EITHER]
    result, best = solve(SumProduct(), sets), optimize(SumProduct(), sets)
    assert (result.exact, float(result.valuations[0])) == (True, pytest.approx(4))
    assert (best.optimal, best.value) == (True, pytest.approx(4))


def test_sums_that_overflow():
    steps = [[Table([X], [step, 0.0])] for step in (1e308, 1e308, -1e308, -1e308, -1.0)]
    for last in EITHER, Policies(X):
        best = optimize(MaxSum(), [*steps, last])
        assert (best.optimal, best.value) == (True, 0 if isinstance(last, Policies) else 1)
    forbidden = [[Table([X], [1e308, 2.0])]] * 2
    assert optimize(MinPlus(), [*forbidden, Policies(X)]).value == -4


@pytest.mark.parametrize("amount", [1e308, 1.2345678912345678e308])
@pytest.mark.parametrize("small", [1.0, 1 / 3])
def test_a_front_beyond_floats_is_refused_by_name(amount, small):
    with pytest.raises(InputError, match="'profit1': it adds up past the range"):
        pareto.solve(pareto.knapsack([1, 1], [[amount, small]] * 2, 2))
    result = pareto.solve(pareto.knapsack([amount] * 3, [[small, 1], [1, 0], [2, 0]], amount))
    assert result.front.tolist() == [[small, 1], [2, 0]]
    huge = pareto.solve(pareto.knapsack([1, 1], [[10**400, small]] * 2, 2))
    assert huge.front.tolist() == [[2 * 10**400, 2 * small]]


def exact_totals(sets, fold):
    """Per way to choose, the sum or the maximum over all states of the product, in fractions."""
    states = {v.name: v.states for members in sets for v in members[0].variables}
    worlds = list(oracles.configurations(list(states), states.get))
    exact = [[Table(t.variables, t.values.astype(object)) for t in members] for members in sets]
    cells = [[[Fraction(oracles.cell(t, w)) for w in worlds] for t in members] for members in exact]
    return {
        choices: fold(map(math.prod, zip(*map(operator.getitem, cells, choices), strict=True)))
        for choices in itertools.product(*(range(len(members)) for members in sets))
    }


def wild_sets(seed, kind):
    """Return random sets whose cells differ by hundreds of orders of magnitude."""
    draw = np.random.default_rng(seed)
    among = [Variable(name, map(str, range(draw.integers(1, 4)))) for name in "abc"]

    def cell():
        power = int(draw.choice([-300, -200, -120, 0, 0, 0, 120, 200, 300]))
        digit = int(draw.integers(0, 9))
        if kind == "floats" or (kind == "mixed" and draw.random() < 0.5):
            return digit * 10.0**power
        return digit * 10 ** abs(power) if kind == "integers" else digit * Fraction(10) ** power

    def members(scope):
        return [Table.of(scope, lambda *_: cell()) for _ in range(draw.integers(1, 4))]

    return [members(draw.permutation(among)[: draw.integers(3)]) for _ in range(6)]


def is_near(number, exact):
    return abs(Fraction(number) - exact) <= exact / 10**11


@pytest.mark.parametrize("kind", ["floats", "integers", "fractions", "mixed"])
@pytest.mark.parametrize("name", ["sum-product", "max-product", "einsum", "four methods"])
def test_wild_numbers_against_fractions(machine, kind, name):
    proved = 0
    for seed in range(settings().max_examples // 5):
        sets = wild_sets(seed, kind)
        totals = exact_totals(sets, max if name == "max-product" else sum)
        most = max(totals.values())
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            result, best = solve(PRODUCTS[name], sets), optimize(PRODUCTS[name], sets)
        assert is_near(totals[result.choices[0]], most), seed
        assert is_near(totals[best.choices], most), seed
        assert best.upper_bound >= most - most / 10**11, seed
        if 1e-300 < most < 1e300:
            assert (result.exact, best.optimal, said) == (True, True, []), seed
        if result.exact and best.optimal:
            assert is_near(result.valuations[0].values.item(), most), seed
            assert is_near(best.value, most), seed
            proved += 1
    assert proved


def rare_prizes(prize):
    """A prize needs four steps that are each unlikely, and a choice makes each less so."""
    sets, before = [], []
    for k in range(4):
        step, choice = Variable(f"s{k}", ("0", "1")), Variable(f"d{k}", ("0", "1"))
        chances = np.array([1e-100, 2e-100][:: (-1) ** k])
        rows = np.stack([1 - chances, chances], axis=-1)
        cells = np.stack([[[1.0, 0.0]] * 2, rows]) if before else rows
        sets += [[(Table([*before, choice, step], cells), 0)], Policies(choice)]
        before = [step]
    return [*sets, [(1, Table(before, [0.0, prize]))]]


@pytest.mark.parametrize("threads", [0, 2])
def test_an_expectation_too_small_for_the_envelope(monkeypatch, threads):
    monkeypatch.setattr(best_first, "_SECONDS_ALONE", -1)
    with ThreadPoolExecutor(2) as pool:
        best = optimize(
            Expected(),
            rare_prizes(1.0),
            score=lambda a: a[1].values * 1e300,
            executor=pool if threads else None,
        )
    assert (best.optimal, best.value) == (True, pytest.approx(16e-100, rel=1e-9, abs=0))
    assert [int(table.values) for table in best.policies.values()] == [1, 0, 1, 0]


@pytest.mark.parametrize("prize", [1e99, 1e200])
def test_a_huge_prize_that_is_very_unlikely(prize):
    best = optimize(Expected(), rare_prizes(prize), score=lambda a: float(a[1]))
    assert (best.optimal, best.value) == (
        True,
        pytest.approx(prize * 16e-200 * 1e-200, rel=1e-9, abs=0),
    )


N = 2**54
TINY = Fraction(1, 10**20)


@pytest.mark.parametrize(
    ("rows", "needed"),
    [
        ([[2, N], [1, N + 1], [0, N + 2]], [0, 2]),
        ([[4, N], [3, N + 3], [0, N + 4]], [0, 1, 2]),
        ([[2, 1], [1, 1 + TINY], [0, 1 + 2 * TINY]], [0, 2]),
        ([[2, 7, 10**400], [1, 7, 10**400 + 1], [0, 7, 10**400 + 2]], [0, 2]),
        ([[9, 0, N], [0, 9, N], [0, 0, N + 9], [1, 1, N + 1]], [0, 1, 2]),
        ([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1 - TINY, TINY**20, 2 * TINY]], [0, 1, 2, 3]),
    ],
)
def test_exact_rows_that_floats_cannot_tell_apart(rows, needed):
    pytest.importorskip("scipy")
    assert Convex.rows(rows).tolist() == needed
    scope = [Variable("column", map(str, range(len(rows[0]))))]
    result = solve(SumProduct(), [[Table(scope, r) for r in rows]], keep=scope, covering=Convex())
    assert [index for (index,) in result.choices] == needed


@pytest.mark.parametrize(
    "covering", [Convex(), Convex(scale_free=True), valalg.Bounded()], ids=repr
)
def test_coverings_see_widened_cells(machine, covering):
    pytest.importorskip("scipy")
    options = [Table([X], [k + 1.0, 400.0 - k * k]) for k in range(20)]
    down, up = ([[Table([X], [1.0, step])]] * 3 for step in (1e-200, 1e200))
    shrunk = [Table([X], [1.0, 1e-200]), Table([X], [1.0, 1e-201])]
    sets = [options, shrunk, shrunk, *down, *up, *up[:2]]
    cells = np.array(
        [t.values for t in solve(SumProduct(), sets, keep=[X], covering=covering).valuations]
    )
    assert (cells[:, 1] / cells[:, 0]).max() == pytest.approx(400)
    assert cells[:, 0].max() == 20


WIDE = st.builds(
    WideFloat, st.sampled_from([0.0, 1.0, -1.0]) | st.floats(-9, 9), st.integers(-3000, 3000)
)


@given(WIDE, WIDE | st.integers(-(2**53), 2**53) | st.floats(-1e300, 1e300))
def test_wide_floats_agree_with_fractions(a, b):
    x, y = (Fraction(*number.as_integer_ratio()) for number in (a, b))
    for operation in operator.add, operator.sub, operator.mul, operator.truediv:
        for pair, exact in ((a, b), (x, y)), ((b, a), (y, x)):
            if exact[1] or operation is not operator.truediv:
                actual = Fraction(*operation(*pair).as_integer_ratio())
                expected = operation(*exact)
                assert abs(actual - expected) <= abs(expected) / 2**52
    for holds in operator.lt, operator.le, operator.eq, operator.gt, operator.ge:
        assert (holds(a, b), holds(b, a)) == (holds(x, y), holds(y, x))
    assert (hash(a), pickle.loads(pickle.dumps(a)), -math.inf < a < math.inf) == (hash(x), a, True)
    if a > 0:
        round_trips = a.log().exp(), a.sqrt() ** 2
        assert [float(number / a) for number in round_trips] == pytest.approx([1, 1])


@pytest.mark.parametrize("small", [1e-20, 1e-200])
def test_a_trade_off_far_below_the_ranges_of_its_expectations(small):
    for seed in range(40):
        amounts = np.random.default_rng(seed).choice([0, small, 2 * small, 1], (2, 2, 2, 2))
        choices = [Variable(name, ("0", "1")) for name in "abc"]
        utilities = Table(choices, amounts[0]), Table(choices, amounts[1])
        sets = [[(1, *utilities)], *map(Policies, choices)]
        best = optimize(Expected(), sets, score=lambda a: min(float(a[1]), float(a[2])))
        assert (best.optimal, best.value) == (True, amounts.min(axis=0).max()), seed


def test_the_progress_line_takes_any_integer(capsys):
    best = optimize(SumProduct(), [[Table([X], [10**400, 1])], [Table([X], [1, 1])]], progress=True)
    assert (best.value, "best inf" in capsys.readouterr().err) == (10**400 + 1, True)
