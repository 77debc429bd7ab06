"""`prove_algebra` on real cells: its verdicts, their reach, and what it says when it has none."""

import sys
from fractions import Fraction

import numpy as np
import pytest

import valalg
from instances import limid, semiring
from instances.credal import algebra as credal
from instances.limid.analysis import algebras as scaled
from instances.limid.criteria.variance import Moments
from tests.engine.test_last_word import Integral
from tests.limits.test_every_limit import Clock
from tests.testing import provable
from tests.testing.provable import TWELVE, algebra_of, in_unit_interval, single
from valalg import CapabilityError, InputError, LogScale, RatioScale, Table, limits
from valalg.core.algebra.logarithms import Maxima
from valalg.testing import prove_algebra
from valalg.testing.proofs.smtlib import Z3

A2 = "A2 transitivity of marginalization"


def any_real(*parts):
    return True


def statuses(report):
    return {result.status for result in report.results}


@pytest.mark.parametrize("name", TWELVE)
def test_verdicts_and_orders(name):
    algebra, options, broken, orders = TWELVE[name]
    report = prove_algebra(algebra, **options)
    assert {law[:2] for law in report.failed} == broken
    assert statuses(report) <= {"proved", "failed"}
    assert report.proved == report.ok == (not broken)
    assert set(report.orders) == orders


SHIPPED = [
    (semiring.SumProduct(), {}),
    (semiring.MaxProduct(), {}),
    (semiring.MaxSum(), {"where": any_real}),
    (semiring.MinPlus(), {}),
    (semiring.MaxMin(), {}),
    (semiring.Boolean(), {"cells": [False, True]}),
    (semiring.Boolean(), {"where": lambda x: (x == 0) | (x == 1)}),
    (semiring.Semiring(np.minimum, np.maximum, minimize=True), {"where": any_real}),
    (Maxima(), {"where": any_real}),
    (valalg.ExpectationAlgebra(), {"parts": 3}),
    (limid.LimidAlgebra(), {"parts": 2}),
    (limid.MultiObjectiveAlgebra(), {"parts": 3}),
    (Moments(), {"parts": 3, "where": any_real}),
    (credal.CredalAlgebra(), {}),
    (credal.Signed(), {"parts": 2, "where": lambda p, u: p >= 0}),
]
BEYOND_A_PROOF = [
    (valalg.LogSumProduct(), 1, "marginalize_cells reads a shape"),
    (scaled.Expectations(), 3, "combine_cells uses frexp"),
    (scaled.Moments(), 4, "combine_cells uses frexp"),
    (credal.Directions(), 1, "from_parts and parts do more than hold the tables"),
    (credal.Minkowski(), 1, "not shown to be a fold"),
]


@pytest.mark.parametrize(("algebra", "options"), SHIPPED, ids=lambda x: type(x).__name__)
def test_our_own_algebras_are_proved(algebra, options):
    report = prove_algebra(algebra, **options)
    assert report.proved, str(report)
    assert any("Lemma 30" in law.name for law in report.results) == isinstance(algebra, RatioScale)


@pytest.mark.parametrize(("algebra", "parts", "reason"), BEYOND_A_PROOF)
def test_the_rest_of_ours_say_why_not(algebra, parts, reason):
    report = prove_algebra(algebra, parts=parts)
    assert (report.proved, report.failed, reason in str(report)) == (False, [], True)


def test_of_log_sums_all_but_the_marginal_is_proved():
    report = prove_algebra(valalg.LogSumProduct(), where=any_real)
    open_laws = [law.name.split()[0] for law in report.results if law.status != "proved"]
    assert open_laws == ["closed:", "A2", "A3", "A5", "Lemma"]


def test_a_constant_may_be_a_fraction():
    thirds = single(lambda x, y: x * y * Fraction(1, 3), np.sum)
    assert prove_algebra(thirds).proved


def test_no_algebra_of_ours_is_left_out():
    def descendants(cls):
        return {cls}.union(*map(descendants, cls.__subclasses__()))

    ours = {
        cls
        for cls in descendants(valalg.TableAlgebra) - {valalg.TableAlgebra}
        if cls.__module__.startswith(("valalg", "instances")) and not cls.__name__.startswith("_")
    }
    assert ours == {type(row[0]) for row in SHIPPED + BEYOND_A_PROOF}


