"""A trace holds for every shape, or there is none and the reason is given."""

import numpy as np
import pytest

from valalg.core.tracing.running import traced, traced_in_one_shape
from valalg.core.tracing.terms import Call, Constant, Input, UntraceableError, bottom_up


def value_of(term, arrays, axes):
    """Evaluate a term with the reduced axes kept, so that everything broadcasts."""
    match term:
        case Input(position):
            return arrays[position]
        case Constant(value):
            return value
        case Call(function, operands):
            return function(*(value_of(operand, arrays, axes) for operand in operands))
    return term.function.reduce(value_of(term.operands[0], arrays, axes), axes, keepdims=True)


def in_place(x, y):
    total = alias = x * y
    total += x
    return alias


CELLWISE = {
    "arithmetic": lambda x, y: -(2 * x - y) / (1 + abs(+y)),
    "powers": lambda x, y: x**2 + np.sqrt(abs(y)) + np.square(x),
    "comparisons": lambda x, y: np.where((x < y) | ~(x != 1) & (y >= 0), x, 3),
    "clip": lambda x, y: np.clip(x, 0, y) + x.clip(max=1) + np.clip(y, a_min=0, a_max=None),
    "logic": lambda x, y: np.logical_or(x, np.logical_not(y)).astype(float).copy(),
    "built-in sum": lambda x, y: sum([np.maximum(x, y), np.minimum(x, np.array(1.0))]),
    "guarded division": lambda x, y: np.divide(x, y, out=np.zeros_like(x), where=y != 0),
    "in place": in_place,
    "a function of cells": lambda x, y: np.frompyfunc(max, 2, 1)(x, y),
}
FOLDS = {
    "methods": lambda x, y, axes: x.sum(axes) * y.max(axis=axes) - x.prod(axes) + y.min(axes),
    "functions": lambda x, y, axes: np.sum(x * y, axis=axes) + np.amax(x, axes),
    "ufuncs": lambda x, y, axes: np.logaddexp.reduce(x, axes) + np.add.reduce(y, axis=axes),
    "logic": lambda x, y, axes: (x > 0).any(axes) & np.all(y < 2, axes),
    "mean": lambda x, y, axes: x.mean(axes) + np.mean(y, axes, keepdims=True).squeeze(axes),
    "ties": lambda x, y, axes: y.sum(axes, where=x == x.max(axes, keepdims=True)),
    "initial": lambda x, y, axes: x.max(axes, initial=-1, where=y > 0) + y.sum(axes, initial=2),
    "expand_dims": lambda x, y, axes: (x - np.expand_dims(y.max(axes), axes)).sum(axes),
    "no axes": lambda x, y, axes: x.sum(axes) if axes else x,
}
SHAPES = [((1, 1), (1,)), ((2, 5, 3), (1,)), ((1, 4, 1, 3, 2), (1, 2, 3))]


def arrays_of(shape):
    return np.random.default_rng(0).integers(-2, 3, (2, *shape)).astype(float)


@pytest.mark.parametrize("name", CELLWISE)
def test_what_people_write_cell_by_cell(name):
    (term,) = traced(lambda arrays, _: [CELLWISE[name](*arrays)], 2)
    for shape, axes in SHAPES:
        with np.errstate(all="ignore"):
            value = value_of(term, arrays_of(shape), axes)
        np.testing.assert_array_equal(value, CELLWISE[name](*arrays_of(shape)))


@pytest.mark.parametrize("name", FOLDS)
def test_what_people_write_to_fold(name):
    (term,) = traced(lambda arrays, axes: [FOLDS[name](*arrays, axes)], 2, folds=True)
    for shape, axes in SHAPES:
        value = value_of(term, arrays_of(shape), axes).squeeze(axes)
        np.testing.assert_array_equal(value, FOLDS[name](*arrays_of(shape), axes), strict=True)


def swallowing(x, axes):
    try:
        count = x.size
    except Exception:
        count = 1
    return x.sum(axes) * count


def through_a_view(x, axes):
    top = x.max(axes, keepdims=True)
    view = top.squeeze(axes)
    top += 1
    return view


def doubling_its_argument(x, axes):
    x *= 2
    return x.sum(axes)


@pytest.mark.parametrize(
    ("fold", "reason"),
    [
        (lambda x, axes: x.sum(axes) / x.shape[1], "reads a shape"),
        (lambda x, axes: x.sum(axes) / np.size(x), "reads a shape"),
        (lambda x, axes: x.sum(axes) / len(x), "reads a shape"),
        (lambda x, axes: x.sum(axes) * getattr(x, "ndim", 1), "reads a shape"),
        (swallowing, "reads a shape"),
        (lambda x, axes: x.sum(axes) if x.dtype == float else x.max(axes), "reads a dtype"),
        (lambda x, axes: x.sum(axes) * len(axes), "reads the axes"),
        (lambda x, axes: x.sum(axes[0]), "reads the axes"),
        (lambda x, axes: x.sum(axes) if axes == (1,) else x.max(axes), "reads the axes"),
        (lambda x, axes: x.sum(axes) * isinstance(x, np.ndarray), "asks for the type"),
        (lambda x, axes: x.sum(axes) * isinstance(axes, tuple), "asks for the type"),
        (lambda x, axes: np.asarray(x).sum(axes), "plain array"),
        (lambda x, axes: x.sum(axes) if x.any(axes) else x.max(axes), "branches"),
        (lambda x, axes: x.sum(1), "other axes"),
        (lambda x, axes: x.sum(axes) / x.max(), "other axes"),
        (lambda x, axes: x.sum(axes).sum(axes), "other axes"),
        (lambda x, axes: (x - x.max(axes)).sum(axes), "arrays that have lost them"),
        (lambda x, axes: x.sum(axes, keepdims=True), "of the right shape"),
        (lambda x, axes: x, "of the right shape"),
        (lambda x, axes: x.sum(axes, dtype=int), "unusual arguments"),
        (lambda x, axes: x[:, 0], "indexes"),
        (lambda x, axes: (x * np.arange(2)).sum(axes), "an array of its own"),
        (lambda x, axes: np.sort(x).sum(axes), "uses sort"),
        (lambda x, axes: (x @ x).sum(axes), "uses matmul"),
        (lambda x, axes: np.add.accumulate(x).max(axes), "uses add.accumulate"),
        (through_a_view, "in place"),
        (doubling_its_argument, "in place"),
        (lambda x, axes: 1 // 0, "raises ZeroDivisionError"),
    ],
)
def test_what_could_depend_on_the_shape_ends_the_trace(fold, reason):
    with pytest.raises(UntraceableError, match=reason):
        traced(lambda arrays, axes: [fold(*arrays, axes)], 1, folds=True)


def test_in_one_shape_a_function_may_look_at_it():
    def mean(arrays, axes):
        return [np.asarray(arrays[0]).sum(axes[0]) / arrays[0].shape[1]]

    ((shape, (term,)),) = traced_in_one_shape(mean, 1, (1, 4), (1,))
    assert (shape, value_of(term, [1, 2, 3, 6], ())) == ((1,), 3)


def test_a_long_trace_with_shared_terms_is_walked_once():
    def doubled_often(arrays, _):
        (x,) = arrays
        for _ in range(3000):
            x = x + x
        return [x]

    assert bottom_up(traced(doubled_often, 1), lambda _, sums: sum(sums) or 1) == [2**3000]
