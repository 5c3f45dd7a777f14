"""The error of the states, from a second solution with every interval halved and a smaller δ."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import subdivide
from ..._protocols.refinement import Refinement
from ..accuracy.plan import Plan
from ..equations.point import ArcPoint, Point
from ..halt import Halt
from ..state import State
from .again import again, aside

# δ falls by this factor, twice if Newton can.
_FAINTER = 0.1
# The second solution has an error too: up to half the first's at a switch.
_SAFETY = 2.5
# Newton leaves this share of the states' scales, or of what the user asks for.
_ACCURACY, _OF_WANTED = 1e-8, 0.01
# The two are compared at these points of each interval.
_POINTS = np.linspace(0, 1, 9)
# A state that stays at zero is held to this share of its scale instead.
_LEAST_SIZE = 1e-3
# An interval is cut if its own error is over this share of the largest, or of what is allowed.
_MARKED = 0.1
# After so many refinements in which the error has not halved, it will not.
_PATIENCE = 6


class StateErrors(NamedTuple):
    """An arc's `largest` error in each state (d,), and each interval's `own` part of it (N, d)."""

    largest: Array
    own: Array


def state_errors(state: State, point: Point) -> list[StateErrors] | None:
    """Each arc's, at equal times on the user's clock. None if the second solve fails."""
    meshes = [subdivide(arc.mesh, np.full(len(arc.steps), 2)) for arc in point.system.arcs]
    accuracy = min(_ACCURACY, _OF_WANTED * (state.goal.state_rtol or 1.0))
    solved = again(state, point, meshes, _FAINTER, accuracy)
    solved = solved and (again(state, solved.point, meshes, _FAINTER, accuracy) or solved)
    return solved and list(map(_compared, point.arcs, solved.point.arcs))


def _compared(point: ArcPoint, finer: ArcPoint) -> StateErrors:
    system, d = point.system, point.system.model.states
    t = system.mesh[:-1, None] + np.outer(system.steps, _POINTS)
    x = point.path.at(_POINTS)[:, :, :d]
    misses = clocked = x - finer.path(t)[:, :, :d]
    if system.model.arc.clock:
        late = point.user_time(t) - finer.user_time(t)
        lengths = np.diff(point.user_time(system.mesh))[:, None, None]
        clocked = misses - late[:, :, None] * np.gradient(x, _POINTS, axis=1) / lengths
    # What an interval inherits from the others is nearly constant on it.
    return StateErrors(_SAFETY * np.abs(clocked).max(axis=(0, 1)), np.ptp(misses, axis=1))


def for_states(state: State, point: Point, plan: Plan) -> Plan:
    """What to refine so that the states meet `state_rtol`. It is `plan` if they do."""
    wanted, found = state.goal.state_rtol, state_errors(aside(state), point)
    state.tick(point)
    if wanted is None or found is None:
        raise _out_of_reach("a solve with a finer mesh and a smaller delta stalled")
    limits = [
        wanted
        * np.maximum(np.abs(arc.states).max(axis=0), _LEAST_SIZE * arc.system.model.scales.state)
        for arc in point.arcs
    ]
    over = max((own.largest / limit).max() for own, limit in zip(found, limits, strict=True))
    state.state_errors.append(over)
    if over <= 1:
        return plan
    if over > min(state.state_errors[:-_PATIENCE], default=np.inf) / 2:
        raise _out_of_reach(f"their error stays near {wanted * over:.1e} of their size")
    shares = [(own.own / limit).max(axis=1) for own, limit in zip(found, limits, strict=True)]
    marked = _MARKED * min(max(map(np.max, shares)), 1.0)
    factor = 0.1 * (point.system.level > 1e-15 * point.system.cost) or 1.0
    refinements = [
        Refinement(
            mesh=subdivide(arc.mesh, 1 + (own >= marked) + 2 * (own > 30)), delta_factor=factor
        )
        for arc, own in zip(point.system.arcs, shares, strict=True)
    ]
    return plan._replace(refinements=refinements)


def _out_of_reach(why: str) -> Halt:
    return Halt(
        "stalled",
        f"The value is within its tolerance, but the states could not be brought within theirs: "
        f"{why}. Loosen state_rtol.",
    )
