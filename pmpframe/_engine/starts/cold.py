"""The solver's own starts, cheapest first. Each mode decides which of them to try."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import cast

import attrs
import numpy as np

from ..._base.arguments import Array
from ..._base.curve import subdivide
from ..._form.arc import Chain
from ..._model.model import Model, assemble
from ..._protocols.step import Iterate
from ..._protocols.strategy import Launch, Start
from ..._statement.geometry import wander
from .. import options
from ..equations.point import point_at
from ..equations.system import ArcSystem, System
from ..solving.adapting import loose
from ..solving.fixed import solve_fixed
from ..state import Rescue
from . import sweeps
from .assistance import with_assistance
from .launch import Launched, Launcher
from .steering import straight
from .sweeps import Sweep

_RANDOM_STARTS = 3
# Random starts take a choice that is a factor times these in turn, and move others by about this
# share of their size.
_FACTORS, _SCATTER = (3.0, 1.0, 10.0, 300.0), 0.5
# An interval stands for so many of the integrator's steps. The chain gets from the second number of
# intervals to the third, but no more than the last over the squared number of states.
_STEPS_PER_INTERVAL, _DENSITY, _MAX_INTERVALS, _MAX_SIZE = 4.0, 36, 100, 10_000
# A second start wins if it is lower by this share of δ.
_RIVAL_MARGIN = 0.03
# An arc's mesh is made finer by these factors, unless it has more intervals than the last.
_FINER, _FINER_AT_RANDOM, _FINE_INTERVALS = 5, 2, 200


@attrs.frozen(eq=False, repr=False)
class _Own:
    """A `Start` that is a function of the launch and its system."""

    name: str
    _function: Callable[[Launcher, System], Launched | None]

    def run(self, launch: Launch) -> Launched | None:
        own = cast(Launcher, launch)
        return self._function(own, own.system)


def _constant(launch: Launcher, system: System) -> Launched | None:
    """Best for holding a state steady, and it costs nothing to make. So it gets a brief try."""
    effort = options.BRIEF_TO_TARGET if system.has_targets else options.BRIEF
    return launch.attempt(system, sweeps.at_rest(system), effort)


def _forward_sweep(launch: Launcher, system: System) -> Launched | None:
    found = _swept(launch, system.fenced())
    return found and _or_straighter(launch, found)


def _swept(launch: Launcher, system: System) -> Launched | None:
    swept = sweeps.under(system, sweeps.centred)
    if launch.adapts and not sweeps.runs_away(system, swept):
        system = system.with_arcs(map(_resolving, system.arcs, swept))
        swept = sweeps.under(system, sweeps.centred, swept)
    return launch.from_sweeps(system, swept)


def _resolving(system: ArcSystem, sweep: Sweep) -> ArcSystem:
    """`system` with a mesh about as fine as the integrator's steps were."""
    taken = np.interp(system.mesh, sweep.steps, np.arange(len(sweep.steps)))
    pieces = np.diff(taken) / _STEPS_PER_INTERVAL
    pieces *= min(_most_intervals(system) / max(pieces.sum(), 1.0), 1.0)
    return _dense(system.on(subdivide(system.mesh, np.maximum(np.rint(pieces), 1).astype(int))))


def _most_intervals(system: ArcSystem) -> float:
    return min(_MAX_INTERVALS, _MAX_SIZE / system.model.states**2) / system.model.arc.count


def _dense(system: ArcSystem) -> ArcSystem:
    """`system` with no interval so long that the optimum could gain much from its error."""
    density = min(_DENSITY / system.model.arc.count, _most_intervals(system))
    pieces = np.ceil(density * system.steps / system.model.span - 0.01).astype(int)
    return system.on(subdivide(system.mesh, np.maximum(pieces, 1)))


def _straight_line(launch: Launcher, system: System) -> Launched | None:
    system = system.fenced()
    if launch.adapts:
        system = system.with_arcs(map(_dense, system.arcs))
    return launch.attempt(system, _along_lines(system))


def _assisted(launch: Launcher, system: System) -> Launched | None:
    """While virtual controls are cheap, the states head for the targets and for the least cost."""
    if not launch.adapts:
        return None
    launch.state.spent[Rescue.ASSISTANCE] += 1
    system = system.with_arcs(map(_dense, system.fenced().arcs))
    solved = with_assistance(launch.state, point_at(system, _along_lines(system)), launch.tolerance)
    return solved and Launched(solved)


def _along_lines(system: System) -> Iterate:
    lines = straight(system)
    return sweeps.following(system, list(map(sweeps.path_of, lines)), lines)


def _or_straighter(launch: Launcher, found: Launched) -> Launched:
    """There are often several ways to a target. This is the straight one, if that is the better."""
    point = found.solved.point
    if not (launch.adapts and (system := point.system).has_targets):
        return found
    start = point_at(system, _along_lines(system))
    other = solve_fixed(launch.state, start, loose(system, 0.0), options.RIVAL).solved
    if other is None or other.point.action()[0] > point.action()[0] - _RIVAL_MARGIN * system.level:
        return found
    launch.state.tried.append("straight line")
    return Launched(other)


def _finer(system: System, pieces: int) -> System:
    is_fine = system.intervals > _FINE_INTERVALS * len(system.arcs)
    return system if is_fine else system.subdivided(pieces)


def _finer_mesh(launch: Launcher, system: System) -> Launched | None:
    finer = _finer(system.fenced(), _FINER)
    return launch.attempt(finer, sweeps.at_rest(finer)) or _swept(launch, finer)


def _random_controls(seed: int, launch: Launcher, system: System) -> Launched | None:
    """These break symmetries, and try other choices too."""
    system = _with_other_choices(_finer(system.fenced(), _FINER_AT_RANDOM), seed)
    random = np.random.default_rng(seed)

    def controls(model: Model, times: Array) -> Array:
        return wander(model.controls, model.scales.control, random)(times / model.span)

    swept = sweeps.under(system, controls)
    if sweeps.runs_away(system, swept):
        lines = list(map(sweeps.path_of, straight(system)))
        return launch.attempt(system, sweeps.following(system, lines, swept))
    return launch.from_sweeps(system, swept)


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


def at_random(seed: int) -> Start:
    """The start from random controls with this seed."""
    return _Own(f"random controls {seed}", partial(_random_controls, seed))


ASSISTED = _Own("virtual controls", _assisted)
STARTS: tuple[Start, ...] = (
    _Own("constant", _constant),
    _Own("forward sweep", _forward_sweep),
    _Own("straight line", _straight_line),
    ASSISTED,
    _Own("finer mesh", _finer_mesh),
    *map(at_random, range(_RANDOM_STARTS)),
)
