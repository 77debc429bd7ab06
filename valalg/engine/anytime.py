"""The scaffold of an anytime solver: stages take turns, each with its share of the time.

A problem is a list of independent parts, each with its best solution and its bound. A stage
improves one part at a time. So a limit or Ctrl-C may end the run at any moment, and leave a true
answer.
"""

import functools
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, Generic, TypeVar

import attrs

from valalg import costs
from valalg.core.fusion.results import StepStatistics
from valalg.engine.best import Best
from valalg.engine.branching.best_first import Outcome, Progress, branch_and_bound
from valalg.engine.branching.open_nodes import N, Problem
from valalg.engine.scores import last_where
from valalg.errors import LimitError, MemoryLimitError, NotApplicableError, TimeLimitError
from valalg.explaining import Account
from valalg.limits import Budget, out_of_memory
from valalg.logbook import Logbook

_MOST_OPEN_NODES = 1e7  # however much memory there is
_MOST_NODES_ALONE = 2**12  # a search that may expand more is shared among an executor's workers


B = TypeVar("B", bound=Best[Any])


@attrs.frozen
class Stage(Generic[B]):
    """One way to improve an answer.

    Attributes:
        improve: Takes the run, a part that is still open, and a budget. It records what it
            finds, or returns independent parts to go on with in place of this one.
        share: The fraction of the time left that the open parts divide among them. By default
            each may take it all, which suits a stage that ends by itself. With 1, a part that
            runs out of time has another turn in what the others leave.
        always: Run it even after the deadline.
        name: What the trace calls it.
    """

    improve: "Callable[[Anytime[B], B, Budget], Sequence[B] | None]"
    share: float | None = attrs.field(default=None, kw_only=True)
    always: bool = attrs.field(default=False, kw_only=True)
    name: str = attrs.field(default="stage", kw_only=True)


