"""The command line."""

import signal
import sys
import threading
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path

from .._checks import GILCWarning
from .._version import __version__
from .apply import apply
from .demo import demo
from .inspect import inspect
from .run import run
from .tune import tune


def template(args: Namespace, warnings: list[str]) -> None:
    print((resources.files(__package__) / "template.toml").read_text("utf-8"), end="")


def _parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="gilc", description="Recover foregrounds with the generalised needlet ILC."
    )
    parser.add_argument(
        "--version", action="version", version=f"gilc-sklearn {__version__}"
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(
        function: Callable[[Namespace, list[str]], None],
        summary: str,
        writes: bool = True,
    ) -> ArgumentParser:
        command = commands.add_parser(
            function.__name__, help=summary, description=summary
        )
        command.set_defaults(function=function)
        if writes:
            command.add_argument(
                "--overwrite", action="store_true", help="replace existing outputs"
            )
            command.add_argument(
                "--quiet", action="store_true", help="hide the progress bars"
            )
        return command

    command = add(demo, "simulate a Planck sky, separate it and draw the result")
    command.add_argument(
        "--output", type=Path, required=True, metavar="DIR", help="where to write"
    )
    command.add_argument("--nside", type=int, default=256, help="default: 256")
    command.add_argument("--seed", type=int, default=0, help="default: 0")

    add(template, "print a commented run file", writes=False)

    command = add(run, "separate the maps that a run file describes")
    command.add_argument("file", type=Path, metavar="RUN.toml")
    command.add_argument(
        "--output", type=Path, metavar="DIR", help="in place of the file's folder"
    )
    command.add_argument(
        "--errors", type=int, metavar="N", help="write error maps, from N more fits"
    )

    command = add(tune, "search the settings on resampled skies, and write a run file")
    command.add_argument("file", type=Path, metavar="RUN.toml")
    command.add_argument(
        "--output",
        type=Path,
        required=True,
        metavar="TUNED.toml",
        help="the run file to write",
    )
    command.add_argument(
        "--skies", type=int, default=3, help="how many to resample; default: 3"
    )

    command = add(
        inspect, "describe a map, beam, bandpass, run file or saved pipeline", False
    )
    command.add_argument("file", type=Path, metavar="FILE")
    command.add_argument("--hdu", help="a FITS table's name or number")

    command = add(apply, "put the weights of a saved pipeline on other maps")
    command.add_argument("pipeline", type=Path, metavar="PIPELINE.gilc")
    command.add_argument(
        "maps",
        type=Path,
        nargs="+",
        metavar="MAP",
        help="one for all channels, or one each: in order, unless they state FREQ",
    )
    command.add_argument(
        "--output",
        type=Path,
        required=True,
        metavar="FILE",
        help="a FITS file, or with --each a folder",
    )
    command.add_argument(
        "--each", type=int, metavar="N", help="the maps are many skies, of N files each"
    )
    for name, what in (
        ("unit", "unit"),
        ("ordering", "ring or nested"),
        ("column", "column, or I,Q,U columns"),
    ):
        command.add_argument(
            f"--{name}", nargs="+", help=f"the maps' {what}: one, or one for each"
        )
    command.add_argument("--blank", type=float, help="the value of unobserved pixels")
    command.add_argument(
        "--frequency",
        type=float,
        nargs="+",
        help="each map's true GHz, if a header is wrong",
    )
    command.add_argument(
        "--pol-convention", choices=["COSMO", "IAU"], help="that of the maps"
    )
    command.add_argument(
        "--coordinates", choices=list("GCEB"), help="the maps' true system"
    )
    command.add_argument(
        "--n-jobs", type=int, default=-1, help="threads; default: one for each core"
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args, seen = _parser().parse_args(argv), list[str]()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    if argv is None and threading.current_thread() is threading.main_thread():
        # Batch systems end a job with SIGTERM. Leaving by an exception tidies up.
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            print(f"gilc: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", GILCWarning)
        warnings.showwarning = show
        try:
            args.function(args, seen)
        except (ValueError, OSError, MemoryError) as error:
            print(f"gilc: error: {str(error) or 'Out of memory.'}", file=sys.stderr)
            return 1
        except Exception as error:
            print(
                f"gilc: error: {type(error).__name__}: {error}. Check the types of the "
                "settings; if they are right, this is a fault in gilc.",
                file=sys.stderr,
            )
            return 1
        except KeyboardInterrupt:
            print("gilc: interrupted", file=sys.stderr)
            return 130
    return 0
