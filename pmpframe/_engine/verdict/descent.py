"""Look for a way down by finite steps, where curvature cannot decide.

The second-order test is blind where the curvature is zero, and it cannot tell the problem's
curvature from the smoothing's. A step that lowers the Lagrangian by more than the error needs no
scale and no threshold to be understood, so the softest directions are simply tried.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..._base.arguments import Array
from ..equations.point import Change, Descent, Linear, linearized
from ..equations.system import ArcSystem
from .aliasing import is_aliased
from .rays import held_value, lower_along

# The least shift that makes the equations convex is sought between these powers of ten, to this
# accuracy; from above in such steps, if the mesh may be too coarse to show what is not convex.
_SHIFTS, _SHIFT_ACCURACY, _ALIAS_STEP = (-16.0, 12.0), 0.15, 1.5
# A direction is made so long that Newton's own residual is no part of it.
_DIRECTION_LENGTH = 1e9
# Inverse iteration starts from so many waves.
_WAVES = 8
_FREQUENCIES = np.arange(_WAVES)[:, None] + 0.5
# The shift found is raised by this factor, to stay clear of a singular matrix.
_SHIFT_MARGIN = 1.1
# Chattering needs a shift under the first number, and moves the states by under this share of what
# it moves the controls.
_CHATTER_SHIFT, _CHATTER_RATIO = 1e-2, 1e-2
# The golden angle, whose multiples have cosines with no pattern.
_GOLDEN = 2.399963


def least_convex(linear: Linear) -> Linear:
    """These equations with just enough shift to be convex. Their inverse picks the softest way."""
    point, singular_weight, (low, high) = linear.point, linear.added.singular_weight, _SHIFTS

    def convex(power: float) -> bool:
        return linearized(point, 10**power, singular_weight).is_minimum()

    if is_aliased(point):
        # On its way down to zero the shift passes a range in which the mesh does show the turns.
        ladder = np.arange(high, low, -_ALIAS_STEP)
        if (low := next((power for power in ladder if not convex(power)), np.inf)) == np.inf:
            return linear
        high = low + _ALIAS_STEP
    elif linear.is_minimum():
        return linear
    while high - low > _SHIFT_ACCURACY:
        middle = (low + high) / 2
        low, high = (low, middle) if convex(middle) else (middle, high)
    return linearized(point, _SHIFT_MARGIN * 10**high, singular_weight)


def way_down(linear: Linear, worth: float, stakes: float) -> Descent | None:
    """A point nearby that is lower by more than `worth`, from the `least_convex` equations.

    `stakes` is how much the cost can vary.
    """
    level = held_value(linear.point)
    with suppress(np.linalg.LinAlgError):
        for step in _directions(linear, worth, stakes):
            if found := lower_along(step, level, worth):
                return Descent(*found, concave=linear.added.shift > 0)
    return None


def only_chatters(linear: Linear) -> bool:
    """Whether the `least_convex` equations have needed their shift only for chattering.

    Switches may pile up without end, as where a boundary arc of second order ends. Every mesh then
    has room for one more, which is too brief for the states to feel, and gains next to nothing.
    """
    if not 0 < linear.added.shift < _CHATTER_SHIFT:
        return False
    try:
        step = _softest(linear, 3)
    except np.linalg.LinAlgError:
        return False
    return step.state_size < _CHATTER_RATIO * step.size


def _directions(linear: Linear, worth: float, stakes: float) -> Iterator[Change]:
    system = linear.point.system
    yield (softest := _softest(linear, 3))
    if any(arc.smoother.delta != arc.model.delta for arc in system.arcs):
        # Newton's own step shows what the smoothing has been holding back.
        step = linear.solve()
        if abs(step.curvature()) * system.cost > worth:
            yield step
    # A cubic term undoes a curvature of this size at no price worth noting.
    flat = np.cbrt(worth / stakes) * stakes / system.cost
    if not linear.added.shift and softest.curvature() > flat * sum(
        map(_squared_size, system.arcs, softest.stages)
    ):
        return
    if not system.is_plain:
        # Directions that are no stiffer count as equally flat, and are mixed, as x y z needs.
        linear = linearized(linear.point, linear.added.shift + flat, linear.added.singular_weight)
        yield _softest(linear, 2)
    # The last states are pushed too, however stiff they are.
    forces = [np.zeros(arc.states.shape) for arc in linear.point.arcs]
    for force, last in zip(forces, _draws(0, _shapes(linear, 1)), strict=True):
        force[-1] = last[0]
    yield linear.tilted(forces, _DIRECTION_LENGTH)


def _squared_size(system: ArcSystem, stages: Array) -> float:
    """As the shift weighs the states: over time, and again at the end."""
    model = system.model
    moved = system.split(stages)[1] / model.scales.state
    return (
        float(system.weights @ np.vecdot(moved, moved) / model.span + moved[-1] @ moved[-1])
        / model.arc.count
    )


def _softest(linear: Linear, iterations: int) -> Change:
    """By inverse iteration, from slow random waves."""
    arcs, moves, weights = linear.point.system.arcs, [], []
    for system, sizes in zip(arcs, _draws(iterations, _shapes(linear, _WAVES)), strict=True):
        arc, times = system.model.arc, system.node_times / system.model.span
        moved = np.sin(np.pi * _FREQUENCIES * times).T @ (sizes / _FREQUENCIES)
        if arc.moving < arc.states:
            moved[:, arc.moving :] = np.cos(_GOLDEN * np.arange(arc.states - arc.moving))
        moves.append(moved)
        weights.append(np.concatenate([times[1:2], (times[2:] - times[:-2]) / 2, (1.0,)])[:, None])
    for _ in range(iterations - 1):
        moves = linear.response(list(map(np.multiply, weights, moves)))
    return linear.tilted(list(map(np.multiply, weights, moves)), _DIRECTION_LENGTH)


def _shapes(linear: Linear, rows: int) -> tuple[tuple[int, int], ...]:
    return tuple((rows, model.states) for model in linear.point.system.models)


@functools.lru_cache(maxsize=16)
def _draws(seed: int, shapes: tuple[tuple[int, int], ...]) -> list[Array]:
    """Normal random numbers in these shapes. Seeding takes longer than a Newton step."""
    random = np.random.default_rng(seed)
    return [random.normal(size=shape) for shape in shapes]
