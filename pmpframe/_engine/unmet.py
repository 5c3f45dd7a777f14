"""What a solve has still to achieve, for its records and for the message when it gives up."""

from __future__ import annotations

from .accuracy.estimate import Estimate
from .accuracy.goal import Goal
from .state import State

# A message names so many constraints. Before any solution, one counts from this share of its scale.
_NAMED, _MISSED = 3, 1e-2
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
    return ("value",) * (estimate.error > goal.limit(estimate.value)) + tuple(
        missed(estimate, goal)
    )


def in_words(state: State) -> str:
    """A sentence on what kept the solve from ending."""
    best, goal = state.best, state.goal
    if best is None:
        misses = _largest(state.latest.misses, _MISSED) if state.latest else {}
        parts = ["Newton's method had not yet solved its equations"]
    else:
        misses, limit, errors = missed(best, goal), goal.limit(best.value), best.errors
        source = _SOURCES[max(errors, key=errors.__getitem__)]
        parts = [
            f"the value's error was {best.error:.1e} where {limit:.1e} is allowed, most of it "
            f"from {source}"
        ] * (best.error > limit)
    parts += [f"{name} was missed by {share:.1e} of its scale" for name, share in misses.items()]
    if not parts:
        return "The value and the constraints were within the tolerance, but not yet checked."
    return f"Still unmet: {'; '.join(parts)}."


def _largest(misses: dict[str, float], least: float) -> dict[str, float]:
    ordered = sorted(misses.items(), key=lambda pair: -pair[1])[:_NAMED]
    return {name: share for name, share in ordered if share > least}
