"""The adaptive loop: solve, estimate, decide, refine."""

from __future__ import annotations

import math
from collections.abc import Callable

from . import detours, diagnosis, history, remedies
from .accuracy.estimate import Estimate
from .accuracy.plan import Plan, for_hidden, plan_for
from .advance import advance
from .closer.states import for_states, polished
from .equations.point import Point, Solved
from .halt import Halt
from .remedies import Remedy, Treatment
from .rivalry import lower_rival
from .starts import branches
from .starts.unwinding import unwound
from .state import State
from .verdict.audit import objection

# A later solution replaces the best unless its error is over this many times as large.
_MAX_ERROR_GROWTH = 2.0
# A mesh that chases chattering never ends, so that is looked for after 1, 2, 4, … times so many.
_FIRST_LOOK = 4
# A corner that a choice moves may be the cause of these.
_FAILURES = ("stalled", "saddle", "infeasible", "max-iterations", "max-intervals")
# So may a kink that was lifted as fuel. If more of it pays without limit, δ runs into round-off.
_LIFTING_FAILURES = (*_FAILURES, "round-off")


def run(state: State, warm: Solved | None, inspect: Callable[[Point], None]) -> None:
    """Refine until converged, from a `warm` solution or else from nothing. Or raise `Halt`.

    The caller may `inspect` the first solution, and raise if its model is not worth refining.
    """
    try:
        inspect((first := warm or branches.start(state)).point)
        _refine(state, first)
    except Halt as halt:
        point = state.point
        if (
            halt.status in _LIFTING_FAILURES
            and point
            and (other := detours.unlifted(state, point, _refine))
        ):
            state.tried.append("unlift")
            return _refine(state, other)
        if halt.status in _FAILURES and point is not None and point.finite:
            remedies.refuse_corners(state, point, state.goal.limit(point.cost))
        raise


def _refine(state: State, solved: Solved, bar: float = math.inf) -> None:
    """It gives up on a branch whose value is clearly over the `bar`."""
    state.first = solved
    wanted, vouched = state.goal.state_rtol, math.nan
    while True:  # The history halts at `max_iterations`.
        estimate = _measure(state, polished(state, solved) if wanted else solved)
        if estimate.value - estimate.error > bar:
            raise Halt("stalled", "Another minimum is lower.")
        plan = plan_for(estimate, state.policy, state.goal)
        # Refining for the states' sake finds the same extremal, which needs no second verdict.
        known = abs(estimate.value - vouched) < 2 * state.goal.limit(vouched)
        treatment = None if known else remedies.needed(state, estimate, final=not plan.actions)
        if not (treatment or plan.actions):  # A saddle is left first, whatever the error.
            plan = for_hidden(estimate, plan, state.goal)
        if other := _by_detour(state, estimate, plan, treatment):
            solved = other
            continue
        if wanted and not (treatment or plan.actions):
            plan, vouched = for_states(state, estimate.point, plan, wanted), estimate.value
        try:
            actions = (treatment.remedy.value,) if treatment else plan.actions
            history.record(state, estimate, plan, actions)
        finally:
            if plan.blind:  # Nothing is known of what the mesh has stepped over.
                estimate.errors["time"] = math.inf
        if treatment:
            solved = remedies.apply(state, estimate, treatment)
        elif plan.actions:
            solved = advance(state, estimate, plan)
        else:
            break
    state.best, state.second_order = estimate, "minimum"
    if halt := objection(estimate, remedies.tolerance_of(state, estimate)):
        raise halt


def _by_detour(
    state: State, estimate: Estimate, plan: Plan, treatment: Treatment | None
) -> Solved | None:
    """A better solution than this one, from elsewhere. The history then has its record."""
    done, other, word = len(state.records), None, ""
    is_faulty = treatment is not None and treatment.remedy is Remedy.CONTROLS
    if is_faulty or (done >= _FIRST_LOOK and done.bit_count() == 1):
        word, other = "mix", detours.mixed(state, estimate, _refine)
    if is_faulty and not other:
        word, other = "unlift", detours.unlifted(state, estimate.point, _refine)
    if not (treatment or plan.actions or other):
        word, other = "rival", lower_rival(state, estimate, _refine)
    if other:
        history.record(state, estimate, plan, (word,))
    return other


def _measure(state: State, solved: Solved) -> Estimate:
    estimate = Estimate(solved._replace(point=unwound(solved.point)), state.caution.gentle_delta)
    if not math.isfinite(estimate.error + estimate.value):
        raise diagnosis.inestimable()
    best = None if state.second_order == "saddle" else state.best
    if best is None or estimate.error <= _MAX_ERROR_GROWTH * best.error:
        state.best, state.second_order = estimate, "unchecked"
    return estimate
