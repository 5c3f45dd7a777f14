"""Remove a control's jumps between equivalent values, such as an angle's from a to a + 2π.

The stages do not mind such jumps, but the polynomial through them would be nonsense.
"""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array
from ..._statement.geometry import confine
from ..equations.point import Point
from ..equations.system import System

# Each is tested along the whole solution. Any more wait for the next iteration.
_MOST_JUMPS = 100


def unwound(point: Point) -> Point:
    """The same solution with a continuous angle, near the centre; or `point`, if it has one."""
    system, model = point.system, point.system.model
    if system.lifted is None or not model._formulas.periodic:
        return point
    a, scale = np.asarray(point.expansion.smoothed.control), model.scales.control
    before = np.vstack([model.centre, a[:-1]])
    changes = np.abs(a - before)
    large = changes > np.maximum(0.5 * scale, 5 * np.sort(changes, axis=0)[len(a) // 2])
    jumps = np.flatnonzero(large.any(axis=1))
    # The first control is compared with the centre, which is no jump unless it is far.
    if not large[1:].any() and (changes[0] < 10 * scale).all():
        return point
    (p, x), t = system.split(point.iterate.stages), system.times
    # The barrier's pull to the centre would blur the period, so it is all but switched off.
    sharp, where = system.at_delta(1e-6 * model.delta), (p[jumps], x[jumps], t[jumps])
    steps = _minimiser(sharp, *where, before[jumps]) - _minimiser(sharp, *where, a[jumps])
    # An offset is a period only if it changes nothing anywhere along the solution.
    own, offsets = np.column_stack(model.values(x, a, t)[:2]), np.zeros_like(a)
    for i, step in zip(jumps[:_MOST_JUMPS], steps, strict=False):
        change = np.abs(np.column_stack(model.values(x, a + step, t)[:2]) - own)
        offsets[i] = step * (change <= 1e-3 * np.abs(own).max(axis=0)).all()
    smooth = a + offsets.cumsum(axis=0)
    if (np.abs(offsets) < 0.1 * scale).all() or (confine(model.controls, smooth) != smooth).any():
        return point
    return Point(system, point.iterate._replace(inner=system.settled(p, x, t, smooth)))


def _minimiser(system: System, p: Array, x: Array, t: Array, start: Array) -> Array:
    return np.asarray(system.expand(p, x, t, system.settled(p, x, t, start)).smoothed.control)
