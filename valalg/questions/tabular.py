"""A question about tables, restated so that every choice is a policy, with its likely arcs."""

import itertools
from collections.abc import Collection, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any, cast

import numpy as np

from valalg.algebra.sets import Policies
from valalg.algebra.table_algebra import TableAlgebra, full_parts
from valalg.limits import Budget
from valalg.questions.question import Pairs, Pick, Question
from valalg.tables import Array, Stack, Table, Variable, by_name

_NORMALISED = 1e-5  # arcs only guide the ordering, so they may forgive rows that were rounded
_MOST_CAUSES = 32  # few diagrams that are no chains pass it, and their orders stay free


class Tabular:
    """One stack of one member per listed set. A set of several becomes a choice among them.

    Attributes:
        heads: Per variable, the table that looks like its conditional distribution.
        order: The variables, parents first, if those tables and the policies form no cycle.
    """

    def __init__(self, question: Question, budget: Budget) -> None:
        self.question = question
        self.algebra: TableAlgebra[Any] = cast("Any", question.algebra)
        self.policies, self.tables = list(question.policies.values()), list[Stack]()
        self._selectors: dict[int, Variable] = {}
        names = {variable.name for scope in question.scopes for variable in scope}
        for slot, members in enumerate(question.sets):
            if not isinstance(members, Policies):
                stack = self.algebra.stack(members, by_name(question.scopes[slot]))
                parts = tuple(
                    np.broadcast_to(p, (stack.size, *p.shape[1:])) for p in full_parts(stack)
                )
                if stack.size > 1:
                    self._selectors[slot] = selector = _selector(slot, stack.size, names)
                    self.policies.append(Policies(selector))
                    self.tables.append(
                        Stack((selector, *stack.axes), tuple(p[None] for p in parts), 1)
                    )
                else:
                    self.tables.append(Stack(stack.axes, parts, 1))
        self.chosen = frozenset(policies.variable for policies in self.policies)
        self.heads = self._heads(budget)
        self.parents = {
            v: [p for p in self.tables[k].axes if p != v] for v, k in self.heads.items()
        }
        self.parents |= {policies.variable: list(policies.given) for policies in self.policies}
        try:
            self.order: list[Variable] | None = list(TopologicalSorter(self.parents).static_order())
        except CycleError:
            self.order = None

    @property
    def scopes(self) -> list[Iterable[Variable]]:
        """Those of the tables, and then those of the policies."""
        return [*(table.axes for table in self.tables), *(p.scope for p in self.policies)]

    def pick(self, states: Mapping[Variable, Table]) -> Pick:
        """Translate a table of states per choice. A choice that is left out does not matter."""
        first = self.question.first_pick() if len(states) < len(self.policies) else None
        choices = [0] * len(self.question.sets)
        for slot, selector in self._selectors.items():
            choices[slot] = int(states[selector].values) if selector in states else 0
        own = {
            p.variable: states.get(p.variable) or cast("Pick", first).policies[p.variable]
            for p in self.question.policies.values()
        }
        return Pick(tuple(choices), own)

    def with_selectors(self, order: Iterable[Variable]) -> list[Variable]:
        """Eliminate each set's selector just after the first variable of that set."""
        result = list(order)
        for slot, selector in self._selectors.items():
            scope = self.question.scopes[slot]
            at = next((i for i, v in enumerate(result) if v in scope), len(result))
            result.insert(at + 1, selector)
        return result

    def effects_first(self) -> Pairs:
        """Put each choice after all that it influences, so that it changes no probability.

        On a long chain, pairs for all of those would grow with the square of its length. So a
        variable that many choices influence stands in for them, and waits for its own effects.
        """
        awaiting: dict[Variable, Iterable[Variable]] = {}  # per variable, who waits for its effects
        pairs = []
        for variable in self.order or ():
            parents = self.parents.get(variable, ())
            causes = dict.fromkeys(itertools.chain(*map(awaiting.__getitem__, parents)))
            pairs += [(variable, cause) for cause in causes]
            stands_in = variable in self.chosen or len(causes) > _MOST_CAUSES
            awaiting[variable] = [variable] if stands_in else causes
        return pairs

    def children_first(self) -> Pairs:
        """Put each variable before its parents, so that all probabilities sum to 1 in turn."""
        return [(v, parent) for v in self.order or () for parent in self.parents.get(v, ())]

    def _heads(self, budget: Budget) -> dict[Variable, int]:
        """Settle first the tables that have only one possible head left."""
        options = {}
        for index, table in enumerate(self.tables):
            budget.check_time("planning")
            options[index] = [
                v for v in table.axes if v not in self.chosen and self._sums_to_one(table, v)
            ]
        heads: dict[Variable, int] = {}
        while options := {
            k: free for k, own in options.items() if (free := [v for v in own if v not in heads])
        }:
            forced = [index for index, own in options.items() if len(own) == 1]
            for index in forced or [min(options)]:
                heads.setdefault(options.pop(index)[-1], index)
        return heads

    def _sums_to_one(self, table: Stack, variable: Variable) -> bool:
        """Tell whether marginalizing `variable` away leaves something that combines neutrally."""
        axis = table.axes.index(variable) + 1
        with np.errstate(all="ignore"):
            rest = tuple(
                np.expand_dims(p, axis)
                for p in self.algebra.marginalize_cells(table.parts, (axis,))
            )
            again = self.algebra.combine_cells(rest, table.parts)
            return all(map(_close, again, table.parts))


def _close(a: Array, b: Array) -> bool:
    if a.dtype.kind != "f":
        return bool((a == b).all())
    return bool(((a == b) | (abs(a - b) <= _NORMALISED * abs(b))).all())


def _selector(slot: int, size: int, taken: Collection[str]) -> Variable:
    name = f"set {slot}"
    while name in taken:
        name += "'"
    return Variable(name, map(str, range(size)))
