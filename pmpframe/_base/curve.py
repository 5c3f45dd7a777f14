"""Piecewise polynomials on a mesh."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from .arguments import Array
from .kernels import kernel


@attrs.frozen(eq=False)
class Curve:
    """k functions of time. On interval n they are Σ_j coefficients[n, j] τ^j, for τ in [0, 1].

    Attributes:
        mesh: increasing node times, shape (N + 1,).
        coefficients: shape (N, degree + 1, k).
    """

    mesh: Array
    coefficients: Array

    @classmethod
    def through(cls, mesh: Array, points: Array, values: Array) -> Curve:
        """The curve with `values` (N, j, k) at the j distinct `points` τ of each interval."""
        return cls(mesh, _fitted(_fit(tuple(np.asarray(points).tolist())), values))

    @classmethod
    def linear(cls, mesh: Array, nodes: Array) -> Curve:
        """The broken line through `nodes` (N + 1, k)."""
        return cls(mesh, np.stack([nodes[:-1], nodes[1:] - nodes[:-1]], axis=1))

    @property
    def first(self) -> Array:
        """The values at the first node, shape (k,)."""
        return self.coefficients[0, 0]

    @property
    def last(self) -> Array:
        """The values at the last node, shape (k,)."""
        return self.coefficients[-1].sum(axis=0)

    @property
    def integrals(self) -> Array:
        """From the first node to each, shape (N + 1, k)."""
        means = 1 / np.arange(1, self.coefficients.shape[1] + 1) @ self.coefficients
        return np.cumulative_sum(np.diff(self.mesh)[:, None] * means, axis=0, include_initial=True)

    def __call__(self, t: Array) -> Array:
        """The values at times of any shape: (..., k). A node belongs to the later interval."""
        t = np.asarray(t)
        found = _at_times(self.mesh, self.coefficients, t.ravel())
        return found if t.ndim == 1 else found.reshape(*t.shape, found.shape[1])

    def before(self, t: Array) -> Array:
        """The same, but a node belongs to the earlier interval."""
        t = np.asarray(t)
        n = self.mesh[1:-1].searchsorted(t)
        on_node = (t == self.mesh[n + 1])[..., None]
        return np.where(on_node, self.coefficients[n].sum(axis=-2), self(t))

    def steps_of(self, columns: slice) -> Curve:
        """Those columns, which are constant on each interval."""
        return Curve(self.mesh, self.coefficients[:, :1, columns])

    def at(self, points: Array) -> Array:
        """The values at the same j `points` τ in every interval: shape (N, j, k)."""
        return _at_points(self.coefficients, points)

    def on(self, mesh: Array) -> Curve:
        """The same functions on a mesh that has this one's nodes, or nearly."""
        if mesh is self.mesh:
            return self
        points = even_points(self.coefficients.shape[1])
        return Curve.through(mesh, points, self(times_in(mesh, points)))


def even_points(count: int) -> Array:
    """The middles of so many equal parts of [0, 1]."""
    return (np.arange(count) + 0.5) / count


def times_in(mesh: Array, points: Array) -> Array:
    """The times (N, j) of the same j `points` τ in every interval."""
    return mesh[:-1, None] + np.diff(mesh)[:, None] * points


@functools.lru_cache(maxsize=32)
def _fit(points: tuple[float, ...]) -> Array:
    return np.linalg.inv(np.vander(points, increasing=True))


@kernel
def _fitted(fit: Array, values: Array) -> Array:
    # Fitting differences keeps a constant exactly constant, however large it is.
    coefficients = fit @ (values - values[:, :1])
    coefficients[:, 0] += values[:, 0]
    return coefficients


@kernel
def _at_times(mesh: Array, coefficients: Array, t: Array) -> Array:
    n = mesh[1:-1].searchsorted(t, side="right")
    local, terms = ((t - mesh[n]) / (mesh[n + 1] - mesh[n]))[:, None], coefficients.take(n, axis=0)
    total = terms[:, -1]
    for j in range(terms.shape[1] - 2, -1, -1):
        total = total * local + terms[:, j]
    return total


@kernel
def _at_points(coefficients: Array, points: Array) -> Array:
    return points[:, None] ** np.arange(coefficients.shape[1]) @ coefficients


def subdivide(mesh: Array, pieces: Array) -> Array:
    """The mesh with interval n cut into `pieces[n]` ≥ 1 equal parts."""
    return _cut(mesh, np.asarray(pieces).astype(np.intp, copy=False))


@kernel
def _cut(mesh: Array, pieces: Array) -> Array:
    places = np.concatenate([[0], np.cumsum(pieces)])
    return np.interp(np.arange(places[-1] + 1), places, mesh)


def joined(meshes: Sequence[Array]) -> Array:
    """As one mesh, those that each begin where the last ends."""
    if len(meshes) == 1:
        return meshes[0]
    return np.concatenate([*(mesh[:-1] for mesh in meshes[:-1]), meshes[-1]])


def interpolate(times: Array, rows: Array, t: Array) -> Array:
    """`rows` (n, k), given at `times`, at the times t (...): linear, and constant outside."""
    t = np.asarray(t)
    found = _interpolated(times, rows, t.ravel())
    return found if t.ndim == 1 else found.reshape(*t.shape, found.shape[1])


@kernel
def _interpolated(times: Array, rows: Array, t: Array) -> Array:
    place = np.interp(t, times, np.arange(len(times)))
    before = np.fmax(place, 0).astype(np.intp)
    share = (place - before)[:, None]
    return (1 - share) * rows.take(before, 0) + share * rows.take(before + 1, 0, mode="clip")


def nearest(times: Array, t: Array) -> Array:
    """Of the sorted `times`, the nearest to each t."""
    return np.asarray(times[np.searchsorted((times[:-1] + times[1:]) / 2, t)])
