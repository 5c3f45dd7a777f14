"""The adaptive loop: solve, estimate, decide, refine."""

from __future__ import annotations

import math

import numpy as np

from . import diagnosis, history
from .accuracy.estimate import Estimate
from .accuracy.plan import plan_for
from .advance import advance, mend
from .closer.states import for_states, polished
from .equations.point import Solved
from .halt import Halt
from .starts import branches
from .starts.unwinding import unwound
from .state import State
from .verdict.audit import audit, conclude, refuse_corners

# A later solution replaces the best unless its error is over this many times as large.
_NO_WORSE = 2.0
# A corner that a choice moves may be the cause of these.
_FAILURES = ("stalled", "saddle", "infeasible", "max-iterations", "max-intervals")

# glibc gives freed memory back beyond twice the largest block that it has seen freed, up to 32 MB.
# Each Newton step would then fault its arrays in anew, which can double its time. This block is
# freed at once, and never touched.
np.empty(30_000_000, dtype=np.uint8)


def run(state: State, warm: Solved | None) -> None:
    """Refine until converged, from a `warm` solution or else from nothing. Or raise `Halt`."""
    try:
        _refine(state, warm or branches.start(state))
    except Halt as halt:
        point = state.point
        if halt.status in _FAILURES and point is not None and point.finite:
            refuse_corners(state, point, state.goal.limit(point.cost))
        raise


def _refine(state: State, solved: Solved) -> None:
    state.first = solved
    wanted, vouched = state.goal.state_rtol, math.nan
    while True:  # The history halts at `max_iterations`.
        estimate = _measure(state, polished(state, solved) if wanted else solved)
        plan = plan_for(estimate, state.policy, state.goal)
        # Refining for the states' sake finds the same extremal, which needs no second audit.
        known = abs(estimate.value - vouched) < 2 * state.goal.limit(vouched)
        fault = None if known else audit(state, estimate, final=not plan.actions)
        if wanted and not (fault or plan.actions):
            plan, vouched = for_states(state, estimate.point, plan, wanted), estimate.value
        try:
            history.record(state, estimate, plan, (fault.remedy.value,) if fault else plan.actions)
        finally:
            if plan.blind:  # Nothing is known of what the mesh has stepped over.
                estimate.errors["time"] = math.inf
        if fault:
            solved = mend(state, estimate, fault)
        elif plan.actions:
            solved = advance(state, estimate, plan)
        else:
            return conclude(state, estimate)


def _measure(state: State, solved: Solved) -> Estimate:
    estimate, best = (
        Estimate(Solved(unwound(solved.point), *solved[1:]), state.delicate),
        state.best,
    )
    if not math.isfinite(estimate.error + estimate.value):
        raise diagnosis.inestimable()
    if best is None or state.second_order == "saddle" or estimate.error <= _NO_WORSE * best.error:
        state.best, state.second_order = estimate, "unchecked"
    return estimate
