"""What a law is: a named statement, with a function that tries it on random inputs.

That function takes the algebra under test, `s`, and a source of inputs, `draw`. It yields a claim
for each instance of the statement that it can make from what it draws.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import attrs

from valalg.testing.inputs import Inputs
from valalg.testing.subject import Subject


class Claim(NamedTuple):
    """One instance of a law.

    Attributes:
        left: The left side, or what was computed.
        right: The right side, or what was expected.
        inputs: What was drawn, by its names in the formula.
        exercised: False if the instance is trivial, as when a ≤ b holds only because a = b.
    """

    holds: bool
    left: Any
    right: Any
    inputs: dict[str, Any]
    exercised: bool = True
    note: str = ""


NEEDS_A_JOIN_OR_SCORE = "It needs a join, or score=."

Check = Callable[[Subject, Inputs], Iterator[Claim]]


@attrs.frozen
class Law:
    """A named statement, and the function that yields its instances.

    Attributes:
        source: Where it is stated. Numbers refer to Mauá, de Campos and Zaffalon (2012).
        effort: Scales the number of examples. The axioms get most, since the lemmas follow.
        of_order: Whether it says nothing unless some valuations are strictly below others.
        optional: If there is one, the note with which it is skipped, and no fault, when it finds
            nothing to apply to.
    """

    name: str
    formula: str
    source: str
    check: Check
    effort: float = 1.0
    of_order: bool = False
    optional: str = ""


def collect(
    into: list[Law], name: str, formula: str, source: str, effort: float = 1.0, **kind: Any
) -> Callable[[Check], Check]:
    """Return a decorator that adds a check to a list of laws."""

    def add(check: Check) -> Check:
        into.append(Law(name, formula, source, check, effort, **kind))
        return check

    return add
