"""What fronts of every instance share: their convex part, its ratios, and how they are shown."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Self

import attrs
import numpy as np

from valalg import Convex, InputError
from valalg.drawing import html_table
from valalg.explaining import Explained
from valalg.tables import Array


@attrs.frozen(kw_only=True, eq=False)
class Front(Explained, ABC):
    """Points that no other beats on every objective.

    Attributes:
        objectives: Their names.
        front: A row per point and a column per objective, in ascending order of rows.
        minimized: Per objective, whether less is better.
    """

    objectives: tuple[str, ...]
    front: Array
    loss: float
    minimized: tuple[bool, ...] = attrs.field(default=(), repr=False)

    @property
    def optimal(self) -> bool:
        """Whether this is the whole front."""
        return self.loss == 1

    def convex_part(self) -> Self:
        """Keep the points that are best for some weighting, and drop those below a mixture."""
        return self._only(Convex.rows(self.front * np.where(self.minimized or False, -1, 1)))

    @abstractmethod
    def _only(self, rows: Array) -> Self: ...

    def ratios(self) -> Array:
        """Return how much of the second of two objectives each unit of the first is traded for.

        There is a ratio between each two neighbours on the convex part. A point is the best one
        while a unit of the first objective is valued between the ratios on either side of it.
        """
        if self.front.shape[1] != 2:
            raise InputError(f"ratios need two objectives, not {self.front.shape[1]}")
        steps = np.diff(self.convex_part().front, axis=0)
        return np.asarray(abs(steps[:, 1] / steps[:, 0]))

    def _html(self, noun: str, rows: Iterable[Iterable[object]], choices: Iterable[str]) -> str:
        """The caption keeps a part of a front from being taken for the whole."""
        count, loss = f"{len(self.front)} {noun}", self.loss
        bound = f"a loss of at most {loss:.6g}" if loss < math.inf else "no bound on its loss"
        caption = (
            f"Front of {count}" if self.optimal else f"A partial front of {count}, with {bound}"
        )
        lines = ([*row, choice] for row, choice in zip(rows, choices, strict=True))
        return html_table(caption, [*self.objectives, "choice"], lines)
