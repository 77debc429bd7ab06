"""Multi-objective problems over discrete variables, and the knapsack as one of them."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np

from instances import tabulate
from instances.checks import located
from instances.formats import read_knapsack
from instances.formats.text import FilePath
from instances.names import declared, with_declared_keys
from valalg import InputError, Variable
from valalg.tables import Axes

Number = int | float | Fraction
Names = str | Iterable[str]
Column = list[list[Number]]  # an amount for each row of each factor


class Factor(NamedTuple):
    """The allowed configurations of some variables, each with its amounts by name."""

    variables: Axes
    rows: dict[tuple[int, ...], dict[str, Number]]


class Problem:
    """Additive objectives over discrete variables, with hard constraints. Build it by name.

    Args:
        objectives: ``"max"`` or ``"min"`` for each objective's name.
        capacities: For each resource's name, the most that may be used of it.
        requirements: For each resource's name, the least that its total must reach. A resource
            may have a capacity too. With this option, even if it is empty, any resource's amounts
            and capacity may be negative.

    >>> trip = Problem({"fun": "max", "cost": "min"}).variable("stay", ["tent", "hotel"])
    >>> trip.factor("stay", {"tent": [2, 10], "hotel": [5, 90]})
    <Problem: 1 variables, 1 factors, 2 objectives>
    """

    def __init__(
        self,
        objectives: Mapping[str, str],
        *,
        capacities: Mapping[str, Number] | None = None,
        requirements: Mapping[str, Number] | None = None,
    ) -> None:
        if not isinstance(objectives, Mapping) or not objectives:
            raise InputError("objectives must map at least one name to 'max' or 'min'")
        for name, sense in objectives.items():
            if sense not in ("max", "min"):
                raise InputError(f"objective {name!r} must be 'max' or 'min', not {sense!r}")
        self.objectives = dict(objectives)
        self.capacities = _limits("capacities", capacities)
        self.requirements = with_declared_keys(
            _limits("requirements", requirements), self.capacities
        )
        self._signed = requirements is not None
        if both := self.objectives.keys() & {*self.capacities, *self.requirements}:
            raise InputError(f"{min(both)!r} is both an objective and a resource")
        for name, capacity in self.capacities.items():
            self._check_sign("capacity", name, capacity)
        self.variables: dict[str, Variable] = {}
        self.factors: list[Factor] = []

    def variable(self, name: str, states: Iterable[str]) -> Self:
        """Add a variable."""
        if name in self.variables:
            raise InputError(f"the variable {name!r} is repeated")
        self.variables[name] = Variable(name, states)
        return self

    def factor(self, over: Names, table: Any) -> Self:
        """Add amounts that depend on some variables.

        Args:
            over: Their names.
            table: Nested lists, a mapping by states, or a function of the states. An entry lists
                the objectives, the resources with a capacity and then the other resources, or
                maps some of their names to amounts. ``None``, or a row that a mapping leaves out,
                forbids the configuration.
        """
        names = tabulate.names(over)
        with located(f"the factor over {names}"):
            variables = tuple(map(self._variable, names))
            if len(set(variables)) < len(variables):
                raise InputError("a variable is repeated")
            rows = tabulate.rows(table, variables, self._amounts)
        self.factors.append(Factor(variables, rows))
        return self

    def constraint(self, over: Names, allowed: Callable[..., bool]) -> Self:
        """Allow only the configurations for whose states `allowed` is true."""
        return self.factor(over, lambda *states: {} if allowed(*states) else None)

    def _variable(self, name: str) -> Variable:
        if (name := declared(name, self.variables)) not in self.variables:
            raise InputError.unknown("variable", name, self.variables)
        return self.variables[name]

    def _amounts(self, entry: Any) -> dict[str, Number]:
        names = list({**self.objectives, **self.capacities, **self.requirements})
        if not isinstance(entry, Mapping):
            listed = list(entry) if isinstance(entry, Iterable) else [entry]
            if len(listed) != len(names):
                raise InputError(f"expected an amount for each of {names}, not {entry!r:.60}")
            entry = dict(zip(names, listed, strict=True))
        amounts = {
            name: _exact(amount) for name, amount in with_declared_keys(entry, names).items()
        }
        for name, amount in amounts.items():
            if name not in names:
                raise InputError.unknown("objective or resource", name, names)
            if name in self.capacities:
                self._check_sign("use", name, amount)
        return amounts

    def _check_sign(self, role: str, name: str, amount: Number) -> None:
        if amount < 0 and not self._signed:
            raise InputError(
                f"the {role} of {name!r} is negative; to allow that, give the Problem "
                "requirements=, which may be {}"
            )

    def __repr__(self) -> str:
        counts = len(self.variables), len(self.factors), len(self.objectives)
        return "<Problem: {} variables, {} factors, {} objectives>".format(*counts)


def _limits(option: str, given: Mapping[str, Number] | None) -> dict[str, Number]:
    if given and not isinstance(given, Mapping):
        raise InputError(f"{option} must map names to amounts, not {given!r:.60}")
    limits = {}
    for name, limit in (given or {}).items():
        with located(f"{option}[{name!r}]"):
            limits[name] = _exact(limit)
    return limits


def _exact(amount: Any) -> Number:
    if isinstance(amount, np.floating):  # a float32 of 0.1 means 0.1
        amount = float(str(amount))
    number = amount.item() if isinstance(amount, np.generic) else amount
    if isinstance(number, int | Fraction) or (isinstance(number, float) and math.isfinite(number)):
        return number + 0
    raise InputError(f"expected a finite number, not {amount!r:.60}")


def knapsack(
    weights: Sequence[Number], profits: Sequence[Sequence[Number]], capacity: Number
) -> Problem:
    """Choose items, of total weight at most `capacity`, to maximise every profit.

    Item i is the variable ``str(i)``, with states ``"0"`` (left) and ``"1"`` (taken).

    Args:
        weights: One per item, at least 0.
        profits: A row per item and a column per objective.
        capacity: The greatest total weight.
    """
    table = np.asarray(profits, object)
    if table.ndim != 2 or len(table) != len(weights) or not table.shape[1]:
        raise InputError(
            f"profits needs a row of objectives for each of the {len(weights)} weights"
        )
    names = [f"profit{k + 1}" for k in range(table.shape[1])]
    problem = Problem(dict.fromkeys(names, "max"), capacities={"weight": capacity})
    for item, (weight, row) in enumerate(zip(weights, table, strict=True)):
        problem.variable(str(item), ("0", "1")).factor(str(item), [{}, [*row, weight]])
    # With the light items last, the room that they need is soon certain, and sets stay smaller.
    problem.factors.sort(key=lambda factor: -factor.rows[(1,)]["weight"])
    return problem


def read(path: FilePath, *, encoding: str | None = None) -> Problem:
    """Read a knapsack of mobkp-instances or vOptLib, and ignore any front that follows it."""
    with located(path):
        return knapsack(*read_knapsack(path, encoding))
