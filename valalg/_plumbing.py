"""What instances share with the framework, but users have no need of. None of it is public."""

from valalg.core.algebra.table_algebra import negated
from valalg.core.planning.ordering import THRIFTY
from valalg.costs import BYTES_PER_ENVELOPE_CELL
from valalg.limits import front_door
from valalg.logbook import Logbook
from valalg.tolerances import EXPECTATION_ROUNDING

__all__ = [
    "BYTES_PER_ENVELOPE_CELL",
    "EXPECTATION_ROUNDING",
    "THRIFTY",
    "Logbook",
    "front_door",
    "negated",
]
