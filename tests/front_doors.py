"""A large model for every public callable that takes a time limit.

Each case builds its model, and returns a function of the limits. At `size` 1 a model takes minutes
or more to solve, and a benchmark measures how late the call ends. Tests use smaller ones.
"""

import functools
import itertools

import numpy as np

import valalg
from instances import credal, limid, map_inference, pareto
from instances.limid import criteria
from instances.semiring import MaxProduct, SumProduct
from valalg import Policies, Table, Variable
from valalg.search import Ranking, Taken

BIT = ("0", "1")
CASES = {}  # by the callable's public name, and then by what is large


def case(name, title):
    def register(build):
        CASES.setdefault(name, {})[title] = build
        return build

    return register


def scaled(count, size):
    return max(3, round(count * size))


def grid(side):
    """Each cell of a grid, with its neighbours above and to the left."""
    for i, j in np.ndindex(side, side):
        yield f"X{i}_{j}", [f"X{a}_{b}" for a, b in ((i - 1, j), (i, j - 1)) if min(a, b) >= 0]


def grid_tables(side):
    draw = np.random.default_rng(0)
    scopes = ([Variable(own, BIT) for own in (*parents, name)] for name, parents in grid(side))
    return [Table(scope, draw.dirichlet([1, 1], [2] * (len(scope) - 1))) for scope in scopes]


def grid_diagram(side):
    draw, builder = np.random.default_rng(0), limid.DiagramBuilder().decision("D", BIT)
    for name, parents in grid(side):
        given = parents or ["D"]
        builder.chance(name, BIT, draw.dirichlet([1, 1], [2] * len(given)), given=given)
    builder.decision("E", BIT, sees=f"X{side - 1}_0").value("V", [1, 2], given="D")
    return builder.value("U", draw.integers(0, 9, (2, 2)), given=[name, "E"]).build()


def grid_network(side):
    tables = grid_tables(side)
    return map_inference.Network([table.variables[-1] for table in tables], tables)


def hidden_chain(steps):
    """A hidden bit that each decision sees through noise, with gains U and costs K."""
    draw, builder = np.random.default_rng(0), limid.DiagramBuilder().chance("S0", BIT, [0.5, 0.5])
    for t in range(steps):
        now = [f"S{t}", f"D{t}"]
        builder.chance(f"O{t}", BIT, draw.dirichlet([1, 1], 2), given=f"S{t}")
        builder.decision(f"D{t}", BIT, sees=f"O{t}")
        builder.chance(f"S{t + 1}", BIT, draw.dirichlet([1, 1], (2, 2)), given=now)
        builder.value(f"U{t}", draw.random((2, 2)) * 9, given=now).value(
            f"K{t}", [1, 2], given=f"D{t}"
        )
    return builder.build()


