"""The herd: a pig that is tested and perhaps treated each month, and chains with other numbers."""

from typing import NamedTuple

import numpy as np

from instances import limid
from instances.limid import criteria

# By question and decisions. Those at 4, and mean and variance, are exact; the rest were found by a
# local search, so the optimum is no less.
REFERENCES = {
    "ratio": {4: 1.04980031134, 10: 0.674287224017, 20: 0.546807131223},
    "mean and variance": {4: 14.3782255492, 10: 24.6548471556, 20: 41.8020068262},
    "CVaR": {4: 8.30305, 10: 18.8004892049, 20: 36.4224096891},
    "a floor on a mean": {4: 13.0891779, 10: 20.1185385103, 20: 31.3449537373},
    "a chance constraint": {4: 2.72108, 10: 8.44085909639, 20: 18.1725373508},
    "regret": {4: -0.02768769, 10: -0.0230764553798, 20: -0.0230769230641},
}


class Herd(NamedTuple):
    """Chances of being ill, or of testing positive, and what is saved and earned."""

    ill_at_first: float = 0.1
    positive: tuple = (0.8, 0.1)  # if ill, and if healthy
    ill_if_treated: tuple = (0.5, 0.1)
    ill_if_left: tuple = (0.9, 0.2)
    saved: float = 1
    earned: float = 2
    price: tuple = (3, 10)

    @classmethod
    def drawn(cls, seed):
        """Seed 0 is the herd itself. Even seeds also have utilities that are not whole."""
        if not seed:
            return cls()
        u = np.random.default_rng(seed).uniform
        chances = (u(0.7, 0.9), u(0.05, 0.25)), (u(0.3, 0.6), u(0.05, 0.15))
        herd = cls(u(0.05, 0.3), *chances, (u(0.75, 0.95), u(0.15, 0.3)))
        return herd if seed % 2 else herd._replace(saved=0.75, earned=2.25, price=(2.5, 10.25))

    def scenarios(self):
        """As given, and with the test and the treatment both worse, and then both changed."""
        (ill, healthy), (stays, falls) = self.positive, self.ill_if_treated
        return [
            self._replace(positive=(ill + a, healthy), ill_if_treated=(stays + b, falls))
            for a, b in [(0, 0), (-0.2, -0.2), (0.1, 0.2)]
        ]

    def diagram(self, months, *, costs=False):
        """With `costs`, the value nodes of the treatments are what a month costs."""

        def rows(chances):
            return [[p, 1 - p] for p in chances]

        health, course = ["ill", "healthy"], [rows(self.ill_if_treated), rows(self.ill_if_left)]
        herd = limid.DiagramBuilder("Herd").chance("Health0", health, *rows([self.ill_at_first]))
        for m in range(months):
            now, then, test, treat = f"Health{m}", f"Health{m + 1}", f"Test{m}", f"Treat{m}"
            herd.chance(test, ["positive", "negative"], rows(self.positive), given=now)
            herd.decision(treat, ["treat", "leave"], sees=test)
            if costs:
                herd.value(f"Cost{m}", [3 + self.saved, 3], given=treat)
            else:
                herd.value(f"Saved{m}", [0, self.saved], given=treat)
            herd.chance(then, health, course, given=[treat, now])
            herd.value(f"Earned{m}", [0, self.earned], given=then)
        return herd.value("Earned at the sale", list(self.price), given=f"Health{months}").build()


def questions(herd, months):
    """The six questions, each as a diagram and the options of `limid.solve`."""
    diagram, costly = herd.diagram(months), herd.diagram(months, costs=True)
    saved, earned, cost = (
        [name for name in own.values if name.startswith(kind)]
        for own, kind in ((diagram, "Saved"), (diagram, "Earned"), (costly, "Cost"))
    )
    enough_saved = criteria.Mean(saved) >= 0.8 * months * herd.saved
    likely_enough = criteria.Chance(1.5 * months + 6) >= 0.8
    scenarios = [own.diagram(months) for own in herd.scenarios()]
    return {
        "ratio": (costly, {"maximize": criteria.Ratio(earned, cost)}),
        "mean and variance": (diagram, {"maximize": criteria.MeanVariance(0.1)}),
        "CVaR": (diagram, {"maximize": criteria.CVaR(0.2)}),
        "a floor on a mean": (
            diagram,
            {"maximize": criteria.Mean(earned), "subject_to": [enough_saved]},
        ),
        "a chance constraint": (
            diagram,
            {"maximize": criteria.Mean(saved), "subject_to": [likely_enough]},
        ),
        "regret": (diagram, {"maximize": criteria.Worst(scenarios, regret=True)}),
    }
