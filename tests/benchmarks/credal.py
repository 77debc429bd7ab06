"""Credal networks, and POMDPs by convex pruning."""

import csv

import numpy as np

import valalg
from instances import credal
from instances.semiring import MaxSum
from tests.benchmarks import generated
from tests.benchmarks.harness import DATA, each, isolated, show, timed
from valalg import Convex, Table, Variable


def queries(name, folder=DATA / "credal"):
    with open(folder / name) as file:
        return [
            row | {"path": folder / row["file"]} for row in csv.DictReader(file, delimiter="\t")
        ]


def answer(row, seconds):
    evidence = dict(item.split("=") for item in row["evidence"].split())
    return credal.solve(
        credal.read(row["path"]),
        row["target"],
        evidence=evidence,
        time_limit=seconds,
    )


def is_right(row, found):
    expected = [float(word) for side in ("lower", "upper") for word in row[side].split()]
    return found.exact and np.allclose(
        [*found.lower.values(), *found.upper.values()], expected, 0, 1e-7
    )


def on_crepo(seconds):
    runs = [
        (row, *timed(lambda row=row: answer(row, seconds), repeats=1))
        for row in queries("crepo.tsv")
    ]
    times = [spent for _, _, spent in runs]
    return {
        "row": [
            len(runs),
            sum(is_right(row, found) for row, found, _ in runs),
            max(times),
            sum(times),
        ]
    }


def run_crepo(options):
    row = isolated(on_crepo, options.seconds, seconds=1800)["row"]
    show("CREPO", ["queries", "exact and right", "most seconds", "seconds in all"], [row])


def on_loop(row, seconds):
    found, state = answer(row, seconds), row["state"]
    low, high = float(row["lower"] or "inf"), float(row["upper"] or "-inf")
    true = found.lower[state] <= low + 1e-7 and found.upper[state] >= high - 1e-7
    if row["how"] != "attained":
        true = (
            true
            and found.inner_lower[state] >= low - 1e-7
            and found.inner_upper[state] <= high + 1e-7
        )
    widths = [
        b[state] - a[state]
        for a, b in ((found.inner_lower, found.inner_upper), (found.lower, found.upper))
    ]
    return {
        "row": [
            row["file"][6:],
            row["evidence"],
            row["how"] != "attained",
            widths[1] - widths[0] < 1e-9,
            true,
            *widths,
            found.seconds,
        ]
    }


def run_loops(options):
    rows = each(
        lambda row: isolated(on_loop, row, options.seconds)["row"],
        queries("loops.tsv", generated.loops()),
        options.jobs,
    )
    show(
        "Loops",
        ["file", "evidence", "known", "exact", "true", "inner width", "outer width", "seconds"],
        rows,
    )


def value_vectors(moves, signals, rewards, horizon, discount=0.95):
    """Value iteration. Per action, the arrays are over (state, next), (next, signal) and state."""
    state = Variable("state", map(str, range(len(rewards[0]))))
    vectors = np.zeros((1, state.size))
    for _ in range(horizon):
        plans = []
        for move, signal, reward in zip(moves, signals, rewards, strict=True):
            sets = [
                [Table([state], v) for v in discount * (vectors * seen) @ move.T]
                for seen in signal.T
            ]
            plans += valalg.solve(
                MaxSum(), [[Table([state], reward)], *sets], keep=[state], covering=Convex()
            ).valuations
        vectors = np.array([table.values for table in Convex().apply(MaxSum(), plans)])
    return vectors


def tiger():
    even = np.full((2, 2), 0.5)
    hearing = np.array([[0.85, 0.15], [0.15, 0.85]])
    return (
        [np.eye(2), even, even],
        [hearing, even, even],
        np.array([[-1.0, -1], [-100, 10], [10, -100]]),
    )


def random_pomdp(states):
    draw = np.random.default_rng(states)
    return (
        draw.dirichlet([0.2] * states, (3, states)),
        draw.dirichlet([0.5] * 2, (3, states)),
        draw.normal(size=(3, states)),
    )


def on_pomdp(states, horizon):
    model = random_pomdp(states) if states else tiger()
    vectors, seconds = timed(lambda: value_vectors(*model, horizon), repeats=1)
    return {
        "row": [
            states or "tiger",
            horizon,
            len(vectors),
            f"{vectors.mean(axis=1).max():.12g}",
            seconds,
        ]
    }


def run_pomdps(options):
    rows = [
        isolated(on_pomdp, *case).get("row", [*case, "", "", "over 60"])
        for case in ((0, 100), (4, 20), (6, 5), (8, 6), (11, 4), (13, 4), (13, 5))
    ]
    show("POMDPs", ["states", "horizon", "vectors", "value at an even belief", "seconds"], rows)
