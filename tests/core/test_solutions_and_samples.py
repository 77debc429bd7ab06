"""The optimal configurations of a join tree, and random ones, against listing them all."""

import itertools
import math
import random
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

from instances.semiring import Boolean, MaxMin, MaxProduct, MaxSum, MinPlus, Semiring, SumProduct
from tests.algebras import FourMethods, Relations, Untouchable, UntouchableTuple
from tests.core.small_models import BIT, chain, random_model, worth_of_each
from valalg import (
    CapabilityError,
    ExpectationAlgebra,
    InputError,
    JoinTree,
    LogSumProduct,
    MemoryLimitError,
    Table,
    TimeLimitError,
    Variable,
)
from valalg.testing import check_algebra, tables

X, Y = Variable("x", BIT), Variable("y", BIT)


class Opaque:
    """A table algebra by the four methods and `restrict`, on valuations that hide their tables."""

    def __init__(self, algebra, lift=Untouchable):
        self._algebra, self.lift = algebra, lift

    def scope(self, a):
        return a.table.scope

    def combine(self, a, b):
        return self.lift(self._algebra.combine(a.table, b.table))

    def marginalize(self, a, keep):
        return self.lift(self._algebra.marginalize(a.table, keep))

    def leq(self, a, b):
        return self._algebra.leq(a.table, b.table)

    def restrict(self, a, states):
        assert all(v in a.table.variables and state in v.states for v, state in states.items())
        return self.lift(a.table.restrict(states))


@pytest.fixture(params=["arrays", Untouchable, UntouchableTuple])
def tree_of(request):
    def make(algebra, factors, **options):
        if request.param == "arrays":
            return JoinTree(algebra, factors, **options)
        return JoinTree(Opaque(algebra, request.param), map(request.param, factors), **options)

    return make


def counted(configurations):
    return Counter([frozenset(states.items()) for states in configurations])


def exact_product(cells):
    return math.prod(map(Fraction, cells))


# Each has its cells, how they combine, which is best, and the worth of what is impossible.
OPTIMISING = {
    "max-product": (MaxProduct(), [0, 1, 1, 2, 2, 4], math.prod, max, 0),
    "rounded products": (MaxProduct(), [0.1, 0.1, 0.7, 0.3, 0.7], exact_product, max, 0),
    "huge products": (MaxProduct(), [2**62, 2**62 + 1], math.prod, max, 0),
    "max-sum": (MaxSum(), [-math.inf, 0.0, 0.0, 0.0, -1.0, 1.0], sum, max, -math.inf),
    "min-plus": (MinPlus(), [math.inf, 0.0, 0.0, 1.0, 1.0], sum, min, math.inf),
    "max-min": (MaxMin(), [0, 1, 2, 3, 3, 3], min, max, 0),
    "signed max-min": (MaxMin(), [-1.0, -2.0, 1.0, 2.0, 2.0], min, max, -math.inf),
    "min-max": (Semiring(min, max, minimize=True), [0, 0, 0, 1, 2], max, min, math.inf),
    "satisfiability": (Boolean(), [False, True, True, True], all, max, False),
}


@pytest.mark.parametrize("name", OPTIMISING)
def test_every_solution_comes_once(tree_of, name):
    algebra, cells, fold, best_of, impossible = OPTIMISING[name]
    counts = set()
    for seed in range(20):
        factors = random_model(random.Random(seed), cells)
        listed = list(worth_of_each(factors, fold))
        best = best_of(worth for _, worth in listed)
        expected = [states for states, worth in listed if worth == best != impossible]
        assert counted(tree_of(algebra, factors).solutions()) == counted(expected), seed
        counts.add(len(expected))
    assert len(counts) > 2


