"""The gain of the neighbouring optimal control: K = ∂a/∂x + ∂a/∂p P.

The solve's mesh follows the trajectory, and P may change where that rests. So K has its own.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve, subdivide
from ..._form.trajectory import Gains
from ..._statement.controls import ConvexSet, FiniteSet
from ..accuracy.estimate import ArcEstimate
from ..accuracy.structure import active_arcs, blur
from ..equations.point import ArcPoint, Point
from ..equations.smoothing import Stages
from ..state import State
from .again import again
from .gauges import gauges
from .to_go import hessians

# On each of its intervals K is the quartic through five nodes, with this fourth difference.
_POINTS, _FOURTH = np.linspace(0, 1, 5), np.array([1.0, -4.0, 6.0, -4.0, 1.0])
# That may be this share of K, or of the second number in scaled units. K's error is far less.
_SMOOTH, _SMALL = 3e-4, 1e-2
# There are so many rounds, while N d² is under the second. Each cuts an interval into so many.
_ROUNDS, _LARGEST, _MOST_PIECES = 7, 3e6, 4
# The barrier's curvature would bias K, so δ falls by this factor a round, to this scaled δ.
_FAINTER, _FAINT = 0.01, 1e-11
_ACCURACY = 1e-6
# No gain is given for this share of the span before a fixed end, or of the interval before it.
_NEAR_END, _OF_INTERVAL = 1e-3, 0.1
# A target is fixed if its slack is under this many blurs.
_HELD = 1.0
# Data that jump at a node are read this share of an interval inside it.
_INSIDE = 1e-9


def gains(state: State, point: Point) -> list[Gains]:
    """Each arc's, for all its states, in its own time."""
    if not all(arc.is_steerable for arc in point.arcs):
        return [Gains.nowhere("mode")] * len(point.arcs)
    estimates = list(map(ArcEstimate, point.arcs))
    gaps = list(map(_gaps, estimates))
    meshes = [arc.mesh for arc in point.system.arcs]
    if all(_within(own, mesh).all() for own, mesh in zip(gaps, meshes, strict=True)):
        return [Gains.nowhere(own[0][2]) if len(own) == 1 else Gains.of(None, own) for own in gaps]
    meshes = [_with_ends(mesh, own) for mesh, own in zip(meshes, gaps, strict=True)]
    for last in range(_ROUNDS, 0, -1):
        fine = [subdivide(mesh, np.full(len(mesh) - 1, len(_POINTS) - 1)) for mesh in meshes]
        factor = min(max(_FAINT * point.system.cost / point.system.level, _FAINTER), 1.0)
        point = _solved(state, point, fine, factor)
        found = list(map(_at_nodes, point.arcs, hessians(point, state.ripple)))
        skipped = [
            _within(own, mesh) | soft for own, mesh, (_, soft) in zip(gaps, meshes, found, strict=True)
        ]
        pieces = [
            np.where(skip, 1, _pieces(arc, values))
            for arc, (values, _), skip in zip(point.arcs, found, skipped, strict=True)
        ]
        size = sum(own.sum() * model.states**2 for own, model in zip(pieces, point.system.models, strict=True))
        if (factor > _FAINTER and max(map(np.max, pieces)) == 1) or last == 1 or size > _LARGEST:
            break
        meshes = list(map(subdivide, meshes, pieces))
    return [
        _finished(*each) for each in zip(point.arcs, meshes, found, pieces, gaps, strict=True)
    ]


def _solved(state: State, point: Point, meshes: list[Array], factor: float) -> Point:
    """On these meshes, with δ lower if Newton can."""
    if solved := again(state, point, meshes, factor, _ACCURACY):
        return solved.point
    arcs = zip(point.system.arcs, meshes, strict=True)
    return point.start_on(point.system.with_arcs(arc.on(mesh) for arc, mesh in arcs))


def _gaps(estimate: ArcEstimate) -> list[tuple[float, float, str]]:
    """Where the solution itself shows that there is no gain, and why."""
    system, model, end = estimate.system, estimate.system.model, estimate.point.iterate
    controls, paths, mesh = model.controls, model.arc.paths, system.mesh
    steered = model.program.controlled[:paths]
    if isinstance(controls, FiniteSet) or not (controls.lower < controls.upper).any():
        return [(0.0, model.span, "bang-bang")]
    found = []
    if not (steered.any() or (isinstance(controls, ConvexSet) and controls.radius)):
        curved = np.any([gauge.curved for gauge in gauges(estimate, False)], axis=0)
        found += _runs(~curved.reshape(len(system.steps), -1).any(axis=1), mesh, "bang-bang")

    def before(time: float) -> float:
        length = system.steps[np.clip(mesh.searchsorted(time) - 1, 0, len(mesh) - 2)]
        return time - min(_NEAR_END * model.span, _OF_INTERVAL * length)

    for arcs, involves in zip(active_arcs(estimate), steered, strict=True):
        found += [] if involves else [(before(start), stop, "constraint") for start, stop in arcs]
    slacks = end.slacks / model.scales.targets[model.arc.junction.equalities :]
    if model.arc.junction.equalities or (slacks < _HELD * blur(model)).any():
        found.append((before(model.span), model.span, "end"))
    return found


