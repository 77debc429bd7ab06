"""Plans: which sets meet in which bucket, known before any valuation is touched.

This is bucket elimination (Dechter, 1999) on scopes alone. Each set goes to the bucket of its first
variable in the order. A bucket's result, its *message*, is a new set and is placed in the same way.
Lemmas 11 and 18 show that this gives the marginal of the combination of all the sets.
"""

import math
from collections.abc import Collection, Iterable, Sequence

import attrs

from valalg.core.planning.best import best_order
from valalg.core.planning.decompositions import Decomposition
from valalg.core.planning.entries import FewestEntries
from valalg.core.planning.heuristics import Hypergraph
from valalg.core.planning.ordering import Ordering, decomposed_order, elimination_order
from valalg.core.planning.products import Product, most_held, products_of
from valalg.core.planning.steps import Step
from valalg.drawing import Graph, Shape, printable
from valalg.errors import InputError
from valalg.limits import Budget, front_door, non_negative
from valalg.tables import Axes, Variable, by_name, cells
from valalg.tables.variables import as_variables

Precedence = Iterable[tuple[Variable, Variable]]

# A `max_width` for dense tables. No wider one fits any memory, and planning further is slow.
MOST_WIDTH = 50

_NO_LIMITS = Budget(math.inf, math.inf)


@attrs.frozen(repr=False)
class Plan:
    """The steps of an elimination. Print it, or pass it to :func:`solve` as the ordering.

    Attributes:
        scopes: The scope of each input set. All scopes list variables in elimination order.
        steps: One per eliminated variable, and a last one.
    """

    scopes: tuple[Axes, ...]
    steps: tuple[Step, ...]
    # The variables that must wait for others. No product may sum them out sooner.
    _in_turn: frozenset[Variable] = attrs.field(default=frozenset(), kw_only=True, eq=False)
    # Whether the caller chose the order, and so may rely on it.
    _is_dictated: bool = attrs.field(default=False, kw_only=True, eq=False)
    # Its products when every set has one member, once they have been asked for.
    _products: list[Product] = attrs.field(factory=list, init=False, eq=False)

    @property
    def order(self) -> Axes:
        """The variables in the order of their elimination."""
        return tuple(step.variable for step in self.steps if step.variable is not None)

    @property
    def width(self) -> int:
        """The most variables in one bucket, less one."""
        return max(1, *(len(step.scope) for step in self.steps)) - 1

    @property
    def largest_table(self) -> int:
        """The most cells in one bucket."""
        return max(step.cells for step in self.steps)

    @property
    def total_cells(self) -> int:
        """The cells of all buckets."""
        return sum(step.cells for step in self.steps)

    @property
    def work(self) -> int:
        """The cells of all the products that are made, when every set has one member."""
        return sum(
            max(1, len(p.inputs) - 1) * cells(p.scope) for p in products_for(self, _NO_LIMITS)
        )

    @property
    def stored(self) -> int:
        """The most cells of results that are held at one time, when every set has one member."""
        return most_held(products_for(self, _NO_LIMITS))

    @property
    def leftover(self) -> list[Axes]:
        """The scopes of the sets that meet in the last step, as :func:`eliminate` returns them."""
        scopes = [*self.scopes, *(step.message for step in self.steps)]
        return [scopes[slot] for slot in self.steps[-1].inputs]

    def describe(self, index: int) -> str:
        """Name a step, as errors do."""
        variable = self.steps[index].variable
        action = "combining the rest" if variable is None else f"eliminating {variable.name!r}"
        return f"step {index + 1} of {len(self.steps)} ({action})"

    def _graph(self) -> Graph:
        nodes: list[tuple[list[str], Shape]] = []
        for step in self.steps:
            title = "result" if step.variable is None else f"eliminate {step.variable.name}"
            over = ", ".join(variable.name for variable in step.scope) or "no variables"
            size = f"{step.cells:,} cells" if step.cells > 1 else "1 cell"
            nodes.append(([title, over, size], "box"))
        first_message = len(self.scopes)
        arcs = [
            (slot - first_message, index, False)
            for index, step in enumerate(self.steps)
            for slot in step.inputs
            if slot >= first_message
        ]
        return Graph(nodes, arcs)

    def to_dot(self) -> str:
        """Return the tree of buckets in Graphviz's DOT language."""
        return self._graph().to_dot()

    def to_mermaid(self) -> str:
        """Return the tree of buckets as a Mermaid flowchart."""
        return self._graph().to_mermaid()

    def __repr__(self) -> str:
        return (
            f"<Plan: {len(self.steps)} steps, width {self.width}, "
            f"largest table {self.largest_table:,} cells>"
        )

    def __str__(self) -> str:
        names = ["(rest)" if s.variable is None else printable(s.variable.name) for s in self.steps]
        pad = max(len("eliminate"), *map(len, names))
        lines = [repr(self)[1:-1], f"step  {'eliminate':{pad}}  sets      cells  result over"]
        for number, (name, step) in enumerate(zip(names, self.steps, strict=True), 1):
            over = printable(", ".join(variable.name for variable in step.message) or "-")
            lines.append(f"{number:4}  {name:{pad}}  {len(step.inputs):4} {step.cells:10,}  {over}")
        lines.append(f"Fused: work {self.work:,} cells, stored at once {self.stored:,}")
        return "\n".join(lines)


