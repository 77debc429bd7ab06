"""The domain of all real cells that meet a condition. z3 decides its formulas."""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from typing_extensions import override

from valalg.core.algebra.shapes import in_parts
from valalg.core.algebra.table_algebra import TableAlgebra
from valalg.core.tracing.running import traced
from valalg.core.tracing.terms import Reduction, Term, UntraceableError
from valalg.errors import InputError, TimeLimitError
from valalg.limits import Budget
from valalg.tables import Parts
from valalg.testing.proofs.arithmetic import MAXIMA, MINIMA, as_boolean, as_real, on_cells, reduced
from valalg.testing.proofs.domain import Cell, Domain, Example, Pairs, scale_of
from valalg.testing.proofs.formulas import (
    ONE,
    ZERO,
    Formula,
    all_of,
    if_else,
    is_defined,
    number,
    unknown,
)
from valalg.testing.proofs.obligations import Obligation
from valalg.testing.proofs.small_numbers import small_solutions
from valalg.testing.proofs.smtlib import Z3
from valalg.testing.proofs.tracing import Traces, reductions_in

Where = Callable[..., Any]

# The cells on which traces are compared with the real methods. Their sums are exact in floats.
_ORDINARY = [0, 1, 2, 3, 40, 0.5, 0.25, -1, -2.5]
_SPECIAL = [0, -0.0, 1, 2.0**-300, 2.0**300, math.inf, -math.inf, math.nan]
_SAMPLE_SIZE = 64

# z3's own counterexample often misses by too little for floats to show. It is asked for this much.
_MARGIN = Fraction(1, 1000)


