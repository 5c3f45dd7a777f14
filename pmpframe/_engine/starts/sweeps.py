"""Rough trajectories, by sweeps in time. They only have to be good enough to start from."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve, interpolate, subdivide
from ..._calculus.differences import tabulate
from ..._model.model import Model
from ..._statement.geometry import confine
from ..equations.system import Iterate, System

# The sweeps loop in Python, so their length is capped.
_MOST_STEPS = 400


class Sweep(NamedTuple):
    """States (k, d) and controls (k, m) at `times` (k,)."""

    times: Array
    states: Array
    controls: Array


def grid(system: System) -> Array:
    """Times for a sweep: the mesh itself for a first-order scheme, else a finer one."""
    times = subdivide(system.mesh, np.full(len(system.steps), system.scheme.order))
    return times if len(times) <= _MOST_STEPS else np.linspace(0, times[-1], _MOST_STEPS)


def forward(model: Model, times: Array, drift: Callable[[int, Array], Array]) -> Array:
    """Integrate x' = drift(n, x). The state is held where it would blow up or be undefined."""
    states = np.tile(model.initial_state, (len(times), 1))
    for n, step in enumerate(np.diff(times)):
        moved = states[n] + step * drift(n, states[n])
        sane = (np.abs(moved - model.initial_state) <= 1e4 * model.scales.state).all()
        states[n + 1] = moved if sane else states[n]
    return states


def simulate(model: Model, times: Array, controls: Array) -> Sweep:
    """The trajectory under the controls (k, m), to a percent. It is held from where that fails."""
    from scipy.integrate import RK23

    d, constants, steady = model.states, model._constants, (controls == controls[0]).all()

    def rates(t: float, x: Array) -> Any:
        a = controls[0] if steady else interpolate(times, controls, np.array(t))
        inputs = np.concatenate([x, a, [t], constants])
        return tabulate(model._formulas.stage_at, inputs[None], d + 1 + model._formulas.rows)[0, :d]

    start, span = model.initial_state, times[-1]
    states = np.tile(start, (len(times), 1))
    if not np.isfinite(rates(0.0, start)).all():
        return Sweep(times, states, controls)
    atol = 1e-2 * model.scales.state
    stepper = RK23(rates, 0.0, start, span, span / 8, 1e-2, atol, first_step=span / 50)
    for _ in range(_MOST_STEPS):
        if stepper.status != "running" or stepper.step() or stepper.step_size < 1e-6 * span:
            break
        first, last = times.searchsorted([stepper.t_old, stepper.t], side="right")
        if last > first:
            states[first:last] = stepper.dense_output()(times[first:last]).T
            states[last:] = states[last - 1]
    return Sweep(times, states, controls)


def with_costate(system: System, path: Callable[[Array], Array]) -> Iterate:
    """The paper's forward sweep: keep the costate of `path`, and integrate x' = ∂H_δ/∂p."""
    model, d, times = system.model, system.model.states, grid(system)
    costates = path(times)[:, d:]

    def drift(n: int, x: Array) -> Array:
        found = system.smoother.evaluate(model, costates[n + 1, None], x[None], times[n, None])
        return found.gradient[0, d:]

    return system.sample(Curve.linear(times, np.hstack([forward(model, times, drift), costates])))


def adjoint(model: Model, sweep: Sweep) -> Curve:
    """y along `sweep`, with the costate that measures the cost of its controls."""
    d, (times, states, controls) = model.states, sweep
    costates, steps = np.zeros_like(states), np.diff(times)
    # The sweep may be far from feasible, so the penalty is left out.
    weights = np.zeros((len(times), d + 1 + model._formulas.rows))
    weights[:, d] = 1.0
    where = np.hstack([states, controls]), times, model._constants, weights, model._typical
    slopes = np.nan_to_num(model._formulas.stage.derivatives(*where).jacobian[1:, :, :d])
    costates[-1] = np.nan_to_num(model._terminal(states[-1]).jacobian[0])
    # Implicit steps, since the dynamics may be stiff.
    flows = np.linalg.inv(np.eye(d) - steps[:, None, None] * slopes[:, :d])
    pushes = steps[:, None] * slopes[:, d]
    for n in reversed(range(len(steps))):
        costates[n] = (costates[n + 1] + pushes[n]) @ flows[n]
    return Curve.linear(times, np.hstack([states, costates]))


def regulate(model: Model, free: Sweep) -> Sweep:
    """The paper's Riccati warm start: the trajectory under the regulator linearised on `free`."""
    (times, states, controls), d, scales = free, model.states, model.scales
    found = model.derivatives(np.zeros_like(states), states, controls, times)
    end = model._terminal(states[-1])
    sizes = np.concatenate([scales.state, scales.control])
    # Only the size of each diagonal curvature is kept, so that the regulator always exists.
    curvature = np.abs(found.hessian.diagonal(axis1=1, axis2=2))
    curvature += 1e-2 * scales.cost / (model.span * sizes**2)
    pull = end.jacobian[1:].T * (1e2 * scales.cost / scales.targets**2)
    matrix = np.diag(np.abs(end.hessian.diagonal())) + pull @ end.jacobian[1:]
    vector = end.jacobian[0] + pull @ end.values[1:]
    gains = np.zeros((len(times), controls.shape[1], d + 1))
    for n, step in reversed(list(enumerate(np.diff(times)))):
        flow = np.eye(d, len(sizes)) + step * found.jacobian[n]
        quadratic = step * np.diag(curvature[n]) + flow.T @ matrix @ flow
        linear = step * found.gradient[n] + vector @ flow
        coupling = np.column_stack([quadratic[d:, :d], linear[d:]])
        gains[n] = -np.linalg.solve(quadratic[d:, d:], coupling)
        matrix = quadratic[:d, :d] + quadratic[:d, d:] @ gains[n, :, :d]
        vector = linear[:d] + quadratic[:d, d:] @ gains[n, :, d]
    applied = controls.copy()

    def drift(n: int, x: Array) -> Array:
        applied[n] = confine(model.controls, controls[n] + gains[n] @ np.append(x - states[n], 1))
        return model.values(x, applied[n], times[n])[0]

    return Sweep(times, forward(model, times, drift), applied)