def products_for(
    elimination: Plan, budget: Budget, unpaired: Collection[int] = (), *, dense: bool = True
) -> list[Product]:
    """Return the products that carry out a plan. The options are those of :func:`products_of`."""
    is_usual = dense and not unpaired
    if elimination._products and is_usual:
        return elimination._products
    scopes, steps = elimination.scopes, elimination.steps
    products = products_of(scopes, steps, elimination._in_turn, unpaired, budget, dense=dense)
    if is_usual:
        elimination._products[:] = products
    return products


def with_precedence(elimination: Plan, pairs: Sequence[tuple[Variable, Variable]]) -> Plan:
    """Check that a plan keeps to a precedence, and return one whose products do so too."""
    place = {variable: index for index, variable in enumerate(elimination.order)}
    for a, b in pairs:
        if place.get(a, -1) > place.get(b, len(place)):
            raise InputError(f"the plan must eliminate {a.name!r} before {b.name!r}")
    in_turn = elimination._in_turn.union([b for a, b in pairs if a in place and b in place])
    if in_turn == elimination._in_turn:
        return elimination
    return attrs.evolve(elimination, in_turn=in_turn)


@front_door
def plan(
    scopes: Iterable[Iterable[Variable]],
    *,
    keep: Iterable[Variable] = frozenset(),
    ordering: Ordering = "best",
    effort: float | None = None,
    decomposition: Decomposition | None = None,
    precedence: Precedence = (),
    set_sizes: Sequence[int] | None = None,
    max_width: int | None = None,
    time_limit: float | None = None,
) -> Plan:
    """Plan the elimination of every variable outside `keep` from sets with these `scopes`.

    Args:
        scopes: The scope of each set.
        keep: The variables that stay.
        ordering: ``"best"`` (all the heuristics, and a search while the tables would repay it),
            ``"min_fill"``, ``"weighted_min_fill"``, ``"min_size"``, ``"min_set_size"`` (table size
            times the sizes of the sets in the bucket), a sequence of variables or names, or a
            function from the scopes and the variables to eliminate to such a sequence.
        effort: Seconds for the search of ``"best"``. Without it, the same input gives the same
            plan. With it, goatd is asked too, if it is installed.
        decomposition: A tree decomposition to follow, in place of an ordering: its bags, which
            hold variables or names, and its edges, which are pairs of the bags' positions.
        precedence: Pairs (a, b): eliminate a before b.
        set_sizes: How many members each set has, for ``"min_set_size"``.
        max_width: A heuristic that passes this width stops with :class:`MemoryLimitError`.
        time_limit: Seconds.
    """
    budget = Budget.start(time_limit=time_limit)
    graph = _hypergraph(scopes, keep, precedence, set_sizes, max_width)
    is_best = isinstance(ordering, str) and ordering == "best"
    if (not is_best) + (effort is not None) + (decomposition is not None) > 1:
        raise InputError("give only one of effort, decomposition and an ordering other than 'best'")
    if decomposition is not None:
        order = decomposed_order(graph, decomposition, budget)
    elif effort is not None:
        if non_negative("effort", effort) == math.inf:
            raise InputError("effort must be a finite number of seconds")
        order = best_order(graph, budget, effort)
    else:
        order = elimination_order(graph, ordering, budget)
    return _plan_for(graph, order, is_dictated=not isinstance(ordering, str | FewestEntries))


