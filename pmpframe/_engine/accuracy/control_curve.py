"""From the solver's values at the stages to a control that a user can apply."""

from __future__ import annotations

import functools
from math import comb

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve, times_in
from ..._base.kernels import kernel
from ..._model.clearing import clearing_shifts, steered_rows
from ..._model.equalities import equality_misses, onto_equalities
from ..._model.model import Model
from ..._statement.controls import Box, ConvexSet, FiniteSet
from ..._statement.geometry import confine, reach
from ..equations.arc_point import ArcPoint

# A polynomial lies within its Bernstein coefficients, the more tightly the higher their degree.
_HULL_DEGREE = 16
# Matching takes so many steps, of at most so many scales, or stops at this scaled miss.
_MATCHING_STEPS, _LONGEST, _MATCHED = 8, 2.0, 1e-10
# This share of its trace makes the normal matrix regular.
_RIDGE = 1e-12
# Where path constraints are checked in each interval. They crowd the ends, as errors do.
CHECKPOINTS = (1 - np.cos(np.linspace(0, np.pi, 13))) / 2
# No closer than this to its ends is an interval read, so that a jump at a node is left outside.
_INSIDE = 1e-9
# Where in each interval a control is made to meet the path equalities.
_ON_EQUALITIES = (1 - np.cos(np.pi * (np.arange(7) + 0.5) / 7)) / 2
# An interval under this share of the span may hold its control still, to meet them across a jump.
_BRIEF = 1e-4


def checkpoint_times(mesh: Array) -> Array:
    """The times of the `CHECKPOINTS`, shape (N, j)."""
    return times_in(mesh, np.clip(CHECKPOINTS, _INSIDE, 1 - _INSIDE))


def control_curve(point: ArcPoint, at_stages: Array, flat: bool) -> Curve:
    """The polynomial through each interval's controls (N s, m), kept inside the set's hull.

    Where it would overshoot, it is flattened towards its mean, which keeps the states on course.
    With `flat` it always is, because the set has constraints that are not known here.
    """
    system, tied = point.system, point.system.model.arc.equalities.size
    controls, scheme = system.model.controls, system.scheme
    values = at_stages.reshape(len(system.steps), len(scheme.points), -1)
    if flat:
        return Curve(system.mesh, (scheme.weights @ values)[:, None])
    curve = Curve.through(system.mesh, scheme.points, values)
    to_hull = _to_bernstein(len(scheme.points))
    if (isinstance(controls, ConvexSet) or tied) and not isinstance(controls, FiniteSet):
        mean = confine(controls, scheme.weights @ values)
        share = reach(controls, to_hull @ curve.coefficients, mean[:, None]).min(axis=1)[:, None]
    else:
        limits = controls.lower, controls.upper
        mean, share = _within_range(curve.coefficients, values, scheme.weights, to_hull, *limits)
    coefficients = curve.coefficients * share[:, None]
    coefficients[:, 0] += (1 - share) * mean
    curve = Curve(system.mesh, coefficients)
    if tied:
        return _meeting_equalities(point, curve)
    steered = system.model.arc.paths and not isinstance(controls, FiniteSet)
    if steered and steered_rows(system.model).size:
        return _clearing(point, curve, mean, values)
    return curve


def _clearing(point: ArcPoint, curve: Curve, mean: Array, values: Array) -> Curve:
    """`curve`, moved off the path constraints.

    Across a jump, its `mean` (N, m) may have to do. Where the way between the two sides is barred,
    one of the stages' `values` (N, s, m) is held, the nearest to the mean first.
    """
    model, mesh, terms = point.system.model, curve.mesh, curve.coefficients.copy()
    x, t = point.path.at(CHECKPOINTS)[:, :, : model.states], checkpoint_times(mesh)
    shifts, cleared = clearing_shifts(model, x, curve.at(CHECKPOINTS), t)
    terms[:, 0] += shifts
    jumps = np.flatnonzero(~cleared & (np.diff(mesh) < _BRIEF * model.span))
    if not jumps.size:
        return Curve(mesh, terms)
    options = np.concatenate([mean[:, None], values], axis=1)
    order = np.linalg.norm((options - mean[:, None]) / model.scales.control, axis=2).argsort(axis=1)
    for choices in order.T:
        held = options[jumps, choices[jumps]]
        still = np.repeat(held[:, None], len(CHECKPOINTS), axis=1)
        shifts, cleared = clearing_shifts(model, x[jumps], still, t[jumps])
        terms[jumps[cleared]] = 0.0
        terms[jumps[cleared], 0] = (held + shifts)[cleared]
        if not (jumps := jumps[~cleared]).size:
            break
    return Curve(mesh, terms)


