"""The law that :func:`valalg.optimize` agrees with brute force.

On a small problem of arbitrary valuations, `optimize` mostly lists the choices. So a table algebra
of plain numbers also gets a large one, of the form that `optimize` would restate: as a sum, as an
expectation, or without its variables of one state.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from valalg.core.algebra.sets import Policies
from valalg.core.algebra.shortcuts import overridden
from valalg.core.algebra.table_algebra import TableAlgebra
from valalg.engine.question import Question
from valalg.engine.recogniser import Recogniser
from valalg.errors import NotApplicableError
from valalg.tables import Table, Variable, shape
from valalg.testing.bound_laws import Score, as_tuple, is_sound, quietly_optimized, scorer_for
from valalg.testing.inputs import Inputs
from valalg.testing.law import NEEDS_A_JOIN_OR_SCORE, Claim, Law
from valalg.testing.pieces import optimize_a_piece
from valalg.testing.set_laws import draw_problem
from valalg.testing.subject import Subject

_CONSTANT_SETS = 11  # and so more variables of one state than `optimize` leaves in a problem
_EIGHTHS = 8  # probabilities in these are exact in floats


def solver_law(score: Score | None, convex: bool) -> Law:
    """Return the law, for the caller's score or the default."""
    formula = "optimize(sets) is the best score, attained and proved"
    check = functools.partial(_optimize, score, convex)
    return Law(
        "optimize = brute force",
        formula,
        "A4 and A5",
        check,
        effort=0.6,
        optional=NEEDS_A_JOIN_OR_SCORE if score is None else "",
    )


def _optimize(score: Score | None, convex: bool, s: Subject, draw: Inputs) -> Iterator[Claim]:
    sample = draw.valuation(frozenset())
    if not (scorer := scorer_for(score, s, sample)):
        return
    sets, _, results = draw_problem(s, draw, keep=frozenset())
    scores = {choices: scorer(result) for choices, result in results.items()}
    optimum = quietly_optimized(s.algebra, sets, score=score, convex=convex)
    best = max(scores.values(), key=as_tuple)
    holds = optimum.optimal and is_sound(optimum, scores[optimum.choices], best)
    yield Claim(holds, optimum, best, {"sets": sets}, len(scores) > 1)

    if _may_be_restated(s.algebra, sample):
        question = Question(s.algebra, _large_problem(s.algebra, scorer, draw), score, "best", ())
        with contextlib.suppress(OverflowError):  # the score need not take so large a product
            yield from optimize_a_piece(question, convex, s, draw)


def _may_be_restated(algebra: Any, sample: Any) -> bool:
    return (
        isinstance(algebra, TableAlgebra)
        and not overridden(algebra, TableAlgebra, "combine", "marginalize", "leq")
        and all(table.values.dtype.kind in "fi" for table in algebra.parts(sample))
    )


def _large_problem(algebra: Any, scorer: Score, draw: Inputs) -> list[Any]:
    """Draw a few sets with a choice, many more with none, and some policies."""
    *others, decision = draw.world.variables
    numbers = np.random.default_rng(draw.seed())
    scopes = [frozenset([decision]), draw.scope(small=True), draw.scope(small=True)]
    sets = [[draw.valuation(scope), draw.valuation(scope)] for scope in scopes]
    sets += _constant_sets(algebra, scorer, draw, over_single_states=numbers.random() < 0.5)
    count = len(algebra.parts(sets[0][0]))
    try:
        mass = Recogniser(algebra, count).mass_of_expectations()
    except NotApplicableError:
        # Where marginals are maxima, `optimize` sees a sum only if every variable is chosen.
        chosen = [decision, *others] if numbers.random() < 0.5 else [decision]
        return [*sets, *map(Policies, chosen)]
    utilities = [[_as_a_utility(algebra, a, mass) for a in members] for members in sets]
    network = [[_as_a_chance(algebra, p, mass, count)] for p in _chain(others, numbers)]
    return [*network, *utilities, Policies(decision, given=others[-1:])]


def _constant_sets(
    algebra: Any, scorer: Score, draw: Inputs, *, over_single_states: bool
) -> Iterator[list[Any]]:
    """Yield sets that all hold one good cell, since a product of many draws is nearly always 0."""
    best = max((draw.valuation(frozenset()) for _ in range(3)), key=lambda a: as_tuple(scorer(a)))
    variables = draw.world.variables
    is_size_free = len({variable.size for variable in variables}) > 1  # `states` was not given
    if over_single_states and is_size_free:
        variables = tuple([Variable(f"one {k}", ["only"]) for k in range(_CONSTANT_SETS)])
    for variable in itertools.islice(itertools.cycle(variables), _CONSTANT_SETS):
        yield [algebra.from_parts(tuple([t.expanded([variable]) for t in algebra.parts(best)]))]


def _chain(variables: list[Variable], draw: np.random.Generator) -> Iterator[Table]:
    """Yield a distribution for each variable, given the one before it."""
    for k, variable in enumerate(variables):
        given = variables[:k][-1:]
        even = np.full(variable.size, 1 / variable.size)
        yield Table([*given, variable], draw.multinomial(_EIGHTHS, even, shape(given)) / _EIGHTHS)


def _as_a_chance(algebra: Any, p: Table, mass: int, count: int) -> Any:
    """Return (p, 0)."""
    return algebra.from_parts(tuple([p if k == mass else p * 0 for k in range(count)]))


def _as_a_utility(algebra: Any, valuation: Any, mass: int) -> Any:
    """Return (1, u), with the u of a valuation."""
    parts = list(algebra.parts(valuation))
    parts[mass] = Table(parts[mass].variables, np.ones(parts[mass].values.shape))
    return algebra.from_parts(tuple(parts))
