"""Every criterion against enumeration, alone, as a constraint and under one."""

import concurrent.futures
import contextlib
import functools
import json
import math
import pickle
import random
from unittest import mock

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from instances import limid
from instances.limid import criteria, generators
from instances.limid.criteria import Chance, CVaR, Mean, MeanVariance, Ratio, Utility, Worst
from instances.limid.criteria.totals import Extension
from instances.limid.solvers import by_criteria
from tests import oracles
from tests.benchmarks.herd import REFERENCES, Herd, questions
from tests.limid.test_solving import restricted, tangled_by
from valalg import Budget, InputError, LimitError, Table, TimeLimitError
from valalg.testing import check_algebra, tables

SEEDS = range(settings().max_examples // 12)
KINDS = "mean", "cvar", "chance", "averse", "seeking", "utility", "ratio", "worst", "regret"
OIL = generators.oil_wildcatter()


class Enumerated:
    """A diagram with a cost that is always positive, a second scenario, and all its strategies."""

    def __init__(self, diagram, seed):
        numbers = np.random.default_rng(seed)
        given = diagram.decisions[:1] + diagram.chances[-1:]
        axes = list(map(diagram.variable, given))
        cost = Table(axes, numbers.uniform(0.5, 3, [v.size for v in axes]))
        self.of = list(diagram.values)
        self.diagram = limid.Diagram([*diagram, limid.Node("Cost", "value", (), given, table=cost)])

        def shaken(node):
            if node.table is None or numbers.random() < 0.3:
                return node
            cells = node.table.values * numbers.uniform(0.2, 1, node.table.values.shape)
            cells = cells / cells.sum(-1, keepdims=True) if node.kind == "chance" else cells
            return attrs.evolve(node, table=Table(node.table.variables, cells))

        self.scenarios = [limid.Diagram(map(shaken, self.diagram)) for _ in range(2)]
        self.strategies = list(oracles.strategies(self.diagram))
        every = oracles.worlds(self.diagram)
        self.outcomes = [oracles.outcomes(self.diagram, own, every) for own in self.strategies]
        self.threshold = sum(random.Random(seed).choice(every)[2][name] for name in self.of)

    def lotteries(self, of):
        return [sorted((sum(us[n] for n in of), p) for _, p, us in own) for own in self.outcomes]

    def expectations(self, function=float, of=None):
        each = self.lotteries(self.of if of is None else of)
        return np.array([sum(p * function(total) for total, p in own) for own in each])

    def tail_means(self, level):
        def tail_mean(lottery):
            left, gathered = level, 0.0
            for total, p in lottery:
                gathered, left = gathered + total * min(p, left), left - min(p, left)
            return gathered / level

        return np.array(list(map(tail_mean, self.lotteries(self.of))))

    @functools.cached_property
    def by_scenario(self):
        pairs = ((own, oracles.worlds(own)) for own in self.scenarios)
        return np.array(
            [[oracles.worth(d, s, every) for s in self.strategies] for d, every in pairs]
        )

    def criterion(self, kind):
        """Return one, and its worth for each strategy."""
        means, least = self.expectations(), self.threshold - 1e-9 * abs(self.threshold) - 1e-13
        pairs = zip(self.lotteries(self.of), means, strict=True)
        variances = np.array([sum(p * (x - mean) ** 2 for x, p in own) for own, mean in pairs])
        return {
            "mean": lambda: (Mean(self.of), means),
            "cvar": lambda: (CVaR(0.3, self.of), self.tail_means(0.3)),
            "chance": lambda: (
                Chance(self.threshold, self.of),
                self.expectations(lambda x: x >= least),
            ),
            "averse": lambda: (MeanVariance(0.7, self.of), means - 0.7 * variances),
            "seeking": lambda: (MeanVariance(-0.7, self.of), means + 0.7 * variances),
            "utility": lambda: (Utility(math.atan, self.of), self.expectations(math.atan)),
            "ratio": lambda: (Ratio(self.of, "Cost"), means / self.expectations(of=["Cost"])),
            "worst": lambda: (Worst(self.scenarios), self.by_scenario.min(0)),
            "regret": lambda: (
                Worst(self.scenarios, regret=True),
                (self.by_scenario - self.by_scenario.max(1, keepdims=True)).min(0),
            ),
        }[kind]()

    def check(self, kind, limited=(), *, proved=True, **options):
        """Each of `limited` gets a bound that about half of the strategies meet."""
        (objective, worths), constraints = self.criterion(kind), []
        feasible = np.ones(len(worths), bool)
        for name in limited:
            criterion, own = self.criterion("mean" if name == "cap" else name)
            bound, sign = np.sort(own)[len(own) // 2], -1 if name == "cap" else 1
            bound -= sign * 1e-7 * (1 + abs(bound))
            constraints.append(criterion <= bound if name == "cap" else criterion >= bound)
            feasible &= sign * own >= sign * bound
        options |= {"maximize": objective, "subject_to": constraints}
        if not feasible.any():
            with pytest.raises(limid.InfeasibleError):
                limid.solve(self.diagram, **options)
            return None
        found, best = limid.solve(self.diagram, **options), worths[feasible].max()
        taken = self.strategies.index(oracles.rules(self.diagram, found.strategy))
        assert feasible[taken]
        rounding = 1e-9 * (1 + abs(best) + abs(worths[taken]))
        assert found.value <= worths[taken] + rounding
        assert not found.evaluated or found.value >= worths[taken] - rounding
        assert found.upper_bound >= best - rounding
        assert not found.optimal or found.value >= best - rounding
        assert found.optimal or not proved
        return found


@functools.cache
def tangled(seed):
    return Enumerated(tangled_by(seed), seed)


@pytest.mark.parametrize("kind", KINDS)
def test_alone(kind):
    for seed in SEEDS:
        tangled(seed).check(kind)


@pytest.mark.parametrize("kind", [*KINDS, "cap"])
def test_as_a_constraint_and_under_one(kind):
    for seed in SEEDS:
        tangled(seed).check(KINDS[(seed + len(kind)) % len(KINDS)], [kind])


@given(restricted(), st.sampled_from(KINDS), st.lists(st.sampled_from([*KINDS, "cap"]), max_size=2))
def test_degenerate_diagrams(diagram, kind, limited):
    Enumerated(diagram, len(diagram)).check(kind, limited)


@pytest.mark.parametrize("methods", [["weighted_sums"], ["hulls"], ["breeding", "trade_offs"]])
@settings(max_examples=settings().max_examples // 3)
@given(restricted(), st.sampled_from(["ratio", "regret", "averse"]), st.booleans())
def test_each_method_is_true_on_degenerate_diagrams(methods, diagram, kind, is_capped):
    with mock.patch.object(by_criteria, "DEFAULT", methods), contextlib.suppress(LimitError):
        Enumerated(diagram, 0).check(kind, ["cap"] * is_capped, proved=False, time_limit=2)


@pytest.mark.parametrize("kind", ["cvar", "chance", "utility", "averse", "seeking"])
@pytest.mark.parametrize("has_distribution", [True, False])
def test_rounded_totals_leave_the_value_and_the_bound_true(monkeypatch, kind, has_distribution):
    monkeypatch.setattr(by_criteria, "_EXACT_LEVELS", 4)
    monkeypatch.setattr(by_criteria, "_LEVELS", (4,))
    monkeypatch.setattr("instances.limid.criteria.totals._ROOM", 1)
    monkeypatch.setattr("instances.limid.criteria.totals._MOST_CELLS_NEVER_ROUNDED", 0)
    monkeypatch.setattr("instances.limid.criteria.judging._LEVELS", (4,))
    if not has_distribution:
        monkeypatch.setattr("instances.limid.lotteries._MOST_OUTCOMES", 1)
    found = [tangled(seed).check(kind, ["mean"], proved=False) for seed in SEEDS]
    assert "coarse" in {own.stopped for own in found}
    for seed in SEEDS:
        try:
            tangled(seed).check("mean", [kind], proved=False)
        except LimitError as error:
            assert "though there may be one" in str(error)  # noqa: PT017


@pytest.mark.parametrize("kind", KINDS)
def test_stopping_early_leaves_the_value_and_the_bound_true(kind):
    for options in {"epsilon": 0.5}, {"time_limit": 0}:
        tangled(1).check(kind, proved=False, **options)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e9), (1e-150, 0)])
