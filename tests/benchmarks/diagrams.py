"""Influence diagrams: each method beside the integer program and pyAgrum."""

import contextlib
import csv
import json
import math
import statistics
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import attrs

import valalg
from instances import limid
from tests.benchmarks import figures, generated
from tests.benchmarks.harness import DATA, each, geometric_mean, isolated, show, timed

METHODS = {
    "auto": {},
    "lve": {"method": "lve"},
    "lve, no context": {"method": "lve", "context": False},
    "spu": {"method": "spu"},
}
FRESH = [generated.TABLE1[row - 1] for row in (8, 9, 11, 16, 18, 24, 28)]  # unseen by any tuning
REPEATS = 3  # at most, within a second; the first call in a process is slow for every tool
SHORT = 2  # seconds, for the variants of LVE that Table 2 compares


def expected_rows(folder):
    with open(folder / "expected.tsv") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def _solved(diagram, seconds, options):
    try:
        found = limid.solve(diagram, time_limit=seconds, **options)
    except valalg.LimitError as error:
        return {"limit": type(error).__name__}
    largest = max((step.largest for step in found.statistics), default=0)
    attained = abs(limid.expected_utility(diagram, found.strategy) - found.value) < 1e-7
    keys = "value", "upper_bound", "optimal", "seconds"
    return {key: getattr(found, key) for key in keys} | {"largest": largest, "attained": attained}


def ours(path, seconds, options):
    """The time includes reading the file, as the integer program's does."""
    diagram, first_reading = timed(lambda: limid.read(path), repeats=1)
    runs = [_solved(diagram, seconds, options)]
    reading = min(first_reading, timed(lambda: limid.read(path), repeats=REPEATS - 1)[1])
    while len(runs) < REPEATS and sum(run.get("seconds", math.inf) for run in runs) < 1:
        runs.append(_solved(diagram, seconds, options))
    run = min(runs, key=lambda run: run.get("seconds", math.inf))
    if "seconds" not in run:
        return run
    first = first_reading + runs[0].get("seconds", math.inf)
    return run | {"seconds": reading + run["seconds"], "solving": run["seconds"], "first": first}


def integer_program(path, seconds):
    from tests.benchmarks import milp

    times = []
    while len(times) < REPEATS and sum(times) < 1:
        value, spent = timed(
            lambda: milp.solve(milp.Diagram(path), seconds), repeats=1, limit=math.ceil(seconds)
        )
        times.append(spent)
    if value is None:
        return {}
    return {
        "value": value,
        "upper_bound": value,
        "optimal": True,
        "seconds": min(times),
        "first": times[0],
    }


def _log_strategies(diagram):
    rows = {name: math.prod(v.size for v in diagram.parents(name)) for name in diagram.decisions}
    return sum(count * math.log10(diagram.variable(name).size) for name, count in rows.items())


def _measure(row, seconds):
    path = generated.table1() / row["file"]
    runs = {
        name: isolated(ours, path, SHORT if "no context" in name else seconds, options)
        for name, options in METHODS.items()
    }
    if runs["lve"].get("seconds", math.inf) < SHORT:
        for epsilon in 0.1, 0.01:
            runs[f"ε = {epsilon}"] = isolated(
                ours, path, seconds, {"method": "lve", "epsilon": epsilon}
            )
    runs["milp"] = isolated(integer_program, path, seconds)
    return row | {"runs": runs, "log_strategies": _log_strategies(limid.read(path))}


def _contradicts(row, run):
    low, high = float(row["lower"] or "-inf"), float(row["upper"] or "inf")
    slack = 1e-7 if "attained" in run else 1e-5  # HiGHS allows its constraints to miss by 1e-6
    wrong = run.get("value", low) > high + slack or run.get("upper_bound", high) < low - slack
    return wrong or not run.get("attained", True)


def _gap(run):
    return run["upper_bound"] / run["value"] - 1


def _proved(rows, method):
    return [row for row in rows if row["runs"][method].get("optimal")]


def run_table1(options):
    rows = each(
        lambda row: _measure(row, options.seconds), expected_rows(generated.table1()), options.jobs
    )
    (options.output / "table1.json").write_text(json.dumps(rows))
    report_table1(rows, options.output)


