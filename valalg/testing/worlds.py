"""What one example is drawn from: some variables, and the size of the cells of tables."""

import functools
import itertools
from contextvars import ContextVar
from fractions import Fraction

import attrs

from valalg.tables import Axes, Variable, by_name, cells

Scope = frozenset[Variable]

_TINY, _HUGE = Fraction(1, 2**22), Fraction(2**40)


@attrs.frozen(slots=False, eq=False)
class World:
    """Variables, and the factors that each default cell may be multiplied by.

    With `listed`, only those scopes are drawn.
    """

    variables: Axes
    factors: tuple[Fraction, ...] = (Fraction(1),)
    listed: tuple[Scope, ...] = ()

    @property
    def extreme(self) -> bool:
        """Whether sums of cells may round."""
        return self.factors != (Fraction(1),)

    @functools.cached_property
    def scopes(self) -> list[Scope]:
        """Every scope, smallest first. The widest are repeated, or they would seldom be drawn."""
        if self.listed:
            return list(self.listed)
        every = subsets(frozenset(self.variables))
        return every + every[-1:] * (len(every) // 2 if len(self.variables) > 3 else 0)

    @functools.cached_property
    def small_scopes(self) -> list[Scope]:
        """Mostly scopes of a few cells, on which valuations are often comparable."""
        if self.listed:
            return self.scopes
        smallest = sorted(self.scopes, key=cells)[:3]
        return [
            *smallest,
            *smallest[1:] * 2,
            *self.scopes[1 : len(self.variables) + 1],
            self.scopes[-1],
        ]


def subsets(scope: Scope) -> list[Scope]:
    """Return every subset, smallest first."""
    sizes = range(len(scope) + 1)
    return [frozenset(s) for n in sizes for s in itertools.combinations(by_name(scope), n)]


def _variables(*sizes: tuple[str, int]) -> Axes:
    names = ("yes", "no", "10", "9", "é")
    return tuple(Variable(name, names[:size]) for name, size in sizes)


_PLAIN = tuple(
    Variable(name, ("0", "1", "2")[:size]) for name, size in (("x", 2), ("y", 3), ("z", 2))
)
_MANY = _variables(("v10", 2), ("v2", 2), ("V3", 2), ("a b", 2), ("é", 2))
_LARGE = _variables(("rain", 4), ("Rain", 5), ("0", 2))
_LONE = _variables(("only", 1), ("b", 2), ("a", 2), ("ab", 3))

# Counterexamples shrink towards the first.
WORLDS = [
    World(_PLAIN),
    World(_MANY),
    World(_LARGE),
    World(_MANY, (_TINY,)),
    World(_LONE),
    World(_PLAIN, (_TINY,)),
    World(_LONE, (_HUGE,)),
    World(_LARGE[1:], (1 / _TINY, _TINY)),
    World(_PLAIN, (Fraction(1), _TINY)),
    World(_PLAIN, (1 / _TINY, _TINY)),
]

# While the kit draws a valuation: its world, and the order of its tables' axes.
drawing: ContextVar[tuple[World, Axes] | None] = ContextVar("drawing", default=None)
