"""Turn the loop's last state into a `Solution`."""

from __future__ import annotations

from functools import partial
from typing import Any

import attrs
import numpy as np

from .._arguments import Array
from .._controls import FiniteSet
from .._curve import Curve
from .._problem import Problem
from .._solution import Solution
from .._trajectory import Trajectory
from . import arcs
from .estimate import Estimate
from .loop import Loop
from .point import Point
from .starts import at_rest
from .switches import switching_times


def solution_of(loop: Loop, mode: str, status: str, message: str) -> Solution:
    """The best solution so far, or else the last iterate with an infinite error."""
    estimate, problem = loop.best, loop.branches.origin.model.problem
    if estimate is None:
        point = loop.watch.latest or Point(loop.branches.origin, at_rest(loop.branches.origin))
        found = _unsolved(point)
    else:
        point, found = estimate.point, _solved(estimate)
    return Solution(
        status=status,
        message=message,
        mode=mode,
        second_order=loop.second_order,
        multipliers=point.iterate.multipliers,
        terminal_violation=float(np.abs(point.end.values[1:]).max(initial=0.0)),
        history=tuple(loop.journal.records),
        **described(problem),
        **found,
        seconds=loop.watch.seconds,
    )


def described(problem: Problem) -> dict[str, Any]:
    """The attributes that a solution takes from its problem."""
    return {
        "state_names": problem.state_names or _numbered("x", problem.initial_state.size),
        "control_names": problem.control_names or _numbered("a", problem.controls.size),
        "controls": problem.controls,
        "problem": problem,
    }


def without_estimate(value: float, path_violation: float, paths: int) -> dict[str, Any]:
    """The attributes of a solution whose equations were never solved."""
    return {
        "value": value,
        "error_estimate": np.inf,
        "errors": {"time": 0.0, "bundle": 0.0, "smoothing": 0.0, "newton": np.inf},
        "discrete_value": value,
        "relaxed": False,
        "switching_times": np.zeros(0),
        "path_violation": path_violation,
        "active_arcs": (np.zeros((0, 2)),) * paths,
        "parameter_gradient": {},
    }


def _numbered(letter: str, count: int) -> tuple[str, ...]:
    return tuple(f"{letter}[{i}]" for i in range(count))


def _solved(estimate: Estimate) -> dict[str, Any]:
    point, system, unit = estimate.point, estimate.system, estimate.point.time_unit
    relaxed, trajectory = arcs.is_relaxed(estimate), _trajectory(point, estimate.control)
    trajectory, mixture = attrs.evolve(trajectory, narrowed=estimate.narrowed), None
    if estimate.bundled is not None:
        if relaxed or isinstance(system.model.controls, FiniteSet) or system.model._constants.size:
            where = *system.split(point.iterate.stages), system.times
            mixture = estimate.bundled.mixture(system.model, *where)
        kept = relaxed or isinstance(system.model.controls, FiniteSet)
        trajectory = attrs.evolve(
            trajectory, bundle=estimate.bundled.bundle, mixture=mixture if kept else None
        )
    return {
        "value": estimate.value,
        "error_estimate": estimate.error,
        "errors": estimate.errors,
        "discrete_value": estimate.discrete_value,
        "relaxed": relaxed,
        "switching_times": partial(
            switching_times, trajectory, system.model.controls, arcs.blur(estimate)
        ),
        "path_violation": float(estimate.path_values.max(initial=0.0)),
        "active_arcs": tuple(unit * arc for arc in arcs.active_arcs(estimate)),
        "parameter_gradient": _parameter_gradient(estimate, mixture),
        "trajectory": trajectory,
    }


def _unsolved(point: Point) -> dict[str, Any]:
    system, model, a = point.system, point.system.model, point.expansion.smoothed.control
    a = np.tile(model.centre, (len(system.times), 1)) if a is None else a
    means = a.reshape(len(system.steps), -1, a.shape[1]).mean(axis=1, keepdims=True)
    rows = model.values(system.split(point.iterate.stages)[1], a, system.times)[2]
    paths = model._formulas.paths
    found = without_estimate(point.cost, float(rows[:, :paths].max(initial=0.0)), paths)
    return found | {"trajectory": _trajectory(point, Curve(system.mesh, means))}


def _trajectory(point: Point, control: Curve) -> Trajectory:
    system = point.system
    return Trajectory(
        path=point.path,
        control=control,
        states=system.model.problem.initial_state.size,
        time_unit=point.time_unit,
        order=system.scheme.order,
        smoother=type(system.smoother).__name__,
        delta=float(system.smoother.delta),
        stage_times=system.times,
        stage_weights=system.weights,
        inner=point.iterate.inner,
        scales=system.model.scales,
    )


def _parameter_gradient(estimate: Estimate, mixture: Array | None) -> dict[str, Array]:
    """By the envelope theorem: differentiate the Lagrangian with all its unknowns held fixed."""
    system, model, point = estimate.system, estimate.system.model, estimate.point
    if not model.problem.parameters:
        return {}
    (p, x), d, t, weights = (
        system.split(point.iterate.stages),
        model.states,
        system.times,
        system.weights,
    )
    a, factors = (
        estimate.stage_controls,
        np.column_stack([p, np.ones(len(t)), point.expansion.limits[1]]),
    )
    if mixture is not None and estimate.bundled is not None:
        stage, plane = np.nonzero(mixture > 1e-12)
        x, a, t, factors = x[stage], estimate.bundled.bundle[plane], t[stage], factors[stage]
        weights = weights[stage] * mixture[stage, plane]
    last, ends = point.iterate.nodes[-1, :d], np.append(1.0, point.iterate.multipliers)

    def slope(i: int) -> float:
        step = 1e-6 * (abs(model._constants[i]) or 1.0)
        both = [*model._constants[:i], model._constants[i] + np.array([[step], [-step]])]
        both += list(model._constants[i + 1 :])
        running = model._formulas.stage.values([*x.T, *a.T, t, *both])
        final = model._formulas.terminal.values([*last, model.span, *both])
        terms = [*zip(running, factors.T * weights, strict=False), *zip(final, ends, strict=True)]
        total = sum(((out[0] - out[1]) * by).sum() for out, by in terms if np.ndim(out) == 2)
        return float(total) / (2 * step)

    found, start = {}, 0
    for name, value in model.problem.parameters.items():
        found[name] = np.reshape([slope(start + i) for i in range(value.size)], value.shape)[()]
        start += value.size
    return found
