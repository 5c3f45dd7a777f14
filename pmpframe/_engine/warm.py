"""Starting from an earlier solution or from a user's guess."""

from __future__ import annotations

from functools import partial

import attrs
import numpy as np

from .._arguments import Array
from .._controls import confine
from .._curve import Curve, interpolate
from .._errors import ProblemError
from .._guess import Guess, tabulated
from .._problem import Free
from .._solution import Solution
from . import newton, sweeps
from .continuation import follow, loose
from .control import matching_control
from .newton import Solved
from .system import Iterate, System
from .watch import Watch

# A large barrier would pull the controls away from the guess before Newton could use it.
_GUESS_DELTAS = (1e-2, 1.0)


def resume(origin: System, old: Solution, target: float, most: int, watch: Watch) -> Solved | None:
    """Solve from `old`, on its mesh and with its δ and bundle as far as they fit."""
    model, own = origin.model, old._trajectory
    d, given, controls = model.states, model.problem.initial_state.size, model.controls
    if (own.states, old.controls.size) != (given, controls.size):
        raise ProblemError(
            f"The guess has {own.states} states and {old.controls.size} controls, but the problem "
            f"has {given} and {controls.size}. Use a solution of a like problem, or a Guess."
        )
    stretch, system = own.path.mesh[-1] / model.span, origin
    if own.order == origin.scheme.order and len(own.path.mesh) - 1 <= most:
        system = attrs.evolve(system, mesh=np.append(own.path.mesh[:-1] / stretch, model.span))
    alike = own.smoother == type(origin.smoother).__name__
    if alike and own.delta:
        system = system.at_delta(own.delta)
    if alike and own.bundle is not None and _admissible(origin, own.bundle):
        system = system.with_smoother(system.smoother.with_bundle(own.bundle))  # type: ignore[attr-defined]

    def path(t: Array) -> Array:
        y, found = np.zeros((*t.shape, 2 * d)), own.path(t * stretch)
        half = found.shape[-1] // 2
        shared = min(half, d)
        y[..., :shared], y[..., d : d + shared] = (
            found[..., :shared],
            found[..., half:][..., :shared],
        )
        if d > given:
            y[..., given] = _inside(model.problem.horizon, old.horizon, model.initial_state[-1])
        return y

    multipliers = old.multipliers if old.multipliers.shape == model.scales.targets.shape else None
    inner = None
    if alike and own.inner is not None and origin.lifted is not None:
        a = own.control(own.stage_times)
        fresh = origin.lifted.lift(model, model.initial_state[None], a[:1], np.zeros(1))
        if fresh.shape[1] == own.inner.shape[1] and _admissible(origin, a):
            inner = partial(interpolate, own.stage_times / stretch, own.inner)
    start = system.sample(path, lambda t: own.control(t * stretch), multipliers, inner)
    return follow(system, start, system.smoother.delta, target, watch)


def _admissible(system: System, a: Array) -> bool:
    model = system.model
    return bool((np.abs(confine(model.controls, a) - a) <= 1e-7 * model.scales.control).all())


def _inside(horizon: float | Free, wanted: float, otherwise: float) -> float:
    assert isinstance(horizon, Free)
    return wanted if horizon.lower < wanted < horizon.upper else otherwise


def from_guess(origin: System, guess: Guess, target: float, watch: Watch) -> Solved | None:
    """Solve from a user's guess."""
    for factor in _GUESS_DELTAS if origin.lifted else (1.0,):
        system = origin.at_delta(factor * origin.smoother.delta)
        start = _iterate(system, guess)
        if solved := newton.solve(system, start, loose(system, target), watch, cold=True):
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
        return sweeps.with_adjoint(system, sweeps.Sweep(times, x, a))
    return system.sample(Curve.linear(times, np.hstack([x, p])), Curve.linear(times, a))
