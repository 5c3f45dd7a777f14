"""Find saddles in the switching times, which a mesh hides.

A bang-bang control that jumps between two stages is on its bound at both, so the discrete problem
cannot move that switch a little. It then looks convex, whatever moving the switch would gain.
"""

import numpy as np

from ..._base.arguments import Array
from ..equations.linear import Linear
from ..equations.point import ArcPoint, Point
from ..equations.riccati import is_minimum

# A control jumps if it crosses this share of its range between two stages.
_JUMP = 0.6


def hides_saddle(point: Point, shift: float, singular_weight: float) -> bool:
    """Whether the second-order test fails at this shift, once switches between stages may move."""
    bends = list(map(_switch_curvature, point.arcs))
    if all(bend is None for bend in bends):
        return False
    return not is_minimum(Linear(point, shift, singular_weight, bends).quadratics)


def _switch_curvature(point: ArcPoint) -> Array | None:
    """What the switches add to the Hessian of H at the stages (N s, 2d, 2d). None if nothing.

    With σ the difference of the objective between the two controls, each adds −∇σ ∇σᵀ / |dσ/dt|.
    """
    system, model, a = point.system, point.system.model, point.expansion.smoothed.control
    if a is None:
        return None
    width, d = model.controls.upper - model.controls.lower, model.states
    crossing = np.abs(a[1:] - a[:-1]) > _JUMP * width + 1e-300
    if not np.count_nonzero(crossing):
        return None
    jumps = np.flatnonzero(crossing.any(axis=1))
    t, stages = (system.times[jumps] + system.times[jumps + 1]) / 2, len(system.scheme.points)
    # The singular-arc penalty draws a switch to a node, from as far as a whole interval.
    gap = np.maximum(system.steps[jumps // stages], system.steps[(jumps + 1) // stages])
    y = np.tile(point.path(t), (2, 1))
    both = model.derivatives(y[:, d:], y[:, :d], a[np.append(jumps, jumps + 1)], np.tile(t, 2))
    force, drift = both.gradient[:, :d].reshape(2, -1, d), both.drift.reshape(2, -1, d)
    lead, rate = (np.subtract(*each.reshape(2, -1)) for each in (both.value, both.rate))
    speed = rate + np.vecdot(force[0], drift[1]) - np.vecdot(force[1], drift[0])
    # Where the data jump, σ does not pass through zero, and the switch is not free to move.
    free = np.abs(lead) < speed * gap
    if not free.any():
        return None
    slope = np.hstack([force[0] - force[1], drift[0] - drift[1]])[free]
    jumps, bend = jumps[free], np.zeros((len(a), 2 * d, 2 * d))
    weight = speed[free] * system.weights[jumps]
    bend[jumps] = -slope[:, :, None] * slope[:, None] / weight[:, None, None]
    return bend
