import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import settings

import valalg
from instances import pareto
from valalg.fronts import additive as fronts
from valalg.fronts.corners import corners

AMOUNTS = [
    int,
    lambda x: int(x) // 8,
    lambda x: x / 3,
    lambda x: Fraction(int(x), 7),
    lambda x: int(x) * 10**17 + 1,
]


@pytest.fixture(autouse=True)
def bounds_at_once(monkeypatch):
    monkeypatch.setattr(fronts, "_SMALL_SET", 0)
    monkeypatch.setattr(fronts, "_FIRST_WIDTH", 2)
    monkeypatch.setattr(fronts, "_WIDENING", 2)


def drawn(seed, low=0):
    """A problem with resources, shared variables and forbidden rows; and all that it allows."""
    draw, amount = np.random.default_rng(seed), AMOUNTS[seed % len(AMOUNTS)]
    signs, resources = draw.choice([1, -1], draw.integers(1, 5)), draw.integers(3)
    senses = {f"o{k}": "max" if sign > 0 else "min" for k, sign in enumerate(signs)}
    capacities = {f"r{k}": int(draw.integers(20, 60)) for k in range(resources)}
    problem, names, tables = pareto.Problem(senses, capacities=capacities), "abcdefg", []
    for name in names:
        problem.variable(name, ["0", "1"])
    for over in [
        *names,
        *("".join(draw.permutation(list(names))[:2]) for _ in range(draw.integers(3))),
    ]:
        rows = {
            states: [
                *map(amount, draw.integers(low, 30, len(signs))),
                *draw.integers(10, size=resources).tolist(),
            ]
            for states in itertools.product("01", repeat=len(over))
            if len(over) == 1 or draw.random() < 0.85
        }
        problem.factor(list(over), lambda *states, rows=rows: rows.get(states))
        tables.append((over, rows))
    points = {}
    for states in itertools.product("01", repeat=len(names)):
        rows = [own.get(tuple(states[names.index(n)] for n in over)) for over, own in tables]
        if None not in rows:
            totals = [sum(column) for column in zip(*rows, strict=True)]
            if all(
                use <= c for use, c in zip(totals[len(signs) :], capacities.values(), strict=True)
            ):
                points[states] = totals[: len(signs)]
    return problem, signs.tolist(), points


def covered(point, front, signs, loss):
    slack = Fraction(loss) * (1 + Fraction(1, 10**12) * (loss > 1 or isinstance(point[0], float)))

    def within(x, y, sign):
        x, y = Fraction(x), Fraction(y)
        if loss == 1:
            return sign * (y - x) >= (1 - slack) * 1000
        return x <= slack * y if sign > 0 else y <= slack * x

    return any(all(map(within, point, row, signs)) for row in front)


def check(found, signs, points):
    front = found.front.tolist()
    for row, assignment in zip(front, found.assignments, strict=True):
        assert row == pytest.approx(points[tuple(assignment.values())])
    assert found.loss == np.inf or all(
        covered(p, front, signs, found.loss) for p in points.values()
    )


@pytest.mark.parametrize(("epsilon", "low"), [(0, 0), (0, -30), (0.05, 0), (0.5, 0)])
def test_covers_every_assignment(epsilon, low):
    for seed in range(settings().max_examples // 2):
        problem, signs, points = drawn(seed, low)
        found = pareto.solve(problem, epsilon=epsilon)
        assert found.loss <= 1 + epsilon
        check(found, signs, points)


@pytest.mark.parametrize("stop", [KeyboardInterrupt, valalg.TimeLimitError])
def test_the_front_so_far_has_a_true_loss(stop):
    losses = []
    for seed in range(30):
        problem, signs, points = drawn(seed)
        runs = itertools.count()

        def progress(step, runs=runs):
            if step.step == step.steps - 1 and next(runs) == 1:
                raise stop

        found = pareto.solve(problem, partial=True, progress=progress)
        check(found, signs, points)
        losses.append(found.loss)
    assert any(1 < loss < np.inf for loss in losses)


def test_without_the_option_a_limit_raises():
    problem = drawn(0)[0]
    with pytest.raises(valalg.TimeLimitError):
        pareto.solve(problem, time_limit=0)
    found = pareto.solve(problem, time_limit=0, partial=True)
    assert (len(found.front), found.loss, found.optimal) == (0, np.inf, False)


@pytest.mark.parametrize("columns", [1, 2, 3, 4])
def test_corners_mark_exactly_what_is_not_covered(columns):
    points = np.random.default_rng(columns).integers(5, size=(12, columns)).astype(float)
    found = corners(points, valalg.Budget.start())
    for point in itertools.product(range(6), repeat=columns):
        assert (point > found).all(axis=1).any() != (point <= points).all(axis=1).any()
