"""Branch and bound for marginal MAP. A node fixes the states of some query variables.

The bound is an elimination in which some maxima come before sums (Park and Darwiche 2003). Where
its tables would still be too large, a variable is split into copies that are maximised separately,
which is mini-bucket elimination as node splitting (Choi, Chavira and Darwiche 2007). One
propagation bounds every state of every query variable that is still free.
"""

from collections import Counter
from collections.abc import Collection

import numpy as np
from typing_extensions import override

from valalg.core.algebra.logarithms import LogSumProduct, Maxima
from valalg.core.planning import plans
from valalg.core.planning.ordering import THRIFTY, Ordering
from valalg.core.planning.plans import Plan
from valalg.core.propagation.one_call import complements
from valalg.engine.branching.open_nodes import Expansion
from valalg.limits import Budget
from valalg.methods.log_sum.model import Assignment, LogSum
from valalg.relaxation import postponed, split
from valalg.tables import Array, Axes, Stack, Table, Variable

Node = tuple[tuple[Variable, int], ...]

# Tuned on `networks`. Postponing a maximum tightens the bound, but it is not worth a larger table.
_MOST_CELLS_TO_POSTPONE = 2**16


class _SumsAndMaxima(LogSumProduct):
    """Maximises some variables and sums the others, with the sums first within one step.

    Sums and maxima do not commute, which breaks axiom A2. But any order gives an upper bound.
    """

    def __init__(self, maximised: Collection[Variable]) -> None:
        self._maximised = maximised

    @override
    def combine_stacks(self, a: Stack, b: Stack, axes: Axes, /) -> Stack:
        union = dict.fromkeys(a.axes + b.axes)
        to_maximise = tuple([v for v in union if v not in axes and v in self._maximised])
        return Maxima().marginalize_stack(super().combine_stacks(a, b, to_maximise + axes), axes)

    @override
    def marginalize_stack(self, a: Stack, axes: Axes, /) -> Stack:
        to_maximise = tuple([v for v in a.axes if v not in axes and v in self._maximised])
        return Maxima().marginalize_stack(super().marginalize_stack(a, to_maximise + axes), axes)


class QuerySearch:
    """The search problem of a model. Its solutions are assignments of the whole query."""

    def __init__(self, model: LogSum, plan: Plan, max_cells: int) -> None:
        self._model = model
        self._order = plan.order
        self._max_cells = max_cells
        self._evaluation_order: Axes | None = None  # planned once, since it suits any assignment

    def expand(self, node: Node, floor: float, budget: Budget, /) -> Expansion[Node, Assignment]:
        """Bound each free state, try the best ones, drop those that cannot win, and branch."""
        fixed = dict(node)
        model = self._model.given(fixed)
        if not model.query:
            return Expansion(incumbent=(self._value(fixed, budget), fixed))
        plan, original_of = self._relaxed_plan(model)
        bounds = _state_bounds(model, plan, original_of, budget)
        bound = min(float(by_state.max()) for by_state in bounds.values())
        if bound <= floor:
            return Expansion()

        guess = fixed | {v: int(by_state.argmax()) for v, by_state in bounds.items()}
        value = self._value(guess, budget)
        incumbent = value, guess
        floor = max(floor, value)
        domains = {v: np.flatnonzero(by_state > floor).tolist() for v, by_state in bounds.items()}
        if not all(domains.values()):
            return Expansion(incumbent=incumbent)
        forced = tuple((v, domain[0]) for v, domain in domains.items() if len(domain) == 1)
        undecided = [v for v, domain in domains.items() if len(domain) > 1]
        if not undecided:
            return Expansion(children=[(bound, node + forced)], incumbent=incumbent)

        # Fixing a variable makes its copies agree, so the one with most copies goes first.
        copies = Counter(original_of.values())
        branch = max(undecided, key=lambda v: (copies[v], _lead_of_the_best(bounds[v])))
        children = [
            (min(bound, float(bounds[branch][state])), (*node, *forced, (branch, state)))
            for state in domains[branch]
        ]
        return Expansion(children=children, incumbent=incumbent)

    def _relaxed_plan(self, model: LogSum) -> tuple[Plan, dict[Variable, Variable]]:
        """Return a plan whose tables fit, and the original of each copy that it has made."""
        present = {variable for scope in model.scopes for variable in scope}
        plan = plans.plan(model.scopes, ordering=[v for v in self._order if v in present])
        plan = postponed(plan, model.query, max_cells=min(self._max_cells, _MOST_CELLS_TO_POSTPONE))
        return split(plan, max_cells=self._max_cells)

    def _value(self, states: Assignment, budget: Budget) -> float:
        """Return the exact value of an assignment of the whole query."""
        ordering: Ordering = self._evaluation_order or THRIFTY
        value, self._evaluation_order = self._model.given(states).total(budget, ordering)
        return value


def _state_bounds(
    model: LogSum, plan: Plan, original_of: dict[Variable, Variable], budget: Budget
) -> dict[Variable, Array]:
    """Return an upper bound for each state of each query variable, by a relaxed plan."""
    factors = [
        _over_copies(table, scope, original_of)
        for table, scope in zip(model.factors, plan.scopes, strict=True)
    ]
    # The complement of a neutral table on one variable is the marginal of the rest on it.
    probes = [Table([variable], np.zeros(variable.size)) for variable in model.query]
    algebra = _SumsAndMaxima({*model.query, *original_of})
    marginals = complements(
        algebra, probes + factors, of=range(len(probes)), ordering=plan.order, **budget.limits()
    )
    return {
        variable: (probe + marginal).values
        for variable, probe, marginal in zip(model.query, probes, marginals, strict=True)
    }


def _lead_of_the_best(bounds: Array) -> float:
    second, best = np.sort(bounds)[-2:]
    return float(best - second)


def _over_copies(table: Table, scope: Axes, original_of: dict[Variable, Variable]) -> Table:
    """Return the table with each copy in `scope` in the place of its original."""
    copy_of = {original_of[variable]: variable for variable in scope if variable in original_of}
    return Table([copy_of.get(v, v) for v in table.variables], table.values) if copy_of else table
