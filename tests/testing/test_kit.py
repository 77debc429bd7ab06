"""`check_algebra` catches each deliberate flaw, passes sound algebras, and explains itself."""

import functools
import textwrap

import pytest
from hypothesis import strategies as st

import valalg
from instances import limid
from instances.semiring import MaxMin, MaxSum, SumProduct
from tests.depth import repeats
from tests.testing import broken
from valalg import InputError, Table
from valalg.core.fusion.single_states import Squeezed
from valalg.engine.question import Question
from valalg.methods import Task
from valalg.methods.expected_sum.view import ExpectationView
from valalg.methods.log_sum.view import SumView
from valalg.testing import check_algebra, tables, variables
from valalg.testing.runner import _checks


@pytest.mark.parametrize("law", broken.BY_LAW)
def test_each_flaw_is_caught_by_name_on_every_seed(law):
    # Shrinking starts only after a failure is found, so leaving it out changes no verdict.
    reports = [
        check_algebra(**broken.BY_LAW[law], only=[law], seed=seed, shrink=False)
        for seed in range(repeats(8, 20))
    ]
    assert [seed for seed, report in enumerate(reports) if law not in report.failed] == []


def test_every_law_has_a_flawed_subject():
    checks = [
        *_checks(SumProduct(), tables, ordered=False),
        *_checks(SumProduct(), tables, convex=True),
        *_checks(**broken.flawed(restrict=Table.restrict), approximate=broken.raising_the_wide),
        *_checks(**broken.wrongly_keyed(count_entries=len, restrict=min, possible_states=min)),
    ]
    laws = {check.name.split(" [")[0] for check in checks}
    assert laws == {name.split(" [")[0] for name in broken.BY_LAW}


@pytest.mark.parametrize(
    ("subject", "axiom"), [(broken.DIVISION, "A5"), (broken.NEGATIVE_UTILITIES, "A4")]
)
def test_which_axiom_the_classic_mistakes_break(subject, axiom):
    assert [name[:2] for name in check_algebra(**subject, only=["A"], shrink=False).failed] == [
        axiom
    ]


def test_a_failure_shows_the_law_the_shrunk_inputs_and_both_sides():
    report = check_algebra(**broken.BY_LAW["A1 commutativity"], only=["A1 comm"])
    assert not report.ok
    assert str(report["A1 commutativity"]).splitlines() == [
        "A1 commutativity: failed",
        "  law:   a ⊗ b = b ⊗ a  (Proposition 10)",
        "  a = Table([], 0.0)",
        "  b = Table([], 1.0)",
        "  left:  Table([], 0.0)",
        "  right: Table([], 1.0)",
    ]
    assert "<pre>A1 commutativity: failed" in report._repr_html_()


