"""Diagrams from the paper and the literature."""

import itertools
import math
import random
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

import valalg
from instances.limid.builder import DiagramBuilder
from instances.limid.diagram import Diagram
from valalg import InputError, Variable

__all__ = ["oil_wildcatter", "partition", "pig_breeding", "random_diagram", "sat", "urn_game"]


def _at_least(least: int, **numbers: int) -> None:
    for name, number in numbers.items():
        if not isinstance(number, int | np.integer) or number < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {number!r}")


def oil_wildcatter() -> Diagram:
    """Raiffa's oil wildcatter: pay for a seismic test or not, then drill or not."""
    oil = DiagramBuilder("Oil wildcatter")
    seismic = {"dry": [0.1, 0.3, 0.6, 0], "wet": [0.3, 0.4, 0.3, 0], "soaking": [0.5, 0.4, 0.1, 0]}
    patterns = ["closed", "open", "diffuse", "none"]
    oil.chance("Oil", ["dry", "wet", "soaking"], [0.5, 0.3, 0.2])
    oil.decision("Test", ["yes", "no"])
    oil.chance("Result", patterns, {"yes": seismic, "no": "none"}, given=["Test", "Oil"])
    oil.decision("Drill", ["yes", "no"], sees=["Test", "Result"])
    oil.value("Cost", {"yes": -10, "no": 0}, given="Test")
    oil.value("Profit", {"yes": [-70, 50, 200], "no": [0, 0, 0]}, given=["Drill", "Oil"])
    return oil.build()


def pig_breeding(months: int = 4) -> Diagram:
    """Lauritzen and Nilsson's pig: test and perhaps treat each month, and sell in the last."""
    _at_least(1, months=months)
    pig = DiagramBuilder("Pig breeding")
    health = ["ill", "healthy"]
    test = {"ill": [0.8, 0.2], "healthy": [0.1, 0.9]}
    course = {
        "ill": {"treat": [0.5, 0.5], "leave": [0.9, 0.1]},
        "healthy": {"treat": [0.1, 0.9], "leave": [0.2, 0.8]},
    }
    pig.chance("Health1", health, [0.1, 0.9])
    for m in range(1, months):
        pig.chance(f"Test{m}", ["positive", "negative"], test, given=f"Health{m}")
        pig.decision(f"Treat{m}", ["treat", "leave"], sees=f"Test{m}")
        pig.value(f"Cost{m}", {"treat": -100, "leave": 0}, given=f"Treat{m}")
        pig.chance(f"Health{m + 1}", health, course, given=[f"Health{m}", f"Treat{m}"])
    pig.value("Price", {"ill": 300, "healthy": 1000}, given=f"Health{months}")
    return pig.build()


def urn_game(
    players: int,
    *,
    sees: Literal["nothing", "previous", "urn"] = "nothing",
    start: Sequence[float] = (1 / 3, 1 / 3, 1 / 3),
) -> Diagram:
    """The game of emptying an urn.

    Args:
        players: How many add or remove a ball in turn.
        sees: ``"nothing"`` is Example 1, the ``"previous"`` move is Example 2, and that move
            with the ``"urn"`` is Example 5.
        start: The probabilities of 0, 1 and 2 balls at first, which the paper leaves open.
    """
    _at_least(1, players=players)
    if sees not in ("nothing", "previous", "urn"):
        raise InputError.unknown("value of sees:", sees, ("nothing", "previous", "urn"))
    game = DiagramBuilder("Urn game")
    after = {"add": ["1", "2", "2"], "remove": ["2", "0", "1"]}
    game.chance("X0", ["0", "1", "2"], list(start))
    for i in range(1, players + 1):
        seen = [f"D{i - 1}"] if i > 1 and sees != "nothing" else []
        if sees == "urn" or (sees == "previous" and i == 1):
            seen.append(f"X{i - 1}")
        game.decision(f"D{i}", ["add", "remove"], sees=seen)
        game.chance(f"X{i}", ["0", "1", "2"], after, given=[f"D{i}", f"X{i - 1}"])
    return game.value("R", [1, 0, 0], given=f"X{players}").build()


def partition(numbers: Sequence[float]) -> Diagram:
    """Theorem 4's chain: its value is 2/3 exactly when `numbers` split into two equal sums."""
    if not len(numbers) or not all(0 < number < math.inf for number in numbers):
        raise InputError("partition needs at least one number, and all must be positive")
    half = sum(numbers) / 2
    chain = DiagramBuilder("Partition").chance("X0", ["x", "y", "z"], [1 / 3] * 3)
    for i, number in enumerate(numbers, 1):
        t = 2 ** (-number / half)
        table = {"first": [[t, 0, 1 - t], "y", "z"], "second": ["x", [0, t, 1 - t], "z"]}
        chain.decision(f"D{i}", ["first", "second"])
        chain.chance(f"X{i}", ["x", "y", "z"], table, given=[f"D{i}", f"X{i - 1}"])
    return chain.value("R", [0, 0, 1], given=f"X{len(numbers)}").build()


