import itertools
import math
import random
from fractions import Fraction

import pytest

import valalg
from instances import pareto
from valalg import InputError
from valalg.fronts import additive as fronts

BITS = "0", "1"
# How a whole number of the model is written. Brute force works on the whole numbers.
WRITTEN = [
    int,
    lambda x: x / 10,
    lambda x: x / 3,
    lambda x: x / 7e30,
    lambda x: Fraction(x, 7),
    lambda x: x * 10**20,
]


@pytest.fixture(params=["sets", "bounds"])
def route(request, monkeypatch):
    if request.param == "bounds":
        monkeypatch.setattr(fronts, "_SMALL_SET", 0)
        monkeypatch.setattr(fronts, "_FIRST_WIDTH", 2)
        monkeypatch.setattr(fronts, "_WIDENING", 2)


def drawn(seed):
    """A problem that minimises cost and maximises fun, and the two for each feasible assignment."""
    draw, written, names = random.Random(seed), WRITTEN[seed % len(WRITTEN)], "abcdef"
    low = draw.choice([0, -6])
    least = {"food": draw.randint(-3, 30) + 3 * low, "water": draw.randint(0, 22) + 4 * low}
    most = draw.choice([{}, {"food": least["food"] + draw.randint(-1, 6)}, {"water": 24 + 4 * low}])
    problem = pareto.Problem(
        {"cost": "min", "fun": "max"},
        capacities={name: written(limit) for name, limit in most.items()},
        requirements={name: written(limit) for name, limit in least.items()},
    )
    tables = {}
    for name in names:
        problem.variable(name, BITS)
    for over in [*names, *draw.sample(["ab", "bc", "ca", "ef"], draw.randint(0, 2))]:
        tables[over], rows = {}, {}
        for states in itertools.product(BITS, repeat=len(over)):
            if len(over) == 1 or draw.random() < 0.85:
                gains = {"cost": draw.randint(0, 30), "fun": draw.randint(0, 30)}
                uses = {name: draw.randint(low, 7) for name in least}
                tables[over][states] = gains | uses
                rows[states] = gains | {name: written(use) for name, use in uses.items()}
        problem.factor(list(over), lambda *states, rows=rows: rows.get(states))
    feasible = {}
    for states in itertools.product(BITS, repeat=len(names)):
        state = dict(zip(names, states, strict=True))
        rows = [own.get(tuple(map(state.get, over))) for over, own in tables.items()]
        if None not in rows:
            total = {name: sum(row[name] for row in rows) for name in rows[0]}
            if all(least[n] <= total[n] <= most.get(n, math.inf) for n in least):
                feasible[states] = [total["cost"], total["fun"]]
    return problem, feasible


def check(found, feasible):
    """Each witness is feasible and attains its point, and the points cover within the loss."""
    front, loss = found.front.tolist(), found.loss
    assert [feasible[tuple(own.values())] for own in found.assignments] == front
    for cost, fun in feasible.values() if loss < math.inf else ():
        assert any(c <= loss * cost and loss * f >= fun for c, f in front)


def test_equals_brute_force(route):
    sizes = set()
    for seed in range(60):
        problem, feasible = drawn(seed)
        points = set(map(tuple, feasible.values()))
        best = [
            [*p] for p in points if not any(q[0] <= p[0] and q[1] >= p[1] for q in points - {p})
        ]
        found = pareto.solve(problem)
        assert (found.front.tolist(), found.optimal) == (sorted(best), True)
        check(found, feasible)
        sizes.add(len(best))
    assert {0, 1, 5} <= sizes


@pytest.mark.parametrize("route", ["bounds"], indirect=True)
def test_a_loss_is_true_at_an_epsilon_and_at_a_limit(route):
    def stop_in_the_second_run(step):
        if step.step == step.steps - 1 and next(runs) == 1:
            raise valalg.TimeLimitError

    rough, stopped = [], []
    for seed in range(30):
        (problem, feasible), runs = drawn(seed), itertools.count()
        rough.append(pareto.solve(problem, epsilon=0.3))
        stopped.append(pareto.solve(problem, partial=True, progress=stop_in_the_second_run))
        check(rough[-1], feasible)
        check(stopped[-1], feasible)
    assert 1 < max(found.loss for found in rough) <= 1.3
    assert any(1 < found.loss < math.inf for found in stopped)


