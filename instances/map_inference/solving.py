"""The front door: reduce the network, optimize, and answer in the user's names."""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any, Literal

import attrs

import valalg
from instances.map_inference.bridge import read_question
from instances.map_inference.network import Network
from valalg import (
    Budget,
    Epsilon,
    InputError,
    LogSumProduct,
    MemoryLimitError,
    Optimum,
    Policies,
    Table,
    TimeLimitError,
    Variable,
)
from valalg._plumbing import front_door
from valalg.drawing import html_fields, html_table
from valalg.explaining import Explained
from valalg.methods import DEFAULT
from valalg.search import Progress

Method = Literal["auto", "elimination", "sets", "search"]
METHODS = {
    "auto": DEFAULT,
    "elimination": ["exact_elimination"],
    "sets": ["narrow_sets"],
    "search": set(DEFAULT) - {"exact_elimination", "narrow_sets"},
}
_NAMES = {"exact_elimination": "elimination", "narrow_sets": "sets"}
_EQUAL_LOGARITHMS = 1e-10  # logarithms that differ by less are equal


class ImpossibleEvidenceError(InputError):
    """The evidence has probability 0."""


@attrs.frozen(kw_only=True)
class Solution(Explained):
    """An assignment, its probability, and how much more probable another could be.

    Attributes:
        assignment: A state for each variable of the query.
        log_probability: The natural logarithm of its joint with the evidence, summed over the
            other variables. For a Markov network it is not divided by the partition function.
        upper_bound: No assignment has a greater `log_probability`, up to rounding.
        optimal: Whether `assignment` is proved to be a best one.
        method: The method that gave the answer.
    """

    assignment: dict[str, str]
    log_probability: float
    upper_bound: float
    optimal: bool
    method: str
    _given: Any = attrs.field(default=None, repr=False, eq=False)

    @property
    def value(self) -> float:
        """The same as `log_probability`, under the name that other results have."""
        return self.log_probability

    @front_door
    def log_posterior(
        self, *, time_limit: float | None = None, memory_limit: float | None = None
    ) -> float:
        """Return the logarithm of the assignment's probability *given* the evidence.

        That takes a sum over all the variables, which on a wide network may pass a limit.
        """
        budget = Budget.start(time_limit=time_limit, memory_limit=memory_limit)
        network, observed, soft = self._given
        sets = [[table] for table in network._log_factors([], observed, soft)]
        methods = METHODS["elimination"]
        total = valalg.optimize(LogSumProduct(), sets, methods=methods, **budget.limits())
        if not total.optimal:
            raise _obstacle(total)
        return min(0.0, self.log_probability - total.value)

    def posterior(
        self, *, time_limit: float | None = None, memory_limit: float | None = None
    ) -> float:
        """Return the assignment's probability given the evidence, as :meth:`log_posterior`."""
        return math.exp(self.log_posterior(time_limit=time_limit, memory_limit=memory_limit))

    def _repr_html_(self) -> str:
        summary = html_fields("Solution", self, "log_probability", "upper_bound", "optimal")
        return summary + html_table("Assignment", ["variable", "state"], self.assignment.items())


