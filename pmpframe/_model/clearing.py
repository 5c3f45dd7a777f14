"""Move a control off the path constraints that it crosses between the stages."""

import numpy as np

from .._base.arguments import Array
from .._statement.geometry import confine
from .model import Model

_STEPS = 4
# In scaled units: a violation that is none, and the longest move. One that needs more is the mesh's
# to mend, since it may be the states that are wrong.
_MET, _LONGEST = 1e-9, 3e-3
# The top may lie between two points, so a move goes this many times as far as they ask.
_MARGIN = 1.2
_LEAST_ROOM = 1e-9


def steered_rows(model: Model) -> Array:
    """The indices of the path inequalities that involve the control."""
    steered = model.program.controlled[: model.arc.paths].copy()
    steered[model.program.equalities] = False
    return np.flatnonzero(steered)


def clearing_shifts(model: Model, x: Array, a: Array, t: Array) -> tuple[Array, Array]:
    """For n pieces, each read at j points x (n, j, d), a (n, j, m) and t (n, j).

    Returns what to add to each piece's control (n, m), and whether that clears it (n,).
    """
    arc, controls, d, rows = model.arc, model.controls, model.states, steered_rows(model)
    sizes, shifts = model.scales.control, np.zeros((len(a), a.shape[2]))
    at, cleared = np.arange(len(a)), np.ones(len(a), dtype=bool)
    for step in range(_STEPS + 1):
        moved = confine(controls, a[at] + shifts[at, None])
        heights = model.values(x[at], moved, t[at])[2][:, :, rows] / model.scales.rows[rows]
        heights = np.nan_to_num(heights).reshape(len(at), -1)
        over = heights.max(axis=1) > _MET
        at, moved, heights = at[over], moved[over], heights[over]
        if step == _STEPS or not at.size:
            break
        each, (point, row) = np.arange(len(at)), np.divmod(heights.argmax(axis=1), len(rows))
        w, weights = (
            np.hstack([x[at, point], moved[each, point]]),
            np.zeros((len(at), d + 1 + arc.rows)),
        )
        found = arc.stage.derivatives(w, t[at, point], model.constants, weights, model.typical, d)
        slopes = found.jacobian[each, d + 1 + rows[row], d:] / model.scales.rows[rows[row], None]
        # A control that rests on a bound is not pushed into it.
        room = np.where(slopes > 0, w[:, d:] - controls.lower, controls.upper - w[:, d:]) / sizes
        way = np.nan_to_num(slopes) * sizes**2 * np.clip(room, _LEAST_ROOM, 1.0)
        length = _MARGIN * heights.max(axis=1) / (np.vecdot(np.nan_to_num(slopes), way) + 1e-300)
        limit = _LONGEST * sizes
        shifts[at] = np.clip(shifts[at] - length[:, None] * way, -limit, limit)
    cleared[at], shifts[at] = False, 0.0
    return shifts, cleared
