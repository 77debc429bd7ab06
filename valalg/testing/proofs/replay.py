"""Confirming a counterexample on the algebra's real methods, with real tables."""

import contextlib
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from valalg.core.algebra.contents import evened
from valalg.core.algebra.table_algebra import TableAlgebra, oriented
from valalg.errors import LimitError
from valalg.tables import Table
from valalg.testing.proofs.domain import Domain, Example, least_loss, scale_of
from valalg.testing.proofs.obligations import Obligation
from valalg.testing.subject import ROUNDING

_BY_LITTLE = "The difference is as small as rounding."


class Counterexample(NamedTuple):
    """The fields of a :class:`LawResult` that show a failure."""

    inputs: Mapping[str, Any]
    left: Any
    right: Any
    note: str


def confirmed(
    domain: Domain, obligation: Obligation, examples: Iterable[Example]
) -> Counterexample | None:
    """Return the first example on which the real methods clearly fail, or else fail at all."""
    faint = None
    with contextlib.suppress(LimitError):
        for example in examples:
            # An example on which the user's own code raises an error confirms nothing.
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                found = _replayed(domain, obligation, example)
                if found and not found.note:
                    return found
                faint = faint or found
    return faint


def _replayed(domain: Domain, obligation: Obligation, example: Example) -> Counterexample | None:
    algebra: Any = domain.algebra
    valuations = {
        name: _valuation(algebra, names, example) for name, names in obligation.tables.items()
    }
    given = [(valuations[a], valuations[b]) for a, b in obligation.given]
    left, right = obligation.sides(algebra, **valuations)
    inputs: dict[str, Any] = {**valuations, **obligation.scopes}

    if obligation.relation == "allowed":
        is_allowed = domain.allows(tuple([table.values.ravel() for table in algebra.parts(left)]))
        return None if is_allowed else Counterexample(inputs, left, "an allowed cell", "")
    if obligation.relation == "≤_α":
        inputs["α"] = alpha = _least_alpha(algebra, *given[0])
        if alpha == math.inf or algebra.leq_alpha(left, right, alpha):
            return None
        is_faint = algebra.leq_alpha(left, right, alpha * (1 + ROUNDING.relative))
    else:
        holds = algebra.leq if obligation.relation == "≤" else lambda a, b: _equal(algebra, a, b)
        if not all(algebra.leq(a, b) for a, b in given) or holds(left, right):
            return None
        is_faint = holds(*evened(left, right, ROUNDING.relative, 0))
    return Counterexample(inputs, left, right, _BY_LITTLE if is_faint else "")


def _valuation(algebra: TableAlgebra[Any], names: Table, example: Example) -> Any:
    cells = [example[name] for name in names.values.flat]
    arrays = [np.concatenate(part).reshape(names.values.shape) for part in zip(*cells, strict=True)]
    return algebra.from_parts(tuple([Table(names.variables, array) for array in arrays]))


def _equal(algebra: TableAlgebra[Any], a: Any, b: Any) -> bool:
    pairs = zip(algebra.parts(a), algebra.parts(b), strict=True)
    return all(np.array_equal(x.values, y.values) for x, y in pairs)


def _least_alpha(algebra: Any, a: Any, b: Any) -> float:
    """Return the least float α for which a ≤_α b, or infinity if there is none."""

    def entries(valuation: Any) -> list[Any]:
        columns = oriented(algebra, tuple([t.values.ravel() for t in algebra.parts(valuation)]))
        return [entry for column in columns for entry in column.tolist()]

    scale = scale_of(algebra)
    loss = least_loss(scale, zip(entries(a), entries(b), strict=True))
    alpha = math.exp(loss) if scale == "log" else float(loss)
    rounded_up = alpha * (1 + ROUNDING.absolute)
    return next((x for x in (alpha, rounded_up) if algebra.leq_alpha(a, b, x)), math.inf)
