"""The checks between a small error estimate and the word "converged"."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.arguments import Array
from ..._calculus.tape import STEPS
from ..accuracy.estimate import Estimate
from ..equations.point import Point
from ..equations.step import Linear
from ..equations.system import Iterate, System

# A Newton step this long, in scaled units, may be on a gentle slope, with this many more to go.
_LONG_STEP, LONG_SLOPE = 1e-2, 100.0
# The scaled curvature that prices a stray height: well above what is usual.
_ASTRAY = 100.0
_BISECTIONS = 12
# Just before and just after a time, as factors.
_SIDES = np.array([1 - 1e-9, 1 + 1e-9])
# A constraint within this share of its scale counts as active.
_ACTIVE = 1e-3


def excess(estimate: Estimate) -> Array:
    """How far H along the solution is from the oracle's, beyond what smoothing explains: (N s,)."""
    system, point, bias = estimate.system, estimate.point, estimate.bias
    if estimate.bundled is not None:
        return np.zeros(len(system.times))  # The bundle's indicator is this very comparison.
    if system.lifted is not None and _has_one_minimum(system, point.iterate):
        return np.zeros(len(system.times))  # The time error compares H with that minimum's.
    limit, least = point.expansion.smoothed.value + bias.gap, estimate.minimum.value
    distance = np.abs(limit - least)
    if system.lifted is not None:
        (p, x), a = system.split(point.iterate.stages), estimate.stage_controls
        drift, cost, rows = system.model.values(x, a, system.times)
        plain = np.vecdot(p, drift) + cost
        attained = plain + system.model.program.penalty(rows)[0] if rows.size else plain
        # The second term catches a lifted kink whose height has come off the kink.
        distance = np.maximum(attained - least, np.abs(limit - plain))
        if system.model.program.kinks:
            distance += _astray(estimate, drift)
    return np.nan_to_num(np.maximum(distance - 2 * bias.bound, 0.0), nan=1e200, posinf=1e200)


def _astray(estimate: Estimate, drift: Array) -> Array:
    """A price (N s,) for heights that are off their kinks, and move states as no control does.

    The costate says nothing of it, since a height floats only where that is zero.
    """
    system, model = estimate.system, estimate.system.model
    authority = estimate.point.authority()
    shares = (system.split(estimate.point.expansion.flow)[0] - drift)[:, authority > 0]
    shares /= authority[authority > 0]
    return _ASTRAY * model.scales.cost / model.span * np.vecdot(shares, shares)


def _has_one_minimum(system: System, iterate: Iterate) -> bool:
    """Whether the objective is certain to have a least value, and no other local minimum."""
    model, controls = system.model, system.model.controls
    if model.control_degree > 2 or model.program.kinks:
        return False
    if model.control_degree < 2:
        return bool(np.isfinite(controls.upper - controls.lower).all())
    (p, x), d, t = system.split(iterate.stages), model.states, system.times
    found = model.derivatives(p, x, np.zeros((len(t), 1)) + model.centre, t, only_control=True)
    try:
        return bool(np.isfinite(np.linalg.cholesky(found.hessian[:, d:, d:]).sum()))
    except np.linalg.LinAlgError:
        return False


def reseated(estimate: Estimate) -> Iterate:
    """The solution with the oracle's control wherever its own is worse."""
    system, iterate = estimate.system, estimate.point.iterate
    assert iterate.inner is not None
    (p, x), wrong = system.split(iterate.stages), excess(estimate) > 0
    settled = system.settled(p, x, system.times, estimate.minimum.control)
    return iterate._replace(inner=np.where(wrong[:, None], settled, iterate.inner))


def next_gain(linear: Linear) -> tuple[float, float]:
    """What Newton's next step would gain, and what all its further steps may.

    Its own remainder takes that step to be shorter than the last, which something may have held.
    """
    try:
        step = linear.solve()
    except np.linalg.LinAlgError:
        return 0.0, 0.0
    gain = float(np.nan_to_num(abs(step.curvature()) * linear.point.system.model.scales.cost / 2))
    return gain, gain * (LONG_SLOPE if step.state_size > _LONG_STEP else 1.0)


def kicked(point: Point, seed: int) -> Iterate:
    """The solution pushed off its saddle, along slow random waves of the state."""
    system, (nodes, stages, _, _) = point.system, point.iterate
    model, random = system.model, np.random.default_rng(seed)
    given = model.problem.initial_state.size
    amplitudes = np.zeros((4, 2 * model.states))
    amplitudes[:, :given] = 0.03 * model.scales.state[:given] * random.normal(size=(4, given))

    def push(t: Array) -> Array:
        return np.sin(np.pi * t[..., None] / model.span * (np.arange(4) + 0.5)) @ amplitudes

    pushed = stages + system.scheme.sample(system.mesh, push)
    return point.iterate._replace(nodes=nodes + push(system.mesh), stages=pushed)


def jump_time(estimate: Estimate) -> float | None:
    """When the state crosses a step in the dynamics or the cost, if it does.

    The costate jumps there, which these equations know nothing of, so they solve another problem.
    """
    system, model, t = estimate.system, estimate.system.model, estimate.system.times
    if not model._formulas.stage.may_use(STEPS, range(model.states)) or len(t) < 2:
        return None
    x, a = system.split(estimate.point.iterate.stages)[1], estimate.stage_controls
    before, after = x[:-1].copy(), x[1:].copy()
    if model._formulas.bounds:  # Here T stands in for time, so that steps in time are found too.
        after[:, -1] *= t[1:] / np.maximum(t[:-1], 1e-3 * t[1:])
    # A window may open and close between two stages, so the tape is asked where it flips.
    flips = _flips_along(estimate)
    sides = estimate.point.path(np.outer(_SIDES, flips))[:, :, : model.states]
    if model._formulas.bounds:
        sides[:, :, -1] *= _SIDES[:, None]
    before, after = np.vstack([before, sides[0]]), np.vstack([after, sides[1]])
    a, t = np.vstack([a[:-1], estimate.control(flips)]), np.append(t[:-1], flips)

    def values(states: Array) -> Array:
        drift, cost, rows = model.values(states, a, t)
        rates = np.column_stack([drift / model.scales.state, cost / model.scales.cost]) * model.span
        # A constraint's jump matters only if it is active on one side.
        return np.hstack([rates, np.maximum(rows / model.scales.rows[: rows.shape[1]], -_ACTIVE)])

    # Bisect towards the larger change. A slope's change shrinks with the gap; a step's does not.
    low, high = values(before), values(after)
    first = np.abs(high - low).max(axis=1)
    for _ in range(_BISECTIONS):
        middle = (before + after) / 2
        found = values(middle)
        left = (np.abs(found - low).max(axis=1) > np.abs(high - found).max(axis=1))[:, None]
        before, low = np.where(left, before, middle), np.where(left, low, found)
        after, high = np.where(left, middle, after), np.where(left, found, high)
    jumps = np.abs(high - low).max(axis=1) > np.maximum(0.05 * first, 1e-6)
    return float(t[jumps.argmax()]) if jumps.any() else None


def _flips_along(estimate: Estimate) -> Array:
    """When a step that the controls do not enter is known to flip along the trajectory."""
    model, path = estimate.system.model, estimate.point.path
    d, m = model.states, model.controls.size

    def inputs_at(t: Array) -> list[Any]:
        return [*path(t)[:, :d].T, *model.centre, t, *model._constants]

    return model._formulas.stage.flips(STEPS, inputs_at, model.span, range(d, d + m))
