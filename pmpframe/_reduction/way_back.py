"""From what the solver found on each arc to the user's times, names and multipliers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.arguments import Array
from .._base.curve import Curve
from .._base.lazy import Deferred
from .._base.small import runs_of
from .._form.trajectory import Closer, Findings, Gains, Trajectory
from .._statement.controls import Box, ControlSet
from .._statement.geometry import middle
from .._statement.parts import Motion, is_hamiltonian, numbers_in, state_limits
from .._statement.phases import Statement, phases_of
from .._statement.signatures import START
from .._statement.unknowns import Free, entries, has_unknown
from .constraints import Group
from .course import Frame
from .derived import drift, roots, velocities
from .functions import Functions
from .layout import CLOCK, HEIGHT, HORIZON, Layout, labels_of, parameter_labels
from .phase_solution import Active, PhaseSolution
from .reduction import Reduction
from .repeats import ENTRY
from .timetable import HOLD


class Answer(NamedTuple):
    """The parts of a `Solution` that depend on how the problem was stated.

    `unknowns` names the parameters that the solver chose, and "initial_state" if it chose that.
    """

    phases: tuple[PhaseSolution, ...]
    parameters: dict[str, Array]
    parameter_gradient: dict[str, Array]
    initial_state_gradient: Array
    unknowns: tuple[str, ...]


def answer(reduction: Reduction, findings: Sequence[Findings]) -> Answer:
    """The answer that these findings, one for each arc, give."""
    problem, layouts = reduction.problem, reduction.layouts
    findings = [
        layout.pin.released(found, layout.places[HORIZON]) if layout.pin else found
        for layout, found in zip(layouts, findings, strict=True)
    ]
    names = _names(problem, [layout.size for layout in layouts])
    phases = tuple(map(_phase, phases_of(problem), reduction.functions, findings, names))
    values = parameters_at(reduction, [each.trajectory.first for each in findings])
    slopes: dict[str, float] = {}
    for layout, found in zip(layouts, findings, strict=True):
        for label, slope in _slopes(layout, found).items():
            slopes[label] = slopes.get(label, 0.0) + slope
    gradients = {
        name: np.reshape(
            [slopes[label] for label in parameter_labels(name, value)], values[name].shape
        )[()]
        for name, value in numbers_in(problem.parameters).items()
        if findings[0].gradient is not None
    }
    # A start that is chosen has no more effect than its bounds give it.
    costate = findings[0].trajectory.first[len(layouts[0].states) :]
    carried = np.where(entries(problem.initial_state).unknown, 0.0, costate[: layouts[0].size])
    direct = [slopes.get(label, 0.0) for label in labels_of(START, carried.size)]
    return Answer(phases, values, gradients, carried + direct, _unknowns(problem))


def parameters_at(reduction: Reduction, starts: Sequence[Array]) -> dict[str, Array]:
    """The problem's parameters by name, if each arc starts at these states."""
    values: dict[str, Array] = {}
    for layout, x in zip(reduction.layouts, starts, strict=True):
        values |= {name: layout.parameter(x, name) for name in layout.parameters.keys() - values}
    return {name: values[name] for name in numbers_in(reduction.problem.parameters)}


def _unknowns(problem: Statement) -> tuple[str, ...]:
    stated = {"initial_state": problem.initial_state, **numbers_in(problem.parameters)}
    return tuple(name for name, value in stated.items() if has_unknown(value))


def _bound_prices(layout: Layout, found: Findings) -> dict[str, float]:
    """The multiplier of each bound of a choice, by its label among the constants."""
    labels = layout.bounds
    if not labels:
        return {}
    forces = found.forces[:, found.forces.shape[1] - len(labels) :]
    prices = dict(zip(labels, found.trajectory.stage_weights @ forces, strict=True))
    return prices | {f"{side} {HORIZON}": 0.0 for side in _pin_sides(layout)}


def _pin_sides(layout: Layout) -> list[str]:
    """The sides on which a pin bounds the duration, and not the user."""
    horizon = layout.outline.problem.horizon
    return layout.pin.own_bounds(horizon) if layout.pin and isinstance(horizon, Free) else []


def _net(prices: dict[str, float], label: str) -> float:
    return prices.get(f"upper {label}", 0.0) - prices.get(f"lower {label}", 0.0)


def _slopes(layout: Layout, found: Findings) -> dict[str, float]:
    """This arc's share of the value's derivative in each number, were that number fixed."""
    prices = _bound_prices(layout, found)
    slopes = {label: -_net(prices, label) for label in layout.choices}
    if found.gradient is not None:
        slopes |= dict(zip(layout.constants, found.gradient, strict=False))
    return slopes


