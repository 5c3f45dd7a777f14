"""For a constraint that stays missed: meet it some other way, or call it infeasible."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import attrs
import numpy as np

from ..._base.curve import interpolate
from ..._form.scales import Scales
from ..._model.model import Model
from ..._statement.geometry import GENEROUS
from .. import diagnosis
from ..equations.point import Point, Solved
from ..equations.system import System
from ..newton import iteration as newton
from ..newton.continuation import loose
from ..newton.restoration import FAINT, feasible_near
from ..state import State
from .branches import adopt, afresh, swept_along
from .cold import random_strategies
from .degeneracy import degenerate_row

# A missed constraint is tried from so many more starts. So many in all must end at a least miss.
_RETRIES, _WITNESSES = 4, 3
# The least leeway of a start that is tried again, and one that leaves targets no give at all.
_LEAST_LEEWAY, _NO_LEEWAY = 1e-2, 1e-20
# A control with room to spare is also tried as if its scale were so many times larger.
_WIDER = (1e4, 1e8, 1e16, 1e32)
# A feasible point is left at this share of its cost for δ.
_FIRST_LEVEL = 0.1


def retry(state: State, stuck: Point, is_telling: bool) -> Solved:
    """A missed constraint may be the start's fault, so others are tried before giving up.

    Only a miss that `is_telling`, and that stays when the cost is ignored, counts against the
    problem.
    """
    if (feasible := _regardless_of_cost(stuck)) is None:
        state.spent["witnesses"] += is_telling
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
    if name := next(filter(None, map(degenerate_row, stuck.arcs)), ""):
        raise diagnosis.degenerate(stuck, name)
    raise halt


def _regardless_of_cost(stuck: Point) -> Point | None:
    """A feasible point, if minimising the violation alone leads from `stuck` to one.

    That takes short steps in scaled units, so a scale that is far too small would hold it back.
    """
    faint = stuck.system.at_level(FAINT * stuck.system.cost)
    faint = faint.with_arcs(arc.with_model(leeway=_NO_LEEWAY) for arc in faint.arcs)
    for system in _ever_wider(faint):
        start = tuple(
            arc.sample(old.path, partial(interpolate, old.system.times, old.controls))
            for arc, old in zip(system.arcs, stuck.arcs, strict=True)
        )
        if found := feasible_near(Point(system, start)):
            return found
    return None


def _ever_wider(system: System) -> Iterator[System]:
    """`system`, and the same with larger scales for the controls, as long as their sets allow."""
    yield system
    last = system.scales
    for factor in _WIDER:
        wider = [_widened(model, factor) for model in system.models]
        if all((new.control == old.control).all() for new, old in zip(wider, last, strict=True)):
            return
        yield system.with_scales(last := wider)


def _widened(model: Model, factor: float) -> Scales:
    scales, controls = model.scales, model.controls
    room = (controls.upper - controls.lower) / 2
    control = np.where(
        room > GENEROUS * scales.control, np.minimum(factor * scales.control, room), scales.control
    )
    return attrs.evolve(scales, control=control)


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
