"""For a constraint that stays missed: meet it some other way, or call it infeasible."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import attrs
import numpy as np

from ..._base.arguments import Array
from ..._base.curve import interpolate
from ..._form.scales import Scales
from ..._model.model import Model
from ..._statement.geometry import GENEROUS
from .. import diagnosis, options, unmet
from ..accuracy.estimate import ArcEstimate, Estimate
from ..equations.arc_point import ArcPoint
from ..equations.point import Point, Solved, point_at
from ..equations.system import System
from ..restoration import HARD_LEVEL, feasible_near
from ..solving.adapting import loose, solve
from ..state import Rescue, State
from .branches import adopt, afresh, swept_along
from .cold import ASSISTED, at_random
from .degeneracy import degenerate_row

# A miss under this share of its scale is none, and two within this share of each other are one.
_MIN_MISS, _SAME_SHARE = 1e-6, 0.5
# A constraint is held firmly at this scaled δ.
_FIRM_LEVEL = 1e-5
# A miss has stopped following δ down if it has lasted while δ fell by the first factor, and its
# price is the second times the cost's scale. The first pair is for a firm δ.
_FIRM_LIMITS, _PRICE_LIMITS = (300.0, 10.0), (3.0, 1e4)
# So many starts must end at a least miss. The mesh's error must be under the first share of that
# miss's price, and what other controls would spare under the second.
_WITNESSES, _MESH_SHARE, _SPARED_SHARE = 3, 0.1, 0.01
# The least leeway of a start that is tried again, and one that leaves targets no give at all.
_MIN_LEEWAY, _NO_LEEWAY = 1e-2, 1e-20
# A control with room to spare is also tried as if its scale were so many times larger.
_WIDENINGS = (1e4, 1e8, 1e16, 1e32)
# A feasible point is left at this share of its cost for δ.
_FIRST_LEVEL = 0.1


def is_stuck(state: State, estimate: Estimate) -> bool:
    """Whether a constraint's violation has stopped following δ down."""
    miss, level = max(estimate.point.misses.values(), default=0.0), estimate.system.level
    paid = estimate.errors["smoothing"]
    # The scales may have changed meanwhile, but then the price of a lasting miss has still risen.
    same = [
        was
        for was, old, before in state.misses
        if abs(old - miss) < _SAME_SHARE * miss or paid * level > before * was
    ]
    state.misses.append((level, miss, paid))
    if not same or miss <= _MIN_MISS:
        return False
    # Either it is held very firmly by now, or holding it costs far more than all else. A brief
    # constraint is weak at any δ, so in both cases the price must have become real.
    scale = state.first.point.system.cost
    price = paid / max(scale, state.origin.cost)
    limits = [_PRICE_LIMITS, _FIRM_LIMITS] if level < _FIRM_LEVEL * scale else [_PRICE_LIMITS]
    return any(max(same) > fall * level and price > dear for fall, dear in limits)


def retry(state: State, estimate: Estimate) -> Solved:
    """A missed constraint may be the start's fault, so others are tried before giving up.

    Only a least miss that stays when the cost is ignored counts against the problem.
    """
    # A path straight through an obstacle is a saddle, to which Newton would return. But a plain
    # smoother cannot do without the residual search, which strictness rules out.
    stuck = estimate.point
    state.strict |= not stuck.system.is_plain
    if (feasible := _regardless_of_cost(stuck)) is None:
        state.witnesses += _is_least(estimate)
        state.missed[max(stuck.misses, key=stuck.misses.__getitem__)] = None
        state.degenerate = next(filter(None, map(degenerate_row, stuck.arcs)), state.degenerate)
    elif state.spend(Rescue.RESTORATION, options.MAX_RETRIES) and (
        solved := _from_feasible(state, feasible)
    ):
        return solved
    # What was missed now counts as a whole scale, or the cost could lead back to the same place.
    leeway = min(max(*stuck.misses.values(), _MIN_LEEWAY), 1.0)
    firm = state.origin.with_arcs(arc.with_model(leeway=leeway) for arc in state.origin.arcs)
    if not state.spent[Rescue.ASSISTANCE] and (solved := afresh(state, firm, [ASSISTED])):
        return solved
    while state.spend(Rescue.RETRY, options.MAX_RETRIES):
        if solved := afresh(state, firm, [at_random(state.spent[Rescue.RETRY] - 1)]):
            return solved
    halt = diagnosis.infeasible(stuck, 0.0, state.missed)
    if halt is None or state.witnesses < _WITNESSES or state.spent[Rescue.RESTORATION]:
        raise unmet.stalled(state, "from most starts", stuck)
    if state.degenerate:
        raise diagnosis.degenerate(stuck, state.degenerate)
    raise halt


