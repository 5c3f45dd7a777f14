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
from .._controls import Box, FiniteSet
from .._curve import subdivide
from .._geometry import excess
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
# The least shift that makes the equations convex is sought between these powers of ten, to this
# accuracy; from above in such steps, if the mesh may be too coarse to show what is not convex.
_SHIFTS, _SHIFT_ACCURACY, _ALIAS_STEP = (-16.0, 12.0), 0.15, 1.5
# So many Newton steps must bring a trial's violation down to this. A shift of this many times its
# curvature keeps them from doing anything else.
_PROJECTIONS, _FEASIBLE, _HOLD = 8, 1e-8, 1e6
# A direction is made so long that Newton's own residual is no part of it.
_LONG = 1e9
_WAVES = 8
# A descent is dropped once so many of its points in a row have not been confirmed.
_DOUBTS = 3
# A drop of this many times what is worth noting needs no more looking.
_BOTTOMLESS = 1e12
# A step goes this share of the way to the nearest constraint, which may give by this share of its
# scale. It is halved or doubled at most so many times.
_REACH, _GIVE, _RUNGS = 0.95, 1e-3, 60


class Descent(NamedTuple):
    """A `point` whose Lagrangian is lower by `drop`, and whether the curvature is negative."""

    point: Point
    drop: float
    concave: bool


def is_firm(linear: Linear) -> bool:
    """Whether the problem's own curvature shows a minimum, with room to spare."""
    system = linear.point.system
    if system.smoother.delta and (system.lifted is None or _held_by_smoothing(linear.point)):
        return False
    return convex_with_slip(linear.quadratic, _MARGIN) and not linear.is_aliased()


def _held_by_smoothing(point: Point) -> bool:
    system, model, a = (
        point.system,
        point.system.model,
        np.asarray(point.expansion.smoothed.control),
    )
    (p, x), d, scale = system.split(point.iterate.stages), model.states, model.scales.control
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


def widened(point: Point, reach: Array) -> Point:
    """`point` with its states' scales at least `reach` (d,), as one that hardly moves may yet."""
    scales = point.system.model.scales
    if (scales.state >= reach).all():
        return point
    wider = attrs.evolve(scales, state=np.maximum(scales.state, reach))
    return Point(point.system.with_scales(wider), point.iterate)


def way_down(point: Point, worth: float, stakes: float, ripple: float) -> Descent | None:
    """A point nearby that is lower by more than `worth`, with no such rise on the way to it.

    `stakes` is how much the cost can vary.
    """
    system, model = point.system, point.system.model
    if system.lifted is not None:
        # The model keeps its δ, so that the constraints stay as soft as the solution has them.
        factor = _SHARP * model.scales.cost / (system.smoother.delta * model.span)
        sharp = attrs.evolve(system, smoother=system.smoother.refined(min(factor, 1.0)))
        point = Point(sharp, point.iterate)
    level = point.action()[0]
    with suppress(np.linalg.LinAlgError):
        linear = _least_convex(point, ripple)
        for step in _directions(linear, worth, stakes, ripple):
            for ray in _both_ways(step, level, worth):
                if found := _confirmed(ray, linear.shift):
                    return Descent(*found, concave=linear.shift > 0)
    return None


def _confirmed(ray: _Ray, shift: float) -> tuple[Point, float] | None:
    """The farthest point of the ray's descent whose drop is real, and that drop.

    A drop that can be neither confirmed nor refuted counts, as a doubt must not pass for a minimum.
    """
    best, doubts, level = None, [], np.nan
    for point, drop in ray.descent():
        if np.isnan(level):  # Moving to the finer mesh has a price of its own.
            level = np.fmax(_feasible_value(ray.step.linear.point, 0.0, shift), ray.level)
        value = _feasible_value(point, drop, shift)
        if value < level - max(ray.worth, drop / 2):
            best, doubts = (point, drop), []
            continue
        doubts.append((point, drop) if np.isnan(value) else None)
        if len(doubts) == _DOUBTS:
            break
    return best or (doubts[0] if doubts and all(doubts) else None)


def _least_convex(point: Point, ripple: float) -> Linear:
    """The equations with just enough shift to be convex. Their inverse then picks the softest."""
    linear, (low, high) = Linear(point, 0.0, ripple), _SHIFTS

    def convex(power: float) -> bool:
        return is_minimum(Linear(point, 10**power, ripple).quadratic)

    if linear.is_aliased():
        # On its way down to zero the shift passes a range in which the mesh does show the turns.
        ladder = np.arange(high, low, -_ALIAS_STEP)
        if (low := next((power for power in ladder if not convex(power)), np.inf)) == np.inf:
            return linear
        high = low + _ALIAS_STEP
    elif is_minimum(linear.quadratic):
        return linear
    while high - low > _SHIFT_ACCURACY:
        middle = (low + high) / 2
        low, high = (low, middle) if convex(middle) else (middle, high)
    return Linear(point, 1.1 * 10**high, ripple)


