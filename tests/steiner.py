"""Steiner trees: the cheapest edges that connect some terminals, by members or by dictionaries.

A state is a partition of the vertices in use, and whether a finished tree has been forgotten.
"""

import functools
import itertools
import random

from hypothesis import strategies as st

from valalg import Variable

NOTHING = frozenset()


def merged(blocks, others):
    blocks = list(blocks)
    for other in others:
        met = [block for block in blocks if block & other]
        blocks = [block for block in blocks if not block & other] + [other.union(*met)]
    return frozenset(blocks)


def used(state, among):
    return among & NOTHING.union(*state[0])


def together(a, b):
    if (a[1] and (b[1] or b[0])) or (b[1] and a[0]):
        return None  # a finished tree leaves room for no other
    return merged(a[0], b[0]), a[1] or b[1]


def forgotten(state, keep):
    blocks = [block & keep for block in state[0]]
    if all(blocks):
        return frozenset(blocks), state[1]
    return (NOTHING, True) if len(blocks) == 1 else None


class Members:
    """A valuation is (scope, state, cost). An impossible one has the state None."""

    def scope(self, a):
        return a[0]

    def combine(self, a, b):
        agree = a[1] and b[1] and used(a[1], a[0] & b[0]) == used(b[1], a[0] & b[0])
        return a[0] | b[0], together(a[1], b[1]) if agree else None, a[2] + b[2]

    def marginalize(self, a, keep):
        return keep, a[1] and forgotten(a[1], keep), a[2]

    def leq(self, a, b):
        return a[1] is None or (a[1] == b[1] and a[2] >= b[2])


class Keyed(Members):
    def dominance_key(self, a):
        return a[1]

    def pairing_key(self, a, shared):
        return used(a[1], shared)


def score(a):
    return -a[2] if a[1] else -float("inf")


@functools.cache
def valuations(scope):
    """Each vertex is unused, or in one of two blocks."""
    vertices = sorted(scope, key=lambda vertex: vertex.name)

    def member(labels, cost, is_finished):
        blocks = {frozenset(itertools.compress(vertices, [n == k for n in labels])) for k in (1, 2)}
        blocks = frozenset(blocks - {NOTHING})
        return scope, (blocks, is_finished and not blocks), cost

    labels = st.tuples(*[st.integers(0, 2)] * len(vertices))
    return st.builds(member, labels, st.integers(0, 2), st.booleans())


class Dictionaries:
    """A valuation is (scope, the least cost of each state). It gives no tree."""

    def scope(self, a):
        return a[0]

    def combine(self, a, b):
        shared, index = a[0] & b[0], {}
        for t, d in b[1].items():
            index.setdefault(used(t, shared), []).append((t, d))
        pairs = ((s, c, t, d) for s, c in a[1].items() for t, d in index.get(used(s, shared), ()))
        return a[0] | b[0], _cheapest((together(s, t), c + d) for s, c, t, d in pairs)

    def marginalize(self, a, keep):
        return keep, _cheapest((forgotten(s, keep), c) for s, c in a[1].items())

    def leq(self, a, b):
        return a == b


def _cheapest(pairs):
    found = {}
    for state, cost in pairs:
        if state is not None and cost < found.get(state, float("inf")):
            found[state] = cost
    return found


class Grid:
    """A problem on a grid. Each edge has a set, whose last member takes it."""

    TAKEN = 4

    def __init__(self, length, side, terminals, seed=0, most_cost=20):
        draw = random.Random(seed)
        at = {(i, j): Variable(f"v{i}_{j}") for i in range(length) for j in range(side)}
        self.vertices = list(at.values())
        ends = [(at[i, j], at[k]) for i, j in at for k in ((i + 1, j), (i, j + 1)) if k in at]
        self.edges = [(u, v, draw.randint(1, most_cost)) for u, v in ends]
        self.terminals = draw.sample(self.vertices, terminals)
        self.sets = []
        for u, v, cost in self.edges:
            a, b = frozenset([u]), frozenset([v])
            options = [([], 0), ([a], 0), ([b], 0), ([a, b], 0), ([a | b], cost)]
            self.sets.append([(a | b, (frozenset(blocks), False), c) for blocks, c in options])
        for a in (frozenset([vertex]) for vertex in self.terminals):
            self.sets.append([(a, (frozenset([a]), False), 0)])

    def dictionaries(self):
        return [[(s[0][0], {state: cost for _, state, cost in s})] for s in self.sets]

    def tree(self, choices):
        return [e for e, choice in zip(self.edges, choices, strict=False) if choice == self.TAKEN]

    def cost_if_connecting(self, edges):
        """Return the cost of some edges, or infinity if they leave a terminal apart."""
        reached, size = {self.terminals[0]}, 0
        while size < len(reached):
            size = len(reached)
            reached |= {end for u, v, _ in edges if {u, v} & reached for end in (u, v)}
        return sum(cost for *_, cost in edges) if reached >= set(self.terminals) else float("inf")
