"""Is a solution a minimum? Curvature decides where it can, and finite steps where it cannot."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from ..._form.scales import Scales
from ..accuracy.estimate import Estimate
from ..equations.arc_point import ArcPoint
from ..equations.point import Descent, Linear, Point, linearized, point_at
from ..options import MAX_SINGULAR_WEIGHT
from .aliasing import is_aliased
from .convex import is_convex
from .descent import least_convex, only_chatters, way_down
from .fault import Fault, Tolerance
from .locking import hides_saddle

# A minimum is firm if it would remain one with controls cheaper by this share.
_MARGIN = 0.01
# It is harmless if the smoothing holds a control for this share of the time, as at a switch.
_MAX_HELD_SHARE = 1e-3
# A state whose scale is under this share of its reach has hardly moved, but may yet.
_RESTING_SHARE = 0.3
# These slivers of shift pass flat directions, along which the value does not change.
_FLAT_SHIFTS = (1e-9, 1e-6)
# A doubtful saddle is tested again on this many intervals, and with each in so many pieces at
# least, unless N d² is over the third.
_FINE_INTERVALS, _PIECES, _MAX_SIZE = 500, 4, 20_000
# A saddle has to be left, even for this share of the drop that is otherwise worth noting.
_SADDLE_SHARE = 1e-3
# A straight step may show only this share of what there is to gain.
_VISIBLE_SHARE = 3e-3
# No drop is worth noting under this share of the cost's scale, or this many times the round-off.
_NOISE, _ROUNDINGS = 1e-13, 10


def second_order(
    estimate: Estimate, tolerance: Tolerance, linear: Linear, gain: float
) -> tuple[Fault | None, Descent | None]:
    """All three tests, given Newton's equations and what their step would `gain`."""
    if is_convex(estimate.point):
        return None, None
    weight, cost = linear.added.singular_weight, estimate.system.cost
    if not _is_firm(linear):
        wide = _widened(estimate.point, tolerance.scales)
        point = _sharpened(wide)
        linear = linear if point is linear.point else linearized(point, 0.0, weight)
        linear = least_convex(_without_swings(linear))
        weight = linear.added.singular_weight
        # The mesh's error is the same at both ends of a step, but these can be gained on it.
        unsettled = estimate.errors["smoothing"] + estimate.errors["bundle"] + gain
        unsettled += _ROUNDINGS * estimate.rounding
        worth = max(2 * unsettled, _VISIBLE_SHARE * tolerance.reachable, _NOISE * cost)
        stakes = max(tolerance.scales[0].cost, cost)
        if descent := way_down(linear, worth, stakes):
            return Fault.SADDLE, descent
        if linear.added.shift and _is_saddle(wide, weight):
            if only_chatters(linear):
                # A saddle in the switching times can look the same, and blurring them tells which.
                return Fault.LOCKED_SWITCH, None
            return Fault.SADDLE, way_down(linear, _SADDLE_SHARE * worth, stakes)
    is_locked = hides_saddle(estimate.point, _FLAT_SHIFTS[0], weight)
    return Fault.LOCKED_SWITCH if is_locked else None, None


def _without_swings(linear: Linear) -> Linear:
    """These equations with the singular-arc penalty, if they are not convex without.

    On a singular arc, collocation can gain by a control that swings within each interval. That is
    the mesh's doing. The penalty leaves every slower change free, so a true way down remains.
    """
    point, weight = linear.point, linear.added.singular_weight
    if weight >= MAX_SINGULAR_WEIGHT or not point.system.may_be_singular or linear.is_minimum():
        return linear
    return linearized(point, 0.0, MAX_SINGULAR_WEIGHT)


def _is_firm(linear: Linear) -> bool:
    """Whether the problem's own curvature shows a minimum, with room to spare."""
    if any(map(_held_by_smoothing, linear.point.arcs)):
        return False
    return linear.is_minimum(_MARGIN) and not is_aliased(linear.point)


def _held_by_smoothing(point: ArcPoint) -> bool:
    system = point.system
    if not system.smoother.delta:
        return False
    if system.model.arc.hold:  # Its curvature comes from the cost to go, which no one point shows.
        return True
    held = system.smoothing.holds(point.at, point.controls)
    return bool(system.weights.dot(held) > _MAX_HELD_SHARE * system.model.span)


def _widened(point: Point, firsts: Sequence[Scales]) -> Point:
    """`point` with the states' scales at least their first ones, if some state rests.

    Those were judged from the initial state, so no solution at rest has shrunk them.
    """
    pairs = list(zip(point.system.scales, firsts, strict=True))
    if all((own.state >= _RESTING_SHARE * first.state).all() for own, first in pairs):
        return point
    wider = [attrs.evolve(own, state=np.maximum(own.state, first.state)) for own, first in pairs]
    return point_at(point.system.with_scales(wider), point.iterate)


def _sharpened(point: Point) -> Point:
    """`point` with next to no pull on unbounded controls. Constraints stay as soft as before."""
    arcs = point.system.arcs
    sharp = [attrs.evolve(arc, smoother=arc.smoothing.sharpened(arc.model)) for arc in arcs]
    if all(new.smoother is old.smoother for new, old in zip(sharp, arcs, strict=True)):
        return point
    return point_at(point.system.with_arcs(sharp), point.iterate)


def _is_saddle(point: Point, singular_weight: float) -> bool:
    """Whether the second-order test finds a direction of descent."""
    if any(linearized(point, shift).is_convex() for shift in _FLAT_SHIFTS):
        return False
    # What is the mesh's doing goes on a finer one.
    system = point.system
    size = sum(len(arc.steps) * arc.model.states**2 for arc in system.arcs)
    if system.is_plain or size > _MAX_SIZE:
        return True
    finer = system.subdivided(_PIECES, _FINE_INTERVALS)
    return not linearized(
        point_at(finer, point.moved_to(finer)), _FLAT_SHIFTS[-1], singular_weight
    ).is_convex()
