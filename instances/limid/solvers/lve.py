"""The paper's algorithm: a model's sets of valuations, handed to :func:`valalg.solve`."""

import contextlib
import itertools
from collections.abc import Callable, Collection, Iterable
from typing import Any

import attrs
import numpy as np

import valalg
from instances.limid.evaluation import CANCELLATION
from instances.limid.solvers.model import Answer, Model
from instances.limid.solvers.transformation import Transformed, transform
from valalg import (
    Budget,
    Covering,
    Epsilon,
    ExpectationAlgebra,
    LimitError,
    Ordering,
    Plan,
    Policies,
    StepStatistics,
    Variable,
)
from valalg._plumbing import EXPECTATION_ROUNDING, THRIFTY, Logbook
from valalg.envelope import InContext

StepProgress = Callable[[StepStatistics], object] | None

_SMALL_SET = 32  # members, on which no epsilon is spent
_FAINT = 1e-290  # dominance in context works in floats, whose underflow may hide smaller values


@attrs.frozen(kw_only=True)
class Options:
    """As in :func:`limid.solve`. A sequence as the `ordering` may hold removed variables."""

    ordering: Ordering | Plan | None = None
    reverse_topological: bool = True
    context: bool = True
    covering: Covering | None = None


def solve(
    model: Model,
    reductions: Collection[str],
    budget: Budget,
    options: Options,
    epsilon: float,
    progress: StepProgress,
) -> Answer:
    """Reduce the model, and run LVE."""
    log = Logbook("a diagram to eliminate")
    model = model.reduced(set(reductions) - {"implied"}, budget)
    is_free = options.ordering is None and options.reverse_topological
    if is_free and (plan := model.soluble_plan(budget)) is not None:
        options = attrs.evolve(options, ordering=plan, context=False)
    else:
        model = model.reduced(reductions, budget)
    found = _eliminate(model, budget, options, epsilon, progress)
    if abs(found.upper_bound) < _FAINT * max(1.0, model.ceiling, -model.least) and options.context:
        found = _eliminate(model, budget, attrs.evolve(options, context=False), epsilon, None)
    elif not found.optimal and found.stopped == "rounding":  # the default options need no shift
        with contextlib.suppress(LimitError):
            found = _eliminate(model, budget, Options(), 0.0, None)
    log.note("lve", found.value, found.upper_bound)
    return attrs.evolve(found, account=log.account())


def _eliminate(
    model: Model, budget: Budget, options: Options, epsilon: float, progress: StepProgress
) -> Answer:
    if not model.utilities:
        return Answer(actions={}, value=0.0, upper_bound=0.0, method="lve")
    ordering = THRIFTY if options.ordering is None else options.ordering
    covering = options.covering
    # The rows of a policy can be chosen one at a time only before its parents are eliminated. Any
    # other decision is replaced as in Transformation 21.
    late = _behind_a_parent(model, ordering, options.reverse_topological)
    names = {variable.name for variable in model.parents}
    replaced = {v: transform(p, names, budget) for v, p in model.decisions.items() if v in late}
    if isinstance(ordering, list):
        ordering = _with_added_variables(
            [v for v in ordering if v in model.parents], replaced.values()
        )
    sets: list[Any] = [[(p, 0) for p in row] for new in replaced.values() for row in new.options]
    lossy = epsilon or (covering is not None and covering.factor != 1)
    shift = -model.least if late or lossy else 0.0  # otherwise p is 1, and any sign will do
    of_the_model = (model.shifted() if late or lossy else model).sets()
    sets += [s for s in of_the_model if not isinstance(s, Policies) or s.variable not in replaced]
    sets += [[(link, 0)] for new in replaced.values() for link in new.links]
    if options.context and not late and model.decisions:
        in_context = InContext(model.network())
        covering = in_context if covering is None else in_context & covering
        if epsilon:
            covering &= Epsilon(epsilon, min_size=_SMALL_SET, using=in_context.within)
            epsilon = 0.0
    result: valalg.Result[Any] = valalg.solve(
        ExpectationAlgebra(),
        sets,
        ordering=ordering,
        precedence=() if late else _arcs(model),
        covering=covering,
        epsilon=epsilon,
        progress=progress,
        **budget.limits(),
    )
    # p is 1 only up to rounding, so several valuations can be maximal.
    best = int(np.argmax([u.values for _, u in result.valuations]))
    actions, choices = dict(result.policies[best]), iter(result.choices[best])
    for variable, new in replaced.items():
        actions[variable] = new.actions(list(itertools.islice(choices, len(new.options))))
    found = float(result.valuations[best][1])
    value, bound = found - shift, model.ceiling
    if result.loss < np.inf:
        bound = min(found * result.loss - shift, bound)
    stopped = "gap" if lossy or result.exact else "range"
    if shift > CANCELLATION * abs(value):  # the shift has swamped the value
        value, bound = model.value(actions, budget), bound + EXPECTATION_ROUNDING * (shift + found)
        stopped = "rounding" if result.exact else stopped
    return Answer(
        actions=actions,
        value=value,
        upper_bound=max(value, bound),
        method="lve",
        stopped=stopped,
        statistics=result.statistics,
    )


def _behind_a_parent(
    model: Model, ordering: Ordering | Plan, reverse_topological: bool
) -> set[Variable]:
    """Return the variables that the ordering may eliminate after one of their parents."""
    if not isinstance(ordering, Plan | list):
        return set() if reverse_topological else set(model.parents)
    sequence = ordering.order if isinstance(ordering, Plan) else ordering
    place = {variable: index for index, variable in enumerate(sequence)}
    return {a for a, b in _arcs(model) if place.get(a, -1) > place.get(b, len(place))}


def _with_added_variables(
    sequence: list[Variable], replaced: Iterable[Transformed]
) -> list[Variable]:
    """Eliminate what Transformation 21 adds just before the first of its decision's family."""
    for new in replaced:
        first = next((i for i, v in enumerate(sequence) if v in new.policies.scope), 0)
        sequence = [*sequence[:first], *new.added, *sequence[first:]]
    return sequence


def _arcs(model: Model) -> list[tuple[Variable, Variable]]:
    return [(child, parent) for child, parents in model.parents.items() for parent in parents]
