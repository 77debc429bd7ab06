"""Runs each measurement in a fresh process, on one core, within limits."""

import functools
import multiprocessing
import os
import platform
import signal
import statistics
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from valalg.drawing import text_table

DATA = Path(os.environ.get("VALALG_DATA", Path(__file__).resolve().parents[3] / "shared" / "data"))


@functools.cache
def _forking():
    """Tests import the benchmarks on any platform, so what needs Unix waits until it is used."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["numpy", "instances.limid", "instances.map_inference", "instances.pareto"]
    )
    return context


def peak_megabytes():
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def _child(pipe, function, arguments, gigabytes):
    import resource

    resource.setrlimit(resource.RLIMIT_DATA, (int(gigabytes * 2**30),) * 2)
    warnings.simplefilter("ignore")
    try:
        result = function(*arguments)
    except Exception as error:
        result = {"error": f"{type(error).__name__}: {error}"[:200]}
    pipe.send(result | {"megabytes": peak_megabytes()})


def isolated(function, *arguments, seconds=60, gigabytes=4, fresh=False):
    """Return the dict that `function` returns, with its peak memory; or one with an `error`.

    A forked process copies each page that it first touches, which adds about 10 ms to a first call.
    A `fresh` one does not, but takes longer to start.
    """
    context = multiprocessing.get_context("spawn") if fresh else _forking()
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(theirs, function, arguments, gigabytes))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(seconds) else {"error": "stopped at the time limit"}
    except EOFError:
        return {"error": "the process died"}
    finally:
        process.kill()
        process.join()


def each(function, items, jobs=1):
    with ThreadPoolExecutor(jobs) as pool:
        return list(pool.map(function, items))


def timed(function, *, repeats=5, within=1.0, limit=0):
    """Return a result and the least time of up to `repeats` calls that start `within` seconds.

    A call that takes over `limit` seconds, if that is not 0, ends the process.
    """
    times = []
    while len(times) < repeats and sum(times) < within:
        signal.alarm(limit)
        started = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - started)
    signal.alarm(0)
    return result, min(times)


def geometric_mean(numbers):
    numbers = list(numbers)
    return statistics.geometric_mean(numbers) if numbers else float("nan")


def show(title, header, rows):
    cells = [[f"{cell:.3g}" if isinstance(cell, float) else cell for cell in row] for row in rows]
    print(f"\n{title}\n{text_table(header, cells)}", flush=True)


def hardware():
    return f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
