"""What each method of valalg.optimize gains: every case again without each method that ran."""

import functools
import json
import math

import attrs
import numpy as np

import valalg
from instances import limid, map_inference
from instances.limid import generators
from instances.limid.criteria.statement import stated
from instances.limid.criteria.totals import Extension
from instances.semiring import SumProduct
from tests import sharing
from tests.algebras import FourMethods
from tests.benchmarks import generated
from tests.benchmarks.harness import DATA, each, isolated, show
from tests.benchmarks.herd import Herd, questions
from tests.benchmarks.networks import hidden_chain
from tests.benchmarks.newcomer import (
    Expected,
    Exponential,
    expected_sets,
    exponential_sets,
    mean_and_variance,
    parts_of,
)
from tests.benchmarks.teams import as_read
from valalg import Policies, Table, Variable
from valalg.methods import DEFAULT


def mean(diagram, **options):
    sets = expected_sets(*parts_of(diagram))
    return Expected(), sets, {"score": lambda a: float(a[1]), **options}


def wide(name, **options):
    return mean(limid.read(next((DATA / "wide" / "diagrams").glob(f"{name}*.uai")), **options))


def remembering(diagram):
    return diagram.with_no_forgetting(diagram.decisions)


def side_by_side(*names):
    def renamed(node, copy):
        def own(v):
            return Variable(f"{v.name}.{copy}", v.states)

        table = node.table and Table(map(own, node.table.variables), node.table.values)
        parents = tuple(f"{parent}.{copy}" for parent in node.parents)
        return attrs.evolve(node, name=f"{node.name}.{copy}", parents=parents, table=table)

    diagrams = [limid.read(generated.table1() / f"{name}.bifxml") for name in names]
    return mean(limid.Diagram(renamed(n, k) for k, own in enumerate(diagrams) for n in own))


def most_probable(network, query, evidence):
    observed = network.positions(evidence)
    query = [v for v in map(network.variable, map(str, query)) if v not in observed]
    with np.errstate(divide="ignore"):
        logs = [Table(t.variables, np.log(t.values)).restrict(observed) for t in network.factors]
    return valalg.LogSumProduct(), [*([table] for table in logs), *map(Policies, query)], {}


def wide_network(name):
    network = map_inference.read(path := DATA / "wide" / "networks" / f"{name}.uai")
    evidence = map_inference.read_evidence(f"{path}.evid", network)
    return most_probable(network, network.variables, evidence)


def open_case(name):
    cases = json.loads((DATA / "networks" / "open-cases.json").read_text())
    case = next(case for case in cases if case["id"] == name)
    network = map_inference.read(DATA / "networks" / case["file"])
    observed = network.positions(case["evidence"])
    query = [Policies(network.variable(str(name))) for name in case["query"]]
    sets = [*([table.restrict(observed)] for table in network.factors), *query]
    return SumProduct(), sets, {"score": lambda a: np.log(a.values)}


def cautious(diagram):
    return Exponential(), exponential_sets(*parts_of(diagram)), {}


def worse_of_two(seed):
    chances, policies, first = parts_of(generators.random_diagram(20, 20, seed=seed))
    draw = np.random.default_rng(seed)
    second = [Table(table.variables, draw.random(table.values.shape)) for table in first]
    sets = expected_sets(chances, policies, first, second)
    return Expected(), sets, {"score": lambda a: min(float(a[1]), float(a[2]))}


def herd_ratio(months):
    def value(name, u):
        return (1, u, 0) if name.startswith("Earned") else (1, 0, 4 - u)

    diagram = Herd().diagram(months, costs=True)
    sets = limid.sets_of(diagram, chance=lambda p: (p, 0, 0), value=value)
    return Expected(), sets, {"score": lambda a: float(a[1]) / (4 * months - float(a[2]))}


def herd_criterion(name, seed):
    """The arguments that `limid.solve` passes on."""
    diagram, options = questions(Herd.drawn(seed), 20)[name]
    extension = Extension(diagram, valalg.Budget.start(), levels=512)
    floors = [own._floor(extension) for own in options.get("subject_to", ())]
    statement = stated(extension, options["maximize"]._reading(extension, -math.inf), floors)
    return statement.algebra, statement.sets, {"score": statement.score}


def opaque(count, states, *also):
    """Sets of two tables over one variable, of which few products dominate others."""
    draw, x = np.random.default_rng(count), Variable("x", map(str, range(states)))
    sets = [[Table([x], 1 + draw.random(states)) for _ in range(2)] for _ in range(count)]
    return FourMethods(SumProduct(), *also), sets, {}


def opaque_grid(side, *also):
    draw = np.random.default_rng(side)
    at = {(i, j): Variable(f"{i},{j}", ["0", "1"]) for i in range(side) for j in range(side)}
    edges = [(at[i, j], at[k]) for i, j in at for k in ((i + 1, j), (i, j + 1)) if k in at]
    sets = [[Table(edge, draw.random((2, 2))) for _ in range(2)] for edge in edges]
    return FourMethods(SumProduct(), *also), sets, {}


