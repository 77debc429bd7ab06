"""A set of valuations as a covering sees it: a sequence of members, and if possible a matrix."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from numbers import Number
from typing import Any, Generic

import numpy as np

from valalg.core.algebra.protocols import (
    V,
    ValuationAlgebra,
)
from valalg.core.algebra.sets import undominated, undominated_by_key
from valalg.core.algebra.table_algebra import TableAlgebra
from valalg.core.coverings.dominance.filter import maximal_rows
from valalg.core.coverings.path import Path
from valalg.errors import CapabilityError, InputError
from valalg.tables import Array, Indices, Stack, Table, Variable, by_name

_LARGEST_LABEL = 2**61  # safely within a 64-bit integer


def row_labels(rows: Array) -> Indices:
    """Give each row of a matrix of states an integer ≥ 0 that only equal rows share.

    A row is read as the digits of a number. Each digit is a state plus 1, since the states of an
    impossible member are -1.
    """
    base = int(rows.max(initial=0)) + 2
    if base ** rows.shape[1] <= _LARGEST_LABEL:
        places = base ** np.arange(rows.shape[1])[::-1]
        return np.asarray(rows @ places + places.sum())
    labels = np.zeros(len(rows), np.intp)
    for column in rows.T:
        if int(labels.max(initial=0)) * base > _LARGEST_LABEL:  # renumber from 0, to make room
            labels = np.unique(labels, return_inverse=True)[1]
        labels = labels * base + column + 1
    return labels


class Members(Generic[V]):
    """The set that a covering is asked about. Index or iterate it to get valuations."""

    def __init__(self, path: Path[V], stack: Stack) -> None:
        self._path = path
        self.stack = stack

    @classmethod
    def of(cls, algebra: ValuationAlgebra[V], valuations: Sequence[V]) -> "Members[V]":
        """Hold a non-empty sequence of valuations with one scope."""
        path = Path(algebra)
        return cls(path, path.stacks.stack(valuations, by_name(common_scope(algebra, valuations))))

    @property
    def algebra(self) -> ValuationAlgebra[V]:
        """The algebra of the members."""
        return self._path.algebra

    @property
    def has_matrix(self) -> bool:
        """Whether the algebra offers the array path, with a matrix for its own ``leq``."""
        return self._path.has_matrix

    @functools.cached_property
    def matrix(self) -> Array:
        """A row per member, ordered componentwise within each of the :attr:`groups`."""
        if self._path.arrays is None:
            raise CapabilityError(f"{type(self.algebra).__name__} lacks ArrayAlgebra's methods")
        return self._path.arrays.matrix(self.stack)

    @functools.cached_property
    def groups(self) -> Indices | None:
        """For a sparse algebra, a label per member: only equal labels are comparable."""
        sparse = self._path.sparse
        if sparse is None:
            return None
        labels = row_labels(sparse.configurations(self.stack))
        labels[~sparse.possible(self.stack)] = -1
        return labels if labels.any() else None

    def __len__(self) -> int:
        return self.stack.size

    def __getitem__(self, index: int) -> V:
        return self._path.stacks.unstack(self.stack, range(len(self))[index])

    def __iter__(self) -> Iterator[V]:
        return (self[index] for index in range(len(self)))

    def take(self, indices: Indices) -> "Members[V]":
        """Return the members at the given positions."""
        return Members(self._path, self.stack.take(indices))

    def check_time(self) -> None:
        """Raise if the solver's time limit has passed. Call it in long loops."""
        self._path.tick()

    def maximal(self) -> Indices:
        """Return the positions of the maximal members, ascending."""
        if not self.has_matrix:
            return np.array(self._maximal_by_leq(), np.intp)
        rows = self.possible()
        if len(rows) < len(self):
            return rows[self.take(rows).maximal()]
        return maximal_rows(self.matrix, groups=self.groups, tick=self._path.tick)

    def _maximal_by_leq(self) -> list[int]:
        path, members = self._path, self._path.members(self.stack)
        if path.dominance_key is None:
            return undominated(members, self.algebra.leq, path.tick)
        keys = path.each(path.dominance_key, members)
        return undominated_by_key(members, keys, self.algebra.leq, path.tick)

    def possible(self) -> Indices:
        """Return the positions of all but a sparse algebra's impossible members.

        If every member is impossible, the first is returned.
        """
        if self._path.sparse is None:
            return np.arange(len(self))
        rows = np.flatnonzero(self._path.sparse.possible(self.stack))
        return rows if len(rows) else np.zeros(1, np.intp)


def common_scope(
    algebra: ValuationAlgebra[V], members: Sequence[V], name: str = "the set"
) -> frozenset[Variable]:
    """Return the scope of a set, or raise an error if it is empty or mixes scopes."""
    is_sequence = hasattr(members, "__len__") and hasattr(members, "__getitem__")
    if not is_sequence or (type(members) is not list and _is_one_valuation(algebra, members)):
        raise _not_a_set(name, members)
    if type(members) is list and not members:
        raise InputError(f"{name} is empty")
    try:
        scope = algebra.scope(members[0])
    except Exception:  # the user's own code may raise anything
        if _has_scope(algebra, members):
            raise _not_a_set(name, members) from None
        if not len(members):
            raise InputError(f"{name} is empty") from None
        raise
    for index in range(1, len(members)):
        if algebra.scope(members[index]) != scope:
            raise InputError(f"{name} mixes scopes: members 0 and {index} differ")
    return scope


def _not_a_set(name: str, members: object) -> InputError:
    return InputError(
        f"{name} must be a sequence of valuations, not one {type(members).__name__}; "
        "a set with one member is written [valuation]"
    )


def _has_scope(algebra: ValuationAlgebra[Any], candidate: object) -> bool:
    """Tell whether the algebra takes `candidate` for a valuation."""
    with contextlib.suppress(Exception):  # the user's own code may raise anything
        return isinstance(algebra.scope(candidate), set | frozenset)
    return False


def _is_one_valuation(algebra: ValuationAlgebra[Any], members: Sequence[Any]) -> bool:
    """Tell whether a tuple that was passed as a set is really the parts of one valuation."""
    if not isinstance(algebra, TableAlgebra) or not isinstance(members, tuple):
        return False
    if type(algebra).parts is not TableAlgebra.parts and type(members) is not tuple:
        return _has_scope(algebra, members)  # the algebra's valuations may be named tuples
    if len(members) < 2:
        return False
    if not all(isinstance(member, Table) for member in members):
        has_a_plain_number = any(isinstance(member, Number) for member in members)
        return has_a_plain_number and _has_scope(algebra, members)
    # They are all tables. They are members if the algebra can work with one table alone, which is
    # tried on a single cell.
    corner = members[0].restrict(dict.fromkeys(members[0].variables, 0))
    try:
        return not isinstance(algebra.combine(corner, corner), Table)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        # The InputError about too few parts is the one that is raised from another error.
        needs_more_parts = error.__cause__ is not None
        return needs_more_parts or not isinstance(error, InputError)
