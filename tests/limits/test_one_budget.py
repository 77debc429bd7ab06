"""Every public callable with a time limit keeps to one budget, on a model that is too large."""

import contextlib
import json
import tracemalloc
import warnings

import numpy as np
import pytest

import valalg
from instances import credal, limid, map_inference
from instances.limid import criteria
from instances.limid.solvers import ranking
from instances.semiring import MaxProduct, SumProduct
from tests import front_doors, surface
from tests.benchmarks.questions import noisy_story
from tests.benchmarks.scaling import soluble_chain
from tests.limits.test_every_limit import Clock
from valalg import Budget, LimitError, MemoryLimitError, Table, Variable, limits
from valalg.core.algebra import pieces
from valalg.core.coverings.path import Path
from valalg.core.fusion import rows
from valalg.core.planning import plans
from valalg.methods.expected_sum.envelope.bound import maps
from valalg.polytopes import ascent

CASES = [(name, title) for name, titles in front_doors.CASES.items() for title in titles]
SIZE, GRACE, LOOKS = 0.3, 0.5, 0.05  # the last is what the looks of nested calls may add


def test_every_callable_with_a_time_limit_has_a_case():
    timed = {
        name for name, given in surface.names().items() if "time_limit" in (p[0] for p in given)
    }
    assert len(timed) > 15
    # A proof eliminates nothing, so `test_proofs.py` tests its limit.
    assert timed - front_doors.CASES.keys() == {
        "valalg.Budget.start",
        "valalg.testing.prove_algebra",
    }


@pytest.fixture
def budgets(monkeypatch):
    """The clock, and for each budget that is made: when it ends, and its memory if that is set."""
    clock, made = Clock(), []
    start, with_grace, order = Budget.start, Budget.with_grace, plans.elimination_order

    def noted(budget, memory_limit=0):
        if (end := budget._deadline) > clock.looks / 1000:
            made.append((end, memory_limit))
        return budget

    def started(**given):
        is_for_a_plan = given.keys() == {"time_limit"}  # which needs one only for a heuristic
        return start(**given) if is_for_a_plan else noted(start(**given), given.get("memory_limit"))

    def ordered(graph, ordering, budget):
        return order(graph, ordering, noted(budget) if isinstance(ordering, str) else budget)

    def watch():
        monkeypatch.setattr(limits, "time", clock)
        monkeypatch.setattr(Budget, "start", started)
        monkeypatch.setattr(Budget, "with_grace", lambda self: noted(with_grace(self)))
        monkeypatch.setattr(plans, "elimination_order", ordered)
        return clock, made

    return watch


@pytest.mark.parametrize(("name", "title"), CASES)
def test_no_second_budget_is_started(budgets, name, title):
    call = front_doors.CASES[name][title](SIZE)
    clock, made = budgets()
    for seconds, memory_limit in (0, 1e8), (0.3, 1e8), (1.5, 1e6):
        clock.looks = 0
        made.clear()
        with contextlib.suppress(LimitError):
            call(time_limit=seconds, memory_limit=memory_limit)
        assert made or not seconds
        assert max([end for end, _ in made], default=0) < seconds + GRACE + LOOKS
        assert all(memory is not None and memory <= memory_limit for _, memory in made)
        assert clock.looks / 1000 < seconds + GRACE + 4 * LOOKS


@pytest.mark.parametrize(("name", "title"), CASES)
def test_a_memory_error_never_escapes(monkeypatch, name, title):
    call, refusals = front_doors.CASES[name][title](SIZE / 2), []

    def refuse(*_, **__):
        refusals.append(True)
        raise MemoryError

    for owner, function in (Path, "_apply"), (plans, "elimination_order"):
        with monkeypatch.context() as patch, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            patch.setattr(limits, "time", Clock())
            patch.setattr(owner, function, refuse)
            with contextlib.suppress(LimitError):
                call(time_limit=0.5, memory_limit=None)
    assert refusals


def test_the_machines_own_limit_is_named(monkeypatch):
    monkeypatch.setattr(plans, "elimination_order", lambda *_: bytearray(2**62))
    with pytest.raises(MemoryLimitError, match="the machine ran out of memory"):
        valalg.plan([[Variable("x", ("0", "1"))]])


def test_a_huge_policy_is_never_laid_out():
    call = front_doors.CASES["valalg.optimize"]["a policy of a billion rows"](1)
    tracemalloc.start()
    try:
        assert call(memory_limit=1e8, methods="joins").stopped == "memory"
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


def test_the_clock_is_read_within_one_large_operation(monkeypatch):
    call = front_doors.CASES["valalg.solve"]["three huge tables"](0.2)
    monkeypatch.setattr(limits, "time", clock := Clock())
    call(time_limit=10, memory_limit=None)
    assert clock.looks > 500**3 / pieces._MOST_NUMBERS


