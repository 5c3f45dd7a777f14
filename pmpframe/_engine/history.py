"""The record of one outer iteration, in the user's time."""

from __future__ import annotations

import numpy as np

from .._base.curve import joined
from .._protocols.history import Iteration
from . import unmet
from .accuracy.estimate import Estimate
from .accuracy.plan import Plan
from .halt import Halt
from .state import State


def record(state: State, estimate: Estimate, plan: Plan, actions: tuple[str, ...]) -> None:
    """Add an iteration to the history. Halts if `actions` cannot be afforded."""
    arcs, indicators, most = estimate.arcs, estimate.indicators, state.goal.max_iterations
    spent = bool(actions) and len(state.records) >= most
    candidates, meshes, errors, planes, eta_time, eta_smoothing = [], [], [], 0, -np.inf, 0.0
    for arc, own, refinement in zip(arcs, indicators, plan.refinements, strict=True):
        for each in refinement.candidates:
            candidates.append(each._replace(time=float(arc.point.user_time(each.time))))
        meshes.append(arc.point.user_time(own.mesh))
        errors.append((arc.time.indicator, arc.bundle, arc.smoothing))
        planes += 0 if arc.bundled is None else len(arc.bundled.bundle)
        eta_time, eta_smoothing = max(own.eta_time, eta_time), eta_smoothing + own.eta_smoothing
    time, bundle, smoothing = errors[0] if len(arcs) == 1 else np.hstack(errors)
    iteration = Iteration(
        index=len(state.records),
        planes=planes,
        delta=estimate.system.delta,
        value=estimate.value,
        discrete_value=estimate.discrete_value,
        error_estimate=estimate.error,
        eta_time=eta_time,
        eta_bundle=estimate.errors["bundle"],
        eta_smoothing=eta_smoothing,
        tolerances=plan.tolerances,
        actions=() if spent else actions,
        unmet=unmet.names(estimate, state.goal) if actions else (),
        strategies=tuple(state.tried),
        newton_steps=state.newton_steps,
        step=_step(estimate),
        seconds=state.clock.seconds,
        mesh=joined(meshes),
        time_errors=time,
        bundle_gaps=bundle,
        smoothing_gaps=smoothing,
        candidates=() if spent else tuple(candidates),
    )
    try:
        state.iteration_ended(iteration)
    except Halt:
        if actions:  # Asking a finished solve to stop changes nothing.
            raise
    if spent:
        raise Halt(
            "max-iterations",
            f"max_iterations = {most} refinements were not enough. Raise it, or loosen "
            "the tolerance.",
        )
    if actions:
        state.tick(estimate.system, estimate.point)


def _step(estimate: Estimate) -> str:
    system = estimate.system
    return estimate.point.step if system.step is system.own_step else type(system.step).__name__