@pytest.mark.usefixtures("either_schedule")
def test_the_scale_of_the_utilities_changes_no_strategy(scale, shift):
    plain = Herd().diagram(4)
    nodes = (
        attrs.evolve(n, table=n.table * scale + shift) if n.kind == "value" else n for n in plain
    )
    moved, offset = limid.Diagram(nodes), shift * len(plain.values)
    for usual, other in [
        ({"maximize": CVaR(0.2)}, {"maximize": CVaR(0.2)}),
        ({"maximize": MeanVariance(0.1)}, {"maximize": MeanVariance(0.1 / scale)}),
        ({"subject_to": Chance(12) >= 0.82}, {"subject_to": Chance(12 * scale + offset) >= 0.82}),
    ]:
        expected, found = limid.solve(plain, **usual), limid.solve(moved, **other)
        assert found.optimal
        assert (found.value - offset) / scale == pytest.approx(expected.value, rel=1e-6)


@pytest.mark.parametrize("kind", ["mean", "cvar", "chance", "averse", "utility", "ratio"])
def test_a_penalty_that_can_be_avoided_has_no_say(kind):
    diagram = tangled_by(2)
    last = diagram.variable(diagram.decisions[-1])
    fine = limid.Node("Fine", "value", (), (last.name,), table=Table([last], [0, -1e12]))
    fined = Enumerated(limid.Diagram([*diagram, fine]), 2)
    fined.check(kind)
    fined.check(kind, ["mean"])


