"""The mean less a multiple of the variance."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import attrs
from typing_extensions import override

from instances.limid.criteria.base import Criterion, as_names, finite, shown
from instances.limid.criteria.of_means import Mean
from instances.limid.criteria.statement import (
    Expectation,
    Reading,
    Statement,
    chances_of,
    choices_of,
    sets_for,
)
from instances.limid.criteria.totals import Extension, utilities_of
from instances.limid.tables import base_of, cancellation, extremes
from valalg import Table, TableAlgebra
from valalg.envelope import ExpectedSum
from valalg.tables import Parts


class Moments(TableAlgebra[Any]):
    """(p, u, s): a probability, and its products with a sum and with the square of that sum.

    It has no useful order, but is linear in each argument, so use it with ``convex=True``.
    """

    ordered = False

    @override
    def combine_cells(self, a: Parts, b: Parts, /) -> Parts:
        (p, u, s), (q, v, t) = a, b
        return p * q, p * v + q * u, p * t + 2 * u * v + q * s

    @override
    def marginalize_cells(self, a: Parts, axes: tuple[int, ...], /) -> Parts:
        return tuple(part.sum(axes) for part in a)


@attrs.frozen(repr=False, order=False)
class MeanVariance(Criterion):
    """The mean of the total, less `aversion` times its variance."""

    algebra = Moments()

    aversion: float = attrs.field(converter=finite)
    of: tuple[str, ...] | None = attrs.field(default=None, converter=as_names)

    def __repr__(self) -> str:
        return shown(self, self.aversion, of=self.of)

    @override
    def _guide(self) -> Criterion:
        return Mean(self.of)

    @property
    @override
    def _is_below_its_guide(self) -> bool:
        return self.aversion >= 0

    @override
    def _statement(self, extension: Extension, floor: float) -> Statement:
        diagram = extension.diagram
        if self.aversion < 0:  # the score is then not convex
            return super()._statement(extension, floor)
        utilities = utilities_of(diagram, self.of)
        centred = [table - base_of(table) for table in utilities]
        model = ExpectedSum(chances_of(diagram), choices_of(diagram), centred)
        offset = math.fsum(map(base_of, utilities))
        return Statement(
            algebra=self.algebra,
            sets=sets_for(model, [(1.0, u, u * u) for u in centred], 2),
            score=functools.partial(_of_moments, self.aversion, offset),
            convex=True,
            tolerance=cancellation(utilities),
        )

    @override
    def _reading(self, extension: Extension, floor: float) -> Reading:
        """Beside other criteria, it is read from the means of the total and of its square."""
        utilities = utilities_of(extension.diagram, self.of)
        bases, trial = list(map(base_of, utilities)), attrs.evolve(extension)
        trial.total([table - base for table, base in zip(utilities, bases, strict=True)])
        if trial.is_rounded:  # the square must then rise with the total
            bases = [float(table.values.min()) for table in utilities]
        terms = [table - base for table, base in zip(utilities, bases, strict=True)]
        is_averse = self.aversion >= 0
        square = extension.total(terms, is_good=not is_averse) ** 2
        sums = [terms, [-square if is_averse else square]]
        if not is_averse or extremes(terms)[0] < 0:  # a smaller mean can then be the better
            sums.append([-table for table in terms])
        score = functools.partial(
            _averse if is_averse else _seeking, self.aversion, math.fsum(bases)
        )
        return Reading([Expectation(extension.diagram, own) for own in sums], score)


def _of_moments(aversion: float, offset: float, valuation: Sequence[Table]) -> float:
    _, mean, square = map(float, valuation)
    return offset + mean - aversion * (square - mean * mean)


def _averse(
    aversion: float, offset: float, mean: float, negated_square: float, negated_mean: float = 0.0
) -> float:
    return offset + mean - aversion * max(0.0, -negated_square - max(0.0, mean, negated_mean) ** 2)


def _seeking(
    aversion: float, offset: float, mean: float, square: float, negated_mean: float
) -> float:
    return offset + mean - aversion * (square - min(0.0, mean, negated_mean) ** 2)
