"""Formulas over numbers, with the operators of SMT-LIB. numpy can evaluate them too."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import attrs
import numpy as np

from valalg.core.tracing.terms import bottom_up, in_order


@attrs.frozen(eq=False)
class Formula:
    """An operator with its operands.

    Attributes:
        operator: One of SMT-LIB's, or "unknown", "number", "root" or "table".
        detail: For those four: the name, the fraction, the degree, or the name and the array.
    """

    operator: str
    operands: "tuple[Formula, ...]" = ()
    detail: Any = None

    def __add__(self, other: "Formula") -> "Formula":
        return Formula("+", (self, other))

    def __sub__(self, other: "Formula") -> "Formula":
        return Formula("-", (self, other))

    def __mul__(self, other: "Formula") -> "Formula":
        return Formula("*", (self, other))

    def __truediv__(self, other: "Formula") -> "Formula":
        return Formula("/", (self, other))

    def __abs__(self) -> "Formula":
        return if_else(self < ZERO, ZERO - self, self)

    def __le__(self, other: "Formula") -> "Formula":
        return Formula("<=", (self, other))

    def __lt__(self, other: "Formula") -> "Formula":
        return Formula("<", (self, other))

    def equals(self, other: "Formula") -> "Formula":
        return Formula("=", (self, other))

    def __and__(self, other: "Formula") -> "Formula":
        return all_of([self, other])

    def __or__(self, other: "Formula") -> "Formula":
        return Formula("or", (self, other))

    def __invert__(self) -> "Formula":
        return Formula("not", (self,))

    @property
    def is_boolean(self) -> bool:
        return self.operator in {"true", "<=", "<", "=", "and", "or", "not"}


def unknown(name: str) -> Formula:
    return Formula("unknown", detail=name)


def number(value: int | Fraction) -> Formula:
    return Formula("number", detail=Fraction(value))


TRUE, ZERO, ONE = Formula("true"), number(0), number(1)


def if_else(condition: Formula, then: Formula, otherwise: Formula) -> Formula:
    """Choose between two numbers."""
    return Formula("ite", (condition, then, otherwise))


def root(radicand: Formula, degree: int) -> Formula:
    return Formula("root", (radicand,), degree)


def looked_up(name: str, table: Any, *indices: Formula) -> Formula:
    """Return the entry of an array of whole numbers."""
    return Formula("table", indices, (name, table))


def all_of(conditions: Iterable[Formula]) -> Formula:
    needed = tuple(dict.fromkeys(part for whole in conditions for part in conjuncts(whole)))
    return Formula("and", needed) if len(needed) > 1 else next(iter(needed), TRUE)


def conjuncts(condition: Formula) -> tuple[Formula, ...]:
    if condition.operator in ("and", "true"):
        return condition.operands
    return (condition,)


def in_cases(violation: Formula) -> list[Formula]:
    """Split "premise and not (x and y)" into one formula for x and one for y.

    Solvers find those far easier. The negated claim must be the last conjunct.
    """
    *premise, last = conjuncts(violation)
    if last.operator != "not" or last.operands[0].operator != "and":
        return [violation]
    return [all_of([*premise, ~claim]) for claim in conjuncts(last.operands[0])]


def is_defined(formulas: Iterable[Formula]) -> Formula:
    """Return the condition that none divides by 0 or takes a root of a negative number.

    The branch that a choice does not take may do so, as it may in ``np.where``.
    """

    def of_one(formula: Formula, of_operands: list[Formula]) -> Formula:
        match formula.operator, formula.operands:
            case "/", (_, divisor):
                return all_of([*of_operands, ~divisor.equals(ZERO)])
            case "root", (radicand,):
                return all_of([*of_operands, ~(radicand < ZERO)])
            case "ite", (condition, _, _) if of_operands[1:] != [TRUE, TRUE]:
                of_condition, of_then, of_otherwise = of_operands
                return of_condition & (condition & of_then | ~condition & of_otherwise)
        return all_of(of_operands)

    return all_of(bottom_up(list(formulas), of_one))


def unknowns_of(formula: Formula) -> list[str]:
    return sorted({part.detail for part in in_order([formula]) if part.operator == "unknown"})


_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "true": lambda: np.True_,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "<=": operator.le,
    "<": operator.lt,
    "=": operator.eq,
    "and": lambda *conditions: functools.reduce(operator.and_, conditions),
    "or": operator.or_,
    "not": np.logical_not,
    "ite": np.where,
}


def evaluated(formulas: Sequence[Formula], values: Mapping[str, Any]) -> list[Any]:
    """Evaluate formulas in floats, on an array for each unknown. The arrays broadcast."""

    def of_one(formula: Formula, operands: list[Any]) -> Any:
        match formula.operator:
            case "unknown":
                return values[formula.detail]
            case "number":
                return np.float64(formula.detail)
            case "root":
                return operands[0] ** (1 / formula.detail)
            case "table":
                return formula.detail[1][tuple(operands)]
        return _IN_NUMPY[formula.operator](*operands)

    with np.errstate(all="ignore"):
        return bottom_up(formulas, of_one)
