"""Sharing items among three agents, under an ordered weighted average of what they get."""

import numpy as np

from tests.benchmarks.newcomer import Expected
from valalg import Policies, Table, TableAlgebra, Variable

AGENTS = "first", "second", "third"
WEIGHTS = 3, 2, 1  # from the worst off to the best off


class Gains(TableAlgebra):
    """A total for each agent."""

    def combine_cells(self, a, b):
        return tuple(x + y for x, y in zip(a, b, strict=True))

    def marginalize_cells(self, a, axes):
        return tuple(part.max(axes) for part in a)


def average(a):
    return sum(w * gain for w, gain in zip(WEIGHTS, sorted(map(float, a[-3:])), strict=True))


def utilities(items, seed, most=100):
    return np.random.default_rng(seed).integers(1, most + 1, (items, len(AGENTS)))


def as_lists(rows):
    """Each item is a set, with a member for each agent."""
    return Gains(), [[tuple(Table((), u) for u in to) for to in np.diag(row)] for row in rows]


def as_policies(rows, algebra=Gains, mass=()):
    """Each item is a variable, whose state is the agent."""
    sets = []
    for index, row in enumerate(rows):
        item = Variable(f"item {index}", AGENTS)
        sets += [[(*mass, *(Table([item], to) for to in np.diag(1.0 * row)))], Policies(item)]
    return algebra(), sets


def as_expectations(rows):
    """The same in an algebra that `optimize` recognises."""
    return as_policies(rows, Expected, [1.0])


FORMS = {"lists": as_lists, "policies": as_policies, "expectations": as_expectations}
