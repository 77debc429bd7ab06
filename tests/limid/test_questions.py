import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from instances import limid
from instances.limid import generators
from instances.limid.testing import diagrams
from tests import oracles
from valalg import InputError, graphs

BIT = ["0", "1"]


def weighed(diagram, evidence):
    worlds = [
        (world, p * oracles.likelihood(evidence, world), utilities)
        for world, p, utilities in oracles.worlds(diagram)
    ]
    return [entry for entry in worlds if entry[1]]


@given(diagrams(), st.integers(0, 10**6))
def test_the_best_strategy_given_evidence(diagram, seed):
    parents = {node.name: node.parents for node in diagram}
    free = [
        n for n in diagram.chances if graphs.ancestors(parents, [n]).isdisjoint(diagram.decisions)
    ]
    evidence = oracles.drawn_evidence({name: diagram[name].states for name in free}, seed)
    worlds = weighed(diagram, evidence)
    if not worlds:
        with pytest.raises(InputError, match="probability 0"):
            limid.solve(diagram, evidence=evidence)
        return

    def worth(rules):
        mass = sum(p for _, p, _ in oracles.outcomes(diagram, rules, worlds))
        return oracles.worth(diagram, rules, worlds) / mass

    found = limid.solve(diagram, evidence=evidence)
    best = pytest.approx(max(map(worth, oracles.strategies(diagram))), abs=1e-9)
    assert (found.value, worth(oracles.rules(diagram, found.strategy)), found.optimal) == (
        best,
        best,
        True,
    )


def test_evidence_that_a_decision_influences_is_refused():
    with pytest.raises(InputError, match="'Test' influences"):
        limid.solve(generators.oil_wildcatter(), evidence={"Result": "open"})


@given(diagrams(), st.integers(0, 10**6), st.sampled_from([0.013, 0.277, 0.501, 0.949, 1]))
def test_soft_evidence_quantiles_and_cvar(diagram, seed, level):
    strategy = limid.solve(diagram).strategy
    evidence = oracles.drawn_evidence(
        {n.name: n.states for n in diagram if n.kind != "value"}, seed
    )
    worlds = oracles.outcomes(diagram, oracles.rules(diagram, strategy), weighed(diagram, evidence))
    if worlds:
        analysis = limid.Analysis(diagram, strategy, evidence=evidence)
        totals, p = np.array([(sum(u.values()), p) for _, p, u in worlds]).T
        assert analysis.evidence_probability == pytest.approx(p.sum())
        p = p / p.sum()
        quantile = min(t for t in totals if p[totals <= t].sum() >= level - 1e-12)
        cvar = max(t - p @ np.maximum(t - totals, 0) / level for t in totals)
        found = analysis.expected_utility, analysis.quantile(level), analysis.cvar(level)
        assert found == pytest.approx((p @ totals, quantile, cvar), abs=1e-8)


def test_a_level_that_is_reached_exactly():
    analysis = limid.Analysis(oil := generators.oil_wildcatter(), limid.solve(oil).strategy)
    assert [analysis.quantile(level) for level in (0.2, 0.61, 0.82, 0.83)] == [-80, -10, 40, 190]
    with pytest.raises(InputError, match="above 0"):
        analysis.cvar(0)


@pytest.mark.parametrize(
    ("evidence", "message"),
    [
        ([1, 2], "3 likelihoods"),
        ({"wet": -1}, "at least 0"),
        ({"damp"}, "'damp'"),
        (set(), "probability 0"),
    ],
)
def test_bad_evidence(evidence, message):
    with pytest.raises(InputError, match=message):
        limid.solve(generators.oil_wildcatter(), evidence={"Oil": evidence})


def test_a_random_policy_leaves_the_others_to_solve():
    oil = generators.oil_wildcatter()
    mixed = oil.with_random_policy("Test", {"yes": 0.25, "no": 0.75})
    assert mixed.decisions == ("Drill",)
    assert limid.solve(mixed).value == pytest.approx(0.25 * 22.5 + 0.75 * 20)


def one_pass(diagram, order):
    """The value of best responses in this order, from policies that try everything."""
    tables = {
        name: dict.fromkeys(diagram[name].states, 1 / len(diagram[name].states)) for name in order
    }
    strategy = {name: lambda *_, own=own: own for name, own in tables.items()}
    for name in order:
        rows = limid.Analysis(diagram, strategy).rows(name)
        rule = {
            tuple(row.observed.values()): (*row.best, diagram[name].states[0])[0] for row in rows
        }
        strategy[name] = lambda *states, rule=rule: rule[states]
    return limid.expected_utility(diagram, strategy)


def test_on_a_soluble_diagram_one_pass_is_optimal():
    verdicts = set()
    for seed in range(25):
        diagram = generators.random_diagram(3, 3, decision_cells=4, chance_cells=8, seed=seed)
        verdicts.add(soluble := limid.is_soluble(diagram))
        assert limid.is_soluble(diagram.with_no_forgetting(diagram.decisions))
        if soluble:
            passes = (
                one_pass(diagram, order) for order in itertools.permutations(diagram.decisions)
            )
            assert max(passes) == pytest.approx(limid.solve(diagram).value)
    assert verdicts == {True, False}


def test_signalling_is_not_soluble():
    builder = limid.DiagramBuilder().decision("A", BIT).decision("B", BIT, sees="S")
    builder.chance("S", BIT, [[0.6, 0.4], [0.4, 0.6]], given="A")
    diagram = builder.value("U", [[17, 32], [30, 19]], given=["A", "B"]).build()
    assert (limid.is_soluble(diagram), limid.is_soluble(diagram.with_arc("A", "B"))) == (
        False,
        True,
    )
    assert not limid.is_soluble(generators.pig_breeding(4))
