"""Drawing the inputs of a law: first a world, then scopes in it, then valuations on those."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
from hypothesis import strategies as st

from valalg.core.algebra.contents import floats, with_floats
from valalg.core.algebra.scales import LogScale
from valalg.tables import Array, Axes, by_name
from valalg.testing.subject import Subject
from valalg.testing.worlds import Drawing, Scope, World, drawing, subsets

_ORDER_STRIDE = 7  # coprime to n! up to n = 6, so that stepping by it meets every order of axes
_CHAIN_LINKS = 2  # draws from `above` in a batch; a ≤ b ≤ c is the premise of transitivity
_PAIRS_PER_MEMBER = 2  # of near neighbours


class Inputs:
    """The draws of one example. The kit chooses scopes, and the caller's strategy valuations.

    Attributes:
        drawn: The valuations so far.
    """

    def __init__(self, subject: Subject, draw: Callable[[st.SearchStrategy[Any]], Any]) -> None:
        self._subject, self._draw = subject, draw
        self.world: World = draw(subject.worlds)
        self.drawn: list[Any] = []

    def seed(self) -> int:
        return cast("int", self._draw(st.integers(0, 2**32)))

    def scope(self, *, small: bool = False, empty: bool = True) -> Scope:
        """Draw a scope, which may be `empty`. On `small` ones, more valuations are comparable."""
        return cast("Scope", self._draw(_scopes_of(self.world, small, empty)))

    def subset(self, scope: Scope, *, proper: bool = False) -> Scope:
        """Draw a subset. The empty scope has no `proper` one, and gives itself."""
        return cast("Scope", self._draw(_subsets_of(scope, proper and bool(scope))))

    def valuation(self, scope: Scope | None = None) -> Any:
        scope = self.scope() if scope is None else scope
        return self._drawn_on(scope, self._subject.valuations(scope))

    def _drawn_on(self, scope: Scope, strategy: st.SearchStrategy[Any]) -> Any:
        # Successive valuations get different orders of axes. Stepping through them costs no draw.
        orders = _orders_of_axes(scope)
        axes = orders[(-1 - _ORDER_STRIDE * len(self.drawn)) % len(orders)]
        token = drawing.set(Drawing(self.world, axes))
        try:
            self.drawn.append(self._draw(strategy))
        finally:
            drawing.reset(token)
        return self.drawn[-1]

    def set(self, scope: Scope | None = None, *, most: int = 3) -> list[Any]:
        """Draw from one to `most` valuations on one scope."""
        scope = self.scope(small=True) if scope is None else scope
        count = self._draw(_set_sizes(most))
        return [self.valuation(scope) for _ in range(count)]

    def batch(self, scope: Scope, size: int) -> list[Any]:
        """Draw valuations among which to look for comparable ones.

        If the caller gave `above`, a rising chain follows the first `size` of them.
        """
        batch = [self.valuation(scope) for _ in range(size)]
        if (above := self._subject.above) is not None:
            for _ in range(_CHAIN_LINKS):
                batch.append(self._drawn_on(scope, above(batch[-1])))
        return batch

    def near_neighbours(self, batch: list[Any], alpha: float) -> Iterator[list[Any]]:
        """Yield pairs of valuations in which some numbers differ by a little more than `alpha`.

        Independent draws are never that close. The pairs are made from the members of `batch`.
        Their numbers keep their signs, and stay within the sizes that the batch has.
        """
        draw, sizes = np.random.default_rng(self.seed()), abs(floats(batch, fractions=True))
        sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
        in_logarithms = isinstance(self._subject.algebra, LogScale)

        def nudged(valuation: Any, exponents: Array) -> Any:
            """Multiply each number by `alpha` to the power of one of the exponents."""

            def change(numbers: Array) -> Array:
                factors = float(alpha) ** draw.choice(exponents, numbers.shape)
                size = abs(numbers) + np.log(factors) if in_logarithms else abs(numbers) * factors
                size = np.clip(size, sizes.min(), sizes.max())
                moved = np.where(np.isfinite(numbers), np.sign(numbers) * size, numbers)
                return moved.astype(numbers.dtype)

            return with_floats(valuation, change, fractions=True)

        for member in batch * _PAIRS_PER_MEMBER if sizes.size else ():
            a = nudged(member, draw.uniform(-2, 2, 8))  # to anywhere within its α-class
            # The slight step the other way keeps b from being simply above or below a.
            beyond = draw.choice([-1, 1]) * (1 + draw.random() ** 3)
            b = nudged(a, beyond * np.array([1, 0, -0.01]))
            yield from ([a, b], [b, a])

    def ordered_pairs(self, scope: Scope, size: int) -> Iterator[tuple[Any, Any, bool]]:
        """Yield each a ≤ b in a batch, and whether the inequality is strict."""
        leq = self._subject.algebra.leq
        for a, b in itertools.permutations(self.batch(scope, size), 2):
            if leq(a, b):
                yield a, b, not leq(b, a)


@functools.cache
def _scopes_of(world: World, small: bool, empty: bool) -> st.SearchStrategy[Scope]:
    scopes = world.small_scopes if small else world.scopes
    return st.sampled_from([scope for scope in scopes if scope or empty])


@functools.cache
def _orders_of_axes(scope: Scope) -> list[Axes]:
    return list(itertools.permutations(by_name(scope)))


@functools.cache
def _subsets_of(scope: Scope, proper: bool) -> st.SearchStrategy[Scope]:
    return st.sampled_from(subsets(scope)[:-1] if proper else subsets(scope))


@functools.cache
def _set_sizes(most: int) -> st.SearchStrategy[int]:
    """A set of one member tests little, so every other size is listed twice."""
    return st.sampled_from([1, *range(2, most + 1), *range(2, most + 1)])
