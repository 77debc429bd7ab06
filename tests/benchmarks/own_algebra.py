"""A user's algebra on a model as it is written, beside the instance that was made for it."""

import json
import math

import numpy as np

import valalg
from instances import limid, map_inference
from instances.semiring import SumProduct
from tests.benchmarks.harness import DATA, each, geometric_mean, isolated, show, timed
from tests.benchmarks.newcomer import Expected, expected_sets, parts_of


def _diagram(name):
    if name == "pig-300":
        return limid.generators.pig_breeding(300)
    return limid.read(DATA / "wide" / "diagrams" / f"{name}.uai")


def by_the_instance(name, seconds):
    found = limid.solve(_diagram(name), time_limit=seconds)
    return {"value": found.value, "optimal": found.optimal, "seconds": found.seconds}


def by_the_readme(name, seconds):
    sets = expected_sets(*parts_of(_diagram(name)))
    found = valalg.optimize(Expected(), sets, score=lambda a: float(a[1]), time_limit=seconds)
    return {"value": found.value, "optimal": found.optimal, "seconds": found.seconds}


def _run_diagrams(options):
    def measure(name):
        theirs = isolated(by_the_instance, name, options.seconds / 2)
        return isolated(by_the_readme, name, options.seconds), theirs

    names = [*sorted(path.stem for path in (DATA / "wide" / "diagrams").glob("*.uai")), "pig-300"]
    rows = []
    for name, (own, theirs) in zip(names, each(measure, names, options.jobs), strict=True):
        short = 100 * (theirs["value"] - own["value"]) / abs(theirs["value"])
        proofs = (run["seconds"] if run["optimal"] else "open" for run in (own, theirs))
        rows.append([name, f"{own['value']:.6g}", f"{theirs['value']:.6g}", short, *proofs])
    header = ["diagram", "value", "limid.solve's", "% short", "proved in", "limid.solve in"]
    show("A newcomer's algebra, and limid.solve in half the time", header, rows)


def on_marginal_map(case):
    """Making the sets is timed too, as it is inside the instance."""
    network = map_inference.read(DATA / "networks" / case["file"])

    def by_sum_product():
        observed = network.positions(case["evidence"])
        query = [valalg.Policies(network.variable(str(name))) for name in case["query"]]
        sets = [*([table.restrict(observed)] for table in network.factors), *query]
        return valalg.optimize(SumProduct(), sets, score=lambda a: np.log10(a.values))

    found, own = timed(by_sum_product)
    _, theirs = timed(
        lambda: map_inference.solve(network, query=case["query"], evidence=case["evidence"])
    )
    is_right = found.optimal and math.isclose(found.value, case["log10_value"], abs_tol=1e-5)
    return {"ratio": own / theirs} if is_right else {"error": "wrong"}


def _run_marginal_map(options):
    cases = json.loads((DATA / "networks" / "cases.json").read_text())
    cases = [case for case in cases if case["task"] == "mmap"]
    runs = each(lambda case: isolated(on_marginal_map, case), cases, options.jobs)
    ratios = [run["ratio"] for run in runs if "ratio" in run]
    row = [len(cases), len(ratios), geometric_mean(ratios), max(ratios)]
    header = ["cases", "proved and right", "geometric mean", "worst"]
    show("SumProduct's time over map_inference.solve's", header, [row])


def run(options):
    _run_diagrams(options)
    _run_marginal_map(options)
