"""Upper bounds on a wide expected sum, from eliminations that keep their tables small.

A *sweep* eliminates the variables, children first. A chance variable is averaged out of each term,
and a choice takes its best state in every cell, as if it saw all the variables there. A term that
would grow too large is first *narrowed*: it is maximised over the variables that change it least.
If none is, and each choice meets a single term and sees only its parents, the bound is the optimum.

The envelope is the same kind of bound, but keeps all its tables for a search. A sweep holds only
the terms in flight, so they can be far larger.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from valalg import costs
from valalg.core.algebra.pieces import Pieces
from valalg.core.algebra.sets import Policies
from valalg.core.planning.plans import plan
from valalg.engine.masks import bits, holds, only, union, without
from valalg.engine.method import Method, Turn
from valalg.errors import InputError
from valalg.limits import Budget, affordable
from valalg.methods.expected_sum.network import Network
from valalg.methods.expected_sum.view import ExpectationPart
from valalg.tables import Axes, Stack, Table, Variable, cells, shape

# The most cells in a term of the first sweep, which should be instant.
_FIRST_ROOM = 2**10
# The room grows by at most this factor from one sweep to the next, so that few sweeps are needed.
_MOST_GROWTH = 16
# If the limits do not let it grow by this factor, no further sweep is made.
_LEAST_GROWTH = 2
# The share of the time for sweeps that can only give a bound.
_SHARE_FOR_BOUNDS = 0.5
# An order that hides more from the choices may give a strategy too, so it may take this many times
# the work of one that does not.
_WORTH_OF_BLINDING = 2
# How much a variable changes a term is measured at this many cells.
_PROBES = 64


@attrs.frozen(kw_only=True)
class Sweeps(Method[ExpectationPart]):
    """Sweeps with ever larger terms.

    Attributes:
        glance: Whether to make only the first sweep, whose terms are small.
    """

    name, takes = "sweeps", ExpectationPart

    glance: bool = False

    def improve(self, part: ExpectationPart, turn: Turn) -> None:
        # With large policies the envelope gives no bound, so even a narrow problem needs this one.
        if not part.has_large_policies:
            part.require_wide()
        budget = turn.budget
        sweep = Sweep(part.model.network(), part.model.utilities, budget)
        # A sweep that narrows nothing may be the whole answer, so it can have all the time.
        if not (self.glance or sweep.fits(budget)):
            budget = budget.share(_SHARE_FOR_BOUNDS)
        for bound, states in itertools.islice(sweep.tightening(budget), 1 if self.glance else None):
            if states is not None:
                part.record_optimum(bound, states)
            part.record(bound=bound)
            turn.run.report()


class Swept(NamedTuple):
    """The result of a :class:`Sweep`.

    Attributes:
        bound: No policies give more.
        states: If the sweep lost nothing, the states that attain `bound`, for each choice that
            matters, over the parents that matter.
    """

    bound: float
    states: Mapping[Variable, Table] | None


class Sweep:
    """An upper bound on the expected sum of `terms` in a network, over all policies.

    Variables are eliminated children first, and each choice takes its best state in every cell. A
    term that is too large is narrowed, by a maximum over some of its variables.

    Attributes:
        work: About how many cells a sweep makes, if no term is narrowed.
        largest: The most cells in one term then.
    """

    def __init__(self, network: Network, terms: Sequence[Table], budget: Budget) -> None:
        self._network, self._terms = network, terms
        self._cells_made = 0  # by the latest sweep
        self._scopes = [network.mask(term.variables) for term in terms]
        within = list(bits(network.ancestors(union(self._scopes))))
        children_first = [(v, p) for v in within for p in bits(without(network.family[v], v))]

        # Take the order with the least work, where one without the blinding pairs is handicapped.
        blinding = self._blinding(within)
        attempts = [(_WORTH_OF_BLINDING, []), (1, blinding)] if blinding else [(1, [])]
        options = []
        for handicap, more_pairs in attempts:
            for heuristic in "min_size", "weighted_min_fill":
                with contextlib.suppress(InputError):  # the further pairs may close a cycle
                    order = self._order(within, children_first + more_pairs, heuristic, budget)
                    work, largest = self._cost(order, self._scopes)
                    options.append((handicap * work, work, largest, order))
        _, self.work, self.largest, self._variables = min(options)

    def _blinding(self, within: list[int]) -> list[tuple[int, int]]:
        """Return pairs of a chance variable and a choice, to be eliminated in that order.

        The variable is no ancestor of the choice, and has all its parents in the choice's family.
        Averaging it out first hides it from the choice, and reveals nothing in its place.
        """
        network = self._network
        present = union(map(only, within))
        return [
            (w, v)
            for v in bits(network.choices & present)
            for w in {child for p in bits(network.family[v]) for child in network.children[p]}
            if holds(present & ~network.choices & ~network.ancestry[v], w)
            and without(network.family[w], w) & ~network.family[v] == 0
        ]

    def _order(
        self, within: list[int], pairs: list[tuple[int, int]], heuristic: str, budget: Budget
    ) -> list[int]:
        """Plan an elimination in which the first variable of each pair goes before the second."""
        network = self._network
        scopes = map(network.axes, [*self._scopes, *map(self._joined_at, within)])
        before = [(network.variables[a], network.variables[b]) for a, b in pairs]
        steps = plan(scopes, ordering=heuristic, precedence=before, time_limit=budget.time_left)
        return [network.number[variable] for variable in steps.order]

    def _joined_at(self, v: int) -> int:
        """Return the variables that eliminating `v` brings into a term."""
        source = self._network.sources[v]
        if isinstance(source, Policies):
            return self._network.mask(source.allowed.scope if source.allowed else [source.variable])
        return self._network.family[v]

    def _cost(self, order: Sequence[int], scopes: Sequence[int]) -> tuple[int, int]:
        """Return the work of a sweep that narrows nothing, and the cells of its largest term."""
        network = self._network
        sizes = [1]
        for v in order:
            bucket = [scope for scope in scopes if holds(scope, v)]
            if bucket and holds(network.choices, v):
                bucket = [union(bucket)]
            # A term is added to any other whose scope contains its scope.
            bucket = [a for a in set(bucket) if not any(a != b and a | b == b for b in bucket)]
            results = [without(scope | self._joined_at(v), v) for scope in bucket]
            scopes = [scope for scope in scopes if not holds(scope, v)] + results
            sizes += map(network.cells, bucket + results)
        # Most terms were counted twice, as a result and then in a bucket.
        return sum(sizes) // 2 + costs.CELLS_PER_STEP * len(sizes), max(sizes)

    def fits(self, budget: Budget) -> bool:
        """Tell whether the limits should allow a sweep that narrows nothing."""
        return (
            self.work <= affordable(budget)
            and costs.BYTES_PER_SWEPT_CELL * self.largest <= budget.memory_limit
        )

    def tightening(self, budget: Budget) -> Iterator[Swept]:
        """Yield sweeps with ever larger terms, for as long as the next should fit the limits."""
        most_room = budget.memory_limit / costs.BYTES_PER_SWEPT_CELL
        room = max(1.0, min(_FIRST_ROOM, most_room))  # the most cells in a term
        rooms_needed = [self._cost(self._variables, [scope])[1] for scope in self._scopes]
        while self.largest > room:
            # Terms that fit are swept apart. Added to the others, they would be narrowed with them.
            sized = list(zip(self._terms, rooms_needed, strict=True))
            fitting = [term for term, needed in sized if needed <= room]
            too_large = [term for term, needed in sized if needed > room]
            self._cells_made = 0
            bounds = [self._swept(terms, room, budget).bound for terms in (fitting, too_large)]
            yield Swept(math.fsum(bounds), None)
            if self.fits(budget):
                break
            work = costs.CELLS_PER_NARROWED_CELL * self._cells_made + 1
            growth = min(_MOST_GROWTH, affordable(budget) / work)
            larger = min(growth * room, most_room)
            if larger < _LEAST_GROWTH * room:
                return
            room = larger
        yield self.whole(budget)

    def whole(self, budget: Budget) -> Swept:
        """Sweep with terms as large as they come."""
        budget.check_memory(costs.BYTES_PER_SWEPT_CELL * self.largest, "sweeping the network")
        return self._swept(self._terms, self.largest, budget)

    def _swept(self, terms: Sequence[Table], room: float, budget: Budget) -> Swept:
        """Sweep once, and narrow each term whose result would have over `room` cells."""
        network = self._network
        is_exact = True
        states: dict[Variable, Table] = {}
        for v in self._variables:
            variable, source = network.variables[v], network.sources[v]
            bucket = [term for term in terms if variable in term.variables]
            terms = [term for term in terms if variable not in term.variables]
            # An average distributes over a sum, but a maximum loses unless it is of the whole sum.
            is_choice = isinstance(source, Policies)
            bucket = _added(bucket, room if is_choice else 0)
            if is_choice and len(bucket) > 1:
                is_exact = False
            while bucket:
                budget.check_time("sweeping the network")
                term = bucket.pop()
                joined = network.axes(self._joined_at(v))
                while cells({*term.variables, *joined}) > room * variable.size:
                    removable = [w for w in term.variables if w not in joined]
                    if not removable:
                        break
                    term = _narrowed(term, removable)
                    is_exact = False
                if isinstance(source, Policies):
                    term = _where_allowed(term, source)
                    rest = [w for w in term.variables if w != variable]
                    values = term.aligned((variable, *rest))
                    is_exact = is_exact and term.scope <= source.scope
                    if is_exact:
                        states[variable] = Table(rest, values.argmax(axis=0))
                    terms.append(Table(rest, values.max(axis=0)))
                else:
                    terms.append(_averaged_in_pieces(term, source, variable, budget))
                self._cells_made += terms[-1].values.size
        return Swept(math.fsum(float(term.values) for term in terms), states if is_exact else None)


def _added(terms: list[Table], room: float) -> list[Table]:
    """Add terms together wherever that needs no larger table, or one within `room`."""
    sums: list[Table] = []
    for term in sorted(terms, key=lambda term: -term.values.size):
        for index, other in enumerate(sums):
            if term.scope <= other.scope or cells(term.scope | other.scope) <= room:
                sums[index] = other + term
                break
        else:
            sums.append(term)
    return sums


def _where_allowed(term: Table, policies: Policies) -> Table:
    """Return the term with minus infinity at the states that are forbidden."""
    if policies.allowed is None:
        return term
    return term + Table(policies.allowed.variables, np.where(policies.allowed.values, 0, -np.inf))


def _averaged_in_pieces(term: Table, chances: Table, variable: Variable, budget: Budget) -> Table:
    """Average a variable out of a term. A large one goes in pieces, with a look at the clock."""

    def average(pieces: Sequence[Stack], axes: Axes) -> Stack:
        term_piece, chances_piece = (Table(stack.axes, stack.parts[0][0]) for stack in pieces)
        mean = _averaged(term_piece, chances_piece, variable)
        return Stack(axes, (mean.aligned(axes)[None],), 1)

    stacks = [Stack(table.variables, (table.values[None],), 1) for table in (term, chances)]
    axes = tuple([v for v in dict.fromkeys(chances.variables + term.variables) if v != variable])
    pieces = Pieces(budget.memory_limit, True, budget.check_time)
    if not pieces.are_needed(stacks, axes):
        return _averaged(term, chances, variable)
    (values,) = pieces.apply(average, stacks, axes).parts
    return Table(axes, np.broadcast_to(values[0], shape(axes)))


def _averaged(term: Table, conditional: Table, variable: Variable) -> Table:
    """Average a variable out of a term, as one product of stacked matrices."""
    shared = [w for w in term.variables if w in conditional.variables and w != variable]
    new = [w for w in conditional.variables if w not in term.variables]
    rest = [w for w in term.variables if w not in conditional.variables]
    matrices = conditional.aligned((*shared, *new, variable)).reshape(
        cells(shared), -1, variable.size
    )
    columns = term.aligned((*shared, variable, *rest)).reshape(cells(shared), variable.size, -1)
    axes = *shared, *new, *rest
    return Table(axes, (matrices @ columns).reshape([w.size for w in axes]))


def _narrowed(term: Table, removable: Sequence[Variable]) -> Table:
    """Maximise over whichever of `removable` changes the term least, at a few seeded cells."""
    values = term.values
    at = np.random.default_rng(0).integers(values.shape, size=(_PROBES, values.ndim)).T

    def change(axis: int) -> float:
        """Measure how far the term moves when this variable takes its next state."""
        moved = (*at[:axis], (at[axis] + 1) % values.shape[axis], *at[axis + 1 :])
        return float(abs(values[moved] - values[tuple(at)]).sum())

    axis = min(map(term.variables.index, removable), key=change)
    top = functools.reduce(np.maximum, np.moveaxis(values, axis, 0))
    return Table(term.variables[:axis] + term.variables[axis + 1 :], top)
