"""Pictures of a solution and of how it was reached. Each returns a Matplotlib figure.

They need the `plot` extra. All but `hamiltonian_slice` work on a loaded solution too.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ._base.arguments import count
from ._base.errors import ProblemError, require
from ._compose.slices import hamiltonians_along
from ._protocols.history import Iteration
from ._reduction.course import by_phase
from ._results import drawing
from ._results.solution import Solution
from ._statement.phases import Statement

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["anchors", "gaps", "hamiltonian_slice", "indicators", "mesh", "trajectories"]

_MOST_CURVES = 8
# The last iteration's curve is shown down to this share of its peak.
_LAST_RANGE = 1e-5
_LAYERS = {"time": "time: N · η_time", "bundle": "bundle: η_PA", "smoothing": "smoothing: η_δ"}


def _figure(rows: int, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    size = (5.0 + 2.0 * columns, 1.4 + 1.9 * rows) if rows > 1 else (7.0, 4.2)
    figure, axes = require("matplotlib.pyplot", "plot").subplots(
        rows,
        columns,
        figsize=options.pop("size", size),
        layout="constrained",
        squeeze=False,
        **options,
    )
    for panel in axes.flat:
        panel.grid(alpha=0.25)
    return figure, axes


def _history(solution: Solution) -> tuple[Iteration, ...]:
    if not solution.history:
        raise ProblemError("This solve ended before its first iteration, so it has no diagnostics.")
    return solution.history


def trajectories(solution: Solution) -> Figure:
    """States, costates and controls against time, as `solution.plot()` draws them."""
    return solution.plot()


def indicators(solution: Solution) -> Figure:
    """Each layer's indicator against its tolerance, by iteration. A dot marks a refinement."""
    history, (figure, axes) = _history(solution), _figure(1)
    panel = axes[0, 0]
    for i, (layer, label) in enumerate(_LAYERS.items()):
        values = np.array([getattr(record, f"eta_{layer}") for record in history])
        # The paper's policies hold each interval to its share, and a high order goes by the sum.
        if layer == "time" and solution.phases[0].trajectory.order == 1:
            values = values * [record.intervals for record in history]
        elif layer == "time":
            label, values = "time: Σ η", np.array([record.time_errors.sum() for record in history])
        if values.any():
            acted = [layer in record.actions for record in history]
            panel.semilogy(
                np.where(values > 0, values, np.nan), f"C{i}o-", markevery=acted, label=label
            )
            limits = [getattr(record.tolerances, layer) for record in history]
            panel.semilogy(limits, color=f"C{i}", linestyle=(3 * i, (3, 6)), linewidth=1.4)
    panel.plot([], color="0.4", linestyle="--", label="tolerance")
    panel.plot([], "o", color="0.4", label="refined next")
    panel.set(xlabel="iteration", ylabel="error in the value", title="Indicators and tolerances")
    panel.xaxis.get_major_locator().set_params(integer=True)
    panel.legend(fontsize="small")
    return figure


def _over_time(solution: Solution, titles: dict[str, Any]) -> Figure:
    """A panel per entry of `titles`, each with a step curve for some of the iterations."""
    history, (figure, axes) = _history(solution), _figure(len(titles), sharex=True)
    chosen = np.unique(np.linspace(len(history) - 1, 0, _MOST_CURVES).round().astype(int))
    colours = require("matplotlib", "plot").colormaps["viridis"](np.linspace(0, 0.9, len(chosen)))
    for panel, (label, quantity) in zip(axes[:, 0], titles.items(), strict=True):
        peak = max(quantity(history[i]).max() for i in chosen)
        for i, colour in zip(chosen, colours[::-1], strict=True):
            values = quantity(history[i])
            shown = np.where(values > 0, values, np.nan)
            panel.step(
                history[i].mesh,
                [*shown, shown[-1]],
                where="post",
                color=colour,
                label=i,
                linewidth=1,
            )
        panel.set(ylabel=label, yscale="log" if peak > 0 else "linear")
        if peak > 0:  # Values far below the others would leave no room to tell those apart.
            last = quantity(history[-1])
            least = max(np.min(last, where=last > 0, initial=peak), _LAST_RANGE * last.max())
            panel.set_ylim(least / 3, 3 * peak)
        else:
            panel.text(0.5, 0.5, "none in this solve", ha="center", transform=panel.transAxes)
    handles, labels = axes[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, title="iteration", loc="outside right center")
    axes[-1, 0].set_xlabel("time")
    return figure


