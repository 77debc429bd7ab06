"""``valalg check``."""

import argparse
import importlib
import inspect
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from instances.cli import common
from valalg import InputError, TableAlgebra

_FLAGS_OF_A_CHECK = "examples", "seed", "only", "states"
_FLAGS_OF_A_PROOF = "parts", "smtlib", "seconds"
_ARGUMENTS_OF_A_PROOF = "parts", "where", "cells"


def register(commands: Any) -> None:
    summary = "check an algebra against the axioms, or prove them"
    parser = commands.add_parser("check", help=summary, description=summary)
    parser.add_argument(
        "target",
        metavar="MODULE:OBJECT",
        help="an algebra or its class, with valuations(scope) on it or in its module; a pair "
        "(algebra, valuations); or a mapping of check_algebra's arguments",
    )
    parser.add_argument("--examples", type=int, metavar="N", help="draws per law")
    parser.add_argument("--seed", type=int, metavar="N", help="the same seed gives the same report")
    parser.add_argument("--only", nargs="+", metavar="LAW", help="the starts of laws' names")
    parser.add_argument("--states", type=int, metavar="N", help="draw only variables of N states")
    common.keep_abbreviation(parser, "--s", dest="seed", type=int)
    proof = parser.add_argument_group("proofs")
    proof.add_argument(
        "--prove",
        action="store_true",
        help="prove the laws instead. parts, where and cells are read from the mapping, the "
        "algebra or its module",
    )
    proof.add_argument("--parts", type=int, metavar="N", help="the tables in a valuation")
    proof.add_argument("--smtlib", type=Path, metavar="FILE", help="write the obligations there")
    proof.add_argument("--time-limit", type=float, dest="seconds", metavar="S", help="default: 60")
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    if any(getattr(options, flag) is not None for flag in _FLAGS_OF_A_PROOF) and not options.prove:
        raise InputError("--parts, --smtlib and --time-limit need --prove")
    flags = {k: v for k in _FLAGS_OF_A_CHECK if (v := getattr(options, k)) is not None}
    if flags and options.prove:
        raise InputError(f"--prove draws nothing and proves every law, so drop --{min(flags)}")
    return _prove(options) if options.prove else _check(options.target, flags)


def _check(target: str, flags: dict[str, Any]) -> int:
    from valalg.testing import check_algebra  # here, because it needs an extra

    arguments, _ = _loaded(target)
    if arguments["valuations"] is None:
        raise InputError(f"{target} needs valuations(scope), as its method or in its module")
    of_a_check = {k: v for k, v in arguments.items() if k not in _ARGUMENTS_OF_A_PROOF}
    report = check_algebra(**of_a_check | flags)
    print(report)
    return 0 if report.ok else 1


def _prove(options: argparse.Namespace) -> int:
    try:
        from valalg.testing import prove_algebra
    except ImportError:  # name the extra that has z3 too
        raise ImportError(
            '--prove needs an extra: in the checkout, pip install ".[proofs]"'
        ) from None

    arguments, module = _loaded(options.target)
    algebra = arguments["algebra"]
    given: dict[str, Any] = {}
    for name in _ARGUMENTS_OF_A_PROOF:
        of_the_algebra = None if name == "parts" else getattr(algebra, name, None)  # a method
        found = arguments.get(name), of_the_algebra, getattr(module, name, None)
        given[name] = next((x for x in found if x is not None and not _is_imported(x)), None)
    if options.parts is not None:
        given["parts"] = options.parts
    elif given["parts"] is None:
        given["parts"] = _number_of_parts(algebra, given["where"], arguments["valuations"])
    if options.seconds is not None:
        given["time_limit"] = options.seconds
    report = prove_algebra(algebra, **given)
    print(report)
    if options.smtlib:
        try:
            options.smtlib.write_text(report.smtlib(), "ascii")
        except OSError as error:
            raise InputError(f"cannot write {options.smtlib}: {error.strerror}") from None
    return 0 if report.proved else 1


def _is_imported(thing: object) -> bool:
    """A module may have ``where`` from numpy, or ``cells`` from us, and mean nothing by it."""
    home = getattr(thing, "__module__", None) or ""
    return callable(thing) and home.partition(".")[0] in ("numpy", "valalg")


def _number_of_parts(algebra: Any, where: Any, valuations: Any) -> int:
    """Tell it from whatever shows it: the directions, the condition or a drawn valuation."""
    import hypothesis

    if isinstance(directions := getattr(algebra, "directions", None), tuple | list):
        return len(directions)
    if callable(where):
        parameters = inspect.signature(where).parameters.values()
        if all(parameter.kind is not parameter.VAR_POSITIONAL for parameter in parameters):
            return sum(parameter.default is parameter.empty for parameter in parameters)
    if callable(valuations) and isinstance(algebra, TableAlgebra):
        no_files = hypothesis.settings(database=None)
        drawn = hypothesis.find(valuations(frozenset()), lambda _: True, settings=no_files)
        return len(algebra.parts(drawn))
    return 1


def _loaded(target: str) -> tuple[dict[str, Any], ModuleType]:
    """Return the arguments that a target stands for, and its module."""
    name, _, attribute = target.rpartition(":")
    if not name or not attribute:
        raise InputError(f"expected MODULE:OBJECT, such as my_algebra:algebra, not {target!r}")
    is_file = name.endswith(".py")
    sys.path.insert(0, str(Path(name).parent if is_file else Path.cwd()))
    try:
        module = importlib.import_module(Path(name).stem if is_file else name)
        found = getattr(module, attribute, None)
        found = found() if isinstance(found, type) else found
    except Exception as error:  # the user's own code may raise anything
        raise InputError(f"cannot load {target}: {type(error).__name__}: {error}") from None
    if found is None:
        raise InputError.unknown(f"object in {name}:", attribute, vars(module))
    if isinstance(found, Mapping) and "algebra" in found:
        return {"valuations": None, **found}, module
    if isinstance(found, tuple) and len(found) == 2:
        return {"algebra": found[0], "valuations": found[1]}, module
    valuations = getattr(found, "valuations", None) or getattr(module, "valuations", None)
    return {"algebra": found, "valuations": valuations}, module
