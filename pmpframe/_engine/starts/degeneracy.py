"""Find constraints whose gradients depend on one another, as those of complementarity do.

Near them the linearised constraints allow no step where the true ones do. So a violation that
Newton cannot lower says nothing about the problem.
"""

from __future__ import annotations

import numpy as np

from ..._base.small import beside
from ..._form.scales import stage_slopes
from ..equations.arc_point import ArcPoint

# A row within this share of its scale of zero is active. A scaled gradient depends on the others
# if they leave under this much of it.
_ACTIVE_SHARE, _DEPENDENCE_TOLERANCE = 1e-3, 1e-2
# It must do so at this share of the stages, of which so many are looked at.
_MIN_STAGE_SHARE, _STAGES = 0.1, 100


def degenerate_row(point: ArcPoint) -> str:
    """The name of a curved path constraint that is active and dependent, or else nothing."""
    model, arc, d = point.system.model, point.system.model.arc, point.system.model.states
    degrees = arc.stage.degrees(range(d + model.controls.size))[d + 1 : d + 1 + arc.paths]
    if max(degrees, default=0) <= 1:
        return ""
    some = slice(None, None, -(-len(point.at.t) // _STAGES))
    t, sizes = point.at.t[some], np.append(model.scales.state, model.scales.control)
    w = beside(len(t), point.at.x[some], point.controls[some])
    found = stage_slopes(arc, w, t, np.append(sizes, model.span))
    active = np.abs(found.values[:, d + 1 :]) < _ACTIVE_SHARE * model.scales.rows
    active[:, arc.equalities + 1] = False
    slopes = found.jacobian[:, d + 1 :] * sizes / model.scales.rows[:, None]
    slopes = np.where(active[:, :, None] & np.isfinite(slopes), slopes, 0.0)
    for row in np.flatnonzero(np.greater(degrees, 1)):
        others = np.delete(slopes, row, axis=1)
        spanned = np.matvec(
            np.linalg.pinv(others, rcond=_DEPENDENCE_TOLERANCE) @ others, slopes[:, row]
        )
        dependent = np.abs(slopes[:, row] - spanned).max(axis=1) < _DEPENDENCE_TOLERANCE
        if (dependent & active[:, row]).mean() > _MIN_STAGE_SHARE:
            return arc.names[d + 1 + row]
    return ""