@kernel
def _within_range(
    coefficients: Array, values: Array, weights: Array, to_hull: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Each interval's mean (N, m), and the share of its polynomial's swing that stays in range."""
    hull, (lower, upper) = to_hull @ coefficients, np.clip(_range_nearby(values), lower, upper)
    mean = np.clip(weights @ values, lower, upper)
    up = (upper - mean) / np.maximum(hull.max(axis=1) - mean, 1e-300)
    down = (mean - lower) / np.maximum(mean - hull.min(axis=1), 1e-300)
    return mean, np.minimum(np.minimum(up, down), 1.0)


def _range_nearby(values: Array) -> Array:
    """The least and the most (2, N, m) that controls (N, s, m) may reach on each interval.

    A smooth control passes its stages' values by less than its neighbours vary. A switch between
    two steady values must not pass them at all, or it would cross a kink of the cost.
    """
    padded = np.concatenate([values[:1], values, values[-1:]])
    lows, tops = padded.min(axis=1), padded.max(axis=1)
    margin = np.maximum(tops[:-2] - lows[:-2], tops[2:] - lows[2:])
    least = np.minimum.reduce([lows[:-2], lows[1:-1], lows[2:]])
    most = np.maximum.reduce([tops[:-2], tops[1:-1], tops[2:]])
    return np.stack([least - margin, most + margin])


def _meeting_equalities(point: ArcPoint, curve: Curve) -> Curve:
    """`curve` moved onto the path equalities, as a polynomial of higher degree."""
    model, mesh, d = point.system.model, curve.mesh, point.system.model.states
    t = times_in(mesh, _ON_EQUALITIES)
    a = onto_equalities(model, point.path(t.ravel())[:, :d], curve(t.ravel()), t.ravel())
    a = a.reshape(*t.shape, -1)
    fitted, middles = Curve.through(mesh, _ON_EQUALITIES, a), a[:, len(_ON_EQUALITIES) // 2, None]
    x, t = point.path.at(CHECKPOINTS)[:, :, :d], checkpoint_times(mesh)
    options = confine(model.controls, fitted.at(CHECKPOINTS)), middles
    moving, still = (equality_misses(model, x, each, t).max(axis=1) for each in options)
    held = (still < moving) & (np.diff(mesh) < _BRIEF * model.span)
    return Curve.through(mesh, _ON_EQUALITIES, np.where(held[:, None, None], middles, a))


@functools.cache
def _to_bernstein(terms: int) -> Array:
    n = _HULL_DEGREE
    return np.array([[comb(i, j) / comb(n, j) for j in range(terms)] for i in range(n + 1)])


def matching_control(model: Model, x: Array, t: Array, drift: Array, start: Array) -> Array:
    """The admissible controls (n, m) whose drift is nearest to `drift`, by Gauss–Newton.

    That may be given for the first states only.

    On a singular arc every control minimises the Hamiltonian, and only the drift tells them apart.
    """
    d, scales, a, within = model.states, model.scales, start, model.controls
    if not isinstance(within, ConvexSet):
        within = Box(within.lower, within.upper)
    told, sizes = slice(drift.shape[1]), scales.state[: drift.shape[1]]
    for _ in range(_MATCHING_STEPS):
        found = model.derivatives(0 * x, x, a, t, only_control=True)
        miss = np.nan_to_num((drift - found.drift[:, told]) / sizes)
        if np.abs(miss).max() * model.span < _MATCHED:
            break
        slopes = np.nan_to_num(found.jacobian[:, told, d:]) * scales.control / sizes[:, None]
        normal = slopes.mT @ slopes
        ridge = _RIDGE * np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-300
        step = np.linalg.solve(normal + ridge * np.eye(a.shape[1]), slopes.mT @ miss[:, :, None])
        a = confine(within, a + scales.control * np.clip(step[:, :, 0], -_LONGEST, _LONGEST))
    return a
