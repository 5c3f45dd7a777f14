"""Finite steps along one direction from a solution, to see whether the value falls."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress

import attrs
import numpy as np

from ..._base.arguments import Array
from ..._base.small import greatest
from ..._statement.controls import Box, FiniteSet
from ..._statement.geometry import excess
from ..equations.arc_point import ArcPoint
from ..equations.point import Change, Point, as_point, as_trial, linearized, point_at
from ..restoration import restoring

# So many Newton steps must bring a trial's violation down to this. A shift of this many times its
# curvature keeps them from doing anything else.
_PROJECTIONS, _PROJECTED_VIOLATION, _HOLDING_SHIFT = 20, 1e-8, 1e6
# Where feasibility can be restored that comes first, and must get this far.
_RESTORED_VIOLATION = 1e-10
# If a step does not halve the violation, the shift was too weak, and is raised by this factor.
_SHIFT_FACTOR = 100.0
# A descent is dropped once so many of its points in a row have not been confirmed.
_MAX_DOUBTS = 3
# A drop of this many times what is worth noting needs no more looking.
_MAX_DROP = 1e12
# A step goes this share of the way to the nearest constraint, which may give by this share of its
# scale. It is halved or doubled at most so many times.
_BOUNDARY_SHARE, _ELASTIC_SHARE, _MAX_DOUBLINGS = 0.95, 1e-3, 60
# The scaled length of the step that shows how fast each constraint's room shrinks.
_PROBE = 1e-6
# A drop is confirmed on a mesh with each interval in so many pieces.
_PIECES = 3


def held_value(point: Point) -> float:
    """The action, with twice what the targets gain by yielding added back.

    Along a flat direction that moves their multipliers, yielding alone would gain without end.
    """
    pairs = zip(point.system.models, point.iterate, strict=True)
    gained = (model.penalty.target_elasticity @ own.multipliers**2 for model, own in pairs)
    return point.action()[0] + float(sum(gained))


def lower_along(step: Change, level: float, worth: float) -> tuple[Point, float] | None:
    """A point either way along `step` that is over `worth` below `level`, and by how much.

    There is no such rise on the way to it.
    """
    curvature, closing = step.curvature() * step.point.system.cost, _closing(step)
    for sign in (1, -1):
        longest = _BOUNDARY_SHARE / max(greatest(sign * closing), 1e-300)
        if found := _confirmed(_Ray(step, level, curvature, sign * longest, worth)):
            return found
    return None


def _closing(step: Change) -> Array:
    """The share of its room that each constraint at each stage loses, per unit of step length."""
    rate = max(
        arc.system.smoothing.steering(arc.at, arc.system.split(stages)[0])
        for arc, stages in zip(step.point.arcs, step.stages, strict=True)
    )
    short = _PROBE / max(step.size, rate)
    pairs = zip(step.point.arcs, step.take(short).arcs, strict=True)
    return np.concatenate([*((1 - _kept(*pair)) / short for pair in pairs), (rate, -rate)])


def _kept(before: ArcPoint, after: ArcPoint) -> Array:
    """The share that each constraint keeps of its room: how far it is from giving too much."""
    model = before.system.model
    scales, arc = model.scales, model.arc
    found, both = [after.states[0, arc.factors] / before.states[0, arc.factors]], (before, after)

    def add(rooms: list[Array], sizes: Array) -> None:
        found.append(
            ((rooms[1] + _ELASTIC_SHARE * sizes) / (rooms[0] + _ELASTIC_SHARE * sizes)).ravel()
        )

    if before.iterate.slacks.size:
        add([each.iterate.slacks for each in both], scales.targets[arc.junction.equalities :])
    for pair in zip(before.parts, after.parts, strict=True):
        own = pair[0].system.model
        controls, sizes = own.controls, own.scales.control
        if own.penalized:
            slacks = [each.expansion.limits[0] for each in pair]
            add(slacks, own.scales.rows[: slacks[0].shape[1]])
        if pair[0].expansion.smoothed.control is not None:
            is_finite = isinstance(controls, FiniteSet)
            hull = Box(controls.lower, controls.upper) if is_finite else controls
            inside = [np.maximum(-excess(hull, each.controls), 0.0) for each in pair]
            faces = np.abs(hull.slack_rows()[0]).dot(sizes)
            add(inside, np.concatenate([faces, (max(sizes),)])[: inside[0].shape[1]])
    return np.concatenate(found)


@attrs.frozen(eq=False, repr=False)
class _Ray:
    """Steps along one direction from `level`, up to the signed length `longest`."""

    step: Change
    level: float
    curvature: float
    longest: float
    worth: float

    def _change(self, length: float) -> float:
        point = self.step.take(length)
        return held_value(point) - self.level if point.defined else np.inf

    def descent(self) -> Iterator[tuple[Point, float]]:
        """Ever lower points until the first rise, each with its drop, if that is worth noting."""
        # We begin where the curvature alone would be felt, and go back until it explains all.
        felt = math.sqrt(8 * self.worth / abs(self.curvature)) if self.curvature else math.inf
        length, changes = math.copysign(min(abs(self.longest), felt), self.longest), []
        for _ in range(_MAX_DOUBLINGS):
            expected, change = self.curvature * length * length / 2, self._change(length)
            explained = not self.step.shift and expected / 2 <= change <= 2 * expected
            if explained and change > self.worth:
                return
            if abs(change) <= self.worth:
                break
            changes.append(change)
            length /= 2
        lowest = -self.worth
        for _ in range(_MAX_DOUBLINGS):
            if length == self.longest or lowest < -_MAX_DROP * self.worth:
                break
            length = math.copysign(min(2 * abs(length), abs(self.longest)), length)
            change = changes.pop() if changes else self._change(length)
            if change < lowest:
                lowest = change
                yield self.step.take(length), -change
            elif lowest < -self.worth or change > self.worth:
                break


def _confirmed(ray: _Ray) -> tuple[Point, float] | None:
    """The farthest point of the ray's descent whose drop is real, and that drop.

    A drop that can be neither confirmed nor refuted counts, as a doubt must not pass for a minimum.
    """
    doubts: list[tuple[Point, float] | None] = []
    best, level, start, shift = None, np.nan, ray.step.point, ray.step.shift
    for point, drop in ray.descent():
        if np.isnan(level):  # Moving to the finer mesh has a price of its own.
            level = np.fmax(_feasible_value(start, 0.0, shift), ray.level)
        value = _feasible_value(point, drop, shift)
        needed = max(ray.worth, drop / 2)
        lower = value < level - needed
        # Once a drop is confirmed, only a refutation ends it.
        if lower or (best and np.isnan(value)):
            best, doubts = (point, drop), []
            continue
        doubts.append((point, drop) if np.isnan(value) else None)
        if len(doubts) == _MAX_DOUBTS:
            break
    return best or (doubts[0] if doubts and all(doubts) else None)


def _feasible_value(trial: Point, drop: float, shift: float) -> float:
    """The value of a trajectory near `trial` that obeys the dynamics on a finer mesh, or NaN.

    A straight step leaves nonlinear dynamics, and a zigzag can gain from the mesh alone.
    """
    finer = trial.system.subdivided(_PIECES)
    point, held = point_at(finer, trial.moved_to(finer)), 1 + shift + drop / finer.cost
    with suppress(np.linalg.LinAlgError):
        if point.can_restore:
            for restored in itertools.chain([point], restoring(finer, as_trial(point))):
                if restored.violation <= _RESTORED_VIOLATION:
                    return held_value(as_point(finer, restored))
        for _ in range(_PROJECTIONS):
            # A step swells the multipliers by the shift times its length, so the last must be tiny.
            before, point = (
                point.violation,
                linearized(point, _HOLDING_SHIFT * held).solve().take(1.0),
            )
            if before <= _PROJECTED_VIOLATION:
                return held_value(point)
            held *= _SHIFT_FACTOR if point.violation > before / 2 else 1.0
    return np.nan
