"""Writing a formula in SMT-LIB 2, and asking z3 whether some numbers satisfy it.

z3 reads the very text that a report gives to a referee.
"""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from typing import Any

import numpy as np

from valalg.core.tracing.terms import bottom_up, in_order
from valalg.errors import TimeLimitError
from valalg.limits import Budget
from valalg.testing.proofs.formulas import Formula, conjuncts, unknowns_of

_SECONDS_FOR_CASES = 0.5
_LONGEST_TIMEOUT = 4e6  # in seconds; z3 counts milliseconds in 32 bits
_DIGITS = 20  # to which an irrational number of z3's is rounded; more than a float holds


def script(formula: Formula, sort: str) -> str:
    """Return the commands that assert a formula, whose unknowns are "Real" or "Int"."""
    lines = [f"(set-logic {_logic(formula, sort)})"]
    lines += [f"(declare-const {name} {sort})" for name in unknowns_of(formula)]
    uses = Counter(operand for part in in_order([formula]) for operand in part.operands)
    names: dict[str, str] = {}  # of the roots, tables and shared terms that have been declared

    def text_of(part: Formula, operands: list[str]) -> str:
        match part.operator:
            case "true":
                return "true"
            case "unknown":
                return str(part.detail)
            case "number":
                return _numeral(part.detail, sort)
            case "table" if part.detail[0] not in names:
                names[part.detail[0]] = part.detail[0]
                lines.extend(_table(*part.detail))
        head = part.detail[0] if part.operator == "table" else part.operator
        text = f"({head} {' '.join(operands)})"
        if part.operator == "root":
            text += str(part.detail)
        elif uses[part] < 2:
            return text
        if text not in names:
            names[text] = name = f"term{len(names)}"
            if part.operator == "root":
                lines.extend(_root(name, *operands, degree=part.detail))
            else:
                lines.append(f"(define-fun {name} () {'Bool' if part.is_boolean else sort} {text})")
        return names[text]

    assertions = [f"(assert {text})" for text in bottom_up(conjuncts(formula), text_of)]
    return "\n".join([*lines, *assertions])


def _logic(formula: Formula, sort: str) -> str:
    if sort == "Int":
        return "QF_UFLIA"
    # Told that the logic is QF_NRA, cvc5 gives up on some sums of products, but finishes quotients.
    is_polynomial = all(part.operator not in ("/", "ite", "root") for part in in_order([formula]))
    return "ALL" if is_polynomial else "QF_NRA"


def _numeral(value: Fraction, sort: str) -> str:
    if value < 0:
        return f"(- {_numeral(-value, sort)})"
    if value.denominator > 1:
        return f"(/ {value.numerator}.0 {value.denominator}.0)"
    return f"{value}.0" if sort == "Real" else str(value)


def _root(name: str, radicand: str, *, degree: int) -> list[str]:
    """SMT-LIB has no roots, so one is a new unknown whose power is known."""
    power = f"(* {' '.join([name] * degree)})"
    meaning = f"(=> (<= 0.0 {radicand}) (and (<= 0.0 {name}) (= {power} {radicand})))"
    return [f"(declare-const {name} Real)", f"(assert {meaning})"]


def _table(name: str, table: Any) -> list[str]:
    lines = [f"(declare-fun {name} ({' '.join(['Int'] * table.ndim)}) Int)"]
    for indices, entry in np.ndenumerate(table):
        value = _numeral(Fraction(int(entry)), "Int")
        lines.append(f"(assert (= ({name} {' '.join(map(str, indices))}) {value}))")
    return lines


class Z3:
    """A context of z3's own, so that one proof cannot affect another."""

    def __init__(self) -> None:
        try:
            import z3
        except ImportError:
            raise ImportError(
                'proofs for real cells need z3: in the checkout, pip install ".[proofs]"'
            ) from None
        self._z3, self._context = z3, z3.Context()

    def solution(self, formula: Formula, budget: Budget) -> dict[str, Fraction] | None:
        """Return real numbers that satisfy a formula, or ``None`` if it is proved that none do.

        Raises:
            TimeLimitError: If z3 cannot tell in time.
        """
        z3, text = self._z3, script(formula, "Real")
        # The first is quick where there are many cases. The second is complete, given the time.
        attempts = [
            (z3.SimpleSolver(ctx=self._context), _SECONDS_FOR_CASES),
            (z3.SolverFor("QF_NRA", ctx=self._context), _LONGEST_TIMEOUT),
        ]
        for solver, seconds in attempts:
            budget.check_time()
            solver.from_string(text)
            solver.set(timeout=1 + int(1000 * min(seconds, budget.time_left)), ctrl_c=False)
            answer = self._checked(solver)
            if answer == z3.unsat:
                return None
            if answer == z3.sat:
                return self._values(solver.model(), unknowns_of(formula))
        raise TimeLimitError("z3 could not tell in time")

    def _checked(self, solver: Any) -> Any:
        """Solve in a thread, so that Ctrl-C reaches this one. z3 would take it for a time-out."""
        with ThreadPoolExecutor(1) as worker:
            try:
                return worker.submit(solver.check).result()
            except KeyboardInterrupt:
                self._context.interrupt()
                raise

    def _values(self, model: Any, names: list[str]) -> dict[str, Fraction]:
        values = {}
        for name in names:
            value = model.eval(self._z3.Real(name, self._context), model_completion=True)
            rational = value.approx(_DIGITS) if self._z3.is_algebraic_value(value) else value
            values[name] = rational.as_fraction()
        return values
