"""Brute force in plain Python. It reads models' tables, and shares no code with any solver."""

import itertools
import math
import random
from fractions import Fraction


def non_dominated(points):
    """The positions of the maximal points, and of the first of equal ones."""
    points = [tuple(point) for point in points]
    return [
        i
        for i, p in enumerate(points)
        if p not in points[:i]
        and not any(q != p and all(a <= b for a, b in zip(p, q, strict=True)) for q in points)
    ]


def cell(table, world):
    return table.values[tuple(v.states.index(world[v.name]) for v in table.variables)]


def configurations(names, states_of):
    for states in itertools.product(*map(states_of, names)):
        yield dict(zip(names, states, strict=True))


def worlds(diagram):
    """Each joint state that chance allows: the states, their probability and the utilities."""
    names = [node.name for node in diagram if node.kind != "value"]
    found = []
    for world in configurations(names, lambda name: diagram[name].states):
        chance = math.prod(cell(n.table, world) for n in diagram if n.kind == "chance")
        if chance:
            found.append(
                (
                    world,
                    chance,
                    {n.name: cell(n.table, world) for n in diagram if n.kind == "value"},
                )
            )
    return found


def strategies(diagram):
    """Each deterministic strategy, as {decision: {parents' states: action}}."""
    per_decision = {}
    for node in diagram:
        if node.kind == "decision":
            rows = list(configurations(node.parents, lambda name: diagram[name].states))
            options = [
                [
                    a
                    for a in node.states
                    if node.allowed is None or cell(node.allowed, row | {node.name: a})
                ]
                for row in rows
            ]
            keys = [tuple(row.values()) for row in rows]
            per_decision[node.name] = [
                dict(zip(keys, taken, strict=True)) for taken in itertools.product(*options)
            ]
    return configurations(list(per_decision), per_decision.get)


def outcomes(diagram, strategy, every_world):
    """The worlds in which a deterministic strategy is followed."""
    followed = list(every_world)
    for decision, rule in strategy.items():
        parents = diagram[decision].parents
        followed = [
            entry
            for entry in followed
            if rule[tuple(map(entry[0].__getitem__, parents))] == entry[0][decision]
        ]
    return followed


def worth(diagram, strategy, every_world=None):
    followed = outcomes(diagram, strategy, every_world or worlds(diagram))
    return sum(p * sum(utilities.values()) for _, p, utilities in followed)


def best_worth(diagram):
    every_world = worlds(diagram)
    return max(worth(diagram, strategy, every_world) for strategy in strategies(diagram))


def rules(diagram, strategy):
    """A solver's strategy, asked row by row."""
    return {
        name: {
            tuple(row.values()): policy.action(row)
            for row in configurations(diagram[name].parents, lambda parent: diagram[parent].states)
        }
        for name, policy in strategy.items()
    }


def joint_by_query(network, query, evidence):
    """For each configuration of the query, its joint probability with the evidence."""
    totals = {}
    for world in configurations(
        list(network.variables), lambda name: network.variables[name].states
    ):
        if evidence.items() <= world.items():
            key = tuple(world[name] for name in query)
            totals[key] = totals.get(key, 0.0) + math.prod(cell(t, world) for t in network.factors)
    return totals


def exact_worths(diagram):
    """Per strategy, in fractions: its worth, and the size of the utilities that it meets."""
    chances = [node for node in diagram if node.kind == "chance"]

    def probability(node, world):
        row = [Fraction(cell(node.table, world | {node.name: s})) for s in node.states]
        return row[node.states.index(world[node.name])] / sum(row)

    every_world = []
    for world, _, utilities in worlds(diagram):
        p, own = (
            math.prod(probability(n, world) for n in chances),
            [*map(Fraction, utilities.values())],
        )
        every_world.append((world, p * sum(own), p * sum(map(abs, own))))
    found = []
    for strategy in strategies(diagram):
        followed = outcomes(diagram, strategy, every_world)
        found.append((strategy, sum(w[1] for w in followed), sum(w[2] for w in followed)))
    return found


def drawn_evidence(states_by_name, seed):
    """Evidence of each kind, on up to three of these variables."""
    draw, evidence = random.Random(seed), {}
    for name in draw.sample(list(states_by_name), min(3, len(states_by_name))):
        states = states_by_name[name]
        weights = {state: draw.choice([0, 0.2, 1, 3]) for state in states}
        evidence[name] = draw.choice(
            [draw.choice(states), set(draw.choices(states, k=2)), weights, weights]
        )
    return evidence


def likelihood(evidence, world):
    def weight(own, state):
        return (
            own[state]
            if isinstance(own, dict)
            else state in ({own} if isinstance(own, str) else own)
        )

    return math.prod(weight(own, world[name]) for name, own in evidence.items())
