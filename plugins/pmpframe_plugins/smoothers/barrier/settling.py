"""Solve the barrier problem at each point for a fixed y."""

from typing import NamedTuple

import numpy as np

from pmpframe import Box
from pmpframe.plugin import Array, Model

from .expansion import BarrierExpansion, layout, row_deltas

_STEPS = 80
# A point has settled if it has under this share of δ left to gain, or only round-off.
_SETTLED, _ROUND_OFF = 1e-2, 1e-15


class _Settled(NamedTuple):
    inner: Array
    value: Array


def settle(model: Model, delta: float, p: Array, x: Array, t: Array, inner: Array) -> _Settled:
    """The optimal unknowns downhill of `inner`, and H_δ."""
    program, constants, inner = model.program, layout(model), inner.copy()
    d, m, k = model.states, len(constants.sizes), len(program.give)
    if (fixed := np.flatnonzero(~program.controlled)).size:
        # A row on the state alone has its slack in closed form.
        s = program.slacks(program.rows(x, inner[:, : model.controls.size], t))[:, fixed]
        z = program.deltas[fixed] / s
        inner[:, m + fixed], inner[:, m + k + fixed] = s, z
        inner[:, m + 2 * k + fixed] = program.give[fixed] * z
    if isinstance(model.controls, Box) and model.control_degree <= 2 and not program.kinks:
        weights, start = np.zeros((len(t), d + 1 + k)), inner[:, :m].copy()
        weights[:, :d], weights[:, d] = p, 1.0
        found = program.derivatives(x, start, t, weights, only_control=True)
        curvature = found.hessian[:, d:, d:]
        diagonal = curvature.diagonal(axis1=1, axis2=2)
        if np.count_nonzero(curvature) == np.count_nonzero(diagonal) and diagonal.min() >= 0:
            slope = np.vecmat(weights, found.jacobian[:, :, d:])
            _separable(model, delta, inner, slope, diagonal)
            moved, offset = inner[:, :m] - start, inner[:, :m] - constants.centre
            value = np.vecdot(weights, found.values) + np.vecdot(
                slope + diagonal * moved / 2, moved
            )
            value += offset**2 @ (delta / 2 * constants.pull)
            value -= np.log(inner[:, m : m + k] * constants.per_row) @ row_deltas(model, delta)
            return _Settled(inner, value + inner[:, m + 2 * k :] ** 2 @ constants.per_give / 2)
    return _Settled(inner, _iterated(model, delta, p, x, t, inner))


def _separable(model: Model, delta: float, inner: Array, slope: Array, curvature: Array) -> None:
    """In place, each control on its own: solve slope + curvature s − δ/s + δ/(width − s) = 0.

    s is the distance to the nearer bound. With the far bound's term linearised this is a quadratic
    equation, and repeating that converges to round-off in three steps.
    """
    controls, constants, m = model.controls, layout(model), model.controls.size
    a, centre = inner[:, :m], constants.centre
    slope = slope + delta * constants.pull * (a - centre)
    curvature = curvature + delta * constants.pull
    open_ = controls.lower < controls.upper
    low, high = np.isfinite(controls.lower) & open_, np.isfinite(controls.upper) & open_
    settled = a - slope / curvature
    if low.any() or high.any():
        from_low = low & (~high | (slope + curvature * (centre - a) > 0))
        bound, sign = np.where(from_low, controls.lower, controls.upper), 2.0 * from_low - 1
        slope, width = sign * (slope + curvature * (bound - a)), controls.upper - controls.lower
        s = _root(slope, curvature + 4 * delta / width**2, delta)
        for _ in range(3):
            push = delta / (width - s)
            stiffness = push / (width - s)
            s = _root(slope + push - stiffness * s, curvature + stiffness, delta)
        settled = np.where(low | high, bound + sign * s, settled)
        to_low, to_high = np.where(from_low, s, width - s), np.where(from_low, width - s, s)
        slacks = np.concatenate([to_low[:, low], to_high[:, high]], axis=1)
        own = m + model.penalized + np.arange(slacks.shape[1])
        inner[:, own], inner[:, own + len(constants.per_row)] = slacks, delta / slacks
    inner[:, :m] = settled


def _root(slope: Array, curvature: Array, delta: float) -> Array:
    """The positive s with slope + curvature s = δ/s, free of cancellation."""
    far = (np.abs(slope) + np.sqrt(slope**2 + 4 * delta * curvature)) / 2
    return np.where(slope > 0, delta / far, far / curvature)


def _iterated(model: Model, delta: float, p: Array, x: Array, t: Array, inner: Array) -> Array:
    """Primal-dual Newton, in place, at the points that still move. Returns H_δ."""
    constants, moving = layout(model), np.arange(len(t))
    before, last = inner.copy(), np.zeros((len(t), len(constants.sizes)))
    radius, value = np.full(len(t), np.inf), np.empty(len(t))
    for count in range(_STEPS):
        here = BarrierExpansion(model, delta, p[moving], x[moving], t[moving], inner[moving], True)
        move = here.control_step()
        step, left = move.du / constants.sizes, move.remainder(here)
        done = left <= _SETTLED * delta + _ROUND_OFF * np.abs(here.cost)
        # Once the step is small, its quadratic model gives the value without another look.
        value[moving] = here.smoothed.value + np.where(done, move.gain(), 0.0)
        if done.all():
            inner[moving] = move.advance(1.0)
            break
        if count:
            size, previous = np.abs(step).max(axis=1), np.abs(last[moving]).max(axis=1)
            # A control that swings back as far as it came is circling its minimum: rein it in.
            swings = (np.vecdot(step, last[moving]) < 0) & (size > 0.5 * previous)
            radius[moving] = np.where(swings, 0.5 * previous, 2 * radius[moving])
        moved = move.advance(
            np.minimum(1.0, radius[moving] / (size + 1e-300))[:, None] if count else 1.0
        )
        undefined = ~np.isfinite(left + here.cost)[:, None]
        moved = np.where(undefined, (before[moving] + here.inner) / 2, moved)
        before[moving] = np.where(undefined, before[moving], here.inner)
        last[moving] = (moved - here.inner)[:, : step.shape[1]] / constants.sizes
        inner[moving] = moved
        moving = moving[~done & (moved != here.inner).any(axis=1)]
        if not moving.size:
            break
    return value
