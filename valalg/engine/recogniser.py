"""Telling whether a table algebra computes expectations, or sums or products of single tables.

Each of its methods is traced, and compared with a known one as a polynomial. A match holds for
finite numbers in arrays of every shape. A method that looks at shapes is traced on one small table
instead, which is only a sample. `valalg.core.algebra.trials` adds the problem's own cells.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from valalg.core.algebra.expectations import ExpectationAlgebra
from valalg.core.algebra.logarithms import LogSumProduct
from valalg.core.algebra.shortcuts import is_plain, overridden
from valalg.core.algebra.table_algebra import TableAlgebra, directions_of
from valalg.core.tracing.running import Application, traced, traced_in_one_shape
from valalg.core.tracing.terms import UntraceableError
from valalg.engine.polynomials import normal_forms
from valalg.errors import NotApplicableError
from valalg.tables import Parts

Combine = Callable[[Parts, Parts], Iterable[Any]]

# A stack of one member over three variables, of which the first two are folded away.
_SMALL_TABLE = 1, 3, 2, 2
_ITS_FOLDED_AXES = 1, 2
_SIGNS = {"max": 1, "min": -1}


def combine_expectations(mass: int, a: Parts, b: Parts) -> Parts:
    """Return (p, u) ⊗ (q, v) = (pq, pv + qu), where p is the part at `mass` and u any other."""
    p, q = a[mass], b[mass]
    return tuple([p * q if k == mass else p * b[k] + q * a[k] for k in range(len(a))])


def _sums(a: Parts, axes: Any) -> Parts:
    return tuple([part.sum(axes) for part in a])


def _shifted_log_sum(a: Parts, axes: Any) -> Parts:
    top = a[0].max(axes, keepdims=True)
    return (np.log(np.exp(a[0] - top).sum(axes)) + top.squeeze(axes),)


_LOG_SUMS: list[Application] = [
    lambda a, axes: [np.logaddexp.reduce(a[0], axes)],
    lambda a, axes: [np.log(np.exp(a[0]).sum(axes))],
    _shifted_log_sum,
]


class _Method:
    """What one method of an algebra computes, to compare with what known functions do.

    Attributes:
        doubt: Why a comparison is only a sample, if it is.
    """

    def __init__(self, name: str, apply: Application, count: int, *, folds: bool = False) -> None:
        self._count, self._folds = count, folds
        self.doubt = ""
        try:
            self._results = self._results_of(apply)
        except UntraceableError as error:
            self.doubt = f"{name} {error}"
            try:
                self._results = self._results_of(apply)
            except UntraceableError:
                self._results = []

    def _results_of(self, apply: Application) -> list[Any]:
        if not self.doubt:
            return normal_forms(traced(apply, self._count, folds=self._folds))
        results = traced_in_one_shape(apply, self._count, _SMALL_TABLE, _ITS_FOLDED_AXES)
        return [(shape, normal_forms(cells)) for shape, cells in results]

    def agreements(self, known: Application) -> list[bool]:
        """Tell, for each result of a known function, whether the method gives the same."""
        expected = self._results_of(known)
        if len(expected) != len(self._results):
            return [False] * len(expected)
        return [mine == theirs for mine, theirs in zip(self._results, expected, strict=True)]

    def computes(self, known: Application) -> bool:
        return all(self.agreements(known))


class Recogniser:
    """Questions about an algebra whose valuations have `count` parts.

    Attributes:
        doubts: Why some of the answers so far rest on samples, in clauses.
    """

    def __init__(self, algebra: TableAlgebra[Any], count: int) -> None:
        self._algebra, self._count = algebra, count
        self.doubts: list[str] = []

    def mass_of_expectations(self) -> int:
        """Return which part is the probability, if all the others are expectations.

        That needs :func:`combine_expectations`, and sums as marginals. Otherwise raise
        :class:`NotApplicableError` with the reason.
        """
        if self._count < 2:
            raise NotApplicableError("a valuation is one table, not a probability and a utility")
        if is_plain(self._algebra, ExpectationAlgebra):
            return 0
        if not self.marginalizes_by_sums():
            raise NotApplicableError("marginalize_cells does not sum every part")
        combination = self._combination()
        products = combination.agreements(self._in_halves(lambda a, b: map(np.multiply, a, b)))
        if not any(products):
            raise NotApplicableError("no part combines as a probability, by products alone")
        mass = products.index(True)
        known = self._in_halves(functools.partial(combine_expectations, mass))
        agreements = combination.agreements(known)
        if not all(agreements):
            raise NotApplicableError(f"part {agreements.index(False)} is not an expectation")
        if self._sign_of_orient() != 1:
            raise NotApplicableError("orient changes the cells")
        return mass

    def cell_operation(self) -> tuple[str, int] | None:
        """Return how single tables combine, "+" or "*", and the sign of their order.

        The sign is 1 if greater cells are better, and -1 if smaller ones are. For any other
        combination or order, return ``None``.
        """
        if self._count > 1:
            return None
        if is_plain(self._algebra, LogSumProduct):
            return "+", 1
        (direction,) = directions_of(self._algebra, 1)
        if sign := _SIGNS.get(direction, 0) * self._sign_of_orient():
            combination = self._combination()
            if combination.computes(lambda cells, _: [cells[0] + cells[1]]):
                return "+", sign
            if combination.computes(lambda cells, _: [cells[0] * cells[1]]):
                return "*", sign
        return None

    def marginalizes_by_sums(self) -> bool:
        return self._marginal().computes(_sums)

    def doubt_log_sums(self) -> None:
        """Note a doubt unless the marginal is a log-sum-exp that is written in a known way."""
        marginal = self._marginal()
        if not marginal.doubt and not any(map(marginal.computes, _LOG_SUMS)):
            self.doubts.append("marginalize_cells is not written as a known log-sum-exp")

    def _combination(self) -> _Method:
        combine = self._in_halves(self._algebra.combine_cells)
        return self._noted(_Method("combine_cells", combine, 2 * self._count))

    def _marginal(self) -> _Method:
        marginalize = self._algebra.marginalize_cells
        return self._noted(_Method("marginalize_cells", marginalize, self._count, folds=True))

    def _sign_of_orient(self) -> int:
        """Return 1 if ``orient`` leaves cells as they are, -1 if it negates them, and else 0."""
        if not overridden(self._algebra, TableAlgebra, "orient"):
            return 1
        orient = self._noted(_Method("orient", lambda a, _: [self._algebra.orient(a[0])], 1))
        if orient.computes(lambda a, _: a):
            return 1
        return -1 if orient.computes(lambda a, _: [-a[0]]) else 0

    def _in_halves(self, combine: Combine) -> Application:
        return lambda cells, _: combine(cells[: self._count], cells[self._count :])

    def _noted(self, method: _Method) -> _Method:
        if method.doubt:
            self.doubts.append(method.doubt)
        return method
