"""`JoinTree`: its arguments, its limits, and its answers in the caller's names."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, cast

import numpy as np

from valalg import costs
from valalg.core.algebra.protocols import V, ValuationAlgebra, require
from valalg.core.coverings.base import Site
from valalg.core.fusion.approximating import Approximation
from valalg.core.fusion.overrun import returned, unreliable
from valalg.core.planning.ordering import Ordering
from valalg.core.planning.plans import Plan
from valalg.core.propagation.decisions import Reader, reader_for
from valalg.core.propagation.messages import Messages
from valalg.core.propagation.samples import sampled
from valalg.core.propagation.solutions import Solutions, is_impossible
from valalg.errors import InputError
from valalg.limits import Budget, front_door
from valalg.tables import Stack, Variable, by_name
from valalg.tables.ranges import RangeWatch
from valalg.tables.variables import as_variables

_STATES_PER_DICT = 5  # an empty sample takes the memory of so many more


class JoinTree(Generic[V]):
    """One model, of which many questions are asked. It needs only the four methods.

    It computes a message when one is first needed, and keeps it until a valuation behind it is
    replaced. After a limit or Ctrl-C, the next call goes on from the messages that were finished.

    Args:
        algebra: As for :func:`solve`, and so are `ordering` and `approximate`.
        valuations: The factors of the model.
        time_limit: Seconds for planning, and again for each call and each solution.
        memory_limit: Bytes of messages. The default is 2 GB.

    Attributes:
        time_limit: You may change it between calls.
        memory_limit: Likewise.
    """

    @front_door
    def __init__(
        self,
        algebra: ValuationAlgebra[V],
        valuations: Iterable[V],
        *,
        ordering: Ordering | Plan = "best",
        approximate: Callable[[V, Site], V] | None = None,
        time_limit: float | None = None,
        memory_limit: float | None = None,
    ) -> None:
        self.time_limit, self.memory_limit = time_limit, memory_limit
        budget = Budget.start(time_limit=time_limit, memory_limit=memory_limit)
        if not isinstance(valuations, Iterable):
            raise InputError(f"valuations must be a sequence, not one {type(valuations).__name__}")
        if not (valuations := list(valuations)):
            raise InputError("there are no valuations to combine")
        self._algebra = algebra
        self._approximation = None if approximate is None else Approximation(approximate)
        self._messages = Messages(algebra, valuations, ordering, budget, self._approximation)
        self._watch = RangeWatch()  # one for all calls, since they share messages
        self._intact = True

    @property
    def plan(self) -> Plan:
        """The plan whose buckets make up the tree."""
        return self._messages.buckets.plan

    @property
    def exact(self) -> bool:
        """False once `approximate` has changed a valuation, or floats have left their range."""
        return self._intact and not self._is_approximated

    @property
    def _is_approximated(self) -> bool:
        return self._approximation is not None and self._approximation.changed

    @front_door
    def marginal(self, variables: Iterable[Variable]) -> V:
        """Return (⊗ valuations)↓variables. It is quick if one bucket holds them all."""
        self._start()
        axes = tuple(dict.fromkeys(as_variables(variables, "variables")))
        for variable in axes:
            if variable not in self._messages.nodes.holders:
                raise InputError(f"{variable!r:.200} is not a variable of any valuation")
        if isinstance(variables, set | frozenset):  # its order would differ from run to run
            axes = by_name(axes)
        with self._watch:
            stack = self._messages.marginal(axes)
        # The caller may write to the answer, which must not change a message.
        stack = stack._replace(parts=tuple([part.copy() for part in stack.parts]))
        found = self._messages.buckets.valuations_of(stack)
        (marginal,), intact = returned(self._algebra, found, self._watch)
        self._intact &= intact
        return cast("V", marginal)

    def replace(self, index: int, valuation: V) -> None:
        """Put `valuation` in the place of the one at this position. Their scopes must be equal."""
        scopes = self.plan.scopes
        if not isinstance(index, int | np.integer) or not -len(scopes) <= index < len(scopes):
            raise InputError(f"index must be a position from 0 to {len(scopes) - 1}, not {index!r}")
        if (scope := self._algebra.scope(valuation)) != set(scopes[index]):
            old, new = (", ".join(v.name for v in by_name(s)) for s in (scopes[index], scope))
            raise InputError(
                f"valuation {index} is over [{old}], so one over [{new}] cannot replace it"
            )
        if self._watch.lost:  # it is not known which messages were spoilt
            self._messages.forget()
            self._watch = RangeWatch()
        self._messages.replace(int(index) % len(scopes), valuation)

    @front_door
    def solutions(self) -> Iterator[dict[Variable, str]]:
        """Yield each configuration that attains the marginal on no variables, once.

        There is none if nothing is possible. Floats that differ only by rounding count as equal.
        A later :meth:`replace` does not change what an iterator yields.

        Raises:
            CapabilityError: The algebra lacks ``restrict``, or marginalizes by no best state.
        """
        reader, inward = self._collected("solutions()")
        if self._is_impossible(inward):
            return iter(())
        search = Solutions(reader, self._messages.nodes, inward, self._messages.buckets.check_time)
        variables = self._variables()

        def found() -> dict[Variable, str] | None:
            with self._watch:
                positions = search.next()
            return None if positions is None else {v: v.states[positions[v]] for v in variables}

        @front_door
        def following() -> dict[Variable, str] | None:
            self._start()
            return found()

        # The first is found now, so that an algebra that does not suit is refused at once. Unlike a
        # generator, this iterator can go on after a limit.
        return itertools.chain([cast("dict[Variable, str]", found())], iter(following, None))

    @front_door
    def samples(self, count: int, seed: int | None = 0) -> list[dict[Variable, str]]:
        """Draw `count` independent configurations, each in proportion to its weight.

        The same `seed` gives the same samples, and ``None`` fresh ones.

        Raises:
            CapabilityError: The algebra lacks ``restrict``, or does not add weights.
            InputError: Every weight is 0.
        """
        for name, number in ("count", count), ("seed", 0 if seed is None else seed):
            if isinstance(number, bool) or not isinstance(number, int | np.integer) or number < 0:
                raise InputError(f"{name} must be a whole number of at least 0, not {number!r}")
        reader, inward = self._collected("samples()")
        if self._is_impossible(inward):
            raise InputError("there is nothing to sample: every configuration is impossible")
        buckets, variables = self._messages.buckets, self._variables()
        size = costs.BYTES_PER_SAMPLED_STATE * int(count) * (len(variables) + _STATES_PER_DICT)
        buckets.budget.check_memory(size, f"a list of {count:,} samples")
        noise = np.random.default_rng(seed)
        with self._watch:
            states = sampled(reader, self._messages.nodes, inward, count, noise, buckets.check_time)
        columns = [np.array(v.states, object)[states.pop(v)].tolist() for v in variables]
        samples: list[dict[Variable, str]] = []
        for row in zip(*columns, strict=True) if columns else [()] * count:
            buckets.check_time()
            samples.append(dict(zip(variables, row, strict=True)))
        return samples

    def _start(self) -> None:
        budget = Budget.start(time_limit=self.time_limit, memory_limit=self.memory_limit)
        self._messages.buckets.renew(budget)

    def _collected(self, purpose: str) -> tuple[Reader, list[Stack]]:
        """Start a call that goes down the tree. Return every inward message, and their reader."""
        self._start()
        require(self._algebra, purpose, "restrict")
        for variable in self.plan.order:
            if not variable.states:
                raise InputError(f"{purpose} needs listed states, and {variable.name!r} has none")
        with self._watch:
            inward = self._messages.inward()
        if self._is_approximated:
            raise InputError(f"{purpose} needs exact messages, and approximate has changed some")
        if self._watch.lost:
            self._intact = False
            warnings.warn(unreliable(self._watch.lost), RuntimeWarning, stacklevel=4)
        return reader_for(self._messages.buckets, len(inward[0].parts)), inward

    def _is_impossible(self, inward: list[Stack]) -> bool:
        (total,) = self._messages.buckets.valuations_of(inward[self._messages.nodes.root])
        return is_impossible(self._algebra, total, self._messages.valuations)

    def _variables(self) -> tuple[Variable, ...]:
        """Return the variables in the order in which the valuations first mention them."""
        return tuple({variable: None for scope in self.plan.scopes for variable in by_name(scope)})

    def to_dot(self) -> str:
        """Return the tree of buckets in Graphviz's DOT language."""
        return self.plan.to_dot()

    def to_mermaid(self) -> str:
        """Return the tree of buckets as a Mermaid flowchart."""
        return self.plan.to_mermaid()

    def __repr__(self) -> str:
        plan = self.plan
        return (
            f"<JoinTree: {len(plan.scopes)} valuations, {len(plan.steps)} steps, "
            f"width {plan.width}, largest table {plan.largest_table:,} cells>"
        )

    def __str__(self) -> str:
        return "\n".join([repr(self)[1:-1], *str(self.plan).splitlines()[1:]])
