"""Many questions of one model: all marginals, updates and samples."""

import importlib.util
import time

import numpy as np

import valalg
from instances import map_inference
from instances.semiring import MaxProduct, SumProduct
from tests.algebras import Counting
from tests.benchmarks.harness import DATA, geometric_mean, isolated, show, timed
from tests.core.small_models import BIT, chain
from valalg import JoinTree, Table, Variable

NETWORKS = "alarm", "andes", "pigs", "munin"
FINDINGS, SAMPLES = 5, 1000


def on_a_chain(length):
    x, tables = chain(length)
    algebra, middle = Counting(SumProduct()), length // 2
    tree = JoinTree(algebra, tables)
    for variable in x:
        tree.marginal([variable])
    each, nearby = algebra.combinations / length, []
    for distance in -2, -1, 0, 1, 2:
        tree.replace(middle, tables[middle] * 2)
        algebra.combinations = 0
        tree.marginal([x[middle + distance]])
        nearby.append(algebra.combinations)

    def all_marginals():
        tree = JoinTree(SumProduct(), tables)
        return [tree.marginal([variable]) for variable in x]

    _, one = timed(lambda: valalg.solve(SumProduct(), [[table] for table in tables]), repeats=2)
    _, every = timed(all_marginals, repeats=2)
    _, solution = timed(lambda: next(JoinTree(MaxProduct(), tables).solutions()), repeats=2)
    return {"row": [length, each, max(nearby), every / one, solution / one]}


def findings_for(network):
    """The last variables, in states that are possible together."""
    (sample,) = JoinTree(SumProduct(), network.factors).samples(1)
    return [(name, sample[variable]) for name, variable in network.variables.items()][-FINDINGS:]


def by_valalg(path):
    network = map_inference.read(path)
    findings = findings_for(network)
    _, fresh = timed(lambda: map_inference.marginals(network), within=5)
    variables = list(network.variables.values())
    # Each variable that may be observed gets a likelihood, which is replaced when it is.
    blanks = [Table((), 1.0).expanded([network.variable(name)]) for name, _ in findings]
    tree = JoinTree(SumProduct(), [*blanks, *network.factors])
    answers = [tree.marginal([variable]) for variable in variables]
    started = time.perf_counter()
    for index, (name, state) in enumerate(findings):
        variable = network.variable(name)
        tree.replace(index, Table([variable], [float(s == state) for s in variable.states]))
        answers = [tree.marginal([variable]).values for variable in variables]
        answers = [cells / cells.sum() for cells in answers]
    updated = (time.perf_counter() - started) / FINDINGS
    started = time.perf_counter()
    for count in range(1, FINDINGS + 1):
        map_inference.marginals(network, dict(findings[:count]))
    again = (time.perf_counter() - started) / FINDINGS
    return {"fresh": fresh, "updated": updated, "again": again, "answers": answers}


def by_pyagrum(path):
    import pyagrum

    pyagrum.setNumberOfThreads(1)
    network, model = map_inference.read(path), pyagrum.loadBN(str(path))
    findings = findings_for(network)

    def posteriors(engine):
        engine.makeInference()
        return engine, [engine.posterior(name) for name in network.variables]

    (engine, answers), fresh = timed(lambda: posteriors(pyagrum.LazyPropagation(model)), within=5)
    started = time.perf_counter()
    for name, state in findings:
        engine.addEvidence(name, network.variable(name).index(state))
        _, answers = posteriors(engine)
    updated = (time.perf_counter() - started) / FINDINGS
    return {"fresh": fresh, "updated": updated, "answers": [p.toarray() for p in answers]}


def on_independent_sets(kind):
    lines = (DATA / "plans" / "graphs" / "ex031.gr").read_text().splitlines()
    edges = [
        [Variable(name, BIT) for name in line.split()] for line in lines if line[0] not in "cp"
    ]
    tables = [Table(edge, np.array([[1, 1], [1, 0]], kind)) for edge in edges]
    _, counting = timed(lambda: valalg.solve(SumProduct(), [[table] for table in tables]))
    samples, drawing = timed(lambda: JoinTree(SumProduct(), tables).samples(SAMPLES))
    assert not any(sample[a] == sample[b] == "1" for sample in samples for a, b in edges)
    return {"row": [kind.__name__, counting, drawing, drawing / counting]}


def run(options):
    rows = [isolated(on_a_chain, length)["row"] for length in (100, 10_000)]
    header = ["length", "⊗ a variable", "⊗ after replace", "all marginals", "a solution"]
    show("Chains: combinations, and times as a ratio to one `solve`", header, rows)
    rows = [isolated(on_independent_sets, kind)["row"] for kind in (float, int)]
    show("Independent sets of ex031", ["cells", "counting", f"{SAMPLES} samples", "ratio"], rows)
    if importlib.util.find_spec("pyagrum") is None:
        return
    rows = []
    for name in NETWORKS:
        if not (path := DATA / "networks" / "bif" / f"{name}.bif").exists():
            print(f"{name} is skipped: {path} is absent")
            continue
        ours, theirs = (isolated(way, path, seconds=300) for way in (by_valalg, by_pyagrum))
        for a, b in zip(ours["answers"], theirs["answers"], strict=True):
            assert np.allclose(a, b, atol=1e-5), name
        times = ours["fresh"], theirs["fresh"], ours["updated"], ours["again"], theirs["updated"]
        rows.append([name, *times])
    header = ["network", "marginals", "pyAgrum", "replace", "marginals again", "pyAgrum's update"]
    show("Seconds for all posteriors: from nothing, and after one more finding", header, rows)
    for ours, theirs in (1, 2), (3, 5), (4, 5):
        ratio = geometric_mean(row[ours] / row[theirs] for row in rows)
        print(f"{header[ours]}: {ratio:.2f} times {header[theirs]}")
