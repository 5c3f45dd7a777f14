"""Find a way down that moves the mesh along with the solution.

A sharp switch or corner cannot pass from one stage to the next without first being smeared, which
may cost more than the move gains. The mesh then pins it, far from where it belongs, and every local
test is passed. But H jumps there, and an interval's H is the value's slope in its length. So the
intervals where H is low are stretched, with all that they hold, at the expense of the others.
"""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array
from ..._model.resolution import break_times
from ..accuracy.estimate import Estimate
from ..equations.point import ArcPoint, Descent, Point
from ..newton import iteration as newton
from ..newton.merit import merit
from ..state import State

# A warp must promise this many times the error. It counts if it keeps this share of its promise.
_PROMISED, _KEPT = 6.0, 0.4
# So many follow one another. The next aims this many times higher, or lower after a failure.
_WARPS, _BOLDER, _FAILURES = 30, 3.0, 3
# A length changes by at most this times H's deviation, which counts up to so many times its mean.
_MOST, _OUTLIER = 0.2, 3.0
# Unless the search is thorough, deviations under this share of the cost's scale are left alone.
_SUSPICIOUS = 1e-3
# Newton may leave this share of the error.
_ACCURACY = 0.2
_EFFORT = newton.WARM._replace(steps=0, careful=8)


def lower_by_warping(state: State, estimate: Estimate, thorough: bool) -> Descent | None:
    """A solution on a warped mesh that is lower by more than the mesh's error explains."""
    first = point = estimate.point
    if not all(arc.is_steerable for arc in point.arcs):
        return None
    error = max(estimate.errors["time"], state.goal.reachable(estimate) / 2)
    aim, failures = _PROMISED * error, 0
    for _ in range(_WARPS):
        slopes = list(map(_slopes, point.arcs))
        spread = sum(
            float(arc.steps @ np.abs(own))
            for arc, own in zip(point.system.arcs, slopes, strict=True)
        )
        if not spread > (
            0.0 if thorough or point is not first else _SUSPICIOUS * point.system.cost
        ):
            break
        meshes, promised = _warped(point, slopes, min(aim / spread, _MOST), spread)
        if promised < _PROMISED / 2 * error:
            break
        system = point.system.with_arcs(
            arc.on(mesh) for arc, mesh in zip(point.system.arcs, meshes, strict=True)
        )
        # Any lower point will do, so Newton need not finish.
        newton.solve(state, system, point.iterate, _ACCURACY * error, _EFFORT)
        trial, price = state.latest or point, system.cost
        drop = merit(point, state.ripple, 0.0) - merit(trial, state.ripple, price)
        if trial.system.level == system.level and drop > _KEPT * promised:
            point, aim = trial, _BOLDER * promised
            continue
        aim, failures = promised / _BOLDER, failures + 1
        if point is first or failures == _FAILURES:
            break
    return None if point is first else Descent(point, error, concave=False)


def _slopes(point: ArcPoint) -> Array:
    """The value's slope (N,) in each interval's length, less their mean. Zero if data jump."""
    system, smoothed = point.system, point.expansion.smoothed
    if break_times(system.model, system.scheme.order).size:
        return np.zeros_like(system.steps)
    own, rate = (
        each.reshape(len(system.steps), -1) @ system.scheme.weights
        for each in (smoothed.value, smoothed.rate)
    )
    # A longer interval also makes all that follows it later.
    later = np.cumsum((system.steps * rate)[::-1])[::-1] - system.steps * rate / 2
    return own + later - system.steps @ (own + later) / system.model.span


def _warped(
    point: Point, slopes: list[Array], size: float, spread: float
) -> tuple[list[Array], float]:
    """Each arc's mesh after a step of this `size` down its `slopes`, and the gain promised."""
    meshes, promised, typical = [], 0.0, spread / sum(each.span for each in point.system.models)
    for arc, own in zip(point.system.arcs, slopes, strict=True):
        steps = arc.steps * np.exp(-size * np.clip(own / typical, -_OUTLIER, _OUTLIER))
        steps *= arc.model.span / steps.sum()
        mesh = np.concatenate([[0.0], steps.cumsum()[:-1], arc.mesh[-1:]])
        meshes.append(mesh if own.any() else arc.mesh)
        promised += float((arc.steps - steps) @ own)
    return meshes, promised
