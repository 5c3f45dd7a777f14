"""A fit's data, curves and residuals, in a figure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._base.arguments import Array
from .._base.errors import require
from .._results.drawing import AS_TEXT
from .._statement.experiment import Experiment

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS, _MOST_LABELS = 4, 10


def drawn(
    experiments: Sequence[Experiment],
    residuals: Sequence[Array],
    curves: Sequence[tuple[Array, Array]],
    title: str,
) -> Figure:
    """See `Fit.plot`. Each of the `curves` has times (n,) and outputs (n, c)."""
    values = [each.values.reshape(len(each.times), -1) for each in experiments]
    shown = [
        j for j in range(values[0].shape[1]) if any(np.isfinite(own[:, j]).any() for own in values)
    ]
    columns, rows = min(len(shown), _COLUMNS), math.ceil(len(shown) / _COLUMNS)
    figure = require("matplotlib.pyplot", "plot").figure(
        figsize=(1.5 + 3.2 * columns, 4.0 * rows), layout="constrained"
    )
    grid, names = figure.add_gridspec(rows, columns), experiments[0].names
    for place, j in enumerate(shown):
        above, below = grid[place].subgridspec(2, 1, height_ratios=[3, 1]).subplots(sharex=True)
        for k, (each, own, left) in enumerate(zip(experiments, values, residuals, strict=True)):
            dots = {"color": f"C{k % 10}", "marker": "o", "markersize": 3, "linestyle": "none"}
            above.plot(each.times, own[:, j], **dots)
            above.plot(
                curves[k][0], curves[k][1][:, j], color=dots["color"], label=f"experiment {k}"
            )
            scaled = left if each.sigma is None else left / each.sigma
            below.plot(each.times, scaled.reshape(own.shape)[:, j], **dots)
        above.set_ylabel(names[j] if names else f"output {j}", **AS_TEXT)
        below.set(ylabel="residual" + " / σ" * (experiments[0].sigma is not None), xlabel="time")
        below.axhline(0.0, color="0.4", linewidth=0.8)
        for panel in (above, below):
            panel.grid(visible=True, alpha=0.25)
        if not place and 1 < len(experiments) <= _MOST_LABELS:
            above.legend(fontsize="small")
    figure.suptitle(title)
    return figure
