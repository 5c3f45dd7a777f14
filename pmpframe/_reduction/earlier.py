"""An earlier solution as a start for this problem, which may be stated differently."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.curve import Curve, even_points, times_in
from .._base.errors import ProblemError
from .._form.arc import Arc
from .._form.assembly import passed_on
from .._form.scales import Scales, fit
from .._form.trajectory import Trajectory
from .._statement.parts import Motion, calls_of, numbers_in
from .._statement.phases import Statement, phases_of
from .._statement.problem import supplied_calls
from .._statement.signatures import START
from .._statement.unknowns import Free, entries
from .layout import CLOCK, HORIZON, Layout, labels_of, parameter_labels
from .phase_solution import PhaseSolution
from .reduction import Reduction

# The scales still serve if a horizon or a parameter has changed by less than this factor, and the
# initial state by less than this share of its scale.
_FACTOR, _SHARE = 2.0, 0.3


def require_alike(reduction: Reduction, old: Sequence[PhaseSolution]) -> None:
    """Raise `ProblemError` unless `old` has this problem's phases, states and controls."""
    if len(old) != len(reduction.layouts):
        raise ProblemError(
            f"The solution has {len(old)} phases, but the problem has {len(reduction.layouts)}. "
            "Use a like solution, or a Guess."
        )
    for layout, phase in zip(reduction.layouts, old, strict=True):
        was = phase.frame.offset.size, phase.controls.size
        now = layout.size, layout.outline.problem.controls.size
        if was != now:
            raise ProblemError(
                f"The guess has {was[0]} states and {was[1]} controls, but "
                f"{layout.outline.prefix[:-1] or 'the problem'} has {now[0]} and {now[1]}. Use a "
                "like solution, or a Guess."
            )


def trajectories(
    reduction: Reduction,
    old: Sequence[PhaseSolution],
    parameters: Mapping[str, Array],
    starts: Sequence[Array],
) -> list[Trajectory]:
    """The phases of `old`, which had these `parameters`, in the states of this problem's arcs.

    What it does not tell, or tells outside the bounds, comes from each arc's entry of `starts`.
    """
    require_alike(reduction, old)
    known = {
        label: number
        for name, value in parameters.items()
        for label, number in zip(parameter_labels(name, value), np.ravel(value), strict=True)
    }
    found, given = [], starts[0]
    for layout, arc, phase, start in zip(
        reduction.layouts, reduction.chain.arcs, old, starts, strict=True
    ):
        known |= zip(phase.frame.labels, phase.trajectory.first, strict=False)
        known |= {
            CLOCK: phase.start_time,
            HORIZON: phase.horizon - (layout.pin.fixed if layout.pin else 0.0),
        }
        began = phase.frame.state(phase.trajectory.first)
        known |= zip(labels_of(START, layout.size), began, strict=True)
        x = np.where(np.isfinite(given[: arc.given]), given[: arc.given], start[: arc.given])
        x = np.concatenate([x, start[arc.given :]])
        for i, (label, choice) in enumerate(layout.choices.items(), arc.given):
            if choice.lower < known.get(label, np.nan) < choice.upper:
                x[i] = known[label]
        found.append(_restated(layout, arc, phase, x))
        if arc.junction.onward:
            given = passed_on(arc, found[-1].path.last[: arc.states], np.nan)
    return found


def _restated(layout: Layout, arc: Arc, phase: PhaseSolution, x: Array) -> Trajectory:
    """The phase's trajectory with this arc's states, of which the constant ones are those of x."""
    own, labels, d = phase.trajectory, phase.frame.labels, arc.states
    # The start, before any event, is restated along with the rest as one more interval.
    before = np.concatenate([own.path.coefficients, 0 * own.path.coefficients[:1]])
    before[-1, 0] = own.first
    now = np.zeros((*before.shape[:2], 2 * d))
    for i, label in enumerate(labels):
        if (place := layout.places.get(label, d)) < d:
            now[:, :, place::d] = before[:, :, i :: len(labels)]
    now[:, 0, : layout.size] += phase.frame.offset - layout.offset(x)
    now[:, :, arc.moving : d] = 0.0
    now[:, 0, arc.moving : d] = x[arc.moving :]
    now, start = now[:-1], now[-1, 0] if arc.repeats else None
    fits = own.multipliers.size == arc.junction.targets
    multipliers = own.multipliers if fits else np.zeros(arc.junction.targets)
    # A solve that never had an iterate has no column for a control that only the arc has.
    control = own.control.coefficients if phase.controls.size else np.zeros((len(now), 1, 1))
    if layout.is_held:
        now[:, :, layout.held] = 0.0
        now[:, 0, layout.held] = own.control(times_in(own.path.mesh, even_points(1))[:, 0])
        control = np.zeros((len(control), 1, 1))
    path = Curve(own.path.mesh, now)
    return attrs.evolve(
        own,
        path=path,
        control=Curve(own.control.mesh, control),
        multipliers=multipliers,
        start=start,
    )


def fitting_scales(reduction: Reduction, old: Sequence[PhaseSolution]) -> list[Scales] | None:
    """The scales of `old`, if it has some for everything on these arcs."""
    scales = [phase.trajectory.scales for phase in old if phase.trajectory.scales is not None]
    arcs = reduction.chain.arcs
    return scales if len(scales) == len(arcs) and all(map(fit, scales, arcs)) else None


def inherited_scales(
    reduction: Reduction, was: Statement, old: Sequence[PhaseSolution]
) -> list[Scales] | None:
    """The scales of `old`, if it solved `was`, and that is this problem with nearby numbers."""
    # The same functions may have read other data this time, and so have other rows.
    problem, scales = reduction.problem, fitting_scales(reduction, old)
    before, after = numbers_in(was.parameters), numbers_in(problem.parameters)
    if scales is None or before.keys() != after.keys():
        return None
    pairs: list[Any] = [(before[name], now, None) for name, now in after.items()]
    pairs.append(
        (
            was.initial_state,
            problem.initial_state,
            _SHARE * scales[0].state[: was.initial_state.size],
        )
    )
    alike = all(map(_same_motion, phases_of(was), phases_of(problem)))
    return scales if alike and all(_near(*pair) for pair in pairs) else None


def _same_motion(was: Motion, now: Motion) -> bool:
    def identities(motion: Motion) -> list[int]:
        calls = (calls_of(motion) | supplied_calls(motion)).values()
        others = motion.controls, motion.state_bounds, getattr(motion, "reset", None)
        return list(map(id, (*(call.function for call in calls), *others)))

    if identities(was) != identities(now):
        return False
    if isinstance(was.horizon, Free) or isinstance(now.horizon, Free):
        return was.horizon == now.horizon
    return 1 / _FACTOR < was.horizon / now.horizon < _FACTOR


def _near(was: Any, now: Any, room: Array | None) -> bool:
    before, after = entries(was), entries(now)
    if before.unknown.tolist() != after.unknown.tolist():
        return False
    room = np.abs(after.guess) / _FACTOR if room is None else room
    return bool((np.abs(before.guess - after.guess) <= room).all())
