"""Damped Newton on the full system of states, costates and multipliers."""

from __future__ import annotations

import attrs
import numpy as np
from pmpframe._base.x import X

from ..._base.errors import PluginError
from ..._protocols.history import NewtonReport
from ..equations.point import ArcPoint, Point, Solved
from ..equations.system import ArcSystem, Iterate, System
from ..state import State
from .damping import CostDamping, Damping, Effort, ResidualDamping
from .domain import into_domain

WARM = Effort(steps=int(X("WS", 40)), cuts=12, warm=True, roam=0.0, room=0.1)
COLD = Effort(steps=int(X("CS", 100)), cuts=int(X("CC", 20)))
SWEPT = COLD._replace(roam=0.0)
SAFE = Effort(steps=400, cuts=150, roam=0.0, room=X("ROOM", 0.02), restorations=30)
BRIEF = Effort(steps=30, cuts=2)
# The scales grow, at most so many times, when a state goes this many times past its own. That is
# looked at after a scaled step this long, and trusted below this violation.
_GROWTHS, _OUTGROWN, _LONG_STEP, _NEARLY_FEASIBLE = 8, 4.0, 0.1, 1.5
# δ and the target then keep up with the cost's scale, at these shares of it.
_GROWN_DELTA, _GROWN_TARGET = 0.01, 0.003
# The round-off of one scaled defect.
_ROUND_OFF = 1e-14
# A point that needs no step may leave this share of the target.
_SETTLED_SHARE = 1e-3


def solve(
    state: State, system: System, start: Iterate, target: float, effort: Effort = WARM
) -> Solved | None:
    """Solve until the action is good to `target`. None if Newton stalls."""
    for growths in range(_GROWTHS):
        point = Point(system, start)
        if not point.defined:
            state.undefined, point = point, into_domain(point)
        if not point.defined:
            return None
        # A state may lie far from its guessed start without moving, and then no scale will fit.
        may_grow = effort is not BRIEF and not (growths and _outgrown(point))
        solved, last = _solve(state, point, target, effort, may_grow)
        if not solved and effort is not BRIEF and any(arc.jammed_walls() for arc in last.arcs):
            state.tried.append("yield")
            system = system.with_arcs(map(_yielding, last.arcs))
            same = [len(old.model.fences) == len(new.model.fences) for old, new in zip(last.system.arcs, system.arcs)]
            start = tuple(own.iterate if s else own.lifted_on(new) for own, new, s in zip(point.arcs, system.arcs, same))
            continue
        if solved or not (may_grow and _outgrown(last)):
            break
        system, start = system.with_scales(last.scales(system.scales, 1.0)), last.iterate
        if not effort.warm:  # The barrier must keep up with the cost, to go on smoothing it.
            system = system.at_level(max(system.level, _GROWN_DELTA * system.cost))
            target = max(target, _GROWN_TARGET * system.cost)
    return solved


