"""A user's slip gives a message that says what was expected, and never a proof."""

import itertools
import math
import warnings

import numpy as np
import pytest

from instances import limid, pareto
from instances.limid import generators
from instances.semiring import SumProduct
from tests.algebras import FourMethods
from tests.benchmarks.newcomer import Expected
from tests.depth import repeats
from valalg import InputError, Policies, Table, Variable, optimize, solve
from valalg.drawing import plot_set_sizes

X, Y = Variable("x", ("0", "1")), Variable("y", ("0", "1"))
P, U = Table([X], [0.25, 0.75]), Table([X], [4.0, 8.0])
PATHS = {
    "tables": Expected(),
    "opaque with join": FourMethods(Expected(), "join"),
    "opaque": FourMethods(Expected()),
}
FALLING = {
    "ratio": lambda gain, cost: gain / cost,
    "net": lambda gain, cost: gain - 2 * cost,
    "negated": lambda gain, cost: -cost,
    "cap": lambda gain, cost: gain if cost <= 14 else -math.inf,
    "target": lambda gain, cost: gain - abs(cost - 12) * 3,
}


def of_parts(function):
    return lambda a: function(float(a[1]), float(a[2]))


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("options", [[(10.0, 10.0), (9.0, 1.0)], [(9, 1), (10, 10)]])
def test_a_falling_score_shows_its_two_valuations(path, options):
    shown = r"falls.*9.*1.* scores 9.0, but the greater .*10.*10.* scores 1.0"
    with pytest.warns(RuntimeWarning, match=shown):
        best = optimize(
            PATHS[path], [[(1, *option) for option in options]], score=of_parts(FALLING["ratio"])
        )
    assert (best.optimal, best.stopped, best.upper_bound) == (False, "score", math.inf)
    assert (best.value, options[best.choices[0]]) == (9, (9, 1))


@pytest.mark.parametrize("kind", FALLING)
@pytest.mark.parametrize("path", [*PATHS, "policies"])
@pytest.mark.usefixtures("either_schedule")
def test_a_falling_score_gives_no_false_claim(path, kind):
    warned, seeds = 0, repeats(10, 25)
    for seed in range(seeds):
        amounts = np.random.default_rng(seed).integers(1, 10, (3, 3, 2)).astype(float)
        sets = [[(1, *option) for option in options.tolist()] for options in amounts]
        if path == "policies":
            choices = [Variable(f"d{k}", list("abc")) for k in range(3)]
            pairs = zip(choices, amounts, strict=True)
            sets = [
                [(1, Table([d], options[:, 0]), Table([d], options[:, 1]))] for d, options in pairs
            ]
            sets += map(Policies, choices)
        most = max(FALLING[kind](*sum(picked)) for picked in itertools.product(*amounts))
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            best = optimize(PATHS.get(path, Expected()), sets, score=of_parts(FALLING[kind]))
        assert best.upper_bound >= most - 1e-9, seed
        assert best.optimal != any("falls" in str(warning.message) for warning in said), seed
        warned += not best.optimal
    assert warned > 0.6 * seeds


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("path", PATHS)
def test_a_fall_that_no_choice_leads_to_is_none(path):
    sets = [[(P, 0)], [(1, U), (1, Table([X], [9.0, 7.0]))]]
    best = optimize(PATHS[path], sets, score=lambda a: float(a[1]) / float(a[0]))
    assert (best.optimal, best.value) == (True, 7.5)


@pytest.mark.parametrize("door", [solve, lambda *given: optimize(*given, score=lambda a: a[1])])
def test_a_part_may_be_a_plain_number(door):
    found = door(Expected(), [[(P, 0)], [(1, U), (1.0, 7.5 + 0 * U)], [(1, 2)]])
    valuation = found.valuations[0] if door is solve else found.valuation
    assert list(map(float, valuation)) == [1, 9.5]


def test_a_table_over_no_variables_is_a_number():
    assert (float(Table((), 2)), math.log(P.sum_to(()))) == (2.0, 0.0)
    with pytest.raises(TypeError, match=r"no variables.*over \[x\]"):
        float(P)


class Pairs(Expected):
    def combine_cells(self, a, b):
        return a[0] * b[0], a[0] * b[1] + b[0] * a[1]


SET = r"must be a sequence of valuations.*\[valuation\]"


