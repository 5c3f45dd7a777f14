"""Find saddles in the switching times, which a mesh hides.

A bang-bang control that jumps between two stages is on its bound at both, so the discrete problem
cannot move that switch a little. It then looks convex, whatever moving the switch would gain.
"""

import numpy as np

from ..._base.arguments import Array
from ..equations.arc_point import ArcPoint
from ..equations.point import Point, linearized

# A control jumps if it crosses this share of its range between two stages.
_JUMP = 0.6


def hides_saddle(point: Point, shift: float, singular_weight: float) -> bool:
    """Whether the second-order test fails at this shift, once switches between stages may move."""
    switches = list(map(_switches, point.arcs))
    if all(own is None for own in switches):
        return False
    return not linearized(point, shift, singular_weight).is_minimum(0.0, switches)


def _switches(point: ArcPoint) -> Array | None:
    """Those of `Linear.is_minimum`, or None if there are none.

    With σ the difference of the objective between the two controls, each has the slopes ∇σ and the
    curvature |dσ/dt|.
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
    jumps, found = jumps[free], np.zeros((len(a), 2 * d + 1))
    found[jumps, :-1] = np.hstack([force[0] - force[1], drift[0] - drift[1]])[free]
    found[:, -1] = 1.0
    found[jumps, -1] = speed[free] * system.weights[jumps]
    return found