def sat(clauses: Sequence[Iterable[int]], *, replicas: int = 1) -> Diagram:
    """Theorem 6's polytree: its value is (the best share of satisfied clauses) ** `replicas`.

    A clause lists literals as in DIMACS: 3 is the third variable, and -3 is its negation.
    """
    _at_least(1, replicas=replicas)
    literals = [set(clause) for clause in clauses]
    if not any(literals) or any(0 in clause for clause in literals):
        raise InputError("sat needs some literals, and 0 is not one")
    count = max(abs(literal) for clause in literals for literal in clause)
    pending = [str(k) for k in range(1, len(literals) + 1)]
    truth = ["false", "true"]
    tree = DiagramBuilder("SAT")
    for j in range(1, replicas + 1):
        tree.chance(f"S{j}_0", ["0", *pending], dict.fromkeys(pending, 1 / len(pending)))
        for i in range(1, count + 1):
            table = [
                ["0", *("0" if x in c else k for k, c in zip(pending, literals, strict=True))]
                for x in (-i, i)
            ]
            tree.decision(f"D{j}_{i}", truth)
            tree.chance(f"S{j}_{i}", ["0", *pending], table, given=[f"D{j}_{i}", f"S{j}_{i - 1}"])
        given = [f"S{j}_{count}", f"B{j - 1}"] if j > 1 else [f"S{j}_{count}"]
        tree.chance(f"B{j}", truth, lambda s, b="true": b if s == "0" else "false", given=given)
    return tree.value("U", [0, 1], given=f"B{replicas}").build()


def random_diagram(
    decisions: int,
    chances: int,
    *,
    decision_cells: int = 16,
    chance_cells: int = 16,
    max_width: int = 10,
    seed: int = 0,
) -> Diagram:
    """A random diagram in the manner of section 5, with ``decisions + 2`` value nodes.

    Nodes have 2 to 4 states and a random order. Each decision gets a value node as a child. Then
    every forward arc is tried, in random order, and stays if it keeps within the bounds. Rows are
    flat Dirichlet draws and utilities are uniform in [0, 1].

    Args:
        decisions: The paper's d.
        chances: The paper's c.
        decision_cells: ω_D, the most configurations of a decision's family.
        chance_cells: ω_C, likewise for chance nodes, and for value nodes with their unused states.
        max_width: The greatest min-fill width.
        seed: The same seed gives the same diagram.
    """
    _at_least(0, decisions=decisions, chances=chances, max_width=max_width, seed=seed)
    _at_least(4, decision_cells=decision_cells, chance_cells=chance_cells)
    draw = random.Random(seed)
    kinds = draw.sample(["D"] * decisions + ["C"] * chances, decisions + chances)
    names = [f"{kind}{i}" for i, kind in enumerate(kinds + ["V"] * (decisions + 2))]
    nodes = [Variable(name, [f"s{k}" for k in range(draw.randint(2, 4))]) for name in names]
    parents: dict[Variable, list[Variable]] = {node: [] for node in nodes}
    for decision, value in zip(
        (node for node in nodes if node.name[0] == "D"), nodes[len(kinds) :], strict=False
    ):
        parents[value].append(decision)
    arcs = [(a, b) for a, b in itertools.combinations(nodes, 2) if a.name[0] != "V"]
    for a, b in draw.sample(arcs, len(arcs)):
        bound = decision_cells if b.name[0] == "D" else chance_cells
        if a not in parents[b] and math.prod(v.size for v in (a, b, *parents[b])) <= bound:
            parents[b].append(a)
            # A named heuristic keeps each seed's diagram the same, however "best" improves.
            families = [(v, *sources) for v, sources in parents.items()]
            if valalg.plan(families, ordering="min_fill").width > max_width:
                parents[b].pop()
    numbers = np.random.default_rng(seed)
    diagram = DiagramBuilder(f"Random {seed}")
    for node, sources in parents.items():
        given, shape = [v.name for v in sources], tuple(v.size for v in sources)
        if node.name[0] == "D":
            diagram.decision(node.name, node.states, sees=given)
        elif node.name[0] == "C":
            table = numbers.dirichlet(np.ones(node.size), shape)
            diagram.chance(node.name, node.states, table, given=given)
        else:
            diagram.value(node.name, numbers.random(shape), given=given)
    return diagram.build()
