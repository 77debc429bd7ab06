"""``valalg pareto``."""

import argparse
from typing import Any

from instances import pareto
from instances.checks import located
from instances.cli import common
from valalg.drawing import text_table


def register(commands: Any) -> None:
    summary = "find the Pareto front of a multi-objective knapsack"
    parser = common.add_solver(
        commands, "pareto", summary, "mobkp-instances (.in) or vOptLib (.dat)"
    )
    parser.add_argument("--convex", action="store_true", help="print only the convex part")
    parser.add_argument("--partial", action="store_true", help="at a limit, print the front so far")
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    problem = pareto.read(options.file, encoding=options.encoding)
    shared = common.solver_options(options)
    with located(options.file):
        found = pareto.solve(problem, partial=options.partial, **shared)
    found = found.convex_part() if options.convex else found
    front = found.front.tolist()
    if options.json:
        keys = "objectives", "optimal", "loss", "assignments"
        fields = {"front": front} | {key: getattr(found, key) for key in keys}
        common.print_json(fields, found, options)
        return 0
    guarantee = "the whole front" if found.optimal else f"within a factor {found.loss:.6g} of all"
    print(f"{len(front):,} points ({'the convex part of ' * options.convex}{guarantee})\n")
    taken = [" ".join(item for item, state in a.items() if state == "1") for a in found.assignments]
    rows = ([*point, items] for point, items in zip(front, taken, strict=True))
    print(text_table([*found.objectives, "items, from 0"], rows))
    common.print_explanation(found, options)
    return 0
