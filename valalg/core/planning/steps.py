"""One bucket of a plan."""

import attrs

from valalg.tables import Axes, Variable, cells


@attrs.frozen
class Step:
    """One bucket.

    Attributes:
        variable: What it eliminates; ``None`` in the last step, which combines what is left.
        inputs: The sets that meet in it. With n input sets, n + i is the result of step i.
        scope: The union of their scopes, `variable` first.
    """

    variable: Variable | None
    inputs: tuple[int, ...]
    scope: Axes

    @property
    def cells(self) -> int:
        """The size of one table over the bucket."""
        return cells(self.scope)

    @property
    def message(self) -> Axes:
        """The scope of the result."""
        return self.scope if self.variable is None else self.scope[1:]
