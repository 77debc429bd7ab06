"""Solving in slices: fix some variables, solve what is left, and marginalize over the results.

A table algebra works cell by cell, so fixing a variable commutes with all that it does to the
others. Results are always folded in the same order, so workers do not change the answer.
"""

import itertools
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future, wait
from typing import Any, TypeVar

import attrs
import numpy as np

from valalg import costs, executors
from valalg.core.algebra.table_algebra import TableAlgebra
from valalg.core.coverings.path import Path
from valalg.core.fusion.buckets import Buckets
from valalg.core.fusion.loop import final, leftovers
from valalg.core.fusion.overrun import with_cells
from valalg.core.planning.plans import Plan
from valalg.core.planning.slices import Slices
from valalg.limits import Budget
from valalg.tables import Axes, Stack, cells, shape
from valalg.tables.ranges import RangeWatch
from valalg.tables.stacks import concatenate

T = TypeVar("T")
States = tuple[int, ...]

_TASKS_PER_WORKER = 4  # at least, so that all the workers end at about the same time
_MOST_CELLS_PER_TASK = 3e8  # if a slice allows, so that progress shows and little is lost
_QUEUED_PER_WORKER = 2
_SECONDS_BETWEEN_POLLS = 0.1
# A task is given up after these seconds, and so many times those that it is expected to take.
_LEAST_SECONDS_TO_WAIT = 10.0
_SLOWEST_WORKER = 30


@attrs.frozen
class _Job:
    """All that a worker needs. A task solves the slices that begin with some states."""

    algebra: TableAlgebra[Any]
    valuations: list[Any]
    variables: Axes
    plan: Plan

    def solved(self, states: States, budget: Budget) -> Stack:
        """Fix the first variables at `states`, and marginalize over all the slices of the rest."""
        rest = self.variables[len(states) :]
        results = (self._slice(states + more, budget) for more in _configurations(rest))
        return _folded(Path(self.algebra, budget.check_time, budget.memory_limit), results, rest)

    def _slice(self, states: States, budget: Budget) -> Stack:
        algebra, fixed = self.algebra, dict(zip(self.variables, states, strict=True))
        sets = []
        for valuation in self.valuations:
            parts = algebra.parts(valuation)
            if not fixed.keys().isdisjoint(parts[0].variables):
                valuation = algebra.from_parts(tuple([part.restrict(fixed) for part in parts]))
            sets.append([valuation])
        return final(Buckets(algebra, self.plan, None, budget), sets).stack


def in_slices(
    algebra: TableAlgebra[Any],
    valuations: Sequence[Any],
    slices: Slices,
    budget: Budget,
    executor: Executor | None,
    report: Callable[[int, int], object],
) -> Stack:
    """Return the marginal of the valuations. `report` is told how many slices are done, of all."""
    shared = leftovers(Buckets(algebra, slices.shared, None, budget), valuations)
    # Pickling can change how cells lie in memory, and with that the order of a sum.
    shared = [_in_c_order(algebra, valuation) for valuation in shared]
    job = _Job(algebra, shared, slices.variables, slices.each)
    count = cells(slices.variables)
    work = count * (slices.each.work + costs.CELLS_PER_STEP * len(slices.each.steps))
    workers = 1 if executor is None else max(1, executors.count_workers(executor))
    fewest_tasks = max(_TASKS_PER_WORKER * workers, work / _MOST_CELLS_PER_TASK)
    first: Axes = ()  # a task fixes these variables
    for variable in slices.variables:
        if cells(first) < fewest_tasks:
            first += (variable,)

    if executor is None:
        results = (job.solved(states, budget) for states in _configurations(first))
    else:
        seconds_per_task = work / cells(first) / costs.CELLS_PER_SECOND
        results = _shared_out(job, first, budget, executor, seconds_per_task)

    def reported() -> Iterator[Stack]:
        for done, result in enumerate(results, 1):
            report(done * count // cells(first), count)
            yield result

    try:
        return _folded(Path(algebra, budget.check_time, budget.memory_limit), reported(), first)
    finally:
        results.close()


def _in_c_order(algebra: TableAlgebra[Any], valuation: Any) -> Any:
    arrays = [np.asarray(table.values, order="C") for table in algebra.parts(valuation)]
    return with_cells(algebra, valuation, arrays)


def _configurations(variables: Axes) -> Iterator[States]:
    return itertools.product(*map(range, shape(variables)))


def _folded(path: Path[Any], results: Iterator[Stack], variables: Axes) -> Stack:
    """Take a result for each configuration of `variables`, and marginalize those away."""
    if not variables:
        return next(results)
    variable = variables[0]
    members = concatenate([_folded(path, results, variables[1:]) for _ in variable.states])
    # The axis of the members becomes that of the variable.
    parts = tuple([np.ascontiguousarray(part)[None] for part in members.parts])
    return path.marginalize(Stack((variable, *members.axes), parts, 1), members.axes)


def _task(job: _Job, states: States, limits: dict[str, Any]) -> tuple[Stack, RangeWatch]:
    with RangeWatch() as watch:
        return job.solved(states, Budget.start(**limits)), watch


def _shared_out(
    job: _Job, first: Axes, budget: Budget, executor: Executor, seconds_per_task: float
) -> Generator[Stack, None, None]:
    """Yield each task's result in order. Once the executor fails, this process does the rest."""
    patience = _LEAST_SECONDS_TO_WAIT + _SLOWEST_WORKER * seconds_per_task
    unsent, done = _configurations(first), 0
    sent: deque[Future[tuple[Stack, RangeWatch]]] = deque()
    try:
        most_sent = _QUEUED_PER_WORKER * max(1, executors.count_workers(executor))
        while done < cells(first):
            for states in itertools.islice(unsent, most_sent - len(sent)):
                sent.append(executor.submit(_task, job, states, budget.limits()))
            result, watch = _awaited(sent[0], executor, budget, patience)
            sent.popleft()
            watch.pass_on()
            done += 1
            yield result
    except Exception as error:  # each kind of executor has its own errors
        budget.check_time("solving the slices")
        message = f"the executor failed ({error!r}); the slices go on without it"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    finally:
        for task in sent:  # the executor is the caller's, so it stays open
            task.cancel()
    for states in itertools.islice(_configurations(first), done, None):
        yield job.solved(states, budget)


def _awaited(task: "Future[T]", executor: Executor, budget: Budget, patience: float) -> T:
    """Return the result of a task, or raise an error if it fails or will not come."""
    due = time.monotonic() + patience
    while not wait([task], min(_SECONDS_BETWEEN_POLLS, budget.time_left)).done:
        budget.check_time()
        if task.cancelled() or executors.is_closed(executor) or time.monotonic() > due:
            raise RuntimeError("a task did not come back")
    return task.result()
