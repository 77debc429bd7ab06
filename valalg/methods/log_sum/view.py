"""The view of a question as MPE or marginal MAP.

It suits a question whose valuations are single tables that add or multiply, and whose choices are
blind: they observe nothing. Tables that multiply are replaced by their logarithms and costs are
negated, which leaves a sum of tables to maximise.
"""

import functools
import math
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import attrs
import numpy as np
from typing_extensions import override

from valalg import costs, tolerances
from valalg.core.algebra.logarithms import logarithm
from valalg.core.planning.ordering import THRIFTY
from valalg.core.planning.plans import Plan, plan
from valalg.engine.question import Pick
from valalg.engine.recogniser import Recogniser
from valalg.engine.tasks import Part, Task
from valalg.engine.views import View
from valalg.errors import NotApplicableError
from valalg.limits import Budget
from valalg.methods.log_sum.model import Assignment, LogSum
from valalg.methods.log_sum.remainder import Remainder
from valalg.methods.log_sum.terms import Terms, numbered
from valalg.tables import Array, Parts, Table, Variable
from valalg.tables.wide_floats import WideFloat
from valalg.tables.widened import as_float, narrowed

# Floats get a sum of integers up to this size right to far less than half a unit.
_LARGEST_INTEGER_SUM = 2**40
# Two sums of integers that differ by less are equal.
_HALF_A_UNIT = 0.5
# Added before rounding down, since floats may have left a sum of integers just too low.
_INTEGER_SLACK = 0.25
# The error of a total is taken to be at most this many times `SumPart.shift_rounding`.
_SHIFT_ERROR_FACTOR = 10
# How many magnitudes, of either sign, a marginal is tried on to see if it is a log-sum-exp.
_TRIAL_MAGNITUDES = 12


@attrs.define(eq=False, slots=False)
class SumPart(Part[Assignment]):
    """A :class:`LogSum`, its best assignment so far, and what several methods derive from it.

    Attributes:
        shift_rounding: How far a value may be off because `terms` has subtracted each table's
            maximum from its cells.
    """

    model: LogSum
    shift_rounding: float = 0.0
    _unconstrained_plan: Plan | None = None

    @property
    @override
    def evaluated(self) -> bool:
        return self.value > -math.inf or self.upper_bound == -math.inf

    @override
    def evaluate(self, budget: Budget) -> None:
        maxima = [table.values.max() for table in self.model.factors]
        log_sizes = [math.log(variable.size) for variable in self.model.summed]
        self.record(bound=math.fsum(maxima + log_sizes))
        self.offer(self.full_solution(), budget)

    def full_solution(self) -> Assignment:
        """Return `solution`, with the first state for each query variable that it leaves out."""
        return dict.fromkeys(self.model.query, 0) | self.solution

    def offer(self, states: Assignment, budget: Budget) -> None:
        """Evaluate an assignment of the query, and keep it if it is the best so far."""
        value, _ = self.model.given(states).total(budget)
        self.record((value, states))

    def require(self, *, sums: bool) -> None:
        """Pass a method over unless the problem is marginal MAP (with `sums`) or MPE (without)."""
        if bool(self.model.summed) != sums:
            raise NotApplicableError(f"{'no' if sums else 'some'} variables are summed out")

    def unconstrained_plan(self, budget: Budget) -> Plan:
        """Return a plan of elimination in which the query need not come last."""
        if self._unconstrained_plan is None:
            scopes = self.model.scopes
            self._unconstrained_plan = plan(scopes, ordering=THRIFTY, time_limit=budget.time_left)
        return self._unconstrained_plan

    # --- The same sum over numbered variables, where an assignment is an array ---

    @functools.cached_property
    def _numbered(self) -> tuple[dict[Variable, int], Terms]:
        numbers, terms = numbered(self.model.factors)
        if terms.constant > -math.inf and not self.model.summed:
            self.shift_rounding = tolerances.LOG_SUM_ROUNDING * abs(terms.constant)
            self.tolerance += self.shift_rounding
        return numbers, terms

    @property
    def terms(self) -> Terms:
        """The model's factors, over numbered variables."""
        return self._numbered[1]

    @property
    def variables(self) -> list[Variable]:
        """The variables of `terms`, in the order of their numbers."""
        return list(self._numbered[0])

    def incumbent(self) -> Array:
        """Return `solution` as an assignment of `terms`."""
        return np.array([self.solution.get(variable, 0) for variable in self._numbered[0]], np.intp)

    def by_variable(self, states: Array) -> Assignment:
        """Return an assignment of `terms` as one of the model."""
        return dict(zip(self._numbered[0], states.tolist(), strict=True))

    def offer_numbered(self, states: Array) -> None:
        """Keep an assignment of `terms` unless it is worse. A tie lets local search move on."""
        if (value := self.terms.value(states)) >= self.value:
            self.value, self.solution = value, self.by_variable(states)
            self.record()  # the bound may have been met

    def spendable(self, effort: float) -> float:
        """Limit the effort of a local search to what trying every assignment would take."""
        return min(effort, costs.CELLS_PER_ASSIGNMENT * math.prod(self.terms.sizes))

    # --- What the bounds have left of an MPE problem ---

    @functools.cached_property
    def remainder(self) -> Remainder:
        """The sum after pruning and cost shifting. It has every assignment that beats `value`."""
        return Remainder.of(self.terms)

    def unshifted_remainder(self) -> Terms:
        """Return the original tables on the remaining states, in place of large mini-buckets."""
        return self.terms.restricted(self.remainder.domains)

    def record_remainder_bound(self, bound: float) -> None:
        """Record a bound on `remainder`, from which the incumbent itself may have been pruned."""
        self.record(bound=max(bound, self.value))


