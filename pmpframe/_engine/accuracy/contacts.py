"""The error where the trajectory meets a path constraint, which H does not show."""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array
from ..._model.resolution import break_times
from ..equations.arc_point import ArcPoint
from ..equations.system import ArcSystem

# A constraint acts at an instant if two stages hold nearly all its force, of so many on each side.
_AROUND = 3
# That is this share of it, each holding the second. A force under the third of all is round-off.
_NEARLY_ALL, _EACH, _NO_FORCE = 0.9, 0.3, 1e-9
# A force sets in or ends within an interval if it falls below this share of its top there. The
# error was measured as 0.18 of the product in `_corners`, and the bound is the second number.
_SETS_IN, _OF_PRODUCT = 0.3, 0.2
# Likewise for the step across a node, of whose product the error was measured as 0.016.
_OF_STEP = 0.03
# Further from the bound than this share of its scale, the barrier has rounded the corner off.
_TOUCHING = 1e-3


def contact_errors(point: ArcPoint) -> Array:
    """A bound (N,) for each interval of an arc that has path constraints."""
    return _smeared_jumps(point) + _corners(point)


def _corners(point: ArcPoint) -> Array | float:
    """The error (N,) where a bound on the states begins or ceases to act inside an interval.

    The costate and the rates have a corner there, which their polynomials both miss. The error
    goes with the product of their highest terms.
    """
    system, arc = point.system, point.system.model.arc
    shape = len(system.steps), len(system.scheme.points), -1
    rows = np.flatnonzero(np.equal(arc.control_degrees[arc.states + 1 :][: arc.paths], 0))
    if not rows.size or shape[1] < 3:
        return 0.0
    slacks, forces = (each[:, rows].reshape(shape) for each in point.expansion.limits)
    touches = slacks.min(axis=1) < _TOUCHING * system.model.scales.rows[rows]
    if not touches.any():
        return 0.0
    highest = system.variation_modes[0][:, -1] * system.scheme.weights
    p, rates = point.at.p.reshape(shape), point.expansion.flow[:, arc.states :].reshape(shape)
    inside = (touches & (forces.min(axis=1) < _SETS_IN * forces.max(axis=1))).any(axis=1)
    errors = _OF_PRODUCT * inside * np.abs(np.vecdot(highest @ p, highest @ rates))
    # A corner just before a node leaves all stages on one side. It shows in the step to the next.
    ends = (touches[:-1] & (forces[1:, 0] < _SETS_IN * forces[:-1, -1])).any(axis=1)
    work = np.vecdot(p[1:, 0] - p[:-1, -1], rates[1:, 0] - rates[:-1, -1])
    errors[:-1] += _OF_STEP * (ends & ~_ends_on_a_jump(system)[:-1]) * np.abs(work)
    return np.asarray(system.steps * errors)


def _smeared_jumps(point: ArcPoint) -> Array:
    """The error (N,) where a path constraint acts at an instant, so that the costate jumps.

    A polynomial misses a step by a sixteenth of its square. That costs half as much of Δt Δp·Δf,
    and H shows none of it. The bound is twice that.
    """
    system, d = point.system, point.system.model.states
    stages, paths = len(system.scheme.points), system.model.arc.paths
    masses = system.weights[:, None] * point.expansion.limits[1][:, :paths]
    padded = np.zeros((len(masses) + 2 * _AROUND + 2, paths))
    padded[_AROUND + 1 : -_AROUND - 1] = masses
    sums = padded.cumsum(axis=0)
    pair = masses + padded[_AROUND + 2 : -_AROUND]
    around = sums[2 * _AROUND + 2 :] - sums[: len(masses)]
    sudden = (pair > _NEARLY_ALL * around) & (masses > _EACH * pair) & (pair > _NO_FORCE * sums[-1])
    at = np.flatnonzero(sudden.any(axis=1))
    errors = np.zeros(len(system.steps))
    if at.size:
        before, after = np.maximum(at - 2, 0), np.minimum(at + 2, len(masses) - 1)
        p, drift = point.at.p, point.expansion.flow[:, d:]
        work = np.abs(np.vecdot(p[after] - p[before], drift[after] - drift[before]))
        work *= _off_the_jumps(system, masses.sum(axis=1), at)
        np.maximum.at(errors, at // stages, system.steps[at // stages] * work / 16)
    return errors


def _ends_on_a_jump(system: ArcSystem) -> Array:
    """Whether each interval's last stage is on a jump in time: shape (N,).

    There the costate and the rates may jump, and a scheme with a stage on the node lets them.
    """
    jumps = break_times(system.model, order=1)
    if not jumps.size or system.scheme.points[-1] != 1:
        return np.zeros(len(system.steps), dtype=bool)
    return np.isin(system.mesh[1:], jumps)


def _off_the_jumps(system: ArcSystem, masses: Array, at: Array) -> Array:
    """The share of the force on these stages, each with the next, that is not on a jump in time."""
    exact = np.zeros((len(system.steps), len(system.scheme.points)), dtype=bool)
    exact[:, -1] = _ends_on_a_jump(system)
    smeared, whole = (np.append(each, 0.0) for each in (masses * ~exact.ravel(), masses))
    return np.asarray((smeared[at] + smeared[at + 1]) / (whole[at] + whole[at + 1]))
