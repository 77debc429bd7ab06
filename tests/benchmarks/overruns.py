"""How late each front door ends, and how much memory it takes, on a large model."""

import contextlib
import time

from tests.benchmarks.harness import each, isolated, peak_megabytes, show
from tests.front_doors import CASES
from valalg import LimitError

SECONDS = 0, 0.1, 0.5, 2, 7
SMALL_MEMORY = 1e7


def on_case(name, title, seconds, memory_limit):
    call = CASES[name][title](1)
    before, started = peak_megabytes(), time.perf_counter()
    with contextlib.suppress(LimitError):
        call(time_limit=seconds, memory_limit=memory_limit)
    return {"late": time.perf_counter() - started - seconds, "grown": peak_megabytes() - before}


def _row(name, title):
    limits = [*((seconds, None) for seconds in SECONDS), (2, SMALL_MEMORY)]
    runs = [isolated(on_case, name, title, *own, seconds=120) for own in limits]
    late = [run.get("error") or max(0.0, round(run["late"], 2)) for run in runs]
    return [name.removeprefix("instances."), title, *late, round(runs[-1].get("grown", -1))]


def run(options):
    cases = [(name, title) for name, titles in CASES.items() for title in titles]
    rows = each(lambda own: _row(*own), cases, options.jobs)
    header = ["", "", *(f"{seconds} s" for seconds in SECONDS), "2 s, 10 MB", "MB taken then"]
    show("Seconds past each time limit", header, rows)
