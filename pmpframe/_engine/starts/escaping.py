"""Leave a saddle for the first solution of a lower branch, or raise `Halt`."""

from __future__ import annotations

import itertools

import attrs
import numpy as np

from .. import options
from ..equations.arc_point import ArcPoint
from ..equations.point import Descent, Point, Solved, linearized, point_at
from ..halt import Halt
from ..newton.perturbation import perturbed
from ..solving.adapting import loose, solve
from ..solving.fixed import solve_fixed
from ..state import Rescue, State
from .branches import restart, swept_along

# A saddle is left on so many intervals at least.
_MIN_INTERVALS = 60
# For each try at following a descent: δ as a share of its drop, which is as much as will not push
# the solution back up; and whether the costate is swept anew.
_DESCENT_STARTS = ((0.01, False), (0.01, True), (0.1, True), (1.0, True))
# A solve that comes back to within this share of the way to a saddle has not left it.
_RETURN_SHARE = 0.1
# Near a saddle Newton moves slowly, so it must go on to this share of its usual target.
_TOLERANCE_SHARE = 0.01
# Switches are blurred over one part in this many of the horizon, on a mesh as fine. Where that
# has led elsewhere, the next blur is this share of the last.
_BLUR_INTERVALS, _SHARPER = 100, 0.1
# A first solution is clearly a saddle if this shift does not make it convex. Another is clearly
# lower if by this share of δ.
_SADDLE_SHIFT, _GAIN_MARGIN = 1e-2, 0.03


def unlock(state: State, locked: Point) -> Solved:
    """With switches blurred over several stages, where they can move and be tested."""
    state.strict, system = True, locked.system.subdivided(1, _BLUR_INTERVALS)
    system = system if system.intervals <= state.goal.max_intervals else locked.system
    share = _SHARPER ** state.spent[Rescue.SHARPENING] / _BLUR_INTERVALS
    system = system.at_level(share * max(system.cost, state.origin.cost))
    pushed = perturbed(system, swept_along(system, locked), 0)
    target = _TOLERANCE_SHARE * loose(system, state.goal.newton_tolerance(locked.cost))
    return solve(state, system, pushed, target, options.COLD) or restart(state, system, locked)


def escape(state: State, saddle: Point, descent: Descent | None) -> Solved:
    """Downhill from a saddle, by way of `descent` if one is known."""
    if descent is None:
        solved = _at_random(state, saddle)
    elif not (solved := _from_first(state)):
        may_descend = state.spend(Rescue.DESCENT, options.MAX_SADDLE_DESCENTS)
        solved = _follow(state, saddle, descent) if may_descend else None
    if solved:
        return solved
    raise Halt(
        "saddle",
        "This extremal is a saddle, not a minimum, and no way down from it ended at one. "
        "Check that the cost is bounded below, or try pmp.multistart.",
    )


def _at_random(state: State, saddle: Point) -> Solved | None:
    """Leaving at random is easiest at a large δ, so the first time we go back."""
    was_strict, state.strict = state.strict, True
    if not was_strict and state.first.point.system is not saddle.system:
        return state.first
    if not state.spend(Rescue.PERTURBATION, options.MAX_SADDLE_PERTURBATIONS):
        return None
    system = saddle.system
    pushed = perturbed(system, saddle.iterate, state.spent[Rescue.PERTURBATION])
    target = loose(system, state.goal.newton_tolerance(saddle.cost))
    return solve(state, system, pushed, target, options.COLD)


def _from_first(state: State) -> Solved | None:
    """A branch that began as a saddle is best left there, where δ is large and the ways are few."""
    first = state.first.point
    if state.strict or state.from_guess or not first.can_restore:
        return None
    system, target = first.system, _TOLERANCE_SHARE * first.system.level
    if linearized(
        first, _SADDLE_SHIFT, options.SINGULAR_WEIGHT * system.may_be_singular
    ).is_convex():
        return None
    start = point_at(system, perturbed(system, first.iterate, 0))
    if (solved := solve_fixed(state, start, target, options.COLD).solved) is None:
        return None
    if solved.point.action()[0] > first.action()[0] - _GAIN_MARGIN * system.level:
        return None
    state.strict, state.first = True, solved
    return solved


def _follow(state: State, saddle: Point, descent: Descent) -> Solved | None:
    state.strict |= descent.concave
    point, drop, scales = (
        descent.point,
        descent.drop,
        descent.point.scales(state.origin.scales, 1.0),
    )
    # A straight step may show little of what is to come, so the cost's scale is tried too.
    sizes = sorted({drop, max(drop, scales[0].cost)})
    for size, (share, swept) in itertools.product(sizes, _DESCENT_STARTS):
        # If the costate makes the control, it must be that of the lower cost.
        if saddle.system.is_plain and not swept:
            continue
        grown = [attrs.evolve(each, cost=max(each.cost, size)) for each in scales]
        system = saddle.system.with_scales(grown).at_level(share * size)
        if descent.concave and not system.is_plain:  # The saddle's mesh fits no other.
            system = system.subdivided(1, _MIN_INTERVALS)
        begun = swept_along(system, point) if swept else point.moved_to(system)
        solved = solve(state, system, begun, _TOLERANCE_SHARE * share * size, options.COLD)
        if solved and _apart(solved.point, saddle) > _RETURN_SHARE * _apart(point, saddle):
            state.first = solved
            return solved
    return None


def _apart(point: Point, other: Point) -> float:
    """The largest scaled distance between the states of two points, at the other's nodes."""

    def on_arc(one: ArcPoint, two: ArcPoint) -> float:
        model = two.system.model
        apart = (one.path(two.system.mesh) - two.path(two.system.mesh))[:, : model.states]
        return float(np.abs(apart / model.scales.state).max())

    return max(map(on_arc, point.arcs, other.arcs))
