"""Starting from an earlier solution or from a user's guess."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import attrs
import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve, interpolate
from ..._base.errors import ProblemError
from ..._model.model import Model
from ..._model.resolution import break_times, with_nodes
from ..._protocols.components import Bundled, missing_members
from ..._results.solution import Solution
from ..._statement.controls import FiniteSet
from ..._statement.geometry import confine
from ..._statement.guess import Guess, tabulated
from ..._statement.problem import Free
from ..accuracy.control_curve import matching_control
from ..equations.system import Iterate, System
from ..newton import iteration as newton
from ..newton.continuation import loose
from ..newton.damping import Effort, Overreach
from ..newton.iteration import Solved
from ..state import Watch
from . import sweeps

# A large barrier would pull the controls away from the guess before Newton could use it.
_GUESS_DELTAS = (1e-2, 1.0)
# If the old δ and mesh need more than this, the first ones are quicker.
_NEARBY = Effort(steps=12, cuts=1, warm=True)
# A step that would carry a control across its whole range is moving a switch. At a small δ that
# takes a Newton step for every few stages passed, so δ is raised by this times the step's size.
_WHOLE_RANGE, _RETREAT = 2.0, 10.0
# Beyond this share of the first δ, the first mesh is the quicker start.
_MOST_RETREAT = 0.03


def require_alike(model: Model, old: Solution) -> None:
    """Raise `ProblemError` unless `old` can be a guess for this model."""
    sizes = model.problem.initial_state.size, model.controls.size
    if (old._trajectory.states, old.controls.size) != sizes:
        raise ProblemError(
            f"The guess has {old._trajectory.states} states and {old.controls.size} controls, but "
            f"the problem has {sizes[0]} and {sizes[1]}. Use a like solution, or a Guess."
        )


def resume(origin: System, old: Solution, target: float, most: int, watch: Watch) -> Solved | None:
    """Solve on the mesh of `old`, with its δ and bundle, or near them. None if that fails."""
    model, own = origin.model, old._trajectory
    if own.order != origin.scheme.order or len(own.path.mesh) - 1 > most:
        return None
    stretch, inner = own.path.mesh[-1] / model.span, None
    mesh, breaks = (
        np.append(_thinned(old)[:-1] / stretch, model.span),
        break_times(model, own.order),
    )
    system = attrs.evolve(origin, mesh=with_nodes(mesh, breaks))
    if len(system.steps) > most:
        return None
    if own.smoother == type(origin.smoother).__name__:
        system = _with_bundle(system, old).at_delta(own.delta)
        if own.inner is not None and _same_rows(model, old):
            inner = partial(interpolate, own.stage_times / stretch, own.inner)
    effort = _NEARBY if inner is None else _NEARBY._replace(reach=_WHOLE_RANGE)
    try:
        return newton.solve(system, _following(system, old, inner), target, watch, effort)
    except Overreach as far:
        delta = _RETREAT * far.size * own.delta
    if delta > _MOST_RETREAT * origin.smoother.delta:
        return None
    mesh = with_nodes(np.append(mesh[:-1:2], model.span), breaks)
    system = attrs.evolve(system, mesh=mesh).at_delta(delta)
    start = _following(system, old, inner)
    return newton.solve(system, start, loose(system, target), watch, _NEARBY)


def from_solution(origin: System, old: Solution, target: float, watch: Watch) -> Solved | None:
    """Solve on the first mesh, with only the trajectories and the bundle of `old`."""
    return _from(_with_bundle(origin, old), partial(_following, old=old), target, watch)


def _thinned(old: Solution) -> Array:
    """The old mesh, less nodes that earlier solves in a chain needed and the last did not."""
    mesh, history = old._trajectory.path.mesh, old.history
    if (
        len(history) < 2
        or "guess" not in history[0].strategies
        or len(history[-1].mesh) != len(mesh)
    ):
        return mesh
    errors, steps = history[-1].time_errors, np.diff(mesh)
    merged = (errors[:-1] + errors[1:]) * 2.0 ** (old._trajectory.order + 1)
    idle = (merged < 0.1 * errors.mean()) & (steps[:-1] + steps[1:] < mesh[-1] / 12)
    idle[len(history) % 2 :: 2] = False
    return mesh[np.concatenate([[True], ~idle, [True]])]


def _with_bundle(system: System, old: Solution) -> System:
    bundle, model = old._trajectory.bundle, system.model
    if (
        bundle is None
        or missing_members(system.smoother, Bundled)
        or not _admissible(model, bundle)
    ):
        return system
    if isinstance(model.controls, FiniteSet) and len(bundle) <= len(
        cast(Bundled, system.smoother).bundle
    ):
        return system
    return system.with_smoother(cast(Bundled, system.smoother).with_bundle(bundle))


def _admissible(model: Model, a: Array) -> bool:
    return bool((np.abs(confine(model.controls, a) - a) <= 1e-7 * model.scales.control).all())


def _same_rows(model: Model, old: Solution) -> bool:
    """Whether the old lifted unknowns are laid out as this model's, and lie in its control set."""
    own, program = old._trajectory, model.program
    assert own.inner is not None
    width = model.controls.size + program.kinks + 3 * len(program.give)
    return own.inner.shape[1] == width and (
        old.controls is model.controls or _admissible(model, own.control(own.stage_times))
    )


