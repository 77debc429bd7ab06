"""The (p, u) valuations of Definitions 8, 9 and 13."""

import attrs
import numpy as np
from typing_extensions import override

from valalg import ExpectationAlgebra, InputError, Table


@attrs.frozen
class Valuation:
    """A probability part and a utility part over one scope. A4 needs both to be at least 0."""

    p: Table
    u: Table

    def __attrs_post_init__(self) -> None:
        if self.p.variables != self.u.variables and self.p.scope != self.u.scope:
            raise InputError("the two parts of a valuation must have one scope")

    @classmethod
    def of_probability(cls, p: Table) -> "Valuation":
        """Return (p, 0)."""
        return cls(p, _constant(0, p))

    @classmethod
    def of_utility(cls, u: Table) -> "Valuation":
        """Return (1, u)."""
        return cls(_constant(1, u), u)


def _constant(number: int, like: Table) -> Table:
    cell = np.array(number, like.values.dtype)
    return Table(like.variables, np.broadcast_to(cell, like.values.shape))


class LimidAlgebra(ExpectationAlgebra[Valuation]):
    """(p, u) ⊗ (q, v) = (pq, pv + qu). Marginalization sums both parts, and order is cellwise."""

    @override
    def parts(self, a: Valuation, /) -> tuple[Table, ...]:
        return a.p, a.u

    @override
    def from_parts(self, parts: tuple[Table, ...], /) -> Valuation:
        return Valuation(*parts)
