"""Find roots of g(z, u) = 0 at many points at once: from a guess, or by following one as u moves.

The equations are B independent blocks of s each, so z has the shape (n, B, s) and u (n, k).
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.deadline import keep_time

# A root is found once Newton's step is under this share of it, or under the second of its usual
# size. If its steps stop shrinking, as they do in noise, they may be so many times longer.
_SETTLED, _OF_SIZE, _NOISY = 1e-9, 1e-15, 1e4
# A corrector takes so many steps, of which each must be under this share of the last.
_CORRECTIONS, _CONTRACTION = 7, 0.5
# A stride is kept if the root has moved as its slopes at both ends say, to this share, and each
# determinant has changed by under this factor. Either fails for a jump to another root.
_BENT, _STEEPER = 0.2, 3.0
# A move under this share of the root is kept regardless, which gets it round a kink. A root counts
# as at least the second share of its size.
_HOP, _LEAST = 1e-4, 1e-3
# Strides grow and shrink by these factors. A root is lost below the third, or after so many.
_LONGER, _SHORTER, _SHORTEST, MAX_STRIDES = 2.0, 0.25, 1e-11, 200
# A stride goes at most this share of the way to where a fold seems to be.
_TO_FOLD = 0.8
# A search from a guess takes so many steps, each halved so often, that leave this share of the way
# to a bound.
_SEARCHES, _HALVINGS, _KEPT = 100, 30, 0.01


class Local(NamedTuple):
    """g (n, B, s), its `matrix` (n, B, s, s) of slopes in z, and its change as u moves."""

    residual: Array
    matrix: Array
    change: Array


# (z, u, the move of u) ↦ that
Equations = Callable[[Array, Array, Array], Local]


def determinants(matrix: Array) -> tuple[Array, Array]:
    """Their signs and their logarithms."""
    if matrix.shape[-1] == 1:
        return np.sign(matrix[..., 0, 0]), np.log(np.abs(matrix[..., 0, 0]))
    return np.linalg.slogdet(matrix)


def inverted(matrix: Array) -> Array:
    """The inverses, NaN where there is none."""
    if matrix.shape[-1] == 1:
        return 1 / (matrix if matrix.all() else np.where(matrix == 0, np.nan, matrix))
    if np.isfinite(matrix).all():  # Most are regular too, and need no second factorisation to tell.
        with suppress(np.linalg.LinAlgError):
            return np.linalg.inv(matrix)
    regular = np.isfinite(determinants(matrix)[1])[..., None, None]
    found = np.linalg.inv(np.where(regular, matrix, np.eye(matrix.shape[-1])))
    return np.where(regular, found, np.nan)


def _largest(sizes: Array) -> Array:
    """In each block."""
    return sizes[..., 0] if sizes.shape[-1] == 1 else np.asarray(sizes.max(axis=-1))


def _times(inverse: Array, vector: Array) -> Array:
    return inverse[..., 0] * vector if inverse.shape[-1] == 1 else np.matvec(inverse, vector)


def _excess(step: Array, z: Array, sizes: Array) -> Array:
    """How many times longer each block's step (n, B) is than one that ends the search."""
    return _largest(np.abs(step) / (_SETTLED * np.abs(z) + _OF_SIZE * sizes))


class _Corrected(NamedTuple):
    """Roots, NaN where there are none, with their slopes along the move and their determinants."""

    z: Array
    slope: Array
    signs: Array
    logs: Array


def _corrected(equations: Equations, z: Array, u: Array, move: Array, sizes: Array) -> _Corrected:
    found = _Corrected(np.full_like(z, np.nan), np.zeros_like(z), *np.zeros((2, *z.shape[:2])))
    live: Any = np.arange(len(z))
    before: Any = np.inf
    scale: Any = None
    for _ in range(_CORRECTIONS):
        residual, matrix, change = equations(z, u, move)
        z = z - (step := _times(inverse := inverted(matrix), residual))
        scale = np.abs(z) + _LEAST * sizes if scale is None else scale
        lengths = _largest(np.abs(step) / scale)
        shrinks = lengths <= _CONTRACTION * before
        is_short = _excess(step, z, sizes) <= np.where(shrinks, 1.0, _NOISY)
        done, going = is_short.all(axis=1), (shrinks | is_short).all(axis=1)
        if done.any():
            now = _Corrected(z, -_times(inverse, change), *determinants(matrix))
            if len(z) == len(found.z) and done.all():
                return now
            for whole, own in zip(found, now, strict=True):
                whole[live[done]] = own[done]
        if not (going := going & ~done).any():
            break
        before = lengths
        if not going.all():
            live, z, u, move, before, scale = (
                own[going] for own in (live, z, u, move, before, scale)
            )
    return found


