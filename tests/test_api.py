"""A program written against any release keeps working."""

import json
from pathlib import Path

import pytest

from tests import surface

RELEASES = sorted((Path(__file__).parent / "releases").glob("*.json"))


def breaks(released, current):
    """The names that are gone, or that no longer take a call that they took."""
    return [
        name
        for name, old in released.items()
        if name not in current or not takes(old, current[name])
    ]


def stands_for(new, old):
    """A default stays, except that a better plan may find the same answers."""
    return old in (None, new) or (old, new) == ("'min_fill'", "'best'")


def takes(old, new):
    def by_position(parameters):
        return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]

    now = {name: (kind, default) for name, kind, default in new}
    kept = all(
        name in now and now[name][0] == kind and stands_for(now[name][1], default)
        for name, kind, default in old
    )
    added = [now[name] for name in now.keys() - {name for name, _, _ in old}]
    optional = all(default is not None or kind.startswith("VAR") for kind, default in added)
    return kept and optional and by_position(new)[: len(by_position(old))] == by_position(old)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_released_is_gone(release):
    assert breaks(json.loads(release.read_text("utf-8")), surface.describe()) == []


def meant_by(word, flags):
    """The flags that argparse may take `word` for."""
    return [word] if word in flags else [flag for flag in flags if flag.startswith(word)]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
@pytest.mark.parametrize("command", ["valalg", "solve", "map", "pareto"])
def test_an_abbreviated_flag_keeps_its_meaning(release, command):
    names = json.loads(release.read_text("utf-8"))
    released = {name.split()[2] for name in names if name.startswith(f"flag {command} --")}
    actions = surface.parsers()[command]._option_string_actions
    words = {flag[:length] for flag in released for length in range(3, len(flag))}
    assert words
    for word in words:
        was, now = meant_by(word, released), meant_by(word, actions)
        if len(was) == 1:
            assert len(now) == 1, word
            old, new = actions[was[0]], actions[now[0]]
            assert (type(new), new.type) == (type(old), old.type), word
            assert new.dest == old.dest, word


A, B = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]


@pytest.mark.parametrize(
    ("current", "broken"),
    [
        ({"f": [A, B, ["c", "KEYWORD_ONLY", "0"]], "g": []}, False),
        ({}, True),
        ({"f": [A]}, True),
        ({"f": [B, A]}, True),
        ({"f": [A, ["b", "KEYWORD_ONLY", "1"]]}, True),
        ({"f": [A, ["b", "POSITIONAL_OR_KEYWORD", "2"]]}, True),
        ({"f": [A, B, ["c", "KEYWORD_ONLY", None]]}, True),
    ],
)
def test_the_pin_tells_a_break_from_an_addition(current, broken):
    assert breaks({"f": [A, B]}, current) == ["f"] * broken
