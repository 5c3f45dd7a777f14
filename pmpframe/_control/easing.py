"""Let a plan start outside its constraints on the state, and lead it back inside.

Such a constraint c ≤ 0 becomes c ≤ E(t). E starts just above c, at a rate that the controls can
match, and returns to zero like a critically damped spring. Moving the measured state inside instead
would hide the violation, and noise could then carry the plant ever further out.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array
from .._reduction.constraints import between
from .._reduction.outline import outlines, probe_points, users_of
from .._statement.geometry import sample
from .._statement.parts import Motion, calls_of, offered_by, state_limits
from .._statement.problem import Problem
from .._statement.sampled import Hold
from .._statement.signatures import ALGEBRAIC, ALONG, keywords_of
from .._statement.unknowns import entries

# E's time constant, as a share of the duration.
_RETURN = 0.05
# Its start as a multiple of the violation: if a control acts on c's rate, and if none does. Then
# the first instants cannot be steered, and need some room.
_STEERED, _UNSTEERED = 1 + 1e-9, 1.05
# E starts to fall no faster than this share of what the controls can do.
_EFFORT = 0.5
# So many controls are tried, for a step of this share of the duration. One without bounds is tried
# at this many times its usual size.
_TRIED, _STEP, _BOLD = 8, 1e-6, 10.0
# E lies this share above a course that it is to cover.
_COVER = 0.05


class Course(NamedTuple):
    """States (n, d) at some `times` (n,)."""

    times: Array
    states: Array


def eased(
    motion: Motion,
    x: Array,
    t: float,
    usual: Array,
    parameters: Mapping[str, Any],
    hold: Hold | None = None,
    course: Course | None = None,
) -> dict[str, Any]:
    """The changes that let `motion` start from x at time t. There are none if x is inside.

    `usual` (m,) is a likely control, and `parameters` have their present values. A `hold` may
    limit the first control. With a `course`, they let the state follow that too.
    """
    root = motion.algebraic
    if motion.path_constraints is motion.state_bounds is None and not (root and root.is_bounded):
        return {}
    declared = [*parameters, *offered_by(motion)]
    traced, given = _rows(motion, x.size, declared), _giving(motion, x, t, parameters)

    def rows(x: Array, a: Array, t: float) -> list[Any]:
        return traced(x, a, t, **given(x, a, t))

    if course is None and all(row <= 0 for row in rows(x, usual, t)):
        return {}
    tried = np.array([usual, *sample(motion.controls, _TRIED, _BOLD * (1 + np.abs(usual)))])
    now = np.array([rows(x, a, t) for a in tried], dtype=float)
    # A row that involves the control is the solver's to meet.
    of_states = (now == now[0]).all(axis=0)
    heights = np.where(of_states, np.maximum(now[0], 0.0), 0.0)
    if hold is not None and hold.previous is not None:
        tried = tried.clip(hold.previous - hold.max_move, hold.previous + hold.max_move)
    duration = float(entries(motion.horizon).guess)
    step, lasts = _STEP * duration, np.full(len(heights), _RETURN * duration)
    rates = _taking_all(motion.dynamics or (lambda x, a, t: 0 * x), "dynamics", declared)
    moved = ((x + step * np.ravel(rates(x, a, t, **given(x, a, t))), a) for a in tried)
    soon = np.array([rows(y, a, t + step) for y, a in moved], dtype=float)
    speeds = np.nan_to_num((soon - now) / step)
    least = speeds.min(axis=0)
    heights *= np.where(np.ptp(speeds, axis=0) > heights / lasts, _STEERED, _UNSTEERED)
    slopes = np.maximum(np.maximum(least, _EFFORT * least) + heights / lasts, 0.0) * (heights > 0)
    if course is not None:
        points = zip(course.states, course.times, strict=True)
        along = np.array([rows(y, usual, time) for y, time in points], dtype=float)
        for i in np.flatnonzero(of_states):
            own = heights[i], slopes[i], lasts[i]
            heights[i], slopes[i], lasts[i] = _covering(*own, course.times - t, along[:, i])
    if not heights.any():
        return {}

    def path_constraints(x: Any, a: Any, time: Any, **named: Any) -> Any:
        each = zip(traced(x, a, time, **named), heights, slopes, lasts, strict=True)
        return [
            row - (height + slope * (time - t)) * np.exp((t - time) / lasting) if height else row
            for row, height, slope, lasting in each
        ]

    unbounded = root and attrs.evolve(root, lower=None, upper=None)
    return {"path_constraints": path_constraints, "state_bounds": None, "algebraic": unbounded}


def _giving(
    motion: Motion, x: Array, t: float, parameters: Mapping[str, Any]
) -> Callable[[Array, Array, float], Mapping[str, Any]]:
    """(x, a, t) ↦ what its functions may name there, if it starts from this x at this time."""
    if (own := motion.algebraic) is None:
        return lambda *_: parameters
    from .._reduction.elimination import Elimination

    names = calls_of(motion)["algebraic"].keywords("algebraic", parameters)
    alone = Problem(
        dynamics=lambda x, a, t: x,
        algebraic=own,
        initial_state=x,
        start_time=t,
        horizon=entries(motion.horizon).guess,
        controls=motion.controls,
        parameters={name: parameters[name] for name in names},
    )
    (outline,) = outlines(alone)
    # The solve warns if it cannot be traced.
    roots = Elimination(outline, users_of(outline, probe_points(alone))["algebraic"], {""})
    return lambda x, a, t: {**parameters, ALGEBRAIC: roots.at(x, a, t, parameters)}


def _covering(
    height: float, slope: float, lasts: float, times: Array, row: Array
) -> tuple[float, float, float]:
    """Those three of E, raised where they must be for it to cover a `row` at these `times`."""
    excess = row - (height + slope * times) * np.exp(-times / lasts)
    if not (peak := excess.max()) > 0:
        return height, slope, lasts
    over = excess > _COVER * peak
    height, lasts = height + _COVER * peak, max(lasts, times[over].max() / 2)
    needed = ((row[over] + _COVER * peak) * np.exp(times[over] / lasts) - height) / times[over]
    return height, max(slope, needed.max()), lasts


def _taking_all(function: Any, role: str, declared: Sequence[str]) -> Callable[..., Any]:
    names = keywords_of(function, role, ALONG, declared)
    return lambda x, a, t, **given: function(x, a, t, **{name: given[name] for name in names})


def _rows(motion: Motion, states: int, declared: Sequence[str]) -> Callable[..., list[Any]]:
    """The path constraints and then the bounds, as the reduction orders them."""
    own, bounds = motion.path_constraints, between(*state_limits(motion, states))
    called = own and _taking_all(own, "path_constraints", declared)
    limits = between(motion.algebraic.lower, motion.algebraic.upper) if motion.algebraic else []

    def rows(x: Any, a: Any, t: Any, **given: Any) -> list[Any]:
        stated = list(np.ravel(called(x, a, t, **given))) if called else []
        stated += [sign * (x[i] - level) for i, sign, level in bounds]
        return stated + [sign * (given[ALGEBRAIC][i] - level) for i, sign, level in limits]

    return rows
