"""Words for what went wrong."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.arguments import Array
from ..._base.errors import ProblemError
from ..._model.model import Model
from ..._protocols.components import HamiltonianOracle
from ..._protocols.history import Iteration
from ..._statement.geometry import sample, scatter
from ..._statement.problem import Free
from ..equations.point import Point
from ..state import Halt, Watch

_DOMAIN = "Check for a root or logarithm of a negative number, or a division by zero."


def require_minimum(model: Model, oracle: HamiltonianOracle) -> None:
    """Raise `ProblemError` if the Hamiltonian has no minimum for any costate, small or large."""
    controls, scales, count = model.controls, model.scales, 8
    if np.isfinite(controls.upper - controls.lower).all():
        return
    sizes = 10.0 ** (np.arange(count) % 4 * 2 - 4)[:, None] * scales.cost / scales.state
    p = sizes * (2 * scatter(count + 1, model.states)[1:] - 1)
    x = model.initial_state + 0.1 * scales.state * scatter(count, model.states)
    t = model.span * (np.arange(count) + 0.5) / count
    # Looking far along each axis clears most models without the oracle.
    axes = np.vstack([np.eye(controls.size), -np.eye(controls.size)]) * scales.control
    rays = model.centre + np.multiply.outer([1e2, 1e4, 1e6, 1e8, 1e16, 1e32, 1e64], axes)
    rays = np.clip(rays, controls.lower, controls.upper)
    along = model.objective(p[:, None], x[:, None], rays[:, None], t[:, None])
    falling = (along[1:] < along[:-1]) | (along[1:] == -np.inf)
    if not falling.all(axis=0).any(axis=1).all():
        return
    p, x, t = np.vstack([p, -p]), np.vstack([x, x]), np.append(t, t)
    if (oracle.minimize(model, p, x, t).value == -np.inf).all():
        raise ProblemError(
            "The Hamiltonian has no minimum: p·dynamics + running_cost falls without limit as the "
            "control grows. Bound the controls, or give running_cost a term that grows faster "
            "in the control than dynamics does, such as a[0] ** 2."
        )


def require_defined(model: Model) -> None:
    """Raise `ProblemError` if a function is undefined at the start, or at some time for all x."""
    a, start = sample(model.controls, 6, model.scales.control), model.initial_state
    x = np.tile(start, (len(a), 1))

    def undefined(x: Array, t: Array) -> Any:
        drift, cost, rows = model.values(x, a, t)
        return (np.isnan(drift).any(axis=-1) | np.isnan(cost) | np.isnan(rows).any(axis=-1)).all(-1)

    if undefined(x, np.array(1e-9 * model.span)):
        raise ProblemError(f"{_first_undefined(model, x, a, np.zeros(len(a)))}. {_DOMAIN}")
    if model._formulas.timed and not model._formulas.bounds:
        times = model.span * (np.arange(16) + 0.5) / 16
        for t in times[undefined(x, times[:, None])][:1]:
            reach = np.geomspace(0.1, 1e4, 40)[:, None] * (2 * scatter(40, len(start)) - 1)
            if undefined((start + reach * model.scales.state)[:, None], t).all():
                raise ProblemError(
                    f"{_first_undefined(model, x, a, np.full(len(a), t))}. {_DOMAIN}"
                )


def _first_undefined(model: Model, x: Array, a: Array, t: Array) -> str:
    given = model.problem.initial_state.size
    drift, cost, rows = model.values(x, a, t)
    parts = {"dynamics": drift, "running_cost": cost[:, None], "path_constraints": rows}
    for role, values in parts.items():
        if (bad := ~np.isfinite(values).all(axis=1) & np.isfinite(x).all(axis=1)).any():
            i = bad.argmax()
            time = t[i] * x[i, -1] if model.states > given else t[i]
            what = "NaN" if np.isnan(values[i]).any() else "infinity"
            return f"{role} gives {what} at t = {time:g}, x = {x[i, :given]}, a = {a[i]}"
    return ""


def undefined_at(point: Point) -> str:
    """Which function is undefined at this point, and where."""
    system, model = point.system, point.system.model
    (p, x), smoothed = system.split(point.iterate.stages), point.expansion.smoothed
    if found := _first_undefined(model, x, point.controls, system.times):
        return found
    given, last = model.problem.initial_state.size, point.iterate.nodes[-1]
    ends = ~np.isfinite(np.column_stack([point.end.values, point.end.jacobian])).all(axis=1)
    if ends.any():
        role = "terminal_cost" if ends[0] else "terminal_constraints"
        time = last[given] if model.states > given else model.span
        return f"{role} or its slope gives NaN or infinity at t = {time:g}, x = {last[:given]}"
    i = (~np.isfinite(smoothed.gradient.sum(axis=1) + smoothed.value)).argmax()
    return (
        f"the Hamiltonian or its slope gives NaN or infinity at t = {system.times[i]:g}, "
        f"x = {x[i, :given]}, p = {p[i, :given]}"
    )


def infeasible(point: Point | None, allowed: float) -> Halt | None:
    """The halt for the constraint that `point` misses most, if by more than `allowed`."""
    misses = point.misses() if point else {}
    name = max(misses, key=misses.__getitem__, default="")
    if not name or misses[name] <= allowed:
        return None
    others = [other for other in misses if other != name and misses[other] > 0.01 * misses[name]]
    return Halt(
        "infeasible",
        f"Infeasibility is likely: {name} is missed by {misses[name]:.2g} of its scale, however "
        f"firmly it is enforced{''.join(f', and so is {other}' for other in others[:3])}. Check "
        "that it can be met within the horizon, the control bounds and the other constraints. "
        "If it can, give a guess that nearly meets it.",
    )


def stalled(watch: Watch, where: str, nearest: Point | None) -> Halt:
    """The halt for a Newton solve that nothing could rescue."""
    if watch.latest is None and watch.undefined is not None:
        raise ProblemError(f"No start can be evaluated: {undefined_at(watch.undefined)}. {_DOMAIN}")
    message = f"Newton's method stalled {where}."
    if watch.refusal:
        return Halt("stalled", f"{message} {watch.refusal}")
    if halt := infeasible(nearest, 1e-2):
        return halt
    if watch.undefined is not None:
        message += f" Steps were cut short because {undefined_at(watch.undefined)}."
    return Halt(
        "stalled",
        f"{message} Give a rough guess=, or try pmp.multistart; check that the cost is bounded "
        "below and that the model is smooth in the state.",
    )


def broke_down(error: Exception) -> Halt:
    """The halt for a numerical routine that failed where nothing expected it to."""
    return Halt(
        "stalled",
        f"The solver's arithmetic broke down ({type(error).__name__}: {error}). Give a rough "
        "guess=, bound the controls, and check that the cost is bounded below.",
    )


def not_minimal(distance: float) -> Halt:
    """The halt for a supplied Hamiltonian that is not the problem's."""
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
        "can move, so this extremal need not be optimal. Smooth the jump, say with np.tanh.",
    )


def hopeless(records: Sequence[Iteration], limit: float) -> Halt | None:
    """The halt for a mesh that grows without the error falling to match."""
    last = records[-1]
    earlier = [each for each in records if 30 * each.intervals <= last.intervals]
    if last.intervals < 5000 or not earlier or last.error_estimate < 30 * limit:
        return None
    if earlier[-1].error_estimate > 5 * last.error_estimate:
        return None
    return Halt(
        "stalled",
        f"Going from {earlier[-1].intervals} to {last.intervals} intervals has hardly lowered the "
        "error. The model may be noisy or discontinuous, or have no optimum. Check it near "
        f"t = {last.mesh[last.time_errors.argmax()]:.6g}.",
    )


def endless(point: Point) -> Halt | None:
    """The halt for a free horizon that has run away, where the value only tends to its infimum."""
    horizon = point.system.model.problem.horizon
    if not isinstance(horizon, Free) or np.isfinite(horizon.upper):
        return None
    if point.time_unit < 1e4 * horizon.guess:
        return None
    return Halt(
        "stalled",
        f"The horizon grew from {horizon.guess:g} to {point.time_unit:.3g}, so a longer one seems "
        "always better. Give Free an upper bound, charge for time, or raise its guess.",
    )
