"""Rough trajectories, by sweeps in time. They only have to be good enough to start from.

A list holds an entry for each arc of the chain.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve, interpolate, subdivide
from ..._calculus.calls import tabulate
from ..._form.assembly import passed_on
from ..._form.scales import Samples, Scales, measure_scales, stage_slopes
from ..._library import binding
from ..._model.model import Model
from ..._protocols.step import Iterate
from ..._protocols.strategy import Sketch
from ..equations.arc_point import ArcPoint
from ..equations.system import ArcSystem, System

# The sweeps loop in Python, so their length is capped.
_MAX_STEPS = 400
# A state that has grown or moved by this many times its scale has blown up.
_BLOW_UP_RATIO = 1e4
# The integrator's first and longest steps, as shares of the span.
_FIRST_STEP, _MAX_STEP = 1 / 50, 1 / 8
# To get half the way, explicit steps are needed once in so many time constants of the whole.
_STABLE_PACE = 5.0


class Care(NamedTuple):
    """The integrator's `tolerance`, its `shortest` step as a share of the span, and its `steps`.

    After so many `explicit` ones, implicit ones take over if half the way is still ahead.
    """

    tolerance: float
    shortest: float = 1e-8
    explicit: int = 100
    steps: int = _MAX_STEPS


# The second is for when the first lets it step over a pole.
_CARES = (Care(1e-2), Care(1e-4))


class Sweep(NamedTuple):
    """States (k, d) and controls (k, m) at `times` (k,). An integrator took these `steps`.

    If those were dear, `course` gives the states at other times without them.
    """

    times: Array
    states: Array
    controls: Array
    steps: Array = np.zeros(1)
    course: Callable[[Array], Array] | None = None


def grid(system: ArcSystem) -> Array:
    """Times for a sweep: the mesh itself for a first-order scheme, else a finer one."""
    times = subdivide(system.mesh, np.full(len(system.steps), system.scheme.order))
    return times if len(times) <= _MAX_STEPS else np.linspace(0, times[-1], _MAX_STEPS)


def centred(model: Model, times: Array) -> Array:
    """The middle control at these times, shape (k, m)."""
    return np.tile(model.centre, (len(times), 1))


def in_turn(models: Sequence[Model], sweep: Callable[[int, Array], Sweep]) -> list[Sweep]:
    """`sweep(k, start)` for each arc k, from where the one before has led."""
    found: list[Sweep] = []
    for k, model in enumerate(models):
        start, given = model.initial_state.copy(), model.arc.given
        if found:
            start[:given] = passed_on(models[k - 1].arc, found[-1].states[-1], start[:given])
        found.append(sweep(k, start))
    return found


def forward(
    model: Model, start: Array, times: Array, drift: Callable[[int, Array], Array]
) -> Array:
    """Integrate x' = drift(n, x). The state is held where it would blow up or be undefined."""
    states = np.tile(start, (len(times), 1))
    for n, step in enumerate(np.diff(times)):
        moved = states[n] + step * drift(n, states[n])
        sane = (np.abs(moved - start) <= _BLOW_UP_RATIO * model.scales.state).all()
        states[n + 1] = moved if sane else states[n]
    return states


def simulate(model: Model, start: Array, times: Array, controls: Array) -> Sweep:
    """The trajectory under the controls (k, m), to a percent. It is held from where that fails."""
    for care in _CARES:
        sweep = integrated(model, start, times, controls, care)
        if model.arc.domain.pole_after(sweep.states, times) is None:
            break
    return sweep


def integrated(model: Model, start: Array, times: Array, controls: Array, care: Care) -> Sweep:
    """The same with any care. Errors count relative to each state plus its scale."""
    stage, span = model.arc.stage, times[-1]
    if stage.is_fed or not stage.plan(0):
        return _by_scipy(model, start, times, controls, care)
    plans = stage.plan(stage.variables), stage.plan(0)
    steps = _FIRST_STEP * span, _MAX_STEP * span, care.shortest * span, care.explicit, care.steps
    given = model.constants, start, model.scales.state, times, controls
    states, taken = binding.integrated(
        *plans, *given, (model.arc.last_time, care.tolerance, *steps)
    )
    return Sweep(times, states, controls, taken)


