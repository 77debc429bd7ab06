"""Fronts of facility location, beside trying every set of sites."""

import itertools

import numpy as np

from instances import pareto
from tests.benchmarks.harness import each, isolated, show, timed

CUSTOMERS = 30


def drawn(sites, customers, *, charged=False):
    """Each site's cost, and for each customer and site what serving costs and how far it is."""
    draw = np.random.default_rng(0)
    opening = draw.integers(50, 200, sites)
    distances, charges = draw.integers(1, 100, (2, customers, sites))
    return opening.tolist(), np.dstack([charges * charged, distances]).tolist()


def _with_sites(opening):
    problem = pareto.Problem({"cost": "min", "distance": "min"})
    for site, cost in enumerate(opening):
        problem.variable(f"site{site}", ["shut", "open"]).factor(f"site{site}", [{}, [cost, 0]])
    return problem, list(problem.variables)


def by_assignment(opening, serving):
    """Each customer is a variable, whose state must be an open site."""
    problem, sites = _with_sites(opening)
    for customer, amounts in enumerate(serving):
        name = f"customer{customer}"
        problem.variable(name, sites).factor(name, amounts)
        for site in sites:
            problem.constraint([name, site], lambda own, state, s=site: own != s or state == "open")
    return problem


def by_nearest(opening, serving):
    """Each customer is a factor over all the sites. Serving must cost nothing."""
    problem, sites = _with_sites(opening)
    for amounts in serving:

        def nearest(*states, amounts=amounts):
            is_open = [state == "open" for state in states]
            return min(itertools.compress(amounts, is_open), default=None)

        problem.factor(sites, nearest)
    return problem


def _front(points):
    kept = []
    for cost, distance in sorted(points):
        if not kept or distance < kept[-1][1]:
            kept.append([cost, distance])
    return kept


def every_set_of_sites(opening, serving):
    """Plain Python. Where serving has a cost, each set of sites has a front of its own."""
    charged = any(charge for amounts in serving for charge, _ in amounts)
    distances = [[distance for _, distance in amounts] for amounts in serving]
    points = []
    for count in range(1, len(opening) + 1):
        for chosen in itertools.combinations(range(len(opening)), count):
            cost = sum(opening[site] for site in chosen)
            if not charged:
                points.append((cost, sum(min([own[s] for s in chosen]) for own in distances)))
                continue
            front = [(cost, 0)]
            for amounts in serving:
                options = _front(amounts[site] for site in chosen)
                front = _front((c + x, d + y) for c, d in front for x, y in options)
            points += map(tuple, front)
    return _front(points)


def on_case(build, sites, charged):
    """Building the problem is not timed."""
    model = drawn(sites, CUSTOMERS, charged=charged)
    problem = build(*model)
    found, ours = timed(lambda: pareto.solve(problem), within=5)
    front, theirs = timed(lambda: every_set_of_sites(*model), within=5)
    return {"row": [len(front), found.front.tolist() == front, ours, theirs, ours / theirs]}


def run(options):
    cases = [
        (by_assignment, 10, False),
        (by_assignment, 13, False),
        (by_nearest, 10, False),
        (by_assignment, 10, True),
    ]
    runs = each(lambda case: isolated(on_case, *case), cases, options.jobs)
    rows = [
        [build.__name__, *rest, *run.get("row", [run.get("error"), "", "", "", ""])]
        for (build, *rest), run in zip(cases, runs, strict=True)
    ]
    header = ["model", "sites", "charged", "points", "equal", "seconds", "every set", "ratio"]
    show(f"Facility location with {CUSTOMERS} customers", header, rows)
