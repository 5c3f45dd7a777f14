"""Tell from its trace that a problem is convex, so that it has no saddle to look for."""

import numpy as np

from ..._base.arguments import Array
from ..._base.small import are_definite
from ..._calculus.even_powers import is_sum_of_even_powers
from ..._model.model import Model
from ..equations.arc_point import ArcPoint
from ..equations.point import Point

# A negative eigenvalue under this share of the largest is round-off, once the diagonal is scaled.
_ROUND_OFF = 1e-12
# A diagonal entry of zero is raised by this, which passes only if its row is zero too.
_TINY = 1e-300


def is_convex(point: Point) -> bool:
    """Whether its costs are convex polynomials, and all else is affine, once kinks are lifted."""
    return all(map(_on_arc, point.arcs))


def _on_arc(point: ArcPoint) -> bool:
    model = point.system.model
    at_end = model.arc.junction.function.degrees(range(model.states))
    if at_end[0] > 2 or max(at_end[1:], default=0) > 1:
        return False
    if not _along(model, point.system.times, point.can_restore):
        return False
    if at_end[0] == 2 and not _is_semidefinite(model.terminal(point.states[-1]).hessian[None]):
        return False
    return all(_along(own.system.model, own.system.times, True) for own in point.repeats)


def _along(model: Model, t: Array, lifted: bool) -> bool:
    arc, d = model.arc, model.states
    stage = arc.lifted if lifted else arc.stage
    size = d + model.controls.size + arc.kinks * (stage is not arc.stage)
    along = stage.degrees(range(size))
    if max([*along[:d], *along[d + 1 :]]) > 1:
        return False
    if along[d] < 2:
        return True
    if along[d] > 2:
        return is_sum_of_even_powers(stage.tape, d, range(size))
    t = t if arc.timed else t[:1]
    only_cost = np.zeros((len(t), len(along)))
    only_cost[:, d] = 1.0
    found = stage.derivatives(
        np.zeros((len(t), size)), t, model.constants, only_cost, np.ones(size + 1)
    )
    return _is_semidefinite(found.hessian)


def _is_semidefinite(hessians: Array) -> bool:
    """Whether all of these (n, k, k) are, in any units."""
    raised = hessians.copy()
    diagonal = raised.reshape(len(raised), -1)[:, :: raised.shape[1] + 1]
    diagonal += _ROUND_OFF * diagonal + (diagonal == 0) * _TINY
    return np.count_nonzero(are_definite(raised)) == len(raised)
