"""From the samples of a grid to the best local minimum of the objective over a box."""

from __future__ import annotations

import numpy as np

from pmpframe.plugin import Array, Model, kernel

from .answer import on_grid

_MOST_BASINS = 7
_POLISHES = 60
# A control that is still descending at this many times its scale counts as having no minimum.
RUNAWAY = 1e11
# Newton's step is tried at these lengths, and each axis at these shares of the range.
_RAY = 0.25 ** np.arange(-1, 5)
_PATTERN = np.outer([1, -1], 0.1 ** np.arange(0, 12, 1.0)).ravel()
# Two basins whose values are within this share are equally low.
_SAME_BASIN = 1e-13
# Polishing ends at a step of this share of the range, or at a gain of these shares of the value:
# after a full Newton step, and after any other. A value counts as at least the last of its scale.
_SHORT, _NEWTON_GAIN, _ROUGH_GAIN, _LEAST_VALUE = 1e-5, 1e-7, 1e-13, 1e-3
# Where the objective is flat, Newton's step is at most this many scales.
_LONGEST = 1e3


def best_control(
    model: Model, grid: Array, neighbours: Array, p: Array, x: Array, t: Array
) -> Array:
    """The lowest (n, m) of the basins that a grid (k, m) or (n, k, m) shows."""
    values = on_grid(model, p, x, t, grid)
    point, place = _basins(values, neighbours, min(1 + 2 * grid.shape[-1], _MOST_BASINS))
    a = grid[point, place] if grid.ndim > 2 else grid.take(place, axis=0)
    found = np.concatenate([a, values[point, place, None]], axis=1)
    _polish(model, p.take(point, axis=0), x.take(point, axis=0), t[point], found)
    return _lowest(found, point, len(t), model.centre, model.scales.control, typical_value(model))


def typical_value(model: Model) -> float:
    """The size of the objective's terms. Their sum is zero all along if the duration is free."""
    return model.scales.cost / model.span


def _polish(model: Model, p: Array, x: Array, t: Array, found: Array) -> None:
    """Descend along Newton's direction, and where that falters along the axes, as kinks need.

    Each row of `found` holds a control and its value, and is changed in place.
    """
    box = model.controls.lower, model.controls.upper, model.centre, model.scales.control
    moving, thorough, least = np.arange(len(t)), False, _LEAST_VALUE * typical_value(model)
    for _ in range(_POLISHES):
        where = p.take(moving, axis=0), x.take(moving, axis=0), t[moving]
        here = found.take(moving, axis=0)[:, :-1]
        own = model.derivatives(where[0], where[1], here, where[2], only_control=True)
        trials, arrived, tame = _trials(here, own.gradient, own.hessian, box, thorough)
        values = on_grid(model, *where, trials)
        moving, thorough = _descended(found, moving, trials, values, arrived, tame, thorough, least)
        if not moving.size:
            break


@kernel
def _basins(values: Array, neighbours: Array, most: int) -> tuple[Array, Array]:
    """The point and the sample of up to `most` local minima of each row, lowest first.

    Each point gets one at least.
    """
    lowest = np.ones(values.shape, dtype=bool)
    for column in neighbours.T:
        lowest &= values <= values[:, column]
    ranked = np.where(lowest, values, np.inf)
    chosen = ranked.argsort(axis=1, kind="stable")[:, :most]
    basins = np.isfinite(np.take_along_axis(ranked, chosen, axis=1))
    basins[:, 0] = True
    return np.nonzero(basins)[0], chosen[basins]


@kernel
def _trials(
    a: Array, gradient: Array, hessian: Array, box: tuple[Array, ...], thorough: bool
) -> tuple[Array, Array, Array]:
    """Controls to try (n, j, m); whether Newton's step is short; and whether a has not run away.

    That step is in the controls that no bound holds, with the curvature made positive.
    """
    (lower, upper, centre, scale), m = box, a.shape[1]
    slope, span = gradient[:, -m:] * scale, np.maximum(scale, 3 * np.abs(a - centre))
    free = ~(((a <= lower) & (slope > 0)) | ((a >= upper) & (slope < 0))) & np.isfinite(slope)
    curvature = hessian[:, -m:, -m:] * np.outer(scale, scale)
    curvature = np.where(free[:, None] & free[:, :, None] & np.isfinite(curvature), curvature, 0.0)
    slope = np.where(free, slope, 0.0)
    floor = np.abs(slope).max(axis=1, keepdims=True) / _LONGEST + 1e-300
    sizes, basis = np.linalg.eigh(curvature) if m > 1 else (curvature[:, 0], np.ones((1, 1, 1)))
    newton = -scale * np.matvec(basis, np.vecmat(slope, basis) / np.maximum(np.abs(sizes), floor))
    steps = _RAY[:, None] * newton[:, None]
    if thorough:
        axes = (_PATTERN[:, None, None] * np.eye(m)).reshape(-1, m)
        steps = np.concatenate([steps, np.where(axes, axes * span[:, None], 0.0)], axis=1)
    arrived = (np.abs(newton) <= _SHORT * span).all(axis=1) & newton.any(axis=1)
    tame = (span < 10 * RUNAWAY * scale).all(axis=1)
    return np.clip(a[:, None] + steps, lower, upper), arrived, tame


@kernel
def _descended(
    found: Array,
    moving: Array,
    trials: Array,
    values: Array,
    arrived: Array,
    tame: Array,
    thorough: bool,
    least: float,
) -> tuple[Array, bool]:
    """Take each best trial that is lower. Returns those that go on, and whether any faltered."""
    best, rows = values.argmin(axis=1), np.arange(len(moving))
    gain = found[moving, -1] - values[rows, best]
    better = gain > 0
    found[moving[better]] = np.column_stack([trials[rows, best], values[rows, best]])[better]
    smooth, noise = (better & (best == 1)) | arrived, np.abs(found[moving, -1]) + least
    # After a full Newton step, the next would gain only the square of what this one did.
    going = tame & np.where(
        smooth, gain > _NEWTON_GAIN * noise, (gain > _ROUGH_GAIN * noise) | (not thorough)
    )
    return moving[going], not smooth[going].all()


@kernel
def _lowest(
    found: Array, point: Array, count: int, centre: Array, scale: Array, size: float
) -> Array:
    """The best control of each of `count` points, whose basins come in order.

    Among equals, such as the copies of an angle, the one nearest the centre is the natural one.
    """
    a, reached, least = found[:, :-1], found[:, -1], np.full(count, np.inf)
    np.fmin.at(least, point, reached)
    equal = reached <= (least + _SAME_BASIN * (np.abs(least) + size))[point]
    distance = np.fmin(np.where(equal, (np.abs(a - centre) / scale).sum(axis=1), np.inf), np.inf)
    return a[np.lexsort([distance, point])[point.searchsorted(np.arange(count))]]
