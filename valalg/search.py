"""Branch and bound, and the scaffold of an anytime solver."""

from valalg.bounds.sums.minibuckets import bound_log_sum
from valalg.branching.best_first import Outcome, Progress, branch_and_bound
from valalg.branching.open_nodes import Expansion, Problem
from valalg.fronts.additive import Front, additive_front
from valalg.fronts.lines import Line, best_lines
from valalg.optimization.plain_sums import maximize_sum
from valalg.optimization.ranking import Ranking, Taken
from valalg.questions.sums.support import possible_states
from valalg.scheduling.anytime import Anytime, Stage
from valalg.scheduling.best import Best
from valalg.searches.choosing_a_bound import most_promising
from valalg.searches.policy_rows import RowSearch

__all__ = [
    "Anytime",
    "Best",
    "Expansion",
    "Front",
    "Line",
    "Outcome",
    "Problem",
    "Progress",
    "Ranking",
    "RowSearch",
    "Stage",
    "Taken",
    "additive_front",
    "best_lines",
    "bound_log_sum",
    "branch_and_bound",
    "maximize_sum",
    "most_promising",
    "possible_states",
]
