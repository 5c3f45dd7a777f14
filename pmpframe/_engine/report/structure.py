"""The structure of a solution in time: active constraints and chattering."""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array
from ..._statement.geometry import confine
from ..accuracy.estimate import Estimate


def blur(estimate: Estimate) -> float:
    """The share of a control's range, or of the horizon, that smoothing leaves undecided."""
    model = estimate.system.model
    return float(np.clip(np.sqrt(model.delta * model.span / model.scales.cost), 1e-6, 0.03))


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
