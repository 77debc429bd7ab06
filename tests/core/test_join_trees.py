"""Marginals, replacements and limits of a join tree, against brute force."""

import contextlib
import itertools
import math
import random
from fractions import Fraction

import numpy as np
import pytest

import valalg
from instances.semiring import MaxProduct, SumProduct
from tests.algebras import Counting, FourMethods, Hostile, HostileTables, Untouchable
from tests.core.small_models import BIT, chain, random_model, worth_of_each
from valalg import InputError, JoinTree, MemoryLimitError, Table, TimeLimitError, Variable

X, Y = Variable("x", BIT), Variable("y", BIT)


def marginal_by_listing(tables, variables):
    cells = np.zeros([variable.size for variable in variables], object)
    for states, worth in worth_of_each(tables, math.prod):
        cells[tuple(variable.index(states[variable]) for variable in variables)] += worth
    return Table(variables, cells)


WAYS = {
    "arrays": (SumProduct(), lambda table: table, lambda table: table),
    "four methods": (FourMethods(SumProduct()), lambda table: table, lambda table: table),
    "hostile": (Hostile(), Untouchable, lambda a: a.table),
    "hostile tables": (HostileTables(), Untouchable, lambda a: a.table),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", range(25))
def test_any_marginal_after_any_replacements(way, seed):
    algebra, lift, lower = WAYS[way]
    draw = random.Random(seed)
    cells = [[0, 1, 2, 3], [0.0, 0.5, 3.0], [Fraction(1, 3), 2**70]][seed % 3]
    tables = random_model(draw, cells)
    variables = sorted({v for table in tables for v in table.variables}, key=repr)
    tree = JoinTree(algebra, map(lift, tables))
    for _ in range(12):
        if draw.random() < 0.4:
            index = draw.randrange(-len(tables), len(tables))
            scope = tables[index].variables[::-1]
            tables[index] = Table.of(scope, lambda *_: draw.choice(cells))
            tree.replace(index, lift(tables[index]))
        asked = draw.sample(variables, draw.randint(0, min(4, len(variables))))
        assert lower(tree.marginal(iter(asked))) == marginal_by_listing(tables, asked)
    assert tree.exact


def test_fused_products_give_the_same_marginals():
    draw = np.random.default_rng(0)
    v = [Variable(f"v{i}", ("a", "b", "c")) for i in range(8)]
    tables = [Table(pair, draw.random((3, 3))) for pair in itertools.combinations(v, 2)]
    whole, tree = math.prod(tables), JoinTree(SumProduct(), tables)
    for size in 1, 2, 7:
        for asked in itertools.combinations(v, size):
            assert tree.marginal(asked).isclose(whole.sum_to(asked))


def test_axes_come_as_asked_and_the_answer_is_the_callers():
    tree = JoinTree(SumProduct(), [table := Table([X, Y], [[1.0, 2], [3, 4]])])
    assert tree.marginal([Y, X, Y]).variables == (Y, X)
    assert tree.marginal({Y, X}).variables == (X, Y)
    for asked in [], [X], [Y], [X, Y]:
        tree.marginal(asked).values[...] = 0
    assert (float(tree.marginal([])), table.values.sum()) == (10, 10)


def star(arms):
    ends = [Variable(f"end{i}", BIT) for i in range(arms)]
    return ends, [Table([X, end], [[0.5, 0.5], [0.25, 0.75]]) for end in ends]


def apart(count):
    variables = [Variable(f"x{i}", BIT) for i in range(count)]
    return variables, [Table([v], [0.25, 0.75]) for v in variables] + [Table((), 1.0)] * count


@pytest.mark.parametrize("model", [chain, star, apart])
def test_all_marginals_take_linear_work(model):
    variables, tables = model(1500)
    algebra = Counting(SumProduct())
    tree = JoinTree(algebra, tables)
    assert algebra.combinations == 0
    for variable in variables:
        tree.marginal([variable])
    assert algebra.combinations <= 8 * len(variables)


@pytest.mark.parametrize("length", [20, 400])
def test_a_replacement_costs_little_nearby(length):
    variables, tables = chain(length)
    algebra = Counting(SumProduct())
    tree = JoinTree(algebra, tables)
    for index, distance in itertools.product([2, length // 2, length - 3], [-2, 0, 2]):
        for variable in variables:
            tree.marginal([variable])
        tree.replace(index, tables[index] * 2)
        algebra.combinations = 0
        tree.marginal([variables[index + distance]])
        assert algebra.combinations <= 12
        algebra.combinations = 0
        tree.marginal([variables[index + distance]])
        assert algebra.combinations <= 1


def test_the_total_after_a_replacement_is_read_where_that_was():
    variables, tables = chain(400)
    algebra = Counting(SumProduct())
    tree = JoinTree(algebra, tables)
    before = float(tree.marginal([variables[0]]).sum_to(()))
    tree.marginal([variables[-1]])
    tree.replace(200, tables[200] * 2)
    algebra.combinations = 0
    assert float(tree.marginal([])) == pytest.approx(2 * before)
    assert algebra.combinations <= 12


class Interrupted(Counting):
    every = 7

    def _counted(self, a, b):
        if (self.combinations + 1) % self.every == 0:
            self.combinations += 1
            raise KeyboardInterrupt
        return super()._counted(a, b)


def test_it_goes_on_after_each_interruption():
    variables, tables = chain(60)
    tree, found, attempts = JoinTree(Interrupted(SumProduct()), tables), None, 0
    while found is None:
        attempts += 1
        with contextlib.suppress(KeyboardInterrupt):
            found = tree.marginal(variables[30:32])
    assert 10 < attempts < 40
    assert found.isclose(JoinTree(SumProduct(), tables).marginal(variables[30:32]))


def test_limits_can_be_changed_after_they_are_reached():
    _, tables = chain(60)
    tree = JoinTree(SumProduct(), tables, memory_limit=100)
    with pytest.raises(MemoryLimitError, match=r"step \d+ of 61"):
        tree.marginal([])
    tree.time_limit, tree.memory_limit = 0, None
    with pytest.raises(TimeLimitError, match=r"step \d+ of 61"):
        tree.marginal([])
    tree.time_limit = None
    assert tree.marginal([]) == JoinTree(SumProduct(), tables).marginal([])


def test_outward_messages_give_way_to_the_memory_limit():
    variables, tables = chain(100)
    roomy = JoinTree(SumProduct(), tables)
    # The inward messages take 1,600 bytes, and the outward ones as many.
    tight = JoinTree(SumProduct(), tables, memory_limit=1900)
    for index, variable in enumerate(variables):
        if index % 30 == 0:
            for tree in roomy, tight:
                tree.replace(
                    99 - index, tables[99 - index] * Table([variables[99 - index]], [1, 3])
                )
        assert tight.marginal([variable]) == roomy.marginal([variable])
    assert tight.marginal(variables[::40]) == roomy.marginal(variables[::40])


def test_a_table_too_large_is_refused_before_any_work():
    v = [Variable(f"v{i}", BIT) for i in range(45)]
    tables = [Table(pair, np.ones((2, 2))) for pair in itertools.combinations(v, 2)]
    with pytest.raises(MemoryLimitError, match="a table in step"):
        JoinTree(MaxProduct(), tables, ordering="min_fill").marginal(v[:1])


def test_messages_may_leave_the_range_of_floats():
    tables = [Table([X], [1.0, step]) for step in [1e-200] * 4 + [1e200] * 4]
    tree = JoinTree(SumProduct(), tables)
    for _ in range(2):
        marginal = tree.marginal([X])
        assert (marginal.values.dtype, *marginal.values) == (float, 1, pytest.approx(1))
    assert tree.exact
    tree.replace(-1, Table([X], [1.0, 1e-200]))
    with pytest.warns(RuntimeWarning, match="underflowed"):
        tree.marginal([X])
    assert not tree.exact


def test_a_spoilt_message_is_reported_until_it_is_replaced():
    tiny, one = (Untouchable(Table([X, Y], np.full((2, 2), cell))) for cell in (1e-200, 1.0))
    tree = JoinTree(Hostile(), [tiny, tiny, Untouchable(Table([Y], [1.0, 1.0]))])
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="not reliable"):
            tree.marginal([])
    tree.replace(0, one)
    assert float(tree.marginal([]).table) == 4e-200


def test_bad_arguments_leave_it_as_it_was():
    table = Table([X], [1, 2])
    tree = JoinTree(SumProduct(), [table, table])
    for call, message in [
        (lambda: tree.marginal([Y]), "'y'.* is not a variable of any valuation"),
        (lambda: tree.marginal(X), "variables must be a sequence of Variables"),
        (lambda: tree.marginal(["x"]), "variables must be a sequence of Variables"),
        (lambda: tree.replace(2, table), "from 0 to 1, not 2"),
        (lambda: tree.replace(0, Table([Y], [1, 2])), r"over \[x\], so one over \[y\] cannot"),
        (lambda: JoinTree(SumProduct(), table), "must be a sequence, not one Table"),
        (lambda: JoinTree(SumProduct(), []), "there are no"),
        (lambda: JoinTree(SumProduct(), [table], time_limit=-1), "time_limit"),
        (lambda: JoinTree(SumProduct(), [Table([X], [1, math.nan])]).marginal([X]), "NaN"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert tree.marginal([X]) == Table([X], [1, 4])


def test_it_prints_and_draws_as_its_plan():
    variables, tables = chain(3)
    steps = valalg.plan([table.variables for table in tables], ordering=variables[::-1])
    tree = JoinTree(SumProduct(), tables, ordering=steps)
    assert repr(tree) == "<JoinTree: 5 valuations, 4 steps, width 1, largest table 4 cells>"
    assert str(tree).splitlines()[1:] == str(steps).splitlines()[1:]
    assert (tree.to_dot(), tree.to_mermaid()) == (steps.to_dot(), steps.to_mermaid())
