"""The ``valalg`` command. Run ``valalg --help`` for its subcommands.

Start reading at :func:`main`. Each subcommand has a module: ``diagrams`` (solve), ``thresholds``
(sensitivity), ``networks`` (map), ``intervals`` (credal), ``fronts`` (pareto) and ``check``.
They share the options in ``common``.
"""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence

import valalg
from instances.cli import check, common, diagrams, fronts, intervals, networks, thresholds
from valalg.drawing import printable

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command.

    The status is 1 for a law that is broken, or was to be proved and is not. It is 2 for bad input
    or a missing extra, and 3 for a limit.
    """
    parser = argparse.ArgumentParser(prog="valalg", description=valalg.__doc__)
    parser.add_argument("--version", action="version", version=f"valalg {valalg.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (diagrams, thresholds, networks, intervals, fronts, check):
        module.register(commands)
    options = parser.parse_args(arguments)
    common.find_the_file(options)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            has_limits = "time_limit" in options
            status: int = common.run_within_limits(options) if has_limits else options.run(options)
        sys.stdout.flush()
    except (valalg.ValalgError, ImportError) as error:  # a missing extra says what to install
        _say("error", error)
        return 3 if isinstance(error, valalg.LimitError) else 2
    except MemoryError:
        _say("error", "the machine ran out of memory; try a lower --memory-limit")
        return 3
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    except BrokenPipeError:  # as when piped into head
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status


def _say(kind: str, message: object) -> None:
    print(f"valalg: {kind}: {printable(common.in_flags(message))}", file=sys.stderr)