def _solve(
    state: State, point: Point, target: float, effort: Effort, may_grow: bool
) -> tuple[Solved | None, Point]:
    system, state.latest = point.system, point
    drags = state.drag, state.most_drag * any(model.arc.choices for model in system.models)
    descent = CostDamping(
        effort,
        (state.ripple if effort.warm else X("RIP", 1.0) * (effort is not BRIEF)) * system.may_ripple,
        state.strict,
        drags,
    )
    dampings: list[Damping] = [descent]
    if system.tactics.residual_damping and not state.strict:
        # The residual is the paper's damping, and the cheaper one near a solution.
        first = effort.warm or system.arcs[0].scheme.order == 1
        dampings.insert(0 if first else 1, ResidualDamping())
    if effort is not BRIEF and all(arc.is_steerable for arc in point.arcs):
        ripple = max(state.ripple, 1.0) * system.may_ripple
        safe = SAFE._replace(warm=True, steps=int(X("SW", 100))) if effort.warm else SAFE
        careful = CostDamping(safe, ripple, True, drags)
        if not effort.warm and X("COLDC", 0):
            dampings = [careful]
        elif state.spent["careful"] >= X("CARE", 99):
            dampings = [careful, descent]
        elif system.level >= X("SAFE", 0) * system.cost:
            dampings.append(careful)
    for damping in dampings:
        if X("CONT", 1) and damping is not dampings[0] and isinstance(damping, CostDamping) and getattr(damping, "_careful") and last.defined and last.violation < 0.1 and damping._merit(last, 1.0) < damping._merit(point, 1.0):
            point = last
        last, steps, solved = _iterate(state, point, damping, target, may_grow)
        if isinstance(damping, CostDamping):
            state.ripple, state.drag = damping.ripple or state.ripple, damping.drag
        state.undefined = damping.undefined or state.undefined
        sizes = system.intervals, system.delta
        state.newton_ended(
            NewtonReport(solved is not None, steps, last.residual, damping.name + "*" * getattr(damping, "_careful", False), *sizes), last
        )
        if solved:
            state.spent["careful"] += getattr(damping, "_careful", False)
            return solved, last
        if (may_grow and _outgrown(last)) or any(arc.jammed_walls() for arc in last.arcs):
            break
    return None, last


def _iterate(
    state: State, point: Point, damping: Damping, target: float, may_grow: bool
) -> tuple[Point, int, Solved | None]:
    tactics, cost = point.system.tactics, point.system.cost
    noise = _ROUND_OFF * sum(arc.scaled.size for arc in point.arcs)
    feasible = max(noise, min(tactics.feasible * target / cost, 0.03))
    gains = [np.inf]
    for steps in range(damping.max_steps):
        if tactics.settled and point.residual <= tactics.settled:
            remainder = point.total**2 * cost
            if remainder <= _SETTLED_SHARE * target:
                return point, steps, Solved(point, remainder, steps)
        state.tick(point)
        try:
            move = damping.move(point)
        except PluginError as refusal:
            state.refusal, move = str(refusal), None
        except np.linalg.LinAlgError:
            move = None
        if move is None:
            return point, steps, None
        point = move.point
        if may_grow and not (move.step and move.step.state_size <= _LONG_STEP) and _outgrown(point):
            return point, steps + 1, None
        if move.step and move.whole and point.violation <= feasible and point.residual <= tactics.nearly:
            remainder = move.step.remainder(point)
            if remainder <= tactics.remainder * target:
                return point, steps + 1, Solved(point, remainder, steps + 1)
        if move.step and getattr(damping, "_careful", False) and point.violation <= feasible:
            gains.append(abs(move.step.curvature()) * cost * (move.step.linear.shift < 1.0) or np.inf)
            if (recent := sum(gains[-int(X("STAG", 6)):])) <= target:
                return point, steps + 1, Solved(point, recent, steps + 1)
    return point, damping.max_steps, None


def _yielding(point: ArcPoint) -> ArcSystem:
    jammed = point.jammed_walls()
    if not jammed:
        return point.system
    walls = tuple(wall for wall in point.system.model.walls if wall not in jammed)
    return attrs.evolve(point.system, model=attrs.evolve(point.system.model, walls=walls).fenced())


def _outgrown(point: Point) -> bool:
    """Whether a nearly feasible trajectory has moved so far that the scales mislead the damping."""
    if not point.system.tactics.follows_cost or point.violation > _NEARLY_FEASIBLE:
        return False
    return any(map(_has_outgrown, point.arcs))


def _has_outgrown(point: ArcPoint) -> bool:
    model, arc = point.system.model, point.system.model.arc
    moved = np.abs(point.states - model.initial_state).max(axis=0) / model.scales.state
    moved[arc.moving : arc.given] = 0.0  # These are measured where they come from.
    moved[arc.factors] = point.states[0, arc.factors] / model.scales.state[arc.factors] - 1
    return bool((moved > _OUTGROWN).any())
