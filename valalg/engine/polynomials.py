"""A normal form for traced terms, so that two ways of writing one polynomial compare equal.

The unknowns of a polynomial are the inputs, and the exponentials, logarithms and reductions of
other polynomials. A term with any other operation has no normal form.
"""

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from valalg.core.tracing.terms import Call, Constant, Input, Reduction, Term, bottom_up

Monomial = frozenset[tuple[Hashable, int]]  # each unknown, with its power
Polynomial = frozenset[tuple[Monomial, Any]]  # each monomial, with its coefficient

_MOST_MONOMIALS = 64  # of a product; the algebras that are recognised need very few
_NO_UNKNOWNS: Monomial = frozenset()
_REDUCTIONS = np.add, np.maximum, np.logaddexp


def normal_forms(terms: Sequence[Term]) -> list[Polynomial | None]:
    """Return the polynomial that each term is, or ``None`` where it is none."""
    return bottom_up(terms, _normal_form)


def _normal_form(term: Term, operands: list[Any]) -> Polynomial | None:
    if None in operands:
        return None
    match term:
        case Input(position):
            return _unknown(position)
        case Constant(int() | float() | Fraction() | np.number() as number) if math.isfinite(
            number
        ):
            return _collected([(_NO_UNKNOWNS, number)])
        case Reduction(ufunc) if ufunc in _REDUCTIONS:
            return _unknown((ufunc, *operands))
        case Call(np.exp | np.log as function):
            return _unknown((function, *operands))
        case Call(np.positive):
            return _collected(*operands)
        case Call(np.negative):
            return _negated(*operands)
        case Call(np.add):
            return _collected([*operands[0], *operands[1]])
        case Call(np.subtract):
            return _collected([*operands[0], *_negated(operands[1])])
        case Call(np.multiply):
            return _product(*operands)
    return None


def _unknown(name: Hashable) -> Polynomial:
    return frozenset([(frozenset([(name, 1)]), 1)])


def _collected(summands: Iterable[tuple[Monomial, Any]]) -> Polynomial:
    coefficients: dict[Monomial, Any] = {}
    for monomial, coefficient in summands:
        coefficients[monomial] = coefficients.get(monomial, 0) + coefficient
    return frozenset([summand for summand in coefficients.items() if summand[1]])


def _negated(x: Polynomial) -> Polynomial:
    return frozenset([(monomial, -coefficient) for monomial, coefficient in x])


def _product(x: Polynomial, y: Polynomial) -> Polynomial | None:
    if len(x) * len(y) > _MOST_MONOMIALS:
        return None
    summands = []
    for (left, left_factor), (right, right_factor) in itertools.product(x, y):
        powers = Counter(dict(left)) + Counter(dict(right))
        summands.append((frozenset(powers.items()), left_factor * right_factor))
    return _collected(summands)
