"""Solve a solution's equations again, on other meshes and at another δ."""

from __future__ import annotations

from collections.abc import Sequence

import attrs

from ..._base.arguments import Array
from ..equations.point import Point, Solved
from ..equations.system import ArcSystem
from ..halt import Clock, Halt
from ..newton import iteration as newton
from ..state import State

# Below this share of the cost's scale, δ is lost in round-off.
_FAINTEST = 1e-15
_EFFORT = newton.WARM._replace(careful=40)


def aside(state: State) -> State:
    """A state for such solves. It has what Newton has learnt, but no observers and no iterates."""
    learnt = {name: getattr(state, name) for name in ("ripple", "drag", "most_drag", "delicate")}
    return State(state.origin, state.goal, state.policy, state.clock, (), **learnt)


def restarted(state: State) -> State:
    """As `aside`, with the whole time limit before it."""
    return attrs.evolve(aside(state), clock=Clock(state.clock.limit))


def again(
    state: State, point: Point, meshes: Sequence[Array], factor: float, accuracy: float
) -> Solved | None:
    """The solution on these meshes with δ times `factor`. None if Newton stalls or time is up.

    Newton leaves about `accuracy` of the states' scales.
    """
    old = point.system
    system = old.with_arcs(map(ArcSystem.on, old.arcs, meshes))
    system = system.at_level(max(factor * old.level, min(_FAINTEST * old.cost, old.level)))
    try:
        return newton.solve(state, system, point.start_on(system), accuracy**2 * old.cost, _EFFORT)
    except Halt:
        return None
