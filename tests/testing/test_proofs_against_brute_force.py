"""The verdicts on random algebras, beside the axioms tried on every small table of some cells."""

import itertools
import random

import numpy as np
import pytest

from tests.depth import repeats
from tests.testing.provable import in_unit_interval, single
from valalg.core.tracing.running import traced
from valalg.testing import prove_algebra
from valalg.testing.proofs import arithmetic, formulas


def broken_axioms(times, fold, cells):
    """Try each axiom on every choice of cells, with up to four in a table."""

    def every(count):
        return np.array(list(itertools.product(cells, repeat=count)))

    def marginal(*columns):
        return fold(np.column_stack(columns), (1,))

    a, b, c, d = every(4).T
    sides = {
        "A1": [(times(a, b), times(b, a)), (times(a, times(b, c)), times(times(a, b), c))],
        "A2": [
            (marginal(marginal(a, b), marginal(c, d)), marginal(a, b, c, d)),
            (marginal(marginal(a), marginal(b)), marginal(a, b)),
        ],
        "A3": [(marginal(*(times(a, x) for x in (b, c, d))), times(a, marginal(b, c, d)))],
    }
    broken = {name for name, pairs in sides.items() if not all(np.allclose(*p) for p in pairs)}
    rises = (a <= b) & (c <= d)
    for name, operation in ("A4", times), ("A5", marginal):
        if (operation(a, c) > operation(b, d) + 1e-12)[rises].any():
            broken.add(name)
    return broken


def axioms(report, status):
    verdicts = [(law.name[:2], law.status) for law in report.results if law.name[0] == "A"]
    if status == "failed":
        return {name for name, verdict in verdicts if verdict == status}
    return {name for name, _ in verdicts} - {name for name, said in verdicts if said != status}


@pytest.mark.parametrize("seed", range(repeats(60, 2000)))
def test_listed_cells(seed):
    draw = np.random.default_rng(seed)
    levels = np.arange(3)
    lawful = [np.minimum.outer(levels, levels), np.minimum(np.add.outer(levels, levels), 2)]
    times_table, plus_table = lawful[seed % 2].copy(), np.maximum.outer(levels, levels)
    for _ in range(seed % 3):
        table, (i, j, entry) = [times_table, plus_table][draw.integers(2)], draw.integers(3, size=3)
        table[i, j] = entry
        if draw.random() < 0.8:
            table[j, i] = entry
    plus = np.frompyfunc(lambda x, y: int(plus_table[x, y]), 2, 1, identity=None)

    def times(x, y):
        return times_table[x, y]

    def fold(x, axes):
        return plus.reduce(x, axes).astype(int)

    report, broken = (
        prove_algebra(single(times, fold), cells=levels),
        broken_axioms(times, fold, levels),
    )
    assert not axioms(report, "proved") & broken
    assert broken <= axioms(report, "failed")
    assert report.proved == (not broken)


OPERATIONS = [
    np.minimum,
    np.maximum,
    np.multiply,
    lambda x, y: np.clip(x + y - 1, 0, 1),
    lambda x, y: x + y - x * y,
    lambda x, y: (x + y) / 2,
    lambda x, y: abs(x - y),
    lambda x, y: np.where(x + y > 1, np.minimum(x, y), 0),
    lambda x, y: np.where(np.maximum(x, y) <= 0.5, np.minimum(x, y), np.maximum(x, y)),
]
FOLDS = [
    np.max,
    np.min,
    np.prod,
    np.mean,
    lambda x, axes: np.minimum(x.sum(axes), 1),
    lambda x, axes: 1 - (1 - x).prod(axes),
    lambda x, axes: (x.max(axes) + x.min(axes)) / 2,
]
PAIRS = list(itertools.product(range(len(OPERATIONS)), range(len(FOLDS))))


@pytest.mark.parametrize(("i", "j"), random.Random(0).sample(PAIRS, repeats(21, len(PAIRS))))
def test_real_cells(i, j):
    report = prove_algebra(single(OPERATIONS[i], FOLDS[j]), where=in_unit_interval)
    assert axioms(report, "failed") == broken_axioms(OPERATIONS[i], FOLDS[j], np.arange(5) / 4)
    assert all(law.status != "undecided" for law in report.results)


UFUNCS = [f for f in [*arithmetic._OF_REALS, *arithmetic._OF_BOOLEANS] if isinstance(f, np.ufunc)]
FUNCTIONS = [
    *(lambda x, y, f=f: f(*(x, y)[: f.nin]) for f in UFUNCS if "power" not in f.__name__),
    *(lambda x, y, power=power: x**power for power in (0, 3, -2, 0.5, -1.5, 2 / 3)),
    lambda x, y: ((x > 0) ^ (y > 0)) | ~(x < y) & (y != 1),
    lambda x, y: np.maximum(x > 0, y > 0) * (x < 2) + 1,
    lambda x, y: np.where(x, y > 0, x > 1).astype(float) + x.astype(bool),
    lambda x, y: np.where(y != 0, x / y, np.clip(x, -np.inf, 1) + np.ones_like(y)),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_formula_means_what_numpy_does(function):
    x, y = np.array(list(itertools.product([-2, -0.5, 0, 1, 3], repeat=2))).T
    terms = traced(lambda arrays, _: [function(*arrays)], 2)
    (formula,) = arithmetic.on_cells(terms, [[formulas.unknown("x"), formulas.unknown("y")]])
    value, is_defined = formulas.evaluated(
        [formula, formulas.is_defined([formula])], {"x": x, "y": y}
    )
    with np.errstate(all="ignore"):
        expected = function(x, y)
    assert formula.is_boolean == (expected.dtype == bool)
    assert (is_defined == np.isfinite(expected)).all()
    assert (np.isclose(value, expected) | ~is_defined).all()
