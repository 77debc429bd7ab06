"""Comparing `optimize` with brute force on pieces of a problem that is too large to list.

A piece has all the variables and sets of the problem. But all except a few of its members and rows
of policies are fixed at random, so its best choice can be found by trying each.
"""

import functools
import itertools
import random
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from valalg.core.algebra.sets import Policies, allowed_states, indicator
from valalg.engine.question import Pick, Question
from valalg.limits import Budget
from valalg.methods import DEFAULT
from valalg.tables import Table, Variable, by_name, cells, shape
from valalg.testing import bound_laws
from valalg.testing.inputs import Inputs
from valalg.testing.law import Claim, Law
from valalg.testing.subject import Subject

_MOST_ROWS = 64  # of a policy in a piece; a larger policy is given fewer variables
_MOST_CHOICES = 24  # in a piece, since brute force evaluates each of them
_SECONDS = 2.0  # for `optimize` on a piece; if it needs more, its bound is still checked


def solver_law(question: Question, convex: bool) -> Law:
    """Return the law that `optimize` agrees with brute force on pieces of this problem."""
    formula = "with all but a few choices fixed, optimize(sets) is the best score"
    check = functools.partial(optimize_a_piece, question, convex)
    return Law("optimize = brute force", formula, "your problem", check, effort=0.25)


def optimize_a_piece(whole: Question, convex: bool, s: Subject, draw: Inputs) -> Iterator[Claim]:
    """Yield the claims that `optimize` is sound on a random piece of a problem."""
    sets = _random_piece(whole, random.Random(draw.seed()))
    budget = Budget.start()
    piece = Question(s.algebra, sets, whole.score.given, "best", ())

    def score_of(pick: Pick) -> Any:
        return bound_laws.full_score(piece.score, _by_plain_elimination(piece, pick, budget))

    scores = list(map(score_of, _every_pick(sets)))
    best = max(scores, key=bound_laws.as_tuple)
    # `optimize` would mostly list so few choices, or their front, which tests no bound. So it also
    # runs without those methods.
    for methods in DEFAULT, [name for name in DEFAULT if name not in ("enumeration", "whole_sets")]:
        options = {"score": whole.score.given, "convex": convex, "methods": methods}
        optimum = bound_laws.quietly_optimized(s.algebra, sets, time_limit=_SECONDS, **options)
        attained = score_of(Pick(optimum.choices, optimum.policies))
        holds = bound_laws.is_sound(optimum, attained, best)
        yield Claim(holds, optimum, best, {"sets": sets}, len(scores) > 1)


def random_pick(question: Question, draw: random.Random) -> Pick:
    """Draw a member of each listed set, and an allowed state for each row of each policy."""
    choices = [
        0 if isinstance(members, Policies) else draw.randrange(len(members))
        for members in question.sets
    ]
    numbers = np.random.default_rng(draw.getrandbits(32))
    tables = {}
    for policies in map(_narrowed, question.policies.values()):
        axes = *policies.given, policies.variable
        weights = (1 + numbers.random(shape(axes))) * allowed_states(policies)
        tables[policies.variable] = Table(policies.given, weights.argmax(axis=-1))
    return Pick(tuple(choices), tables)


def _narrowed(policies: Policies) -> Policies:
    """Give a large policy fewer variables, but keep those on which its allowed states depend."""
    given = [v for v in policies.given if policies.allowed and v in policies.allowed.scope]
    for variable in policies.given:
        if variable not in given and cells([*given, variable]) <= _MOST_ROWS:
            given.append(variable)
    return attrs.evolve(policies, given=given)


def _random_piece(question: Question, draw: random.Random) -> list[Any]:
    """Return sets that allow one random pick, and a few other members and states."""
    sets = _allowing_only(random_pick(question, draw), question)
    slots = [slot for slot, size in enumerate(question.sizes) if size > 1]
    if not slots:
        return sets
    choice_count = 1
    for slot in draw.choices(slots, k=_MOST_CHOICES):
        if 2 * choice_count > _MOST_CHOICES:  # one more option may double the count
            break
        original = question.sets[slot]
        if isinstance(original, Policies):
            in_piece = sets[slot].allowed.values
            cell = tuple(map(draw.randrange, in_piece.shape))
            row = cell[:-1]
            before = in_piece[row].sum()
            in_piece[cell] |= allowed_states(_narrowed(original))[cell]
            after = in_piece[row].sum()
        else:
            member = draw.choice(original)
            before = len(sets[slot])
            if not any(member is other for other in sets[slot]):
                sets[slot].append(member)
            after = len(sets[slot])
        choice_count = choice_count * after // before
    return sets


def _allowing_only(pick: Pick, question: Question) -> list[Any]:
    sets: list[Any] = []
    for members, index in zip(question.sets, pick.choices, strict=True):
        if isinstance(members, Policies):
            taken = indicator(members.variable, pick.policies[members.variable])
            sets.append(attrs.evolve(_narrowed(members), allowed=taken))
        else:
            sets.append([members[index]])
    return sets


def _every_pick(sets: Sequence[Any]) -> Iterator[Pick]:
    decisions = [members for members in sets if isinstance(members, Policies)]
    variables = [policies.variable for policies in decisions]
    indices = [range(1 if isinstance(members, Policies) else len(members)) for members in sets]
    for choices in itertools.product(*indices):
        for tables in itertools.product(*map(_every_policy, decisions)):
            yield Pick(choices, dict(zip(variables, tables, strict=True)))


def _every_policy(policies: Policies) -> list[Table]:
    """Return each allowed policy, as a table of the state that it takes in each row."""
    by_row = map(np.flatnonzero, allowed_states(policies).reshape(-1, policies.variable.size))
    return [
        Table(policies.given, np.reshape(states, shape(policies.given)))
        for states in itertools.product(*by_row)
    ]


def _by_plain_elimination(question: Question, pick: Pick, budget: Budget) -> Any:
    """Return what a pick gives, with none of the shortcuts that the solver takes."""
    algebra: Any = question.algebra
    pairs = zip(question.sets, pick.choices, strict=True)
    waiting = [members[index] for members, index in pairs if not isinstance(members, Policies)]
    for variable in question.plan(budget).order:
        bucket = [a for a in waiting if variable in algebra.scope(a)]
        waiting = [a for a in waiting if variable not in algebra.scope(a)]
        if not bucket:  # a choice on which nothing depends
            continue
        product = functools.reduce(algebra.combine, bucket)
        if variable in pick.policies:
            policy = pick.policies[variable]
            parts = [_under_policy(table, variable, policy) for table in algebra.parts(product)]
            waiting.append(algebra.from_parts(tuple(parts)))
        else:
            waiting.append(algebra.marginalize(product, algebra.scope(product) - {variable}))
    return functools.reduce(algebra.combine, waiting)


def _under_policy(table: Table, variable: Variable, policy: Table) -> Table:
    """Pick out the cells in which `variable` takes its policy's state."""
    rest = by_name((table.scope | policy.scope) - {variable})
    by_state = table.expanded((variable, *rest)).values
    taken = policy.expanded(rest).values
    return Table(rest, np.take_along_axis(by_state, taken[None], 0)[0, ...])
