"""From one solution to the next: by the plan, or by the remedy for a fault."""

from __future__ import annotations

import numpy as np

from . import diagnosis
from .accuracy.estimate import Estimate
from .accuracy.plan import Plan
from .accuracy.refine import refined
from .equations.point import Solved
from .equations.system import System
from .newton import iteration as newton
from .newton.continuation import from_above
from .starts import branches, escaping, keeping, retrying
from .state import State
from .verdict import checks, corners
from .verdict.fault import Fault, Remedy

# Newton may leave this share of what the barrier will, at its next δ.
_BELOW_BARRIER = 0.7
# While δ is over this share of the cost's scale, it shapes the solution and the scales change.
_SHAPING = 0.01
# After a failure δ falls by this factor at most, and makes this share of the mesh's error at least.
_GENTLY = 0.1
# It also goes back up by this factor, as far as the second times the cost's scale.
_BACK_UP, _ROOMY = 100.0, 1e-3
# δ has fallen if it is within the first factor of the one wanted, or the second of the last.
_ARRIVED, _FALLEN = 1.01, 0.4
# So often may δ fail to fall, before the solve gives up.
_BLOCKS = 4
# A remedy is solved for to this share of Newton's usual target.
_THOROUGH = 0.1
# The mesh resolves a miss if its error is under this share of the miss's price.
_RESOLVED = 0.1
# It is a least one if no other controls would spare this share of that.
_LEAST = 0.01
# The factor on the drag and on δ when a valley is not flat enough.
_RELEASE = 0.1


def advance(state: State, estimate: Estimate, plan: Plan) -> Solved:
    """The solution of the refined system."""
    point, old = estimate.point, estimate.system
    system = refined(estimate, plan, state.goal.max_intervals)
    if halt := diagnosis.hopeless(state.records, state.goal.limit(estimate.value)):
        raise halt
    target = state.goal.newton_target(estimate.value)
    if system.tactics.follows_cost and (old.level > _SHAPING * old.cost or state.delicate):
        system = branches.rescaled(state, system, point)
    start = (first := point.start_on(system)).iterate

    def accuracy(system: System) -> float:
        if not system.tactics.follows_cost:
            return target
        share = _BELOW_BARRIER * (_GENTLY if state.delicate else 1.0)
        return max(target, share * estimate.errors["smoothing"] * system.level / old.level)

    effort = newton.WARM if state.delicate else newton.QUICK
    solved = newton.solve(state, system, first, accuracy(system), effort)
    if solved is None and not state.delicate and all(arc.is_steerable for arc in point.arcs):
        # δ has run ahead of the mesh, or fallen too far at once. From now on it does neither.
        state.delicate, errors = True, estimate.errors
        level = _GENTLY * old.level * max(errors["time"] / errors["smoothing"], 1.0)
        level = max(level, min(_BACK_UP * old.level, _ROOMY * system.cost))
        easier = system.at_level(max(system.level, min(level, _GENTLY * system.cost)))
        if solved := newton.solve(state, easier, start, accuracy(easier)):
            return solved
    solved = solved or from_above(state, system, start, old.level, accuracy(system))
    if solved is None:
        return branches.restart(state, system, point)
    if solved.point.system.level <= max(_ARRIVED * system.level, _FALLEN * old.level):
        return solved
    # δ could not fall on this mesh, so the mesh is to blame.
    if not state.spend("blocks", _BLOCKS):
        raise diagnosis.stalled(state, f"whenever delta fell below {old.delta:.2g}", point)
    return branches.finer(state, solved.point) or branches.restart(state, system, point)


def mend(state: State, estimate: Estimate, fault: Fault) -> Solved:
    """A solution without this fault, or at least nearer to one."""
    system, point, errors = estimate.system, estimate.point, estimate.errors
    target = _THOROUGH * state.goal.newton_target(estimate.value)
    match fault.remedy:
        case Remedy.NEWTON:
            return _iterated(state, estimate, target)
        case Remedy.SADDLE:
            return escaping.escape(state, point, fault.descent)
        case Remedy.UNLOCK:
            return escaping.unlock(state, point)
        case Remedy.WARP if fault.descent:
            state.delicate, (lower, error, _) = True, fault.descent
            found = newton.solve(state, lower.system, lower.iterate, _THOROUGH * error)
            solved = found or Solved(lower, error, 0)
        case Remedy.CORNERS:
            finer = system.with_arcs(arc.system.on(corners.resolving(arc)) for arc in point.arcs)
            found = newton.solve(state, finer, point.start_on(finer).iterate, target)
            solved = found or Solved(point, errors["newton"], 0)
        case Remedy.GUESS:
            solved = keeping.back_to_guess(state)
        case Remedy.RETRY:
            resolved = errors["time"] < _RESOLVED * errors["smoothing"]
            least = sum(map(checks.spared, estimate.arcs)) < _LEAST * errors["smoothing"]
            solved = retrying.retry(state, point, resolved and least)
        case Remedy.CONTROLS if (start := checks.reseated(estimate)) is not None:
            found = newton.solve(state, system, start, target, newton.COLD)
            # Better controls that lead to a higher cost are better only while they chatter.
            rise = found.point.action()[0] - estimate.discrete_value if found else np.inf
            harmless = rise <= errors["time"] + errors["smoothing"]
            solved = found if found and harmless else _relaxed(state, estimate)
        case _:
            solved = _relaxed(state, estimate)
    state.best, state.misses = None, []
    return solved


def _iterated(state: State, estimate: Estimate, target: float) -> Solved:
    system, point = estimate.system, estimate.point
    if halt := diagnosis.endless(point):
        raise halt
    if state.taken(Remedy.NEWTON.value) > 1:  # Once was not enough, so the slope is long.
        target /= checks.LONG_SLOPE
    if state.drag:
        # This lowers a valley's slope if the mesh or δ cause it, and follows it if it is real.
        state.drag = state.most_drag = _RELEASE * state.drag
        finer = system.subdivided(2)
        system = (finer if finer.intervals <= state.goal.max_intervals else system).refined(
            _RELEASE
        )
    start = point.start_on(system).iterate
    solved = newton.solve(state, system, start, target)
    solved = solved or from_above(state, system, start, 0.0, target)
    return solved or branches.restart(state, system, point)


def _relaxed(state: State, estimate: Estimate) -> Solved:
    excesses = list(map(checks.excess, estimate.arcs))
    if solved := branches.relax(state, [bool(each.any()) for each in excesses]):
        return solved
    raise diagnosis.not_minimal(estimate.system, max(each.max() for each in excesses))
