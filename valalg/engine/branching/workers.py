"""Sharing a branch and bound among the workers of an executor.

The main process keeps the frontier, and lends a few of its best nodes to each task. The task
searches below them for a moment, and returns its incumbent and the nodes that it has left open.
Lent nodes still count in the upper bound, so a task that fails or never ends costs only time.
"""

import contextlib
import itertools
import threading
import time
import uuid
import warnings
from concurrent.futures import Executor, Future
from typing import Any, Generic, NamedTuple

from valalg.engine.branching.open_nodes import Expansion, Frontier, N, Problem, S, Tolerance
from valalg.errors import TimeLimitError
from valalg.executors import count_workers, is_closed, is_dask
from valalg.limits import Budget
from valalg.tables.ranges import RangeWatch

# This is long compared with sending a task, yet short enough to spread new incumbents quickly.
_SECONDS_PER_TASK = 0.3
_SECONDS_BETWEEN_POLLS = 0.005  # a small part of a task's time
# A task gets several nodes, so that its worker still has work if the first is pruned at once.
_MOST_NODES_PER_TASK = 8
_MOST_TASKS_AT_ONCE = 256  # however many workers an executor claims to have
# A few failed tasks may be lost workers. More mean that the executor is broken.
_FAILURES_ALLOWED = 3
# A task is overdue after this long at first. It lets a new process start and compile a bound.
_FIRST_SECONDS_TO_WAIT = 2.0
_CLOSED = "its client is closed"

# A worker keeps its copy of the problem from one task of a search to the next, since that copy
# holds the compiled bound and the statistics of branching.
_worker_cache = threading.local()

# What a task returns: its open nodes and incumbent, how many nodes it expanded, and whether floats
# left their range.
_Report = tuple[Expansion[N, S], int, RangeWatch]


def _explore(
    search_id: uuid.UUID,
    problem: Problem[N, S],
    nodes: list[tuple[float, N]],
    value: float,
    tolerance: Tolerance,
    max_open: int,
    time_limit: float,
    memory_limit: float,
) -> _Report[N, S]:
    """Run one task in a worker: search below `nodes` for a solution that beats `value`."""
    if getattr(_worker_cache, "search_id", None) != search_id:
        _worker_cache.search_id, _worker_cache.problem = search_id, problem
    frontier: Frontier[N, Any] = Frontier(_worker_cache.problem, (value, None), tolerance, max_open)
    frontier.add(nodes)
    # Only the search's own limit may cut an expansion short, or a slow one would never end.
    budget = Budget.start(time_limit=time_limit, memory_limit=memory_limit)
    time_slice = Budget.start(time_limit=_SECONDS_PER_TASK)
    with RangeWatch() as watch, contextlib.suppress(TimeLimitError):
        while frontier.has_work() and time_slice.time_left and budget.time_left:
            frontier.expand_next(budget)
    still_open = [(-negated_bound, node) for negated_bound, _, node in frontier.heap]
    still_open += itertools.chain(frontier.stack, *frontier.lent.values())
    improved = frontier.incumbent if frontier.incumbent[0] > value else None
    return Expansion(children=still_open, incumbent=improved), frontier.nodes, watch


class _Loan(NamedTuple):
    """The key of the nodes that a task has, and when they are due back."""

    key: object
    due: float


