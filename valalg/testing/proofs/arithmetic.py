"""What traced terms mean for real numbers: numpy's functions, as formulas."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from numbers import Rational
from typing import Any

import numpy as np

from valalg.core.tracing.symbols import cast
from valalg.core.tracing.terms import (
    Constant,
    Input,
    Reduction,
    Term,
    UntraceableError,
    bottom_up,
)
from valalg.testing.proofs.formulas import ONE, TRUE, ZERO, Formula, if_else, number, root

_LARGEST_DENOMINATOR = 10**6  # a float stands for a fraction as simple as this that rounds to it
_HIGHEST_POWER = 32  # and the highest root; z3 would decide nothing about a higher one


def as_real(x: Formula) -> Formula:
    return if_else(x, ONE, ZERO) if x.is_boolean else x


def as_boolean(x: Formula) -> Formula:
    return x if x.is_boolean else ~x.equals(ZERO)


def _power(base: Formula, exponent: Formula) -> Formula:
    fraction = exponent.detail if exponent.operator == "number" else None
    if fraction is None or max(abs(fraction.numerator), fraction.denominator) > _HIGHEST_POWER:
        raise UntraceableError("z3 knows powers only with a small constant exponent")
    if fraction.denominator > 1:
        base = root(base, fraction.denominator)
    product = functools.reduce(Formula.__mul__, [base] * abs(fraction.numerator) or [ONE])
    return ONE / product if fraction < 0 else product


_OF_REALS: dict[Any, Callable[..., Formula]] = {
    np.add: lambda x, y: x + y,
    np.subtract: lambda x, y: x - y,
    np.multiply: lambda x, y: x * y,
    np.divide: lambda x, y: x / y,
    np.negative: lambda x: ZERO - x,
    np.square: lambda x: x * x,
    np.sqrt: lambda x: root(x, 2),
    np.hypot: lambda x, y: root(x * x + y * y, 2),
    np.sign: lambda x: as_real(x > ZERO) - as_real(x < ZERO),
    np.zeros_like: lambda _: ZERO,
    np.ones_like: lambda _: ONE,
    np.positive: lambda x: x,
    **dict.fromkeys([np.power, np.float_power], _power),
    **dict.fromkeys([np.absolute, np.fabs], abs),
    **dict.fromkeys([np.maximum, np.fmax], lambda x, y: if_else(x < y, y, x)),
    **dict.fromkeys([np.minimum, np.fmin], lambda x, y: if_else(y < x, y, x)),
    np.less: lambda x, y: x < y,
    np.less_equal: lambda x, y: x <= y,
    np.greater: lambda x, y: y < x,
    np.greater_equal: lambda x, y: y <= x,
    np.equal: lambda x, y: x.equals(y),
    np.not_equal: lambda x, y: ~x.equals(y),
}
_OF_BOOLEANS: dict[Any, Callable[..., Formula]] = {
    np.logical_and: lambda x, y: x & y,
    np.logical_or: lambda x, y: x | y,
    np.logical_xor: lambda x, y: ~x.equals(y),
    np.logical_not: lambda x: ~x,
}
_ON_BITS = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}
MAXIMA, MINIMA = (np.maximum, np.fmax), (np.minimum, np.fmin)
# Given only Booleans, numpy's versions of these give a Boolean.
_KEEP_BOOLEANS = {np.multiply, np.absolute, np.zeros_like, np.ones_like, *MAXIMA, *MINIMA}
# These are commutative and associative, so the order in which numpy reduces does not matter.
_REDUCIBLE = {np.add, np.multiply, *MAXIMA, *MINIMA, *_OF_BOOLEANS, *_ON_BITS}


def on_cells(
    terms: Sequence[Term],
    cells: Sequence[Sequence[Formula]],
    reductions: Mapping[Term, Formula] = {},
) -> list[Formula]:
    """Return what some terms give on a table with these cells, each of which lists the inputs.

    Args:
        reductions: Values to take for some of the reductions, in place of computing them.
    """

    # A result has a formula for each cell. Those of a reduction are all the same.
    def of_one(term: Term, operands: list[list[Formula]]) -> list[Formula]:
        match term:
            case Input(position):
                return [cell[position] for cell in cells]
            case Constant(value):
                return [_constant(value)] * len(cells)
            case Reduction(ufunc):
                return [reductions.get(term) or reduced(ufunc, operands[0])] * len(cells)
        return [
            _called(term.function, list(of_a_cell)) for of_a_cell in zip(*operands, strict=True)
        ]

    results = bottom_up(terms, of_one)
    return [_finite(result[0]) for result in results]


def reduced(ufunc: np.ufunc, cells: Sequence[Formula]) -> Formula:
    """Return what ``ufunc.reduce`` gives."""
    if ufunc not in _REDUCIBLE:
        raise UntraceableError(f"z3 does not know {ufunc.__name__}.reduce")
    if ufunc in (np.add, np.multiply):  # numpy reduces Booleans by these as numbers
        cells = list(map(as_real, cells))
    elif ufunc in _OF_BOOLEANS:
        cells = list(map(as_boolean, cells))
    return functools.reduce(lambda x, y: _called(ufunc, [x, y]), map(_finite, cells))


def _called(function: Any, operands: list[Formula]) -> Formula:
    # A bound that is infinite, as in np.clip(x, 0, np.inf), leaves a real number as it is.
    for extremes, idle in (MAXIMA, -math.inf), (MINIMA, math.inf):
        if function in extremes and idle in (operands[0].detail, operands[1].detail):
            return operands[0] if operands[1].detail == idle else operands[1]
    if function is cast:
        return _cast(_finite(operands[0]), operands[1].detail)
    operands = list(map(_finite, operands))
    are_booleans = all(operand.is_boolean for operand in operands)
    if function is np.where:
        condition, then, otherwise = operands
        chosen = if_else(as_boolean(condition), as_real(then), as_real(otherwise))
        return as_boolean(chosen) if then.is_boolean and otherwise.is_boolean else chosen
    if function in _OF_BOOLEANS or (function in _ON_BITS and are_booleans):
        return _OF_BOOLEANS[_ON_BITS.get(function, function)](*map(as_boolean, operands))
    if function not in _OF_REALS:
        raise UntraceableError(f"z3 does not know {function.__name__} of real numbers")
    if function is np.add and are_booleans:
        raise UntraceableError("Booleans are added, which numpy takes as their or")
    result = _OF_REALS[function](*map(as_real, operands))
    return as_boolean(result) if function in _KEEP_BOOLEANS and are_booleans else result


def _cast(x: Formula, kind: np.dtype[Any]) -> Formula:
    if kind.kind == "b":
        return as_boolean(x)
    if kind.kind != "f" and not x.is_boolean:
        raise UntraceableError(f"z3 does not know astype({kind}) of real numbers")
    return as_real(x)


def _constant(value: Any) -> Formula:
    """Return a constant as a formula. What is no real number gets one that `_finite` refuses."""
    if isinstance(value, bool | np.bool_):
        return TRUE if value else ~TRUE
    if isinstance(value, Rational):
        return number(Fraction(int(value.numerator), int(value.denominator)))
    if not isinstance(value, float | np.floating) or not math.isfinite(value):
        return Formula("other", detail=value)
    # Whoever writes 0.1 or 1 / 3 means that, and not the nearest float.
    simple = Fraction(float(value)).limit_denominator(_LARGEST_DENOMINATOR)
    return number(simple if float(simple) == value else Fraction(repr(float(value))))


def _finite(x: Formula) -> Formula:
    if x.operator == "other":
        raise UntraceableError(f"it uses {x.detail!r}, and proofs are about real numbers")
    return x
