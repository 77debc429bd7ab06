"""The laws of an :class:`ArrayAlgebra`, whose stacks hold whole sets as arrays.

What it does to stacks must agree with its four methods on single valuations: ``scope``,
``combine``, ``marginalize`` and ``leq``. The variables `a` and `b` hold sets.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from valalg.core.algebra.protocols import has
from valalg.core.algebra.sets import combine_sets, marginalize_set, maximal
from valalg.core.algebra.shortcuts import offers
from valalg.core.coverings.members import Members
from valalg.core.coverings.path import Path
from valalg.tables import by_name, cells
from valalg.testing.inputs import Inputs
from valalg.testing.law import Claim, Law, collect
from valalg.testing.subject import Subject

LAWS: list[Law] = []
_law = functools.partial(collect, LAWS)

_SOURCE = "the ArrayAlgebra protocol"
_SEED_MEMBERS = 12  # drawn valuations, from whose combinations the large sets are made
_LARGE_SIZES = 144, 1728, 4200  # past the sizes at which the dominance filter changes its method

# These keep the law on large sets quick.
_MOST_CELLS = 6  # in a member over several variables
_MOST_OBJECT_MEMBERS = 200  # in a set whose cells are Python objects
_SAMPLED_MEMBERS = 6  # of a set, each of which must be covered
_COMPARED_MEMBERS = 4  # of those kept, no two of which may compare


@_law(
    "array path = four methods",
    "stack, combine_stacks, marginalize_stack and matrix agree with the four methods",
    _SOURCE,
)
def _arrays(s: Subject, draw: Inputs) -> Iterator[Claim]:
    algebra: Any = s.algebra
    x, y = draw.scope(small=True), draw.scope()
    a, b = draw.batch(x, 3), draw.set(y, most=2)
    z, w = draw.subset(x | y), draw.subset(y)
    # The axes are in opposite orders, so that matching them by position would show.
    stack_a, stack_b = algebra.stack(a, by_name(x)), algebra.stack(b, by_name(y)[::-1])
    i, j = np.divmod(np.arange(len(a) * len(b)), len(b))  # every pair of members
    combined = marginalize_set(algebra, combine_sets(algebra, a, b), z)
    cases = {
        "stack": (stack_a, a),
        "combine_stacks": (
            algebra.combine_stacks(stack_a.take(i), stack_b.take(j), by_name(z)),
            combined,
        ),
        "combine_stacks with one member": (
            algebra.combine_stacks(stack_a, stack_b.take(j[:1]), by_name(z)),
            combined[:: len(b)],
        ),
        "marginalize_stack": (
            algebra.marginalize_stack(stack_b, by_name(w)),
            marginalize_set(algebra, b, w),
        ),
    }
    for method, (stack, right) in cases.items():
        left = [algebra.unstack(stack, index) for index in range(stack.size)]
        holds = len(left) == len(right) and all(map(s.equal, left, right))
        yield Claim(holds, left, right, {"method": method, "A": a, "B": b, "z": z, "w": w})
    yield from _matrix_claims(s, a)


def _matrix_claims(s: Subject, a: list[Any]) -> Iterator[Claim]:
    """Comparing rows of ``matrix`` must agree with ``leq``, and ``relax`` with ``leq_alpha``."""
    algebra: Any = s.algebra
    members = Members.of(algebra, a)
    left, right = [a[index] for index in members.maximal()], maximal(algebra, a)
    holds = len(left) == len(right) and s.same_set(left, right)
    yield Claim(holds, left, right, {"method": "matrix", "A": a})
    if offers(algebra, "relax") and has(algebra, "leq_alpha") and members.groups is None:
        by_matrix = (members.matrix[:, None] <= algebra.relax(members.matrix, 2.0)).all(axis=2)
        by_method = [[bool(algebra.leq_alpha(p, q, 2.0)) for q in a] for p in a]
        inputs = {"method": "relax", "A": a}
        yield Claim(by_matrix.tolist() == by_method, by_matrix.tolist(), by_method, inputs)


@_law(
    "array path on large sets",
    "the fast filters keep a member of A above each member of A, and no two that compare",
    _SOURCE,
    effort=0.4,
)
def _large_sets(s: Subject, draw: Inputs) -> Iterator[Claim]:
    algebra: Any = s.algebra
    x = draw.scope(small=True, empty=False)
    a = draw.batch(x, _SEED_MEMBERS)[:_SEED_MEMBERS]
    if len(x) > 1 and cells(x) > _MOST_CELLS:
        return
    axes = by_name(x)
    stack = stack_a = algebra.stack(a, axes)
    for size in _LARGE_SIZES:
        # Each set combines members of the one before with members of A.
        i, j = np.divmod(np.arange(size) % (stack.size * len(a)), len(a))
        stack = Path(algebra).combine(stack.take(i), stack_a.take(j), axes)
        members = Members(Path(algebra), stack)
        if size > _MOST_OBJECT_MEMBERS and members.matrix.dtype == object:
            return
        rows = members.maximal()
        kept = members.take(rows)
        for index in np.linspace(0, size - 1, _SAMPLED_MEMBERS).astype(int).tolist():
            member = members[index]
            # `leq` decides. The matrix only says which kept members to try first.
            looks_above = (members.matrix[index] <= members.matrix[rows]).all(axis=1)
            holds = any(algebra.leq(member, kept[k]) for k in np.argsort(~looks_above).tolist())
            yield Claim(holds, f"{len(kept)} kept of {size}", member, {"A": a})
        for p, q in itertools.permutations(itertools.islice(kept, _COMPARED_MEMBERS), 2):
            yield Claim(not algebra.leq(p, q), p, q, {"A": a})