def test_a_refutation_reads_as_the_kits_does_and_names_the_orders_that_would_do():
    algebra, options, _, _ = TWELVE["(p, u) of any sign"]
    report = prove_algebra(algebra, **options)
    assert str(report["A4 monotone combination"]).splitlines()[2:] == [
        "  a = (Table([], 0.0), Table([], 0.0))",
        "  b = (Table([], 1.0), Table([], 0.0))",
        "  c = (Table([], 0.0), Table([], -1.0))",
        "  left:  (Table([], 0.0), Table([], 0.0))",
        "  right: (Table([], 0.0), Table([], -1.0))",
        "  A4 and A5 hold with directions = ('equal', 'max') or ('equal', 'min') or "
        "('equal', 'equal').",
    ]
    assert str(report).endswith("NOT OK: 10 proved, 1 failed")
    assert "<pre>A4 monotone combination: failed" in report._repr_html_()


@pytest.mark.parametrize(
    "times",
    [
        lambda x, y: np.minimum(x * y, 1e80),
        lambda x, y: np.where((x * y > 1234.5) & (x * y < 1234.6), 0, x * y),
        lambda x, y: np.where(x * y < 1e-30, 0, x * y),
        lambda x, y: x * y + 1e-12 * x * y * (x + y),
    ],
    ids=["huge", "narrow", "tiny", "faint"],
)
def test_a_counterexample_is_one_for_the_real_methods(times):
    algebra = single(times, np.sum)
    failure = prove_algebra(algebra)["A1 associativity"]
    a, b, c = (failure.inputs[name].values for name in "abc")
    assert (failure.left.values, failure.right.values) == (
        times(a, times(b, c)),
        times(times(a, b), c),
    )
    assert abs(failure.left.values - failure.right.values) > 1e-9 * failure.left.values


def test_a_flaw_that_floats_round_away_is_neither_shown_nor_proved():
    report = prove_algebra(single(lambda x, y: x + y + 1e-40 * x, np.max), where=lambda x: x >= 1)
    assert report["A1 commutativity"].status == "undecided"
    assert "fails for some real numbers" in str(report)
    assert not report.ok


@pytest.mark.parametrize(
    ("algebra", "where", "law"),
    [
        (single(np.multiply, np.sum), in_unit_interval, "closed: marginal"),
        (single(lambda x, y: x + y - 1, np.max), None, "closed: combination"),
        (single(lambda x, y: x * y / (x + y), np.max), None, "closed: combination"),
        (single(lambda x, y: x * y + 0 * np.sqrt(x - 1), np.max), None, "closed: combination"),
        (single(np.add, np.max, orient=staticmethod(abs)), any_real, "order: antisymmetry"),
        (single(np.add, np.max, orient=staticmethod(lambda x: x / x)), None, "order: reflexivity"),
        (single(lambda x, y: x, np.max), None, "A1 commutativity"),
        (single(np.multiply, lambda x, axes: (x * x).sum(axes)), None, A2),
        (single(np.multiply, np.sum), any_real, "A4 monotone combination"),
        (semiring.MinPlus(), any_real, "Lemma 29: combination within a factor"),
        (single(np.multiply, np.max, LogScale), None, "Lemma 29: combination within a factor"),
        (
            single(np.multiply, np.sum, LogScale),
            in_unit_interval,
            "Lemma 30: marginal within a factor",
        ),
    ],
)
def test_each_law_can_fail(algebra, where, law):
    report = prove_algebra(algebra, where=where)
    assert (law in report.failed, report.ok, report.proved) == (True, False, False)


def test_a_factor_must_hold_for_all_cells_at_once():
    """A product loses α for each cell that does, which no law about one cell at a time shows."""
    algebra = single(np.minimum, np.prod, RatioScale)
    failure = prove_algebra(algebra)["Lemma 30: marginal within a factor"]
    a, b, alpha = (failure.inputs[name] for name in ("a", "b", "α"))
    assert (a.values <= alpha * b.values).all()
    assert a.values.prod() > alpha * b.values.prod()


def test_the_order_is_the_algebras_own():
    def costs(**attributes):
        algebra = algebra_of(provable.expectation, provable.sums, **attributes)
        return prove_algebra(algebra, parts=2, where=lambda p, u: p >= 0)

    assert not costs().proved
    assert costs(directions=("equal", "min")).proved
    assert costs(ordered=False).proved
    folded = single(np.add, np.max, orient=staticmethod(lambda x: np.where(x > 5, -x, x)))
    assert prove_algebra(folded).orders == [("equal",)]


