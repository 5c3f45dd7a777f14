"""Tell from its trace that a problem is convex, so that a minimum is the least of all."""

import numpy as np

from ..._base.arguments import Array
from ..._base.small import are_definite
from ..._calculus.even_powers import is_sum_of_even_powers
from ..._calculus.traced import Function
from ..._model.model import Model
from ..._statement.controls import FiniteSet
from ..equations.arc_point import ArcPoint
from ..equations.point import Point

# A negative eigenvalue under this share of the largest is round-off, once the diagonal is scaled.
_ROUND_OFF = 1e-12
# A diagonal entry of zero is raised by this, which passes only if its row is zero too.
_TINY = 1e-300


def is_convex(point: Point) -> bool:
    """Whether its costs and inequalities are convex polynomials, and all else is affine.

    Kinks count as lifted, and a `FiniteSet` as the shares of its controls.
    """
    return all(map(_on_arc, point.arcs))


def relaxed_model(model: Model) -> Model:
    """The one whose convexity counts."""
    return model.mixed() or model


def _on_arc(point: ArcPoint) -> bool:
    model, junction = relaxed_model(point.system.model), point.system.model.arc.junction
    at_end = junction.function.degrees(range(model.states))
    pressed = [0, *range(1 + junction.equalities, 1 + junction.targets)]
    if junction.function.splicing or any(k > 1 + (i in pressed) for i, k in enumerate(at_end)):
        return False
    # Lifting fuel is a relaxation, and only a barrier shows that it has gained nothing.
    if point.system.smoothing.is_plain and (own := model.arc.unkinked) and own.burnt:
        return False
    # The lower bound needs the shipped barrier, on these very controls, to keep inside a cone.
    has_barrier = hasattr(point.system.smoother, "mixture_of")
    if model.program.cones and not has_barrier:
        return False
    if isinstance(model.controls, FiniteSet) or not _along(model, point.system.times):
        return False
    curved = np.eye(len(at_end))[np.equal(at_end, 2)]
    if curved.size:
        x = np.tile(point.states[-1], (len(curved), 1))
        if not _are_convex(junction.function, x, np.full(len(x), model.span), model, curved):
            return False
    return all(_along(own.system.model, own.system.times) for own in point.repeats)


def _along(model: Model, t: Array) -> bool:
    stage, d = model.arc.lifted, model.states
    degrees = list(stage.degrees(range(stage.variables)))
    for row in _convex_cones(model):
        degrees[d + 1 + row] = 1
    if max(degrees[:d]) > 1 or max(degrees[d + 1 :], default=0) > 2 or stage.splicing:
        return False
    if degrees[d] > 2 and not is_sum_of_even_powers(stage.tape, d, range(stage.variables)):
        return False
    t = t if model.arc.timed else t[:1]
    w = np.zeros((len(t), stage.variables))
    w[:, d + model.controls.size :] = 1.0  # A cone's row divides by its height.
    return all(
        _are_convex(stage, w, t, model, np.tile(weights, (len(t), 1)))
        for weights in np.eye(len(degrees))[np.equal(degrees, 2)]
    )


def _convex_cones(model: Model) -> list[int]:
    """The rows n²/e − e in which n is a norm of affine terms."""
    stage, rows = model.arc.lifted, model.program.cones[::2]
    if not rows:
        return []
    nodes, degrees = stage.tape.nodes, stage.tape.node_degrees(range(stage.variables))
    ratios = (nodes[stage.tape.outputs[model.states + 1 + row]][1][0] for row in rows)
    return [row for row, i in zip(rows, ratios, strict=True) if degrees[nodes[i][1][0]] <= 2]


def _are_convex(function: Function, w: Array, t: Array, model: Model, weights: Array) -> bool:
    sizes = np.ones(function.variables + 1)
    return _is_semidefinite(function.derivatives(w, t, model.constants, weights, sizes).hessian)


def _is_semidefinite(hessians: Array) -> bool:
    """Whether all of these (n, k, k) are, in any units."""
    raised = hessians.copy()
    diagonal = raised.reshape(len(raised), -1)[:, :: raised.shape[1] + 1]
    diagonal += _ROUND_OFF * diagonal + (diagonal == 0) * _TINY
    return np.count_nonzero(are_definite(raised)) == len(raised)
