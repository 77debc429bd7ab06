"""`count_entries` steers the plan, the order of products and the memory limit."""

import itertools
import math
import random

import pytest

import valalg
from instances.semiring import MaxProduct, SumProduct
from tests.algebras import FourMethods
from tests.core.small_models import random_model, worth_of_each
from valalg import InputError, JoinTree, MemoryLimitError, Variable, optimize, solve


class Bags:
    """A valuation is (scope, a count for each row). It notes its largest product."""

    largest = 0

    def scope(self, a):
        return a[0]

    def combine(self, a, b):
        shared, index = a[0] & b[0], {}
        for row, count in b[1].items():
            index.setdefault(_within(row, shared), []).append((row, count))
        rows = {
            row | other: count * times
            for row, count in a[1].items()
            for other, times in index.get(_within(row, shared), ())
        }
        self.largest = max(self.largest, len(rows))
        return a[0] | b[0], rows

    def marginalize(self, a, keep):
        rows = {}
        for row, count in a[1].items():
            rows[_within(row, keep)] = rows.get(_within(row, keep), 0) + count
        return keep, rows

    def leq(self, a, b):
        return all(count <= b[1].get(row, 0) for row, count in a[1].items())

    def count_entries(self, a):
        return len(a[1])


def _within(row, scope):
    return frozenset(pair for pair in row if pair[0] in scope)


def bags(scopes, sizes, states=30, *, listed=True):
    draw, names = random.Random(0), list(map(str, range(states)))
    variable = {name: Variable(name, names if listed else None) for name in "".join(scopes)}

    def bag(scope, size):
        every = list(itertools.product(names, repeat=len(scope)))
        variables = [variable[name] for name in scope]
        rows = [frozenset(zip(variables, row, strict=True)) for row in draw.sample(every, size)]
        return frozenset(variables), dict.fromkeys(rows, 1)

    return list(map(bag, scopes, sizes))


def by_solve(algebra, factors, **options):
    return solve(algebra, [[a] for a in factors], **options).valuations[0]


def by_a_tree(algebra, factors, **options):
    return JoinTree(algebra, factors, **options).marginal([])


def by_optimize(algebra, factors, **options):
    sets = [[a] for a in factors]
    return optimize(algebra, sets, score=lambda a: sum(a[1].values()), **options).valuation


@pytest.mark.parametrize("solver", [by_solve, by_a_tree, by_optimize])
@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("scopes", [["yz", "xy", "zx"], ["wx", "xy", "yz", "zw"]], ids=" ".join)
def test_the_small_relation_goes_first_in_any_list(solver, listed, scopes):
    factors = bags(scopes, [2, 200, 200, 200], listed=listed)
    answers, worst_uncounted = [], 0
    for order in itertools.permutations(factors):
        counted, uncounted = Bags(), Bags()
        answers += [solver(counted, order), by_solve(FourMethods(uncounted), order)]
        assert counted.largest <= 200
        worst_uncounted = max(worst_uncounted, uncounted.largest)
    assert worst_uncounted > 1000
    assert all(answer == answers[0] for answer in answers)


@pytest.mark.parametrize("solver", [by_solve, by_a_tree])
def test_the_order_within_a_bucket_under_a_given_plan(solver):
    factors = bags(["xa", "xb", "xc", "xd", "xe"], [100, 100, 100, 100, 0])
    for shift in range(len(factors)):
        algebra = Bags()
        solver(algebra, factors[shift:] + factors[:shift], ordering=list("xabcde"))
        assert algebra.largest == 0


def test_kept_variables_make_no_cross_product():
    factors = bags(["ab", "cd", "ef", "bc", "de"], [30] * 5)
    algebra, variables = Bags(), frozenset().union(*(a[0] for a in factors))
    by_solve(algebra, factors, keep=variables)
    assert 0 < algebra.largest < 200


