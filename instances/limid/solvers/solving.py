"""The front door: pick a method, run it, and answer in the user's units and names."""

import time
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any, Literal

import attrs
from typing_extensions import override

from instances import tabulate
from instances.limid.bridge import check_diagram, strategy_for
from instances.limid.criteria import Constraint, Criterion, Mean
from instances.limid.criteria.base import as_constraints, check_criterion
from instances.limid.diagram import Diagram
from instances.limid.solvers import lve
from instances.limid.solvers.by_criteria import Maximizer
from instances.limid.solvers.conditioning import conditioned
from instances.limid.solvers.model import REDUCTIONS, Answer, Model
from instances.limid.solvers.optimizing import estimated, optimized
from instances.limid.solvers.rounding import certified
from instances.limid.strategy import Strategy
from valalg import (
    Budget,
    Covering,
    Epsilon,
    InputError,
    LimitError,
    Ordering,
    StepStatistics,
    Variable,
)
from valalg.drawing import html_table
from valalg.explaining import Explained
from valalg.progress import reporting
from valalg.search import Progress

Method = Literal["auto", "lve", "search", "spu"]
METHODS = ("auto", "lve", "search", "spu")
_SHARE_OF_LVE = 0.8  # of the time, if "auto" is given its options; the rest is for an answer


@attrs.frozen(kw_only=True, repr=False)
class Solution(Explained):
    """A strategy, what it is worth, and how much better another could be.

    Attributes:
        value: The expected utility of `strategy`, or its worth by the criterion.
        upper_bound: No strategy is worth more, up to rounding.
        optimal: Whether `strategy` is proved optimal.
        strategy: A policy for every decision of the diagram.
        method: The method that gave the answer.
        evaluated: False only if the limits left no room to evaluate any strategy exactly.
            `value` is then a lower bound on what `strategy` is worth.
        nodes: How many nodes the search expanded.
        statistics: The steps of LVE, if it ran.
        stopped: Why it ended: ``"optimal"``, ``"gap"`` (ε, or a covering), ``"time"``,
            ``"memory"``, ``"interrupt"``, ``"rounding"``, ``"range"`` (underflow),
            ``"coarse"`` (rounded totals), ``"local"`` (SPU) or ``"exhausted"`` (every method
            has had its turn).
        reason: That in words, or empty if `optimal`.
        estimate: If not `evaluated`, the mean utility of `strategy` over seeded draws.
        standard_error: That of `estimate`. Both are otherwise ``None``.
        maximized: The criterion, if the call had one or a constraint.
    """

    value: float
    upper_bound: float
    optimal: bool
    strategy: Strategy = attrs.field(repr=False)
    method: str
    evaluated: bool = attrs.field(repr=False)
    nodes: int = attrs.field(repr=False)
    statistics: tuple[StepStatistics, ...] = attrs.field(repr=False, eq=False)
    reason: str = attrs.field(default="", repr=False)
    estimate: float | None = None
    standard_error: float | None = None
    maximized: Criterion | None = None

    @override
    def __repr__(self) -> str:
        shown = ["value", "upper_bound", "optimal", "method", *["reason"] * (not self.optimal)]
        shown += ["estimate", "standard_error"] * (self.estimate is not None)
        return f"Solution({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @property
    def gap(self) -> float:
        """How much utility may be missing: ``upper_bound - value``."""
        return self.upper_bound - self.value

    def _repr_html_(self) -> str:
        row = [f"{self.value:.10g}", f"{self.upper_bound:.10g}", "yes" if self.optimal else "no"]
        header = [
            str(self.maximized or "expected utility") + ", at least" * (not self.evaluated),
            "upper bound",
            "proved optimal",
        ]
        if self.estimate is not None:
            header.append("estimate")
            row.append(f"{self.estimate:.6g} ± {self.standard_error:.2g}")
        return html_table("Solution", header, [row]) + self.strategy._repr_html_()


