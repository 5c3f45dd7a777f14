"""May negative curvature turn the flow so fast that an interval hides it?

The second-order test counts conjugate points at the stages, and misses a pair between two.
"""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array
from ..equations.arc_point import ArcPoint
from ..equations.point import Point
from ..equations.smoothing import Stages

# Conjugate points are π apart in the angle by which the flow turns, so this much hides none.
_TURN = 2.5
# A mode that grows by under this share of the rate at which it turns does turn. Curvature is
# negative if it is so by the second share of the largest.
_GROWTH, _NEGATIVE = 0.1, 1e-9
# Hessians of about so many numbers are held at once.
_ELEMENTS = 1_000_000
# Beyond so many states, the compiled step allows for it in less time than it takes to rule out.
_MAX_STATES = 16


def is_aliased(point: Point) -> bool:
    """Whether that may be so at the middle stage of some interval."""
    if point.step == "compiled" and any(each.states > _MAX_STATES for each in point.system.models):
        return True
    for arc in point.arcs:
        count, size = len(arc.system.steps), max(_ELEMENTS // (2 * arc.at.x.shape[1]) ** 2, 1)
        if any(_turns(arc, slice(n, n + size)) for n in range(0, count, size)):
            return True
    return False


def _turns(point: ArcPoint, intervals: slice) -> bool:
    hessian, d = _hessians(point, intervals), point.system.model.states
    flow = point.system.steps[intervals, None, None] * np.concatenate(
        [hessian[:, d:], -hessian[:, :d]], axis=1
    )
    squares = np.abs(flow @ flow).sum(axis=2).max(axis=1)  # No angle's square is larger.
    if not _TURN**2 < squares.max() < np.inf:
        return False
    fast = squares > _TURN**2
    curvatures = np.linalg.eigvalsh(hessian[fast, :d, :d])
    turns = np.linalg.eigvals(flow[fast][curvatures[:, 0] < -_NEGATIVE * curvatures[:, -1]])
    return bool((np.abs(turns.imag) > np.maximum(_TURN, np.abs(turns.real) / _GROWTH)).any())


def _hessians(point: ArcPoint, intervals: slice) -> Array:
    """Those of H, scaled."""
    system, stages = point.system, point.iterate.stages.shape[1]
    middles = (
        each[stages // 2 :: stages][intervals] for each in (*point.at[1:], point.iterate.inner)
    )
    p, x, t, inner = middles
    hessian = system.smoothing.expand(Stages(system.model, p, x, t), inner).condense(0.0, None)[1]
    return hessian * (system.units[:, None] * (system.units / system.model.scales.cost))
