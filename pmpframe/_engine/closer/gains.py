"""The gain of the neighbouring optimal control: K = ∂a/∂x + ∂a/∂p P.

The solve's mesh follows the trajectory, and P may change where that rests. So K has its own.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve, subdivide, times_in
from ..._form.trajectory import Gains, Gap
from ..._model.values import Smoothed
from ..accuracy.estimate import ArcEstimate
from ..accuracy.structure import blur
from ..equations.arc_point import ArcPoint
from ..equations.point import Point, linearized, point_at
from ..equations.smoothing import Stages
from ..equations.system import ArcSystem
from ..state import State
from .again import again
from .gaps import gaps_at, in_gaps, plain_gaps
from .gauges import FREE, gauges
from .sampled_gains import HeldGains, held_gaps

# On each of its intervals K is the quartic through five nodes, with this fourth difference.
_POINTS, _FOURTH = np.linspace(0, 1, 5), np.array([1.0, -4.0, 6.0, -4.0, 1.0])
# That may be this share of K, whose error is then far less. K counts as no smaller than the second
# share of its largest size, or of 1 in scaled units.
_SMOOTH, _SMALL = 3e-4, 1e-2
# There are so many rounds, each of which cuts an interval into at most so many pieces. They end
# once N d² is over the third number, or N has grown by the fourth.
_ROUNDS, _MAX_PIECES, _LARGEST, _MAX_ADDED = 7, 4, 1e6, 600
# Where controls are held, it may also grow by this factor.
_MAX_HELD_GROWTH = 8
# The barrier's curvature would bias K, so δ falls by this factor a round, to this scaled δ.
_FAINTER, _FAINT = 0.01, 1e-11
_ACCURACY = 1e-6
# The smoothing sets a control whose scaled curvature is under δ over this.
_SOFT = 1e-4
# A scaled gain over this is as good as infinite.
_ENDLESS = 1e8
# Data that jump at a node are read this share of an interval inside it.
_INSIDE = 1e-9
# With its duration fixed, a target may be out of reach, and P as large as one over the target's
# scaled give. Freeing the duration then cancels that many digits, so the give is this at least.
_MIN_GIVE = 1e-10


def gains(state: State, point: Point) -> list[Gains]:
    """Each arc's, for all its states, in its own time. It may raise `LinAlgError`."""
    holds = [bool(model.arc.hold) for model in point.system.models]
    pairs = zip(holds, map(ArcEstimate, point.arcs), strict=True)
    gaps = [(held_gaps if is_held else plain_gaps)(estimate) for is_held, estimate in pairs]
    meshes, most = [arc.mesh for arc in point.system.arcs], point.system.intervals + _MAX_ADDED
    if all(in_gaps(own, mesh).all() for own, mesh in zip(gaps, meshes, strict=True)):
        return [Gains(None, own) for own in gaps]
    if not all(arc.can_restore for arc in point.arcs):
        return [Gains.nowhere("mode")] * len(point.arcs)
    meshes = [
        m if h else _closing_in(m, own) for h, m, own in zip(holds, meshes, gaps, strict=True)
    ]
    counts, solvable = [1 if is_held else len(_POINTS) - 1 for is_held in holds], True
    found: list[Any] = [None] * len(holds)
    most += _MAX_HELD_GROWTH * point.system.intervals * any(holds)
    for _ in range(_ROUNDS):
        fine = [subdivide(m, np.full(len(m) - 1, n)) for m, n in zip(meshes, counts, strict=True)]
        system = point.system.with_arcs(map(ArcSystem.on, point.system.arcs, fine))
        factor = min(max(_FAINT * system.cost / system.level, _FAINTER), 1.0)
        solved = again(state, point, fine, factor, _ACCURACY) if solvable else None
        point, solvable = solved.point if solved else point.start_on(system), solved is not None
        parts = zip(point.arcs, _to_go(point, state.weights.singular), gaps, strict=True)
        found = [
            HeldGains(*own, before) if is_held else _Sampled(*own)
            for is_held, own, before in zip(holds, parts, found, strict=True)
        ]
        meshes = [subdivide(own.mesh, own.pieces) for own in found]
        count = sum(len(mesh) - 1 for mesh in meshes)
        settled = all(own.pieces.max() == 1 for own in found) and (
            factor > _FAINTER or not solvable
        )
        if settled or count > min(most, _LARGEST / max(m.states for m in system.models) ** 2):
            break
    return [own.finished() for own in found]


def _to_go(point: Point, singular_weight: float) -> list[Array]:
    if any(model.arc.factors or model.arc.hold for model in point.system.models):
        point = point_at(point.system.with_arcs(map(_softened, point.system.arcs)), point.iterate)
    return linearized(point, 0.0, singular_weight).to_go()


def _softened(system: ArcSystem) -> ArcSystem:
    model, scales = system.model, system.model.scales
    give = (model.penalty.target_elasticity * scales.cost / scales.targets**2).min(
        initial=_MIN_GIVE
    )
    return system.with_model(leeway=model.leeway * np.sqrt(_MIN_GIVE / give))


