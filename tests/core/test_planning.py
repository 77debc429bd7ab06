"""Elimination orderings, and the plans that are made from them."""

import os
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from valalg import InputError, MemoryLimitError, Variable, plan, relaxation
from valalg.testing import scopes, variables

A, B, C, D = (Variable(name, ("0", "1")) for name in "abcd")
CHAIN = [(A, B), (B, C), (C, D)]
NAMES = ["min_fill", "weighted_min_fill", "min_size", "min_set_size", "best"]


@pytest.mark.parametrize("ordering", NAMES)
def test_heuristics_eliminate_a_star_from_outside(ordering):
    leaves = [Variable(f"leaf{i}", ("0", "1")) for i in range(200)]
    assert plan([(A, leaf) for leaf in leaves], ordering=ordering).width == 1


def test_each_heuristic_has_its_own_score():
    big = Variable("big", map(str, range(50)))
    ring = [(A, big), (big, B), (B, C), (C, A)]
    assert plan(ring, ordering="weighted_min_fill").order[0] in (big, C)
    clique = [(A, B, big), (A, C), (C, D), (D, B)]
    assert plan(clique, ordering="min_fill").order[0] == big
    assert plan(CHAIN, ordering="min_size").order[0] == A
    assert plan(CHAIN, ordering="min_set_size", set_sizes=[1000, 1, 1]).order[0] == D


@pytest.mark.parametrize("ordering", NAMES)
def test_precedence_is_respected(ordering):
    assert plan(CHAIN, ordering=ordering, precedence=[(B, C), (C, A), (A, D)]).order == (B, C, A, D)


def test_planning_stops_at_a_given_width():
    assert plan(CHAIN, max_width=1).width == 1
    with pytest.raises(MemoryLimitError, match="eliminating 'b' needs a table over more than 1"):
        plan(CHAIN, precedence=[(B, A), (B, C), (B, D)], max_width=1)


def test_a_plan_prints_its_costs():
    assert str(plan(CHAIN, ordering=["b", A, "c"], keep=[D])).splitlines() == [
        "Plan: 4 steps, width 2, largest table 8 cells",
        "step  eliminate  sets      cells  result over",
        "   1  b             2          8  a, c",
        "   2  a             1          4  c",
        "   3  c             2          4  d",
        "   4  (rest)        1          2  d",
        "Fused: work 18 cells, stored at once 6",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ordering": "minfill"}, "choose from 'min_fill', 'weighted_min_fill'"),
        ({"ordering": ["a", "b"]}, "leaves out 'c', 'd'"),
        ({"ordering": list("abcda")}, "repeats 'a'"),
        ({"ordering": list("abcde")}, "unknown variable"),
        ({"ordering": list("abcd"), "precedence": [(B, A)]}, "'b' before 'a'"),
        ({"precedence": [(A, B), (B, A)]}, "cycle"),
    ],
)
def test_bad_orderings(options, message):
    with pytest.raises(InputError, match=message):
        plan(CHAIN, **options)


@given(
    variables(min_count=6, max_count=8, min_states=2).flatmap(
        lambda v: st.lists(scopes(v), min_size=1, max_size=8)
    )
)
def test_relaxed_plans_fit(given_scopes):
    whole = plan(given_scopes)
    room = max(plan([scope]).largest_table for scope in given_scopes)
    narrow, copied = relaxation.split(whole, max_cells=room)
    assert narrow.largest_table <= room
    assert [{copied.get(v, v) for v in scope} for scope in narrow.scopes] == given_scopes
    late = relaxation.postponed(whole, whole.order[::2], max_cells=4 * whole.largest_table)
    assert late.largest_table <= 4 * whole.largest_table


def test_postponing_moves_a_variable_to_the_end():
    late = relaxation.postponed(plan(CHAIN, ordering=list("abcd")), [A], max_cells=8)
    assert late.order == (B, C, D, A)


def test_results_do_not_depend_on_hashing():
    code = (
        "from instances import limid; d = limid.generators.random_diagram(4, 6, seed=1);"
        "found = [limid.solve(d, method=m) for m in ('lve', 'search')];"
        "print([(repr(s.value), str(s.strategy)) for s in found])"
    )
    runs = {
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "123"
    }
    assert len(runs) == 1
