"""Plain elimination on public networks and graphs: plans, fused products and slices."""

import csv
import importlib.util
import math
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import valalg
from instances import map_inference
from instances.semiring import SumProduct
from tests.benchmarks.harness import DATA, each, geometric_mean, isolated, show, timed
from valalg import Table, Variable

PLANS = DATA / "plans"
SECONDS, GIGABYTES = 20, 2
TRIALS = 128
MOST_CELLS_FOR_COTENGRA = 2**28  # in one of its tables; more would pass the memory


def listed(name):
    with open(PLANS / name) as file:
        return list(csv.DictReader(file, delimiter="\t"))


def factors_of(row):
    """A network's tables, with its evidence and its variables of one state fixed."""
    path = PLANS / row["file"]
    network = map_inference.read(path)
    fixed = {name: 0 for name, variable in network.variables.items() if variable.size == 1}
    fixed |= map_inference.read_evidence(f"{path}.evid", network)
    return [table.restrict(fixed) for table in network.factors]


def planned(tables, **options):
    return valalg.plan([table.variables for table in tables], **options)


def log10_z(tables, in_logs=False, **options):
    options.setdefault("time_limit", SECONDS)
    if not in_logs:
        result = valalg.solve(SumProduct(), [[table] for table in tables], **options)
        return math.log10(float(result.valuations[0]))
    with np.errstate(divide="ignore"):
        sets = [[Table(table.variables, np.log(table.values))] for table in tables]
    return float(valalg.solve(valalg.LogSumProduct(), sets, **options).valuations[0]) / math.log(10)


def by_cotengra(tables, order=None):
    import cotengra

    inputs = [[variable.name for variable in table.variables] for table in tables]
    sizes = {variable.name: variable.size for table in tables for variable in table.variables}
    if order is None:
        search = cotengra.RandomGreedyOptimizer(max_repeats=TRIALS, seed=0, parallel=False)
        tree = cotengra.array_contract_tree(inputs, (), sizes, optimize=search)
    else:
        tree = cotengra.array_contract_tree(inputs, (), sizes, optimize=[v.name for v in order])
    if tree.max_size() > MOST_CELLS_FOR_COTENGRA:
        raise MemoryError
    return math.log10(tree.contract([table.values for table in tables]))


def measured(row, way):
    tables = factors_of(row)
    if "cotengra" in way:
        import cotengra  # noqa: F401, so that the import is not timed
    order = planned(tables).order if "one order" in way else None
    calls = {
        "solve": lambda: log10_z(tables),
        "in logs": lambda: log10_z(tables, in_logs=True),
        "cotengra": lambda: by_cotengra(tables),
        "one order": lambda: log10_z(tables, ordering=order),
        "one order, in logs": lambda: log10_z(tables, in_logs=True, ordering=order),
        "one order, cotengra": lambda: by_cotengra(tables, order),
        "harder": lambda: log10_z(
            tables, ordering=planned(tables, effort=10), slicing=True, time_limit=500
        ),
    }
    value, seconds = timed(calls[way], repeats=1, limit=0 if way == "harder" else SECONDS)
    return {"value": value, "seconds": seconds}


