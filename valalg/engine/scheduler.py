"""The scheduler of :func:`valalg.optimize`: it gives methods their turns, round by round.

A run has three phases.

1. The caller's start, and the caller's own methods, work on the task.
2. If a view suits the question, the rounds run on the view's parts. Their answer is then checked in
   the caller's algebra, and recorded in the task.
3. The rounds run on the task itself, for whatever is still open.
"""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
from typing_extensions import override

from valalg import tolerances
from valalg.engine.anytime import Anytime, Stage
from valalg.engine.branching.open_nodes import Expansion, Problem
from valalg.engine.last_word import in_its_algebra
from valalg.engine.method import Method, Round, Turn
from valalg.engine.question import Pick
from valalg.engine.scores import last_where
from valalg.engine.tasks import Form, Part, Task
from valalg.engine.views import View
from valalg.errors import LimitError, MemoryLimitError, NotApplicableError
from valalg.limits import Budget

CONTRADICTED = "the algebra's own methods gave another value than its restatement"
# Why a method had no turn, by the reason that the run stopped for.
_WHY_NO_TURN = {
    "optimal": "the run ended before their turn",
    "time": "the time ran out before their turn",
    "memory": "memory ran short before their turn",
    "interrupt": "the run was interrupted before their turn",
}


class _ViewAnswer(NamedTuple):
    """What the parts of a view have come to.

    Attributes:
        total: The sum of their values.
        bound: The sum of their upper bounds.
        is_evaluated: Whether `total` is what `pick` is worth, and not just a lower bound on that.
        has_float_error: Whether floats may have moved `total` by more than ordinary rounding.
    """

    parts: Sequence[Part[Any]]
    pick: Pick
    total: float
    bound: float
    is_evaluated: bool
    has_float_error: bool


