"""The best lower bound that a solution gives, on finer meshes where the dual loses too much."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import subdivide
from ..._model.resolution import break_times, hidden_times, with_nodes
from ..duality.dual import Dual, dual_values
from ..equations.arc_point import ArcPoint
from ..equations.point import Point
from ..equations.system import ArcSystem
from ..state import State
from .again import again

# It is enough if the bound is within so many tolerances of the value.
_ENOUGH = 2.0
# This share of the tolerance is taken off for what no quadrature sees, as the tails of a pulse.
_MARGIN = 0.01
# There are at most so many further solves, on this many times the solution's intervals or on as
# many as make N d² the last number.
_ROUNDS, _GROWTH, _SIZE = 6, 4, 20_000
# An interval's loss falls with this power of its length at least. It gets at most so many pieces.
_ORDER, _MOST_PIECES = 2, 8
# One round aims to lower the loss this many times at most. Much of a large loss is only what a few
# intervals pass on to the rest, so cutting all at once would waste the room for more.
_MOST_GAIN = 8
# δ falls by this factor if the loss is not the mesh's.
_DELTA_FACTOR = 0.1
# A pulse counts from this share of the scales. The nodes that it gets suit a rule of this order.
_FAINT, _RULE_ORDER = 1e-12, 5


def lower_bound(state: State, point: Point, value: float, converged: bool) -> float:
    """Of a convex problem. Only a solution that has `converged` to `value` is solved again."""
    point, best, limit = _resolving(point), -np.inf, state.goal.limit(value)
    states = max(model.states for model in point.system.models)
    most = min(max(_GROWTH * point.system.intervals, _SIZE / states**2), state.goal.max_intervals)
    for count in range(_ROUNDS + 1):
        duals: list[Dual] = []
        for anchored in (True, False):
            with suppress(np.linalg.LinAlgError):
                for dual in dual_values(point, anchored, limit):
                    duals.append(dual)
                    best = max(best, dual.bound - _MARGIN * limit)
                    if best >= value - _ENOUGH * limit:
                        return best
        if not (converged and duals and count < _ROUNDS):
            break
        losses = max(duals, key=lambda each: each.bound).losses
        pieces = _pieces(np.concatenate(losses), limit / 2)
        if pieces.sum() > most:
            break
        ends = np.cumsum([len(each) for each in losses])[:-1]
        meshes = [
            subdivide(arc.mesh, own)
            for arc, own in zip(point.system.arcs, np.split(pieces, ends), strict=True)
        ]
        factor = _DELTA_FACTOR if pieces.max() == 1 else 1.0
        if (solved := again(state, point, meshes, factor, 0.0, insist=True)) is None:
            break
        point = solved.point
    return best


def _pieces(losses: Array, allowed: float) -> Array:
    """The fewest for each interval that bring its `losses` a round nearer to what is `allowed`."""
    known = np.isfinite(losses)
    roots = np.where(known, losses, 0.0).clip(min=0.0) ** (1 / (_ORDER + 1))
    if (total := (roots ** (_ORDER + 1)).sum()) <= allowed:
        return np.where(known, 1, _MOST_PIECES // 2)
    allowed = max(allowed, total / _MOST_GAIN)
    pieces = np.ceil(roots * (roots.sum() / allowed) ** (1 / _ORDER)).clip(1, _MOST_PIECES)
    return np.where(known, pieces, _MOST_PIECES // 2).astype(int)


def _resolving(point: Point) -> Point:
    """`point` with nodes at all that a quadrature would step over, as a poor solution's may."""

    def on_arc(own: ArcPoint) -> ArcSystem:
        model, mesh = own.system.model, own.system.mesh
        times = break_times(model, _RULE_ORDER), hidden_times(model, own.path, _RULE_ORDER, _FAINT)
        return own.system.on(with_nodes(mesh, np.concatenate(times)))

    system = point.system.with_arcs(map(on_arc, point.arcs))
    return point if system.intervals == point.system.intervals else point.start_on(system)
