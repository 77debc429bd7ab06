"""Dec-POMDPs and POMDPs: the published values, and the longest horizons that are proved."""

import gzip

from instances import limid
from instances.formats import pomdp
from tests.benchmarks.diagrams import expected_rows
from tests.benchmarks.harness import DATA, each, isolated, show
from tests.teams import Team

GIGABYTES = 2
TOLERANCE = 2e-6  # the references have as few as six decimals
HORIZONS = {
    "dectiger.dpomdp": range(6, 13),
    "broadcastChannel.dpomdp": (15, 20, 25, 30, 40, 50, 70, 100),
    "recycling.dpomdp": (15, 20, 25, 30, 40, 50, 70, 100),
    "GridSmall.dpomdp": range(4, 9),
    "Mars.dpomdp.gz": range(4, 11),
}


def as_read(name, horizon, recall=None):
    return limid.read(DATA / "sequential" / name, horizon=horizon, recall=recall, discount=1)


def rebuilt(name, horizon, recall=None):
    """The same team with a joint observation, every arc, and agents who see their own actions."""
    with (gzip.open if name.endswith(".gz") else open)(DATA / "sequential" / name, "rt") as file:
        process = pomdp.parse(file.read())
    team = Team(process.start, process.transitions, process.emissions, process.rewards)
    return team.diagram(horizon, recall=recall, sees_own_actions=recall is None)


def _solved(build, case, seconds):
    diagram = build(*case)
    found = limid.solve(diagram, time_limit=seconds, memory_limit=GIGABYTES * 1e9)
    return {
        "value": found.value,
        "bound": found.upper_bound,
        "proved": found.optimal,
        "seconds": found.seconds,
    }


def measured(build, case, options):
    return isolated(_solved, build, case, options.seconds, gigabytes=GIGABYTES)


def _judged(row, run):
    """Tell whether the value is reached, whether the bound is true, and what share it closes."""
    lower, upper = float(row["lower"]), float(row["upper"])
    is_true = run["bound"] >= lower - TOLERANCE and run["value"] <= upper + TOLERANCE
    closed = (upper - run["bound"]) / (upper - lower) if upper > lower else ""
    return run["value"] >= lower - TOLERANCE, is_true, closed


def run(options):
    rows = expected_rows(DATA / "sequential")
    teams = [row for row in rows if ".dpomdp" in row["file"]]
    for build, own in ((as_read, rows), (rebuilt, teams)):

        def line(row, build=build):
            recall = None if row["recall"] == "all" else int(row["recall"])
            case = row["file"], int(row["horizon"]), recall
            if "error" in (found := measured(build, case, options)):
                return [*case[:2], row["recall"], found["error"], *[""] * 7]
            figures = [f"{found[key]:.6f}" for key in ("value", "bound")]
            costs = found["seconds"], found["megabytes"]
            verdicts = found["proved"], *_judged(row, found)
            return [*case[:2], row["recall"], *figures, *verdicts, *costs]

        header = "file horizon recall value bound proved reached true closed seconds MB"
        show(f"Processes, {build.__name__}", header.split(), each(line, own, options.jobs))


def run_horizons(options):
    def lines(name):
        found = []
        for horizon in HORIZONS[name]:
            run = measured(as_read, (name, horizon), options)
            figures = [f"{run[key]:.6f}" if key in run else "" for key in ("value", "bound")]
            found.append([name, horizon, *figures, run.get("proved"), run.get("seconds", "")])
            if not run.get("proved"):
                break
        return found

    rows = [line for own in each(lines, HORIZONS, options.jobs) for line in own]
    show("Longer horizons", ["file", "horizon", "value", "bound", "proved", "seconds"], rows)
