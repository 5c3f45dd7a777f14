"""Damped Newton on the full system of states, costates and multipliers."""

from __future__ import annotations

import attrs
import numpy as np

from ..._base.errors import PluginError
from ..._base.small import extremes
from ..._form.walls import Wall
from ..._protocols.history import NewtonReport
from ..equations.point import ArcPoint, Point, Solved
from ..equations.system import ArcSystem, Iterate, System
from ..state import State
from .convexity import CALM, Convexity
from .damping import Damping, Effort, ResidualDamping
from .domain import into_domain
from .filter import FilterDamping
from .merit import MeritDamping

QUICK = Effort(steps=40, cuts=12, warm=True, roam=0.0)
WARM = QUICK._replace(careful=120)
COLD = Effort(steps=200, cuts=60, careful=400)
SWEPT = COLD._replace(roam=0.0)
BRIEF = Effort(steps=30, cuts=6, brief=True)
# The scales grow, at most so many times, when a state goes this many times past its own. That is
# looked at after a scaled step this long, and under a filter trusted below this violation.
_GROWTHS, _OUTGROWN, _LONG_STEP, _NEARLY_FEASIBLE = 20, 4.0, 0.1, 1.5
# δ and the target then keep up with the cost's scale, at these shares of it.
_GROWN_DELTA, _GROWN_TARGET = 0.01, 0.003
# The round-off of one scaled defect, and the most violation that any solution may have.
_ROUND_OFF, _LOOSEST = 1e-14, 0.03
# A point that needs no step may leave this share of the target.
_SETTLED_SHARE = 1e-3


def solve(
    state: State, system: System, start: Iterate | Point, target: float, effort: Effort = WARM
) -> Solved | None:
    """Solve until the action is good to `target`. None if Newton stalls.

    A `start` that is a point must be one of this system. The solution's system may have larger
    scales and δ than this one, and fewer walls.
    """
    solved = None
    for growths in range(_GROWTHS):
        point = start if isinstance(start, Point) else Point(system, start)
        if not point.defined:
            state.undefined, point = point, into_domain(point)
        if not point.defined:
            return None
        if effort.warm and not growths and any(jammed := [a.jammed_walls() for a in point.arcs]):
            system, start = _yielded(state, point, jammed)
            continue
        # A state may lie far from its guessed start without moving, and then no scale will fit.
        may_grow = not effort.brief and not (growths and _outgrown(point))
        solved, last = _solve(state, point, target, effort, may_grow)
        if solved or effort.brief:
            break
        jammed, outgrown = [arc.jammed_walls() for arc in last.arcs], may_grow and _outgrown(last)
        if not (any(jammed) or outgrown or effort.warm):
            jammed = [list(model.walls) for model in system.models]
        if any(jammed):
            system, start = _yielded(state, point, jammed)
        elif outgrown:
            system, start = system.with_scales(last.scales(system.scales, 1.0)), last.iterate
            if not effort.warm:  # The barrier must keep up with the cost, to go on smoothing it.
                system = system.at_level(max(system.level, _GROWN_DELTA * system.cost))
                target = max(target, _GROWN_TARGET * system.cost)
        else:
            break
    return solved


def _dampings(state: State, point: Point, effort: Effort) -> list[tuple[Damping, Convexity | None]]:
    """The ways to try, in order."""
    system, ripple = point.system, state.ripple if effort.warm else CALM * (not effort.brief)
    most_drag = state.most_drag * any(model.arc.choices for model in system.models)
    own = Convexity(ripple * system.may_ripple, state.drag, most_drag, state.strict, effort.warm)
    dampings: list[tuple[Damping, Convexity | None]] = [(FilterDamping(effort, own), own)]
    if system.tactics.residual_damping and not state.strict:
        # The residual is the paper's damping, and the cheaper one near a solution.
        first = effort.warm or system.arcs[0].scheme.order == 1
        dampings.insert(0 if first else 1, (ResidualDamping(), None))
    if effort.careful and all(arc.is_steerable for arc in point.arcs):
        ripple = max(state.ripple, CALM) * system.may_ripple
        firm = attrs.evolve(own, ripple=ripple, strict=True, wary=True)
        careful = MeritDamping(effort.careful, firm), firm
        if not (
            effort.warm and effort.steps
        ):  # From afar, a filter finds nothing that this misses.
            return [careful]
        dampings.insert(0 if state.delicate else 1, careful)
    return dampings


def _solve(
    state: State, point: Point, target: float, effort: Effort, may_grow: bool
) -> tuple[Solved | None, Point]:
    system, state.latest = point.system, point
    for damping, convexity in _dampings(state, point, effort):
        last, steps, solved = _iterate(state, point, damping, target, may_grow)
        if convexity is not None:
            state.drag = convexity.drag
            if effort.warm or convexity.ripple > CALM:
                state.ripple = convexity.ripple or state.ripple
        state.undefined = damping.undefined or state.undefined
        sizes = system.intervals, system.delta
        state.newton_ended(
            NewtonReport(solved is not None, steps, last.residual, damping.name, *sizes), last
        )
        if solved or (may_grow and _outgrown(last)) or any(a.jammed_walls() for a in last.arcs):
            break
    return solved, last


def _iterate(
    state: State, point: Point, damping: Damping, target: float, may_grow: bool
) -> tuple[Point, int, Solved | None]:
    tactics, cost = point.system.tactics, point.system.cost
    noise = _ROUND_OFF * sum(own.stages.size + own.nodes[1:].size for own in point.iterate)
    feasible = max(noise, min(tactics.feasible * target / cost, _LOOSEST))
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
        if may_grow and move.size > _LONG_STEP and _outgrown(point):
            return point, steps + 1, None
        if point.violation <= feasible and (
            tactics.nearly == np.inf or point.residual <= tactics.nearly
        ):
            remainder = min(move.slack, move.whole.remainder(point) if move.whole else np.inf)
            if remainder <= tactics.remainder * target:
                return point, steps + 1, Solved(point, remainder, steps + 1)
        del move  # It holds the last point.
    return point, damping.max_steps, None


def _yielded(state: State, point: Point, jammed: list[list[Wall]]) -> tuple[System, Iterate]:
    """The system in which these walls give way as other constraints do, and `point` on it.

    A state cannot stay strictly inside if it leaves its bound, or decays to it, more gently or
    faster than the mesh can follow.
    """

    def on_arc(system: ArcSystem, own: list[Wall]) -> ArcSystem:
        walls = tuple(wall for wall in system.model.walls if wall not in own)
        model = attrs.evolve(system.model, walls=walls).fenced()
        return attrs.evolve(system, model=model) if own else system

    state.tried.append("yield")
    system = point.system.with_arcs(map(on_arc, point.system.arcs, jammed))
    return system, point.moved_to(system)


def _outgrown(point: Point) -> bool:
    """Whether a nearly feasible trajectory has moved so far that the scales mislead the damping."""
    if not point.system.tactics.follows_cost or point.violation > _NEARLY_FEASIBLE:
        return False
    return any(map(_has_outgrown, point.arcs))


def _has_outgrown(point: ArcPoint) -> bool:
    model, arc = point.system.model, point.system.model.arc
    (low, high), start, sizes = extremes(point.states), model.initial_state, model.scales.state
    moved = (np.maximum(high - start, start - low) / sizes).tolist()
    for i in arc.factors:
        moved[i] = point.states[0, i] / sizes[i] - 1
    del moved[arc.moving : arc.given]  # These are measured where they come from.
    return any(each > _OUTGROWN for each in moved)
