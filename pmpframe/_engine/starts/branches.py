"""Find a branch of solutions to follow, and another when that one leads nowhere.

Each function returns the first solution of a new branch, or raises `Halt`.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from ..._base.curve import interpolate
from ..._base.small import greatest
from ..._protocols.components import for_plain_smoother
from ..._protocols.step import Iterate
from ..._protocols.strategy import Start
from .. import options, unmet
from ..equations.arc_point import ArcPoint
from ..equations.point import Point, Solved
from ..equations.system import ArcSystem, System
from ..solving.adapting import loose, solve
from ..state import Caution, Rescue, State
from . import sweeps
from .keeping import from_sketch
from .launch import cold_start

# A fresh start is made on at most so many intervals.
_MAX_RESTART_INTERVALS = 2000
# The first has so many intervals at least, and the second twice as many.
_RESTART_MESH = 80
_MAX_RESCALINGS = 3
# Scales measured on a solution may fall to this share of those judged from the initial state.
_MIN_SCALE_SHARE = 1e-3
# The scales fit if a costate reaches this share of its own. δ fits at this share of the cost's,
# and is left alone unless it is over that by more than the inverse.
_FIT_SHARE = 0.1


def afresh(state: State, system: System, starts: Sequence[Start] | None = None) -> Solved | None:
    """By the first of these starts that works; by default the mode's."""
    state.from_guess = False
    solved = cold_start(state, system, starts or state.strategy(system).starts)
    return solved and adopt(state, solved)


def start(state: State) -> Solved:
    """From no guess."""
    if solved := afresh(state, state.origin):
        return solved
    raise unmet.stalled(state, "from every start", state.nearest)


def adopt(state: State, solved: Solved) -> Solved:
    """From a first solution, which is solved again if its scales were too far off to serve."""
    if state.strategy(solved.point.system).adaptive_scaling:
        state.first = _fitted(state, solved)
    else:  # The residual is tested in scaled units, so those must fit.
        state.first = _again(state, rescaled(state, solved.point.system, solved.point), solved)
    return state.first


def _again(state: State, system: System, solved: Solved) -> Solved:
    target = loose(system, state.goal.newton_tolerance(solved.point.cost))
    effort = options.COLD if state.caution.merit_first else options.COLD._replace(merit_steps=0)
    return solve(state, system, solved.point.iterate, target, effort) or solved


def _fitted(state: State, solved: Solved) -> Solved:
    """A barrier that dwarfs the cost hides the problem, so it is brought down to size."""
    for _ in range(_MAX_RESCALINGS):
        point = solved.point
        costates = (arc.system.split(arc.iterate.nodes / arc.system.units)[0] for arc in point.arcs)
        if max(greatest(np.abs(each)) for each in costates) > _FIT_SHARE:
            break
        system = rescaled(state, point.system, point)
        if system.cost > system.level:
            break
        solved = _again(state, system.at_level(_FIT_SHARE * system.cost), solved)
        if solved.point is point:
            break
    return solved


def rescaled(state: State, system: System, point: Point) -> System:
    """`system` with the scales along `point`."""
    return system.with_scales(point.scales(state.origin.scales, _MIN_SCALE_SHARE))


def restart(state: State, system: System, last: Point) -> Solved:
    """When the last solution is no help on a new mesh, it was an artefact: start afresh.

    One from a sketch tries virtual controls instead. Its mesh is no guide for any other start.
    """
    if state.from_guess and state.sketch:
        if solved := from_sketch(state, state.goal.newton_tolerance(last.cost)):
            return adopt(state, solved)
    elif (
        state.spend(Rescue.RESTART, options.MAX_RESTARTS)
        and system.intervals <= _MAX_RESTART_INTERVALS
    ):
        fresh = system.at_level(max(state.origin.level, system.level))
        if state.strategy(system).adaptive_scaling:  # The artefact has misled the scales too.
            finer = fresh.subdivided(1, _RESTART_MESH * state.spent[Rescue.RESTART])
            fresh = finer if finer.intervals <= state.goal.max_intervals else fresh
            fresh = fresh.with_scales(state.origin.scales).at_level(state.origin.level)
        if solved := afresh(state, fresh):
            return solved
    where = f"on {system.intervals} intervals at delta = {system.delta:.2g}"
    raise unmet.stalled(state, where, last)


def finer(state: State, last: Point) -> Solved | None:
    """On the same branch and at the same δ, with every interval halved. None if that fails."""
    system = last.system.subdivided(2)
    if system.intervals > state.goal.max_intervals:
        return None
    target = loose(system, state.goal.newton_tolerance(last.cost))
    return solve(state, system, last.moved_to(system), target, options.SWEPT)


def relax(state: State, chosen: Sequence[bool]) -> Solved | None:
    """With smoothers that minimise globally on the `chosen` arcs. None if there are none such."""
    origin, arcs = state.origin, list(state.origin.arcs)
    for k in np.flatnonzero(chosen):
        smoother, model = arcs[k].smoothing.relaxed(), arcs[k].model
        if smoother is None or model.arc.equalities.size:
            return None
        soft = arcs[k].with_model(walls=())
        arcs[k] = soft.with_smoother(smoother.prepare(soft.model, soft.oracle)).refined(
            1 / len(arcs)
        )
    scheme = for_plain_smoother(arcs[0].scheme)
    state.origin = origin.with_arcs(attrs.evolve(arc, scheme=scheme) for arc in arcs)
    state.tried.append("relax")
    state.caution = Caution()
    return start(state)


def swept_along(system: System, point: Point) -> Iterate:
    """The states and controls of `point`, with the costate that their cost implies."""
    if any(arc.expansion.smoothed.control is None for arc in point.arcs):
        return point.moved_to(system)

    def sweep(arc: ArcSystem, old: ArcPoint) -> sweeps.Sweep:
        times = np.concatenate([[0.0], arc.times[arc.times > 0], [arc.model.span]])
        times = np.union1d(times, arc.mesh) if arc.links else times  # It may jump at those.
        a = interpolate(old.system.times, old.controls, times)
        return sweeps.Sweep(times, old.path(times)[:, : arc.model.states], a)

    swept = list(map(sweep, system.arcs, point.arcs))
    return sweeps.following(system, sweeps.adjoint(system.models, swept), swept)
