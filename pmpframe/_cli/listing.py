"""`pmpframe gallery` and `pmpframe plugins`: print tables."""

from __future__ import annotations

import argparse
from typing import Any

from .. import gallery
from .._compose.builder import solve
from .._compose.registry import components, registry
from .._compose.search import multistart
from .._results.solution import Solution
from ..tables import Table
from .codes import CONVERGED, NOT_CONVERGED


def list_gallery(options: argparse.Namespace) -> int:
    """Returns the exit code."""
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


def list_plugins(options: argparse.Namespace) -> int:
    """Returns the exit code."""
    print(
        Table(
            {"kind": each.kind, "name": each.name, "origin": each.origin} for each in components()
        )
    )
    for failure in registry().failures:
        print(f"broken: {failure}")
    return CONVERGED
