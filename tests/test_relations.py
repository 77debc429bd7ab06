"""Sparse relations, against brute force over their rows."""

import functools
import itertools
import math
import operator
import pickle
import random
import tracemalloc
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import strategies as st

import valalg
from instances.relations import Relation, Sparse, matching
from instances.semiring import Boolean, MaxMin, MaxProduct, MaxSum, MinPlus, Semiring, SumProduct
from valalg import InputError, JoinTree, MemoryLimitError, Table, Variable, solve
from valalg.testing import check_algebra

X, Y = Variable("x", ("a", "b")), Variable("y", ("c", "d", "é"))
COUNTS = Sparse(SumProduct())


def log_sum(a, b):
    return max(a, b) + math.log1p(math.exp(-abs(a - b))) if min(a, b) > -math.inf else max(a, b)


# A semiring, its plus, times and zero in plain Python, and values to draw.
SEMIRINGS = {
    "counts": (SumProduct(), operator.add, operator.mul, 0, [0, 1, 2, 3]),
    "huge counts": (SumProduct(), operator.add, operator.mul, 0, [1, 2**31 - 1, 2**62, 2**70]),
    "fractions": (SumProduct(), operator.add, operator.mul, 0, [Fraction(1, 3), 2]),
    "tiny": (MaxProduct(), max, operator.mul, 0, [0.0, 2.0**-90, 2.0**90]),
    "gains": (MaxSum(), max, operator.add, -math.inf, [-math.inf, -1.5, 0.0, 2.0]),
    "costs": (MinPlus(), min, operator.add, math.inf, [0, 1, 2**62]),
    "bottlenecks": (MaxMin(), max, min, -math.inf, [-1, 0, 3]),
    "truths": (Boolean(), operator.or_, operator.and_, False, [False, True, True]),
    "logs": (valalg.LogSumProduct(), log_sum, operator.add, -math.inf, [-900.0, 0.0, -math.inf]),
}


def random_relations(draw, values):
    """Some are empty, some have no variables, and many repeat rows."""
    variables = [Variable(f"v{i}", ("b", "a", "c")[: draw.randint(1, 3)]) for i in range(5)]
    relations = []
    for _ in range(draw.randint(1, 5)):
        scope = draw.sample(variables, draw.choice([0, 1, 2, 2, 3]))
        rows = [[draw.randrange(v.size) for v in scope] for _ in range(draw.choice([0, *[6] * 12]))]
        relations.append(Relation(scope, rows, [draw.choice(values) for _ in rows]))
    return relations


def by_brute_force(relations, kept, plus, times, zero):
    """Take a row from each relation in every way, and add up the ways that agree."""
    listed = [list(zip(r.named_rows(), r.values.tolist(), strict=True)) for r in relations]
    totals = {}
    for picks in itertools.product(*listed):
        pairs = {
            p
            for r, (row, _) in zip(relations, picks, strict=True)
            for p in zip(r.variables, row, strict=True)
        }
        if len(states := dict(pairs)) == len(pairs):
            key, value = (
                tuple(map(states.get, kept)),
                functools.reduce(times, [v for _, v in picks]),
            )
            totals[key] = plus(totals[key], value) if key in totals else value
    return {key: total for key, total in totals.items() if total != zero}


def as_dict(relation, variables):
    places = [relation.variables.index(variable) for variable in variables]
    rows = [tuple(row[place] for place in places) for row in relation.named_rows()]
    assert len(set(rows)) == len(rows)
    return dict(zip(rows, relation.values.tolist(), strict=True))


def variables_of(relations):
    return list({v: None for relation in relations for v in relation.variables})


