"""The products of a bucket, for single valuations whose algebra counts their entries.

Their scopes say little of their sizes. So each product is chosen only when the one before has been
made, from the entries that the operands really have.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from valalg.core.coverings.path import Path
from valalg.core.planning.entries import entries_of_product
from valalg.limits import checking_memory
from valalg.tables import Axes, Stack, Variable
from valalg.tables.stacks import union_of

Scope = frozenset[Variable]


def by_entries(
    path: Path[Any],
    stacks: Iterable[Stack],
    bucket: Axes,
    axes: Axes | None,
    check_memory: Callable[[int], None],
    simpler: Callable[[Stack], Stack] = lambda stack: stack,
    sums_early: bool = True,
) -> Stack:
    """Combine stacks of one member, from the smallest up, and marginalize to any `axes`.

    Args:
        check_memory: Raises unless so many bytes fit beside the operands.
        simpler: Gets each product, and returns what to go on with.
        sums_early: Whether a variable may go as soon as no waiting operand mentions it.
    """
    waiting = _Waiting(path, stacks)
    stack, made = waiting.take_smallest(), 0  # `made` is the bytes of the latest product
    with checking_memory(lambda size: check_memory(made + size)):
        if not waiting and axes is not None:
            # Even to the same axes, marginalizing lets the algebra merge repeated entries.
            marginal = path.marginalize(stack, axes)
            return marginal if stack.axes == axes else simpler(marginal)
        while waiting:
            path.tick()
            other = waiting.take_partner(stack)
            # A last operand that brings no variable can only thin the product, so it goes first.
            only_thins = not waiting and set(stack.axes).issuperset(other.axes)
            if sums_early and axes is not None and not only_thins:
                stack = waiting.narrowed(stack, keeping=axes + other.axes)
                other = waiting.narrowed(other, keeping=axes + stack.axes)
            target = union_of(bucket, stack, other) if waiting or axes is None else axes
            stack = simpler(path.combine(stack, other, target))
            made = path.held_bytes(stack)
            check_memory(made)
    return stack


class _Waiting:
    """The operands that are still to be combined. It is true while there are any."""

    def __init__(self, path: Path[Any], stacks: Iterable[Stack]) -> None:
        self._path = path
        self._mentions: Counter[Variable] = Counter()  # how many of them are over each variable
        # Of those on one scope only the smallest is a candidate. It comes last in its list.
        self._by_scope: dict[Scope, list[tuple[float, Stack]]] = {}
        for stack in stacks:
            alike = self._by_scope.setdefault(frozenset(stack.axes), [])
            alike.append((self._entries(stack), stack))
            self._mentions.update(stack.axes)
        for alike in self._by_scope.values():
            alike.sort(key=lambda counted: counted[0], reverse=True)

    def __bool__(self) -> bool:
        return bool(self._by_scope)

    def take_smallest(self) -> Stack:
        return self._take(min(self._by_scope, key=self._fewest))

    def take_partner(self, stack: Stack) -> Stack:
        """Take the one whose product with `stack` should be smallest.

        One that brings no new variable goes first. In a relation, it can only rule rows out.
        """
        present, entries = frozenset(stack.axes), self._entries(stack)

        def cost(scope: Scope) -> tuple[bool, float, float]:
            theirs = self._fewest(scope)
            expected = entries_of_product(entries, theirs, scope & present)
            return not scope <= present, expected, theirs

        return self._take(min(self._by_scope, key=cost))

    def narrowed(self, stack: Stack, *, keeping: Axes) -> Stack:
        """Marginalize away the other variables that no waiting operand mentions."""
        kept = set(keeping)
        axes = tuple([v for v in stack.axes if v in kept or self._mentions[v]])
        return stack if axes == stack.axes else self._path.marginalize(stack, axes)

    def _entries(self, stack: Stack) -> float:
        return self._path.entries(self._path.stacks.unstack(stack, 0))

    def _fewest(self, scope: Scope) -> float:
        return self._by_scope[scope][-1][0]

    def _take(self, scope: Scope) -> Stack:
        _, stack = self._by_scope[scope].pop()
        if not self._by_scope[scope]:
            del self._by_scope[scope]
        self._mentions.subtract(stack.axes)
        return stack
