"""Finding a first solution from no guess: one sequence of strategies, cheapest first."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import interpolate, subdivide
from ..._form.arc import Chain
from ..._model.model import Model, assemble
from ..._statement.geometry import wander
from ..equations.point import Point, Solved
from ..equations.system import ArcSystem, Iterate, System
from ..newton import iteration as newton
from ..newton.continuation import descend, loose
from ..newton.damping import Effort
from ..state import State
from . import sweeps
from .steering import regulate, straight
from .sweeps import Sweep

Attempt = Callable[..., Solved | None]
Strategy = Callable[[System, Attempt], Solved | None]

# A sweep is no start if this much of it is lost on the mesh.
_UNFOLLOWED = 100.0
_RANDOM_TRIES = 3
_CUTS_TO_TARGETS = 2
# Random starts take a choice that is a factor times these in turn, and move others by about this
# share of their size.
_FACTORS, _SCATTER = (3.0, 1.0, 10.0, 300.0), 0.5
# The scaled curvature that holds a duration.
_HELD = 1e9
_SHARES_OF_SPAN = (1 / 8, 1 / 4, 1 / 2, 1)
_LARGER_DELTA = 30.0
# An interval stands for so many of the integrator's steps. The chain gets from the second number of
# intervals to the third, but no more than the last over the squared number of states.
_STEPS_PER_INTERVAL, _DENSITY, _MOST_RESOLVING, _AFFORDABLE = 4.0, 36, 100, 10_000
# With no target to be reached gradually, δ starts this much lower. A large one would drag the
# trajectory towards the middle control, and leave kinks in it that no later step can undo.
_NO_TARGETS = 0.01
# The effort for a second start. It wins if it is lower by this share of δ.
_RIVAL, _CLEARLY = newton.WARM._replace(steps=0, careful=60), 0.03
# An arc's mesh is made finer by these factors, unless it has more intervals than the last.
_FINER, _FINER_AT_RANDOM, _FINE_ALREADY = 5, 2, 200


def at_rest(system: System) -> Iterate:
    """The state stays where it starts, and the costate is the terminal cost's gradient there."""
    found, costate = [], np.zeros(0)
    for arc in reversed(system.arcs):
        costate = sweeps.end_costate(arc.model, arc.model.initial_state, costate)
        y = np.concatenate([arc.model.initial_state, costate])
        found.append(arc.sample(partial(_held, y)))
    return tuple(found[::-1])


def _held(y: Array, t: Array) -> Array:
    return np.zeros((*t.shape, 1)) + y


def _constant(system: System, attempt: Attempt) -> Solved | None:
    """Best for holding a state steady, and it costs nothing to make. So it gets a brief try."""
    # To a target there are often several ways, and a start that struggles seldom takes the best.
    effort = newton.BRIEF._replace(cuts=_CUTS_TO_TARGETS) if _has_targets(system) else newton.BRIEF
    return attempt(system, at_rest(system), effort)


def _from_sweeps(system: System, swept: Sequence[Sweep], attempt: Attempt) -> Solved | None:
    """The scales, and δ with them, grow to what the sweeps show."""
    if sweeps.runs_away(system, swept):
        return None
    paths = sweeps.adjoint(system.models, swept)
    seen = sweeps.measured(system, paths, swept)
    system = system.with_scales(seen).refined(seen[0].cost / system.cost)
    if system.tactics.follows_cost and not _has_targets(system):
        system = system.refined(_NO_TARGETS)
    start = sweeps.following(system, paths, swept)
    followed = system.tactics.follows_cost or Point(system, start).violation < _UNFOLLOWED
    return attempt(system, start, newton.SWEPT) if followed else None


def _has_targets(system: System) -> bool:
    return any(model.arc.junction.targets for model in system.models)


def _forward_sweep(system: System, attempt: Attempt) -> Solved | None:
    swept = sweeps.under(system, sweeps.centred)
    if system.tactics.follows_cost and not sweeps.runs_away(system, swept):
        system = system.with_arcs(map(_resolving, system.arcs, swept))
        swept = sweeps.under(system, sweeps.centred)
    return _from_sweeps(system, swept, attempt)