class RealCells(Domain):
    """The cells whose parts are real numbers for which ``where(*parts)`` holds."""

    sort = "Real"

    def __init__(self, algebra: TableAlgebra[Any], count: int, where: Where | None) -> None:
        super().__init__(algebra, count)
        self._where = where or _is_not_negative
        self._condition = _traced_condition(self._where, count)
        self._traces = Traces(algebra, _samples(count))
        self._z3 = Z3()
        self._margin = Fraction(0)

    @override
    def some_cells(self) -> Parts:
        return tuple(np.ones((self.count, 1)))

    @override
    def cell(self, name: str) -> Cell:
        return tuple([unknown(f"{name}_{part}") for part in range(self.count)])

    @override
    def is_allowed(self, a: Cell) -> Formula:
        (condition,) = on_cells([self._condition], [tuple(map(as_real, a))])
        return is_defined([*a, condition]) & condition

    @override
    def times(self, a: Cell, b: Cell) -> Cell:
        with _named("combine_cells"):
            return tuple(on_cells(self._combination, [a + b]))

    @override
    def marginal(self, *cells: Cell) -> Cell:
        with _named("marginalize_cells"):
            return tuple(on_cells(self._marginal, cells))

    @functools.cached_property
    def _combination(self) -> list[Term]:
        self._try_on_booleans(lambda a: on_cells(self._traces.combination, [a + a]))
        return self._traces.combination

    @functools.cached_property
    def _marginal(self) -> list[Term]:
        self._try_on_booleans(lambda a: on_cells(self._traces.marginal, [a]))
        return self._traces.marginal

    def _try_on_booleans(self, operation: Callable[[Cell], object]) -> None:
        """Raise an error if Booleans that a method returns would not act as 0 and 1 in another."""
        a = self.cell("a")
        for _ in range(self.count):  # each pass may find that one more part can be Boolean
            results = [a]
            with contextlib.suppress(UntraceableError):
                results.append(tuple(on_cells(self._traces.combination, [a + a])))
            with contextlib.suppress(UntraceableError):
                results.append(tuple(on_cells(self._traces.marginal, [a])))
            a = tuple(
                [max(part, key=lambda x: x.is_boolean) for part in zip(*results, strict=True)]
            )
        operation(a)

    # --- Comparing cells ---

    @override
    def equal(self, a: Cell, b: Cell) -> Formula:
        pairs = zip(map(as_real, a), map(as_real, b), strict=True)
        return all_of([is_defined(a + b), *(x.equals(y) for x, y in pairs)])

    @override
    def leq(self, a: Cell, b: Cell, directions: Sequence[str]) -> Formula:
        return self._compared(a, b, directions, lambda x, y: x <= y)

    def _compared(
        self, a: Cell, b: Cell, directions: Sequence[str], at_most: Callable[..., Formula]
    ) -> Formula:
        """Return the condition that `at_most` holds in each column, as `oriented` lays them out."""
        with _named("orient"):
            a, b = (tuple(map(as_real, on_cells(self._traces.orientation, [x]))) for x in (a, b))
        conditions = [is_defined(a + b)]
        for x, y, direction in zip(a, b, directions, strict=True):
            if direction != "min":
                conditions.append(at_most(x, y))
            if direction != "max":
                conditions.append(at_most(ZERO - x, ZERO - y))
        return all_of(conditions)

    @override
    def loses_more(self, given: Pairs, claimed: Pairs, directions: Sequence[str]) -> Formula:
        in_logarithms = scale_of(self.algebra) == "log"
        loss = unknown("log_alpha" if in_logarithms else "alpha")

        def within(pairs: Pairs, loss: Formula) -> Formula:
            def at_most(x: Formula, y: Formula) -> Formula:
                if in_logarithms:
                    return x <= y + loss
                # A cost is divided by α. Both sides are multiplied by it, to keep to polynomials.
                return if_else(y < ZERO, x * loss - y, x - y * loss) <= ZERO

            return all_of(self._compared(a, b, directions, at_most) for a, b in pairs)

        is_a_loss = loss >= (ZERO if in_logarithms else ONE)
        lenient = loss * number(1 + self._margin) if self._margin else loss
        return all_of([is_a_loss, within(given, loss), ~within(claimed, lenient)])

    @override
    def claim(self, obligation: Obligation, a: Cell, b: Cell, directions: Sequence[str]) -> Formula:
        if not self._margin:
            return super().claim(obligation, a, b, directions)

        def nearly_at_most(x: Formula, y: Formula) -> Formula:
            return x <= y + number(self._margin) * abs(y)

        if obligation.relation == "≤":
            return self._compared(a, b, directions, nearly_at_most)
        pairs = zip(map(as_real, a), map(as_real, b), strict=True)
        return all_of(nearly_at_most(x, y) & nearly_at_most(y, x) for x, y in pairs)

    # --- Whether the marginal is a fold ---

    @override
    def reductions_unlike_a_fold(self, a: Cell, b: Cell) -> Iterator[Formula]:
        """Each reduction must give for the one cell a ⊕ b what it gives for the two.

        By induction it then gives for a whole table what it does for the fold of its cells. That
        is plain for a sum or a maximum, and also covers a weighted mean or a count of ties.
        """
        both = self.marginal(a, b)
        for reduction in reductions_in(self._marginal):
            inner, known = self._of_a_larger_table(reductions_in(reduction.operands), a, b)
            x, y, of_both = (
                on_cells(reduction.operands, [cell], inner)[0] for cell in (a, b, both)
            )
            apart, together = (reduced(reduction.function, cells) for cells in ([x, y], [of_both]))
            yield known & ~self.equal((apart,), (together,))

    def _of_a_larger_table(
        self, reductions: list[Reduction], a: Cell, b: Cell
    ) -> tuple[dict[Term, Formula], Formula]:
        """Return unknowns for some reductions of a table with a and b in it, and what is known."""
        values: dict[Term, Formula] = {}
        known = []
        for index, reduction in enumerate(reductions):
            value = unknown(f"reduction{index}")
            for cell in a, b:
                x = as_real(on_cells(reduction.operands, [cell], values)[0])
                if reduction.function in MAXIMA:
                    known.append(x <= value)
                if reduction.function in MINIMA:
                    known.append(value <= x)
            is_boolean = on_cells([reduction], [a])[0].is_boolean
            values[reduction] = as_boolean(value) if is_boolean else value
        return values, all_of(known)

    # --- Deciding, and finding examples ---

    @override
    def is_satisfiable(self, formula: Formula, budget: Budget) -> bool:
        return self._z3.solution(formula, budget) is not None

    @override
    def examples(
        self, obligation: Obligation, directions: Sequence[str], budget: Budget
    ) -> Iterator[Example]:
        violation = self.violation(obligation, directions)
        for values in small_solutions(violation):
            yield self._example(obligation, values)
        lenient = copy.copy(self)
        lenient._margin = _MARGIN
        for formula, share in (lenient.violation(obligation, directions), 0.5), (violation, 1):
            with contextlib.suppress(TimeLimitError, OverflowError):  # it may be beyond floats
                if (solution := self._z3.solution(formula, budget.share(share))) is not None:
                    yield self._example(obligation, solution)

    def _example(self, obligation: Obligation, values: Mapping[str, Any]) -> Example:
        return {
            name: tuple([np.array([float(values.get(x.detail, 0))]) for x in self.cell(name)])
            for name in obligation.cell_names
        }

    @override
    def allows(self, parts: Parts) -> bool:
        reals = [part.astype(float) for part in parts]
        return bool(np.isfinite(reals).all() and np.all(self._where(*reals)))


def _is_not_negative(*parts: Any) -> Any:
    return functools.reduce(np.logical_and, [part >= 0 for part in parts])


def _traced_condition(where: Where, count: int) -> Term:
    def apply(parts: Parts, _: Any) -> list[Any]:
        condition = where(*parts)
        is_constant = type(condition) is bool  # as in lambda x: True
        return [(parts[0] == parts[0]) & condition if is_constant else condition]

    try:
        (term,) = traced(apply, count)
        (condition,) = on_cells([term], [[ZERO] * count])
    except UntraceableError as error:
        raise InputError(
            f"where must compare the {in_parts({count})} of a cell (see parts=), as "
            f"lambda p: (p >= 0) & (p <= 1) does for one. This one cannot be used: {error}"
        ) from None
    if not condition.is_boolean:
        raise InputError("where must return a comparison, as in lambda p: p >= 0, not a number")
    return term


def _samples(count: int) -> list[Parts]:
    draw = np.random.default_rng(0)
    ordinary, special = (draw.choice(pool, (count, _SAMPLE_SIZE)) for pool in (_ORDINARY, _SPECIAL))
    return [tuple(ordinary), tuple(special), tuple(ordinary.astype(int))]


@contextlib.contextmanager
def _named(method: str) -> Iterator[None]:
    """Say in which method something has no formula."""
    try:
        yield
    except UntraceableError as error:
        is_named = str(error).startswith(method)
        raise error if is_named else UntraceableError(f"in {method}, {error}") from None
