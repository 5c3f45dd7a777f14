"""From the solver's values at the stages to a control that a user can apply."""

from __future__ import annotations

import functools
from math import comb

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve
from ..._model.model import Model
from ..._statement.controls import Box, ConvexSet
from ..._statement.geometry import confine, reach
from ..equations.system import System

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