def test_what_was_earned_is_worth_seeing_though_the_mean_ignores_it():
    game = limid.DiagramBuilder().chance("Luck", ["bad", "good"], [0.5, 0.5])
    game.value("Earned", [0, 10], given="Luck").decision("Bet", ["no", "yes"], sees="Luck")
    game.chance("Coin", ["lose", "win"], [0.5, 0.5])
    game = game.value("Won", [[0, 0], [-11, 10]], given=["Bet", "Coin"]).build()
    found = limid.solve(game, maximize=Chance(10))
    assert (found.value, found.optimal) == (0.75, True)
    assert [row.action for row in found.strategy["Bet"].rows()] == ["yes", "no"]


def test_an_irrelevant_observation_is_a_coin_to_toss():
    plan = limid.DiagramBuilder().chance("Weather", ["wet", "dry"], [0.3, 0.7])
    plan.decision("Spend", ["no", "yes"], sees="Weather").value("Cost", [0, -10], given="Spend")
    plan = plan.value("Gain", [0, 1], given="Spend").build()
    found = limid.solve(plan, maximize=Mean("Gain"), subject_to=[Mean("Cost") >= -7])
    assert (found.value, found.optimal) == (pytest.approx(0.7), True)


@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.usefixtures("either_schedule")
def test_the_herd(name):
    diagram, options = questions(Herd(), 4)[name]
    found = limid.solve(diagram, **options)
    assert (found.value, found.optimal) == (pytest.approx(REFERENCES[name][4], rel=1e-9), True)
    assert (found.trace[-1].value, found.maximized) == (found.value, options["maximize"])


def test_running_totals_on_a_chain_agree_with_the_analysis():
    diagram = Herd.drawn(2).diagram(7)
    found = limid.solve(diagram, maximize=CVaR(0.25), subject_to=Chance(14) >= 0.5)
    analysis = limid.Analysis(diagram, found.strategy)
    assert (found.value, found.optimal) == (pytest.approx(analysis.cvar(0.25)), True)
    assert sum(p for total, p in analysis.distribution.items() if total >= 14) >= 0.5


