"""``valalg sensitivity``."""

import argparse
import json
import re
from typing import Any

from instances import limid
from instances.checks import located
from instances.cli import common, diagrams
from instances.formats import native
from instances.limid.files import strategy_draft
from valalg import InputError
from valalg.drawing import printable


def register(commands: Any) -> None:
    summary = "find where the best strategy changes as a number varies"
    parser = common.add_solver(
        commands, "sensitivity", summary, diagrams.FORMATS, epsilon=False, explain=False
    )
    way = parser.add_mutually_exclusive_group(required=True).add_argument
    way("--vary", metavar="NODE[=STATE]", help="a value node, or a chance node's state")
    way("--towards", metavar="FILE", help="a diagram with another table, or other utilities")
    add = parser.add_argument
    add("--given", metavar="PARENT=STATE", action="append", default=[], help="which rows vary")
    add("--between", nargs=2, type=float, metavar=("LOW", "HIGH"), help="(default: 0 1, if chance)")
    # argparse would take -1e3 for an option before Python 3.14.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    diagrams.add_reading(parser)
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    diagram = diagrams.read(options, options.file)
    if options.towards is not None:
        if options.given or options.between:
            raise InputError("--given and --between go with --vary, not with --towards")
        other = diagrams.read(options, options.towards)
        found = limid.sensitivity(diagram, other, **common.limits(options))
    else:
        node, equals, state = options.vary.partition("=")
        given = common.observed(options.given, {}, flag="--given")
        with located(options.file):
            found = limid.vary(
                diagram,
                node,
                state if equals else None,
                given=given,
                between=options.between,
                **common.limits(options),
            )
    if options.json:
        _print_json(found)
    else:
        _print_text(found, options)
    return 0


def _print_json(found: limid.Sensitivity) -> None:
    fields = {
        key: getattr(found, key) for key in ("label", "thresholds", "amounts", "exact", "evaluated")
    }
    pieces = [
        piece._asdict() | {"strategy": native.policy_fields(strategy_draft(piece.strategy))}
        for piece in found.pieces
    ]
    print(json.dumps(fields | {"pieces": pieces}))


def _print_text(found: limid.Sensitivity, options: argparse.Namespace) -> None:
    print("Exact thresholds" if found.exact else "Thresholds, not proved exact", found, sep="\n\n")
    for piece, (start, _), (end, _) in zip(
        found.pieces, found.corners, found.corners[1:], strict=False
    ):
        print(f"\n== {printable(found.label)} from {start:.6g} to {end:.6g} ==\n")
        for note in common.mark_unreachable_rows(piece.strategy, options):
            print(f"Note: {note}")
        print(piece.strategy)
