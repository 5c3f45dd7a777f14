"""Look for a way down by finite steps, where curvature cannot decide.

The second-order test is blind where the curvature is zero, and it cannot tell the problem's
curvature from the smoothing's. A step that lowers the Lagrangian by more than the error needs no
scale and no threshold to be understood, so the softest directions are simply tried.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import attrs
import numpy as np

from .._arguments import Array
from .._geometry import excess
from .estimate import Estimate
from .point import Point
from .riccati import convex_with_slip, is_minimum
from .step import Linear, Step

# A minimum is firm if it would remain one with controls cheaper by this share.
_MARGIN = 0.01
# Smoothing holds a control whose scaled curvature is under this many δ, unless it is within this
# share of a bound. That is harmless for this share of the time, as at a switch.
_HELD, _AT_BOUND, _BRIEFLY = 30.0, 0.01, 1e-3
# The scaled δ of the barrier and its pull while we look.
_SHARP = 1e-12
# The least shift that makes the equations convex is sought between these powers of ten.
_SHIFTS, _BISECTIONS = (-16.0, 12.0), 8
# Inverse iterations for each direction. Many give the softest, and one a mixture of the soft ones,
# as a cubic like x y z needs.
_ITERATIONS = (3, 1)
# A direction is made so long that Newton's own residual is no part of it.
_LONG = 1e9
# A step goes this share of the way to the nearest constraint, which may give by this share of its
# scale. It is halved or doubled at most so many times.
_REACH, _GIVE, _RUNGS = 0.95, 1e-3, 60


class Descent(NamedTuple):
    """A `point` whose Lagrangian is lower by `drop`, and whether the curvature is negative."""

    point: Point
    drop: float
    concave: bool


def is_firm(estimate: Estimate) -> bool:
    """Whether the problem's own curvature shows a minimum, with room to spare."""
    system = estimate.system
    if system.smoother.delta and (system.lifted is None or _held_by_smoothing(estimate)):
        return False
    return convex_with_slip(estimate.quadratic or Linear(estimate.point).quadratic, _MARGIN)


def _held_by_smoothing(estimate: Estimate) -> bool:
    system, model, a = estimate.system, estimate.system.model, estimate.stage_controls
    (p, x), d, scale = (
        system.split(estimate.point.iterate.stages),
        model.states,
        model.scales.control,
    )
    found = model.derivatives(p, x, a, system.times, only_control=True)
    curvature = found.hessian[:, d:, d:] * np.outer(scale, scale) / (_HELD * model.delta)
    normals = model.controls.slack_rows()[0] * scale
    sizes, outside = np.linalg.norm(normals, axis=1), excess(model.controls, a)
    near = outside[:, : len(sizes)] > -_AT_BOUND * sizes
    normals = normals / sizes[:, None]
    curvature += 10 * normals.T @ (near[:, :, None] * normals)
    on_ball = (outside[:, len(sizes) :] > -_AT_BOUND * scale.max()).any(axis=1)
    curvature += 10 * np.diag(model.controls.lower == model.controls.upper)
    held = ~(np.linalg.eigvalsh(np.nan_to_num(curvature))[:, 0] > 1) & ~on_ball
    return bool(system.weights @ held > _BRIEFLY * model.span)


def way_down(estimate: Estimate, reach: Array, worth: float, ripple: float) -> Descent | None:
    """A point nearby that is lower by more than `worth`, with no such rise on the way to it.

    `reach` (d,) is how far the states can move, which their scales do not say if they rest.
    """
    system, scales = estimate.system, estimate.system.model.scales
    system = system.with_scales(attrs.evolve(scales, state=np.maximum(scales.state, reach)))
    if system.lifted is not None:
        # The model keeps its δ, so that the constraints stay as soft as the solution has them.
        factor = _SHARP * scales.cost / (system.smoother.delta * system.model.span)
        system = attrs.evolve(system, smoother=system.smoother.refined(min(factor, 1.0)))
    with suppress(np.linalg.LinAlgError):
        linear = _least_convex(Point(system, estimate.point.iterate), ripple)
        for ray in _rays(linear, worth):
            if found := ray.descent():
                return Descent(*found, concave=linear.shift > 0)
    return None


