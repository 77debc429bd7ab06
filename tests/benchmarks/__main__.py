"""Run benchmarks: ``python -m tests.benchmarks [NAME ...]``."""

import argparse
import importlib
import os
from pathlib import Path

SUITES = {
    "kernel": "kernels:run",
    "partition": "scaling:run_partition",
    "chains": "scaling:run_chains",
    "elimination": "elimination:run",
    "join-trees": "join_trees:run",
    "sparse": "sparse:run",
    "laws": "scaling:run_laws",
    "proofs": "scaling:run_proofs",
    "knapsack": "knapsacks:run",
    "wide-knapsacks": "knapsacks:run_wide",
    "facilities": "facilities:run",
    "questions": "questions:run",
    "networks": "networks:run",
    "families": "networks:run_families",
    "wide-networks": "networks:run_wide",
    "public": "diagrams:run_public",
    "wide-diagrams": "diagrams:run_wide",
    "teams": "teams:run",
    "horizons": "teams:run_horizons",
    "table1": "diagrams:run_table1",
    "first-call": "diagrams:run_first_call",
    "executor": "diagrams:run_executor",
    "optimize": "optimizing:run_table1",
    "variants": "optimizing:run_variants",
    "own-algebra": "own_algebra:run",
    "criteria": "criteria:run_herds",
    "random-criteria": "criteria:run_random",
    "cvar": "criteria:run_program",
    "methods": "methods:run",
    "bounded": "optimizing:run_bounded",
    "overruns": "overruns:run",
    "crepo": "credal:run_crepo",
    "loops": "credal:run_loops",
    "pomdps": "credal:run_pomdps",
    "fresh": "diagrams:run_fresh",
}
PUBLIC = {
    *("knapsack", "wide-knapsacks", "networks", "wide-networks", "public", "wide-diagrams"),
    *("teams", "horizons", "own-algebra", "crepo", "elimination", "join-trees"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(SUITES)}")
    parser.add_argument("--jobs", type=int, default=1, help="cases to run side by side")
    parser.add_argument("--seconds", type=float, default=10, help="the limit per diagram")
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"))
    options = parser.parse_args()
    if unknown := set(options.names) - set(SUITES):
        parser.error(f"unknown benchmark {min(unknown)!r}")
    # This must precede numpy's import, so that every tool gets one core.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MPLBACKEND="Agg")
    options.output.mkdir(parents=True, exist_ok=True)
    harness = importlib.import_module("tests.benchmarks.harness")
    print(harness.hardware())
    for name in options.names or SUITES:
        if name in PUBLIC and not harness.DATA.is_dir():
            print(f"\n{name} is skipped: it needs public models, and {harness.DATA} is absent")
            continue
        module, function = SUITES[name].split(":")
        getattr(importlib.import_module(f"tests.benchmarks.{module}"), function)(options)


if __name__ == "__main__":
    main()
