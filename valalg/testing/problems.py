"""Checking one problem, for a caller who has no strategy for valuations.

The laws are tried on the valuations that eliminating random choices meets. `optimize` is compared
with brute force on small pieces of the problem, which `pieces.py` makes.
"""

import contextlib
import functools
import random
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs
from hypothesis import strategies as st

from valalg.core.algebra.protocols import V, ValuationAlgebra, has
from valalg.core.algebra.sets import Policies
from valalg.core.algebra.shortcuts import offers
from valalg.core.algebra.table_algebra import NoJoinError
from valalg.core.fusion.buckets import Buckets
from valalg.core.fusion.loop import as_sets, run
from valalg.engine.question import Question
from valalg.limits import Budget, non_negative
from valalg.optimization.optimizing import simplified
from valalg.tables import by_name, cells
from valalg.testing import axioms, bound_laws, hook_laws, pieces
from valalg.testing.report import LawResult, Report
from valalg.testing.runner import LawCheck, chosen
from valalg.testing.subject import Closeness, Subject
from valalg.testing.worlds import Scope, World

_ELIMINATIONS = 6  # of random choices, whose messages the laws are tried on
_EXAMPLES = 24  # for a law of ordinary effort

# These keep each law quick.
_MOST_VARIABLES = 5  # in a valuation that is tried
_MOST_CELLS = 256  # in a valuation that is tried
_MOST_MARGINALS = 16  # of wider valuations, which are added to those on one scope


def check_problem(
    algebra: ValuationAlgebra[V],
    sets: Iterable[Sequence[V] | Policies],
    *,
    score: Callable[[V], Any] | None = None,
    convex: bool = False,
    equal: Callable[[V, V], bool] | None = None,
    tolerance: float = 1e-9,
    only: Iterable[str] | None = None,
    seed: int = 0,
) -> Report:
    """Check a call of :func:`valalg.optimize`, with no strategy for valuations to write.

    The axioms, and the laws of any keys and of the score, are tried on the members of `sets` and on
    what eliminating them makes. Then `optimize` is compared with brute force on *pieces*: the whole
    problem, with all but a few members and rows of policies fixed at random.

    Args:
        algebra: As for :func:`valalg.optimize`, and so are `sets`, `score` and `convex`.
        equal: As for :func:`check_algebra`, and so are `tolerance`, `only` and `seed`.
    """
    question, _ = simplified(Question(algebra, as_sets(sets), score, "best", ()), Budget.start())
    met = _ValuationsMet(question, random.Random(seed))
    laws = []
    if any(met.by_scope):  # the axioms need a scope that is not empty
        laws += [*axioms.LAWS, *hook_laws.laws_of(algebra)]
        if offers(algebra, "join") and not convex:
            laws += bound_laws.JOIN_LAWS
    laws += bound_laws.score_laws(score, convex)
    laws.append(pieces.solver_law(question, convex))

    tolerance = non_negative("tolerance", tolerance)
    forgiven = Closeness(relative=tolerance, absolute=tolerance)
    subject = Subject(algebra, met.on, met.above, equal, forgiven, st.just(met.world))
    ordered = not convex and bool(getattr(algebra, "ordered", True))
    checks = (
        LawCheck(law, subject, _EXAMPLES, seed, shrink=False, ordered=ordered)
        for law in chosen(laws, only)
    )
    return Report(tuple(_skipped_if_unexercised(check.run()) for check in checks))


def _skipped_if_unexercised(result: LawResult) -> LawResult:
    """The caller cannot draw other valuations, so a law that has nothing to try is no fault."""
    if result.status != "unexercised":
        return result
    return attrs.evolve(result, status="skipped", note="Nothing in this problem meets its premise.")


class _ValuationsMet:
    """The small valuations that eliminating some random choices meets, as strategies for laws."""

    def __init__(self, question: Question, draw: random.Random) -> None:
        self._algebra: Any = question.algebra
        self.by_scope: dict[Scope, list[Any]] = {}
        budget = Budget.start()
        for _ in range(_ELIMINATIONS):
            buckets = Buckets(self._algebra, question.plan(budget), None, budget)
            sets = question.fixed(pieces.random_pick(question, draw))
            for _, operands, message in run(buckets, sets):
                for stack in (held.stack for held in (*operands, message)):
                    if 0 < len(stack.axes) <= _MOST_VARIABLES and cells(stack.axes) <= _MOST_CELLS:
                        self._add(buckets.path.stacks.unstack(stack, 0))
            # The empty scope gets only final results, since a score need make sense of no others.
            self._add(*buckets.finished(message))
        self.world = World(by_name(question.variables), listed=tuple(self.by_scope))
        self.on = functools.cache(self._on)

    def _add(self, valuation: Any) -> None:
        self.by_scope.setdefault(frozenset(self._algebra.scope(valuation)), []).append(valuation)

    def _on(self, scope: Scope) -> st.SearchStrategy[Any]:
        """Draw a valuation that was met on this scope, or the marginal of a wider one."""
        wider = [met[0] for other, met in self.by_scope.items() if scope and scope < other]
        marginals = [self._algebra.marginalize(a, scope) for a in wider[:_MOST_MARGINALS]]
        return st.sampled_from([*self.by_scope.get(scope, ()), *marginals])

    def above(self, valuation: Any) -> st.SearchStrategy[Any]:
        """Draw a join with another valuation. Where there is no join, draw just the other."""

        def joined(other: Any) -> Any:
            with contextlib.suppress(NoJoinError):
                return self._algebra.join(valuation, other)
            return other

        others = self.on(frozenset(self._algebra.scope(valuation)))
        return others.map(joined) if has(self._algebra, "join") else others
