import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from instances import pareto
from tests import oracles
from tests.benchmarks import facilities
from tests.benchmarks.knapsacks import published_front
from valalg import InputError

STATES = ["a", "b", "c"]


@st.composite
def problems(draw):
    """A problem, and a function from an assignment to its objectives, or None if infeasible."""
    senses = draw(st.lists(st.sampled_from(["max", "min"]), min_size=1, max_size=3))
    capacities = draw(st.lists(st.integers(0, 6), max_size=2))
    names = list("uvwxy")[: draw(st.integers(1, 5))]
    amount = st.sampled_from(
        draw(
            st.sampled_from(
                [[0, 1, -2, 3], [0.5, 0, -1.25, 2], [2**70, 2**70 + 1, 0], [Fraction(1, 3), 1]]
            )
        )
    )
    problem = pareto.Problem(
        {f"o{k}": s for k, s in enumerate(senses)},
        capacities={f"r{k}": c for k, c in enumerate(capacities)},
    )
    for name in names:
        problem.variable(name, STATES)
    entry = st.tuples(*[amount] * len(senses), *[st.integers(0, 2)] * len(capacities))
    factors = []
    for over in draw(
        st.lists(st.lists(st.sampled_from(names), max_size=2, unique=True), max_size=5)
    ):
        rows = {
            row: draw(entry)
            for row in itertools.product(STATES, repeat=len(over))
            if draw(st.integers(0, 4)) < 4
        }
        problem.factor(over, rows if over else rows.get(()))
        factors.append((over, rows))

    def score(assignment):
        entries = [rows.get(tuple(map(assignment.get, over))) for over, rows in factors]
        if None in entries:
            return None
        totals = [sum(entry[k] for entry in entries) for k in range(len(senses) + len(capacities))]
        return (
            tuple(totals[: len(senses)])
            if all(map(int.__le__, totals[len(senses) :], capacities))
            else None
        )

    return problem, score


@given(problems(), st.sampled_from(["best", "min_set_size", lambda _, v: v]))
def test_equals_brute_force(drawn, ordering):
    problem, score = drawn
    signs = [1 if sense == "max" else -1 for sense in problem.objectives.values()]
    points = list(
        {score(a) for a in oracles.configurations(list(problem.variables), lambda _: STATES)}
        - {None}
    )
    best = oracles.non_dominated(
        [[s * x for s, x in zip(signs, point, strict=True)] for point in points]
    )
    found = pareto.solve(problem, ordering=ordering)
    assert found.front.shape == (len(best), len(signs))
    assert (
        list(map(tuple, found.front.tolist()))
        == sorted(points[i] for i in best)
        == list(map(score, found.assignments))
    )
    assert found.optimal


def packings(weights, profits, capacity):
    picks = np.array(list(itertools.product((0, 1), repeat=len(weights))), object)
    return picks[picks @ np.array(weights, object) <= capacity] @ np.array(profits, object)


@given(
    st.integers(1, 3).flatmap(
        lambda k: st.lists(
            st.tuples(st.integers(0, 9), *[st.integers(-2, 9)] * k), min_size=1, max_size=8
        )
    ),
    st.integers(0, 30),
    st.sampled_from([0, 2**53]),
)
def test_knapsacks_equal_brute_force_in_exact_integers(items, capacity, offset):
    weights, profits = (
        [item[0] for item in items],
        [[offset + p for p in item[1:]] for item in items],
    )
    points = packings(weights, profits, capacity)
    found = pareto.solve(pareto.knapsack(weights, profits, capacity))
    assert found.front.tolist() == sorted(points[oracles.non_dominated(points)].tolist())
    for point, assignment in zip(found.front.tolist(), found.assignments, strict=True):
        taken = np.array([int(state) for state in assignment.values()], object)
        assert (taken @ np.array(profits, object)).tolist() == point
        assert taken @ np.array(weights) <= capacity


@pytest.mark.parametrize("epsilon", [0.001, 0.1, 1, 10])
@pytest.mark.parametrize("objectives", [2, 3])
def test_an_epsilon_front_keeps_its_guarantee(epsilon, objectives):
    draw = np.random.default_rng(objectives)
    weights, profits = draw.integers(10, 40, 15), draw.dirichlet([1] * objectives, 15) * 1000 // 1
    found = pareto.solve(pareto.knapsack(weights, profits.astype(int), 170), epsilon=epsilon)
    points = packings(weights, profits, 170).astype(float)
    assert found.loss <= 1 + epsilon
    assert found.loss > 1 or epsilon < 1
    assert (points[:, None] <= found.loss * found.front).all(axis=2).any(axis=1).all()
    assert set(map(tuple, found.front.tolist())) <= set(map(tuple, points.tolist()))