def _resolving(system: ArcSystem, sweep: Sweep) -> ArcSystem:
    """`system` with a mesh about as fine as the integrator's steps were."""
    taken = np.interp(system.mesh, sweep.steps, np.arange(len(sweep.steps)))
    pieces = np.diff(taken) / _STEPS_PER_INTERVAL
    pieces *= min(_most_intervals(system) / max(pieces.sum(), 1.0), 1.0)
    return _dense(system.on(subdivide(system.mesh, np.maximum(np.rint(pieces), 1).astype(int))))


def _most_intervals(system: ArcSystem) -> float:
    return min(_MOST_RESOLVING, _AFFORDABLE / system.model.states**2) / system.model.arc.count


def _dense(system: ArcSystem) -> ArcSystem:
    """`system` with no interval so long that the optimum could gain much from its error."""
    density = min(_DENSITY / system.model.arc.count, _most_intervals(system))
    pieces = np.ceil(density * system.steps / system.model.span - 0.01).astype(int)
    return system.on(subdivide(system.mesh, np.maximum(pieces, 1)))


def _straight_line(system: System, attempt: Attempt) -> Solved | None:
    if system.tactics.follows_cost:
        system = system.with_arcs(map(_dense, system.arcs))
    return attempt(system, _along_lines(system))


def _along_lines(system: System) -> Iterate:
    lines = straight(system)
    return sweeps.following(system, list(map(sweeps.path_of, lines)), lines)


def _or_straighter(state: State, solved: Solved) -> Solved:
    """There are often several ways to a target. This is the straight one, if that is the better."""
    system = solved.point.system
    if not (system.tactics.follows_cost and _has_targets(system)):
        return solved
    other = newton.solve(state, system, _along_lines(system), loose(system, 0.0), _RIVAL)
    if other is None or other.point.system is not system:
        return solved
    if other.point.action()[0] > solved.point.action()[0] - _CLEARLY * system.level:
        return solved
    state.tried.append("straight line")
    return other


def _horizon_continuation(system: System, attempt: Attempt) -> Solved | None:
    """Solve on an eighth of every span, then stretch the solution to twice its length, thrice."""
    if any(model.arc.factors for model in system.models):
        return None  # The solver stretches time already.
    solved = None
    for share in _SHARES_OF_SPAN:
        part = system.with_arcs(
            arc.with_model(span=share * arc.model.span).on(share * arc.mesh) for arc in system.arcs
        )
        stretched = solved.point.iterate if solved else at_rest(part)
        solved = attempt(part, _steered(part, stretched)) if system.tactics.costate_steers else None
        solved = solved or attempt(part, stretched)
        if solved is None:
            break
    return solved


def _steered(system: System, iterate: Iterate) -> Iterate:
    """The costates of `iterate`, with the states to which they lead."""
    costates = [
        interpolate(arc.mesh, arc.split(own.nodes)[0], sweeps.grid(arc))
        for arc, own in zip(system.arcs, iterate, strict=True)
    ]
    swept = sweeps.in_turn(
        system.models, lambda k, x: sweeps.steered(system.arcs[k], x, costates[k])
    )
    return sweeps.following(system, list(map(sweeps.path_of, swept, costates)), swept)


def _riccati(system: System, attempt: Attempt) -> Solved | None:
    free = sweeps.under(system, sweeps.centred)
    around = straight(system) if sweeps.runs_away(system, free) else free
    return _from_sweeps(system, regulate(system.models, around), attempt)


def _larger_delta(system: System, attempt: Attempt) -> Solved | None:
    easier = system.at_level(max(_LARGER_DELTA * system.level, system.cost))
    return attempt(easier, at_rest(easier))


def _finer(system: System, pieces: int) -> System:
    return (
        system if system.intervals > _FINE_ALREADY * len(system.arcs) else system.subdivided(pieces)
    )


