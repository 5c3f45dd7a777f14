"""One arc's intervals in the dual: a costate that fits the multipliers, and the integral."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve, times_in
from ..equations.arc_point import ArcPoint
from .tangents import Lagrangian, Tangent

# The costate is collocated at so many Gauss points. The integral has Lobatto's rule with the second
# number, on each half and on the whole, and this many times their difference counts as its error.
_COLLOCATION, _QUADRATURE, _SAFETY = 6, 6, 3.0
# That rule sees a switch however near to a node it is. It reads data this share of the span inside.
_INSIDE = 1e-12
# A multiplier on an interval's end is an impulse if it is this many times what leads up to it.
_IMPULSE = 3.0
_SAMPLES = np.linspace(0, 1, 33)


class _Rules(NamedTuple):
    """With the slopes of p at `points`, p(τ) = p(1) − Δt ∫ from τ to 1, by these tables."""

    points: Array
    to_points: Array
    to_start: Array
    readings: Array
    to_readings: Array
    slopes_at_readings: Array
    weights: Array


@functools.cache
def _rules() -> _Rules:
    points = (np.polynomial.legendre.leggauss(_COLLOCATION)[0] + 1) / 2
    last = np.polynomial.Legendre.basis(_QUADRATURE - 1)
    nodes = np.concatenate([[-1.0], last.deriv().roots(), [1.0]])
    weights = 2 / (_QUADRATURE * (_QUADRATURE - 1) * last(nodes) ** 2)
    readings = np.concatenate([(nodes + 1) / 2, (nodes + 1) / 4, (nodes + 3) / 4])
    both = np.array([[*weights, *0 * weights, *0 * weights], [*0 * weights, *weights, *weights]])
    inverse = np.linalg.inv(np.polynomial.legendre.legvander(2 * points - 1, _COLLOCATION - 1))
    integrals = np.polynomial.legendre.legint(inverse, lbnd=1, scl=-0.5)

    def table(terms: Array, at: Array) -> Array:
        return np.asarray(np.polynomial.legendre.legval(2 * at - 1, terms).T)

    return _Rules(
        points,
        table(integrals, points),
        table(integrals, np.zeros(1))[0],
        readings,
        table(integrals, readings),
        table(inverse, readings),
        both / [[2.0], [4.0]],
    )


class Maps(NamedTuple):
    """The costate on n intervals, as linear functions of (p at the end, 1).

    Attributes:
        start: p at the start, shape (n, d, d + 1).
        slopes: −p' at the collocation points, shape (n, s, d, d + 1).
        integrated: whether each state's adjoint equation holds, shape (n, d).
    """

    start: Array
    slopes: Array
    integrated: Array


class Intervals:
    """Those of one arc. The solution's states are moved by `shift` (d,), as any may be.

    Attributes:
        impulses: the masses (N, k) of the multipliers on each interval's end.
        misplaced: by how much (N,) they were moved within each interval, where a polynomial under
            zero was flattened. That changes the costate at all earlier times.
    """

    def __init__(self, point: ArcPoint, lagrangian: Lagrangian, shift: Array) -> None:
        self._point, self._lagrangian, self._shift = point, lagrangian, shift
        system, count = point.system, len(point.system.steps)
        points, shape = system.scheme.points, (count, len(system.scheme.points), -1)
        self._u = Curve.through(system.mesh, points, lagrangian.u.reshape(shape))
        z = lagrangian.z.reshape(*shape[:2], lagrangian.z.shape[1]).copy()
        self.impulses = np.zeros_like(z[:, 0])
        if len(points) > 2 and points[-1] == 1:
            rise = (z[:, -2] - z[:, -3]) * (1 - points[-2]) / (points[-2] - points[-3])
            smooth = np.maximum(z[:, -2] + rise, 0.0)
            sudden = z[:, -1] > _IMPULSE * np.maximum(smooth, z[:, -2])
            sudden &= ~lagrangian.model.program.controlled
            self.impulses = sudden * (z[:, -1] - smooth) * system.weights.reshape(shape)[:, -1]
            z[:, -1] = np.where(sudden, smooth, z[:, -1])
        curve, means = Curve.through(system.mesh, points, z), system.scheme.weights @ z
        least = curve.at(_SAMPLES).min(axis=1)
        shares = np.where(least < 0, means / (means - least), 1.0)
        self._z = Curve(system.mesh, curve.coefficients * shares[:, None])
        self._z.coefficients[:, 0] += (1 - shares) * means
        self.misplaced = system.steps**2 * (
            (1 - shares) * means @ lagrangian.model.program.row_scales
        )

    def _tangent(self, part: slice, at: Array, p: Array | None) -> tuple[Tangent, Array]:
        """At these shares of these intervals, and w there. Without p (n, j, d), the solution's."""
        mesh, d = self._point.system.mesh[part.start : part.stop + 1], len(self._shift)
        y, u, z = (
            Curve(mesh, each.coefficients[part]).at(at).reshape((len(mesh) - 1) * len(at), -1)
            for each in (self._point.path, self._u, self._z)
        )
        inside = np.minimum(_INSIDE * self._lagrangian.model.span, np.diff(mesh) / 2)[:, None]
        t = times_in(mesh, at).clip(mesh[:-1, None] + inside, mesh[1:, None] - inside).ravel()
        x = y[:, :d] + self._shift
        p, z = y[:, d:] if p is None else p.reshape(-1, d), z.clip(min=0.0)
        u, z = self._lagrangian.in_cones(p, x, u, z, t)
        u = self._lagrangian.levelled(p, x, u, z, t)
        return self._lagrangian.at(p, x, u, z, t), np.hstack([x, u])

    def maps(self, part: slice, aims: Array | None) -> Maps:
        """Where a state has curvature, a constant slope is left that leads its costate to `aims`.

        That costs only its square, and keeps an unstable costate near the solution's.
        """
        rules, steps, d = _rules(), self._point.system.steps[part], len(self._shift)
        tangent, n, s = self._tangent(part, rules.points, None)[0], len(steps), _COLLOCATION
        flow = np.nan_to_num(tangent.flow.reshape(n, s, d, d).mT)
        coupled = np.einsum("n,ij,niab->niajb", steps, rules.to_points, flow)
        left = np.tile(np.eye(d), (n, s, 1, 1))
        given = np.concatenate([flow, tangent.forcing.reshape(n, s, d, 1), left], axis=3)
        slopes = np.linalg.solve(
            np.eye(s * d) - coupled.reshape(n, s * d, s * d), given.reshape(n, s * d, -1)
        ).reshape(given.shape)
        start = np.eye(d, 2 * d + 1) + np.einsum("n,i,niab->nab", steps, rules.to_start, slopes)
        curved = (tangent.curvatures[:, :d].reshape(n, s, d).min(axis=1) > 0) & (aims is not None)
        missing = -start[:, :, : d + 1]
        missing[:, :, d] += 0.0 if aims is None else aims
        response = np.where(curved[:, :, None] & curved[:, None], start[:, :, d + 1 :], np.eye(d))
        left = np.linalg.solve(response, missing * curved[:, :, None])
        return Maps(
            start[:, :, : d + 1] + start[:, :, d + 1 :] @ left,
            slopes[..., : d + 1] + slopes[..., d + 1 :] @ left[:, None],
            ~curved,
        )

    def terms(self, part: slice, maps: Maps, ends: Array) -> tuple[Array, Array]:
        """∫ L + p'·x over each interval (n,), if p has these `ends` (n, d); and its most fall.

        The second includes the quadrature's error.
        """
        rules, steps, d = _rules(), self._point.system.steps[part], len(self._shift)
        slopes = np.matvec(maps.slopes, np.column_stack([ends, np.ones(len(ends))])[:, None])
        p = ends[:, None] + steps[:, None, None] * (rules.to_readings @ slopes)
        tangent, w = self._tangent(part, rules.readings, p)
        rates = -(rules.slopes_at_readings @ slopes).reshape(-1, d)
        tangent.slopes[:, :d] += rates
        own = (
            each.repeat(len(rules.readings), axis=0) for each in (maps.integrated, steps[:, None])
        )
        both = tangent.value + np.vecdot(rates, w[:, :d]), self._lagrangian.fall(tangent, w, *own)
        values, falls = (steps * (rules.weights @ each.reshape(len(steps), -1).T) for each in both)
        error = _SAFETY * np.abs(np.diff([values, falls], axis=1)).sum(axis=(0, 1))
        return values[1], np.nan_to_num(falls[1] + error, nan=np.inf, posinf=np.inf)
