"""Find jumps of the model whose time depends on the solution.

The costate jumps there, which these equations know nothing of, so they solve another problem.
A jump in time that a choice moves is left to `corners.py`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.arguments import Array
from ..._calculus.tape import STEPS
from ..._model.model import Model
from ..._model.resolution import event_times
from ..accuracy.estimate import ArcEstimate

_BISECTIONS = 12
# A change that keeps this share of itself over those is a jump, unless it is under the second.
_JUMP_SHARE, _MIN_JUMP = 0.05, 1e-6
# Just before and just after a time, as factors.
_SIDES = np.array([1 - 1e-9, 1 + 1e-9])
# A constraint within this share of its scale counts as active.
_ACTIVE_SHARE = 1e-3
# A state within this share of its scale of that at an end of the arc is at that end.
_EDGE_TOLERANCE = 1e-4


def jump_time(estimate: ArcEstimate) -> float | None:
    """When the trajectory crosses such a step in the dynamics or the cost, if it does."""
    model, t, path = estimate.system.model, estimate.system.times, estimate.point.path
    d = model.states
    if not model.arc.stage.may_use(STEPS, range(d)) or len(t) < 2:
        return None
    # A window may open and close between two stages, so the tape is asked where it flips.
    flips = _flips_along(estimate)
    times = np.hstack([[t[:-1], t[1:]], np.outer(_SIDES, flips)])
    x = np.hstack(
        [
            [estimate.point.at.x[:-1], estimate.point.at.x[1:]],
            path(times[:, len(t) - 1 :])[:, :, :d],
        ]
    )
    a = np.vstack([estimate.stage_controls[:-1], estimate.control(flips)])
    ends, jumps = _narrowed(model, a, np.dstack([x, times[[0, 0]]]))
    if model.arc.repeats:  # An event may well lead across.
        jumps &= np.equal(*event_times(model)[0].searchsorted(times))
    # A junction's conditions take up a jump at the very start or end of the arc.
    for edge, is_next in ((0, times[0] <= t[0]), (-1, times[1] >= t[-1])):
        apart = np.abs(ends[:, :, :d] - estimate.point.states[edge]) / model.scales.state
        jumps &= ~(is_next & (apart.max(axis=2).min(axis=0) < _EDGE_TOLERANCE))
    return float(times[0, jumps.argmax()]) if jumps.any() else None


def _values(model: Model, a: Array, points: Array) -> Array:
    """The scaled model (n, k) at the points (x, t), of shape (n, d + 1)."""
    drift, cost, rows = model.values(points[:, :-1], a, points[:, -1])
    rates = np.column_stack([drift / model.scales.state, cost / model.scales.cost]) * model.span
    # A constraint's jump matters only if it is active on one side.
    return np.hstack([rates, np.maximum(rows / model.scales.rows[: rows.shape[1]], -_ACTIVE_SHARE)])


def _narrowed(model: Model, a: Array, ends: Array) -> tuple[Array, Array]:
    """Bisect between `ends` (2, n, d + 1): the new ends, and whether a jump lies between them."""
    # Towards the larger change. A slope's change shrinks with the gap; a step's does not.
    (before, after), (low, high) = ends, (_values(model, a, each) for each in ends)
    first = np.abs(high - low).max(axis=1)
    for _ in range(_BISECTIONS):
        middle = (before + after) / 2
        found = _values(model, a, middle)
        left = (np.abs(found - low).max(axis=1) > np.abs(high - found).max(axis=1))[:, None]
        before, low = np.where(left, before, middle), np.where(left, low, found)
        after, high = np.where(left, middle, after), np.where(left, found, high)
    jumps = np.abs(high - low).max(axis=1) > np.maximum(_JUMP_SHARE * first, _MIN_JUMP)
    return np.array([before, after]), jumps


def _flips_along(estimate: ArcEstimate) -> Array:
    """When a step that the controls do not enter is known to flip along the trajectory."""
    model, path = estimate.system.model, estimate.point.path
    d, m = model.states, model.controls.size

    def inputs_at(t: Array) -> list[Any]:
        return [*path(t)[:, :d].T, *model.centre, t, *model.constants]

    return model.arc.stage.flips(STEPS, inputs_at, model.span, range(d, d + m))
