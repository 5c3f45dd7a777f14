"""The error of a smooth control at each instant, which its effect on the states averages out.

A scheme's x and p are of a higher order at the nodes than anywhere else. So the control that
minimises H there is far more exact than the polynomial through the stages, whose ends it judges.
"""

from __future__ import annotations

import attrs
import numpy as np

from ..._base.arguments import Array
from ..._base.curve import times_in
from ..accuracy.estimate import ArcEstimate
from ..equations.smoothing import Stages
from .cleaning import Cleaned

# Data that jump at a node are read this share of an interval inside it.
_ENDS = np.array([1e-9, 1 - 1e-9])
# A control's size counts as no less than this share of its scale.
_MIN_SIZE = 1e-4


def control_errors(estimate: ArcEstimate, cleaned: Cleaned) -> Array:
    """On each interval (N,), as a share of the control's size.

    It is zero where H has no curvature to set the control, and at a jump.
    """
    point, system, model = estimate.point, estimate.system, estimate.system.model
    count, judged = len(system.steps), cleaned.curved.copy()
    jumps = [each.time for each in cleaned.switches if not (each.fixed or each.gentle)]
    judged[(system.mesh.searchsorted(jumps)[:, None] + [-2, -1, 0]).clip(0, count - 1)] = False
    if not (judged.any() and point.can_restore):
        return np.zeros(count)
    t = np.minimum(times_in(system.mesh, _ENDS).ravel(), model.arc.last_time)
    at = Stages(model, *system.split(point.iterate.nodes[system.firsts[:, None] + [0, 1]]), t)
    best = system.smoothing.expand(at, system.smoothing.settle(at, point.inner_at(t))[0])
    apart = np.asarray(best.smoothed.control).reshape(count, 2, -1) - estimate.control.at(_ENDS)
    errors = np.abs(apart).max(axis=1) / _sizes(estimate)
    return np.asarray(errors.max(axis=1, initial=0.0, where=judged & np.isfinite(errors)))


def smoothing_error(estimate: ArcEstimate, cleaned: Cleaned) -> float:
    """How far δ pulls an unbounded control towards its centre, as a share of the control's size.

    That is a large share where the control gains less than the value's tolerance.
    """
    point, system, controls = estimate.point, estimate.system, estimate.system.model.controls
    judged = cleaned.curved & np.isinf(controls.lower) & np.isinf(controls.upper)
    if not (judged.any() and point.can_restore):
        return 0.0
    sharp = attrs.evolve(system, smoother=system.smoothing.sharpened(system.model)).smoothing
    best = sharp.expand(point.at, sharp.settle(point.at, point.iterate.inner)[0]).smoothed.control
    apart = np.abs(np.asarray(best) - estimate.stage_controls) / _sizes(estimate)
    errors = apart.reshape(len(system.steps), -1, controls.size).max(axis=1)
    return float(errors.max(initial=0.0, where=judged & np.isfinite(errors)))


def _sizes(estimate: ArcEstimate) -> Array:
    a, scales = estimate.stage_controls, estimate.system.model.scales.control
    sizes = np.minimum(np.abs(a).max(axis=0), np.maximum(np.ptp(a, axis=0), scales))
    return np.asarray(np.maximum(sizes, _MIN_SIZE * scales))
