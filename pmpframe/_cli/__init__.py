"""The `pmpframe` command."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from importlib.metadata import version
from typing import Any, TextIO

from .._base import kernels
from .._base.errors import Error
from .codes import BAD_INPUT, INTERRUPTED
from .listing import list_gallery, list_plugins
from .solving import solve_one


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pmpframe",
        description="Solve optimal control problems.",
        epilog="Exit codes: 0 converged, 1 not converged, 2 bad input, 130 interrupted.",
    )
    described = f"pmpframe {version('pmpframe')} with {kernels.in_use()}"
    parser.add_argument("--version", action="version", version=described)
    commands = parser.add_subparsers(required=True, metavar="command")
    one = commands.add_parser("solve", help="solve one problem")
    one.set_defaults(run=solve_one)
    one.add_argument("problem", help="a gallery name, or file.py:name of a Problem in that file")
    one.add_argument("--rtol", type=float, help="relative tolerance on the value")
    one.add_argument("--atol", type=float, help="absolute tolerance on the value")
    one.add_argument("--mode", help="a mode from `pmpframe plugins`")
    one.add_argument("--time-limit", type=float, default=300.0, metavar="SECONDS")
    one.add_argument("--progress", action="store_true", help="print a row per iteration")
    one.add_argument("--plot", nargs="?", const="", metavar="FILE", help="write or show a picture")
    one.add_argument("--save", metavar="FILE", help="write the solution for pmp.load")
    one.add_argument("--csv", metavar="FILE", help="write the trajectories for a spreadsheet")
    one.add_argument("--json", action="store_true", help="print the result as JSON")
    listing = commands.add_parser("gallery", help="list the gallery")
    listing.set_defaults(run=list_gallery)
    listing.add_argument("--solve", action="store_true", help="solve it all, and print a table")
    commands.add_parser("plugins", help="list the plugins").set_defaults(run=list_plugins)
    return parser


class _Output:
    """A stream whose reader may leave, as `head` does. The solve and its files still complete."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        encoding = self._stream.encoding or "utf-8"
        try:
            self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
            self._stream.flush()
        except BrokenPipeError:
            # Python flushes again as it exits, so the pipe itself has to be replaced.
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    with redirect_stdout(_Output(sys.stdout)), redirect_stderr(_Output(sys.stderr)):
        options = _parser().parse_args(arguments)
        try:
            return options.run(options)
        except Error as error:
            print(f"pmpframe: {error}", file=sys.stderr)
        except SystemExit:
            print("pmpframe: The problem's code called sys.exit(). Remove that.", file=sys.stderr)
        except KeyboardInterrupt:
            return INTERRUPTED
    return BAD_INPUT
