"""Find jumps, corners and narrow windows in time that a choice moves.

The mesh is fine at such a feature, and stays where it is when the choice changes. The discrete
problem then feels the feature leave its nodes, and that can hold the choice far from its best.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import interpolate, subdivide
from ..._calculus.flips import SAMPLES
from ..._calculus.opaque import CORNER
from ..._calculus.tape import KINKS, STEPS
from ..._model.resolution import break_times, summits, with_nodes
from ..accuracy.meshing import hidden_gain
from ..equations.arc_point import ArcPoint
from ..equations.point import Point, point_at

# A window is narrow within this share of the span. Its second difference over that distance then
# keeps the second share of the one over three times as far, where a corner's keeps a third.
_WINDOW_WIDTH, _WINDOW_RATIO = 0.02, 0.6
# A choice is moved by this share of its size. A feature has gone if this share of its bend is left.
_CHOICE_STEP, _VANISHED_SHARE = 0.02, 0.5
# A bend under this share of the scales is round-off. So many features are looked at.
_ROUND_OFF, _MAX_FEATURES = 1e-9, 5000
# A constraint within this share of its scale counts as active.
_ACTIVE_SHARE = 1e-3
# The stages miss a window if the line through them misses this share of its bend.
_MISSED_SHARE = 0.25
# Nodes are shifted by this share of the span, and by at most the second of the shortest interval.
_SHIFT, _MAX_SHIFT_SHARE = 1e-7, 0.1
# A choice is nudged by this share of its size, to find a slope.
_NUDGE = 1e-9


class Corner(NamedTuple):
    """A feature on an arc, at this time of its own, which the state at the place `mover` moves."""

    arc: ArcPoint
    time: float
    mover: int


def pinning(point: Point, limit: float) -> Corner | None:
    """One that may cost the value more than `limit`: the mesh misses it, or hides its slope."""
    for k, arc in enumerate(point.arcs):
        times, movers, unseen = _moved(arc)
        if not times.size:
            continue
        if unseen.max() * arc.system.model.scales.cost > limit:
            return Corner(arc, times[unseen.argmax()], movers[unseen.argmax()])
        apart = np.flatnonzero(np.diff(times) > 4 * _WINDOW_WIDTH * arc.system.model.span) + 1
        for own, (mover, *_) in zip(np.split(times, apart), np.split(movers, apart), strict=True):
            slope = _hidden_slope(point, k, own[0], own[-1], _pressure(arc, mover))
            slope += _own_slope(point, k, mover)
            if hidden_gain(slope, point.system.cost, point.cost, limit) > limit:
                return Corner(arc, own[len(own) // 2], mover)
    return None


def resolving(point: ArcPoint) -> Array:
    """Its mesh with a node at each corner, and with the intervals near the doubtful ones halved."""
    times, span = _moved(point)[0], point.system.model.span
    mesh = with_nodes(point.system.mesh, np.append(times, _flips(point)) if times.size else times)
    ends = times.searchsorted([mesh[:-1] - _WINDOW_WIDTH * span, mesh[1:] + _WINDOW_WIDTH * span])
    return subdivide(mesh, 1 + (ends[1] > ends[0]))


def _moved(point: ArcPoint) -> tuple[Array, Array, Array]:
    """The features that move: in the dynamics or the cost, or in a constraint that is active.

    Returns:
        Their times (k,), the state that moves each, and the scaled area that the stages miss.
    """
    arc, none = point.system.model.arc, (np.zeros(0),) * 3
    # A chosen start only shifts a state, whose path then meets the feature as any other would.
    constants = (i for i in range(arc.moving, arc.states) if arc.kin[i] == i)
    movers = [i for i in constants if not (arc.pinned and i in arc.clock)]
    if not (movers and arc.timed and _may_bend(point)) or not (t := _sharp(point)).size:
        return none
    (values, bends), rows = _bends(point, t), np.arange(arc.states + 1 + arc.paths) > arc.states
    gone = np.array(
        [_bends(point, t, mover=i)[1] < _VANISHED_SHARE * bends - _ROUND_OFF for i in movers]
    )
    near, far = (_bends(point, t, share)[1] for share in (_WINDOW_WIDTH, 3 * _WINDOW_WIDTH))
    counts = gone & (~rows | (values + bends > -_ACTIVE_SHARE))
    times = point.system.times
    missed = np.abs(values - interpolate(times, _bends(point, times)[0], t))
    is_window = counts.any(axis=0) & (rows | (near > _WINDOW_RATIO * far + _ROUND_OFF))
    unseen = (missed * (missed > _MISSED_SHARE * near) * is_window).max(axis=1) * _WINDOW_WIDTH
    own = counts.any(axis=(0, 2))
    return t[own], np.take(movers, counts.any(axis=2).argmax(axis=0))[own], unseen[own]


def _sharp(point: ArcPoint) -> Array:
    """The times at which the model bends as a narrow window does, or changes branch."""
    grid = point.system.model.span * (np.arange(SAMPLES) + 0.5) / SAMPLES
    values, bends = _bends(point, grid[1:-1])
    least = np.ptp(values, axis=0) / (3 * _WINDOW_WIDTH * SAMPLES) ** 2 + _ROUND_OFF
    sharpness = (bends / least).max(axis=1)
    tops = grid[1:-1][summits(sharpness) & (sharpness > 1)]
    t = np.union1d(tops, _flips(point).clip(grid[1], grid[-2]))
    return t[:: max(-(-len(t) // _MAX_FEATURES), 1)]


def _hidden_slope(point: Point, k: int, first: float, last: float, pressure: float) -> float:
    """How fast the value changes, per span, as the nodes between these times of arc `k` shift.

    With no slope in the choice, this is its slope when the two move together. A bound's
    `pressure` on the choice outweighs it, unless it may be the cause: a peak that lies on a node
    escapes the stages on either side.
    """
    arcs, system = list(point.system.arcs), point.system.arcs[k]
    mesh, span = system.mesh, system.model.span
    around = (mesh > first - 2 * _WINDOW_WIDTH * span) & (mesh < last + 2 * _WINDOW_WIDTH * span)
    around[mesh.searchsorted(first) - 1] = around[mesh.searchsorted(last)] = True
    around &= ~np.isin(mesh, [0.0, span, *break_times(system.model, system.scheme.order)])
    shift, values = min(_SHIFT * span, _MAX_SHIFT_SHARE * system.steps.min()), []
    for side in (shift, -shift):
        arcs[k] = system.on(mesh + side * around)
        values.append(point_at(point.system.with_arcs(arcs), point.iterate).action()[0])
    sides = (np.array(values) - point.action()[0]) / shift * span
    if np.abs(sides).max() < pressure / 2:
        return 0.0
    return max(float(abs(sides[0] - sides[1])) / 2, pressure)


def _own_slope(point: Point, k: int, mover: int) -> float:
    """The value's, per the size of this constant state of arc `k`.

    Newton leaves one where a corner holds the choice so stiffly that no step gains anything.
    """
    iterate, own, values = list(point.iterate), point.iterate[k], []
    sizes = point.system.scales[k].state
    move = _NUDGE * sizes[mover] * np.eye(2 * sizes.size)[mover]
    for side in (move, -move):
        iterate[k] = own._replace(nodes=own.nodes + side, stages=own.stages + side)
        values.append(point_at(point.system, tuple(iterate)).action()[0])
    return abs(values[0] - values[1]) / (2 * _NUDGE)


def _pressure(arc: ArcPoint, mover: int) -> float:
    """The slope, per its size, with which a bound holds a choice back."""
    model = arc.system.model
    rows = [row for row, i in model.arc.bounding.items() if i == mover]
    forces = arc.system.weights @ arc.expansion.limits[1][:, rows]
    return float(forces.max(initial=0.0) * model.scales.state[mover])


def _may_bend(point: ArcPoint) -> bool:
    arc = point.system.model.arc
    return max(arc.stage.degrees([arc.states + arc.controls.size])[: len(arc.names)]) == np.inf


def _bends(
    point: ArcPoint, t: Array, share: float = 1 / SAMPLES, mover: int | None = None
) -> tuple[Array, Array]:
    """The scaled model (n, k) at these times, and its second differences in the time alone.

    They are over this share of the span, and with the `mover` nudged.
    """
    model, scales = point.system.model, point.system.model.scales
    x, a = point.path(t)[:, : model.states], interpolate(point.system.times, point.controls, t)
    if mover is not None:
        x[:, mover] += _CHOICE_STEP * scales.state[mover]
    around = t + share * model.span * np.array([[-1.0], [0.0], [1.0]])
    drift, cost, rows = model.values(x, a, around.clip(0.0, model.arc.last_time))
    rates = np.dstack([drift / scales.state, cost / scales.cost]) * model.span
    found = np.dstack([rates, (rows / scales.rows[: rows.shape[2]])[:, :, : model.arc.paths]])
    found = np.where(np.isfinite(found).all(axis=0), found, 0.0)
    return found[1], np.abs(np.diff(found, 2, axis=0)[0])


def _flips(point: ArcPoint) -> Array:
    """When an operation that sees only the time and the constant states changes branch."""
    model = point.system.model
    others = [*range(model.arc.moving), *range(model.states, model.states + model.controls.size)]

    def inputs_at(t: Array) -> list[Any]:
        return [*point.states[0], *model.centre, t, *model.constants]

    return model.arc.stage.flips((*STEPS, *KINKS, CORNER), inputs_at, model.span, others)
