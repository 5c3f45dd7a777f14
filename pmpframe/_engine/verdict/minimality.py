"""Is a solution a minimum? Curvature decides where it can, and finite steps where it cannot."""

from __future__ import annotations

import math

import attrs
import numpy as np

from ..._base.curve import subdivide
from ..._model.scales import Scales
from ..._statement.geometry import excess
from ..accuracy.estimate import Estimate
from ..equations.point import Point
from ..equations.riccati import is_minimum
from ..equations.step import Linear
from .descent import Descent, least_convex, way_down
from .locking import hides_saddle

# A minimum is firm if it would remain one with controls cheaper by this share.
_MARGIN = 0.01
# Smoothing holds a control whose scaled curvature is under this many δ, unless it is within this
# share of a bound. That is harmless for this share of the time, as at a switch.
_HELD, _AT_BOUND, _BRIEFLY = 30.0, 0.01, 1e-3
# The scaled δ of the barrier and its pull while we look.
_SHARP = 1e-12
# A state whose scale is under this share of its reach has hardly moved, but may yet.
_RESTING = 0.3
# A doubtful saddle is tested again on this many intervals, unless N d² is over the second.
_FINE, _LARGEST = 500, 20_000
# A saddle has to be left, even for this share of the drop that is otherwise worth noting.
_SLIGHT = 1e-3
# A straight step may show only this share of what there is to gain.
_GLIMPSE = 3e-3
# No drop under this share of the cost's scale is worth noting, even if the tolerance is zero.
_NOISE = 1e-13


class Examiner:
    """Each method names the remedy that a solution needs, or none if it passes for a minimum.

    `first` are the scales judged from the initial state, which no solution at rest has shrunk.

    Attributes:
        descent: a way down from the solution last examined, if one is known.
    """

    def __init__(self) -> None:
        self.descent: Descent | None = None
        self._doubted = math.inf

    def in_passing(self, point: Point, first: Scales, ripple: float) -> str:
        """For a solution that will be refined further."""
        self.descent = None
        return "saddle" * _is_saddle(_widened(point, first), ripple)

    def at_last(
        self, estimate: Estimate, linear: Linear, gain: float, first: Scales, limit: float
    ) -> str:
        """For the last solution, with Newton's equations, their `gain` and the error's `limit`."""
        self.descent, ripple = None, linear.ripple
        if not _is_firm(linear):
            point = _sharpened(_widened(estimate.point, first))
            linear = linear if point is linear.point else Linear(point, 0.0, ripple)
            linear, cost = least_convex(linear), estimate.system.model.scales.cost
            # The mesh's error is the same at both ends of a step, but these can be gained on it.
            unsettled = estimate.errors["smoothing"] + estimate.errors["bundle"] + gain
            unsettled += 10 * estimate.rounding
            worth = max(2 * unsettled, _GLIMPSE * limit, _NOISE * cost)
            stakes = max(first.cost, cost)
            self.descent = way_down(linear, worth, stakes)
            if self.descent is not None:
                return "saddle"
            if linear.shift and _is_saddle(_widened(estimate.point, first), ripple):
                self.descent = way_down(linear, _SLIGHT * worth, stakes)
                return "saddle"
        # This test is rough, so a doubt that comes back at the same value is dropped.
        if estimate.value + estimate.error < self._doubted and hides_saddle(estimate.point, ripple):
            self._doubted = estimate.value - estimate.error
            return "unlock"
        return ""


def _is_firm(linear: Linear) -> bool:
    """Whether the problem's own curvature shows a minimum, with room to spare."""
    system = linear.point.system
    if system.smoother.delta and (system.lifted is None or _held_by_smoothing(linear.point)):
        return False
    quadratic = linear.quadratic
    # A free horizon is chosen rather than steered, so it gets its margin here.
    free = np.arange(system.model.states) >= quadratic.given
    quadratic = quadratic._replace(end_hessian=quadratic.end_hessian - _MARGIN * np.diag(free))
    return is_minimum(quadratic, _MARGIN) and not linear.is_aliased()


def _held_by_smoothing(point: Point) -> bool:
    system, model = point.system, point.system.model
    a = np.asarray(point.expansion.smoothed.control)
    (p, x), d, scale = system.split(point.iterate.stages), model.states, model.scales.control
    found = model.derivatives(p, x, a, system.times, only_control=True)
    curvature = found.hessian[:, d:, d:] * np.outer(scale, scale) / (_HELD * model.delta)
    if len(scale) == 1 and curvature.min() > 1:
        return False
    normals = model.controls.slack_rows()[0] * scale
    sizes, outside = np.linalg.norm(normals, axis=1), excess(model.controls, a)
    near = outside[:, : len(sizes)] > -_AT_BOUND * sizes
    normals = normals / sizes[:, None]
    curvature += 10 * normals.T @ (near[:, :, None] * normals)
    on_ball = (outside[:, len(sizes) :] > -_AT_BOUND * scale.max()).any(axis=1)
    curvature += 10 * np.diag(model.controls.lower == model.controls.upper)
    held = ~(np.linalg.eigvalsh(np.nan_to_num(curvature))[:, 0] > 1) & ~on_ball
    return bool(system.weights @ held > _BRIEFLY * model.span)


def _widened(point: Point, first: Scales) -> Point:
    """`point` with the states' scales at least their first ones, if some state rests."""
    scales = point.system.model.scales
    if (scales.state >= _RESTING * first.state).all():
        return point
    wider = attrs.evolve(scales, state=np.maximum(scales.state, first.state))
    return Point(point.system.with_scales(wider), point.iterate)


def _sharpened(point: Point) -> Point:
    """`point` with next to no pull on unbounded controls. Constraints stay as soft as before."""
    system, model = point.system, point.system.model
    if system.lifted is None or np.isfinite(model.controls.upper - model.controls.lower).all():
        return point
    factor = _SHARP * model.scales.cost / (system.smoother.delta * model.span)
    sharp = attrs.evolve(system, smoother=system.smoother.refined(min(factor, 1e-3)))
    return Point(sharp, point.iterate)


def _is_saddle(point: Point, ripple: float) -> bool:
    """Whether the second-order test finds a direction of descent."""
    # The sliver of shift passes flat directions, along which the value does not change.
    if any(is_minimum(Linear(point, shift).quadratic) for shift in (1e-9, 1e-6)):
        return False
    # On a singular arc, collocation can gain by a control that zigzags within each interval.
    # That is the mesh's doing, and a finer mesh shows it: a true way down would remain.
    system, count = point.system, len(point.system.steps)
    pieces = np.ceil(_FINE * system.steps / system.model.span).astype(int)
    if system.lifted is None or count * system.model.states**2 > _LARGEST:
        return True
    finer = attrs.evolve(system, mesh=subdivide(system.mesh, np.maximum(pieces, 4)))
    return not is_minimum(Linear(Point(finer, point.moved_to(finer)), 1e-6, ripple).quadratic)
