"""Sweeps that head for the targets: in a straight line, or under a regulator."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._base.arguments import Array
from ..._model.model import Model
from ..._statement.geometry import confine
from ..equations.system import System
from .sweeps import Sweep, centred, forward, grid, in_turn

# In scaled units: the regulator's least curvature, and its weight on a target.
_LEAST_CURVATURE, _TARGET_WEIGHT = 1e-2, 1e2


def _unmet(model: Model, x: Array) -> tuple[Array, Array, Array]:
    """At x: the scaled misses of the junction's targets, their slopes, and the onward slopes.

    An inequality that holds has a slope of zero.
    """
    junction, end = model.arc.junction, model.terminal(x)
    rows, sizes = slice(1, 1 + junction.targets), model.scales.targets
    misses, slopes = junction.misses(np.nan_to_num(end.values[rows])), np.nan_to_num(end.jacobian)
    counts = (np.arange(junction.targets) < junction.equalities) | (misses > 0)
    return misses / sizes, slopes[rows] * (counts / sizes)[:, None], slopes[rows.stop :]


def straight(system: System) -> list[Sweep]:
    """To the nearest states that meet the linearised targets, shared evenly between the arcs."""
    models, aims = system.models, []
    misses, slopes, arcs = np.zeros(0), np.zeros((0, 0)), 0
    for model in reversed(models):  # Each arc aims for the next junction that has targets.
        own, own_slopes, onward = _unmet(model, model.initial_state)
        if own_slopes.any() or not arcs:
            misses, slopes, arcs = own, own_slopes, 1
        else:
            slopes, arcs = slopes[:, : len(onward)] @ onward, arcs + 1
        aims.append((misses, slopes, arcs))

    def sweep(k: int, start: Array) -> Sweep:
        model, times, (misses, slopes, arcs) = models[k], grid(system.arcs[k]), aims[-1 - k]
        sizes = model.scales.state * (np.arange(model.states) < model.arc.moving)
        left = misses + slopes @ (start - model.initial_state)
        move = sizes * np.linalg.lstsq(slopes * sizes, -left)[0] / arcs
        return Sweep(times, start + np.outer(times / model.span, move), centred(model, times))

    return in_turn(models, sweep)


def regulate(models: Sequence[Model], free: Sequence[Sweep]) -> list[Sweep]:
    """The paper's Riccati warm start: the trajectory under the regulator linearised on `free`."""
    gains, matrix, vector = [], np.zeros((0, 0)), np.zeros(0)
    for model, around in zip(models[::-1], free[::-1], strict=True):
        gain, matrix, vector = _gains(model, around, matrix, vector)
        gains.append(gain)

    def sweep(k: int, start: Array) -> Sweep:
        model, (times, states, controls, _), gain = models[k], free[k], gains[-1 - k]
        applied = controls.copy()

        def drift(n: int, x: Array) -> Array:
            applied[n] = confine(
                model.controls, controls[n] + gain[n] @ np.append(x - states[n], 1)
            )
            return model.values(x, applied[n], times[n])[0]

        return Sweep(times, forward(model, start, times, drift), applied)

    return in_turn(models, sweep)


def _gains(model: Model, free: Sweep, matrix: Array, vector: Array) -> tuple[Array, Array, Array]:
    """An arc's gains, and its cost to go at its start, from that of the next arc."""
    (times, states, controls, _), d, scales = free, model.states, model.scales
    found = model.derivatives(np.zeros_like(states), states, controls, times)
    end, (misses, slopes, onward) = model.terminal(states[-1]), _unmet(model, states[-1])
    sizes, given = np.concatenate([scales.state, scales.control]), len(onward)
    # Only the size of each diagonal curvature is kept, so that the regulator always exists.
    curvature = np.abs(found.hessian.diagonal(axis1=1, axis2=2))
    curvature += _LEAST_CURVATURE * scales.cost / (model.whole * sizes**2)
    pull = _TARGET_WEIGHT * scales.cost * slopes.T
    matrix = (
        np.diag(np.abs(end.hessian.diagonal()))
        + pull @ slopes
        + onward.T @ matrix[:given, :given] @ onward
    )
    vector = end.jacobian[0] + pull @ misses + vector[:given] @ onward
    gains = np.zeros((len(times), controls.shape[1], d + 1))
    for n, step in reversed(list(enumerate(np.diff(times)))):
        flow = np.eye(d, len(sizes)) + step * found.jacobian[n]
        quadratic = step * np.diag(curvature[n]) + flow.T @ matrix @ flow
        linear = step * found.gradient[n] + vector @ flow
        coupling = np.column_stack([quadratic[d:, :d], linear[d:]])
        gains[n] = -np.linalg.solve(quadratic[d:, d:], coupling)
        matrix = quadratic[:d, :d] + quadratic[:d, d:] @ gains[n, :, :d]
        vector = linear[:d] + quadratic[:d, d:] @ gains[n, :, d]
    return gains, matrix, vector
