"""The structure of a solution in time: switches, active constraints and chattering."""

from __future__ import annotations

import numpy as np

from .._arguments import Array
from .._controls import FiniteSet, confine, excess
from .._model import Model
from .estimate import Estimate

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
    edges, near, times = np.cumsum(cells), min(10 * width, 0.02) * model.span, []
    # Smoothing and ringing spread one switch over several changes.
    gaps = np.maximum(near, 7 * np.minimum(cells[changes[1:]], cells[changes[:-1]]))
    for group in np.split(changes, np.flatnonzero(np.diff(edges[changes]) > gaps) + 1):
        start, end = edges[group[0]], edges[group[-1]]
        first, last = np.minimum(edges.searchsorted([start - near, end + near]), len(a) - 1)
        first, last = min(first, group[0]), max(last, group[-1] + 1)
        jump = (a[last] - a[first]) / scale
        j, inside = np.abs(jump).argmax(), slice(first + 1, last)
        if abs(jump[j]) < 0.2 and touches.size:
            times.append(edges[touches[np.abs(edges[touches] - start).argmin()]])
        elif jump[j]:  # A sudden jump goes where it gives the same integral as the gradual one.
            still = np.clip((a[last, j] - a[inside, j]) / (scale[j] * jump[j]), 0, 1)
            times.append(edges[first] + still @ cells[inside])
    return np.unique([time for time in times if near / 10 < time < model.span - near / 10])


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
    return bool(system.weights @ chatters > min(10 * width, 0.25) * model.span)
