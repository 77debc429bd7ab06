"""Each built-in method gains something that a run without it lacks, and its claims are true.

A new method needs a line in `CASES`.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytest

from instances.limid import generators
from tests.benchmarks.newcomer import Expected
from tests.limid.test_solving import tangled_by
from tests.methods.families import (
    SEEDS,
    checked,
    mean_of,
    problem,
    ran,
    side_by_side,
    solved_truly,
    with_optimum,
)
from tests.optimization.test_optimize import total, utility
from valalg import optimize
from valalg.methods import (
    DEFAULT,
    Method,
    any_algebra,
    expected_sum,
    log_sum,
    several_sums,
    through_time,
)

MARGIN = 1e-9  # relative; a smaller gain may be rounding
NEED_HIGHS = log_sum.Duals, any_algebra.Hulls, several_sums.WeightedSums


def exceeds(larger, smaller):
    return larger > smaller and not math.isclose(larger, smaller, rel_tol=MARGIN)


# Each gain compares the result of a run with the method to that of a run without it.
def better_value(found, without):
    return exceeds(found.value, without.value)


def tighter_bound(found, without):
    return exceeds(without.upper_bound, found.upper_bound)


def proof(found, without):
    return found.optimal and not without.optimal


def smaller_elimination(found, without):
    def cells(result):
        return sum(step.cells * step.generated for step in result.statistics)

    return found.optimal and 0 < cells(found) < cells(without)


def shorter_search(found, without):
    return found.optimal and found.nodes < without.nodes


class Case(NamedTuple):
    """A method, the families that it is tried on, and what it must gain on some seed of each.

    Attributes:
        gains: With `proof` among them, it must also prove the optimum on every seed.
        beside: The methods of both runs: those that it goes on from, or one that solves the
            problem that it simplifies.
        by_name: Whether it is asked for by name, and so gets its turns in the rounds. If not, an
            instance has one turn after those `beside` it.
    """

    method: type[Method]
    families: Sequence[str]
    gains: Sequence[Callable]
    beside: Sequence[str | Method] = ()
    by_name: bool = True


CASES = [
    Case(
        expected_sum.RequisiteArcs,
        ["an irrelevant parent"],
        [smaller_elimination],
        beside=["narrow_sets"],
    ),
    Case(
        expected_sum.ImpliedArcs,
        ["an implied parent", "mean"],
        [smaller_elimination],
        beside=["narrow_sets"],
    ),
    Case(
        expected_sum.FewerStates, ["repeated states"], [smaller_elimination], beside=["narrow_sets"]
    ),
    Case(
        expected_sum.IndependentParts,
        ["five separate means"],
        [shorter_search],
        beside=["backward_search"],
    ),
    Case(expected_sum.ExactElimination, ["soluble"], [proof]),
    Case(expected_sum.NarrowSets, ["mean"], [proof]),
    Case(expected_sum.FirstEnvelope, ["mean"], [better_value, tighter_bound]),
    Case(expected_sum.SearchOnTheEnvelope, ["mean"], [proof]),
    Case(expected_sum.BackwardSearch, ["mean"], [proof]),
    Case(expected_sum.PolicyUpdating, ["mean"], [better_value]),
    Case(expected_sum.SmallerPolicies, ["large policies"], [better_value], beside=["envelope"]),
    Case(expected_sum.Sweeps, ["mean"], [tighter_bound]),
    Case(expected_sum.Sweeps, ["soluble"], [proof]),
    Case(expected_sum.Sampling, ["mean"], [better_value]),
    Case(through_time.SearchForward, ["mean", "team"], [proof]),
    Case(through_time.ConvexSuffixes, ["mean"], [proof]),
    Case(through_time.Kicks, ["mean"], [better_value]),
    Case(through_time.LessMemory, ["team"], [better_value]),
    # Its name would also call the full search on the envelope. It waits for the forward search to
    # recognise a team, which that does without taking a step.
    Case(
        through_time.TrialOfTheEnvelope,
        ["team"],
        [better_value, tighter_bound],
        beside=[through_time.SearchForward(steps=0, when="team")],
        by_name=False,
    ),
    Case(log_sum.PossibleStates, ["plain sum", "maximum over sums"], [tighter_bound]),
    Case(log_sum.ExactElimination, ["plain sum", "maximum over sums"], [proof]),
    Case(log_sum.NarrowSets, ["maximum over sums"], [proof]),
    Case(log_sum.SimulatedAnnealing, ["plain sum", "maximum over sums"], [better_value]),
    Case(log_sum.SolvingNeighbourhoods, ["plain sum"], [better_value]),
    Case(log_sum.MiniBucketPasses, ["plain sum"], [proof]),
    Case(log_sum.Duals, ["plain sum"], [better_value, tighter_bound]),
    Case(log_sum.TriangleBound, ["plain sum"], [tighter_bound]),
    Case(log_sum.WeightedMiniBuckets, ["maximum over sums"], [tighter_bound]),
    Case(log_sum.StateSearch, ["plain sum", "maximum over sums"], [proof]),
    Case(several_sums.SearchOnTradeOffs, ["two means"], [proof]),
    Case(several_sums.WeightedSums, ["two means"], [better_value, tighter_bound]),
    Case(several_sums.WeightedSums, ["furthest means"], [proof]),
    Case(several_sums.Breeding, ["two means", "furthest means"], [better_value]),
    Case(any_algebra.Hulls, ["mean and variance", "furthest means"], [proof]),
    Case(
        any_algebra.SearchOnJoins,
        ["mean", "two means", "exponential", "maximum over sums"],
        [proof],
    ),
    Case(any_algebra.SearchOfMembers, ["opaque with a join"], [proof]),
    Case(any_algebra.WholeSets, ["exponential", "two means", "opaque with a join"], [proof]),
    Case(any_algebra.WideningSets, ["exponential", "opaque with a join", "opaque"], [proof]),
    Case(
        any_algebra.Enumeration,
        ["two means", "exponential", "plain sum", "opaque", "furthest means"],
        [proof],
    ),
    Case(
        any_algebra.Climbing,
        ["two means", "maximum over sums", "opaque", "mean and variance"],
        [better_value],
    ),
]


@pytest.mark.parametrize(
    ("case", "family"),
    [
        pytest.param(case, family, id=f"{case.method.name}-{family}")
        for case in CASES
        for family in case.families
    ],
)
def test_a_method_alone_gains_and_agrees_with_brute_force(case, family):
    if case.method in NEED_HIGHS:
        pytest.importorskip("highspy")
    methods = [*case.beside, case.method.name if case.by_name else case.method()]
    runs = [checked(family, seed, methods=methods) for seed in SEEDS]
    runs_without = [checked(family, seed, methods=case.beside) for seed in SEEDS]

    for gain in case.gains:
        assert any(map(gain, runs, runs_without)), f"it gained no {gain.__name__}"
    if proof in case.gains:
        assert all(found.optimal for found in runs)

    asked_for = {method if isinstance(method, str) else method.name for method in methods}
    assert any(case.method.name in ran(found) for found in runs)
    assert all(set(ran(found)) <= {*asked_for, "evaluation"} for found in runs)


def test_every_method_is_tested():
    packages = any_algebra, expected_sum, log_sum, several_sums, through_time
    classes = {getattr(package, name) for package in packages for name in package.__all__}
    assert {case.method for case in CASES} == classes
    assert {case.method.name for case in CASES if case.by_name} == {*DEFAULT, "policy_updating"}
    assert all(case.families and case.gains for case in CASES)


def test_irrelevant_arcs_are_dropped_without_loss():
    for seed in SEEDS:
        assert checked("mean", seed, methods=["requisite_arcs", "narrow_sets"]).optimal


@pytest.mark.parametrize("count", [9, 12])
def test_bundles_are_split_to_the_end(count):
    """The bound tells partitions apart only once their last number is placed."""
    nodes = []
    for seed in SEEDS:
        numbers = 0.1 + np.random.default_rng(seed).random(count)
        shares = np.array(list(itertools.product([0, 1], repeat=count))) @ numbers / numbers.sum()
        best = (1 - (4.0**-shares + 4.0 ** (shares - 1)) / 3).max()
        chain = with_optimum(generators.partition(numbers), best)
        found = solved_truly(chain, methods=["backward_search"])
        assert found.optimal, seed
        assert [found.value, chain.attained(found)] == pytest.approx([chain.best] * 2, rel=1e-11)
        nodes.append(found.nodes)
    assert max(nodes) >= count


def test_bundles_keep_to_the_allowed_actions():
    def restricted(seed):
        diagram = tangled_by(seed)
        last = diagram.decisions[-1]
        return mean_of(diagram.with_forbidden(last, lambda *row: ["0"] * ("1" in row)))

    # One small diagram would be solved at the root, so five are searched at once.
    parts, nodes = [restricted(seed) for seed in range(15)], 0
    for first in range(0, len(parts), 5):
        found = solved_truly(side_by_side(parts[first : first + 5]), methods=["backward_search"])
        assert found.optimal, first
        nodes += found.nodes
    assert nodes > 30


def test_breeding_finds_the_best_of_a_few_hundred():
    for seed in SEEDS:
        found = checked("two means", seed, methods=["breeding"])
        assert found.value == pytest.approx(problem("two means", seed).best)


def test_groups_of_a_query_are_solved_again():
    runs = [
        [checked("maximum over sums", seed, methods=methods) for seed in range(20)]
        for methods in (["annealing"], ["annealing", "neighbourhoods"])
    ]
    assert any(after.value > before.value for before, after in zip(*runs, strict=True))


def test_independent_parts_add_up():
    whole = side_by_side([problem("mean", seed) for seed in range(12)])
    sets, most = whole.sets, whole.best
    found = optimize(Expected(), sets, score=lambda a: utility(a) ** 3)
    assert (found.optimal, found.value) == (True, pytest.approx(most**3))
    assert "independent_parts" in ran(found)
    rough = optimize(Expected(), sets, score=utility, epsilon=0.01)
    assert rough.value <= most + 1e-9 <= rough.upper_bound + 2e-9 <= 1.01 * rough.value + 1e-8


def test_climbing_ends_where_no_single_change_gains():
    for seed in SEEDS:
        sets, found = problem("opaque", seed).sets, checked("opaque", seed, methods=["climbing"])
        for slot, members in enumerate(sets):
            for index in range(len(members)):
                other = (*found.choices[:slot], index, *found.choices[slot + 1 :])
                assert total(sets, other) <= found.value * (1 + 1e-12)