class Farm(Generic[N, S]):
    """Lends nodes to an executor, and takes them back if a task fails or is overdue.

    An overdue task still occupies its worker. While all workers are so occupied, and once too many
    tasks have failed, this process expands the nodes itself.
    """

    def __init__(self, frontier: Frontier[N, S], executor: Executor, workers: int | None) -> None:
        self._frontier = frontier
        self._executor = executor
        self._search_id = uuid.uuid4()
        available = count_workers(executor)  # it is 0 for an empty Dask cluster
        self._workers = min(workers or available or 1, _MOST_TASKS_AT_ONCE)
        self._seconds_to_wait = _FIRST_SECONDS_TO_WAIT if available else 0.0
        self._loans: dict[Future[_Report[N, S]], _Loan] = {}
        self._overdue: set[Future[_Report[N, S]]] = set()
        self._failures = 0
        self._has_warned = False

    def advance(self, budget: Budget) -> None:
        """Collect the tasks that have ended. Then wait, expand one node here, or submit a task."""
        self._collect()
        frontier = self._frontier
        idle_workers = self._workers - len(self._loans) - len(self._overdue)
        is_alone = self._failures > _FAILURES_ALLOWED or len(self._overdue) == self._workers
        if not frontier.has_work() or not (is_alone or idle_workers):
            time.sleep(_SECONDS_BETWEEN_POLLS)
        elif is_alone or len(frontier.heap) + len(frontier.stack) < idle_workers:
            frontier.expand_next(budget)
        else:
            fair_share = max(1, len(frontier.heap) // idle_workers)
            self._submit(frontier.lend(min(_MOST_NODES_PER_TASK, fair_share)), budget)

    def _collect(self) -> None:
        """End the loan of each task that has finished, failed or become overdue."""
        if finished_late := {task for task in self._overdue if task.done()}:
            # Their workers were slow and not lost, so later tasks get more time.
            self._overdue -= finished_late
            self._seconds_to_wait = max(_FIRST_SECONDS_TO_WAIT, 2 * self._seconds_to_wait)
        for task, (key, due) in list(self._loans.items()):
            if task.done():
                self._receive(task, key)
            elif is_closed(self._executor):
                self._fail(key, RuntimeError(_CLOSED))
            elif time.monotonic() > due:
                self._stop_waiting(task, key)
            else:
                continue
            del self._loans[task]

    def _receive(self, task: "Future[_Report[N, S]]", key: object) -> None:
        if task.cancelled():
            self._fail(key, None)
        elif (error := task.exception()) is not None:
            self._fail(key, error)
        else:
            expansion, nodes, watch = task.result()
            watch.pass_on()
            self._frontier.nodes += nodes
            self._frontier.settle(key, expansion)

    def _submit(self, key: object, budget: Budget) -> None:
        frontier = self._frontier
        # The workers share the room that is left in the heap.
        max_open = max(1, (frontier.max_open - len(frontier.heap)) // self._workers)
        arguments: Any = (
            self._search_id,
            frontier.problem,
            frontier.lent[key],
            frontier.incumbent[0],
            frontier.tolerance,
            max_open,
            budget.time_left,
            budget.memory_limit,
        )
        try:
            if is_closed(self._executor):
                raise RuntimeError(_CLOSED)
            task = self._executor.submit(_explore, *arguments)
        except Exception as error:  # each kind of executor has its own error for being broken
            return self._fail(key, error)
        self._loans[task] = _Loan(key, time.monotonic() + self._seconds_to_wait)

    def _take_back(self, key: object) -> None:
        self._frontier.settle(key, Expansion(children=self._frontier.lent[key]))

    def _fail(self, key: object, error: BaseException | None) -> None:
        self._take_back(key)
        self._failures += 1
        if self._failures > _FAILURES_ALLOWED:
            self._warn(f"keeps failing ({error!r})")

    def _stop_waiting(self, task: "Future[_Report[N, S]]", key: object) -> None:
        self._take_back(key)
        self._overdue.add(task)
        # Dask does not tell when a task has started, so ask whether it has any worker at all.
        executor = self._executor
        has_a_worker = count_workers(executor) > 0 if is_dask(executor) else task.running()
        if not has_a_worker and len(self._overdue) == self._workers:
            self._warn("has no free worker")

    def _warn(self, trouble: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            message = f"the executor {trouble}; the search goes on without it"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def close(self) -> None:
        """Cancel the tasks that are left. The executor is the caller's, so it stays open."""
        for task in *self._loans, *self._overdue:
            task.cancel()
