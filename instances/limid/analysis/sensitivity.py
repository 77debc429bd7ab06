"""How the best strategy changes on the way from one diagram to another."""

import bisect
import itertools
from fractions import Fraction
from typing import NamedTuple

import attrs
import numpy as np

from instances.limid.analysis.mixing import Mixtures
from instances.limid.diagram import Diagram
from instances.limid.evaluation import expected_utility
from instances.limid.solvers.solving import solve
from instances.limid.strategy import Strategy
from valalg import Budget, InputError, Table
from valalg.drawing import html_table, text_table
from valalg.search import Line, best_lines


class Piece(NamedTuple):
    """The shares from `start` to `end`, a `strategy` that is best there, and its value at both."""

    start: float
    end: float
    strategy: Strategy
    start_value: float
    end_value: float


@attrs.frozen(kw_only=True, repr=False)
class Sensitivity:
    """The greatest expected utility along a line of diagrams, which is piecewise linear.

    Attributes:
        pieces: In order, from the share 0 to the share 1.
        exact: Whether every solve was proved. If not, a better strategy may be missing, but each
            piece's values are still those of its own.
        label: What varies.
        between: Its amounts at the shares 0 and 1.
    """

    pieces: tuple[Piece, ...]
    exact: bool
    label: str = "share"
    between: tuple[float, float] = (0.0, 1.0)

    @property
    def thresholds(self) -> list[float]:
        """The shares, between 0 and 1, at which the best strategy changes."""
        return [piece.start for piece in self.pieces[1:]]

    @property
    def amounts(self) -> list[float]:
        """The thresholds, as amounts of what varies."""
        return [amount for amount, _ in self.corners[1:-1]]

    @property
    def corners(self) -> list[tuple[float, float]]:
        """The amount and the value, at both ends and at each threshold."""
        low, high = self.between
        points = [(0.0, self.pieces[0].start_value), *((p.end, p.end_value) for p in self.pieces)]
        return [((1 - share) * low + share * high, value) for share, value in points]

    @property
    def value_range(self) -> tuple[float, float]:
        """The least and the greatest of the values. The least may be at a threshold."""
        values = [value for _, value in self.corners]
        return min(values), max(values)

    def value(self, share: float) -> float:
        """Return the greatest expected utility at a share."""
        if not 0 <= share <= 1:
            raise InputError(f"a share must be from 0 to 1, not {share!r}")
        piece = self.pieces[bisect.bisect(self.thresholds, share)]
        along = (share - piece.start) / (piece.end - piece.start)
        return (1 - along) * piece.start_value + along * piece.end_value

    def _table(self) -> tuple[list[str], list[list[str]]]:
        rows = [
            [f"{number:.6g}" for number in (start, end, start_value, end_value)]
            for (start, start_value), (end, end_value) in itertools.pairwise(self.corners)
        ]
        return [f"{self.label} from", "to", "value from", "to"], rows

    def __repr__(self) -> str:
        amounts = ", ".join(f"{amount:.6g}" for amount in self.amounts) or "none"
        kind = "exact" if self.exact else "unproved"
        return f"<Sensitivity to {self.label}, with {kind} thresholds: {amounts}>"

    def __str__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table("Sensitivity" + ", not proved" * (not self.exact), *self._table())


def sensitivity(
    low: Diagram,
    high: Diagram,
    *,
    time_limit: float | None = None,
    memory_limit: float | None = None,
) -> Sensitivity:
    """Find where the best strategy changes, as the tables go in a line from `low` to `high`.

    Args:
        low: The diagram at the share 0. The strategies are made for it.
        high: That at 1. It may differ in one chance node's table, or only in utilities.
        time_limit: Seconds in all. Then, as on Ctrl-C, the answer is not `exact`.
        memory_limit: Bytes. The default is 2 GB.
    """
    budget = Budget.start(time_limit=time_limit, memory_limit=memory_limit)
    mixtures, stops = Mixtures(low, high), list[str]()
    in_size = _with_utilities_in_size(low), _with_utilities_in_size(high)

    def best_at(share: Fraction) -> Line | None:
        if stops and (not budget.time_left or "interrupt" in stops):
            stops.append("time")
            return None
        # Each solve leaves time for others, so that a hard one cannot take it all.
        found = solve(mixtures.at(share), **budget.share(0.5).limits())
        stops.append(found.stopped)
        strategy = Strategy(low, found.strategy)
        ends = expected_utility(low, strategy), expected_utility(high, strategy)
        sizes = expected_utility(in_size[0], strategy), expected_utility(in_size[1], strategy)
        return Line(ends, sizes, strategy)

    starts, lines = zip(*best_lines(best_at), strict=True)
    pieces = [
        Piece(float(start), float(end), line.choice, float(line.at(start)), float(line.at(end)))
        for start, end, line in zip(starts, [*starts[1:], Fraction(1)], lines, strict=True)
        if float(start) < float(end)
    ]
    return Sensitivity(pieces=tuple(pieces), exact=set(stops) == {"optimal"})


def _with_utilities_in_size(diagram: Diagram) -> Diagram:
    nodes = [
        attrs.evolve(node, table=Table(node.table.variables, np.abs(node.table.values)))
        for node in diagram
        if node.kind == "value" and node.table
    ]
    return diagram._with_nodes(nodes)
