"""The `combdiff` command: its options, and how it reports what goes wrong."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from combdiff.blaserize.source.module import NAMESPACES
from combdiff.cli import commands
from combdiff.errors import CombdiffError


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0, 1 for an error or a failed check, and 130 if interrupted."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding.lower() != "utf-8":
        # What is printed is a program, whose names need not fit the console's encoding.
        sys.stdout.reconfigure(encoding="utf-8")

    def warn(message: Warning | str, *_: Any, **__: Any) -> None:
        print(f"{options.file}: warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = warn
            options.command(options)
        sys.stdout.flush()
    except CombdiffError as error:
        print(error if error.place else f"combdiff: {error}", file=sys.stderr)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        print("combdiff: interrupted", file=sys.stderr)
        return 130
    except MemoryError as error:
        print(f"combdiff: out of memory: {error}".rstrip(": "), file=sys.stderr)
    except BaseException as error:
        print(f"combdiff: failed on {options.file}: {type(error).__name__}: {error}", file=sys.stderr)
    else:
        return 0
    return 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="combdiff", description="Differentiates and compiles .cd files.")
    with suppress(PackageNotFoundError):
        parser.add_argument("--version", action="version", version=f"combdiff {version('combdiff')}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(
        name: str, function: Any, summary: str, wrt: str = "take the gradient with respect to X"
    ) -> Any:
        own = subparsers.add_parser(name, help=summary, description=summary)
        own.set_defaults(command=function)
        own.add_argument("file", metavar="FILE", help="a .cd program")
        if name == "run":
            own.add_argument("name", metavar="NAME", help="one of its defs")
        else:
            own.add_argument("name", metavar="NAME", nargs="?", help="one of its defs; by default all")
        for flag, kind, form, meaning in [
            ("--wrt", str, "X", wrt),
            ("--size", _size, "N=64", "the size of a domain"),
            ("--grid", _grid, "T=0:1:101", "the first point, last point and count for a continuous domain"),
            ("--function", _pair, "F=NAME", "the def to use for a function parameter"),
        ]:
            own.add_argument(
                flag, action="extend", default=[], type=_listed(kind), metavar=form, help=meaning
            )
        return own

    show = command("show", commands.show, "print definitions or a gradient")
    show.add_argument("--latex", action="store_true", help="print LaTeX")
    show.add_argument("--stage", choices=commands.STAGES, default="simplified", help="how far to compile")
    compile_ = command("compile", commands.compile_, "write a module that runs without combdiff")
    compile_.add_argument("-o", "--output", metavar="OUT.py", help="by default, print it")
    compile_.add_argument(
        "--library", choices=NAMESPACES, default="numpy", help="the arrays that it works on"
    )
    run = command("run", commands.run, "evaluate a definition or its gradient")
    run.add_argument(
        "--data",
        action="append",
        default=[],
        metavar="IN.npz",
        help="arguments by name: .npz, HDF5, Zarr, or X=FILE.npy",
    )
    run.add_argument(
        "-o", "--output", metavar="OUT.npz", help=".npz, .npy, .h5 or .zarr; by default, print the result"
    )
    run.add_argument("--scheduler", metavar="ADDRESS", help="compute on this dask.distributed cluster")
    check = command(
        "check",
        commands.check,
        "check derivatives against finite differences",
        "check only those with respect to X",
    )
    check.add_argument(
        "--data",
        action="append",
        default=[],
        metavar="IN.npz",
        help="arguments to use in place of random ones",
    )
    check.add_argument("--seed", type=_whole, default=0, help="of the random arguments")
    return parser


def _listed(kind: Any) -> Any:
    """Returns the values of an option that may be repeated, or hold a list with commas."""
    return lambda text: [kind(item.strip()) for item in text.split(",")]


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name.strip(), value.strip()


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number, not {text!r}")
    return int(text)


def _size(text: str) -> tuple[str, int]:
    name, value = _pair(text)
    return name, _whole(value)


def _grid(text: str) -> tuple[str, tuple[float, float, int]]:
    name, value = _pair(text)
    try:
        first, last, count = value.split(":")
        return name, (float(first), float(last), _whole(count))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected FIRST:LAST:COUNT, not {value!r}") from None