def report_table1(rows, output):
    summary = []
    for method in (*METHODS, "milp"):
        runs = [row["runs"][method] for row in rows]
        wrong = sum(_contradicts(row, row["runs"][method]) for row in rows)
        worst = max((_gap(run) for run in runs if "value" in run), default=0.0)
        slowest, largest = (
            max(run.get(key, 0.0) for run in runs) for key in ("seconds", "megabytes")
        )
        summary.append(
            [
                method,
                len(_proved(rows, method)),
                wrong,
                sum("error" in run for run in runs),
                100 * worst,
                slowest,
                largest,
            ]
        )
    header = [
        "method",
        "proved",
        "contradictions",
        "ended from outside",
        "worst gap, %",
        "most seconds",
        "most MB",
    ]
    show(f"{len(rows)} diagrams", header, summary)
    both = [row["runs"] for row in _proved(_proved(rows, "milp"), "auto")]
    ratio = geometric_mean(runs["milp"]["seconds"] / runs["auto"]["seconds"] for runs in both)
    alone = geometric_mean(runs["milp"]["seconds"] / runs["auto"]["solving"] for runs in both)
    print(f"\nmilp takes {ratio:.1f} times as long as auto, on the {len(both)} that both prove.")
    print(f"Without our reading of the file, that would be {alone:.1f} times.")
    local = [
        row["runs"]["spu"]["value"] >= row["runs"]["auto"]["value"] - 1e-7
        for row in _proved(rows, "auto")
    ]
    print(f"spu reaches the optimum on {sum(local)} of the {len(local)} that auto proves.")
    table = []
    for number in sorted({row["file"][:2] for row in rows}):
        own = [row for row in rows if row["file"].startswith(number)]
        table.append([int(number)])
        for method in "auto", "lve", "milp":
            times = [row["runs"][method]["seconds"] for row in _proved(own, method)]
            table[-1] += [len(times), statistics.median(times) if times else "-"]
        table[-1].append(100 * max(_gap(row["runs"]["auto"]) for row in own))
    show(
        "Table 1",
        ["row", "auto", "median s", "lve", "median s", "milp", "median s", "auto's worst gap, %"],
        table,
    )
    table = []
    for name in "ε = 0.1", "ε = 0.01":
        for label, least in ("all", 0), ("a set past 64", 65):
            pairs = [
                (r[name], r["lve"])
                for r in (row["runs"] for row in rows)
                if name in r and r["lve"]["largest"] >= least
            ]
            done = [(a, b) for a, b in pairs if "value" in a]
            ratios = (
                geometric_mean(a[key] / b[key] for a, b in done) for key in ("solving", "largest")
            )
            table.append([name, label, f"{len(done)} of {len(pairs)}", *ratios])
    show("Table 2: ε-LVE over exact LVE", ["ε", "diagrams", "solved", "time", "largest set"], table)
    figures.draw(rows, (*METHODS, "milp"), output)


def run_first_call(options):
    """Imports are done before the clock starts, on both sides."""

    def measure(row):
        path = generated.table1() / row["file"]
        peers = [isolated(integer_program, path, options.seconds)]
        if not peers[0].get("optimal"):
            return None
        peers.append(isolated(integer_program, path, options.seconds, fresh=True))
        own = [isolated(ours, path, options.seconds, {}, fresh=fresh) for fresh in (False, True)]
        if not all(run.get("optimal") for run in (*peers, *own)):
            return None
        return [peer["first"] / run["first"] for peer, run in zip(peers, own, strict=True)]

    ratios = [
        pair for pair in each(measure, expected_rows(generated.table1()), options.jobs) if pair
    ]
    row = [len(ratios), *map(geometric_mean, zip(*ratios, strict=True))]
    header = ["both prove", "in a forked process", "in a new interpreter"]
    show("The integer program's first call over auto's", header, [row])


def on_fresh(shape, seed, seconds):
    return _solved(generated.diagram_of(shape, seed), seconds, {})


def run_fresh(options):
    rows = []
    for shape in FRESH:
        runs = each(
            lambda seed, s=shape: isolated(on_fresh, s, seed, options.seconds, seconds=300),
            range(100, 105),
            options.jobs,
        )
        rows.append([*shape, sum(run["optimal"] for run in runs), 100 * max(map(_gap, runs))])
    show("Five fresh diagrams a row", ["d", "c", "ω_D", "ω_C", "proved", "worst gap, %"], rows)


def ours_on_public(path, remembers, seconds):
    diagram = limid.read(path, no_forgetting=remembers)
    found, spent = timed(lambda: limid.solve(diagram, time_limit=seconds))
    return {
        "value": found.value,
        "upper_bound": found.upper_bound,
        "optimal": found.optimal,
        "seconds": spent,
    }


