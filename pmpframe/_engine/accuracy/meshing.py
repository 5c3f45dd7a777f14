"""Meshes that show the error estimate where to look."""

from typing import Any

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve, subdivide
from ..._base.small import distinct, growth_rate
from ..._calculus.flips import SAMPLES
from ..._model.model import Model
from ..._model.resolution import (
    around,
    break_times,
    event_times,
    hidden_times,
    path_peaks,
    with_nodes,
)
from .damping import undamping_times
from .estimate import ArcEstimate

_INTERVALS = 12
# Pulses that move a state or the cost by less than this share can wait for the verdict's search.
_FAINT = 1e-6
# As a share of the span.
_SLIVER = 1e-10
# A boundary layer lasts this many time constants. It is graded if an even interval is over the
# second times as long, down to one over that of it, by at most so many nodes.
_LAYER, _GRADED, _MAX_GRADES = 2.0, 4, 40
# A gate is narrow if it has closed again within this share of an interval.
_NARROW = 1 / 8
# A state counts as moving by this share of its scale at least.
_STILL = 1e-9
# A pulse counts from this share of what the goal allows, and a violation's price from the second.
_PULSE_SHARE, _PRICE_SHARE = 0.01, 0.1
# The value may be this many times flatter in a feature's time than its own size suggests.
_FLATTER = 10.0


def even_mesh(model: Model, order: int) -> Array:
    """Equal intervals between any events, enough for a first look by a scheme of this order."""
    ends, count = np.array([0.0, model.span]), _INTERVALS * (1 if order > 2 else 2)
    if not model.arc.repeats:
        return subdivide(ends, np.array([count]))
    mesh = np.union1d(ends, event_times(model)[0])
    return subdivide(mesh, np.maximum(np.rint(count * np.diff(mesh) / model.span), 1))


def first_mesh(model: Model, order: int) -> Array:
    """Even intervals, graded towards the ends of a long horizon."""
    mesh = even_mesh(model, order)
    if len(mesh) > 2 * _INTERVALS + 1:  # Its events have made it finer than that.
        return mesh
    flow = _first_flow(model)
    if growth_rate(np.abs(flow)) * mesh[1] <= _GRADED * _LAYER:  # No eigenvalue is larger.
        return mesh
    layer = _LAYER / np.abs(np.linalg.eigvals(flow).real).max()
    if 0 < _GRADED * layer < mesh[1]:
        # On a long horizon the action is in boundary layers, which an even mesh steps over.
        grades = int(np.log2(_GRADED * mesh[1] / layer)) + 1
        ladder = np.geomspace(layer / _GRADED, mesh[1], min(grades, _MAX_GRADES))[:-1]
        mesh = distinct([*mesh, *ladder, *(model.span - ladder)])
    return mesh


def _first_flow(model: Model) -> Array:
    """The matrix (2d, 2d) of the Hamiltonian flow at the start, with unconstrained controls."""
    d, scales, start = model.states, model.scales, model.initial_state[None]
    found = model.derivatives(0 * start, start, model.centre[None], np.array([model.span / 2]))
    flow, steer, hessian = found.jacobian[0, :, :d], found.jacobian[0, :, d:], found.hessian[0]
    stiffness = np.abs(hessian.diagonal()[d:]) + scales.cost / (model.whole * scales.control**2)
    matrix = np.empty((2 * d, 2 * d))
    matrix[:d, :d], matrix[:d, d:] = flow, -steer / stiffness @ steer.T
    matrix[d:, :d], matrix[d:, d:] = -hessian[:d, :d], -flow.T
    return np.where(np.isfinite(matrix), matrix, 0.0)


def fitted(model: Model, mesh: Array, order: int) -> Array:
    """`mesh`, with nodes at the jumps, pulses and gates in time that show at the initial state."""
    mesh = with_nodes(mesh, break_times(model, order))
    if not model.arc.timed:
        return mesh
    state = Curve(mesh, np.zeros((len(mesh) - 1, 1, 1)) + model.initial_state)
    gates = path_peaks(model, state, lambda t: model.centre).times
    if gates.size:  # A broad peak will be seen as it is.
        beside = gates + np.array([[-1], [1]]) * mesh[1] * _NARROW
        sides = model.values(state(gates), model.centre, beside)[2][:, :, : model.arc.paths]
        gates = around(gates[(sides < 0).all(axis=(0, 2))], model.span)
    return with_nodes(mesh, np.concatenate([hidden_times(model, state, order, _FAINT), gates]))


