"""`optimize` recognises an algebra however it is written, and says when that was by sampling."""

import functools

import numpy as np
import pytest
from scipy.special import logsumexp

import valalg
from instances.semiring import MinPlus, Semiring, SumProduct
from tests.engine.test_last_word import D, H, Integral, integrals
from valalg import LogSumProduct, Policies, Table, TableAlgebra

CELLS = [[0.5, 0.25], [0.125, 1.0]]


def algebra_of(combine, marginalize):
    methods = {"combine_cells": combine, "marginalize_cells": marginalize}
    return type("Mine", (TableAlgebra,), {k: staticmethod(m) for k, m in methods.items()})()


def products(marginalize):
    return algebra_of(lambda a, b: (a[0] * b[0],), lambda a, axes: (marginalize(a[0], axes),))


def logarithms(marginalize):
    return algebra_of(lambda a, b: (a[0] + b[0],), lambda a, axes: (marginalize(a[0], axes),))


def shifted(x, axes):
    top = np.max(x, axis=axes, keepdims=True)
    return x.max(axes) + np.log(np.sum(np.exp(-(top - x)), axes))


def axis_by_axis(x, axes):
    return functools.reduce(np.sum, reversed(axes), x)


class Inherited(LogSumProduct):
    pass


def explained(algebra):
    best = valalg.optimize(algebra, [[Table([D, H], CELLS)], Policies(D)])
    assert (best.optimal, best.policies[D].values) == (True, 1)
    return best.explain().splitlines()[0]


@pytest.mark.parametrize(
    "algebra",
    [
        SumProduct(),
        LogSumProduct(),
        Semiring(np.logaddexp, np.add),
        products(np.add.reduce),
        products(lambda x, axes: np.sum(2 * x - x, axis=axes)),
        logarithms(shifted),
        logarithms(lambda x, axes: np.log(np.exp(x).sum(axes))),
    ],
)
def test_what_is_traced_is_not_said_to_be_sampled(algebra):
    assert explained(algebra) == "The problem is a maximum over sums, with 1 blind choices."


@pytest.mark.parametrize(
    ("algebra", "reason"),
    [
        (logarithms(logsumexp), "marginalize_cells"),
        (Inherited(), "marginalize_cells reads a shape"),
        (logarithms(lambda x, axes: np.log2(np.exp(x).sum(axes)) * np.log(2)), "not written as"),
        (products(axis_by_axis), "marginalize_cells reads the axes"),
        (
            algebra_of(lambda a, b: (np.asarray(a[0]) * b[0],), SumProduct().marginalize_cells),
            "combine",
        ),
    ],
)
def test_what_is_sampled_is_said_to_be(algebra, reason):
    said = explained(algebra)
    assert "a maximum over sums" in said
    assert reason in said.partition("recognised by sampling, since")[2]


@pytest.mark.parametrize("count", [1, 2], ids=["one expectation", "two"])
@pytest.mark.parametrize("marginalize", [np.sum, axis_by_axis])
def test_the_same_goes_for_expectations(count, marginalize):
    algebra = algebra_of(
        lambda a, b: (
            a[0] * b[0],
            *(b[0] * u + v * a[0] for u, v in zip(a[1:], b[1:], strict=True)),
        ),
        lambda a, axes: tuple(marginalize(part, axes) for part in a),
    )
    sets = [[(Table([H], [0.5, 0.5]), *[0] * count)], [(1, *[Table([D, H], CELLS)] * count)]]
    methods = ["exact_elimination", "trade_offs"]
    best = valalg.optimize(
        algebra, [*sets, Policies(D)], score=lambda a: float(a[1]), methods=methods
    )
    assert (best.value, best.optimal) == (0.5625, True)
    assert ("by sampling" in best.explain()) == (marginalize is axis_by_axis)


@pytest.mark.parametrize("size", [2, 4])
def test_an_integral_is_no_sum_even_where_it_equals_one(size):
    assert "a maximum over sums" not in valalg.optimize(Integral(), integrals(size)).explain()


@pytest.mark.parametrize("convert", [lambda x: x, np.asarray], ids=["traced", "in one shape"])
def test_a_cap_that_no_sample_reaches_is_seen(convert):
    capped = products(lambda x, axes: np.minimum(convert(x).sum(axes), 1e80))
    assert "a maximum over sums" not in explained(capped)


def test_costs_are_traced_through_orient():
    best = valalg.optimize(MinPlus(), [[Table([D], [2.0, 1.0])], Policies(D)])
    assert best.explain().startswith(
        "The problem is a sum of tables to maximise, with 1 blind choices.\n"
    )