def test_an_exception_is_a_failure_with_its_cause():
    report = check_algebra(**broken.flawed(combine=lambda a, b: 1 // 0), only=["A1 comm"])
    assert report.failed == ["A1 commutativity"]
    assert "ZeroDivisionError" in str(report)


def test_no_vacuous_pass_and_above_mends_it():
    def incomparable(scope):
        return tables(scope).map(lambda t: t * 0 + 1)

    laws = ["A4", "A5", "order: trans"]
    report = check_algebra(broken.Sound(), incomparable, only=laws)
    assert (report.ok, report.failed, len(report.unexercised)) == (False, [], 3)
    assert "above=" in str(report)
    helped = check_algebra(
        broken.Sound(), incomparable, only=laws, above=lambda a: tables(a.scope).map(a.__add__)
    )
    assert helped.ok
    assert all(result.exercised > 10 for result in helped.results)


def test_rounding_needs_a_tolerance_or_an_equality():
    def rounding(scope):
        return tables(scope, elements=st.sampled_from([0.1, 0.3, 0.7]))

    assert (
        "A1 associativity"
        in check_algebra(SumProduct(), rounding, only=["A1"], shrink=False).failed
    )
    assert check_algebra(SumProduct(), rounding, tolerance=1e-12).ok
    assert check_algebra(broken.Sound(), rounding, equal=Table.isclose, only=["A", "order"]).ok


def test_coverings_of_ones_own_are_checked():
    within = valalg.RelationCovering(lambda a, b: a <= b * 2, factor=2)
    coverings = [within, valalg.KeepAtMost(1), valalg.Max() & valalg.Greedy(2.0)]
    report = check_algebra(
        SumProduct(), tables, coverings=coverings, only=["covering", "Lemma 29", "Lemma 30"]
    )
    assert report.ok
    assert len(report.results) == 7


def test_bad_arguments():
    with pytest.raises(InputError, match="Hypothesis strategy"):
        check_algebra(SumProduct(), lambda scope: Table((), 1))
    with pytest.raises(InputError, match="unknown law 'A6'"):
        check_algebra(SumProduct(), tables, only=["A6"])
    with pytest.raises(InputError, match="min_count"):
        variables(min_count=3, max_count=2)


def test_verify_raises_with_the_counterexample():
    (check,) = _checks(**broken.BY_LAW["A3 distributivity"], only=["A3"])
    with pytest.raises(AssertionError, match="A3 distributivity: failed"):
        check.verify()


def test_the_command(command, tmp_path):
    source = """
        from tests.testing.broken import NEGATIVE_UTILITIES as negative, Sound
        from valalg.testing import tables as valuations
    """
    (tmp_path / "mine.py").write_text(textwrap.dedent(source))
    status, out, _ = command("check", f"{tmp_path / 'mine.py'}:Sound", "--only", "A1")
    assert (status, out.splitlines()[-1]) == (0, "OK: 2 passed")
    status, out, _ = command("check", f"{tmp_path / 'mine.py'}:negative", "--only", "A4")
    assert (status, "A4 monotone combination: failed" in out) == (1, True)
    for target, cause in (
        ("absent:x", "No module named"),
        ("math", "MODULE:OBJECT"),
        ("math:pi", "valuations"),
    ):
        status, _, errors = command("check", target)
        assert (status, cause in errors) == (2, True)


def first_failure(subject, seed):
    """A default check, but for shrinking, that ends as soon as its verdict is certain."""
    results = (check.run() for check in _checks(**subject, seed=seed, shrink=False))
    return next((result for result in results if result.status == "failed"), None)


@pytest.mark.parametrize("flaw", broken.MISJUDGED)
def test_flaws_of_real_problems_are_caught_on_every_seed(flaw):
    seeds = range(repeats(2, 20))
    assert [s for s in seeds if first_failure(broken.MISJUDGED[flaw], s) is None] == []


def test_a_changed_argument_is_named_and_shown_as_it_was_drawn():
    subject = broken.MISJUDGED["changes its argument"]
    report = check_algebra(**subject, only=["no side", "scope: nothing"])
    assert "marginalize changed its argument" in report["no side effects"].note
    assert report["scope: nothing to eliminate"].inputs["a"].values.any()


def decimals(scope):
    return tables(scope, elements=st.sampled_from([0.1, 0.2, 0.3, 0.7]))


class Unordered(broken.Sound):
    ordered = False

    def leq(self, a, b):
        return a == b


SOUND = {
    "equal": {"algebra": broken.Sound(), "valuations": decimals, "equal": Table.isclose},
    "tolerance": {"algebra": broken.Sound(), "valuations": decimals, "tolerance": 1e-12},
    "no order": {"algebra": Unordered(), "valuations": tables},
}


@pytest.mark.parametrize("seed", range(repeats(1, 20)))
@pytest.mark.parametrize("name", SOUND)
def test_sound_algebras_pass(name, seed):
    report = check_algebra(**SOUND[name], seed=seed)
    assert report.ok, str(report)


def test_a_failure_by_rounding_says_so():
    report = check_algebra(broken.Sound(), decimals, shrink=False)
    assert len(report.failed) > 3
    assert all("only by rounding. Pass tolerance=" in report[law].note for law in report.failed)
    assert "rounding" not in str(check_algebra(**broken.BY_LAW["A3 distributivity"], only=["A3"]))


class Understating(valalg.Grid):
    """A grid of 1.02 that declares 1.01."""

    factor = 1.01


@pytest.mark.parametrize("seed", range(repeats(3, 20)))
@pytest.mark.parametrize(
    ("algebra", "valuations"),
    [
        (SumProduct(), tables),
        (SumProduct(), functools.partial(tables, exact=True)),
        (MaxSum(), tables),
        (limid.LimidAlgebra(), broken.pairs),
    ],
    ids=["floats", "fractions", "logarithms", "pairs"],
)
def test_a_factor_close_to_1_is_tested(algebra, valuations, seed):
    coverings = [Understating(1.02), valalg.Grid(1.01), valalg.Greedy(1.01)]
    options = {"only": ["covering"], "seed": seed, "shrink": False}
    report = check_algebra(algebra, valuations, coverings=coverings, **options)
    assert (report.failed, report.unexercised) == (
        ["covering property [Understating(alpha=1.02)]"],
        [],
    )


def test_near_neighbours_stay_within_what_was_drawn():
    """One more is within a factor 2 only of numbers that are at least 1."""
    covering = valalg.RelationCovering(lambda a, b: a <= b + 1, factor=2)
    from_one = functools.partial(tables, elements=st.sampled_from([1.0, 2.0, 5.0]))
    assert check_algebra(SumProduct(), from_one, coverings=[covering], only=["covering"]).ok


@pytest.mark.parametrize("states", [1, 2, 7])
def test_only_variables_of_so_many_states(states):
    sizes = set()

    def valuations(scope):
        sizes.update(variable.size for variable in scope)
        return tables(scope)

    assert check_algebra(SumProduct(), valuations, states=states, examples=8).ok
    assert sizes == {states}


def test_states_from_a_shell_and_bad_states(command, tmp_path):
    (tmp_path / "odd.py").write_text(
        "from tests.testing.broken import MISJUDGED\nit = MISJUDGED['four states']"
    )
    target = f"{tmp_path / 'odd.py'}:it"
    assert command("check", target, "--only", "A2", "--states", "4", "--s", "1")[0] == 0
    assert command("check", target, "--only", "A2", "--s", "1")[0] == 1
    for states in 0, 17, 2.0, True:
        with pytest.raises(InputError, match="states must be"):
            check_algebra(SumProduct(), tables, states=states)


@pytest.mark.parametrize(
    ("subject", "restatement"),
    [
        ((SumProduct(), tables), SumView),
        ((MaxSum(), tables), SumView),
        ((limid.LimidAlgebra(), broken.pairs), ExpectationView),
        ((MaxMin(), tables), Squeezed),
    ],
    ids=["as a sum of products", "as a sum", "as an expectation", "without single states"],
)
def test_the_law_for_optimize_reaches_each_restatement(monkeypatch, subject, restatement):
    options = {"only": ["optimize"], "shrink": False}
    if restatement is ExpectationView:
        options["score"] = lambda a: float(a.u)
    assert check_algebra(*subject, **options).ok
    make = restatement.__init__

    def wrongly(made, *given):
        """On a large problem, restate every set as if all its members were the first."""
        if restatement is Squeezed:
            make(made, given[0], alike(given[1]), given[2])
        elif len(given[0].sets) > 12:
            question = given[0].question
            wrong = Question(
                question.algebra, alike(question.sets), question.score.given, "best", ()
            )
            make(made, Task.of(wrong))
        else:
            make(made, *given)

    monkeypatch.setattr(restatement, "__init__", wrongly)
    assert check_algebra(*subject, **options).failed == ["optimize = brute force"]


def alike(sets):
    return [s if isinstance(s, valalg.Policies) else [s[0]] * len(s) for s in sets]