@pytest.mark.parametrize("seed", range(8))
def test_rows_are_chosen_for_a_few_members_at_a_time(monkeypatch, seed):
    diagram = limid.generators.random_diagram(4, 4, seed=seed)
    options = {"method": "lve", "context": False, "reductions": (), "time_limit": 1e6}
    monkeypatch.setattr(limits, "time", clock := Clock())
    at_once, looks = limid.solve(diagram, **options), clock.looks
    monkeypatch.setattr(rows, "_MOST_CELLS", 1)
    in_batches = limid.solve(diagram, **options)
    assert (in_batches.value, in_batches.strategy) == (at_once.value, at_once.strategy)
    assert clock.looks > 2 * looks


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("kind", [float, int, object])
def test_an_operation_in_pieces_gives_the_same(monkeypatch, kind, seed):
    """Some cells are so large that only their own pieces need wider numbers."""
    draw = np.random.default_rng(seed)
    among = [Variable(f"v{k}", map(str, range(draw.integers(1, 6)))) for k in range(5)]

    def table():
        scope = draw.permutation(among)[: draw.integers(1, 4)]
        cells = draw.choice([0, 1, 1, 3, 2**40], [v.size for v in scope]) * (draw.random() < 0.9)
        return Table(scope, cells.astype(kind))

    singles = [[table()] for _ in range(4)]
    pairs = [[(1, own)] if k % 2 else [(own, 0)] for k, (own,) in enumerate(singles)]
    keep = singles[0][0].variables
    problems = (
        (SumProduct(), singles),
        (MaxProduct(), singles),
        (valalg.ExpectationAlgebra(), pairs),
    )
    for algebra, sets in problems:
        (whole,) = valalg.solve(algebra, sets, keep=keep).valuations
        with monkeypatch.context() as patch:
            patch.setattr(pieces, "_MOST_NUMBERS", 3)
            patch.setattr(pieces, "_MOST_OBJECTS", 3)
            (in_pieces,) = valalg.solve(algebra, sets, keep=keep).valuations
        compare = Table.isclose if kind is float else Table.__eq__
        assert all(map(compare, algebra.parts(whole), algebra.parts(in_pieces)))


CRITERIA = ["CVaR", "a chance", "a ratio", "mean and variance", "regret"]


@pytest.mark.parametrize("title", CRITERIA)
def test_a_criterion_has_a_value_at_any_limit(monkeypatch, title):
    call = front_doors.CASES["instances.limid.solve"][title](0.15)
    best = call()
    for given in {"time_limit": 0.05}, {"time_limit": 0.3}, {"memory_limit": 0}:
        monkeypatch.setattr(limits, "time", Clock())
        found = call(**given)
        assert -np.inf < found.value <= best.upper_bound + 1e-9
        assert found.upper_bound >= best.value - 1e-9


@pytest.mark.parametrize("title", CRITERIA)
def test_an_early_ctrl_c_under_a_criterion_leaves_an_answer(monkeypatch, title):
    call, plan = front_doors.CASES["instances.limid.solve"][title](0.1), plans.elimination_order

    def interrupt_once(*_):
        monkeypatch.setattr(plans, "elimination_order", plan)
        raise KeyboardInterrupt

    monkeypatch.setattr(plans, "elimination_order", interrupt_once)
    found = call()
    assert (found.stopped, found.value > -np.inf) == ("interrupt", True)


def test_time_is_the_reason_if_it_ends_the_check_of_rounding(monkeypatch):
    def late(*_):
        raise valalg.TimeLimitError("late")

    monkeypatch.setattr("instances.limid.solvers.rounding.contributions", late)
    for gain, stopped in (1e20, "time"), (1e5, "optimal"):
        bet = limid.DiagramBuilder().decision("D", ["big", "small"])
        bet.value("Gain", [gain, 0], given="D").value("Fee", [-gain, 2], given="D")
        assert limid.solve(bet.build()).stopped == stopped


def test_the_command_counts_printing_against_its_limit(monkeypatch, command, samples):
    monkeypatch.setattr(limits, "time", clock := Clock())
    solve = limid.solve

    def slowly(*given, **options):
        found = solve(*given, **options)
        clock.looks += 5000
        return found

    words = "solve", samples / "cafe.net", "--json", "--time-limit"
    monkeypatch.setattr(limid, "solve", slowly)
    late, in_time = (json.loads(command(*words, seconds)[1]) for seconds in (1, 10))
    assert "no time to find the rows that cannot occur" in late["notes"][-1]
    assert late["notes"][:-1] == in_time["notes"]


def test_a_ranking_of_strategies_takes_few_solves(monkeypatch):
    solves = []
    monkeypatch.setattr(ranking, "solve", lambda *a, **k: solves.append(1) or limid.solve(*a, **k))
    strategies = limid.ranked(soluble_chain(30))
    assert all(next(strategies).optimal for _ in range(3))
    assert len(solves) < 20


def test_a_criterion_on_a_long_noisy_chain_looks_at_each_table_a_few_times(monkeypatch):
    looks, holds = [], maps.holds
    monkeypatch.setattr(maps, "holds", lambda *given: looks.append(1) or holds(*given))
    assert limid.solve(noisy_story(300), maximize=criteria.CVaR(0.2)).optimal
    assert 0 < len(looks) < 50 * 300


def test_an_ascent_along_a_credal_chain_takes_few_steps(monkeypatch):
    draw, chain = np.random.default_rng(0), map_inference.NetworkBuilder()
    chain.chance("0", ["a", "b"], [0.4, 0.6])
    for k in range(1, 600):
        chain.chance(str(k), ["a", "b"], draw.dirichlet([1, 1], 2), given=str(k - 1))
    steps, step = [], ascent._Climb.step
    monkeypatch.setattr(ascent._Climb, "step", lambda *given: steps.append(1) or step(*given))
    found = credal.solve(credal.widen(chain.build(), 0.05), "300", evidence={"599": "a"})
    assert found.exact
    assert 0 < len(steps) < 9
