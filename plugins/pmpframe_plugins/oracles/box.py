"""Global minimisation over a box: a formula where there is one, else a search and a polish."""

from __future__ import annotations

import functools
import itertools

import attrs
import numpy as np

from pmpframe import Box
from pmpframe.plugin import Array, Minimum, Model, scatter

from ..batches import in_parts
from ..validators import whole
from .answer import attained, on_grid, quadratic, require_set
from .polishing import RUNAWAY, best_control, typical_value

# How far the grid reaches where there is no bound, in units of a control's scale.
_REACH = 1e3
# It is even for this many scales, and may move on so many times.
_EVEN, _ROAMS = 10.0, 4
# A control has left the even part at this share of it. This power bends only the grid's edge.
_LEAVING, _OUTWARD = 0.8, 21
# Two values within these shares are the same: a turn apart, and after moving on.
_SAME_TURN, _SAME_FURTHER = 1e-10, 1e-12
# A plane gets this many times the samples of a line. Up to so many controls the grid has the
# middles of the faces too, and never more than so many of those and the corners.
_PLANE, _WITH_MIDDLES, _MOST_CORNERS = 12, 5, 1024
# A sample has so many neighbours for each control, up to the second in all.
_NEIGHBOURS, _MOST_NEIGHBOURS = 4, 12


@attrs.frozen
class BoxOracle:
    """Minimises over a `Box`, whose bounds may be infinite.

    An objective that is quadratic and separable in the controls is minimised exactly. Any other is
    sampled at about `samples` controls for each dimension, and the lowest few basins are
    polished. A well narrower than the spacing of those samples can be missed.
    """

    samples: int = attrs.field(default=48, validator=whole(4, 100_000))

    def prepare(self, model: Model) -> BoxOracle:
        """See `HamiltonianOracle`."""
        require_set("box", model, Box)
        return self

    def minimize(self, model: Model, p: Array, x: Array, t: Array) -> Minimum:
        """See `HamiltonianOracle`."""
        if model.control_degree <= 2:
            slope, curvature = quadratic(model, p, x, t)
            diagonal = curvature.diagonal(axis1=1, axis2=2)
            if np.count_nonzero(curvature) == np.count_nonzero(diagonal):
                return _finished(model, p, x, t, _separable(model, slope, diagonal))
        shares, neighbours = _unit_grid(model.controls.size, self.samples)
        search = functools.partial(_roam, model, _spread(model, shares), neighbours)
        return in_parts(search, len(shares), p, x, t)


def _finished(model: Model, p: Array, x: Array, t: Array, a: Array) -> Minimum:
    bound = RUNAWAY * model.scales.control
    if np.count_nonzero(np.abs(a - model.centre) < bound) == a.size:
        return attained(model, p, x, t, a)
    runaway = (np.abs(a - model.centre) >= bound).any(axis=1)
    found = attained(model, p, x, t, np.clip(a, model.centre - bound, model.centre + bound))
    return found._replace(value=np.where(runaway, -np.inf, found.value))


def _separable(model: Model, slope: Array, curvature: Array) -> Array:
    lower, upper = model.controls.lower, model.controls.upper
    with np.errstate(all="ignore"):
        vertex = np.clip(-slope / curvature, lower, upper)
        # Without a convex vertex an end wins: the lower one if the chord between them rises.
        chord = slope + np.where(curvature == 0, 0.0, curvature * (lower + upper) / 2)
    end = np.where((slope == 0) & (curvature == 0), model.centre, np.where(chord > 0, lower, upper))
    return np.where(curvature > 0, vertex, end)


@functools.cache
def _unit_grid(size: int, samples: int) -> tuple[Array, Array]:
    """Points (k, m) of the unit cube with its middle and corners, and each one's neighbours."""
    if size <= 2:
        side = np.linspace(0, 1, (samples if size == 1 else int(np.sqrt(_PLANE * samples))) | 1)
        shares = np.array(list(itertools.product(side, repeat=size)))
    else:
        levels = (0.0, 0.5, 1.0) if size <= _WITH_MIDDLES else (0.0, 1.0)
        corners = list(itertools.islice(itertools.product(levels, repeat=size), _MOST_CORNERS))
        shares = np.unique(np.vstack([corners, scatter(samples * size, size)]), axis=0)
    if size == 1:
        return shares, np.clip(np.arange(len(shares))[:, None] + [-1, 1], 0, len(shares) - 1)
    squares = np.vecdot(shares, shares)
    distances = squares[:, None] + squares - 2 * shares @ shares.T
    return shares, distances.argsort(axis=1)[:, 1 : min(_NEIGHBOURS * size, _MOST_NEIGHBOURS) + 1]


def _spread(model: Model, shares: Array) -> Array:
    """The grid's controls. An open side is covered evenly up close and geometrically beyond."""
    lower, upper, scale = model.controls.lower, model.controls.upper, model.scales.control
    low, high = np.isfinite(lower), np.isfinite(upper)
    if all(low & high):
        return lower + shares * (upper - lower)
    start, end = np.where(low, lower, 0.0), np.where(high, upper, 0.0)

    def outward(share: Array) -> Array:
        return scale * (_EVEN * share + _REACH * share**_OUTWARD)

    half_open = np.where(low, start + outward(shares), end - outward(1 - shares))
    unbounded = np.where(low | high, half_open, outward(2 * shares - 1))
    return np.where(low & high, start + shares * (end - start), unbounded)


def _roam(model: Model, grid: Array, neighbours: Array, p: Array, x: Array, t: Array) -> Minimum:
    """Search; and where the best lies far out on an open side, search again around it."""
    controls, found = model.controls, _search(model, grid, neighbours, p, x, t)
    room = np.where(np.isinf(controls.upper - controls.lower), _EVEN * model.scales.control, np.inf)
    if not np.count_nonzero(np.abs(found.control - model.centre) > _LEAVING * room):
        return found
    searched, live = np.tile(model.centre, (len(t), 1)), np.isfinite(found.value)
    for _ in range(_ROAMS):
        far = np.abs(found.control - searched) > _LEAVING * room
        if far.any():  # An angle has nothing new further out.
            turned = found.control[:, None] + 2 * np.pi * np.eye(controls.size)
            change = np.abs(on_grid(model, p, x, t, turned) - found.value[:, None])
            far &= ~(change <= _SAME_TURN * (np.abs(found.value[:, None]) + typical_value(model)))
        if not (at := np.flatnonzero(far.any(axis=1) & live)).size:
            break
        searched[at] = np.where(far, found.control, searched)[at]
        moved = np.clip(
            grid + (searched[at] - model.centre)[:, None], controls.lower, controls.upper
        )
        again = _search(model, moved, neighbours, p[at], x[at], t[at])
        live[at] = better = again.value < found.value[at] - _SAME_FURTHER * np.abs(found.value[at])
        found = Minimum(*map(np.array, found))
        for old, new in zip(found, again, strict=True):
            old[at[better]] = new[better]
    return found


def _search(model: Model, grid: Array, neighbours: Array, p: Array, x: Array, t: Array) -> Minimum:
    return _finished(model, p, x, t, best_control(model, grid, neighbours, p, x, t))
