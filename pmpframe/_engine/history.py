"""The record of one outer iteration, in the user's time."""

from __future__ import annotations

import numpy as np

from .._base.curve import joined
from .._protocols.history import Iteration
from .accuracy.estimate import Estimate
from .accuracy.plan import Plan
from .halt import Halt
from .state import State


def record(state: State, estimate: Estimate, plan: Plan, actions: tuple[str, ...]) -> None:
    """Add an iteration to the history. Halts if `actions` cannot be afforded."""
    arcs, indicators, most = estimate.arcs, estimate.indicators, state.goal.max_iterations
    spent = bool(actions) and len(state.records) >= most
    candidates = tuple(
        candidate._replace(time=float(arc.point.user_time(candidate.time)))
        for arc, refinement in zip(arcs, plan.refinements, strict=True)
        for candidate in refinement.candidates
    )
    iteration = Iteration(
        index=len(state.records),
        planes=sum(len(arc.bundled.bundle) for arc in arcs if arc.bundled is not None),
        delta=estimate.system.delta,
        value=estimate.value,
        discrete_value=estimate.discrete_value,
        error_estimate=estimate.error,
        eta_time=max([each.eta_time for each in indicators]),
        eta_bundle=estimate.errors["bundle"],
        eta_smoothing=sum([each.eta_smoothing for each in indicators]),
        tolerances=plan.tolerances,
        actions=() if spent else actions,
        strategies=tuple(state.tried),
        newton_steps=state.newton_steps,
        seconds=state.clock.seconds,
        mesh=joined([arc.point.user_time(arc.system.mesh) for arc in arcs]),
        time_errors=np.concatenate([arc.time.indicator for arc in arcs]),
        bundle_gaps=np.concatenate([arc.bundle for arc in arcs]),
        smoothing_gaps=np.concatenate([arc.smoothing for arc in arcs]),
        candidates=() if spent else candidates,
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
        state.tick(estimate.point)
