"""Which method has a turn when. A method is skipped unless it takes the problem at hand.

A round's `effort` is in cells of table work (see `valalg.costs`). A slot's `share` is of the time
that is left: the more a method could gain, the more it gets, and one that may never end leaves some
for the others. A slot without a share may take all the time.

Every number here is tuned, and none bears on whether an answer is true. Those of `expected_sum` are
tuned on the benchmark suites `table1` and `public`, `through_time` on `teams`, `log_sum` on
`networks`, `several_sums` on `criteria`, and `any_algebra` on `optimize` and `sparse`.
"""

import math
from collections.abc import Iterable
from typing import Any

from valalg.engine.method import Method, Round, Slot
from valalg.engine.tasks import Task
from valalg.errors import InputError
from valalg.methods import any_algebra, expected_sum, log_sum, several_sums, through_time


def _rounds_for_one_sum() -> list[Round]:
    """Return the default rounds with just the methods that work on views."""
    _, rounds = rounds_of(None)
    return [this.only(lambda method: method.takes is not Task) for this in rounds]


# Simplify, and end at once what is tiny.
_SIMPLIFY = Round(
    effort=2**17,
    slots=[
        Slot(expected_sum.RequisiteArcs()),
        Slot(expected_sum.ExactElimination(glance=True)),
        Slot(log_sum.ExactElimination(glance=True)),
        Slot(expected_sum.ImpliedArcs()),
        Slot(expected_sum.IndependentParts()),
        Slot(expected_sum.FewerStates()),
        Slot(log_sum.PossibleStates()),
        Slot(any_algebra.Enumeration()),
    ],
)

# Follow a team through time, unless the envelope does better in a trial.
_FOLLOW_A_TEAM = Round(
    effort=2e7,
    slots=[
        Slot(through_time.SearchForward(steps=2**11, when="team"), share=0.3),
        Slot(through_time.LessMemory(with_priority=True), share=0.2),
        Slot(through_time.SearchForward(steps=2**14, when="priority"), share=0.3),
        Slot(through_time.TrialOfTheEnvelope(), share=0.15),
        Slot(through_time.SearchForward(steps=2**16, when="priority"), share=0.6),
        Slot(through_time.LessMemory(efforts=8, with_priority=True), share=0.25),
        Slot(through_time.SearchForward(when="priority"), share=0.95),
    ],
)

# Have an answer and a bound, and end what is easy.
_FIRST_ANSWERS = Round(
    effort=2e7,
    slots=[
        Slot(expected_sum.FirstEnvelope()),
        Slot(log_sum.SimulatedAnnealing(glance=True)),
        Slot(expected_sum.ExactElimination()),
        Slot(log_sum.ExactElimination()),
        Slot(expected_sum.Sweeps(glance=True), share=0.15),
        Slot(expected_sum.Sampling(glance=True), share=0.7),
        Slot(expected_sum.PolicyUpdating()),
        Slot(expected_sum.SearchOnTheEnvelope()),
        Slot(any_algebra.WholeSets(worth=0.15), share=0.5),
        Slot(any_algebra.SearchOnJoins(max_cells=2**18, glance=True), share=0.3),
        Slot(any_algebra.WholeSets(worth=2), share=0.5),
        Slot(several_sums.SearchOnTradeOffs()),
        Slot(any_algebra.SearchOnJoins(max_cells=2**18), share=0.3),
        Slot(any_algebra.WholeSets(worth=8), share=0.5),
        Slot(log_sum.StateSearch(max_cells=2**14)),
        Slot(any_algebra.WideningSets(widest=2**6), share=0.2),
        Slot(any_algebra.Enumeration()),
        Slot(log_sum.MiniBucketPasses(max_cells=2**6), share=0.7),
        Slot(log_sum.Duals(), share=0.1),
        Slot(log_sum.SimulatedAnnealing(), share=0.2),
        Slot(log_sum.SolvingNeighbourhoods(glance=True), share=0.4),
    ],
)

# Try what suits the very wide, and the very narrow.
_WIDE_OR_NARROW = Round(
    effort=6e7,
    slots=[
        Slot(expected_sum.ExactElimination()),
        Slot(log_sum.ExactElimination()),
        Slot(expected_sum.Sweeps(), share=0.9),
        Slot(expected_sum.Sampling(), share=0.95),
        Slot(through_time.Kicks(), share=0.1),
        Slot(through_time.SearchForward(steps=2**15), share=0.3),
        Slot(through_time.LessMemory(efforts=1 / 3), share=0.2),
        Slot(expected_sum.SmallerPolicies(), share=0.4),
        Slot(through_time.ConvexSuffixes(), share=0.85),
        Slot(expected_sum.NarrowSets(), share=0.5),
        Slot(log_sum.NarrowSets(), share=0.5),
        Slot(expected_sum.BackwardSearch(), share=0.9),
        Slot(several_sums.Breeding(), share=0.2),
        Slot(several_sums.WeightedSums(rounds=_rounds_for_one_sum), share=0.85),
        Slot(any_algebra.Hulls(width=2**8), share=0.3),
        Slot(any_algebra.Hulls(width=math.inf), share=0.8),
        Slot(any_algebra.WholeSets(worth=8), share=0.5),
        Slot(any_algebra.WideningSets(widest=2**12), share=0.3),
        Slot(log_sum.MiniBucketPasses(max_cells=2**12), share=0.7),
        Slot(log_sum.WeightedMiniBuckets(), share=0.2),
        Slot(log_sum.SimulatedAnnealing(), share=0.2),
        Slot(log_sum.SolvingNeighbourhoods(), share=0.4),
        Slot(log_sum.TriangleBound(), share=0.8),
    ],
)


