"""Look for a way down by finite steps, where curvature cannot decide.

The second-order test is blind where the curvature is zero, and it cannot tell the problem's
curvature from the smoothing's. A step that lowers the Lagrangian by more than the error needs no
scale and no threshold to be understood, so the softest directions are simply tried.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..equations.point import Point
from ..equations.riccati import is_minimum
from ..equations.step import Linear, Step
from .rays import lower_along

# The least shift that makes the equations convex is sought between these powers of ten, to this
# accuracy; from above in such steps, if the mesh may be too coarse to show what is not convex.
_SHIFTS, _SHIFT_ACCURACY, _ALIAS_STEP = (-16.0, 12.0), 0.15, 1.5
# A direction is made so long that Newton's own residual is no part of it.
_LONG = 1e9
# Inverse iteration starts from so many waves.
_WAVES = 8


class Descent(NamedTuple):
    """A `point` whose Lagrangian is lower by `drop`, and whether the curvature is negative."""

    point: Point
    drop: float
    concave: bool


def least_convex(linear: Linear) -> Linear:
    """These equations with just enough shift to be convex. Their inverse picks the softest way."""
    point, ripple, (low, high) = linear.point, linear.ripple, _SHIFTS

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


def way_down(linear: Linear, worth: float, stakes: float) -> Descent | None:
    """A point nearby that is lower by more than `worth`, from the `least_convex` equations.

    `stakes` is how much the cost can vary.
    """
    level = linear.point.action()[0]
    with suppress(np.linalg.LinAlgError):
        for step in _directions(linear, worth, stakes):
            if found := lower_along(step, level, worth):
                return Descent(*found, concave=linear.shift > 0)
    return None


def _directions(linear: Linear, worth: float, stakes: float) -> Iterator[Step]:
    system, model = linear.point.system, linear.point.system.model
    yield (softest := _softest(linear, 3))
    if system.smoother.delta != model.delta:
        # Newton's own step shows what the smoothing has been holding back.
        step = linear.solve()
        if abs(step.curvature()) * model.scales.cost > worth:
            yield step
    # A cubic term undoes a curvature of this size at no price worth noting.
    flat = np.cbrt(worth / stakes) * stakes / model.scales.cost
    moved = system.split(softest.stages)[1] / model.scales.state
    size = system.weights @ np.vecdot(moved, moved) / model.span + moved[-1] @ moved[-1]
    if not linear.shift and softest.curvature() > flat * size:
        return
    if system.lifted is not None:
        # Directions that are no stiffer count as equally flat, and are mixed, as x y z needs.
        linear = Linear(linear.point, linear.shift + flat, linear.ripple)
        yield _softest(linear, 2)
    # The last state is pushed too, however stiff it is.
    forces = np.zeros((len(system.mesh), model.states))
    forces[-1] = np.random.default_rng(0).normal(size=model.states)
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
