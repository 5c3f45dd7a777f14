"""Integrate the user's own functions under a piecewise polynomial control, to near round-off."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate

from ..._base.arguments import Array
from ..._base.curve import Curve, times_in
from ..._calculus.calls import Undefined, tabulate
from ..._model.equalities import onto_equalities
from ..._model.model import Model
from ..._model.resolution import path_peaks
from ..._statement.controls import ConvexSet
from ..._statement.geometry import confine
from .agenda import Agenda

# Each method with its tolerance and its most steps. A later one serves a piece that is stiff, or
# whose data are too noisy for the one before. LSODA would be quicker, but is not safe in threads.
_METHODS = (
    (integrate.DOP853, 1e-12, 60),
    (integrate.Radau, 1e-11, 1000),
    (integrate.DOP853, 1e-6, 60),
    (integrate.Radau, 1e-6, 20_000),
)
_TRIAL_STEPS = 8
# The cost is rounded up by this many times the integrator's tolerance, and by this share of the
# terminal cost.
_TOLERANCES, _ROUND_OFF = 10, 1e-11
# The absolute tolerance is the relative one times this share of each scale.
_SMALL = 1e-2
# Path constraints are read at so many points of each step. They lie just inside its ends, where a
# constraint that holds for a while begins and stops.
_READINGS = np.clip(np.linspace(0, 1, 32), 1e-9, 1 - 1e-9)
_POINTS = (1 - np.cos(np.linspace(0, np.pi, 8))) / 2


class Simulation(NamedTuple):
    """One run along an arc, and through its junction, which gives the states `onward`.

    `violation` is the largest miss of a constraint as a share of its scale.
    """

    cost: float
    violation: float
    terminal_violation: float
    path_violation: float
    nodes: Array
    state: Curve
    control: Curve
    onward: Array


def simulate(
    model: Model, start: Array, control: Curve, correction: Callable[[int, Array], Array]
) -> Simulation:
    """Run from `start`. `correction(n, x_n)` is added to the control on piece n."""
    d, mesh, scales = model.states, control.mesh, model.scales
    coefficients, nodes = control.coefficients.copy(), np.full((len(mesh), d + 1), np.nan)
    nodes[0], times, samples = np.append(start, 0.0), [0.0], []
    allowance, agenda, at_events = 0.0, Agenda(model, mesh), np.zeros(2)
    for n in range(len(mesh) - 1):
        coefficients[n, 0] += correction(n, nodes[n, :d])
        if model.arc.hold and not agenda.sets[n]:
            coefficients[n] = coefficients[n - 1]
        x, cost, missed = agenda.act(n, nodes[n, :d], coefficients[n, 0])
        at_events = np.maximum(at_events, missed)
        own = np.zeros((1, 1)) if model.arc.hold else coefficients[n]
        steps, rtol = _piece(model, mesh[n], mesh[n + 1], own, np.append(x, nodes[n, d] + cost))
        if steps is None:
            times.append(mesh[-1])
            samples.append(np.full((len(_POINTS), d + 1), np.nan))
            break
        times += [end for end, _ in steps]
        samples += [values for _, values in steps]
        nodes[n + 1] = samples[-1][-1]
        allowance = max(allowance, _TOLERANCES * rtol * (abs(nodes[n + 1, d]) + scales.cost))
    state = Curve.through(np.array(times), _POINTS, np.array(samples)[:, :, :d])
    applied, junction = Curve(mesh, coefficients), model.arc.junction
    x, cost, missed = agenda.act(len(mesh) - 1, nodes[-1, :d], coefficients[-1, 0])
    at_events = np.maximum(at_events, missed)
    last = np.concatenate([x, [model.span], model.constants])
    end = tabulate(junction.pointwise, last[None], len(junction.names))[0]
    on_arc = Curve(mesh, 0 * coefficients[..., :1]) if model.arc.hold else applied
    rows = _path_rows(model, state, on_arc)
    targets = np.abs(junction.misses(end[1 : 1 + junction.targets]))
    cost += nodes[-1, d] + end[0] + allowance + _ROUND_OFF * abs(end[0])
    misses = np.concatenate(
        [targets / scales.targets, rows / scales.rows[: len(rows)], at_events[1:]]
    )
    found = (
        cost,
        misses.max(initial=0.0),
        targets.max(initial=0.0),
        np.append(rows, at_events[0]).max(),
    )
    cost, violation, terminal, path = (float(np.inf if np.isnan(each) else each) for each in found)
    return Simulation(
        cost, violation, terminal, path, nodes[:, :d], state, applied, end[1 + junction.targets :]
    )


def _piece(
    model: Model, start: float, end: float, coefficients: Array, state: Array
) -> tuple[list[tuple[float, Array]] | None, float]:
    """Each step's end and (x, cost) at its `_POINTS`, or None on failure; and the tolerance."""
    controls, d, powers = model.controls, model.states, np.arange(len(coefficients))
    lower, upper = controls.lower, controls.upper

    def rates(t: float, y: Array) -> Any:
        a = ((t - start) / (end - start)) ** powers @ coefficients
        a = confine(controls, a) if isinstance(controls, ConvexSet) else a.clip(lower, upper)
        # Just inside the piece, so that data which jump at its ends are read on the right side.
        time = min(max(t, np.nextafter(start, end)), np.nextafter(end, start), model.arc.last_time)
        if model.arc.equalities.size and not model.arc.hold:
            a = onto_equalities(model, y[None, :d], a[None], np.array([time]))[0]
        inputs = np.concatenate([y[:d], a, [time], model.constants])
        try:
            return model.arc.pointwise(inputs)[: d + 1]
        except Undefined:
            return np.full(d + 1, np.nan)

    if not np.isfinite(rates(start, state)).all():
        return None, np.inf
    sizes = _SMALL * np.append(model.scales.state, model.scales.cost)
    for method, rtol, most in _METHODS:
        first = end - start if method is integrate.DOP853 else None
        stepper = method(rates, start, state, end, rtol=rtol, atol=rtol * sizes, first_step=first)
        steps: list[tuple[float, Array]] = []
        while stepper.status == "running" and len(steps) < most and _advanced(stepper):
            inside = stepper.t_old + (stepper.t - stepper.t_old) * _POINTS[:-1]
            steps.append((stepper.t, np.vstack([stepper.dense_output()(inside).T, stepper.y])))
            # On a stiff piece an explicit method crawls from the start, and need not crawl on.
            pace = (stepper.t - start) / (end - start) * most / len(steps)
            if method is integrate.DOP853 and len(steps) == _TRIAL_STEPS and pace < 0.5:
                break
        if stepper.status == "finished" and np.isfinite(stepper.y).all():
            return steps, rtol
    return None, np.inf


def _advanced(stepper: Any) -> bool:
    try:
        return stepper.step() is None
    except ValueError:  # Radau's factorisation refuses a Jacobian that is not finite.
        return False


@np.errstate(all="ignore")
def applied_control(model: Model, state: Curve, control: Curve, t: Array) -> Array:
    """The control (..., m) that a run applies at times t (...): in its set, on its equalities."""
    if model.arc.hold or not model.arc.equalities.size:
        return confine(model.controls, control(t))
    flat = np.ravel(t)
    found = onto_equalities(model, state(flat), control(flat), flat)
    return found.reshape(*np.shape(t), model.controls.size)


def _path_rows(model: Model, state: Curve, control: Curve) -> Array:
    """The largest value of each path constraint, from points in each step and a close search."""
    if not model.arc.paths:
        return np.zeros(0)

    applied = partial(applied_control, model, state, control)
    t = times_in(state.mesh, _READINGS)
    rows = model.values(state.at(_READINGS), applied(t), t)[2]
    highest, peaks = (
        rows[:, :, : model.arc.paths].max(axis=(0, 1)),
        path_peaks(model, state, applied),
    )
    np.maximum.at(highest, peaks.rows, peaks.heights)
    return highest
