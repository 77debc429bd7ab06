"""A newcomer's algebras under valalg.optimize."""

import contextlib
import math

import numpy as np

import valalg
from instances import limid
from instances.limid import generators
from instances.limid.solvers.model import REDUCTIONS, Model
from tests.benchmarks import generated
from tests.benchmarks.diagrams import expected_rows
from tests.benchmarks.harness import each, isolated, show, timed
from tests.benchmarks.newcomer import (
    Expected,
    Exponential,
    expected_sets,
    exponential_sets,
    parts_of,
)

SIZES = (20, 20), (50, 48)  # decisions and chance nodes
SEEDS = range(100, 110)


def _summary(found):
    gap = (
        (found.upper_bound - found.value) / abs(found.value)
        if found.value > -math.inf
        else math.inf
    )
    return {"value": found.value, "bound": found.upper_bound, "optimal": found.optimal, "gap": gap}


def on_table1(name, seconds, envelope):
    methods = None if envelope else ["joins", "widening_sets"]
    budget, model = valalg.Budget.start(), Model.of(limid.read(generated.table1() / name))
    model = model.reduced(REDUCTIONS, budget)
    sets = expected_sets(model.chances.values(), model.decisions.values(), model.utilities)
    return _summary(
        valalg.optimize(
            Expected(),
            sets,
            score=lambda a: model.in_user_units(a[1].values),
            methods=methods,
            time_limit=seconds,
        )
    )


def _row(label, runs):
    gaps = [run.get("gap", math.inf) for run in runs]
    proved = sum(run.get("optimal", False) for run in runs)
    most = max(run.get("megabytes", 0) for run in runs)
    return [label, len(runs), proved, sum(gap <= 0.05 for gap in gaps), 100 * max(gaps), most]


HEADER = ["", "diagrams", "proved", "within 5%", "worst gap, %", "most MB"]


def run_table1(options):
    rows, table = expected_rows(generated.table1()), []
    for label, envelope in ("as it comes", True), ("joins alone", False):
        runs = each(
            lambda row, e=envelope: isolated(on_table1, row["file"], options.seconds, e),
            rows,
            options.jobs,
        )
        false = sum(
            run.get("bound", math.inf) < float(row["lower"] or "-inf") - 1e-7
            or run.get("value", -math.inf) > float(row["upper"] or "inf") + 1e-7
            for row, run in zip(rows, runs, strict=True)
        )
        table.append([*_row(label, runs), false])
    show("A (p, u) algebra on the reduced diagrams", [*HEADER, "false"], table)


def on_variants(size, seed, seconds):
    diagram = generators.random_diagram(*size, seed=seed)
    chances, policies, first = parts_of(diagram)
    cautious = valalg.optimize(
        Exponential(), exponential_sets(chances, policies, first), time_limit=seconds
    )
    draw = np.random.default_rng(seed)
    second = [valalg.Table(table.variables, draw.random(table.values.shape)) for table in first]
    sets = expected_sets(chances, policies, first, second)
    ends = [
        valalg.optimize(Expected(), sets, score=lambda a, k=k: a[k].values, time_limit=1)
        for k in (1, 2)
    ]
    floor = sum(float(end.valuation[2].values) for end in ends) / 2
    floored = valalg.optimize(
        Expected(),
        sets,
        score=lambda a: a[1].values if a[2].values >= floor else -math.inf,
        time_limit=seconds,
    )
    return {"exponential utility": _summary(cautious), "a floor": _summary(floored)}


def run_variants(options):
    table = []
    for size in SIZES:
        runs = each(
            lambda seed, s=size: isolated(on_variants, s, seed, options.seconds, seconds=300),
            SEEDS,
            options.jobs,
        )
        for kind in "exponential utility", "a floor":
            table.append(
                _row(f"{kind}, {size[0]} decisions", [run | run.get(kind, {}) for run in runs])
            )
    show("Variants of random diagrams", HEADER, table)


def on_bounded(seed, seconds):
    """The front of a diagram with two objectives that largely agree."""
    diagram, draw = (
        generators.random_diagram(6, 10, decision_cells=12, seed=seed),
        np.random.default_rng(seed),
    )
    chances, policies, first = parts_of(diagram)
    second = [u + valalg.Table(u.variables, 0.3 * draw.random(u.values.shape)) for u in first]
    arcs = [
        (diagram.variable(n), p)
        for n in diagram.chances + diagram.decisions
        for p in diagram.parents(n)
    ]
    sets, runs = expected_sets(chances, policies, first, second), {}
    for name, covering in ("plain", None), ("bounded", valalg.Bounded()):
        with contextlib.suppress(valalg.LimitError):
            result, spent = timed(
                lambda c=covering: valalg.solve(
                    Expected(),
                    sets,
                    covering=c,
                    precedence=arcs,
                    tolerance=1e-12,
                    time_limit=seconds,
                )
            )
            runs[name] = len(result.valuations), result.largest_set, spent
    return runs


def run_bounded(options):
    runs = each(lambda seed: isolated(on_bounded, seed, options.seconds), range(20), options.jobs)
    rows = [
        [seed, *run.get("plain", "---"), *run.get("bounded", "---")]
        for seed, run in enumerate(runs)
    ]
    show("Plain, and then Bounded", ["seed", *["front", "largest set", "seconds"] * 2], rows)