def _least_convex(point: Point, ripple: float) -> Linear:
    """The equations with just enough shift to be convex. Their inverse then picks the softest."""
    linear = Linear(point, 0.0, ripple)
    if is_minimum(linear.quadratic):
        return linear
    low, high = _SHIFTS
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        convex = is_minimum(Linear(point, 10**middle, ripple).quadratic)
        low, high = (low, middle) if convex else (middle, high)
    return Linear(point, 1.1 * 10**high, ripple)


def _rays(linear: Linear, worth: float) -> Iterator[_Ray]:
    system, random = linear.point.system, np.random.default_rng(0)
    level = linear.point.action()[0]
    d, shares = system.model.states, system.steps[:, None] / system.model.span
    for iterations in _ITERATIONS:
        moved = random.normal(size=(len(system.mesh), d))
        for _ in range(iterations):
            nodes = linear.response(shares * moved[1:])
            moved = nodes[:, :d] / np.abs(nodes[:, :d]).max()
        step = Step(linear, _LONG / np.abs(nodes[:, :d]).max() * nodes)
        yield from _both_ways(step, level, worth)
    # Newton's own step shows what the smoothing has been holding back.
    step = linear.solve()
    if abs(step.curvature()) * system.model.scales.cost > worth:
        yield from _both_ways(step, level, worth)


def _both_ways(step: Step, level: float, worth: float) -> Iterator[_Ray]:
    curvature = step.curvature() * step.system.model.scales.cost
    closing = _closing(step)
    for sign in (1, -1):
        longest = _REACH / max((sign * closing).max(), 1e-300)
        yield _Ray(step, level, curvature, sign * longest, worth)


def _closing(step: Step) -> Array:
    """The share of its room that each constraint at each stage loses, per unit of step length."""
    short, model = 1e-6 / step.size, step.system.model
    scales, rows = model.scales, model.controls.slack_rows()[0]
    faces = np.append(np.abs(rows) @ scales.control, scales.control.max())

    def rooms(point: Point) -> Array:
        slacks, a = point.expansion.limits[0], point.expansion.smoothed.control
        found = [point.time_unit], (slacks + _GIVE * scales.rows[: slacks.shape[1]]).ravel()
        if a is None:
            return np.concatenate(found)
        inside = np.maximum(-excess(model.controls, a), 0.0)
        return np.concatenate([*found, (inside + _GIVE * faces[: inside.shape[1]]).ravel()])

    return (1 - rooms(step.take(short)) / rooms(step.linear.point)) / short


@attrs.frozen
class _Ray:
    """Steps along one direction from `level`, up to the signed length `longest`."""

    step: Step
    level: float
    curvature: float
    longest: float
    worth: float

    def _change(self, length: float) -> float:
        point = self.step.take(length)
        return point.action()[0] - self.level if point.defined else np.inf

    def descent(self) -> tuple[Point, float] | None:
        """The lowest point before the first rise, and how much lower it is, if that is worth it."""
        # We begin where the curvature alone would be felt, and go back until it explains all.
        felt = np.sqrt(8 * self.worth / np.abs(self.curvature))
        length, changes = np.copysign(np.fmin(felt, abs(self.longest)), self.longest), []
        for _ in range(_RUNGS):
            expected, change = self.curvature * length**2 / 2, self._change(length)
            if max(expected / 2, 0.0) - self.worth <= change <= max(self.worth, 2 * expected):
                break
            changes.append(change)
            length /= 2
        best, lowest = 0.0, -self.worth
        bottomless = -1e3 * (self.step.system.model.scales.cost + abs(self.level))
        for _ in range(_RUNGS if changes else 0):
            length *= 2
            if abs(length) > abs(self.longest) or lowest < bottomless:
                break
            change = changes.pop() if changes else self._change(length)
            if change < lowest:
                best, lowest = length, change
            elif best or change > self.worth:
                break
        return (self.step.take(best), -lowest) if best else None
