"""Starting from an earlier solution or from a user's guess."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve, interpolate
from ..._base.small import greatest
from ..._form.trajectory import Hint, Trajectory
from ..._model.model import Model
from ..._model.resolution import break_times, with_nodes
from ..._protocols.components import Bundled, missing_members
from ..._protocols.history import Iteration
from ..._protocols.step import ArcIterate, Iterate
from ..._statement.controls import FiniteSet
from ..._statement.geometry import confine
from .. import options
from ..accuracy.control_curve import matching_control
from ..equations.point import Solved, point_at
from ..equations.repeats import RepeatSystem
from ..equations.system import ArcSystem, System
from ..newton.iteration import Status
from ..solving.adapting import attempt, loose, solve
from ..state import State
from . import sweeps
from .keeping import from_guess

# A step that would carry a control across its whole range is moving a switch. At a small δ that
# takes a Newton step for every few stages passed, so δ is raised by this times the step's size.
_WHOLE_RANGE, _RETREAT_FACTOR = 2.0, 100.0
# But it is raised to no more than this share of the first δ, which might lead to another minimum.
_MAX_RETREAT = 0.1
# Two intervals are merged if the error of both would be under this share of the mean, and their
# length under this share of the span.
_MERGE_SHARE, _MAX_INTERVAL = 0.1, 1 / 12
# A solve is one of a series if it began with this share of the intervals that it ended with.
_INHERITED_SHARE = 0.6
# A guess keeps this share of a state's scale from its bounds, while δ is large.
_CLEAR = 1e-4
# A control counts as admissible within this share of its scale.
_CONTROL_TOLERANCE = 1e-7


class Earlier(NamedTuple):
    """A solution's trajectory on each arc, its value, and how it was reached."""

    trajectories: Sequence[Trajectory]
    value: float
    history: Sequence[Iteration]


def resume(state: State, old: Earlier, target: float) -> Solved | None:
    """Solve on the mesh of `old`, with its δ and bundle, or near them. None if that fails."""
    origin, owns, most = state.origin, old.trajectories, state.goal.max_intervals
    if (
        owns[0].order != origin.arcs[0].scheme.order
        or sum(len(own.path.mesh) - 1 for own in owns) > most
    ):
        return None
    meshes = [
        np.concatenate([mesh[:-1] / (mesh[-1] / arc.model.span), (arc.model.span,)])
        for arc, mesh in zip(origin.arcs, _thinned(old), strict=True)
    ]
    system = origin.with_arcs(map(_on, origin.arcs, meshes))
    if system.intervals > most:
        return None
    pairs = list(zip(system.arcs, owns, strict=True))
    alike = all(own.smoother == type(arc.smoother).__name__ for arc, own in pairs)
    if alike:
        system = system.with_arcs(
            _with_bundle(arc, own).refined(own.delta and own.delta / arc.smoother.delta)
            for arc, own in pairs
        )
    whole = alike and all(map(same_rows, system.arcs, owns))
    if alike and not whole:
        system = system.fenced()  # It may have had fences.
        whole = all(map(same_rows, system.arcs, owns))
    if whole:  # Without the penalty that it needed, it would be no solution.
        weight = max(state.weights.singular, *(own.singular_weight for own in owns))
        state.weights = state.weights._replace(singular=weight)
    effort = options.RESUMED._replace(max_first_size=_WHOLE_RANGE) if whole else options.RESUMED
    found = attempt(state, point_at(system, _following(owns, whole, system)), target, effort)
    if found.solved or not whole:
        return found.solved
    size = found.size if found.status is Status.TOO_FAR else _WHOLE_RANGE
    level = min(_RETREAT_FACTOR * size * system.level, _MAX_RETREAT * origin.level)
    halved = [np.append(mesh[:-1:2], mesh[-1]) for mesh in meshes]
    system = system.with_arcs(map(_on, system.arcs, halved)).at_level(max(level, system.level))
    start = _following(owns, whole, system)
    return solve(state, system, start, loose(system, target), options.RETREATED)


def from_solution(state: State, old: Earlier, target: float, own_mesh: bool) -> Solved | None:
    """Solve with only the trajectories and the bundle of `old`."""
    origin = state.origin.with_arcs(map(_with_bundle, state.origin.arcs, old.trajectories))
    return _from(state, origin, partial(_following, old.trajectories, False), target, own_mesh)


def _on(system: ArcSystem, mesh: Array) -> ArcSystem:
    return system.on(with_nodes(mesh, break_times(system.model, system.scheme.order)))


def _thinned(old: Earlier) -> list[Array]:
    """The old meshes, less nodes that earlier solves in a series needed and the last did not."""
    meshes, history = [own.path.mesh for own in old.trajectories], old.history
    ends = list(itertools.accumulate(len(mesh) - 1 for mesh in meshes))
    if (
        len(history) < 2
        or _INHERITED_SHARE * ends[-1] > history[0].intervals
        or history[-1].intervals != ends[-1]
    ):
        return meshes
    every, found = history[-1].time_errors, []
    for mesh, errors in zip(meshes, np.split(every, ends[:-1]), strict=True):
        steps, merged = (
            np.diff(mesh),
            (errors[:-1] + errors[1:]) * 2.0 ** (old.trajectories[0].order + 1),
        )
        idle = (merged < _MERGE_SHARE * every.mean()) & (
            steps[:-1] + steps[1:] < _MAX_INTERVAL * mesh[-1]
        )
        idle[len(history) % 2 :: 2] = False
        found.append(mesh[np.concatenate([[True], ~idle, [True]])])
    return found


