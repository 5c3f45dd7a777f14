"""The structure of a solution in time: active constraints and chattering."""

from __future__ import annotations

import math

import numpy as np

from ..._base.arguments import Array
from ..._base.small import runs_of
from ..._model.model import Model
from ..._statement.geometry import confine
from ..equations.repeats import RepeatPoint
from .estimate import ArcEstimate

# The blur is kept within this range.
_MIN_BLUR, WIDEST = 1e-6, 0.03
# One control does not do what the mix does, if it is off by this many times what is uncertain.
_SIGNIFICANCE = 3
# A switch may cost or last this many times δ or the blur, but no more than this share of the time.
_SWITCH_ALLOWANCE, _MAX_SWITCH_SHARE = 10, 0.25


def blur(model: Model) -> float:
    """The share of a control's range, or of the horizon, that smoothing leaves undecided."""
    return min(max(math.sqrt(model.delta * model.whole / model.scales.cost), _MIN_BLUR), WIDEST)


def active_arcs(estimate: ArcEstimate) -> tuple[Array, ...]:
    """For each path constraint, the (start, end) of the arcs where it holds the solution back."""
    system, model = estimate.system, estimate.system.model
    if not model.arc.paths:
        return ()
    slacks, multipliers = estimate.point.expansion.limits
    edges, arcs = np.append(0.0, np.cumsum(system.weights)), []
    for i in range(model.arc.paths):
        size = model.scales.rows[i]
        near = slacks[:, i] < blur(model) * size
        held = multipliers[:, i] * size * model.whole / model.scales.cost > slacks[:, i] / size
        # Along an arc the multiplier may vanish, so it only decides where the arc begins and ends.
        holds = [first + np.flatnonzero(held[first:last]) for first, last in runs_of(near)]
        if holds and holds[0].size and holds[0][0] == 0:
            # A start on the bound, which the solution leaves at once, has only the barrier's force.
            force = system.weights[holds[0]] @ multipliers[holds[0], i] * size / model.scales.cost
            brief = edges[holds[0][-1]] < WIDEST * model.span
            holds = holds[1:] if brief and force < _SIGNIFICANCE * blur(model) else holds
        arcs.append(np.reshape([edges[[at[0], at[-1] + 1]] for at in holds if at.size], (-1, 2)))
    return tuple(arcs)


def tight(estimate: ArcEstimate) -> tuple[int, ...]:
    """See `Findings`. One holds if its scaled multiplier exceeds its scaled slack."""
    point, model = estimate.point, estimate.system.model
    junction, scales, rows = (
        model.arc.junction,
        model.scales,
        slice(model.arc.paths, model.penalized),
    )
    if not (junction.inequalities or model.arc.bounds):
        return ()
    slacks, forces = (each[:, rows] for each in point.expansion.limits)
    slacks = np.append(point.iterate.slacks, slacks[0])
    prices = np.append(
        point.iterate.multipliers[junction.equalities :], estimate.system.weights @ forces
    )
    sizes = np.append(scales.targets[junction.equalities :], scales.rows[rows][: forces.shape[1]])
    held = (prices * sizes / scales.cost > slacks / sizes) & (slacks < WIDEST * sizes)
    return tuple((junction.equalities + np.flatnonzero(held)).tolist())


def pressed(point: RepeatPoint) -> Array:
    """The same for each path constraint at each of a repeat's events: shape (K, k)."""
    model, (slacks, forces) = point.system.model, point.expansion.limits
    shares = slacks / model.penalty.sizes
    prices = forces * model.penalty.sizes * model.whole / model.scales.cost
    return np.asarray((prices > shares) & (shares < WIDEST))


def is_relaxed(estimate: ArcEstimate, error: float) -> bool:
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
    misses = (np.abs(own - drift) / model.scales.state).max(axis=1) * model.whole
    dearer = (
        np.vecdot(p, own)
        + cost
        - smoothed.value
        - estimate.bias.gap
        - _SIGNIFICANCE * estimate.bias.bound
    )
    width = blur(model)
    chatters = (misses > _SIGNIFICANCE * width) | (
        dearer * model.whole > _SIGNIFICANCE * width * model.scales.cost
    )
    # Brief chattering counts too, if doing without it costs more than a blurred switch could.
    loss = system.weights @ np.maximum(dearer, 0.0)
    costly = loss > max(_SIGNIFICANCE * error, _SWITCH_ALLOWANCE * model.delta * model.whole)
    return bool(
        costly
        or system.weights @ chatters
        > min(_SWITCH_ALLOWANCE * width, _MAX_SWITCH_SHARE) * model.span
    )
