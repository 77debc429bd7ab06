"""Bayesian and Markov networks, and their builder."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from instances import tabulate
from instances.checks import ROUNDING, located
from instances.names import declared, with_declared_keys
from instances.noisy import NoisyTable, chain_of, parts_of
from instances.noisy_building import NoisyNodes
from valalg import InputError, Table, Variable
from valalg.graphs import topological_order

# A table sums to a constant over a variable if the logarithms of its sums differ by at most this.
_CONSTANT = 1e-14


class Network:
    """A product of non-negative tables. They are used as written, and never normalised.

    Attributes:
        variables: By name.
        factors: The tables. That of a noisy node is expanded only if its cells are read.
    """

    def __init__(self, variables: Iterable[Variable], factors: Iterable[Table]) -> None:
        self.variables: Mapping[str, Variable] = by_name(variables)
        self.factors = tuple(map(self._checked, factors))
        place = {name: index for index, name in enumerate(self.variables)}
        self._chained = [link for table in self.factors for link in chain_of(table, place)]
        self._logs = list(map(logarithm, self._chained))
        self._uses = Counter(dict.fromkeys(self.variables.values(), 0))
        self._summable: dict[Variable, tuple[int, float]] = {}
        for index, table in enumerate(self._logs):
            for variable in table.variables:
                self._uses[variable] += 1
            if table.variables:
                sums = np.logaddexp.reduce(table.values, axis=-1)
                if sums.max() - _CONSTANT <= sums.min():
                    self._summable[table.variables[-1]] = index, float(sums.max())

    def _checked(self, table: Table) -> Table:
        """Return a table that nobody can change."""
        if not isinstance(table, NoisyTable):
            table = Table(table.variables, table.values.astype(float))
            table.values.flags.writeable = False
        over = f"the table over [{', '.join(v.name for v in table.variables)}]"
        if any(self.variables.get(v.name) != v for v in table.variables):
            raise InputError(f"{over} has a variable that is not the network's")
        if not all(
            0 <= part.values.min() <= part.values.max() < math.inf for part in parts_of(table)
        ):
            raise InputError(f"{over} has an entry that is negative, infinite or NaN")
        return table

    def variable(self, name: str) -> Variable:
        """Return a variable, or raise an error that lists the near matches."""
        if (name := declared(name, self.variables)) not in self.variables:
            raise InputError.unknown("variable", name, self.variables)
        return self.variables[name]

    def positions(self, states: Mapping[str, str]) -> dict[Variable, int]:
        """Translate names of variables and states. A number stands for its digits."""
        states = with_declared_keys(states, self.variables)
        variables = [self.variable(str(name)) for name in states]
        return {v: v.index(str(state)) for v, state in zip(variables, states.values(), strict=True)}

    def _log_factors(
        self, query: Iterable[Variable], observed: Mapping[Variable, int], soft: Sequence[Table]
    ) -> list[Table]:
        """Return log-tables, whose sum has the joint of `query` with the evidence.

        Barren variables are left out: those in just one table, which sums to a constant over them.
        """
        evidence = {v: 0 for v in self.variables.values() if v.size == 1} | dict(observed)
        needed = {*query, *evidence, *(table.variables[0] for table in soft)}
        uses = self._uses.copy()
        pending = [variable for variable, count in uses.items() if count == 1]
        constants = [math.log(v.size) for v, count in uses.items() if not count and v not in needed]
        kept = dict(enumerate(self._logs))
        for variable in pending:
            index, total = self._summable.get(variable, (-1, 0.0))
            if index in kept and variable not in needed:
                constants.append(total)
                for other in kept.pop(index).variables[:-1]:
                    uses[other] -= 1
                    if uses[other] == 1:
                        pending.append(other)
                    elif not uses[other] and other not in needed:
                        constants.append(math.log(other.size))
        known = evidence.keys()
        tables = [
            t if known.isdisjoint(t.variables) else t.restrict(evidence)
            for t in (*kept.values(), *map(logarithm, soft))
        ]
        constants += [float(table.values) for table in tables if not table.variables]
        return [Table((), sum(constants, 0.0)), *(table for table in tables if table.variables)]

    def __repr__(self) -> str:
        return f"<Network: {len(self.variables)} variables, {len(self.factors)} factors>"


def check_network(network: object) -> None:
    """Refuse anything else where a network is meant, such as the path of its file."""
    if not isinstance(network, Network):
        raise InputError(f"expected a Network, from read() or build(), not {network!r:.60}")


def logarithm(table: Table) -> Table:
    """Return the natural logarithm of each cell, with -inf for 0."""
    with np.errstate(divide="ignore"):
        return Table(table.variables, np.log(table.values))


def row_that_misses_one(conditional: Table) -> tuple[str, float] | None:
    """Name the first row that is not a distribution, if there is one, and give its sum."""
    for table in parts_of(conditional):
        with np.errstate(over="ignore"):
            sums = table.values.sum(axis=-1, keepdims=True)
        if (off := abs(sums - 1) > ROUNDING).any():
            row = tabulate.describe_row(table.variables[:-1], np.argwhere(off)[0].tolist())
            return row, float(sums[off][0])
    return None


def by_name(variables: Iterable[Variable]) -> dict[str, Variable]:
    """Index variables, refusing a repeated name."""
    named: dict[str, Variable] = {}
    for variable in variables:
        if variable.name in named:
            raise InputError(f"the variable {variable.name!r} is repeated")
        named[variable.name] = variable
    return named


class NetworkBuilder(NoisyNodes):
    """Builds a network by name. Tables are written as for :class:`instances.limid.DiagramBuilder`.

    >>> lawn = NetworkBuilder().chance("Rain", ["no", "yes"], [0.8, 0.2])
    >>> lawn.chance("Wet", ["no", "yes"], {"no": [0.9, 0.1], "yes": "yes"}, given="Rain").build()
    <Network: 2 variables, 2 factors>
    """

    def __init__(self) -> None:
        self._variables: list[Variable] = []
        self._tables: list[tuple[Variable | None, list[str], Any]] = []

    def __repr__(self) -> str:
        variables = tabulate.listing([variable.name for variable in self._variables], "variable")
        return f"<NetworkBuilder: {variables}, {len(self._tables)} tables>"

    def variable(self, name: str, states: Iterable[str]) -> Self:
        """Add a variable of a Markov network."""
        self._variables.append(Variable(name, states))
        return self

    def chance(
        self, name: str, states: Iterable[str], table: Any, *, given: str | Iterable[str] = ()
    ) -> Self:
        """Add a variable of a Bayesian network with its conditional table."""
        child = Variable(name, states)
        self._tables.append((child, tabulate.names(given), tabulate.snapshot(table)))
        return self.variable(name, child.states)

    def factor(self, over: str | Iterable[str], table: Any) -> Self:
        """Add a potential: a number, at least 0, for each configuration of the variables."""
        self._tables.append((None, tabulate.names(over), tabulate.snapshot(table)))
        return self

    def build(self) -> Network:
        """Check everything and return the network."""
        empty = Network(self._variables, ())
        factors = []
        for child, names, spec in self._tables:
            with located(f"variable {child.name!r}" if child else f"the factor over {names}"):
                given = tuple(map(empty.variable, names))
                if child is None:
                    factors.append(tabulate.numbers(spec, given))
                    continue
                table = tabulate.distributions(spec, given, child)
                if missing := row_that_misses_one(table):
                    raise InputError(f"{missing[0]} does not sum to 1")
                factors.append(table)
        arcs = {
            child.name: [empty.variable(name).name for name in names]
            for child, names, _ in self._tables
            if child
        }
        topological_order({name: arcs.get(name, []) for name in empty.variables})
        return Network(self._variables, factors)
