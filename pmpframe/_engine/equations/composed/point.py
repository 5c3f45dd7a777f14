"""An iterate with its residuals and its value, by any smoother and scheme."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ...._base.arguments import Array
from ...._base.kernels import kernel
from ...._base.lazy import lazy
from ...._protocols.components import Restorable, missing_members
from ...._protocols.step import ArcIterate, Iterate
from ..arc_point import ArcPoint
from ..point import MIN_SINGULAR_WEIGHT, Point
from ..repeats import RepeatPoint, RepeatSystem
from ..system import ArcSystem, System
from .singular_arcs import variation_penalty

# The round-off of the action, as a share of its terms.
_ROUNDING = 4 * math.ulp(1.0)
# Going all the way to an edge of the domain is as far as the root of this many scales.
_EDGE_WEIGHT = 0.03


class ComposedArc(ArcPoint):
    """See `ArcPoint`. Norms are in scaled units.

    Attributes:
        total: the sum of the sizes of the scheme's `defects`, over the number of stages.
        peak: the largest of them.
        violation: the 1-norm of the residuals of the state equation and of the constraints.
    """

    def __init__(
        self, system: ArcSystem, iterate: ArcIterate, after: tuple[ArcSystem, ArcIterate] | None
    ) -> None:
        super().__init__(system, iterate, after)
        self.expansion = system.smoothing.expand(self.at, iterate.inner)
        self.total, missed, self.peak, cost, rows = _norms(
            self.defects(),
            system.units,
            system.weights,
            self.expansion.cost,
            self.expansion.violation,
        )
        self.repeats = list(map(partial(_repeat, iterate.nodes), system.repeats, iterate.events))
        for own in self.repeats:
            sizes = np.abs(own.system.defects(own.nodes, own.expansion.flow)) / system.units
            self.total, self.peak = self.total + sizes.sum(), max(self.peak, sizes.max())
            missed += sizes[:, : system.model.states].sum()
            cost += own.system.weights @ own.expansion.cost
            rows += own.system.weights @ own.expansion.violation
        self.cost = self.end.left.cost + cost
        self.violation = missed + rows / system.model.whole + self.end.left.violation
        everything = (
            self.cost + self.violation + self.total + sum(self.end.left.transversality.tolist())
        )
        self.finite = math.isfinite(everything)

    def defects(self) -> Array:
        """The scheme's."""
        return self.system.defects(*self.iterate[:2], self.expansion.flow)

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
    def unchosen(self) -> Array:
        """The scaled costates of the choices at the start, which must be zero."""
        first = self.system.model.states + self.system.model.arc.given
        return self.iterate.nodes[0, first:] / self.system.units[first:]

    @lazy
    def boundary_residual(self) -> float:
        """The largest residual of a boundary row."""
        chosen = self.unchosen.tolist() if self.system.model.arc.choices else []
        return max([self.end.left.residual, *map(abs, chosen)])

    @lazy
    def variation(self) -> tuple[float, Array]:
        """The `variation_penalty` of its controls."""
        system, a = self.system, np.asarray(self.expansion.smoothed.control)
        (modes, prices), sizes = system.variation_modes, system.model.scales.control
        return variation_penalty(modes, system.scheme.weights, prices, system.steps, sizes, a)

    @property
    def can_restore(self) -> bool:  # type: ignore[override]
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
        ends = nodes[np.append(0, self.system.firsts + 1)] if self.repeats else nodes
        found, sizes = _action(
            ends, stages, self.defects(), self.system.weights, smoothed.value, smoothed.gradient
        )
        for own in self.repeats:
            (value, flow), (_, p, x, _), d = own.expansion.smoothed[:2], own.at, len(nodes[0]) // 2
            found += own.system.weights @ value - np.vdot(p, nodes[own.system.links + 1, :d] - x)
            sizes += own.system.weights @ (np.abs(value) + np.abs(np.vecdot(p, flow[:, d:])))
        at_end = self.end.left.action
        return float(at_end + found), float(_ROUNDING * (abs(at_end) + sizes))


def _repeat(nodes: Array, system: RepeatSystem, inner: Array) -> RepeatPoint:
    found = RepeatPoint(system, nodes, inner)
    found.expansion = system.smoothing.expand(found.at, inner)
    return found


@kernel
def _norms(
    defects: Array, units: Array, weights: Array, cost: Array, violation: Array
) -> tuple[float, ...]:
    """An arc's total, the states' part of that, and its peak; and the last two's integrals."""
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


class ComposedPoint(Point):
    """See `Point`. `cost`, `violation` and `total` are the sums of its `arcs`'."""

    arcs: list[ComposedArc]
    step = "composed"

    def __init__(self, system: System, iterate: Iterate) -> None:
        self.system, self.iterate = system, iterate
        self.arcs = []
        self.cost = self.violation = self.total = 0.0
        self.finite, systems = True, system.arcs
        for k, own in enumerate(iterate, 1):
            after = (systems[k], iterate[k]) if k < len(systems) else None
            self.arcs.append(arc := ComposedArc(systems[k - 1], own, after))
            self.cost += arc.cost
            self.violation += arc.violation
            self.total += arc.total
            self.finite &= arc.finite

    @property
    def defined(self) -> bool:
        """See `Trial`."""
        return self.finite and (not self.system.has_poles or all(a.defined for a in self.arcs))

    @property
    def can_restore(self) -> bool:
        """See `Trial`."""
        return all(arc.can_restore for arc in self.arcs)

    @lazy
    def residual(self) -> float:
        """See `Trial`."""
        if not self.finite:
            return np.inf
        return max(max(arc.peak, arc.boundary_residual) for arc in self.arcs)

    def penalized_cost(self, singular_weight: float) -> float:
        """See `Trial`."""
        if singular_weight < MIN_SINGULAR_WEIGHT:
            return self.cost
        return self.cost + singular_weight * sum(
            arc.variation[0] for arc in self.arcs if arc.feels(singular_weight)
        )

    def action(self) -> tuple[float, float]:
        """See `Trial`."""
        value = rounding = 0.0
        for own, noise in map(ComposedArc.action, self.arcs):
            value, rounding = value + own, rounding + noise
        return value, rounding
