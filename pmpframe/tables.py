"""The paper's tables, for any solution. Each prints as text, and holds its numbers in `rows`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from ._base.arguments import Array
from ._protocols.history import Iteration
from ._results.solution import Solution

__all__ = ["Table", "branches", "candidates", "efficiency"]


def _rows(rows: Iterable[dict[str, Any]]) -> tuple[dict[str, Any], ...]:
    return tuple(rows)


@attrs.frozen
class Table:
    """Rows that map column names to values."""

    rows: tuple[dict[str, Any], ...] = attrs.field(converter=_rows)

    def __str__(self) -> str:
        if not self.rows:
            return "(no rows)"
        names = list(self.rows[0])
        cells = [names, *([_text(row[name]) for name in names] for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        pads = [str.ljust if i == 0 else str.rjust for i in range(len(names))]
        lines = (zip(pads, line, widths, strict=True) for line in cells)
        return "\n".join("  ".join(pad(cell, width) for pad, cell, width in line) for line in lines)


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_text, value))
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def branches(solution: Solution) -> Table:
    """How often each kind of refinement was made."""
    fired = Counter(action for record in solution.history for action in record.actions)
    names = dict.fromkeys(["time", "bundle", "smoothing", *fired])
    return Table({"branch": name, "count": fired[name]} for name in names)


def candidates(solution: Solution) -> Table:
    """Each enrichment's best-scoring candidates, and whether they were added or why not."""
    return Table(
        {"iteration": record.index, **candidate._asdict()}
        for record in solution.history
        for candidate in record.candidates
    )


def efficiency(solution: Solution) -> Table:
    """What adapting the mesh saves, by iteration.

    With the density ρ = indicator / Δt^(q+1) of a scheme of order q, meeting a tolerance takes
    (C / tolerance)^(1/q) intervals: C_unif = T^q ∫ρ for even steps, C_adapt = (∫ρ^(1/(q+1)))^(q+1)
    for the best ones. R_raw is their ratio. c in (0, 1] is the worst ratio of a new interval's
    density to its parent's at the last subdivision, and R_c = c R_raw is the cautious gain.
    """
    q, rows, comparable = solution.phases[0].trajectory.order, [], 1.0
    for before, record in zip((None, *solution.history), solution.history, strict=False):
        steps, density = np.diff(record.mesh), _density(record, q)
        if before is not None and before.intervals != record.intervals:
            comparable = _comparability(before, record, q)
        uniform = float(np.ptp(record.mesh) ** q * (density @ steps))
        adaptive = float((density ** (1 / (q + 1)) @ steps) ** (q + 1))
        raw = uniform / adaptive if adaptive else 1.0
        row = {"iteration": record.index, "intervals": record.intervals, "C_unif": uniform}
        rows.append(
            row | {"C_adapt": adaptive, "R_raw": raw, "c": comparable, "R_c": comparable * raw}
        )
    return Table(rows)


def _density(record: Iteration, order: int) -> Array:
    return record.time_errors / np.diff(record.mesh) ** (order + 1)


def _comparability(before: Iteration, after: Iteration, order: int) -> float:
    old, new = ((each.mesh - each.mesh[0]) / np.ptp(each.mesh) for each in (before, after))
    parents = old.searchsorted((new[:-1] + new[1:]) / 2) - 1
    cut = np.diff(new) < 0.99 * np.diff(old)[parents]
    parent, child = _density(before, order)[parents][cut], _density(after, order)[cut]
    ratios = (np.minimum(parent, child) + 1e-300) / (np.maximum(parent, child) + 1e-300)
    return float(ratios.min(initial=1.0))
