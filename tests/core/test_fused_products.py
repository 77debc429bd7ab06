"""Fused products and slices, against a product that is written out in full."""

import itertools
import math
import multiprocessing
import os
import tracemalloc
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest

import valalg
from instances.semiring import MaxProduct, SumProduct
from tests.algebras import FourMethods
from tests.oracles import non_dominated
from valalg import CapabilityError, InputError, MemoryLimitError, Table, Variable, plan, solve
from valalg.core.fusion import slicing
from valalg.core.planning import products

# Otherwise an executor that always failed would pass, since the caller then does its work.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def network(seed, count=9, sizes=(1, 2, 3), cells=lambda draw, shape: draw.random(shape)):
    """Random tables. Over more than nine variables they are dense, so that slices pay."""
    draw = np.random.default_rng(seed)
    among = [Variable(f"v{k}", map(str, range(draw.choice(sizes)))) for k in range(count)]
    scopes = [[v] for v in among] + [draw.permutation(among)[: draw.integers(5)] for _ in among * 2]
    scopes += [
        pair for pair in itertools.combinations(among, 2) if count > 9 and draw.random() < 0.6
    ]
    return among, [Table(s, cells(draw, tuple(v.size for v in s))) for s in scopes]


def spread(table, among):
    order = np.argsort([among.index(v) for v in table.variables])
    sizes = [v.size if v in table.variables else 1 for v in among]
    return table.values.transpose(order).reshape(sizes)


def written_out(tables, among, keep=(), times=np.multiply, plus=np.add):
    whole = spread(tables[0], among)
    for table in tables[1:]:
        whole = times(whole, spread(table, among))
    for axis in reversed([k for k, v in enumerate(among) if v not in keep]):
        whole = plus.reduce(whole, axis)
    return whole


def singles(valuations):
    return [[valuation] for valuation in valuations]


@pytest.fixture
def fused(monkeypatch):
    """Fuse and anneal even the smallest buckets."""
    monkeypatch.setattr(products, "_FEWEST_CELLS_TO_FUSE", 1)
    monkeypatch.setattr(products, "_SHARE_FOR_PAIRING", 100)


def integers(draw, shape):
    return draw.choice([0, 1, 2, 3, 5, 2**20], shape, p=[0.02, 0.3, 0.2, 0.2, 0.2, 0.08])


def wild_logs(draw, shape):
    logs = draw.normal(size=shape) * draw.choice([1, 30, 400])
    return np.where(draw.random(shape) < 0.03, -np.inf, logs)


def in_slices(algebra, sets, keep=()):
    """Solve in less memory than the results of the whole plan take."""
    steps, seen = plan([algebra.scope(members[0]) for members in sets], keep=keep), []
    limit = 7 * steps.stored * len(algebra.parts(sets[0][0]))
    result = solve(algebra, sets, keep=keep, slicing=True, memory_limit=limit, progress=seen.append)
    assert len(seen) > 1
    assert {batch.variable for batch in seen} == {None}
    return result


WAYS = pytest.mark.parametrize("solve", [solve, in_slices])


@WAYS
@pytest.mark.parametrize("seed", range(8))
def test_sums_and_maxima_of_integers_are_exact(fused, seed, solve):
    among, tables = network(seed, 10, [1, 2, 3, 3, 3, 3, 3], integers)
    keep, exact = among[: seed % 3], [Table(t.variables, t.values.astype(object)) for t in tables]
    algebras = [(SumProduct(), np.add), (MaxProduct(), np.maximum)]
    for algebra, plus in algebras + [(FourMethods(SumProduct()), np.add)] * (
        solve is not in_slices
    ):
        result = solve(algebra, singles(tables), keep=keep)
        assert np.all(
            result.valuations[0].aligned(keep) == written_out(exact, among, keep, plus=plus)
        )
        assert [step.step for step in result.statistics] == list(range(len(result.plan.steps)))