def _is_least(estimate: Estimate) -> bool:
    """Whether neither a finer mesh nor the oracle's controls would lower the miss."""

    def spared(arc: ArcEstimate) -> float:
        model, p, x, t = arc.point.at
        own = model.objective(p, x, arc.stage_controls, t)
        return float(arc.system.weights @ np.fmax(own - arc.minimum.value, 0.0))

    price = estimate.errors["smoothing"]
    is_resolved = estimate.errors["time"] < _MESH_SHARE * price
    return is_resolved and sum(map(spared, estimate.arcs)) < _SPARED_SHARE * price


def _regardless_of_cost(stuck: Point) -> Point | None:
    """A feasible point, if minimising the violation alone leads from `stuck` to one.

    That takes short steps in scaled units, so a scale that is far too small would hold it back.
    """
    faint = stuck.system.at_level(HARD_LEVEL * stuck.system.cost)
    faint = faint.with_arcs(arc.with_model(leeway=_NO_LEEWAY) for arc in faint.arcs)
    for system in _ever_wider(faint):
        start = tuple(
            arc.sample(old.path, partial(interpolate, old.system.times, old.controls))
            for arc, old in zip(system.arcs, stuck.arcs, strict=True)
        )
        if found := feasible_near(point_at(system, start)):
            return found
    return None


def _ever_wider(system: System) -> Iterator[System]:
    """`system`, and the same with larger scales for the controls, as long as their sets allow."""
    yield system
    last = system.scales
    for factor in _WIDENINGS:
        wider = [_widened(model, factor) for model in system.models]
        pairs = zip(wider, last, strict=True)
        if all((a.control == b.control).all() and (a.state == b.state).all() for a, b in pairs):
            return
        yield system.with_scales(last := wider)


def _widened(model: Model, factor: float) -> Scales:
    sizes, controls = model.averaged.scales.control, model.averaged.controls
    room = (controls.upper - controls.lower) / 2
    return _steered(
        model, np.where(room > GENEROUS * sizes, np.minimum(factor * sizes, room), sizes)
    )


def _steered(model: Model, sizes: Array) -> Scales:
    """Its scales with these sizes for the controls, held or not."""
    if not model.arc.hold:
        return attrs.evolve(model.scales, control=sizes)
    state = model.scales.state.copy()
    state[model.arc.held] = sizes
    return attrs.evolve(model.scales, state=state)


def _covering(point: ArcPoint) -> Scales:
    """Its scales, grown to its controls. Otherwise the barrier's pull would dwarf the cost."""
    model = point.system.model
    sizes = model.averaged.scales.control
    used = np.abs(point.steering - model.averaged.centre).max(axis=0)
    return _steered(model, np.where(used > GENEROUS * sizes, used, sizes))


def _from_feasible(state: State, feasible: Point) -> Solved | None:
    """The cost or the controls were far larger than their scales, which are judged again."""
    system = feasible.system.with_scales(list(map(_covering, feasible.arcs)))
    feasible = point_at(system, feasible.iterate)
    # Its own cost holds the targets' last misses, at the huge price that has made it feasible.
    swept = point_at(system, swept_along(system, feasible))
    system = system.with_scales(swept.scales(system.scales, 1.0))
    cost = max(system.cost, abs(swept.cost))
    pairs = zip(system.arcs, system.scales, strict=True)
    system = system.with_arcs(
        arc.with_model(scales=attrs.evolve(own, cost=cost), leeway=1.0) for arc, own in pairs
    )
    state.origin = state.origin.with_scales(system.scales).at_level(_FIRST_LEVEL * cost)
    system = system.at_level(state.origin.level)
    target = loose(system, state.goal.newton_tolerance(cost))
    solved = solve(state, system, swept_along(system, feasible), target, options.COLD)
    state.tried.append("restoration")
    return solved and adopt(state, solved)
