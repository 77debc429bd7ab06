"""What the scheduler promises of any methods, the caller's own and a start among them."""

import numpy as np
import pytest

from instances.limid import generators
from instances.semiring import MinPlus, SumProduct
from tests.algebras import FourMethods
from tests.benchmarks.networks import hidden_chain
from tests.benchmarks.newcomer import Expected, expected_sets
from tests.limits.test_every_limit import Clock
from tests.methods.families import BIT, FAMILIES, SEEDS, checked, problem, ran, renamed
from tests.optimization.test_optimize import best_total, parts_of, random_sets, total, utility
from valalg import InputError, Policies, Table, Variable, limits, optimize
from valalg.methods import DEFAULT, Method, NotApplicableError


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.usefixtures("either_schedule")
def test_all_methods_together_and_none(family):
    for seed in SEEDS:
        assert checked(family, seed).optimal
        assert checked(family, seed, methods=[]).stopped in ("exhausted", "optimal")


def test_few_choices_are_listed():
    x, draw = Variable("x", map(str, range(30))), np.random.default_rng(0)
    sets = [[Table([x], 1 + draw.random(30)) for _ in range(2)] for _ in range(10)]
    found = optimize(FourMethods(SumProduct()), sets)
    assert (ran(found)[-1], found.value) == ("enumeration", pytest.approx(best_total(sets)))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_start_is_never_lost(family):
    for seed in SEEDS:
        earlier = checked(family, seed)
        for options in {"time_limit": 0}, {"memory_limit": 0}, {"methods": []}, {}:
            found = checked(family, seed, start=earlier, **options)
            assert (ran(found)[0], found.value) == ("start", pytest.approx(earlier.value))


def test_a_start_is_scored_anew_and_checked():
    _, sets, options, _, attained = problem("two means", 1)
    first = optimize(Expected(), sets, score=lambda a: 100 + float(a[1]))
    found = optimize(Expected(), sets, start=first, methods=[], **options)
    assert found.value == pytest.approx(attained(first))
    with pytest.raises(InputError, match="not an index for each set"):
        optimize(Expected(), sets[:-1], start=first, **options)
    with pytest.raises(InputError, match="not one of the sets' Policies"):
        optimize(Expected(), [renamed(members, 1) for members in sets], start=first, **options)
    with pytest.raises(InputError, match="start must be an answer"):
        optimize(Expected(), sets, start=first.choices, **options)


class LastMembers(Method):
    name = "last members"

    def improve(self, task, turn):
        if any(isinstance(members, Policies) for members in task.sets):
            raise NotApplicableError("it takes only lists")
        task.offer(turn.budget, choices=[len(members) - 1 for members in task.sets])


def test_a_method_of_your_own():
    sets = random_sets(3)
    alone = optimize(SumProduct(), sets, methods=[LastMembers()])
    assert alone.value == pytest.approx(total(sets, [len(members) - 1 for members in sets]))
    assert (ran(alone)[0], alone.stopped) == ("last members", "exhausted")
    together = optimize(SumProduct(), sets, methods=[LastMembers(), *DEFAULT])
    assert (ran(together)[0], together.optimal) == ("last members", True)
    passed = checked("mean", 0, methods=[LastMembers(), *DEFAULT])
    assert "because it takes only lists: last members" in passed.explain()


def test_a_method_cannot_offer_what_is_forbidden():
    class Offering(Method):
        name = "offering"

        def improve(self, task, turn):
            task.offer(turn.budget, policies={x: Table((), state)})

    x = Variable("x", BIT)
    sets = [[Table([x], [2, 1])], Policies(x, allowed=Table([x], [True, False]))]
    for state in 1, 2, -1, 0.0:  # noqa: B007
        with pytest.raises(InputError, match="not one of"):
            optimize(MinPlus(), sets, methods=[Offering()])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": ["joints"]}, "did you mean 'joins'"),
        ({"methods": [LastMembers]}, "a name, or a Method"),
        ({"methods": 3}, "must be a list"),
        ({"good_enough": 0.1}, "good_enough must be a function"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        optimize(SumProduct(), random_sets(0), **options)


class SlowClock(Clock):
    def monotonic(self):
        return 1e6 * super().monotonic()


@pytest.mark.parametrize(
    "options", [{}, {"memory_limit": 3e4}, {"methods": ["sampling", "sweeps"]}]
)
def test_without_a_time_limit_the_clock_decides_nothing(monkeypatch, options):
    def outcome(algebra, sets, **more):
        found = optimize(algebra, sets, **options, **more)
        steps = [(step.method, step.value, step.upper_bound) for step in found.trace]
        return steps, found.nodes, found.stopped, list(found.policies.items())

    network, query = hidden_chain(16)
    chain = [*([t] for t in network.factors), *(Policies(network.variable(n)) for n in query)]
    sets = expected_sets(*parts_of(generators.random_diagram(4, 10, seed=3)))
    before = outcome(Expected(), sets, score=utility), outcome(SumProduct(), chain)
    monkeypatch.setattr(limits, "time", SlowClock())
    assert (outcome(Expected(), sets, score=utility), outcome(SumProduct(), chain)) == before