def _by_scipy(model: Model, start: Array, times: Array, controls: Array, care: Care) -> Sweep:
    """For the functions that the library cannot run."""
    from scipy.integrate import BDF, RK23

    d, constants, steady = model.states, model.constants, (controls == controls[0]).all()

    def control(t: float) -> Array:
        return controls[0] if steady else interpolate(times, controls, np.array(t))

    def rates(t: float, x: Array) -> Any:
        inputs = np.concatenate([x, control(t), [min(t, model.arc.last_time)], constants])
        return tabulate(model.arc.pointwise, inputs[None], d + 1 + model.arc.rows)[0, :d]

    def slopes(t: float, x: Array) -> Array:
        found = stage_slopes(
            model.arc, np.append(x, control(t))[None], np.array([t]), model.typical
        )
        return np.nan_to_num(found.jacobian[0, :d, :d], posinf=0.0, neginf=0.0)

    def course(times: Array) -> Array:
        states = np.tile(start, (len(times), 1))
        for piece, (first, last) in zip(
            pieces, pairwise(times.searchsorted(steps, side="right")), strict=True
        ):
            if last > first:
                states[first:last] = piece(times[first:last]).T
                states[last:] = states[last - 1]
        return states

    span, steps, pieces = times[-1], [0.0], list[Any]()
    if not np.isfinite(rates(0.0, start)).all():
        return Sweep(times, course(times), controls)
    limits = span, _MAX_STEP * span, care.tolerance, care.tolerance * model.scales.state
    stepper = RK23(rates, 0.0, start, *limits, first_step=_FIRST_STEP * span)
    # Each call is dear here, so explicit steps that are sure to fall short are not even tried.
    explicit = care.explicit * (model.scales.pace < _STABLE_PACE * care.explicit)
    for count in range(care.steps):
        if count == explicit and stepper.t < span / 2:  # It seems to be stiff.
            stepper = BDF(rates, stepper.t, stepper.y, *limits, jac=slopes)
        with suppress(ValueError):  # SciPy's word for a matrix that is not finite.
            stepper.step()
        if stepper.t - steps[-1] < care.shortest * span:
            break
        steps.append(stepper.t)
        pieces.append(stepper.dense_output())
        if stepper.status != "running":
            break
    return Sweep(times, course(times), controls, np.array(steps), course)


def under(
    system: System, controls: Callable[[Model, Array], Array], known: Sequence[Sweep] = ()
) -> list[Sweep]:
    """The trajectory under `controls(model, times)`, which sees each model as `averaged`.

    The same may be `known` on another mesh.
    """

    def sweep(k: int, start: Array) -> Sweep:
        model, times = system.models[k], grid(system.arcs[k])
        own = controls(model.averaged, times)
        if known and (course := known[k].course):
            return held(model, Sweep(times, course(times), own, known[k].steps))
        return held(model, simulate(model.averaged, start, times, own))

    return in_turn(system.models, sweep)


def held(model: Model, sweep: Sweep) -> Sweep:
    """A sweep of the `averaged` model, in the terms of the model itself."""
    if not model.arc.hold:
        return sweep
    sweep.states[:, model.arc.held] = sweep.controls
    return sweep._replace(controls=centred(model, sweep.times))


def runs_away(system: System, swept: Sequence[Sweep]) -> bool:
    """Whether the dynamics are unstable along it. A state that starts at zero gives no measure."""

    def on_arc(model: Model, sweep: Sweep) -> bool:
        bound = _BLOW_UP_RATIO * np.maximum(np.abs(model.initial_state), model.scales.state)
        return bool((np.abs(sweep.states) > bound)[:, model.initial_state != 0].any())

    return any(map(on_arc, system.models, swept))