def run(options):
    rows, ways = listed("networks.tsv"), ["solve", "in logs", "one order", "one order, in logs"]
    has_peer = importlib.util.find_spec("cotengra") is not None
    ways += ["cotengra", "one order, cotengra"] if has_peer else []

    def on_one(row):
        # The interpreter and the libraries take part of a process's memory too.
        runs = {way: isolated(measured, row, way, gigabytes=GIGABYTES + 0.5) for way in ways}
        if "error" in runs["solve"]:
            runs["harder"] = isolated(measured, row, "harder", seconds=600)
        return runs

    results = each(on_one, rows, options.jobs)
    table, shares = [], []
    for row, runs in zip(rows, results, strict=True):
        bits = math.log2(planned(factors_of(row)).total_cells)
        shares.append(2 ** (bits - min(float(row["best"]), float(row["tilted"]))))
        values = [run["value"] for run in runs.values() if "value" in run]
        assert not values or max(values) - min(values) < 1e-6, row["file"]
        found = f"{values[0]:.6g}" if values else ""
        times = [runs.get(way, {}).get("seconds", "") for way in (*ways, "harder")]
        table.append([row["file"][9:-4], found, row["log10_z"], f"{bits:.1f}", *times])
    header = ["network", "log₁₀ Z", "published", "log₂ cells", *ways, "effort, slices"]
    show("Seconds for log Z", header, table)
    print(f"Cells, against the better of `best` and `tilted`: {geometric_mean(shares):.2f}")
    for way in ways:
        print(f"{way}: {sum('seconds' in runs[way] for runs in results)} of {len(rows)} solved")
    for ours in ways[:4] if has_peer else ():
        theirs = "one order, cotengra" if "one order" in ours else "cotengra"
        both = [runs for runs in results if "seconds" in runs[ours].keys() & runs[theirs].keys()]
        ratio = geometric_mean(runs[ours]["seconds"] / runs[theirs]["seconds"] for runs in both)
        print(f"{ours}: {ratio:.2f} times cotengra's time, on {len(both)}")
    run_graphs()
    run_slices(rows)
    for row, runs in zip(rows, results, strict=True):
        if "harder" in runs:
            one, two = isolated(with_workers, row, seconds=900)["seconds"]
            print(f"{row['file']} in slices: {one:.1f} s, and {one / two:.2f} times as fast on two")


def excess_widths(effort, with_goatd):
    if not with_goatd:
        sys.modules["goatd"] = None
    excess = []
    for row in listed("graphs.tsv"):
        lines = (PLANS / row["file"]).read_text().splitlines()
        edges = [map(Variable, line.split()) for line in lines if line[0] not in "cp"]
        excess.append(valalg.plan(edges, effort=effort).width - int(row["width"]))
    return {"mean": statistics.fmean(excess), "most": max(excess)}


def run_graphs():
    ways = [(None, False), (1, False)] + [(1, True)] * bool(importlib.util.find_spec("goatd"))
    runs = [isolated(excess_widths, *way) for way in ways]
    rows = [[*way, run["mean"], run["most"]] for way, run in zip(ways, runs, strict=True)]
    show("Width above the least, on PACE's graphs", ["effort", "goatd", "mean", "most"], rows)


def wake(_):
    """Start a worker and have it import the library, and leave the next call to another."""
    time.sleep(1)


def sliced(row, workers):
    """Time a whole run, and one in a sixteenth of the memory that it needs. Both plan first."""
    tables = factors_of(row)
    limit = 8 * planned(tables).stored * 2 / 16  # a result has a working copy
    if limit < 2**20:
        return {}
    whole, alone = timed(lambda: log10_z(tables), repeats=1)
    with ProcessPoolExecutor(workers) as pool:
        list(pool.map(wake, range(workers)))
        executor = pool if workers > 1 else None
        options = {"slicing": True, "memory_limit": limit, "executor": executor}
        value, seconds = timed(lambda: log10_z(tables, time_limit=30, **options), repeats=1)
    assert abs(value - whole) < 1e-9
    return {"limit": limit / 1e6, "whole": alone, "sliced": seconds}


def with_workers(row):
    """Time slices in the default memory, on one plan, alone and then with two workers."""
    tables = factors_of(row)
    options = {"ordering": planned(tables), "slicing": True, "time_limit": 400}
    _, one = timed(lambda: log10_z(tables, **options), repeats=1)
    with ProcessPoolExecutor(2) as pool:
        _, two = timed(lambda: log10_z(tables, executor=pool, **options), repeats=1)
    return {"seconds": (one, two)}


def run_slices(rows):
    table = []
    for row in rows:
        one = isolated(sliced, row, 1, seconds=200)
        if "sliced" in one:
            two = isolated(sliced, row, 2, seconds=200)
            ratios = one["sliced"] / one["whole"], one["sliced"] / two["sliced"]
            table.append([row["file"][9:-4], one["limit"], one["whole"], one["sliced"], *ratios])
        elif "TimeLimit" in one.get("error", ""):
            table.append([row["file"][9:-4], "", "", "over 30", "", ""])
    header = ["network", "limit, MB", "whole, s", "sliced, s", "times as long", "two workers"]
    show("Slices in a sixteenth of the memory", header, table)
