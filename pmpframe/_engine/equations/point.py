"""An iterate with its residuals and its value."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve, interpolate
from ..._base.kernels import kernel
from ..._base.lazy import lazy
from ..._base.small import total
from ..._form.scales import Samples, Scales, measure_scales
from ..._form.walls import Wall
from ..._protocols.components import Restorable, missing_members
from ..._protocols.step import ArcIterate, Iterate
from .junction import JunctionPoint
from .singular_arcs import variation_penalty
from .smoothing import Stages
from .system import ArcSystem, System

# Below this weight, the singular-arc penalty is not worth its work.
MIN_SINGULAR_WEIGHT = 1e-2
# The round-off of the action, as a share of its terms.
_ROUNDING = 4 * math.ulp(1.0)
# Between the stages, a state keeps this share of their distance from a wall.
_WALL_FRACTION = 0.1
# A wall is jammed if its price is this many times the cost's scale.
_JAMMED_PRICE = 1e3
# Going all the way to an edge of the domain is as far as the root of this many scales.
_EDGE_WEIGHT = 0.03
# H is read at so many points at once, to bound memory.
_MAX_READINGS = 30_000


class ArcPoint:
    """One arc and its junction, evaluated. Norms are in scaled units.

    Attributes:
        flat: y at the stages, shape (N s, 2d).
        at: p, x and t there.
        total: the sum of the sizes of the scheme's `defects`, over the number of stages.
        peak: the largest of them.
        cost: its part of the smoothed problem's objective.
        violation: the 1-norm of the residuals of the state equation and of the constraints.
    """

    def __init__(
        self, system: ArcSystem, iterate: ArcIterate, after: tuple[ArcSystem, ArcIterate] | None
    ) -> None:
        self.system, self.iterate = system, iterate
        model, nodes, stages = system.model, iterate.nodes, iterate.stages
        d, self.flat = model.states, stages.reshape(-1, nodes.shape[1])
        self.at = Stages(model, self.flat[:, d:], self.flat[:, :d], system.times)
        self.expansion = system.smoothing.expand(self.at, iterate.inner)
        self.end = JunctionPoint(system, iterate, after)
        self.total, missed, self.peak, cost, rows = _norms(
            self.defects(),
            system.units,
            system.weights,
            self.expansion.cost,
            self.expansion.violation,
        )
        self.cost = self.end.cost + cost
        self.violation = missed + rows / model.whole + self.end.violation
        everything = self.cost + self.violation + self.total + sum(self.end.transversality.tolist())
        self.finite = math.isfinite(everything)

    def defects(self) -> Array:
        """The scheme's."""
        system, (nodes, stages) = self.system, self.iterate[:2]
        flow = self.expansion.flow.reshape(stages.shape)
        return system.scheme.defects(system.steps, nodes, stages, flow)

    @property
    def defined(self) -> bool:
        """Whether the model is defined all along it. This takes longer than `finite`."""
        return self.finite and not (
            self.system.model.arc.domain.has_poles and self.pole is not None
        )

    @lazy
    def pole(self) -> int | None:
        """A stage that lies across a pole of the model from the one before it, if any does."""
        domain = self.system.model.arc.domain
        x, t = np.concatenate([self.states[:1], self.at.x]), np.concatenate([(0.0,), self.at.t])
        return domain.pole_after(x, t)

    @lazy
    def edge_metric(self) -> Array | None:
        """The scaled metric (N s, d, d) in which each edge of the domain is equally far away."""
        model = self.system.model
        near = model.arc.domain.nearness(self.at.x, self.at.t, model.typical)
        if near is None:
            return None
        near = near * model.scales.state
        return _EDGE_WEIGHT * near.mT @ near

    @property
    def states(self) -> Array:
        """x at the nodes, shape (N + 1, d)."""
        return self.iterate.nodes[:, : self.system.model.states]

    def user_time(self, t: Array | float) -> Array:
        """The user's times for the arc's."""
        return self.system.model.arc.reading.time(self.states[0], t)

    @property
    def unchosen(self) -> Array:
        """The scaled costates of the choices at the start, which must be zero."""
        first = self.system.model.states + self.system.model.arc.given
        return self.iterate.nodes[0, first:] / self.system.units[first:]

    @lazy
    def boundary_residual(self) -> float:
        """The largest residual of a boundary row."""
        chosen = self.unchosen.tolist() if self.system.model.arc.choices else []
        return max([self.end.residual, *map(abs, chosen)])

    @lazy
    def path(self) -> Curve:
        """y at all times."""
        return self.system.scheme.dense(self.system.mesh, self.iterate.nodes, self.iterate.stages)

    @property
    def controls(self) -> Array:
        """The controls at the stages (N s, m), with the centre wherever the smoother gives none."""
        a, system = self.expansion.smoothed.control, self.system
        if a is None:
            return np.tile(system.model.centre, (len(system.times), 1))
        return a if math.isfinite(total(a)) else np.where(np.isfinite(a), a, system.model.centre)

    @lazy
    def variation(self) -> tuple[float, Array]:
        """The `variation_penalty` of its controls."""
        system, a = self.system, np.asarray(self.expansion.smoothed.control)
        (modes, prices), sizes = system.variation_modes, system.model.scales.control
        return variation_penalty(modes, system.scheme.weights, prices, system.steps, sizes, a)

    @property
    def can_restore(self) -> bool:
        """Whether its expansion is `Restorable`."""
        return not missing_members(self.expansion, Restorable)

    def feels(self, singular_weight: float) -> bool:
        """Whether the singular-arc penalty acts on it at this weight."""
        return (
            singular_weight >= MIN_SINGULAR_WEIGHT
            and self.system.may_be_singular
            and self.iterate.stages.shape[1] > 1
        )

    def action(self) -> tuple[float, float]:
        """Its part of `Point.action`."""
        (nodes, stages), smoothed = self.iterate[:2], self.expansion.smoothed
        found, sizes = _action(
            nodes, stages, self.defects(), self.system.weights, smoothed.value, smoothed.gradient
        )
        return self.end.action + found, _ROUNDING * (abs(self.end.action) + sizes)

    def misses(self) -> list[tuple[str, float]]:
        """Each constraint's name, and by how much of its scale it is missed at the stages."""
        model, arc = self.system.model, self.system.model.arc
        targets = (self.end.misses / model.scales.targets).tolist() if self.end.miss.size else []
        found = list(zip(arc.junction.names[1:], targets, strict=False))
        if paths := arc.paths:
            s, z = (part[:, :paths] for part in self.expansion.limits)
            rows = (model.penalty.elasticity[:paths] * z - s).max(axis=0) / model.scales.rows[
                :paths
            ]
            found += zip(arc.names[-paths:], rows.tolist(), strict=True)
        return found

    def jammed_walls(self) -> list[Wall]:
        """Those that the states are pressed against far harder than the cost could explain."""
        model = self.system.model
        if not model.walls:
            return []
        prices = (
            self.system.weights @ self.expansion.limits[1] * model.scales.rows[: model.penalized]
        )
        return [
            wall for wall in model.walls if prices[wall.row] > _JAMMED_PRICE * model.scales.cost
        ]

    def inner_at(self, t: Array) -> Array:
        """The smoother's unknowns at other times (n,), by linear interpolation."""
        return interpolate(self.system.times, self.iterate.inner, self.system.within_piece(t))

    def hamiltonian(self, y: Array, t: Array) -> Array:
        """H_δ at other points y (n, 2d) near the trajectory, on the same branch of minimisers."""
        if len(t) > _MAX_READINGS:
            parts = (slice(i, i + _MAX_READINGS) for i in range(0, len(t), _MAX_READINGS))
            return np.concatenate([self.hamiltonian(y[part], t[part]) for part in parts])
        if self.system.model.is_walled:
            y = self.system.model.walled(y, self._straight(t), _WALL_FRACTION)
        at = Stages(self.system.model, *self.system.split(y), t)
        return self.system.smoothing.settle(at, self.inner_at(t))[1]

    def _straight(self, t: Array) -> Array:
        """y on the broken line through the stages, which stays in any convex set that they do."""
        return interpolate(self.system.times, self.flat, t)

    def moved_to(self, system: ArcSystem, cautious: bool = False) -> ArcIterate:
        """This solution as a start for another system of the same arc.

        If `cautious`, the states do not overshoot those of the stages.
        """
        inner: Callable[[Array], Array] | None = self.inner_at
        if system.model.fences != self.system.model.fences:  # It has other rows.
            inner = None
        elif system.mesh is self.system.mesh:
            return self.iterate

        def path(t: Array) -> Array:
            if not (cautious or system.model.is_walled):
                return self.path(t)
            line = self._straight(t)
            return line if cautious else system.model.walled(self.path(t), line, _WALL_FRACTION)

        control = None if inner else partial(interpolate, self.system.times, self.controls)
        return ArcIterate(*system.along(path, control, inner), *self.iterate[3:])


