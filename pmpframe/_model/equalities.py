"""Move controls onto an arc's path equalities."""

import numpy as np

from .._base.arguments import Array
from .._statement.geometry import confine
from .model import Model

_STEPS = 6
# In scaled units: a miss that is round-off, and the least room that a control is taken to have.
_MET, _LEAST_ROOM = 1e-14, 1e-9


def equality_misses(model: Model, x: Array, a: Array, t: Array) -> Array:
    """The largest scaled miss (...) at x (..., d), a (..., m) and t (...)."""
    rows = model.arc.equalities
    return (np.abs(model.values(x, a, t)[2][..., rows]) / model.scales.rows[rows]).max(axis=-1)


def onto_equalities(model: Model, x: Array, a: Array, t: Array) -> Array:
    """Admissible controls (n, m) near `a` that meet them at x (n, d) and t (n,), by Gauss–Newton.

    Each control moves in proportion to its room, so one that rests on a bound stays there.
    """
    arc, controls, d = model.arc, model.controls, model.states
    rows, sizes = d + 1 + arc.equalities, model.scales.rows[arc.equalities]
    weights, a = np.zeros((len(t), d + 1 + arc.rows)), confine(controls, a)
    for _ in range(_STEPS):
        found = arc.stage.derivatives(
            np.hstack([x, a]), t, model.constants, weights, model.typical, d
        )
        misses = np.nan_to_num(found.values[:, rows] / sizes)
        if np.abs(misses).max(initial=0.0) <= _MET:
            break
        room = np.minimum(a - controls.lower, controls.upper - a) / model.scales.control
        room = model.scales.control * np.sqrt(np.clip(room, _LEAST_ROOM, 1.0))
        slopes = np.nan_to_num(found.jacobian[:, rows, d:]) * room[:, None] / sizes[:, None]
        a = confine(controls, a - room * np.matvec(np.linalg.pinv(slopes), misses))
    return a
