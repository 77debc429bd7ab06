"""The search for an order, and orders that follow a tree decomposition."""

import itertools
import math
import random
import sys
import types

import pytest

from valalg import InputError, MemoryLimitError, Variable, limits, plan
from valalg.core.planning import best

NAMED = ["min_fill", "weighted_min_fill", "min_size", "min_set_size"]
A, B, C, D = (Variable(name, ("0", "1")) for name in "abcd")
CHAIN = [(A, B), (B, C), (C, D)]


def variable(name, size):
    return Variable(str(name), size and map(str, range(size)))


def random_scopes(seed, count, sizes):
    draw = random.Random(seed)
    among = [variable(k, draw.choice(sizes)) for k in range(count)]
    return [[v, *draw.sample(among[:k], min(k, draw.randint(1, 2)))] for k, v in enumerate(among)]


def grid(rows, columns, size=2):
    at = {place: variable(place, size) for place in itertools.product(range(rows), range(columns))}
    pairs = [((i, j), place) for i, j in at for place in [(i + 1, j), (i, j + 1)] if place in at]
    random.Random(0).shuffle(pairs)
    return [(at[a], at[b]) for a, b in pairs]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("ordering", NAMED[:3])
def test_each_pick_has_the_least_score_when_counted_afresh(ordering, seed):
    scopes = random_scopes(seed, 40, [1, 2, 3, 5])
    around = {v: {w for s in scopes if v in s for w in s} - {v} for s in scopes for v in s}

    def score(v):
        missing = [(a, b) for a, b in itertools.combinations(around[v], 2) if a not in around[b]]
        table = math.prod(w.size for w in around[v])
        weighted = sum(a.size * b.size for a, b in missing)
        return {"min_fill": len(missing), "weighted_min_fill": weighted}.get(ordering, 0), table

    for v in plan(scopes, ordering=ordering).order:
        assert score(v) == min(map(score, around))
        for w in (clique := around.pop(v)):
            around[w] = (around[w] | clique) - {v, w}


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("sizes", [[2], [2, 3, 7], [None]], ids=["bits", "mixed", "no states"])
def test_best_is_never_costlier_than_a_named_heuristic(sizes, seed):
    scopes = random_scopes(seed, 14 + 7 * seed, sizes)
    members = [1 + k % 3 for k in range(len(scopes))]
    ours, *theirs = (plan(scopes, ordering=o, set_sizes=members) for o in ["best", *NAMED])
    cost = "width" if sizes == [None] else "total_cells"
    assert getattr(ours, cost) <= min(getattr(other, cost) for other in theirs)


@pytest.mark.parametrize("seed", range(20))
def test_a_small_problem_gets_the_plan_of_min_fill(seed):
    scopes = random_scopes(seed, 8, [2, 3])
    assert plan(scopes) == plan(scopes, ordering="min_fill")


def test_the_search_sweeps_a_long_graph_without_a_clock(monkeypatch):
    scopes = grid(8, 24, size=5)
    found = plan(scopes)
    assert found.width <= 9 < plan(scopes, ordering="min_fill").width
    ticks = itertools.count(step=1000)
    monkeypatch.setattr(limits, "time", types.SimpleNamespace(monotonic=ticks.__next__))
    assert plan(scopes) == found


def test_the_search_serves_variables_without_states():
    scopes = grid(7, 12, size=None)
    assert plan(scopes).width < min(plan(scopes, ordering=name).width for name in NAMED)


@pytest.mark.parametrize("pairs", [3, 60])
def test_the_search_keeps_to_keep_and_precedence(pairs):
    scopes, draw = grid(8, 10, size=4), random.Random(0)
    among = list(dict.fromkeys(itertools.chain(*scopes)))
    keep, rest = among[:2], among[2:]
    precedence = [sorted(draw.sample(rest, 2), key=rest.index) for _ in range(pairs)]
    order = plan(scopes, keep=keep, precedence=precedence).order
    assert sorted(order, key=rest.index) == rest
    assert all(order.index(a) < order.index(b) for a, b in precedence)


def test_only_a_width_that_every_heuristic_passes_is_refused():
    scopes = grid(12, 12)
    least, *_, most = sorted(plan(scopes, ordering=name).width for name in NAMED)
    assert plan(scopes, max_width=least).width <= least < most
    with pytest.raises(MemoryLimitError, match="more than 5 variables"):
        plan(scopes, max_width=5)


@pytest.fixture
def slow_clock(monkeypatch):
    """Each look at it takes a millisecond, so that `effort` buys the same on every machine."""
    looks = itertools.count()
    monkeypatch.setattr(limits, "time", types.SimpleNamespace(monotonic=lambda: next(looks) / 1e3))
    return looks


