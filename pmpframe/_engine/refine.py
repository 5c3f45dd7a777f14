"""Carry out a policy's refinement, within the limits on size."""

from __future__ import annotations

import attrs
import numpy as np

from .._base.errors import PluginError
from .._protocols.refinement import Refinement
from .accuracy.estimate import Estimate
from .equations.system import System
from .state import Halt

# Each plane is evaluated at every stage, so a bundle beyond this is the wrong tool.
MAX_PLANES = 5000


def refined(estimate: Estimate, refinement: Refinement, max_intervals: int) -> System:
    """The next system to solve."""
    system = estimate.system
    if refinement.mesh is not None:
        mesh = np.asarray(refinement.mesh, dtype=float)
        if len(mesh) - 1 > max_intervals:
            raise Halt(
                "max-intervals",
                f"The next mesh has {len(mesh) - 1} intervals, over max_intervals = "
                f"{max_intervals}. Raise it, or loosen the tolerance.",
            )
        if mesh[0] != 0 or mesh[-1] != system.mesh[-1]:
            raise PluginError("The refinement policy returned a mesh over another span of time.")
        if not (np.diff(mesh) > 1e-15 * mesh[1:]).all():
            time = mesh[np.diff(mesh).argmin()] * estimate.point.time_unit
            raise Halt(
                "round-off",
                f"The mesh cannot get finer near t = {time:.6g}. The model may be singular "
                "there, or the optimal control an impulse: bound the controls.",
            )
        system = attrs.evolve(system, mesh=mesh)
    if refinement.controls is not None and estimate.bundled is not None:
        planes = np.vstack([estimate.bundled.bundle, refinement.controls])
        if len(planes) > MAX_PLANES:
            raise Halt(
                "max-planes", f"The bundle needs over {MAX_PLANES} planes. Loosen the tolerance."
            )
        system = system.with_smoother(estimate.bundled.with_bundle(planes))
    if 0 < system.smoother.delta * system.model.span < 1e-24 * system.model.scales.cost:
        raise Halt(
            "round-off",
            "Lowering delta no longer lowers the error. The constraints may only just be within "
            "reach, so that their multipliers have no bound. Loosen them or the tolerance.",
        )
    return system.at_delta(system.smoother.delta * refinement.delta_factor)
