"""A query as the solvers see it: the tables that matter, with the evidence cut into them."""

from collections.abc import Iterable, Mapping

import numpy as np

import valalg
from instances import map_inference
from instances.credal.algebra import Directions
from instances.credal.network import Network
from valalg import Budget, MemoryLimitError, Table, Variable
from valalg.graphs import ancestors, children_of
from valalg.tables import Array

Tables = Mapping[Variable, Array]  # for some variables, a table over the parents that are left


class Query:
    """The posterior depends only on `locals`; other tables just keep the evidence possible.

    Attributes:
        locals: Parents first. Observed variables have no children left.
    """

    def __init__(
        self, network: Network, target: Variable, evidence: Mapping[Variable, int]
    ) -> None:
        self._whole, self.target, self.evidence = network._locals, target, evidence
        above = ancestors({v: own.parents for v, own in self._whole.items()}, [target, *evidence])
        self._cut = {v: own.given(evidence) for v, own in self._whole.items() if v in above}
        parents = {v: own.parents for v, own in self._cut.items()}
        children = children_of(parents)
        near = ancestors({v: [*parents[v], *children[v]] for v in parents}, [target])
        self.locals = {v: own for v, own in self._cut.items() if v in near}
        self._names = set(network.variables)

    @property
    def is_polytree(self) -> bool:
        return sum(len(own.parents) for own in self.locals.values()) < len(self.locals)

    def fresh(self, name: str, states: int | Iterable[str]) -> Variable:
        """Return a helper variable whose name is not the network's."""
        while name in self._names:
            name += "'"
        return Variable(name, map(str, range(states)) if isinstance(states, int) else states)

    def posterior(self, tables: Tables, budget: Budget, *, whole: bool = False) -> Array | None:
        """Return the target's posterior in one network; ``None`` if the evidence is impossible.

        A table that is not given is at the centre of its sets, where all that can happen does.
        """
        states = np.arange(self.target.size)
        sets = [[Table([self.target], 1.0 * (states == self.evidence.get(self.target, states)))]]
        for variable, own in (self._cut if whole else self.locals).items():
            cells = tables[variable] if variable in tables else own.vertices.mean(axis=-2)
            sets.append([Table((*own.parents, variable), cells).restrict(self.evidence)])
        result = valalg.solve(
            Directions(), sets, keep=[self.target], ordering="best", **budget.limits()
        )
        if not result.exact:
            raise MemoryLimitError("the network is too wide for evidence that is so unlikely")
        posterior = result.valuations[0].values
        return posterior if posterior.any() else None

    def network(self, tables: Tables) -> map_inference.Network:
        """Return the whole Bayesian network that has these tables."""
        factors = []
        for variable, own in self._whole.items():
            cells = own.vertices.mean(axis=-2)
            if variable in tables:
                cells[*(self.evidence.get(p, slice(None)) for p in own.parents), ...] = tables[
                    variable
                ]
            factors.append(Table((*own.parents, variable), cells))
        return map_inference.Network(self._whole, factors)
