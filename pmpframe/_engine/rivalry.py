"""Challenge a minimum with the one to which virtual controls lead, where there may well be two."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._base.small import beside
from .accuracy.estimate import Estimate
from .detours import FirstSolve, Refine, detour
from .equations.arc_point import ArcPoint
from .equations.point import Point, Solved
from .starts import branches, cold, keeping
from .state import Rescue, State

# Virtual controls make every step dense, so beyond so many states the challenge is too dear.
_MAX_STATES = 20
# At their first price, a scaled curvature of −π²/4 outweighs them if the end is free, and one of
# −π² if it is fixed. Short of this, they would only lead back to the same minimum.
_CONCAVE = 4.0
# A sketch is lost if a state is this share of its scale away from it, on average.
_LOST = 0.1
# The rival has so many Newton steps for a first solution.
_FIRST_STEPS = 100


def lower_rival(state: State, estimate: Estimate, refine: Refine) -> Solved | None:
    """A clearly lower minimum, if one is found."""
    if state.goal.hasty or not state.spend(Rescue.RIVAL, 1):
        return None
    start, bar = _other_start(state, estimate.point), estimate.value - estimate.error
    return start and detour(state, estimate.point, (start, _FIRST_STEPS), refine, bar)


def _other_start(state: State, minimum: Point) -> FirstSolve | None:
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
