"""The controls that path equalities call for at an arc's start, as algebraic variables have."""

from __future__ import annotations

import numpy as np

from .._base.arguments import Array
from .arc import Arc
from .scales import or_one, stage_slopes

# Gauss–Newton has so many steps, and is done when they are under this share of the way so far.
_STEPS, _DONE = 20, 1e-6


def balancing_moves(arc: Arc, x0: Array) -> Array:
    """How far (m,) the controls with an open side must move from the middle. Zero if not known."""
    controls, d = arc.controls, x0.size
    free = np.isinf(controls.upper - controls.lower)
    a, rows, t = arc.middle.copy(), d + 1 + arc.equalities, np.array([arc.span / 2])
    for _ in range(_STEPS if rows.size and free.any() else 0):
        w = np.append(x0, a)
        found = stage_slopes(arc, w[None], t, or_one(np.append(w, t)))
        slopes, misses = found.jacobian[0, rows, d:] * free, found.values[0, rows]
        if not np.isfinite(slopes.sum() + misses.sum()):
            break
        # Columns of one length make the shortest step the same in any units of the controls.
        lengths = or_one(np.linalg.norm(slopes, axis=0))
        step = np.linalg.lstsq(slopes / lengths, -misses)[0] / lengths
        a = np.clip(a + step, controls.lower, controls.upper)
        if (np.abs(step) <= _DONE * np.abs(a - arc.middle)).all():
            return a - arc.middle
    return np.zeros(controls.size)