def _with_bundle(system: ArcSystem, old: Trajectory) -> ArcSystem:
    bundle, model, smoother = old.bundle, system.model, cast(Bundled, system.smoother)
    if bundle is None or missing_members(smoother, Bundled) or not _admissible(model, bundle):
        return system
    if isinstance(model.controls, FiniteSet) and len(bundle) <= len(smoother.bundle):
        return system
    return system.with_smoother(smoother.with_bundle(bundle))


def _admissible(model: Model, a: Array) -> bool:
    outside = np.abs(confine(model.controls, a) - a)
    return greatest(outside / model.scales.control) <= _CONTROL_TOLERANCE


def same_rows(system: ArcSystem, old: Trajectory) -> bool:
    """Whether the old lifted unknowns are laid out as this system's, and lie in its control set."""
    model = system.model
    first = model.initial_state[None], model.centre[None], old.stage_times[:1]
    if old.inner is None or old.inner.shape[1] != system.smoothing.lift(model, *first).shape[1]:
        return False
    if len(old.events) != len(system.repeats) or not all(map(_fits, system.repeats, old.events)):
        return False
    return old.bundle is not None or _admissible(model, old.control(old.stage_times))


def _fits(system: RepeatSystem, inner: Array) -> bool:
    """The same for the unknowns at a repeat's events."""
    model = system.model
    first = model.initial_state[None], model.centre[None], system.times[:1]
    shape = len(system.times), system.smoothing.lift(model, *first).shape[1]
    return inner.shape == shape and _admissible(model, inner[:, : model.controls.size])


def _following(olds: Sequence[Trajectory], whole: bool, system: System) -> Iterate:
    return tuple(following(*pair, whole) for pair in zip(system.arcs, olds, strict=True))


def following(system: ArcSystem, old: Trajectory, whole: bool) -> ArcIterate:
    """The iterate along `old`, stretched to this span. If `whole`, along its `inner` too."""
    stretch, inner = old.path.mesh[-1] / system.model.span, None
    if whole and old.inner is not None:
        inner = partial(interpolate, old.stage_times / stretch, old.inner)
    curves = (lambda t: old.path(t * stretch)), (lambda t: old.control(t * stretch))
    return system.sample(*curves, old.multipliers, inner, old.events if whole else ())


def from_hints(state: State, hints: Sequence[Hint], target: float, own_mesh: bool) -> Solved | None:
    """Solve from a user's guess."""
    return _from(state, state.origin, partial(_hinted, hints), target, own_mesh)


def _from(
    state: State, origin: System, make: Callable[[System], Iterate], target: float, own_mesh: bool
) -> Solved | None:
    if state.strategy(origin).adaptive_scaling:
        return from_guess(state, make, target, own_mesh)
    return solve(state, origin, make(origin), loose(origin, target), options.COLD)


def _hinted(hints: Sequence[Hint], system: System) -> Iterate:
    costates = [
        None
        if hint.costate is None
        else _widened(hint.costate(sweeps.grid(arc)), np.zeros(arc.model.states))
        for arc, hint in zip(system.arcs, hints, strict=True)
    ]
    swept = sweeps.in_turn(
        system.models,
        lambda k, x: sweeps.held(
            system.models[k], _filled(system.arcs[k], hints[k], costates[k], x)
        ),
    )
    paths: list[Curve] = [
        own if given is None else sweeps.path_of(sweep, given)
        for own, sweep, given in zip(
            sweeps.adjoint(system.models, swept), swept, costates, strict=True
        )
    ]
    return sweeps.following(system, paths, swept)


def _widened(columns: Array, rest: Array) -> Array:
    """The first `columns` (k, j) of rows that are otherwise `rest` (d,)."""
    return np.hstack([columns, np.tile(rest[columns.shape[1] :], (len(columns), 1))])


def _filled(system: ArcSystem, hint: Hint, costates: Array | None, start: Array) -> sweeps.Sweep:
    """The states and controls of a hint, with whatever it leaves out made to fit."""
    model, times = system.model.averaged, sweeps.grid(system)
    a = sweeps.centred(model, times) if hint.control is None else hint.control(times)
    if hint.state is not None:
        told = hint.state(times)
    elif hint.control is None and costates is not None and not system.links:
        told = sweeps.steered(system, start, costates).states
    else:
        return sweeps.simulate(
            model, start, times, np.clip(a, model.controls.lower, model.controls.upper)
        )
    x, untold = _widened(told, start), slice(told.shape[1], model.arc.moving)
    if model.is_walled:  # A sketch that ends on a bound is read a hair before, where it is inside.
        room = (
            _CLEAR
            * model.penalty.clearance
            * np.minimum(model.scales.state, np.diff(model.room, axis=0)[0])
        )
        x[1:] = x[1:].clip(model.room[0] + room, model.room[1] - room)
    if hint.control is None:
        a = matching_control(model, x, times, np.gradient(x, times, axis=0)[:, : told.shape[1]], a)
    rates = np.nan_to_num(model.values(x, a, times)[0][:, untold])
    x[1:, untold] += np.cumsum(np.diff(times)[:, None] * (rates[1:] + rates[:-1]) / 2, axis=0)
    return sweeps.Sweep(times, x, a)
