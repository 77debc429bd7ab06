"""What instances share with the framework, but users have no need of. None of it is public."""

from valalg.core.algebra.shortcuts import overridden
from valalg.core.algebra.table_algebra import negated
from valalg.core.planning.ordering import THRIFTY
from valalg.costs import BYTES_PER_ENVELOPE_CELL
from valalg.limits import front_door, require_memory
from valalg.logbook import Logbook
from valalg.tables.exactness import concatenated, holds_numbers, without_wraparound
from valalg.tables.variables import as_variables
from valalg.tolerances import EXPECTATION_ROUNDING

__all__ = [
    "BYTES_PER_ENVELOPE_CELL",
    "EXPECTATION_ROUNDING",
    "THRIFTY",
    "Logbook",
    "as_variables",
    "concatenated",
    "front_door",
    "holds_numbers",
    "negated",
    "overridden",
    "require_memory",
    "without_wraparound",
]
