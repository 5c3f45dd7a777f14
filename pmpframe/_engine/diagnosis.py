"""Words for what went wrong."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.errors import ProblemError
from .._base.small import beside, total
from .._calculus.calls import Undefined
from .._model.model import Model
from .._protocols.components import HamiltonianOracle
from .._protocols.history import Iteration
from .._statement.geometry import sample, scatter
from .equations.arc_point import ArcPoint
from .equations.point import Point, linearized
from .equations.system import System
from .halt import Halt

_RAISED_HINT = "It must accept every time of the horizon, and states near the start."
DOMAIN_HINT = (
    "Check for a root or logarithm of a negative number, a division by zero, or a gap in data."
)
# Where a minimum is looked for: the scaled costates, how far states are moved, and controls.
_COSTATES, _PROBE_DISTANCE = np.tile([1e-4, 1e-2, 1.0, 1e2], 2), 0.1
_FAR_CONTROLS = [1e2, 1e4, 1e6, 1e8, 1e16, 1e32, 1e64]
# A model is undefined if it is so for this many controls: just after the start, or at one of so
# many times for states at all these scaled distances.
_CONTROLS, _JUST_AFTER, _TIMES, _DISTANCES = 6, 1e-9, 16, np.geomspace(0.1, 1e4, 40)
# So many other constraints are named with an infeasible one, if missed by this share as much.
_MAX_NAMED, _NAMED_SHARE = 3, 0.01
# It is hopeless from so many intervals, if the mesh has grown by the second factor, the error has
# not fallen by the third, and it is still the second times its limit.
_HOPELESS_INTERVALS, _MESH_GROWTH, _ERROR_DECREASE = 5000, 30, 5
# A factor that has grown by this much has run away, if the next step adds this share to it.
_RUNAWAY_RATIO, _GROWTH_SHARE = 1e4, 0.02
# The range of the relative noise that float32 leaves.
_SINGLE = 3e-9, 1e-6


def require_minimum(model: Model, oracle: HamiltonianOracle) -> None:
    """Raise `ProblemError` if the Hamiltonian has no minimum for any costate, small or large."""
    controls, scales, count = model.controls, model.scales, len(_COSTATES)
    if math.isfinite(total(controls.upper - controls.lower)):
        return
    if len(model.arc.choices) > len(model.arc.factors) and max(model.arc.control_degrees) <= 1:
        return  # With a start that is open, the whole arc may be singular.
    sizes = _COSTATES[:, None] * scales.cost / scales.state
    p = sizes * (2 * scatter(count + 1, model.states)[1:] - 1)
    x = model.initial_state + _PROBE_DISTANCE * scales.state * scatter(count, model.states)
    t = model.span * (np.arange(count) + 0.5) / count
    # A state that adds up a cost has a minimum for one sign of its costate alone.
    p, x, t = np.vstack([p, -p]), np.vstack([x, x]), np.append(t, t)
    # Looking far along each axis clears most models without the oracle.
    rays = model.centre + _far_axes(controls.size) * scales.control
    rays = np.minimum(np.maximum(rays, controls.lower), controls.upper)
    along = model.objective(p[:, None], x[:, None], rays[:, None], t[:, None])
    falling = (along[1:] < along[:-1]) | (along[1:] == -np.inf)
    if not falling.all(axis=0).any(axis=1).all():
        return
    if (oracle.minimize(model, p, x, t).value == -np.inf).all():
        raise ProblemError(
            f"The Hamiltonian has no minimum: p·dynamics + {model.arc.names[model.states]} falls "
            "without limit as the control grows. Bound the controls, or give running_cost a term "
            "that grows faster in the control than dynamics does, such as a[0] ** 2."
        )


@functools.cache
def _far_axes(size: int) -> Array:
    return np.multiply.outer(_FAR_CONTROLS, np.vstack([np.eye(size), -np.eye(size)]))


def require_defined(model: Model) -> None:
    """Raise `ProblemError` if a function is undefined at the start, or at some time for all x."""
    a, start = sample(model.controls, _CONTROLS, model.scales.control), model.initial_state
    x = beside(len(a), start)
    a = model.defined_controls(x, a, np.zeros(len(a)) + _JUST_AFTER * model.span)

    def undefined(x: Array, t: Array) -> Any:
        drift, cost, rows = model.values(x, a, t)
        if not math.isnan(total(drift) + total(cost) + total(rows)):
            return np.zeros(cost.shape[:-1], dtype=bool)
        return (np.isnan(drift).any(axis=-1) | np.isnan(cost) | np.isnan(rows).any(axis=-1)).all(-1)

    if undefined(x, np.array(_JUST_AFTER * model.span)):
        firsts = np.zeros(len(a)), np.full(len(a), _JUST_AFTER * model.span)
        raise ProblemError(next(filter(None, (_blame(model, x, a, t) for t in firsts))))
    if model.arc.timed and not model.arc.clock:
        times = model.span * (np.arange(_TIMES) + 0.5) / _TIMES
        for t in times[undefined(x, times[:, None])][:1]:
            reach = _DISTANCES[:, None] * (2 * scatter(len(_DISTANCES), len(start)) - 1)
            if undefined((start + reach * model.scales.state)[:, None], t).all():
                raise ProblemError(_blame(model, x, a, np.full(len(a), t)))


def _blame(model: Model, x: Array, a: Array, t: Array) -> str:
    found, hint = _first_undefined(model, x, a, t)
    return found and f"{found}. {hint}".strip()


def _first_undefined(model: Model, x: Array, a: Array, t: Array) -> tuple[str, str]:
    """Which function is, and where; and what to check. Both are empty if none is."""
    values = np.column_stack(model.values(x, a, t))[:, : len(model.arc.names)]
    bad = ~np.isfinite(values) & np.isfinite(x).all(axis=1, keepdims=True)
    for output, i in np.argwhere(bad.T)[:1]:
        what = "NaN" if np.isnan(values[i, output]) else "infinity"
        if why := model.arc.reading.fault(x[i], a[i], t[i]):
            return why, ""
        where = model.arc.reading.describe(x[i], t[i], a[i])
        try:
            model.arc.pointwise(np.concatenate([x[i], a[i], t[i, None], model.constants]))
        except (Undefined, ProblemError) as error:
            role, cause = error.role or model.arc.names[output], error.__cause__ or error
            return f"{role} raised {type(cause).__name__} ({cause}) at {where}", _RAISED_HINT
        return f"{model.arc.names[output]} gives {what} at {where}", DOMAIN_HINT
    return "", ""


def undefined_at(point: Point) -> str:
    """Which function is undefined at this point, and where."""
    return _undefined_on(next((arc for arc in point.arcs if not arc.defined), point.arcs[0]))


def _undefined_on(point: ArcPoint) -> str:
    (model, p, x, t), smoothed, end = point.at, point.expansion.smoothed, point.end.found
    if found := _first_undefined(model, x, point.controls, t)[0]:
        return found
    for own in point.repeats:
        if found := _first_undefined(own.system.model, own.at.x, own.controls, own.at.t)[0]:
            return found
    if point.pole is not None:
        beyond = model.arc.reading.describe(x[point.pole], t[point.pole])
        return f"the model has a pole just before {beyond}"
    ends = ~np.isfinite(np.column_stack([end.values, end.jacobian])).all(axis=1)
    if ends.any():
        name, where = model.arc.junction.names[ends.argmax()], (point.states[-1], model.span)
        return f"{name} or its slope gives NaN or infinity at {model.arc.reading.describe(*where)}"
    i = (~np.isfinite(smoothed.gradient.sum(axis=1) + smoothed.value)).argmax()
    return (
        f"the Hamiltonian or its slope gives NaN or infinity at "
        f"{model.arc.reading.describe(x[i], t[i])}, "
        f"p = {p[i, : model.problem.initial_state.size]}"
    )


def noise_in(system: System) -> str:
    """A sentence on the outside code with the most noise, if any has more than round-off."""
    boxes = filter(None, (model.arc.noisiest for model in system.models))
    if (box := max(boxes, key=lambda own: own.level, default=None)) is None:
        return ""
    single = ", as in single precision" * (_SINGLE[0] < box.level < _SINGLE[1])
    return (
        f"The results of {box.name} have noise of {box.level:.0e} of their size{single}, which "
        "limits the tolerance. Compute in float64, and tighten that of any solver inside it."
    )


def too_tight(point: Point, error: float, value: float) -> Halt:
    """The halt for an error that cannot be made smaller."""
    if not (noise := noise_in(point.system)):
        return Halt("round-off", "The tolerance is below round-off. Loosen rtol or atol.")
    return Halt("round-off", f"{noise} Or loosen rtol to {3 * error / (abs(value) or 1):.0e}.")


def inestimable() -> Halt:
    """The halt for a solution whose error is not a number."""
    return Halt(
        "stalled",
        "The error cannot be estimated: the Hamiltonian is undefined or has no minimum "
        "near the solution. Bound the controls, or start from a finer mesh.",
    )


def infeasible(point: Point, allowed: float, elsewhere: Iterable[str] = ()) -> Halt | None:
    """The halt for the constraint that `point` misses most, if by more than `allowed`.

    Those that were missed `elsewhere`, from other starts, are in conflict with it.
    """
    misses = point.misses
    name = max(misses, key=misses.__getitem__, default="")
    if not name or misses[name] <= allowed:
        return None
    others = [
        other for other in misses if other != name and misses[other] > _NAMED_SHARE * misses[name]
    ]
    also = "".join(f", and so is {other}" for other in others[:_MAX_NAMED])
    rivals = [other for other in elsewhere if other not in (name, *others)]
    also += "".join(f", or else {other} is" for other in rivals[:_MAX_NAMED])
    return Halt(
        "infeasible",
        f"Infeasibility is likely: {name} is missed by {misses[name]:.2g} of its scale, however "
        f"firmly it is enforced{also}. Check "
        "that it can be met within the horizon, the control bounds and the other constraints. "
        "If it can, give a guess that nearly meets it.",
    )


def degenerate(point: Point, name: str) -> Halt:
    """The halt for a miss that may be due to the degenerate constraint of this name."""
    misses = point.misses
    return Halt(
        "stalled",
        f"The solver could not meet {max(misses, key=misses.__getitem__)}. That says nothing "
        f"against the problem, since {name} is degenerate there, as a complementarity condition "
        "is. Loosen that by a small margin, split the problem into phases, or give a guess.",
    )


def ends_nowhere(model: Model) -> bool:
    """Whether a function at the end of the arc is undefined however far the states move."""
    start, moves = model.initial_state, np.arange(model.states) < model.arc.moving
    reach = _DISTANCES[:, None] * (2 * scatter(len(_DISTANCES), len(start)) - 1)
    x = start + np.vstack([reach, -reach]) * model.scales.state * moves
    found = model.arc.junction.function.values([*x.T, model.span, *model.constants])
    return not model.arc.choices and any(np.isnan(each).all() for each in found)


def broke_down(error: Exception) -> Halt:
    """The halt for a numerical routine that failed where nothing expected it to."""
    return Halt(
        "stalled",
        f"The solver's arithmetic broke down ({type(error).__name__}: {error}). Give a rough "
        "guess=, bound the controls, and check that the cost is bounded below.",
    )


def not_minimal(system: System, distance: float) -> Halt:
    """The halt for a supplied Hamiltonian that is not the problem's, or for a forbidden chatter."""
    if any(model.arc.equalities.size for model in system.models):
        return Halt(
            "not-minimal",
            f"Other controls lower the Hamiltonian by up to {distance:.2g}, and taking them does "
            "not settle. The optimum may chatter, which path_equalities cannot allow. Loosen them "
            "to path_constraints, or give a guess.",
        )
    return Halt(
        "not-minimal",
        f"The smoother's Hamiltonian differs from the oracle's minimum by up to {distance:.2g}. "
        "Check that hamiltonian, smoothed_hamiltonian and minimizer describe the least "
        "p·dynamics + running_cost, or leave them out.",
    )