def _closing_in(mesh: Array, gaps: list[Gap]) -> Array:
    """`mesh` with ever shorter intervals towards a fixed end, where K grows without bound."""
    for start, end, reason in gaps:
        if reason == "end":
            count = math.ceil(math.log2((end - mesh[-2]) / (end - start)))
            before = np.geomspace(end - mesh[-2], end - start, count + 1)[1:]
            mesh = np.concatenate([mesh[:-1], end - before, mesh[-1:]])
    return mesh


class _Sampled:
    """K on one arc, whose every fourth node is in the `mesh`. P is `to_go` at its nodes.

    Attributes:
        pieces: into how many (N,) each interval must be cut, for its quartic to follow K.
    """

    def __init__(self, point: ArcPoint, to_go: Array, gaps: list[Gap]) -> None:
        model, self.mesh = point.system.model, point.system.mesh[:: len(_POINTS) - 1]
        values, softs = _at_nodes(point, to_go, self.mesh)
        soft = softs > 0
        for j, gauge in enumerate(gauges(ArcEstimate(point), False)[: model.controls.size]):
            values[(gauge.rests() != FREE).reshape(len(values), -1).all(axis=1), :, j] = 0.0
        scaled = (values * model.scales.state / model.scales.control[:, None])[
            ..., : model.arc.moving
        ]
        sizes = np.abs(scaled).max(axis=(1, 2, 3))
        # The smoothing also sets a control for an instant at each of its switches.
        lasting = math.sqrt(blur(model)) * model.span
        self._gaps = [
            *gaps,
            *(gap for gap in gaps_at(soft, self.mesh, "singular") if gap.end - gap.start > lasting),
            *gaps_at(np.isnan(sizes), self.mesh, "failed"),
            *gaps_at(~soft & (sizes > _ENDLESS), self.mesh, "end"),
        ]
        lacking = soft | in_gaps(self._gaps, self.mesh)
        least = _SMALL * min(sizes.max(where=~lacking, initial=1e-300), 1.0)
        rough = np.abs(np.tensordot(_FOURTH, scaled, (0, 1))).max(axis=(1, 2))
        rough = np.where(lacking, 0.0, rough / (_SMOOTH * np.maximum(sizes, least)))
        self.pieces = np.ceil(rough**0.25).clip(1, _MAX_PIECES).astype(int)
        # A switch that lies on a node spoils both its intervals, until those are brief.
        self.pieces[(softs == 1) & (np.diff(self.mesh) > lasting / 2)] = _MAX_PIECES - 1
        values[soft | ~np.isfinite(sizes)] = 0.0
        self._values = values.reshape(*values.shape[:2], -1)

    def finished(self) -> Gains:
        """Where K still seems to jump, as it does when a control saturates, it is held constant."""
        jumps = self.pieces[:, None, None] == _MAX_PIECES
        values = np.where(jumps, self._values[:, len(_POINTS) // 2, None], self._values)
        return Gains(Curve.through(self.mesh, _POINTS, values), self._gaps)


def _at_nodes(point: ArcPoint, to_go: Array, mesh: Array) -> tuple[Array, Array]:
    """K (N, 5, m, d) on this coarser mesh, and at how many nodes (N,) smoothing sets a control."""
    system, model, d = point.system, point.system.model, point.system.model.states
    nodes = system.firsts[:: len(_POINTS) - 1, None] + np.arange(len(_POINTS))
    t = times_in(mesh, _POINTS.clip(_INSIDE, 1 - _INSIDE)).ravel()
    at = Stages(model, *system.split(point.iterate.nodes[nodes.ravel()]), t)
    local = system.smoothing.expand(at, system.smoothing.settle(at, point.inner_at(t))[0])
    answer: Any = local.condense(0.0, None)[2]
    m, to_go = model.controls.size, to_go[nodes.ravel()]
    for i in model.arc.factors:
        to_go = _with_free_duration(at, local.smoothed, i, to_go)
    found = answer.gain[:, :m, :d] + answer.gain[:, :m, d:] @ to_go
    gives = answer.inverse.diagonal(axis1=1, axis2=2)[:, :m] / model.scales.control**2
    soft = (model.delta * gives > _SOFT).any(axis=1).reshape(nodes.shape).sum(axis=1)
    return found.reshape(*nodes.shape, m, d), soft


def _with_free_duration(at: Stages, smoothed: Smoothed, i: int, to_go: Array) -> Array:
    """P (n, d, d) if the rest of a free duration, state i, is chosen anew.

    Time is t = T τ, so τ must move against T to keep the clock where it is, unless time is pinned.
    The cost to go has the slope −H in τ, which gives its second derivatives there.
    """
    d, duration = at.model.states, at.x[:, i]
    force, drift = smoothed.gradient[:, :d], smoothed.gradient[:, d:]
    back = -at.t / duration * (not at.model.arc.pinned)
    turning = -force - np.matvec(to_go, drift)  # ∂p/∂τ at a fixed state.
    column = to_go[:, :, i] + back[:, None] * turning
    bend = column[:, i] + back * turning[:, i] + 2 * back / duration * smoothed.value
    bend -= back**2 * (smoothed.rate + np.vecdot(drift, turning))
    return to_go - column[:, :, None] * (column / bend[:, None])[:, None]
