"""Recognising a question whose valuations are a Bayesian network and some utilities.

The algebra must combine as the paper's does, (p, u) ⊗ (q, v) = (pq, pv + qu), with any number of
parts like u, and marginalize by sums. Each valuation must be a conditional distribution (p, 0) or a
utility (1, u).
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from typing_extensions import override

from valalg import tolerances
from valalg.core.algebra.table_algebra import directions_of
from valalg.engine.arcs import assign_heads
from valalg.engine.question import Pick, States
from valalg.engine.recogniser import Recogniser, combine_expectations
from valalg.engine.tabular import Tabular
from valalg.engine.tasks import Form
from valalg.errors import InputError, LimitError, NotApplicableError
from valalg.limits import Budget
from valalg.methods.expected_sum.model import ExpectedSum
from valalg.tables import Array, Table, Variable
from valalg.tables.table import constant


class Expectations(Form):
    """A question in that form. If it has another, this raises ``NotApplicableError``.

    Attributes:
        mass: The position of the part that is the probability.
        sums: One for each other part, with greater being better. Their terms have the same scopes.
        size: The sum of the largest absolute cell of every utility.
    """

    def __init__(self, tabular: Tabular) -> None:
        self.tabular, count = tabular, len(tabular.valuations[0])
        recogniser = Recogniser(tabular.algebra, count)
        self.mass = recogniser.mass_of_expectations()
        self.doubts = recogniser.doubts
        directions = directions_of(tabular.algebra, count)
        if tabular.question.convex:
            directions = ["max"] * count
        others = [part for part in range(count) if part != self.mass]
        if unordered := [part for part in others if directions[part] == "equal"]:
            raise NotApplicableError(f"the direction of part {unordered[0]} is 'equal'")
        self._signs = [1 if directions[part] == "max" else -1 for part in others]
        conditionals, terms = self._split(others)
        chances = _by_head(conditionals, tabular)
        decisions = {policies.variable: policies for policies in tabular.policies}
        self.sums: list[ExpectedSum] = []
        for part, sign in enumerate(self._signs):
            utilities = [term[part] if sign > 0 else term[part] * -1 for term in terms]
            self.sums.append(ExpectedSum(chances, decisions, utilities))
        self.size = sum(float(abs(table.values).max()) for term in terms for table in term)
        if not self.size < tolerances.LARGEST_TO_SHIFT:
            raise NotApplicableError(
                f"the utilities add up to more than {tolerances.LARGEST_TO_SHIFT}"
            )
        try:
            self.sums[0].order  # noqa: B018
        except InputError:
            raise NotApplicableError("the distributions and policies form a cycle") from None
        if not tabular.question.is_native:
            trials, combine = (
                tabular.question.trials,
                functools.partial(combine_expectations, self.mass),
            )
            if not (trials.combines_as(combine) and trials.folds_as(np.add.reduce)):
                raise NotApplicableError("on these cells the algebra does not compute expectations")

    def _split(self, others: list[int]) -> tuple[list[Table], list[list[Table]]]:
        """Return each p of a valuation (p, 0), and the utilities of each (1, u)."""
        conditionals, terms = [], []
        if not self.tabular.question.tolerance.relative:
            raise NotApplicableError("its numbers are exact, and would be rounded to floats")
        for parts in self.tabular.in_floats():
            p, utilities = parts[self.mass], [parts[k] for k in others]
            has_utility = not all(_is_everywhere(0, table.values) for table in utilities)
            if not _is_everywhere(1, p.values):
                if has_utility:
                    raise NotApplicableError(f"the valuation over {_names(p)} mixes p and u")
                conditionals.append(p)
            elif has_utility:
                terms.append([_over(p.variables, table) for table in utilities])
        return conditionals, terms

    def unseen(self, value: float) -> float:
        """Return the most that underflow may have changed an expectation of about this size."""
        most = tolerances.UNDERFLOWED_PROBABILITY * max(1.0, self.size)
        return (
            most
            if tolerances.EXPECTATION_ROUNDING * abs(value) < most and self._may_underflow
            else 0.0
        )

    @functools.cached_property
    def _may_underflow(self) -> bool:
        """Whether the least likely case, times the smallest utility, is too small for a float."""

        def log_least(table: Table) -> float:
            return math.log(abs(table.values).min(where=table.values != 0, initial=1))

        smallest_term = min([0, *(log_least(u) for model in self.sums for u in model.utilities)])
        least_likely = sum(map(log_least, self.sums[0].chances.values()))
        return least_likely + smallest_term < math.log(tolerances.UNDERFLOWED_PROBABILITY)

    def valuation(self, *expectations: float) -> Any:
        """Return what a strategy with these expectations gives."""
        cells = [sign * value for sign, value in zip(self._signs, expectations, strict=True)]
        cells.insert(self.mass, 1.0)
        return self.tabular.algebra.from_parts(tuple([Table((), c) for c in cells]))

    def point(self, valuation: Any) -> list[float]:
        """Undo :meth:`valuation`."""
        cells = [float(table) for table in self.tabular.algebra.parts(valuation)]
        del cells[self.mass]
        return [sign * cell for sign, cell in zip(self._signs, cells, strict=True)]

    @override
    def discrepancy(
        self, pick: Pick, budget: Budget, expectations: Sequence[float] | None = None
    ) -> float:
        """Return how far a pick's valuation is from `expectations`, or else from those of the sums.

        That is ``inf`` unless rounding is seen to explain it.
        """
        states, agreement = self.tabular.states(pick), self.tabular.agreement
        if expectations is None:
            expectations = [model.value(states, budget) for model in self.sums]
        if not abs(float(self.tabular.algebra.parts(pick.valuation)[self.mass]) - 1) <= agreement:
            return math.inf
        differences = abs(np.subtract(self.point(pick.valuation), expectations))
        for model, expected, difference in zip(self.sums, expectations, differences, strict=True):
            beyond_underflow = difference - tolerances.UNDERFLOWED_PROBABILITY * max(1.0, self.size)
            is_close = beyond_underflow <= agreement * abs(expected)
            if not (is_close or beyond_underflow <= agreement * _size_met(model, states, budget)):
                return math.inf
        return float(differences.max())

    def weighted(self, weights: Sequence[float]) -> ExpectedSum:
        """Return a weighted sum of the expectations, as one."""
        terms = []
        for alike in zip(*(model.utilities for model in self.sums), strict=True):
            cells = sum(weight * u.values for weight, u in zip(weights, alike, strict=True))
            terms.append(Table(alike[0].variables, cells))
        return attrs.evolve(self.sums[0], utilities=[term for term in terms if term.values.any()])

    def score(self, *expectations: float) -> Any:
        """Return the caller's score for a strategy with these expectations."""
        return self.tabular.question.score(self.valuation(*expectations))


