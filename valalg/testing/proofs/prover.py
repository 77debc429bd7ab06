"""Deciding each law of a table algebra, and saying exactly how far each verdict reaches."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from valalg.core.algebra.protocols import has, require
from valalg.core.algebra.shapes import called, in_parts
from valalg.core.algebra.table_algebra import TableAlgebra, directions_of
from valalg.core.tracing.terms import UntraceableError
from valalg.errors import CapabilityError, InputError, TimeLimitError
from valalg.limits import Budget, front_door
from valalg.tables import Table
from valalg.testing.proofs import obligations
from valalg.testing.proofs.domain import Domain
from valalg.testing.proofs.formulas import Formula, in_cases
from valalg.testing.proofs.listed import ListedCells, as_parts
from valalg.testing.proofs.obligations import A4_AND_A5, CELLS_OF_A_FOLD, Law
from valalg.testing.proofs.reals import RealCells
from valalg.testing.proofs.replay import confirmed
from valalg.testing.proofs.report import ProofReport
from valalg.testing.proofs.tracing import require_cell_methods
from valalg.testing.report import LawResult

Directions = tuple[str, ...]

_SHARE = 0.25  # of the time that is left, for one formula, so that a hard one leaves some
_SHARE_FOR_EXAMPLES = 2 * _SHARE  # the search for a counterexample may pose two formulas
_MOST_PARTS = 64
_MOST_PARTS_TO_REORDER = 5  # there are 3 directions for each
_NOT_REPRODUCED = (
    "the law fails for some real numbers, but the real methods do not show that in floats. "
    "They may round the difference away, or get past a division by 0."
)


@front_door
def prove_algebra(
    algebra: TableAlgebra[Any],
    *,
    parts: int = 1,
    where: Callable[..., Any] | None = None,
    cells: Iterable[Any] | None = None,
    time_limit: float | None = 60.0,
) -> ProofReport:
    """Prove or refute the laws of a table algebra, for tables of every scope.

    The laws are A1 to A5, that the operations stay among the allowed cells, that the order is a
    partial order, and, under a scale, what Lemmas 29 and 30 need for every α. The proof is about
    real numbers, so it says nothing of rounding or infinities.

    Args:
        algebra: Its cell methods and ``orient`` are traced, or run on all of `cells`.
        parts: The number of tables in a valuation.
        where: Takes the parts of a cell, and tells whether it is allowed, as in
            ``lambda p, u: (p >= 0) & (u <= p)``. The default is that no part is negative.
            Without `cells`, the proof needs the ``proofs`` extra.
        cells: Up to 512 cells, to prove the laws by trying them all, with no solver. With several
            parts, list tuples, or the numbers that every part may be. `where` then filters them.
        time_limit: Seconds. One formula gets at most a quarter of what is left, and if that is too
            little, its law is undecided. The search for a counterexample gets at most half.
    """
    budget = Budget.start(time_limit=time_limit)
    require(algebra, "a proof")
    if not isinstance(algebra, TableAlgebra):
        raise CapabilityError(
            f"a proof needs a TableAlgebra, and {type(algebra).__name__} is none; "
            "check_algebra tests any algebra"
        )
    if type(parts) is not int or not 1 <= parts <= _MOST_PARTS:
        raise InputError(f"parts must be a whole number from 1 to {_MOST_PARTS}, not {parts!r}")
    if where is not None and not callable(where):
        raise InputError(f"where must be a function of the parts of a cell, not {where!r:.60}")
    domain: Domain
    if cells is None:
        domain = RealCells(algebra, parts, where)
    else:
        domain = ListedCells(algebra, as_parts(cells, parts, where), budget)
    _check_the_number_of_parts(domain)
    return _Prover(domain, budget).report()


def _check_the_number_of_parts(domain: Domain) -> None:
    """Raise an error if the algebra's valuations have another number of parts than was said."""
    algebra, cell = domain.algebra, domain.some_cells()
    advice = "pass parts=, the number of tables in a valuation"
    try:
        directions_of(algebra, domain.count)
        with np.errstate(all="ignore"):
            count = len(called(algebra.combine_cells, cell, cell))
    except InputError as error:
        raise InputError(f"{error}; {advice}" if "part" in str(error) else str(error)) from None
    except Exception:  # the verdicts will say what it raises
        return
    if count != domain.count:
        given, returned = in_parts({domain.count}), in_parts({count})
        raise InputError(f"combine_cells makes {returned} of {given}; {advice}")
    try:
        algebra.from_parts(tuple([Table((), part[:1].reshape(())) for part in cell]))
    except (TypeError, IndexError, ValueError) as error:
        raise InputError(
            f"from_parts cannot take {in_parts({count})} ({error}); {advice}"
        ) from None


