"""What a given strategy is worth by a criterion, whatever was rounded to find it."""

import contextlib
import math
from collections.abc import Mapping
from typing import NamedTuple

from instances.limid import lotteries
from instances.limid.bridge import strategy_for
from instances.limid.criteria.base import Constraint, Criterion
from instances.limid.criteria.of_totals import OfTheTotal
from instances.limid.criteria.statement import lowered
from instances.limid.criteria.totals import Extension, utilities_of
from instances.limid.diagram import Diagram
from instances.limid.evaluation import conditionals
from instances.limid.nodes import tables_above
from valalg import Budget, LimitError, MemoryLimitError, Table, Variable

Actions = Mapping[Variable, Table]

_LEVELS = 512, 128, 32  # the first that fits is used
_MOST_CELLS = 2**17  # each becomes a Python object, with no look at the clock
_SHARE = 0.2  # of the time left, for one strategy


class Worth(NamedTuple):
    """At least `value`, or just that if it `is_exact`. `outcomes` is the total's distribution."""

    value: float
    is_exact: bool
    outcomes: Mapping[float, float] | None = None


class Judge:
    """It adds means without rounding, and uses a total's distribution until one is too large."""

    def __init__(self, diagram: Diagram, budget: Budget) -> None:
        self._diagram, self._budget, self._has_few_totals = diagram, budget, True

    def meets(self, constraint: Constraint, actions: Actions) -> bool:
        """Tell whether a strategy is sure to."""
        criterion = constraint.criterion
        if isinstance(criterion, OfTheTotal):
            forgiven = criterion._forgiven(utilities_of(self._diagram, criterion.of))
            return self.worth(criterion, actions).value >= lowered(constraint.bound, forgiven)
        reading, floor = constraint._floor(self._against(0))
        try:
            means = [own.under(actions, self._for_one()) for own in reading.means]
        except LimitError:
            return False
        return reading.score(*[mean + noise for mean, noise in means]) >= lowered(floor, 0)

    def worth(self, criterion: Criterion, actions: Actions) -> Worth:
        if isinstance(criterion, OfTheTotal):
            return self._of_the_total(criterion, actions)
        reading = criterion._reading(extension := self._against(0), -math.inf)
        try:
            means = [own.under(actions, self._for_one())[0] for own in reading.means]
        except LimitError:
            return Worth(-math.inf, False)
        return Worth(reading.score(*means), extension.is_exact)

    def _for_one(self) -> Budget:
        return self._budget.share(_SHARE).with_grace()

    def _of_the_total(self, criterion: OfTheTotal, actions: Actions) -> Worth:
        network = conditionals(self._diagram, strategy_for(self._diagram, actions))
        if self._has_few_totals:
            try:
                return self._by_distribution(criterion, network)
            except LimitError:
                self._has_few_totals = False
        for levels in _LEVELS:
            with contextlib.suppress(MemoryLimitError):
                statement = criterion._statement(extension := self._against(levels), -math.inf)
                found = statement.following(network).optimized(self._budget.share(_SHARE))
                if found.stopped == "interrupt":
                    raise KeyboardInterrupt
                if found.value > -math.inf or not (extension.is_rounded and self._budget.time_left):
                    is_exact = extension.is_exact and found.valuation is not None
                    is_settled = found.stopped in ("optimal", "gap") or not extension.choices
                    return Worth(found.value, is_exact and is_settled)
        return Worth(-math.inf, False)

    def _against(self, levels: int) -> Extension:
        return Extension(self._diagram, self._budget, levels=levels, optimistic=False)

    def _by_distribution(self, criterion: OfTheTotal, network: Mapping[str, Table]) -> Worth:
        utilities = utilities_of(self._diagram, criterion.of)
        factors = tables_above(network, [v.name for table in utilities for v in table.variables])
        if sum(table.values.size for table in (*factors, *utilities)) > _MOST_CELLS:
            raise LimitError("the tables are too large for a distribution in each cell")
        chances = lotteries.distribution([Table((), 1.0), *factors], utilities, self._for_one())
        return Worth(criterion._of_chances(chances, utilities), True, chances)
