"""How time grows: the approximation scheme, long soluble chains, the law kit and proofs."""

import functools

import numpy as np

from instances import limid
from instances.limid import generators
from tests.benchmarks.harness import each, isolated, show, timed
from tests.testing.provable import TWELVE, single


def on_partition(count, epsilon):
    diagram = generators.partition(np.random.default_rng(count).random(count) + 0.01)
    found, seconds = timed(lambda: limid.solve(diagram, method="lve", epsilon=epsilon), repeats=3)
    largest = max(step.largest for step in found.statistics)
    return {"row": [count, epsilon, seconds, largest, found.upper_bound / found.value - 1]}


def run_partition(options):
    from matplotlib import pyplot

    by_count = [(count, 0.01) for count in (10, 20, 50, 100, 200)]
    exact = [(count, 0.0) for count in (10, 14, 17, 20)]
    by_epsilon = [(50, epsilon) for epsilon in (1.0, 0.1, 0.03, 0.01, 0.003)]
    tables = [
        np.array(
            each(
                lambda case: isolated(on_partition, *case, seconds=300)["row"], cases, options.jobs
            )
        )
        for cases in (by_count, exact, by_epsilon)
    ]
    rows = [[int(n), e, s, int(size), gap] for n, e, s, size, gap in np.vstack(tables).tolist()]
    show(
        "The partition chain",
        ["decisions", "epsilon", "seconds", "largest set", "proved gap"],
        rows,
    )
    figure, axes = pyplot.subplots(2, 2, figsize=(8, 5.5), layout="constrained")
    for (left, right), column, label in zip(axes, (2, 3), ("seconds", "largest set"), strict=True):
        left.loglog(tables[0][:, 0], tables[0][:, column], "o-", label="ε = 0.01")
        left.loglog(tables[1][:, 0], tables[1][:, column], "s--", label="exact")
        left.set(xlabel="decisions", ylabel=label)
        left.set_xticks([10, 20, 50, 100, 200], ["10", "20", "50", "100", "200"])
        left.set_xticks([], minor=True)
        left.legend()
        right.loglog(1 / tables[2][:, 1], tables[2][:, column], "o-")
        right.set(xlabel="1/ε, at 50 decisions", ylabel=label)
    figure.savefig(options.output / "partition.png", dpi=100)


def soluble_chain(stages):
    """A Markov decision process in which each decision also sees the one before."""
    draw, builder, states = np.random.default_rng(0), limid.DiagramBuilder(), ["a", "b", "c"]
    builder.chance("S0", states, [1 / 3] * 3)
    for i in range(stages):
        own = [f"S{i}", f"D{i}"]
        builder.decision(f"D{i}", ["x", "y"], sees=[f"S{i}", f"D{i - 1}"] if i else "S0")
        builder.chance(f"S{i + 1}", states, draw.dirichlet([1] * 3, (3, 2)), given=own)
        builder.value(f"U{i}", draw.random((3, 2)), given=own)
    return builder.build()


def on_chain(build, size):
    diagram = build(size)
    found, seconds = timed(lambda: limid.solve(diagram), repeats=3)
    return {"row": [found.optimal, found.value, seconds]}


def run_chains(options):
    cases = [
        (soluble_chain, 1),
        (soluble_chain, 1000),
        (soluble_chain, 10_000),
        (generators.pig_breeding, 12),
    ]
    results = each(lambda case: isolated(on_chain, *case, seconds=300), cases, options.jobs)
    rows = [
        [f.__name__, n, *r["row"], r["megabytes"]] for (f, n), r in zip(cases, results, strict=True)
    ]
    show("Chains", ["diagram", "stages", "proved", "value", "seconds", "MB"], rows)


def on_laws(name):
    from instances import semiring
    from instances.limid.testing import valuations
    from valalg.testing import check_algebra, tables

    subject = {
        "max-product": (semiring.MaxProduct(), tables),
        "LIMID": (limid.LimidAlgebra(), valuations),
        "LIMID in fractions": (limid.LimidAlgebra(), functools.partial(valuations, exact=True)),
    }[name]
    report, seconds = timed(lambda: check_algebra(*subject))
    return {"row": [name, len(report.results), report.ok, seconds]}


def run_laws(options):
    rows = [
        isolated(on_laws, name)["row"] for name in ("max-product", "LIMID", "LIMID in fractions")
    ]
    show("A default check", ["algebra", "laws", "ok", "seconds"], rows)


def on_proof(name):
    from valalg.testing import prove_algebra

    algebra, options, _, _ = TWELVE[name]
    report, seconds = timed(lambda: prove_algebra(algebra, **options))
    return {"row": [name, repr(report), len(report.orders), seconds]}


def on_listing(count):
    from valalg.testing import prove_algebra

    report, seconds = timed(lambda: prove_algebra(single(np.minimum, np.max), cells=range(count)))
    return {"row": [count, report.proved, seconds]}


def run_proofs(options):
    rows = [isolated(on_proof, name)["row"] for name in TWELVE]
    show("Proofs for real cells", ["algebra", "verdict", "orders", "seconds"], rows)
    rows = [isolated(on_listing, count)["row"] for count in (21, 100, 512)]
    show("Proofs by listing", ["cells", "proved", "seconds"], rows)
