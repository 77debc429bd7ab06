"""`prove_algebra` on a finite set of cells."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

from instances import semiring
from tests.testing.provable import algebra_of, single
from valalg import InputError, LogScale, RatioScale, TableAlgebra
from valalg.testing import prove_algebra

LEVELS = range(21)
MINIMA = np.minimum.outer(LEVELS, LEVELS)


def minimum_of(x, y):
    return MINIMA[x, y]


class InAnAttribute(TableAlgebra):
    shared = MINIMA

    def __init__(self):
        self.rank = np.arange(21)[::-1]

    def combine_cells(self, a, b):
        return tuple(self.shared[x, y] for x, y in zip(a, b, strict=True))

    def marginalize_cells(self, a, axes):
        return (self.rank[self.rank[a[0]].min(axes)],)


def looking_up(table):
    return single(lambda x, y: table[x, y], np.max)


def test_a_scale_that_is_not_associative():
    table = MINIMA.copy()
    table[10, 10], table[9, 9] = 9, 8
    report = prove_algebra(looking_up(table), cells=LEVELS)
    assert report.failed == ["A1 associativity"]
    assert [int(a.values) for a in report["A1 associativity"].inputs.values()] == [9, 10, 10]


SUBSETS = [frozenset(s) for n in range(3) for s in itertools.combinations("ab", n)]
TENTHS = [Fraction(k, 10) for k in range(11)]


@pytest.mark.parametrize(
    ("algebra", "options"),
    [
        (looking_up(MINIMA), {"cells": LEVELS}),
        (looking_up(MINIMA.astype(np.uint8)), {"cells": LEVELS}),
        (single(minimum_of, np.max), {"cells": iter(LEVELS)}),
        (single(lambda x, y, table=MINIMA: table[x.astype(int), y], np.max), {"cells": LEVELS}),
        (InAnAttribute(), {"cells": LEVELS}),
        (semiring.Semiring(frozenset.union, frozenset.intersection), {"cells": SUBSETS}),
        (semiring.Semiring(max, lambda x, y: max(x + y - 1, 0)), {"cells": TENTHS}),
        (
            semiring.Semiring(
                np.bitwise_or,
                np.bitwise_and,
            ),
            {"cells": [0, 1, 3, 7]},
        ),
        (semiring.MinPlus(), {"cells": [0, math.inf]}),
        (semiring.MaxMin(), {"cells": range(-9, 9), "where": lambda x: x % 2}),
        (
            algebra_of(
                lambda a, b: (np.minimum(a[0], b[0]), np.maximum(a[1], b[1])),
                lambda a, axes: (a[0].max(axes), a[1].min(axes)),
            ),
            {"parts": 2, "cells": range(4)},
        ),
    ],
)
def test_lawful_ones_are_proved_for_every_scope(algebra, options):
    report = prove_algebra(algebra, **options)
    assert report.proved, str(report)


def test_the_algebra_is_left_as_it_was():
    prove_algebra(algebra := InAnAttribute(), cells=LEVELS)
    assert list(vars(algebra)) == ["rank"]
    assert {type(algebra.rank), type(algebra.shared), type(MINIMA)} == {np.ndarray}


def after_the_lookup(x, y):
    result = MINIMA[x, y]
    return result if result.size < 10**6 else x


@pytest.mark.parametrize(
    ("algebra", "reason"),
    [
        (single(after_the_lookup, np.max), "combine_cells reads a shape"),
        (single(lambda x, y: x if x.dtype == np.int8 else MINIMA[x, y], np.max), "reads a dtype"),
        (single(np.minimum, lambda x, axes: x.max(axes) * (len(axes) < 9)), "reads the axes"),
        (
            single(np.minimum, lambda x, axes: x.max(axes) * (np.ones_like(x).sum(axes) != 77)),
            "not shown to be a fold",
        ),
    ],
)
def test_listing_proves_nothing_of_what_looks_at_its_table(algebra, reason):
    report = prove_algebra(algebra, cells=LEVELS)
    assert (report.ok, report.proved, report.orders) == (True, False, [])
    assert reason in str(report)


def test_results_of_another_dtype_must_act_alike():
    xor = single(lambda x, y: x + y == 1, np.max, ordered=False)
    assert "results act otherwise" in prove_algebra(xor, cells=[0, 1])["A1 associativity"].note


def test_cells_that_are_not_closed():
    report = prove_algebra(semiring.SumProduct(), cells=range(3))
    assert report.failed == ["closed: combination", "closed: marginal"]
    assert report["A1 associativity"].note == "some results are not among the cells."


@pytest.mark.parametrize(("scale", "alpha"), [(RatioScale, 2), (LogScale, pytest.approx(math.e))])
def test_every_factor_is_covered(scale, alpha):
    table = np.array([[0, 0, 0], [0, 0, 0], [0, 0, 2]])
    algebra = single(lambda x, y: table[x, y], np.max, scale)
    report = prove_algebra(algebra, cells=range(3))
    assert report.failed == ["Lemma 29: combination within a factor"]
    assert report[report.failed[0]].inputs["α"] == alpha


def test_an_error_of_the_algebra_is_named():
    report = prove_algebra(looking_up(MINIMA), cells=range(22))
    assert (report.ok, "raises IndexError" in str(report)) == (False, True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cells": []}, "no cell"),
        ({"cells": 21}, "must list numbers"),
        ({"cells": [[0], [1]]}, "hashable"),
        ({"cells": itertools.count()}, "at most 512"),
        ({"cells": range(100), "parts": 9}, "at most 512"),
        ({"cells": [(0, 1), (2,)], "parts": 2}, "must have 2 parts"),
        ({"cells": range(2), "where": lambda p, u: p}, "where must take"),
    ],
)
def test_bad_cells(options, cause):
    with pytest.raises(InputError, match=cause):
        prove_algebra(semiring.MaxMin(), **options)
