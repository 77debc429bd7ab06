"""``valalg map``."""

import argparse
import math
from typing import Any

from instances import map_inference
from instances.checks import located
from instances.cli import common
from instances.map_inference.solving import METHODS
from valalg import LimitError
from valalg.drawing import text_table

_FEWEST_SECONDS = 0.2  # for the posterior, even if the search has used up the limit


def register(commands: Any) -> None:
    summary = "find the most probable states of a Bayesian or Markov network"
    parser = common.add_solver(
        commands, "map", summary, "BIF, UAI, XMLBIF, XDSL, PGMX or Hugin NET"
    )
    add = parser.add_argument
    common.add_method(parser, METHODS)
    many: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    common.add_evidence(parser)
    add("--evidence-file", metavar="FILE", help="observed states, in UAI format")
    add("--sample", type=int, metavar="N", help="which sample of the evidence file, from 0")
    add("--query", metavar="NAME", help="what to maximise over (default: all the rest)", **many)
    add("--query-file", metavar="FILE", help="what to maximise over, in UAI format")
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    network = map_inference.read(options.file, encoding=options.encoding)
    evidence, query = {}, options.query or None
    if options.evidence_file:
        evidence = map_inference.read_evidence(
            options.evidence_file, network, sample=options.sample
        )
    if options.query_file:
        query = options.query + map_inference.read_query(options.query_file, network)
    evidence = common.observed(options.evidence, evidence, "; for a file use --evidence-file")
    shared = common.solver_options(options)
    with located(options.file):
        given = common.with_soft_evidence(evidence, network.variable)
        found = map_inference.solve(
            network, query=query, evidence=given, method=options.method, **shared
        )
    log_posterior = _log_posterior(found, options)
    if options.json:
        keys = "assignment", "log_probability", "upper_bound", "optimal", "method"
        common.print_json(
            {key: getattr(found, key) for key in keys} | {"log_posterior": log_posterior},
            found,
            options,
        )
        return 0
    value = found.log_probability
    print(
        f"Log probability: {value:.10g} ({common.verdict(found.optimal, value, found.upper_bound)})"
    )
    print(f"In base 10: {value / math.log(10):.10g}")
    print("That is the joint with the evidence, from the tables as written.")
    if log_posterior is None:
        print("The posterior, given the evidence, is out of quick reach.\n")
    else:
        posterior = f"{math.exp(log_posterior):.10g} (log {log_posterior:.10g})"
        print(f"Posterior, given the evidence: {posterior}\n")
    print(text_table(["variable", "state"], found.assignment.items()))
    common.print_explanation(found, options)
    return 0


def _log_posterior(found: map_inference.Solution, options: argparse.Namespace) -> float | None:
    """It is an extra, so it gets about as long as the answer took, within the time limit."""
    left = math.inf if options.time_limit is None else options.time_limit - found.seconds
    seconds = max(_FEWEST_SECONDS, min(left, 1 + 2 * found.seconds))
    try:
        return found.log_posterior(time_limit=seconds, memory_limit=options.memory_limit * 1e9)
    except (LimitError, KeyboardInterrupt):
        return None
