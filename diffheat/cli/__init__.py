"""The `diffheat` command. JAX is imported only once there is something to compute."""

import argparse
import contextlib
import importlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from diffheat import __version__
from diffheat.cli import process
from diffheat.cli.destination import default_folder
from diffheat.errors import InputError, SolverError
from diffheat.files.case.placeholders import CAMERA, KINDS
from diffheat.report.formatting import printable

DONE = 0
NOT_CONVERGED = 1
BAD_INPUT = 2
# As a shell reports a signal: 128 plus its number.
INTERRUPTED = 130  # SIGINT
CUT_OFF = 141  # SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Given `argv`, it leaves the process as it is."""
    options = vars(_parser().parse_args(argv))
    module, name = options.pop("run").split(".")
    try:
        with process.configured(argv is None), contextlib.ExitStack() as stack:
            if "out" in options and options["out"] is None:
                options["out"] = stack.enter_context(default_folder(options["path"]))
            command = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            converged = command(**options)
        sys.stdout.flush()
    except InputError as error:
        return _fail(str(error), BAD_INPUT)
    except SolverError as error:
        return _fail(str(error), NOT_CONVERGED)
    except MemoryError:
        return _fail("Out of memory. Use fewer times, sensors or logs at once.", NOT_CONVERGED)
    except KeyboardInterrupt:
        return _fail("Interrupted.", INTERRUPTED)
    except BrokenPipeError:  # the reader of the summary has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CUT_OFF
    return DONE if converged else NOT_CONVERGED


def _fail(message: str, status: int) -> int:
    print(f"diffheat: {printable(message, ' ')}", file=sys.stderr)
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="diffheat",
        description="Heat conduction, forward and inverse: from a thermocouple log to surface "
        "heat flux or material properties, with error bars.",
        epilog="Start with: diffheat example wall. Exit status: 0 done, 1 no convergence, "
        "2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"diffheat {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(run: str, text: str, on_case: bool = True) -> argparse.ArgumentParser:
        """`run` is "module.function" in this package. The function gives the command its name."""
        one = commands.add_parser(run.split(".")[1], help=text, description=text.capitalize() + ".")
        one.set_defaults(run=run)
        if on_case:
            one.add_argument("path", type=Path, metavar="CASE", help="the case file, in TOML")
            one.add_argument(
                "--out",
                type=Path,
                metavar="DIR",
                help="the folder for the results; by default a new one here, CASE-results",
            )
        return one

    command("solve.solve", "compute the temperatures of a case that has no unknowns")

    fit = command("fit.fit", "find a case's unknowns from a log or a camera's frames")
    fit.add_argument(
        "--data",
        type=Path,
        nargs="+",
        action="extend",
        metavar="LOG",
        help="logs to fit in place of the case's, each on its own",
    )
    fit.add_argument("--together", action="store_true", help="fit the logs with shared unknowns")
    fit.add_argument("--sample", action="store_true", help="then draw from the posterior")
    fit.add_argument("--method", metavar="NAME", help="the inverse method, such as tikhonov")
    fit.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="then stop, and write the best estimate so far as not converged",
    )

    compare = command("fit.compare", "fit one log under several laws, or by several methods")
    compare.add_argument("--data", type=Path, metavar="LOG", help="a log in place of the case's")
    kinds = compare.add_mutually_exclusive_group()
    for kind in ("laws", "methods"):
        kinds.add_argument(f"--{kind}", nargs="*", metavar="NAME", help=f"these {kind}, or all")

    command("solve.sensitivity", "show how well a planned test would determine its unknowns")

    inspect = command(
        "inspect.inspect", "show what is understood of a log or a camera's frames", on_case=False
    )
    inspect.add_argument(
        "log",
        type=Path,
        metavar="LOG",
        help="a log, such as a text file or a workbook; or frames, in a file or a folder",
    )
    inspect.add_argument("--case", type=Path, metavar="FILE", help="write a starter case here")
    inspect.add_argument(
        "--kind",
        metavar="KIND",
        help=f"the test that the starter is for: {', '.join([*KINDS, CAMERA])}",
    )
    inspect.add_argument(
        "--set",
        dest="settings",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a key of a case's [data], such as date_order=dmy; may be repeated",
    )

    example = command("example.example", "list the examples, or copy one here and run it", False)
    example.add_argument("name", nargs="?", metavar="NAME", help="such as wall")
    return parser
