"""Solve a solution's equations again, on other meshes and at another δ."""

from __future__ import annotations

import sys
from collections.abc import Sequence

import attrs
import numpy as np

from ..._base.arguments import Array
from .. import options
from ..equations.point import Point, Solved
from ..equations.system import ArcSystem, System
from ..halt import Clock, Halt
from ..solving.adapting import attempt
from ..solving.continuation import after_stall
from ..state import State

# Below this share of the cost's scale, δ is lost in round-off.
_MIN_LEVEL = 1e-15
# Newton's own estimate of what it leaves is lost there too. Its last step does better than that.
_MIN_ACCURACY = 1e-8
# At this scaled residual Newton needs no step, if within so many it finds none that gains.
_ROUND_OFF, _IDLE_STEPS = 1e-13, 6
# A state this many scales from its origin has lost digits, and its rate this many times more.
_FAR_SCALES = 10.0
# The two line searches get up to half of these each.
_MAX_STEPS = 80


def aside(state: State) -> State:
    """A state for such solves. It has what Newton has learnt, but no observers and no iterates."""
    learnt = {
        name: getattr(state, name) for name in ("weights", "max_proximal", "caution", "moves")
    }
    return State(state.origin, state.goal, state.policy, state.strategy, state.clock, (), **learnt)


def restarted(state: State) -> State:
    """As `aside`, with the whole time limit before it, and no limit on its steps."""
    goal = attrs.evolve(state.goal, max_steps=sys.maxsize)
    return attrs.evolve(aside(state), goal=goal, clock=Clock(state.clock.limit))


def is_faintest(system: System) -> bool:
    """Whether its δ can hardly fall any further."""
    return 0 < system.level < 10 * _MIN_LEVEL * system.cost


def _is_settled(point: Point, idle: bool) -> bool:
    """Whether Newton has stalled on round-off alone. It was `idle` if it took few steps."""
    far = max((np.abs(arc.states) / arc.system.model.scales.state).max() for arc in point.arcs)
    return point.residual < _ROUND_OFF * (_FAR_SCALES * far if far > _FAR_SCALES else idle)


def again(
    state: State,
    point: Point,
    meshes: Sequence[Array],
    factor: float,
    accuracy: float,
    insist: bool = False,
    steps: int = _MAX_STEPS,
) -> Solved | None:
    """The solution on these meshes with δ times `factor`. None if Newton stalls or time is up.

    Newton leaves about `accuracy` of the states' scales. To `insist` is to go by way of a larger δ
    after a stall. It takes at most about so many `steps`.
    """
    old = point.system
    system = old.with_arcs(map(ArcSystem.on, old.arcs, meshes))
    system = system.at_level(max(factor * old.level, min(_MIN_LEVEL * old.cost, old.level)))
    start, target = point.start_on(system), max(accuracy, _MIN_ACCURACY) ** 2 * old.cost
    before, most = state.newton_steps, min(steps, _MAX_STEPS) // 2
    effort = options.WARM._replace(filter_steps=most, merit_steps=most)
    try:
        _, last, solved, _ = attempt(state, start, target, effort)
        if solved is None and _is_settled(last, idle=state.newton_steps - before < _IDLE_STEPS):
            return Solved(last, 0.0, 0, state.weights)
        if solved is None and insist:
            solved = after_stall(state, system, start.iterate, old.level, target)
            return solved if solved and solved.point.system.level < 2 * system.level else None
        return solved
    except Halt:
        return None
