"""The arguments of :func:`valalg.optimize` as one object, which plans and evaluates choices.

A :class:`Question` asks for the member of each set that gives the highest score, once all are
combined and marginalized. A :class:`Pick` is one candidate answer.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, cast

import attrs
import numpy as np

from valalg import costs, tolerances
from valalg.core.algebra.expectations import ExpectationAlgebra
from valalg.core.algebra.logarithms import LogSumProduct
from valalg.core.algebra.protocols import ValuationAlgebra, has
from valalg.core.algebra.sets import Policies, indicator
from valalg.core.algebra.shortcuts import is_plain
from valalg.core.algebra.table_algebra import TableAlgebra
from valalg.core.algebra.trials import Trials
from valalg.core.fusion.buckets import Buckets
from valalg.core.fusion.loop import Sets, check_policies, final, ordering_for, plan_sets, scopes_of
from valalg.core.fusion.overrun import tables_of
from valalg.core.fusion.restating import Restatement, in_full
from valalg.core.planning.ordering import THRIFTY, Ordering
from valalg.core.planning.plans import MOST_WIDTH, Plan, Precedence, plan
from valalg.engine.branching.open_nodes import Tolerance
from valalg.engine.linearity import require_linear
from valalg.engine.scores import Score
from valalg.errors import InputError, MemoryLimitError
from valalg.limits import Budget
from valalg.tables import Table, Variable

# Constraints on the order of elimination: (a, b) puts a before b.
Pairs = list[tuple[Variable, Variable]]
# A strategy: for each chosen variable, a table of the position of its state in each row.
States = Mapping[Variable, Table]


class Pick(NamedTuple):
    """One member of each set, and the valuation that they give, once it is known.

    Attributes:
        choices: The index taken from each set; 0 for a :class:`Policies`.
        policies: A table of states for the variable of each :class:`Policies`. It may omit given
            variables that it does not depend on. A missing policy takes its first allowed states.
        valuation: The members combined and marginalized, or ``None``.
        is_a_lower_bound: Whether the true valuation may be better than `valuation`.
    """

    choices: tuple[int, ...]
    policies: Mapping[Variable, Table]
    valuation: Any = None
    is_a_lower_bound: bool = False


def picked_policy(pick: Pick, policies: Policies) -> Table:
    """Return the table of states that a pick takes from a set of policies."""
    return pick.policies.get(policies.variable) or policies.first()


class Question:
    """Sets to pick from, a score, and what the caller said of the order of elimination.

    Attributes:
        scopes: The scope of each set.
        sizes: How many members each set has. Huge sets of policies are undercounted.
        policies: The sets that are :class:`Policies`, by their positions among the sets.
        variables: All the variables, as the keys of a dict.
        given_precedence: The caller's pairs (a, b), for which a is eliminated before b.
        precedence: Those, and each chosen variable before the variables that it is given.
        tolerance: How close a bound must come to a value. It is 0 unless some table holds floats.
        convex: Whether the score is convex. It then need not rise, and the order means nothing.
    """

    def __init__(
        self,
        algebra: ValuationAlgebra[Any],
        sets: Sets[Any],
        score: Callable[[Any], Any] | None,
        ordering: Ordering | Plan,
        precedence: Precedence,
        *,
        convex: bool = False,
    ) -> None:
        self.algebra = algebra
        self.sets = sets
        self.ordering = ordering
        self.convex = convex
        self.scopes, self.sizes, self.precedence = scopes_of(algebra, sets, precedence)
        self.given_precedence = list(precedence)
        self.policies = {
            slot: members for slot, members in enumerate(sets) if isinstance(members, Policies)
        }
        samples = [members[0] for members in sets if not isinstance(members, Policies)]
        self.variables = dict.fromkeys(itertools.chain(*self.scopes))
        self._check()
        if convex:
            require_linear(algebra, samples[0])
        self.score = Score(algebra, score, samples[0])
        tables = (table for sample in samples for table in tables_of(algebra, sample))
        has_floats = any(map(_holds_floats, tables))
        self.tolerance = Tolerance(0.0, tolerances.EQUAL_SCORES if has_floats else 0.0)
        self._plan: Plan | None = None

    def _check(self) -> None:
        """Raise the errors that planning would, since some methods never ask for a plan."""
        check_policies(self.algebra, self.sets)
        has_a_name_twice = len({v.name for v in self.variables}) < len(self.variables)
        if self.given_precedence or has_a_name_twice:
            # With one variable in each scope, planning does little but check its arguments.
            plan([[variable] for variable in self.variables], precedence=self.precedence)

    def restated(self, restatement: Restatement) -> "Question":
        """Return the question about the sets of a restatement."""
        ordering = restatement.ordering(self.ordering)
        precedence = restatement.precedence(self.given_precedence)
        return Question(
            self.algebra,
            restatement.sets,
            self.score.given,
            ordering,
            precedence,
            convex=self.convex,
        )

    @property
    def is_native(self) -> bool:
        """Whether views compute in this very algebra, so that their answers need no check."""
        return is_plain(self.algebra, ExpectationAlgebra, LogSumProduct)

    @functools.cached_property
    def trials(self) -> Trials:
        """Tests of the algebra's methods on the sets' own cells. It must be a table algebra."""
        return Trials(cast("TableAlgebra[Any]", self.algebra), self.sets)

    @property
    def description(self) -> str:
        """The kind of problem, in words, for the account of a run."""
        if self.convex:
            kind = "a linear algebra, with a convex score"
        elif isinstance(self.algebra, TableAlgebra):
            kind = "a table algebra"
        else:
            kind = "an algebra with " + ("a join" if has(self.algebra, "join") else "no join")
        return f"a choice from {len(self.sets)} sets in {kind}"

    def plan(self, budget: Budget) -> Plan:
        """Return the plan that the caller's ordering gives for the sets. It is made only once."""
        if self._plan is None:
            ordering = self.ordering
            if not isinstance(ordering, Plan):
                ordering = ordering_for(self.algebra, self.sets, ordering)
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
        """Plan the elimination of any scopes, under this question's precedence and `more` pairs."""
        has_tables = isinstance(self.algebra, TableAlgebra)
        return plan(
            scopes,
            ordering=THRIFTY if has_tables and ordering == "best" else ordering,
            precedence=[*self.precedence, *more],
            set_sizes=self.sizes if scopes is self.scopes else None,
            max_width=MOST_WIDTH if has_tables else None,
            time_limit=budget.time_left,
        )

    def plan_within(self, pairs: Pairs, budget: Budget) -> Plan:
        """Return a plan that also keeps to `pairs`, if possible, and otherwise the usual plan.

        The caller's ordering, a cycle of pairs, or too great a width can make it impossible.
        """
        if self.ordering == "best":
            pairs = [(a, b) for a, b in pairs if a in self.variables and b in self.variables]
            with contextlib.suppress(InputError, MemoryLimitError):
                return self.planned(self.scopes, "best", pairs, budget)
        return self.plan(budget)

    def evaluation_cost(self, budget: Budget) -> float:
        """Return about how many cells of table work one evaluation takes."""
        elimination = self.plan(budget)
        table_work = elimination.total_cells if isinstance(self.algebra, TableAlgebra) else 0
        return table_work + costs.CELLS_PER_STEP * len(elimination.steps)

    def fixed(self, pick: Pick) -> list[Any]:
        """Return the sets, each reduced to the member that `pick` takes from it."""
        return [
            _only_the_picked(members, pick) if isinstance(members, Policies) else [members[index]]
            for members, index in zip(self.sets, pick.choices, strict=True)
        ]

    def evaluated(self, pick: Pick, budget: Budget) -> tuple[Any, Pick]:
        """Return the score of a pick, and the pick with its valuation."""
        buckets = Buckets(self.algebra, self.plan(budget), None, budget)
        (valuation,) = buckets.finished(final(buckets, self.fixed(pick)))
        return self.score(valuation), Pick(pick.choices, pick.policies, valuation)

    def full_policies(self, pick: Pick) -> dict[Variable, Table]:
        """Return each policy over all that it is given, if numpy can index so many rows."""
        return {
            policies.variable: in_full(policies, picked_policy(pick, policies))
            for policies in self.policies.values()
        }

    def checked(self, pick: Pick) -> Pick:
        """Check that the caller's pick is from these sets, and return it with compact policies."""
        counts = [1 if isinstance(members, Policies) else len(members) for members in self.sets]
        if len(pick.choices) != len(counts) or any(
            index not in range(count) for index, count in zip(pick.choices, counts, strict=True)
        ):
            raise InputError(f"the choices {pick.choices!r:.60} are not an index for each set")
        families = {family.variable: family for family in self.policies.values()}
        policies = {variable: table.compact() for variable, table in pick.policies.items()}
        for variable, table in policies.items():
            if variable not in families or not _is_one_of(families[variable], table):
                raise InputError(f"the policy for {variable!r} is not one of the sets' Policies")
        return pick._replace(policies=policies)


def _is_one_of(policies: Policies, states: Table) -> bool:
    """Tell whether a table is over given variables, and has an allowed state in each row."""
    if not states.scope <= set(policies.given) or states.values.dtype.kind not in "iu":
        return False
    taken = indicator(policies.variable, states)
    allowed = taken if policies.allowed is None else taken.combine(policies.allowed, np.logical_and)
    return bool(allowed.values.any(axis=allowed.variables.index(policies.variable)).all())


def _holds_floats(table: Table) -> bool:
    if table.values.dtype == object:
        return any(isinstance(cell, float | np.floating) for cell in table.values.flat)
    return bool(table.values.dtype.kind == "f")


def _only_the_picked(policies: Policies, pick: Pick) -> Policies:
    states = picked_policy(pick, policies)
    return attrs.evolve(policies, allowed=indicator(policies.variable, states))
