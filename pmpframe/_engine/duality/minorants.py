"""How far a convex function can fall from a point, and multipliers that limit that."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._base.arguments import Array

# An eigenvalue of a matrix with a unit diagonal is round-off within this.
_ROUND_OFF = 1e-11
# Multipliers are balanced in so many rounds, by equations with this much on their diagonal.
_ROUNDS, _RIDGE = 3, 1e-12


def diagonal_minorant(hessians: Array, quadratic: Array) -> Array:
    """Curvatures ρ (n, k), with ρ Δ² at most what each function gains over its tangent, twice.

    A Hessian (n, k, k) holds far off only among the variables in which its function is at most
    `quadratic` (k,). Where it is not convex, ρ is NaN.
    """
    diagonal, found = hessians.diagonal(axis1=1, axis2=2), np.zeros(hessians.shape[:2])
    for block in _blocks((hessians != 0).any(axis=0)):
        roots = np.sqrt(np.where(diagonal[:, block] > 0, diagonal[:, block], 1e-300))
        unit = hessians[:, block][:, :, block] / roots[:, :, None] / roots[:, None]
        least = np.linalg.eigvalsh(np.nan_to_num(unit, nan=-1.0).clip(-2.0, 2.0))[:, :1]
        own = np.maximum(least - _ROUND_OFF, 0.0) * diagonal[:, block] * quadratic[block].all()
        found[:, block] = np.where(least < -_ROUND_OFF, np.nan, own)
    return found


def _blocks(linked: Array) -> list[Array]:
    """The groups of variables that a symmetric pattern joins, without those that it leaves out."""
    labels = np.arange(len(linked))
    for _ in labels:  # The least label spreads by a link in each round.
        spread = np.minimum(labels, np.where(linked, labels, len(labels)).min(axis=1))
        if (spread == labels).all():
            break
        labels = spread
    return [np.flatnonzero(labels == each) for each in np.unique(labels[linked.any(axis=1)])]


def fall(slopes: Array, curvatures: Array, down: Array, up: Array) -> Array:
    """The most by which γ Δ + ρ Δ² / 2 is under zero, for Δ from `down` to `up`. It may be inf."""
    best = np.where(curvatures > 0, -slopes / curvatures, np.where(slopes > 0, -np.inf, np.inf))
    moves = np.where(slopes == 0, np.clip(0.0, down, up), np.clip(best, down, up))
    found = np.where(np.isinf(moves), np.inf, -moves * (slopes + curvatures * moves / 2))
    return np.where(np.isnan(found), np.inf, found)


def balanced(
    weights: Array, jacobian: Array, rows: slice, sides: Sequence[tuple[int, float, float]]
) -> Array:
    """`weights` (n, r), with those of the inequality `rows` changed so that no slope leads away.

    Each of the `sides` is a variable that enters linearly, with its two bounds. Towards one that is
    infinite the weighted sum must not fall. Each weight changes in proportion to itself.
    """
    if not sides:
        return weights
    (columns, lower, upper), weights = np.transpose(sides), weights.copy()
    slopes = jacobian[:, :, columns.astype(int)]
    own, held = slopes[:, rows], np.zeros((len(weights), len(sides)), dtype=bool)
    for _ in range(_ROUNDS):  # To level one slope may tip another.
        left = np.vecmat(weights, slopes)
        held |= ((left <= 0) & (upper == np.inf)) | ((left >= 0) & (lower == -np.inf))
        normal = np.nan_to_num(own.mT @ (weights[:, rows, None] * own))
        diagonal = normal.diagonal(axis1=1, axis2=2)
        sizes = np.where(held & (diagonal > 0), diagonal**-0.5, 0.0)
        unit = normal * sizes[:, :, None] * sizes[:, None] + _RIDGE * np.eye(len(sides))
        moves = sizes * np.linalg.solve(unit, -(sizes * left)[:, :, None])[:, :, 0]
        weights[:, rows] *= (1 + np.matvec(own, moves)).clip(min=0.0)
    return weights