class Scheduler(Anytime[Any]):
    """Runs rounds of methods on a task, which holds the best answer whenever that stops."""

    def __init__(self, task: Task, budget: Budget, **options: Any) -> None:
        super().__init__(task, budget, **options)
        self._problem = task.question.description
        self._doubts: Sequence[str] = ()
        self._task = task
        self._view: View | None = None
        self._assumed_forms: set[type[Form]] = set()
        self._kinds_of_parts: set[type] = {Task}
        self._was_contradicted = False
        self._stopped_by_floats = ""

    @property
    def problem(self) -> str:
        """What the question was solved as, in words."""
        if not self._doubts:
            return self._problem
        reasons = " and ".join(self._doubts)
        return f"{self._problem}. The algebra was recognised by sampling, since {reasons}"

    def solve(
        self,
        start: Method[Task] | None,
        opening: Round,
        rounds: Sequence[Round],
        views: Sequence[type[View]],
    ) -> str:
        """Run the three phases, and say why they ended. `opening` has the caller's methods."""
        with self._log.until_ctrl_c():
            if start is not None:
                improve = functools.partial(self._improve, start, math.inf)
                self._run_stage(Stage(improve, always=True, name=start.name))
            self._run_rounds([opening])

        with self._log.until_ctrl_c():
            self._enter_a_view(views, rounds)
            if self._view is not None:
                self._run_rounds([opening, *rounds])
        # The general methods would need more memory still.
        view_ran_out_of_memory = self._view is not None and self.stopped == "memory"
        with self._log.until_ctrl_c():
            self._leave_the_view()

        if self._was_contradicted or not view_ran_out_of_memory:
            self._run_on_the_task(rounds)
            if self._task.solution.valuation is None:
                with self._log.until_ctrl_c():
                    self._evaluate_parts()
        self._name_those_without_a_turn([opening, *rounds])
        if self._stopped_by_floats and self.stopped == "exhausted":
            return self._stopped_by_floats
        return self.stopped

    # --- Turns ---

    def _run_rounds(self, rounds: Sequence[Round]) -> None:
        for this_round in rounds:
            earlier_obstacle = self.obstacle
            for method, share in this_round.slots:
                if self._log.is_interrupted:
                    return
                if isinstance(self.parts[0], method.takes):
                    if all(map(self.done, self.parts)):
                        return
                    improve = functools.partial(self._improve, method, this_round.effort)
                    self._run_stage(Stage(improve, share=share, name=method.name))
            is_new = self.obstacle is not earlier_obstacle
            if this_round.is_final and is_new and isinstance(self.obstacle, MemoryLimitError):
                return  # what is left to try would need more still

    def _name_those_without_a_turn(self, rounds: Sequence[Round]) -> None:
        """Give a reason for each method that takes this problem, and was never asked."""
        reason = _WHY_NO_TURN.get(self.stopped, _WHY_NO_TURN["optimal"])
        for this_round in rounds:
            for method, _ in this_round.slots:
                if method.takes in self._kinds_of_parts:
                    self._log.passed_over.setdefault(method.name, reason)

    def _improve(
        self, method: Method[Any], effort: float, run: Anytime[Any], part: Any, budget: Budget
    ) -> Sequence[Any] | None:
        self._task.require(*method.assumes)
        for kind in method.assumes:
            if isinstance(kind, type):
                self._assumed_forms.add(kind)
                self._doubts = self._task.form(kind).doubts
        return method.improve(part, Turn(budget, effort, run))

    def _run_on_the_task(self, rounds: Sequence[Round]) -> None:
        """Run the rounds. Run them again without forms if the caller's algebra contradicts one."""
        task, snapshot = self._task, self._task.snapshot()
        with self._log.until_ctrl_c():
            self._run_rounds(rounds)
        if not self._assumed_forms or task.question.is_native:
            return
        with self._log.until_ctrl_c(), contextlib.suppress(LimitError):
            grace = self._grace()
            if (found := in_its_algebra(task.question, task.solution, grace)) is None:
                return
            _, pick = found
            forms = map(task.form, self._assumed_forms)
            if any(form.discrepancy(pick, grace) == math.inf for form in forms):
                self._withdraw_since(snapshot, found)
                self._run_rounds(rounds)

    def _evaluate_parts(self) -> None:
        """In the period of grace, evaluate the solution of each part that no method has valued."""
        grace = self._budget.with_grace()

        def evaluate(_: object, part: Part[Any], __: Budget) -> None:
            with contextlib.suppress(LimitError):
                part.evaluate(grace)

        for part in self.parts:
            if part.value == -math.inf and not part.evaluated:
                self._take_a_turn(Stage(evaluate, always=True, name="evaluation"), part, grace)

    def _grace(self) -> Budget:
        """Return the limits for checking the answer, which after Ctrl-C must be quick."""
        return (self._budget.share(0) if self._log.is_interrupted else self._budget).with_grace()

    # --- Into a view, and out again ---

    def _enter_a_view(self, views: Sequence[type[View]], rounds: Sequence[Round]) -> None:
        """Go on with the first view that suits. If none does, note why for each of its methods."""
        reasons: dict[type, str] = {}
        for make in views:
            try:
                self._task.require_order()
                self._view = make(self._task)  # type: ignore[call-arg]
            except NotApplicableError as error:
                reasons[make.takes] = str(error)
            else:
                self.parts, self._problem = [self._view.whole], self._view.description
                self._doubts = self._view.doubts
                self._kinds_of_parts.add(make.takes)
                return
        for this_round in rounds:
            for method, _ in this_round.slots:
                if method.takes in reasons:
                    self._log.passed_over.setdefault(method.name, reasons[method.takes])

    def _leave_the_view(self) -> None:
        """Record in the task what the parts have come to, unless the algebra contradicts that."""
        if (view := self._view) is None:
            return
        task, snapshot = self._task, self._task.snapshot()
        try:
            self._evaluate_parts()
        finally:  # after Ctrl-C too, the task must hold the answer
            answer = self._record_the_choice(view)

        needs_checking = answer.is_evaluated and not task.question.is_native
        discrepancy, grace, found = 0.0, self._grace(), None
        if needs_checking or answer.has_float_error:
            found = in_its_algebra(task.question, answer.pick, grace)
        if found is not None:
            if needs_checking:
                discrepancy = view.discrepancy(found[1], answer.total, answer.parts, grace)
            if discrepancy == math.inf:
                return self._withdraw_since(snapshot, found)
            if task.solution is answer.pick:
                task.value = -math.inf  # the algebra's value replaces the view's, even if lower
            task.record(found)
        self._record_the_bound(view, answer, discrepancy)

    def _record_the_choice(self, view: View) -> _ViewAnswer:
        """Put the task in the place of the parts, with their choice, and its value if trusted."""
        task, parts = self._task, self.parts
        total, bound = self._totals()
        self.parts, self._view = [task], None
        pick = view.pick(parts)
        is_evaluated = all(part.evaluated for part in parts)
        has_float_error = bool(view.float_error(total, parts))
        if (is_evaluated or total > -math.inf) and not has_float_error:
            pick = pick._replace(valuation=view.valuation(total), is_a_lower_bound=not is_evaluated)
            task.record((view.score(total), pick))
        elif task.solution.valuation is None:
            task.solution = pick
        return _ViewAnswer(parts, pick, total, bound, is_evaluated, has_float_error)

    def _record_the_bound(self, view: View, answer: _ViewAnswer, discrepancy: float) -> None:
        """Record the parts' bound as a score, with room for what floats may have done to it."""
        error = view.float_error(answer.bound, answer.parts)
        bound = view.score_of_bound(min(answer.bound + error, view.prior_bound))
        if error or answer.has_float_error:
            self._stopped_by_floats = view.stopped_by_floats
        is_proved = not self._stopped_by_floats and bound <= view.score(answer.total)
        # The algebra's value for the choice differs from the view's only by rounding. So the
        # view's proof carries over, unless the score has a threshold between the two.
        if is_proved and discrepancy and not view.score_jumps(answer.total, -discrepancy):
            bound = self._task.value
        self._task.record(bound=bound)

    def _withdraw_since(self, snapshot: dict[str, Any], found: tuple[Any, Pick]) -> None:
        """Withdraw all that has been claimed since a snapshot, but keep a choice's true value."""
        task = self._task
        self._was_contradicted = True
        task.withdraw_forms(snapshot, CONTRADICTED)
        task.record(found)
        self._problem, self._doubts = f"{task.question.description}, since {CONTRADICTED}", ()
        self._log.root = ()
        self._log.trace = [
            attrs.evolve(step, value=-math.inf, upper_bound=math.inf) for step in self._log.trace
        ]

    # --- Within a view, the parts' totals stand for scores ---

    @override
    def _in_all(self, value: float, bound: float) -> tuple[float, float]:
        if (view := self._view) is None:
            return value, bound
        score = max(self._task.value, view.score(value) if value > -math.inf else value)
        return score, max(score, min(self._task.upper_bound, view.score(bound)))

    @override
    def _closes(self, part: Any, value: float, bound: float) -> bool:
        """A part is done once the task would be, if every open part had as wide a gap."""
        if self._view is None or bound <= value:
            return super()._closes(part, value, bound)
        others = [other for other in self.parts if other is not part]
        low, high = self._totals(others)
        low, high = low + value, high + bound
        if others and low > -math.inf:
            open_parts = 1 + sum(other.upper_bound > other.value for other in others)
            high = min(high, low + open_parts * (bound - value))
        return super()._closes(self._task, *self._in_all(low, high))

    @override
    def search(self, part: Any, problem: Problem[Any, Any], *given: Any, **options: Any) -> None:
        """Also prune the values that beat the part's best, but cannot raise the task's score.

        There are such values if the score is flat there, or if the caller's start is better.
        """
        view = self._view
        if view is not None and -math.inf < part.value < part.upper_bound < math.inf:
            _, rest = self._totals([other for other in self.parts if other is not part])
            best_score, _ = self._in_all(*self._totals())

            def is_no_better(value: float) -> bool:
                most = rest + value + tolerances.EXPECTATION_ROUNDING * (abs(rest) + abs(value))
                return bool(view.score(most + view.float_error(most, self.parts)) <= best_score)

            if is_no_better(part.floor):
                problem = _Above(problem, last_where(is_no_better, part.floor, part.upper_bound))
        super().search(part, problem, *given, **options)


class _Above(NamedTuple):
    """A search problem in which nothing up to `floor` counts."""

    problem: Problem[Any, Any]
    floor: float

    def expand(self, node: Any, floor: float, budget: Budget, /) -> Expansion[Any, Any]:
        return self.problem.expand(node, max(floor, self.floor), budget)