@pytest.mark.parametrize(
    ("algebra", "options"),
    [
        (single(np.multiply, lambda x, axes: np.sqrt((x**2).sum(axes))), {}),
        (single(np.add, lambda x, axes: -np.max(-x, axes, initial=-np.inf)), {"where": any_real}),
        (single(lambda x, y: np.clip(x + y, 0, 1), np.max), {"where": in_unit_interval}),
        (single(lambda x, y: 0.1 * x * y + y * x * 0.9, np.sum), {}),
        (single(lambda x, y: (x + y - abs(x - y)) / 2, np.max), {}),
        (
            single(lambda x, y: np.where(x + y > 0, x * y / (x + y - x * y), 0), np.max),
            {"where": in_unit_interval},
        ),
        (
            algebra_of(provable.chance_and_bill, provable.weighted_mean, ordered=False),
            {"parts": 2, "where": lambda p, u: p > 0},
        ),
        (
            algebra_of(
                lambda a, b: (a[0] + b[0], a[1] * b[1]),
                provable.best_and_its_count,
                directions=("equal", "max"),
            ),
            {"parts": 2},
        ),
    ],
    ids=["norm", "minimum", "clip", "decimals", "abs", "Hamacher", "weighted mean", "ties"],
)
def test_lawful_algebras_however_they_are_written(algebra, options):
    report = prove_algebra(algebra, **options)
    assert report.proved, str(report)


def is_an_array(x):
    return repr(x).startswith("array")


def cells_in(x, axes):
    return np.ones_like(x).sum(axes)


# Each is unlawful, but only on tables that a few cells or a few samples would not reach.
DECEIVING = {
    "shape": lambda x, axes: x.max(axes) if 77 in x.shape else x.sum(axes),
    "size": lambda x, axes: x.max(axes) if getattr(x, "size", 0) > 10**6 else x.sum(axes),
    "dtype": lambda x, axes: x.max(axes) if x.dtype == np.float16 else x.sum(axes),
    "axes": lambda x, axes: x.max(axes) if len(axes) == 11 else x.sum(axes),
    "isinstance": lambda x, axes: x.sum(axes) * (1 + (isinstance(x, np.ndarray) and x.size == 77)),
    "type": lambda x, axes: x.sum(axes) * (1 + (type(x) is np.ndarray and x.size == 77)),
    "axes, by its repr": lambda x, axes: (
        x.max(axes) if is_an_array(x) and x.ndim > 4 else x.sum(axes)
    ),
    "integers, by its repr": lambda x, axes: x.sum(axes) + (is_an_array(x) and x.dtype == int),
    "infinity, by its repr": lambda x, axes: (np.nan_to_num(x) if is_an_array(x) else x).sum(axes),
    "counting cells": lambda x, axes: np.where(cells_in(x, axes) == 77, x.max(axes), x.sum(axes)),
    "counting ties": lambda x, axes: np.where(
        (x == x.max(axes, keepdims=True)).sum(axes) > 50, 0, x.sum(axes)
    ),
}


@pytest.mark.parametrize("name", DECEIVING)
def test_what_looks_at_its_table_is_never_proved(name):
    report = prove_algebra(single(np.multiply, DECEIVING[name]))
    assert (report.proved, report.orders) == (False, [])
    assert report[A2].status in ("undecided", "few cells only")
    assert report["A1 associativity"].status == "proved"


def test_booleans_that_would_be_added_are_not_taken_for_numbers():
    """On 0 and 1 this is xor. On its own results it is or, so it is not associative."""
    xor = single(lambda x, y: x + y == 1, np.max, ordered=False)
    report = prove_algebra(xor, where=lambda x: (x == 0) | (x == 1))
    assert "Booleans are added" in report["A1 commutativity"].note


@pytest.mark.parametrize(
    ("replaced", "law"),
    [
        ({"combine": lambda self, a, b: a + b}, "A1 associativity"),
        ({"marginalize": lambda self, a, keep: a.sum_to(keep)}, A2),
        ({"leq": lambda self, a, b: True}, "order: antisymmetry"),
        (
            {"from_parts": lambda self, parts: Table(parts[0].variables, parts[0].values.round())},
            A2,
        ),
        (
            {"relax": lambda self, matrix, alpha: matrix + alpha},
            "Lemma 30: marginal within a factor",
        ),
    ],
)
def test_a_method_that_goes_round_the_cells_leaves_its_laws_undecided(replaced, law):
    report = prove_algebra(single(np.multiply, np.sum, RatioScale, **replaced))
    assert (report[law].status, report.ok) == ("undecided", False)


