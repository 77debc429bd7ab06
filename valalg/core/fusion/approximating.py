"""Replacing valuations by simpler ones while fusing (Haenni, 2004).

A covering only drops members of a set. The caller's function may change them. If it only lowers
them, A4 and A5 make every later valuation lower too, and so the result is a lower bound.
"""

from collections.abc import Callable, Iterable
from typing import Any

from valalg.core.coverings.base import Site
from valalg.core.coverings.path import Path
from valalg.errors import InputError
from valalg.tables import Stack, by_name


class Approximation:
    """The caller's function, and what it has done in one run.

    Attributes:
        products_left: At most so many more products will be given to it.
        changed: Whether it has ever returned anything but the valuation that it got.
    """

    def __init__(self, function: Callable[[Any, Site], Any]) -> None:
        if not callable(function):
            raise InputError(
                f"approximate must be a function of a valuation and a Site, not {function!r:.60}"
            )
        self._function = function
        self.products_left = 0
        self.changed = False

    def expect(self, operand_counts: Iterable[int]) -> None:
        """Count the products to come, given how many operands meet for each message."""
        self.products_left = sum([max(1, count - 1) for count in operand_counts])

    def apply(self, path: Path[Any], stack: Stack, site: Site) -> Stack:
        """Approximate each member of a product. Return `stack` itself if none has changed."""
        self.products_left -= 1
        members, simpler = path.members(stack), []
        for member in members:
            path.tick()
            simpler.append(self._function(member, site))
        changed = [new for new, old in zip(simpler, members, strict=True) if new is not old]
        if not changed:
            return stack
        self.changed = True
        if any(new is None or path.algebra.scope(new) != set(stack.axes) for new in changed):
            names = ", ".join(variable.name for variable in by_name(stack.axes))
            raise InputError(
                f"approximate must return a valuation with the scope of the one it gets, [{names}]"
            )
        return path.stacks.stack(simpler, stack.axes)