@WAYS
@pytest.mark.parametrize("seed", range(6))
def test_large_sums_in_logarithms_and_expectations(seed, solve):
    among, logs = network(seed, 11, [3], wild_logs)
    keep = among[: seed % 2]
    (found,) = solve(valalg.LogSumProduct(), singles(logs), keep=keep).valuations
    assert found.values == pytest.approx(written_out(logs, among, keep, np.add, np.logaddexp))

    among, tables = network(seed, 11, [3])
    chances, utilities = tables[:-6], [table - 0.5 for table in tables[-6:]]
    sets = [[(table, 0)] for table in chances] + [[(1, table)] for table in utilities]
    ((p, u),) = solve(valalg.ExpectationAlgebra(), sets).valuations
    assert float(p) == pytest.approx(written_out(chances, among), rel=1e-9, abs=0)
    mean = sum(written_out([*chances, table], among) for table in utilities)
    assert float(u) == pytest.approx(mean, rel=1e-9, abs=0)


@WAYS
def test_floats_may_leave_their_range_on_the_way(fused, solve):
    among, tables = network(0, 10, [3])
    tables = tables[len(tables) % 2 :]
    scaled = [table * 10.0 ** (200 * (-1) ** k) for k, table in enumerate(tables)]
    result = solve(SumProduct(), singles(scaled))
    assert result.exact
    assert float(result.valuations[0]) / written_out(tables, among) == pytest.approx(1)


@pytest.mark.parametrize("covering", [None, valalg.Bounded()], ids=repr)
@pytest.mark.parametrize("seed", range(5))
def test_sets_of_several_members(fused, monkeypatch, seed, covering):
    monkeypatch.setattr("valalg.core.fusion.lookahead._FEW", 1)
    among, tables = network(seed, 7, [2], lambda draw, shape: draw.integers(1, 4, shape))
    sets, keep = singles(tables), among[:1]
    for members in sets[-4:]:
        members.append(4 - members[0])
    result = solve(SumProduct(), sets, keep=keep, covering=covering)
    everything = [tuple(written_out(chosen, among, keep)) for chosen in itertools.product(*sets)]
    found = [tuple(table.values) for table in result.valuations]
    assert sorted(found) == sorted(everything[k] for k in non_dominated(everything))
    for cells, choices in zip(found, result.choices, strict=True):
        assert cells == tuple(written_out(list(map(list.__getitem__, sets, choices)), among, keep))


@pytest.mark.parametrize("seed", range(8))
def test_other_questions_follow_the_fused_products(fused, seed):
    among, tables = network(seed)
    best, states = valalg.best_configuration(MaxProduct(), tables)
    attained = math.prod(float(table.restrict(states)) for table in tables)
    greatest = written_out(tables, among, plus=np.maximum)
    assert [float(best) / greatest, attained / greatest] == pytest.approx([1, 1])
    for table, rest in zip(tables, valalg.complements(SumProduct(), tables), strict=True):
        keep = sorted(table.variables, key=among.index)
        assert np.allclose((table * rest).aligned(keep) / written_out(tables, among, keep), 1)
    left = valalg.eliminate(SumProduct(), tables, keep=among[:4])
    assert np.allclose(
        written_out(left, among, among[:4]) / written_out(tables, among, among[:4]), 1
    )


class MaxOfSums(SumProduct):
    """It maximises over some variables and sums over the others, so their order matters."""

    def __init__(self, maximised):
        super().__init__()
        vars(self).update(maximised=set(maximised))

    def marginalize(self, a, keep):
        return a.sum_to(keep | self.maximised).reduce(keep, np.maximum)


