"""What a strategy leads to: utilities, their spread, probabilities and the worth of each action."""

import functools
import itertools
import math
import operator
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

import valalg
from instances import tabulate
from instances.checks import without_advice
from instances.limid import lotteries
from instances.limid.analysis.algebras import (
    Expectations,
    Moments,
    Scaled,
    distribution_of,
    scaled,
)
from instances.limid.diagram import Diagram
from instances.limid.evaluation import conditionals
from instances.limid.nodes import tables_above
from instances.limid.strategy import Strategy
from instances.limid.tables import base_of
from instances.names import declared
from valalg import Budget, InputError, Table, ValuationAlgebra, Variable
from valalg._plumbing import EXPECTATION_ROUNDING
from valalg.drawing import html_table, printable
from valalg.tables import Axes, cells

V = TypeVar("V")

_MOST_ROWS = 1_000_000


class RowValues(NamedTuple):
    """One configuration of a decision's parents, under a strategy and the evidence.

    Attributes:
        observed: The parents' states.
        probability: How likely that is; 0 for an unreachable row.
        utilities: Per action, the expected total utility of taking it here and following the
            strategy elsewhere. An action that is forbidden or impossible here is left out.
        best: The actions that tie for the greatest utility.
    """

    observed: dict[str, str]
    probability: float
    utilities: dict[str, float]
    best: tuple[str, ...]


