"""A function that simplifies valuations gives a bound, and the result says that it is no more."""

import itertools
import math
import random

import numpy as np
import pytest

from instances.semiring import SumProduct
from tests.algebras import FourMethods, Hostile, Untouchable
from tests.core.small_models import BIT, chain, random_model
from valalg import InputError, JoinTree, Policies, Table, Variable, solve
from valalg.testing import check_algebra, tables

X, Y = Variable("x", BIT), Variable("y", BIT)
PATHS = pytest.mark.parametrize("algebra", [SumProduct(), FourMethods(SumProduct())])


def down(a, site):
    return Table(a.variables, a.values // 3 * 3)


def up(a, site):
    return Table(a.variables, -(-a.values // 3) * 3)


@PATHS
@pytest.mark.parametrize("seed", range(20))
def test_lowering_and_raising_bound_every_choice(algebra, seed):
    draw = random.Random(seed)
    factors = random_model(draw, [1, 2, 4, 5])[:5]
    sets = [
        [a, Table.of(a.variables, lambda *_: draw.randint(1, 5))][: 1 + i % 2]
        for i, a in enumerate(factors)
    ]
    keep = factors[0].variables[:1]
    true = {
        choice: math.prod(members[k] for members, k in zip(sets, choice, strict=True)).sum_to(keep)
        for choice in itertools.product(*(range(len(members)) for members in sets))
    }
    low, high = (solve(algebra, sets, keep=keep, approximate=f) for f in (down, up))
    assert all(a <= true[choice] for a, choice in zip(low.valuations, low.choices, strict=True))
    assert all(any(a <= bound for bound in high.valuations) for a in true.values())
    for result in low, high:
        assert not any(a <= b for a, b in itertools.permutations(result.valuations, 2))
    below, above = (JoinTree(algebra, factors, approximate=f).marginal(keep) for f in (down, up))
    assert below <= true[(0,) * len(sets)] <= above


@PATHS
def test_only_the_same_object_keeps_it_exact(algebra):
    variables, factors = chain(4)
    for function, exact in (lambda a, site: a, True), (lambda a, site: a * 1, False):
        result = solve(algebra, [[a] for a in factors], approximate=function)
        assert (result.exact, result.optimal) == (exact, exact)
        assert (result.loss, result.stopped) == ((1, "optimal") if exact else (math.inf, "gap"))
        tree = JoinTree(algebra, factors, approximate=function)
        tree.marginal(variables[:1])
        assert tree.exact == exact


@PATHS
def test_each_product_comes_with_the_number_that_remain(algebra):
    variables, factors = chain(6)
    sites = []

    def noted(a, site):
        sites.append(site)
        return a

    result = solve(algebra, [[a] for a in factors], approximate=noted, time_limit=60)
    assert len(sites) == len(factors) - 1
    assert [site.step for site in sites] == sorted(site.step for site in sites)
    assert all(site.plan is result.plan and 0 < site.budget.time_left <= 60 for site in sites)
    assert [site.growths_left - k for k, site in enumerate(reversed(sites), 1)] == [1] * len(sites)
    tree = JoinTree(algebra, factors, approximate=noted)
    for asked in variables[:1], variables[-1:], variables[::5]:
        sites.clear()
        tree.marginal(asked)
        assert sites
        assert all(k <= site.growths_left <= k + 2 for k, site in enumerate(reversed(sites), 1))


def test_the_message_of_a_policy_is_approximated():
    sets = [[Table([X, Y], [[1, 5], [4, 2]])], Policies(Y, [X])]
    (low,) = solve(SumProduct(), sets, keep=[X], approximate=down).valuations
    assert low == Table([X], [3, 3])


def test_the_valuations_stay_opaque():
    def halved(a, site):
        return Untouchable(a.table * 0.5)

    a = Untouchable(Table([X], [1.0, 2.0]))
    (found,) = solve(Hostile(), [[a], [a]], approximate=halved).valuations
    assert float(found.table) == 2.5
    assert JoinTree(Hostile(), [a, a], approximate=halved).marginal([X]).table == Table(
        [X], [0.5, 2]
    )


def test_a_bad_function_is_named():
    sets = [[Table([X, Y], np.eye(2))]]
    for options, message in [
        ({"approximate": 3}, "must be a function of a valuation and a Site"),
        ({"approximate": lambda a, site: None}, "must return a valuation with the scope"),
        ({"approximate": lambda a, site: a.sum_to(())}, r"the one it gets, \[x\]"),
        ({"approximate": down, "slicing": True}, "does not go with slicing"),
    ]:
        with pytest.raises(InputError, match=message):
            solve(SumProduct(), sets, keep=[X], **options)


@pytest.mark.parametrize(
    ("function", "status"),
    [
        (down, "passed"),
        (up, "passed"),
        (lambda a, site: a, "unexercised"),
        (lambda a, site: Table(a.variables, np.round(a.values)), "failed"),
    ],
)
def test_the_kit_tells_a_bound_from_a_guess(function, status):
    options = {"approximate": function, "only": "approximate", "examples": 12, "shrink": False}
    assert check_algebra(SumProduct(), tables, **options).results[0].status == status
