"""Algebras and coverings with one deliberate flaw each, by the law that must catch it."""

import functools
from fractions import Fraction

import numpy as np
from hypothesis import strategies as st

import valalg
from instances.limid import LimidAlgebra, Valuation
from instances.semiring import MaxProduct, SumProduct
from tests import steiner
from valalg import Greedy, Grid, Table
from valalg.testing import tables


class Sound:
    """Tables under product and sum, with nothing but the four methods."""

    def scope(self, a):
        return a.scope

    def combine(self, a, b):
        return a * b

    def marginalize(self, a, keep):
        return a.sum_to(keep)

    def leq(self, a, b):
        return a <= b


def flawed(base=Sound, valuations=tables, options=None, **methods):
    """Return the arguments of `check_algebra` for `base`, with some of its methods replaced."""
    algebra = type("Flawed", (base,), {name: staticmethod(m) for name, m in methods.items()})()
    return {"algebra": algebra, "valuations": valuations} | (options or {})


def pairs(scope, utilities=None):
    return st.builds(Valuation, tables(scope), tables(scope, elements=utilities))


class WithDivision:
    """The classic LIMID valuations: utilities add, and a marginal is a conditional expectation."""

    def scope(self, a):
        return a.p.scope

    def combine(self, a, b):
        return Valuation(a.p * b.p, a.u + b.u)

    def marginalize(self, a, keep):
        if keep == a.p.scope:
            return a
        p = a.p.sum_to(keep)
        return Valuation(p, (a.p * a.u).sum_to(keep).combine(p, np.divide))

    def leq(self, a, b):
        return a.p <= b.p and a.u <= b.u


def positive_pairs(scope):
    p = tables(scope, elements=st.sampled_from([1, 9]).map(Fraction), exact=True)
    return st.builds(Valuation, p, tables(scope, exact=True))


class Boastful(Greedy):
    """It drops what is within α⁸, and declares α."""

    def select(self, members, site):
        return Greedy(self.alpha**8).select(members, site)


class Forgetful(Greedy):
    """It covers properly, and hides the loss."""

    def cover(self, members, site):
        return valalg.Cover(super().cover(members, site).kept, 1.0)


def covered(covering, **methods):
    spread = functools.partial(tables, elements=st.sampled_from([1.0, 2.0, 9.0, 40.0]))
    return flawed(SumProduct, spread, {"coverings": [covering]}, **methods)


def plus(a, b):
    return a + b


def squared_marginal(a, keep):
    return a if keep == a.scope else (a * a).sum_to(keep)


def marginal_of_negation(a, keep):
    return a if keep == a.scope else a.sum_to(keep) * -1


SIGNED = functools.partial(tables, elements=st.sampled_from([-1.0, 0.0, 2.0]))
DIVISION = {"algebra": WithDivision(), "valuations": positive_pairs}
NEGATIVE_UTILITIES = {
    "algebra": LimidAlgebra(),
    "valuations": functools.partial(pairs, utilities=st.sampled_from([-2.0, -1.0, 0.0, 1.0])),
}


def sorted_axes(a, b):
    """It takes each table's axes to be in the order of their names."""
    axes = sorted(a.scope | b.scope, key=lambda variable: variable.name)
    x, y = (t.values.reshape([v.size if v in t.scope else 1 for v in axes]) for t in (a, b))
    return Table(axes, x * y)


def in_place_marginal(a, keep):
    marginal = a.sum_to(keep)
    a.values[...] = 0
    return marginal


def wrong_when(condition):
    """Marginalize by the maximum on some tables, and by the sum on the others."""
    return flawed(
        marginalize=lambda a, keep: a.reduce(keep, np.maximum if condition(a) else np.add)
    )


def mirrored_if_several(a, states):
    """Count states from the end, when more than one variable is fixed."""
    mirrored = {v: v.states[-1 - v.index(state)] for v, state in states.items()}
    return a.restrict(mirrored if len(states) > 1 else states)


def raising_the_wide(a, site):
    return a * (2 if len(a.scope) > 1 else 0.5)


def short_sighted_matrix(stack):
    return SumProduct().matrix(stack)[:, : 1 if stack.size > 1000 else None]


# Flaws that show only on some inputs, such as wide scopes or tiny cells.
MISJUDGED = {
    "sorted axes": flawed(combine=sorted_axes),
    "changes its argument": flawed(marginalize=in_place_marginal),
    "one state": wrong_when(lambda a: 1 in a.values.shape),
    "four states": wrong_when(lambda a: 4 in a.values.shape),
    "five states": wrong_when(lambda a: 5 in a.values.shape),
    "four variables": wrong_when(lambda a: len(a.scope) == 4),
    "five variables": wrong_when(lambda a: len(a.scope) == 5),
    "below 1e-6": flawed(combine=lambda a, b: a.combine(b, lambda x, y: x * y * (x * y >= 1e-6))),
    "above 1e9": flawed(combine=lambda a, b: a.combine(b, lambda x, y: np.minimum(x * y, 1e9))),
}
FIRST_CELL_ONLY = flawed(
    SumProduct, matrix=lambda stack: stack.parts[0].reshape(stack.size, -1)[:, :1]
)


