"""One arc of an evaluated iterate, as the rest of the engine reads it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve, interpolate
from ..._base.lazy import lazy
from ..._base.small import total
from ..._form.walls import Wall
from ..._model.values import IntervalErrors
from ..._protocols.components import Expansion
from ..._protocols.step import ArcIterate
from .junction import JunctionPoint
from .repeats import RepeatPoint
from .smoothing import Stages
from .system import ArcSystem

# Between the stages, a state keeps this share of their distance from a wall.
_WALL_FRACTION = 0.1
# A wall is jammed if its price is this many times the cost's scale.
_JAMMED_PRICE = 1e3
# H is read at so many points at once, to bound memory.
_MAX_READINGS = 30_000


class Errors(NamedTuple):
    """What an arc's mesh and smoothing do to the value.

    Attributes:
        time: the scheme's errors, with those of spikes.
        smoothing: ∫ (H̄ − H_δ) dt over each interval, shape (N,).
        smoothing_bound: the integral of the `Bias`'s bound.
    """

    time: IntervalErrors
    smoothing: Array
    smoothing_bound: float


class ArcPoint:
    """One arc and its junction. `after` is the next arc, with its iterate. Each step has its kind.

    Attributes:
        flat: y at the stages, shape (N s, 2d).
        at: p, x and t there.
        expansion: the smoother's there. Only what it has found may be asked of it.
        cost: its part of the smoothed problem's objective.
        finite: whether its cost and its residuals are.
        can_restore: whether its feasibility can be restored.
        repeats: the junctions that repeat within it.
    """

    expansion: Expansion
    repeats: Sequence[RepeatPoint] = ()
    cost: float
    finite: bool
    can_restore: bool

    def __init__(
        self, system: ArcSystem, iterate: ArcIterate, after: tuple[ArcSystem, ArcIterate] | None
    ) -> None:
        self.system, self.iterate, self.end = system, iterate, JunctionPoint(system, iterate, after)
        d = system.model.states
        self.flat = iterate.stages.reshape(-1, 2 * d)
        self.at = Stages(system.model, self.flat[:, d:], self.flat[:, :d], system.times)

    @property
    def parts(self) -> list[ArcPoint | RepeatPoint]:
        """Itself and its repeats, each of which has a model with controls and rows."""
        return [self, *self.repeats]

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

    @property
    def states(self) -> Array:
        """x at the iterate's nodes: shape (N + 1, d), with one more row for each event."""
        return self.iterate.nodes[:, : self.system.model.states]

    def user_time(self, t: Array | float) -> Array:
        """The user's times for the arc's."""
        return self.system.model.arc.reading.time(self.states[0], t)

    @lazy
    def path(self) -> Curve:
        """y at all times."""
        return self.system.dense(self.iterate.nodes, self.iterate.stages)

    @property
    def controls(self) -> Array:
        """The controls at the stages (N s, m), with the centre wherever the smoother gives none."""
        a, system = self.expansion.smoothed.control, self.system
        if a is None:
            return np.tile(system.model.centre, (len(system.times), 1))
        return a if math.isfinite(total(a)) else np.where(np.isfinite(a), a, system.model.centre)

    @property
    def steering(self) -> Array:
        """The same, or the held states if those stand for the controls."""
        arc = self.system.model.arc
        return self.at.x[:, arc.held] if arc.hold else self.controls

    @property
    def begins_with_controls(self) -> bool:
        """Whether the smoother's unknowns are a barrier's on the program, so that u can grow."""
        model, inner = self.system.model, self.iterate.inner
        width = model.controls.size + model.program.kinks + 3 * len(model.program.row_scales)
        if self.system.smoothing.is_plain or hasattr(self.system.smoother, "bundle"):
            return False
        return inner.shape[1] == width

    def errors(self) -> Errors | None:
        """Those, if its step can find them."""
        return None

    def misses(self) -> list[tuple[str, float]]:
        """Each constraint's name, and by how much of its scale it is missed at the stages."""
        model, arc = self.system.model, self.system.model.arc
        targets = (self.end.misses / model.scales.targets).tolist() if arc.junction.targets else []
        found = list(zip(arc.junction.names[1:], targets, strict=False))
        for part in self.parts:
            model = part.system.model
            if paths := model.arc.paths:
                s, z = (each[:, :paths] for each in part.expansion.limits)
                rows = (model.penalty.elasticity[:paths] * z - s).max(axis=0)
                shares = (rows / model.scales.rows[:paths]).tolist()
                found += zip(model.arc.names[-paths:], shares, strict=True)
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
        system = self.system  # At an event y may jump.
        return interpolate(system.times, self.flat, system.within_piece(t) if system.links else t)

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
        found = ArcIterate(*system.along(path, control, inner), *self.iterate[3:])
        for old, new in zip(self.system.repeats, system.repeats, strict=True):
            for side in (0, 1):
                found.nodes[new.links + side] = self.iterate.nodes[old.links + side]
        return system.holding(found)
