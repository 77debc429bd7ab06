"""From what criteria read of a diagram to the arguments of :func:`valalg.optimize`."""

import math
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

import valalg
from instances.limid.criteria.totals import Extension
from instances.limid.diagram import Diagram
from instances.limid.tables import base_of, cancellation, squeezed
from valalg import Budget, ExpectationAlgebra, Optimum, Policies, Table, Variable
from valalg.envelope import ExpectedSum
from valalg.methods import DEFAULT

ROUNDING = 1e-12  # relative; a value this close to a bound has met it


class Expectation(NamedTuple):
    """The mean of the sum of `terms`, if chance is as in `diagram`."""

    diagram: Diagram
    terms: Sequence[Table]


def least_of(*means: float) -> float:
    return min(means)


class Reading(NamedTuple):
    """A criterion as a `score` of some means. It never falls as one of them rises."""

    means: Sequence[Expectation]
    score: Callable[..., float] = least_of

    @property
    def tolerance(self) -> float:
        """How far rounding may move the score, even near 0."""
        return max(cancellation(own.terms) for own in self.means) if self.score is least_of else 0


@attrs.frozen(kw_only=True)
class Statement:
    """A question for :func:`valalg.optimize`. Values within `tolerance` are equal."""

    algebra: Any
    sets: list[Any]
    score: Callable[[Any], float]
    convex: bool = False
    tolerance: float = 0.0

    def following(self, network: Mapping[str, Table]) -> "Statement":
        """Replace the policies of each decision by its table in `network`."""
        zeros = (0.0,) * (len(self.sets[-1][0]) - 1)
        sets = [
            [(squeezed(network[own.variable.name]), *zeros)]
            if isinstance(own, Policies) and own.variable.name in network
            else own
            for own in self.sets
        ]
        return attrs.evolve(self, sets=sets)

    def optimized(
        self,
        budget: Budget,
        *,
        methods: Sequence[Any] = DEFAULT,
        epsilon: float = 0.0,
        **options: Any,
    ) -> Optimum[Any]:
        return valalg.optimize(
            self.algebra,
            self.sets,
            score=self.score,
            convex=self.convex,
            methods=methods,
            epsilon=epsilon,
            good_enough=lambda value, bound: bound - value <= self.tolerance,
            **budget.limits(),
            **options,
        )


def stated(
    extension: Extension,
    objective: Reading,
    floors: Sequence[tuple[Reading, float]] = (),
    *,
    convex: bool = False,
) -> Statement:
    """Return the question of the greatest `objective` at which each other reading has its floor."""
    means = [own for reading in (objective, *(own for own, _ in floors)) for own in reading.means]
    chances, weights = _mixture(extension, [own.diagram for own in means])
    parts: dict[frozenset[Variable], list[Any]] = {}  # terms of one scope make one valuation
    for index, (own, weight) in enumerate(zip(means, weights, strict=True)):
        for term in own.terms:
            if (centred := (term - base_of(term)) * weight).values.any():
                shared = parts.setdefault(centred.scope, [0] * len(means))
                shared[index] = centred + shared[index]
    terms = [own for shared in parts.values() for own in shared if isinstance(own, Table)]
    model = ExpectedSum(
        chances | extension.chances, choices_of(extension.diagram) | extension.choices, terms
    )
    score = _Score(
        [math.fsum(map(base_of, own.terms)) for own in means],
        [(own.score, len(own.means), lowered(floor, own.tolerance)) for own, floor in floors],
        objective.score,
    )
    return Statement(
        algebra=ExpectationAlgebra(),
        sets=sets_for(model, [(1.0, *own) for own in parts.values()], len(means)),
        score=score,
        convex=convex,
        tolerance=objective.tolerance,
    )


def lowered(floor: float, tolerance: float) -> float:
    """Return the least that meets a floor but for rounding."""
    return floor - tolerance - ROUNDING * abs(floor)


@attrs.frozen
class _Score:
    """`floors` has each reading's score, its number of means, and the least that it may be."""

    offsets: list[float]
    floors: list[tuple[Callable[..., float], int, float]]
    objective: Callable[..., float]

    def __call__(self, valuation: Sequence[Table]) -> float:
        means = [k + float(part) for k, part in zip(self.offsets, valuation[1:], strict=True)]
        for score, count, floor in reversed(self.floors):
            means, own = means[:-count], means[-count:]
            if score(*own) < floor:
                return -math.inf
        return self.objective(*means)


def sets_for(model: ExpectedSum, valuations: Sequence[tuple[Any, ...]], count: int) -> list[Any]:
    """Return the sets for valuations with `count` parts after p.

    Barren variables and implied arcs go, which is sound for any criterion. For one mean those arcs
    may make the diagram soluble, so `optimize` decides on them.
    """
    reductions = {"barren", "implied"} if count > 1 else {"barren"}
    model, zeros = model.reduced(reductions, Budget.start()), (0.0,) * count
    chances = [(table, *zeros) for table in model.chances.values()]
    listed = [*chances, *valuations] or [(1.0, *zeros)]
    return [*model.decisions.values(), *([valuation] for valuation in listed)]


def choices_of(diagram: Diagram) -> dict[Variable, Policies]:
    """Return the policies of the decisions that have a choice."""
    return {
        variable: Policies(
            variable,
            [parent for parent in diagram.parents(name) if parent.size > 1],
            allowed=(allowed := diagram[name].allowed) and squeezed(allowed),
        )
        for name in diagram.decisions
        if (variable := diagram.variable(name)).size > 1
    }


def chances_of(diagram: Diagram) -> dict[Variable, Table]:
    return {
        node.table.variables[-1]: squeezed(node.table)
        for node in diagram._chained()
        if node.kind == "chance" and node.table is not None and len(node.states) > 1
    }


def _mixture(
    extension: Extension, diagrams: Sequence[Diagram]
) -> tuple[dict[Variable, Table], list[Table]]:
    """Let a hidden variable pick among the diagrams' chances.

    Also return, for each, the weight that makes a mean in the mixture a mean in that diagram.
    """
    each, scenarios = list(map(chances_of, diagrams)), list[dict[Variable, Table]]()
    for own in each:
        scenarios += [] if own in scenarios else [own]
    if (count := len(scenarios)) == 1:
        return scenarios[0], [Table((), 1.0)] * len(each)
    hidden = extension.variable("scenario", count)
    chances = {hidden: Table([hidden], np.full(count, 1 / count))}
    # A link of a noisy node may be in some scenarios only. Nothing reads it in the others.
    for variable, first in ChainMap(*scenarios).items():
        tables = [scenario.get(variable, first) for scenario in scenarios]
        parents = dict.fromkeys(parent for table in tables for parent in table.variables[:-1])
        stacked = [table.expanded((*parents, variable)).values for table in tables]
        is_shared = all(table == first for table in tables)
        chances[variable] = first if is_shared else Table((hidden, *parents, variable), stacked)
    return chances, [Table([hidden], count * np.eye(count)[scenarios.index(own)]) for own in each]
