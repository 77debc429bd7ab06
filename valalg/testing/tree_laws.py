"""The laws of one valuation per factor: join trees, ``restrict`` and ``approximate``."""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from valalg.core.coverings.base import Site
from valalg.core.fusion.solving import solve
from valalg.core.propagation.join_tree import JoinTree
from valalg.core.propagation.samples import log_weights
from valalg.core.propagation.solutions import is_impossible
from valalg.errors import CapabilityError, InputError
from valalg.tables import Variable, by_name
from valalg.testing.inputs import Inputs
from valalg.testing.law import Claim, Law, collect
from valalg.testing.subject import Subject
from valalg.testing.worlds import Scope, subsets

LAWS: list[Law] = []
RESTRICT_LAWS: list[Law] = []
_law = functools.partial(collect, LAWS)
_restrict_law = functools.partial(collect, RESTRICT_LAWS)

Configuration = dict[Variable, str]

_FACTORS = 4  # enough for a node that must be split
_SOURCE = "Pouly and Kohlas (2011)"
# By Hoeffding's inequality, a share of so many samples is further off once in 30 million times.
_SAMPLES, _SAMPLING_ERROR = 400, 0.15


def _draw_model(s: Subject, draw: Inputs) -> tuple[list[Any], Any]:
    """Draw the factors of a model. Return them, and their combination."""
    factors = [draw.valuation(draw.scope(small=True)) for _ in range(_FACTORS)]
    return factors, functools.reduce(s.algebra.combine, factors)


def _configurations(variables: Iterable[Variable]) -> list[Configuration]:
    axes = by_name(variables)
    every = itertools.product(*(variable.states for variable in axes))
    return [dict(zip(axes, states, strict=True)) for states in every]


def _restricted(s: Subject, a: Any, states: Configuration) -> Any:
    """Call ``restrict`` as a tree does: only with variables of `a`, and at least one."""
    algebra: Any = s.algebra
    within = {v: state for v, state in states.items() if v in algebra.scope(a)}
    return algebra.restrict(a, within) if within else a


def _draw_configuration(draw: Inputs, scope: Scope) -> Configuration:
    every = _configurations(scope)
    return every[draw.seed() % len(every)]


@_law(
    "tree: marginals",
    "JoinTree(factors).marginal(x) = (⊗ factors)↓x, before and after a replacement",
    "Shenoy and Shafer (1990)",
    effort=0.4,
)
def _marginals(s: Subject, draw: Inputs) -> Iterator[Claim]:
    factors, whole = _draw_model(s, draw)
    variables = s.algebra.scope(whole)
    asked = [draw.subset(variables), *(frozenset([variable]) for variable in by_name(variables))]
    tree = JoinTree(s.algebra, factors)
    for is_replaced in False, True:
        if is_replaced:
            factors = [draw.valuation(s.algebra.scope(factors[0])), *factors[1:]]
            whole = functools.reduce(s.algebra.combine, factors)
            tree.replace(0, factors[0])
        for x in asked:
            left, right = tree.marginal(x), s.algebra.marginalize(whole, x)
            yield Claim(s.equal(left, right), left, right, {"factors": factors, "x": x})


@_restrict_law("restrict: scope", "scope(a|s) = scope(a) − scope(s), and (a|s)|t = a|s,t", _SOURCE)
def _restriction(s: Subject, draw: Inputs) -> Iterator[Claim]:
    x = draw.scope(empty=False)
    a, fixed = draw.valuation(x), x - draw.subset(x, proper=True)
    states = _draw_configuration(draw, fixed)
    at_once, in_turn = _restricted(s, a, states), a
    inputs = {"a": a, "s": states}
    yield Claim(s.algebra.scope(at_once) == x - fixed, s.algebra.scope(at_once), x - fixed, inputs)
    for variable, state in states.items():
        in_turn = _restricted(s, in_turn, {variable: state})
    yield Claim(s.equal(in_turn, at_once), in_turn, at_once, inputs)


@_restrict_law("restrict: combination", "(a ⊗ b)|s = a|s ⊗ b|s", _SOURCE)
def _restricted_combination(s: Subject, draw: Inputs) -> Iterator[Claim]:
    x, y = draw.scope(empty=False), draw.scope()
    a, b = draw.valuation(x), draw.valuation(y)
    states = _draw_configuration(draw, (x | y) - draw.subset(x | y, proper=True))
    left = _restricted(s, s.algebra.combine(a, b), states)
    right = s.algebra.combine(_restricted(s, a, states), _restricted(s, b, states))
    yield Claim(s.equal(left, right), left, right, {"a": a, "b": b, "s": states})


