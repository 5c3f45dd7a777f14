"""Tell a finer solution in terms of the durations and `Unknown`s that users have been given."""

from __future__ import annotations

import math

import numpy as np

from ..._base.arguments import Array
from ..._model.model import Anchor
from ..equations.arc_point import ArcPoint
from ..equations.point import Point, point_at
from ..equations.system import ArcIterate

# A choice may move by about this share of the value's scaled error, and of the promised share.
_OF_ERROR, _OF_SHARE = 0.3, 0.03
# A duration's change is made up for in a stretch this many times as long, before the end.
_STRETCH = 10.0


def anchored(point: Point, error: float, share: float) -> Point:
    """`point` with a proximal term that holds its choices. Its value has this `error`.

    If that is E in scaled units, the value's slope in a choice is about √E, so the curvature 1/√E
    lets it move by only E. One that a target sets is off by about E, and hardly feels the term.
    """
    system = point.system
    if not any(model.arc.choices for model in system.models):
        return point
    slope = math.sqrt(error / system.cost + 1e-30)
    curvature = system.cost * slope / min(_OF_ERROR * slope**2, _OF_SHARE * share)

    def anchor(own: ArcPoint) -> Anchor:
        model = own.system.model
        chosen = np.arange(model.states) >= model.arc.given
        return Anchor(own.states[0], curvature * chosen / model.scales.state**2)

    arcs = (own.system.with_model(anchor=anchor(own)) for own in point.arcs)
    return point_at(system.with_arcs(arcs), point.iterate)


def restated(point: Point, reported: Point) -> Point:
    """`point` with no anchor, and with the constant states of the `reported` one."""
    if not any(model.arc.choices for model in point.system.models):
        return point
    pairs = list(zip(point.arcs, reported.arcs, strict=True))
    arcs = (own.system.with_model(anchor=None).on(_retimed(own, other)) for own, other in pairs)
    return point_at(point.system.with_arcs(arcs), tuple(_with_constants(*pair) for pair in pairs))


def _with_constants(point: ArcPoint, reported: ArcPoint) -> ArcIterate:
    arc, nodes, stages = point.system.model.arc, *(each.copy() for each in point.iterate[:2])
    constant = slice(arc.moving, arc.states)
    nodes[..., constant] = stages[..., constant] = reported.states[0, constant]
    return point.iterate._replace(nodes=nodes, stages=stages)


def _retimed(point: ArcPoint, reported: ArcPoint) -> Array:
    """The mesh whose nodes come as long after the arc's start as they did, but for the last few.

    Stretching the whole would change every rate a little, which a sensitive model magnifies.
    """
    mesh = point.system.mesh
    if not point.system.model.arc.factors or point.repeats:
        return mesh
    own, wanted = (each.user_time(mesh) - each.user_time(0.0) for each in (point, reported))
    late = wanted[-1] - own[-1]
    since = max(own[-1] - _STRETCH * abs(late), 0.0)
    moved = own + late * np.maximum(own - since, 0.0) / (own[-1] - since or 1.0)
    found = np.append(np.interp(moved[:-1], wanted, mesh), mesh[-1])
    # A clock that starts far from zero may not tell the nodes apart.
    return found if (np.diff(found) > 0).all() else mesh