def _plan_for(graph: Hypergraph, order: list[int], *, is_dictated: bool) -> Plan:
    """Place each set, and then each bucket's message, in the bucket of its first variable."""
    # Renumber the variables by `order`, with the kept ones last. Bucket i eliminates variable i.
    ranked = order + sorted(set(range(len(graph.variables))) - set(order))
    rank = {v: index for index, v in enumerate(ranked)}
    variables = [graph.variables[v] for v in ranked]
    scopes = [sorted([rank[v] for v in scope]) for scope in graph.scopes]
    input_scopes = tuple([tuple([variables[v] for v in scope]) for scope in scopes])

    last = len(order)  # the bucket of the sets that have nothing left to eliminate
    buckets: list[list[int]] = [[] for _ in range(last + 1)]
    for slot, scope in enumerate(scopes):
        buckets[min(scope[0], last) if scope else last].append(slot)
    steps = []
    for index, inputs in enumerate(buckets):
        union = sorted(set().union(*[scopes[slot] for slot in inputs]))
        axes = tuple([variables[v] for v in union])
        steps.append(Step(axes[0] if index < last else None, tuple(inputs), axes))
        if index < last:
            message = union[1:]
            buckets[min(message[0], last) if message else last].append(len(scopes))
            scopes.append(message)
    in_turn = frozenset([graph.variables[second] for _, second in graph.precedence])
    return Plan(input_scopes, tuple(steps), in_turn=in_turn, is_dictated=is_dictated)


def as_pairs(precedence: Precedence) -> list[tuple[Variable, Variable]]:
    """Return `precedence` as a list, or raise an error if it does not hold pairs."""
    try:
        return [(a, b) for a, b in precedence]
    except (TypeError, ValueError):
        raise InputError("precedence must be a sequence of pairs, such as [(x, y)]") from None


def _hypergraph(
    scopes: Iterable[Iterable[Variable]],
    keep: Iterable[Variable],
    precedence: Precedence,
    set_sizes: Sequence[int] | None,
    max_width: int | None,
) -> Hypergraph:
    """Check the arguments of :func:`plan`, and number the variables as they first appear."""
    number: dict[Variable, int] = {}
    numbered = [[number.setdefault(v, len(number)) for v in by_name(scope)] for scope in scopes]
    names: dict[str, Variable] = {}
    for variable in number:
        if names.setdefault(variable.name, variable) is not variable:
            raise InputError(f"two variables are named {variable.name!r} but differ in states")

    def find(variable: Variable, role: str) -> int:
        if variable not in number:
            raise InputError(f"{role} names {variable!r}, which is not a variable of any set")
        return number[variable]

    kept = {find(variable, "keep") for variable in as_variables(keep, "keep")}
    pairs = [(find(a, "precedence"), find(b, "precedence")) for a, b in as_pairs(precedence)]
    sizes = [1] * len(numbered) if set_sizes is None else set_sizes
    if len(sizes) != len(numbered) or min(sizes, default=1) < 1:
        raise InputError("set_sizes needs a positive number for each scope")
    return Hypergraph(
        variables=tuple(number),
        scopes=numbered,
        set_sizes=sizes,
        eliminate=[v for v in range(len(number)) if v not in kept],
        precedence=[pair for pair in pairs if kept.isdisjoint(pair)],
        max_width=math.inf if max_width is None else max_width,
    )