def _try_harder(*, effort: float, cluster_cells: int) -> Round:
    """Return a round of the methods that gain from more effort alone."""
    return Round(
        effort=effort,
        slots=[
            Slot(expected_sum.ExactElimination()),
            Slot(log_sum.ExactElimination()),
            Slot(log_sum.MiniBucketPasses(max_cells=cluster_cells), share=0.7),
            Slot(log_sum.SimulatedAnnealing(), share=0.2),
            Slot(log_sum.SolvingNeighbourhoods(), share=0.4),
            Slot(any_algebra.Enumeration()),
            Slot(any_algebra.Climbing(), share=0.2),
        ],
    )


# A search has as much work as the whole front is expected to take, and then that is tried.
_TAKING_TURNS = [
    Slot(any_algebra.SearchOnJoins(max_cells=2**22, gives_way=True)),
    Slot(any_algebra.SearchOfMembers(gives_way=True)),
    Slot(any_algebra.WholeSets(), share=0.9),
]

# The final rounds have no limit on effort. First, search to the end.
_SEARCH = Round(
    effort=math.inf,
    slots=[
        Slot(expected_sum.SearchOnTheEnvelope(), share=1),
        Slot(expected_sum.Sampling(draws=40_000), share=1),
        Slot(expected_sum.Sampling(draws=160_000), share=1),
        Slot(expected_sum.Sampling(draws=640_000), share=1),
        Slot(log_sum.StateSearch(max_cells=2**20)),
        Slot(several_sums.SearchOnTradeOffs()),
        *_TAKING_TURNS,
        *_TAKING_TURNS,  # a first forecast may have been far too low
        Slot(any_algebra.SearchOnJoins(max_cells=2**22)),
        Slot(any_algebra.SearchOfMembers()),
        Slot(any_algebra.WideningSets(widest=math.inf)),
    ],
)

# If `methods` allowed no search, these go on at any cost.
_ELIMINATE = Round(
    effort=math.inf,
    slots=[
        Slot(expected_sum.ExactElimination()),
        Slot(log_sum.ExactElimination()),
        Slot(expected_sum.NarrowSets()),
        Slot(log_sum.NarrowSets()),
        Slot(through_time.SearchForward()),
        Slot(any_algebra.WholeSets(worth=math.inf)),
    ],
)
_LAST_RESORT = Round(
    effort=math.inf, slots=[Slot(any_algebra.Enumeration()), Slot(any_algebra.Climbing())]
)

_ROUNDS = [
    _SIMPLIFY,
    _FOLLOW_A_TEAM,
    _FIRST_ANSWERS,
    _WIDE_OR_NARROW,
    _try_harder(effort=1.5e8, cluster_cells=2**15),
    _try_harder(effort=4e8, cluster_cells=2**18),
    _try_harder(effort=1.5e9, cluster_cells=2**21),
    _SEARCH,
    _ELIMINATE,
    _LAST_RESORT,
]
_NAMES = list(dict.fromkeys(slot.method.name for this in _ROUNDS for slot in this.slots))
_ALWAYS = "start", "evaluation"  # steps of a trace that need not be asked for

DEFAULT = tuple([name for name in _NAMES if name != expected_sum.PolicyUpdating.name])
"""The names of the methods that run unless `methods` is given."""


def rounds_of(methods: Iterable[str | Method[Any]] | None) -> tuple[list[Method[Any]], list[Round]]:
    """Return the caller's own methods, and the rounds of the built-in ones that are named."""
    if isinstance(methods, str | Method):
        methods = [methods]
    if not isinstance(methods, Iterable | None):
        raise InputError(f"methods must be a list of names and Methods, not {methods!r:.60}")
    callers_methods, names = [], set()
    for method in DEFAULT if methods is None else methods:
        if isinstance(method, str):
            if method not in _NAMES and method not in _ALWAYS:
                raise InputError.unknown("method", method, _NAMES)
            names.add(method)
        elif isinstance(method, Method) and isinstance(getattr(method, "name", None), str):
            callers_methods.append(method)
        else:
            raise InputError(f"a method is a name, or a Method that has one, not {method!r:.60}")
    return callers_methods, [this.only(lambda method: method.name in names) for this in _ROUNDS]
