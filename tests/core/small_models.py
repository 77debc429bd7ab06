"""Models with one table per factor, and the worth of their configurations by listing them."""

import itertools

import numpy as np

from valalg import Table, Variable

BIT = ("0", "1")


def random_model(draw, cells):
    """Up to six variables, perhaps in several parts, and some tables over none."""
    variables = [Variable(f"v{i}", ("b", "a", "c")[: draw.randint(1, 3)]) for i in range(6)]
    sizes = [draw.choice([0, 1, 1, 2, 2, 2, 3]) for _ in range(draw.randint(1, 9))]
    return [Table.of(draw.sample(variables, size), lambda *_: draw.choice(cells)) for size in sizes]


def chain(length):
    """The variables, and a reading of each followed by the steps between them."""
    draw = np.random.default_rng(0)
    x = [Variable(f"x{i}", BIT) for i in range(length)]
    readings = [Table([variable], draw.uniform(0.9, 1.1, 2)) for variable in x]
    steps = [Table(x[i : i + 2], draw.dirichlet([1, 1], 2)) for i in range(length - 1)]
    return x, readings + steps


def worth_of_each(tables, fold):
    """Yield each configuration, with `fold` of its cells as Python's numbers."""
    variables = list({variable: None for table in tables for variable in table.variables})
    for names in itertools.product(*(variable.states for variable in variables)):
        states = dict(zip(variables, names, strict=True))
        places = [tuple(v.states.index(states[v]) for v in table.variables) for table in tables]
        yield states, fold([t.values.item(place) for t, place in zip(tables, places, strict=True)])