def _by_argument(groups: Sequence[Group], of_rows: Array) -> dict[str, Array]:
    found: dict[str, Array] = {}
    end = 0
    for group in groups:
        end += len(group.rows)
        own = group.multipliers(of_rows[..., end - len(group.rows) : end])
        found[group.argument] = found[group.argument] + own if group.argument in found else own
    return found


def _phase(
    stated: Motion, functions: Functions, found: Findings, names: dict[str, tuple[str, ...]]
) -> PhaseSolution:
    layout, own, problem = functions.layout, found.trajectory, functions.layout.outline.problem
    frame, prices = Frame.of(layout, own.first, own.event_times), _bound_prices(layout, found)
    forces = _by_argument(functions.paths, _with_entries(functions, found) / frame.unit)
    for i in layout.shifted:  # The bounds of a chosen start may be those of its state.
        for side, sign, limits in zip(
            ("lower", "upper"), (-1, 1), state_limits(problem, layout.size), strict=True
        ):
            if layout.constants.get(label := f"{side} {START}[{i}]") == limits[i]:
                forces["state_bounds"][0, i] += (
                    sign * prices[label] / (frame.unit * own.stage_weights[0])
                )
    times = {label: np.array([_net(prices, label)]) for label in (CLOCK, HORIZON)}
    closer = found.closer or Closer.unsolved(own)
    if layout.outline.legendre:
        moving = partial(velocities, layout.outline.legendre, frame, own, closer)
        closer = closer._replace(
            applied=Deferred(moving), gains=Deferred.of(Gains.nowhere("hamiltonian"))
        )
    return PhaseSolution(
        frame=frame,
        trajectory=own,
        controls=_controls_of(stated, layout.size),
        **names,
        may_chatter=found.relaxed,
        constrained=bool(own.multipliers.size or found.active or any(p.size for p in found.prices)),
        terminal_violation=found.terminal_violation,
        path_violation=max(found.path_violation, drift(functions, own)),
        active_arcs=tuple(map(frame.user_time, found.active[: functions.paths[0].size])),
        active=tuple(_active(functions, found, frame, names)),
        state_limits=np.array(state_limits(problem, layout.size)),
        integrals=own.path.last[layout.integrals],
        prices=_by_argument(functions.targets, own.multipliers)
        | times
        | _of_events(functions, found),
        forces=forces,
        closer=closer,
        algebraic_limits=_algebraic_limits(problem),
        roots=Deferred(layout.elimination and partial(roots, layout, frame, own.first, closer)),
    )


def _controls_of(motion: Motion, states: int) -> ControlSet:
    return Box(np.full(states, -np.inf), np.inf) if is_hamiltonian(motion) else motion.controls


def _algebraic_limits(motion: Motion) -> Array:
    own = motion.algebraic
    return np.zeros((2, 0)) if own is None else np.array([own.lower, own.upper])


def _with_entries(functions: Functions, found: Findings) -> Array:
    """The forces, in which what holds just after an event counts for the stage that follows."""
    forces, own = found.forces, found.trajectory
    for part, prices in zip(functions.parts, found.prices, strict=False):
        if part.name == ENTRY:
            stages = own.stage_times.searchsorted(part.times, side="right")
            forces = forces.copy()
            forces[stages[:, None], part.rows] += prices / own.stage_weights[stages, None]
    return forces


def _of_events(functions: Functions, found: Findings) -> dict[str, Array]:
    """The multipliers (K, k) of the move limits, and of each of the samples' constraints."""
    prices = {}
    for part, own in zip(functions.parts, found.prices, strict=False):
        if part.name == HOLD:
            prices["max_move"] = np.zeros(
                (len(own), functions.layout.outline.problem.controls.size)
            )
            prices["max_move"][:, part.rows] = own[:, ::2] - own[:, 1::2]
        elif part.name != ENTRY and own.size:
            prices[part.name] = own
    return prices


def _pressed(functions: Functions, found: Findings, frame: Frame) -> Iterator[Active]:
    """The move limits and the samples' constraints that hold the solution back."""
    for part, marks in zip(functions.parts, found.pressed, strict=False):
        times = frame.user_time(part.times).tolist()
        for name in dict.fromkeys(part.names if part.name != ENTRY else ()):
            runs = runs_of(np.max(marks[:, np.equal(part.names, name)], axis=1))
            yield from (Active(name, times[first], times[last - 1]) for first, last in runs)


