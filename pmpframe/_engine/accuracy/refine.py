"""Carry out a plan, within the limits on size."""

from __future__ import annotations

import numpy as np

from ..._base.errors import PluginError
from ..._model.program import PATH_LEEWAY
from ..._protocols.refinement import Refinement
from ..equations.system import ArcSystem, System
from ..halt import Halt
from .estimate import ArcEstimate, Estimate
from .plan import Plan

# Each plane is evaluated at every stage, so a bundle beyond this is the wrong tool.
MAX_PLANES = 5000
# Round-off: of an interval, as a share of its time; and of δ, as a share of the cost's scale.
_SHORTEST, _FAINTEST = 1e-15, 1e-24
# Below these scaled δ, path constraints and targets get firmer on their own, if they cause the third
# number's share of its error. That must be under the last number's share of the cost's scale.
_FAINT, _VERY_FAINT, _MOSTLY, _NEARLY_MET = 1e-5, 1e-10, 0.9, 0.1
_LEAST_LEEWAY = 1e-40


def refined(estimate: Estimate, plan: Plan, max_intervals: int) -> System:
    """The next system to solve."""
    pairs = list(zip(estimate.arcs, plan.refinements, strict=True))
    count = sum(len(arc.system.mesh if own.mesh is None else own.mesh) - 1 for arc, own in pairs)
    if count > max_intervals and "time" in plan.actions:
        raise Halt(
            "max-intervals",
            f"The next mesh has {count} intervals, over max_intervals = {max_intervals}. Raise it, "
            "or loosen the tolerance.",
        )
    system = estimate.system.with_arcs(_on_arc(*pair) for pair in pairs)
    if _yields_most(estimate):
        # The give goes with the leeway's square, and without a multiplier the error with a root.
        power = 1.0 if system.level < _VERY_FAINT * system.cost else 0.5
        leeway = system.models[0].leeway * plan.delta_factor**power
        return system.with_arcs(arc.with_model(leeway=leeway) for arc in system.arcs)
    if 0 < system.level < _FAINTEST * system.cost:
        raise Halt(
            "round-off",
            "Lowering delta no longer lowers the error. The constraints may only just be within "
            "reach, so that their multipliers have no bound. Loosen them or the tolerance.",
        )
    return system.refined(plan.delta_factor)


def _yields_most(estimate: Estimate) -> bool:
    """Whether constraints need to be firmer than a δ would make them that Newton can work with.

    That is so if their scales are too large, or if they have no multiplier, as x·x = 0 has none.
    """
    system, error = estimate.system, estimate.errors["smoothing"]
    leeway = system.models[0].leeway
    if not (0 < system.level < _FAINT * system.cost and leeway > _LEAST_LEEWAY):
        return False
    along = leeway > PATH_LEEWAY and error < _NEARLY_MET * system.cost
    at_end = system.level < _VERY_FAINT * system.cost
    yielded = sum(along * arc.yielded + at_end * arc.end_bound for arc in estimate.arcs)
    return bool(yielded > _MOSTLY * error)


def _on_arc(estimate: ArcEstimate, refinement: Refinement) -> ArcSystem:
    system = estimate.system
    if refinement.mesh is not None:
        mesh = np.asarray(refinement.mesh, dtype=float)
        if mesh[0] != 0 or mesh[-1] != system.mesh[-1]:
            raise PluginError("The refinement policy returned a mesh over another span of time.")
        if not (np.diff(mesh) > _SHORTEST * mesh[1:]).all():
            time = estimate.point.user_time(mesh[np.diff(mesh).argmin()])
            raise Halt(
                "round-off",
                f"The mesh cannot get finer near t = {time:.6g}. The model may be singular "
                "there, or the optimal control an impulse: bound the controls.",
            )
        system = system.on(mesh)
    if refinement.controls is not None and estimate.bundled is not None:
        planes = np.vstack([estimate.bundled.bundle, refinement.controls])
        if len(planes) > MAX_PLANES:
            raise Halt(
                "max-planes", f"The bundle needs over {MAX_PLANES} planes. Loosen the tolerance."
            )
        system = system.with_smoother(estimate.bundled.with_bundle(planes))
    return system
