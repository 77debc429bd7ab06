"""A world is what one example is drawn from: some variables, and a scale for the cells of tables.

Each world is there for flaws that the others would hide, such as code that assumes two states,
three variables or names in alphabetical order, or that cuts off tiny or huge numbers.
"""

import functools
import itertools
from contextvars import ContextVar
from fractions import Fraction
from typing import NamedTuple

import attrs

from valalg.tables import Axes, Variable, by_name, cells

Scope = frozenset[Variable]

# Powers of two, so that scaling a float by them is exact.
_TINY = Fraction(1, 2**22)
_HUGE = Fraction(2**40)
_STATES = "yes", "no", "10", "9", "é"  # in neither alphabetical nor numerical order


@attrs.frozen(slots=False, eq=False)
class World:
    """The variables of one example, and the scale of its cells.

    Attributes:
        factors: Each default cell of :func:`valalg.testing.tables` is multiplied by one of these.
        listed: If there are any, only these scopes are drawn.
    """

    variables: Axes
    factors: tuple[Fraction, ...] = (Fraction(1),)
    listed: tuple[Scope, ...] = ()

    @property
    def extreme(self) -> bool:
        """Whether cells may be tiny or huge, so that their sums may round."""
        return self.factors != (Fraction(1),)

    @functools.cached_property
    def scopes(self) -> list[Scope]:
        """Every scope, smallest first. Among many the widest is repeated, or it would be rare."""
        if self.listed:
            return list(self.listed)
        every = subsets(frozenset(self.variables))
        if len(self.variables) <= 3:
            return every
        return every + every[-1:] * (len(every) // 2)

    @functools.cached_property
    def small_scopes(self) -> list[Scope]:
        """Mostly scopes of a few cells, on which valuations are often comparable."""
        if self.listed:
            return self.scopes
        smallest = sorted(self.scopes, key=cells)[:3]
        single_variables = self.scopes[1 : len(self.variables) + 1]
        # Repeating a scope makes it likelier.
        return [*smallest, *smallest[1:] * 2, *single_variables, self.scopes[-1]]


def subsets(scope: Scope) -> list[Scope]:
    """Return every subset, smallest first."""
    sizes = range(len(scope) + 1)
    return [frozenset(s) for n in sizes for s in itertools.combinations(by_name(scope), n)]


def _variables(*sizes: tuple[str, int]) -> Axes:
    return tuple(Variable(name, _STATES[:size]) for name, size in sizes)


_PLAIN = tuple(
    Variable(name, ("0", "1", "2")[:size]) for name, size in (("x", 2), ("y", 3), ("z", 2))
)
_MANY_VARIABLES = _variables(("v10", 2), ("v2", 2), ("V3", 2), ("a b", 2), ("é", 2))
_MANY_STATES = _variables(("rain", 4), ("Rain", 5), ("0", 2))
_WITH_ONE_STATE = _variables(("only", 1), ("b", 2), ("a", 2), ("ab", 3))

# Counterexamples shrink towards the first.
WORLDS = [
    World(_PLAIN),
    World(_MANY_VARIABLES),
    World(_MANY_STATES),
    World(_MANY_VARIABLES, (_TINY,)),
    World(_WITH_ONE_STATE),
    World(_PLAIN, (_TINY,)),
    World(_WITH_ONE_STATE, (_HUGE,)),
    World(_MANY_STATES[1:], (1 / _TINY, _TINY)),
    World(_PLAIN, (Fraction(1), _TINY)),
    World(_PLAIN, (1 / _TINY, _TINY)),
]


MOST_STATES = 16  # a batch of tables over two such variables is all that Hypothesis can draw
_MOST_CELLS = 256  # of a table over all the variables of a world


@functools.cache
def worlds_with(states: int) -> list[World]:
    """Return the worlds, with this many states for each variable. Wide ones lose variables."""
    names = [*_STATES, *(f"state {k}" for k in range(len(_STATES), states))][:states]
    worlds = []
    for world in WORLDS:
        resized = [Variable(variable.name, names) for variable in world.variables]
        while cells(resized) > _MOST_CELLS:
            resized.pop()
        worlds.append(World(tuple(resized), world.factors))
    return worlds


class Drawing(NamedTuple):
    """The world of the valuation that is being drawn, and the order for its tables' axes."""

    world: World
    axes: Axes


# How the kit reaches `tables`, which is called inside the caller's strategy.
drawing: ContextVar[Drawing | None] = ContextVar("drawing", default=None)
