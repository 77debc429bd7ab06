"""Coverings: which members of a set to keep, and what that may lose (Definition 23).

A ≤_α-covering of a set is a subset such that each dropped member is within a factor α of a kept
one. The solver applies a covering after each combination. The factors multiply (Lemmas 29 and 30),
and their product is the result's loss.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from typing_extensions import override

from valalg.core.algebra.protocols import V, ValuationAlgebra
from valalg.core.coverings.dominance import bitsets
from valalg.core.coverings.members import Members
from valalg.core.planning.plans import Plan
from valalg.errors import InputError, LimitError
from valalg.limits import Budget, non_negative
from valalg.tables import Indices
from valalg.tables.exactness import holds_numbers


@attrs.frozen(kw_only=True)
class Site:
    """Where the solver calls a covering, or the function ``approximate``.

    Attributes:
        plan: The plan being run; ``None`` outside the solver.
        step: The position in ``plan.steps``.
        grown: Whether this set may be larger than any that it was made from.
        growths_left: At most this many grown sets remain to be covered, this one included.
            For ``approximate``, it counts the products that remain.
        loss: The factor that earlier calls have lost.
        budget: The solver's limits.
    """

    plan: Plan | None = None
    step: int = 0
    grown: bool = True
    growths_left: int = 1
    loss: float = 1.0
    budget: Budget = attrs.field(factory=Budget.start)
    # The solver's running elimination, for the built-in coverings that look at other buckets.
    _run: Any = attrs.field(default=None, repr=False, eq=False)


class Cover(NamedTuple):
    """The positions that a covering kept, and the factor that it lost."""

    kept: Indices
    loss: float


class Covering(ABC):
    """A way to prune a set. To make one, write :meth:`select` and declare :attr:`factor`.

    The solver prunes by ``max`` as well. ``a & b`` applies a and then b.
    """

    @property
    def factor(self) -> float:
        """The α for which one call gives a ≤_α-covering: 1 loses nothing, ``inf`` is no promise."""
        return math.inf

    @property
    def includes_max(self) -> bool:
        """Whether it loses nothing and leaves no dominated member, so that max can be skipped."""
        return False

    @property
    def convex(self) -> bool:
        """Whether it promises only a *mixture* of kept members above each dropped one."""
        return False

    @abstractmethod
    def select(self, members: Members[Any], site: Site) -> Sequence[int] | Indices:
        """Return the positions of the members to keep: at least one."""

    def check(self, algebra: ValuationAlgebra[Any]) -> None:  # noqa: B027
        """Raise :class:`CapabilityError` if `algebra` lacks something. Called before any work."""

    def cover(self, members: Members[Any], site: Site) -> Cover:
        """Call :meth:`select`. The loss is :attr:`factor` if anything was dropped, and else 1."""
        kept = np.array(self.select(members, site), np.intp)
        if (kept[1:] <= kept[:-1]).any():  # sort and drop repeats, which most coverings do not need
            kept = np.sort(kept)
            kept = kept[np.append(True, kept[1:] != kept[:-1])]
        if not len(kept) or kept[0] < 0 or kept[-1] >= len(members):
            raise InputError(f"{self!r} must keep some positions from 0 to {len(members) - 1}")
        return Cover(kept, self.factor if len(kept) < len(members) else 1.0)

    def apply(self, algebra: ValuationAlgebra[V], valuations: Sequence[V]) -> list[V]:
        """Cover a list of valuations, outside any solver."""
        self.check(algebra)
        return [valuations[i] for i in self.cover(Members.of(algebra, valuations), Site()).kept]

    def __and__(self, then: "Covering") -> "Covering":
        return _Composition(self, then)


@attrs.frozen
class Max(Covering):
    """Keep the maximal members (Definition 15). This loses nothing."""

    factor = 1.0
    includes_max = True

    @override
    def select(self, members: Members[Any], site: Site) -> Indices:
        return members.maximal()


@attrs.frozen
class RelationCovering(Covering):
    """An R-covering for your own relation (Definition 23).

    Args:
        relation: ``relation(a, b)`` is true if `b` may stand in for `a`. It need not be
            transitive: every dropped member is related to a kept one.
        factor: The α such that the relation implies ≤_α. By default there is no guarantee.
    """

    relation: Callable[[Any, Any], bool]
    _factor: float = attrs.field(default=math.inf, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if non_negative("factor", self._factor) < 1:
            raise InputError(f"factor must be at least 1, not {self._factor!r}")

    @property
    @override
    def factor(self) -> float:
        return self._factor

    @override
    def select(self, members: Members[Any], site: Site) -> list[int]:
        listed = list(members)
        stands_for: dict[int, list[Any]] = {}  # the members that each kept position covers
        for index, member in enumerate(listed):
            members.check_time()
            cover = next((k for k in stands_for if self.relation(member, listed[k])), None)
            if cover is not None:
                stands_for[cover].append(member)
                continue
            # The new member replaces a kept one only if it covers all that the latter stood for.
            group = [member]
            for kept in list(stands_for):
                if all(self.relation(other, member) for other in stands_for[kept]):
                    group += stands_for.pop(kept)
            stands_for[index] = group
        return list(stands_for)


@attrs.frozen
class KeepAtMost(Covering):
    """Keep at most `count` members, as a beam search does. It has no guarantee.

    Args:
        count: How many to keep.
        key: Scores a valuation; the greatest stay. By default the array path scores by the sum
            of the entries, and the four-method path keeps the first.
    """

    count: int
    key: Callable[[Any], Any] | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.count, int | np.integer) or self.count < 1:
            raise InputError(f"count must be a whole number that is at least 1, not {self.count!r}")

    @override
    def select(self, members: Members[Any], site: Site) -> Sequence[int] | Indices:
        if len(members) > self.count and self.key is not None:
            scores = [self.key(member) for member in members]
            return sorted(range(len(scores)), key=scores.__getitem__, reverse=True)[: self.count]
        if len(members) > self.count and members.has_matrix and holds_numbers(members.matrix):
            return np.argsort(-bitsets.strength(members.matrix), kind="stable")[: self.count]
        return range(min(self.count, len(members)))


@attrs.frozen
class SizeLimit(Covering):
    """Keep everything, but raise :class:`LimitError` at a set of over `count` members.

    It bounds an attempt at exact elimination in a way that does not depend on the clock.
    """

    count: int
    factor = 1.0

    @override
    def select(self, members: Members[Any], site: Site) -> Indices:
        if len(members) > self.count:
            raise LimitError(
                f"a set has {len(members):,} members, past the limit of {self.count:,}"
            )
        return np.arange(len(members))


@attrs.frozen(repr=False)
class _Composition(Covering):
    """``first & second``: the second covering chooses among the members that the first keeps."""

    first: Covering
    second: Covering

    @property
    @override
    def factor(self) -> float:
        return self.first.factor * self.second.factor

    @property
    @override
    def convex(self) -> bool:
        return self.first.convex or self.second.convex

    @property
    @override
    def includes_max(self) -> bool:
        return self.factor == 1 and (self.first.includes_max or self.second.includes_max)

    @override
    def check(self, algebra: ValuationAlgebra[Any]) -> None:
        self.first.check(algebra)
        self.second.check(algebra)

    @override
    def select(self, members: Members[Any], site: Site) -> Indices:
        return self.cover(members, site).kept

    @override
    def cover(self, members: Members[Any], site: Site) -> Cover:
        kept, loss = self.first.cover(members, site)
        if len(kept) == len(members) and loss == 1:
            return self.second.cover(members, site)
        again = self.second.cover(members.take(kept), attrs.evolve(site, loss=site.loss * loss))
        return Cover(kept[again.kept], loss * again.loss)

    def __repr__(self) -> str:
        return f"{self.first!r} & {self.second!r}"


def split(covering: Covering | None) -> tuple[Covering | None, Covering | None]:
    """Return the leading stages of a composition that lose nothing, and the rest.

    Either may be None. The solver applies the first before ``max``, and the second after it.
    """
    if covering is None or covering.factor == 1:
        return covering, None
    if not isinstance(covering, _Composition):
        return None, covering
    lossless, lossy = split(covering.first)
    return lossless, covering.second if lossy is None else lossy & covering.second
