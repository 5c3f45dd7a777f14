"""Carry out a plan, within the limits on size."""

from __future__ import annotations

import numpy as np

from ..._base.errors import PluginError
from ..._base.small import greatest
from ..._protocols.refinement import Refinement
from ..equations.system import ArcSystem, System
from ..halt import Halt
from .estimate import ArcEstimate, Estimate
from .plan import Plan

# Each plane is evaluated at every stage, so a bundle beyond this is the wrong tool.
MAX_PLANES = 5000
# Round-off: of an interval, as a share of its time; and of δ, as a share of the cost's scale.
_MIN_INTERVAL, _MIN_LEVEL = 1e-15, 1e-24
# Below this scaled δ, targets get firmer on their own if they cause this share of its error.
_FIRMING_LEVEL, _TARGET_SHARE, _MIN_LEEWAY = 1e-10, 0.9, 1e-40


def refined(estimate: Estimate, plan: Plan, max_intervals: int) -> System:
    """The next system to solve."""
    pairs = list(zip(estimate.arcs, plan.refinements, strict=True))
    count = sum(len(arc.system.mesh if own.mesh is None else own.mesh) - 1 for arc, own in pairs)
    if count > max_intervals and any(own.mesh is not None for own in plan.refinements):
        raise Halt(
            "max-intervals",
            f"The next mesh has {count} intervals, over max_intervals = {max_intervals}. Raise it, "
            "or loosen the tolerance.",
        )
    system = estimate.system.with_arcs(_on_arc(*pair) for pair in pairs)
    yields = (
        sum(arc.end_bound for arc in estimate.arcs) > _TARGET_SHARE * estimate.errors["smoothing"]
    )
    leeway = system.models[0].leeway * plan.delta_factor
    if yields and 0 < system.level < _FIRMING_LEVEL * system.cost and leeway > _MIN_LEEWAY:
        # A target with no multiplier, such as x·x = 0, needs to be far firmer than all else.
        return system.with_arcs(arc.with_model(leeway=leeway) for arc in system.arcs)
    if 0 < system.level < _MIN_LEVEL * system.cost:
        raise Halt(
            "round-off",
            "Lowering delta no longer lowers the error. The constraints may only just be within "
            "reach, so that their multipliers have no bound. Loosen them or the tolerance.",
        )
    return system.refined(plan.delta_factor)


def _on_arc(estimate: ArcEstimate, refinement: Refinement) -> ArcSystem:
    system = estimate.system
    if refinement.mesh is not None:
        mesh = np.asarray(refinement.mesh, dtype=float)
        if mesh[0] != 0 or mesh[-1] != system.mesh[-1]:
            raise PluginError("The refinement policy returned a mesh over another span of time.")
        if not greatest(_MIN_INTERVAL * mesh[1:] - (mesh[1:] - mesh[:-1])) < 0:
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
