"""One decision's policy, in the user's names."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, cast

import attrs
import numpy as np

from instances import tabulate
from instances.limid import validation
from instances.limid.nodes import Node, about
from instances.names import with_declared_keys
from valalg import InputError, Table, Variable
from valalg.drawing import html_table, printable, text_table
from valalg.tables import Axes


class Row(NamedTuple):
    """One row of a policy: what is observed, what to do, and whether it can ever happen."""

    observed: dict[str, str]
    action: str
    reachable: bool


@attrs.frozen(repr=False)
class Policy:
    """An action for each configuration of a decision's parents.

    Attributes:
        decision: The decision's variable.
        parents: The variables of all its parents.
        table: The position of the action, over the parents that the policy needs. It acts alike
            whatever the others are, so a long memory costs nothing unless it is used.
    """

    decision: Variable
    parents: Axes
    table: Table
    _strategy: Any = attrs.field(default=None, eq=False, kw_only=True)

    def action(self, observed: Mapping[str, str] | None = None) -> str:
        """Return the action for the parents' states. Other nodes in `observed` are ignored."""
        # Names are matched against the whole diagram, where another node may have the exact one.
        known = self._strategy.diagram._nodes if self._strategy else [v.name for v in self.parents]
        given = with_declared_keys(observed or {}, known)
        states = {v: v.index(given[v.name]) for v in self.parents if v.name in given}
        if missing := [repr(v.name) for v in self.table.variables if v not in states]:
            raise InputError(f"the policy of {self.decision.name!r} needs {', '.join(missing)}")
        return self.decision.states[int(self.table.restrict(states).values)]

    @property
    def probabilities(self) -> Table:
        """The policy as a table of zeros and ones, with the decision as its last axis."""
        indicator = self.table.values[..., None] == np.arange(self.decision.size)
        return Table((*self.table.variables, self.decision), indicator.astype(float))

    @property
    def reachable(self) -> Table:
        """Booleans over the variables of :attr:`table`: false where the row has probability 0.

        In a diagram too wide to tell within 2 GB, rows that cannot occur may count as reachable.
        """
        if self._strategy is None:
            raise InputError("only the policy of a strategy knows which rows are reachable")
        return cast("Table", self._strategy._reachable[self.decision.name])

    def rows(self) -> Iterator[Row]:
        """Yield a row for each configuration of the parents that the policy needs."""
        names = [v.name for v in self.table.variables]
        configurations = itertools.product(*(v.states for v in self.table.variables))
        cells = zip(configurations, self.table.values.flat, self.reachable.values.flat, strict=True)
        for states, action, reachable in cells:
            observed = dict(zip(names, states, strict=True))
            yield Row(observed, self.decision.states[action], bool(reachable))

    def text(self, *, max_rows: int | None = 64) -> str:
        """Return the policy as a table of plain text, cut off after `max_rows`."""
        header, rows = self._cells()
        shown = list(itertools.islice(rows, max_rows))
        if not any(row[-1] for row in shown):
            header, shown = header[:-1], [row[:-1] for row in shown]
        lines = [printable(self._caption()), text_table(header, shown)]
        if more := self.table.values.size - len(shown):
            lines.append(f"… and {more:,} more rows")
        return "\n".join(lines)

    def _caption(self) -> str:
        ignored = [v.name for v in self.parents if v not in self.table.scope]
        listed = ", ".join(ignored[:6]) + f" and {len(ignored) - 6} more" * (len(ignored) > 6)
        return f"Policy for {self.decision.name}" + f" (it need not use {listed})" * bool(ignored)

    def _cells(self) -> tuple[list[str], Iterator[list[str]]]:
        header = [*(v.name for v in self.table.variables), f"-> {self.decision.name}", "note"]
        rows = self.rows()
        return header, (
            [*r.observed.values(), r.action, "unreachable" * (not r.reachable)] for r in rows
        )

    def _repr_html_(self) -> str:
        return html_table(self._caption(), *self._cells())

    def __str__(self) -> str:
        return self.text()

    def __repr__(self) -> str:
        needs = ", ".join(v.name for v in self.table.variables) or "nothing"
        return f"<Policy of {self.decision.name!r} given {printable(needs)}>"


def policy_table(node: Node, parents: Axes, spec: Any) -> Table:
    """Return a deterministic or random policy as probabilities over some parents and then it."""
    decision = Variable(node.name, node.states)
    with about(node.name):
        if isinstance(spec, Policy):
            spec = spec.probabilities
        if isinstance(spec, Table):
            if unseen := [repr(v.name) for v in spec.variables if v not in (*parents, decision)]:
                raise InputError(f"its policy uses {', '.join(unseen)}, which it does not see")
            parents = tuple(v for v in parents if v in spec.scope)
        elif isinstance(spec, str):
            parents = ()
        table, _ = validation.normalised(tabulate.distributions(spec, parents, decision))
        if not (some := table.values.any(axis=-1, keepdims=True)).all():
            raise InputError(f"its policy has no action in {validation.first_row(table, ~some)}")
        if (allowed := node.allowed) is not None:
            taken = table.combine(allowed, lambda p, may: (p > 0) & ~may)
            taken = taken.expanded([*(v for v in taken.variables if v != decision), decision])
            if taken.values.any():
                where = validation.first_row(taken, taken.values)
                raise InputError(f"its policy takes a forbidden action in {where}")
    return table


def deterministic_policy(node: Node, parents: Axes, spec: Any) -> Policy:
    """Return a checked policy that takes one action in each row."""
    decision = Variable(node.name, node.states)
    if isinstance(spec, Policy) and spec.decision == decision and node.allowed is None:
        positions = spec.table.values
        in_range = (
            positions.dtype.kind in "iu" and 0 <= positions.min() <= positions.max() < decision.size
        )
        used = tuple([v for v in parents if v in spec.table.scope])
        if in_range and spec.table.variables == used:
            return Policy(decision, parents, spec.table)
    table = policy_table(node, parents, spec)
    if np.count_nonzero(table.values) * table.variables[-1].size != table.values.size:
        raise InputError(
            f"node {node.name!r}: a random policy can be evaluated, but not used here; "
            "with_random_policy fixes one"
        )
    actions = Table(table.variables[:-1], table.values.argmax(axis=-1))
    return Policy(decision, parents, actions)
