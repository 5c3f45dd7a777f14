"""The barrier problem's Newton equations at each of n points.

A row c(x, u) ≤ 0 has a slack s, a multiplier z and a yield v, with c + s = v, v = εz and s z = δ.
Linearising those gives the next z as D (∇c·Δw + c + s + δ/z), with stiffness D = z / (s + εz).
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from pmpframe.plugin import Array, kernel

from .layout import BOUNDARY_FRACTION, Layout

# In a restoring step, using up a slack is as far as the root of this many scales.
_SLACK_WEIGHT = 0.03
# A slack times its multiplier may be this many times δ in a solution.
_LAGGING = 10.0
# The least eigenvalue of a matrix with a unit diagonal: just above round-off.
_LEAST = 2e-15
# In scaled units: the least first slack of a row that may give, and of one that may not.
_SOFT_SLACK, _HARD_SLACK = 0.1, 1e-12


class Local(NamedTuple):
    """The unknowns (n, m + 3k), with what `Model.program` and `residuals` have found at them."""

    inner: Array
    values: Array
    jacobian: Array
    hessian: Array
    gradient: Array
    miss: Array


class Reduced(NamedTuple):
    """The equations in w = (x, u), without s, z and v. z changes by push + stiffness ∇c·Δw.

    `inverse` is that of the Hessian's block in u, with its eigenvalues made positive.
    """

    stiffness: Array
    push: Array
    hessian: Array
    inverse: Array


@kernel
def started(u: Array, rows: Array, layout: Layout, clearance: float) -> Array:
    """Unknowns to start from, where the rows have these values (n, k)."""
    # A path constraint may start violated. Its slack starts well clear of zero regardless.
    floor = np.where(layout.give > 0, clearance * _SOFT_SLACK, _HARD_SLACK) * layout.row_scales
    s = np.maximum(-rows, floor)
    return np.concatenate([u, s, layout.deltas / s, layout.give * (layout.deltas / s)], axis=1)


@kernel
def weighed(p: Array, inner: Array, layout: Layout) -> Array:
    """(p, 1, z), which multiply the outputs (f, ℓ, c)."""
    return np.concatenate([p, np.ones((len(p), 1)), layout.split(inner)[2]], axis=1)


@kernel
def residuals(
    inner: Array, found: tuple[Array, ...], weights: Array, layout: Layout
) -> tuple[Array, ...]:
    """From the program's derivatives: the Lagrangian's gradient in w, and c + s − v.

    Then `Expansion`'s flow, cost and violation, and the value and the rate of its `smoothed`.
    """
    values, jacobian, _, rates = found
    (u, s, z, v), d = layout.split(inner), jacobian.shape[2] - len(layout.sizes)
    gradient, offset = np.vecmat(weights, jacobian), u - layout.centre
    gradient[:, d:] += layout.pull * offset
    cost = values[:, d] + offset**2 @ (layout.pull / 2) + v**2 @ (layout.per_give / 2)
    cost -= np.log(s / layout.row_scales) @ layout.deltas
    miss = values[:, d + 1 :] + s - v
    flow = np.concatenate([gradient[:, :d], values[:, :d]], axis=1)
    value = np.vecdot(weights[:, :d], values[:, :d]) + cost + np.vecdot(z, miss)
    violation = np.abs(miss) @ (1 / layout.row_scales)
    return gradient, miss, flow, cost, violation, value, np.vecdot(weights, rates)


def reduce(
    at: Local, layout: Layout, shift: Array | float, force: Array | None, restoring: bool
) -> tuple[Reduced, Array]:
    """Eliminate s, z and v. Also gives the gradient in w that is left."""
    (u, s, z, v), d = layout.split(at.inner), at.gradient.shape[1] - len(layout.sizes)
    rows, floor = at.jacobian[:, d + 1 :], None
    if restoring:
        # A slack's change counts in proportion to itself, so that steps keep clear of the bounds.
        stiffness = 1 / (layout.give + s**2 / (_SLACK_WEIGHT * np.reshape(shift, (-1, 1))))
        push = stiffness * at.miss
    else:
        stiffness = z / (s + layout.give * z)
        push = stiffness * (at.miss + layout.deltas / z + v) - z
    gradient, hessian = np.vecmat(push, rows), rows.mT @ (stiffness[:, :, None] * rows)
    hessian[:, d:, d:] += np.multiply.outer(shift, np.diag(layout.sizes**-2))
    if not restoring:
        gradient += at.gradient
        hessian += at.hessian
        hessian[:, d:, d:] += np.diag(layout.pull)
    elif layout.conic:
        # Near a cone's tip its row has no slope sideways, so only curvature keeps a step inside.
        hessian[:, d:, d:] += at.hessian[:, d:, d:].clip(min=0.0) * np.eye(len(layout.sizes))
    if force is not None:
        gradient[:, d : d + force.shape[1]] += force
    if layout.curved and not restoring:
        # Far from its minimum such a cost may be flat, so the control moves about one scale. The
        # misses are left out, since a correction changes them and must not change the matrix.
        slope = gradient[:, d:] - np.vecmat(stiffness * at.miss, rows[:, :, d:])
        floor = np.abs(slope) / np.maximum(layout.sizes, 0.5 * np.abs(u - layout.centre))
    return Reduced(stiffness, push, hessian, _positive_inverse(hessian[:, d:, d:], floor)), gradient


@kernel
def condensed(
    at: Local, layout: Layout, shift: Array | float, force: Array | None, restoring: bool
) -> tuple[Array, ...]:
    """The gradient and Hessian in y of `Expansion.condense`, u's feed and gain, and `Reduced`.

    If `restoring`, p is zero and there is no cost but the step's own length.
    """
    reduced, slope = reduce(at, layout, shift, force, restoring)
    d = slope.shape[1] - len(layout.sizes)
    mixed = np.concatenate([reduced.hessian[:, d:, :d], at.jacobian[:, :d, d:].mT], axis=2)
    gain, feed = -reduced.inverse @ mixed, -np.matvec(reduced.inverse, slope[:, d:])
    gradient = np.concatenate([slope[:, :d], at.values[:, :d]], axis=1) + np.vecmat(feed, mixed)
    hessian, flow = mixed.mT @ gain, at.jacobian[:, :d, :d]
    hessian[:, :d, :d] += reduced.hessian[:, :d, :d]
    hessian[:, d:, :d] += flow
    hessian[:, :d, d:] += flow.mT
    return gradient, hessian, feed, gain, *reduced


def following(at: Local, layout: Layout, reduced: Reduced, moved: Array, restoring: bool) -> Array:
    """The change of all unknowns that goes with one in w."""
    (_, _, z, v), d = layout.split(at.inner), moved.shape[1] - len(layout.sizes)
    rows = np.matvec(at.jacobian[:, d + 1 :], moved)
    dz = reduced.push + reduced.stiffness * rows
    dv = layout.give * dz if restoring else layout.give * (z + dz) - v
    return np.concatenate([moved[:, d:], dv - (at.miss + rows), dz, dv], axis=1)


@kernel
def responded(
    at: Local,
    layout: Layout,
    solved: tuple[Array, ...],
    step: Array,
    force: Array | None,
    restoring: bool,
) -> tuple[Array, Array, float]:
    """The unknowns' change for a `step` in y, with `InnerStep`'s curvature and size.

    `solved` is what `condensed` gives from the feed on, and `force` acts on the controls.
    """
    (feed, gain), reduced, d = solved[:2], Reduced(*solved[2:]), step.shape[1] // 2
    du = feed + np.matvec(gain, step)
    if force is not None:
        du -= np.matvec(reduced.inverse[:, :, : force.shape[1]], force)
    moved = np.concatenate([step[:, :d], du], axis=1)
    rows = np.matvec(reduced.hessian[:, :, :d], step[:, :d])
    # The curvature in u counts as it was made positive.
    own = np.abs(np.vecdot(du, np.matvec(reduced.hessian[:, d:, d:], du)))
    curvature = np.vecdot(moved, rows) + np.vecdot(du, rows[:, d:]) + own
    size = float((np.abs(du) / layout.sizes).max(initial=0.0))
    return following(at, layout, reduced, moved, restoring), curvature, size


@kernel
def advanced(
    inner: Array, change: Array, layout: Layout, length: Array | float, restoring: bool
) -> Array:
    """The unknowns this share, one or (n,), of the way. Each point keeps within its own bounds."""
    (u, s, z, v), (du, ds, dz, dv) = layout.split(inner), layout.split(change)
    own = length = np.reshape(length, (-1, 1))
    if layout.stops.any():
        # Row by row, since NumPy reduces a short last axis slowly.
        closing = functools.reduce(np.minimum, (ds / ((1 - layout.kept) * s)).T[layout.stops])
        own = np.minimum(length, -1 / np.minimum(closing[:, None], -1e-300))
    each = np.where(layout.controlled, own, length)  # A row on the state alone moves as that does.
    slack = np.maximum(s + each * ds, layout.kept * s)
    # A restoring step's multipliers are not the problem's.
    held = z * s / slack if restoring else np.maximum(z + length * dz, BOUNDARY_FRACTION * z)
    return np.concatenate([u + own * du, slack, held, v + each * dv], axis=1)


@kernel
def remainders(
    inner: Array, change: Array, after: Array, gradient: Array, miss: Array, layout: Layout
) -> Array:
    """As `InnerStep.remainder`, from the unknowns `after` the step and their `residuals`."""
    (du, ds, dz, _), (_, s, z, _) = layout.split(change), layout.split(after)
    left = np.vecdot(np.abs(du), np.abs(gradient[:, -du.shape[1] :]))
    left += np.vecdot(np.abs(dz), np.abs(ds) + np.abs(miss))
    if layout.penalized:  # One that is left over from a neighbour may lag behind.
        left += np.maximum(s * z - _LAGGING * layout.deltas, 0.0).sum(axis=1)
    # A multiplier that wanted to turn negative still holds a control that should leave.
    return left - np.minimum(layout.split(inner)[2] + dz, 0.0) @ layout.row_scales


@kernel
def holding(at: Local, layout: Layout) -> tuple[Array, Array]:
    """Each row's leverage (n, k), or hold on the control, and what the pull costs (n,)."""
    reduced, m = reduce(at, layout, 0.0, None, False)[0], len(layout.sizes)
    rows = at.jacobian[:, at.gradient.shape[1] - m + 1 :, -m:]
    # A row's share of the curvature is near 1 where it holds the control, and near 0 where not.
    leverage = np.minimum(2 * reduced.stiffness * np.vecdot(rows @ reduced.inverse, rows), 1.0)
    leverage[:, : layout.penalized] = leverage[:, ~layout.controlled] = 1.0
    return leverage, (at.inner[:, :m] - layout.centre) ** 2 @ (layout.pull / 2)