class Analysis:
    """A strategy's consequences. Each is computed, exactly, when first asked for.

    Args:
        diagram: The diagram.
        strategy: As for :func:`expected_utility`: deterministic or random.
        evidence: For chance nodes or decisions, a state, a set of possible states, or a likelihood
            for each state, as a list or a mapping. Everything is conditioned on it.
    """

    def __init__(
        self,
        diagram: Diagram,
        strategy: Strategy | Mapping[str, Any],
        *,
        evidence: Mapping[str, Any] | None = None,
    ) -> None:
        self._diagram = diagram
        self._network = conditionals(diagram, strategy)
        self._utilities = {n.name: n.table for n in diagram if n.kind == "value" and n.table}
        self._evidence = [
            tabulate.likelihood(diagram.variable(name), finding)
            for name, finding in (evidence or {}).items()
        ]
        exponent, p = _marginal(Expectations(), self._scaled(()), ())
        self._mass = float(p.values), int(exponent.values)
        if not p.values:
            raise InputError("the evidence has probability 0 under this strategy")

    @property
    def evidence_probability(self) -> float:
        """The probability of the evidence. Below 1e-308, use its logarithm."""
        return math.ldexp(*self._mass)

    @property
    def log_evidence_probability(self) -> float:
        """The natural logarithm of the probability of the evidence."""
        return math.log(self._mass[0]) + self._mass[1] * math.log(2)

    @functools.cached_property
    def _contributions(self) -> dict[str, list[float]]:
        tables = list(self._utilities.values())
        marginals = self._marginals([table.variables for table in tables])
        return {
            name: (marginal * table).values.ravel().tolist()
            for name, table, marginal in zip(self._utilities, tables, marginals, strict=True)
        }

    @functools.cached_property
    def utilities(self) -> dict[str, float]:
        """The expected utility of each value node."""
        return {name: math.fsum(terms) for name, terms in self._contributions.items()}

    @property
    def expected_utility(self) -> float:
        """The expected total utility."""
        return math.fsum(itertools.chain(*self._contributions.values()))

    @functools.cached_property
    def variance(self) -> float:
        """The variance of the total utility."""
        moments = [scaled(p, p * 0, p * 0) for p in self._factors(self._valued)]
        for name, table in self._utilities.items():
            centred = table - self.utilities[name]  # so that no large squares cancel
            moments.append(scaled(table * 0 + 1, centred, centred * centred))
        _, mass, first, second = (float(t.values) for t in _marginal(Moments(), moments, ()))
        return max(0.0, second / mass - (first / mass) ** 2)

    @functools.cached_property
    def distribution(self) -> dict[float, float]:
        """The probability of each possible total utility, ascending, for up to 100,000 totals."""
        factors, utilities = self._factors(self._valued), list(self._utilities.values())
        with without_advice():
            return lotteries.distribution(factors, utilities, Budget.start())

    def quantile(self, level: float) -> float:
        """Return the least total utility that is not exceeded with a chance of at least `level`."""
        return self._worst(level)[-1][0]

    def cvar(self, level: float) -> float:
        """Return the mean total utility over the worst share `level` of outcomes."""
        return lotteries.mean_of(self._worst(level))

    def _worst(self, level: float) -> list[tuple[float, float]]:
        lotteries.check_level(level)
        return lotteries.worst_outcomes(self.distribution, level)

    def __repr__(self) -> str:
        given = ", ".join(table.variables[0].name for table in self._evidence)
        condition = f", given {printable(given)}" if given else ""
        return f"<Analysis: expected utility {self.expected_utility:.10g}{condition}>"

    def _repr_html_(self) -> str:
        rows = [*self.utilities.items(), ("in all", self.expected_utility)]
        cells = ((name, f"{utility:.10g}") for name, utility in rows)
        return html_table("Analysis", ["value node", "expected utility"], cells)

    @functools.cached_property
    def probabilities(self) -> dict[str, dict[str, float]]:
        """Per chance node and decision, the probability of each state."""
        variables = [
            self._diagram.variable(name) for name in self._network if name in self._diagram
        ]
        return {
            variable.name: dict(zip(variable.states, marginal.values.tolist(), strict=True))
            for variable, marginal in zip(
                variables, self._marginals([(v,) for v in variables]), strict=True
            )
        }

    def rows(self, decision: str, *, given: Iterable[str] | None = None) -> list[RowValues]:
        """Weigh each action in each row of a decision's policy, so that ties show.

        Args:
            decision: Its name.
            given: The parents that make up a row. The default is all, for up to a million rows.
        """
        decision = self._diagram._decision(decision).name
        node, policy = self._diagram[decision], self._network[decision]
        known = self._diagram.topological_order
        names = node.parents if given is None else [declared(name, known) for name in given]
        if unseen := [name for name in names if name not in node.parents]:
            raise InputError.unknown(f"parent of {decision!r}:", unseen[0], node.parents)
        parents = tuple(map(self._diagram.variable, names))
        choice = self._diagram.variable(decision)
        if cells(parents) > _MOST_ROWS:
            raise InputError(f"{decision!r} has over {_MOST_ROWS:,} rows; name fewer in given")
        family = (*parents, choice)
        factors = self._factors((*self._valued, *family))
        chances = distribution_of(_marginal(Expectations(), list(map(scaled, factors)), parents))
        permitted = (node.allowed or Table([choice], np.ones(choice.size))) * 1.0
        free = [
            *(t for t in factors if t is not policy),
            permitted * Table((), 1.0).expanded(family),
        ]
        valuations = [scaled(p, p * 0, p * 0) for p in free]
        # Centre the utilities and also sum their absolute values, which bound the rounding.
        # Two actions then tie only if rounding could explain their difference.
        bases = [base_of(table) for table in self._utilities.values()]
        for table in map(operator.sub, self._utilities.values(), bases):
            valuations.append(
                scaled(table * 0 + 1, table, Table(table.variables, abs(table.values)))
            )
        mass, worth, size = (
            t.aligned(family) for t in _marginal(Expectations(), valuations, family)[1:]
        )
        rows, offset = [], math.fsum(bases)
        for at, chance in np.ndenumerate(chances.aligned(parents)):
            actions = zip(
                choice.states, *(part[at].tolist() for part in (mass, worth, size)), strict=True
            )
            means = {
                action: (u / p, EXPECTATION_ROUNDING * s / p)
                for action, p, u, s in actions
                if p > 0
            }
            surely = max((mean - error for mean, error in means.values()), default=0.0)
            best = tuple(
                action for action, (mean, error) in means.items() if mean + error >= surely
            )
            utilities = {action: offset + mean for action, (mean, _) in means.items()}
            observed = {v.name: v.states[state] for v, state in zip(parents, at, strict=True)}
            rows.append(RowValues(observed, float(chance), utilities, best))
        return rows

    @property
    def _valued(self) -> list[Variable]:
        return [variable for table in self._utilities.values() for variable in table.variables]

    def _factors(self, variables: Iterable[Variable]) -> list[Table]:
        """The evidence, and the tables that it or `variables` depend on."""
        wanted = [*variables, *(table.variables[0] for table in self._evidence)]
        tables = tables_above(self._network, [variable.name for variable in wanted])
        return [Table((), 1.0), *tables, *self._evidence]

    def _scaled(self, variables: Iterable[Variable]) -> list[Scaled]:
        return list(map(scaled, self._factors(variables)))

    @without_advice()
    def _marginals(self, scopes: list[Axes]) -> list[Table]:
        probes = [scaled(Table((), 1.0).expanded(scope)) for scope in scopes]
        algebra, factors = Expectations(), probes + self._scaled(itertools.chain(*scopes))
        rest: Any = valalg.complements(algebra, factors, of=range(len(probes)))
        return list(map(distribution_of, map(algebra.combine, probes, rest)))


@without_advice()
def _marginal(algebra: ValuationAlgebra[V], valuations: list[V], keep: Iterable[Variable]) -> V:
    sets = [[valuation] for valuation in valuations]
    return valalg.solve(algebra, sets, keep=keep).valuations[0]
