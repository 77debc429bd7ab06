"""The public API. To pin a release: ``python -m tests.surface > tests/releases/NAME.json``."""

import argparse
import contextlib
import importlib
import inspect
import io
import json
import re
from pathlib import Path
from unittest import mock

from instances import cli

ROOT = Path(__file__).parents[1]
OPERATORS = re.compile(r"__(call|len|iter|contains|getitem|bool|r?add|sub|r?mul|and|le)__")
RUNS = {"solve": "cafe.net", "map": "lawn.bif", "pareto": "picnic.dat"}


def documented_modules():
    """Each module of the API reference, with the members that it leaves out."""
    pages = "".join(path.read_text("utf-8") for path in sorted(ROOT.glob("docs/**/*.md")))
    found = re.findall(r"automodule:: (\S+)\n((?: +:.*\n)*)", pages)
    return {
        name: re.findall(r"\w+", "".join(re.findall(":exclude-members:(.*)", options)))
        for name, options in found
    }


def _parameters(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [_parameter(p) for p in parameters if p.name != "self"]


def _parameter(parameter):
    default = parameter.default
    plain = isinstance(default, str | int | float | tuple | frozenset | None)
    shown = None if default is parameter.empty else repr(default) if plain else "…"
    return [parameter.name, parameter.kind.name, shown]


def _members(cls, hidden):
    ours = [c for c in cls.__mro__ if c.__module__.split(".")[0] in ("valalg", "instances")]
    names = {name for c in ours for name in vars(c)}
    names |= {name for c in ours for name in re.findall(r"(?m)^ {4}(\w+):", _attributes(c))}
    for name in sorted(names - set(hidden)):
        if not name.startswith("_") or OPERATORS.fullmatch(name):
            member = getattr(cls, name, None)
            yield name, _parameters(member) if inspect.isroutine(member) else []
    for base in cls.__mro__[1:-1]:
        if base.__module__ == "builtins" or (base in ours and base.__name__[0] != "_"):
            yield f"is a {base.__name__}", []


def _attributes(cls):
    return inspect.cleandoc(cls.__doc__ or "").partition("Attributes:")[2]


def names():
    """Each public name, with its parameters as [name, kind, default]."""
    found = {}
    for module_name, hidden in documented_modules().items():
        module = importlib.import_module(module_name)
        for name in module.__all__:
            value, path = getattr(module, name), f"{module_name}.{name}"
            is_class = inspect.isclass(value)
            found[path] = _parameters(value) if is_class or inspect.isroutine(value) else []
            if is_class:
                found |= {f"{path}.{member}": own for member, own in _members(value, hidden)}
    return found


def parsers():
    """The command's parser, and each subcommand's."""
    with (
        mock.patch.object(
            argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
        ) as parse,
        contextlib.suppress(SystemExit),
    ):
        cli.main([])
    top = parse.call_args.args[0]
    commands = next(action.choices for action in top._actions if action.choices)
    return {"valalg": top, **commands}


def flags():
    """Each subcommand's flags, and each choice that a flag offers."""
    return [
        f"{command} {flag} {choice}".strip()
        for command, parser in parsers().items()
        for action in parser._actions
        for flag in action.option_strings
        for choice in ["", *(action.choices or ())]
    ]


def json_keys():
    """The keys that each subcommand prints."""
    keys = []
    for command, sample in RUNS.items():
        with contextlib.redirect_stdout(io.StringIO()) as out:
            cli.main([command, str(ROOT / "tests" / "samples" / sample), "--json"])
        answer = json.loads(out.getvalue())
        keys += [f"{command} {key}" for key in answer]
        keys += [f"{command} row {key}" for key in answer.get("strategy", {}).get("Ask", [{}])[0]]
    return keys


def describe():
    return (
        {f"flag {flag}": [] for flag in flags()} | {f"key {k}": [] for k in json_keys()} | names()
    )


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")
