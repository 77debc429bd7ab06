"""Neither a search nor the whole front keeps the other waiting for long."""

import itertools

import numpy as np
import pytest

from instances.limid import generators
from tests import sharing
from tests.algebras import FourMethods
from tests.benchmarks.newcomer import Exponential, exponential_sets, parts_of
from tests.methods.families import ran
from valalg import optimize, solve
from valalg.methods import DEFAULT
from valalg.methods.any_algebra import whole_sets
from valalg.methods.any_algebra.joins.search import JoinedSearch


def best_by_listing(rows):
    totals = np.zeros((1, 3), int)
    for row in rows:
        totals = np.unique((totals[:, None] + np.diag(row)).reshape(-1, 3), axis=0)
    return (np.sort(totals) @ sharing.WEIGHTS).max()


@pytest.mark.parametrize("form", sharing.FORMS)
def test_a_cheap_front_is_listed_before_any_long_search(form):
    rows = sharing.utilities(16, seed=0, most=6)
    found = optimize(*sharing.FORMS[form](rows), score=sharing.average)
    assert (found.optimal, found.value) == (True, best_by_listing(rows))
    assert (ran(found)[-1], found.nodes) == ("whole_sets", 0)


@pytest.mark.parametrize("search", ["joins", "member_search"])
def test_a_final_search_gives_way_to_a_front_that_the_rounds_could_not_afford(monkeypatch, search):
    allowance = whole_sets.WholeSets._allowance

    def stinted(self, question, forecast, turn):
        return allowance(self, question, forecast, turn) if turn.is_final else 1e6

    monkeypatch.setattr(whole_sets.WholeSets, "_allowance", stinted)
    rows = sharing.utilities(18 if search == "joins" else 8, seed=1, most=10)
    algebra, sets = sharing.as_lists(rows)
    algebra = algebra if search == "joins" else FourMethods(algebra, "join")
    found = optimize(algebra, sets, score=sharing.average, methods=["whole_sets", search])
    assert (found.optimal, found.value) == (True, best_by_listing(rows))
    assert ran(found)[-2:] == [search, "whole_sets"]
    assert found.nodes < 200


def test_alone_it_goes_on_at_any_cost(monkeypatch):
    monkeypatch.setattr("valalg.costs.CELLS_PER_STACKED_MEMBER", 1e12)
    problem = sharing.as_lists(rows := sharing.utilities(8, seed=0))
    found = optimize(*problem, score=sharing.average, methods=["whole_sets"])
    assert (found.optimal, found.value) == (True, best_by_listing(rows))
    short = optimize(*problem, score=sharing.average, methods=["whole_sets"], memory_limit=5e4)
    assert short.stopped == "memory"


def test_a_hopeless_front_is_given_up_early(monkeypatch):
    attempts, start = [], whole_sets._Attempt.__init__
    monkeypatch.setattr(
        whole_sets._Attempt,
        "__init__",
        lambda self, *a: (attempts.append(self), start(self, *a))[1],
    )
    sets = exponential_sets(*parts_of(generators.random_diagram(20, 20, seed=0)))
    found = optimize(Exponential(), sets)
    assert (found.optimal, ran(found)[-1]) == (True, "joins")
    assert attempts
    assert all(attempt._work < attempt._allowance for attempt in attempts)


@pytest.mark.parametrize(("node_cost", "opening"), [(1, "joins"), (1e9, "whole_sets")])
def test_joins_glance_first_only_if_that_is_cheaper_than_the_front(monkeypatch, node_cost, opening):
    monkeypatch.setattr(JoinedSearch, "node_cost", lambda *_: node_cost)
    found = optimize(*sharing.as_lists(sharing.utilities(20, seed=0)), score=sharing.average)
    assert found.optimal
    assert next(step.method for step in found.trace if step.value > -np.inf) == opening


def test_a_front_past_the_memory_limit_leaves_the_rest_their_turns():
    algebra, sets = sharing.as_lists(rows := sharing.utilities(7, seed=0))
    assert len(solve(algebra, sets).valuations) > 100
    found = optimize(algebra, sets, score=sharing.average, memory_limit=5e4)
    assert (found.optimal, found.value) == (True, best_by_listing(rows))
    assert ran(found)[-1] != "whole_sets"


def interrupt(_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({}, "the run ended"),
        ({"time_limit": 0}, "the time ran out"),
        ({"methods": ["joins", "climbing"], "progress": interrupt}, "the run was interrupted"),
    ],
)
def test_explain_names_each_method_that_had_no_turn(monkeypatch, options, reason):
    monkeypatch.setattr("valalg.engine.branching.best_first._SECONDS_BETWEEN_REPORTS", -1)
    calls = itertools.count()
    if "progress" in options:
        options = options | {"progress": lambda state: next(calls) or interrupt(state)}
    found = optimize(*sharing.as_lists(sharing.utilities(8, 0)), score=sharing.average, **options)
    asked = set(options.get("methods", DEFAULT))
    assert asked == {*ran(found), *found.account.passed_over} - {"evaluation"}
    (line,) = [line for line in found.explain().splitlines() if "before their turn" in line]
    assert reason in line
    assert "climbing" in line
    assert set(line.rstrip(".").split(": ")[1].split(", ")).isdisjoint(ran(found))