def overlooked(estimate: ArcEstimate, allowed: float, limit: float) -> Array | None:
    """A mesh that shows the estimate what it has stepped over. None if there is nothing.

    Constraints may be missed by `allowed` times their scale, and the value by `limit`.
    """
    system, model, order = estimate.system, estimate.system.model, estimate.system.scheme.order
    # The scale may be far too large for the cost, so its tolerance has a say too.
    faint = _PULSE_SHARE * min(allowed, limit / model.scales.cost)
    known = estimate.time.bound / model.scales.cost
    pulses = hidden_times(model, estimate.point.path, order, faint, known)
    found = (
        break_times(model, order),
        pulses,
        _gates(estimate, allowed, limit),
        _leaks(estimate, limit),
        undamping_times(estimate, limit),
    )
    mesh = with_nodes(system.mesh, np.concatenate(found))
    return None if mesh is system.mesh else mesh


def _leaks(estimate: ArcEstimate, limit: float) -> Array:
    """The middles of the intervals in which H is not conserved, at a sharp feature in the state.

    The error may be small there and still change fast as the feature shifts. That false slope holds
    the trajectory back, and H's jump measures it.
    """
    system, model, point = estimate.system, estimate.system.model, estimate.point
    d, count = model.states, len(system.steps)
    if model.arc.timed or max(model.arc.stage.degrees(range(model.arc.moving))[: d + 1]) < np.inf:
        return np.zeros(0)
    means = point.expansion.smoothed.value.reshape(count, -1) @ system.scheme.weights
    jumps = np.abs(np.diff(means, prepend=means[0], append=means[-1])) * model.span
    if system.links:  # At an event it need not be.
        jumps[1:-1] *= np.diff(system.firsts) == 1
    jumps = np.maximum(jumps[:-1], jumps[1:])
    marked = hidden_gain(jumps, model.scales.cost, point.cost, limit) > limit
    if not (marked := np.flatnonzero(marked & (system.steps > model.span / SAMPLES))).size:
        return np.zeros(0)
    t = system.mesh[marked, None] + system.steps[marked, None] * np.linspace(0, 1, 5)
    inputs = [*point.path(t)[..., :d].transpose(2, 0, 1), *model.centre, t, *model.constants]
    return t[~model.arc.stage.calm(inputs, range(model.arc.moving), len(t)), 2]


def hidden_gain(slope: Any, scale: float, value: float, limit: float) -> Any:
    """What may be gained down a slope, per span, that the mesh hides. The cost has this `scale`."""
    return slope * np.minimum(_FLATTER * slope / min(scale, max(abs(value), limit)), 1.0)


def _gates(estimate: ArcEstimate, allowed: float, limit: float) -> Array:
    """Nodes around each violation of a path constraint that the solver has not reckoned with."""
    (t, row, height), system, model = estimate.peaks, estimate.system, estimate.system.model
    if not t.size:
        return t
    interval = system.mesh[1:-1].searchsorted(t)
    seen = estimate.path_tops[interval, row]
    # The row's scale comes from samples, and these have missed the very place that counts.
    x, a = estimate.point.path(t)[:, : model.states], estimate.control(t)
    weights = np.zeros((len(t), model.states + 1 + len(model.program.row_scales)))
    found = model.program.derivatives(x, model.program.extend(x, a, t), t, weights)
    # Nor may the states be judged by a scale that is far beyond all that they do.
    sizes, moving = model.program.sizes.copy(), slice(model.arc.moving)
    moved = np.ptp(estimate.point.states[:, moving], axis=0)
    sizes[moving] = np.clip(moved, _STILL * sizes[moving], sizes[moving])
    local = np.abs(found.jacobian[np.arange(len(t)), model.states + 1 + row]) @ sizes
    scale = np.fmin(model.scales.rows[row], np.where(local > 0, local, np.inf))
    # Its price is the multiplier over this interval and its two neighbours.
    stages = len(system.scheme.points)
    near = np.clip(
        stages * interval[:, None] + np.arange(-stages, 2 * stages), 0, len(system.times) - 1
    )
    held = estimate.point.expansion.limits[1][near, row[:, None]]
    unpaid = height - 2 * model.penalty.elasticity[row] * held.max(axis=1)
    dear = np.vecdot(system.weights[near], held) * unpaid > _PRICE_SHARE * limit
    # A peak at a jump is on its node already, and another node would only make a sliver.
    ends = system.mesh[np.array([interval, interval + 1])]
    nearest = ends[np.abs(ends - t).argmin(axis=0), np.arange(len(t))]
    t = np.where(np.abs(nearest - t) < _SLIVER * model.span, nearest, t)
    return around(t[dear | (height > np.maximum(allowed * scale, 2 * seen))], model.span)