def followed(
    equations: Equations, z: Array, start: Array, end: Array, sizes: Array, levels: Array
) -> Array:
    """The roots at `end` that continue those at `start`, along the straight line between.

    That is predictor–corrector continuation. They are NaN beyond a singular point, such as a fold.
    `sizes` (B, s) are their usual ones. At the `levels` (j, B, s) the equations may have a pole.
    """
    move, found = end - start, np.full_like(z, np.nan)
    _, matrix, change = equations(z, start, move)
    now = _Corrected(z.copy(), -_times(inverted(matrix), change), *determinants(matrix))
    left, strides = np.ones((2, len(z)))
    live = np.flatnonzero(np.isfinite(now.slope).all(axis=(1, 2)))
    for _ in range(MAX_STRIDES):
        if not live.size:
            break
        keep_time()
        old, stride = _Corrected(*(own[live] for own in now)), np.minimum(strides, left)[live]
        length, u = stride[:, None, None], end[live] - (left[live] - stride)[:, None] * move[live]
        new = _corrected(equations, old.z + length * old.slope, u, move[live], sizes)
        kept = _continues(old, new, length, sizes)
        kept &= ~_skips_pole(equations, old, new, u, levels)
        if len(live) == len(z) and kept.all() and (stride == left).all():
            return new.z
        for whole, own in zip(now, new, strict=True):
            whole[live[kept]] = own[kept]
        left[live] -= stride * kept
        # Towards a fold, the determinant's square falls in proportion to the way that is left.
        to_fold = 1 / np.expm1(2 * np.maximum(old.logs - new.logs, 0.0).max(axis=1))
        strides[live] = stride * np.where(kept, np.minimum(_LONGER, _TO_FOLD * to_fold), _SHORTER)
        live = live[(left[live] > 0) & (strides[live] > _SHORTEST)]
    found[left <= 0] = now.z[left <= 0]
    return found


def _continues(old: _Corrected, new: _Corrected, length: Array, sizes: Array) -> Array:
    scale, moved = np.abs(old.z) + np.abs(new.z) + _LEAST * sizes, new.z - old.z

    def norm(vector: Array) -> Array:
        return _largest(np.abs(vector) / scale)

    miss = norm(moved - length * (old.slope + new.slope) / 2)
    is_smooth = miss <= _BENT * norm(length * (np.abs(old.slope) + np.abs(new.slope)) / 2)
    is_smooth &= np.abs(new.logs - old.logs) <= np.log(_STEEPER) * np.sqrt(moved.shape[2])
    return np.asarray(((is_smooth | (norm(moved) <= _HOP)) & (new.signs == old.signs)).all(axis=1))


def _skips_pole(
    equations: Equations, old: _Corrected, new: _Corrected, u: Array, levels: Array
) -> Array:
    """Whether each stride (n,) crosses one of the levels, at which the matrix is quite another.

    Two roots may come close there and look alike on either side, as those of an acid's balance do.
    """
    shares = (levels[:, None] - old.z) / (new.z - old.z)
    crosses, found = (shares > 0) & (shares < 1), np.zeros(len(u), bool)
    if (own := np.flatnonzero(crosses.any(axis=(0, 2, 3)))).size:
        crossed = np.where(crosses, levels[:, None], -np.inf).max(axis=0)[own]
        z = np.where(crossed > -np.inf, crossed, (old.z + new.z)[own] / 2)
        logs = determinants(equations(z, u[own], u[own]).matrix)[1]
        # A singular point that the root only touches is no pole.
        is_near = logs <= np.maximum(old.logs, new.logs)[own] + np.log(_STEEPER) * z.shape[2]
        found[own] = ~is_near.all(axis=1)
    return found


def searched(
    equations: Equations, z: Array, u: Array, bounds: Array, sizes: Array
) -> tuple[Array, Array]:
    """Where damped Newton steps from z lead, within `bounds`; and whether that is a root (n, B).

    A step is halved until the next one is shorter, which is Deuflhard's test, and needs no units.
    """
    still, given_up = np.zeros_like(u), np.zeros(z.shape[:2], bool)
    for _ in range(_SEARCHES):
        keep_time()
        residual, matrix, _ = equations(z, u, still)
        inverse = inverted(matrix)
        is_regular = np.isfinite(inverse).all(axis=(2, 3))
        if not is_regular.all():  # A guess of zeros is often singular, and the root need not be.
            defined = np.where(np.isfinite(matrix), matrix, 0.0)[~is_regular]
            inverse[~is_regular] = np.linalg.pinv(defined)
        step, scale = -_times(inverse, residual), np.abs(z) + _LEAST * sizes
        size = np.linalg.norm(step / scale, axis=2)
        is_short = (excess := _excess(step, z, sizes)) <= 1
        if not (waiting := ~(is_short | given_up)).any():
            break
        room = np.where(step > 0, bounds[1] - z, bounds[0] - z) / step
        length = np.fmin.reduce((1 - _KEPT) * np.where(step == 0, 2.0, room), axis=2, initial=1.0)
        for _ in range(_HALVINGS):
            trial = z + (length * waiting)[..., None] * np.nan_to_num(step)
            after = _times(inverse, equations(trial, u, still).residual)
            better = waiting & (np.linalg.norm(after / scale, axis=2) < (1 - length / 4) * size)
            z, length = np.where(better[..., None], trial, z), length / 2
            if not (waiting := waiting & ~better).any():
                break
        given_up |= waiting
    return z, is_regular & (is_short | (given_up & (excess <= _NOISY)))