@pytest.mark.parametrize(
    ("algebra", "reason"),
    [
        (Integral(), "marginalize_cells reads the axes"),
        (semiring.Semiring(np.logaddexp, np.add), "z3 does not know logaddexp.reduce"),
        (single(lambda x, y: np.exp(x) * y, np.sum), "in combine_cells, z3 does not know exp"),
        (single(np.power, np.sum), "small constant exponent"),
        (single(lambda x, y: np.where(x > 9, -np.inf, y), np.max), "about real numbers"),
        (single(lambda x, y: max(x, y), np.max), "branches on cells"),
    ],
)
def test_what_cannot_be_traced_says_why(algebra, reason):
    report = prove_algebra(algebra)
    assert (report.ok, report.proved, report.failed) == (False, False, [])
    assert reason in str(report)
    assert str(report).splitlines()[-1].startswith("NOT PROVED")


def test_a_proof_for_a_few_cells_reads_as_one():
    report = prove_algebra(single(np.add, np.mean), where=any_real)
    assert (report.ok, report.proved, report.orders) == (True, False, [])
    assert repr(report) == "<Report NOT PROVED: 7 proved, 4 few cells only>"
    assert "a larger one might" in report[A2].note


@pytest.mark.parametrize("options", [{"parts": 3}, {"parts": 3, "cells": range(2)}])
@pytest.mark.parametrize("looks", [0, 5, 40, 200])
def test_a_time_limit_leaves_laws_undecided(monkeypatch, options, looks):
    algebra = algebra_of(
        lambda a, b: tuple(map(np.minimum, a, b)), lambda a, axes: tuple(x.max(axes) for x in a)
    )
    monkeypatch.setattr(limits, "time", clock := Clock())
    report = prove_algebra(algebra, **options, time_limit=looks / 1000)
    assert report.failed == []
    assert not report.proved or looks == 200  # then only the search for orders is cut short
    assert "ime ran out" in str(report)
    assert clock.looks < looks + 150


def test_z3s_own_time_out_is_no_verdict(monkeypatch):
    import z3

    monkeypatch.setattr(z3.Solver, "check", lambda _: z3.unknown)
    assert statuses(prove_algebra(semiring.SumProduct())) == {"undecided"}


def test_ctrl_c_stops_z3(monkeypatch):
    import z3

    def interrupted(_):
        raise KeyboardInterrupt

    stopped = []
    monkeypatch.setattr(z3.Solver, "check", interrupted)
    monkeypatch.setattr(z3.Context, "interrupt", lambda context: stopped.append(context))
    with pytest.raises(KeyboardInterrupt):
        prove_algebra(semiring.SumProduct())
    assert len(stopped) == 1


def test_with_many_parts_only_the_declared_order_is_tried():
    report = prove_algebra(valalg.ExpectationAlgebra(), parts=6)
    assert (report.proved, report.orders) == (True, [("max",) * 6])
    assert "no other directions are tried" in str(report)


@pytest.mark.parametrize(
    ("algebra", "options", "cause"),
    [
        (Moments(), {}, "pass parts="),
        (semiring.SumProduct(), {"parts": 2}, "makes 1 part of 2 parts"),
        (credal.Signed(), {"parts": 3}, "pass parts="),
        (limid.LimidAlgebra(), {}, "pass parts="),
        (Moments(), {"parts": 0}, "whole number"),
        (Moments(), {"parts": 3, "where": lambda p: p > 0}, "the 3 parts of a cell"),
        (Maxima(), {"where": lambda x: 0 <= x <= 1}, "branches on cells"),
        (Maxima(), {"where": lambda x: x + 1}, "not a number"),
        (Maxima(), {"where": "x > 0"}, "must be a function"),
        (Maxima(), {"where": lambda x: (x > 1) & (x < 0)}, "no cell meets"),
        (Maxima(), {"time_limit": -1}, "at least 0"),
        (
            single(lambda x, y: x * y, np.sum, combine_cells=lambda s, a, b: a[0] * b[0]),
            {},
            "tuple",
        ),
    ],
)
def test_bad_arguments(algebra, options, cause):
    with pytest.raises(InputError, match=cause):
        prove_algebra(algebra, **options)


def test_only_an_instance_of_a_table_algebra():
    with pytest.raises(CapabilityError, match="pass an instance"):
        prove_algebra(Maxima)
    with pytest.raises(CapabilityError, match="check_algebra tests any algebra"):
        prove_algebra(object())


def test_without_z3_cells_can_still_be_listed(monkeypatch):
    monkeypatch.setitem(sys.modules, "z3", None)
    assert prove_algebra(semiring.MaxMin(), cells=range(3)).proved
    with pytest.raises(ImportError, match=r'pip install "\.\[proofs\]"'):
        Z3()