def steered(system: ArcSystem, start: Array, costates: Array) -> Sweep:
    """The paper's forward sweep: integrate x' = ∂H_δ/∂p, with these costates on the `grid`."""
    model, times = system.model, grid(system)

    def drift(n: int, x: Array) -> Array:
        found = system.smoother.evaluate(model, costates[n + 1, None], x[None], times[n, None])
        return found.gradient[0, model.states :]

    return Sweep(times, forward(model, start, times, drift), centred(model, times))


def end_costate(model: Model, x: Array, later: Array) -> Array:
    """The costate with which the arc ends at x, if the next begins with the costate `later`."""
    weights = np.concatenate([[1.0], model.held_at(x)[0], later[: model.arc.junction.onward]])
    slopes = model.terminal(x).jacobian
    return weights @ np.where(np.isfinite(slopes), slopes, 0.0)


def at_rest(system: System) -> Iterate:
    """The state stays where it starts, and the costate is the terminal cost's gradient there."""
    found, costate = [], np.zeros(0)
    for arc in reversed(system.arcs):
        costate = end_costate(arc.model, arc.model.initial_state, costate)
        y = np.concatenate([arc.model.initial_state, costate])
        found.append(arc.sample(partial(_held, y)))
    return tuple(found[::-1])


def _held(y: Array, t: Array) -> Array:
    return np.zeros((*t.shape, 1)) + y


def sketch_of(point: ArcPoint) -> Sketch:
    """Its trajectory on the `grid`."""
    times = grid(point.system)
    p, x = point.system.split(point.path(times))
    return Sketch(times, x, interpolate(point.system.times, point.controls, times), p)


def adjoint(models: Sequence[Model], sweeps: Sequence[Sweep]) -> list[Curve]:
    """y along `sweeps`, with the costate that measures the cost of their controls."""
    found, later = [], np.zeros(0)
    for model, (times, states, controls, *_) in zip(models[::-1], sweeps[::-1], strict=True):
        d, costates, steps = model.states, np.zeros_like(states), np.diff(times)
        # The sweep may be far from feasible, so the penalty is left out.
        stage = stage_slopes(model.arc, np.hstack([states, controls]), times, model.typical)
        slopes = np.nan_to_num(stage.jacobian[1:, :, :d])
        costates[-1] = end_costate(model, states[-1], later)
        # Implicit steps, since the dynamics may be stiff.
        flows = np.linalg.inv(np.eye(d) - steps[:, None, None] * slopes[:, :d])
        pushes = steps[:, None] * slopes[:, d]
        for n in reversed(range(len(steps))):
            costates[n] = (costates[n + 1] + pushes[n]) @ flows[n]
        found.append(Curve.linear(times, np.hstack([states, costates])))
        later = costates[0]
    return found[::-1]


def path_of(sweep: Sweep, costates: Array | float = 0.0) -> Curve:
    """y along `sweep`, with these costates."""
    return Curve.linear(sweep.times, np.hstack([sweep.states, costates + 0 * sweep.states]))


def measured(system: System, paths: Sequence[Curve], sweeps: Sequence[Sweep]) -> tuple[Scales, ...]:
    """The scales, grown to what these `paths` of y show under the controls of `sweeps`."""
    samples = [
        Samples(model.arc, path(times), controls, times, np.gradient(times))
        for model, path, (times, _, controls, *_) in zip(system.models, paths, sweeps, strict=True)
    ]
    return measure_scales(samples, system.scales, 1.0)


def following(system: System, paths: Sequence[Curve], sweeps: Sequence[Sweep]) -> Iterate:
    """The iterate along these `paths` of y, with the controls of `sweeps`."""
    controls = [Curve.linear(sweep.times, sweep.controls) for sweep in sweeps]
    return tuple(map(ArcSystem.sample, system.arcs, paths, controls))
