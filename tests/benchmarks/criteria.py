"""Risk, ratios, constraints and regret: on the herd, on random diagrams, and beside a program."""

import itertools
import math
import statistics

import attrs
import numpy as np

import valalg
from instances import limid
from instances.limid import criteria, generators
from tests.benchmarks.harness import each, isolated, show, timed
from tests.benchmarks.herd import REFERENCES, Herd, questions
from tests.benchmarks.newcomer import mean_and_variance

HERDS, DIAGRAMS = range(10), range(100, 105)
OWN = "mean and variance, the user's own"


def _summary(found, size):
    gap = (found.upper_bound - found.value) / abs(size)
    return {"value": found.value, "optimal": found.optimal, "gap": gap, "seconds": found.seconds}


def _row(runs):
    gaps = [100 * run.get("gap", math.inf) for run in runs]
    proved = f"{sum(run.get('optimal', False) for run in runs)} of {len(runs)}"
    return [proved, statistics.median(gaps), max(gaps), max(run.get("seconds", 0) for run in runs)]


HEADER = ["proved", "median gap, %", "worst gap, %", "most seconds"]


def on_herd(name, months, herd, seconds):
    if name == OWN:
        algebra, sets, options = mean_and_variance(herd.diagram(months))
        found = valalg.optimize(algebra, sets, **options, time_limit=2 * seconds)
        return _summary(found, found.value)
    diagram, options = questions(herd, months)[name]
    found = limid.solve(diagram, **options, time_limit=seconds)
    return _summary(found, limid.solve(diagram).value if name == "regret" else found.value)


def run_herds(options):
    table = []
    for months, name in itertools.product((10, 20), [*REFERENCES, OWN]):
        cases = [(name, months, Herd.drawn(seed), options.seconds) for seed in HERDS]
        runs = each(lambda case: isolated(on_herd, *case), cases, options.jobs)
        reference = REFERENCES[name.partition(",")[0]][months]
        values = f"{runs[0].get('value', math.nan):.12g}", f"{reference:.12g}"
        table.append([name, months, *_row(runs), *values])
    header = ["", "decisions", *HEADER, "on the herd", "reference"]
    show("The herd, and chains with other numbers", header, table)
    unrelated = Herd(saved=0.9, earned=2.2, price=(3.5, 10))  # hardly any two totals are equal
    cases = list(itertools.product(("CVaR", "a chance constraint"), (10, 20)))
    runs = each(
        lambda case: isolated(on_herd, *case, unrelated, options.seconds), cases, options.jobs
    )
    rows = [[*case, *_row([run])] for case, run in zip(cases, runs, strict=True)]
    show("The herd with unrelated utilities", ["", "decisions", *HEADER], rows)


def random_questions(seed):
    """Each criterion, with numbers taken from the strategy that is best on average."""
    diagram, draw = generators.random_diagram(20, 20, seed=seed), np.random.default_rng(seed)
    first, second = diagram.values[::2], diagram.values[1::2]
    usual = limid.Analysis(diagram, limid.solve(diagram, time_limit=2).strategy)
    most = limid.solve(diagram, maximize=criteria.Mean(second), time_limit=2).value
    floor = (most + sum(usual.utilities[name] for name in second)) / 2

    def shaken(node):
        if node.kind != "chance":
            return node
        cells = node.table.values * draw.uniform(0.5, 1, node.table.values.shape)
        table = valalg.Table(node.table.variables, cells / cells.sum(-1, keepdims=True))
        return attrs.evolve(node, table=table)

    scenarios = [diagram, *(limid.Diagram(map(shaken, diagram)) for _ in range(2))]
    asked = {
        "Mean with a floor": {
            "maximize": criteria.Mean(first),
            "subject_to": criteria.Mean(second) >= floor,
        },
        "Ratio": {"maximize": criteria.Ratio(first, second)},
        "Worst": {"maximize": criteria.Worst(scenarios)},
        "Worst, with regret": {"maximize": criteria.Worst(scenarios, regret=True)},
        "MeanVariance": {"maximize": criteria.MeanVariance(0.1)},
        "CVaR": {"maximize": criteria.CVaR(0.2)},
        "Chance": {"maximize": criteria.Chance(usual.expected_utility - usual.variance**0.5)},
        "Utility": {"maximize": criteria.Utility(math.sqrt)},
    }
    return diagram, asked, usual.expected_utility


