"""An arc's gains in the user's states and times, and the control law that they give."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.arguments import Array, real_array
from .._base.errors import ProblemError, warn
from .._form.trajectory import Gains
from .._statement.controls import ControlSet, FiniteSet
from .._statement.geometry import confine
from .course import Frame

_AGAIN = "A pmp.Controller solves again instead."
# Saved files hold these keys.
_REASONS = {
    "bang-bang": "the control is bang-bang or singular there, so a disturbance moves its switches "
    f"and not its level. {_AGAIN}",
    "singular": f"a control is singular there, so its answer would be an impulse. {_AGAIN}",
    "constraint": f"a constraint on the state is active there, or about to be. {_AGAIN}",
    "end": "the gain grows without bound just before a fixed end.",
    "hamiltonian": "a Hamiltonian alone has none. Give the problem dynamics and running_cost",
    "mode": "the smoother has none. Solve in the mode 'interior', with this solution as the guess.",
    "unsolved": "the solve did not converge.",
    "failed": "the neighbouring problem could not be solved. Try another rtol.",
    "older": "the file is from a release without gains. Solve again, with it as the guess.",
}


def gain(frame: Frame, gains: Gains, controls: ControlSet, planned: Array, t: Any) -> Array:
    """K (..., m, d) at the user's times (...), at which the control (..., m) is `planned`."""
    own, d = frame.own_time(t), frame.offset.size
    found = np.zeros((*planned.shape, d))
    if not controls.size:
        return found
    if gains.curve is not None:
        found += gains.curve(own).reshape(*planned.shape, len(frame.labels))[..., :d]
    found[(planned == controls.lower) | (planned == controls.upper)] = 0.0
    lacking = np.zeros(own.shape, dtype=bool)
    for start, stop, reason in gains.gaps:
        start, stop = max(start, 0.0), min(stop, frame.span)
        inside = (start <= own) & (own <= stop) if stop < frame.span else start <= own
        if (inside & ~lacking).any():
            start, stop = frame.user_time(np.array([start, stop]))
            warn(f"There is no gain from t = {start:.6g} to {stop:.6g}: {_REASONS[reason]}")
        lacking = lacking | inside
    found[lacking] = np.nan
    return found


def states_like(x: Any, planned: Array) -> Array:
    """x as finite states that can be compared with the `planned` ones, or raise `ProblemError`."""
    found, d = np.atleast_1d(real_array(x, "x")), planned.shape[-1]
    if found.shape[-1] != d or (found.ndim > 1 < planned.ndim and found.shape != planned.shape):
        raise ProblemError(
            f"x has shape {found.shape}. Give {d} numbers, or a row of them for each time."
        )
    if not np.isfinite(found).all():
        raise ProblemError(f"x must be finite, but is {found}.")
    return found


def feedback(controls: ControlSet, state: Array, control: Array, gain: Array, x: Any) -> Array:
    """The control for x, from the planned `state` and `control` and the `gain` there."""
    change = np.matvec(np.where(np.isnan(gain), 0.0, gain), states_like(x, state) - state)
    if isinstance(controls, FiniteSet):  # It has no gain, and its control may be a mean.
        return control + change
    return confine(controls, control + change)