def _size_met(model: ExpectedSum, states: States, budget: Budget) -> float:
    """Return the expectation of the utilities' sizes, or a bound on it if there is no room."""
    sizes = [Table(table.variables, abs(table.values)) for table in model.utilities]
    in_size = attrs.evolve(model, utilities=sizes)
    try:
        return in_size.value(states, budget)
    except LimitError:
        return in_size.ceiling


def _is_everywhere(number: int, cells: Array) -> bool:
    # With no strides the array is one number, broadcast, and need not be read again.
    return cells.item(0) == number and (not any(cells.strides) or bool((cells == number).all()))


def _over(axes: tuple[Variable, ...], table: Table) -> Table:
    return table if table.variables == axes else Table(axes, table.aligned(axes))


def _names(table: Table) -> str:
    return f"[{', '.join(variable.name for variable in table.variables)}]"


def _by_head(tables: list[Table], tabular: Tabular) -> dict[Variable, Table]:
    """Return each chance variable's distribution, with that variable as its last axis."""
    unknown = [v for v in tabular.question.variables if v not in tabular.chosen]
    chances = {v: constant(1.0, (v,)) for v in unknown if v.size == 1}
    candidates = [
        [v for v in table.variables if v.size > 1 and v not in tabular.chosen] for table in tables
    ]
    heads = {index: head for head, index in assign_heads(candidates, guess=False).items()}
    for index, table in enumerate(tables):
        if index in heads and table.variables[-1] != heads[index]:
            table = _over((*[v for v in table.variables if v != heads[index]], heads[index]), table)
        if index not in heads or not _is_a_distribution(table.values):
            raise NotApplicableError(
                f"the table over {_names(table)} is not the distribution of one more variable"
            )
        chances[heads[index]] = table
    if missing := [v for v in unknown if v not in chances]:
        raise NotApplicableError(f"{missing[0].name!r} has no distribution and no Policies")
    return chances


def _is_a_distribution(cells: Array) -> bool:
    sums = np.add.reduce(cells, axis=-1, keepdims=True)
    return bool(cells.min() >= 0 and abs(sums - 1).max() <= tolerances.EXPECTATION_ROUNDING)
