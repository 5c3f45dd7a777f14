"""Has Newton arrived, and do its controls minimise the Hamiltonian?"""

from __future__ import annotations

import math

import numpy as np

from ..._base.arguments import Array
from ..accuracy.estimate import ArcEstimate
from ..equations.point import Linear, linearized

# A Newton step this long, in scaled units, may be on a gentle slope, with this many more to go.
_LONG_STEP, _SLOPE_STEPS = 1e-2, 100.0
# A step beyond the scales that gains this share of the cost's shows that they measure nothing yet.
_UNSCALED_GAIN = 0.1
# What stands for a distance that cannot be evaluated: huge, but safe to add up.
_UNDEFINED = 1e200


def excess(estimate: ArcEstimate) -> Array:
    """How far H along the solution is from the oracle's, beyond what smoothing explains: (N s,)."""
    smoothing, point, bias = estimate.system.smoothing, estimate.point, estimate.bias
    if smoothing.is_certain(point.at):
        return np.zeros(len(point.at.t))
    limit, least = point.expansion.smoothed.value + bias.gap, estimate.minimum.value
    distance = smoothing.excess(point.at, point.expansion, estimate.stage_controls, limit, least)
    beyond = np.maximum(distance - 2 * bias.bound, 0.0)
    return np.fmin(beyond, _UNDEFINED)


def next_gain(linear: Linear, proximal: float) -> tuple[float, float]:
    """What Newton's next step would gain, and what all its further steps may.

    Its own remainder takes that step to be shorter than the last, which something may have held.
    """
    cost, unmet = linear.point.system.cost, sum(arc.end.unmet() for arc in linear.point.arcs)
    try:
        held = (
            linearized(linear.point, 0.0, linear.added.singular_weight, proximal)
            if proximal
            else linear
        )
        step = held.solve()
        gain = abs(step.curvature()) * cost / 2
    except np.linalg.LinAlgError:
        gain = math.nan
    if math.isnan(gain):
        # With no step to tell, the targets may cost all that their misses suggest.
        return unmet, unmet
    if step.state_size > 1 and gain > _UNSCALED_GAIN * cost:
        return gain, np.inf
    # The slope that the proximal term balances may go on for a whole scale.
    held_back = proximal and proximal * step.choice_size * cost
    if held_back:  # Or for many, if Newton's own step says so.
        held_back = max(held_back, min(next_gain(linear, 0.0)[0], _SLOPE_STEPS * held_back))
    many = _SLOPE_STEPS * gain
    # Short steps go on too where a target's slope vanishes, until its miss is paid for.
    return gain, max(gain, many if step.state_size > _LONG_STEP else min(many, unmet), held_back)