def solve(
    diagram: Diagram,
    *,
    maximize: Criterion | None = None,
    subject_to: Constraint | Iterable[Constraint] = (),
    evidence: Mapping[str, Any] | None = None,
    method: Method = "auto",
    epsilon: float = 0.0,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    executor: Executor | None = None,
    progress: Callable[[Progress | StepStatistics], object] | bool | None = None,
    reductions: Collection[str] = REDUCTIONS,
    ordering: Ordering | None = None,
    reverse_topological: bool = True,
    context: bool = True,
    covering: Covering | None = None,
) -> Solution:
    """Find a strategy with the maximum expected utility, or the best by another criterion.

    Every method but ``"lve"`` is anytime: at the time limit, or on Ctrl-C, it returns the best
    strategy so far and a true upper bound. ``"lve"`` raises :class:`valalg.LimitError` instead.

    Args:
        diagram: What to solve.
        maximize: One of :mod:`instances.limid.criteria`. The value and the bound are then its own.
        subject_to: Constraints, such as ``criteria.Mean(["Cost"]) >= -300``.
        evidence: What is known of chance nodes that no decision influences, written as for
            :class:`Analysis`. The strategy and its value are then for that case.
        method: ``"auto"`` picks among ``"lve"`` (the paper's elimination of sets) and ``"search"``
            (branch and bound). ``"spu"`` (single policy updating) stops at a local optimum.
        epsilon: Accept a strategy once ``upper_bound - least <= (1 + epsilon) * (value - least)``,
            where `least` is the sum of each value node's least utility. With a criterion or a
            constraint, once ``upper_bound - value <= epsilon * abs(value)``.
        time_limit: Seconds, planning included.
        memory_limit: Bytes. The default is 2 GB.
        executor: Shares the search among its workers.
        progress: Gets a :class:`valalg.search.Progress` in the user's units during a search, and
            a :class:`valalg.StepStatistics` after each step of LVE. ``True`` shows a line.
        reductions: Which to apply, of ``"barren"`` nodes, ``"nonrequisite"`` arcs and
            ``"implied"`` arcs (from a decision whose own parents are all seen).
        ordering: For LVE, as for :func:`valalg.plan`. A sequence of names is followed as it is.
            Given this or a later option, ``"auto"`` tries LVE first.
        reverse_topological: For LVE with a heuristic or a callable: eliminate children before
            parents (Proposition 20). If false, Transformation 21 replaces the decisions.
        context: For LVE in a reverse topological order: prune by dominance in context too.
        covering: For LVE: a further covering.

    Raises:
        InfeasibleError: No strategy meets the constraints. If a limit passes before one is found
            or ruled out, the error is a :class:`valalg.LimitError`.
    """
    started = time.monotonic()
    budget = Budget.start(time_limit=time_limit, memory_limit=memory_limit)
    allowed, is_limited = Epsilon(epsilon).epsilon, (time_limit, memory_limit) != (None, None)
    _check(diagram, method, reductions)
    options = lve.Options(
        ordering=_as_variables(diagram, ordering),
        reverse_topological=bool(reverse_topological),
        context=bool(context),
        covering=covering,
    )
    given = [f.name for f in attrs.fields(lve.Options) if getattr(options, f.name) is not f.default]
    if given and method not in ("auto", "lve"):
        raise InputError(f"{given[0]} is an option of method='lve', not of {method!r}")

    def known(own: Diagram) -> Diagram:
        return conditioned(own, evidence, budget.with_grace()) if evidence else own

    if (constraints := as_constraints(subject_to)) or maximize is not None:
        if given or method in ("lve", "spu"):
            refused = given[0] if given else f"method={method!r}"
            raise InputError(f"{refused} is only for the mean with no constraints")
        check_criterion("maximize", objective := Mean() if maximize is None else maximize)
        shared: dict[str, Any] = {
            "reductions": reductions,
            "epsilon": allowed,
            "executor": executor,
        }
        with reporting(progress) as progress:
            answer = Maximizer(diagram, objective, constraints, known, budget, **shared).solve(
                progress
            )
        return _solution(diagram, answer, started, is_limited, maximized=objective)
    conditional = known(diagram)
    converting = time.monotonic()
    model = Model.of(conditional)
    # Answering in the user's names takes a few times as long as leaving them did.
    left = max(0.0, budget.time_left - 2 * (time.monotonic() - converting))
    early = Budget.start(time_limit=left, memory_limit=memory_limit)

    def solved(model: Model, progress: Callable[[Any], object] | None = None) -> Answer:
        if method == "lve":
            return lve.solve(model, reductions, budget, options, epsilon, progress)
        rest = early
        if given:
            try:
                share = early.share(_SHARE_OF_LVE)
                return lve.solve(model, reductions, share, options, epsilon, progress)
            except LimitError:
                pass
            except KeyboardInterrupt:
                rest = early.share(0)
        found = optimized(model, method, reductions, allowed, rest, executor, progress)
        return found if rest is early else attrs.evolve(found, stopped="interrupt")

    with reporting(progress) as progress:
        found = solved(model, progress)
        answer = certified(model, found, solved, budget.with_grace())
    estimate = None if found.evaluated else estimated(model, found, early.with_grace())
    return _solution(
        diagram,
        attrs.evolve(answer, account=answer.account.converted(model.in_user_units)),
        started,
        is_limited,
        estimate=estimate and model.in_user_units(estimate.mean),
        standard_error=estimate and model.scale * estimate.standard_error,
    )


