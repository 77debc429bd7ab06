"""A credal network, and the part of it that a query depends on."""

from collections.abc import Iterable, Mapping, Sequence

import attrs
import numpy as np

from instances import tabulate
from instances.checks import ROUNDING, check_table, located
from instances.map_inference.network import by_name
from instances.names import declared, with_declared_keys
from valalg import InputError, Variable
from valalg.graphs import topological_order
from valalg.tables import Array, Axes


@attrs.frozen(eq=False)
class Local:
    """The credal sets of one variable.

    Attributes:
        vertices: An array of (parents…, vertex, state). A row with fewer vertices repeats its last.
    """

    variable: Variable
    parents: Axes
    vertices: Array

    @classmethod
    def of(cls, variable: Variable, parents: Axes, rows: Sequence[Array]) -> "Local":
        """Check the vertices of each row, the last parent changing fastest, and normalise them."""
        most = max(map(len, rows))
        shape = [*(parent.size for parent in parents), most, variable.size]
        with located(f"variable {variable.name!r}"):
            check_table(shape)
            vertices = np.array(
                [row[np.minimum(range(most), len(row) - 1)] for row in rows], float
            ).reshape(shape)
            sums = vertices.sum(axis=-1)
            if not (valid := (vertices >= 0).all(axis=-1) & (abs(sums - 1) <= ROUNDING)).all():
                at = np.argwhere(~valid)[0].tolist()
                row = tabulate.describe_row(parents, at)
                raise InputError(
                    f"{row} has the vertex {vertices[*at].tolist()}, which is no distribution"
                )
        vertices /= sums[..., None]
        vertices.flags.writeable = False
        return cls(variable, parents, vertices)

    def given(self, evidence: Mapping[Variable, int]) -> "Local":
        """Keep only the rows that agree with the evidence, and drop those parents."""
        index = tuple([evidence.get(parent, slice(None)) for parent in self.parents])
        return Local(
            self.variable,
            tuple([p for p in self.parents if p not in evidence]),
            self.vertices[index],
        )

    def picked(self, positions: Array) -> Array:
        """Return the table that takes, in each row, the vertex at that row's position."""
        at = np.broadcast_to(positions, self.vertices.shape[:-2])[..., None, None]
        return np.take_along_axis(self.vertices, at, -2)[..., 0, :]


class Network:
    """A directed network in which each row of each table may be any mixture of its vertices.

    Rows vary independently of one another (the strong extension). Get one from
    :class:`NetworkBuilder`, :func:`widen` or :func:`read`.

    Attributes:
        variables: By name.
    """

    def __init__(self, tables: Iterable[Local]) -> None:
        listed = list(tables)
        self.variables: Mapping[str, Variable] = by_name(local.variable for local in listed)
        own = {local.variable.name: local for local in listed}
        order = topological_order({name: [p.name for p in t.parents] for name, t in own.items()})
        self._locals = {own[name].variable: own[name] for name in order}

    def variable(self, name: str) -> Variable:
        """Return a variable, or raise an error that lists the near matches."""
        if (name := declared(name, self.variables)) not in self.variables:
            raise InputError.unknown("variable", name, self.variables)
        return self.variables[name]

    def parents(self, name: str) -> tuple[str, ...]:
        """Return the names of a variable's parents."""
        return tuple([parent.name for parent in self._locals[self.variable(name)].parents])

    def vertices(self, name: str, given: Mapping[str, str] | None = None) -> Array:
        """Return the vertices of one row, one to a line, for these states of the parents."""
        local = self._locals[self.variable(name)]
        given = with_declared_keys(given or {}, self.variables)
        if missing := [repr(p.name) for p in local.parents if p.name not in given]:
            raise InputError(f"a row of {name!r} needs {', '.join(missing)}")
        return np.unique(local.vertices[*(p.index(given[p.name]) for p in local.parents)], axis=0)

    def __repr__(self) -> str:
        most = max((local.vertices.shape[-2] for local in self._locals.values()), default=0)
        return f"<Network: {len(self.variables)} variables, up to {most} vertices a row>"


def likelihood_ends(vertices: Array, state: int) -> Array:
    """Return, for each row, the vertex that gives `state` least, and then the one that gives most.

    Once the state is observed, no other can matter.
    """
    return np.stack([vertices[..., state].argmin(-1), vertices[..., state].argmax(-1)])