def mesh(solution: Solution) -> Figure:
    """The step size and the error density over time, as the iterations go.

    At first order that is the paper's ρ. At a higher one it is the error per unit of time, since
    ρ would span dozens of decades around a switch.
    """
    first = solution.phases[0].trajectory.order == 1
    label, power = ("error density |ρ|", 2) if first else ("error per unit of time", 1)
    return _over_time(
        solution,
        {
            "step size Δt": lambda record: np.diff(record.mesh),
            label: lambda record: record.time_errors / np.diff(record.mesh) ** power,
        },
    )


def gaps(solution: Solution) -> Figure:
    """The bundle's and the smoothing's gap on each interval, as the iterations go."""
    return _over_time(
        solution,
        {
            "bundle gap (H̄ − H) Δt": lambda record: record.bundle_gaps,
            "smoothing gap |H̄ − H_δ| Δt": lambda record: np.abs(record.smoothing_gaps),
        },
    )


def anchors(solution: Solution) -> Figure:
    """The bundle's controls beside the optimal one, and where and when each was added.

    Of several phases, it shows the first that has controls and a bundle.
    """
    bundled = (each for each in solution.phases if each.trajectory.bundle is not None)
    phase = next((each for each in bundled if each.control_names), None)
    if phase is None or (bundle := phase.trajectory.bundle) is None:
        raise ProblemError("This solution has no bundle. Solve with mode='pa-softmin' to get one.")
    names, ends = phase.control_names[: drawing.OWN_PANELS], (phase.start_time, phase.final_time)
    figure, axes = _figure(len(names), sharex=True)
    t = np.union1d(phase.mesh, np.linspace(*ends, 400))
    added = [(r.index, c) for r in solution.history for c in r.candidates if c.verdict == "added"]
    if len(solution.phases) > 1:
        added = [
            (i, c)
            for i, c in added
            if ends[0] <= c.time < ends[1] and len(c.control) == bundle.shape[1]
        ]
    for j, (panel, name) in enumerate(zip(axes[:, 0], names, strict=True)):
        panel.grid(visible=False)
        panel.hlines(bundle[:, j], *ends, "0.8", linewidth=0.6, label="planes")
        panel.plot(t, phase.control(t)[:, j], "C3", linewidth=1.2, label="control")
        where = [c.time for _, c in added], [c.control[j] for _, c in added]
        dots = panel.scatter(*where, c=[i for i, _ in added], s=22, zorder=3, label="anchors")
        panel.set_ylabel(name, parse_math=False, usetex=False)
    if added:
        locator = require("matplotlib.ticker", "plot").MaxNLocator(integer=True)
        figure.colorbar(dots, ax=axes, label="added at iteration", ticks=locator)
    axes[0, 0].legend(fontsize="small")
    axes[-1, 0].set_xlabel("time")
    return figure


def hamiltonian_slice(
    solution: Solution, t: float | None = None, component: int = 0, problem: Statement | None = None
) -> Figure:
    """H, H̄ and H_δ along one costate through the solution at time t, and their distances from H.

    By default t is the start. A loaded solution needs its `problem`.
    """
    t = solution.start_time if t is None else t
    names = solution.phases[int(by_phase(solution.phases, t)[1])].state_names
    i = count(component, "component", 0, len(names) - 1)
    p, curves = hamiltonians_along(solution, problem or solution.problem, t, i)
    figure, axes = _figure(2, sharex=True)
    for (label, values), style in zip(curves.items(), ("k-", "C1--", "C0-."), strict=True):
        axes[0, 0].plot(p, values, style, label=label)
        axes[1, 0].plot(p, values - curves["H"], style)
    for panel, label in zip(axes[:, 0], ("Hamiltonian", "difference from H"), strict=True):
        panel.axvline(solution.costate(t)[i], color="0.5", linestyle=":", label="solution")
        panel.set_ylabel(label)
    axes[0, 0].legend(fontsize="small")
    axes[0, 0].set_title(f"Slice at t = {t:g}")
    axes[1, 0].set_xlabel(f"costate of {names[i]}", parse_math=False, usetex=False)
    return figure
