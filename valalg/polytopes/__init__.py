"""Sets of distributions, and expectations in networks whose rows lie in such sets."""

from valalg.polytopes.ascent import ascend
from valalg.polytopes.base import Polytopes, Vertices
from valalg.polytopes.constraints import Constraints
from valalg.polytopes.enclosure import at_most
from valalg.polytopes.intervals import Intervals
from valalg.polytopes.model import Conditional, Model

__all__ = [
    "Conditional",
    "Constraints",
    "Intervals",
    "Model",
    "Polytopes",
    "Vertices",
    "ascend",
    "at_most",
]
