"""What :func:`valalg.optimize` is asked, and the value of one answer to it."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from valalg.algebra.protocols import ValuationAlgebra
from valalg.algebra.sets import Policies
from valalg.algebra.table_algebra import TableAlgebra
from valalg.fusion.buckets import Buckets
from valalg.fusion.loop import Sets, final, plan_sets, scopes_of
from valalg.fusion.overrun import tables_of
from valalg.limits import Budget
from valalg.planning.ordering import Ordering
from valalg.planning.plans import Plan, Precedence, plan
from valalg.questions.scores import Score
from valalg.tables import Table, Variable

Pairs = list[tuple[Variable, Variable]]

PRECISION = 1e-12  # floats this close, relatively, are one value
_MOST_WIDTH = 50  # no table this wide fits any memory, and planning on is slow


class Pick(NamedTuple):
    """One member of each set, and the valuation that they give, once it is known."""

    choices: tuple[int, ...]
    policies: Mapping[Variable, Table]
    valuation: Any = None


class Question:
    """Sets to pick from, a score, and what the caller said of the order of elimination.

    Attributes:
        precedence: The caller's pairs, and each choice before what it is given.
    """

    def __init__(
        self,
        algebra: ValuationAlgebra[Any],
        sets: Sets[Any],
        score: Callable[[Any], Any] | None,
        ordering: Ordering | Plan,
        precedence: Precedence,
    ) -> None:
        self.algebra, self.sets, self.ordering = algebra, sets, ordering
        self.scopes, self.sizes, self.precedence = scopes_of(algebra, sets, precedence)
        self.given_precedence = list(precedence)
        self.policies = {slot: s for slot, s in enumerate(sets) if isinstance(s, Policies)}
        listed = [s[0] for s in sets if not isinstance(s, Policies)]
        self.score = Score(algebra, score, listed[0])
        rounds = any(_holds_floats(table) for own in listed for table in tables_of(algebra, own))
        self.tolerance = 0.0, PRECISION if rounds else 0.0
        self._plan: Plan | None = None

    def plan(self, budget: Budget) -> Plan:
        """Return the cheapest plan that is allowed, however loose a bound it would give."""
        if self._plan is None:
            ordering = self.ordering
            if not isinstance(ordering, Plan):
                ordering = self.planned(self.scopes, ordering, (), budget)
            self._plan = plan_sets(
                self.algebra, self.sets, frozenset(), ordering, self.given_precedence, budget
            )
        return self._plan

    def planned(
        self,
        scopes: Iterable[Iterable[Variable]],
        ordering: Any,
        more: Iterable[tuple[Variable, Variable]],
        budget: Budget,
    ) -> Plan:
        """Plan within this question's precedence, and `more`."""
        dense = isinstance(self.algebra, TableAlgebra)
        return plan(
            scopes,
            ordering=ordering,
            precedence=[*self.precedence, *more],
            set_sizes=self.sizes if scopes is self.scopes else None,
            max_width=_MOST_WIDTH if dense else None,
            time_limit=budget.time_left,
        )

    def first_pick(self) -> Pick:
        """Return some answer, at no cost."""
        policies = {}
        for own in self.policies.values():
            allowed = own.allowed or Table([own.variable], np.ones(own.variable.size))
            others = [v for v in allowed.variables if v != own.variable]
            first = Table(others, allowed.aligned((own.variable, *others)).argmax(axis=0))
            policies[own.variable] = first.expanded(own.given)
        return Pick((0,) * len(self.sets), policies)

    def evaluated(self, pick: Pick, budget: Budget) -> tuple[Any, Pick]:
        """Return the score of a pick, and the pick with its valuation."""
        sets = [
            _fixed(s, pick.policies[s.variable]) if isinstance(s, Policies) else [s[index]]
            for s, index in zip(self.sets, pick.choices, strict=True)
        ]
        buckets = Buckets(self.algebra, self.plan(budget), None, budget)
        (valuation,) = buckets.finished(final(buckets, sets))
        return self.score(valuation), pick._replace(valuation=valuation)


def _holds_floats(table: Table) -> bool:
    if table.values.dtype == object:
        return any(isinstance(cell, float | np.floating) for cell in table.values.flat)
    return bool(table.values.dtype.kind == "f")


def _fixed(policies: Policies, states: Table) -> Policies:
    taken = states.values[..., None] == np.arange(policies.variable.size)
    return attrs.evolve(policies, allowed=Table((*states.variables, policies.variable), taken))