@pytest.mark.parametrize("kind", ["averse", "cvar", "ratio"])
def test_decisions_that_remember(kind):
    own = Enumerated(generators.urn_game(3).with_no_forgetting(["D1", "D2", "D3"]), 0)
    own.check(kind)
    own.check(kind, ["cap"])


def test_evidence_reaches_every_scenario():
    wet = {"Oil": {"wet", "soaking"}}
    for criterion in Worst([OIL, OIL]), CVaR(1), Utility(float), MeanVariance(0):
        assert limid.solve(OIL, maximize=criterion, evidence=wet).value == pytest.approx(110)


@pytest.mark.parametrize("name", ["CVaR", "ratio"])
def test_ctrl_c_keeps_the_best_so_far(monkeypatch, name):
    def interrupt(*_):
        raise KeyboardInterrupt

    for method in (
        "expected_sum.envelope.backward_search.BackwardSearch",
        "any_algebra.hulls.Hulls",
        "several_sums.breeding.Breeding",
    ):
        monkeypatch.setattr(f"valalg.methods.{method}.improve", interrupt)
    diagram, options = questions(Herd(), 20)[name]
    found = limid.solve(diagram, **options)
    assert (found.stopped, found.evaluated) == ("interrupt", True)
    assert -math.inf < found.value <= REFERENCES[name][20] + 1e-9 <= found.upper_bound


@pytest.mark.usefixtures("no_whole_sets")
def test_an_executor_and_progress():
    diagram, options = questions(Herd(), 5)["a chance constraint"]
    states = []
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        found = limid.solve(diagram, **options, executor=pool, progress=states.append)
    assert (found.optimal, states[-1].value) == (True, found.value)
    extension = Extension(OIL, Budget.start(), levels=8)
    for criterion in Utility(lambda total: total), MeanVariance(1), MeanVariance(-1):
        statement = criterion._statement(extension, -math.inf)
        assert callable(pickle.loads(pickle.dumps(statement)).score)


@pytest.mark.parametrize("kind", KINDS)
def test_each_algebra_and_score_pass_the_law_kit(kind):
    own = tangled(0)
    criterion = own.criterion(kind)[0]._prepared(own.diagram, lambda d: d, Budget.start())
    statement = criterion._statement(Extension(own.diagram, Budget.start(), levels=512), -math.inf)
    count = len(statement.sets[-1][0])
    parts = functools.partial(tables, elements=st.sampled_from([0.5, 1.0, 2.0, 3.0]))
    report = check_algebra(
        statement.algebra,
        lambda scope: st.tuples(*[parts(scope)] * count),
        score=statement.score,
        convex=isinstance(statement.algebra, criteria.Moments),
        only=["A1", "A2", "A3", "score", "optimize"] if kind != "averse" else None,
        examples=8,
    )
    assert report.failed == [], report


