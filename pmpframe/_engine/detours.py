"""Solve aside from another start, and take that solution over only once it has converged.

So a detour can cost time, but no answer.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import attrs
import numpy as np

from .accuracy.estimate import Estimate
from .equations.point import Point, Solved
from .equations.system import ArcSystem, System
from .halt import Clock, Halt
from .starts import branches
from .starts.chattering import mixing
from .state import CAUTIOUS, Rescue, State

# After its first solution, a detour has this many times the Newton steps and the intervals that the
# solve has needed so far, each of which counts as the second number at least.
_WORK, _LEAST_WORK = 4, 100
# It makes no fresh start or detour of its own.
_BARRED = set(Rescue) - {Rescue.BLOCK, Rescue.PERTURBATION, Rescue.DESCENT, Rescue.SHARPENING}
# A problem in another form has so many Newton steps for a first solution.
_RESTATED_STEPS = 1000
# A mixture must gain this share of the error. The mesh's own chattering makes up the rest.
_MIXING_SHARE = 0.1

FirstSolve = Callable[[State], Solved | None]
# The adaptive loop. It gives up on a branch whose value is over its last argument.
Refine = Callable[[State, Solved, float], None]


def detour(
    state: State, here: Point, start: tuple[FirstSolve, int], refine: Refine, bar: float = math.inf
) -> Solved | None:
    """The minimum from a `start` with its most steps, if it is clearly under the `bar`."""
    goal = state.goal
    with state.aside(here) as own:
        own.clock, own.caution = Clock((state.clock.limit - state.clock.seconds) / 2), CAUTIOUS
        own.spent.update(dict.fromkeys(_BARRED, 10**6))
        own.goal = attrs.evolve(goal, max_steps=min(goal.max_steps, own.moves + start[1]))
        try:
            if (solved := start[0](own)) is None:
                return None
            steps = own.moves + _WORK * max(state.moves, _LEAST_WORK)
            intervals = _WORK * max(here.system.intervals, _LEAST_WORK)
            own.goal = attrs.evolve(
                goal,
                max_steps=min(goal.max_steps, steps),
                max_intervals=min(goal.max_intervals, intervals),
                state_rtol=None,
            )
            refine(own, solved, bar)
        except Halt as halt:
            if halt.status == "stopped":
                raise
            return None
    if own.best is None or not own.best.value + own.best.error < bar:
        return None
    state.first, state.weights, state.caution = own.first, own.weights, own.caution
    state.origin, state.doubted, state.best, state.misses = own.origin, own.doubted, None, []
    state.spent = own.spent
    return Solved(own.best.point, own.best.errors["newton"], 0, own.best.weights)


def unlifted(state: State, here: Point, refine: Refine) -> Solved | None:
    """The minimum with the kinks in the dynamics left as they are, if they were lifted as fuel.

    Where more of a kink would pay, as of a dead band in a thrust, its height leaves it. But there
    the optimum keeps clear of the corner, which then does Newton no harm.
    """
    origin = state.origin
    if origin.is_plain or not any(
        own.burnt for each in origin.models if (own := each.arc.unkinked)
    ):
        return None
    if not state.spend(Rescue.UNLIFTING, 1):
        return None
    return detour(state, here, _afresh(origin.with_arcs(map(_without_fuel, origin.arcs))), refine)


def mixed(state: State, estimate: Estimate, refine: Refine) -> Solved | None:
    """The minimum of a mixture, if `chattering.py` sees one that would clearly gain."""
    if state.spent[Rescue.MIXING]:
        return None
    if (origin := mixing(state.origin, estimate.point, _MIXING_SHARE * estimate.error)) is None:
        return None
    state.spent[Rescue.MIXING] += 1
    return detour(state, estimate.point, _afresh(origin), refine)


def _afresh(origin: System) -> tuple[FirstSolve, int]:
    def start(own: State) -> Solved | None:
        own.origin = origin
        return branches.afresh(own, origin)

    return start, _RESTATED_STEPS


def _without_fuel(system: ArcSystem) -> ArcSystem:
    model = system.model
    arc, old = attrs.evolve(model.arc, burns=False), model.arc.unkinked
    sizes = dict(zip(old.places if old else (), model.scales.kinks, strict=True))
    kinks = np.array([sizes.get(i, 1.0) for i in (arc.unkinked.places if arc.unkinked else ())])
    return system.with_model(arc=arc, scales=attrs.evolve(model.scales, kinks=kinks))