class Anytime(Generic[B]):
    """One run of a list of stages. Whenever it stops, each of its `parts` is true.

    Args:
        whole: What is known at the start.
        budget: The limits of the whole run.
        good_enough: ``good_enough(part, value, upper_bound)`` closes a part early.
        executor: Shares each long search among its workers.
        progress: Gets the sums over the parts.

    Attributes:
        parts: Independent problems whose values add up to that of the whole.
        nodes: How many the searches have expanded.
        statistics: The steps of the eliminations that stages have noted.
    """

    def __init__(
        self,
        whole: B,
        budget: Budget,
        *,
        good_enough: Callable[[B, float, float], bool] = lambda *_: False,
        executor: Executor | None = None,
        progress: Callable[[Progress], object] | None = None,
    ) -> None:
        self.parts = [whole]
        self.nodes = 0
        self.statistics: list[StepStatistics] = []
        self._budget, self._good_enough = budget, good_enough
        self._executor, self._progress = executor, progress
        self._log = Logbook()
        self._is_out_of_time = False

    @property
    def obstacle(self) -> BaseException | None:
        """The :class:`valalg.LimitError` or ``KeyboardInterrupt`` that last ended a stage."""
        return self._log.obstacle

    @obstacle.setter
    def obstacle(self, error: BaseException | None) -> None:
        self._log.obstacle = error

    def account(self, problem: str) -> Account:
        """Return the record of the run so far, on a problem that is so described."""
        ran = {step.method for step in self._log.trace}
        never_ran = {name: why for name, why in self._log.passed_over.items() if name not in ran}
        return attrs.evolve(self._log.account(), problem=problem, passed_over=never_ran)

    def run(self, stages: Sequence[Stage[B]]) -> None:
        """Give each stage in turn every open part. A limit ends a stage, and Ctrl-C all of them."""
        with self._log.until_ctrl_c():
            for stage in stages:
                self._run_stage(stage)

    def _run_stage(self, stage: Stage[B]) -> None:
        """Give a stage a turn on each open part. They divide its share of the time evenly."""
        if self._is_out_of_time and not stage.always:
            return
        pending = [part for part in self.parts if not self.done(part)]
        whole = self._budget if stage.share is None else self._budget.share(stage.share)
        while pending and (stage.always or not self._is_out_of_time):
            part = pending.pop(0)
            if self.done(part):  # what was found for another part may have closed this one
                continue
            budget = whole if stage.share is None else whole.share(1 / (len(pending) + 1))
            self._take_a_turn(stage, part, budget)
            was_cut_short = not budget.time_left and whole.time_left
            if stage.share == 1 and was_cut_short and any(other is part for other in self.parts):
                pending.append(part)

    def _take_a_turn(self, stage: Stage[B], part: B, budget: Budget) -> None:
        started, has_run = time.monotonic(), False
        try:
            if not stage.always:
                budget.check_time("the search")
            has_run = True
            if pieces := stage.improve(self, part, budget):
                self.parts = [*(other for other in self.parts if other is not part), *pieces]
        except NotApplicableError as error:
            self._log.passed_over[stage.name] = str(error)
            has_run = False
        except MemoryError:
            self.obstacle = out_of_memory()
        except LimitError as error:
            self._meet_a_limit(error.with_traceback(None))  # its frames hold large tables
        finally:
            if has_run:
                self._note(stage.name, time.monotonic() - started)

    def _meet_a_limit(self, error: LimitError) -> None:
        if isinstance(error, TimeLimitError):
            if not self._budget.time_left:
                self._is_out_of_time = True
            elif isinstance(self.obstacle, MemoryLimitError):
                return  # only the stage's share is used up, so memory is still the real obstacle
        self.obstacle = error

    def _note(self, name: str, seconds: float) -> None:
        """Add a step to the trace. Turns in a row on several parts make one."""
        trace = self._log.trace
        if trace and trace[-1].method == name:
            seconds += trace.pop().seconds
        self._log.note(name, *self._in_all(*self._totals()), seconds=seconds)

    def _totals(self, parts: Sequence[B] | None = None) -> tuple[float, float]:
        """Return the sum of the values, and of the bounds, of some parts or else of all."""
        parts = self.parts if parts is None else parts
        return sum([part.value for part in parts]), sum([part.upper_bound for part in parts])

    def _in_all(self, value: float, bound: float) -> tuple[float, float]:
        """Put totals over the parts in the caller's units."""
        return value, bound

    @property
    def stopped(self) -> str:
        """Why the run ended: "optimal", "gap", "time", "memory", "interrupt" or "exhausted".

        "time" means that the run's own time is up. "exhausted" means that every stage has had its
        turn, within the limits, and a gap is left.
        """
        if all(part.upper_bound <= part.value for part in self.parts):
            return "optimal"
        if self._log.is_interrupted:
            return "interrupt"
        if all(map(self.done, self.parts)):
            return "gap"
        if not self._budget.time_left:
            return "time"
        return "memory" if isinstance(self.obstacle, MemoryLimitError) else "exhausted"

    def done(self, part: B) -> bool:
        """Tell whether a part is proved, or good enough."""
        return self._closes(part, part.value, part.upper_bound)

    def allowance(self, part: B) -> float:
        """Return about the widest gap at which a part would be done."""
        if (value := part.value) == -math.inf:
            return 0.0
        widest = part.upper_bound - value if part.upper_bound < math.inf else 1 + abs(value)
        return max(0.0, last_where(lambda gap: self._closes(part, value, value + gap), 0, widest))

    def _closes(self, part: B, value: float, bound: float) -> bool:
        """Tell whether a part would be done, with this value and this bound."""
        return bound <= value or (value > -math.inf and self._good_enough(part, value, bound))

    def search(
        self,
        part: B,
        problem: Problem[N, Any],
        root: N,
        budget: Budget,
        *,
        max_nodes: int | None = None,
        node_bytes: int = 0,
        complete: bool = True,
    ) -> None:
        """Improve a part by :func:`branch_and_bound`, with open nodes of about `node_bytes` each.

        Unless `complete`, the root leaves some solutions out, so it bounds nothing.
        """
        self._log.root = self._in_all(*self._totals())
        queue_bytes = costs.OPEN_NODES_SHARE * budget.memory_limit
        room = queue_bytes / (node_bytes + costs.BYTES_PER_OPEN_NODE)
        solver = functools.partial(
            branch_and_bound,
            problem,
            root,
            incumbent=(part.value, part.solution),
            upper_bound=part.upper_bound,
            tolerance=part.tolerance,
            relative_tolerance=part.relative_tolerance,
            max_nodes=max_nodes,
            max_open=int(min(room, _MOST_OPEN_NODES)),
        )
        is_long = max_nodes is None or max_nodes > _MOST_NODES_ALONE
        self.delegate(part, solver, budget, shared=is_long, complete=complete)

    def delegate(
        self,
        part: B,
        solver: Callable[..., Outcome[Any]],
        budget: Budget,
        *,
        shared: bool = True,
        complete: bool = True,
    ) -> None:
        """Improve a part by a solver with `good_enough`, `budget`, `executor` and `progress`."""
        outcome = solver(
            good_enough=functools.partial(self._closes, part),
            budget=budget,
            executor=self._executor if shared else None,
            progress=self._progress and functools.partial(self._report, part, complete),
        )
        self.nodes += outcome.nodes
        bound = outcome.upper_bound if complete else math.inf
        part.record((outcome.value, outcome.solution), bound=bound)
        if outcome.stopped == "interrupt":
            raise KeyboardInterrupt
        if outcome.stopped == "time":
            budget.check_time("the search")
        if outcome.stopped == "memory":
            raise MemoryLimitError("the search passed the memory limit; try a larger memory_limit")

    def report(self, *, step: StepStatistics | None = None) -> None:
        """Pass the present state to `progress`, with the `step` of an elimination if it is one."""
        if self._progress is not None:
            state = Progress(value=0, upper_bound=0, nodes=0, seconds=0, step=step)
            self._report(None, False, state)

    def _report(self, searched: B | None, complete: bool, state: Progress) -> None:
        """Pass on the totals, with the `state` of a search that is under way on one part."""
        if self._progress is None:
            return
        bounded = searched if complete else None
        value = sum(max(p.value, state.value) if p is searched else p.value for p in self.parts)
        bound = sum(
            min(p.upper_bound, state.upper_bound) if p is bounded else p.upper_bound
            for p in self.parts
        )
        value, bound = self._in_all(value, bound)
        nodes, seconds = self.nodes + state.nodes, self._log.seconds
        self._progress(
            attrs.evolve(state, value=value, upper_bound=bound, nodes=nodes, seconds=seconds)
        )
