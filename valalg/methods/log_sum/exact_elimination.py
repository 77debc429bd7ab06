"""Bucket elimination (Dechter 1999): sum out all but the query, and then maximise over it."""

import attrs

from valalg import costs
from valalg.core.planning.ordering import HASTY, THRIFTY
from valalg.core.planning.plans import products_for
from valalg.core.planning.products import most_held
from valalg.engine.method import Method, Turn
from valalg.engine.patience import WORTH_OF_ELIMINATION, wait_unless_affordable
from valalg.limits import Budget
from valalg.methods.log_sum.model import ExactPlans, LogSum
from valalg.methods.log_sum.view import SumPart
from valalg.tables import cells

# These are tuned on `networks`.
# Simplifying a sum and planning it again takes about this many cells for each factor.
_CELLS_SPARED_PER_FACTOR = 70_000
# A search seldom ends in fewer nodes, so an elimination that costs less than these goes first.
_FEWEST_SEARCH_NODES = 100
# The same for a search without sums, whose nodes are cheap and many.
_CELLS_OF_A_SEARCH = 1e9


class _BestPlans:
    """Keeps a part's plans from one round to the next."""

    def __init__(self, model: LogSum, budget: Budget) -> None:
        # Without sums, the bounds often close sooner than a long search finds a plan that fits.
        self.plans = model.exact_plans(budget, THRIFTY if model.summed else HASTY)


@attrs.frozen(kw_only=True)
class ExactElimination(Method[SumPart]):
    """Solves the problem outright, once that is affordable. Until it ends, it gives nothing.

    Attributes:
        glance: The turn comes before the sum is simplified. It plans with the quickest heuristic,
            and runs only if that is cheaper than simplifying.
    """

    name, takes = "exact_elimination", SumPart

    glance: bool = False

    def improve(self, part: SumPart, turn: Turn) -> None:
        model, budget = part.model, turn.budget
        if self.glance:
            plans = model.exact_plans(budget, "min_size")
        else:
            plans = part.state(_BestPlans, model, budget).plans
        cost, stored = _cost(plans, budget)
        wait_unless_affordable(cost, self._allowed_cost(part, cost, turn), turn)
        budget.check_memory(costs.BYTES_PER_ELIMINATED_CELL * stored, "eliminating everything")
        value, states = model.maximum(plans, budget)
        part.record((value, states), bound=value)

    def _allowed_cost(self, part: SumPart, cost: float, turn: Turn) -> float:
        """Return the most that the elimination may cost at this turn, in cells of table work."""
        if self.glance:
            return _CELLS_SPARED_PER_FACTOR * len(part.model.factors)
        allowed = WORTH_OF_ELIMINATION * turn.effort
        if cost <= allowed:
            return allowed
        # Past the round's effort, it still goes first if a search would take longer.
        if not part.model.summed:
            return _CELLS_OF_A_SEARCH
        one_node = ExactPlans(part.unconstrained_plan(turn.budget), None)
        cells_per_node, _ = _cost(one_node, turn.budget)
        return _FEWEST_SEARCH_NODES * cells_per_node


def _cost(plans: ExactPlans, budget: Budget) -> tuple[float, float]:
    """Return the time of the plans in cells of table work, and the most cells that they hold."""
    sums, maxima = plans
    cost = stored = 0
    if sums:
        products = products_for(sums, budget)
        if maxima:  # the last step of the sums, over the whole query, is never made
            products = [product for product in products if product.step < len(sums.steps) - 1]
        results = sum([cells(product.message) for product in products])
        cost += sum([cells(product.scope) for product in products])
        cost += costs.CELLS_PER_LOG_SUM_CELL * results
        stored += most_held(products)
    if maxima:
        products = products_for(maxima, budget)
        cost += sum([cells(product.scope) for product in products])
        stored += sum([cells(product.message) for product in products])  # all stay, for decoding
    return float(cost), float(stored)