def shopping(amounts, least, most=None):
    """Buy items, of which the i-th costs 2**i, so that a cost names its basket."""
    capacities = None if most is None else {"food": most}
    problem = pareto.Problem({"cost": "min"}, capacities=capacities, requirements={"food": least})
    for i, amount in enumerate(amounts):
        problem.variable(str(i), ["no", "yes"]).factor(str(i), [[0, 0], [2**i, amount]])
    return problem


@pytest.mark.parametrize(
    ("amounts", "least", "most", "cost"),
    [
        ([], 0, None, 0),
        ([], 1, None, None),
        ([], -2, -1, None),
        ([3, 4], 8, None, None),
        ([3, 4], -1, None, 0),
        ([3, 4], 4, 3, None),
        ([3, 4], 5, 6, None),
        ([3, -4], -1, -1, 3),
        ([0.1, 0.2], 0.3, 0.3, 3),
        ([0.1, 0.2], 0.1 + 0.2, None, 3),
        ([0.1, 0.7], 0.8, None, 3),
        ([0.1, 0.7], 0.80000000000001, None, None),
        ([1 / 3, 2 / 3, 1e20], 1, None, 3),
        ([1 / 3, 1 / 7, 1e20], 0.5, None, 4),
        ([1e20, -1e20, 1 / 3, 1 / 7], 0.4, 0.5, 12),
        ([1e308, 1e308, 5e-324], 1.5e308, None, 3),
        ([2**70, 1], 2**70 + 1, None, 3),
    ],
)
def test_totals_at_the_edge(amounts, least, most, cost):
    found = pareto.solve(shopping(amounts, least, most))
    assert (found.front.tolist(), found.optimal) == ([] if cost is None else [[cost]], True)


def test_an_epsilon_thins_large_sets_and_relaxes_no_requirement():
    draw = random.Random(0)
    items = [(x, x + draw.randint(0, 9), draw.randint(-2, 4)) for x in draw.sample(range(900), 11)]
    problem = pareto.Problem({"cost": "min", "fun": "max"}, requirements={"food": 6})
    for i, item in enumerate(items):
        problem.variable(str(i), BITS).factor(str(i), [{}, item])
    feasible = {}
    for states in itertools.product(BITS, repeat=len(items)):
        taken = [item for item, state in zip(items, states, strict=True) if state == "1"]
        if sum(item[2] for item in taken) >= 6:
            feasible[states] = [sum(item[k] for item in taken) for k in (0, 1)]
    found = pareto.solve(problem, epsilon=0.2)
    assert 1 < found.loss <= 1.2
    check(found, feasible)


def test_the_convex_part_is_of_the_feasible_points():
    problem = pareto.Problem({"fun": "max", "cost": "min"}, requirements={"food": 1})
    rows = [[0, 0, 1], [1, 3, 1], [2, 4, 1], [3, 10, 1], [3, 5, 0]]
    found = pareto.solve(problem.variable("plan", list("abcde")).factor("plan", rows))
    assert found.convex_part().front.tolist() == [[0, 0], [2, 4], [3, 10]]


def test_uses_may_be_negative_only_with_the_option():
    def bag(**options):
        problem = pareto.Problem({"gain": "max"}, capacities={"load": 3}, **options)
        problem.variable("anvil", BITS).factor("anvil", [{}, [9, 5]])
        return problem.variable("balloon", BITS).factor("balloon", [{}, [-1, -2]])

    assert pareto.solve(bag(requirements={})).front.tolist() == [[8]]
    with pytest.raises(InputError, match=r"the use of 'load' is negative.*requirements="):
        bag()
    with pytest.raises(InputError, match="the capacity of 'load' is negative"):
        pareto.Problem({"gain": "max"}, capacities={"load": -1})


@pytest.mark.parametrize(
    ("requirements", "message"),
    [
        ({"cost": 1}, "'cost' is both an objective and a resource"),
        ({"food": math.inf}, r"requirements\['food'\]: expected a finite number"),
        (["food"], "requirements must map names to amounts"),
        ({"fool": 1}, "did you mean 'fool'"),
    ],
)
def test_bad_requirements(requirements, message):
    with pytest.raises(InputError, match=message):
        pareto.Problem({"cost": "min"}, requirements=requirements).factor([], {"food": 1})