@pytest.mark.parametrize("seed", range(5))
def test_fused_products_keep_to_a_precedence_or_a_given_order(fused, seed):
    among, tables = network(seed, sizes=[2])
    query, scopes = among[:4], [table.variables for table in tables]
    pairs = list(itertools.product(among[4:], query))
    made = plan(scopes, precedence=pairs)
    for options in (
        {"precedence": pairs},
        {"ordering": made},
        {"ordering": made.order},
        {"ordering": plan(scopes, ordering=made.order), "precedence": pairs},
    ):
        (found,) = solve(MaxOfSums(query), singles(tables), **options).valuations
        assert float(found) / written_out(tables, among, query).max() == pytest.approx(1)


def test_an_opaque_algebra_sums_out_many_variables_at_once():
    bits, algebra = [Variable(f"v{k}", ("0", "1")) for k in range(12)], FourMethods(SumProduct())
    marginalize, kept = algebra.marginalize, []
    algebra.marginalize = lambda a, keep: kept.append(keep) or marginalize(a, keep)
    sets = [[Table(scope, np.ones((2,) * 10))] for scope in (bits[:10], bits[2:])]
    for ordering in "best", bits[2:10]:
        result = solve(algebra, sets, keep=bits[:2] + bits[10:], ordering=ordering)
        assert (result.valuations[0].values == 2**8).all()
    assert list(map(len, kept)) == [4, 4]


def clique(count, seed=0):
    draw = np.random.default_rng(seed)
    among = [Variable(f"v{k}", ("0", "1")) for k in range(count)]
    return among, [Table(p, 0.5 + draw.random((2, 2))) for p in itertools.combinations(among, 2)]