@pytest.mark.parametrize(
    ("algebra", "cell", "count"),
    [
        (MaxProduct(), 0.0, 0),
        (MaxProduct(), 0, 0),
        (MaxProduct(), Fraction(0), 0),
        (MaxSum(), 0.0, 2),
        (MaxSum(), -math.inf, 0),
        (MinPlus(), 0, 2),
        (MinPlus(), math.inf, 0),
        (MaxMin(), math.inf, 2),
        (Boolean(), False, 0),
        (Boolean(), True, 2),
    ],
)
def test_a_zero_is_told_from_a_tie(tree_of, algebra, cell, count):
    assert len(list(tree_of(algebra, [Table([X], [cell, cell])]).solutions())) == count


def test_a_bottleneck_of_0_is_possible_beside_negative_cells(tree_of):
    assert list(tree_of(MaxMin(), [Table([X], [-1, 0])]).solutions()) == [{X: "1"}]


def test_the_rows_of_a_join_of_relations():
    class Restricting(Relations):
        def restrict(self, a, states):
            rows = [row for row in a["rows"] if states.items() <= row.items()]
            return self.marginalize({"rows": rows}, a["over"] - states.keys())

    differ = {"over": {X, Y}, "rows": [{X: "0", Y: "1"}, {X: "1", Y: "0"}]}
    tree = JoinTree(Restricting(), [differ, {"over": {X}, "rows": [{X: "1"}]}])
    assert list(tree.solutions()) == [{X: "1", Y: "0"}]
    tree.replace(0, {"over": {X, Y}, "rows": differ["rows"][:1]})
    assert list(tree.solutions()) == []


def test_close_values_do_not_tie(tree_of):
    factors = [Table([X], [1e9, 1e9 + 1e-5]), Table([Y], [1e-5, 0.0])]
    assert list(tree_of(MinPlus(), factors).solutions()) == [{X: "0", Y: "1"}]


def test_solutions_are_lazy_and_outlast_a_replacement(tree_of):
    variables, factors = chain(1100)
    tree = tree_of(MaxSum(), [table * 0 for table in factors])
    solutions = tree.solutions()
    tree.replace(0, tree.marginal(variables[:1]))
    first = list(itertools.islice(solutions, 20))
    tree.time_limit = 0
    with pytest.raises(TimeLimitError):
        next(solutions)
    tree.time_limit = None
    assert len(counted([*first, *itertools.islice(solutions, 20)])) == 40


def test_solutions_beyond_the_range_of_floats():
    factors = [Table([X, Y], [[1e-200, 2e-200], [2e-200, 1e-201]])] * 40
    found = JoinTree(MaxProduct(), factors).solutions()
    assert counted(found) == counted([{X: "0", Y: "1"}, {X: "1", Y: "0"}])


def test_fused_products_lose_no_solution(tree_of):
    v = [Variable(f"v{i}", BIT) for i in range(10)]
    factors = [Table(pair, [[0, 1], [1, 0]]) for pair in itertools.combinations(v, 2)]
    cuts = list(tree_of(MaxSum(), factors).solutions())
    assert len(counted(cuts)) == len(cuts) == math.comb(10, 5)
    assert {list(states.values()).count("1") for states in cuts} == {5}


def logs_of(factors):
    with np.errstate(divide="ignore"):
        return [Table(table.variables, np.log(table.values)) for table in factors]


@pytest.mark.parametrize(
    ("cells", "in_logs"),
    [
        ([0.0, 0.5, 1.0, 1.0, 3.0], False),
        ([0.0, 0.5, 1.0, 1.0, 3.0], True),
        ([2**200, 2**201], False),
        ([Fraction(1, 10**400), Fraction(3, 10**400)], False),
        ([1e-200, 3e-200], True),
    ],
)
def test_samples_follow_the_weights(tree_of, cells, in_logs):
    count, tried = 4000, 0
    for seed in range(10):
        factors = random_model(random.Random(seed), cells)
        listed = list(worth_of_each(factors, exact_product))
        tree = tree_of(*(LogSumProduct(), logs_of(factors)) if in_logs else (SumProduct(), factors))
        if not (total := sum(weight for _, weight in listed)):
            with pytest.raises(InputError, match="nothing to sample"):
                tree.samples(1)
            continue
        counts, tried = counted(tree.samples(count)), tried + 1
        assert counts.total() == count
        for states, weight in listed:
            mean = count * float(weight / total)
            allowed = 5 * math.sqrt(mean) + 2 if weight else 0
            assert abs(counts[frozenset(states.items())] - mean) <= allowed, seed
    assert tried > 5


