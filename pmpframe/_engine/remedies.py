"""What a solution needs before it is refined or accepted, and how that is done."""

from __future__ import annotations

import math
from enum import Enum
from typing import NamedTuple

from . import diagnosis, options
from .accuracy.estimate import Estimate
from .equations.point import Descent, Point, Solved
from .moving_mesh import lower_by_moving
from .solving.adapting import solve, with_round_corners
from .solving.continuation import after_stall
from .starts import branches, escaping, keeping, retrying
from .state import CAUTIOUS, Rescue, State
from .verdict import checks, corners
from .verdict.audit import examine
from .verdict.fault import Fault, Tolerance, Verdict

# A mesh that chases a moving corner never ends, so that is looked for once in so many iterations.
_CORNER_PERIOD = 40
# A remedy is solved for to this share of Newton's usual tolerance.
_TOLERANCE_SHARE = 0.1
# The factor on the proximal weight and on δ when a valley is not flat enough.
_RELEASE_FACTOR = 0.1
# Controls are only slightly off if that costs under this share of the tolerance.
_SLIGHT = 0.7


class Remedy(Enum):
    """The values are the history's words."""

    RETRY = "retry"  # A constraint stays missed: start elsewhere.
    MOVE_MESH = "warp"  # The mesh has pinned a switch: move it along.
    WELLS = "wells"  # The same, unless taking the oracle's controls gains.
    GUESS = "guess"  # A feasible guess costs less: go back to it.
    NEWTON = "newton"
    CORNERS = "corners"  # Refine around them, which cures what is only the mesh's error.
    CONTROLS = "controls"  # Take the oracle's.
    FINER = "time"  # They are only slightly off, as at a switch: lower the other errors.
    RELAX = "relax"  # The wrong ones keep coming back: allow chattering.
    SADDLE = "saddle"
    UNLOCK = "unlock"  # Blur the switches, so that they can move.


class Treatment(NamedTuple):
    """A remedy, with a lower point if one is known."""

    remedy: Remedy
    descent: Descent | None = None


_REMEDIES = {
    Fault.ABOVE_CEILING: Remedy.GUESS,
    Fault.UNCONVERGED: Remedy.NEWTON,
    Fault.CORNER: Remedy.CORNERS,
    Fault.CONTROLS: Remedy.CONTROLS,
    Fault.SADDLE: Remedy.SADDLE,
    Fault.LOCKED_SWITCH: Remedy.UNLOCK,
}


def tolerance_of(state: State, estimate: Estimate) -> Tolerance:
    """What the verdict holds this solution to."""
    goal, ceiling = state.goal, state.kept.bound if state.kept else math.inf
    limits = goal.limit(estimate.value), goal.reachable(estimate), goal.allowed_violation(estimate)
    return Tolerance(*limits, state.origin.scales, ceiling)


def needed(state: State, estimate: Estimate, final: bool) -> Treatment | None:
    """What this solution needs first, if anything. A `final` one gets the whole verdict."""
    if (done := len(state.records)) and done % _CORNER_PERIOD == 0:
        refuse_corners(state, estimate.point, max(state.goal.limit(estimate.value), estimate.error))
    if retrying.is_stuck(state, estimate):
        return Treatment(Remedy.RETRY)
    if lower := lower_by_moving(state, estimate, final):
        return Treatment(Remedy.WELLS if _is_stranded(state, estimate) else Remedy.MOVE_MESH, lower)
    if not final:
        return None
    verdict = examine(estimate, tolerance_of(state, estimate))
    estimate.errors["newton"] = verdict.newton_error
    if verdict.fault is Fault.SADDLE:
        state.best, state.second_order = estimate, "saddle"
    return _for_verdict(state, estimate, verdict) or _for_overblurring(state, estimate)


def _is_stranded(state: State, estimate: Estimate) -> bool:
    """Whether controls sit in a worse well of H, which moving the mesh would squeeze to slivers."""
    if state.spent[Remedy.WELLS] >= options.MAX_RESEATS:
        return False
    return any(checks.excess(arc).any() for arc in estimate.arcs)


def _for_verdict(state: State, estimate: Estimate, verdict: Verdict) -> Treatment | None:
    if verdict.fault is None:
        return None
    remedy = _REMEDIES[verdict.fault]
    if remedy is Remedy.CORNERS and state.spent[remedy] >= options.MAX_CORNER_REFINEMENTS:
        refuse_corners(state, estimate.point, state.goal.reachable(estimate))
    if remedy is Remedy.CONTROLS and _is_slight(state, estimate, verdict):
        remedy = Remedy.FINER
    if remedy is Remedy.CONTROLS and state.spent[remedy] >= options.MAX_RESEATS:
        remedy = Remedy.RELAX
    if remedy is Remedy.UNLOCK:
        # That test is rough, so a doubt that comes back at the same value has been answered.
        if state.doubted and not _is_lower(estimate, state.doubted):
            return None
        state.doubted, state.spent[Rescue.SHARPENING] = estimate, 0
    return Treatment(remedy, verdict.descent)


