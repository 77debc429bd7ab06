"""A query as the solvers see it: the tables that matter, restricted to the evidence."""

from collections.abc import Iterable, Mapping

import numpy as np

import valalg
from instances import map_inference
from instances.credal.algebra import Directions
from instances.credal.listed import Local
from instances.credal.network import Network
from instances.names import unused
from valalg import Budget, MemoryLimitError, Table, Variable
from valalg.graphs import ancestors, children_of
from valalg.methods import NotApplicableError
from valalg.polytopes import Conditional, Model, Vertices
from valalg.tables import Array

# For some variables, a conditional table given the parents that are not observed.
Tables = Mapping[Variable, Array]


class Query:
    """The posterior depends only on `tables`; the others just keep the evidence possible.

    Soft evidence becomes an observed child, whose chance is in proportion to the likelihood.

    Attributes:
        tables: Parents first. Observed variables have no children left.
    """

    def __init__(
        self,
        network: Network,
        target: Variable,
        evidence: Mapping[Variable, int],
        likelihoods: Iterable[Table],
    ) -> None:
        self._whole, self._names, self.target = network._tables, set(network.variables), target
        signs = {sign.variable: sign for sign in map(self._sign_of, likelihoods)}
        self.evidence = {**evidence, **dict.fromkeys(signs, 1)}
        every = self._whole | signs
        above = ancestors(
            {v: table.parents for v, table in every.items()}, [target, *self.evidence]
        )
        self._cut = {v: table.given(evidence) for v, table in every.items() if v in above}
        parents = {v: table.parents for v, table in self._cut.items()}
        children = children_of(parents)
        near = ancestors({v: [*parents[v], *children[v]] for v in parents}, [target])
        self.tables = {v: table for v, table in self._cut.items() if v in near}
        self._locals: dict[Variable, Local | None] = {}

    def _sign_of(self, likelihood: Table) -> Conditional:
        (parent,), chance = likelihood.variables, likelihood.values / (likelihood.values.max() or 1)
        points = np.stack([1 - chance, chance], axis=-1)[:, None]
        return Conditional(self.fresh(f"{parent.name} sign", 2), (parent,), Vertices(points))

    @property
    def is_polytree(self) -> bool:
        return sum(len(table.parents) for table in self.tables.values()) < len(self.tables)

    @property
    def has_evidence(self) -> bool:
        return not self.tables.keys().isdisjoint(self.evidence)

    @property
    def model(self) -> Model:
        """The tables, with each observed state as a weight."""
        seen = [(v, state) for v, state in self.evidence.items() if v in self.tables]
        weights = [Table([v], 1.0 * (np.arange(v.size) == state)) for v, state in seen]
        return Model(list(self.tables.values()), weights)

    def listed(self, budget: Budget) -> dict[Variable, Local]:
        """Return `tables` as vertices, or raise `NotApplicableError`."""
        for variable, table in self.tables.items():
            if variable not in self._locals:
                self._locals[variable] = Local.of(table, self.evidence.get(variable), budget)
            if self._locals[variable] is None:
                raise NotApplicableError(f"{variable.name!r} has too many vertices to list")
        return {variable: local for variable, local in self._locals.items() if local}

    def fresh(self, name: str, states: int | Iterable[str]) -> Variable:
        """Return a helper variable whose name is not the network's."""
        name = unused(name, self._names)
        return Variable(name, map(str, range(states)) if isinstance(states, int) else states)

    def posterior(self, tables: Tables, budget: Budget, *, whole: bool = False) -> Array | None:
        """Return the target's posterior in one network; ``None`` if the evidence is impossible.

        A table that is not given takes the centre of each set, which rules out no possible state.
        """
        states = np.arange(self.target.size)
        sets = [[Table([self.target], 1.0 * (states == self.evidence.get(self.target, states)))]]
        for variable, table in (self._cut if whole else self.tables).items():
            cells = tables[variable] if variable in tables else table.rows.centre()
            sets.append([Table((*table.parents, variable), cells).restrict(self.evidence)])
        result = valalg.solve(Directions(), sets, keep=[self.target], **budget.limits())
        if not result.exact:
            raise MemoryLimitError("the network is too wide for evidence that is so unlikely")
        posterior = result.valuations[0].values
        return posterior if posterior.any() else None

    def network(self, tables: Tables) -> map_inference.Network:
        """Return the whole Bayesian network that has these tables."""
        factors = []
        for variable, table in self._whole.items():
            cells = table.rows.centre()
            if variable in tables:
                cells[*(self.evidence.get(p, slice(None)) for p in table.parents), ...] = tables[
                    variable
                ]
            factors.append(Table((*table.parents, variable), cells))
        return map_inference.Network(self._whole, factors)
