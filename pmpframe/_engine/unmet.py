"""What a solve has still to achieve, for its records and for the message when it gives up."""

from __future__ import annotations

import math

from .._base.errors import ProblemError
from . import diagnosis
from .accuracy.estimate import Estimate
from .accuracy.goal import Goal
from .equations.point import Point
from .halt import Halt
from .state import State

# A message names so many constraints. Before any solution, one counts from this share of its scale.
_MAX_NAMED, _MIN_MISS = 3, 1e-2
_SOURCES = {"time": "the mesh", "bundle": "the bundle", "smoothing": "delta", "newton": "Newton"}


def missed(estimate: Estimate, goal: Goal) -> dict[str, float]:
    """The constraints that are missed by more than is allowed, as shares of their scales."""
    if not (misses := dict(estimate.point.misses)):
        return misses
    # Looking between the stages takes time, and matters only once the value is right.
    for arc in estimate.arcs if estimate.error <= goal.limit(estimate.value) else ():
        model, tops = arc.system.model, arc.path_tops
        shares = tops.max(axis=0) / model.scales.rows[: tops.shape[1]]
        for name, share in zip(model.arc.names[model.states + 1 :], shares.tolist(), strict=True):
            misses[name] = max(misses[name], share)
    allowed = goal.allowed_violation(estimate)
    return _largest(misses, allowed)


def names(estimate: Estimate, goal: Goal) -> tuple[str, ...]:
    """See `Iteration.unmet`."""
    return ("value",) * bool(estimate.error > goal.limit(estimate.value)) + tuple(
        missed(estimate, goal)
    )


def in_words(state: State) -> str:
    """A sentence on what kept the solve from ending."""
    best, goal = state.best, state.goal
    if best is None:
        misses = _largest(state.latest.misses, _MIN_MISS) if state.latest else {}
        parts = ["Newton's method had not yet solved its equations"]
    else:
        misses, limit, errors = missed(best, goal), goal.limit(best.value), best.errors
        source = _SOURCES[max(errors, key=errors.__getitem__)]
        if state.records and state.records[-1].actions in (("controls",), ("relax",)):
            source = "other controls with a lower Hamiltonian, so the optimum may chatter"
        parts = [
            f"the value's error was {best.error:.1e} where {limit:.1e} is allowed, most of it "
            f"from {source}"
        ] * (best.error > limit)
    parts += [f"{name} was missed by {share:.1e} of its scale" for name, share in misses.items()]
    if not parts:
        return "The value and the constraints were within the tolerance, but not yet checked."
    return f"Still unmet: {'; '.join(parts)}."


def stalled(state: State, where: str, nearest: Point | None) -> Halt:
    """The halt for a Newton solve that nothing could rescue."""
    if state.latest is None and state.undefined is not None:
        found = f"No start could be evaluated: {diagnosis.undefined_at(state.undefined)}."
        if any(map(diagnosis.ends_nowhere, state.origin.models)):
            raise ProblemError(f"{found} {diagnosis.DOMAIN_HINT}")
        return Halt("stalled", f"{found} Give a guess= along which the model is defined.")
    message = f"Newton's method stalled {where}."
    if state.refusal:
        return Halt("stalled", f"{message} {state.refusal}")
    # An unsolved point is no evidence against the problem, so its miss is only mentioned.
    misses = nearest.misses if nearest else {}
    if max(misses.values(), default=0.0) > _MIN_MISS:
        message += f" It had not yet met {max(misses, key=misses.__getitem__)}."
    if state.undefined is not None:
        message += f" Steps were cut short because {diagnosis.undefined_at(state.undefined)}."
    choices = (each for model in state.origin.models for each in model.arc.choices)
    if any(each.factor and each.upper == math.inf for each in choices):
        message += " If more time always helps, a Free horizon needs an upper bound."
    return Halt(
        "stalled",
        f"{message} Give a rough guess=, or try pmp.multistart; check that the cost is bounded "
        "below and that the model is smooth in the state.",
    )


def _largest(misses: dict[str, float], least: float) -> dict[str, float]:
    ordered = sorted(misses.items(), key=lambda pair: -pair[1])[:_MAX_NAMED]
    return {name: share for name, share in ordered if share > least}