def wrongly_keyed(**methods):
    return flawed(steiner.Keyed, steiner.valuations, **methods)


BY_LAW = {
    "dominance_key: equal if comparable": wrongly_keyed(dominance_key=lambda a: a[1] and a[1:]),
    "dominance_key: None is impossible": wrongly_keyed(
        dominance_key=lambda a: a[1] if a[2] < 2 else None
    ),
    "pairing_key: equal if possible": wrongly_keyed(
        pairing_key=lambda a, shared: steiner.used(a[1], a[0])
    ),
    "count_entries: a count": flawed(count_entries=lambda a: a.values.shape),
    "possible_states: all of them": flawed(
        restrict=Table.restrict, possible_states=lambda a, variable: variable.states[1:]
    ),
    "join: above both": flawed(join=lambda a, b: (a + b) * 0.5),
    "join: the bound": flawed(join=lambda a, b: (a + b) * 0.5),
    "score: monotone": flawed(options={"score": lambda a: -a.values}),
    "optimize = brute force": flawed(options={"score": lambda a: -a.values}),
    "convex=True: linear": flawed(MaxProduct, options={"convex": True}),
    "convex=True: score": flawed(
        SumProduct, options={"convex": True, "score": lambda a: -abs(float(a) - 1.5)}
    ),
    "no side effects": MISJUDGED["changes its argument"],
    "order: none": flawed(options={"ordered": False}),
    "array path on large sets": flawed(SumProduct, matrix=short_sighted_matrix),
    "scope: draws": flawed(valuations=lambda scope: tables(())),
    "scope: combination": flawed(combine=lambda a, b: (a * b).sum_to(a.scope)),
    "scope: marginal": flawed(marginalize=lambda a, keep: a),
    "scope: nothing to eliminate": flawed(marginalize=lambda a, keep: a.sum_to(keep) * 2),
    "order: reflexivity": flawed(leq=lambda a, b: a + 1 <= b),
    "order: antisymmetry": flawed(
        leq=lambda a, b: a.values.max() <= b.values.max(), options={"equal": Table.__eq__}
    ),
    "order: transitivity": flawed(leq=lambda a, b: a <= b + 1),
    "A1 commutativity": flawed(combine=lambda a, b: a * b + a),
    "A1 associativity": flawed(combine=lambda a, b: (a + b) * 0.5),
    "A2 transitivity of marginalization": flawed(marginalize=squared_marginal),
    "A3 distributivity": flawed(combine=plus),
    "A4 monotone combination": NEGATIVE_UTILITIES,
    "A5 monotone marginalization": DIVISION,
    "Lemma 11": flawed(combine=plus),
    "sets: A1": flawed(combine=lambda a, b: a * b + a),
    "sets: A2": flawed(marginalize=squared_marginal),
    "sets: A3": flawed(combine=plus),
    "Lemma 18": flawed(combine=plus),
    "Lemma 35 (i)": flawed(valuations=SIGNED),
    "Lemma 35 (ii)": flawed(marginalize=marginal_of_negation),
    "solver = brute force": flawed(combine=plus),
    "solver = plain fusion": FIRST_CELL_ONLY,
    "tree: marginals": flawed(combine=plus),
    "restrict: scope": flawed(restrict=lambda a, states: a.restrict(states).expanded(a.variables)),
    "restrict: combination": flawed(restrict=lambda a, states: a.restrict(states) * 2),
    "restrict: marginal": flawed(restrict=lambda a, states: a.restrict(states) ** 2),
    "tree: solutions": flawed(MaxProduct, restrict=mirrored_if_several),
    "tree: samples": flawed(restrict=mirrored_if_several),
    "approximate: one direction": flawed(options={"approximate": raising_the_wide}),
    "array path = four methods": FIRST_CELL_ONLY,
    "covering property [Boastful(alpha=2.0)]": covered(Boastful(2.0)),
    "Lemma 27 [Grid(alpha=2.0)]": covered(Grid(2.0), alpha_class=lambda a, alpha: 0),
    "Lemma 29 [Boastful(alpha=2.0)]": covered(Boastful(2.0)),
    "Lemma 30 [Forgetful(alpha=50.0)]": covered(Forgetful(50.0)),
}
