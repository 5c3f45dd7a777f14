"""A solution moved on in time, as the start of the next solve of a series."""

from __future__ import annotations

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.curve import Curve, even_points, interpolate, subdivide, times_in
from .phase_solution import PhaseSolution

# The control needs a finer mesh than the value, and its check would solve again to get that. So an
# interval may have this many times less error, and one with more is halved if the mesh is so small.
_FINER, _SMALL = 30.0, 40
# Two intervals are merged if they would have under this share of the error that each may have,
# and be no longer than this share of the span.
_IDLE, _LONGEST = 0.1, 1 / 8
# What is left of the first interval, or added after the last, joins its neighbour if it is under
# this share of that.
_SLIVER = 0.3


def moved_on(
    phase: PhaseSolution, start: float, end: float, loads: Array, factor: float, longest: float
) -> PhaseSolution:
    """`phase` from `start` to `end` on the user's clock, with δ times `factor`.

    Beyond its own end all stays as it is there. Its intervals have these `loads` (N,): their errors
    as shares of what they may have in all, or NaN. The mesh is adapted to those, and any over
    the `longest` is cut. With events it keeps its mesh, since those move on too.
    """
    frame, own = phase.frame, phase.trajectory
    first, last = (np.array([start, end]) - frame.start) / frame.unit
    unit, count = (end - start) / frame.span, own.path.coefficients.shape[1]
    if own.event_times is None:
        inside = _adapted(own.path.mesh, loads * (_FINER * len(loads)), own.order)
        mesh = _without_slivers(np.r_[first, inside[(first < inside) & (inside < last)], last])
        if longest < np.inf:
            mesh = subdivide(mesh, np.ceil(np.diff(mesh) * frame.unit / longest).astype(int))
        points = even_points(count)
    else:  # At a node, the path may jump.
        mesh, points = first + own.path.mesh * (unit / frame.unit), (np.arange(count) + 0.5) / count
    own_mesh = (mesh - first) * (frame.unit / unit) if own.event_times is None else own.path.mesh
    times = times_in(mesh, points).clip(0.0, frame.span)
    stages = own.stage_times[(first < own.stage_times) & (own.stage_times < last)]
    stages = np.r_[first, stages, last]
    trajectory = attrs.evolve(
        own,
        path=Curve.through(own_mesh, points, own.path(times)),
        control=Curve.through(own_mesh, points, own.control(times)),
        delta=own.delta * factor,
        stage_times=(stages - first) * (frame.unit / unit),
        inner=None if own.inner is None else interpolate(own.stage_times, own.inner, stages),
        events=tuple(_later(each, first / frame.span) for each in own.events),
    )
    frame = attrs.evolve(frame, start=start, unit=unit, span=float(own_mesh[-1]))
    return attrs.evolve(phase, frame=frame, trajectory=trajectory)


def _later(rows: Array, share: float) -> Array:
    """Those of events, from this share of them on. The last stands for all that follow."""
    return rows.take(np.arange(len(rows)) + round(share * len(rows)), axis=0, mode="clip")


def _adapted(mesh: Array, loads: Array, order: int) -> Array:
    """With idle intervals merged, and those whose `loads` (N,) are over 1 halved."""
    merged = (loads[:-1] + loads[1:]) * 2.0**order
    idle = (merged < _IDLE) & (mesh[2:] - mesh[:-2] < _LONGEST * mesh[-1])
    # Of a run of such nodes, every other one goes.
    places = np.arange(len(idle))
    idle &= (places - np.maximum.accumulate(np.where(idle, -1, places))) % 2 == 1
    middles = (mesh[1:] + mesh[:-1])[(loads > 1) & (len(loads) < _SMALL)] / 2
    return np.sort(np.append(mesh[np.r_[True, ~idle, True]], middles))


def _without_slivers(mesh: Array) -> Array:
    if len(mesh) > 2 and mesh[1] - mesh[0] < _SLIVER * (mesh[2] - mesh[1]):
        mesh = np.delete(mesh, 1)
    if len(mesh) > 2 and mesh[-1] - mesh[-2] < _SLIVER * (mesh[-2] - mesh[-3]):
        mesh = np.delete(mesh, -2)
    return mesh
