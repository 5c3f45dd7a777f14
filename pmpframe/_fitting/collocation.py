"""The linear algebra of one experiment: how its states follow the unknowns, to first order.

A mesh has N intervals with s stages each. Its states are those at the start and at all stages, so
there are N s + 1 of them. They are scaled. A last column of 1s follows the q unknowns, so that each
answer also has Newton's correction in it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._base.arguments import Array

# The normal equations get this share of their diagonal, which unstable dynamics make all but zero.
_RIDGE = 1e-13


class Rule(NamedTuple):
    """Radau's, with the `points` (s + 1,) from 0 to 1 and the stages' `weights` (s,)."""

    points: Array
    weights: Array

    @property
    def slopes(self) -> Array:
        """These (s, s + 1) take a polynomial's values at the points to its slopes at the stages."""
        powers = np.arange(len(self.points))
        rates = powers * self.points[1:, None] ** (powers - 1.0)
        return np.asarray(rates @ np.linalg.inv(np.vander(self.points, increasing=True)))


EULER = Rule(np.array([0.0, 1.0]), np.ones(1))
RADAU = Rule(
    np.array([0.0, 0.4 - 0.06**0.5, 0.4 + 0.06**0.5, 1.0]),
    np.array([16 - 6**0.5, 16 + 6**0.5, 4]) / 36,
)


class Local(NamedTuple):
    """The equations at some states.

    Attributes:
        slopes: the rule's.
        defects: those of the dynamics over each interval, shape (N, s, d).
        flows: the step times ∂f/∂(x, θ), shape (N, s, d, d + q).
        residuals: those of the K samples, shape (K, c).
        sights: their slopes in (x, θ), shape (K, c, d + q).
        sampled: which of the states each sample sees, shape (K,).
    """

    slopes: Array
    defects: Array
    flows: Array
    residuals: Array
    sights: Array
    sampled: Array

    def blocks(self) -> tuple[Array, Array]:
        """The defects' slopes (N, s d, (s + 1) d) in an interval's states, and in θ and the 1."""
        n, s, d = self.defects.shape
        states = np.zeros((n, s, d, s + 1, d))
        states[:, :, range(d), :, range(d)] = self.slopes
        for j in range(s):
            states[:, j, :, j + 1] -= self.flows[:, j, :, :d]
        rest = np.concatenate([-self.flows[..., d:], self.defects[..., None]], axis=3)
        return states.reshape(n, s * d, -1), rest.reshape(n, s * d, -1)

    def seen(self, moves: Array | None) -> Array:
        """The residuals' slopes (K, c, q + 1), if the states have these `moves` or none."""
        d = self.defects.shape[2]
        direct = np.concatenate([self.sights[..., d:], self.residuals[..., None]], axis=2)
        return direct if moves is None else direct + self.sights[..., :d] @ moves[self.sampled]


def by_interval(x: Array, stages: int) -> Array:
    """From all states to each interval's start and stages: shape (N, s + 1, ...)."""
    return x[np.arange(0, len(x) - 1, stages)[:, None] + np.arange(stages + 1)]


def on_intervals(local: Local) -> Array:
    """How the stages (N, s d, d + q + 1) follow their interval's start, θ and the 1."""
    (states, rest), d = local.blocks(), local.defects.shape[2]
    return -np.linalg.solve(states[..., d:], np.concatenate([states[..., :d], rest], axis=2))


def along_dynamics(local: Local) -> Array:
    """How all states (N s + 1, d, q + 1) follow θ and the 1, if they obey the dynamics."""
    own, (n, s, d) = on_intervals(local), local.defects.shape
    # Each node follows from the last, which is a triangular system with a band.
    band, row = np.zeros((n, d, 2 * d)), np.arange(d)
    band[:-1, row, d + row[:, None] - row] = -own[1:, -d:, :d]
    pushes = own[:, -d:, d:].reshape(n * d, -1)
    nodes = lapack.dtbtrs(band.reshape(n * d, -1).T, pushes, uplo="L", diag="U")[0]
    own[1:, :, d:] += own[1:, :, :d] @ nodes.reshape(n, d, -1)[:-1]
    moves = np.zeros((n * s + 1, d, pushes.shape[1]))
    moves[1:] = own[..., d:].reshape(n * s, d, -1)
    return moves


def between(local: Local, prices: Array) -> tuple[Array, Array]:
    """The same if they make the residuals least, with the defects times their `prices` (N, s, d).

    The second array has the slopes of those priced defects.
    """
    n, s, d = local.defects.shape
    states, rest = (part * prices.reshape(n, -1, 1) for part in local.blocks())
    seen, width = local.sights[..., :d], (s + 1) * d
    squares, pulls = _from_diagonal(states.mT @ states), states.mT @ rest
    band, forces = np.zeros((n * s + 1, d, width)), np.zeros((n * s + 1, d, rest.shape[2]))
    for j in range(s + 1):
        band[j : n * s + j : s] += squares[:, j * d : (j + 1) * d]
        forces[j : n * s + j : s] += pulls[:, j * d : (j + 1) * d]
    np.add.at(band[:, :, :d], local.sampled, _from_diagonal(seen.mT @ seen))
    np.add.at(forces, local.sampled, seen.mT @ local.seen(None))
    band[:, :, 0] *= 1 + _RIDGE
    right = forces[1:].reshape(n * s * d, -1)
    _, solved, failed = lapack.dpbsv(band[1:].reshape(-1, width).T, right, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The compromise is not unique.")
    forces[0], forces[1:] = 0.0, -solved.reshape(n * s, d, -1)
    return forces, rest + states @ by_interval(forces, s).reshape(n, width, -1)


def _from_diagonal(matrices: Array) -> Array:
    """Each row of these (n, k, k) from its diagonal on, and then zeros, as LAPACK has a band."""
    places = np.arange(k := matrices.shape[1])
    columns = places[:, None] + places
    return np.asarray(matrices[:, places[:, None], columns % k] * (columns < k))
