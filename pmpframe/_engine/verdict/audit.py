"""The checks in their order, and the last word on a solution."""

from __future__ import annotations

from .. import diagnosis
from ..accuracy.estimate import Estimate
from ..equations.linear import Linear
from ..equations.point import Point
from ..halt import Halt
from ..state import State
from . import checks, minimality
from .corners import pinning
from .fault import Fault, Remedy
from .jumps import jump_time
from .warping import lower_by_warping

# The oracle's controls are taken so many times, before chattering is allowed.
_RESEATS = 4
# A mesh that chases a moving corner never ends, so that is looked for once in so many iterations.
_CHASED = 40
# So often the mesh is first refined around one, which cures what is only its own error.
_CLOSER_LOOKS = 3
# A miss under this share of its scale is none, and two within this share of each other are one.
_MET, _SAME = 1e-6, 0.5
# A constraint is held firmly at this scaled δ.
_FIRM = 1e-5
# A miss has stopped following δ down if it has lasted while δ fell by the first factor, and its
# price is the second times the cost's scale. The first pair is for a firm δ.
_FIRMLY_STUCK, _DEARLY_STUCK = (300.0, 10.0), (3.0, 1e4)


def audit(state: State, estimate: Estimate, final: bool) -> Fault | None:
    """What is wrong with this solution, if anything. A `final` one gets every check."""
    if (done := len(state.records)) >= _CHASED and done % _CHASED == 0:
        refuse_corners(state, estimate.point, max(state.goal.limit(estimate.value), estimate.error))
    if _is_stuck(state, estimate):
        return Fault(Remedy.RETRY)
    if (final or state.delicate) and (
        lower := lower_by_warping(state, estimate, final and state.delicate)
    ):
        return Fault(Remedy.WARP, lower)
    if final:
        fault = _at_last(state, estimate)
    else:
        fault = minimality.in_passing(state, estimate.point) if state.strict else None
    if fault and fault.remedy is Remedy.SADDLE:
        state.best, state.second_order = estimate, "saddle"
    return fault


def _at_last(state: State, estimate: Estimate) -> Fault | None:
    limit, errors = state.goal.reachable(estimate), estimate.errors
    linear = Linear(estimate.point, 0.0, state.ripple * estimate.system.may_ripple)
    gain, in_all = checks.next_gain(linear, state.drag)
    errors["newton"] = max(errors["newton"], in_all)
    if state.kept is not None and estimate.value - estimate.error > state.kept.bound:
        return Fault(Remedy.GUESS)
    if estimate.error > limit:
        return Fault(Remedy.NEWTON)
    if state.taken(Remedy.CORNERS.value) >= _CLOSER_LOOKS:
        refuse_corners(state, estimate.point, limit)
    elif pinning(estimate.point, limit):
        return Fault(Remedy.CORNERS)
    errors["newton"] += sum(float(arc.system.weights @ checks.excess(arc)) for arc in estimate.arcs)
    if estimate.error > limit:
        return Fault(Remedy.CONTROLS if state.taken("controls") < _RESEATS else Remedy.RELAX)
    return minimality.at_last(state, estimate, linear, gain)


def _is_stuck(state: State, estimate: Estimate) -> bool:
    """Whether a constraint's violation has stopped following δ down."""
    miss, level = max(estimate.point.misses.values(), default=0.0), estimate.system.level
    paid = estimate.errors["smoothing"]
    # The scales may have changed meanwhile, but then the price of a lasting miss has still risen.
    same = [
        was
        for was, old, before in state.misses
        if abs(old - miss) < _SAME * miss or paid * level > before * was
    ]
    state.misses.append((level, miss, paid))
    if not same or miss <= _MET:
        return False
    # Either it is held very firmly by now, or holding it costs far more than all else. A brief
    # constraint is weak at any δ, so in both cases the price must have become real.
    scale = state.first.point.system.cost
    price = paid / max(scale, state.origin.cost)
    limits = [_DEARLY_STUCK, _FIRMLY_STUCK] if level < _FIRM * scale else [_DEARLY_STUCK]
    return any(max(same) > fall * level and price > dear for fall, dear in limits)


def conclude(state: State, estimate: Estimate) -> None:
    """Accept a solution that has passed the audit, or raise `Halt`."""
    state.best, state.second_order = estimate, "minimum"
    if halt := diagnosis.infeasible(estimate.point, state.goal.allowed_violation(estimate)):
        raise halt
    if halt := diagnosis.endless(estimate.point):
        raise halt
    if estimate.error > state.goal.limit(estimate.value):
        raise Halt("round-off", "The tolerance is below round-off. Loosen rtol or atol.")
    for arc in estimate.arcs:
        if (time := jump_time(arc)) is not None:
            raise diagnosis.discontinuous(float(arc.point.user_time(time)))


def refuse_corners(state: State, point: Point, limit: float) -> None:
    """Raise `Halt` if a feature in time that a choice moves may cost more than `limit`."""
    if corner := pinning(point, limit):
        state.second_order = "unchecked"
        raise diagnosis.pinned(*corner)
