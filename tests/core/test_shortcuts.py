"""A fast path is taken only if the methods that it replaces are not overridden."""

import functools
import itertools

import numpy as np
import pytest

import valalg
from instances import limid, pareto
from instances.semiring import MaxProduct, SumProduct
from tests.optimization.test_optimize import random_sets
from valalg import (
    Bounded,
    CapabilityError,
    ExpectationAlgebra,
    Greedy,
    InputError,
    LogSumProduct,
    Policies,
    Table,
    TableAlgebra,
    Variable,
)
from valalg.testing import check_algebra, check_problem, tables

H, D = Variable("h", ("0", "1")), Variable("d", ("a", "b", "c"))


def by_four_methods(algebra, sets):
    """The result of every choice, as plain numbers."""
    products = (functools.reduce(algebra.combine, choice) for choice in itertools.product(*sets))
    return [float(algebra.marginalize(product, frozenset())) for product in products]


@pytest.mark.parametrize("base", [TableAlgebra, ExpectationAlgebra, limid.MultiObjectiveAlgebra])
def test_moments_on_any_base(base):
    class Moments(base):
        parts = TableAlgebra.parts

        def combine_cells(self, a, b):
            (p, u, s), (q, v, t) = a, b
            return p * q, p * v + q * u, p * t + 2 * u * v + q * s

        def marginalize_cells(self, a, axes):
            return tuple(part.sum(axes) for part in a)

    def score(a):
        return float(a[1]) - 0.1 * (float(a[2]) - float(a[1]) ** 2)

    u, v = Table([H], [10.0, 0]), Table([H], [4.0, 4])
    sets = [[(Table([H], [0.5, 0.5]), 0, 0)], [(1, u, u * u)], [(1, u, u * u), (1, v, v * v)]]
    best = valalg.optimize(Moments(), sets, score=score, convex=True)
    assert (best.value, best.optimal) == (6.5, True)


def maximum(a, axes):
    return (a[0].max(axes),)


def subclassed(base):
    return type("Changed", (base,), {"marginalize_cells": staticmethod(maximum)})()


def mixed_in(base):
    mixin = type("Mixin", (), {"marginalize_cells": staticmethod(maximum)})
    return type("Changed", (mixin, base), {})()


def set_on_the_class_later(base):
    changed = type("Changed", (base,), {})
    changed.marginalize_cells = staticmethod(maximum)
    return changed()


def set_on_the_instance(base):
    algebra = base()
    object.__setattr__(algebra, "marginalize_cells", maximum)
    return algebra


def with_its_own_marginalize(base):
    def marginalize(self, a, keep):
        return a.reduce(keep, np.maximum)

    return type("Changed", (base,), {"marginalize": marginalize})()


def wrapped(base):
    class Wrapper:
        inner = base()

        def __getattr__(self, name):
            return getattr(self.inner, name)

        def marginalize(self, a, keep):
            return a.reduce(keep, np.maximum)

    return Wrapper()


class Quick(TableAlgebra):
    """A user's algebra with a fast path of its own."""

    combine_cells = LogSumProduct.combine_cells
    marginalize_cells = LogSumProduct.marginalize_cells

    def combine_stacks(self, a, b, axes):
        return LogSumProduct().combine_stacks(a, b, axes)


# Each way gives an algebra of class `base` the maximum as its marginal.
WAYS = [
    subclassed,
    mixed_in,
    set_on_the_class_later,
    set_on_the_instance,
    with_its_own_marginalize,
    wrapped,
]


@pytest.mark.parametrize("base", [SumProduct, LogSumProduct, Quick])
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.usefixtures("either_schedule")
def test_another_marginal_is_used(way, base):
    algebra = way(base)
    wide = Variable("wide", map(str, range(600)))  # past the size of a matrix product
    cells = np.random.default_rng(0).random((3, 600, 2))
    large = [[Table([wide, H], cells[0])], [Table([wide, H], values) for values in cells[1:]]]
    for sets in large, *map(random_sets, range(3)):
        expected = pytest.approx(max(by_four_methods(algebra, sets)))
        assert float(valalg.solve(algebra, sets).valuations[0]) == expected
        best = valalg.optimize(algebra, sets)
        assert (best.value, best.optimal) == (expected, True)
        assert best.value != pytest.approx(max(by_four_methods(base(), sets)))


