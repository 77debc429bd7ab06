"""No restatement, and no assumption of a method, gives a proof of the wrong value."""

import itertools
import math

import numpy as np
import pytest

import valalg
from instances import limid
from instances.semiring import MaxProduct, SumProduct
from tests import oracles
from tests.depth import repeats
from tests.optimization.test_optimize import best_total, random_sets
from valalg import ExpectationAlgebra, InputError, Policies, Table, TableAlgebra, Variable
from valalg.core.algebra.trials import Trials
from valalg.engine import recogniser
from valalg.methods import DEFAULT, Method, Task
from valalg.methods.rounds import rounds_of

H, D = Variable("h", ("0", "1")), Variable("d", ("a", "b"))
NO_LISTING = [name for name in DEFAULT if name not in ("enumeration", "whole_sets")]


@pytest.fixture
def fooled(monkeypatch):
    """Let samples miss every flaw, as they miss one that shows only on other numbers."""
    monkeypatch.setattr(recogniser, "_SMALL_TABLE", (1, 2, 2, 2))
    for trial in "combines_as", "folds_as":
        monkeypatch.setattr(Trials, trial, lambda *_: True)


class Integral(TableAlgebra):
    """Each variable is a grid on [0, 2], so a marginal is a plain sum only over two states."""

    def combine_cells(self, a, b):
        return (a[0] * b[0],)

    def marginalize_cells(self, a, axes):
        step = math.prod(2 / a[0].shape[k] for k in axes)
        return tuple(part.sum(axes) * step for part in a)


class IntegralOfExpectations(Integral):
    combine_cells = ExpectationAlgebra.combine_cells


def grid(size, name="x"):
    return Variable(name, map(str, range(size)))


def integrals(size):
    """The best member has the mean 2.5, and so the integral 5."""
    x = grid(size)
    choice = [Table([x], np.full(size, 2.5)), Table([x], np.ones(size))]
    return [choice, *[[Table([x], np.ones(size))]] * 14]


@pytest.mark.parametrize("size", [1, 3, 4, 7])
@pytest.mark.parametrize("methods", [DEFAULT, ["joins"]], ids=["all", "joins"])
def test_an_axis_of_another_length(size, methods):
    best = valalg.optimize(Integral(), integrals(size), methods=methods)
    assert (best.value, best.optimal) == (pytest.approx(5), True)


def test_many_variables_of_one_state_are_still_marginalized():
    sets = [[Table([grid(1, f"x{k}")], [1.0])] for k in range(8)]
    assert valalg.optimize(Integral(), sets).value == 2**8


@pytest.mark.usefixtures("fooled")
def test_a_sum_that_the_algebra_contradicts_is_dropped():
    best = valalg.optimize(Integral(), integrals(4))
    assert (best.value, best.upper_bound, best.optimal) == (5, 5, True)
    assert "gave another value than its restatement" in best.explain()
    assert min(step.upper_bound for step in best.trace) == 5
    ranking = valalg.ranked(Integral(), integrals(1))
    assert [answer.value for answer in ranking] == [5, 2]


@pytest.mark.usefixtures("fooled")
def test_with_no_other_method_a_contradiction_leaves_no_bound():
    best = valalg.optimize(Integral(), integrals(4), methods=["exact_elimination"])
    assert (best.value, best.upper_bound, best.stopped) == (5, math.inf, "exhausted")


@pytest.mark.usefixtures("fooled")
@pytest.mark.parametrize("count", [1, 2], ids=["one expectation", "two"])
def test_expectations_that_the_algebra_contradicts_are_dropped(count):
    x = grid(1)  # which doubles every part
    gains = [Table([D, x], [[1.0], [2.0]]), Table([D, x], [[4.0], [3.0]])][:count]
    sets = [[(Table([x], [1.0]), *[0] * count)], [(1, *gains)], Policies(D)]
    best = valalg.optimize(
        IntegralOfExpectations(), sets, score=lambda a: min(map(float, a[1:])), methods=NO_LISTING
    )
    assert (best.value, best.upper_bound, best.optimal) == (4, 4, True)
    assert "gave another value" in best.explain()


class Smoothed(TableAlgebra):
    def combine_cells(self, a, b):
        return (a[0] + b[0],)

    def marginalize_cells(self, a, axes):
        total = np.logaddexp.reduce(a[0], axes)
        return (np.where(np.isneginf(total), -20.0, total),)


class Forgiving(TableAlgebra):
    def combine_cells(self, a, b):
        return (np.nan_to_num(a[0] + b[0], neginf=-1),)

    def marginalize_cells(self, a, axes):
        return (a[0].max(axes),)


