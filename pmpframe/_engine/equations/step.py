"""A change of every unknown: how large it is, how far it may go, and where it leads."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._base.arguments import Array
from ..._model.program import KEPT, KEPT_FROM_WALL
from .junction import JunctionStep
from .linear import ArcLinear, Linear
from .point import ArcPoint, Point
from .system import ArcIterate

# The linearisation says nothing about a state that moves several times its scale.
_FAR = 3.0


class ArcStep:
    """One arc's part of `Step`. `after` is the next arc's first node. `stages` is not scaled."""

    def __init__(self, linear: ArcLinear, nodes: Array, after: Array | None) -> None:
        self.linear, self.system = linear, linear.point.system
        self._nodes, self._stages, last = nodes, linear.stage_step(nodes), nodes[-1]
        if after is not None:
            last = np.append(last, after[len(after) // 2 :][: len(linear.end.onward)])
        self._end = JunctionStep(linear.end, last)
        self.stages = self._stages * self.system.units
        self.inner, self._linked = linear.respond(self.stages.reshape(-1, nodes.shape[1]))
        if linear.restoring:  # Its multipliers are not the problem's.
            kept = np.arange(nodes.shape[1]) < self.system.model.states
            self._nodes, self.stages = nodes * kept, self.stages * kept
        self.largest = np.abs(np.concatenate([nodes, self._stages.reshape(-1, nodes.shape[1])]))
        self.state_size = float(self.largest[:, : self.system.model.states].max())

    def curvature(self) -> float:
        """See `Step`."""
        system, shift = self.system, self.linear.shift
        total = (system.weights @ self.inner.curvature() + self._linked) / system.model.scales.cost
        if shift:
            moved = system.split(self._stages)[1]
            crowding = self.linear.crowding
            pulled = moved if crowding is None else moved + np.matvec(crowding, moved)
            total += shift * system.weights @ np.vecdot(moved, pulled) / system.model.whole
        return float(total + self._end.curvature())

    def longest(self) -> float:
        """See `Step`."""
        arc, length = self.system.model.arc, 1.0
        for i, choice in enumerate(arc.choices, arc.given):
            now, change = self.linear.point.states[0, i], self._nodes[0, i] * self.system.units[i]
            room = (1 - KEPT) * (now - choice.lower if change < 0 else choice.upper - now)
            if choice.factor:  # It multiplies everything, so a step may halve or double it at most.
                room = min(room, now / 2 if change < 0 else now)
            length = length if abs(change) * length <= room else room / abs(change)
        return length

    def take(self, length: float) -> ArcIterate:
        """See `Step`."""
        model, old = self.system.model, self.linear.point.iterate
        nodes = old.nodes + length * self.system.units * self._nodes
        stages = model.walled(old.stages + length * self.stages, old.stages, KEPT_FROM_WALL)
        nodes[1:] = model.walled(nodes[1:], old.nodes[1:], KEPT_FROM_WALL)
        if not model.arc.index:
            # The round-off of a huge step must not move the start, which no later step would mend.
            nodes[0, : model.arc.given] = model.initial_state[: model.arc.given]
        inner = self.inner.advance(length)
        own = old.inner if inner is None else inner
        return ArcIterate(nodes, stages, own, *self._end.take(length))

    def remainder(self, after: ArcPoint) -> float:
        """What the smoother's unknowns and the junction add to `Step.remainder`."""
        own = self.system.weights @ self.inner.remainder(after.expansion)
        return float(own + self._end.remainder(after.end))


class Step:
    """From the scaled change of each arc's nodes; by default Newton's, or `LinAlgError`.

    Attributes:
        state_size: the largest scaled change of a state.
    """

    def __init__(self, linear: Linear, nodes: Sequence[Array] | None = None) -> None:
        self.linear, self.system, nodes = linear, linear.point.system, nodes or linear.solve()
        self.arcs = list(map(ArcStep, linear.arcs, nodes, [*(each[0] for each in nodes[1:]), None]))
        self.state_size = max([arc.state_size for arc in self.arcs])

    @property
    def costate_size(self) -> float:
        """The largest scaled change of a costate."""
        return max(float(arc.system.split(arc.largest)[0].max()) for arc in self.arcs)

    @property
    def size(self) -> float:
        """The largest scaled change of a state or a control."""
        return max(self.state_size, *(arc.inner.size() for arc in self.arcs))

    @property
    def choice_size(self) -> float:
        """The largest scaled change of a choice."""
        firsts = (
            arc.largest[0, arc.system.model.arc.given : arc.system.model.states]
            for arc in self.arcs
        )
        return float(np.concatenate(list(firsts)).max(initial=0.0))

    def curvature(self) -> float:
        """The scaled second derivative of the shifted Lagrangian along the step."""
        return sum(map(ArcStep.curvature, self.arcs))

    def longest(self) -> float:
        """The longest step length up to 1 that keeps the choices inside their bounds."""
        return min(map(ArcStep.longest, self.arcs))

    def trusted(self) -> float:
        """The `longest`, or less if a state would move too far for the linearisation to hold."""
        if self.state_size <= _FAR:
            return self.longest()
        arcs = self.linear.point.arcs
        extents = (np.ptp(arc.states, axis=0) / arc.system.model.scales.state for arc in arcs)
        return min(self.longest(), _FAR * max(1.0, *map(np.max, extents)) / self.state_size)

    def take(self, length: float) -> Point:
        """The point this share of the way."""
        return Point(self.system, tuple([arc.take(length) for arc in self.arcs]))

    def remainder(self, after: Point) -> float:
        """The error that the action may still have `after` the full step, in units of cost.

        That error is the residual times the next step, and the next step is the shorter one.
        """
        length = max(arc.largest.max() for arc in self.arcs)
        residual = after.total + sum(arc.boundary_residual for arc in after.arcs)
        own = sum(map(ArcStep.remainder, self.arcs, after.arcs))
        return float(length * residual * self.system.cost + own)
