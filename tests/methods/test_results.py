"""What a result tells of its run, how it is shown, and what holds of one that was cut short."""

import numpy as np
import pytest

import valalg
from instances import credal, limid, map_inference, pareto
from instances.limid import generators
from instances.semiring import SumProduct
from tests.benchmarks.newcomer import Expected, expected_sets
from tests.methods.families import checked
from tests.optimization.test_optimize import parts_of, utility
from valalg import Policies, Table, Variable, optimize


@pytest.mark.usefixtures("no_whole_sets")
def test_an_explanation_names_the_bound_and_what_would_give_a_better_one():
    class Moments(Expected):
        def combine_cells(self, a, b):
            return *super().combine_cells(a[:2], b[:2]), a[0] * b[2] + 2 * a[1] * b[1] + b[0] * a[2]

    plain = expected_sets(*parts_of(generators.partition([3, 1, 4, 1, 5])))
    sets = [s if isinstance(s, Policies) else [(*s[0], s[0][1] * s[0][1])] for s in plain]
    text = optimize(Moments(), sets, score=utility).explain()
    for words in "Bound: joins.", "part 2 is not an expectation", "gap at the root", "proved":
        assert words in text


def test_every_result_tells_how_it_ended(samples):
    pig, lawn = generators.pig_breeding(3), map_inference.read(samples / "lawn.bif")
    for found, value in _results(pig, lawn, samples):
        last = found.trace[-1]
        assert (found.optimal, found.stopped) == (True, "optimal")
        assert [last.value, last.upper_bound] == pytest.approx([value] * 2)
        assert 0 < sum(step.seconds for step in found.trace) <= found.seconds
        assert last.method in found.explain()


def _results(pig, lawn, samples):
    pytest.importorskip("scipy")
    diagrams = [limid.solve(pig, method=method) for method in ("auto", "lve", "search")]
    likeliest, intervals = map_inference.solve(lawn), credal.solve(credal.widen(lawn, 0.1), "Wet")
    return [
        *((found, found.value) for found in [checked("mean", 0), *diagrams]),
        (likeliest, likeliest.log_probability),
        (intervals, sum(intervals.upper.values()) - sum(intervals.lower.values())),
        (limid.solve_front(pig, {"vet": ["Cost1", "Cost2"], "price": "Price"}), 1),
        (pareto.solve(pareto.read(samples / "picnic.dat")), 1),
    ]


def test_a_notebook_shows_the_choice_by_name():
    sky, coat = Variable("<sky>", ("clear", "grey")), Variable("coat", ("leave", "take"))
    found = optimize(SumProduct(), [[Table([sky, coat], np.eye(2))], Policies(coat, [sky])])
    assert "<td>grey</td><td>take</td>" in found._repr_html_()
    assert "<sky>" not in found._repr_html_()
    front = limid.solve_front(generators.pig_breeding(2), {"vet": "Cost1", "price": "Price"})
    assert "Treat1: treat, leave" in front._repr_html_()


def interrupt(_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("options", "stopped"),
    [({"memory_limit": 5e3}, "memory"), ({"progress": interrupt}, "interrupt")],
)
def test_a_partial_front_of_strategies_is_true(options, stopped):
    diagram = generators.random_diagram(4, 6, decision_cells=8, seed=1)
    objectives = {"a": diagram.values[::2], "b": diagram.values[1::2]}
    found = limid.solve_front(diagram, objectives, minimize="b", partial=True, **options)
    assert (found.optimal, found.stopped, found.loss < 2) == (False, stopped, True)
    for point, strategy in zip(found.front, found.strategies, strict=True):
        means = limid.Analysis(diagram, strategy).utilities
        assert point == pytest.approx([sum(map(means.get, nodes)) for nodes in objectives.values()])
    cells = [[diagram[name].table.values for name in nodes] for nodes in objectives.values()]
    worst = np.array([sum(map(np.min, cells[0])), sum(map(np.max, cells[1]))])
    for point in limid.solve_front(diagram, objectives, minimize="b").front:
        assert (found.loss * abs(found.front - worst) >= abs(point - worst)).all(axis=1).any()
    with pytest.raises((valalg.MemoryLimitError, KeyboardInterrupt)):
        limid.solve_front(diagram, objectives, minimize="b", **options)
