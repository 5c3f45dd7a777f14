"""The `pmpframe` command."""

from __future__ import annotations

import argparse
import json
import os
import runpy
import sys
import tokenize
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from importlib.metadata import version
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from . import gallery
from ._base import kernels
from ._base.errors import Error, ProblemError, require
from ._base.files import replacing
from ._compose.builder import solve
from ._compose.many import multistart
from ._compose.registry import components, registry
from ._results.solution import Solution
from ._statement.phases import Statement
from .tables import Table

CONVERGED, NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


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
    one.set_defaults(run=_solve)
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
    listing.set_defaults(run=_gallery)
    listing.add_argument("--solve", action="store_true", help="solve it all, and print a table")
    commands.add_parser("plugins", help="list the plugins").set_defaults(run=_plugins)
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


def _solve(options: argparse.Namespace) -> int:
    _check_outputs(options)
    settings = {name: getattr(options, name) for name in ("rtol", "atol", "mode", "time_limit")}
    # With --json, standard output holds the JSON alone.
    with redirect_stdout(sys.stderr if options.json else sys.stdout):
        problem, atol = _problem(options.problem)
        if options.mode is None and options.atol is None:
            settings["atol"] = atol
        try:
            solution = solve(problem, progress=options.progress, throw=False, **settings)
        except KeyboardInterrupt as interrupt:
            if not hasattr(interrupt, "solution"):
                raise
            solution = interrupt.solution
    print(json.dumps(_summary(solution), indent=2) if options.json else solution)
    if options.save:
        solution.save(options.save)
    if options.csv:
        solution.to_csv(options.csv)
    if options.plot is not None:
        _plot(solution, options.plot)
    return {"converged": CONVERGED, "interrupted": INTERRUPTED}.get(solution.status, NOT_CONVERGED)


def _plot(solution: Solution, path: str) -> None:
    """Write the picture, or show it if `path` is empty."""
    figure = solution.plot()
    if path:
        with replacing(path, "wb") as file:
            try:
                figure.savefig(file, format=Path(path).suffix[1:] or "png")
            except (RuntimeError, ValueError) as error:  # Such as .pgf without TeX.
                raise ProblemError(
                    f"--plot could not draw {path!r}: {error}. Try .png, .pdf or .svg."
                ) from error
    elif figure.canvas.required_interactive_framework or "webagg" in type(figure.canvas).__module__:
        require("matplotlib.pyplot", "plot").show()
    else:
        print(
            "pmpframe: There is no screen to show a picture on. Use --plot FILE.", file=sys.stderr
        )


def _check_outputs(options: argparse.Namespace) -> None:
    """Refuse now what would otherwise fail after the solve."""
    for path in filter(None, (options.save, options.csv, options.plot)):
        if not os.path.isdir(Path(path).parent) or os.path.isdir(path):
            raise ProblemError(f"Cannot write {path!r}. Name a file in a folder that exists.")
    if options.plot is not None:
        known = require(
            "matplotlib.backend_bases", "plot"
        ).FigureCanvasBase.get_supported_filetypes()
        if (Path(options.plot).suffix[1:].lower() or "png") not in known:
            raise ProblemError(
                f"--plot cannot write {options.plot!r}. End it in .png, .pdf or .svg."
            )


def _problem(source: str) -> tuple[Statement, float | None]:
    """The problem, and the absolute tolerance that the gallery gives it."""
    if ":" not in source and not source.endswith(".py"):
        entry = gallery.get(source)
        return entry.problem, entry.atol
    path, _, name = (source + ":problem" * source.endswith(".py")).rpartition(":")
    if not os.path.isfile(path):
        raise ProblemError(f"There is no file {path!r}. Write the problem as file.py:name.")
    _check_encoding(path)
    sys.path.insert(0, str(Path(path).resolve().parent))
    try:
        names = runpy.run_path(path)
        found = names[name]() if callable(names.get(name)) else names.get(name)
    except Exception as error:
        raise ProblemError(f"Running {path} raised {type(error).__name__}: {error}") from error
    if not isinstance(found, Statement):
        known = ", ".join(key for key, value in names.items() if isinstance(value, Statement))
        raise ProblemError(f"{path} has no Problem named {name!r}. It has: {known or 'none'}.")
    return found, None


def _check_encoding(path: str) -> None:
    try:
        with tokenize.open(path) as file:
            readable = "\0" not in file.read()
    except (SyntaxError, UnicodeError):
        readable = False
    except OSError as error:
        raise ProblemError(f"Could not open {path!r}: {error.strerror}.") from error
    if not readable:
        raise ProblemError(f"Python cannot read the text in {path}. Save it as UTF-8.")


def _summary(solution: Solution) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(entry) for key, entry in value.items()}
        if isinstance(value, np.ndarray):
            return plain(value.tolist())
        if isinstance(value, list):
            return list(map(plain, value))
        # JSON has no infinity.
        return None if isinstance(value, float) and not np.isfinite(value) else value

    names = (
        *("converged", "status", "message", "mode", "value", "error_estimate", "errors"),
        *("discrete_value", "horizon", "second_order", "relaxed", "switching_times"),
        *("multipliers", "terminal_violation", "path_violation", "seconds"),
        *("start_time", "final_time", "parameters", "integrals"),
    )
    sizes = {"intervals": len(solution.mesh) - 1, "iterations": len(solution.history)}
    return {name: plain(getattr(solution, name)) for name in names} | sizes


def _gallery(options: argparse.Namespace) -> int:
    entries = [gallery.get(name) for name in gallery.names()]
    if not options.solve:
        for entry in entries:
            print(f"{entry.name:<26}{entry.about}")
        return CONVERGED
    solve(entries[0].problem)  # So that the first row's time holds no imports.
    runs = [(each, solve(each.problem, atol=each.atol, throw=False)) for each in entries]
    for i, (entry, solution) in enumerate(runs):
        if any(abs(solution.value - other) < 1e-3 for other in entry.other_minima):
            runs[i] = entry, multistart(entry.problem, progress=False).best
            print(f"{entry.name}: solve finds a local minimum, so its row is multistart's best.")
    runs += [(each, each.solve_as_published(throw=False)) for each in entries if each.paper]
    print(Table(_row(*run) for run in runs))
    return CONVERGED if all(solution.converged for _, solution in runs) else NOT_CONVERGED


def _row(entry: gallery.Entry, solution: Solution) -> dict[str, Any]:
    own = solution.phases[0].trajectory
    return {
        "problem": entry.name,
        "mode": solution.mode + ("" if solution.converged else f" ({solution.status})"),
        "value": f"{solution.value:.9g}",
        "reference": f"{entry.reference:.9g}",
        "error": f"{abs(solution.value - entry.reference):.1e}",
        "estimate": f"{solution.error_estimate:.1e}",
        "intervals": len(solution.mesh) - 1,
        "planes": "-" if own.bundle is None else len(own.bundle),
        "delta": f"{own.delta:.1e}",
        "time": f"{1e3 * solution.seconds:.0f} ms",
    }


def _plugins(options: argparse.Namespace) -> int:
    print(
        Table(
            {"kind": each.kind, "name": each.name, "origin": each.origin} for each in components()
        )
    )
    for failure in registry().failures:
        print(f"broken: {failure}")
    return CONVERGED
