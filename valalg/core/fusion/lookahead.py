"""Pruning by bounds: a member goes if even its best case is not good enough.

The join of a set is a valuation that is at least each of its members. A member's best case is the
result that it would give if each set that it has still to meet were replaced by its join. By A4 and
A5, no real result of that member is above it.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np
from typing_extensions import override

from valalg import tolerances
from valalg.core.algebra.contents import evened
from valalg.core.algebra.protocols import ValuationAlgebra, require
from valalg.core.algebra.sets import Policies
from valalg.core.algebra.table_algebra import NoJoinError
from valalg.core.coverings.approximation import improved
from valalg.core.coverings.base import Covering, Site
from valalg.core.coverings.members import Members
from valalg.core.coverings.path import Path
from valalg.core.fusion.buckets import Buckets, Held
from valalg.core.fusion.loop import final, run
from valalg.core.fusion.narrow import Narrow
from valalg.core.fusion.rows import Rows
from valalg.limits import Budget
from valalg.tables import Array, Axes, Indices, Stack
from valalg.tables.exactness import holds_numbers
from valalg.tables.stacks import concatenate, union_of

# These four are tuned, on the suite `bounded`.
# So few members cost less to keep than to bound.
_FEW = 16
# The width of the first beam. Any known result helps, and so narrow a beam is nearly free.
_FIRST_BEAM = 16
# The beam is this many times narrower than the set, so it stays a small part of the work.
_MEMBERS_PER_BEAM = 16
# The beam is run again once it could be this many times wider.
_BEAM_GROWTH = 4
_MARGIN = 1 + tolerances.BEST_CASE_MARGIN
_CELLS_AT_ONCE = 2**20  # 8 MB of floats


class _Joined(Narrow):
    """A run in which every message is one valuation."""

    @override
    def choose(self, held: Held, policies: Policies, source: int) -> Held:
        step = self.plan.steps[self._step]
        rows = Rows(cast("Any", self.path.algebra), policies, step.scope)
        return Held(self.path.join_all(rows.joined(held.stack, step.message)), None)


class Outlook:
    """Carries members from the place that a run has reached to the end of its plan."""

    def __init__(self, buckets: Buckets, budget: Budget) -> None:
        self._plan, sets = buckets.plan, buckets.sets
        self._path = Path(buckets.path.algebra, budget.check_time)  # holds no reference to the run
        joined = _Joined(self._path.algebra, self._plan, None, budget, width=1, join=True)
        # A message is known by the step that sends it. Input sets have negative numbers.
        self._operands: dict[int, dict[int, Stack]] = {}  # what each step receives in that run
        self._rows: dict[int, Rows] = {}  # for each step that chooses a policy
        self._next: dict[int, int] = {}  # per step, the step that receives its message
        self._rests: dict[int, tuple[Held, Stack]] = {}  # by the id of the first waiting set
        for product, operands, _ in run(joined, sets):
            index, listed = product.step, []
            for slot in product.inputs:
                self._next[slot - len(sets)] = index
                if slot < len(sets) and isinstance(sets[slot], Policies):
                    algebra: Any = self._path.algebra
                    self._rows[index] = Rows(algebra, sets[slot], product.scope)
                else:
                    listed.append(slot - len(sets))
            self._operands[index] = dict(zip(listed, [h.stack for h in operands], strict=True))

    def best_cases(self, stack: Stack, index: int, waiting: Sequence[Held]) -> Members[Any]:
        """Bound the results of members that still have `waiting` to meet in step `index`."""
        rest = [self._rest(waiting, self._plan.steps[index].scope)] if waiting else []
        count = math.ceil(stack.size * self._plan.largest_table / _CELLS_AT_ONCE)
        pieces = np.array_split(np.arange(stack.size), min(count, stack.size))
        ends = [self._to_the_end(stack.take(piece), index, rest) for piece in pieces]
        return Members(self._path, concatenate(ends))

    def _rest(self, waiting: Sequence[Held], bucket: Axes) -> Stack:
        """Join and combine the waiting sets. Each tail of the list is worked out once."""
        known = next((i for i, held in enumerate(waiting) if id(held) in self._rests), len(waiting))
        rest = self._rests[id(waiting[known])][1] if known < len(waiting) else None
        if known > 0:  # this is another bucket
            self._rests = {}
        for held in reversed(waiting[:known]):
            joined = self._path.join_all(held.stack)
            if rest is None:
                rest = joined
            else:
                rest = self._path.combine(joined, rest, union_of(bucket, joined, rest))
            self._rests[id(held)] = held, rest
        return cast("Stack", rest)

    def _to_the_end(self, stack: Stack, index: int, others: list[Stack]) -> Stack:
        """Carry members through step `index`, and through each step that its message reaches."""
        while True:
            self._path.tick()
            stack = self._through(stack, index, others)
            if index not in self._next:
                return stack
            arrived, index = index, self._next[index]
            others = [other for slot, other in self._operands[index].items() if slot != arrived]

    def _through(self, stack: Stack, index: int, others: list[Stack]) -> Stack:
        """Finish a bucket. The members of its largest set are joined only afterwards."""
        path, step = self._path, self._plan.steps[index]
        others = sorted(others, key=lambda other: other.size)
        last = others.pop() if others else None
        for other in others:
            stack = path.combine(stack, path.join_all(other), union_of(step.scope, stack, other))
        options = []
        for member in range(1 if last is None else last.size):
            option = stack
            if last is not None:
                axes = union_of(step.scope, stack, last)
                option = path.combine(stack, last.take(np.array([member])), axes)
            if index in self._rows and step.variable in option.axes:
                option = self._rows[index].joined(option, step.message)
            # A fused product may already have summed out more than the step does.
            kept = tuple([variable for variable in step.message if variable in option.axes])
            if option.axes != kept:
                option = path.marginalize(option, kept)
            options.append(option)
        return functools.reduce(path.join, options)


class Lookahead(Covering):
    """A covering that keeps the maximal members whose best case is :meth:`hopeful`."""

    factor = 1.0
    includes_max = True

    def __init__(self) -> None:
        self._outlooks: WeakKeyDictionary[Buckets, Outlook | None] = WeakKeyDictionary()

    @abstractmethod
    def hopeful(self, best_cases: Members[Any], site: Site) -> Array:
        """Tell for each best case whether its member may still be needed."""

    @override
    def check(self, algebra: ValuationAlgebra[Any]) -> None:
        require(algebra, "pruning by bounds", "join")

    @override
    def select(self, members: Members[Any], site: Site) -> Indices:
        kept, buckets = members.maximal(), site._run
        if buckets is None or buckets.waiting is None or len(kept) <= _FEW:
            return kept
        try:
            if buckets not in self._outlooks:
                self._outlooks[buckets] = None  # which stays if there turns out to be no join
                self._outlooks[buckets] = Outlook(buckets, site.budget)
            if (outlook := self._outlooks[buckets]) is None:
                return kept
            best_cases = outlook.best_cases(members.stack.take(kept), site.step, buckets.waiting)
        except NoJoinError:
            return kept
        hopeful = kept[self.hopeful(best_cases, site)]
        return hopeful if len(hopeful) else kept[:1]  # a set is never empty


class Bounded(Lookahead):
    """Drop a member if, with the rest of the plan joined, a known result is still strictly better.

    The results are the same as without it. Known ones come from a narrow beam over the same sets.
    It needs ``join``, and pays where the rest of the plan cannot make up for a poor start.
    """

    def __init__(self) -> None:
        super().__init__()
        self._known: WeakKeyDictionary[Buckets, tuple[int, Members[Any]]] = WeakKeyDictionary()

    def __repr__(self) -> str:
        return "Bounded()"

    @override
    def hopeful(self, best_cases: Members[Any], site: Site) -> Array:
        known, algebra = self._beam(site, len(best_cases)), best_cases.algebra
        if not best_cases.has_matrix or not holds_numbers(best_cases.matrix):
            rivals = list(known)
            return np.array(
                [not any(_beats(algebra, r, case) for r in rivals) for case in best_cases]
            )
        both = Members(known._path, concatenate([best_cases.stack, known.stack]))
        cases, results = np.split(both.matrix, [len(best_cases)])
        reach = improved(algebra, cases, _MARGIN) if cases.dtype.kind == "f" else cases
        labels = np.zeros(len(both)) if both.groups is None else both.groups
        hopeful = np.ones(len(cases), bool)
        for result, label in zip(results, labels[len(cases) :], strict=True):
            is_beaten = (cases <= result).all(1) & (reach < result).any(1)
            hopeful &= ~(is_beaten & (labels[: len(cases)] == label))
        return hopeful

    def _beam(self, site: Site, members: int) -> Members[Any]:
        """Return real results, from a beam whose width suits a set of so many members."""
        buckets = site._run
        width = max(_FIRST_BEAM, members // _MEMBERS_PER_BEAM)
        if buckets not in self._known or _BEAM_GROWTH * self._known[buckets][0] <= width:
            beam = Narrow(
                buckets.path.algebra, buckets.plan, None, site.budget, width=width, join=False
            )
            last = final(beam, buckets.sets)
            self._known[buckets] = width, Members(Path(buckets.path.algebra), last.stack)
        return self._known[buckets][1]


def _beats(algebra: ValuationAlgebra[Any], result: Any, case: Any) -> bool:
    """Tell whether a result dominates a best case, by more than rounding."""
    return algebra.leq(case, result) and not algebra.leq(*evened(result, case, _MARGIN - 1, 0.0))
