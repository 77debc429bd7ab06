"""The front of a problem, through :func:`valalg.search.additive_front`."""

import itertools
import math
import operator
import time
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, Self

import attrs
import numpy as np

import valalg
from instances.checks import located
from instances.fronts import Front
from instances.pareto.algebra import ParetoAlgebra, Point
from instances.pareto.problem import Factor, Problem
from instances.pareto.slack import Slack
from instances.pareto.units import Unit, objective_unit, resource_unit
from valalg import Budget, InputError, Ordering, StepStatistics
from valalg.progress import reporting
from valalg.search import additive_front
from valalg.tables import Array

_BYTES_PER_STATE = 60  # in a dictionary, beside the choices that it is made from


@attrs.frozen(kw_only=True, eq=False)
class Solution(Front):
    """A Pareto front. It is empty if the constraints allow nothing.

    Attributes:
        assignments: For each row, a state for every variable that attains it.
        loss: 1 if the front is whole. Otherwise every assignment is within this factor of some
            row, on every objective at once.
        statistics: The steps of the elimination.
    """

    assignments: tuple[dict[str, str], ...] = attrs.field(repr=False)
    statistics: tuple[StepStatistics, ...] = attrs.field(repr=False)

    def _only(self, rows: Array) -> Self:
        assignments = tuple([self.assignments[row] for row in rows])
        return attrs.evolve(self, front=self.front[rows], assignments=assignments)

    def _repr_html_(self) -> str:
        choices = (", ".join(map("=".join, own.items())) for own in self.assignments)
        return self._html("points", self.front, choices)


def solve(
    problem: Problem,
    *,
    epsilon: float = 0.0,
    ordering: Ordering = "best",
    time_limit: float | None = None,
    memory_limit: float | None = None,
    progress: Callable[[StepStatistics], object] | bool | None = None,
    partial: bool = False,
) -> Solution:
    """Find every point that no assignment beats on all objectives, with a witness for each.

    Args:
        problem: The problem.
        epsilon: Allows a loss of 1 + ε, for a smaller front. No amount may then be negative.
        ordering: As for :func:`valalg.plan`.
        time_limit: Seconds, after which it raises :class:`valalg.TimeLimitError`.
        memory_limit: Bytes. The default is 2 GB.
        progress: Called after each step. ``True`` shows a line.
        partial: At a limit, or on Ctrl-C, return the front so far instead of raising. Its `loss` is
            true, and infinite if nothing could be proved.
    """
    started = time.monotonic()
    budget = Budget.start(time_limit=time_limit, memory_limit=memory_limit)
    k = len(problem.objectives)
    signs = [1 if sense == "max" else -1 for sense in problem.objectives.values()]
    problem, units = _in_units(problem)
    sets = [_points(problem, signs, factor) for factor in [Factor((), {(): {}}), *problem.factors]]
    capacities = tuple(problem.capacities.values())
    reserves = [members[0].vector[k + len(capacities) :] for members in sets if members[0].vector]
    most = [-sum(column) for column in zip(*reserves, strict=True)]
    algebra = ParetoAlgebra(
        k, capacities=capacities + (math.inf,) * len(most), dtype=_dtype(problem, epsilon)
    )
    with reporting(progress) as progress:
        result = additive_front(
            algebra,
            sets,
            objectives=k,
            capacities=capacities,
            covering=Slack(k, tuple(map(operator.sub, most, capacities))) if capacities else None,
            ordering=ordering,
            epsilon=epsilon,
            partial=partial,
            budget=budget,
            progress=progress,
        )
    pairs = zip(result.valuations, result.choices, strict=True)
    found = [(point.vector[:k], choices) for point, choices in pairs if point.vector]
    counts = np.array([vector for vector, _ in found], algebra.dtype).reshape(-1, k)
    gains = np.column_stack(list(map(_amounts, problem.objectives, units, counts.T)))
    kept = valalg.maximal_rows(gains)  # counts that differ may round to one float
    front = gains[kept] * signs + 0
    if not partial:
        size = _BYTES_PER_STATE * len(kept) * len(problem.variables)
        budget.check_memory(size, "the front's assignments")
    order = np.lexsort(front.T[::-1])
    first = {name: variable.states[0] for name, variable in problem.variables.items()}
    assignments = tuple(first | _states(sets, found[row][1]) for row in kept[order])
    return Solution(
        objectives=tuple(problem.objectives),
        front=front[order],
        assignments=assignments,
        loss=result.loss,
        stopped=result.stopped,
        account=result.account,
        seconds=time.monotonic() - started,
        statistics=result.statistics,
        minimized=tuple([sign < 0 for sign in signs]),
    )


def _in_units(problem: Problem) -> tuple[Problem, list[Unit]]:
    """Restate a problem in whole units where it has floats, and return the objectives' units."""
    rows = [row for factor in problem.factors for row in factor.rows.values()]
    units = {name: objective_unit([r.get(name, 0) for r in rows]) for name in problem.objectives}
    capacities = {}
    for name, capacity in problem.capacities.items():
        uses = [[r.get(name, 0) for r in f.rows.values()] for f in problem.factors]
        most = sum((Fraction(min(capacity, max(own, default=0))) for own in uses), Fraction(0))
        units[name], capacities[name] = resource_unit([*itertools.chain(*uses)], capacity, most)
    counted = Problem(problem.objectives, capacities=capacities)
    counted.variables = problem.variables
    for variables, own in problem.factors:
        counts = {at: {n: units[n].count(x) for n, x in row.items()} for at, row in own.items()}
        counted.factors.append(Factor(variables, counts))
    return counted, [units[name] for name in problem.objectives]


def _amounts(objective: str, unit: Unit, counts: Array) -> Array:
    with located(f"objective {objective!r}"):
        return unit.amounts(counts)


def _states(sets: list[list[Point]], choices: Sequence[int]) -> dict[str, str]:
    chosen = (members[index] for members, index in zip(sets, choices, strict=True))
    return {v.name: v.states[state] for point in chosen for v, state in point.states.items()}


def _points(problem: Problem, signs: list[int], factor: Factor) -> list[Point]:
    """Return a factor's set, with the columns that :class:`Slack` describes."""
    rows, resources = factor.rows, problem.capacities
    reserves = [-max((row.get(name, 0) for row in rows.values()), default=0) for name in resources]
    points = []
    for states, row in rows.items():
        gains = [s * row.get(name, 0) for name, s in zip(problem.objectives, signs, strict=True)]
        vector = (*gains, *(-row.get(name, 0) for name in resources), *reserves)
        points.append(Point(dict(zip(factor.variables, states, strict=True)), vector))
    return points or [Point(dict.fromkeys(factor.variables, -1), None)]


def _dtype(problem: Problem, epsilon: float) -> Any:
    """Pick the fastest type in which sums of integers and fractions stay exact."""
    kinds = {type(limit) for limit in problem.capacities.values()}
    reach = math.ceil(max(problem.capacities.values(), default=0))
    for factor in problem.factors:
        amounts = [amount for row in factor.rows.values() for amount in row.values()]
        kinds.update(map(type, amounts))
        reach += max((abs(amount) for amount in amounts if isinstance(amount, int)), default=0)
        if epsilon and min(amounts, default=0) < 0:
            raise InputError("epsilon is a ratio, so no amount may be negative; add a constant")
    if Fraction in kinds or reach >= (2**53 if epsilon or float in kinds else 2**62):
        return object
    return float if float in kinds else np.int64
