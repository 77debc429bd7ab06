"""From a model to any algebra and back."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given

import valalg
from instances import limid, map_inference
from instances.semiring import MinPlus, SumProduct
from tests import oracles
from tests.algebras import FourMethods, Hostile, Untouchable
from tests.benchmarks.newcomer import Expected, Exponential
from tests.limid.test_solving import restricted, tangled_by
from tests.map_inference.test_map import queries
from valalg import CapabilityError, InputError, MemoryLimitError, Policies, Table, Variable

X, Y, Z = (Variable(name, ("0", "1", "2")) for name in "xyz")


def worth(diagram, best):
    return oracles.worth(diagram, oracles.rules(diagram, limid.strategy_of(diagram, best)))


@given(restricted())
def test_a_diagram_in_a_newcomers_algebra(diagram):
    sets = limid.sets_of(diagram, value=lambda _, u: (1, u + 10))
    best = valalg.optimize(Expected(), sets, score=lambda a: float(a[1]))
    assert best.optimal
    assert best.value - 10 * len(diagram.values) == pytest.approx(oracles.best_worth(diagram))
    assert worth(diagram, best) == pytest.approx(oracles.best_worth(diagram))


@given(restricted())
def test_single_tables_and_a_result_of_solve(diagram):
    sets = limid.sets_of(diagram, chance=lambda p: p, value=lambda _, u: math.e ** (-u / 5))
    every = oracles.worlds(diagram)

    def cost(rules):
        followed = oracles.outcomes(diagram, rules, every)
        return sum(p * math.exp(-sum(us.values()) / 5) for _, p, us in followed)

    result = valalg.solve(Exponential(), sets)
    strategy = limid.strategy_of(diagram, result.policies[0])
    least = min(map(cost, oracles.strategies(diagram)))
    assert cost(oracles.rules(diagram, strategy)) == pytest.approx(least)


class WithRules(Hostile):
    def rule(self, variable, state, row):
        def cell(*states):
            return float(states[:-1] != tuple(row.values()) or states[-1] == state)

        return Untouchable(Table.of([*row, variable], cell))


@pytest.mark.parametrize("seed", range(8))
def test_policies_in_an_algebra_without_tables(seed):
    diagram = tangled_by(seed)
    first = diagram[diagram.decisions[-1]]
    diagram = diagram.with_forbidden(first.name, lambda *row: ["0"] if "1" in row else [])
    sets = limid.sets_of(diagram, chance=Untouchable, value=lambda _, u: Untouchable(2.0**u))
    every, algebra = oracles.worlds(diagram), WithRules()

    def gain(rules):
        followed = oracles.outcomes(diagram, rules, every)
        return sum(p * 2 ** sum(us.values()) for _, p, us in followed)

    most = max(map(gain, oracles.strategies(diagram)))
    best = valalg.optimize(algebra, sets, score=algebra.score)
    again = valalg.optimize(algebra, sets, score=algebra.score, start=best, methods=[])
    assert best.optimal
    assert (best.value, again.value) == pytest.approx((most, most))
    assert best.choices == (0,) * len(sets)
    for found in best, again, valalg.solve(algebra, sets).policies[0]:
        assert gain(oracles.rules(diagram, limid.strategy_of(diagram, found))) == pytest.approx(
            most
        )


def test_what_an_algebra_without_tables_needs():
    with pytest.raises(CapabilityError, match=r"add rule\(variable, state, row\)"):
        valalg.solve(FourMethods(SumProduct()), [[Table([X], [1, 2, 3])], Policies(X)])
    seen = [Variable(f"v{k}", ("0", "1")) for k in range(20)]
    sets = [[Untouchable(Table([X], [1, 2, 3]))], Policies(X, seen)]
    with pytest.raises(MemoryLimitError, match="listing the rows of 'x'"):
        valalg.optimize(WithRules(), sets, score=WithRules().score)


@pytest.mark.parametrize("ordering", ["best", ["z", "y", "x"], iter([Z, Y, X])])
def test_choices_that_nothing_depends_on(ordering):
    allowed = Table([Z], [False, False, True])
    sets = [Policies(Z, [Y], allowed=allowed), [Table([X], [1, 5, 2])], Policies(Y, [X])]
    ordering, again = itertools.tee(ordering) if hasattr(ordering, "__next__") else [ordering] * 2
    best = valalg.optimize(SumProduct(), sets, ordering=ordering, precedence=[(Z, X)])
    result = valalg.solve(SumProduct(), sets, ordering=again)
    assert (best.value, best.optimal, float(result.valuations[0])) == (8, True, 8)
    for policies in best.policies, result.policies[0]:
        assert policies == {Z: Table([Y], [2, 2, 2]), Y: Table([X], [0, 0, 0])}
    assert valalg.optimize(SumProduct(), sets, start=best).value == 8


def test_mistakes_are_named():
    oil = limid.generators.oil_wildcatter()
    with pytest.raises(InputError, match="node 'Cost': the function gave None"):
        limid.sets_of(oil, value=lambda name, u: None)
    with pytest.raises(InputError, match="no policy for 'Test'"):
        limid.strategy_of(oil, valalg.optimize(SumProduct(), [[Table([X], [1, 2, 3])]]))
    with pytest.raises(InputError, match="an answer of optimize"):
        limid.strategy_of(oil, 3)
    with pytest.raises(InputError, match="expected a Diagram"):
        limid.sets_of("oil.xml")


def test_arithmetic_with_plain_numbers():
    table = Table([X], [1, 2, 4])
    assert (1 - table, -table) == (Table([X], [0, -1, -3]), Table([X], [-1, -2, -4]))
    assert (table / 2, table**2) == (Table([X], [0.5, 1, 2]), Table([X], [1, 4, 16]))
    assert 2**table == Table([X], [2, 4, 16])


@given(queries())
def test_a_network_in_any_algebra(problem):
    network, query, evidence = problem
    names = [name for name in network.variables if name not in evidence] if query is None else query
    joint = oracles.joint_by_query(network, names, evidence)
    sets = map_inference.sets_of(network, query=query, evidence=evidence)
    best = valalg.optimize(SumProduct(), sets)
    states = map_inference.assignment_of(network, best)
    assert list(states) == names
    assert (best.value, joint[tuple(states.values())]) == pytest.approx([max(joint.values())] * 2)


def test_a_network_as_costs():
    lawn = map_inference.NetworkBuilder().chance("Rain", ["no", "yes"], [0.8, 0.2])
    lawn = lawn.chance("Wet", ["no", "yes"], [[0.9, 0.1], [0.1, 0.9]], given="Rain").build()
    sets = map_inference.sets_of(
        lawn, factor=lambda p: Table(p.variables, -np.log(p.values)), evidence={"Wet": "yes"}
    )
    assert map_inference.assignment_of(lawn, valalg.optimize(MinPlus(), sets)) == {"Rain": "yes"}
