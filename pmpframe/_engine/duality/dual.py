"""The dual value of a solution's multipliers.

For z ≥ 0 and any costate p, a feasible trajectory costs at least ∫ ℓ + z·c + p·(f − x'). That is
convex, so it lies above its tangent at the solution. p is integrated backwards so that the tangent
is level in the states, and what its other slopes could gain is taken off. This holds however poor
the solution is.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._model.model import Model
from ..equations.arc_point import ArcPoint
from ..equations.point import Point
from ..verdict.convex import relaxed_model
from .events import Events
from .intervals import Intervals
from .minorants import balanced, diagonal_minorant, fall
from .tangents import Lagrangian

# So many entries of Hessians and of collocation matrices are held at once.
_MAX_ENTRIES = 50_000
# Of a sum of terms, as a share of their sizes; and of a choice's scaled slope.
_ROUND_OFF, _LEVEL = 1e-14, 1e-11
# A choice that nothing bounds needs a slope of zero. So many numbers may be changed to that end.
_MAX_CHANGES = 24


class Dual(NamedTuple):
    """The `bound`; for each arc, what each interval (N,) has lost; and the choices' open slopes."""

    bound: float
    losses: list[Array]
    slopes: Array


def dual_value(point: Point, anchored: bool) -> Dual:
    """If `anchored`, the costate stays with the solution's wherever curvature allows that."""
    sizes = [len(m.arc.choices) + m.arc.junction.equalities for m in point.system.models]

    def swept(changes: Array) -> Dual:
        return _swept(point, np.split(changes, np.cumsum(sizes)[:-1]), anchored)

    found = swept(np.zeros(count := sum(sizes)))
    if found.bound > -np.inf or count > _MAX_CHANGES or not (np.abs(found.slopes) > _LEVEL).any():
        return found
    # The slopes are affine in the tangent's place and in the equalities' multipliers.
    effects = np.array([swept(unit).slopes - found.slopes for unit in np.eye(count)]).T
    return swept(np.linalg.lstsq(np.nan_to_num(effects), -np.nan_to_num(found.slopes))[0])


def _swept(point: Point, changes: Sequence[Array], anchored: bool) -> Dual:
    terms, losses, slopes, p = list[float](), list[Array](), list[Array](), np.zeros(0)
    for arc, own in zip(point.arcs[::-1], changes[::-1], strict=True):
        sweep = _Sweep(arc, own, p, terms)
        losses.insert(0, sweep.along(anchored))
        p, left = sweep.at_start()
        slopes.append(left)
    terms.append(float(p @ point.system.models[0].initial_state[: p.size]))
    bound = sum(terms) - _ROUND_OFF * np.abs(terms).sum()
    return Dual(float(bound) if np.isfinite(bound) else -np.inf, losses, np.concatenate(slopes))


