"""When every variable is chosen blind, and cells add or multiply, there is a sum to maximise."""

import functools
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from valalg.algebra.guarded import combined_cells, hides_its_range
from valalg.algebra.symbolic import cell_operation
from valalg.algebra.table_algebra import TableAlgebra, full_parts
from valalg.branching.best_first import Outcome, Progress
from valalg.optimization.sums import maximize_sum
from valalg.questions.question import Pick, Question
from valalg.questions.tabular import Tabular
from valalg.tables import Array, Parts, Table
from valalg.tables.wide_floats import WideFloat
from valalg.tables.widened import narrowed

_EXACT_INTEGERS = 2**40  # sums up to this stay far within half a unit, as floats
_LARGEST_SUM = 1e300  # shifting costs among the tables must not overflow


@attrs.frozen
class Assignment:
    """The tables of `problem` as `terms`, of which more is better.

    Attributes:
        whole: Whether all are integers, so that a bound may be rounded down.
    """

    problem: Tabular
    terms: list[Table]
    multiplies: bool
    sign: int
    whole: bool

    @staticmethod
    def may_suit(question: Question) -> bool:
        """Tell from the scopes alone."""
        chosen = {own.variable for own in question.policies.values() if not own.given}
        blind = len(chosen) == len(question.policies) and all(
            map(chosen.issuperset, question.scopes)
        )
        return blind and question.ordering == "best" and isinstance(question.algebra, TableAlgebra)

    @classmethod
    def of(cls, problem: Tabular) -> "Assignment | None":
        """Return ``None`` unless the algebra and the numbers allow it."""
        if len(problem.tables[0].parts) > 1 or not (found := cell_operation(problem.algebra)):
            return None
        multiplies, sign = found[0] == "*", found[1]
        arrays = [full_parts(stack)[0][0, ...] for stack in problem.tables]
        whole = all(cells.dtype.kind == "i" for cells in arrays)
        if whole and (
            multiplies or sum(abs(c.astype(float)).max() for c in arrays) > _EXACT_INTEGERS
        ):
            return None
        if not all(cells.dtype.kind == "i" or cells.dtype == float for cells in arrays):
            return None
        with np.errstate(all="ignore"):
            worths = [sign * (np.log(cells) if multiplies else cells * 1.0) for cells in arrays]
        sizes = [float(abs(cells).max(where=cells != -np.inf, initial=0)) for cells in worths]
        if not sum(sizes) < _LARGEST_SUM:
            return None
        terms = [Table(stack.axes, own) for stack, own in zip(problem.tables, worths, strict=True)]
        for own in problem.policies:
            allowed = own.allowed or Table([own.variable], np.ones(own.variable.size))
            terms.append(Table(allowed.variables, np.where(allowed.values, 0.0, -np.inf)))
        return cls(problem, terms, multiplies, sign, whole)

    def solve(
        self,
        *,
        good_enough: Callable[[float, float], bool],
        progress: Callable[[Progress], object] | None,
        **options: Any,
    ) -> Outcome[Pick]:
        """Run :func:`maximize_sum`, with values and bounds as scores."""

        def report(state: Progress) -> None:
            assert progress is not None
            value, bound = self._score(state.value), self._score(state.upper_bound)
            progress(attrs.evolve(state, value=value, upper_bound=bound))

        found = maximize_sum(
            self.terms,
            tolerance=0.5 * self.whole,
            good_enough=lambda value, bound: good_enough(self._score(value), self._score(bound)),
            progress=progress and report,
            **options,
        )
        problem, states = self.problem, found.solution
        if found.value == -math.inf:  # every choice may tie, but `allowed` must still hold
            states |= {v: int(t.values) for v, t in problem.question.first_pick().policies.items()}
        cells: list[Parts] = [
            (full_parts(s)[0][(slice(None), *map(states.get, s.axes))],) for s in problem.tables
        ]
        combine = functools.partial(
            combined_cells, problem.algebra, hides=hides_its_range(problem.algebra, 1)
        )
        valuation = self._valuation(*functools.reduce(combine, cells))
        pick = problem.pick({v: Table((), state) for v, state in states.items()})
        value = problem.question.score(valuation)
        bound = value if found.optimal else max(value, self._score(found.upper_bound))
        return Outcome(
            solution=pick._replace(valuation=valuation),
            value=value,
            upper_bound=bound,
            stopped=found.stopped,
            nodes=found.nodes,
            seconds=found.seconds,
        )

    def _valuation(self, cell: Array) -> Any:
        return self.problem.algebra.from_parts((Table((), cell.reshape(())),))

    def _score(self, worth: float) -> Any:
        if self.whole and math.isfinite(worth):
            return self.problem.question.score(
                self._valuation(np.array(self.sign * math.floor(worth + 0.25)))
            )
        if worth == -math.inf:
            return worth
        cell = WideFloat(self.sign * worth).exp() if self.multiplies else self.sign * worth
        return self.problem.question.score(self._valuation(narrowed(np.array(cell))))
