"""Finding a first solution from no guess: one sequence of strategies, cheapest first."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import attrs
import numpy as np

from .._controls import wander
from .._curve import Curve, subdivide
from . import newton, sweeps
from .continuation import descend, loose
from .newton import Solved
from .system import Iterate, System
from .watch import Watch

Attempt = Callable[[System, Iterate], Solved | None]


def at_rest(system: System) -> Iterate:
    """The state stays where it starts, and the costate is the terminal cost's gradient there."""
    model = system.model
    slope = model._terminal(model.initial_state).jacobian[0]
    y = np.concatenate([model.initial_state, np.where(np.isfinite(slope), slope, 0.0)])
    return system.sample(lambda t: np.zeros((*t.shape, 1)) + y)


def _constant(system: System, attempt: Attempt) -> Solved | None:
    return attempt(system, at_rest(system))


def _uncontrolled(system: System) -> sweeps.Sweep:
    times = sweeps.grid(system)
    return sweeps.simulate(system.model, times, np.tile(system.model.centre, (len(times), 1)))


def _forward_sweep(system: System, attempt: Attempt) -> Solved | None:
    return attempt(system, sweeps.with_adjoint(system, _uncontrolled(system)))


def _horizon_continuation(system: System, attempt: Attempt) -> Solved | None:
    """Solve on an eighth of the horizon, then stretch the solution to twice its length, thrice."""
    if system.model.states > system.model.problem.initial_state.size:
        return None  # A free horizon is an unknown already.
    solved = None
    for share in (1 / 8, 1 / 4, 1 / 2, 1):
        model = attrs.evolve(system.model, span=share * system.model.span)
        part = attrs.evolve(system, model=model, mesh=share * system.mesh)
        stretched = solved.point.iterate if solved else at_rest(part)
        solved = None
        if system.lifted is None:
            swept = sweeps.with_costate(part, Curve.linear(part.mesh, stretched.nodes))
            solved = attempt(part, swept)
        solved = solved or attempt(part, stretched)
        if solved is None:
            break
    return solved


def _riccati(system: System, attempt: Attempt) -> Solved | None:
    regulated = sweeps.regulate(system.model, _uncontrolled(system))
    return attempt(system, sweeps.with_adjoint(system, regulated))


def _larger_delta(system: System, attempt: Attempt) -> Solved | None:
    if system.smoother.delta == 0:
        return None
    delta = max(100 * system.smoother.delta, system.model.scales.cost / system.model.span)
    return _constant(system.at_delta(delta), attempt)


def _finer(system: System, pieces: int) -> System:
    if len(system.steps) > 200:
        return system
    return attrs.evolve(system, mesh=subdivide(system.mesh, np.full(len(system.steps), pieces)))


def _finer_mesh(system: System, attempt: Attempt) -> Solved | None:
    finer = _finer(system, 5)
    return _constant(finer, attempt) or _forward_sweep(finer, attempt)


def _random_controls(system: System, attempt: Attempt) -> Solved | None:
    finer, model, random = _finer(system, 2), system.model, np.random.default_rng(0)
    times = sweeps.grid(finer)
    for _ in range(3):
        controls = wander(model.controls, model.scales.control, random)(times / model.span)
        swept = sweeps.with_adjoint(finer, sweeps.simulate(model, times, controls))
        if solved := attempt(finer, swept):
            return solved
    return None


STRATEGIES = {
    "constant": _constant,
    "forward sweep": _forward_sweep,
    "larger delta": _larger_delta,
    "horizon continuation": _horizon_continuation,
    "riccati": _riccati,
    "finer mesh": _finer_mesh,
    "random controls": _random_controls,
}


def cold_start(system: System, target: float, watch: Watch, tried: list[str]) -> Solved | None:
    """Try the strategies in turn, adding their names to `tried`. None if all fail."""

    def attempt(system: System, start: Iterate) -> Solved | None:
        return newton.solve(system, start, loose(system, target), watch, cold=True)

    for name, strategy in STRATEGIES.items():
        tried.append(name)
        with suppress(np.linalg.LinAlgError):
            if solved := strategy(system, attempt):
                return descend(solved, system.smoother.delta, target, watch)
    return None