def _following(system: System, old: Solution, inner: Any = None) -> Iterate:
    """The iterate along `old`, stretched to this horizon."""
    model, own = system.model, old._trajectory
    d, given, horizon = model.states, own.states, model.problem.horizon
    stretch = own.path.mesh[-1] / model.span

    def path(t: Array) -> Array:
        y = own.path(t * stretch)
        if y.shape[-1] != 2 * d:  # One of the two horizons is free, and the other is not.
            found, y = y, np.zeros((*t.shape, 2 * d))
            y[..., :given] = found[..., :given]
            y[..., d : d + given] = found[..., found.shape[-1] // 2 :][..., :given]
        if isinstance(horizon, Free):
            inside = horizon.lower < old.horizon < horizon.upper
            y[..., given] = old.horizon if inside else model.initial_state[-1]
        return y

    multipliers = old.multipliers if old.multipliers.shape == model.scales.targets.shape else None
    return system.sample(path, lambda t: own.control(t * stretch), multipliers, inner)


def from_guess(origin: System, guess: Guess, target: float, watch: Watch) -> Solved | None:
    """Solve from a user's guess."""
    return _from(origin, partial(_iterate, guess=guess), target, watch)


def _from(
    origin: System, make: Callable[[System], Iterate], target: float, watch: Watch
) -> Solved | None:
    for factor in _GUESS_DELTAS if origin.lifted else (1.0,):
        system = origin.at_delta(factor * origin.smoother.delta)
        start = make(system)
        if solved := newton.solve(system, start, loose(system, target), watch, newton.COLD):
            return solved
    return None


def _iterate(system: System, guess: Guess) -> Iterate:
    model, times = system.model, sweeps.grid(system)
    given, free = (
        model.problem.initial_state.size,
        model.initial_state[model.problem.initial_state.size :],
    )
    clock = times * free[0] if free.size else times
    x, p = (tabulated(guess, part, clock, given) for part in ("state", "costate"))
    a = tabulated(guess, "control", clock, model.controls.size)
    centre = np.tile(model.centre, (len(times), 1))
    if x is not None:
        x = np.hstack([x, np.tile(free, (len(times), 1))])
    if p is not None:
        p = np.hstack([p, np.zeros((len(times), free.size))])
    if x is None and a is None and p is not None:
        swept = sweeps.with_costate(system, Curve.linear(times, np.hstack([0 * p, p])))
        x = interpolate(system.mesh, swept.nodes[:, : model.states], times)
    if x is None:
        a = centre if a is None else np.clip(a, model.controls.lower, model.controls.upper)
        x = sweeps.simulate(model, times, a).states
    if a is None:
        a = matching_control(model, x, times, np.gradient(x, times, axis=0), centre)
    if p is None:
        return system.sample(
            sweeps.adjoint(model, sweeps.Sweep(times, x, a)), Curve.linear(times, a)
        )
    return system.sample(Curve.linear(times, np.hstack([x, p])), Curve.linear(times, a))