def pyagrum_on_public(path, remembers):
    import pyagrum.influence_diagram as gum

    gum.setNumberOfThreads(1)
    diagram = limid.read(path, no_forgetting=False)
    model = limid.to_pyagrum(diagram)
    order = list(diagram.with_no_forgetting().decision_order) if remembers else []

    def infer():
        engine = gum.ShaferShenoyLIMIDInference(model)
        if order:
            engine.addNoForgettingAssumption(order)
        engine.makeInference()
        return engine.MEU()["mean"]

    value, seconds = timed(infer, limit=30)
    return {"value": value, "seconds": seconds}


def run_public(options):
    def measure(row):
        path, remembers = DATA / "diagrams" / row["file"], row["semantics"] == "no-forgetting"
        peer = isolated(pyagrum_on_public, path, remembers) if exact(row) else {}
        return row, isolated(ours_on_public, path, remembers, options.seconds), peer

    def exact(row):
        return row["semantics"] in ("limid", "no-forgetting")

    def right(row, run):
        return math.isclose(
            run.get("value", math.nan), float(row["meu"]), rel_tol=2e-6, abs_tol=1e-9
        )

    results = each(measure, expected_rows(DATA / "diagrams"), options.jobs)
    known = [(row, run, peer) for row, run, peer in results if exact(row)]
    good = sum(right(row, run) and run["optimal"] for row, run, _ in known)
    slowest = max(run["seconds"] for _, run, _ in known)
    print(f"\n{good} of {len(known)} exact values reproduced, in at most {slowest:.2f} s.")
    rows = [
        [
            row["file"],
            row["semantics"],
            run["seconds"],
            peer["seconds"],
            run["seconds"] / peer["seconds"],
        ]
        for row, run, peer in known
        if right(row, peer) and max(run["seconds"], peer["seconds"]) > 0.01
    ]
    show(
        "Where pyAgrum is right and either takes over 10 ms",
        ["file", "arcs", "ours, s", "pyAgrum, s", "ratio"],
        rows,
    )
    rest = {row["file"]: run for row, run, _ in results if not exact(row)}
    rows = [
        [
            name,
            *(
                f"{run[key]:.7g}" if key in run else "refused"
                for key in ("value", "upper_bound", "seconds")
            ),
        ]
        for name, run in rest.items()
    ]
    show("Files with no known value", ["file", "value", "upper bound", "seconds"], rows)


def on_wide(name, seconds):
    found = limid.solve(limid.read(DATA / "wide" / name), time_limit=seconds)
    return {"found": attrs.evolve(found, strategy=None)}


def run_wide(options):
    with open(DATA / "wide" / "diagrams.tsv") as file:
        cases = list(csv.DictReader(file, delimiter="\t"))
    runs = each(lambda case: isolated(on_wide, case["file"], options.seconds), cases, options.jobs)
    rows = []
    for case, run in zip(cases, runs, strict=True):
        found = run["found"]
        true = (
            float(case["lower"]) <= found.upper_bound + 1e-7
            and found.value <= float(case["upper"]) + 1e-7
        )
        figures = found.value, found.estimate, found.upper_bound, float(case["published_upper"])
        rows.append(
            [
                Path(case["file"]).stem,
                *("" if figure is None else f"{figure:.6g}" for figure in figures),
                found.optimal,
                true,
                found.seconds,
                run["megabytes"],
            ]
        )
    header = ["file", "value", "estimate", "bound", "published", "proved", "true", "seconds", "MB"]
    show("Wide diagrams", header, rows)


def with_workers(name, workers, seconds):
    diagram = limid.read(generated.table1() / name)
    with ProcessPoolExecutor(workers) if workers > 1 else contextlib.nullcontext() as pool:
        found = limid.solve(diagram, time_limit=seconds, executor=pool)
    return {"seconds": found.seconds} if found.optimal else {}


def run_executor(options):
    def timed_with(workers, name):
        run = isolated(with_workers, name, workers, 4 * options.seconds, seconds=600)
        return run.get("seconds", math.inf)

    names, rows = [row["file"] for row in expected_rows(generated.table1())], []
    # This only picks the cases. They are timed again, with the machine to themselves.
    for name, rough in zip(
        names, each(lambda name: timed_with(1, name), names, options.jobs), strict=True
    ):
        if 5 < rough < math.inf:
            one, two = timed_with(1, name), timed_with(2, name)
            rows.append([name, one, two, one / two])
    show("Searches of over 5 s", ["file", "alone", "two processes", "speed-up"], rows)
