"""Turn the loop's last state into a `Solution`."""

from __future__ import annotations

from functools import partial
from typing import Any

import attrs
import numpy as np

from ..._base.curve import Curve
from ..._model.trajectory import Trajectory
from ..._results.solution import Solution
from ..._statement.controls import FiniteSet
from ..._statement.geometry import middle
from ..._statement.problem import Free, Problem
from ..accuracy.estimate import Estimate
from ..equations.point import Point
from ..loop import Loop
from ..starts.cold import at_rest
from . import structure as arcs
from .gradient import parameter_gradient
from .switches import switching_times


def solution_of(loop: Loop, mode: str, status: str, message: str) -> Solution:
    """The best solution so far, or else the last iterate with an infinite error."""
    if loop.best is not None:
        return _solution(loop, loop.best.point, _solved(loop.best), mode, status, message)
    point = loop.watch.latest or Point(loop.branches.origin, at_rest(loop.branches.origin))
    system, model = point.system, point.system.model
    x, a = system.split(point.iterate.stages)[1], point.controls
    rows = model.values(x, a, system.times)[2][:, : model._formulas.paths]
    found = _unsolved(point) | {"path_violation": _finite(rows.max(initial=0.0))}
    return _solution(loop, point, found, mode, status, message)


def hasty_solution_of(loop: Loop, mode: str, status: str, message: str) -> Solution:
    """As `solution_of`, with only what is known without evaluating the model again."""
    point = loop.watch.latest if loop.best is None else loop.best.point
    if point is None:
        problem = loop.branches.origin.model.problem
        return blank_solution(problem, mode, status, message, loop.watch.seconds)
    found = _unsolved(point) | ({} if loop.best is None else _values(loop.best))
    return _solution(loop, point, found, mode, status, message)


def blank_solution(
    problem: Problem, mode: str, status: str, message: str, seconds: float
) -> Solution:
    """For a solve that never had an iterate: it stays at the start, and its value is infinite.

    With the status "error" there is no problem to speak of, and all numbers are NaN.
    """
    span = problem.horizon.guess if isinstance(problem.horizon, Free) else problem.horizon
    mesh, x0, controls = np.array([0.0, span]), problem.initial_state, problem.controls
    factor = np.nan if status == "error" else 1.0
    trajectory = Trajectory(
        path=Curve(mesh, factor * np.append(x0, np.zeros(x0.size))[None, None]),
        control=Curve(mesh, factor * middle(controls, np.zeros(controls.size))[None, None]),
        states=x0.size,
        time_unit=1.0,
        order=0,
        smoother="",
        delta=0.0,
        stage_times=mesh[:1],
        stage_weights=mesh[1:],
    )
    return Solution(
        **_described(problem),
        **_without_estimate(factor * np.inf, factor * np.inf, 0),
        status=status,
        message=message,
        mode=mode,
        second_order="unchecked",
        multipliers=np.zeros(0),
        terminal_violation=factor * np.inf,
        history=(),
        seconds=seconds,
        trajectory=trajectory,
    )


def _solution(
    loop: Loop, point: Point, found: dict[str, Any], mode: str, status: str, message: str
) -> Solution:
    return Solution(
        status=status,
        message=message,
        mode=mode,
        second_order=loop.second_order,
        multipliers=point.iterate.multipliers,
        terminal_violation=_finite(np.abs(point.end.values[1:]).max(initial=0.0)),
        history=tuple(loop.journal.records),
        **_described(point.system.model.problem),
        **found,
        seconds=loop.watch.seconds,
    )


def _finite(number: float) -> float:
    """What could not be evaluated is reported as infinitely bad."""
    return np.inf if np.isnan(number) else float(number)


def _described(problem: Problem) -> dict[str, Any]:
    return {
        "state_names": problem.state_names or _numbered("x", problem.initial_state.size),
        "control_names": problem.control_names or _numbered("a", problem.controls.size),
        "controls": problem.controls,
        "problem": problem,
    }


def _without_estimate(value: float, path_violation: float, paths: int) -> dict[str, Any]:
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


def _values(estimate: Estimate) -> dict[str, Any]:
    return {
        "value": estimate.value,
        "error_estimate": estimate.error,
        "errors": estimate.errors,
        "discrete_value": estimate.discrete_value,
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
    return _values(estimate) | {
        "relaxed": relaxed,
        "switching_times": partial(
            switching_times, trajectory, system.model.controls, arcs.blur(estimate)
        ),
        "path_violation": _finite(estimate.path_violation),
        "active_arcs": tuple(unit * arc for arc in arcs.active_arcs(estimate)),
        "parameter_gradient": parameter_gradient(estimate, mixture),
        "trajectory": trajectory,
    }


def _unsolved(point: Point) -> dict[str, Any]:
    system, a, paths = point.system, point.controls, point.system.model._formulas.paths
    means = a.reshape(len(system.steps), -1, a.shape[1]).mean(axis=1, keepdims=True)
    found = _without_estimate(_finite(point.cost), np.inf if paths else 0.0, paths)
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
