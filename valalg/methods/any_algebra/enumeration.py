"""Score every choice, by an elimination that prunes no set.

Choices that agree on the sets below a bucket share the work in that bucket.
"""

import math

from typing_extensions import override

from valalg import costs
from valalg.core.coverings.base import Site
from valalg.core.fusion.buckets import Buckets, Chunk
from valalg.engine.fusing import best_of_all
from valalg.engine.method import Method, Turn
from valalg.engine.tasks import Task
from valalg.errors import NotApplicableError
from valalg.limits import in_time


class Enumeration(Method[Task]):
    """Solves a question with few choices. It assumes nothing of the algebra or the score."""

    name = "enumeration"
    assumes = ()

    def improve(self, task: Task, turn: Turn) -> None:
        question = task.question
        log10_choices = math.fsum(map(math.log10, question.sizes))
        plan = question.plan(turn.budget)
        cells_per_choice = costs.CELLS_PER_STEP + (2 * plan.largest_table if task.has_rows else 0)
        effort = task.spendable(turn.effort)
        if task.has_loose_bounds and effort < math.inf:
            # A search is still to come, and is left half the time. The 1 keeps a logarithm defined.
            effort = min(effort, 1 + in_time(turn.budget) / 2)
        if log10_choices > math.log10(effort / cells_per_choice):
            raise NotApplicableError(f"there are at least 1e{log10_choices:.0f} choices")
        buckets = _UnprunedBuckets(question.algebra, plan, None, turn.budget)
        buckets.path.pairing_key = None  # a score that does not rise may favour the impossible
        if question.policies:  # where the order can be trusted, it settles most of their rows
            buckets.ordered = not question.convex and task.check_the_cells()
        task.record(best_of_all(question, buckets))
        task.record(bound=task.value)


class _UnprunedBuckets(Buckets):
    """An elimination that keeps dominated members too."""

    @override
    def _prune(self, chunks: list[Chunk], site: Site | None) -> Chunk:
        return Chunk.of(chunks)
