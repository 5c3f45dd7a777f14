"""`pmpframe solve`: read one problem, solve it and write what was asked for."""

from __future__ import annotations

import argparse
import json
import os
import runpy
import sys
import tokenize
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from .. import gallery
from .._base.errors import ProblemError, require
from .._base.files import replacing
from .._compose.builder import solve
from .._results.solution import Solution
from .._statement.phases import Statement
from .codes import CONVERGED, INTERRUPTED, NOT_CONVERGED


def solve_one(options: argparse.Namespace) -> int:
    """Returns the exit code."""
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
