"""Points: one configuration of a scope, with what it gains and what it uses."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from typing_extensions import override

from valalg import InputError, RatioScale, Stack, Variable
from valalg.tables import Array, Axes


@attrs.frozen
class Point:
    """A valuation of :class:`ParetoAlgebra`.

    Attributes:
        states: The position of a state for each variable of the scope.
        vector: The objectives, greater being better, and then the use of each resource, negated.
            ``None`` marks the impossible valuation, whose states are all -1.
    """

    states: Mapping[Variable, int]
    vector: tuple[Any, ...] | None


@attrs.frozen(slots=False)
class ParetoAlgebra(RatioScale):
    """Combination adds vectors, marginalization forgets states, and order is componentwise.

    Points that disagree on a variable, or together pass a capacity, combine to the impossible
    point, which is below all others. Uses of resources must be at least 0.

    Args:
        objectives: How many there are.
        capacities: The most that may be used of each resource.
        dtype: How stacks hold vectors; ``object`` is exact for any integers and fractions.
    """

    objectives: int
    capacities: tuple[Any, ...] = attrs.field(default=(), kw_only=True)
    dtype: Any = attrs.field(default=object, kw_only=True)

    def scope(self, a: Point, /) -> frozenset[Variable]:
        return frozenset(a.states)

    def combine(self, a: Point, b: Point, /) -> Point:
        states = {**a.states, **b.states}
        if a.vector is not None and b.vector is not None and a.states.items() <= states.items():
            vector = tuple(map(operator.add, a.vector, b.vector))
            if all(
                -x <= c for x, c in zip(vector[self.objectives :], self.capacities, strict=True)
            ):
                return Point(states, vector)
        return Point(dict.fromkeys(states, -1), None)

    def marginalize(self, a: Point, keep: frozenset[Variable], /) -> Point:
        return Point({v: state for v, state in a.states.items() if v in keep}, a.vector)

    def leq(self, a: Point, b: Point, /) -> bool:
        if a.vector is None or b.vector is None:
            return a.vector is None and a.states.keys() == b.states.keys()
        return a.states == b.states and all(map(operator.le, a.vector, b.vector))

    @override
    def leq_alpha(self, a: Point, b: Point, alpha: float, /) -> bool:
        if a.vector is None or b.vector is None:
            return self.leq(a, b)
        return a.states == b.states and super().leq_alpha(a, b, alpha)

    @override
    def alpha_class(self, a: Point, alpha: float, /) -> Any:
        return frozenset(a.states.items()), a.vector and super().alpha_class(a, alpha)

    @override
    def relax(self, matrix: Array, alpha: float, /) -> Array:
        """Improve the objectives only: constraints are never relaxed."""
        k = self.objectives
        return np.hstack([super().relax(matrix[:, :k], alpha), matrix[:, k:]])

    @override
    def grid(self, matrix: Array, alpha: float, /) -> Array:
        k = self.objectives
        return np.hstack([super().grid(matrix[:, :k], alpha), matrix[:, k:].astype(float)])

    def stack(self, members: Sequence[Point], axes: Axes, /) -> Stack:
        nothing = (0,) * (self.objectives + len(self.capacities))
        states = np.array([[m.states[v] for v in axes] for m in members], np.int32)
        vectors = np.array([m.vector or nothing for m in members], self.dtype)
        possible = np.array([m.vector is not None for m in members])
        return Stack(axes, (states, vectors, possible), len(members))

    def unstack(self, stack: Stack, index: int, /) -> Point:
        states, vector, possible = (part[index % len(part)].tolist() for part in stack.parts)
        if not possible:
            return Point(dict.fromkeys(stack.axes, -1), None)
        return Point(dict(zip(stack.axes, states, strict=True)), tuple(vector))

    def combine_stacks(self, a: Stack, b: Stack, axes: Axes, /) -> Stack:
        size = max(a.size, b.size)
        vectors, possible = a.parts[1] + b.parts[1], a.parts[2] & b.parts[2]
        if (
            vectors.dtype.kind == "i"
            and ((vectors ^ a.parts[1]) & (vectors ^ b.parts[1])).min() < 0
        ):
            raise InputError(f"a sum does not fit in {vectors.dtype}; pass dtype=object")
        columns = dict(zip(a.axes, a.parts[0].T, strict=True))
        for variable, column in zip(b.axes, b.parts[0].T, strict=True):
            possible = possible & (columns.setdefault(variable, column) == column)
        for column, capacity in zip(vectors.T[self.objectives :], self.capacities, strict=True):
            possible = possible & (column >= -capacity)
        states = np.empty((size, len(axes)), np.int32)
        for index, variable in enumerate(axes):
            states[:, index] = columns[variable]
        return Stack(axes, (states, vectors, possible), size)

    def marginalize_stack(self, a: Stack, axes: Axes, /) -> Stack:
        states = a.parts[0][:, [a.axes.index(variable) for variable in axes]]
        return Stack(axes, (states, *a.parts[1:]), a.size)

    def configurations(self, stack: Stack, /) -> Array:
        return _per_member(stack, 0)

    def matrix(self, stack: Stack, /) -> Array:
        return _per_member(stack, 1)

    def possible(self, stack: Stack, /) -> Array:
        return _per_member(stack, 2)


def _per_member(stack: Stack, part: int) -> Array:
    rows = stack.parts[part]
    return rows if len(rows) == stack.size else np.broadcast_to(rows, (stack.size, *rows.shape[1:]))
