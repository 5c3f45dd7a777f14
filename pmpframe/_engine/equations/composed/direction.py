"""A change of every unknown: how large it is, how far it may go, and where it leads."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...._base.arguments import Array
from ...._base.kernels import kernel
from ...._model.penalty import BOUNDARY_FRACTION, STATE_BOUNDARY_FRACTION
from ...._protocols.step import ArcIterate, Iterate, Trial
from ..junction import JunctionStep
from .linear import BlockLinear
from .linear_arc import ArcLinear
from .point import ComposedArc, ComposedPoint


class ArcDirection:
    """One arc's part of `NewtonDirection`. `after` is the next arc's first node.

    Attributes:
        first: the scaled change of its first node.
        nodes: the change of its nodes, not scaled; and so for `stages`.
    """

    def __init__(self, linear: ArcLinear, nodes: Array, after: Array | None) -> None:
        # It keeps none of the equations, which take more memory than all else.
        self.point, self.system = linear.point, (system := linear.point.system)
        self._shift, self._edge_metric = linear.shift, linear.edge_metric
        self.first, stages, last = nodes[0], linear.stage_step(nodes), nodes[-1]
        if after is not None:
            last = np.concatenate([last, after[len(after) // 2 :][: len(linear.end.onward)]])
        self._end = JunctionStep(linear.point.end, linear.end, last, linear.restoring)
        self.nodes, self.stages, self.state_size, self.costate_size, self._square = _unscaled(
            nodes, stages, system.units, system.weights
        )
        self.inner, self._linked = linear.respond(self.stages.reshape(-1, nodes.shape[1]))
        self.events = [each.respond(self.nodes) for each in linear.repeats]
        if linear.restoring:  # Its multipliers are not the problem's.
            self.nodes *= system.states_only
            self.stages *= system.states_only

    def curvature(self) -> float:
        """See `NewtonDirection`."""
        system, square, edge_metric = self.system, self._square, self._edge_metric
        total = (
            float(system.weights.dot(self.inner.curvature())) + self._linked
        ) / system.model.scales.cost
        total += sum(own for _, own in self.events)
        if edge_metric is not None:
            moved = system.split(self.stages)[1] / system.model.scales.state
            square += system.weights @ np.vecdot(moved, np.matvec(edge_metric, moved))
        return float(total + self._shift * square / system.model.whole + self._end.curvature)

    def longest(self) -> float:
        """See `NewtonDirection`."""
        arc, length = self.system.model.arc, 1.0
        for i, choice in enumerate(arc.choices, arc.given):
            now, change = self.point.iterate.nodes.item(0, i), self.nodes.item(0, i)
            room = (1 - BOUNDARY_FRACTION) * (
                now - choice.lower if change < 0 else choice.upper - now
            )
            if choice.factor:  # It multiplies everything, so a step may halve or double it at most.
                room = min(room, now / 2 if change < 0 else now)
            length = length if abs(change) * length <= room else room / abs(change)
        return length

    def take(self, length: float) -> ArcIterate:
        """See `NewtonDirection`."""
        model, old = self.system.model, self.point.iterate
        nodes = old.nodes + (self.nodes if length == 1 else length * self.nodes)
        stages = old.stages + (self.stages if length == 1 else length * self.stages)
        if model.is_walled:
            stages = model.walled(stages, old.stages, STATE_BOUNDARY_FRACTION)
            ends = self.system.firsts + 1
            nodes[ends] = model.walled(nodes[ends], old.nodes[ends], STATE_BOUNDARY_FRACTION)
        if not model.arc.index:
            # The round-off of a huge step must not move the start, which no later step would mend.
            nodes[0, : model.arc.given] = model.initial_state[: model.arc.given]
        inner = self.inner.advance(length)
        own = old.inner if inner is None else inner
        events = tuple(np.asarray(each.advance(length)) for each, _ in self.events)
        return self.system.holding(ArcIterate(nodes, stages, own, *self._end.take(length), events))

    def remainder(self, after: ComposedArc) -> float:
        """What the smoother's unknowns and the junction add to `NewtonDirection.remainder`."""
        own = self.system.weights.dot(self.inner.remainder(after.expansion))
        for (inner, _), there in zip(self.events, after.repeats, strict=True):
            own += there.system.weights.dot(inner.remainder(there.expansion))
        return float(own + self._end.remainder(after.end))


@kernel
def _unscaled(
    nodes: Array, stages: Array, units: Array, weights: Array
) -> tuple[Array, Array, float, float, float]:
    """Both in their own units; the largest scaled x and p; and the integral of that x squared."""
    d, flat = len(units) // 2, stages.reshape(-1, len(units))
    sizes, square = np.abs(np.concatenate([nodes, flat])), np.vecdot(flat[:, :d], flat[:, :d])
    tops = float(sizes[:, :d].max()), float(sizes[:, d:].max())
    return nodes * units, stages * units, *tops, float(weights @ square)


class NewtonDirection:
    """From the scaled change of each arc's nodes; by default Newton's, or `LinAlgError`.

    Attributes:
        point: where it starts. That and `shift` are those of its equations.
        state_size: the largest scaled change of a state, as `costate_size` is that of a costate.
        size: that of a state or a control.
    """

    def __init__(self, linear: BlockLinear, nodes: Sequence[Array] | None = None) -> None:
        self.point, self.shift = linear.point, linear.shift
        self.system, nodes = linear.point.system, nodes or linear.solve()
        self.arcs: list[ArcDirection] = []
        self.state_size = self.costate_size = self.size = 0.0
        for k, own in enumerate(linear.arcs, 1):
            arc = ArcDirection(own, nodes[k - 1], nodes[k][0] if k < len(nodes) else None)
            self.arcs.append(arc)
            self.state_size = max(arc.state_size, self.state_size)
            self.costate_size = max(arc.costate_size, self.costate_size)
            self.size = max(self.state_size, arc.inner.size(), self.size)
            self.size = max([self.size, *(each.size() for each, _ in arc.events)])

    @property
    def nodes(self) -> list[Array]:
        """See `Change`."""
        return [arc.nodes for arc in self.arcs]

    @property
    def stages(self) -> list[Array]:
        """See `Change`."""
        return [arc.stages for arc in self.arcs]

    @property
    def choice_size(self) -> float:
        """The largest scaled change of a choice."""
        firsts = (a.first[a.system.model.arc.given : a.system.model.states] for a in self.arcs)
        return max((abs(each) for first in firsts for each in first.tolist()), default=0.0)

    def curvature(self) -> float:
        """The scaled second derivative of the shifted Lagrangian along the step."""
        return sum(map(ArcDirection.curvature, self.arcs))

    def longest(self) -> float:
        """The longest step length up to 1 that keeps the choices inside their bounds."""
        return min(map(ArcDirection.longest, self.arcs))

    def take(self, length: float) -> ComposedPoint:
        """The point this share of the way."""
        return ComposedPoint(self.system, self.moved(length))

    def moved(self, length: float) -> Iterate:
        """That, not yet evaluated."""
        return tuple([arc.take(length) for arc in self.arcs])

    def remainder(self, after: Trial) -> float:
        """The error that the action may still have `after` the full step, in units of cost.

        That error is the residual times the next step, and the next step is the shorter one.
        """
        assert isinstance(after, ComposedPoint)
        length = max(self.state_size, self.costate_size)
        residual = after.total + sum(arc.boundary_residual for arc in after.arcs)
        own = sum(map(ArcDirection.remainder, self.arcs, after.arcs))
        return float(length * residual * self.system.cost + own)
