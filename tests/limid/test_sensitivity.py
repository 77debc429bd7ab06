import itertools
import json
import random
from fractions import Fraction

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import valalg
from instances import limid
from instances.limid.testing import diagrams
from tests import oracles
from tests.depth import repeats
from tests.test_noisy import guard, worth_of_guard
from valalg import InputError, Table
from valalg.drawing import plot_pieces, plot_tornado
from valalg.search import Line, best_lines

OIL = limid.generators.oil_wildcatter()


def exact_corners(lines):
    """Walk along the upper envelope of some (at 0, at 1) pairs of fractions."""
    share, now, corners = Fraction(0), max(lines), []
    while steeper := [(a, b) for a, b in lines if b > now[1]]:
        meets = {(a, b): (now[0] - a) / (now[0] - a + b - now[1]) for a, b in steeper}
        share = min(meets.values())
        now = max((line for line in steeper if meets[line] == share), key=lambda line: line[1])
        corners.append(share)
    return corners


@pytest.mark.parametrize("seed", range(repeats(30, 500)))
def test_the_envelope_of_lines_with_ties(seed):
    draw = random.Random(seed)
    pairs = [(x, draw.randint(-1, 1) - x * abs(x) // 4) for x in draw.choices(range(-3, 12), k=9)]
    lines = [Line(pair, (9, 9), None) for pair in pairs]
    found = best_lines(lambda share: max(draw.sample(lines, 9), key=lambda own: own.at(share)))
    assert [start for start, _ in found[1:]] == exact_corners(
        [tuple(map(Fraction, p)) for p in pairs]
    )


def redrawn(diagram, names, seed):
    draw, nodes = np.random.default_rng(seed), []
    for node in diagram:
        if node.name in names:
            cells = draw.integers(0, 5, node.table.values.shape) * 1.0
            if node.kind == "chance":
                cells[..., 0] += ~cells.any(axis=-1)
                cells /= cells.sum(axis=-1, keepdims=True)
            node = attrs.evolve(node, table=Table(node.table.variables, cells))
        nodes.append(node)
    return limid.Diagram(nodes)


def check(found, low, high):
    worlds = oracles.worlds(low), oracles.worlds(high)

    def line(rules):
        return np.array([oracles.worth(low, rules, own) for own in worlds])

    every = np.array([line(rules) for rules in oracles.strategies(low)])
    assert found.exact
    assert [0, *found.thresholds, 1] == [found.pieces[0].start, *(p.end for p in found.pieces)]
    lines = [line(oracles.rules(low, piece.strategy)) for piece in found.pieces]
    for piece, own in zip(found.pieces, lines, strict=True):
        assert piece.start < piece.end
        for share, value in (piece.start, piece.start_value), (piece.end, piece.end_value):
            best = pytest.approx((every @ [1 - share, share]).max(), abs=1e-9)
            assert (value, own @ [1 - share, share], found.value(share)) == (best,) * 3
    assert all(abs(a - b).max() > 1e-9 for a, b in itertools.pairwise(lines))


@settings(max_examples=repeats(50, 1000))
@given(diagrams(min_nodes=3, max_strategies=64), st.integers(0, 10**6))
def test_against_brute_force(low, seed):
    moving = [random.Random(seed).choice(low.chances)] if seed % 2 and low.chances else low.values
    high = redrawn(low, moving, seed)
    check(limid.sensitivity(low, high), low, high)


def test_many_pieces_against_brute_force():
    pig, counts = limid.generators.pig_breeding(3), []
    for seed in range(6):
        low, high = (redrawn(pig, pig.values, 2 * seed + k) for k in (0, 1))
        check(found := limid.sensitivity(low, high), low, high)
        counts.append(len(found.thresholds))
    assert max(counts) > 2


def choice(*utilities):
    builder = limid.DiagramBuilder().decision("D", list("abc"))
    return builder.value("U", list(utilities), given="D").build()


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_a_huge_penalty_hides_no_piece(scale):
    low, high = choice(*np.multiply([10, 5, -1e20], scale)), choice(0, 9 * scale, 10 * scale)
    assert limid.sensitivity(low, high).thresholds == pytest.approx([5 / 14])
    assert limid.sensitivity(high, low).thresholds == pytest.approx(
        [1e-20, 9 / 14], rel=1e-12, abs=0
    )


def test_the_same_diagram_twice():
    found = limid.sensitivity(OIL, OIL)
    assert (found.thresholds, found.value_range) == ([], (22.5, 22.5))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (redrawn(OIL, ["Oil", "Result"], 0), r"tables of 2 nodes \('Oil', 'Result'\)"),
        (redrawn(OIL, ["Oil", "Cost"], 0), "tables of 2 nodes"),
        (OIL.with_arc("Oil", "Drill"), "parents of 'Drill'"),
        (OIL.with_forbidden("Test", "no"), "forbidden actions of 'Test'"),
        (OIL.with_random_policy("Test", "no"), "kind of 'Test'"),
        (choice(1, 2, 3), "only one of the diagrams has the node 'Cost'"),
        ("oil.xml", "expected a Diagram"),
    ],
)
def test_other_pairs_are_refused(other, message):
    with pytest.raises(InputError, match=message):
        limid.sensitivity(OIL, other)


def test_one_probability_keeps_the_others_in_proportion():
    def with_prior(row):
        table = Table([OIL.variable("Oil")], row)
        return limid.Diagram(attrs.evolve(n, table=table) if n.name == "Oil" else n for n in OIL)

    found = limid.vary(OIL, "Oil", "dry", between=(0.25, 1))
    check(found, with_prior([0.25, 0.45, 0.3]), with_prior([1, 0, 0]))
    assert found.amounts == pytest.approx(limid.vary(OIL, "Oil", "dry").thresholds)
    assert found.label == "P(Oil=dry)"


