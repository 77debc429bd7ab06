"""Branch and bound over policy rows: briefly on the first envelope, and then on a tight one."""

import functools
import math
from collections.abc import Mapping

import attrs

from valalg.errors import NotApplicableError, OutOfReachError
from valalg.scheduling.method import Method, Turn
from valalg.searches import on_the_envelope
from valalg.searches.choosing_a_bound import most_promising
from valalg.searches.on_the_envelope import EnvelopeSearch
from valalg.searches.policy_rows import search_briefly
from valalg.views.expected_sum import ExpectationPart


@attrs.frozen
class SearchOnTheEnvelope(Method[ExpectationPart]):
    """With `sizes`, it searches on just that schedule."""

    name, takes = "envelope_search", ExpectationPart

    sizes: Mapping[str, int] | None = None

    def improve(self, part: ExpectationPart, turn: Turn) -> None:
        budget, run = turn.budget, turn.run
        first, part.first_search = part.first_search, None  # which frees its tables
        if turn.effort < math.inf:
            if first is None:
                raise NotApplicableError("no cheap envelope gave a strategy")
            return search_briefly(first, run, part, budget)
        if part.is_wide and not part.evaluated:
            is_timed = budget.time_left < math.inf
            advice = "; try a larger memory_limit" + ", or try a longer time_limit" * is_timed
            raise OutOfReachError(f"the problem is too wide to evaluate a strategy exactly{advice}")
        sizes = self.sizes or on_the_envelope.TIGHT
        make = functools.partial(EnvelopeSearch, part.model, budget, **sizes)
        most_promising(run, part, [make], budget, climb=not self.sizes).search(run, part, budget)
        if not run.done(part):
            needed = on_the_envelope.BYTES_PER_POLICY_CELL * on_the_envelope.MOST_POLICY_CELLS
            advice = "; try a larger memory_limit" * (budget.memory_limit < needed)
            raise OutOfReachError(
                f"a policy is too large to search, so it used only some parents{advice}"
            )
