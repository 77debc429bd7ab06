"""Choosing the laws that apply to an algebra, and trying each of them under Hypothesis.

A law passes only if it was exercised: some instance met its premise, and not trivially. A failure
is shrunk, and replayed with a tolerance to see whether rounding alone explains it.
"""

import contextlib
import functools
import inspect
import itertools
import math
import traceback
from collections.abc import Callable, Iterable, Sequence
from types import SimpleNamespace
from typing import Any

import attrs
import hypothesis
import numpy as np
from hypothesis import strategies as st

from valalg.core.algebra.protocols import V, ValuationAlgebra, has, require
from valalg.core.algebra.shortcuts import offers, overridden
from valalg.core.algebra.table_algebra import TableAlgebra
from valalg.core.coverings.approximation import Greedy, Grid
from valalg.core.coverings.base import Covering, Max, Site
from valalg.core.coverings.path import Path
from valalg.errors import InputError
from valalg.limits import non_negative
from valalg.tables import Variable
from valalg.testing import (
    array_laws,
    axioms,
    bound_laws,
    convex_laws,
    covering_laws,
    hook_laws,
    optimize_law,
    set_laws,
    tree_laws,
)
from valalg.testing.inputs import Inputs
from valalg.testing.law import Claim, Law
from valalg.testing.report import LawResult, Report
from valalg.testing.subject import ROUNDING, Closeness, Subject, copied
from valalg.testing.worlds import MOST_STATES, World, worlds_with

Valuations = Callable[[frozenset[Variable]], st.SearchStrategy[V]]
_Draws = list[tuple[Any, Any]]  # all that an example drew, each with a copy made at the time

_SHRINK_ATTEMPTS = 300  # examples that are tried after the first failure, to find a simpler one
_FEW_INSTANCES = 10  # a law exercised less than this is run again, for longer
_LONGER = 4  # times as many examples, in that second run
_REPLAY_TOLERANCE = Closeness(relative=ROUNDING.relative, absolute=1e-15)
_DEFAULT_ALPHA = 2.0  # of the approximate coverings that are checked if none are named
_BY_ROUNDING = "The sides differ only by rounding. Pass tolerance=1e-9, or your own equal=."


class _BrokenLawError(Exception):
    """Tells Hypothesis that an example failed, so that it shrinks that example."""


class _EnoughShrinking(BaseException):
    """Stops shrinking, for which Hypothesis has no setting. It would catch an ``Exception``."""


