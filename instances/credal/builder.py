"""Building credal networks: by name, by widening an ordinary network, or from a file."""

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, Self

import attrs
import numpy as np

from instances import map_inference, tabulate
from instances.checks import check_table, located
from instances.credal.network import Local, Network
from instances.formats import read_credal, read_network
from instances.formats.text import FilePath
from instances.map_inference.network import by_name
from instances.names import declared
from valalg import InputError, Variable
from valalg.tables import Array

Names = str | Iterable[str]

_MOST_INTERVALS = 14  # n intervals have up to n·2ⁿ⁻¹ vertices
_ROUNDING = 1e-12  # a sum of probabilities may miss an end of its interval by this


class NetworkBuilder:
    """Builds a credal network by name. Each method adds a variable, with an entry per row.

    Rows are laid out as for :class:`instances.limid.DiagramBuilder`: nested lists, mappings by the
    parents' states, or a function of those.

    >>> from instances import credal
    >>> lawn = credal.NetworkBuilder().intervals("Rain", ["no", "yes"], [(0.6, 0.8), (0.2, 0.4)])
    >>> wet = {"no": [[0.9, 0.1], [0.8, 0.2]], "yes": [[0, 1]]}
    >>> lawn.vertices("Wet", ["no", "yes"], wet, given="Rain").build()
    <Network: 2 variables, up to 2 vertices a row>
    """

    def __init__(self) -> None:
        self._nodes: list[tuple[Variable, list[str], Any, Callable[[Variable, Any], Array]]] = []

    def __repr__(self) -> str:
        variables = tabulate.listing([node[0].name for node in self._nodes], "variable")
        return f"<NetworkBuilder: {variables}>"

    def vertices(self, name: str, states: Iterable[str], table: Any, *, given: Names = ()) -> Self:
        """An entry is a list of distributions, or one distribution."""
        return self._add(name, states, table, given, _listed)

    def intervals(self, name: str, states: Iterable[str], table: Any, *, given: Names = ()) -> Self:
        """An entry has a (lower, upper) pair per state, as a list or a mapping by state."""
        return self._add(name, states, table, given, _between)

    def build(self) -> Network:
        """Check everything and return the network."""
        variables, tables = by_name(node[0] for node in self._nodes), []
        for variable, given, spec, read in self._nodes:
            names = [declared(name, variables) for name in given]
            with located(f"variable {variable.name!r}"):
                for name in names:
                    if name not in variables:
                        raise InputError.unknown("parent", name, variables)
                if len({variable.name, *names}) <= len(names):
                    raise InputError("a parent is repeated, or is the variable itself")
                parents = tuple([variables[name] for name in names])
                rows = tabulate.entries(spec, parents, functools.partial(read, variable))
            tables.append(Local.of(variable, parents, rows))
        return Network(tables)

    def _add(
        self,
        name: str,
        states: Iterable[str],
        table: Any,
        given: Names,
        read: Callable[[Variable, Any], Array],
    ) -> Self:
        self._nodes.append(
            (Variable(name, states or ()), tabulate.names(given), tabulate.snapshot(table), read)
        )
        return self


def _numbers(entry: Any, what: str) -> Array:
    try:
        return np.array(entry, float, ndmin=2)
    except (TypeError, ValueError):
        raise InputError(f"expected {what}, not {entry!r:.60}") from None


def _listed(variable: Variable, entry: Any) -> Array:
    what = f"distributions over {variable.size} states"
    if (vertices := _numbers(entry, what)).shape[1:] != (variable.size,) or not len(vertices):
        raise InputError(f"expected {what}, not {entry!r:.60}")
    return vertices


def _between(variable: Variable, entry: Any) -> Array:
    """At a vertex, every state but one is at an end of its interval."""
    size, what = variable.size, f"a (lower, upper) pair for each of {variable.size} states"
    if isinstance(entry, Mapping):
        by_position = {variable.index(state): pair for state, pair in entry.items()}
        entry = [by_position.get(k, (0, 0)) for k in range(size)]
    if (ends := _numbers(entry, what)).shape != (size, 2):
        raise InputError(f"expected {what}, not {entry!r:.60}")
    lower, upper = ends.T
    if not ((lower >= 0) & (lower <= upper) & (upper <= 1)).all():
        raise InputError(f"each interval needs 0 <= lower <= upper <= 1, unlike {entry!r:.60}")
    if (lower < upper).sum() > _MOST_INTERVALS:
        raise InputError(f"over {_MOST_INTERVALS} intervals in a row have too many vertices")
    corners, vertices = np.array(list(itertools.product(*map(np.unique, ends)))), []
    for free in range(size):
        rest = 1 - np.delete(corners, free, axis=1).sum(axis=1)
        fits = (rest >= lower[free] - _ROUNDING) & (rest <= upper[free] + _ROUNDING)
        at_an_end = [abs(rest - end) <= _ROUNDING for end in ends[free]]
        vertices.append(corners[fits])
        vertices[-1][:, free] = np.select(at_an_end, ends[free], rest)[fits]
    if not len(found := np.unique(np.concatenate(vertices), axis=0)):
        raise InputError(f"no distribution lies within the intervals {entry!r:.60}")
    return found


def widen(network: map_inference.Network, epsilon: float) -> Network:
    """Let each row of a Bayesian network be mixed with a share `epsilon` of any distribution."""
    if isinstance(epsilon, bool) or not isinstance(epsilon, Real) or not 0 <= epsilon <= 1:
        raise InputError(f"epsilon must be a number from 0 to 1, not {epsilon!r}")
    heads = sorted(table.variables[-1].name for table in network.factors if table.variables)
    if heads != sorted(network.variables) or len(heads) < len(network.factors):
        raise InputError(
            "only a Bayesian network can be widened: one table per variable, with it last"
        )
    tables = []
    for table in network.factors:
        own = table.variables[-1]
        rows = Local.of(own, table.variables[:-1], list(table.values.reshape(-1, 1, own.size)))
        check_table([*table.values.shape, own.size if epsilon else 1])
        corners = epsilon * np.eye(own.size) if epsilon else 0
        tables.append(attrs.evolve(rows, vertices=(1 - epsilon) * rows.vertices + corners))
    return Network(tables)


def read(path: FilePath, *, widened: float | None = None, encoding: str | None = None) -> Network:
    """Read a V-CREDAL file. Variables and states are named "0", "1", ….

    Args:
        path: The file. It may be packed with gzip, xz or bzip2.
        widened: Read an ordinary network instead, in any format, and :func:`widen` it by this.
        encoding: For a file that is not Unicode, such as ``"cp1250"``.
    """
    if widened is not None:
        network = map_inference.read(path, encoding=encoding)
        with located(path):
            return widen(network, widened)
    with located(path):
        if (tables := read_credal(path, encoding)) is None:
            read_network(path, encoding)
            raise InputError(
                "this is an ordinary network; say how far to widen it, or use `valalg map`"
            )
        return Network(Local.of(own, tuple(parents), rows) for own, parents, rows in tables)
