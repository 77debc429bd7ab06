"""MAP beside pgmpy, pyAgrum and toulbar2. Each tool is timed once its model is loaded."""

import csv
import json
import math
import tempfile
from pathlib import Path

import numpy as np

import valalg
from instances import map_inference
from tests.benchmarks.harness import DATA, each, geometric_mean, isolated, show, timed

PEER_SECONDS = 10


def _load(case):
    return map_inference.read(DATA / "networks" / case["file"])


def _verdict(network, case, assignment, seconds):
    """A peer has solved a case if its assignment, scored by us, has the known value."""
    evidence = case["evidence"] | assignment
    value = map_inference.solve(network, query=[], evidence=evidence).log_probability / math.log(10)
    return {"seconds": seconds} if abs(value - case["log10_value"]) < 1e-4 else {"error": "wrong"}


def ours(case):
    network = _load(case)
    found, seconds = timed(
        lambda: map_inference.solve(network, query=case["query"], evidence=case["evidence"])
    )
    right = found.optimal and abs(found.log_probability / math.log(10) - case["log10_value"]) < 1e-5
    return {"seconds": seconds} if right else {"error": "wrong"}


def _evidence(network, case):
    return {v.name: state for v, state in network.positions(case["evidence"]).items()}


def _named(network, positions):
    return {name: network.variable(name).states[state] for name, state in positions.items()}


def _is_bayesian(network):
    heads = sorted(table.variables[-1].name for table in network.factors)
    normal = all(np.allclose(table.values.sum(axis=-1), 1, atol=1e-3) for table in network.factors)
    return normal and heads == sorted(network.variables)


def pgmpy(case):
    from pgmpy.factors.discrete import DiscreteFactor, TabularCPD
    from pgmpy.inference import VariableElimination
    from pgmpy.models import DiscreteBayesianNetwork, DiscreteMarkovNetwork

    network = _load(case)
    bayesian = _is_bayesian(network)
    model = DiscreteBayesianNetwork() if bayesian else DiscreteMarkovNetwork()
    model.add_nodes_from(network.variables)
    for table in network.factors:
        names, sizes = [v.name for v in table.variables], table.values.shape
        if bayesian:
            model.add_edges_from((parent, names[-1]) for parent in names[:-1])
            columns = table.values.reshape(-1, sizes[-1]).T
            model.add_cpds(
                TabularCPD(names[-1], sizes[-1], columns, names[:-1] or None, sizes[:-1] or None)
            )
        else:
            model.add_edges_from((a, b) for a in names for b in names if a < b)
            model.add_factors(DiscreteFactor(names, sizes, table.values))
    engine, evidence = VariableElimination(model), _evidence(network, case)
    query = [str(name) for name in case["query"]]
    found, seconds = timed(
        lambda: engine.map_query(query, evidence, show_progress=False), limit=PEER_SECONDS
    )
    return _verdict(network, case, _named(network, found), seconds)


def pyagrum(case):
    import pyagrum as gum

    gum.setNumberOfThreads(1)
    network = _load(case)
    if not _is_bayesian(network):
        return {"error": "not a Bayesian network"}
    model = gum.BayesNet()
    for variable in network.variables.values():
        model.add(gum.RangeVariable(variable.name, "", 0, variable.size - 1))
    for table in network.factors:
        *parents, own = (variable.name for variable in table.variables)
        for parent in reversed(parents):
            model.addArc(parent, own)
        model.cpt(own).fillWith(table.values.ravel().tolist())
    query = {str(name) for name in case["query"]}

    def infer():
        engine = gum.LazyPropagation(model)
        engine.setEvidence(_evidence(network, case))
        if case["task"] == "mpe":
            return engine.mpe().todict()
        engine.addJointTarget(query)
        return engine.jointPosterior(query).argmax()[0][0]

    found, seconds = timed(infer, limit=PEER_SECONDS)
    return _verdict(network, case, _named(network, {name: found[name] for name in query}), seconds)


def toulbar2(case):
    import pytoulbar2

    if case["task"] != "mpe":
        return {"error": "MPE only"}
    network = _load(case)
    number = {name: index for index, name in enumerate(network.variables)}
    words = [
        "MARKOV",
        len(number),
        *(v.size for v in network.variables.values()),
        len(network.factors),
    ]
    for table in network.factors:
        words += [len(table.variables), *(number[v.name] for v in table.variables)]
    for table in network.factors:
        words += [table.values.size, *table.values.ravel().tolist()]
    observed = [f"{number[name]} {state}" for name, state in _evidence(network, case).items()]
    times = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.uai"
        path.write_text("\n".join(map(str, words)) + "\n")
        Path(f"{path}.evid").write_text(" ".join([str(len(observed)), *observed]) + "\n")
        while len(times) < 5 and sum(times) < 1:
            model = pytoulbar2.CFN(resolution=7, verbose=-1)
            model.Read(str(path))
            found, seconds = timed(model.Solve, repeats=1, limit=PEER_SECONDS)
            times.append(seconds)
    return _verdict(
        network, case, _named(network, dict(zip(number, found[0], strict=True))), min(times)
    )