def peak_of(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_bucket_that_would_not_fit_is_never_stored():
    draw, bits = np.random.default_rng(0), [Variable(f"v{k}", ("0", "1")) for k in range(24)]
    x, y, z = bits[:8], bits[8:16], bits[16:]
    tables = [Table(scope, draw.random((2,) * 16)) for scope in (x + y, y + z, z + x)]
    steps = plan([table.variables for table in tables])
    assert (len(steps.steps), steps.largest_table) == (25, 2**24)
    assert (steps.work, steps.stored) == (2**24 + 2**16 + 1, 2**16 + 1)
    result, peak = peak_of(lambda: solve(SumProduct(), singles(tables), memory_limit=4e6))
    assert peak < 4e6
    a, b, c = (table.values.reshape(256, 256) for table in tables)
    assert float(result.valuations[0]) == pytest.approx(np.trace(a @ b @ c))


def test_slices_fit_where_the_whole_does_not():
    among, tables = network(1, 20, [2], lambda draw, shape: 0.5 + draw.random(shape))
    tables += [Table(scope, np.ones((2,) * 3)) for scope in itertools.combinations(among, 3)][::9]
    sets, seen = singles(tables), []
    with pytest.raises(MemoryLimitError, match=r"slicing=True, which takes \d+ slices and .* work"):
        solve(MaxProduct(), sets, memory_limit=1e5)
    result = solve(MaxProduct(), sets, memory_limit=1e5, slicing=True, progress=seen.append)
    assert result.valuations[0].isclose(solve(MaxProduct(), sets).valuations[0])
    assert (result.exact, result.choices) == (True, ((0,) * len(sets),))
    assert 1 < len(seen) <= seen[-1].steps == seen[-1].step + 1


def test_what_cannot_be_sliced_says_why():
    among, tables = clique(12)
    with pytest.raises(CapabilityError, match="slicing needs a TableAlgebra"):
        solve(FourMethods(SumProduct()), singles(tables), slicing=True)
    with pytest.raises(InputError, match="set 1 has more"):
        solve(SumProduct(), [tables[:1], tables[:1] * 2], slicing=True)
    with pytest.raises(InputError, match="with slicing=True"):
        solve(SumProduct(), singles(tables), executor=Executor())
    with pytest.raises(MemoryLimitError, match="no number of slices"):
        solve(SumProduct(), singles(tables), keep=among, slicing=True, memory_limit=1000)
    with pytest.raises(MemoryLimitError, match=r"larger memory_limit$"):
        solve(SumProduct(), singles(tables), keep=among, memory_limit=1000)


def test_slices_of_fractions_are_exact():
    among, tables = network(
        2, 7, [3], lambda d, s: Fraction(1, 3) * d.integers(1, 4, s).astype("O")
    )
    result = solve(SumProduct(), singles(tables), slicing=True, memory_limit=1000)
    assert result.valuations[0].values == written_out(tables, among)


class Dying(SumProduct):
    """The first worker that folds with it dies."""

    def __init__(self, tombstone):
        super().__init__()
        vars(self).update(tombstone=tombstone, home=os.getpid())

    def marginalize_stack(self, a, axes):
        if os.getpid() != self.home and not self.tombstone.exists():
            self.tombstone.touch()
            os._exit(1)
        return super().marginalize_stack(a, axes)

    def __reduce__(self):
        return _dying, (self.tombstone, self.home)


def _dying(tombstone, home):
    algebra = Dying(tombstone)
    vars(algebra).update(home=home)
    return algebra


def sliced(algebra=None, **options):
    among, tables = clique(12)
    limits = {"slicing": True, "memory_limit": 1500, **options}
    return solve(algebra or SumProduct(), singles(tables), keep=among[:1], **limits).valuations


def test_workers_give_the_same_bits_and_one_may_be_lost(tmp_path):
    alone = sliced()
    for workers in 1, 3:
        with ThreadPoolExecutor(workers) as pool:
            assert sliced(executor=pool) == alone
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert sliced(executor=pool) == alone
        # Here the order of a sum follows the layout of the cells, which pickling does not keep.
        among, tables = network(3, 12, [3])
        wide = Table(among[:8], np.random.default_rng(0).random((3,) * 8).swapaxes(1, 5))
        sets, options = singles([wide, *tables]), {"slicing": True, "memory_limit": 1e5}
        here, there = (solve(SumProduct(), sets, executor=e, **options) for e in (None, pool))
        assert here.valuations == there.valuations
        with pytest.warns(RuntimeWarning, match="go on without it"):
            assert sliced(Dying(tmp_path / "died"), executor=pool) == alone
    assert (tmp_path / "died").exists()


def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    options = {"host": "127.0.0.1", "local_directory": str(tmp_path), **loopback}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        executor = client.get_executor()
        assert sliced(Dying(tmp_path / "died"), executor=executor) == sliced()
    assert (tmp_path / "died").exists()
    with pytest.warns(RuntimeWarning, match="go on without it"):
        assert sliced(executor=executor) == sliced()


class Silent(Executor):
    def __init__(self):
        self.tasks = []

    def submit(self, *_):
        self.tasks.append(Future())
        return self.tasks[-1]


def test_tasks_that_never_come_back(monkeypatch):
    with pytest.raises(valalg.TimeLimitError):
        sliced(executor=(executor := Silent()), time_limit=0.3)
    assert all(task.cancelled() for task in executor.tasks)
    monkeypatch.setattr(slicing, "_LEAST_SECONDS_TO_WAIT", -1000)
    with pytest.warns(RuntimeWarning, match="did not come back"):
        assert sliced(executor=Silent()) == sliced()


@pytest.mark.parametrize("seed", range(40))
def test_a_sum_of_products_in_any_layout(seed):
    draw = np.random.default_rng(seed)
    sizes = draw.choice([2, 2, 3], 11)

    def array():
        order, shape = (
            draw.permutation(11),
            np.where(draw.random(11) < draw.random() + 0.3, sizes, 1),
        )
        cells = draw.integers(-3, 4, shape[order]).astype([float, int][seed % 2])
        return np.broadcast_to(cells.transpose(np.argsort(order))[:1], shape)[::-1]

    a, b = array(), array()
    axes = tuple(np.flatnonzero(draw.random(11) < draw.random()).tolist())
    assert np.array_equal(valalg.sum_product(a, b, axes), (a * b).sum(axes))