@kernel
def _norms(
    defects: Array, units: Array, weights: Array, cost: Array, violation: Array
) -> tuple[float, ...]:
    """`ArcPoint`'s total, the states' part of that, and its peak; and the last two's integrals."""
    scaled = np.abs(defects.reshape(-1, len(units)) / units)
    sums = np.full(len(scaled), 1 / (defects.shape[1] - 1)) @ scaled  # This is faster than `sum`.
    found = sums.sum(), sums[: len(units) // 2].sum(), scaled.max(initial=0.0)
    return tuple(map(float, (*found, weights @ cost, weights @ violation)))


@kernel
def _action(
    nodes: Array, stages: Array, defects: Array, weights: Array, value: Array, gradient: Array
) -> tuple[float, float]:
    """An arc's action, from H_δ and its gradient at the stages; and the size of its terms."""
    d = nodes.shape[1] // 2
    carried = np.vecdot(stages[:, :, d:].reshape(-1, d), gradient[:, d:])
    running = value - carried - np.vecdot(gradient[:, :d], defects[:, :-1, :d].reshape(-1, d))
    found = weights @ running - (nodes[1:, d:] * defects[:, -1, :d]).sum()
    sizes = weights @ (np.abs(value) + np.abs(carried)) + np.abs(nodes[:, d:] * nodes[:, :d]).max()
    return float(found), float(sizes)


class Point:
    """An iterate, evaluated. `cost`, `violation` and `total` are the sums of its `arcs`'."""

    def __init__(self, system: System, iterate: Iterate) -> None:
        self.system, self.iterate = system, iterate
        self.arcs: list[ArcPoint] = []
        self.cost = self.violation = self.total = 0.0
        self.finite, systems = True, system.arcs
        for k, own in enumerate(iterate, 1):
            after = (systems[k], iterate[k]) if k < len(systems) else None
            self.arcs.append(arc := ArcPoint(systems[k - 1], own, after))
            self.cost += arc.cost
            self.violation += arc.violation
            self.total += arc.total
            self.finite &= arc.finite

    @property
    def defined(self) -> bool:
        """Whether the model is defined all along it. This takes longer than `finite`."""
        return self.finite and (not self.system.has_poles or all(a.defined for a in self.arcs))

    @property
    def can_restore(self) -> bool:
        """Whether feasibility can be restored on every arc."""
        return all(arc.can_restore for arc in self.arcs)

    @lazy
    def residual(self) -> float:
        """The largest residual of all."""
        if not self.finite:
            return np.inf
        return max(max(arc.peak, arc.boundary_residual) for arc in self.arcs)

    def penalized_cost(self, singular_weight: float) -> float:
        """The cost, with the singular-arc penalty at this weight."""
        if singular_weight < MIN_SINGULAR_WEIGHT:
            return self.cost
        return self.cost + singular_weight * sum(
            arc.variation[0] for arc in self.arcs if arc.feels(singular_weight)
        )

    def action(self) -> tuple[float, float]:
        """The cost less multipliers times defects, and the size of its round-off.

        Its error is of second order in the residual, where the cost's own is of first order.
        """
        value = rounding = 0.0
        for own, noise in map(ArcPoint.action, self.arcs):
            value, rounding = value + own, rounding + noise
        return value, rounding

    @lazy
    def misses(self) -> dict[str, float]:
        """By how much of its scale each constraint is missed at the stages, by name."""
        found: dict[str, float] = {}
        for name, miss in (pair for arc in self.arcs for pair in arc.misses()):
            found[name] = max(miss, found.get(name, -np.inf))
        return found

    def scales(self, olds: Sequence[Scales], least: float) -> tuple[Scales, ...]:
        """The scales along this trajectory. See `measure_scales`."""
        samples = [
            Samples(own.model.arc, arc.flat, arc.controls, own.times, own.weights)
            for arc, own in zip(self.arcs, self.system.arcs, strict=True)
        ]
        return measure_scales(samples, olds, least)

    def moved_to(self, system: System) -> Iterate:
        """This solution as a start for another system of the same chain."""
        pairs = list(zip(self.arcs, system.arcs, strict=True))
        return tuple(old.moved_to(new) for old, new in pairs)

    def start_on(self, system: System) -> Point:
        """`moved_to`, evaluated. Where the polynomials leave the model's domain, lines serve."""
        point = Point(system, self.moved_to(system))
        if point.defined:
            return point
        trios = zip(self.arcs, system.arcs, point.arcs, strict=True)
        return Point(system, tuple(old.moved_to(new, not own.defined) for old, new, own in trios))


class Weights(NamedTuple):
    """Those of the singular-arc penalty and of the proximal term; see `Regularization`."""

    singular: float = 0.0
    proximal: float = 0.0


class Solved(NamedTuple):
    """A solution of the discrete equations at these `weights`, with this error in its action."""

    point: Point
    remainder: float
    steps: int
    weights: Weights


class Descent(NamedTuple):
    """A `point` whose Lagrangian is lower by `drop`, and whether the curvature is negative."""

    point: Point
    drop: float
    concave: bool
