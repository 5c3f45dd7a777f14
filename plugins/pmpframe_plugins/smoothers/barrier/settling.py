"""Solve the barrier problem at each point for a fixed y."""

from typing import NamedTuple

import numpy as np

from pmpframe.plugin import Array, Model

from . import equations
from .layout import Layout, layout

_STEPS = 80
# A point has settled if it has under this share of δ left to gain, or only round-off.
_SETTLED, _ROUND_OFF = 1e-2, 1e-15
# A step that is over this share of the last one, and turns back, is a swing.
_SWING = 0.5
# So many corrections take the distance from a bound to round-off.
_CORRECTIONS = 3


class _Settled(NamedTuple):
    inner: Array
    value: Array


def settle(model: Model, delta: float, p: Array, x: Array, t: Array, inner: Array) -> _Settled:
    """The optimal unknowns downhill of `inner`, and H_δ."""
    program, own = model.program, layout(model, delta)
    if compiled := program.settled(own, (p, x, t), inner):
        return _Settled(*compiled)
    m, weights = len(own.sizes), equations.weighed(p, inner, own)
    found = program.derivatives(x, inner[:, :m], t, weights, only_control=True)
    if own.box is not None and (parted := separated(p, inner, found, own, *own.box)):
        return _Settled(*parted)
    moving, inner = np.arange(len(t)), np.array(inner, order="C")
    memory = np.zeros((len(t), inner.shape[1] + m + 2))
    for count in range(_STEPS):
        moving = settling_step(weights, found, own, inner, memory, moving, not count)
        if not moving.size:
            break
        here = inner.take(moving, axis=0)
        weights = equations.weighed(p.take(moving, axis=0), here, own)
        found = program.derivatives(
            x.take(moving, axis=0), here[:, :m], t[moving], weights, only_control=True
        )
    return _Settled(inner, memory[:, -1].copy())


def _with_fixed_rows(inner: Array, values: Array, own: Layout) -> Array:
    """A copy in which each row on the state alone has its slack, which has a closed form."""
    inner, fixed = inner.copy(), np.flatnonzero(~own.controlled)
    if fixed.size:
        _, s, z, v = own.split(inner)
        give, deltas = own.give[fixed], own.deltas[fixed]
        s[:, fixed] = _root(values[:, fixed - len(own.give)], 1.0, give * deltas)
        z[:, fixed] = deltas / s[:, fixed]
        v[:, fixed] = give * z[:, fixed]
    return inner


def separated(
    p: Array, inner: Array, found: tuple[Array, ...], own: Layout, lower: Array, upper: Array
) -> tuple[Array, Array] | None:
    """As `settle`, for an objective that is quadratic on a box. None unless its controls part.

    `found` holds the program's derivatives. Each control then solves
    slope + curvature s − δ/s + δ/(width − s) = 0, where s is its distance to the nearer bound. With
    the far bound's term linearised this is a quadratic equation, which is repeated.
    """
    (values, jacobian, hessian, _), d, delta = found, p.shape[1], own.delta
    bend = hessian[:, d:, d:].diagonal(axis1=1, axis2=2)
    if np.count_nonzero(hessian[:, d:, d:]) != np.count_nonzero(bend) or not (bend >= 0).all():
        return None
    inner = _with_fixed_rows(inner, values, own)
    (a, slacks, multipliers, yields), centre = own.split(inner), own.centre
    rise = np.vecmat(p, jacobian[:, :d, d:]) + jacobian[:, d, d:]
    slope, curvature = rise + own.pull * (a - centre), bend + own.pull
    low, high = np.isfinite(lower) & (lower < upper), np.isfinite(upper) & (lower < upper)
    settled = a - slope / curvature
    if low.any() or high.any():
        from_low = low & (~high | (slope + curvature * (centre - a) > 0))
        bound, sign = np.where(from_low, lower, upper), 2.0 * from_low - 1
        slope, width = sign * (slope + curvature * (bound - a)), upper - lower
        s = _root(slope, curvature + 4 * delta / width**2, delta)
        for _ in range(_CORRECTIONS):
            push = delta / (width - s)
            stiffness = push / (width - s)
            s = _root(slope + push - stiffness * s, curvature + stiffness, delta)
        settled = np.where(low | high, bound + sign * s, settled)
        to_low, to_high = np.where(from_low, s, width - s), np.where(from_low, width - s, s)
        rooms = np.concatenate([to_low[:, low], to_high[:, high]], axis=1)
        faces = own.penalized + np.arange(rooms.shape[1])
        slacks[:, faces], multipliers[:, faces] = rooms, delta / rooms
    moved, a[:] = settled - a, settled
    value = np.vecdot(p, values[:, :d]) + values[:, d] + np.vecdot(rise + bend * moved / 2, moved)
    value += (a - centre) ** 2 @ (own.pull / 2) + yields**2 @ (own.per_give / 2)
    return inner, value - np.log(slacks / own.row_scales) @ own.deltas