@pytest.mark.parametrize("name", SEMIRINGS)
@pytest.mark.parametrize("cramped", [False, True])
@pytest.mark.filterwarnings("error")
def test_marginals_equal_brute_force(monkeypatch, name, cramped):
    if cramped:  # keys are renumbered and crowd their slots, and every step is fused
        monkeypatch.setattr(matching, "_MOST_KEYS", 4)
        monkeypatch.setattr(matching, "_SLOTS_PER_KEY", 0)
        monkeypatch.setattr("valalg.core.planning.products._FEWEST_CELLS_TO_FUSE", 1)
    semiring, *operations, values = SEMIRINGS[name]
    for seed in range(25):
        draw = random.Random(seed)
        relations = random_relations(draw, values)
        variables = variables_of(relations)
        kept = draw.sample(variables, draw.randint(0, len(variables)))
        expected = by_brute_force(relations, kept, *operations)
        expected = pytest.approx(expected) if name == "logs" else expected
        (found,) = solve(Sparse(semiring), [[r] for r in relations], keep=kept).valuations
        assert as_dict(found, kept) == expected, seed
        assert as_dict(JoinTree(Sparse(semiring), relations).marginal(kept), kept) == expected


@pytest.mark.parametrize("name", ["gains", "costs", "bottlenecks", "truths"])
@pytest.mark.parametrize("indexed_from", [0, 100])
def test_solutions_equal_brute_force(monkeypatch, name, indexed_from):
    monkeypatch.setattr("instances.relations.relation._FEWEST_ROWS_TO_INDEX", indexed_from)
    monkeypatch.setattr("valalg.core.planning.products._FEWEST_CELLS_TO_FUSE", 1 + indexed_from)
    semiring, plus, times, zero, values = SEMIRINGS[name]
    for seed in range(25):
        relations = random_relations(random.Random(seed), values)
        variables = variables_of(relations)
        worths = by_brute_force(relations, variables, plus, times, zero)
        best = functools.reduce(plus, worths.values(), zero)
        found = JoinTree(Sparse(semiring), relations).solutions()
        found = [tuple(map(states.get, variables)) for states in found]
        assert sorted(found) == sorted(row for row, worth in worths.items() if worth == best)


@pytest.mark.parametrize("name", ["counts", "costs", "truths"])
def test_it_passes_the_kit(name):
    semiring, *_, values = SEMIRINGS[name]

    @functools.cache
    def relations(scope):
        variables = sorted(scope, key=lambda variable: variable.name)
        row = st.tuples(*[st.sampled_from(variable.states) for variable in variables])
        rows = st.lists(st.tuples(row, st.sampled_from(values)), max_size=4)
        return rows.map(
            lambda rows: Relation(variables, [r for r, _ in rows], [v for _, v in rows])
        )

    report = check_algebra(Sparse(semiring), relations, examples=16)
    assert report.ok, str(report)
    assert report["possible_states: all of them"].status == "passed"


def test_sets_of_relations_are_pruned():
    options = [Relation([X], rows) for rows in ([], [["a"]], [["a"], ["a"]], [["b"]])]
    result = solve(COUNTS, [options, [Relation([X, Y], [("a", "c"), ("b", "d")])]], keep=[Y])
    assert result.choices == ((2, 0), (3, 0))


@pytest.fixture(scope="module")
def millions():
    states = tuple(map(str, range(10**6)))
    return [Variable(name, states) for name in "abcde"]


def test_a_million_states_and_scopes_past_2_to_the_63(millions):
    a, b, c, d, e = millions
    rows = np.random.default_rng(0).integers(10**6, size=(500, 5))
    rows[1:5] = rows[0]
    rows[[1, 2, 3, 4], [0, 1, 2, 3]] = 999_999  # each differs from the first in one place
    left, right = Relation([a, b, c, d], rows[:, :4]), Relation([e, d, c, b, a], rows[:300, ::-1])
    tree = JoinTree(COUNTS, [left, right])
    expected = sorted(tuple(map(str, row)) for row in rows[:300].tolist())
    assert tree.marginal([]).values.tolist() == [300]
    assert sorted(as_dict(tree.marginal(millions), millions)) == expected
    solutions = JoinTree(Sparse(Boolean()), [left, right]).solutions()
    assert sorted(tuple(map(states.get, millions)) for states in solutions) == expected
    assert {tuple(map(states.get, millions)) for states in tree.samples(20)} <= set(expected)
    assert Relation([a], [["999999"], ["7"]]).rows.tolist() == [[999_999], [7]]
    with pytest.raises(InputError, match="row 0: unknown state of 'a': 'million'; choose from"):
        Relation([a], [["million"]])
    with pytest.raises(MemoryLimitError):
        COUNTS.to_table(left)


