"""What follows from a solution's states and controls. Curves are what a file can hold."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import chebyshev

from .._base.arguments import Array
from .._base.curve import Curve, subdivide, times_in
from .._base.deadline import deadline
from .._form.trajectory import Applied, Closer, Trajectory
from .course import Frame
from .functions import Functions
from .layout import Layout

if TYPE_CHECKING:
    from .legendre import Legendre

_POINTS = (1 - np.cos(np.pi * (np.arange(7) + 0.5) / 7)) / 2
_LAST_TERMS = np.linalg.inv(chebyshev.chebvander(2 * _POINTS - 1, len(_POINTS) - 1))[-2:]
# A piece is halved while its last terms are over this share of the largest value, at most so often
# and up to so many pieces.
_CLOSE, _HALVINGS, _MAX_PIECES = 1e-8, 6, 20_000
# A velocity overshoots if it leaves the range of the true ones by this share of that.
_OVERSHOOT = 1e-3


def roots(layout: Layout, frame: Frame, first: Array, closer: Closer) -> Curve:
    """The algebraic variables, under the control that is to be applied."""
    (path, control, *_), own = closer.applied(), layout.elimination
    controls = layout.outline.problem.controls

    def z(t: Array) -> Array:
        a = np.clip(control(t)[..., : controls.size], controls.lower, controls.upper)
        return own.of_arc(layout, path(t), a, frame.user_time(t), first)[..., own.own]

    return _fitted(z, np.union1d(path.mesh, control.mesh))


def drift(functions: Functions, own: Trajectory) -> float:
    """The largest miss of a path equality that is held through a rate of change."""
    if functions.levels is None:
        return 0.0
    layout, t = functions.layout, own.stage_times
    x, a = own.path(t)[:, : len(layout.states)], own.control(t)
    found = functions.levels.replay([*x.T, *a.T, t, *layout.constants.values()])
    return float(np.nan_to_num(np.abs(found), nan=np.inf).max())


def velocities(dual: Legendre, frame: Frame, own: Trajectory, closer: Closer) -> Applied:
    """The control of a problem with a Hamiltonian alone, which is ∂H/∂p."""
    if own.delta:
        return Applied(own.path, _path_slopes(dual, frame, own), np.zeros(0))
    path, *_, shortfall = closer.applied()
    control = _fitted(lambda t: dual.velocity(path(t), frame.user_time(t)), path.mesh)
    return Applied(path, control, np.zeros(0), False, shortfall)


def _path_slopes(dual: Legendre, frame: Frame, own: Trajectory) -> Curve:
    """Near a kink, ∂H/∂p between the stages would magnify the costate's error by one over δ.

    The states' slopes have its values at the stages. Where they overshoot, as at a switch, each
    stage's value is held for as long as its weight, which leads to the same next node.
    """
    mesh, terms, d = own.path.mesh, own.path.coefficients, frame.offset.size
    powers = np.arange(1, terms.shape[1])[:, None]
    slopes = Curve(mesh, powers * terms[:, 1:, :d] / np.diff(mesh)[:, None, None])
    with np.errstate(all="ignore"):
        true = np.vstack(
            [slopes(own.stage_times), dual.velocity(own.path(mesh), frame.user_time(mesh))]
        )
    low, high, inside = np.fmin.reduce(true), np.fmax.reduce(true), slopes.at(np.linspace(0, 1, 9))
    beyond = np.maximum(inside - high, low - inside).max(axis=1) > _OVERSHOOT * (high - low)
    weights = own.stage_weights.reshape(len(beyond), -1)
    cells = np.append(mesh[:-1, None] + weights.cumsum(axis=1) - weights, mesh[-1])
    found, held = slopes.on(cells).coefficients, beyond.repeat(weights.shape[1], axis=0)
    found *= ~held[:, None]
    found[:, 0] += held * true[: len(held)]
    return Curve(cells, found)


def _fitted(function: Callable[[Array], Array], mesh: Array) -> Curve:
    """The `function` from times (n, j) to values (n, j, k), which may jump at these nodes."""
    with np.errstate(all="ignore"), deadline(math.inf):
        values = function(times_in(mesh, _POINTS))
        for _ in range(_HALVINGS):
            sizes = np.fmax.reduce(np.abs(values), axis=(0, 1))
            rough = (np.abs(_LAST_TERMS @ values) > _CLOSE * sizes).any(axis=(1, 2))
            if not rough.any() or len(mesh) + rough.sum() > _MAX_PIECES:
                break
            mesh, new = subdivide(mesh, 1 + rough), rough.repeat(1 + rough)
            values = values.repeat(1 + rough, axis=0)
            values[new] = function(times_in(mesh, _POINTS)[new])
        return Curve.through(mesh, _POINTS, values)
