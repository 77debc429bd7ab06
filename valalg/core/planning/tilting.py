"""Variations of min-fill: tilted along the graph, or shaken at random.

Min-fill eats a long graph from many places, and is wide where those meet. Adding each variable's
position along the graph to its score makes it sweep from one end instead.
"""

import math
import random

import numpy as np

from valalg.core.planning.heuristics import Hypergraph, MinFill, WeightedMinFill

_JITTER = 0.4  # a shaken score is raised by a random share of up to this


class Tilted(MinFill):
    """Prefers little fill and a low position. A variable that adds no edge still goes first."""

    def __init__(self, graph: Hypergraph, positions: list[float], slope: float) -> None:
        super().__init__(graph)
        self._tilt = [slope * position for position in positions]

    def score(self, v: int) -> float:
        fill = self.fill(v)
        return math.sqrt(fill) + self._tilt[v] if fill > 2 else -math.inf


class Shaken(WeightedMinFill):
    """Weighted min-fill, with each variable's score scaled by a random factor."""

    def __init__(self, graph: Hypergraph, noise: random.Random) -> None:
        super().__init__(graph)
        self._factor = [1 + _JITTER * noise.random() for _ in graph.variables]

    def score(self, v: int) -> float:
        return self.fill(v) * self._factor[v]


def positions(graph: Hypergraph, smoothing: int, noise: random.Random) -> list[float]:
    """Return how far each variable is along its part of the graph, in edges.

    That is its distance from a far variable, averaged with its neighbours' so many times. The
    averages tend to the graph's Fiedler vector (Fiedler, 1973), which follows its longest axis.
    """
    neighbours = graph.neighbours()
    parts: list[dict[int, int]] = []
    unplaced = set(graph.eliminate)
    for start in noise.sample(graph.eliminate, len(graph.eliminate)):
        if start in unplaced:
            farthest = next(reversed(_distances(neighbours, start)))
            parts.append(_distances(neighbours, farthest))
            unplaced.difference_update(parts[-1])
    place = np.zeros(len(neighbours))
    for part in parts:
        place[list(part)] = list(part.values())
    if not smoothing:
        return list(place.tolist())

    # Each variable also counts as its own neighbour, so that the averages settle.
    edges = [(v, w) for v, around in enumerate(neighbours) for w in (v, *sorted(around))]
    heads, tails = np.array(edges).T.copy()
    degrees = np.bincount(heads)
    for _ in range(smoothing):
        place = np.bincount(heads, place[tails]) / degrees
    for part in parts:  # averaging draws the ends in, so spread the variables evenly again
        ranked = sorted(part, key=place.__getitem__)
        place[ranked] = np.linspace(0, max(part.values()), len(part))
    return list(place.tolist())


def _distances(neighbours: list[set[int]], start: int) -> dict[int, int]:
    """Return the distance of each variable that `start` reaches, the nearest first."""
    distances, queue = {start: 0}, [start]
    for v in queue:
        for w in sorted(neighbours[v]):
            if w not in distances:
                distances[w] = distances[v] + 1
                queue.append(w)
    return distances