@attrs.frozen
class LawCheck:
    """One law, bound to an algebra, as :func:`parametrize_with_laws` hands it to a test."""

    _law: Law
    _subject: Subject = attrs.field(repr=False)
    _examples: int
    _seed: int
    _shrink: bool
    _ordered: bool = True

    @property
    def name(self) -> str:
        """The law's name."""
        return self._law.name

    def verify(self) -> None:
        """Raise ``AssertionError``, with the counterexample, if the law fails or is unexercised."""
        __tracebackhide__ = True
        if (result := self.run()).status in ("failed", "unexercised"):
            raise AssertionError(str(result))

    def run(self) -> LawResult:
        """Try the law and return the verdict."""
        law = self._law
        result = LawResult(name=law.name, formula=law.formula, source=law.source, status="passed")
        if law.name == axioms.ANTISYMMETRY and self._subject.given_equal is None:
            note = "Equality is leq both ways, so this holds by definition. Pass equal= to test it."
            return attrs.evolve(result, status="skipped", note=note)
        if law.of_order and not self._ordered:
            return attrs.evolve(result, status="skipped", note="The algebra declares no order.")
        examples = math.ceil(law.effort * self._examples)
        result = self._attempt(result, examples)
        if result.status == "passed" and law.optional and not result.exercised:
            return attrs.evolve(result, status="skipped", note=law.optional)
        if result.status == "passed" and result.exercised < _FEW_INSTANCES:
            result = self._attempt(result, _LONGER * examples)
        if result.status == "passed" and not result.exercised:
            return attrs.evolve(result, status="unexercised")
        return result

    def _attempt(self, result: LawResult, examples: int) -> LawResult:
        """Try up to this many examples, and return `result` with the verdict filled in."""
        exercised = shrink_attempts = 0
        most_shrink_attempts = _SHRINK_ATTEMPTS if self._shrink else 0
        failure: dict[str, Any] = {}

        # Each law has its own draws, so that one unlucky sequence cannot hide a flaw from all.
        @hypothesis.seed(f"{self._seed} {self._law.name}")
        @hypothesis.settings(
            max_examples=examples,
            database=None,
            deadline=None,
            phases=[hypothesis.Phase.generate, hypothesis.Phase.shrink],
            suppress_health_check=list(hypothesis.HealthCheck),
            verbosity=hypothesis.Verbosity.quiet,
            report_multiple_bugs=False,
        )
        @hypothesis.given(st.data())
        def test(data: st.DataObject) -> None:
            nonlocal exercised, shrink_attempts, failure
            if failure:
                shrink_attempts += 1
                if shrink_attempts > most_shrink_attempts:
                    raise _EnoughShrinking
            claims, new_failure = self._try_example(data)
            if not failure:
                exercised += sum(claim.exercised for claim in claims)
            if new_failure:
                failure = new_failure
                raise _BrokenLawError

        try:
            test()
        except (_BrokenLawError, _EnoughShrinking, hypothesis.errors.Flaky):
            if not failure:
                raise
        except hypothesis.errors.Unsatisfiable:
            pass  # the strategy gave no example, so the law is unexercised
        return attrs.evolve(
            result, status="failed" if failure else "passed", exercised=exercised, **failure
        )

    def _try_example(self, data: st.DataObject) -> tuple[list[Claim], dict[str, Any]]:
        """Return the instances tried and, if one failed, the fields of its :class:`LawResult`."""
        draws: _Draws = []

        def draw(strategy: st.SearchStrategy[Any]) -> Any:
            drawn = data.draw(strategy)
            is_immutable = isinstance(drawn, World | frozenset | int)
            draws.append((drawn, drawn if is_immutable else copied(drawn)))
            return drawn

        inputs = Inputs(self._subject, draw)
        claims = []
        overflow: Any = "raise" if inputs.world.extreme else np.geterr()["over"]
        try:
            with np.errstate(over=overflow):
                for claim in self._law.check(self._subject.within_world(inputs.world), inputs):
                    claims.append(claim)
                    if not claim.holds:
                        break
                else:
                    return claims, {}
        except hypothesis.errors.HypothesisException:
            raise
        except Exception as error:  # whatever the algebra raises is a finding
            if inputs.world.extreme and isinstance(error, FloatingPointError | OverflowError):
                return claims, {}  # except an overflow, which the kit's own huge cells caused
            note = "".join(traceback.format_exception(error, limit=-1, chain=False)[1:])
            shown = _as_drawn({"drawn": inputs.drawn}, draws)
            return claims, {"inputs": shown, "note": f"raised in\n{note}"}
        by_rounding = not claim.note and self._holds_but_for_rounding(draws, len(claims))
        note = _BY_ROUNDING if by_rounding else claim.note
        shown = _as_drawn(claim.inputs, draws)
        return claims, {"inputs": shown, "left": claim.left, "right": claim.right, "note": note}

    def _holds_but_for_rounding(self, draws: _Draws, claim_count: int) -> bool:
        """Replay the draws, and tell whether the first claims hold once rounding is forgiven."""
        again = (copied(copy) if copy is not drawn else drawn for drawn, copy in draws)
        lenient = attrs.evolve(self._subject, tolerance=_REPLAY_TOLERANCE)
        with contextlib.suppress(Exception):  # the user's own code may raise anything
            inputs = Inputs(lenient, lambda _: next(again))
            replayed = self._law.check(lenient.within_world(inputs.world), inputs)
            return all(claim.holds for claim in itertools.islice(replayed, claim_count))
        return False


def _as_drawn(shown: Any, draws: _Draws) -> Any:
    """Replace each drawn valuation by its copy, since a faulty method may have changed it."""
    if copies := [copy for drawn, copy in draws if drawn is shown]:
        return copies[0]
    if isinstance(shown, dict):
        return {name: _as_drawn(item, draws) for name, item in shown.items()}
    return [_as_drawn(item, draws) for item in shown] if isinstance(shown, list) else shown


def check_algebra(
    algebra: ValuationAlgebra[V],
    valuations: Valuations[V],
    *,
    equal: Callable[[V, V], bool] | None = None,
    tolerance: float = 0.0,
    ordered: bool | None = None,
    score: Callable[[V], Any] | None = None,
    convex: bool = False,
    above: Callable[[V], st.SearchStrategy[V]] | None = None,
    coverings: Sequence[Covering] | None = None,
    approximate: Callable[[V, Site], V] | None = None,
    states: int | None = None,
    only: Iterable[str] | None = None,
    examples: int = 32,
    seed: int = 0,
    shrink: bool = True,
) -> Report:
    """Try every law that applies to `algebra`, and report.

    Args:
        algebra: The algebra.
        valuations: Maps a scope to a Hypothesis strategy for valuations on it. A small pool of
            values makes draws comparable, which the laws of order need.
        equal: Equality, for algebras that round. The default is ``leq`` both ways.
        tolerance: For algebras that round: forgive this much, relative or absolute, in each
            float of a valuation.
        ordered: False declares that ``leq`` is only equality. The kit tests that, and skips the
            laws of order. The default is the algebra's own attribute ``ordered``, or true.
        score: As for :func:`valalg.optimize`, which is then checked with it.
        convex: Likewise. The laws of linearity and convexity then replace all that need an order.
        above: Maps a valuation to a strategy for valuations that dominate it.
        coverings: The coverings to check. The default is ``Max()``, with ``Greedy(2.0)`` and
            ``Grid(2.0)`` if the algebra supports them.
        approximate: A function for :func:`valalg.solve`. It must only lower, or only raise.
        states: Draw only variables with this many states, up to 16. The default is one to five.
        only: Try only the laws whose names start with one of these.
        examples: Draws for a typical law; the axioms get more. A law that is seldom exercised
            is run again with four times as many.
        seed: The same seed gives the same report.
        shrink: Whether to simplify counterexamples.
    """
    return Report(tuple(check.run() for check in _checks(**locals())))