def test_effort_is_spent_and_no_more(monkeypatch, slow_clock):
    monkeypatch.setitem(sys.modules, "goatd", None)
    scopes = grid(7, 12)
    assert plan(scopes, effort=3).total_cells < plan(scopes).total_cells
    assert 3000 < next(slow_clock) < 3100


def test_effort_stays_within_the_time_limit(monkeypatch, slow_clock):
    monkeypatch.setitem(sys.modules, "goatd", None)
    assert len(plan(grid(5, 5), effort=100, time_limit=1).order) == 25
    assert next(slow_clock) < 1000


def test_goatd_alone_improves_on_min_fill(monkeypatch, slow_clock):
    pytest.importorskip("goatd")
    monkeypatch.setattr(best._Search, "_round", lambda *_: [None])
    scopes = grid(12, 12)
    assert plan(scopes, effort=1).width < plan(scopes, ordering="min_fill").width


def test_a_wrong_answer_from_goatd_is_not_used(monkeypatch, slow_clock):
    wrong = types.SimpleNamespace(bags=[[0, 1]], edges=[])
    fake = types.SimpleNamespace(Graph=lambda *_: None, decompose=lambda *_, **__: wrong)
    monkeypatch.setitem(sys.modules, "goatd", fake)
    with pytest.warns(RuntimeWarning, match="goatd gave no decomposition"):
        assert len(plan(grid(5, 5), effort=1).order) == 25


@pytest.mark.parametrize("seed", range(6))
def test_each_bucket_lies_within_a_bag(seed):
    draw, bags, edges = random.Random(seed), [[variable(k, 2) for k in range(4)]], []
    for k in range(4, 30):
        edges.append((parent := draw.randrange(len(bags)), len(bags)))
        bags.append([*draw.sample(bags[parent], draw.randint(1, 3)), variable(k, 2)])
        bags[-1] += [variable(f"{k}.{i}", 2) for i in range(4 - len(bags[-1]))]
    scopes = [pair for bag in bags for pair in itertools.pairwise(bag)]
    keep = draw.choice(bags)[:2]
    named = ({v.name for v in bag} for bag in bags)
    found = plan(scopes, keep=keep, decomposition=(named, iter(edges)))
    assert set(found.steps[-1].scope) == set(keep)
    assert all(any(set(step.scope) <= set(bag) for bag in bags) for step in found.steps)


def test_a_decomposition_may_be_a_forest_and_yields_to_precedence():
    assert plan([(A, B), (C, D)], decomposition=([[A, B], [], [C, D]], [])).width == 1
    order = plan(CHAIN, decomposition=(CHAIN, [(0, 1), (1, 2)]), precedence=[(B, D)]).order
    assert order.index(B) < order.index(D)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decomposition": CHAIN}, "a pair of bags and edges"),
        ({"decomposition": (CHAIN, [(1, 2), (2, 3)])}, r"start at 0, and \(2, 3\) does not"),
        ({"decomposition": (CHAIN, [(0, 1), (1, 1)])}, "must join two of its 3 bags"),
        ({"decomposition": (CHAIN, ["01"])}, "must join two"),
        ({"decomposition": (CHAIN, [(0, 1), (1, 2), (2, 0)])}, "lies on a cycle"),
        ({"decomposition": (CHAIN, [(0, 2), (2, 1)])}, "bags 0 and 1 .* hold 'b', but no path"),
        ({"decomposition": (CHAIN, [(0, 1)])}, "hold 'c', but no path"),
        ({"decomposition": (CHAIN[:2], [(0, 1)])}, "no bag .* holds 'd'"),
        ({"decomposition": ([(A, B), (C, D)], [(0, 1)])}, "all of scope 1: 'b', 'c'"),
        ({"decomposition": ([list("abcde")], [])}, "unknown variable in the decomposition: 'e'"),
        ({"decomposition": ([[A, B, C, D]], []), "effort": 1}, "only one of"),
        ({"ordering": "min_fill", "effort": 1}, "only one of"),
        ({"effort": -1}, "effort must be a number"),
        ({"effort": math.inf}, "finite"),
    ],
)
def test_a_flaw_is_named(options, message):
    with pytest.raises(InputError, match=message):
        plan(CHAIN, **options)


def test_a_published_decomposition(data):
    def lines(name):
        return [line.split() for line in (data / "plans/graphs" / name).read_text().splitlines()]

    scopes = [map(Variable, words) for words in lines("ex005.gr") if words[0] not in "cp"]
    bags = {int(words[1]): words[2:] for words in lines("ex005.td") if words[0] == "b"}
    edges = [(int(w[0]) - 1, int(w[1]) - 1) for w in lines("ex005.td") if w[0].isdigit()]
    assert plan(scopes, decomposition=([bags[k] for k in sorted(bags)], edges)).width == 7
