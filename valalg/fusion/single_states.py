"""Variables with one state add axes to tables but no cells, and numpy allows only 64 axes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from valalg.algebra.protocols import ValuationAlgebra
from valalg.algebra.sets import Policies
from valalg.algebra.table_algebra import TableAlgebra
from valalg.planning.ordering import Ordering
from valalg.planning.plans import Plan, Precedence
from valalg.tables import Table, Variable

_HARMLESS = 6  # beside those of any table that fits in memory; some of numpy takes only 32 axes
_MOST_AXES = 64  # numpy's limit


class Squeezed:
    """Some sets without their variables of one state, and the way back for their answers."""

    def __init__(
        self, algebra: TableAlgebra[Any], sets: Sequence[Any], single: Iterable[Variable]
    ) -> None:
        self._algebra, self._original, self._single = algebra, sets, dict.fromkeys(single, 0)
        self._slots = [
            slot
            for slot, own in enumerate(sets)
            if not (isinstance(own, Policies) and own.variable in self._single)
        ]
        self.sets: list[Any] = [self._squeezed(sets[slot]) for slot in self._slots]

    @classmethod
    def if_needed(
        cls, algebra: ValuationAlgebra[Any], sets: Sequence[Any], eliminated: Iterable[Variable]
    ) -> "Squeezed | None":
        single = [variable for variable in eliminated if variable.size == 1]
        if len(single) > _HARMLESS and isinstance(algebra, TableAlgebra):
            return cls(algebra, sets, single)
        return None

    def _squeezed(self, members: Sequence[Any] | Policies) -> list[Any] | Policies:
        if isinstance(members, Policies):
            given = [variable for variable in members.given if variable not in self._single]
            allowed = members.allowed and members.allowed.restrict(self._single)
            return Policies(members.variable, given, allowed=allowed)
        tables = (self._algebra.parts(member) for member in members)
        return [
            self._algebra.from_parts(tuple([table.restrict(self._single) for table in own]))
            for own in tables
        ]

    def ordering(self, ordering: Ordering | Plan) -> Ordering:
        listed = ordering.order if isinstance(ordering, Plan) else ordering
        if isinstance(listed, str) or callable(listed):
            return listed
        names = {variable.name for variable in self._single}
        return [item for item in listed if getattr(item, "name", item) not in names]

    def precedence(self, pairs: Precedence) -> Precedence:
        return [pair for pair in pairs if self._single.keys().isdisjoint(pair)]

    def restated(
        self, choices: Sequence[int], policies: Mapping[Variable, Table]
    ) -> tuple[tuple[int, ...], dict[Variable, Table]]:
        """Return an answer for the original sets as one for these."""
        if len(choices) == len(self._original):
            choices = [choices[slot] for slot in self._slots]
        kept = {v: t.restrict(self._single) for v, t in policies.items() if v not in self._single}
        return tuple(choices), kept

    def choices(self, choices: Sequence[int]) -> tuple[int, ...]:
        by_slot = dict(zip(self._slots, choices, strict=True))
        return tuple([by_slot.get(slot, 0) for slot in range(len(self._original))])

    def policies(self, policies: Mapping[Variable, Table]) -> dict[Variable, Table]:
        """Put back all that each policy is given, if numpy has axes enough."""
        whole = {}
        for own in (own for own in self._original if isinstance(own, Policies)):
            table = policies.get(own.variable, Table((), 0))
            whole[own.variable] = (
                table.expanded(own.given) if len(own.given) <= _MOST_AXES else table
            )
        return whole
