""":func:`valalg.ranked`: the choices from some sets, best first, for any algebra.

It is the :class:`Ranking` whose solver is :func:`valalg.optimize`. If the question is a sum of
logarithms that is narrow enough, one propagation of max-marginals bounds all the new cells of a
split. Most of them then never need solving.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, cast

import attrs
import numpy as np
from typing_extensions import override

from valalg import costs, tolerances
from valalg.core.algebra.logarithms import LogSumProduct, Maxima
from valalg.core.algebra.protocols import V, ValuationAlgebra
from valalg.core.algebra.sets import Policies, allowed_states
from valalg.core.fusion.loop import as_sets
from valalg.core.planning.ordering import THRIFTY
from valalg.core.planning.plans import Plan, plan
from valalg.core.propagation.one_call import complements, eliminate
from valalg.engine.question import Question
from valalg.engine.scheduler import CONTRADICTED
from valalg.engine.tasks import Task
from valalg.errors import InputError, LimitError, NotApplicableError
from valalg.limits import Budget, affordable
from valalg.methods.log_sum.view import SumPart, SumView
from valalg.optimization.optimizing import optimize, simplified
from valalg.optimization.optimum import Optimum
from valalg.optimization.ranking import Cell, Ranking, Taken
from valalg.tables import Table, Variable


def ranked(
    algebra: ValuationAlgebra[V],
    sets: Iterable[Sequence[V] | Policies],
    *,
    score: Callable[[V], Any] | None = None,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    **options: Any,
) -> Iterator[Optimum[V]]:
    """Yield every feasible choice once, best first. Each is found only when it is asked for.

    The `upper_bound` and `optimal` of each speak of the choices that have not come before it.

    Args:
        algebra: As for :func:`optimize`.
        sets: As for :func:`optimize`. Policies that differ in any row are different choices.
        score: As for :func:`optimize`.
        time_limit: Seconds of work in all. Once they are spent, it yields the answers that it has
            already found, which may be unproved, and then raises :class:`TimeLimitError`.
        memory_limit: Bytes. The default is 2 GB.
        options: Any other options of :func:`optimize`, except `start`.
    """
    if "start" in options:
        raise InputError("a ranking takes no start")
    limits = {"time_limit": time_limit, "memory_limit": memory_limit}
    return _RankingOfSets(algebra, as_sets(sets), options | {"score": score}, limits)


class _RankingOfSets(Ranking[Optimum[Any]]):
    """The ranking of choices from sets.

    A cell holds only :class:`Policies`. So each listed set of several members gets a *selector*: a
    variable that is given nothing, and whose states are the members.
    """

    def __init__(
        self, algebra: Any, sets: list[Any], options: dict[str, Any], limits: dict[str, Any]
    ) -> None:
        self._algebra, self._sets, self._options = algebra, sets, options
        self._has_ceilings = not options.get("convex")
        choices = {
            slot: members for slot, members in enumerate(sets) if isinstance(members, Policies)
        }
        # A selector's name is longer than that of any chosen variable, so they cannot clash.
        prefix = max((policies.variable.name for policies in choices.values()), key=len, default="")
        for slot, members in enumerate(sets):
            if isinstance(members, Sequence | np.ndarray) and len(members) > 1:
                selector = Variable(f"{prefix} {slot}", map(str, range(len(members))))
                choices[slot] = Policies(selector)
        self._variables = {slot: policies.variable for slot, policies in choices.items()}
        super().__init__(choices.values(), **limits)

    def _allowed_members(self, cell: Cell) -> dict[int, list[int]]:
        """Return, for each set that has a selector, the indices of the members left in `cell`."""
        indices = {}
        for slot, variable in self._variables.items():
            if not isinstance(self._sets[slot], Policies):
                indices[slot] = np.flatnonzero(allowed_states(cell[variable])).tolist()
        return indices

    def _sets_within(self, cell: Cell) -> list[Any]:
        sets = list(self._sets)
        for slot, variable in self._variables.items():
            sets[slot] = cell[variable]
        for slot, indices in self._allowed_members(cell).items():
            sets[slot] = [self._sets[slot][index] for index in indices]
        return sets

    @override
    def best(self, cell: Cell, budget: Budget) -> Optimum[Any]:
        sets = self._sets_within(cell)
        answer = optimize(self._algebra, sets, **self._options, **budget.limits())
        choices = list(answer.choices)  # these index the reduced sets
        for slot, indices in self._allowed_members(cell).items():
            choices[slot] = indices[choices[slot]]
        return attrs.evolve(answer, choices=tuple(choices))

    @override
    def taken(self, answer: Optimum[Any], cell: Cell, budget: Budget) -> list[Taken]:
        """List the variables by falling ceiling, with those that have none first."""
        ceilings = self._ceilings(answer, cell, budget)
        taken = []
        for slot, variable in self._variables.items():
            states = answer.policies.get(variable) or Table((), answer.choices[slot])
            taken.append(Taken(variable, states, ceiling=ceilings.get(variable)))
        return sorted(taken, key=lambda choice: -ceilings.get(choice.variable, math.inf))

    def _ceilings(self, answer: Optimum[Any], cell: Cell, budget: Budget) -> dict[Variable, Any]:
        """Bound, per variable, the choices that differ from `answer` there, if that is cheap."""
        # Ceilings come from the view as a sum, so they are void if the algebra has contradicted it.
        if CONTRADICTED in answer.account.problem:
            self._has_ceilings = False
        if not (self._has_ceilings and answer.optimal) or isinstance(answer.value, tuple):
            return {}
        asked = Question(self._algebra, self._sets_within(cell), self._options["score"], "best", [])
        try:
            question, restatements = simplified(asked, budget)
            task = Task.of(question)
            ceilings = _second_best(task, budget)
        except (NotApplicableError, LimitError):
            self._has_ceilings = False
            return {}
        # The task has selectors of its own. They are matched to these by the positions of their
        # sets, which a restatement may change.
        if not restatements:
            for slot, selector in task.tabular().selectors.items():
                ceilings[self._variables[slot]] = ceilings.pop(selector, math.inf)
        return ceilings


def _second_best(task: Task, budget: Budget) -> dict[Variable, Any]:
    """Return, for each chosen variable, the score of its second greatest max-marginal.

    No choice that differs from the optimum on that variable scores more. Raise
    :class:`NotApplicableError` unless the question is a sum of logarithms, and narrow enough.
    """
    view = SumView(task)
    model = cast("SumPart", view.whole).model
    # The ceilings must cost less than solving one cell for each variable would.
    most_cells = min(affordable(budget), costs.CELLS_PER_OPTIMIZE_CALL * len(model.query))

    def narrow_plan(tables: list[Table], keep: list[Variable]) -> Plan:
        scopes = [table.variables for table in tables]
        elimination = plan(scopes, keep=keep, ordering=THRIFTY, time_limit=budget.time_left)
        if sum(step.cells for step in elimination.steps[:-1]) > most_cells:
            raise NotApplicableError("it is too wide")
        return elimination

    factors = model.factors
    if model.summed:
        summing = narrow_plan(factors, model.query)
        factors = eliminate(
            LogSumProduct(), factors, keep=model.query, ordering=summing, **budget.limits()
        )
    # The complement of a table of zeros over one variable is that variable's max-marginal.
    zeros = [Table((), 0.0).expanded([variable]) for variable in model.query]
    tables = zeros + factors
    marginals = complements(
        Maxima(), tables, of=range(len(zeros)), ordering=narrow_plan(tables, []), **budget.limits()
    )
    margin = tolerances.RUNNER_UP_MARGIN * math.fsum(map(_largest_magnitude, model.factors))
    return {
        variable: view.score(float(np.sort((zero + marginal).values)[-2]) + margin)
        for variable, zero, marginal in zip(model.query, zeros, marginals, strict=True)
        if variable.size > 1
    }


def _largest_magnitude(table: Table) -> Any:
    """Return the greatest absolute value of a cell, leaving out ``-inf``."""
    return abs(table.values).max(where=table.values > -np.inf, initial=0)
