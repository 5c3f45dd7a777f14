"""The dual value of a solution's multipliers.

For z ≥ 0 and any costate p, a feasible trajectory costs at least ∫ ℓ + z·c + p·(f − x'). That is
convex, so it lies above its tangent at the solution. p is integrated backwards so that the tangent
is level in the states, and what its other slopes could gain is taken off. This holds however poor
the solution is.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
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
# So many numbers may be changed to improve the bound. Each is tried with this scaled step.
_MAX_CHANGES, _STEP = 24, 1e-5
# Balancing leaves the slopes only nearly affine in those. So many steps may level them.
_LEVELLINGS = 5


class Dual(NamedTuple):
    """The `bound`; for each arc, what each interval (N,) has lost; and what should be zero.

    That is the choices' open `slopes`, and the `drift` of each arc's first costate from the
    solution's. Both are scaled.
    """

    bound: float
    losses: list[Array]
    slopes: Array
    drift: Array


def dual_values(point: Point, anchored: bool, tolerance: float) -> Iterator[Dual]:
    """That of the solution's multipliers, and then those of ones that may be better.

    If `anchored`, the costate stays with the solution's wherever curvature allows that. What is
    changed is the tangent's place in the choices, the equalities' multipliers, and the cost's
    weight. The last scales all multipliers at once, and so reaches those of path constraints. Any
    positive weight gives a bound, and it stays within a factor of e of 1.
    """
    sizes = [len(m.arc.choices) + m.arc.junction.equalities for m in point.system.models]

    def swept(changes: Array) -> Dual:
        *own, (heavier,) = np.split(changes, np.cumsum(sizes))
        return _swept(point, own, math.exp(np.clip(heavier, -1, 1)), anchored)

    changes = np.zeros(sum(sizes) + 1)
    found = first = swept(changes)
    yield first
    is_open = first.bound == -np.inf and (np.abs(first.slopes) > _LEVEL).any()
    # A drift loses about its square. Other losses are the mesh's, which no change here mends.
    has_drifted = first.drift @ first.drift * point.system.models[0].scales.cost > tolerance
    if not (0 < sum(sizes) <= _MAX_CHANGES and (is_open or has_drifted)):
        return
    units = np.eye(changes.size)
    nearby = [swept(_STEP * unit) for unit in units]
    if not is_open:
        # An unstable plant blows up the error of the last costate, so the first must correct it.
        effects = np.array([each.drift - first.drift for each in nearby]).T / _STEP
        changes = _undoing(np.vstack([effects, units]), np.append(first.drift, changes))
        yield (found := swept(changes))
    effects = np.array([each.slopes - first.slopes for each in nearby]).T / _STEP
    for _ in range(_LEVELLINGS):  # A choice that nothing bounds needs a slope of zero.
        if found.bound > -np.inf or not (np.abs(found.slopes) > _LEVEL).any():
            return
        changes = changes + _undoing(effects, found.slopes)
        yield (found := swept(changes))


def _undoing(effects: Array, left: Array) -> Array:
    return np.linalg.lstsq(np.nan_to_num(effects), -np.nan_to_num(left))[0]


def _swept(point: Point, changes: Sequence[Array], weight: float, anchored: bool) -> Dual:
    terms, losses, p = list[float](), list[Array](), np.zeros(0)
    slopes, drift = list[Array](), list[Array]()
    for arc, own in zip(point.arcs[::-1], changes[::-1], strict=True):
        sweep, model = _Sweep(arc, own, weight, p, terms), arc.system.model
        losses.insert(0, sweep.along(anchored))
        p, left = sweep.at_start()
        slopes.append(left)
        away = p - arc.iterate.nodes[0, model.states :][: p.size]
        drift.append(away * model.scales.state[: p.size] / model.scales.cost)
    terms.append(float(p @ point.system.models[0].initial_state[: p.size]))
    bound = (sum(terms) - _ROUND_OFF * np.abs(terms).sum()) / weight
    bound = float(bound) if np.isfinite(bound) else -np.inf
    return Dual(bound, losses, np.concatenate(slopes), np.concatenate(drift))


class _Sweep:
    """Back over one arc, from the costate `later` of the next one. It adds to the `terms`.

    The scaled `changes` are those of its choices, and then of its equalities' multipliers.
    The cost has this `weight`.
    """

    def __init__(
        self, point: ArcPoint, changes: Array, weight: float, later: Array, terms: list[float]
    ) -> None:
        self._point, self._weight, self._terms = point, weight, terms
        self._model = model = relaxed_model(point.system.model)
        arc, scales, junction = model.arc, model.scales, model.arc.junction
        moved, pushed = np.split(changes, [len(arc.choices)])
        self._shift = np.append(np.zeros(arc.given), moved) * scales.state
        self._x = point.states + self._shift
        prices = point.iterate.multipliers.copy()
        prices[: pushed.size] += pushed * scales.cost / scales.targets[: pushed.size]
        prices[pushed.size :] = prices[pushed.size :].clip(min=0.0)
        weights, end = np.concatenate([[weight], prices, later]), model.terminal(self._x[-1])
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
        lagrangian, firsts = Lagrangian(point, self._model, self._weight), point.system.firsts
        intervals = Intervals(point, lagrangian, self._shift)
        events = Events(point, self._x, self._weight)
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
