"""Named variables with finitely many named states."""

import itertools
import math
import operator
import threading
import weakref
from collections import Counter
from collections.abc import Iterable
from typing import Any, final
from unicodedata import normalize

import attrs

from valalg.errors import InputError

# Equal variables are one object, so that comparing and hashing them, which every step of every
# solver does constantly, never enters Python code.
_existing: "weakref.WeakValueDictionary[tuple[str, tuple[str, ...]], Variable]" = (
    weakref.WeakValueDictionary()
)
_creating = threading.Lock()

_CONTINUOUS_SIZE = 2  # the number of states that plans count for a continuous variable


@final
@attrs.frozen(eq=False, init=False, repr=False, getstate_setstate=False)
class Variable:
    """A frozen, hashable variable, equal to any other with the same name and states.

    Leave the states out for a continuous variable. No table can be over it, and plans count it as
    if it had two states.

    >>> Variable("rain", ("no", "yes")).size
    2
    """

    name: str
    states: tuple[str, ...]
    size: int = attrs.field(init=False)
    _positions: dict[str, int] = attrs.field(init=False)  # filled when first needed

    def __new__(cls, name: str, states: Iterable[str] | None = None) -> "Variable":
        if not isinstance(name, str) or not name:
            raise InputError(f"a variable's name must be a non-empty string, not {name!r}")
        if isinstance(states, str) or not isinstance(states, Iterable | None):
            raise InputError(f"the states of {name!r} must be a sequence of names, not {states!r}")
        is_continuous = states is None
        states = () if states is None else tuple(states)
        if not states and not is_continuous:
            raise InputError(f"variable {name!r} has no states")
        if known := _existing.get((name, states)):
            return known
        if len(set(states)) < len(states):
            repeated = Counter(states).most_common(1)[0][0]
            raise InputError(f"variable {name!r} repeats the state {repeated!r}")
        new = object.__new__(cls)
        object.__setattr__(new, "name", name)
        object.__setattr__(new, "states", states)
        object.__setattr__(new, "size", len(states) or _CONTINUOUS_SIZE)
        object.__setattr__(new, "_positions", {})
        with _creating:  # another thread may have made the same variable meanwhile
            return _existing.setdefault((name, states), new)

    def __reduce__(self) -> tuple[Any, ...]:
        return Variable, (self.name, self.states or None)

    def __deepcopy__(self, _: object) -> "Variable":
        return self

    def index(self, state: str) -> int:
        """Return the position of `state`, or raise an error that lists the near matches.

        If no state is exactly equal, accents match whether they are composed or not.
        """
        if not self._positions:
            self._positions.update(dict(zip(self.states, itertools.count())))
        try:
            return self._positions[state]
        except (KeyError, TypeError):
            for position, listed in enumerate(self.states):
                if composed(listed) == composed(state):
                    return position
            known = map(str, self.states)
            raise InputError.unknown(f"state of {self.name!r}:", state, known) from None

    def __repr__(self) -> str:
        if not self.states:
            return f"Variable({self.name!r})"
        return f"Variable({self.name!r}, {self.states!r})"


Axes = tuple[Variable, ...]

_NAME = operator.attrgetter("name")
_SIZE = operator.attrgetter("size")


def composed(name: str) -> str:
    """Return `name` in Unicode's composed form, so that all encodings of an accent are equal."""
    return normalize("NFC", name) if isinstance(name, str) else name


def as_variables(variables: Iterable[Variable], role: str) -> Axes:
    """Return `variables` as a tuple, or raise an error that calls the argument `role`."""
    axes = tuple(variables) if hasattr(variables, "__iter__") else None
    if axes is None or not {Variable}.issuperset(map(type, axes)):
        raise InputError(
            f"{role} must be a sequence of Variables, such as [x], not {variables!r:.60}"
        )
    return axes


def cells(variables: Iterable[Variable]) -> int:
    """Count the joint configurations of `variables`."""
    return math.prod(map(_SIZE, variables))


def shape(variables: Iterable[Variable]) -> tuple[int, ...]:
    """Return the shape of an array with one axis per variable."""
    return tuple(map(_SIZE, variables))


def by_name(variables: Iterable[Variable]) -> Axes:
    """Sort `variables` by name, which gives a set of them the same order in every run."""
    return tuple(sorted(variables, key=_NAME))