@pytest.mark.parametrize("door", [solve, lambda *given: optimize(*given, score=lambda a: 0)])
@pytest.mark.parametrize(
    ("algebra", "sets", "message"),
    [
        (Pairs(), [(P, 0 * P), (0 * U + 1, U)], SET),
        (Expected(), [[(P, 0)], (1, U)], SET),
        (Expected(), [(1, 2.0)], SET),
        (Expected(), (P, 0 * P), SET),
        (SumProduct(), [P, U], SET),
        (SumProduct(), [iter([P])], SET),
        (SumProduct(), P, "sequence of sets, not one Table"),
        (SumProduct(), Policies(X), "sequence of sets, not one Policies"),
        (SumProduct(), [[P], [2.0]], "must be a Table, or a tuple.*not 2.0"),
        (SumProduct(), [[P.values]], "must be a Table, or a tuple"),
        (SumProduct(), [[P], [Policies(X)]], "must be a Table, or a tuple.*not Policies"),
        (Expected(), [[[P, U]]], "must be a Table, or a tuple"),
        (Expected(), [[(P, [1, 2])]], "must be a Table, or a tuple"),
        (Expected(), [[()]], "must be a Table, or a tuple"),
        (Expected(), [[(P, 0)], [U]], "valuations of 1 and 2 parts"),
        (Expected(), [[(P, 0), U]], "valuations of 1 and 2 parts"),
        (Expected(), [[(P, 0)], [(1, U, U)]], "valuations of 2 and 3 parts"),
    ],
)
def test_a_wrong_shape_says_what_was_expected(door, algebra, sets, message):
    with pytest.raises(InputError, match=message):
        door(algebra, sets)


class Total(Expected):
    def marginalize_cells(self, a, axes):
        return a[0].sum(), a[1].sum()


class Kept(Expected):
    def marginalize_cells(self, a, axes):
        return tuple(part.sum(axes, keepdims=True) for part in a)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: Table(X, [1, 2]), r"sequence of Variables, such as \[x\]"),
        (lambda: Table(["x"], [1, 2]), "sequence of Variables"),
        (lambda: Table.of(X, len), "sequence of Variables"),
        (lambda: Policies(X, Y), "given must be a sequence of Variables"),
        (lambda: Policies(X, ["y"]), "given must be a sequence of Variables"),
        (lambda: Policies("x"), "one Variable"),
        (lambda: Policies(X, allowed=[True, False]), "Boolean Table"),
        (lambda: solve(SumProduct(), [[P]], keep=X), "keep must be a sequence of Variables"),
        (lambda: solve(SumProduct(), [[P]], keep="x"), "keep must be a sequence of Variables"),
        (lambda: solve(SumProduct(), [[P]], precedence=(X, Y)), "precedence must be"),
        (lambda: optimize(SumProduct(), [[P]], precedence=(X, Y)), "precedence must be"),
        (lambda: optimize(SumProduct(), [[P]], score=1), "score must be a function"),
        (lambda: solve(Pairs(), [[P], [U]]), "Pairs.combine_cells.*1 part"),
        (lambda: solve(Total(), [[(P, U)], [(P, U)]]), "Total.marginalize_cells must fold away"),
        (lambda: solve(Kept(), [[(P, U)], [(P, U)]]), "Kept.marginalize_cells must fold away"),
    ],
)
def test_other_slips(slip, message):
    with pytest.raises(InputError, match=message):
        slip()


@pytest.mark.parametrize("count", [55, 64, 70])
@pytest.mark.parametrize("where", ["given", "chances", "one table", "decisions"])
def test_variables_of_one_state_take_no_room(count, where):
    single = [
        Variable(f"v{k}", ["only"])
        for k in range(count if where in ("given", "chances") else min(count, 63))
    ]
    prize = Table([X], [1.0, 2.0])
    prize = prize.expanded([X, *single]) if where in ("one table", "decisions") else prize
    sets = [[prize], Policies(X, single)]
    sets += [[Table([v], [1.0])] for v in single] * (where == "chances")
    sets += [Policies(v) for v in single] * (where == "decisions")
    result, best = solve(SumProduct(), sets), optimize(SumProduct(), sets)
    assert (result.exact, float(result.valuations[0]), best.optimal, best.value) == (
        True,
        2,
        True,
        2,
    )
    for choices, policies in (result.choices[0], result.policies[0]), (best.choices, best.policies):
        assert (len(choices), policies[X].values.item()) == (len(sets), 1)
        assert len(policies) == 1 + len(single) * (where == "decisions")
        assert policies[X].variables == (tuple(single) if len(single) <= 64 else ())


def test_a_partial_front_says_so():
    draw = np.random.default_rng(0)
    bag = pareto.knapsack(draw.integers(1, 99, 30), draw.integers(1, 99, (30, 2)), 700)
    whole, rough = (pareto.solve(bag, epsilon=epsilon) for epsilon in (0, 0.5))
    assert f"<caption>Front of {len(whole.front)} points<" in whole._repr_html_()
    assert f"partial front of {len(rough.front)} points" in rough._repr_html_()
    assert f"loss of at most {rough.loss:.6g}" in rough._repr_html_()
    assert "no bound on its loss" in pareto.solve(bag, time_limit=0, partial=True)._repr_html_()


def test_a_plot_of_no_sets_says_so():
    pytest.importorskip("matplotlib")
    found = limid.solve(generators.oil_wildcatter(), method="search")
    with pytest.warns(UserWarning, match="no sets"):
        axes = plot_set_sizes(found.statistics)
    assert "no sets" in axes.texts[0].get_text()
