"""For a constraint that stays missed: meet it some other way, or call it infeasible."""

from __future__ import annotations

from functools import partial

import attrs

from ..._base.curve import interpolate
from .. import diagnosis
from ..equations.point import Point, Solved
from ..newton import iteration as newton
from ..newton.continuation import loose
from ..newton.restoration import FAINT, feasible_near
from ..state import State
from .branches import adopt, afresh, swept_along
from .cold import random_strategies

# A missed constraint is tried from so many more starts. So many in all must end at a least miss.
_RETRIES, _WITNESSES = 4, 3
# The least leeway of a start that is tried again, and one that leaves targets no give at all.
_LEAST_LEEWAY, _NO_LEEWAY = 1e-2, 1e-20
# A feasible point is left at this share of its cost for δ.
_FIRST_LEVEL = 0.1


def retry(state: State, stuck: Point, resolved: bool) -> Solved:
    """A missed constraint may be the start's fault, so others are tried before giving up.

    Only a miss that the mesh has `resolved`, and that stays when the cost is ignored, counts
    against the problem.
    """
    if (feasible := _regardless_of_cost(stuck)) is None:
        state.spent["witnesses"] += resolved
    elif state.spend("restorations", _RETRIES) and (solved := _from_feasible(state, feasible)):
        return solved
    # What was missed now counts as a whole scale, or the cost could lead back to the same place.
    leeway = min(max(*stuck.misses.values(), _LEAST_LEEWAY), 1.0)
    firm = state.origin.with_arcs(arc.with_model(leeway=leeway) for arc in state.origin.arcs)
    while state.spend("retries", _RETRIES):
        if solved := afresh(state, firm, random_strategies([state.spent["retries"] - 1])):
            return solved
    halt = diagnosis.infeasible(stuck, 0.0)
    if halt is None or state.spent["witnesses"] < _WITNESSES or state.spent["restorations"]:
        raise diagnosis.stalled(state, "from most starts", stuck)
    raise halt


def _regardless_of_cost(stuck: Point) -> Point | None:
    """A feasible point, if minimising the violation alone leads from `stuck` to one."""
    faint = stuck.system.at_level(FAINT * stuck.system.cost)
    faint = faint.with_arcs(arc.with_model(leeway=_NO_LEEWAY) for arc in faint.arcs)
    start = tuple(
        arc.sample(old.path, partial(interpolate, old.system.times, old.controls))
        for arc, old in zip(faint.arcs, stuck.arcs, strict=True)
    )
    return feasible_near(Point(faint, start))


def _from_feasible(state: State, feasible: Point) -> Solved | None:
    """The cost was far larger than its scale, which is therefore judged again."""
    swept = Point(feasible.system, swept_along(feasible.system, feasible))
    system = feasible.system.with_scales(swept.scales(feasible.system.scales, 1.0))
    cost = max(system.cost, abs(feasible.cost))
    pairs = zip(system.arcs, system.scales, strict=True)
    system = system.with_arcs(
        arc.with_model(scales=attrs.evolve(own, cost=cost), leeway=1.0) for arc, own in pairs
    )
    state.origin = state.origin.with_scales(system.scales).at_level(_FIRST_LEVEL * cost)
    system = system.at_level(state.origin.level)
    target = loose(system, state.goal.newton_target(cost))
    solved = newton.solve(state, system, swept_along(system, feasible), target, newton.COLD)
    state.tried.append("restoration")
    return solved and adopt(state, solved)