def parametrize_with_laws(
    algebra: ValuationAlgebra[V], valuations: Valuations[V], **options: Any
) -> Any:
    """Return a pytest decorator that makes one test per law, passed as the argument ``law``.

    The test calls ``law.verify()``. The `options` are those of :func:`check_algebra`.
    """
    import pytest

    checks = _checks(algebra, valuations, **options)
    return pytest.mark.parametrize("law", checks, ids=[check.name for check in checks])


def _checks(
    algebra: ValuationAlgebra[V], valuations: Valuations[V], **given: Any
) -> list[LawCheck]:
    """Return the checks that :func:`check_algebra` runs, with the defaults of its signature."""
    call = inspect.signature(check_algebra).bind(algebra, valuations, **given)
    call.apply_defaults()
    options = SimpleNamespace(**call.arguments)
    path = Path(algebra)
    has_arrays = path.has_matrix and not path.by_members
    if not callable(valuations) or not isinstance(valuations(frozenset()), st.SearchStrategy):
        raise InputError("valuations must be a function from a scope to a Hypothesis strategy")
    tolerance = non_negative("tolerance", options.tolerance)
    ordered = getattr(algebra, "ordered", True) if options.ordered is None else options.ordered
    examples = options.examples
    if not isinstance(examples, int) or examples < 1:
        raise InputError(f"examples must be a whole number of at least 1, not {examples!r}")

    laws = [*axioms.LAWS, *set_laws.LAWS, *tree_laws.LAWS, *hook_laws.laws_of(algebra)]
    if _has_written_restrict(algebra):
        laws += tree_laws.RESTRICT_LAWS
    if has_arrays:
        laws += array_laws.LAWS
    if not ordered:
        laws += axioms.UNORDERED_LAWS
    if offers(algebra, "join"):
        laws += bound_laws.JOIN_LAWS
    coverings = _default_coverings(algebra) if options.coverings is None else options.coverings
    laws += _laws_of_coverings(algebra, coverings)
    if options.convex:  # `optimize` then uses no order, and so needs none of the laws of pruning
        laws = [*axioms.LAWS]
        ordered = False
    if options.approximate is not None:
        laws.append(tree_laws.approximation_law(options.approximate))
    laws += bound_laws.score_laws(options.score, options.convex)
    laws.append(optimize_law.solver_law(options.score, options.convex))

    forgiven = Closeness(relative=tolerance, absolute=tolerance)
    subject = Subject(algebra, functools.cache(valuations), options.above, options.equal, forgiven)
    if (states := options.states) is not None:
        if type(states) is not int or not 1 <= states <= MOST_STATES:
            raise InputError(
                f"states must be a whole number from 1 to {MOST_STATES}, not {states!r}"
            )
        subject = attrs.evolve(subject, worlds=st.sampled_from(worlds_with(states)))
    return [
        LawCheck(law, subject, examples, options.seed, options.shrink, bool(ordered))
        for law in chosen(laws, options.only)
    ]


def _has_written_restrict(algebra: ValuationAlgebra[V]) -> bool:
    """That of :class:`TableAlgebra` only picks cells, so its laws hold whatever the cells do."""
    return has(algebra, "restrict") and bool(overridden(algebra, TableAlgebra, "restrict"))


def _default_coverings(algebra: ValuationAlgebra[V]) -> list[Covering]:
    coverings: list[Covering] = [Max()]
    if has(algebra, "leq_alpha"):
        coverings.append(Greedy(_DEFAULT_ALPHA))
    if has(algebra, "leq_alpha", "alpha_class"):
        coverings.append(Grid(_DEFAULT_ALPHA))
    return coverings


def _laws_of_coverings(algebra: ValuationAlgebra[V], coverings: Sequence[Covering]) -> list[Law]:
    """Return the laws of some coverings, or raise if the algebra lacks a method that they need."""
    laws = []
    for covering in coverings:
        covering.check(algebra)
        if 1 < covering.factor < math.inf:
            require(algebra, "checking a covering's factor", "leq_alpha")
        laws += covering_laws.laws_of(covering)
    if any(covering.convex for covering in coverings):
        laws.append(convex_laws.LINEARITY)
    return laws


def chosen(laws: list[Law], only: Iterable[str] | None) -> list[Law]:
    """Return the laws whose names start with one of `only`."""
    if only is None:
        return laws
    prefixes = (only,) if isinstance(only, str) else tuple(only)
    for prefix in prefixes or [None]:  # an empty `only` is refused too
        if prefix is None or not any(law.name.startswith(prefix) for law in laws):
            raise InputError.unknown("law", prefix, [law.name for law in laws])
    return [law for law in laws if law.name.startswith(prefixes)]
