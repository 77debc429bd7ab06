"""Algebras to prove or refute, each with the arguments of `prove_algebra` and its true verdict."""

import numpy as np

from valalg import TableAlgebra


def algebra_of(combine, marginalize, /, *bases, **attributes):
    methods = {
        "combine_cells": staticmethod(combine),
        "marginalize_cells": staticmethod(marginalize),
    }
    return type("Mine", (*bases, TableAlgebra), methods | attributes)()


def single(times, fold, *bases, **attributes):
    """Return an algebra of one part, from two functions of bare arrays."""
    return algebra_of(
        lambda a, b: (times(a[0], b[0]),), lambda a, axes: (fold(a[0], axes),), *bases, **attributes
    )


def sums(a, axes):
    return tuple(part.sum(axes) for part in a)


def expectation(a, b):
    return a[0] * b[0], a[0] * b[1] + a[1] * b[0]


def moments(a, b):
    (p, u, s), (q, v, t) = a, b
    return p * q, p * v + q * u, p * t + 2 * u * v + q * s


def chance_and_bill(a, b):
    return a[0] * b[0], a[1] + b[1]


def best_and_its_count(a, axes):
    top = a[0].max(axes, keepdims=True)
    return top.squeeze(axes), np.where(a[0] == top, a[1], 0).sum(axes)


def weighted_mean(a, axes):
    return a[0].sum(axes), (a[0] * a[1]).sum(axes) / a[0].sum(axes)


def in_unit_interval(x):
    return (x >= 0) & (x <= 1)


def orders(*words):
    return {tuple(word.split(",")) for word in words}


ANY_OF_ONE = orders("max", "min", "equal")
ANY_OF_TWO = {(*x, *y) for x in ANY_OF_ONE for y in ANY_OF_ONE}
FIRST_EQUAL = orders("equal,max", "equal,min", "equal,equal")
GAIN_AND_COST = {"directions": ("max", "min")}

# The algebra, the options, the axioms that fail, and the orders.
TWELVE = {
    "sum-product": (single(np.multiply, np.sum), {}, set(), ANY_OF_ONE),
    "(p, u)": (
        algebra_of(expectation, sums),
        {"parts": 2},
        set(),
        FIRST_EQUAL | orders("max,max", "min,min"),
    ),
    "(p, u) of any sign": (
        algebra_of(expectation, sums),
        {"parts": 2, "where": lambda p, u: p >= 0},
        {"A4"},
        FIRST_EQUAL,
    ),
    "moments": (
        algebra_of(moments, sums),
        {"parts": 3},
        set(),
        orders("max,max,max", "min,min,min", "equal,max,max", "equal,min,min")
        | {("equal", "equal", *last) for last in ANY_OF_ONE},
    ),
    "bills that add up": (
        algebra_of(chance_and_bill, sums, **GAIN_AND_COST),
        {"parts": 2},
        {"A3"},
        ANY_OF_TWO,
    ),
    "the worst bill": (
        algebra_of(
            chance_and_bill, lambda a, axes: (a[0].sum(axes), a[1].max(axes)), **GAIN_AND_COST
        ),
        {"parts": 2},
        set(),
        ANY_OF_TWO,
    ),
    "Łukasiewicz": (
        single(lambda x, y: np.maximum(x + y - 1, 0), np.max),
        {"where": in_unit_interval},
        set(),
        ANY_OF_ONE,
    ),
    "Einstein": (
        single(lambda x, y: x * y / (2 - (x + y - x * y)), np.max),
        {"where": in_unit_interval},
        set(),
        ANY_OF_ONE,
    ),
    "counting the optima": (
        algebra_of(lambda a, b: (a[0] + b[0], a[1] * b[1]), best_and_its_count),
        {"parts": 2},
        {"A5"},
        FIRST_EQUAL,
    ),
    "clipped at 1e80": (
        single(lambda x, y: np.minimum(x * y, 1e80), np.sum),
        {},
        {"A1", "A3"},
        ANY_OF_ONE,
    ),
    "a special case at 37.5": (
        single(lambda x, y: np.where(x + y == 37.5, 0, x + y), np.max),
        {},
        {"A1", "A3", "A4"},
        orders("equal"),
    ),
    "with division": (
        algebra_of(chance_and_bill, weighted_mean),
        {"parts": 2, "where": lambda p, u: (p > 0) & (u >= 0)},
        {"A5"},
        FIRST_EQUAL,
    ),
}