@_restrict_law("restrict: marginal", "(a↓y)|s = (a|s)↓(y − scope(s)) for s within y", _SOURCE)
def _restricted_marginal(s: Subject, draw: Inputs) -> Iterator[Claim]:
    x = draw.scope(empty=False) | draw.scope(empty=False)
    a, y = draw.valuation(x), draw.subset(x, proper=True)
    free = draw.subset(y, proper=True)
    states = _draw_configuration(draw, y - free)
    left = _restricted(s, s.algebra.marginalize(a, y), states)
    right = s.algebra.marginalize(_restricted(s, a, states), free)
    yield Claim(s.equal(left, right), left, right, {"a": a, "y": y, "s": states}, bool(states))


@_restrict_law(
    "tree: solutions",
    "solutions() lists each s with (⊗ factors)|s = (⊗ factors)↓∅, once",
    _SOURCE,
    effort=2,
    optional="It needs a marginal that picks the best state.",
)
def _solutions(s: Subject, draw: Inputs) -> Iterator[Claim]:
    if draw.world.extreme:  # there, rounding decides what ties
        return
    factors, whole = _draw_model(s, draw)
    try:
        found = list(JoinTree(s.algebra, factors).solutions())
    except CapabilityError:
        return
    every = _configurations(s.algebra.scope(whole))
    best = s.algebra.marginalize(whole, frozenset())
    expected = [states for states in every if s.equal(_restricted(s, whole, states), best)]
    if is_impossible(s.algebra, best, factors):
        expected = []
    are_listed = len(found) == len(expected) and all(states in found for states in expected)
    if are_listed or _picks_the_best(s, whole):
        exercised = 1 < len(expected) < len(every)
        yield Claim(are_listed, found, expected, {"factors": factors}, exercised)


def _picks_the_best(s: Subject, a: Any) -> bool:
    """Tell whether some state attains each marginal, whichever variables are fixed."""
    scope = s.algebra.scope(a)
    for fixed in subsets(scope)[:-1]:
        for states in _configurations(fixed):
            rest = _restricted(s, a, states)
            best = s.algebra.marginalize(rest, frozenset())
            others = _configurations(scope - fixed)
            if not any(s.equal(_restricted(s, rest, other), best) for other in others):
                return False
    return True


@_restrict_law(
    "tree: samples",
    "samples() draws each s in proportion to (⊗ factors)|s",
    "Dawid (1992)",
    effort=0.4,
    optional="It needs a marginal that adds weights.",
)
def _samples(s: Subject, draw: Inputs) -> Iterator[Claim]:
    factors, whole = _draw_model(s, draw)
    every = _configurations(s.algebra.scope(whole))
    try:
        samples = JoinTree(s.algebra, factors).samples(_SAMPLES)
        scalars = [_restricted(s, whole, states) for states in every]
        logs = log_weights(s.algebra, scalars, s.algebra.marginalize(whole, frozenset()))
    except (CapabilityError, InputError):
        return
    counts = Counter([frozenset(states.items()) for states in samples])
    shares = np.array([counts[frozenset(states.items())] for states in every]) / _SAMPLES
    expected = np.exp(logs - np.logaddexp.reduce(logs))
    holds = (abs(shares - expected) <= np.where(logs > -np.inf, _SAMPLING_ERROR, 0)).all()
    exercised = np.count_nonzero(shares) > 1
    yield Claim(bool(holds), shares, expected, {"factors": factors}, bool(exercised))


def approximation_law(approximate: Callable[[Any, Site], Any]) -> Law:
    """Return the law of a function that is meant for ``approximate=``."""
    formula = "f(a) ≤ a for every a, or f(a) ≥ a for every a; and so for solve(approximate=f)"
    check = functools.partial(_one_direction, approximate)
    return Law("approximate: one direction", formula, "Haenni (2004)", check)


def _one_direction(
    approximate: Callable[[Any, Site], Any], s: Subject, draw: Inputs
) -> Iterator[Claim]:
    factors = [draw.valuation() for _ in range(_FACTORS)]
    whole = functools.reduce(s.algebra.combine, factors)
    keep = draw.subset(s.algebra.scope(whole))
    met: list[tuple[Any, Any]] = []

    def recorded(a: Any, site: Site) -> Any:
        # The factors are other valuations that it might have met here, on other scopes.
        met.extend([(b, approximate(b, site)) for b in ([a] if met else [*factors, a])])
        return met[-1][1]

    sets = [[a] for a in factors]
    (bound,) = solve(s.algebra, sets, keep=keep, approximate=recorded).valuations
    met.append((s.algebra.marginalize(whole, keep), bound))
    not_lowered = [(a, simpler) for a, simpler in met if not s.leq(simpler, a)]
    not_raised = [(a, simpler) for a, simpler in met if not s.leq(a, simpler)]
    holds = not (not_lowered and not_raised)
    note = "Each side is (a, f(a)). The left one is not lowered, and the right one not raised."
    inputs = {"factors": factors, "keep": keep}
    yield Claim(
        holds, not_lowered[:1], not_raised[:1], inputs, bool(not_lowered or not_raised), note
    )
