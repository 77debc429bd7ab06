"""The laws, each stated on tables of a few cells. That is enough for tables of every scope.

Let ``combine_cells`` apply ⊗ to each cell, and the order compare cell by cell. A law with no
marginal in it then holds for tables just if it holds for single cells.

Write a ⊕ b for the marginal of a table of two cells. The marginal is a *fold* if it is
a ⊕ b ⊕ c ⊕ … for any number of cells, in any order. That gives A2. The other laws then extend from
two cells to any number by induction, provided that ⊗ and ⊕ stay among the allowed cells.

A marginal that is no fold, such as a mean, may still be lawful. It is tried on a few more cells.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal

import attrs

from valalg.tables import Table, Variable

# What is claimed of the left and right sides. "allowed" is of the left alone.
Relation = Literal["allowed", "=", "≤", "≤_α"]


@attrs.frozen
class Obligation:
    """One instance of a law, which must hold whatever allowed cells its tables have.

    Attributes:
        tables: The valuations, by their names in the law. A cell holds a name, and cells of one
            name are the same.
        sides: Takes an algebra and those valuations, and returns the two sides.
        given: The pairs of valuations that the premise relates: by ≤_α if that is claimed, and else
            by ≤.
        scopes: The scopes that the law names, to show in a counterexample.
    """

    tables: Mapping[str, Table]
    sides: Callable[..., tuple[Any, Any]]
    relation: Relation
    given: Sequence[tuple[str, str]] = ()
    scopes: Mapping[str, frozenset[Variable]] = attrs.Factory(dict)

    @property
    def cell_names(self) -> list[str]:
        names = (str(name) for table in self.tables.values() for name in table.values.flat)
        return list(dict.fromkeys(names))


@attrs.frozen
class Law:
    """A named statement, with its obligations.

    Attributes:
        obligations: Takes the numbers of cells on which a marginal is to be tried.
        uses: Those of an algebra's methods that the statement is about.
    """

    name: str
    formula: str
    source: str
    obligations: Callable[[Sequence[int]], Iterator[Obligation]]
    uses: tuple[str, ...]


CELLS_OF_A_FOLD = (2,)
FEW_CELLS = (2, 1, 3)  # a counterexample of two cells is the clearest
_NOTHING: frozenset[Variable] = frozenset()


def _variable(name: str, size: int) -> Variable:
    return Variable(name, map(str, range(size)))


def _table(name: str, *variables: Variable) -> Table:
    """Return a table with cells such as a01: its name, and then their states."""
    return Table.of(variables, lambda *states: name + "".join(states))


def _single_cells(*names: str) -> dict[str, Table]:
    return {name: _table(name) for name in names}


def _marginals(s: Any, a: Any, b: Any) -> tuple[Any, Any]:
    return s.marginalize(a, _NOTHING), s.marginalize(b, _NOTHING)


def _closed_combination(_: Sequence[int]) -> Iterator[Obligation]:
    yield Obligation(_single_cells("a", "b"), lambda s, a, b: (s.combine(a, b), None), "allowed")


def _closed_marginal(sizes: Sequence[int]) -> Iterator[Obligation]:
    for size in sizes:
        tables = {"a": _table("a", _variable("x", size))}
        yield Obligation(tables, lambda s, a: (s.marginalize(a, _NOTHING), None), "allowed")


def _reflexivity(_: Sequence[int]) -> Iterator[Obligation]:
    yield Obligation(_single_cells("a"), lambda s, a: (a, a), "≤")


def _antisymmetry(_: Sequence[int]) -> Iterator[Obligation]:
    given = ("a", "b"), ("b", "a")
    yield Obligation(_single_cells("a", "b"), lambda s, a, b: (a, b), "=", given)


def _transitivity(_: Sequence[int]) -> Iterator[Obligation]:
    given = ("a", "b"), ("b", "c")
    yield Obligation(_single_cells("a", "b", "c"), lambda s, a, b, c: (a, c), "≤", given)


def _commutativity(_: Sequence[int]) -> Iterator[Obligation]:
    tables = _single_cells("a", "b")
    yield Obligation(tables, lambda s, a, b: (s.combine(a, b), s.combine(b, a)), "=")


def _associativity(_: Sequence[int]) -> Iterator[Obligation]:
    def sides(s: Any, a: Any, b: Any, c: Any) -> tuple[Any, Any]:
        return s.combine(a, s.combine(b, c)), s.combine(s.combine(a, b), c)

    yield Obligation(_single_cells("a", "b", "c"), sides, "=")


def _two_step_marginal(sizes: Sequence[int]) -> Iterator[Obligation]:
    if sizes == CELLS_OF_A_FOLD:  # which has A2 by definition
        return
    for size in sizes:
        variables = _variable("x", size), _variable("y", 2)
        for x in (frozenset([variable]) for variable in variables):

            def sides(s: Any, a: Any, x: frozenset[Variable] = x) -> tuple[Any, Any]:
                return _marginals(s, s.marginalize(a, x), a)

            tables = {"a": _table("a", *variables)}
            yield Obligation(tables, sides, "=", scopes={"x": x, "y": _NOTHING})


def _distributivity(sizes: Sequence[int]) -> Iterator[Obligation]:
    def sides(s: Any, a: Any, b: Any) -> tuple[Any, Any]:
        return s.marginalize(s.combine(a, b), _NOTHING), s.combine(a, s.marginalize(b, _NOTHING))

    for size in sizes:
        tables = {"a": _table("a"), "b": _table("b", _variable("x", size))}
        yield Obligation(tables, sides, "=", scopes={"z": _NOTHING})


def _monotone_combination(relation: Relation) -> Iterator[Obligation]:
    """One argument rises at a time. Transitivity then lets both, and the factors multiply."""
    for sides in (
        lambda s, a, b, c: (s.combine(a, c), s.combine(b, c)),
        lambda s, a, b, c: (s.combine(c, a), s.combine(c, b)),
    ):
        yield Obligation(_single_cells("a", "b", "c"), sides, relation, [("a", "b")])


def _monotone_marginal(sizes: Sequence[int]) -> Iterator[Obligation]:
    """One cell rises at a time. Transitivity then lets all."""
    for size in sizes:
        a = _table("a", x := _variable("x", size))
        for state in x.states:
            b = Table.of([x], lambda other, rises=state: ("b" if other == rises else "a") + other)
            yield Obligation({"a": a, "b": b}, _marginals, "≤", [("a", "b")], {"y": _NOTHING})


def _marginal_within_alpha(sizes: Sequence[int]) -> Iterator[Obligation]:
    """All cells change at once, since one at a time would lose a factor α for each."""
    for x in map(_variable, itertools.repeat("x"), sizes):
        tables = {"a": _table("a", x), "b": _table("b", x)}
        yield Obligation(tables, _marginals, "≤_α", [("a", "b")], {"y": _NOTHING})


CLOSURE = [
    Law(
        "closed: combination",
        "the cells of a ⊗ b are allowed",
        "Definition 8",
        _closed_combination,
        uses=("combine",),
    ),
    Law(
        "closed: marginal",
        "the cell of a↓{} is allowed",
        "Definition 9",
        _closed_marginal,
        uses=("marginalize",),
    ),
]
PARTIAL_ORDER = [
    Law(f"order: {name}", formula, "Definition 13", obligations, uses=("leq",))
    for name, formula, obligations in [
        ("reflexivity", "a ≤ a", _reflexivity),
        ("antisymmetry", "a ≤ b and b ≤ a imply a = b", _antisymmetry),
        ("transitivity", "a ≤ b and b ≤ c imply a ≤ c", _transitivity),
    ]
]
A1_TO_A3 = [
    Law("A1 commutativity", "a ⊗ b = b ⊗ a", "Proposition 10", _commutativity, uses=("combine",)),
    Law(
        "A1 associativity",
        "a ⊗ (b ⊗ c) = (a ⊗ b) ⊗ c",
        "Proposition 10",
        _associativity,
        uses=("combine",),
    ),
    Law(
        "A2 transitivity of marginalization",
        "(a↓x)↓y = a↓y for y ⊆ x ⊆ scope(a)",
        "Proposition 10",
        _two_step_marginal,
        uses=("marginalize",),
    ),
    Law(
        "A3 distributivity",
        "(a ⊗ b)↓z = a ⊗ b↓(scope(b) ∩ z) for scope(a) ⊆ z ⊆ scope(a ⊗ b)",
        "Proposition 10",
        _distributivity,
        uses=("combine", "marginalize"),
    ),
]
A4_AND_A5 = [
    Law(
        "A4 monotone combination",
        "a ≤ b implies a ⊗ c ≤ b ⊗ c and c ⊗ a ≤ c ⊗ b",
        "Proposition 14",
        lambda _: _monotone_combination("≤"),
        uses=("combine", "leq"),
    ),
    Law(
        "A5 monotone marginalization",
        "a ≤ b implies a↓y ≤ b↓y",
        "Proposition 14",
        _monotone_marginal,
        uses=("marginalize", "leq"),
    ),
]
OF_A_SCALE = [
    Law(
        "Lemma 29: combination within a factor",
        "a ≤_α b implies a ⊗ c ≤_α b ⊗ c and c ⊗ a ≤_α c ⊗ b, for all α ≥ 1",
        "Lemma 29",
        lambda _: _monotone_combination("≤_α"),
        uses=("combine", "leq"),
    ),
    Law(
        "Lemma 30: marginal within a factor",
        "a ≤_α b implies a↓y ≤_α b↓y, for all α ≥ 1",
        "Lemma 30",
        _marginal_within_alpha,
        uses=("marginalize", "leq"),
    ),
]