def _solution(
    diagram: Diagram, answer: Answer, started: float, is_limited: bool, **more: Any
) -> Solution:
    stopped = "optimal" if answer.optimal else answer.stopped
    reason, bound = answer.account.reason(stopped), max(answer.value, answer.upper_bound)
    if stopped == "memory" and not is_limited:
        warnings.warn(f"not proved optimal, because {reason}", RuntimeWarning, stacklevel=3)
    return Solution(
        value=answer.value,
        upper_bound=bound,
        optimal=answer.optimal,
        strategy=strategy_for(diagram, answer.actions),
        method=answer.method,
        evaluated=answer.evaluated,
        seconds=time.monotonic() - started,
        nodes=answer.nodes,
        statistics=_without_links(diagram, answer.statistics),
        stopped=stopped,
        reason=reason,
        account=answer.account.ending_at(answer.value, bound),
        **more,
    )


def _without_links(
    diagram: Diagram, steps: tuple[StepStatistics, ...]
) -> tuple[StepStatistics, ...]:
    """Put the steps along a noisy node's chain down to that node."""
    owners = {link.name: name for name, chain in diagram._chains.items() for link in chain}
    return tuple(
        attrs.evolve(step, variable=diagram.variable(owners[step.variable.name]))
        if step.variable and step.variable.name in owners
        else step
        for step in steps
    )


def _check(diagram: Diagram, method: str, reductions: Collection[str]) -> None:
    check_diagram(diagram)
    if method not in METHODS:
        raise InputError.unknown("method", method, METHODS)
    for name in tabulate.names(reductions):
        if name not in REDUCTIONS:
            raise InputError.unknown("reduction", name, REDUCTIONS)


def _as_variables(diagram: Diagram, ordering: Ordering | None) -> Ordering | None:
    if ordering is None or isinstance(ordering, str) or callable(ordering):
        return ordering
    named = [diagram.variable(v.name if isinstance(v, Variable) else v) for v in ordering]
    for chain in diagram._chains.values():
        for link in chain[:-1]:  # each goes just before its parents, as a child must
            assert link.table is not None
            first = next((i for i, v in enumerate(named) if v.name in link.parents), 0)
            named.insert(first, link.table.variables[-1])
    return named