def on_random(name, seed, seconds):
    diagram, asked, mean = random_questions(seed)
    found = limid.solve(diagram, **asked[name], time_limit=seconds)
    return _summary(found, {"Worst, with regret": mean, "Chance": 1}.get(name, found.value))


def run_random(options):
    table = []
    for name in random_questions(DIAGRAMS[0])[1]:
        cases = [(name, seed, options.seconds) for seed in DIAGRAMS]
        table.append(
            [name, *_row(each(lambda own: isolated(on_random, *own), cases, options.jobs))]
        )
    show("Random diagrams of 20 decisions", ["", *HEADER], table)


def cvar_by_program(months, level, seconds):
    """Maximise the pig's CVaR over a flow through (health, treatments so far) in each month."""
    import highspy

    pig, program = generators.pig_breeding(months), highspy.Highs()
    program.setOptionValue("output_flag", False)
    for option, setting in ("time_limit", float(seconds)), ("mip_rel_gap", 0.0), ("threads", 1):
        program.setOptionValue(option, setting)
    test, course = pig["Test1"].table.values, pig["Health2"].table.values
    mass = {(health, 0): float(p) for health, p in enumerate(pig["Health1"].table.values)}
    for _ in range(months - 1):
        treats, after = [program.addBinary() for _ in range(2)], {}
        for ((health, count), share), seen in itertools.product(mass.items(), range(2)):
            treated, left = program.addVariable(0, 1), program.addVariable(0, 1)
            program.addConstr(treated + left - test[health, seen] * share == 0)
            program.addConstr(treated <= test[health, seen] * treats[seen])
            program.addConstr(left <= test[health, seen] * (1 - treats[seen]))
            for then, (action, flow) in itertools.product(range(2), enumerate((treated, left))):
                key = then, count + 1 - action
                after[key] = after.get(key, 0) + course[health, action, then] * flow
        mass = after
    # The threshold is one of the totals, and each outcome's mass is split by which.
    totals = {key: (300, 1000)[key[0]] - 100 * key[1] for key in mass}
    chosen = {threshold: program.addBinary() for threshold in set(totals.values())}
    program.addConstr(sum(chosen.values()) == 1)
    shares = {(key, threshold): program.addVariable(0, 1) for key in mass for threshold in chosen}
    for key, share in mass.items():
        program.addConstr(sum(shares[key, threshold] for threshold in chosen) - share == 0)
    for threshold, taken in chosen.items():
        program.addConstr(sum(shares[key, threshold] for key in mass) - taken == 0)
    program.maximize(
        sum((t - max(t - totals[key], 0) / level) * x for (key, t), x in shares.items())
    )
    proved = program.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return program.getInfo().objective_function_value, proved


def on_pig(months, level, seconds):
    def ours():
        found = limid.solve(
            generators.pig_breeding(months), maximize=criteria.CVaR(level), time_limit=seconds
        )
        return found.value, found.optimal

    runs = timed(ours), timed(lambda: cvar_by_program(months, level, seconds))
    return {
        "row": [cell for (value, proved), spent in runs for cell in (f"{value:.9g}", proved, spent)]
    }


def run_program(options):
    cases = list(itertools.product((4, 11, 21), (0.2, 0.5, 0.8)))
    runs = each(lambda case: isolated(on_pig, *case, options.seconds), cases, options.jobs)
    rows = [
        [months - 1, level, *run["row"]] for (months, level), run in zip(cases, runs, strict=True)
    ]
    header = ["decisions", "level", "ours", "proved", "seconds", "the program", "proved", "seconds"]
    show("CVaR on the pig", header, rows)
