"""The methods with which the builders of diagrams and of networks add noisy nodes."""

import abc
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from instances import tabulate
from instances.checks import located
from instances.noisy import NoisyTable
from valalg import InputError, Table, Variable
from valalg.tables import Axes

Reader = Callable[[Any, Axes, Variable], Table]


class NoisyNodes(abc.ABC):
    """Nodes with many parents that act on them independently. No table over all is made."""

    @abc.abstractmethod
    def chance(
        self, name: str, states: Iterable[str], table: Any, *, given: str | Iterable[str] = ()
    ) -> Self: ...

    def noisy_or(
        self, name: str, states: Iterable[str], causes: Mapping[str, Any], *, leak: float = 0.0
    ) -> Self:
        """Add a node that is in its second state if any cause puts it there.

        Args:
            name: Its name.
            states: Two, the absent one first.
            causes: For each parent, ``{state: the chance that this alone brings it on}``. For a
                parent with two states, a number is that of the second.
            leak: The chance that it comes on with no cause.
        """
        return self._noisy(name, states, causes, leak, _strengths, takes_last=True)

    def noisy_max(
        self, name: str, states: Iterable[str], causes: Mapping[str, Any], *, leak: Any = None
    ) -> Self:
        """Add a node that takes the highest state that any cause gives it.

        Args:
            name: Its name.
            states: From the lowest to the highest.
            causes: For each parent, the node's table given that parent alone. A state that a
                mapping leaves out has no effect.
            leak: The node's distribution with no cause. The default has no effect.
        """
        return self._noisy(name, states, causes, leak, _effects(0), takes_last=True)

    def noisy_min(
        self, name: str, states: Iterable[str], causes: Mapping[str, Any], *, leak: Any = None
    ) -> Self:
        """Add a node that takes the lowest state that any cause gives it, as :meth:`noisy_max`."""
        return self._noisy(name, states, causes, leak, _effects(-1), takes_last=False)

    def _noisy(
        self,
        name: str,
        states: Iterable[str],
        causes: Mapping[str, Any],
        leak: Any,
        read: Reader,
        *,
        takes_last: bool,
    ) -> Self:
        if not isinstance(causes, Mapping):
            raise InputError(f"node {name!r}: causes must be by parent's name, not {causes!r:.60}")
        specs = tabulate.snapshot(list(causes.values()))
        written = _Written(specs, tabulate.snapshot(leak), read, takes_last)
        return self.chance(name, states, tabulate.Deferred(written.table), given=list(causes))


class _Written(NamedTuple):
    causes: list[Any]
    leak: Any
    read: Reader
    takes_last: bool

    def table(self, parents: Axes, child: Variable) -> NoisyTable:
        with located("its leak"):
            tables = [self.read(self.leak, (), child)]
        for parent, cause in zip(parents, self.causes, strict=True):
            with located(f"its cause {parent.name!r}"):
                tables.append(self.read(cause, (parent,), child))
        return NoisyTable((*parents, child), tables, takes_last=self.takes_last)


def _strengths(spec: Any, parents: Axes, child: Variable) -> Table:
    """Read the chances of bringing the child on."""
    if child.size != 2:
        raise InputError(f"a noisy OR has 2 states, not {child.size}; use noisy_max")
    if parents and not (np.iterable(spec) or callable(spec) or isinstance(spec, Table)):
        if parents[0].size != 2:
            raise InputError(f"it has {parents[0].size} states, so write {{state: chance}}")
        spec = [0.0, spec]
    on = tabulate.numbers(_completed(spec, parents, 0.0), parents).values
    if not ((on >= 0) & (on <= 1)).all():
        raise InputError("a chance must be from 0 to 1")
    return Table((*parents, child), np.stack([1 - on, on], axis=-1))


def _effects(neutral: int) -> Reader:
    """Return a reader of distributions, for which the state at `neutral` is no effect."""

    def read(spec: Any, parents: Axes, child: Variable) -> Table:
        no_effect = child.states[neutral]
        spec = no_effect if spec is None else _completed(spec, parents, no_effect)
        return tabulate.distributions(spec, parents, child)

    return read


def _completed(spec: Any, parents: Axes, default: Any) -> Any:
    """Give the states that a mapping leaves out a default."""
    if not parents or not isinstance(spec, Mapping):
        return spec
    written = tabulate.rows(spec, parents, lambda entry: entry)
    return [written.get((state,), default) for state in range(parents[0].size)]
