"""Methods that work on the question as it was asked, in the caller's own algebra.

They need no view, so they also take what the other families leave. From the simplest:

- `enumeration.py` and `climbing.py` need nothing of the algebra or the score;
- `hulls.py` needs a convex score;
- `whole_sets.py`, `widening_sets.py`, `member_search.py` and `joins/` need a score that rises with
  the valuation.

The last three take their bounds from joins. A join of some valuations is one that dominates them
all, so by axioms A4 and A5, putting it in their place can only raise the result.
"""

from valalg.methods.any_algebra.climbing import Climbing
from valalg.methods.any_algebra.enumeration import Enumeration
from valalg.methods.any_algebra.hulls import Hulls
from valalg.methods.any_algebra.joins.method import SearchOnJoins
from valalg.methods.any_algebra.member_search import SearchOfMembers
from valalg.methods.any_algebra.whole_sets import WholeSets
from valalg.methods.any_algebra.widening_sets import WideningSets

__all__ = [
    "Climbing",
    "Enumeration",
    "Hulls",
    "SearchOfMembers",
    "SearchOnJoins",
    "WholeSets",
    "WideningSets",
]
