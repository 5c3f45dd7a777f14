"""Where a solution has no gain, and why. `_reduction/feedback.py` words the reasons."""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array
from ..._base.small import runs_of
from ..._form.trajectory import Gap
from ..._statement.controls import ConvexSet, FiniteSet
from ..accuracy.estimate import ArcEstimate
from ..accuracy.structure import active_arcs, tight
from .gauges import curvature

# No gain is given for this share of the span before a fixed end, or of the interval before it.
_NEAR_END, _OF_INTERVAL = 1e-3, 0.1


def plain_gaps(estimate: ArcEstimate) -> list[Gap]:
    """Those that the solution shows by itself."""
    system, model = estimate.system, estimate.system.model
    controls, mesh, junction = model.controls, system.mesh, model.arc.junction
    if isinstance(controls, FiniteSet) or not (controls.lower < controls.upper).any():
        return [Gap(0.0, model.span, "bang-bang")]
    found, steered = [], model.program.controlled[: model.arc.paths]
    if not (steered.any() or (isinstance(controls, ConvexSet) and controls.radius)):
        curved = (curvature(estimate) > 0).reshape(len(system.steps), -1).any(axis=1)
        found += gaps_at(np.asarray(~curved), mesh, "bang-bang")

    def before(time: float) -> float:
        length = system.steps[np.clip(mesh.searchsorted(time) - 1, 0, len(mesh) - 2)]
        return time - min(_NEAR_END * model.span, _OF_INTERVAL * length)

    for arcs, involves_control in zip(active_arcs(estimate), steered, strict=True):
        if not involves_control:
            found += [Gap(before(start), end, "constraint") for start, end in arcs]
    if junction.equalities or any(i < junction.targets for i in tight(estimate)):
        found.append(Gap(before(model.span), model.span, "end"))
    return found


def gaps_at(marked: Array, mesh: Array, reason: str) -> list[Gap]:
    """One for each run of `marked` intervals (N,)."""
    return [Gap(start, end, reason) for start, end in mesh[runs_of(marked)].tolist()]


def in_gaps(gaps: list[Gap], mesh: Array) -> Array:
    """Whether each interval's middle lies in one."""
    middles, found = (mesh[:-1] + mesh[1:]) / 2, np.zeros(len(mesh) - 1, dtype=bool)
    for gap in gaps:
        found[slice(*middles.searchsorted(gap[:2]))] = True
    return found
