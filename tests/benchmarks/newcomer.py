"""Algebras as a newcomer writes them, with public names only, and diagrams as their sets."""

import numpy as np

import valalg
from instances import limid
from valalg import Table


class Expected(valalg.TableAlgebra):
    """(p, u, …): a probability, and its products with utilities that are at least 0."""

    def combine_cells(self, a, b):
        return a[0] * b[0], *(a[0] * v + b[0] * u for u, v in zip(a[1:], b[1:], strict=True))

    def marginalize_cells(self, a, axes):
        return tuple(part.sum(axes) for part in a)


class Moments(valalg.TableAlgebra):
    """(p, u, s): a probability, and its products with a total and with its square."""

    def combine_cells(self, a, b):
        (p, u, s), (q, v, t) = a, b
        return p * q, p * v + q * u, p * t + 2 * u * v + q * s

    def marginalize_cells(self, a, axes):
        return tuple(part.sum(axes) for part in a)


def mean_and_variance(diagram, aversion=0.1):
    """The arguments of `optimize` for the mean less a multiple of the variance."""

    def score(a):
        return float(a[1]) - aversion * (float(a[2]) - float(a[1]) ** 2)

    sets = limid.sets_of(diagram, chance=lambda p: (p, 0, 0), value=lambda _, u: (1, u, u * u))
    return Moments(), sets, {"score": score, "convex": True}


class Exponential(valalg.TableAlgebra):
    """The expectation of exp(−utility), which a cautious agent wants small."""

    directions = ("min",)

    def combine_cells(self, a, b):
        return (a[0] * b[0],)

    def marginalize_cells(self, a, axes):
        return (a[0].sum(axes),)


def parts_of(diagram):
    """The tables, policies and utilities of a diagram as it is written."""
    tables = [
        [diagram[name].table for name in names] for names in (diagram.chances, diagram.values)
    ]
    used = {v for own in tables for table in own for v in table.variables}
    policies = [valalg.Policies(diagram.variable(d), diagram.parents(d)) for d in diagram.decisions]
    return tables[0], [own for own in policies if own.variable in used], tables[1]


def expected_sets(chances, policies, *objectives):
    def valuation(p, column=None, u=None):
        return p, *(u if k == column else p * 0 for k in range(len(objectives)))

    utilities = [valuation(u * 0 + 1, k, u) for k, own in enumerate(objectives) for u in own]
    return [*policies, *([valuation(p)] for p in chances), *([u] for u in utilities)]


def exponential_sets(chances, policies, utilities):
    factors = [Table(u.variables, np.exp(-u.values)) for u in utilities]
    return [*policies, *([table] for table in [*chances, *factors])]
