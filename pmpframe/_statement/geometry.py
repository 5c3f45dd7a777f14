"""Distances to a control set, and points inside it."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from .._base.arguments import Array
from .._base.kernels import kernel
from .controls import Box, ControlSet, ConvexSet, FiniteSet

# Bounds that are over this many times a control's scale away say nothing about it.
GENEROUS = 30.0
# Samples fill this share of a set, which keeps them off its faces.
_FILLED = 0.96
# A linear programme's answer is good to this share.
_SLACK = 1e-6
# A random control has up to so many waves. Without bounds, its size lies between these powers of
# ten times its scale, which is only a guess.
_MOST_WAVES, _SIZES = 5, (-0.5, 1.0)


def excess(controls: ControlSet, a: Array) -> Array:
    """How far `a` (..., m) lies outside each face of a convex set: (..., k), negative inside."""
    rows, limits = controls.slack_rows()
    faces = a @ rows.T - limits
    if isinstance(controls, ConvexSet) and controls.radius:
        ball = np.linalg.norm(a, axis=-1, keepdims=True) - controls.radius
        return np.concatenate([faces, ball], axis=-1)
    return faces


def pull_inside(controls: Box | ConvexSet, a: Array, anchor: Array) -> Array:
    """Move each `a` (..., m) towards the admissible `anchor` until it is admissible too."""
    return anchor + reach(controls, a, anchor)[..., None] * (a - anchor)


def reach(controls: Box | ConvexSet, a: Array, anchor: Array) -> Array:
    """A share (...,) of the way from `anchor` to `a` that stays in the set, by convexity."""
    inside, outside = np.minimum(excess(controls, anchor), 0.0), excess(controls, a)
    share = -inside / np.maximum(outside - inside, 1e-300)
    return np.where(outside > 0, share, 1.0).min(axis=-1, initial=1.0)


def confine(controls: ControlSet, a: Array) -> Array:
    """An admissible control near each `a` (..., m): the nearest, except in a `ConvexSet`."""
    if isinstance(controls, FiniteSet):
        width = np.where(controls.upper > controls.lower, controls.upper - controls.lower, 1.0)
        distances = (((a[..., None, :] - controls.points) / width) ** 2).sum(axis=-1)
        return controls.points[distances.argmin(axis=-1)]
    a = np.minimum(np.maximum(a, controls.lower), controls.upper)
    return pull_inside(controls, a, controls.centre) if isinstance(controls, ConvexSet) else a


def middle(controls: ControlSet, scale: Array) -> Array:
    """A control (m,) well inside the set's convex hull. `scale` (m,) stands in for no bound."""
    if isinstance(controls, ConvexSet):
        return controls.centre
    return _in_box(controls.lower, controls.upper, scale, np.zeros((1, len(scale))))[0]


@kernel
def _in_box(lower: Array, upper: Array, scale: Array, shares: Array) -> Array:
    """The points (n, m) that lie these shares of the box's width from its middle."""
    low, high = np.isfinite(lower), np.isfinite(upper)
    spread = np.where(np.isfinite(upper - lower), upper - lower, 2 * scale)
    lower, upper = np.where(low, lower, 0.0), np.where(high, upper, 0.0)
    centre = np.where(low == high, (lower + upper) / 2, np.where(low, lower + scale, upper - scale))
    return np.where(shares, centre + shares * spread, centre)


def hull_box(controls: ControlSet) -> tuple[Array, Array]:
    """The lower and the upper corner (m,) of a box around the set, finite wherever that is."""
    corners = np.array([controls.lower, controls.upper])
    if isinstance(controls, ConvexSet):
        from scipy.optimize import linprog

        for side, j in zip(*np.nonzero(np.isinf(corners)), strict=True):
            way = (1 - 2 * side) * np.eye(controls.size)[j]
            if (found := linprog(way, *controls.slack_rows(), bounds=(None, None))).success:
                corners[side, j] = found.x[j] - way[j] * _SLACK * np.abs(found.x).max()
    return corners[0], corners[1]


def opened(controls: ControlSet) -> ControlSet:
    """The set without those bounds that may be mere large numbers, standing for none."""
    if not isinstance(controls, Box):
        return controls
    lower, upper = controls.lower, controls.upper
    far = np.maximum(-lower, upper)
    loose = (np.maximum(lower, -upper) < far / GENEROUS) & (lower < upper)
    return Box(
        np.where(loose & (lower < 0) & (-lower * GENEROUS >= far), -np.inf, lower),
        np.where(loose & (upper > 0) & (upper * GENEROUS >= far), np.inf, upper),
    )


def in_use(controls: ControlSet, scale: Array) -> ControlSet:
    """The set, `opened` for those controls whose bounds are generous beside their `scale` (m,)."""
    width = controls.upper - controls.lower
    pairs = zip(width.tolist(), scale.tolist(), strict=True)
    if not any(0 < 2 * GENEROUS * size < room < np.inf for room, size in pairs):
        return controls
    generous = (width > 2 * GENEROUS * scale) & (scale > 0)
    wide = opened(controls)
    if wide is controls:
        return controls
    return Box(
        np.where(generous, wide.lower, controls.lower),
        np.where(generous, wide.upper, controls.upper),
    )


def sample(controls: ControlSet, count: int, scale: Array) -> Array:
    """Up to `count` controls (k, m), spread over the inside of the set from its middle."""
    if isinstance(controls, FiniteSet):
        return controls.points[:: -(-len(controls.points) // count)]
    shares = _offsets(count, controls.size)
    if not isinstance(controls, ConvexSet):
        return _in_box(controls.lower, controls.upper, scale, shares)
    width = controls.upper - controls.lower
    a = controls.centre + shares * np.where(np.isfinite(width), width, 2 * scale)
    return controls.centre + _FILLED * (confine(controls, a) - controls.centre)


@functools.lru_cache(maxsize=64)
def _offsets(count: int, size: int) -> Array:
    return _FILLED * (_kronecker(count, size) - 0.5)


def scatter(count: int, size: int) -> Array:
    """Points (count, size) that fill the unit cube evenly from its middle: a Kronecker sequence."""
    return _kronecker(count, size).copy()


@functools.lru_cache(maxsize=64)
def _kronecker(count: int, size: int) -> Array:
    strides = np.sqrt(2.0 + np.arange(size) * np.pi) + 0.2
    return (0.5 + np.arange(count)[:, None] * strides) % 1.0


def wander(
    controls: ControlSet, scale: Array, random: np.random.Generator
) -> Callable[[Array], Array]:
    """A random, slowly varying admissible control: shares (k,) of the horizon ↦ (k, m)."""
    controls = in_use(controls, scale)
    waves = random.integers(1, _MOST_WAVES + 1)
    amplitudes = random.normal(size=(waves, controls.size))
    width = controls.upper - controls.lower
    reach = np.where(np.isfinite(width), width / 2, scale * 10 ** random.uniform(*_SIZES))

    def control(shares: Array) -> Array:
        signal = np.cos(np.pi * np.outer(shares, np.arange(waves))) @ amplitudes
        return confine(controls, middle(controls, scale) + reach * signal)

    return control