def _finer_mesh(system: System, attempt: Attempt) -> Solved | None:
    finer = _finer(system, _FINER)
    return attempt(finer, at_rest(finer)) or _forward_sweep(finer, attempt)


def _random_controls(system: System, attempt: Attempt, seed: int) -> Solved | None:
    """These break symmetries, and try other choices too."""
    system = _with_other_choices(_finer(system, _FINER_AT_RANDOM), seed)
    random = np.random.default_rng(seed)

    def controls(model: Model, times: Array) -> Array:
        return wander(model.controls, model.scales.control, random)(times / model.span)

    if system.tactics.follows_cost and any(model.arc.factors for model in system.models):
        attempt = partial(_held_first, attempt)
    swept = sweeps.under(system, controls)
    if sweeps.runs_away(system, swept):
        lines = list(map(sweeps.path_of, straight(system)))
        return attempt(system, sweeps.following(system, lines, swept))
    return _from_sweeps(system, swept, attempt)


def _held_first(
    attempt: Attempt, system: System, start: Iterate, effort: Effort = newton.COLD
) -> Solved | None:
    """With the durations held, and then free. Shrinking one eases every miss at first."""

    def dragged(system: System, drag: float) -> System:
        return system.with_arcs(arc.with_model(drag=drag) for arc in system.arcs)

    if held := attempt(dragged(system, _HELD), start, effort):
        system, start = dragged(held.point.system, 0.0), held.point.iterate
    return attempt(system, start, effort)


def _with_other_choices(system: System, seed: int) -> System:
    models, random, guesses = system.models, np.random.default_rng([seed, 1]), []
    if not any(model.arc.choices for model in models):
        return system
    for model in models:
        x, factors = model.initial_state, model.arc.factors
        moved = x + _SCATTER * model.scales.state * random.normal(size=x.size)
        moved[factors] = x[factors] * _FACTORS[seed % len(_FACTORS)]
        guesses.append(moved[model.arc.given :])
    chain = Chain(
        models[0].initial_state[: models[0].arc.given], tuple(each.arc for each in models)
    )
    other = system.with_arcs(
        arc.with_model(initial_state=model.initial_state, scales=model.scales)
        for arc, model in zip(system.arcs, assemble(chain, None, guesses), strict=True)
    )
    return other.refined(other.cost / system.cost)


def random_strategies(seeds: Iterable[int]) -> dict[str, Strategy]:
    """A start from random controls for each seed."""
    return {f"random controls {seed}": partial(_random_controls, seed=seed) for seed in seeds}


_STRATEGIES: dict[str, Strategy] = {
    "constant": _constant,
    "forward sweep": _forward_sweep,
    "straight line": _straight_line,
    "larger delta": _larger_delta,
    "horizon continuation": _horizon_continuation,
    "riccati": _riccati,
    "finer mesh": _finer_mesh,
    **random_strategies(range(_RANDOM_TRIES)),
}

# Where feasibility can be restored, these add nothing.
_FOR_COSTATES = ("larger delta", "horizon continuation", "riccati")


def strategies_for(system: System) -> dict[str, Strategy]:
    """Those that are worth a try on this system, in order."""
    steers = system.tactics.costate_steers
    return {name: each for name, each in _STRATEGIES.items() if steers or name not in _FOR_COSTATES}


def cold_start(
    state: State, system: System, strategies: dict[str, Strategy], target: float
) -> Solved | None:
    """Try the strategies in turn, and note their names. None if all fail."""

    def attempt(system: System, start: Iterate, effort: Effort = newton.COLD) -> Solved | None:
        return newton.solve(state, system, start, loose(system, target), effort)

    for name, strategy in strategies.items():
        state.tried.append(name)
        with suppress(np.linalg.LinAlgError):
            if solved := strategy(system if strategy is _constant else system.fenced(), attempt):
                state.delicate |= strategy is not _constant and system.tactics.follows_cost
                solved = _or_straighter(state, solved) if strategy is _forward_sweep else solved
                wanted = np.inf if system.tactics.follows_cost else system.level
                return descend(state, solved, wanted, target)
    return None