class _Sweep:
    """Back over one arc, from the costate `later` of the next one. It adds to the `terms`.

    The scaled `changes` are those of its choices, and then of its equalities' multipliers.
    """

    def __init__(self, point: ArcPoint, changes: Array, later: Array, terms: list[float]) -> None:
        self._point, self._terms = point, terms
        self._model = model = relaxed_model(point.system.model)
        arc, scales, junction = model.arc, model.scales, model.arc.junction
        moved, pushed = np.split(changes, [len(arc.choices)])
        self._shift = np.append(np.zeros(arc.given), moved) * scales.state
        self._x = point.states + self._shift
        prices = point.iterate.multipliers.copy()
        prices[: pushed.size] += pushed * scales.cost / scales.targets[: pushed.size]
        prices[pushed.size :] = prices[pushed.size :].clip(min=0.0)
        weights, end = np.concatenate([[1.0], prices, later]), model.terminal(self._x[-1])
        rows = slice(1 + junction.equalities, 1 + junction.targets)
        weights = balanced(weights[None], end.jacobian[None], rows, _heights(model))[0]
        degrees = [max(junction.function.degrees([j])) for j in range(model.states)]
        bends = model.terminal(self._x[-1], weights[1:]).hessian[None]
        self._curvatures = diagonal_minorant(bends, np.less_equal(degrees, 2))[0]
        self._p = weights @ end.jacobian
        terms += [weights @ end.values, -self._p @ self._x[-1]]

    def along(self, anchored: bool) -> Array:
        """Over all its intervals and events. Returns the loss that each interval may cause."""
        point, d = self._point, self._model.states
        lagrangian, firsts = Lagrangian(point, self._model), point.system.firsts
        intervals, events = Intervals(point, lagrangian, self._shift), Events(point, self._x)
        jumps, losses = self._jumps(lagrangian, intervals.impulses), np.zeros(len(firsts))
        aims = events.aims(point.iterate.nodes[:, d:].copy())[firsts]
        aims[0, self._model.arc.given :] *= firsts[0] > 0
        link, size = len(self._x) - 1, max(_MAX_ENTRIES // lagrangian.lower.size**2, 1)
        for stop in range(len(firsts), 0, -size):
            part = slice(max(stop - size, 0), stop)
            maps = intervals.maps(part, aims[part] if anchored else None)
            ends = np.zeros((part.stop - part.start, d))
            for k, n in reversed(list(enumerate(range(part.start, part.stop)))):
                ends[k] = events.back(self._p, link, firsts[n] + 1) + jumps[n]
                self._p, link = maps.start[k, :, :d] @ ends[k] + maps.start[k, :, d], firsts[n]
            values, losses[part] = intervals.terms(part, maps, ends)
            self._terms += values.tolist()
        self._p = events.back(self._p, link, 0)
        self._terms += [-losses.sum(), *events.terms()]
        blame = intervals.misplaced / (intervals.misplaced.sum() + 1e-300)
        return np.maximum(losses, blame * losses[np.isfinite(losses)].sum())

    def _jumps(self, lagrangian: Lagrangian, impulses: Array) -> Array:
        """What the `impulses` (N, k) add to the costate before each interval's end: (N, d)."""
        system, d = self._point.system, self._model.states
        jumps, at = np.zeros((len(impulses), d)), np.flatnonzero(impulses.any(axis=1))
        if at.size:
            stages, x = (at + 1) * len(system.scheme.points) - 1, self._x[system.firsts[at] + 1]
            weights = np.column_stack([np.zeros((at.size, d + 1)), impulses[at]])
            found = self._model.program.derivatives(
                x, lagrangian.u[stages], system.times[stages], weights
            )
            jumps[at] = np.vecmat(weights, found.jacobian)[:, :d]
            self._terms += [np.vdot(weights, found.values), -np.vdot(jumps[at], x)]
        return jumps

    def at_start(self) -> tuple[Array, Array]:
        """The costate of the given states, and the scaled slopes of choices that could escape."""
        model, own = self._model, slice(self._model.arc.given, None)
        slopes, x, sizes = self._p[own], self._x[0, own], model.scales.state[own]
        lower, upper = np.reshape([each[1:3] for each in model.arc.choices], (-1, 2)).T
        falls = fall(slopes, self._curvatures[own], lower - x, upper - x)
        scaled = slopes * sizes / model.scales.cost
        is_level = np.abs(scaled) <= _LEVEL
        self._terms += [slopes @ x, -np.where(is_level, np.abs(slopes * sizes), falls).sum()]
        is_open = (upper - lower == np.inf) & ~(self._curvatures[own] > 0)
        return self._p[: own.start], scaled * is_open


def _heights(model: Model) -> list[tuple[int, float, float]]:
    """The choices that only the junction sees, and that linearly, as the heights of its kinks."""
    arc = model.arc
    return [
        (j, each.lower, each.upper)
        for j, each in enumerate(arc.choices, arc.given)
        if not any(arc.stage.degrees([j])[: len(arc.names)])
        and max(arc.junction.function.degrees([j])) <= 1
    ]
