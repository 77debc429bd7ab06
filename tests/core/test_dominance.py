"""Every algorithm behind `maximal_rows` gives the rows that brute force does."""

import subprocess
import sys
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.oracles import non_dominated
from valalg import InputError, maximal_rows
from valalg.core.coverings.dominance import filter as dominance

# The filter picks its algorithm by size. These settings force each one on cases that are small
# enough for brute force.
NO_ALL_PAIRS = {"_MOST_COMPARISONS_FOR_ALL_PAIRS": 0, "_FEWEST_ROWS_FOR_MOOCORE": np.inf}
KERNELS = {
    "default": {"_FEWEST_ROWS_FOR_MOOCORE": np.inf},
    "moocore at once": {"_FEWEST_ROWS_FOR_MOOCORE": 0, "_ROWS_TO_IMPORT_MOOCORE": -1},
    "bit sets": {**NO_ALL_PAIRS, "_ROWS_FOR_SORTING": {}},
    "sweeps": {**NO_ALL_PAIRS, "_ROWS_FOR_SORTING": {3: 0, 4: 0}},
    "moocore": {**NO_ALL_PAIRS, "_ROWS_FOR_MOOCORE": 0, "_ROWS_FOR_A_THREAD": 20},
}


@pytest.fixture(params=KERNELS, scope="module", autouse=True)
def kernel(request):
    if "moocore" in request.param:
        pytest.importorskip("moocore")
    with pytest.MonkeyPatch.context() as patch:
        for name, setting in KERNELS[request.param].items():
            patch.setattr(dominance, name, setting)
        yield


shapes = st.tuples(st.integers(0, 25), st.integers(0, 6))
entries = st.sampled_from([0.0, -0.0, 1.0, 2.0, -1.0, np.inf, -np.inf, 1e308, 1e-300])


@given(arrays(float, shapes, elements=entries, fill=st.nothing()))
def test_equals_brute_force_with_ties_and_infinities(points):
    assert maximal_rows(points).tolist() == non_dominated(points)


@given(arrays(int, shapes, elements=st.integers(0, 2), fill=st.nothing()))
def test_groups_are_never_compared(points):
    groups = np.arange(len(points)) % 3
    apart = np.column_stack([points, groups, -groups])
    assert maximal_rows(points, groups=groups).tolist() == non_dominated(apart)


@pytest.mark.parametrize("columns", [1, 2, 3, 4, 8, 50, 300])
def test_many_rows_of_correlated_columns(columns):
    draw = np.random.default_rng(columns)
    points = draw.integers(0, 9, (700, columns)) + 3 * draw.integers(0, 4, (700, 1))
    points[400:450] = points[:50]
    below = [(row <= points).all(axis=1) for row in points]
    # A row stays if each row that is at least as good is equal to it, and does not come earlier.
    expected = [
        i for i, b in enumerate(below) if all(j >= i and below[j][i] for j in np.flatnonzero(b))
    ]
    assert maximal_rows(points).tolist() == expected


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        ([[0, -np.inf, 1], [0, 1, 0]], [0, 1]),
        ([[2**53, 1, 1], [2**53 + 1, 0, 0], [2**53, 0, 1]], [0, 1]),
        ([[2**80, 0.5], [2**80 + 1, 0.5]], [1]),
        ([[2**53, 0.5], [2**53 + 1, 0.5]], [1]),
        ([[Fraction(1, 3), 1], [Fraction(1, 3) + Fraction(1, 10**30), 1]], [1]),
        ([[1e20, 0, 0, 1, 0], [1e20, 1, 0, 1, 0], [0, 2, 2, 2, 2]], [1, 2]),
        ([[True, False], [True, True], [True, True]], [1]),
    ],
)
def test_compares_exactly(points, expected):
    assert maximal_rows(points).tolist() == expected


def test_nan_is_an_error():
    with pytest.raises(InputError, match="member 1 has one in column 0"):
        maximal_rows([[0, 1], [np.nan, 2]])


@pytest.mark.parametrize("columns", [2, 3, 12])
def test_memory_is_linear(columns):
    points = np.random.default_rng(0).random((100_000, columns))
    points += 3 * points[:, :1]
    tracemalloc.start()
    kept = maximal_rows(points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * points.nbytes
    assert set(points.argmax(axis=0)) <= set(kept)


def test_extras_load_only_when_needed():
    code = (
        "import sys, valalg, instances.cli; valalg.maximal_rows([[1, 2, 3], [3, 2, 1]] * 500);"
        "print({'moocore', 'scipy', 'hypothesis', 'matplotlib', 'pyagrum'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