def _root(slope: Array, curvature: Array | float, delta: Array | float) -> Array:
    """The positive s with slope + curvature s = δ/s, free of cancellation."""
    far = (np.abs(slope) + np.sqrt(slope**2 + 4 * delta * curvature)) / 2
    return np.where(slope > 0, delta / far, far / curvature)


def settling_step(
    weights: Array,
    found: tuple[Array, ...],
    own: Layout,
    inner: Array,
    memory: Array,
    moving: Array,
    first: bool,
) -> Array:
    """One primal-dual Newton step at the `moving` points, in place. Returns those that still move.

    `weights` and `found` are of those points alone. Each row of `memory` holds the last unknowns at
    which the model was defined, the last scaled step, the longest next one, and H_δ.
    """
    (m, d), width = (len(own.sizes), weights.shape[1] - 1 - len(own.give)), inner.shape[1]
    here, before, last = inner[moving], memory[moving, :width], memory[moving, width:-2]
    if first:
        before = here = _with_fixed_rows(here, found[0], own)
    weights = equations.weighed(weights[:, :d], here, own)
    gradient, miss, _, cost, _, value, _ = equations.residuals(here, found, weights, own)
    at = equations.Local(here, found[0], found[1], found[2], gradient, miss)
    reduced, step = equations.reduce(at, own, 0.0, None, False)
    step[:, :d], step[:, d:] = 0.0, -np.matvec(reduced.inverse, step[:, d:])
    change = equations.following(at, own, reduced, step, False)
    left = equations.remainders(here, change, here, gradient, miss, own)
    done = left <= _SETTLED * own.delta + _ROUND_OFF * np.abs(cost)
    # Once the step is small, its quadratic model gives the value without another look.
    (_, s, z, v), (du, ds, dz, dv) = own.split(here), own.split(change)
    gain = np.vecdot(du, gradient[:, d:]) + np.vecdot(ds, z - own.deltas / s) + np.vecdot(dz, miss)
    gain += np.vecdot(dv, (v * own.per_give - z) * (own.give > 0))
    size, previous = np.abs(du / own.sizes).max(axis=1), np.abs(last).max(axis=1)
    # A control that swings back as far as it came is circling its minimum: rein it in.
    swings = (np.vecdot(du / own.sizes, last) < 0) & (size > _SWING * previous)
    radius = np.where(swings, _SWING * previous, np.inf if first else 2 * memory[moving, -2])
    length = np.where(done, 1.0, np.minimum(1.0, radius / (size + 1e-300)))
    undefined = ~np.isfinite(left + cost)[:, None]
    moved = equations.advanced(here, change, own, length, False)
    inner[moving] = moved = np.where(undefined, (before + here) / 2, moved)
    last, value = (moved - here)[:, :m] / own.sizes, value + np.where(done, gain / 2, 0.0)
    memory[moving] = np.column_stack([np.where(undefined, before, here), last, radius, value])
    return moving[~done & (np.abs(moved - here) > 0).any(axis=1)]