def _positive_inverse(matrix: Array, floor: Array | None) -> Array:
    """Invert (n, m, m) with its eigenvalues made positive, and with at least `floor` (n, m)."""
    diagonal = matrix.diagonal(axis1=1, axis2=2)
    sizes = np.maximum(np.abs(diagonal), 1e-300 if floor is None else floor + 1e-300)
    if matrix.shape[1] == 1:
        return 1 / sizes[:, None]
    identity = np.eye(matrix.shape[1])
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        return identity / sizes[:, None]
    # Stiff rows grade the matrix over many decades, so it is first scaled to a unit diagonal.
    roots = 1 / np.sqrt(sizes)
    scaling = roots[:, None] * roots[:, :, None]
    unit = matrix * scaling + identity * (_LEAST + 1 - np.abs(diagonal) / sizes)[:, None]
    unit[~np.isfinite(unit)] = 0.0
    unit[np.count_nonzero(matrix, axis=(1, 2)) == np.count_nonzero(diagonal, axis=1)] = identity
    try:
        np.linalg.cholesky(unit)
        return np.linalg.inv(unit) * scaling
    except np.linalg.LinAlgError:
        spectrum, basis = np.linalg.eigh(unit)
        return basis / np.maximum(np.abs(spectrum), _LEAST)[:, None] @ basis.mT * scaling
