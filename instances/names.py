"""Matching names whose accents are composed (é as one character) or not, and finding new ones."""

from collections.abc import Collection, Container, Mapping
from typing import TypeVar
from unicodedata import normalize

from valalg import InputError

T = TypeVar("T")


def declared(name: str, known: Collection[str]) -> str:
    """Return `name` as `known` spells it, or unchanged if it is not there. An exact match wins."""
    if not isinstance(name, str) or name.isascii() or name in known:
        return name
    composed = normalize("NFC", name)
    for usual in composed, normalize("NFD", name):  # these need no search
        if usual in known:
            return usual
    texts = (other for other in known if isinstance(other, str))
    return next((other for other in texts if normalize("NFC", other) == composed), name)


def with_declared_keys(given: Mapping[str, T], known: Collection[str]) -> dict[str, T]:
    """Spell the keys as `known` does, refusing two that are one name."""
    found: dict[str, T] = {}
    for key, value in given.items():
        if (name := declared(key, known)) in found:
            raise InputError(f"{name!r} is given twice, with its accents encoded in two ways")
        found[name] = value
    return found


def unused(name: str, taken: Container[str]) -> str:
    """Return a name for a helper variable, with as many primes as keep it from the user's."""
    while name in taken:
        name += "'"
    return name
