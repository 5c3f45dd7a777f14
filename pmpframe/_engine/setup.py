"""Prepare the components and the first meshes, and start from whatever guess there is."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.errors import PluginError, ProblemError
from .._form.trajectory import Hint
from .._model.model import Model, changed
from .._model.resolution import break_times, with_nodes
from .._protocols.components import require_members
from .._protocols.strategy import Continuation, Start, Strategic, Strategy
from . import diagnosis
from .accuracy.meshing import even_mesh, first_mesh, fitted
from .equations.compiled.step import CompiledStep
from .equations.composed.step import ComposedStep
from .equations.point import Solved
from .equations.system import ArcSystem, System
from .starts import branches, warm
from .starts.cold import STARTS
from .state import State

# A placeholder for the scaled δ, so that the penalty is defined while components look at a model.
_PLACEHOLDER = 0.1


def origin_of(
    models: Sequence[Model], parts: Sequence[Mapping[str, Any]], familiar: bool
) -> System:
    """The system at the first δ, with the `parts` for each arc. Its meshes are still to be chosen.

    A `familiar` problem has been solved with slightly other numbers, so it needs fewer checks.
    """
    solver = parts[0]["linear_solver"]
    if (len(models) > 1 or models[0].arc.repeats) and not _crosses_junctions(solver):
        raise PluginError(
            f"The linear solver {type(solver).__name__} cannot solve across the junction of two "
            "phases, or across a hold or samples. Use the linear solver 'banded'."
        )
    arcs = [
        _prepared(model, own, parts[0]["scheme"], familiar)
        for model, own in zip(models, parts, strict=True)
    ]
    step = parts[0].get("step") or ComposedStep()
    own = step if type(step) in (ComposedStep, CompiledStep) else ComposedStep()
    # Each smoother has taken its arc for the whole problem.
    return System(tuple(arcs), solver, step, own).refined(1 / len(arcs))


def _crosses_junctions(solver: Any) -> bool:
    from .equations.composed.blocks import crosses_junctions  # One phase needs none of that.

    return crosses_junctions(solver)


def _prepared(model: Model, parts: Mapping[str, Any], scheme: Any, familiar: bool) -> ArcSystem:
    model = changed(model, delta=_PLACEHOLDER * model.scales.cost / model.span)
    # A later arc's start is only a guess, so nothing is proved if the model is undefined there.
    if not (familiar or model.arc.index):
        diagnosis.require_defined(model.averaged)
    oracle = parts["oracle"].prepare(model)
    if not familiar:
        diagnosis.require_minimum(model, oracle)
    smoother = parts["smoother"].prepare(model, oracle)
    barriers = tuple(parts["barrier"].prepare(each, oracle) for each in model.repeats)
    system = ArcSystem(model, oracle, smoother, scheme, even_mesh(model, scheme.order), barriers)
    name = type(smoother).__name__
    if (model.penalized or model.arc.junction.inequalities) and not smoother.delta:
        raise PluginError(
            f"Path constraints, inequalities and a free horizon need a δ to follow, and {name} has "
            "none. Use the smoother 'barrier' or 'soft-min'."
        )
    if model.arc.equalities.size and system.smoothing.is_plain:
        equality = model.arc.names[model.states + 1 + model.arc.equalities[0]]
        raise PluginError(
            f"The smoother {name} cannot hold {equality}. Use the mode 'interior', with a Box or a "
            "ConvexSet of controls."
        )
    if model.arc.walls and not system.smoothing.is_plain:
        system = system.with_model(walls=model.arc.walls)
    return system.with_smoother(smoother)


def strategy_of(mode: Strategic) -> Callable[[System], Strategy]:
    """The mode's strategy for any system, checked. It is asked once for each kind of smoother."""

    @functools.cache
    def asked(lifted: bool) -> Strategy:
        found = mode.strategy(STARTS, lifted)
        if not isinstance(found, Strategy) or not found.starts:
            raise PluginError(
                f"{type(mode).__name__}.strategy must return a Strategy with a start."
            )
        for part, protocol in (*((s, Start) for s in found.starts), (found[1], Continuation)):
            require_members(part, protocol, f"{protocol.__name__.lower()} {type(part).__name__}")
        return found

    return lambda system: asked(not system.is_plain)


def with_first_meshes(system: System, given: Sequence[Array] | None, most: int) -> System:
    """`system` on the `given` meshes, or on its own first ones, within `most` intervals."""
    if given is None:
        share = max(most // len(system.arcs), 1)
        meshes = [first_mesh(arc.model, arc.scheme.order) for arc in system.arcs]
        meshes = [
            mesh if arc.links or len(mesh) <= share + 1 else np.linspace(0, mesh[-1], share + 1)
            for arc, mesh in zip(system.arcs, meshes, strict=True)
        ]
    else:
        meshes = list(given)
    plain = system.with_arcs(map(ArcSystem.on, system.arcs, meshes))
    if plain.intervals > most:
        raise ProblemError(f"The mesh has more intervals than max_intervals = {most}. Raise that.")

    def resolved(arc: ArcSystem) -> ArcSystem:
        if given is None:
            return arc.on(fitted(arc.model, arc.mesh, arc.scheme.order))
        return arc.on(with_nodes(arc.mesh, break_times(arc.model, arc.scheme.order)))

    finer = plain.with_arcs(map(resolved, plain.arcs))
    return finer if finer.intervals <= most else plain


def warm_start(
    state: State,
    guess: warm.Earlier | Sequence[Hint] | None,
    meshes: Sequence[Array] | None,
    familiar: bool,
) -> Solved | None:
    """The first solution from `guess`, if it leads to one. Otherwise `state.origin` is ready."""
    goal, solved = state.goal, None
    target = goal.newton_tolerance(state.origin.cost)
    state.tried += ["guess"] * (guess is not None)
    if isinstance(guess, warm.Earlier):
        target = goal.newton_tolerance(guess.value) if np.isfinite(guess.value) else target
        solved = warm.resume(state, guess, target)
        state.from_guess = solved is not None
        if solved and familiar and meshes is None:
            return solved  # The first meshes are seldom needed now, so the even ones will do.
    state.origin = with_first_meshes(state.origin, meshes, goal.max_intervals)
    if solved and familiar:
        return solved
    if isinstance(guess, warm.Earlier):
        solved = solved or warm.from_solution(state, guess, target, meshes is None)
    elif guess is not None:
        solved = warm.from_hints(state, guess, target, meshes is None)
    state.from_guess = solved is not None
    return solved and branches.adopt(state, solved)
