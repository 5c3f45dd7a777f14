"""Where a control rests on a bound, as far as its values at the stages show."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.small import beside, distinct
from ..._statement.controls import ConvexSet, FiniteSet
from ..._statement.geometry import excess
from ..accuracy.estimate import ArcEstimate
from ..accuracy.structure import WIDEST, blur

# A rest is real if somewhere it is under this share of the distance at which it begins.
_DECIDED = 0.5
# This share of the largest curvature, or of 1, is none.
_FLAT = 1e-13
FREE = -1


class Gauge(NamedTuple):
    """One control, or its distance outside one face of a convex set, at the n stages.

    Attributes:
        values: shape (n,), with the typical `size`.
        levels: where it can rest: bounds, a kink of the cost, or the points of a finite set.
        curved: whether H's own curvature sets it, and not just the smoothing's; shape (n,).
        reach: the scaled distance (n,) within which it rests. A barrier holds it this far off at
            the very instant when it arrives, nearer while it rests, and further while it is free.
    """

    values: Array
    size: float
    levels: Array
    curved: Array
    reach: Array

    @property
    def distances(self) -> Array:
        """The scaled distance (n,) to the nearest level."""
        return np.abs(self.values[:, None] - self.levels).min(axis=1, initial=np.inf) / self.size

    def rests(self) -> Array:
        """The index (n,) of the level on which it rests, or `FREE`."""
        found = np.full(len(self.values), FREE)
        for k, level in enumerate(self.levels):
            shares = np.abs(self.values - level) / (self.size * self.reach)
            runs = np.cumsum(shares >= 1)
            found[(shares < 1) & (np.bincount(runs, shares < _DECIDED)[runs] > 0)] = k
        return found


def gauges(estimate: ArcEstimate, chatters: bool) -> list[Gauge]:
    """One for each control, and then one for each face of a convex set beyond its box."""
    model, a = estimate.system.model, estimate.stage_controls
    controls, sizes, width = model.controls, model.scales.control, blur(model)
    finite, bends = isinstance(controls, FiniteSet), curvature(estimate)

    flat = np.eye(len(sizes)) * _FLAT * np.abs(bends).max(axis=(1, 2), keepdims=True, initial=1.0)

    def gauge(values: Array, size: float, levels: Array, way: Array) -> Gauge:
        own = np.vecdot(way, np.matvec(bends, way))
        if model.arc.kinks:  # A norm is curved in each control, but not in all together.
            own = 1 / np.vecdot(way, np.matvec(np.linalg.pinv(bends + flat), way))
        curved = own > (width / WIDEST) ** 2
        reach = WIDEST if finite else width
        return Gauge(values, size, levels, curved, reach / np.sqrt(np.where(curved, own, 1.0)))

    found = []
    for j, way in enumerate(np.eye(controls.size)):
        levels = [controls.lower[j], controls.upper[j]]
        if isinstance(controls, FiniteSet) and not chatters:
            levels = controls.points[:, j].tolist()
        elif model.arc.kinks and levels[0] < 0 < levels[1]:  # That is where most kinks are.
            levels.append(0.0)
        found.append(gauge(a[:, j], sizes[j], distinct(filter(math.isfinite, levels)), way))
    if isinstance(controls, ConvexSet):
        faces, outside = controls.slack_rows()[0], excess(controls, a)
        for k in range(len(controls.box.slack_rows()[0]), outside.shape[1]):
            normal = faces[k] if k < len(faces) else a / controls.radius
            size = np.linalg.norm(normal * sizes, axis=-1, keepdims=True) + 1e-300
            way = normal * sizes / size
            found.append(gauge(outside[:, k], float(size.max()), np.zeros(1), way))
    return found


def curvature(estimate: ArcEstimate) -> Array:
    """The Lagrangian's in the controls, scaled: (n, m, m). A mixture of controls has none."""
    point, a = estimate.point, estimate.stage_controls
    (model, p, x, t), held = point.at, point.expansion.limits[1]
    d, arc, scales = model.states, model.arc, model.scales
    if isinstance(model.controls, FiniteSet) or max(arc.control_degrees) < 2:
        return np.zeros((*a.shape, a.shape[1]))
    weights = beside(len(t), p, np.ones(1), held, np.zeros(arc.rows - held.shape[1]))
    found = arc.stage.derivatives(
        beside(len(t), x, a), t, model.constants, weights, model.typical, d
    )
    units = np.outer(scales.control, scales.control) * (model.whole / scales.cost)
    return np.nan_to_num(found.hessian[:, d:, d:] * units)
