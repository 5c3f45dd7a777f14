"""Finding a first solution from no guess: one sequence of strategies, cheapest first."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

import attrs
import numpy as np

from ..._base.curve import Curve, subdivide
from ..._model.model import assemble
from ..._model.scales import measure_scales
from ..._statement.geometry import wander
from ..equations.point import Point
from ..equations.system import Iterate, System
from ..newton import iteration as newton
from ..newton.continuation import descend, loose
from ..newton.damping import Effort
from ..newton.iteration import Solved
from ..state import Watch
from . import sweeps

Attempt = Callable[..., Solved | None]
Strategy = Callable[[System, Attempt], Solved | None]

# A sweep is no start if a state grows by this factor, or if this much of it is lost on the mesh.
_RUNAWAY, _UNFOLLOWED = 1e4, 100.0
_RANDOM_TRIES = 3
_HORIZON_FACTORS = (2.0, 1.0, 4.0, 0.5)


def at_rest(system: System) -> Iterate:
    """The state stays where it starts, and the costate is the terminal cost's gradient there."""
    model = system.model
    slope = model._terminal(model.initial_state).jacobian[0]
    y = np.concatenate([model.initial_state, np.where(np.isfinite(slope), slope, 0.0)])
    return system.sample(lambda t: np.zeros((*t.shape, 1)) + y)


def _along(system: System, sweep: sweeps.Sweep) -> tuple[System, Iterate]:
    """The start that follows `sweep`. The scales, and δ with them, grow to what the sweep shows."""
    model, (times, _, controls) = system.model, sweep
    path, weights = sweeps.adjoint(model, sweep), np.gradient(times)
    seen = measure_scales(
        model._formulas, model.scales, path(times), controls, times, weights, model._constants, 1.0
    )
    system = system.with_scales(seen).at_delta(
        system.smoother.delta * seen.cost / model.scales.cost
    )
    return system, system.sample(path, Curve.linear(times, controls))


def _constant(system: System, attempt: Attempt) -> Solved | None:
    """Best for holding a state steady, and it costs nothing to make. So it gets a brief try."""
    return attempt(system, at_rest(system), newton.BRIEF)


def _uncontrolled(system: System) -> sweeps.Sweep:
    times = sweeps.grid(system)
    return sweeps.simulate(system.model, times, np.tile(system.model.centre, (len(times), 1)))


def _from_sweep(system: System, sweep: sweeps.Sweep, attempt: Attempt) -> Solved | None:
    if _runs_away(system, sweep):
        return None
    system, start = _along(system, sweep)
    followed = Point(system, start).violation < _UNFOLLOWED
    return attempt(system, start, newton.SWEPT) if followed else None


def _runs_away(system: System, sweep: sweeps.Sweep) -> bool:
    """Whether the dynamics are unstable along it. A state that starts at zero gives no measure."""
    start = system.model.initial_state
    bound = _RUNAWAY * np.maximum(np.abs(start), system.model.scales.state)
    return bool((np.abs(sweep.states) > bound)[:, start != 0].any())


def _forward_sweep(system: System, attempt: Attempt) -> Solved | None:
    return _from_sweep(system, _uncontrolled(system), attempt)


def _straight(system: System) -> sweeps.Sweep:
    """From the start to the nearest state that meets the linearised terminal constraints."""
    model, times = system.model, sweeps.grid(system)
    end, sizes = model._terminal(model.initial_state), model.scales.state.copy()
    sizes[model.problem.initial_state.size :] = 0.0
    rows = np.nan_to_num(end.jacobian[1:]) * sizes / model.scales.targets[:, None]
    move = sizes * np.linalg.lstsq(rows, -np.nan_to_num(end.values[1:]) / model.scales.targets)[0]
    states = model.initial_state + np.outer(times / model.span, move)
    return sweeps.Sweep(times, states, np.tile(model.centre, (len(times), 1)))


def _straight_line(system: System, attempt: Attempt) -> Solved | None:
    sweep = _straight(system)
    still = Curve.linear(sweep.times, np.hstack([sweep.states, 0 * sweep.states]))
    return attempt(system, system.sample(still))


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
    free = _uncontrolled(system)
    around = _straight(system) if _runs_away(system, free) else free
    return _from_sweep(system, sweeps.regulate(system.model, around), attempt)


def _larger_delta(system: System, attempt: Attempt) -> Solved | None:
    model, delta = system.model, system.smoother.delta
    easier = system.at_delta(delta and max(30 * delta, model.scales.cost / model.span))
    return attempt(easier, at_rest(easier))


def _finer(system: System, pieces: int) -> System:
    if len(system.steps) > 200:
        return system
    return attrs.evolve(system, mesh=subdivide(system.mesh, np.full(len(system.steps), pieces)))


def _finer_mesh(system: System, attempt: Attempt) -> Solved | None:
    finer = _finer(system, 5)
    return attempt(finer, at_rest(finer)) or _forward_sweep(finer, attempt)


def _random_controls(system: System, attempt: Attempt, seed: int) -> Solved | None:
    """These break symmetries, and try other horizons if that is free."""
    system, model = _finer(system, 2), system.model
    if model._formulas.bounds:
        guess = model.initial_state[-1] * _HORIZON_FACTORS[seed % len(_HORIZON_FACTORS)]
        model = attrs.evolve(
            assemble(model.problem, model._formulas, None, guess), delta=model.delta
        )
        system = attrs.evolve(system, model=model)
    times, random = sweeps.grid(system), np.random.default_rng(seed)
    controls = wander(model.controls, model.scales.control, random)(times / model.span)
    sweep = sweeps.simulate(model, times, controls)
    held = Curve.linear(times, np.hstack([_straight(system).states, 0 * sweep.states]))
    if _runs_away(system, sweep):
        return attempt(system, system.sample(held, Curve.linear(times, controls)))
    return _from_sweep(system, sweep, attempt)


def random_strategies(seeds: Iterable[int]) -> dict[str, Strategy]:
    """A start from random controls for each seed."""
    return {f"random controls {seed}": partial(_random_controls, seed=seed) for seed in seeds}


STRATEGIES: dict[str, Strategy] = {
    "constant": _constant,
    "forward sweep": _forward_sweep,
    "straight line": _straight_line,
    "larger delta": _larger_delta,
    "horizon continuation": _horizon_continuation,
    "riccati": _riccati,
    "finer mesh": _finer_mesh,
    **random_strategies(range(_RANDOM_TRIES)),
}


def cold_start(
    system: System, strategies: dict[str, Strategy], target: float, watch: Watch, tried: list[str]
) -> Solved | None:
    """Try the strategies in turn, adding their names to `tried`. None if all fail."""

    def attempt(system: System, start: Iterate, effort: Effort = newton.COLD) -> Solved | None:
        return newton.solve(system, start, loose(system, target), watch, effort)

    for name, strategy in strategies.items():
        tried.append(name)
        with suppress(np.linalg.LinAlgError):
            if solved := strategy(system, attempt):
                # A barrier's δ is going down anyway. Any other is the user's choice of a start.
                wanted = np.inf if system.lifted else system.smoother.delta
                return descend(solved, wanted, target, watch)
    return None
