"""What an attempt at a proof found."""

import textwrap
from collections.abc import Sequence

import attrs
from typing_extensions import override

from valalg.testing.proofs.formulas import Formula
from valalg.testing.proofs.smtlib import script
from valalg.testing.report import Report, encodable

_PREAMBLE = (
    "Each script asserts that one obligation fails, so it is unsat if that holds. A verdict for "
    "tables of every scope also rests on the algebra's methods working cell by cell, which was "
    "shown by tracing them."
)


@attrs.frozen(repr=False)
class ProofReport(Report):
    """The verdicts of :func:`prove_algebra`. Print it, or look one up by name.

    A law's status is ``"proved"``, for tables of every scope; ``"failed"``; ``"few cells only"``;
    or ``"undecided"``. For the last two, its `note` says why.

    Attributes:
        orders: Each value of ``directions`` under which A4 and A5 are proved.
    """

    orders: list[tuple[str, ...]]
    _remark_on_orders: str
    _obligations: Sequence[tuple[str, Formula]] = attrs.field(eq=False)
    _sort: str

    @property
    @override
    def ok(self) -> bool:
        """Whether every law was decided, at least for a few cells, and none failed."""
        return all(result.status in ("proved", "few cells only") for result in self.results)

    @property
    def proved(self) -> bool:
        """Whether every law holds for tables of every scope."""
        return all(result.status == "proved" for result in self.results)

    def smtlib(self) -> str:
        """Return SMT-LIB 2 text with a ``check-sat`` per obligation, which is unsat if that holds.

        Comments name each obligation, and each law that has no proof.
        """
        gaps = [
            f"{result.name}: {result.status}. {result.note}"
            for result in self.results
            if result.status != "proved"
        ]
        scripts = [
            f"{_comment(name)}\n{script(formula, self._sort)}\n(check-sat)\n"
            for name, formula in self._obligations
        ]
        return "\n".join([*map(_comment, [_PREAMBLE, *gaps]), "", "(reset)\n\n".join(scripts)])

    @override
    def _summary(self) -> str:
        verdict = "PROVED" if self.proved else "NOT OK" if self.failed else "NOT PROVED"
        return f"{verdict}: {self._counts('proved')}"

    @override
    def _table(self) -> tuple[list[str], Sequence[Sequence[object]]]:
        return ["law", "status"], [(result.name, result.status) for result in self.results]

    @override
    def _details(self) -> list[str]:
        open_results = [r for r in self.results if r.status not in ("proved", "failed")]
        reasons = dict.fromkeys(f"{r.status.capitalize()}: {r.note}" for r in open_results)
        return [*super()._details(), *reasons, *filter(None, [self._remark_on_orders])]


def _comment(text: str) -> str:
    in_ascii = encodable(text, ["ascii"])
    return "\n".join(textwrap.wrap(in_ascii, 100, initial_indent="; ", subsequent_indent="; "))
