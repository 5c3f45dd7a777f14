"""The picture of a solution's trajectories."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.arguments import Array
from .._base.errors import require
from .._reduction.phase_solution import PhaseSolution
from .record import Record, by_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OWN_PANELS = 6
_MOST_LABELS = 12
# A phase is drawn at so many points in each of at most so many intervals, and at so many more.
_INSIDE, _MOST_NODES, _EVEN = 8, 2000, 400
# A bound is drawn if the control comes within this many times its range of it.
_NEAR = 3


def trajectories(record: Record) -> Figure:
    """See `pmpframe.plots.trajectories`."""
    phases = record.phases
    states, controls = (
        by_name([getattr(each, f"{kind}_names") for each in phases])
        for kind in ("state", "control")
    )
    columns = [("state", *states), ("costate", *states)] + [("control", *controls)] * bool(
        controls[0]
    )
    counts = [len(names) if len(names) <= OWN_PANELS else 1 for _, names, _ in columns]
    size = 11 * len(columns) / 3, max(3.6, 1.2 + 1.35 * max(counts))
    figure = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    parts = figure.add_gridspec(1, len(columns))
    for column, ((kind, names, places), rows) in enumerate(zip(columns, counts, strict=True)):
        panels = parts[column].subgridspec(rows, 1).subplots(sharex=True, squeeze=False)[:, 0]
        lines: dict[int, Any] = {}
        for phase, own in zip(phases, places, strict=True):
            lines |= _draw(panels, phase, getattr(phase, kind), own, kind == "control")
        for panel, name in zip(panels, names, strict=False):
            panel.grid(visible=True, alpha=0.25)
            for phase in phases[1:]:
                panel.axvline(phase.start_time, color="0.5", linestyle=":", linewidth=0.9)
            if rows == len(names):
                panel.set_ylabel(name, parse_math=False, usetex=False)
        if rows < len(names):
            _legend(panels[0], [lines[i] for i in range(len(names))], names)
        if len(phases) > 1:  # Some may have no control.
            margin = 0.05 * record.horizon
            panels[0].set_xlim(record.start_time - margin, record.final_time + margin)
        panels[0].set_title(
            kind + " (mean of a chattering one)" * (kind == "control" and record.relaxed)
        )
        panels[-1].set_xlabel("time")
    verdict = "" if record.converged else f", NOT converged ({record.status})"
    figure.suptitle(f"value {record.value:.9g} ± {record.error_estimate:.1e}{verdict}")
    return figure


def _draw(
    panels: Any,
    phase: PhaseSolution,
    read: Callable[[Array], Array],
    places: list[int],
    bounded: bool,
) -> dict[int, Any]:
    """One phase's curves, each in the panel and the colour of its place. Returns them by place."""
    nodes = phase.mesh[:: -(-len(phase.mesh) // _MOST_NODES)]
    inside = nodes[:-1, None] + np.diff(nodes)[:, None] * np.linspace(0, 1 - 1e-9, _INSIDE)
    t, lines = np.union1d(inside, np.linspace(phase.start_time, phase.final_time, _EVEN)), {}
    for i, (place, values) in enumerate(zip(places, read(t).T, strict=True)):
        panel = panels[place % len(panels)]
        (lines[place],) = panel.plot(t, values, color=f"C{place % 10}")
        for bound in (phase.controls.lower[i], phase.controls.upper[i]) if bounded else ():
            # A bound far from the control would flatten it to a line.
            if np.abs(values - bound).min() <= _NEAR * np.ptp(values) + 1e-6 * abs(bound) < np.inf:
                panel.plot(t[[0, -1]], [bound, bound], color="0.4", linestyle="--", linewidth=0.8)
    return lines


def _legend(panel: Any, lines: list[Any], names: Sequence[str]) -> None:
    # Names are set afterwards and unparsed, since Matplotlib hides "_name" and typesets "$name$".
    if len(lines) <= _MOST_LABELS:
        legend = panel.legend(lines, ["name"] * len(lines), fontsize="small", ncols=2)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=name, parse_math=False, usetex=False)