def test_no_message_of_a_path_pairs_unrelated_rows(millions):
    diagonal = np.arange(20_000).repeat(2).reshape(-1, 2)
    relations = [Relation(pair, diagonal) for pair in itertools.pairwise(millions)]
    tree = JoinTree(COUNTS, relations, memory_limit=2e7)
    for variables in *([v] for v in millions), *itertools.pairwise(millions):
        assert tree.marginal(variables).values.tolist() == [1] * 20_000


def test_a_tree_follows_replacements():
    plus, times, zero, values = SEMIRINGS["counts"][1:]
    for seed in range(25):
        draw = random.Random(seed)
        relations = random_relations(draw, values)
        tree = JoinTree(COUNTS, relations)
        for index, old in enumerate(relations):
            relations[index] = Relation(old.variables, old.rows[1:], old.values[1:] + 1)
            tree.replace(index, relations[index])
            for kept in {relation.variables for relation in relations}:
                expected = by_brute_force(relations, kept, plus, times, zero)
                assert as_dict(tree.marginal(kept), kept) == expected
        for relation, rest in zip(relations, valalg.complements(COUNTS, relations), strict=True):
            whole = relation if rest is None else COUNTS.combine(relation, rest)
            assert COUNTS.to_table(whole) == COUNTS.to_table(tree.marginal(relation.variables))


def test_samples_follow_the_values():
    relations = [
        Relation([X, Y], [("a", "é"), ("b", "é"), ("b", "c")], [1, 2, 5]),
        Relation([Y], [["é"]] * 2 + [["c"]]),
    ]
    counts = Counter((s[X], s[Y]) for s in JoinTree(COUNTS, relations).samples(4400))
    assert counts == pytest.approx({("a", "é"): 800, ("b", "é"): 1600, ("b", "c"): 2000}, abs=130)
    with pytest.raises(InputError, match="nothing to sample"):
        JoinTree(COUNTS, [*relations, Relation([X], [])]).samples(1)


def crowded_triangle(rows):
    """Every row meets every other in each first join."""
    x, y, z = (Variable(name, map(str, range(rows))) for name in "xyz")
    star = np.column_stack([np.arange(rows), np.zeros(rows, int)])
    return [Relation(scope, np.vstack([star, star[:, ::-1]])) for scope in ([x, y], [y, z], [z, x])]


@pytest.mark.parametrize(
    "call",
    [
        lambda r: solve(COUNTS, [[a] for a in r], memory_limit=1e6),
        lambda r: solve(COUNTS, [[a, a] for a in r], memory_limit=1e6),
        lambda r: solve(
            COUNTS,
            [[r[0], Relation(r[0].variables, [(1, 1)])], r[1:2]],
            keep=variables_of(r),
            memory_limit=1e6,
        ),
        lambda r: JoinTree(COUNTS, r, memory_limit=1e6).marginal([]),
    ],
)
def test_a_join_past_the_limit_is_refused_before_it_is_made(call):
    relations = crowded_triangle(2000)
    tracemalloc.start()
    try:
        with pytest.raises(MemoryLimitError, match=r"step \d.* past the memory limit of 1 MB"):
            call(relations)
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


def test_outside_a_solver_the_default_limit_holds():
    first, second, _ = crowded_triangle(10**5)
    with pytest.raises(MemoryLimitError, match="past the memory limit of 2,000 MB"):
        COUNTS.combine(first, second)


def test_a_sum_of_many_stays_exact():
    many = Relation([X], [[0]] * 4, np.full(4, 2**62))
    assert COUNTS.marginalize(many, frozenset()).values.tolist() == [2**64]
    for values in [2**63, 1], [2**63, -1], [2**53 + 1, 0.5], np.array([2**63, 1], np.uint64):
        assert Relation([X], [[0], [1]], values).values.tolist() == list(values)
    truths = Relation([X], [[0], [1]], [True, True])
    assert COUNTS.marginalize(COUNTS.combine(truths, truths), frozenset()).values.tolist() == [2]
    small = Relation([X], [[0]], np.array([200], np.uint8))
    assert COUNTS.combine(small, small).values.tolist() == [40_000]


