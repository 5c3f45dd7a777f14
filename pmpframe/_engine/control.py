"""From the solver's values at the stages to a control that a user can apply."""

from __future__ import annotations

import functools
from math import comb

import numpy as np

from .._arguments import Array
from .._controls import Box, ConvexSet, confine, reach
from .._curve import Curve
from .._model import Model
from .point import Point
from .system import System

# A polynomial lies within its Bernstein coefficients, the more tightly the higher their degree.
_HULL_DEGREE = 16
_MATCHING_STEPS = 8


def control_curve(system: System, at_stages: Array, flat: bool) -> Curve:
    """The polynomial through each interval's controls (N s, m), kept inside the set's hull.

    Where it would overshoot, it is flattened towards its mean, which keeps the states on course.
    With `flat` it always is, because the set has constraints that are not known here.
    """
    controls, scheme = system.model.controls, system.scheme
    values = at_stages.reshape(len(system.steps), len(scheme.points), -1)
    if flat:
        return Curve(system.mesh, (scheme.weights @ values)[:, None])
    curve = Curve.through(system.mesh, scheme.points, values)
    hull = _to_bernstein(len(scheme.points)) @ curve.coefficients
    if isinstance(controls, ConvexSet):
        mean = confine(controls, scheme.weights @ values)
        share = reach(controls, hull, mean[:, None]).min(axis=1)[:, None]
    else:
        mean = np.clip(scheme.weights @ values, controls.lower, controls.upper)
        up = (controls.upper - mean) / np.maximum(hull.max(axis=1) - mean, 1e-300)
        down = (mean - controls.lower) / np.maximum(mean - hull.min(axis=1), 1e-300)
        share = np.minimum(np.minimum(up, down), 1.0)
    coefficients = curve.coefficients * share[:, None]
    coefficients[:, 0] += (1 - share) * mean
    return Curve(system.mesh, coefficients)


@functools.cache
def _to_bernstein(terms: int) -> Array:
    n = _HULL_DEGREE
    return np.array([[comb(i, j) / comb(n, j) for j in range(terms)] for i in range(n + 1)])


def matching_control(model: Model, x: Array, t: Array, drift: Array, start: Array) -> Array:
    """The admissible controls (n, m) whose drift is nearest to `drift`, by Gauss–Newton.

    On a singular arc every control minimises the Hamiltonian, and only the drift tells them apart.
    """
    d, scales, a, within = model.states, model.scales, start, model.controls
    if not isinstance(within, ConvexSet):
        within = Box(within.lower, within.upper)
    for _ in range(_MATCHING_STEPS):
        found = model.derivatives(0 * x, x, a, t, only_control=True)
        miss = np.nan_to_num((drift - found.drift) / scales.state)
        if np.abs(miss).max() * model.span < 1e-10:
            break
        slopes = np.nan_to_num(found.jacobian[:, :, d:]) * scales.control / scales.state[:, None]
        normal = slopes.mT @ slopes
        ridge = 1e-12 * np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-300
        step = np.linalg.solve(normal + ridge * np.eye(a.shape[1]), slopes.mT @ miss[:, :, None])
        a = confine(within, a + scales.control * np.clip(step[:, :, 0], -2.0, 2.0))
    return a


def unwound(point: Point) -> Point:
    """The same solution, without jumps of a control between equivalent values such as a and a + 2π.

    The stages do not mind such jumps, but the polynomial through them would be nonsense.
    """
    system, model, inner = point.system, point.system.model, point.iterate.inner
    if system.lifted is None or inner is None or not model._formulas.periodic:
        return point
    a = np.asarray(point.expansion.smoothed.control)
    before = np.vstack([model.centre, a[:-1]])
    usual = np.sort(np.abs(a - before), axis=0)[len(a) // 2]
    jumps = np.flatnonzero(
        (np.abs(a - before) > np.maximum(0.5 * model.scales.control, 5 * usual)).any(axis=1)
    )
    # The first control is compared with the centre, which is no jump unless it is far.
    if not jumps.any() and (np.abs(a[0] - model.centre) < 10 * model.scales.control).all():
        return point
    (p, x), t = system.split(point.iterate.stages), system.times
    where = p[jumps], x[jumps], t[jumps]

    def settled(start: Array) -> Array:
        assert system.lifted is not None
        lifted = system.lifted.lift(model, x[jumps], start, t[jumps])
        # The barrier's pull to the centre would blur the period, so it is all but switched off.
        sharp = system.at_delta(1e-6 * model.delta)
        assert sharp.lifted is not None
        lifted = sharp.lifted.settle(sharp.model, *where, lifted)[0]
        return np.asarray(sharp.expand(*where, lifted).smoothed.control)

    offsets = np.zeros_like(a)
    offsets[jumps] = settled(before[jumps]) - settled(a[jumps])
    # An offset is a period only if it changes nothing anywhere along the solution.
    own = np.column_stack(model.values(x, a, t)[:2])
    moved = model.values(x, a + offsets[jumps, None], t)
    change = np.abs(np.concatenate([moved[0], moved[1][..., None]], axis=2) - own).max(axis=1)
    periodic = (change <= 1e-3 * np.abs(own).max(axis=0)).all(axis=1)
    offsets[jumps[~periodic]] = 0.0
    smooth = a + offsets.cumsum(axis=0)
    if (np.abs(offsets) < 0.1 * model.scales.control).all() or (
        confine(model.controls, smooth) != smooth
    ).any():
        return point
    lifted = system.lifted.settle(model, p, x, t, system.lifted.lift(model, x, smooth, t))[0]
    return Point(system, point.iterate._replace(inner=lifted))