class _Prover:
    """One attempt. It first decides what the step from a few cells to every scope needs."""

    def __init__(self, domain: Domain, budget: Budget) -> None:
        self._domain, self._budget = domain, budget
        self._directions = tuple(directions_of(domain.algebra, domain.count))
        self._posed: list[tuple[str, Formula]] = []
        self._sizes: Sequence[int] = CELLS_OF_A_FOLD
        # Why no law, and why no law of marginals, can be proved for every scope.
        self._doubt = self._doubt_of_marginals = ""

    def report(self) -> ProofReport:
        self._require_a_cell()
        self._doubt = self._domain.doubt()
        self._doubt_of_marginals = self._doubt or self._why_no_induction()
        if self._doubt_of_marginals:
            self._sizes = self._domain.few_cells
        laws = [*obligations.CLOSURE, *obligations.PARTIAL_ORDER, *obligations.A1_TO_A3, *A4_AND_A5]
        if has(self._domain.algebra, "leq_alpha"):
            laws += obligations.OF_A_SCALE
        results = dict(zip(laws, map(self._verdict, laws), strict=True))

        orders, remark = self._orders()
        for law in A4_AND_A5:
            if results[law].status == "failed":
                note = f"{results[law].note} {self._advice(orders)}".strip()
                results[law] = attrs.evolve(results[law], note=note)
        proved_orders = [] if self._doubt_of_marginals else orders
        return ProofReport(
            tuple(results.values()), proved_orders, remark, self._posed, self._domain.sort
        )

    def _can_hold(self, formula: Formula) -> bool:
        return self._domain.is_satisfiable(formula, self._budget.share(_SHARE))

    def _require_a_cell(self) -> None:
        """With no allowed cell, every law would hold."""
        with contextlib.suppress(TimeLimitError):
            if not self._can_hold(self._domain.is_allowed(self._domain.cell("a"))):
                raise InputError("no cell meets where, so there is nothing to prove")

    def _why_no_induction(self) -> str:
        """Say why laws of marginals may not extend from two cells to any number, if so."""
        try:
            require_cell_methods(self._domain.algebra, self._domain.count, "marginalize")
            if not self._all_hold(obligations.CLOSURE, self._directions):
                return "the operations leave the allowed cells"
            flaws = [case for flaw in self._domain.unlike_a_fold() for case in in_cases(flaw)]
            if any(map(self._can_hold, flaws)):
                return "the marginal was not shown to be a fold of cells, two at a time"
        except UntraceableError as error:
            return str(error)
        except TimeLimitError:
            return "time ran out before the marginal was shown to be a fold"
        self._posed += [("A2: the marginal is a fold", flaw) for flaw in flaws]
        return ""

    def _all_hold(self, laws: Sequence[Law], directions: Directions) -> bool:
        for law in laws:
            require_cell_methods(self._domain.algebra, self._domain.count, *law.uses)
        needed = (obligation for law in laws for obligation in law.obligations(self._sizes))
        return not any(self._can_hold(self._domain.violation(x, directions)) for x in needed)

    def _verdict(self, law: Law) -> LawResult:
        domain, decided, obstacle = self._domain, 0, ""
        result = LawResult(name=law.name, formula=law.formula, source=law.source, status="proved")
        for obligation in law.obligations(self._sizes):
            try:
                require_cell_methods(domain.algebra, domain.count, *law.uses)
                cases = in_cases(domain.violation(obligation, self._directions))
                self._posed += [(law.name, case) for case in cases]
                is_broken = any(map(self._can_hold, cases))
            except UntraceableError as error:
                obstacle = obstacle or f"{error}."
                continue
            except TimeLimitError:
                obstacle = obstacle or "time ran out. Try a longer time_limit."
                continue
            decided += 1
            if is_broken:
                budget = self._budget.share(_SHARE_FOR_EXAMPLES)
                examples = domain.examples(obligation, self._directions, budget)
                if found := confirmed(domain, obligation, examples):
                    return attrs.evolve(
                        result, status="failed", exercised=decided, **found._asdict()
                    )
                obstacle = _NOT_REPRODUCED
        result = attrs.evolve(result, exercised=decided)
        if obstacle:
            return attrs.evolve(result, status="undecided", note=obstacle)
        doubt = self._doubt_of_marginals if "marginalize" in law.uses else self._doubt
        if doubt:
            note = f"no small table breaks the law, but a larger one might, since {doubt}."
            return attrs.evolve(result, status="few cells only", note=note)
        return result

    # --- Under which directions pruning is sound ---

    def _orders(self) -> tuple[list[Directions], str]:
        """Return the directions under which A4 and A5 hold, and a remark if some may be missing."""
        count, remark = self._domain.count, ""
        candidates: Iterable[Directions] = itertools.product(("max", "min", "equal"), repeat=count)
        if count > _MOST_PARTS_TO_REORDER:
            candidates = [self._directions]
            remark = f"With over {_MOST_PARTS_TO_REORDER} parts, no other directions are tried."
        orders = []
        for directions in candidates:
            try:
                if self._all_hold(A4_AND_A5, directions):
                    orders.append(directions)
            except UntraceableError:
                continue
            except TimeLimitError:
                remark = "Time ran out on some directions, so the list of orders may lack some."
                if not self._budget.time_left:
                    break
        return orders, remark

    def _advice(self, orders: list[Directions]) -> str:
        if not orders:
            return "No directions were found under which A4 and A5 hold."
        reach = " on a few cells" if self._doubt_of_marginals else ""
        return f"A4 and A5 hold{reach} with directions = {' or '.join(map(repr, orders))}."