def test_constraints_that_cannot_be_met_are_named():
    with pytest.raises(limid.InfeasibleError, match=r"no strategy meets Mean\(\) >= 23 and CVaR"):
        limid.solve(OIL, subject_to=[Mean() >= 23, CVaR(0.5) >= -100])
    with pytest.raises(TimeLimitError, match="though there may be one"):
        limid.solve(Herd().diagram(20), subject_to=Chance(36) >= 0.9, time_limit=0)
    assert limid.solve(OIL, subject_to=np.float64(22.5) <= Mean()).optimal


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CVaR(0), "level must be above 0"),
        (lambda: Chance(math.nan), "finite number"),
        (lambda: Mean() >= "3", "finite number"),
        (lambda: CVaR(0.2) <= 3, "only from below"),
        (lambda: 1 <= Mean() <= 2, "as two of them"),
        (lambda: Utility(3), "a function of the total"),
        (lambda: Worst(OIL), "a list of one or more diagrams"),
        (lambda: limid.solve(OIL, maximize=CVaR), "takes a criterion"),
        (lambda: limid.solve(OIL, subject_to=[Mean()]), "takes constraints"),
        (lambda: limid.solve(OIL, maximize=Mean("Cots")), "did you mean 'Cost'"),
        (lambda: limid.solve(OIL, maximize=Mean("Oil")), "not a value node"),
        (lambda: limid.solve(OIL, maximize=Mean(), method="lve"), "only for the mean"),
        (lambda: limid.solve(OIL, maximize=Ratio("Profit", "Cost")), "a strategy makes it -10"),
        (lambda: limid.solve(OIL, maximize=Utility(math.log)), "for -80 it gave ValueError"),
        (lambda: limid.solve(OIL, maximize=Utility(abs)), "must not fall, but does from -80"),
        (lambda: limid.solve(OIL, maximize=Worst([OIL.with_arc("Oil", "Test")])), "'Test' differs"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.fixture
def files(tmp_path):
    scenarios = [own.diagram(3) for own in Herd().scenarios()]
    for number, own in enumerate(scenarios):
        limid.write(own, tmp_path / f"{number}.json")
    return scenarios, [tmp_path / f"{number}.json" for number in range(3)]


def test_the_command(command, files):
    scenarios, (first, *others) = files
    saved, rest = [f"Saved{m}" for m in range(3)], ",".join(map(str, others))
    for text, criterion in {
        "mean@Saved*": Mean(saved),
        "CVaR:0.2": CVaR(0.2),
        "chance:10@Earned at the sale": Chance(10, "Earned at the sale"),
        "mean-variance:0.1@Saved0, Earned2": MeanVariance(0.1, ["Saved0", "Earned2"]),
        "exponential:5": Utility(lambda total: -math.exp(-total / 5)),
        "ratio:Saved*/Earned at the sale": Ratio(saved, "Earned at the sale"),
        f"worst:{rest}": Worst(scenarios),
        f"regret:{rest}": Worst(scenarios, regret=True),
    }.items():
        limits = "--subject-to", "mean@Saved*<=2.5", "--subject-to", "cvar:0.5 >= -3"
        status, out, _ = command("solve", first, "--maximize", text, *limits, "--json")
        constraints = [Mean(saved) <= 2.5, CVaR(0.5) >= -3]
        expected = limid.solve(scenarios[0], maximize=criterion, subject_to=constraints)
        assert (status, json.loads(out)["value"]) == (0, pytest.approx(expected.value))
    assert command("solve", first, "--maximize", "cvar:0.2")[1].startswith("CVaR(0.2): ")


@pytest.mark.parametrize(
    ("flag", "text", "message"),
    [
        ("--maximize", "cvr:0.2", "did you mean 'cvar'"),
        ("--maximize", "cvar", "expected cvar:LEVEL"),
        ("--maximize", "cvar:2", "level must be"),
        ("--maximize", "", "unknown criterion"),
        ("--maximize", "mean@Nothing*", "unknown value node"),
        ("--maximize", "worst:absent.json", "absent.json"),
        ("--subject-to", "mean=3", "expected a constraint"),
        ("--subject-to", "mean>=1e3", "no strategy meets Mean() >= 1000"),
    ],
)
def test_the_command_on_bad_input(command, files, flag, text, message):
    status, out, errors = command("solve", files[1][0], flag, text)
    assert (status, out, errors.count("\n")) == (2, "", 1)
    assert message in errors


def test_the_risk_profile():
    pytest.importorskip("matplotlib")
    from valalg.drawing import plot_risk_profile

    chances = limid.Analysis(OIL, limid.solve(OIL).strategy).distribution
    axes = plot_risk_profile(dict(reversed(chances.items())), label="$\\bad$")
    axes.figure.canvas.draw()
    points = [[-80, 0], [-80, 0.2], [-10, 0.61], [40, 0.82], [190, 1]]
    assert axes.lines[0].get_xydata() == pytest.approx(np.array(points))
    with pytest.raises(InputError, match="a mapping from outcomes"):
        plot_risk_profile([0.5, 0.5])
