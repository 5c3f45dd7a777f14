"""Move a start into the model's domain, as a control must be that is zero under a logarithm."""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array
from ..._protocols.step import ArcIterate
from ..equations.arc_point import ArcPoint
from ..equations.point import Point, point_at

# The states are drawn towards the arc's first, until they have these shares of their distance.
_SHARES = (1.0, 0.5, 0.25, 0.1, 0.0)


def into_domain(point: Point) -> Point:
    """A point near this one at which the model is defined, or else any other."""
    for share in _SHARES:
        found = point_at(point.system, tuple(_drawn_in(arc, share) for arc in point.arcs))
        if found.defined:
            break
    return found


def _drawn_in(point: ArcPoint, share: float) -> ArcIterate:
    if point.defined:
        return point.iterate
    system, old, model = point.system, point.iterate, point.system.model
    d = model.states

    def moved(y: Array) -> Array:
        first = old.nodes[0, :d]
        x = model.walled(first + share * np.nan_to_num(y[..., :d] - first))
        return np.concatenate([x, np.nan_to_num(y[..., d:])], axis=-1)

    nodes, stages = np.vstack([old.nodes[:1], moved(old.nodes[1:])]), moved(old.stages)
    x = system.split(stages)[1]
    a = model.defined_controls(x, point.controls, system.times)
    inner = system.smoothing.lift(model, x, a, system.times)
    if model.arc.hold:
        held, free = model.arc.held, model.averaged
        nodes[:, held] = free.defined_controls(nodes[:, :d], nodes[:, held], system.node_times)
    return system.with_events(old._replace(nodes=nodes, stages=stages, inner=inner))
