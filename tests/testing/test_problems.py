"""`check_problem` passes what is sound, and names what is not."""

import math

import pytest

from instances import limid
from instances.semiring import MaxProduct, SumProduct
from tests.algebras import Untouchable
from tests.benchmarks.herd import Herd
from tests.benchmarks.newcomer import Expected, mean_and_variance
from tests.limid.test_solving import tangled_by
from tests.optimization.test_optimize import random_sets
from tests.test_bridges import WithRules
from valalg import InputError, Policies, Table, Variable
from valalg.methods.expected_sum.envelope.first_envelope import FirstEnvelope
from valalg.testing import check_problem

HERD = Herd().diagram(3).with_forbidden("Treat1", {"negative": "treat"})


def mean(a):
    return float(a[1])


def test_sound_problems_pass():
    report = check_problem(Expected(), limid.sets_of(HERD), score=mean)
    assert report.ok, report
    assert all(
        report[name].exercised for name in ("A4 monotone combination", "optimize = brute force")
    )
    algebra, sets, options = mean_and_variance(HERD)
    assert check_problem(algebra, sets, **options, only=["convex", "optimize", "A3"]).ok


def test_listed_sets_tuples_and_opaque_valuations():
    only = ["score", "optimize"]
    assert check_problem(SumProduct(), random_sets(1, 5), score=lambda a: (a, a), only=only).ok
    sets = limid.sets_of(tangled_by(0), chance=Untouchable, value=lambda _, u: Untouchable(2.0**u))
    assert check_problem(WithRules(), sets, score=WithRules().score, only=only).ok
    assert check_problem(SumProduct(), [[Table((), 1.0), Table((), 2.0)]]).ok


def test_negative_utilities_break_a4_on_this_problem():
    sets = limid.sets_of(limid.generators.pig_breeding())
    assert check_problem(Expected(), sets, score=mean, only="A").failed == [
        "A4 monotone combination"
    ]


def test_a_score_that_is_neither_rising_nor_convex():
    algebra, sets, options = mean_and_variance(HERD)
    assert (
        "score: monotone"
        in check_problem(algebra, sets, score=options["score"], only="score").failed
    )

    def near_14(a):
        return -abs(float(a[1]) - 14)

    report = check_problem(algebra, sets, score=near_14, convex=True, only="convex")
    assert report.failed == ["convex=True: score"]
    report = check_problem(MaxProduct(), random_sets(1, 5), convex=True, only="convex")
    assert report.failed == ["convex=True: linear"]


def test_a_false_bound_is_caught_on_a_piece(monkeypatch):
    def boast(self, part, turn):
        part.evaluate(turn.budget)
        part.record(bound=-math.inf)

    monkeypatch.setattr(FirstEnvelope, "improve", boast)
    report = check_problem(Expected(), limid.sets_of(HERD), score=mean, only="optimize")
    assert report.failed == ["optimize = brute force"]


def test_bad_input():
    with pytest.raises(InputError, match="pass score="):
        check_problem(Expected(), limid.sets_of(HERD))


def test_a_choice_on_which_nothing_depends():
    x, idle = (Variable(name, ("0", "1")) for name in ("x", "idle"))
    sets = [[Table([x], [1.0, 2]), Table([x], [4.0, 0])], Policies(idle, [x])]
    assert check_problem(SumProduct(), sets, only=["optimize"]).ok