def test_underflow_is_not_silent():
    tiny = Relation([X], [[0]], [1e-200])
    with pytest.warns(RuntimeWarning, match="underflowed"):
        assert not solve(COUNTS, [[tiny], [tiny]]).exact


@pytest.mark.parametrize("name", SEMIRINGS)
def test_to_and_from_tables(name):
    semiring, plus, _, zero, values = SEMIRINGS[name]
    algebra, draw = Sparse(semiring), random.Random(0)
    for scope in [], [X], [Y, X]:
        table = Table.of(scope, lambda *_: draw.choice([zero, *values]))
        relation = algebra.from_table(table)
        assert len(relation.values) == np.count_nonzero(table.values != zero)
        assert algebra.to_table(relation) == table
    twice = algebra.to_table(Relation([X], [["b"], ["b"]], values[1:2] * 2))
    assert twice.values.tolist() == [zero, plus(values[1], values[1])]


def test_a_semiring_of_your_own():
    semiring = Semiring(math.gcd, operator.mul)
    with pytest.raises(InputError, match="give it as zero="):
        Sparse(semiring)
    sets = [[Relation([X], [[0], [1]], [4, 6])], [Relation([X], [[0], [1]], [2**62, 4])]]
    assert solve(Sparse(semiring, zero=0), sets).valuations[0].values.tolist() == [8]

    class Doubling(SumProduct):
        def marginalize_cells(self, a, axes):
            return (2 * a[0].sum(axes),)

    for wrong in Doubling(), SumProduct, None:
        with pytest.raises(InputError, match="Sparse needs a Semiring"):
            Sparse(wrong)
    with pytest.raises(InputError, match="takes a Relation, not a Table"):
        solve(COUNTS, [[Table([X], [1, 2])]])


def test_a_relation_is_its_own_copy_and_cannot_change():
    rows, values = np.array([[1, 2], [0, 0]]), np.array([0.5, 2.0])
    relation = Relation([X, Y], rows, values)
    rows[:], values[:] = 0, 0
    assert repr(relation) == "Relation([x, y], [('b', 'é'), ('a', 'c')], [0.5, 2.0])"
    assert repr(pickle.loads(pickle.dumps(relation))) == repr(relation)
    assert Relation([X, Y], iter([("b", "e\u0301"), [0, np.int8(0)]])).rows.tolist() == [
        [1, 2],
        [0, 0],
    ]
    with pytest.raises(ValueError, match="read-only"):
        relation.rows[0, 0] = 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, []), "must be a sequence of Variables"),
        (([X, X], []), "its variables must differ"),
        (([Variable("real")], []), "have listed states"),
        (([X], None), r"a relation over \[x\]: rows must be a sequence of rows"),
        (([X], [0, 1]), "row 0 must be a tuple with a state for each variable, not 0"),
        (([X, Y], ["ac"]), "row 0 must be a tuple"),
        (([X, Y], [(0, 0), (0,)]), "row 1 must be a tuple"),
        (([X, Y], np.zeros((2, 3), int)), "row 0 must be a tuple"),
        (([X], np.array(1)), "rows must be a sequence of rows"),
        (([X, Y], [(0, 3)]), "row 0: a state of 'y' is a name, or a position from 0 to 2, not 3"),
        (([X, Y], np.array([(0, 0), (-1, 0)])), "row 1: a state of 'x' .* not -1"),
        (([X], np.array([[2**64 - 1]], np.uint64)), "row 0: a state of 'x'"),
        (([X], [[0.5]]), "not 0.5"),
        (([X], [[True]]), "not True"),
        (([X], [["A"]]), "row 0: unknown state of 'x': 'A'; did you mean 'a'"),
        (([X], [[0]], [1, 2]), "a number for each of the 1 rows"),
        (([X], [[0]], 1), "a number for each of the 1 rows"),
        (([X], [[0]], [math.nan]), "not NaN"),
        (([X], [[0]], ["1"]), "must be a real number"),
        (([X], [[0]], [None]), "must be a real number"),
        (([X], [[0]], [[1]]), "must be a real number"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Relation(*arguments)
