"""Algebras that are no dense tables, and `optimize` beside `solve`."""

import importlib.util
import itertools

import numpy as np

import valalg
from instances.relations import Relation, Sparse
from instances.semiring import SumProduct
from tests import sharing, steiner
from tests.benchmarks.harness import isolated, show, timed

PATH, TRIANGLE, SQUARE = ["ab", "bc", "cd", "de"], ["ab", "bc", "ca"], ["ab", "bc", "cd", "da"]
SHAPES = {"path": PATH, "triangle": TRIANGLE, "square": SQUARE}


def on_a_grid(side):
    grid = steiner.Grid(8, side, terminals=5)

    def solved(algebra, sets):
        return timed(lambda: valalg.solve(algebra, sets, ordering=grid.vertices), within=15)

    plain, by_dictionaries = solved(steiner.Dictionaries(), grid.dictionaries())
    keyed, by_members = solved(steiner.Keyed(), grid.sets)
    (cost,) = plain.valuations[0][1].values()
    assert cost == keyed.valuations[0][2] == grid.cost_if_connecting(grid.tree(keyed.choices[0]))
    best, by_optimize = timed(
        lambda: valalg.optimize(
            steiner.Keyed(), grid.sets, score=steiner.score, ordering=grid.vertices
        ),
        within=5,
    )
    assert (best.optimal, best.value) == (True, -cost)
    ratios = [by_members / by_dictionaries, by_optimize / by_members]
    return {"row": [side, by_dictionaries, by_members, *ratios]}


def drawn(scopes, sizes, states):
    """Random rows for each scope, and their relations."""
    draw, names = np.random.default_rng(0), tuple(map(str, range(states)))
    variable = {name: valalg.Variable(name, names) for name in set("".join(scopes))}
    rows = [draw.integers(states, size=(size, 2)) for size in sizes]
    return rows, [Relation(map(variable.get, s), r) for s, r in zip(scopes, rows, strict=True)]


def counted(relations):
    (total,) = valalg.solve(Sparse(SumProduct()), [[r] for r in relations]).valuations
    return total.values.sum()


def beside_duckdb(shape, size, states):
    """Neither time includes loading the rows."""
    import duckdb

    scopes = SHAPES[shape]
    rows, relations = drawn(scopes, [size] * len(scopes), states)
    database = duckdb.connect(config={"threads": 1})
    for scope, table in zip(scopes, rows, strict=True):
        database.register("given", dict(zip(scope, table.T.copy(), strict=True)))
        database.execute(f"create table r_{scope} as select * from given")
    query = "select count(*) from " + " natural join ".join(f"r_{scope}" for scope in scopes)
    expected, theirs = timed(lambda: database.execute(query).fetchone()[0], repeats=9, within=3)
    count, ours = timed(lambda: counted(relations), repeats=9, within=3)
    assert count == expected
    return {"row": [shape, size, states, f"{count:,}", ours, theirs, ours / theirs]}


def in_every_order(shape, size, states):
    """Each relation in turn is the small one."""
    scopes, worst = SHAPES[shape], (0, 0, 0)
    for small in range(len(scopes)):
        _, relations = drawn(
            scopes, [size if k != small else 10 for k in range(len(scopes))], states
        )
        orders = itertools.permutations(relations)
        seconds = [timed(lambda order=order: counted(order))[1] for order in orders]
        worst = max(worst, (max(seconds) / min(seconds), min(seconds), max(seconds)))
    return {"row": [shape, size, states, *worst[1:], worst[0]]}


def on_sharing(form, items):
    ratios, seconds = [], []
    for seed, most in itertools.product(range(2), (10, 100, 1000)):
        algebra, sets = sharing.FORMS[form](sharing.utilities(items, seed, most))
        front, plain = timed(lambda a=algebra, s=sets: valalg.solve(a, s), repeats=3)
        best, scored = timed(
            lambda a=algebra, s=sets: valalg.optimize(a, s, score=sharing.average), repeats=3
        )
        assert (best.optimal, best.value) == (True, max(map(sharing.average, front.valuations)))
        ratios.append(scored / plain)
        seconds.append(scored)
    return {"row": [form, items, max(seconds), float(np.median(ratios)), max(ratios)]}


def _table(title, header, function, cases):
    runs = [isolated(function, *case, seconds=300) for case in cases]
    blank = [""] * (len(header) - 1)
    show(title, header, [run.get("row") or [run["error"], *blank] for run in runs])


def run(options):
    header = ["width", "dictionaries", "members", "ratio", "optimize ÷ solve"]
    _table("Steiner trees", header, on_a_grid, [[side] for side in range(3, 7)])
    if importlib.util.find_spec("duckdb"):
        cases = [("path", 100_000, states) for states in (20_000, 50_000, 100_000, 10**6)]
        cases += [("triangle", 50_000, states) for states in (500, 1000, 5000, 50_000)]
        header = ["query", "rows", "states", "answers", "ours", "DuckDB", "ratio"]
        _table("Counting", header, beside_duckdb, cases)
    cases = [("path", 100_000, 20_000), ("triangle", 50_000, 1000), ("square", 50_000, 1000)]
    header = ["query", "rows", "states", "quickest", "slowest", "ratio"]
    _table("With one small relation", header, in_every_order, cases)
    header = ["form", "items", "most seconds", "median ÷ solve", "most ÷ solve"]
    _table("Sharing", header, on_sharing, itertools.product(sharing.FORMS, (15, 18, 20, 30)))
