"""Derivatives by finite differences, for functions that cannot be traced."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.deadline import keep_time
from .._base.small import total
from .calls import Undefined
from .function import Derivatives, input_rows

# Near eps^(1/4), which suits second differences. The central first differences are then good to
# about 1e-9, and the optimal value depends on their error only to second order.
_STEP = 4e-5
_RETREATS = 3
# Shares of a constant: the step for its derivative, and a wider one that would cross a jump.
_NUDGE, _SHOVE = 1e-6, 1e-3
# A step that leaves the domain is shortened by this factor.
_RETREAT = 30
# The round-off of a second difference, in that of a value; and of a secant, as a share of it.
_ROUNDINGS, _SECANT_NOISE = 16, 1e-6


def tabulate(pointwise: Callable[[Array], Any], points: Array, outputs: int) -> Array:
    """Call `pointwise` on each row of `points`: shape (n, outputs), NaN where it is undefined."""
    found, finite = np.empty((len(points), outputs)), math.isfinite(total(points))
    for i, point in enumerate(points):
        keep_time()
        try:
            found[i] = pointwise(point) if finite or np.isfinite(point).all() else np.nan
        except Undefined:
            found[i] = np.nan
    return found


class DifferencedFunction:
    """A `Function` that calls `pointwise` (inputs ↦ r numbers) once per point of a stencil."""

    def __init__(self, pointwise: Callable[[Array], Any], outputs: int) -> None:
        self._pointwise, self._outputs = pointwise, outputs

    def _rows(self, points: Array) -> Array:
        return tabulate(self._pointwise, points, self._outputs)

    def values(self, inputs: Sequence[Any]) -> list[Any]:
        """See `Function`."""
        points = np.stack(np.broadcast_arrays(*inputs), axis=-1)
        found = self._rows(points.reshape(-1, len(inputs)))
        return [column.reshape(points.shape[:-1]) for column in found.T]

    def degrees(self, variables: Iterable[int]) -> list[float]:
        """See `Function`."""
        return [np.inf] * self._outputs

    def may_use(self, operations: Sequence[str], variables: Iterable[int]) -> bool:
        """See `Function`."""
        return True

    def flips(
        self,
        operations: Sequence[str],
        inputs_at: Callable[[Array], Sequence[Any]],
        span: float,
        ignored: Iterable[int],
    ) -> Array:
        """See `Function`."""
        return np.zeros(0)

    def calm(self, inputs: Sequence[Any], moving: Iterable[int], count: int) -> Array:
        """See `Function`."""
        return np.zeros(count, dtype=bool)

    def sensitivities(self, w: Array, t: Array, constants: Array, weights: Array) -> Array:
        """See `Function`. Across a jump, the steepest secant depends on the length of the step."""
        points = input_rows(w, t, constants)

        def secants(i: int, share: float) -> Array:
            step = np.zeros(points.shape[1])
            step[i - constants.size] = size = share * (abs(constants[i]) or 1.0)
            return (self._rows(points + step) - self._rows(points - step)) / (2 * size)

        def slope(i: int) -> float:
            near, far = secants(i, _NUDGE), secants(i, _SHOVE)
            steepest = np.nan_to_num(np.abs([near, far])).max(axis=1)
            noise = _SECANT_NOISE * np.abs(centre).max(axis=0) / (abs(constants[i]) or 1.0)
            jumps = steepest.max(axis=0) > 3 * steepest.min(axis=0) + noise
            return np.nan if jumps.any() else float((weights * near).sum())

        centre = self._rows(points)
        return np.array([slope(i) for i in range(constants.size)])

    def slopes(self, w: Array, t: Array, constants: Array, typical: Array) -> tuple[Array, Array]:
        """The values (n, r) and their first derivatives (n, r, k) alone, which take few calls."""
        points = input_rows(w, t, constants)
        centre, found = self._rows(points), np.empty((len(w), self._outputs, w.shape[1]))
        for i in range(w.shape[1]):
            step = _step(points, i, typical)
            ahead, behind = self._both_sides(points, centre, step)
            found[:, :, i] = (ahead - behind) / (2 * step[:, i, None])
        return centre, found

    def derivatives(
        self, w: Array, t: Array, constants: Array, weights: Array, typical: Array, first: int = 0
    ) -> Derivatives:
        """See `Function`."""
        n, k = w.shape
        points = input_rows(w, t, constants)
        centre = self._rows(points)
        jacobian, hessian = np.zeros((n, self._outputs, k + 1)), np.zeros((n, k, k))
        steps, ahead = {}, {}
        for i in range(first, k if first else k + 1):
            step = _step(points, i, typical)
            ahead[i], behind = self._both_sides(points, centre, step)
            steps[i], h = step, step[:, i, None]
            jacobian[:, :, i] = (ahead[i] - behind) / (2 * h)
            if i == k:
                break
            second = _denoised(ahead[i] - 2 * centre + behind, centre) / h**2
            hessian[:, i, i] = (weights * second).sum(axis=1)
            for j in range(first, i):
                corner = self._rows(points + step + steps[j])
                mixed = _denoised(corner - ahead[i] - ahead[j] + centre, centre)
                mixed = np.nan_to_num(mixed) / (h * steps[j][:, j, None])
                hessian[:, i, j] = hessian[:, j, i] = (weights * mixed).sum(axis=1)
        return Derivatives(centre, jacobian[:, :, :k], hessian, jacobian[:, :, k])

    def _both_sides(self, points: Array, centre: Array, step: Array) -> tuple[Array, Array]:
        """Values a step ahead and behind. Shortens `step` in place where either is undefined."""
        ahead, behind = self._rows(points + step), self._rows(points - step)
        for _ in range(_RETREATS):
            lost = (np.isfinite(centre) & ~np.isfinite(ahead + behind)).any(axis=1)
            if not lost.any():
                break
            step[lost] /= _RETREAT
            ahead[lost] = self._rows(points[lost] + step[lost])
            behind[lost] = self._rows(points[lost] - step[lost])
        # On the very edge of the domain, the defined side has to serve for both.
        ahead = np.where(np.isfinite(ahead), ahead, 2 * centre - behind)
        return ahead, np.where(np.isfinite(behind), behind, 2 * centre - ahead)


def _step(points: Array, i: int, typical: Array) -> Array:
    step = np.zeros_like(points)
    step[:, i] = _STEP * np.maximum(np.abs(points[:, i]), typical[i])
    return step


def _denoised(difference: Array, values: Array) -> Array:
    # Round-off must not pass for curvature: on a singular arc the true curvature is zero.
    noise = _ROUNDINGS * np.finfo(float).eps * np.nanmax(np.abs(values), axis=0, initial=0.0)
    return np.where(np.abs(difference) <= noise, 0.0, difference)
