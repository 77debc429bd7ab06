"""What an algebra must provide, and what it may add."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol, TypeVar, runtime_checkable

from valalg.errors import CapabilityError
from valalg.tables import Array, Axes, Stack, Variable

V = TypeVar("V")


@runtime_checkable
class ValuationAlgebra(Protocol[V]):
    """An ordered valuation algebra over opaque values. These four methods are a whole instance.

    The solver relies on five axioms, which :func:`valalg.testing.check_algebra` tests:

    - A1: combination is commutative and associative.
    - A2: (φ↓x)↓y = φ↓y for y ⊆ x.
    - A3: (φ ⊗ ψ)↓z = φ ⊗ ψ↓(y ∩ z) for φ on x, ψ on y and x ⊆ z ⊆ x ∪ y.
    - A4: φ ≤ φ′ and ψ ≤ ψ′ imply φ ⊗ ψ ≤ φ′ ⊗ ψ′.
    - A5: φ ≤ ψ implies φ↓y ≤ ψ↓y.

    For bounds, add ``join(a, b)``: a valuation that is at least `a` and at least `b`.

    For the solutions and samples of a :class:`JoinTree`, add ``restrict(a, states)``, where
    `states` maps some variables of `a` to states' names. It returns `a` with them fixed and gone.

    If valuations are no dense tables, any of these makes solving quicker:

    - ``dominance_key(a)``: only members with equal keys can compare. ``None`` says that `a` is
      impossible: it is below all others, and so are its products and marginals.
    - ``pairing_key(a, shared)``: a ⊗ b is impossible unless their keys are equal, where `shared`
      holds the variables of both. It never gets a valuation whose dominance key is ``None``.
    - ``count_entries(a)``: how much `a` holds. Plans, the order of products and limits follow it.
    - ``possible_states(a, variable)``: the names of the states at which `a` may be possible.
      Solutions and samples try no other.

    For :class:`Policies`, add ``rule(variable, state, row)``, where `row` maps each variable that
    is given to a state's name. It returns a valuation over them all, which rules out the other
    states of `variable` in that row, and is neutral everywhere else.
    """

    def scope(self, a: V, /) -> frozenset[Variable]:
        """Return the variables that `a` speaks of."""

    def combine(self, a: V, b: V, /) -> V:
        """Return a ⊗ b, whose scope is the union of theirs."""

    def marginalize(self, a: V, keep: frozenset[Variable], /) -> V:
        """Return a↓keep, for `keep` within the scope of `a`."""

    def leq(self, a: V, b: V, /) -> bool:
        """Tell whether `b` dominates `a`. The solver compares equal scopes only."""


@runtime_checkable
class ApproximateAlgebra(ValuationAlgebra[V], Protocol[V]):
    """An algebra that can say how close two valuations are, as ``epsilon`` needs."""

    def leq_alpha(self, a: V, b: V, alpha: float, /) -> bool:
        """Tell whether a ≤_α b: `b` dominates `a` once improved by `alpha` (Definition 24)."""

    def alpha_class(self, a: V, alpha: float, /) -> Hashable:
        """Return a key that α-equivalent valuations share (Definition 25). Only Grid needs it."""


@runtime_checkable
class ArrayAlgebra(ValuationAlgebra[V], Protocol[V]):
    """An algebra that also works on whole sets at once. :class:`TableAlgebra` is a ready one.

    For fast approximation it may add ``relax(matrix, alpha)``, the matrix of the members
    improved by α, and ``grid(matrix, alpha)``, the α-class of each entry.
    """

    def stack(self, members: Sequence[V], axes: Axes, /) -> Stack:
        """Hold `members`, whose scope is `axes`, as arrays."""

    def unstack(self, stack: Stack, index: int, /) -> V:
        """Return one member as a valuation."""

    def combine_stacks(self, a: Stack, b: Stack, axes: Axes, /) -> Stack:
        """Combine the i-th members of `a` and `b`, and marginalize the results to `axes`.

        The sizes are equal, or one of them is 1 and that member goes with each of the others.
        """

    def marginalize_stack(self, a: Stack, axes: Axes, /) -> Stack:
        """Marginalize each member to `axes`."""

    def matrix(self, stack: Stack, /) -> Array:
        """Return a row per member, such that ``leq`` is ``<=`` in every column."""


@runtime_checkable
class SparseAlgebra(ArrayAlgebra[V], Protocol[V]):
    """An array algebra in which each valuation concerns one configuration of its scope.

    Members that disagree on a variable combine to an impossible valuation, which is below all
    others. The solver pairs only members that agree, and compares only those with the same
    configuration, so cost follows the sum of the fronts over configurations.
    """

    def configurations(self, stack: Stack, /) -> Array:
        """Return integers with a row per member and a column per axis: its states."""

    def possible(self, stack: Stack, /) -> Array:
        """Return a Boolean per member: false for the impossible valuation."""


_SIGNATURES = {
    "scope": "scope(a) -> frozenset[Variable]",
    "combine": "combine(a, b) -> V",
    "marginalize": "marginalize(a, keep) -> V",
    "leq": "leq(a, b) -> bool",
    "join": "join(a, b) -> V, a valuation that is at least a and at least b",
    "rule": "rule(variable, state, row) -> V, which takes that state in that row of a policy",
    "restrict": "restrict(a, states) -> V, which is a with those variables fixed and gone",
    "leq_alpha": "leq_alpha(a, b, alpha) -> bool, true if b improved by alpha dominates a",
    "alpha_class": "alpha_class(a, alpha) -> Hashable, equal for alpha-equivalent valuations",
}


def has(algebra: object, *methods: str) -> bool:
    return all(callable(getattr(algebra, method, None)) for method in methods)


def optional(algebra: object, method: str) -> Callable[..., Any] | None:
    """Return a method that an algebra need not have, or None."""
    found = getattr(algebra, method, None)
    return found if callable(found) else None


def require(algebra: object, purpose: str, *methods: str) -> None:
    """Raise an error that says what to add unless `algebra` offers all of `methods`."""
    if isinstance(algebra, type):
        raise CapabilityError(f"pass an instance, {algebra.__name__}(), not the class")
    if missing := [_SIGNATURES[method] for method in methods if not has(algebra, method)]:
        raise CapabilityError(
            f"{purpose} needs more of {type(algebra).__name__}: add {'; and '.join(missing)}"
        )