def test_samples_beyond_the_range_of_floats():
    factors = [Table([X, Y], [[1e-200, 0], [0, 1e-200]])] * 40 + [Table([X], [1.0, 3.0])]
    samples = JoinTree(SumProduct(), factors).samples(2000)
    assert all(states[X] == states[Y] for states in samples)
    assert 1400 < sum(states[X] == "1" for states in samples) < 1600


def test_samples_of_many_states_come_in_batches():
    a, b = (Variable(name, map(str, range(1000))) for name in "ab")
    samples = JoinTree(SumProduct(), [Table([a, b], np.eye(1000)[::-1])]).samples(3000)
    assert {int(states[a]) + int(states[b]) for states in samples} == {999}
    assert len(counted(samples)) > 900


def test_the_seed_decides(tree_of):
    tree = tree_of(SumProduct(), chain(30)[1])
    assert tree.samples(5) == tree.samples(5, seed=0) != tree.samples(5, seed=1)
    assert tree.samples(0) == []
    assert tree_of(SumProduct(), [Table((), 2.0)]).samples(2) == [{}, {}]


def test_what_does_not_suit_says_what_is_needed(tree_of):
    table = Table([X], [1.0, 2.0])
    with pytest.raises(CapabilityError, match=r"picks the best state.* no state of 'x'"):
        tree_of(SumProduct(), [table]).solutions()
    for algebra in MaxProduct(), MaxSum(), MinPlus():
        with pytest.raises(CapabilityError, match="multiplies and adds weights"):
            tree_of(algebra, [table]).samples(1)
    with pytest.raises(CapabilityError, match="multiplies and adds weights"):
        tree_of(MaxSum(), [table - 1e7]).samples(1)
    for cells in [3.0, -1.0], [1.0, math.inf]:
        with pytest.raises(InputError, match="finite and at least 0"):
            tree_of(SumProduct(), [Table([X], cells)]).samples(1)
    with pytest.raises(InputError, match="count must be a whole number"):
        tree_of(SumProduct(), [table]).samples(1.5)
    with pytest.raises(MemoryLimitError, match="1,000,000,000 samples"):
        tree_of(SumProduct(), [table]).samples(10**9)


def test_what_is_lacking_is_named():
    table = Table([X], [1.0, 2.0])
    with pytest.raises(CapabilityError, match=r"solutions\(\) needs .* add restrict\(a, states\)"):
        JoinTree(FourMethods(MaxProduct()), [table]).solutions()
    with pytest.raises(CapabilityError, match="multiplies and adds"):
        JoinTree(ExpectationAlgebra(), [(table, table)]).samples(1)
    with pytest.raises(CapabilityError, match="give its class a __float__"):
        JoinTree(FourMethods(ExpectationAlgebra(), "restrict"), [(table, table)]).samples(1)
    algebra = Relations()
    algebra.restrict = lambda a, states: a
    with pytest.raises(InputError, match="needs listed states, and 'z' has none"):
        JoinTree(algebra, [{"over": {Variable("z")}, "rows": []}]).solutions()
    with pytest.raises(InputError, match="needs exact messages"):
        JoinTree(SumProduct(), [table], approximate=lambda a, site: a * 0.5).samples(1)


@pytest.mark.parametrize(
    ("algebra", "skipped"), [(MaxMin(), "tree: samples"), (SumProduct(), "tree: solutions")]
)
def test_the_kit_tries_what_suits(algebra, skipped):
    def valuations(scope):
        return tables(scope).map(Untouchable)

    report = check_algebra(Opaque(algebra), valuations, only=["tree", "restrict"], examples=16)
    assert report.ok
    assert len(report.results) == 6
    assert [result.name for result in report.results if result.status != "passed"] == [skipped]