@pytest.mark.parametrize("solver", [by_solve, by_a_tree])
def test_the_memory_limit_counts_entries(solver):
    factors = bags(["xy", "yz", "zx"], [600] * 3)  # the first product has 12,000 rows
    with pytest.raises(MemoryLimitError, match="step 1 of 4"):
        solver(Bags(), factors, memory_limit=2e5)
    assert solver(Bags(), factors, memory_limit=1e6) == solver(FourMethods(Bags()), factors)


def test_the_memory_limit_counts_the_entries_of_members():
    first, second, third, fourth = bags(["xy", "xy", "yz", "yz"], [300] * 4)
    sets, keep = [[first, second], [third, fourth]], first[0] | third[0]
    with pytest.raises(MemoryLimitError):
        solve(Bags(), sets, keep=keep, memory_limit=2e5)
    assert len(solve(Bags(), sets, keep=keep, memory_limit=1e6).valuations) == 4


def test_a_tree_goes_on_after_the_limit():
    factors = bags(["xy", "yz", "zx"], [600] * 3)
    tree = JoinTree(Bags(), factors, memory_limit=2e5)
    with pytest.raises(MemoryLimitError):
        tree.marginal([])
    tree.memory_limit = 1e6
    assert tree.marginal([]) == by_solve(Bags(), factors)


@pytest.mark.parametrize("count", [None, -1, math.nan, "3", True])
def test_a_bad_count_is_named(count):
    algebra = FourMethods(Bags())
    algebra.count_entries = lambda a: count
    with pytest.raises(InputError, match="count_entries must be a number that is at least 0"):
        by_solve(algebra, bags(["xy"], [3]))


@pytest.mark.parametrize("fused_from", [1, 2**9])
def test_no_count_changes_an_answer(monkeypatch, fused_from):
    monkeypatch.setattr("valalg.core.planning.products._FEWEST_CELLS_TO_FUSE", fused_from)
    for seed in range(60):
        draw = random.Random(seed)
        tables = random_model(draw, [0, 1, 2, 3])
        algebra = FourMethods(SumProduct())
        algebra.count_entries = lambda a, draw=draw: draw.choice([0, 1, 7, 10**400, math.inf])
        worths = list(worth_of_each(tables, math.prod))
        tree = JoinTree(algebra, tables, memory_limit=math.inf)
        for variable in worths[0][0]:
            expected = [sum(w for at, w in worths if at[variable] == s) for s in variable.states]
            assert tree.marginal([variable]).values.tolist() == expected
            found = by_solve(algebra, tables, keep=[variable], memory_limit=math.inf)
            assert found.values.tolist() == expected


def test_a_dictated_order_of_marginals_is_kept():
    """Sums and maxima do not commute, so no variable may go before its turn."""
    x, y, z = (Variable(name, map(str, range(9))) for name in "xyz")
    draw = random.Random(0)
    tables = [valalg.Table.of(s, lambda *_: draw.randint(1, 9)) for s in ([x, y, z], [x], [x, z])]

    def marginalize(a, keep):
        for variable in [v for v in (x, y, z) if v in a.scope - keep]:
            fold = MaxProduct() if variable == x else SumProduct()
            a = fold.marginalize(a, a.scope - {variable})
        return a

    algebra = FourMethods(SumProduct())
    algebra.marginalize, algebra.count_entries = marginalize, lambda a: a.values.size
    expected = (tables[0] * tables[1] * tables[2]).aligned((x, y, z)).max(axis=0).sum()
    assert by_solve(algebra, tables, ordering=[x, y, z]).values == expected


def test_entries_widen_no_plan_for_little_gain():
    at = {(i, j): Variable(f"{i},{j}") for i in range(9) for j in range(9)}
    edges = [
        frozenset([at[i, j], at[k]]) for i, j in at for k in ((i + 1, j), (i, j + 1)) if k in at
    ]
    algebra = Bags()
    algebra.count_entries = lambda a: 1 + sum(map(ord, "".join(v.name for v in a[0]))) % 3
    assert JoinTree(algebra, [(edge, {}) for edge in edges]).plan.width == valalg.plan(edges).width
