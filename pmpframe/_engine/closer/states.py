"""The error of the states, from two more solutions: on a halved mesh, and then at another δ."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import subdivide, times_in
from ..._protocols.refinement import Refinement
from ..accuracy.plan import Plan
from ..equations.arc_point import ArcPoint
from ..equations.point import Point, Solved
from ..halt import Halt
from ..state import State
from .again import again, aside, is_faintest

# δ is multiplied by the first of these for which Newton succeeds. The last overstates the error.
_FACTORS = (0.01, 0.1, 10.0)
# The further solutions have an error too: up to half the first's at a switch.
_SAFETY = 3.0
# Smearing a switch over this share of the states' range changes the cost by only its round-off, so
# no solve shows it. A control may switch if it covers the second share of its scale.
_UNSEEN, _SWITCHES = 4e-7, 0.1
# Newton leaves this share of the states' scales, or of what the user asks for if that is less.
_ACCURACY, _OF_WANTED = 1e-6, 0.1
# Solutions are compared at these points of each interval.
_POINTS = np.linspace(0, 1, 9)
# A state that stays at zero is held to this share of its scale instead.
_MIN_SIZE = 1e-3
# The mesh, or δ, is refined if it causes over this share of the other's error. δ aims at this share
# of what is allowed.
_BLAMED = 0.3
# An interval is cut if its own error is over this share of the largest.
_MARKED = 0.1
# It is cut into at most so many pieces, as if the error fell with this power of its length.
_MAX_PIECES, _ORDER = 4, 3
# δ falls by a factor in this range, as if the error went with its root.
_BOLDEST, _GENTLEST = 0.03, 0.3
# After so many refinements in which the error has not halved, it will not.
_PATIENCE = 6


class Difference(NamedTuple):
    """An arc's `largest` in each state (d,), and each interval's `own` part of it (N, d)."""

    largest: Array
    own: Array


def _accuracy(state: State) -> float:
    return min(_ACCURACY, _OF_WANTED * (state.goal.state_rtol or 1.0))


def polished(state: State, solved: Solved) -> Solved:
    """`solved`, iterated until its states are as exact as its value."""
    meshes = [arc.mesh for arc in solved.point.system.arcs]
    found = again(aside(state), solved.point, meshes, 1.0, _accuracy(state))
    return found._replace(steps=solved.steps) if found else solved


def _further(state: State, point: Point) -> tuple[Point, Point] | None:
    meshes = [subdivide(arc.mesh, np.full(len(arc.steps), 2)) for arc in point.system.arcs]
    finer = again(state, point, meshes, 1.0, _accuracy(state), insist=True)
    if finer is None:
        return None
    for factor in _FACTORS:
        if factor < 1 and is_faintest(point.system):
            continue
        if other := again(state, finer.point, meshes, factor, _accuracy(state)):
            return finer.point, other.point
    return None


def state_errors(state: State, point: Point) -> list[Array] | None:
    """Each arc's, shape (d,), at equal times on the user's clock. None if Newton stalls."""
    found = _further(state, point)
    return found and _summed(point, _differences(point, found[0]), _differences(*found))


def _summed(point: Point, of_mesh: list[Difference], of_delta: list[Difference]) -> list[Array]:
    parts = zip(of_mesh, of_delta, map(_unseen, point.arcs), strict=True)
    return [one.largest + two.largest + rest for one, two, rest in parts]


def _unseen(point: ArcPoint) -> Array:
    moves = np.ptp(point.controls, axis=0) > _SWITCHES * point.system.model.scales.control
    switches = point.system.model.arc.may_be_singular and moves.any()
    return _UNSEEN * switches * np.ptp(point.states, axis=0)


def _differences(point: Point, other: Point) -> list[Difference]:
    return list(map(_difference, point.arcs, other.arcs))


def _difference(point: ArcPoint, other: ArcPoint) -> Difference:
    system, d = point.system, point.system.model.states
    t = times_in(system.mesh, _POINTS)
    x = point.path.at(_POINTS)[:, :, :d]
    there = other.path(t)
    if system.links:  # It may jump at a node.
        there[:, -1] = other.path.before(system.mesh[1:])
    misses = clocked = x - there[:, :, :d]
    if system.model.arc.clock:
        late = point.user_time(t) - other.user_time(t)
        lengths = np.diff(point.user_time(system.mesh))[:, None, None]
        clocked = misses - late[:, :, None] * np.gradient(x, _POINTS, axis=1) / lengths
    # What an interval inherits from the others is nearly constant on it.
    return Difference(_SAFETY * np.abs(clocked).max(axis=(0, 1)), _SAFETY * np.ptp(misses, axis=1))


def for_states(state: State, point: Point, plan: Plan, wanted: float) -> Plan:
    """What to refine so that the states' error is this share of their size; `plan` if it is."""
    found = _further(aside(state), point)
    state.tick(point.system, point)
    if found is None:
        raise _out_of_reach("Newton's method stalled on a finer mesh")
    of_mesh, of_delta = _differences(point, found[0]), _differences(*found)
    limits = [
        wanted
        * np.maximum(np.abs(arc.states).max(axis=0), _MIN_SIZE * arc.system.model.scales.state)
        for arc in point.arcs
    ]

    def worst(errors: list[Array]) -> float:
        return max((own / limit).max() for own, limit in zip(errors, limits, strict=True))

    state.state_errors.append(over := worst(_summed(point, of_mesh, of_delta)))
    if over <= 1:
        return plan
    if worst(list(map(_unseen, point.arcs))) > 1 - _BLAMED:
        raise _out_of_reach("where a control switches, round-off leaves about 1e-6 of their range")
    if over > min(state.state_errors[:-_PATIENCE], default=np.inf) / 2:
        raise _out_of_reach(f"their error stays near {wanted * over:.1e} of their size")
    mesh, delta = (worst([own.largest for own in each]) for each in (of_mesh, of_delta))
    factor = (
        float(np.clip((_BLAMED / delta) ** 2, _BOLDEST, _GENTLEST))
        if delta > _BLAMED * mesh
        else 1.0
    )
    shares = [(own.own / limit).max(axis=1) for own, limit in zip(of_mesh, limits, strict=True)]
    marked, refinements = _MARKED * max(map(np.max, shares)), []
    for arc, own in zip(point.system.arcs, shares, strict=True):
        pieces = np.where(
            own >= marked, np.ceil((own / _MARKED) ** (1 / _ORDER)).clip(2, _MAX_PIECES), 1
        )
        cuts = mesh > _BLAMED * delta and pieces.max() > 1
        refinements.append(
            Refinement(mesh=subdivide(arc.mesh, pieces) if cuts else None, delta_factor=factor)
        )
    return plan._replace(refinements=refinements)


def _out_of_reach(why: str) -> Halt:
    return Halt(
        "stalled",
        "The value is within its tolerance, but the states could not be brought within theirs: "
        f"{why}. Loosen state_rtol.",
    )
