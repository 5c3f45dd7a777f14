"""Challenge a minimum with the one to which virtual controls lead, where there may well be two."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._base.small import beside
from .._model.model import Model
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
# A sketch is lost if a state is this share of its scale away from it, on average. Within the
# second, the rival is the same minimum.
_LOST, _SAME = 0.1, 0.03
# It is given up once it cannot be lower by this share of the cost.
_NOTABLE = 1e-3
# The trajectory's own scales may be this share of those in use.
_MIN_SCALE = 1e-3
# The rival has so many Newton steps for a first solution.
_FIRST_STEPS = 100


def lower_rival(state: State, estimate: Estimate, refine: Refine) -> Solved | None:
    """A clearly lower minimum, if one is found."""
    if state.goal.hasty or not state.spend(Rescue.RIVAL, 1):
        return None
    if (start := _other_start(state, minimum := estimate.point)) is None:
        return None

    def elsewhere(own: State) -> Solved | None:
        solved = start(own)
        return solved if solved and _are_apart(solved.point, minimum, _SAME) else None

    gain = max(estimate.error, _NOTABLE * min(abs(estimate.value), estimate.system.cost))
    return detour(state, minimum, (elsewhere, _FIRST_STEPS), refine, estimate.value - gain)


def _other_start(state: State, minimum: Point) -> FirstSolve | None:
    """The way to the rival's first solution. None if none is worth a try."""
    if max(model.arc.moving for model in minimum.system.models) > _MAX_STATES:
        return None
    if not state.from_guess:
        other = cold.at_random(0) if state.spent[Rescue.ASSISTANCE] else cold.ASSISTED
        is_concave = _concavity(minimum) > _CONCAVE
        return partial(branches.afresh, system=state.origin, starts=[other]) if is_concave else None
    if not ((sketch := state.sketch) and _are_apart(sketch, minimum, _LOST)):
        return None

    def from_sketch(own: State) -> Solved | None:
        own.sketch = sketch
        solved = keeping.from_sketch(own, own.goal.newton_tolerance(minimum.cost))
        return solved and branches.adopt(own, solved)

    return from_sketch


def _are_apart(sketch: Point, minimum: Point, share: float) -> bool:
    def on_arc(told: ArcPoint, found: ArcPoint) -> bool:
        model, _, x, t = told.at
        apart = np.abs(found.path(t)[:, : model.states] - x) / found.system.model.scales.state
        return bool((told.system.weights @ apart).max() > share * model.span)

    return any(map(on_arc, sketch.arcs, minimum.arcs))


def _is_linear_quadratic(model: Model) -> bool:
    degrees = model.arc.stage.degrees(range(model.arc.moving))
    return max(degrees[: model.states]) <= 1 and degrees[model.states] <= 2


def _concavity(point: Point) -> float:
    """∫ of H's most negative curvature in the states, in the trajectory's own scales."""
    if not point.can_restore or all(map(_is_linear_quadratic, point.system.models)):
        return 0.0
    found = 0.0
    for arc, scales in zip(point.arcs, point.scales(point.system.scales, _MIN_SCALE), strict=True):
        (model, p, x, t), moving = arc.at, arc.system.model.arc.moving
        weights = beside(len(t), p, np.ones(1), np.zeros(model.arc.rows))
        w, sizes = beside(len(t), x, arc.controls), scales.state[:moving]
        hessian = model.arc.stage.derivatives(w, t, model.constants, weights, model.typical).hessian
        scaled = np.nan_to_num(hessian[:, :moving, :moving] * np.outer(sizes, sizes) / scales.cost)
        found -= arc.system.weights @ np.linalg.eigvalsh(scaled)[:, 0].clip(max=0.0)
    return found