def discontinuous(time: float) -> Halt:
    """The halt for a solution that crosses a jump in the model."""
    return Halt(
        "discontinuous",
        f"Near t = {time:.6g} the trajectory crosses a jump in the model whose time "
        "can move, so this extremal need not be optimal. Smooth the jump, say with np.tanh, or "
        "end a pmp.Phase at it.",
    )


def pinned(point: ArcPoint, time: float, mover: int) -> Halt:
    """The halt for a sharp feature at this time of the arc, which a constant state moves."""
    name = point.system.model.arc.reading.mover(mover)
    return Halt(
        "discontinuous",
        f"Near t = {float(point.user_time(time)):.6g} the model has a jump, a corner or a narrow "
        f"window in time, which {name} moves. The solver's mesh cannot follow it, so this need not "
        "be the best choice. End a pmp.Phase at it, round it off over a tenth of the horizon, or "
        "try fixed values with pmp.solve_many.",
    )


def hopeless(records: Sequence[Iteration], limit: float) -> Halt | None:
    """The halt for a mesh that grows without the error falling to match."""
    last = records[-1]
    earlier = [each for each in records if _MESH_GROWTH * each.intervals <= last.intervals]
    if (
        last.intervals < _HOPELESS_INTERVALS
        or not earlier
        or last.error_estimate < _MESH_GROWTH * limit
    ):
        return None
    if earlier[-1].error_estimate > _ERROR_DECREASE * last.error_estimate:
        return None
    return Halt(
        "stalled",
        f"Going from {earlier[-1].intervals} to {last.intervals} intervals has hardly lowered the "
        "error. The model may be noisy or discontinuous, or have no optimum. Check it near "
        f"t = {last.mesh[last.time_errors.argmax()]:.6g}.",
    )


def endless(point: Point) -> Halt | None:
    """The halt for a factor that has run away, where the value only tends to its infimum."""
    for k, (own, model) in enumerate(zip(point.arcs, point.system.models, strict=True)):
        for i in model.arc.factors:
            choice, value = model.arc.choices[i - model.arc.given], own.states[0, i]
            is_far = value >= _RUNAWAY_RATIO * max(choice.guess, model.initial_state[i])
            if choice.upper == np.inf and is_far and not _has_arrived(point, k, i):
                return Halt("stalled", model.arc.reading.runaway(value))
    return None


def _has_arrived(point: Point, k: int, i: int) -> bool:
    """Whether Newton's own next step would hardly lengthen the factor at place i of arc k."""
    try:
        change = linearized(point).solve().nodes[k][0, i]
    except np.linalg.LinAlgError:
        return False
    return bool(change < _GROWTH_SHARE * point.arcs[k].states[0, i])