def test_cost_follows_the_sum_of_fronts_over_a_separator():
    problem = pareto.Problem({"a": "max", "b": "min"}).variable("hub", map(str, range(40)))
    for leaf in "xy":
        problem.variable(leaf, map(str, range(5))).factor(
            [leaf, "hub"], lambda s, hub: [int(s) + int(hub), int(s) + 2 * int(hub)]
        )
    found = pareto.solve(
        problem.constraint("hub", lambda hub: hub != "0"), ordering=["x", "y", "hub"]
    )
    assert max(step.generated for step in found.statistics) <= 40 * 5 * 5
    assert found.front[0].tolist() == [2, 4]


def test_both_file_formats(samples):
    for name in "picnic.in", "picnic.dat":
        found = pareto.solve(pareto.read(samples / name))
        assert found.front.tolist() == [[7, 14], [12, 10]]
        assert found.front.dtype == np.int64


def test_bad_input():
    def problem():
        return pareto.Problem({"gain": "max"}, capacities={"room": 3}).variable("x", ["a", "b"])

    for call, message in [
        (lambda: pareto.Problem({"gain": "most"}), "'max' or 'min'"),
        (lambda: problem().factor("X", [[1, 1]] * 2), "did you mean 'x'"),
        (lambda: problem().factor("x", [[1], [2]]), "the row for x=a: expected an amount for each"),
        (lambda: problem().factor("x", {"a": {"gian": 1}}), "did you mean 'gain'"),
        (lambda: problem().factor("x", {"a": [np.nan, 1]}), "finite number"),
        (lambda: pareto.knapsack([-1], [[1]], 3), "negative"),
        (lambda: pareto.knapsack([1, 2], [[1]], 3), "each of the 2 weights"),
        (
            lambda: pareto.solve(pareto.knapsack([1], [[-1]], 3), epsilon=0.1),
            "no amount may be negative",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize(
    "name",
    [
        "2KP50-11.dat",
        "random_2D_25_1.in",
        "random_4D_20_1.in",
        "random_6D_10_1.in",
        "negative_3D_30_1_-0.450000.in",
    ],
)
def test_published_fronts(data, name):
    path = data / "knapsack" / name
    assert pareto.solve(pareto.read(path)).front.tolist() == published_front(path)


def test_decimals_lose_no_feasible_point():
    assert pareto.solve(pareto.knapsack([1.3, 0.6, 0.4], [[8], [7], [2]], 1.7)).front.tolist() == [
        [10]
    ]
    sixths = pareto.solve(pareto.knapsack([5 / 6, 1 / 6, 1 / 3], [[8], [1], [2]], 1))
    assert sixths.front.tolist() == [[9]]


@given(
    st.lists(st.tuples(*[st.integers(0, 20)] * 3), min_size=1, max_size=7),
    st.integers(0, 40),
    st.sampled_from([10, 1000, 3, 7, 10**20]),
)
def test_knapsacks_in_floats_equal_those_in_whole_numbers(items, capacity, unit):
    weights, profits = [item[0] for item in items], [item[1:] for item in items]
    points = packings(weights, profits, capacity)
    bag = pareto.knapsack([w / unit for w in weights], np.array(profits) / 10, capacity / unit)
    expected = sorted((points[oracles.non_dominated(points)] / 10).tolist())
    assert pareto.solve(bag).front.tolist() == expected


def test_objectives_that_cancel():
    problem = pareto.Problem({"gain": "max"}).variable("x", ["a", "b"])
    for table in [1e20, 0], [1 / 3, 0.25], [-1e20, 0]:
        problem.factor("x", table)
    assert pareto.solve(problem).front.tolist() == [[1 / 3]]


@pytest.mark.parametrize(
    ("sites", "charged", "partial", "first_method"),
    [(11, False, False, "sets"), (11, False, True, "beam"), (8, True, False, "beam")],
)
def test_bounds_wait_for_long_fronts_unless_a_front_is_needed_early(
    sites, charged, partial, first_method
):
    model = facilities.drawn(sites, 12, charged=charged)
    found = pareto.solve(facilities.by_assignment(*model), partial=partial)
    assert found.front.tolist() == facilities.every_set_of_sites(*model)
    assert found.trace[0].method == first_method
