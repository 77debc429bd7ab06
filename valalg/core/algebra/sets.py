"""Sets of valuations (Definitions 15 to 17), and sets of policies that are never listed."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import attrs
import numpy as np

from valalg.core.algebra.contents import refuse_nan
from valalg.core.algebra.protocols import V, ValuationAlgebra
from valalg.errors import InputError
from valalg.tables import Array, Axes, Indices, Table, Variable, cells, shape
from valalg.tables.variables import as_variables


def combine_sets(algebra: ValuationAlgebra[V], a: Iterable[V], b: Iterable[V]) -> list[V]:
    """Return every combination of a member of `a` with a member of `b` (Definition 16)."""
    right = list(b)
    return [algebra.combine(x, y) for x in a for y in right]


def marginalize_set(
    algebra: ValuationAlgebra[V], members: Iterable[V], keep: Iterable[Variable]
) -> list[V]:
    """Return the marginal of each member (Definition 17)."""
    kept = frozenset(keep)
    return [algebra.marginalize(member, kept) for member in members]


def maximal(algebra: ValuationAlgebra[V], members: Iterable[V]) -> list[V]:
    """Return the members that no other dominates, and the first of equal ones (Definition 15)."""
    listed = list(members)
    for index, member in enumerate(listed):
        refuse_nan(algebra, member, f"member {index}")
    return [listed[index] for index in undominated(listed, algebra.leq)]


def undominated(
    members: Sequence[V], leq: Callable[[V, V], bool], tick: Callable[[], None] = lambda: None
) -> list[int]:
    """Return the positions of the maximal members.

    A member is dropped only for one that is kept at that moment, so an order with a tolerance
    never drops both of two near-equal members. `tick` is called for each member, and may raise.
    """
    kept: list[int] = []
    for index, member in enumerate(members):
        tick()
        if not any(leq(member, members[other]) for other in kept):
            kept = [other for other in kept if not leq(members[other], member)]
            kept.append(index)
    return kept


def undominated_by_key(
    members: Sequence[V],
    keys: Iterable[Hashable],
    leq: Callable[[V, V], bool],
    tick: Callable[[], None],
) -> list[int]:
    """Do as :func:`undominated` does, but compare only members with equal dominance keys."""
    groups = positions_by_key(keys, "dominance_key")
    groups.pop(None, None)  # the impossible members
    kept: list[int] = []
    for group in groups.values():
        if len(group) == 1:
            kept += group
        else:
            kept += [group[i] for i in undominated([members[j] for j in group], leq, tick)]
    return sorted(kept) or [0]  # a set is never left empty


def positions_by_key(keys: Iterable[Hashable], method: str) -> dict[Hashable, list[int]]:
    """Return the positions of each key, ascending. The algebra's `method` made the keys."""
    positions: dict[Hashable, list[int]] = {}
    for index, key in enumerate(keys):
        try:
            positions.setdefault(key, []).append(index)
        except TypeError:
            raise InputError(
                f"{method} must return something hashable, such as a tuple, not {key!r:.60}"
            ) from None
    return positions


def _as_axes(variables: Iterable[Variable]) -> Axes:
    return as_variables(variables, "given")


@attrs.frozen(eq=False)
class Policies:
    """The set of all ways to choose a state of `variable` for each configuration of `given`.

    Pass it to :func:`optimize` or :func:`solve` in place of the list of their indicator tables.
    In a :class:`TableAlgebra`, combining with an indicator and marginalizing must pick out the
    indicated cells. The solver eliminates `variable` before `given`, one row of the policy at a
    time, and settles at once all the rows that have a best state. Any other algebra needs a
    ``rule``: see :class:`ValuationAlgebra`.

    Args:
        allowed: A Boolean table over some of these variables, false where a state is forbidden.
    """

    variable: Variable
    given: Axes = attrs.field(default=(), converter=_as_axes)
    allowed: Table | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.variable, Variable):
            raise InputError(f"Policies takes one Variable first, not {self.variable!r:.60}")
        if not isinstance(self.allowed, Table | None):
            raise InputError(f"allowed must be a Boolean Table, not {self.allowed!r:.60}")
        name = self.variable.name
        if len(self.scope) != len(self.given) + 1:
            raise InputError(f"the policies of {name!r} repeat a variable")
        if self.allowed is not None:
            if not {self.variable} <= self.allowed.scope <= self.scope:
                raise InputError(f"allowed must be over {name!r} and some of what it is given")
            axis = self.allowed.variables.index(self.variable)
            if not self.allowed.values.any(axis=axis).all():
                raise InputError(f"some configuration leaves {name!r} no allowed state")

    @property
    def scope(self) -> frozenset[Variable]:
        """The variable and what it is given."""
        return frozenset((*self.given, self.variable))

    def first(self) -> Table:
        """Return the first allowed state of each row, over the variables on which that depends."""
        if self.allowed is None:
            return Table((), 0)
        others = [variable for variable in self.allowed.variables if variable != self.variable]
        return Table(others, self.allowed.aligned((self.variable, *others)).argmax(axis=0))


def allowed_states(policies: Policies) -> Array:
    """Return whether each state may be taken, as an array over `given` and then `variable`."""
    axes = (*policies.given, policies.variable)
    return (policies.allowed or Table((), True)).expanded(axes).values


def indicator(variable: Variable, states: Table, dtype: type = bool) -> Table:
    """Return a policy as a table that is 1 where `variable` takes its row's state, and else 0."""
    taken = states.values[..., None] == np.arange(variable.size)
    return Table((*states.variables, variable), taken.astype(dtype, copy=False))


class Columns:
    """A flat numbering of all the choices that make up a strategy.

    There is one column for each decision and each configuration of what it is given, that is, for
    each row of each policy. A *strategy* is a vector with a state per column. A *restriction* is a
    Boolean matrix with a row per state, true where a column may take that state.

    Attributes:
        allowed: The restriction that the sets of policies themselves impose.
        owners: For each column, the position of its decision in `policies`.
        of: For each decision variable, the slice of its columns.
    """

    def __init__(self, policies: Sequence[Policies]) -> None:
        self._policies = policies
        counts = [cells(decision.given) for decision in policies]
        edges = [0, *itertools.accumulate(counts)]
        self.of = {
            decision.variable: slice(start, stop)
            for decision, (start, stop) in zip(policies, itertools.pairwise(edges), strict=True)
        }
        self.owners = np.repeat(np.arange(len(policies)), np.array(counts, np.intp))
        most_states = max([decision.variable.size for decision in policies], default=1)
        self.allowed = np.zeros((most_states, edges[-1]), bool)
        for decision in policies:
            block = self.allowed[: decision.variable.size, self.of[decision.variable]]
            block[:] = True
            if decision.allowed is not None:
                axes = (decision.variable, *decision.given)
                block[:] = decision.allowed.expanded(axes).values.reshape(block.shape)

    def only(self, strategy: Indices) -> Array:
        """Return the restriction that allows just one strategy."""
        return np.asarray(np.arange(len(self.allowed))[:, None] == strategy)

    def strategy(self, tables: Mapping[Variable, Table]) -> Indices:
        """Undo :meth:`tables`. A policy that is left out takes its first allowed states."""
        states = (tables.get(p.variable, p.first()).expanded(p.given) for p in self._policies)
        return np.concatenate([np.zeros(0, np.intp), *(table.values.ravel() for table in states)])

    def tables(self, strategy: Indices) -> dict[Variable, Table]:
        """Return a strategy as a table of states for each variable."""
        return {
            p.variable: Table(p.given, strategy[self.of[p.variable]].reshape(shape(p.given)))
            for p in self._policies
        }
