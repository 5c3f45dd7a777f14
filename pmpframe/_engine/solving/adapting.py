"""Solve a discrete problem, with larger scales, softer bounds or rounder corners if need be."""

from __future__ import annotations

from functools import partial

import attrs
import numpy as np

from ..._base.small import extremes
from ..._form.walls import Wall
from ..._protocols.step import Iterate, Trial
from .. import options
from ..equations.point import Point, Solved, point_at
from ..equations.system import ArcSystem, System
from ..newton.iteration import Status
from ..newton.line_search import Move
from ..options import Effort
from ..state import State
from .fixed import Attempt, evaluated, solve_fixed


def solve(
    state: State,
    system: System,
    start: Iterate,
    tolerance: float,
    effort: Effort = options.WARM,
) -> Solved | None:
    """The solution of `attempt`, or None."""
    return attempt(state, point_at(system, start), tolerance, effort).solved


def attempt(state: State, start: Point, tolerance: float, effort: Effort) -> Attempt:
    """Solve until the action is good to `tolerance`.

    The last point's system may have larger scales and δ than that of `start`, fewer walls, and
    rounded corners.
    """
    for retries in range(options.MAX_RESCALINGS):
        system, start = start.system, evaluated(state, start)
        found = Attempt(Status.STALLED, start)
        if not start.defined:
            break
        if effort.warm and not retries and any(jammed := _jammed(start)):
            start = _softened(state, start, jammed)
            continue
        rescales = state.strategy(system).adaptive_scaling and not effort.brief
        # A state may lie far from its guessed start without moving, and then no scale will fit.
        rescales &= not (retries and _is_outgrown(system, start))
        found = solve_fixed(
            state,
            start,
            tolerance,
            effort,
            partial(outgrows, system) if rescales else lambda move: False,
            partial(_needs_change, rescales),
        )
        if found.solved or effort.brief or found.status is Status.TOO_FAR:
            break
        jammed, outgrown = _jammed(found.last), rescales and _is_outgrown(system, found.last)
        if not (any(jammed) or outgrown) and (other := with_round_corners(state, system)):
            start = point_at(other, start.iterate)
            continue
        if not (any(jammed) or outgrown or effort.warm):
            jammed = [list(model.walls) for model in system.models]
        if any(jammed):
            start = _softened(state, start, jammed)
        elif outgrown:
            start, tolerance = _rescaled(found.last, tolerance, effort.warm)
        else:
            break
    return found


def loose(system: System, tolerance: float) -> float:
    """The accuracy worth reaching at a δ that is only passed through."""
    return max(tolerance, options.PASSING_TOLERANCE * system.level)


def with_round_corners(state: State, system: System) -> System | None:
    """`system` with its corners rounded, if it has sharp ones."""
    if system.is_plain or not any(m.arc.corners and not m.rounds for m in system.models):
        return None
    state.tried.append("round")
    return system.with_arcs(arc.with_model(rounds=True) for arc in system.arcs)


def _jammed(point: Point) -> list[list[Wall]]:
    if not any(model.walls for model in point.system.models):  # This spares reading its arcs.
        return [[] for _ in point.system.models]
    return [arc.jammed_walls() for arc in point.arcs]


def _softened(state: State, point: Point, jammed: list[list[Wall]]) -> Point:
    """`point` in the system in which these walls are elastic, as other constraints are.

    A state cannot stay strictly inside if it leaves its bound, or decays to it, more gently or
    faster than the mesh can follow.
    """

    def on_arc(system: ArcSystem, own: list[Wall]) -> ArcSystem:
        walls = tuple(wall for wall in system.model.walls if wall not in own)
        model = attrs.evolve(system.model, walls=walls).fenced()
        return attrs.evolve(system, model=model) if own else system

    state.tried.append("yield")
    system = point.system.with_arcs(map(on_arc, point.system.arcs, jammed))
    return point_at(system, point.moved_to(system))


def _rescaled(point: Point, tolerance: float, warm: bool) -> tuple[Point, float]:
    system = point.system.with_scales(point.scales(point.system.scales, 1.0))
    if not warm:  # The barrier must keep up with the cost, to go on smoothing it.
        system = system.at_level(max(system.level, options.RESCALED_LEVEL * system.cost))
        tolerance = max(tolerance, options.RESCALED_TOLERANCE * system.cost)
    return point_at(system, point.iterate), tolerance


def _needs_change(rescales: bool, point: Point) -> bool:
    return (rescales and _is_outgrown(point.system, point)) or any(_jammed(point))


def outgrows(system: System, move: Move) -> bool:
    """Whether this move has left the scales behind."""
    return move.size > options.RESCALING_SIZE and _is_outgrown(system, move.point)


def _is_outgrown(system: System, point: Trial) -> bool:
    """Whether a nearly feasible trajectory has moved so far that the scales mislead the search."""
    if point.violation > options.RESCALING_VIOLATION:
        return False
    for model, own in zip(system.models, point.iterate, strict=True):
        arc, states = model.arc, own.nodes[:, : model.states]
        (low, high), start, sizes = extremes(states), model.initial_state, model.scales.state
        moved = (np.maximum(high - start, start - low) / sizes).tolist()
        for i in arc.factors:
            moved[i] = states[0, i] / sizes[i] - 1
        del moved[arc.moving : arc.given]  # These are measured where they come from.
        if any(each > options.OUTGROWN_RATIO for each in moved):
            return True
    return False