NUMBERS = np.random.default_rng(0).random(40)
CASES = {
    **{name: functools.partial(wide, name) for name in ("mdp3", "mdp9", "pomdp7", "sysadmin")},
    "rand-c70d21, no forgetting": lambda: wide("rand-c70d21", no_forgetting=True),
    "three of table1, side by side": lambda: side_by_side("11-0", "18-0", "17-0"),
    "rand-c50d15, no forgetting": lambda: wide("rand-c50d15", no_forgetting=True),
    "fresh, 20 decisions, no forgetting": lambda: mean(
        remembering(generators.random_diagram(20, 20, seed=100))
    ),
    "the pig for 300 months": lambda: mean(generators.pig_breeding(300)),
    "Dec-Tiger, 7 steps": lambda: mean(as_read("dectiger.dpomdp", 7)),
    "Dec-Tiger, 10 steps": lambda: mean(as_read("dectiger.dpomdp", 10)),
    "the Mars rovers, 10 steps, recall 1": lambda: mean(as_read("Mars.dpomdp.gz", 10, 1)),
    "the small grid, 30 steps, recall 1": lambda: mean(as_read("GridSmall.dpomdp", 30, 1)),
    "4x3, 50 steps, recall 1": lambda: mean(as_read("4x3.95.POMDP", 50, 1)),
    "table1 32-0": lambda: side_by_side("32-0"),
    "table1 28-0": lambda: side_by_side("28-0"),
    "opaque with no join, 2⁶⁰ choices": lambda: opaque(60, 30),
    "Grids_26 in 20 MB": lambda: (*wide_network("Grids_26")[:2], {"memory_limit": 2e7}),
    "pigs-mmap-40": lambda: open_case("pigs-mmap-40"),
    "link-mmap-20": lambda: open_case("link-mmap-20"),
    "table1 33-2": lambda: side_by_side("33-2"),
    "partition of 40, ε = 0.001": lambda: mean(generators.partition(NUMBERS), epsilon=0.001),
    **{
        name: functools.partial(wide_network, name)
        for name in ("Promedas_11", "Grids_26", "wcsp_11", "ProteinFolding_19")
    },
    **{
        name: functools.partial(open_case, name)
        for name in ("andes-mmap-40", "link-mmap-40", "Grids_30-mmap-11", "pedigree9-mpe-1118")
    },
    "a hidden chain of 300": lambda: most_probable(*hidden_chain(300), {}),
    "exponential utility, 20 decisions": lambda: cautious(
        generators.random_diagram(20, 20, seed=100)
    ),
    "exponential utility, 50 decisions": lambda: cautious(
        generators.random_diagram(50, 48, seed=103)
    ),
    "exponential utility, partition of 18": lambda: cautious(generators.partition(NUMBERS[:18])),
    "the worse of two means": lambda: worse_of_two(100),
    "a ratio on the herd, 20 decisions": lambda: herd_ratio(20),
    "mean and variance on the herd, 20 decisions": lambda: mean_and_variance(Herd().diagram(20)),
    "CVaR on the herd, 20 decisions": lambda: herd_criterion("CVaR", 0),
    "a chance constraint on a chain": lambda: herd_criterion("a chance constraint", 2),
    "sharing 20 items": lambda: (
        *sharing.as_lists(sharing.utilities(20, seed=0)),
        {"score": sharing.average},
    ),
    "opaque, 1,024 choices": lambda: opaque(10, 30),
    "opaque with no join, 2⁴⁰ choices": lambda: opaque_grid(5),
    "opaque with a join, 2²⁴ choices": lambda: opaque_grid(4, "join"),
    "opaque with a join, 2²⁰ choices": lambda: opaque(20, 30, "join"),
}


def on_case(name, without, seconds):
    algebra, sets, options = CASES[name]()
    methods = [method for method in DEFAULT if method != without]
    found = valalg.optimize(algebra, sets, methods=methods, time_limit=seconds, **options)
    return {
        "value": found.value,
        "bound": found.upper_bound,
        "ended": found.stopped in ("optimal", "gap"),
        "seconds": found.seconds,
        "ran": {step.method for step in found.trace},
    }


def _loss(whole, without):
    """How many times worse a run is without a method: in time if both end, and else in the gap."""
    if "error" in without or (whole["ended"] and not without["ended"]):
        return math.inf
    if without["ended"]:
        return without["seconds"] / whole["seconds"] if whole["ended"] else 0
    if whole["bound"] == math.inf:
        return whole["value"] / without["value"]
    return (without["bound"] - without["value"]) / (whole["bound"] - whole["value"])


def _shown(run):
    if "error" in run:
        return run["error"]
    return (
        f"{run['seconds']:.2g} s" if run["ended"] else f"{run['value']:.5g} to {run['bound']:.5g}"
    )


def run(options):
    def measure(pair):
        return isolated(on_case, *pair, options.seconds, seconds=20 * options.seconds)

    generated.table1()  # before any worker needs it
    whole = dict(
        zip(CASES, each(measure, [(name, None) for name in CASES], options.jobs), strict=True)
    )
    if failed := [name for name in CASES if "error" in whole[name]]:
        print(f"These cases did not run, perhaps for lack of data: {'; '.join(failed)}")
    pairs = [(name, m) for m in DEFAULT for name in CASES if m in whole[name].get("ran", ())]
    rows = [
        [method, name, _shown(whole[name]), _shown(without), _loss(whole[name], without)]
        for (name, method), without in zip(pairs, each(measure, pairs, options.jobs), strict=True)
    ]
    header = ["method", "case", "with it", "without", "times worse"]
    show("Each method left out", header, rows)
    best = {row[0]: row for row in sorted(rows, key=lambda row: row[-1])}
    show(
        "Where each gains most",
        header,
        [best.get(m, [m, "never ran", "", "", ""]) for m in DEFAULT],
    )
