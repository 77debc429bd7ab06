"""What the solver returns, and the back-pointers from which it recovers choices."""

from collections.abc import Mapping
from typing import Generic

import attrs
import numpy as np

from valalg.core.algebra.protocols import V
from valalg.core.planning.plans import Plan
from valalg.core.planning.steps import Step
from valalg.drawing import html_table
from valalg.tables import Array, Indices, Table, Variable


@attrs.frozen(kw_only=True)
class StepStatistics:
    """What one step of the plan did.

    Attributes:
        step: Its position in the plan, from 0.
        steps: How many steps the plan has.
        variable: What it eliminated, or ``None`` in the last step.
        cells: The size of a table over its bucket.
        generated: The largest set that it made, before pruning.
        largest: The largest set that it held, after pruning.
        kept: The size of its result.
        seconds: How long it took. Of steps that are fused, or sliced, the last has all the time.
    """

    step: int
    steps: int
    variable: Variable | None
    cells: int
    generated: int
    largest: int
    kept: int
    seconds: float

    @classmethod
    def _of_singles(cls, index: int, count: int, step: Step, seconds: float) -> "StepStatistics":
        """Describe a step in which every set has one member."""
        return cls(
            step=index,
            steps=count,
            variable=step.variable,
            cells=step.cells,
            generated=1,
            largest=1,
            kept=1,
            seconds=seconds,
        )


@attrs.frozen(kw_only=True, eq=False)
class Result(Generic[V]):
    """The answer of :func:`solve`.

    Attributes:
        valuations: max((⊗ sets)↓keep), or a covering of it.
        choices: Per valuation, the index that it took from each input set; 0 for a
            :class:`Policies`, whose choice is in `policies`.
        policies: Per valuation, the state chosen for each :class:`Policies` variable, as a table
            of positions over what it is given.
        loss: `valuations` is a ≤_loss-covering of the exact answer (Lemmas 29 and 30).
            It is 1 if nothing was lost, and ``inf`` if there is no guarantee.
        convex: Whether a convex covering was used. `loss` then speaks of mixtures of `valuations`.
        plan: The plan that was run.
        statistics: One entry per step.
        stopped: ``"optimal"``; ``"gap"`` if a covering or ``approximate`` lost something; or, with
            a warning, ``"range"`` if floats left their range. At a limit there is no result.
    """

    valuations: tuple[V, ...]
    choices: tuple[tuple[int, ...], ...]
    policies: tuple[Mapping[Variable, Table], ...] = attrs.field(repr=False)
    loss: float
    convex: bool = attrs.field(default=False, repr=False)
    plan: Plan = attrs.field(repr=False)
    statistics: tuple[StepStatistics, ...] = attrs.field(repr=False)
    stopped: str = attrs.field(repr=False)

    @stopped.default
    def _stopped_by_the_loss(self) -> str:
        return "optimal" if self.exact else "gap"

    @property
    def exact(self) -> bool:
        """Whether no covering lost anything, and ``approximate`` changed nothing."""
        return self.loss == 1

    @property
    def optimal(self) -> bool:
        """The same as `exact`, under the name that every result has."""
        return self.exact

    @property
    def largest_set(self) -> int:
        """The most members that any set had after pruning."""
        return max(step.largest for step in self.statistics)

    def _repr_html_(self) -> str:
        caption = f"{len(self.valuations)} maximal, " + (
            "exact" if self.exact else f"within {self.loss:.6g}"
        )
        pairs = zip(self.valuations, self.choices, strict=True)
        return html_table(
            caption, ["valuation", "choices"], ([f"{x!r:.300}" for x in pair] for pair in pairs)
        )


@attrs.frozen(eq=False)
class Origin:
    """Where each member of a set came from.

    Attributes:
        links: Earlier sets, each with the member of it that each member here was made from.
        source: The input set that `picks` refers to.
        picks: Per member, its index in that input, or its states for the policy rows `rows`.
    """

    links: tuple[tuple["Origin", Indices], ...] = ()
    source: int = -1
    picks: Array | None = None
    rows: slice | None = None

    @property
    def nbytes(self) -> int:
        picks = 0 if self.picks is None else self.picks.nbytes
        return picks + sum([members.nbytes for _, members in self.links])


def trace(origin: Origin | None, count: int, inputs: int) -> tuple[Array, dict[int, Array]]:
    """Follow the back-pointers of `count` members to their choices and their policies' rows."""
    choices = np.zeros((count, inputs), np.intp)
    policies: dict[int, Array] = {}
    edits = []
    pending = [] if origin is None else [(origin, np.arange(count))]
    while pending:
        origin, members = pending.pop()
        pending += [(earlier, index[members]) for earlier, index in origin.links]
        if origin.picks is not None and origin.rows is None:
            choices[:, origin.source] = origin.picks[members]
        elif origin.picks is not None:
            edits.append((origin.source, origin.rows, origin.picks[members]))
    for source, rows, picks in reversed(edits):  # a policy's first edit covers all its rows
        policies.setdefault(source, picks)[:, rows] = picks
    return choices, policies
