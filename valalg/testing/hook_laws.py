"""The laws of the optional methods of an algebra that is no table: keys, entries and states.

The solver calls them on what it has made, too. So each is tried on products, marginals and joins.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from numbers import Real
from typing import Any

from valalg.core.algebra.protocols import has
from valalg.core.algebra.sets import positions_by_key
from valalg.core.algebra.shortcuts import offers
from valalg.core.algebra.table_algebra import NoJoinError
from valalg.core.propagation.solutions import is_impossible
from valalg.tables import by_name
from valalg.testing.inputs import Inputs
from valalg.testing.law import Claim, Law, collect
from valalg.testing.subject import Subject
from valalg.testing.worlds import Scope

_LAWS: list[Law] = []  # the name of each starts with the method that it is about
_law = functools.partial(collect, _LAWS)

_SOURCE = "ValuationAlgebra"
_BATCH = 5


def laws_of(algebra: object) -> list[Law]:
    """Return the laws of those methods that `algebra` has."""
    laws = [law for law in _LAWS if has(algebra, law.name.partition(":")[0])]
    return [law for law in laws if has(algebra, "restrict") or law.check is not _possible_states]


def _drawn_and_made(s: Subject, draw: Inputs, scope: Scope) -> list[Any]:
    """Draw valuations on a scope, and add some products, marginals and joins on it."""
    algebra: Any = s.algebra
    batch, other = draw.batch(scope, _BATCH), draw.valuation(draw.scope(small=True))
    marginals = [algebra.marginalize(algebra.combine(a, other), scope) for a in batch[:3]]
    made = [algebra.combine(batch[0], batch[1]), *marginals]
    if offers(algebra, "join"):
        with contextlib.suppress(NoJoinError):
            made.append(algebra.join(batch[0], batch[1]))
    return batch + made


@_law(
    "dominance_key: equal if comparable",
    "a ≤ b implies key(a) = key(b), unless key(a) is None",
    _SOURCE,
    effort=2,
)
def _comparable(s: Subject, draw: Inputs) -> Iterator[Claim]:
    algebra: Any = s.algebra
    members = _drawn_and_made(s, draw, draw.scope(small=True))
    keyed = [(a, algebra.dominance_key(a)) for a in members]
    positions_by_key([key for _, key in keyed], "dominance_key")  # which refuses an unhashable one
    for (a, left), (b, right) in itertools.permutations(keyed, 2):
        if left is not None and algebra.leq(a, b):
            yield Claim(_are_one_key(left, right), left, right, {"a": a, "b": b})


@_law(
    "dominance_key: None is impossible",
    "key(a) is None implies a ≤ b, and key(a ⊗ c) and key(a↓y) are None",
    _SOURCE,
    optional="No valuation had the key None.",
)
def _impossible(s: Subject, draw: Inputs) -> Iterator[Claim]:
    algebra: Any = s.algebra
    x = draw.scope(small=True)
    members, c, y = _drawn_and_made(s, draw, x), draw.valuation(), draw.subset(x, proper=True)
    for a in [a for a in members if algebra.dominance_key(a) is None]:
        for b in members:
            yield Claim(s.leq(a, b), a, b, {"a": a, "b": b})
        for made in algebra.combine(a, c), algebra.marginalize(a, y):
            key = algebra.dominance_key(made)
            yield Claim(key is None, key, None, {"a": a, "c": c, "y": y})


@_law(
    "pairing_key: equal if possible",
    "key(a, shared) ≠ key(b, shared) implies that a ⊗ b is impossible",
    _SOURCE,
    effort=2,
    optional="No two keys differed.",
)
def _pairing(s: Subject, draw: Inputs) -> Iterator[Claim]:
    algebra: Any = s.algebra
    x, y = draw.scope(small=True), draw.scope()
    is_keyed = has(algebra, "dominance_key")

    def with_keys(scope: Scope) -> list[tuple[Any, Any]]:
        members = _drawn_and_made(s, draw, scope)
        possible = [a for a in members if not is_keyed or algebra.dominance_key(a) is not None]
        keys = [algebra.pairing_key(a, x & y) for a in possible]
        positions_by_key(keys, "pairing_key")  # which refuses an unhashable one
        return list(zip(possible, keys, strict=True))

    pairs = list(itertools.product(with_keys(x), with_keys(y)))
    products = [algebra.combine(a, b) for (a, _), (b, _) in pairs]
    for ((a, left), (b, right)), product in zip(pairs, products, strict=True):
        if not _are_one_key(left, right):
            if is_keyed:
                holds = algebra.dominance_key(product) is None
            else:
                holds = all(s.leq(product, other) for other in products)
            note = "The sides are the keys, and a ⊗ b is possible."
            yield Claim(holds, left, right, {"a": a, "b": b, "shared": x & y}, note=note)


def _are_one_key(a: Any, b: Any) -> bool:
    """Compare as a dictionary does."""
    return a in {b}


@_law("count_entries: a count", "count_entries(a) is a number ≥ 0", _SOURCE, effort=0.4)
def _count(s: Subject, draw: Inputs) -> Iterator[Claim]:
    algebra: Any = s.algebra
    for a in _drawn_and_made(s, draw, draw.scope()):
        count = algebra.count_entries(a)
        is_a_number = isinstance(count, Real) and not isinstance(count, bool)
        yield Claim(is_a_number and bool(count >= 0), count, "a number ≥ 0", {"a": a})


@_law(
    "possible_states: all of them",
    "a|x=s is impossible for each s outside possible_states(a, x)",
    _SOURCE,
    optional="No state was left out.",
)
def _possible_states(s: Subject, draw: Inputs) -> Iterator[Claim]:
    algebra: Any = s.algebra
    scope = draw.scope(small=True, empty=False)
    members = _drawn_and_made(s, draw, scope)
    for a, x in itertools.product(members, by_name(scope)):
        listed = list(algebra.possible_states(a, x))
        yield Claim(set(listed) <= set(x.states), listed, x.states, {"a": a, "x": x}, False)
        for state in [state for state in x.states if state not in listed]:
            total = algebra.marginalize(algebra.restrict(a, {x: state}), frozenset())
            yield Claim(is_impossible(algebra, total, members), listed, state, {"a": a, "x": x})