def hidden_chain(length):
    """A hidden Markov chain whose readings are all queried, so that summing first joins them."""
    draw, network = np.random.default_rng(length), map_inference.NetworkBuilder()
    for i in range(length):
        before = [f"H{i - 1}"] if i else []
        network.chance(f"H{i}", ["a", "b"], draw.dirichlet([1, 1], [2] * len(before)), given=before)
        network.chance(f"Q{i}", ["a", "b"], draw.dirichlet([1, 1], 2), given=f"H{i}")
    return network.build(), [f"Q{i}" for i in range(length)]


def on_chain(length, method):
    network, query = hidden_chain(length)
    try:
        return {
            "seconds": timed(lambda: map_inference.solve(network, query=query, method=method))[1]
        }
    except valalg.MemoryLimitError:
        return {"error": "past 2 GB"}


def on_open_case(case):
    found = map_inference.solve(
        _load(case), query=case["query"], evidence=case["evidence"], time_limit=10
    )
    value, bound = found.log_probability / math.log(10), found.upper_bound / math.log(10)
    return {"row": [f"{value:.4f}", f"{bound:.4f}", found.optimal, found.seconds]}


def run(options):
    cases = json.loads((DATA / "networks" / "cases.json").read_text())
    tools = ours, pgmpy, pyagrum, toulbar2
    results = each(lambda c: [isolated(t, c) for t in tools], cases, options.jobs)
    rows = [
        [c["id"], *(r.get("seconds", "-") for r in own), own[0].get("megabytes")]
        for c, own in zip(cases, results, strict=True)
    ]
    show("Seconds per case", ["case", *(tool.__name__ for tool in tools), "our MB"], rows)
    ratios = []
    for column, tasks in (1, ("mpe", "mmap")), (2, ("mmap",)), (2, ("mpe",)), (3, ("mpe",)):
        both = [
            own[column]["seconds"] / own[0]["seconds"]
            for case, own in zip(cases, results, strict=True)
            if case["task"] in tasks and "seconds" in own[column] and "seconds" in own[0]
        ]
        ratios.append([tools[column].__name__, "+".join(tasks), len(both), geometric_mean(both)])
    show("Peer's time over ours", ["peer", "task", "both solve", "geometric mean"], ratios)


def run_families(options):
    rows = []
    for length in 10, 20, 30, 100, 300:
        found = [isolated(on_chain, length, method) for method in ("sets", "elimination")]
        rows.append([length, *(result.get("seconds", result.get("error")) for result in found)])
    show("Marginal MAP on a hidden chain, seconds", ["queried", "sets", "elimination"], rows)
    if not DATA.is_dir():
        return
    cases = json.loads((DATA / "networks" / "open-cases.json").read_text())
    results = each(lambda case: isolated(on_open_case, case), cases, options.jobs)
    rows = [
        [c["id"], *r.get("row", [r.get("error"), "", "", ""])]
        for c, r in zip(cases, results, strict=True)
    ]
    show("Open cases in 10 s, log10", ["case", "value", "bound", "proved", "seconds"], rows)


def on_wide(row, seconds):
    path = DATA / "wide" / row["file"]
    network = map_inference.read(path)
    evidence, reports = map_inference.read_evidence(f"{path}.evid", network), []
    found = map_inference.solve(
        network, evidence=evidence, time_limit=seconds, progress=reports.append
    )
    first = min((r.seconds for r in reports if r.value > -math.inf), default=found.seconds)
    value, bound = found.log_probability / math.log(10), found.upper_bound / math.log(10)
    return {"value": value, "bound": bound, "first": first, "seconds": found.seconds}


def toulbar2_on_wide(row, seconds):
    import pytoulbar2

    path, model = DATA / "wide" / row["file"], pytoulbar2.CFN(resolution=7, verbose=-1)
    network = map_inference.read(path)
    model.Read(str(path))
    states = model.Solve(timeLimit=math.ceil(seconds))[0]
    evidence = _named(network, dict(zip(network.variables, states, strict=False)))
    evidence |= map_inference.read_evidence(f"{path}.evid", network)
    found = map_inference.solve(network, query=[], evidence=evidence)
    return {"value": found.log_probability / math.log(10)}


def run_wide(options):
    with open(DATA / "wide" / "networks.tsv") as file:
        cases = list(csv.DictReader(file, delimiter="\t"))
    tools, rows = (on_wide, toulbar2_on_wide), []
    runs = each(
        lambda case: [isolated(t, case, options.seconds) for t in tools], cases, options.jobs
    )
    for case, (own, peer) in zip(cases, runs, strict=True):
        values = own["value"], peer.get("value", -math.inf), own["bound"]
        rows.append(
            [
                Path(case["file"]).stem,
                *(f"{value:.4f}" for value in values),
                own["first"],
                own["seconds"],
                own["megabytes"],
            ]
        )
    header = ["case", "value", "toulbar2", "bound", "first at", "seconds", "MB"]
    show("Wide MPE, log10", header, rows)