def _active(
    functions: Functions, found: Findings, frame: Frame, names: dict[str, tuple[str, ...]]
) -> Iterator[Active]:
    """The inequalities that hold the solution back: along the way, at the end, and on choices."""
    layout, (stated, bounds, *others, _) = functions.layout, functions.paths
    prefix, states = layout.outline.prefix, names["state_names"]
    named = [(name, -1) for name in stated.names(prefix)]
    named += [
        (f"{states[i]} {'≤' if sign > 0 else '≥'} {level:g}", i) for i, sign, level in bounds.rows
    ]
    for i, sign, level in (row for group in others for row in group.rows):
        named.append((f"{names['algebraic_names'][i]} {'≤' if sign > 0 else '≥'} {level:g}", -1))
    for (name, state), arcs in zip(named, found.active, strict=False):
        yield from (
            Active(name, start, end, state) for start, end in frame.user_time(arcs).tolist()
        )
    yield from _pressed(functions, found, frame)
    if not found.tight:
        return
    # After the stated targets come the rows of terminal kinks, which the user never wrote.
    once = dict(enumerate(name for group in functions.targets for name in group.names(prefix)))
    shown = {
        label: name if np.ndim(entries(value).guess) == 0 else label.removeprefix("parameters.")
        for name, value in numbers_in(layout.outline.problem.parameters).items()
        for label in parameter_labels(name, value)
    }
    unstated = [(side, HORIZON) for side in _pin_sides(layout)]
    for i, (side, label) in enumerate(layout.bounds.values(), len(found.trajectory.multipliers)):
        if (side, label) not in unstated and not label.startswith(HEIGHT):
            once[i] = f"{shown.get(label, label)} on its {side} bound"
    yield from (Active(once[i]) for i in found.tight if i in once)


def _names(problem: Statement, sizes: Sequence[int]) -> list[dict[str, tuple[str, ...]]]:
    """Each phase's labels: its own, or those of the phase before if they fit, or numbers."""
    found: list[dict[str, tuple[str, ...]]] = []
    for phase, states in zip(phases_of(problem), sizes, strict=True):
        names = {}
        for kind, letter, size in (
            ("state_names", "x", states),
            ("control_names", "a", _controls_of(phase, states).size),
            ("algebraic_names", "z", _algebraic_limits(phase).shape[1]),
        ):
            options = (
                getattr(phase.algebraic, "names", None) if letter == "z" else getattr(phase, kind),
                found and found[-1][kind],
                tuple(labels_of(letter, size)),
            )
            names[kind] = next((each for each in options if each and len(each) == size), ())
        found.append(names)
    return found


def blank_answer(problem: Statement, factor: float) -> Answer:
    """For a solve that never had an iterate: all stays at its guess, times `factor`."""
    x, t = entries(problem.initial_state).guess, float(entries(problem.start_time).guess)
    phases, motions = [], phases_of(problem)
    for motion, names in zip(motions, _names(problem, [x.size] * len(motions)), strict=True):
        phases.append(_blank_phase(motion, names, factor * x, t, factor))
        t = phases[-1].final_time
    parameters = {
        name: entries(value).guess[()] for name, value in numbers_in(problem.parameters).items()
    }
    return Answer(tuple(phases), parameters, {}, factor * np.zeros(x.size), _unknowns(problem))


def _blank_phase(
    motion: Motion, names: dict[str, tuple[str, ...]], x: Array, start: float, factor: float
) -> PhaseSolution:
    mesh, controls = np.array([0.0, entries(motion.horizon).guess]), _controls_of(motion, x.size)
    trajectory = Trajectory(
        path=Curve(mesh, np.append(x, 0 * x)[None, None]),
        control=Curve(mesh, factor * middle(controls, np.zeros(controls.size))[None, None]),
        multipliers=np.zeros(0),
        order=0,
        smoother="",
        delta=0.0,
        stage_times=mesh[:1],
        stage_weights=mesh[1:],
    )
    return PhaseSolution(
        frame=Frame(tuple(labels_of("x", x.size)), np.zeros(x.size), start, 1.0, float(mesh[1])),
        trajectory=trajectory,
        controls=controls,
        **names,
        may_chatter=False,
        constrained=False,
        terminal_violation=factor * np.inf,
        path_violation=factor * np.inf,
        active_arcs=(),
        active=(),
        state_limits=np.outer([-1, 1], np.full(x.size, np.inf)),
        integrals=np.zeros(0),
        prices={"terminal_constraints": np.zeros(0)},
        forces={},
        closer=Closer.unsolved(trajectory),
        algebraic_limits=_algebraic_limits(motion),
        roots=Deferred.of(None),
    )