def test_one_utility():
    found = limid.vary(OIL, "Cost", given={"Test": "yes"}, between=(-20, 0))
    assert found.corners == [(-20, 20), pytest.approx((-12.5, 20)), (0, 32.5)]
    assert "Cost(Test=yes)" in str(found) + repr(found)
    assert [piece.strategy["Test"].action() for piece in found.pieces] == ["no", "yes"]


def test_one_cause_of_a_hundred():
    found = limid.vary(guard(), "alarm", "on", given={"c0": "on"}, between=(0.9, 0))
    assert found.value(0) == pytest.approx(worth_of_guard())
    assert found.value(1) == pytest.approx(-1)
    assert len(found.thresholds) == 1
    with pytest.raises(InputError, match="the parent of one cause"):
        limid.vary(guard(), "alarm", "on", given={"c0": "on", "c1": "on"})


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["Test"], {}, "a decision has no number"),
        (["Oil"], {}, "name one of two or more states"),
        (["Oil", "dr"], {}, "did you mean 'dry'"),
        (["Oil", "dry"], {"between": (0, 2)}, "from 0 to 1"),
        (["Oil", "dry"], {"given": {"Test": "no"}}, "unknown parent 'Test'"),
        (["Cost"], {}, "between must be two numbers"),
        (["Cost", "yes"], {}, "has no states"),
        (["Cost"], {"between": (0, np.nan)}, "finite"),
    ],
)
def test_bad_ways_to_vary(arguments, options, message):
    with pytest.raises(InputError, match=message):
        limid.vary(OIL, *arguments, **options)


def test_a_limit_withdraws_the_claim_but_the_values_are_true():
    found = limid.vary(OIL, "Cost", given={"Test": "yes"}, between=(-10, 0), time_limit=0)
    assert not found.exact
    assert found.value(0) == limid.expected_utility(OIL, found.pieces[0].strategy)


def test_the_plots():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    found = limid.vary(OIL, "Oil", "dry")
    axes = plot_pieces(found.corners, "$x$")
    assert len(axes.lines) == len(found.pieces) + len(found.thresholds)
    axes = plot_tornado({"wide": (0, 9), "$narrow$": (4, 5), "down": (7, 2)}, base=4.5)
    assert [text.get_text() for text in axes.get_yticklabels()] == ["$narrow$", "down", "wide"]
    assert [(bar.get_x(), bar.get_width()) for bar in axes.patches] == [(4, 1), (2, 5), (0, 9)]
    pyplot.close("all")


def test_the_command(command, tmp_path):
    low, high = tmp_path / "low.json", tmp_path / "high.bifxml"
    limid.write(OIL, low)
    limid.write(other := redrawn(OIL, ["Oil"], 2), high)
    answer = json.loads(command("sensitivity", low, "--towards", high, "--json")[1])
    assert answer["thresholds"] == limid.sensitivity(OIL, other).thresholds != []
    status, out, _ = command(
        "sensitivity", low, "--vary", "Cost", "--given", "Test=yes", "--between", -20, 0
    )
    assert (status, "== Cost(Test=yes) from -12.5 to 0 ==" in out) == (0, True)
    status, _, said = command("sensitivity", low, "--vary", "Cost=yes")
    assert (status, "in --given" in said) == (2, True)


def bet_with_a_bonus():
    builder = limid.DiagramBuilder().chance("C", ["x", "y"], [0.3, 0.7])
    builder.decision("D", ["a", "b"]).decision("E", ["plain", "bonus"])
    builder.value("U", [[0, 100], [1, 2]], given=["D", "C"])
    return builder.value("V", [[0, 0.5], [0, 0]], given=["D", "E"]).build()


@pytest.mark.parametrize("between", [(-1e18, 1e18), (3e18, -1e18), (1e18, 0), (-5, 1e200)])
def test_a_threshold_between_huge_ends(between):
    found = limid.vary(bet_with_a_bonus(), "U", given={"D": "a"}, between=between)
    assert found.exact
    assert pytest.approx(1.2) in found.amounts
    assert all(0 < share < 1 for share in found.thresholds)
    assert found.value(1) == pytest.approx(max(1.7, between[1]))


def test_given_must_be_a_mapping():
    with pytest.raises(InputError, match="given must map parents to their states"):
        limid.vary(bet_with_a_bonus(), "U", given=["D"], between=(0, 1))


def test_ends_with_exponents_on_the_command(command, tmp_path):
    limid.write(bet_with_a_bonus(), path := tmp_path / "bet.json")
    words = "--vary", "U", "--given", "D=a", "--between", "-1e3", "1e3", "--json"
    assert json.loads(command("sensitivity", path, *words)[1])["amounts"] == [pytest.approx(1.2)]


def test_with_no_room_to_evaluate_the_values_are_lower_bounds():
    found = limid.vary(bet_with_a_bonus(), "C", "x", memory_limit=0)
    assert (found.exact, found.evaluated, found.value_range) == (False, False, (0, 0))
    assert "at least" in str(found)


def test_no_repr_steers_the_terminal():
    name = "\x1b[31m"
    builder = limid.DiagramBuilder().chance(name, ["x", "y"], [0.5, 0.5])
    builder.decision("D", ["a", "b"], sees=name).value("U", [[0, 1], [1, 0]], given=[name, "D"])
    found = limid.solve(diagram := builder.build())
    shown = [builder, diagram, diagram[name], found, found.strategy["D"], found.statistics]
    shown += [limid.vary(diagram, name, "x"), valalg.plan([[diagram.variable(name)]])]
    shown += [limid.Analysis(diagram, found.strategy, evidence={name: "x"})]
    assert [own for own in shown if "\x1b" in repr(own) + str(own)] == []
