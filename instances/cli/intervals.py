"""``valalg credal``."""

import argparse
from typing import Any

from instances import credal
from instances.checks import located
from instances.cli import common


def register(commands: Any) -> None:
    summary = "find lower and upper probabilities in a credal network"
    parser = common.add_solver(
        commands,
        "credal",
        summary,
        "V-CREDAL, H-CREDAL, or any network with --widen or --upper",
        epsilon=False,
    )
    parser.add_argument("--target", required=True, metavar="NAME", help="the variable to ask about")
    common.add_evidence(parser)
    parser.add_argument(
        "--widen", type=float, metavar="E", help="mix each row with a share E of anything"
    )
    parser.add_argument("--upper", metavar="FILE", help="upper ends, if FILE has the lower ones")
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    network = credal.read(
        options.file, encoding=options.encoding, widened=options.widen, upper=options.upper
    )
    observed = common.observed(options.evidence, {})
    shared = common.solver_options(options)
    with located(options.file):
        evidence = common.with_soft_evidence(observed, network.variable)
        found = credal.solve(network, options.target, evidence=evidence, **shared)
    if options.json:
        keys = "target", "lower", "upper", "inner_lower", "inner_upper", "exact", "optimal"
        common.print_json({key: getattr(found, key) for key in keys}, found, options)
    else:
        print(
            "Exact bounds" if found.exact else f"Outer bounds, not proved exact ({found.stopped})",
            found,
            sep="\n\n",
        )
        common.print_explanation(found, options)
    return 0