def ring(cells, readings, steps):
    """A walk on a ring, with full recall, whose tables have millions of cells."""
    places, signs = (list(map(str, range(count))) for count in (cells, readings))
    stay, sensor = np.eye(cells), np.eye(readings)[np.arange(cells) % readings]
    moves = np.stack([0.11 * stay + 0.89 * np.roll(stay, k, 1) for k in (1, -1, 3, 0)], axis=1)
    prize = np.zeros((cells, 4))
    prize[:, 3], prize[cells // 2, 3] = -1, 1
    builder, seen = limid.DiagramBuilder().chance("S0", places, np.full(cells, 1 / cells)), []
    for t in range(steps):
        builder.chance(f"O{t}", signs, 0.7 * sensor + 0.3 * np.roll(sensor, 2, 1), given=f"S{t}")
        builder.decision(f"D{t}", list("abcd"), sees=[*seen, f"O{t}"])
        builder.value(f"U{t}", prize, given=[f"S{t}", f"D{t}"])
        if t + 1 < steps:
            builder.chance(f"S{t + 1}", places, moves, given=[f"S{t}", f"D{t}"])
        seen += [f"O{t}", f"D{t}"]
    return builder.build()


def every(ranking):
    return lambda **limits: sum(1 for _ in itertools.islice(ranking(**limits), 10**6))


@case("valalg.plan", "a grid")
def _(size):
    scopes = [table.variables for table in grid_tables(scaled(150, size))]
    return lambda time_limit, memory_limit: valalg.plan(
        scopes, ordering="best", time_limit=time_limit
    )


@case("valalg.solve", "a wide grid")
def _(size):
    sets = [[table] for table in grid_tables(scaled(18, size))]
    return functools.partial(valalg.solve, MaxProduct(), sets)


@case("valalg.solve", "three huge tables")
def _(size):
    count = scaled(2500, size)
    x, y, z = (Variable(name, map(str, range(count))) for name in "xyz")
    cells = np.random.default_rng(0).random((count, count))
    sets = [[Table(pair, cells)] for pair in ((x, y), (y, z), (z, x))]
    return functools.partial(valalg.solve, MaxProduct(), sets)


@case("valalg.eliminate", "a wide grid")
def _(size):
    return functools.partial(valalg.eliminate, MaxProduct(), grid_tables(scaled(18, size)), keep=[])


@case("valalg.best_configuration", "a wide grid")
def _(size):
    return functools.partial(valalg.best_configuration, MaxProduct(), grid_tables(scaled(21, size)))


@case("valalg.complements", "a wide grid")
def _(size):
    return functools.partial(valalg.complements, SumProduct(), grid_tables(scaled(21, size)))


@case("valalg.JoinTree", "a wide grid")
def _(size):
    tables = grid_tables(scaled(21, size))

    def marginal(time_limit, memory_limit):
        # Planning has a limit, and the question another.
        budget = valalg.Budget.start(time_limit=time_limit, memory_limit=memory_limit)
        tree = valalg.JoinTree(SumProduct(), tables, **budget.limits())
        tree.time_limit = budget.time_left
        return tree.marginal(tables[0].variables)

    return marginal


@case("instances.map_inference.marginals", "a wide grid")
def _(size):
    return functools.partial(map_inference.marginals, grid_network(scaled(21, size)))


def choices_on_a_grid(side):
    tables = grid_tables(side)
    return [*([table] for table in tables), *(Policies(own.variables[-1]) for own in tables[::2])]


@case("valalg.optimize", "a maximum over sums")
def _(size):
    return functools.partial(valalg.optimize, SumProduct(), choices_on_a_grid(scaled(22, size)))


@case("valalg.optimize", "a policy of a billion rows")
def _(size):
    *seen, choice = (Variable(f"x{k}", BIT) for k in range(31))
    seen = seen[: scaled(30, size)]
    sets = [[Table([own, choice], [[0.5, 0.6], [0.5, 0.3]])] for own in seen]
    return functools.partial(valalg.optimize, SumProduct(), [*sets, Policies(choice, seen)])


@case("valalg.ranked", "a maximum over sums")
def _(size):
    return every(
        functools.partial(valalg.ranked, SumProduct(), choices_on_a_grid(scaled(12, size)))
    )


class BlindChoices(Ranking):
    def __init__(self, sets, **limits):
        super().__init__([own for own in sets if isinstance(own, Policies)], **limits)
        self.tables = [own for own in sets if not isinstance(own, Policies)]

    def best(self, cell, budget):
        return valalg.optimize(SumProduct(), [*self.tables, *cell.values()], **budget.limits())

    def taken(self, answer, cell, budget):
        return [Taken(variable, answer.policies[variable]) for variable in cell]


@case("valalg.search.Ranking", "a subclass")
def _(size):
    return every(functools.partial(BlindChoices, choices_on_a_grid(scaled(12, size))))


@case("instances.limid.solve", "a grid that can just be evaluated")
def _(size):
    return functools.partial(limid.solve, grid_diagram(scaled(18, size)))


@case("instances.limid.solve", "a ring of 1,000 cells")
def _(size):
    return functools.partial(limid.solve, ring(scaled(1000, size), scaled(28, size), 3))


@case("instances.limid.solve", "lve")
def _(size):
    return functools.partial(limid.solve, hidden_chain(scaled(60, size)), method="lve")


def under(name):
    def build(size):
        diagram = hidden_chain(steps := scaled(40, size))
        costs = [f"K{t}" for t in range(steps)]
        options = {
            "CVaR": {"maximize": criteria.CVaR(0.2)},
            "a chance": {"maximize": criteria.Chance(6 * steps)},
            "a ratio": {"maximize": criteria.Ratio(None, costs)},
            "mean and variance": {"maximize": criteria.MeanVariance(0.1)},
            "regret": {"maximize": criteria.Worst([diagram, diagram], regret=True)},
            "a constraint": {"subject_to": criteria.Mean(costs) <= 1.2 * steps},
        }
        return functools.partial(limid.solve, diagram, **options[name])

    return build


for title in "CVaR", "a chance", "a ratio", "mean and variance", "regret", "a constraint":
    case("instances.limid.solve", title)(under(title))


@case("instances.limid.solve", "mean and variance, with large sets")
def _(size):
    diagram = limid.generators.random_diagram(count := scaled(20, size), count, seed=103)
    return functools.partial(limid.solve, diagram, maximize=criteria.MeanVariance(0.1))


@case("instances.limid.solve", "CVaR on a grid")
def _(size):
    return functools.partial(
        limid.solve, grid_diagram(scaled(21, size)), maximize=criteria.CVaR(0.2)
    )


@case("instances.limid.ranked", "a long chain")
def _(size):
    return every(functools.partial(limid.ranked, hidden_chain(scaled(40, size))))


@case("instances.limid.solve_front", "a long chain")
def _(size):
    diagram = hidden_chain(scaled(40, size))
    objectives = {kind: [name for name in diagram.values if name[0] == kind] for kind in "UK"}
    return functools.partial(limid.solve_front, diagram, objectives, partial=True)


@case("instances.limid.vary", "a wide grid")
def _(size):
    return functools.partial(limid.vary, grid_diagram(scaled(21, size)), "X0_0", "0")


@case("instances.limid.sensitivity", "a long chain")
def _(size):
    diagram = hidden_chain(scaled(60, size))
    nodes = [own for own in diagram if own.kind != "value"]
    nodes += [
        limid.Node(own.name, "value", (), own.parents, table=-own.table)
        for own in diagram
        if own.kind == "value"
    ]
    return functools.partial(limid.sensitivity, diagram, limid.Diagram(nodes))


@case("instances.limid.value_of_information", "a long chain")
def _(size):
    diagram = hidden_chain(scaled(60, size))
    return functools.partial(limid.value_of_information, diagram, "O0", "D1")


@case("instances.map_inference.solve", "MPE on a grid")
def _(size):
    return functools.partial(map_inference.solve, grid_network(scaled(60, size)))


@case("instances.map_inference.solve", "marginal MAP on a grid")
def _(size):
    network = grid_network(scaled(24, size))
    return functools.partial(map_inference.solve, network, query=list(network.variables)[::2])


@case("instances.map_inference.ranked", "MPE on a grid")
def _(size):
    return every(functools.partial(map_inference.ranked, grid_network(scaled(16, size))))


def most_probable(size):
    network = grid_network(scaled(18, size))
    evidence = {list(network.variables)[-1]: "0"}
    return map_inference.solve(network, evidence=evidence, epsilon=1e9)


case("instances.map_inference.Solution.posterior", "a wide grid")(
    lambda size: most_probable(size).posterior
)
case("instances.map_inference.Solution.log_posterior", "a wide grid")(
    lambda size: most_probable(size).log_posterior
)


@case("instances.pareto.solve", "a knapsack with four objectives")
def _(size):
    draw, count = np.random.default_rng(0), scaled(200, size)
    problem = pareto.knapsack(
        draw.integers(1, 99, count), draw.integers(1, 99, (count, 4)), 25 * count
    )
    return functools.partial(pareto.solve, problem, partial=True)


@case("instances.credal.solve", "a widened grid")
def _(size):
    network = credal.widen(grid_network(scaled(14, size)), 0.1)
    first, *_, last = network.variables
    return functools.partial(credal.solve, network, first, evidence={last: "0"})


@case("instances.credal.solve", "rows of 100 constraints")
def _(size):
    draw, states = np.random.default_rng(0), list(map(str, range(count := scaled(100, size))))
    lines = draw.normal(size=(count, count))
    rows = [(line.tolist(), "<=", float(line.mean()) + 0.05) for line in lines]
    builder = credal.NetworkBuilder().constraints("X", states, rows)
    sensor = draw.dirichlet([1, 1], (count, 2))
    network = builder.vertices("Y", BIT, sensor, given="X").build()
    return functools.partial(credal.solve, network, "X", evidence={"Y": "0"})