class SumView(View):
    """The question as one :class:`SumPart`. A total is a logarithm if the tables multiply."""

    takes = SumPart
    stopped_by_floats = "rounding"

    def __init__(self, task: Task) -> None:
        self._tabular = tabular = task.tabular()
        self._recogniser = Recogniser(tabular.algebra, len(tabular.valuations[0]))
        operation = self._recogniser.cell_operation()
        if operation is None:
            raise NotApplicableError("valuations are not single tables that add or multiply")
        for policies in tabular.policies:
            if policies.given:
                raise NotApplicableError(f"the choice of {policies.variable.name!r} is not blind")
        symbol, self._sign = operation  # the sign is -1 if less is better
        self._multiplies = symbol == "*"
        self._is_exact = not task.question.tolerance.relative  # no cell is a float
        has_sums = not tabular.chosen.issuperset(task.question.variables)
        if self._is_exact and (self._multiplies or has_sums):
            raise NotApplicableError("its numbers are exact, and would be rounded to floats")

        factors = self._factors(has_sums)
        present = set[Variable]().union(*[table.variables for table in factors])
        query = [policies.variable for policies in tabular.policies if policies.variable in present]
        part = SumPart({}, LogSum(factors, query), relative_tolerance=tolerances.LOG_SUM_ROUNDING)
        if self._is_exact:
            part.tolerance = _HALF_A_UNIT
        elif self._multiplies or has_sums:
            # An absolute tolerance on logarithms is a relative one on what they stand for.
            part.tolerance = tolerances.LOG_SUM_ROUNDING
        kind = "a maximum over sums" if has_sums else "a sum of tables to maximise"
        super().__init__(task, part, f"{kind}, with {len(tabular.policies)} blind choices")
        self.doubts = self._recogniser.doubts

    def _factors(self, has_sums: bool) -> list[Table]:
        """Return the tables whose sum is to be maximised, with ``-inf`` for what is not allowed."""
        tables = [table for (table,) in self._tabular.in_floats()]
        if self._multiplies:
            with np.errstate(all="ignore"):
                if has_sums:
                    tables = _without_barren(tables, self._tabular.chosen)
                tables = [Table(table.variables, logarithm(table.values)) for table in tables]
        if self._sign < 0:
            tables = [table * -1 for table in tables]
        self._check_restatement(tables, has_sums)
        masks = [policies.allowed for policies in self._tabular.policies if policies.allowed]
        constraints = [Table(mask.variables, np.where(mask.values, 0.0, -np.inf)) for mask in masks]
        return tables + constraints

    def _check_restatement(self, tables: list[Table], has_sums: bool) -> None:
        """Refuse the question unless adding these tables in floats does what its algebra does."""
        cells = np.concatenate([table.values for table in tables], axis=None)
        largest_sum = float(abs(cells).max(where=cells != -np.inf, initial=0)) * len(tables)
        limit = _LARGEST_INTEGER_SUM if self._is_exact else tolerances.LARGEST_TO_SHIFT
        if not largest_sum < limit:  # also if it is NaN, the logarithm of a negative cell
            raise NotApplicableError("some cells are negative, or too large to add up in floats")
        if has_sums and (self._sign < 0 or not self._marginals_are_sums(largest_sum)):
            raise NotApplicableError("what is maximised is not a sum of products")
        question = self._tabular.question
        if not (question.is_native or question.trials.combines_as(self._combine_cells)):
            raise NotApplicableError("on these cells, tables do not just add or multiply")

    def _combine_cells(self, a: Parts, b: Parts) -> Parts:
        return (a[0] * b[0] if self._multiplies else a[0] + b[0],)

    def _marginals_are_sums(self, largest_sum: float) -> bool:
        """Tell whether marginals are sums, if tables multiply, or log-sum-exps, if they add.

        A sum must be traced. Few ways of writing a log-sum-exp can be, so for that it is enough
        that it passes on numbers, up to `largest_sum` in size.
        """
        question = self._tabular.question
        if self._multiplies:
            is_a_sum = self._recogniser.marginalizes_by_sums()
            return is_a_sum and question.trials.folds_as(np.add.reduce)
        if question.is_native:
            return True
        self._recogniser.doubt_log_sums()
        magnitudes = np.geomspace(0.1, max(1.0, largest_sum), _TRIAL_MAGNITUDES)
        return question.trials.folds_as(np.logaddexp.reduce, [*-magnitudes[::-1], 0, *magnitudes])

    @override
    def valuation(self, total: float) -> Any:
        cell: Any = self._sign * total
        if self._multiplies:
            cell = WideFloat(cell).exp() if math.isfinite(cell) else math.exp(cell)
        elif self._is_exact and math.isfinite(total):
            cell = self._sign * math.floor(total + _INTEGER_SLACK)
        return self._tabular.algebra.from_parts((Table((), narrowed(np.array(cell))),))

    @override
    def pick(self, parts: Sequence[Any]) -> Pick:
        (part,) = parts
        if part.value == -math.inf:  # the solution may be one that is not allowed
            return self._tabular.pick({})
        chosen = {variable.name: variable for variable in self._tabular.chosen}
        states = {}
        for variable, state in part.original_solution().items():
            if (original := chosen.get(variable.name)) is not None:
                # Arc consistency may have replaced it by a namesake with fewer states.
                position = state if original is variable else original.index(variable.states[state])
                states[original] = Table((), position)
        return self._tabular.pick(states)

    @override
    def discrepancy(self, pick: Pick, total: float, parts: Sequence[Any], budget: Budget) -> float:
        (part,) = parts
        cell = self._tabular.algebra.parts(pick.valuation)[0].values.item()
        if self._multiplies:
            cell = WideFloat.of(cell).log()
        true_total = self._sign * as_float(cell)
        if self._is_exact or not (math.isfinite(true_total) and math.isfinite(total)):
            is_equal = true_total == total or abs(true_total - total) < _HALF_A_UNIT
            return 0.0 if is_equal else math.inf
        # Rounding grows with the cells that count. Without sums, each factor is now one cell, and
        # in a log-sum-exp the low cells count for next to nothing.
        model = part.model.given(part.full_solution())
        scale = math.fsum(abs(table.values.max()) for table in model.factors) + abs(total)
        if self._multiplies or model.summed:  # a logarithm near 0 is rounded too
            scale += 1
        difference: float = abs(true_total - total)
        explained = self._tabular.agreement * scale + part.shift_rounding
        return difference if difference <= explained else math.inf

    @override
    def float_error(self, total: float, parts: Sequence[Any]) -> float:
        """Subtracting the tables' maxima loses digits if they dwarf the cells of the solution."""
        (part,) = parts
        rounding: float = part.shift_rounding
        scale = max(abs(total), 1.0) if self._multiplies else abs(total)
        if self._is_exact or rounding <= tolerances.NEGLIGIBLE_SHIFT_ROUNDING * scale:
            return 0.0
        # A total may also be small because its cells cancel, which is ordinary rounding.
        cells = part.model.given(part.full_solution()).factors
        scale = math.fsum(abs(float(cell)) for cell in cells)
        if rounding > tolerances.NEGLIGIBLE_SHIFT_ROUNDING * scale:
            return _SHIFT_ERROR_FACTOR * rounding
        return 0.0


