"""The structure of a solution in time: switches, active constraints and chattering."""

from __future__ import annotations

import numpy as np

from .._arguments import Array
from .._controls import FiniteSet
from .._geometry import confine, excess
from .._model import Model
from .estimate import Estimate

# The share of the horizon, to either side of a change, in which a jump is looked for.
_WINDOW = 0.02
_SAMPLES = (np.arange(6) + 0.5) / 6


def blur(estimate: Estimate) -> float:
    """The share of a control's range, or of the horizon, that smoothing leaves undecided."""
    model = estimate.system.model
    return float(np.clip(np.sqrt(model.delta * model.span / model.scales.cost), 1e-6, 0.03))


def switching_times(estimate: Estimate) -> Array:
    """When a control jumps, or reaches or leaves a bound."""
    system, model, width = estimate.system, estimate.system.model, blur(estimate)
    a, scale = estimate.control.at(_SAMPLES).reshape(-1, model.controls.size), model.scales.control
    if isinstance(model.controls, FiniteSet):
        close = touching = a = confine(model.controls, a)
    else:
        close, touching = _contacts(model, a, width)
    changes, touches = (np.flatnonzero((on[1:] != on[:-1]).any(axis=1)) for on in (close, touching))
    if not changes.size:
        return np.zeros(0)
    cells = np.repeat(system.steps / len(_SAMPLES), len(_SAMPLES))
    edges, near = np.cumsum(cells), min(10 * width, _WINDOW) * model.span
    # Smoothing and ringing spread one switch over several changes.
    gaps = np.maximum(near, 7 * np.minimum(cells[changes[1:]], cells[changes[:-1]]))
    groups = np.split(changes, np.flatnonzero(np.diff(edges[changes]) > gaps) + 1)
    starts, ends = (edges[[group[i] for group in groups]] for i in (0, -1))
    borders, times = np.concatenate([[0], (ends[:-1] + starts[1:]) / 2, [model.span]]), []
    for i, (start, end) in enumerate(zip(starts, ends, strict=True)):
        window = (
            max(borders[i], start - _WINDOW * model.span),
            min(borders[i + 1], end + _WINDOW * model.span),
        )
        first, last = np.minimum(edges.searchsorted(window), len(a) - 1)
        around = slice(min(first, groups[i][0]), max(last, groups[i][-1] + 1) + 1)
        time = _jump_time(a[around] / scale, edges[around], cells[around])
        if time is None and touches.size:
            time = edges[touches[np.abs(edges[touches] - start).argmin()]]
        if time is not None and near / 10 < time < model.span - near / 10:
            times.append(time)
    return np.unique(times)


def _jump_time(a: Array, edges: Array, cells: Array) -> float | None:
    """When the scaled controls (k, m), constant on `cells` that end at `edges`, jump, if so."""
    values = a[:, np.abs(a[-1] - a[0]).argmax()]
    # Means over tenths of the window look past any ringing.
    times, step = np.linspace(edges[0] - cells[0], edges[-1], 51, retstep=True)
    integral = np.interp(times, np.append(times[0], edges), np.append(0, np.cumsum(values * cells)))
    means = (integral[5:] - integral[:-5]) / (5 * step)
    rises = np.abs(means[10:] - means[:-10])
    if rises.max() < max(0.1, 0.5 * abs(values[-1] - values[0])):
        return None
    # A sudden jump goes where it gives the same integral as the gradual one.
    steepest = np.flatnonzero(rises >= 0.9 * rises.max())
    before, after = max(steepest[0] - 2, 0), min(steepest[-1] + 12, len(means) - 1)
    length, area = times[after + 5] - times[before], integral[after + 5] - integral[before]
    return float(
        times[before]
        + np.clip((means[after] * length - area) / (means[after] - means[before]), 0, length)
    )


def _contacts(model: Model, a: Array, width: float) -> tuple[Array, Array]:
    """Where each bound is close, on runs where it is touched; and where it is touched: (n, k).

    Smoothing holds a control off its bound, the more so the nearer a switch is. So a jump shows
    best where the control stops being close, and a gentle departure where it stops touching.
    """
    distances = -excess(model.controls, a) / model.scales.rows[model.penalized :]
    if model.program.kinks:  # A kink in the cost holds a control at zero, as a bound would.
        distances = np.hstack([distances, np.abs(a) / model.scales.control])
    close, touching = distances < min(np.sqrt(width), 0.05), distances < min(3 * width, 0.05)
    for column, touched in zip(close.T, touching.T, strict=True):
        runs = np.cumsum(~column)
        column &= np.bincount(runs, touched)[runs] > 0
    return close, touching


def active_arcs(estimate: Estimate) -> tuple[Array, ...]:
    """For each path constraint, the (start, end) of the arcs where it holds the solution back."""
    system, model = estimate.system, estimate.system.model
    slacks, multipliers = estimate.point.expansion.limits
    edges, arcs = np.append(0.0, np.cumsum(system.weights)), []
    for i in range(model._formulas.paths):
        size = model.scales.rows[i]
        near = slacks[:, i] < blur(estimate) * size
        held = multipliers[:, i] * size * model.span / model.scales.cost > slacks[:, i] / size
        runs = np.flatnonzero(np.diff(np.concatenate([[0], near, [0]]))).reshape(-1, 2)
        # Along an arc the multiplier may vanish, so it only decides where the arc begins and ends.
        holds = [first + np.flatnonzero(held[first:last]) for first, last in runs]
        arcs.append(np.reshape([edges[[at[0], at[-1] + 1]] for at in holds if at.size], (-1, 2)))
    return tuple(arcs)


def is_relaxed(estimate: Estimate) -> bool:
    """Whether, for more than the moments around switches, no one control does what the mix does."""
    system, model, smoothed = (
        estimate.system,
        estimate.system.model,
        estimate.point.expansion.smoothed,
    )
    if estimate.bundled is None or smoothed.control is None:
        return False
    (p, x), drift = system.split(estimate.point.iterate.stages), system.split(smoothed.gradient)[0]
    single = confine(model.controls, smoothed.control)
    own, cost, _ = model.values(x, single, system.times)
    misses = (np.abs(own - drift) / model.scales.state).max(axis=1) * model.span
    dearer = np.vecdot(p, own) + cost - smoothed.value - estimate.bias.gap - 3 * estimate.bias.bound
    width = blur(estimate)
    chatters = (misses > 3 * width) | (dearer * model.span > 3 * width * model.scales.cost)
    # Brief chattering counts too, if doing without it costs more than a blurred switch could.
    loss = system.weights @ np.maximum(dearer, 0.0)
    costly = loss > max(3 * estimate.error, 10 * model.delta * model.span)
    return bool(costly or system.weights @ chatters > min(10 * width, 0.25) * model.span)
