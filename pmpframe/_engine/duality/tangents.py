"""The Lagrangian of an arc or a repeat near a solution, with multipliers that are admissible."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.small import beside
from ..._model.model import Model
from ..._statement.controls import Box, FiniteSet
from ..._statement.geometry import hull_box
from ..equations.arc_point import ArcPoint
from ..equations.repeats import RepeatPoint
from .minorants import balanced, diagonal_minorant, fall

# A state's slope is only what integrating the costate has left, unless it moves that by this share
# of its scale in one step. A control's may be only round-off. Either is charged for so many scales.
_DEFECT, _ROUND_OFF, _REACH = 1e-3, 1e-11, 10.0
# A height's row counts as active within this share of its scale.
_ACTIVE = 1e-9
_LEVELLING_STEPS = 60
# Settling stops once H is right. Its slope takes more rounds, at a tiny δ.
_SETTLINGS = 16


class Tangent(NamedTuple):
    """L = ℓ + p·f + z·c at n points, its `slopes` in (x, u), and curvatures that it has at least.

    `flow` (n, d, d) is ∂f/∂x, and `forcing` (n, d) the part of L's slope in x that is not p's.
    """

    value: Array
    slopes: Array
    curvatures: Array
    flow: Array
    forcing: Array


class Lagrangian:
    """That of one `part` of a solution, whose cost has this `weight`.

    A `FiniteSet` is relaxed to the shares of its controls.

    Attributes:
        u: the controls and heights at the part's points, shape (n, m).
        z: the multipliers of its program's rows there. Those of plain bounds are zero, since
            the bounds themselves serve.
    """

    def __init__(self, part: ArcPoint | RepeatPoint, model: Model, weight: float) -> None:
        self._weight = np.array([weight])
        self.model, arc, program = model, model.arc, model.program
        self._is_mixed, m = isinstance(part.system.model.controls, FiniteSet), arc.controls.size
        self.u, self.z = _unknowns(part, model)
        is_plain = self._is_mixed or isinstance(arc.controls, Box)
        self.z[:, arc.paths : arc.rows if is_plain else arc.paths + arc.bounds] = 0.0
        lower, upper = (np.zeros(m), np.ones(m)) if self._is_mixed else hull_box(arc.controls)
        free = np.full(model.states + m + arc.kinks, np.inf)
        self.lower, self.upper = -free, free.copy()
        own = slice(model.states, model.states + m)
        self.lower[own], self.upper[own] = lower, upper
        self._smoother: Any = part.system.smoother
        in_states = program.function.degrees(range(model.states))[model.states + 1 :]
        self._steered = np.equal(in_states, 0) & self.z.any(axis=0)
        degrees = np.array([max(program.function.degrees([j])) for j in range(free.size)])
        self._quadratic = degrees <= 2
        self._sides = [
            (j, self.lower[j], self.upper[j])
            for j in range(own.start, free.size)
            if (degrees[j] <= 1 or j >= own.stop) and self.upper[j] - self.lower[j] == np.inf
        ]

    def in_cones(self, p: Array, x: Array, u: Array, z: Array, t: Array) -> tuple[Array, Array]:
        """u and z. If there are norms, those of the controls are the barrier's at this costate.

        Between the stages a polynomial could leave a cone, or lose its direction at a switch.
        """
        model, smoother, rows = self.model, self._smoother, self.model.program.cones
        if not rows:
            return u, z
        inner = smoother.lift(model, x, u[:, : model.controls.size], t)
        for _ in range(_SETTLINGS):
            inner = smoother.settle(model, p, x, t, inner)[0]
        (u, _, settled, _), z = smoother.barrier_of(model)[1].split(inner), z.copy()
        z[:, self._steered] = settled[:, self._steered]
        return u, z

    def levelled(self, p: Array, x: Array, u: Array, z: Array, t: Array) -> Array:
        """u, with the controls of a degree over two where they minimise L.

        No curvature holds everywhere for those, so only a level tangent bounds them.
        """
        model, d = self.model, self.model.states
        own = d + np.flatnonzero(~self._quadratic[d : d + model.controls.size])
        weights, sizes, u = beside(len(t), p, self._weight, z), model.program.sizes[own], u.copy()
        for _ in range(_LEVELLING_STEPS if own.size else 0):
            found = model.program.derivatives(x, u, t, weights, only_control=True)
            slopes = np.vecmat(weights, found.jacobian)[:, own] * sizes
            bends = found.hessian[:, own][:, :, own] * np.outer(sizes, sizes)
            # So no step is longer than a scale, where the curvature vanishes.
            bends += (np.abs(slopes).max(axis=1) + 1e-300)[:, None, None] * np.eye(own.size)
            moved = u[:, own - d] - sizes * np.linalg.solve(bends, slopes[:, :, None])[:, :, 0]
            u[:, own - d] = moved.clip(self.lower[own], self.upper[own])
            if not np.abs(slopes).max() * model.whole > _ROUND_OFF * model.scales.cost / 10:
                break
        return u

    def at(self, p: Array, x: Array, u: Array, z: Array, t: Array) -> Tangent:
        """At these points, after the least change of z that keeps the controls from escaping."""
        program, d = self.model.program, self.model.states
        weights = beside(len(t), p, self._weight, z)
        found = program.derivatives(x, u, t, weights)
        if self._sides and z.size:
            weights = balanced(weights, found.jacobian, slice(d + 1, None), self._sides)
            steady = weights.copy()  # A cone's curvature does not last, and is left out.
            steady[:, [d + 1 + row for row in program.cones]] = 0.0
            found = program.derivatives(x, u, t, steady)
        return Tangent(
            np.vecdot(weights, found.values),
            np.vecmat(weights, found.jacobian),
            diagonal_minorant(found.hessian, self._quadratic),
            found.jacobian[:, :d, :d],
            np.vecmat(weights[:, d:], found.jacobian[:, d:, :d]),
        )

    def fall(self, tangent: Tangent, w: Array, integrated: Array, steps: Array | float) -> Array:
        """The most (n,) by which L can be lower anywhere than at w, if it has these slopes there.

        The slopes in the `integrated` states (n, d) should have been zero, on `steps` (n, 1).
        """
        model, slopes = self.model, tangent.slopes
        found = fall(slopes, tangent.curvatures, self.lower - w, self.upper - w)
        left = np.abs(slopes) * model.program.sizes
        allowed = np.full(w.shape, _ROUND_OFF)
        allowed[:, : model.states] = np.where(integrated, _DEFECT * model.whole / steps, _ROUND_OFF)
        is_small = (left <= allowed * model.scales.cost / model.whole) & (tangent.curvatures >= 0)
        found = np.where(is_small, np.minimum(found, _REACH * left), found)
        if self._is_mixed:  # The least of a linear function on a simplex is at a corner.
            own = slice(model.states, model.states + model.controls.size)
            found[:, own] = slopes[:, own] * w[:, own]
            found[:, own.start] -= slopes[:, own].min(axis=1, initial=0.0)
        return found.sum(axis=1)


def _unknowns(part: ArcPoint | RepeatPoint, model: Model) -> tuple[Array, Array]:
    smoother: Any = part.system.smoother
    if hasattr(smoother, "barrier_of"):  # The shipped barrier has a multiplier for every row.
        inner = part.iterate.inner if isinstance(part, ArcPoint) else part.inner
        u, _, z, _ = smoother.barrier_of(part.system.model)[1].split(inner)
        return u, z.copy()
    (_, _, x, t), program, arc = part.at, model.program, model.arc
    is_own = model is part.system.model
    u = program.extend(x, part.controls if is_own else np.tile(model.centre, (len(t), 1)), t)
    rows = program.derivatives(
        x, u, t, np.zeros((len(t), model.states + 1 + len(program.row_scales)))
    )
    z = 1.0 * (rows.values[:, model.states + 1 :] > -_ACTIVE * program.row_scales)
    z[:, : arc.rows] = 0.0
    if (known := part.expansion.limits[1]).shape == (len(t), model.penalized):
        z[:, : model.penalized] = known
    return u, z
