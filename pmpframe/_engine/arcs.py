"""The structure of a solution in time: switches, active constraints and chattering."""

from __future__ import annotations

import numpy as np

from .._arguments import Array
from .._controls import FiniteSet, confine, excess
from .estimate import Estimate

_SAMPLES = (np.arange(6) + 0.5) / 6


def blur(estimate: Estimate) -> float:
    """The share of a control's range, or of the horizon, that smoothing leaves undecided."""
    model = estimate.system.model
    return float(np.clip(np.sqrt(model.delta * model.span / model.scales.cost), 1e-6, 0.03))


def switching_times(estimate: Estimate) -> Array:
    """When the set of bounds that the control touches changes, or its value in a finite set."""
    system, model, width = estimate.system, estimate.system.model, blur(estimate)
    controls, scale = model.controls, model.scales.control
    a = estimate.control.at(_SAMPLES).reshape(-1, controls.size)
    if isinstance(controls, FiniteSet):
        labels = confine(controls, a)
    else:
        sizes = model.scales.rows[model.penalized :]
        # A kink in the cost holds a control at zero, as a bound would.
        labels = np.hstack([excess(controls, a) > -width * sizes, np.abs(a) < width * scale])
        labels = labels if model.program.kinks else labels[:, : len(sizes)]
    cells = np.repeat(system.steps / len(_SAMPLES), len(_SAMPLES))
    edges = np.cumsum(cells)
    changes = np.flatnonzero((labels[1:] != labels[:-1]).any(axis=1))
    if not changes.size:
        return np.zeros(0)
    # Smoothing and ringing spread one switch over several changes of label.
    apart = np.diff(edges[changes]) > np.maximum(
        min(5 * width, 0.02) * model.span, 7 * np.minimum(cells[changes[1:]], cells[changes[:-1]])
    )
    found = []
    for group in np.split(changes, np.flatnonzero(apart) + 1):
        first, last = group[0], group[-1] + 1
        jump = (a[last] - a[first]) / scale
        j, inside = np.abs(jump).argmax(), slice(first + 1, last)
        # A sudden jump is put where it gives the same integral as the gradual one.
        still = (a[last, j] - a[inside, j]) / (scale[j] * jump[j]) if abs(jump[j]) > 0.05 else 0.5
        found.append(edges[first] + (np.clip(still, 0, 1) * cells[inside]).sum())
    times = np.array(found)
    margin = min(5 * width, 0.002) * model.span
    return times[(times > margin) & (times < model.span - margin)]


def active_arcs(estimate: Estimate) -> tuple[Array, ...]:
    """For each path constraint, the (start, end) of the arcs where it holds the solution back."""
    system, model = estimate.system, estimate.system.model
    slacks, multipliers = estimate.point.expansion.limits
    edges, arcs = np.append(0.0, np.cumsum(system.weights)), []
    for i in range(model._formulas.paths):
        size = model.scales.rows[i]
        near = slacks[:, i] < blur(estimate) ** 1.5 * size
        held = multipliers[:, i] * size * model.span / model.scales.cost > slacks[:, i] / size
        runs = np.flatnonzero(np.diff(np.concatenate([[0], near, [0]]))).reshape(-1, 2)
        arcs.append(edges[[run for run in runs if held[run[0] : run[1]].any()]].reshape(-1, 2))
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
