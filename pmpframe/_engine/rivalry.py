"""Challenge a minimum with the one to which virtual controls lead, where there may well be two.

The rival is solved aside. It takes over only once it has converged to a lower value, so a challenge
can cost time but no answer.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np

from .._base.small import beside
from .accuracy.estimate import Estimate
from .equations.arc_point import ArcPoint
from .equations.point import Point, Solved
from .halt import Clock, Halt
from .starts import branches, cold, keeping
from .state import CAUTIOUS, Rescue, State

# Virtual controls make every step dense, so beyond so many states the challenge is too dear.
_MAX_STATES = 20
# At their first price, a scaled curvature of −π²/4 outweighs them if the end is free, and one of
# −π² if it is fixed. Short of this, they would only lead back to the same minimum.
_CONCAVE = 4.0
# A sketch is lost if a state is this share of its scale away from it, on average.
_LOST = 0.1
# The rival has so many Newton steps for a first solution, and then the second number times the
# minimum's steps and intervals, or as many as these were the third.
_FIRST_STEPS, _WORK, _LEAST_WORK = 100, 4, 100
# The rival makes no fresh start of its own.
_BARRED = Rescue.RIVAL, Rescue.RESTART, Rescue.RETRY, Rescue.ASSISTANCE

Refine = Callable[[State, Solved, float], None]


def lower_rival(state: State, estimate: Estimate, refine: Refine) -> Solved | None:
    """A clearly lower minimum, if one is found. `refine` gives up above its last argument."""
    if state.goal.hasty or not state.spend(Rescue.RIVAL, 1):
        return None
    if (start := _other_start(state, estimate.point)) is None:
        return None
    goal, bar = state.goal, estimate.value - estimate.error
    with state.aside(estimate.point) as own:
        own.clock, own.caution = Clock((state.clock.limit - state.clock.seconds) / 2), CAUTIOUS
        own.spent.update(dict.fromkeys(_BARRED, 10**6))
        own.goal = attrs.evolve(goal, max_steps=min(goal.max_steps, own.moves + _FIRST_STEPS))
        try:
            if (solved := start(own)) is None:
                return None
            steps = own.moves + _WORK * max(state.moves, _LEAST_WORK)
            intervals = _WORK * max(estimate.system.intervals, _LEAST_WORK)
            own.goal = attrs.evolve(
                goal,
                max_steps=min(goal.max_steps, steps),
                max_intervals=min(goal.max_intervals, intervals),
                state_rtol=None,
            )
            refine(own, solved, bar)
        except Halt as halt:
            if halt.status == "stopped":
                raise
            return None
    if own.best is None or not own.best.value + own.best.error < bar:
        return None
    state.first, state.weights, state.caution = own.first, own.weights, own.caution
    state.origin, state.doubted, state.best, state.misses = own.origin, own.doubted, None, []
    state.spent = own.spent
    return Solved(own.best.point, own.best.errors["newton"], 0, own.best.weights)


def _other_start(state: State, minimum: Point) -> Callable[[State], Solved | None] | None:
    """The way to the rival's first solution. None if none is worth a try."""
    if max(model.arc.moving for model in minimum.system.models) > _MAX_STATES:
        return None
    if not state.from_guess:
        other = cold.at_random(0) if state.spent[Rescue.ASSISTANCE] else cold.ASSISTED
        is_concave = _concavity(minimum) > _CONCAVE
        return partial(branches.afresh, system=state.origin, starts=[other]) if is_concave else None
    if not ((sketch := state.sketch) and _is_lost(sketch, minimum)):
        return None

    def from_sketch(own: State) -> Solved | None:
        own.sketch = sketch
        solved = keeping.from_sketch(own, own.goal.newton_tolerance(minimum.cost))
        return solved and branches.adopt(own, solved)

    return from_sketch


def _is_lost(sketch: Point, minimum: Point) -> bool:
    def on_arc(told: ArcPoint, found: ArcPoint) -> bool:
        model, _, x, t = told.at
        apart = np.abs(found.path(t)[:, : model.states] - x) / found.system.model.scales.state
        return bool((told.system.weights @ apart).max() > _LOST * model.span)

    return any(map(on_arc, sketch.arcs, minimum.arcs))


def _concavity(point: Point) -> float:
    """∫ of H's most negative curvature in the states, in the trajectory's own scales."""
    models = point.system.models
    if not point.can_restore or all(
        max(each.arc.stage.degrees(range(each.arc.moving))[: each.states]) <= 1
        and each.arc.stage.degrees(range(each.arc.moving))[each.states] <= 2
        for each in models
    ):
        return 0.0
    found = 0.0
    for arc, scales in zip(point.arcs, point.scales(point.system.scales, 1e-3), strict=True):
        (model, p, x, t), moving = arc.at, arc.system.model.arc.moving
        weights = beside(len(t), p, np.ones(1), np.zeros(model.arc.rows))
        w, sizes = beside(len(t), x, arc.controls), scales.state[:moving]
        hessian = model.arc.stage.derivatives(w, t, model.constants, weights, model.typical).hessian
        scaled = np.nan_to_num(hessian[:, :moving, :moving] * np.outer(sizes, sizes) / scales.cost)
        found -= arc.system.weights @ np.linalg.eigvalsh(scaled)[:, 0].clip(max=0.0)
    return found