def _without_barren(tables: list[Table], chosen: Collection[Variable]) -> list[Table]:
    """Sum out the barren variables of a product of tables, from the leaves up.

    A variable is barren if it is not chosen, is in only one table, and summing it out of that table
    leaves a constant, as it does for a conditional distribution. The constant replaces the table.
    """
    table_count = Counter(variable for table in tables for variable in table.variables)
    # Once a variable is left in one table, the sum of its tables' indices is that table's index.
    index_sum = dict.fromkeys(table_count, 0)
    for index, table in enumerate(tables):
        for variable in table.variables:
            index_sum[variable] += index
    kept = dict(enumerate(tables))
    constants = []
    leaves = [variable for variable, count in table_count.items() if count == 1]
    for leaf in leaves:  # the list grows on the way
        if leaf in chosen or not table_count[leaf]:
            continue
        index = index_sum[leaf]
        table = kept[index]
        sums = np.add.reduce(table.values, table.variables.index(leaf), keepdims=True)
        largest = sums.max()
        if not largest - sums.min() <= tolerances.EQUAL_ROW_SUMS * largest < math.inf:
            continue
        del kept[index]
        constants.append(largest)
        for variable in table.variables:
            table_count[variable] -= 1
            index_sum[variable] -= index
            if table_count[variable] == 1:
                leaves.append(variable)
            elif not table_count[variable] and variable is not leaf and variable not in chosen:
                constants.append(float(variable.size))  # the sum of 1 over its states
    scalars = [Table((), constant) for constant in constants if constant != 1]
    return [Table((), 1.0), *scalars, *kept.values()]