def _is_slight(state: State, estimate: Estimate, verdict: Verdict) -> bool:
    """Whether the controls may be off only by the mesh, or by the band of a rounded corner."""
    if any(model.rounds for model in estimate.system.models):
        return state.spent[Remedy.FINER] < options.MAX_BAND_REFINEMENTS
    is_small = verdict.newton_error < _SLIGHT * state.goal.reachable(estimate)
    return is_small and not state.spent[Remedy.FINER]


def _for_overblurring(state: State, estimate: Estimate) -> Treatment | None:
    """Blurring that has led to a higher minimum is done again, and less."""
    is_higher = state.doubted and _is_lower(state.doubted, estimate)
    is_due = is_higher and state.spend(Rescue.SHARPENING, options.MAX_SHARPENINGS)
    return Treatment(Remedy.UNLOCK) if is_due else None


def _is_lower(one: Estimate, other: Estimate) -> bool:
    return one.value + one.error < other.value - other.error


def refuse_corners(state: State, point: Point, limit: float) -> None:
    """Raise `Halt` if a feature in time that a choice moves may cost more than `limit`."""
    if corner := corners.pinning(point, limit):
        state.second_order = "unchecked"
        raise diagnosis.pinned(*corner)


def apply(state: State, estimate: Estimate, treatment: Treatment) -> Solved:
    """A solution without the fault, or at least nearer to one. Or raise `Halt`."""
    system, point, errors = estimate.system, estimate.point, estimate.errors
    tolerance = _TOLERANCE_SHARE * state.goal.newton_tolerance(estimate.value)
    state.spent[treatment.remedy] += 1
    match treatment.remedy:
        case Remedy.NEWTON | Remedy.FINER:
            return _iterated(state, estimate, tolerance, treatment.remedy is Remedy.FINER)
        case Remedy.SADDLE:
            return escaping.escape(state, point, treatment.descent)
        case Remedy.UNLOCK:
            return escaping.unlock(state, (state.doubted or estimate).point)
        case Remedy.MOVE_MESH | Remedy.WELLS if treatment.descent:
            state.caution, (lower, error, _) = CAUTIOUS, treatment.descent
            is_stranded = treatment.remedy is Remedy.WELLS
            found = _reseated(state, estimate, _TOLERANCE_SHARE * error) if is_stranded else None
            if not found or found.point.action()[0] > lower.action()[0] + error:
                found = solve(state, lower.system, lower.iterate, _TOLERANCE_SHARE * error)
            solved = found or Solved(lower, error, 0, estimate.weights)
        case Remedy.CORNERS:
            finer = system.with_arcs(arc.system.on(corners.resolving(arc)) for arc in point.arcs)
            found = solve(state, finer, point.start_on(finer).iterate, tolerance)
            solved = found or Solved(point, errors["newton"], 0, estimate.weights)
        case Remedy.GUESS:
            solved = keeping.back_to_guess(state)
        case Remedy.RETRY:
            solved = retrying.retry(state, estimate)
        case Remedy.CONTROLS:
            solved = _reseated(state, estimate, tolerance) or _relaxed(state, estimate)
        case _:
            solved = _relaxed(state, estimate)
    state.best, state.misses = None, []
    return solved


def _iterated(state: State, estimate: Estimate, tolerance: float, refines: bool) -> Solved:
    system, point = estimate.system, estimate.point
    if halt := diagnosis.endless(point):
        raise halt
    if not refines:  # Newton's steps may be swinging across a corner.
        system = with_round_corners(state, system) or system
    if state.weights.proximal:
        # This lowers a valley's slope if the mesh or δ cause it, and follows it if it is real.
        state.max_proximal = _RELEASE_FACTOR * state.weights.proximal
        state.weights = state.weights._replace(proximal=state.max_proximal)
    if refines or state.weights.proximal:
        finer = system.subdivided(2)
        system = finer if finer.intervals <= state.goal.max_intervals else system
        system = system.refined(_RELEASE_FACTOR)
    start = point.start_on(system).iterate
    solved = solve(state, system, start, tolerance)
    solved = solved or after_stall(state, system, start, 0.0, tolerance)
    return solved or branches.restart(state, system, point)


def _reseated(state: State, estimate: Estimate, tolerance: float) -> Solved | None:
    """The solution from the oracle's control, wherever its own is worse."""
    iterate, changes = list(estimate.point.iterate), False
    for k, arc in enumerate(estimate.arcs):
        wrong, own = checks.excess(arc) > 0, iterate[k].inner
        if wrong.any() and own.size:
            settled = arc.system.settled(*arc.point.at[1:], arc.minimum.control)
            iterate[k], changes = iterate[k]._replace(inner=own.copy()), True
            iterate[k].inner[wrong] = settled[wrong]
    if not changes:
        return None
    found = solve(state, estimate.system, tuple(iterate), tolerance, options.COLD)
    # Better controls that lead to a higher cost are better only while they chatter.
    allowed = estimate.errors["time"] + estimate.errors["smoothing"]
    return found if found and found.point.action()[0] - estimate.discrete_value <= allowed else None


def _relaxed(state: State, estimate: Estimate) -> Solved:
    excesses = list(map(checks.excess, estimate.arcs))
    if solved := branches.relax(state, [bool(each.any()) for each in excesses]):
        return solved
    raise diagnosis.not_minimal(estimate.system, max(each.max() for each in excesses))
