"""From one solution to the next: on the plan's mesh, and at its δ or as near as Newton gets."""

from __future__ import annotations

from . import diagnosis, options, unmet
from .accuracy.estimate import Estimate, mesh_error
from .accuracy.plan import Plan
from .accuracy.refine import refined
from .equations.point import Solved
from .equations.system import System
from .moving_mesh import moved_down
from .solving.adapting import attempt, solve
from .solving.continuation import after_stall
from .starts import branches
from .state import CAUTIOUS, Rescue, State

# Newton may leave this share of the barrier's error at the next δ; less while δ falls gently.
_BARRIER_SHARE, _GENTLE_SHARE = 0.7, 0.1
# While δ is over this share of the cost's scale, it shapes the solution and the scales change.
_SHAPING_LEVEL = 0.01
# After a failure δ falls by this factor at most, and makes this share of the mesh's error at least.
_GENTLE_FACTOR = 0.1
# It also goes back up by this factor, as far as the second share of the cost's scale.
_RETREAT_FACTOR, _RETREAT_LEVEL = 100.0, 1e-3
# δ has fallen if it is within the first factor of the one wanted, or the second of the last.
_ARRIVED_RATIO, _FALLEN_RATIO = 1.01, 0.4
# A solve of so many steps may have crept, unless its residual is under the second number. It is
# then finished to this share of its tolerance.
_CREEPING_STEPS, _ARRIVED, _FINISHING = 10, 1e-9, 1e-3
# If refining makes the error this many times larger, the singular-arc penalty rises by the second
# factor, while it is under the third number.
_SPOILED, _FIRMER, _FIRMEST = 10.0, 30.0, 1e4


def advance(state: State, estimate: Estimate, plan: Plan) -> Solved:
    """The solution of the refined system."""
    point, old = estimate.point, estimate.system
    system = refined(estimate, plan, state.goal.max_intervals)
    if halt := diagnosis.hopeless(state.records, state.goal.limit(estimate.value)):
        raise halt
    is_shaping = old.level > _SHAPING_LEVEL * old.cost
    if state.strategy(system).adaptive_scaling and (is_shaping or state.caution.rescaling):
        system = branches.rescaled(state, system, point)
    start = point.start_on(system)
    effort = options.WARM if state.caution.merit_first else options.QUICK
    solved = attempt(state, start, _tolerance(state, estimate, system), effort).solved
    if solved and _has_crept(state, estimate, solved):
        solved = _finished(state, estimate, solved)
    while solved and _gains_from_error(state, estimate, solved):  # The weight has a limit.
        state.weights = state.weights._replace(singular=_FIRMER * state.weights.singular)
        solved = attempt(state, start, _tolerance(state, estimate, system), effort).solved
    if solved is None and not state.caution.merit_first and point.can_restore:
        # δ has run ahead of the mesh, or fallen too far at once. From now on it does neither.
        state.caution = CAUTIOUS
        easier = system.at_level(_retreat(estimate, system))
        if solved := solve(state, easier, start.iterate, _tolerance(state, estimate, easier)):
            return solved
    if solved is None:
        tolerance = _tolerance(state, estimate, system)
        solved = after_stall(state, system, start.iterate, old.level, tolerance)
    if solved is None:
        return branches.restart(state, system, point)
    if solved.point.system.level <= max(_ARRIVED_RATIO * system.level, _FALLEN_RATIO * old.level):
        return solved
    # δ could not fall on this mesh, so the mesh is to blame.
    if not state.spend(Rescue.BLOCK, options.MAX_BLOCKS):
        raise unmet.stalled(state, f"whenever delta fell below {old.delta:.2g}", point)
    return branches.finer(state, solved.point) or branches.restart(state, system, point)


def _has_crept(state: State, estimate: Estimate, solved: Solved) -> bool:
    """Whether Newton seems to have stopped in a flat valley, where its steps gained too little.

    A singular control then misses its minimum of H at every stage. That passes for an error of the
    mesh, which no finer one would lower.
    """
    point = solved.point
    if (
        solved.steps < _CREEPING_STEPS
        or point.residual < _ARRIVED
        or not point.system.may_be_singular
    ):
        return False
    least = max(estimate.errors["time"], state.goal.limit(estimate.value) / 2)
    return mesh_error(solved.point) > least


def _finished(state: State, estimate: Estimate, solved: Solved) -> Solved:
    """By more steps; or on a moving mesh, where a valley in the switching times is straight."""
    tolerance = _FINISHING * _tolerance(state, estimate, solved.point.system)
    if found := attempt(state, solved.point, tolerance, options.FINISHING).solved:
        return found
    error = max(estimate.errors["time"] / 10, state.goal.limit(estimate.value) / 4)
    moved = moved_down(state, solved.point, error)
    if moved is solved.point:
        return solved
    found = attempt(state, moved, tolerance, options.FINISHING).solved
    return found or solved._replace(point=moved)


def _gains_from_error(state: State, estimate: Estimate, solved: Solved) -> bool:
    """Whether a singular control has broken into spikes, which gain from the mesh's error.

    The penalty is in the control's scale, and so too weak for one with far more range than it uses.
    """
    if not options.MAX_SINGULAR_WEIGHT <= state.weights.singular < _FIRMEST:
        return False
    return solved.point.system.may_be_singular and (
        mesh_error(solved.point) > _SPOILED * estimate.error
    )


def _tolerance(state: State, estimate: Estimate, system: System) -> float:
    """Newton's on the next `system`. It need not go far below the error that δ will leave."""
    least = state.goal.newton_tolerance(estimate.value)
    if not (state.strategy(system).adaptive_scaling and system.level):
        return least
    share = _BARRIER_SHARE * (_GENTLE_SHARE if state.caution.gentle_delta else 1.0)
    return max(least, share * estimate.errors["smoothing"] * system.level / estimate.system.level)


def _retreat(estimate: Estimate, system: System) -> float:
    """The level at which to try `system` again."""
    old, errors = estimate.system.level, estimate.errors
    ahead = errors["time"] / errors["smoothing"] if errors["smoothing"] else 1.0
    level = _GENTLE_FACTOR * old * max(ahead, 1.0)
    level = max(level, min(_RETREAT_FACTOR * old, _RETREAT_LEVEL * system.cost))
    return max(system.level, min(level, _GENTLE_FACTOR * system.cost))
