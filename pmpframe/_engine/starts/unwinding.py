"""Remove a control's jumps between equivalent values, such as an angle's from a to a + 2π.

The stages do not mind such jumps, but the polynomial through them would be nonsense.
"""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array
from ..._statement.geometry import confine
from ..equations.arc_point import ArcPoint
from ..equations.point import Point, point_at
from ..equations.smoothing import Stages
from ..equations.system import ArcIterate, ArcSystem

# Each is tested along the whole solution. Any more wait for the next iteration.
_MAX_JUMPS = 100
# A jump is over this share of the control's scale, and this many times its median change.
_JUMP, _JUMP_RATIO = 0.5, 5.0
# The first control is compared with the centre, which is no jump unless it is this many scales off.
_MAX_FIRST_OFFSET = 10.0
# The barrier's pull to the centre would blur the period, so δ is multiplied by this.
_DELTA_FACTOR = 1e-6
# A period changes the model by under this share, and is over the second of the control's scale.
_PERIOD_TOLERANCE, _MIN_PERIOD = 1e-3, 0.1


def unwound(point: Point) -> Point:
    """The same solution with a continuous angle, near the centre; or `point`, if it has one."""
    if not any(model.arc.periodic for model in point.system.models):
        return point
    iterate = tuple(map(_on_arc, point.arcs))
    same = all(new is old for new, old in zip(iterate, point.iterate, strict=True))
    return point if same else point_at(point.system, iterate)


def _on_arc(point: ArcPoint) -> ArcIterate:
    system, model = point.system, point.system.model
    if not (point.iterate.inner.size and model.arc.periodic):
        return point.iterate
    a, scale = np.asarray(point.expansion.smoothed.control), model.scales.control
    before = np.vstack([model.centre, a[:-1]])
    changes = np.abs(a - before)
    large = changes > np.maximum(_JUMP * scale, _JUMP_RATIO * np.sort(changes, axis=0)[len(a) // 2])
    jumps = np.flatnonzero(large.any(axis=1))
    if not large[1:].any() and (changes[0] < _MAX_FIRST_OFFSET * scale).all():
        return point.iterate
    _, p, x, t = point.at
    sharp, where = system.refined(_DELTA_FACTOR), (p[jumps], x[jumps], t[jumps])
    steps = _minimiser(sharp, *where, before[jumps]) - _minimiser(sharp, *where, a[jumps])
    # An offset is a period only if it changes nothing anywhere along the solution.
    own, offsets = np.column_stack(model.values(x, a, t)[:2]), np.zeros_like(a)
    for i, step in zip(jumps[:_MAX_JUMPS], steps, strict=False):
        change = np.abs(np.column_stack(model.values(x, a + step, t)[:2]) - own)
        offsets[i] = step * (change <= _PERIOD_TOLERANCE * np.abs(own).max(axis=0)).all()
    smooth = a + offsets.cumsum(axis=0)
    if (np.abs(offsets) < _MIN_PERIOD * scale).all() or (
        confine(model.controls, smooth) != smooth
    ).any():
        return point.iterate
    return point.iterate._replace(inner=system.settled(p, x, t, smooth))


def _minimiser(system: ArcSystem, p: Array, x: Array, t: Array, start: Array) -> Array:
    found = system.smoothing.expand(Stages(system.model, p, x, t), system.settled(p, x, t, start))
    return np.asarray(found.smoothed.control)
