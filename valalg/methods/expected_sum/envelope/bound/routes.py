"""What is averaged out of a term before the envelope maximises it over a choice.

The envelope takes a maximum in every cell of a bucket, as if the choice saw all the variables
there. Each variable that is averaged out first is one that the choice does not see, which tightens
the bound. The choice's descendants must be averaged out. Any other chance variable may be, if no
policy involves it: given its Markov blanket, its distribution is the same under all strategies.

Variables are numbers in a `Network`, and sets of them are bit masks.
"""

from collections.abc import Iterable
from typing import NamedTuple

from valalg.core.planning.plans import plan
from valalg.engine.masks import Pool, after, bits, holds, only, union, without
from valalg.limits import Budget
from valalg.methods.expected_sum.network import Network

# Compiling a route holds about this many copies of a kernel or a term.
_COPIES = 4

# These are tuned on the suites `table1` and `public`.
# The most moves of the cuts into one bucket. The limit keeps planning linear in a long chain.
_MOST_MOVES = 80
# A bucket that has grown to this many times its limit is not expected to shrink back.
_HOPELESS_GROWTH = 2**10
# Up to this many cells, averaging in any order costs less than planning an order.
_MOST_UNPLANNED_CELLS = 2**11


class Term(NamedTuple):
    """A function whose expectation is wanted: an input, or the result of a maximum.

    Attributes:
        source: Its number. With n input terms, n + i is the result of maximum i.
        ancestors: Its scope, and the ancestors of that.
    """

    source: int
    scope: int
    ancestors: int


class TermCut(NamedTuple):
    """A cut through a term's ancestors. Averaging out `averaged` leaves a function of `scope`."""

    term: Term
    averaged: int
    scope: int


class Route(NamedTuple):
    """How a term reaches a maximum: a cut, with an order for its averaging.

    Attributes:
        averaged: The variables that are averaged out, in order.
        scope: The variables that are left.
        cost: How many cells the averaging touches.
        room: How many cells it holds. That may be fewer, as a matrix product sums as it goes.
    """

    term: Term
    averaged: tuple[int, ...]
    scope: int
    cost: int
    room: int


def nearest_cut(network: Network, choice: int, term: Term) -> TermCut:
    """Return the cut that averages out only the descendants of a choice."""
    averaged = 0
    scope = term.scope
    for later in bits(after(term.ancestors, choice)):
        if holds(network.ancestry[later], choice):
            averaged |= only(later)
            scope |= network.family[later]
    return TermCut(term, averaged, scope & ~averaged)


def tightened_cuts(network: Network, choice: int, terms: list[Term], detail: int) -> list[TermCut]:
    """Return a cut for each term of a choice's bucket, with as much averaged out as fits.

    The cuts start as the nearest ones. Each move averages one more variable out, and puts its
    Markov blanket in its place. The bucket may grow and shrink on the way. The last cuts are
    returned at which it had at most `detail` cells, or else was at its smallest.
    """
    family = network.family[choice]
    best = cuts = [nearest_cut(network, choice, term) for term in terms]
    limit = max(detail, network.cells(joint_scope(cuts) | family))
    known_blankets: list[dict[int, int | None]] = [{} for _ in cuts]
    for _ in range(_MOST_MOVES if detail else 0):
        move = _smallest_move(network, family, cuts, known_blankets)
        if move is None:
            break
        bucket_cells, v, blankets = move
        if bucket_cells > _HOPELESS_GROWTH * limit:
            break
        cuts = list(cuts)
        for index, blanket in blankets:
            cut = cuts[index]
            averaged = cut.averaged | only(v)
            cuts[index] = TermCut(cut.term, averaged, (cut.scope | blanket) & ~averaged)
        if bucket_cells <= limit:
            best = cuts
            limit = max(detail, bucket_cells)
    return best


def _smallest_move(
    network: Network, family: int, cuts: list[TermCut], known_blankets: list[dict[int, int | None]]
) -> tuple[int, int, list[tuple[int, int]]] | None:
    """Find the chance variable outside `family` whose averaging leaves the smallest bucket.

    Return that bucket's cells, the variable, and the index and the blanket of each cut that can
    average it out. `known_blankets` is a cache, with an entry for each cut.
    """
    bucket = joint_scope(cuts) | family
    move = None
    for v in bits(bucket & ~family & ~network.choices):
        grown = bucket
        stays_in_some_cut = False
        blankets = []
        for index, cut in enumerate(cuts):
            if not holds(cut.scope, v):
                continue
            if v not in known_blankets[index]:
                known_blankets[index][v] = network.blanket(v, cut.term.ancestors)
            blanket = known_blankets[index][v]
            if blanket is None:
                stays_in_some_cut = True
            else:
                grown |= blanket & ~cut.averaged
                blankets.append((index, blanket))
        if blankets:
            bucket_cells = network.cells(grown if stays_in_some_cut else without(grown, v))
            if move is None or bucket_cells <= move[0]:
                move = bucket_cells, v, blankets
    return move


def route_for(
    network: Network, cut: TermCut, family: int, max_cells: int, budget: Budget
) -> Route | None:
    """Order the averaging of a cut on its way to the choice that has this `family`.

    Return ``None`` if some table would be too large for `max_cells`.
    """
    if network.cells(cut.scope | family) > max_cells:
        return None
    owners = tables_involving(network, cut.averaged, cut.term.ancestors)
    families = [network.family[v] for v in owners]
    order = tuple(bits(cut.averaged))[::-1]
    if len(order) > 1 and network.cells(cut.averaged | cut.scope) > _MOST_UNPLANNED_CELLS:
        scopes = map(network.axes, [cut.term.scope, *families])
        keep = network.axes(cut.scope)
        steps = plan(scopes, keep=keep, ordering="min_fill", time_limit=budget.time_left)
        order = tuple([network.number[v] for v in steps.order])

    # Follow the elimination that `maps.compile_route` will do, on the scopes alone.
    pool = Pool[int]()
    for scope in families:
        pool.add(scope, scope)
    term_scope = cut.term.scope
    cost, rooms = 0, [0]
    for v in order:
        kernel = union(pool.take(v))
        pool.add(without(kernel, v), without(kernel, v))
        if holds(term_scope, v):
            touched = network.cells(kernel | term_scope)
            term_scope = without(kernel | term_scope, v)
        else:
            touched = network.cells(kernel)
        cost += touched
        rooms.append(min(touched, _COPIES * max(network.cells(kernel), network.cells(term_scope))))
    if len(order) > 1 and max(rooms) > _COPIES * max_cells:
        return None
    return Route(cut.term, order, cut.scope, cost, sum(rooms))


def tables_involving(network: Network, mask: int, within: int) -> list[int]:
    """Return the variables of the ancestral set `within` whose tables involve some of `mask`."""
    variables = list(bits(mask))
    children = (child for v in variables for child in network.children[v] if holds(within, child))
    return sorted({*variables, *children})


def joint_scope(cuts: Iterable[TermCut]) -> int:
    return union([cut.scope for cut in cuts])