@pytest.mark.usefixtures("either_schedule")
def test_another_combine_is_used():
    class Adding(MaxProduct):
        def combine(self, a, b):
            return a + b

    for sets in (random_sets(seed, 14, 1 + seed % 2) for seed in range(4)):
        expected = pytest.approx(max(by_four_methods(Adding(), sets)))
        assert float(valalg.solve(Adding(), sets).valuations[0]) == expected
        assert valalg.optimize(Adding(), sets).value == expected


class Least(SumProduct):
    def leq(self, a, b):
        return b <= a


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.usefixtures("either_schedule")
def test_another_order_is_used(seed):
    sets = random_sets(seed)
    least = pytest.approx(min(by_four_methods(Least(), sets)))
    for covering in None, Bounded():
        assert float(*valalg.solve(Least(), sets, covering=covering).valuations) == least
    for methods in None, ["widening_sets", "joins", "member_search"]:
        best = valalg.optimize(Least(), sets, methods=methods)
        assert (-best.value, best.optimal) == (least, True)


def test_another_order_settles_the_rows_of_a_policy():
    sets = [[Table([H, D], [[3.0, 1, 2], [4, 6, 5]])], Policies(D, [H])]
    assert valalg.solve(Least(), sets).policies[0][D] == Table([H], [1, 0])
    for methods in None, ["widening_sets", "joins"]:
        best = valalg.optimize(Least(), sets, methods=methods)
        assert (best.value, best.optimal) == (-5, True)


def test_the_kit_takes_an_algebra_with_another_order():
    laws = ["A", "solver", "optimize", "score"]
    assert check_algebra(Least(), tables, only=laws, coverings=[], examples=8).ok


def test_another_factor_is_used():
    class Strict(SumProduct):
        def leq_alpha(self, a, b, alpha):
            return a <= b

    members = [Table([H], [1.0, 1.1]), Table([H], [1.1, 1.0])]
    sizes = [len(Greedy(2.0).apply(algebra, members)) for algebra in (SumProduct(), Strict())]
    assert sizes == [1, 2]


def test_a_sparse_algebra_with_another_order():
    class Incomparable(pareto.ParetoAlgebra):
        def leq(self, a, b):
            return super().leq(a, b) and super().leq(b, a)

    sets = [[pareto.Point({}, (k,)) for k in range(3)]] * 2
    algebras = Incomparable(1), pareto.ParetoAlgebra(1)
    sizes = [len(valalg.solve(algebra, sets).valuations) for algebra in algebras]
    assert sizes == [5, 1]


def test_the_kit_does_not_share_a_wrong_shortcut():
    class Slipping(SumProduct):
        def combine_stacks(self, a, b, axes):
            return MaxProduct().combine_stacks(a, b, axes)

    sets = [[Table([H, D], [[3.0, 1, 2], [4, 6, 5]])], [Table([H], [1.0, 2])], Policies(D, [H])]
    sets.append([Table([H], [2.0, 1])])
    assert check_problem(SumProduct(), sets, only="optimize").ok
    assert check_problem(Slipping(), sets, only="optimize").failed == ["optimize = brute force"]


def test_best_configuration_says_what_it_needs():
    table = Table([H], [0, 1])
    with pytest.raises(CapabilityError, match=r"needs a TableAlgebra .* Wrapper is no"):
        valalg.best_configuration(wrapped(MaxProduct), [table, table])
    with pytest.raises(InputError, match="single tables, and these have 2 parts"):
        valalg.best_configuration(ExpectationAlgebra(), [(table, table)] * 2)
    with pytest.warns(RuntimeWarning, match=r"not by Least\.leq"):
        valalg.best_configuration(Least(), [table])