def _runs(marked: Array, mesh: Array, why: str) -> list[tuple[float, float, str]]:
    ends = mesh[np.flatnonzero(np.diff(np.concatenate([[0], marked, [0]])))]
    return [(start, stop, why) for start, stop in ends.reshape(-1, 2).tolist()]


def _within(gaps: list[tuple[float, float, str]], mesh: Array) -> Array:
    """Whether each interval's middle lies in a gap."""
    middles, found = (mesh[:-1] + mesh[1:]) / 2, np.zeros(len(mesh) - 1, dtype=bool)
    for start, stop, _ in gaps:
        found[slice(*middles.searchsorted([start, stop]))] = True
    return found


def _with_ends(mesh: Array, gaps: list[tuple[float, float, str]]) -> Array:
    """`mesh` with nodes that close in on each fixed end, where K grows without bound."""
    for start, stop, why in gaps:
        if why == "end":
            count = math.ceil(math.log2((stop - mesh[-2]) / (stop - start)))
            nodes = np.geomspace(stop - mesh[-2], stop - start, count + 1)[1:]
            mesh = np.concatenate([mesh[:-1], stop - nodes, mesh[-1:]])
    return mesh


def _at_nodes(point: ArcPoint, to_go: Array) -> tuple[Array, Array]:
    """K (N, 5, m, d) on its own intervals, and those (N,) on which only the smoothing sets it."""
    system, model, d = point.system, point.system.model, point.system.model.states
    nodes = np.arange(0, len(system.steps), len(_POINTS) - 1)[:, None] + np.arange(len(_POINTS))
    t = system.mesh[nodes]
    t = (t[:, :1] + (t[:, -1:] - t[:, :1]) * _POINTS.clip(_INSIDE, 1 - _INSIDE)).ravel()
    at = Stages(model, *system.split(point.iterate.nodes[nodes.ravel()]), t)
    local = system.smoothing.expand(at, system.smoothing.settle(at, point.inner_at(t))[0])
    answer: Any = local.condense(0.0, None)[2]
    m, to_go = model.controls.size, to_go[nodes.ravel()]
    by_state, by_costate = answer.gain[:, :m, :d], answer.gain[:, :m, d:]
    found = by_state + by_costate @ to_go
    for i in model.arc.factors:
        found += _by_duration(at, local.smoothed, i, to_go, by_costate, found)
    gives = answer.inverse.diagonal(axis1=1, axis2=2)[:, :m] / model.scales.control**2
    soft = (model.delta * gives > blur(model)).any(axis=1)
    return found.reshape(*nodes.shape, m, d), soft.reshape(nodes.shape).any(axis=1)


def _by_duration(at: Stages, smoothed: Any, i: int, to_go: Array, by_costate: Array, gain: Array) -> Array:
    """What K gains (n, m, d) as the rest of a free duration, state i, follows the state.

    Time is t = T τ, so τ must move against T to keep the clock where it is, unless time is pinned.
    The cost to go V has the slope −H in τ, which gives its second derivatives there.
    """
    model, d = at.model, at.model.states
    force, drift, duration = smoothed.gradient[:, :d], smoothed.gradient[:, d:], at.x[:, i]
    back = -at.t / duration * (not model.arc.pinned)
    turning = -force - np.matvec(to_go, drift)  # ∂p/∂τ at a fixed state.
    column = to_go[:, :, i] + back[:, None] * turning
    bend = column[:, i] + back * turning[:, i] + 2 * back / duration * smoothed.value
    bend -= back**2 * (smoothed.rate + np.vecdot(drift, turning))
    return -np.matvec(by_costate, column)[:, :, None] * (column / bend[:, None])[:, None]


def _pieces(point: ArcPoint, values: Array) -> Array:
    """Into how many pieces (N,) each interval must be cut, for its quartic to follow K."""
    scales, moving = point.system.model.scales, point.system.model.arc.moving
    scaled = (values * scales.state / scales.control[:, None])[..., :moving]
    sizes = np.maximum(np.abs(scaled).max(axis=(1, 2, 3)), _SMALL)
    rough = np.abs(np.tensordot(_FOURTH, scaled, (0, 1))).max(axis=(1, 2)) / (_SMOOTH * sizes)
    return np.ceil(np.nan_to_num(rough) ** 0.25).clip(1, _MOST_PIECES).astype(int)


def _finished(
    point: ArcPoint,
    mesh: Array,
    found: tuple[Array, Array],
    pieces: Array,
    gaps: list[tuple[float, float, str]],
) -> Gains:
    values, soft = found[0].reshape(*found[0].shape[:2], -1), found[1]
    # Where K jumps, as it does when a control saturates, a quartic would swing.
    values = np.where(pieces[:, None, None] > 2, values[:, 2, None], values)
    unknown = ~np.isfinite(values).all(axis=(1, 2))
    # The smoothing also sets a control for an instant at each of its switches.
    lasting = math.sqrt(blur(point.system.model)) * mesh[-1]
    gaps = gaps + [gap for gap in _runs(soft, mesh, "singular") if gap[1] - gap[0] > lasting]
    values[soft | unknown] = 0.0
    return Gains.of(Curve.through(mesh, _POINTS, values), gaps + _runs(unknown, mesh, "failed"))