@front_door
def solve(
    network: Network,
    *,
    query: Iterable[str] | None = None,
    evidence: Mapping[str, Any] | None = None,
    method: Method = "auto",
    epsilon: float = 0.0,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    executor: Executor | None = None,
    progress: Callable[[Progress], object] | bool | None = None,
) -> Solution:
    """Find the most probable states of the query, given the evidence.

    ``"auto"`` and ``"search"`` are anytime: at the time limit, or on Ctrl-C, they return the best
    assignment so far and a true bound. They raise only if they have found no possible assignment.

    Args:
        network: The network.
        query: The variables to maximise over; the others are summed out. The default is every
            variable without evidence, which is MPE.
        evidence: By name, an observed state, a set of possible states, or a likelihood for each
            state, as a list or a mapping. Only the first kind takes a variable out of the query.
        method: ``"elimination"`` sums and then maximises. ``"sets"`` carries sets of potentials
            in an unconstrained order. ``"search"`` is branch and bound. ``"auto"`` picks.
        epsilon: Accept an assignment whose probability is within a factor 1 + ε of the best.
        time_limit: Seconds, planning included.
        memory_limit: Bytes. The default is 2 GB.
        executor: Shares the search among its workers.
        progress: Called during a search. ``True`` shows a line.

    Raises:
        ImpossibleEvidenceError: The evidence has probability 0.
    """
    started = time.monotonic()
    budget = Budget.start(time_limit=time_limit, memory_limit=memory_limit)
    allowance = math.log(Epsilon(epsilon).factor)
    if method not in METHODS:
        raise InputError.unknown("method", method, METHODS)
    asked, observed, soft = read_question(network, query, evidence)
    factors = network._log_factors(asked, observed, soft)
    present = {variable for table in factors for variable in table.variables}
    choices = [Policies(variable) for variable in dict.fromkeys(asked) if variable in present]
    has_no_sums = len(choices) == len(present)  # then no set would grow
    methods = METHODS["elimination" if method == "sets" and has_no_sums else method]
    best = valalg.optimize(
        LogSumProduct(),
        [*([table] for table in factors), *choices],
        # Sets are thinned by as much as a known value allows.
        methods=[*methods, *["annealing"] * (method == "sets" and epsilon > 0)],
        good_enough=lambda value, bound: bound <= value + max(allowance, _EQUAL_LOGARITHMS),
        executor=executor,
        progress=progress,
        **budget.limits(),
    )
    if best.upper_bound == -math.inf:
        raise impossible(evidence)
    is_anytime = method in ("auto", "search")
    if best.stopped not in ("optimal", "gap") and (best.value == -math.inf or not is_anytime):
        raise _obstacle(best)
    best = attrs.evolve(best, seconds=time.monotonic() - started)
    return _solution(best, network, asked, observed, soft)


@front_door
def ranked(
    network: Network,
    *,
    query: Iterable[str] | None = None,
    evidence: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    memory_limit: float | None = None,
) -> Iterator[Solution]:
    """Yield each possible assignment of the query once, the most probable first.

    The `upper_bound` and `optimal` of each are of the assignments that have not come before it.
    The limits are as for :func:`valalg.ranked`, and the other arguments as for :func:`solve`.

    Raises:
        ImpossibleEvidenceError: The evidence has probability 0.
    """
    budget = Budget.start(time_limit=time_limit, memory_limit=memory_limit)
    asked, observed, soft = read_question(network, query, evidence)
    factors = network._log_factors(asked, observed, soft)
    free = [v for v in dict.fromkeys(asked) if v not in observed and v.size > 1]
    ranking = valalg.ranked(
        LogSumProduct(),
        [*([table] for table in factors), *map(Policies, free)],
        good_enough=lambda value, bound: bound <= value + _EQUAL_LOGARITHMS,
        **budget.limits(),
    )

    def solutions() -> Iterator[Solution]:
        if (first := next(ranking, None)) is None:
            raise impossible(evidence)
        for best in itertools.chain([first], ranking):
            yield _solution(best, network, asked, observed, soft)

    return solutions()


def _solution(
    best: Optimum[Any],
    network: Network,
    asked: list[Variable],
    observed: dict[Variable, int],
    soft: list[Table],
) -> Solution:
    states = {variable: int(table.values) for variable, table in best.policies.items()} | observed
    optimal = best.upper_bound <= best.value + _EQUAL_LOGARITHMS
    return Solution(
        assignment={variable.name: variable.states[states.get(variable, 0)] for variable in asked},
        log_probability=best.value,
        upper_bound=best.value if optimal else best.upper_bound,
        optimal=optimal,
        method=_NAMES.get(best.trace[-1].method, "search"),
        stopped="optimal" if optimal else best.stopped,
        account=best.account,
        seconds=best.seconds,
        given=(network, observed, soft),
    )


def impossible(evidence: Mapping[str, Any] | None) -> ImpossibleEvidenceError:
    """Word the error for a question in which every assignment has probability 0."""
    cause = "the evidence is impossible" if evidence else "the network's tables allow nothing"
    return ImpossibleEvidenceError(f"{cause}: every assignment has probability 0")


def _obstacle(best: Optimum[Any]) -> BaseException:
    if best.stopped == "interrupt":
        return KeyboardInterrupt()
    return (TimeLimitError if best.stopped == "time" else MemoryLimitError)(best.account.obstacle)
