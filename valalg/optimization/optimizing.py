"""The best choice under a score, for any algebra."""

import functools
import itertools
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Generic

import attrs

from valalg.algebra.protocols import V, ValuationAlgebra
from valalg.algebra.sets import Policies
from valalg.branching.best_first import Progress
from valalg.branching.open_nodes import Tolerance
from valalg.coverings.approximation import Epsilon
from valalg.drawing import html_fields
from valalg.fusion.loop import as_sets
from valalg.fusion.single_states import Squeezed
from valalg.limits import Budget
from valalg.optimization.stages import Attempt, evaluate_if_quick, maximize_if_a_sum, stages
from valalg.optimization.vetting import vetted
from valalg.planning.ordering import Ordering
from valalg.planning.plans import Plan, Precedence, as_pairs
from valalg.progress import reporting
from valalg.questions.question import Question
from valalg.scheduling.anytime import Anytime, Stage
from valalg.tables import Table, Variable
from valalg.tables.ranges import RangeWatch


@attrs.frozen(kw_only=True, eq=False)
class Optimum(Generic[V]):
    """The answer of :func:`optimize`.

    Attributes:
        value: The score of `valuation`; ``-inf`` if no feasible choice was found.
        upper_bound: No choice scores more, up to rounding.
        optimal: Whether the bound has met the value.
        valuation: What the choice gives; ``None`` if the limits left no room to evaluate one.
        choices: The index taken from each set; 0 for a :class:`Policies`.
        policies: For each :class:`Policies` variable, its states' positions over what it is given.
        stopped: Why it ended: "optimal", "gap", "time", "memory" or "interrupt". With a warning,
            also "range" (floats underflowed or overflowed) or "score" (it was seen to fall).
        nodes: How many nodes the search expanded.
        seconds: The time taken.
    """

    value: float
    upper_bound: float
    optimal: bool
    valuation: V | None = attrs.field(repr=False)
    choices: tuple[int, ...] = attrs.field(repr=False)
    policies: Mapping[Variable, Table] = attrs.field(repr=False)
    stopped: str
    nodes: int = attrs.field(repr=False)
    seconds: float = attrs.field(repr=False)

    def _repr_html_(self) -> str:
        return html_fields("Optimum", self, "value", "upper_bound", "optimal", "stopped", "seconds")


def optimize(
    algebra: ValuationAlgebra[V],
    sets: Iterable[Sequence[V] | Policies],
    *,
    score: Callable[[V], Any] | None = None,
    ordering: Ordering | Plan = "best",
    precedence: Precedence = (),
    epsilon: float = 0.0,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    executor: Executor | None = None,
    progress: Callable[[Progress], object] | bool | None = None,
) -> Optimum[V]:
    """Pick a member of each set so that their combination, fully marginalized, scores highest.

    At a limit, or on Ctrl-C, it returns the best choice so far and a true upper bound.

    Args:
        algebra: A :class:`TableAlgebra`, or any algebra. Bounds then need its ``join``.
        sets: As for :func:`solve`.
        score: Maps a valuation on no variables to a number, and never falls as the valuation
            rises; ``-inf`` means infeasible. For one table, the default is its cell, negated if
            smaller is better.
        ordering: ``"best"`` tries several. Anything else that :func:`solve` takes is followed.
        precedence: Pairs (a, b): eliminate a before b.
        epsilon: Stop once ``upper_bound - value <= epsilon * abs(value)``.
        time_limit: Seconds, planning included.
        memory_limit: Bytes. The default is 2 GB.
        executor: Shares the search among its workers. The algebra and the score must pickle.
        progress: Gets a :class:`valalg.search.Progress` as the answer improves.
            ``True`` shows a line.
    """
    started = time.monotonic()
    budget = Budget.start(time_limit=time_limit, memory_limit=memory_limit)
    allowed = Epsilon(epsilon).epsilon
    if not isinstance(ordering, str | Plan) and isinstance(ordering, Iterable):
        ordering = list(ordering)
    question = Question(algebra, as_sets(sets), score, ordering, as_pairs(precedence))
    variables = dict.fromkeys(itertools.chain(*question.scopes))
    if squeezed := Squeezed.if_needed(algebra, question.sets, variables):
        pairs = squeezed.precedence(question.given_precedence)
        question = Question(algebra, squeezed.sets, score, squeezed.ordering(ordering), pairs)
    best = Attempt(question.first_pick(), question, relative_tolerance=question.tolerance[1])
    with reporting(progress) as progress, RangeWatch() as watch:
        run = Anytime(
            best,
            budget,
            good_enough=functools.partial(_is_within, allowed),
            executor=executor,
            progress=progress,
        )
        first = Stage[Attempt](lambda *_: evaluate_if_quick(best, budget), always=True)
        run.run([Stage(maximize_if_a_sum), first, *stages(question)])
        stopped = vetted(run, best, watch, budget.with_grace())
        run.report()
    choices, policies, valuation = best.solution
    return Optimum(
        value=best.value,
        upper_bound=best.upper_bound,
        optimal=stopped == "optimal",
        valuation=valuation,
        choices=squeezed.choices(choices) if squeezed else choices,
        policies=squeezed.policies(policies) if squeezed else policies,
        stopped=stopped,
        nodes=run.nodes,
        seconds=time.monotonic() - started,
    )


def _is_within(epsilon: float, _: Attempt, value: float, bound: float) -> bool:
    return bool(epsilon) and bound <= Tolerance(0.0, epsilon).above(value)