def test_a_special_case_that_the_best_choice_of_a_view_avoids():
    sets = [[Table([D, H], [[-np.inf, -np.inf], [-30, -30]])], Policies(D)]
    assert valalg.optimize(Smoothed(), sets).value == -20
    sets = [[Table([D], [-np.inf, -30])], [Table([D], [0.0, 0])], Policies(D)]
    assert valalg.optimize(Forgiving(), sets).value == -1


def test_where_the_special_case_cannot_arise_the_view_is_kept():
    sets = [[Table([D, H], [[-1.0, -2], [-30, -30]])], Policies(D)]
    assert "a maximum over sums" in valalg.optimize(Smoothed(), sets).explain()


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_rounding_is_no_contradiction(kind):
    class Mine(ExpectationAlgebra):
        pass

    draw, sets = np.random.default_rng(0), [Policies(D)]
    for k in range(10):  # every gain is taken back, so the best is 0 but for rounding
        x, gain = grid(2, f"x{k}"), draw.random(2).astype(kind)
        sets += [[(Table([D, x], kind([[0.25, 0.75], [0.5, 0.5]])), 0)]]
        sets += [[(1, Table([x], gain))], [(1, Table([x], -gain))]]
    best = valalg.optimize(Mine(), sets, score=lambda a: float(a[1]))
    assert (best.value, best.optimal) == (pytest.approx(0, abs=1e-5), True)
    assert "an expected sum" in best.explain()


def test_a_wide_sum_is_evaluated_too():
    calls = []

    class Counting(MaxProduct):
        def combine_cells(self, a, b):
            calls.append(a[0].size)
            return super().combine_cells(a, b)

    xs = [grid(2, f"x{k}") for k in range(60)]
    sets = [[Table(pair, [[2.0, 1], [1, 1]])] for pair in itertools.combinations(xs, 2)][::3]
    best = valalg.optimize(Counting(), [*sets, *map(Policies, xs)])
    assert (best.value, best.optimal) == (2.0 ** len(sets), True)
    assert calls.count(1) >= len(sets) - 1


@pytest.mark.parametrize("seed", range(repeats(4, 12)))
@pytest.mark.parametrize("sign", [1, -1], ids=["costs", "gains to minimise"])
def test_costs_rule_out_the_methods_that_need_the_order(seed, sign):
    class Directed(ExpectationAlgebra):
        directions = "max", "max" if sign > 0 else "min"

    diagram = limid.generators.random_diagram(2, 3, seed=seed)
    sets = limid.sets_of(diagram, value=lambda _, u: (1, (u - 5) * sign))
    truth = oracles.best_worth(diagram) - 5 * len(diagram.values)
    options = {"score": lambda a: sign * float(a[1]), "ordering": "min_fill"}
    best = valalg.optimize(Directed(), sets, **options)
    assert (best.value, best.optimal) == (pytest.approx(truth), True)
    with pytest.warns(RuntimeWarning, match="nothing is proved, because A4 or A5 fails"):
        best = valalg.optimize(Directed(), sets, methods=NO_LISTING, **options)
    assert (best.upper_bound, best.optimal) == (math.inf, False)


@pytest.mark.parametrize("seed", range(8))
def test_products_of_either_sign(seed):
    sets = random_sets(seed, 12, pool=[-2.0, -1.0, 1.0, 3.0])
    best = valalg.optimize(SumProduct(), sets)
    assert (best.value, best.optimal) == (best_total(sets), True)


def test_every_method_for_any_question_states_what_it_assumes():
    kinds = {type(method) for _, turns in rounds_of(None)[1] for method, _ in turns}
    general = [kind for kind in kinds if kind.takes is Task]
    assert len(general) > 5
    assert [kind for kind in general if "assumes" not in vars(kind)] == []


def test_a_method_of_ones_own_may_state_it_too():
    class Careful(Method):
        name, assumes = "careful", ("monotone cells",)

        def improve(self, task, turn):
            task.record(bound=100.0)

    def ran(cells):
        sets = [[Table([D], cells)], Policies(D)]
        best = valalg.optimize(SumProduct(), sets, methods=[Careful(), *DEFAULT])
        return "careful" in [step.method for step in best.trace]

    assert (ran([1.0, 2.0]), ran([-1.0, 2.0])) == (True, False)
    Careful.assumes = ("monotone cell",)
    with pytest.raises(InputError, match="did you mean 'monotone cells'"):
        ran([1.0, 2.0])