def _directions(linear: Linear, worth: float, stakes: float, ripple: float) -> Iterator[Step]:
    cost = linear.point.system.model.scales.cost
    yield _softest(linear, 3)
    # Newton's own step shows what the smoothing has been holding back.
    if abs((step := linear.solve()).curvature()) * cost > worth:
        yield step
    system, d = linear.point.system, linear.point.system.model.states
    if system.lifted is not None:
        # A cubic term undoes a curvature of this size at no price worth noting. So directions that
        # are no stiffer count as equally flat, and are mixed, as a cubic like x y z needs.
        flat = np.cbrt(worth / stakes) * stakes / cost
        yield _softest(Linear(linear.point, linear.shift + flat, ripple), 2)
    else:
        # No shift reaches these controls, so the last state is pushed, however stiff it is.
        forces = np.zeros((len(system.mesh), d))
        forces[-1] = np.random.default_rng(0).normal(size=d)
        yield Step(linear, _LONG * linear.response(forces))


def _softest(linear: Linear, iterations: int) -> Step:
    """By inverse iteration, from slow random waves."""
    system, d = linear.point.system, linear.point.system.model.states
    times, waves = system.mesh / system.model.span, np.arange(_WAVES)[:, None] + 0.5
    sizes = np.random.default_rng(iterations).normal(size=(_WAVES, d)) / waves
    moved = np.sin(np.pi * waves * times).T @ sizes
    moved[:, system.model.problem.initial_state.size :] = 1.0
    # As the shift weighs the states: over time, and again at the end.
    weights = np.append(np.gradient(times)[:-1], 1.0)[:, None]
    for _ in range(iterations):
        nodes = linear.response(weights * moved)
        moved = nodes[:, :d]
    return Step(linear, _LONG * nodes)


def _feasible_value(trial: Point, drop: float, shift: float) -> float:
    """The value of a trajectory near `trial` that obeys the dynamics on a finer mesh, or NaN.

    A straight step leaves nonlinear dynamics, and a zigzag can gain from the mesh alone.
    """
    system = trial.system
    finer = attrs.evolve(system, mesh=subdivide(system.mesh, np.full(len(system.steps), 3)))
    point, held = Point(finer, trial.moved_to(finer)), 1 + shift + drop / system.model.scales.cost
    with suppress(np.linalg.LinAlgError):
        for _ in range(_PROJECTIONS):
            if point.violation <= _FEASIBLE:
                return point.action()[0]
            point = Linear(point, _HOLD * held).solve().take(1.0)
    return np.nan


def _both_ways(step: Step, level: float, worth: float) -> Iterator[_Ray]:
    curvature = step.curvature() * step.system.model.scales.cost
    closing = _closing(step)
    for sign in (1, -1):
        longest = _REACH / max((sign * closing).max(), 1e-300)
        yield _Ray(step, level, curvature, sign * longest, worth)


def _closing(step: Step) -> Array:
    """The share of its room that each constraint at each stage loses, per unit of step length."""
    model, rate = step.system.model, 0.0
    if step.system.lifted is None and model.delta:
        # The control follows the costate linearly only while that moves H by less than δ.
        moves = np.abs(step.system.split(step.stages)[0]) @ step.linear.point.authority()
        rate = moves.max() / (2 * model.delta)
    short = 1e-6 / max(step.size, rate)
    scales, controls = model.scales, model.controls
    if isinstance(controls, FiniteSet):
        controls = Box(controls.lower, controls.upper)
    rows = controls.slack_rows()[0]
    faces = np.append(np.abs(rows) @ scales.control, scales.control.max())

    def rooms(point: Point) -> Array:
        slacks, a = point.expansion.limits[0], point.expansion.smoothed.control
        found = [point.time_unit], (slacks + _GIVE * scales.rows[: slacks.shape[1]]).ravel()
        if a is None:
            return np.concatenate(found)
        inside = np.maximum(-excess(controls, a), 0.0)
        return np.concatenate([*found, (inside + _GIVE * faces[: inside.shape[1]]).ravel()])

    return np.append(
        (1 - rooms(step.take(short)) / rooms(step.linear.point)) / short, [rate, -rate]
    )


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

    def descent(self) -> Iterator[tuple[Point, float]]:
        """Ever lower points until the first rise, each with its drop, if that is worth noting."""
        # We begin where the curvature alone would be felt, and go back until it explains all.
        felt = np.sqrt(8 * self.worth / np.abs(self.curvature))
        length, changes = np.copysign(np.fmin(felt, abs(self.longest)), self.longest), []
        for _ in range(_RUNGS):
            expected, change = self.curvature * length**2 / 2, self._change(length)
            explained = not self.step.linear.shift and expected / 2 <= change <= 2 * expected
            if explained and change > self.worth:
                return
            if abs(change) <= self.worth:
                break
            changes.append(change)
            length /= 2
        lowest = -self.worth
        for _ in range(_RUNGS):
            if length == self.longest or lowest < -_BOTTOMLESS * self.worth:
                break
            length = np.copysign(min(2 * abs(length), abs(self.longest)), length)
            change = changes.pop() if changes else self._change(length)
            if change < lowest:
                lowest = change
                yield self.step.take(length), -change
            elif lowest < -self.worth or change > self.worth:
                break
