"""The exceptions that the library raises on purpose."""

import difflib
from collections.abc import Iterable

# These keep the message for an unknown name short.
_MOST_NEAR_MATCHES = 3
_MOST_NAMES_LISTED = 12
_MOST_NAMES_COMPARED = 50_000  # among more, only another letter case is quick to find


class ValalgError(Exception):
    """Base of every error that the library raises on purpose."""


class InputError(ValalgError, ValueError):
    """A model, a file or an argument is not valid."""

    @classmethod
    def unknown(cls, what: str, name: object, known: Iterable[str]) -> "InputError":
        """Build the error for a name that is not in `known`, listing the near matches."""
        names = list(known)
        folded = [candidate.casefold() for candidate in names]
        wanted = str(name).casefold()
        close = [wanted]
        if len(names) <= _MOST_NAMES_COMPARED:
            close = difflib.get_close_matches(wanted, folded, n=_MOST_NEAR_MATCHES)
        near = [candidate for candidate in names if candidate.casefold() in close]
        if near:
            hint = f"did you mean {' or '.join(map(repr, near))}?"
        elif names:
            hint = f"choose from {', '.join(map(repr, names[:_MOST_NAMES_LISTED]))}"
            if len(names) > _MOST_NAMES_LISTED:
                hint += ", …"
        else:
            hint = "there is none to choose from"
        return cls(f"unknown {what} {name!r}; {hint}")


class CapabilityError(ValalgError, TypeError):
    """An algebra lacks an optional method that the request needs."""


class NotApplicableError(ValalgError):
    """A method does not suit the problem. The message, a clause, says why."""


class LimitError(ValalgError, RuntimeError):
    """A computation stopped at one of its limits."""


class TimeLimitError(LimitError):
    """The time limit passed."""


class MemoryLimitError(LimitError):
    """The next allocation would pass the memory limit."""


class OutOfReachError(MemoryLimitError):
    """A policy or a network is too large for the method that was to finish the run."""
