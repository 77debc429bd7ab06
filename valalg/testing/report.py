"""What a check found, for a terminal or a notebook."""

import html
import locale
import sys
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import attrs

from valalg.drawing import html_table, text_table
from valalg.tables import Variable

Status = Literal[
    "passed", "failed", "unexercised", "skipped", "proved", "few cells only", "undecided"
]

_WIDEST_LIST = 80  # characters; a longer list is shown with an item on each line
_ADVICE_IF_UNEXERCISED = (
    "Its premise never held, so nothing was tested. Draw from a smaller pool of values, "
    "or pass above=, a strategy for valuations that dominate a given one. "
    "If leq is only equality, declare ordered = False on the algebra."
)
_IN_ASCII = str.maketrans(
    {"⊗": "*", "↓": "|", "∨": "v", "≤": "<=", "≥": ">=", "⊆": "within"}
    | {"∪": "union", "∩": "intersect"}
    | {"α": "alpha", "λ": "t", "⌊": "floor(", "⌋": ")", "−": "-", "…": "..."}
    | {"⁻": "^-", "ᶻ": "z", "²": "^2", "½": "0.5"}
)


@attrs.frozen(kw_only=True)
class LawResult:
    """The verdict on one law.

    Attributes:
        status: ``"passed"``, ``"failed"``, ``"unexercised"`` or ``"skipped"``.
            :class:`ProofReport` has others.
        exercised: How many instances had a premise that held, and not trivially. In a proof, how
            many obligations were decided.
        inputs: For a failure, the shrunk inputs by their names in the formula.
        left: The left side, or what was computed.
        right: The right side, or what was expected.
        note: Why the law was skipped, what the algebra raised, or a hint.
    """

    name: str
    formula: str
    source: str
    status: Status
    exercised: int = 0
    inputs: Mapping[str, Any] = attrs.Factory(dict)
    left: Any = None
    right: Any = None
    note: str = ""

    def __str__(self) -> str:
        lines = [f"{self.name}: {self.status}", f"  law:   {self.formula}  ({self.source})"]
        lines += [f"  {name} = {_show(value)}" for name, value in self.inputs.items()]
        if self.status == "failed" and not self.note.startswith("raised"):
            lines += [f"  left:  {_show(self.left)}", f"  right: {_show(self.right)}"]
        note = _ADVICE_IF_UNEXERCISED if self.status == "unexercised" else self.note
        return encodable("\n".join([*lines, *(f"  {line}" for line in note.splitlines())]))


def encodable(text: str, encodings: Sequence[str] = ()) -> str:
    """Spell out the symbols that an encoding lacks: by default, the output's or a text file's."""
    of_output = getattr(sys.stdout, "encoding", None) or "utf-8"
    for encoding in encodings or (of_output, locale.getpreferredencoding()):
        if text.encode(encoding, "ignore").decode(encoding) != text:
            text = text.translate(_IN_ASCII).encode(encoding, "backslashreplace").decode(encoding)
    return text


def _show(value: Any) -> str:
    if isinstance(value, frozenset) and all(isinstance(item, Variable) for item in value):
        return "{" + ", ".join(sorted(variable.name for variable in value)) + "}"
    if isinstance(value, list) and len(repr(value)) > _WIDEST_LIST:
        return "[" + "".join(f"\n      {item!r}," for item in value) + "\n  ]"
    return repr(value)


@attrs.frozen(repr=False)
class Report:
    """The verdicts on all the laws. Print it, or look one up by name."""

    results: tuple[LawResult, ...]

    @property
    def ok(self) -> bool:
        """Whether no law failed and each was exercised."""
        return not self.failed and not self.unexercised

    @property
    def failed(self) -> list[str]:
        """The names of the broken laws. Those of the axioms start with "A1" … "A5"."""
        return [result.name for result in self.results if result.status == "failed"]

    @property
    def unexercised(self) -> list[str]:
        """The names of the laws whose premise never held."""
        return [result.name for result in self.results if result.status == "unexercised"]

    def __bool__(self) -> bool:
        return self.ok

    def __getitem__(self, name: str) -> LawResult:
        return {result.name: result for result in self.results}[name]

    def _summary(self) -> str:
        return f"{'OK' if self.ok else 'NOT OK'}: {self._counts('passed')}"

    def _counts(self, first: Status) -> str:
        """Count the laws of each status, starting with `first` even if none has it."""
        statuses = [result.status for result in self.results]
        shown = dict.fromkeys([first, *sorted(statuses)])
        return ", ".join(f"{statuses.count(status)} {status}" for status in shown)

    def _table(self) -> tuple[list[str], Sequence[Sequence[object]]]:
        rows = [(result.name, result.status, result.exercised) for result in self.results]
        return ["law", "status", "exercised"], rows

    def _details(self) -> list[str]:
        return [
            str(result) for result in self.results if result.status in ("failed", "unexercised")
        ]

    def __repr__(self) -> str:
        return f"<Report {self._summary()}>"

    def __str__(self) -> str:
        return encodable(
            "\n\n".join([text_table(*self._table()), *self._details(), self._summary()])
        )

    def _repr_html_(self) -> str:
        details = (f"<pre>{html.escape(text)}</pre>" for text in self._details())
        return html_table(self._summary(), *self._table()) + "".join(details)
