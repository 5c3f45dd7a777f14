"""Find a way down that moves the mesh along with the solution.

A sharp switch or corner cannot pass from one stage to the next without first being smeared, which
may cost more than the move gains. The mesh then pins it, far from where it belongs, and every local
test is passed. But H jumps there, and an interval's H is the value's slope in its length.

So Newton's method solves for the lengths too, as a time transformation. The times of all switches,
junctions and corners are then among its unknowns, and none of them need be found first. A price on
the stretch is its trust region, and keeps it from gaining by the mesh's own error.
"""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array
from .._form.stretching import shifted, stretch_of, stretched
from .._model.resolution import break_times
from .._protocols.step import ArcIterate
from . import options
from .accuracy.estimate import Estimate, mesh_error
from .equations.arc_point import ArcPoint
from .equations.point import Descent, Point, point_at
from .equations.system import ArcSystem
from .newton.acceptance import merit
from .solving.fixed import solve_fixed
from .state import State

# A move is sought if stretches of this share would gain this many times the error, by H's slopes.
_STRETCH, _PROMISE = 0.2, 3.0
# A probe aims at this many times the error, and must gain the second share of that (Armijo). Slopes
# count up to the last number times their mean size.
_AIM, _ARMIJO, _MAX_SLOPE = 6.0, 0.4, 3.0
# Where the slopes' integral is this many times the error, a probe must be solved to count against
# a move, and a cautious solve does without it.
_SUSPECT = 100.0
# Unless the search is thorough, slopes under this share of the cost's scale are left alone.
_MIN_SPREAD = 1e-3
# To stretch everywhere by 1 costs so many times the error at least, and at first the second number
# times the slopes' integral.
_PRICE, _FIRST_PRICE = 300.0, 10.0
# The price rises by this factor after a failure, and falls by it after a stretch under the second.
_PRICE_FACTOR, _TIMID = 10.0, 0.05
# So many moves follow one another, of which so many may fail, while each gains this share of the
# error.
_MAX_MOVES, _MAX_FAILURES, _WORTH = 12, 2, 0.1
# Newton may leave this share of the error, and the second in a probe.
_TOLERANCE_SHARE, _PROBED = 0.02, 0.2
# The time's miss at the end has this share of the span for its scale.
_END_SCALE = 1e-2


def lower_by_moving(state: State, estimate: Estimate, final: bool) -> Descent | None:
    """A solution on a moved mesh that is clearly lower, if there is one.

    It is sought on the `final` mesh. A cautious solve also looks on the other meshes: 1, 2, 4, 8, …
    iterations after the last gain, since most have nothing pinned.
    """
    point, since = estimate.point, len(state.records) - state.last_move
    is_cautious, limit = state.caution.moving_mesh, state.goal.reachable(estimate)
    is_due = is_cautious and since.bit_count() == 1
    if not (point.can_restore and (final or is_due)):
        return None
    # Once a switch has proved pinned, what is left of its way must fit within the tolerance.
    error = max(estimate.errors["time"], limit / (4 if is_cautious else 2))
    least = 0.0 if final and is_cautious else _MIN_SPREAD * point.system.cost
    slopes = list(map(_slopes, point.arcs))
    if not (spread := _spread(point, slopes)) > max(least, _PROMISE * error / _STRETCH):
        return None
    # A probe moves all switches at once, and one that must stay where it is spoils it.
    is_suspect = is_cautious and point.system.may_be_singular and spread > _SUSPECT * error
    if not (is_suspect or _gives_way(state, point, slopes, error)):
        return None
    lower = moved_down(state, point, error)
    if not point.action()[0] - lower.action()[0] > error:
        return None
    state.last_move = len(state.records)
    return Descent(lower, error, concave=False)


def moved_down(state: State, point: Point, error: float) -> Point:
    """The solution after all moves that gain a fair share of this `error`, or else `point`."""
    if not (any(map(_is_free, point.system.arcs)) and all(map(_can_stretch, point.arcs))):
        return point
    spread = _spread(point, list(map(_slopes, point.arcs)))
    with state.aside(point) as own:
        own.weights, own.caution = state.weights, state.caution
        return _descended(own, point, max(_PRICE * error, _FIRST_PRICE * spread), error)


def _gives_way(state: State, point: Point, slopes: list[Array], error: float) -> bool:
    """Whether one short step down the slopes gains what they predict, or may do so."""
    arcs, spread = point.system.arcs, _spread(point, slopes)
    size = min(_AIM * error / spread, _STRETCH)
    typical = spread / sum(arc.model.span for arc in arcs)
    stretches = [np.expm1(-size * (own / typical).clip(-_MAX_SLOPE, _MAX_SLOPE)) for own in slopes]
    system = point.system.with_arcs(map(_on_moved_mesh, arcs, stretches))
    changes = (new.steps - old.steps for old, new in zip(arcs, system.arcs, strict=True))
    predicted = -sum(map(np.dot, changes, slopes))
    if not predicted >= _PROMISE * error:
        return False
    weight = state.weights.singular  # The probe may raise it, and would then gain by that.
    found = solve_fixed(state, point_at(system, point.iterate), _PROBED * error, options.PROBE)
    gain = merit(point, weight, 0.0) - merit(found.last, weight, system.cost)
    return gain > _ARMIJO * predicted or (not found.solved and spread > _SUSPECT * error)


def _spread(point: Point, slopes: list[Array]) -> float:
    """The integral of the slopes' size."""
    pairs = zip(point.system.arcs, slopes, strict=True)
    return sum(float(arc.steps.dot(np.abs(own))) for arc, own in pairs)


def _slopes(point: ArcPoint) -> Array:
    """The value's slope (N,) in each interval's length, less their mean. Zero if data jump."""
    system, smoothed = point.system, point.expansion.smoothed
    if not _is_free(system):
        return np.zeros_like(system.steps)
    weights, count = system.scheme.weights, len(system.steps)
    own = smoothed.value.reshape(count, -1).dot(weights)
    if system.model.arc.timed:  # A longer interval also makes all that follows it later.
        shifts = system.steps * smoothed.rate.reshape(count, -1).dot(weights)
        own = own + shifts[::-1].cumsum()[::-1] - shifts / 2
    return own - system.steps.dot(own) / system.model.span


def _is_free(system: ArcSystem) -> bool:
    return not break_times(system.model, system.scheme.order).size


def _can_stretch(point: ArcPoint) -> bool:
    return not point.system.links and (point.begins_with_controls or _is_mixture(point.system))


def _is_mixture(system: ArcSystem) -> bool:
    return hasattr(system.smoother, "bundle") and hasattr(system.smoother, "barrier_of")


def _descended(state: State, point: Point, price: float, error: float) -> Point:
    """The last of a series of moves, of which the first has this `price`."""
    least, failures, tolerance = _PRICE * error, 0, _TOLERANCE_SHARE * error
    missed, worth = max(mesh_error(point), error), _WORTH * error
    for count in range(_MAX_MOVES):
        moved, promised, stretch = _moved(state, point, price, tolerance)
        if abs(promised) < worth:
            # Along a flat valley the gain is inversely as the price, so caution tries again.
            if count or not state.caution.moving_mesh or abs(promised) * price / least < worth:
                break
            price = max(price / _PRICE_FACTOR, least)
            continue
        gain = -np.inf
        if solved := solve_fixed(state, moved, tolerance, options.MOVED).solved:
            # What the mesh's error has grown by may be all that was gained.
            now = max(mesh_error(solved.point), missed)
            gain = point.action()[0] - solved.point.action()[0] - (now - missed)
            point, missed = (solved.point, now) if gain > 0 else (point, missed)
        if not gain > -worth:
            least = price = _PRICE_FACTOR * price
            failures += 1
        elif stretch < _TIMID:
            price = max(price / _PRICE_FACTOR, least)
        if failures == _MAX_FAILURES or abs(gain) < worth:
            break
    return point


def _moved(
    state: State, point: Point, price: float, tolerance: float
) -> tuple[Point, float, float]:
    """A start on the mesh to which the stretched problem leads; its gain, and its mean stretch."""
    arcs = point.system.arcs
    system = point.system.with_arcs(_stretching(arc, price) for arc in arcs)
    columns = [arc.model.controls.size - 1 for arc in system.arcs]
    start = point_at(system, tuple(map(_with_stretch, point.arcs, columns)))
    last = solve_fixed(state, start, tolerance, options.STRETCHED).last
    if not last.finite:
        return point, 0.0, 0.0
    stretches = [
        stretch_of(own.inner[:, j]).reshape(len(arc.steps), -1) @ arc.scheme.weights
        for arc, own, j in zip(arcs, last.iterate, columns, strict=True)
    ]
    pairs = zip(arcs, stretches, strict=True)
    size = np.sqrt(sum(arc.steps @ own**2 / arc.model.whole for arc, own in pairs))
    moved = point.system.with_arcs(map(_on_moved_mesh, arcs, stretches))
    iterate = tuple(map(_without_stretch, last.iterate, columns))
    return point_at(moved, iterate), start.action()[0] - last.action()[0], size


def _stretching(system: ArcSystem, price: float) -> ArcSystem:
    """The arc as its barrier sees it, with a stretch at this price."""
    smoother: Any = system.smoother
    model = system.model
    if _is_mixture(system):
        model, smoother = smoother.barrier_of(model)[0], smoother.barrier
    stage, scales = attrs.evolve(model, fences=()).program.function, model.scales
    if (key := ("stretched", stage)) not in model.arc.known:
        model.arc.known[key] = stretched(model.arc, stage, _is_free(system))
    scales = attrs.evolve(
        scales,
        state=np.append(model.span, scales.state),
        control=np.concatenate([scales.control, scales.kinks, [1.0]]),
        centre=np.concatenate([scales.centre, 0 * scales.kinks, [0.0]]),
        rows=np.append(scales.rows, scales.kinks.repeat(2)),
        targets=np.append(_END_SCALE * model.span, scales.targets),
        kinks=np.zeros(0),
    )
    model = attrs.evolve(
        model,
        arc=model.arc.known[key],
        scales=scales,
        initial_state=np.append(0.0, model.initial_state),
        constants=np.append(model.constants, price / model.whole),
        walls=shifted(model.walls),
        fences=shifted(model.fences),
        rounds=False,
    )
    return attrs.evolve(system, model=model, smoother=smoother)


def _with_stretch(point: ArcPoint, column: int) -> ArcIterate:
    """The costate of the time makes up for H, less the barrier's part, which is not stretched."""
    (model, p, x, t), own = point.at, point.iterate
    drift, cost = point.expansion.flow[:, model.states :], model.values(x, point.controls, t)[1]
    hamiltonian = np.vecdot(p, drift) + cost
    costate = -_is_free(point.system) * point.system.weights @ hamiltonian / model.span
    nodes, stages = (np.insert(y, [0, model.states], [0.0, costate], axis=-1) for y in own[:2])
    inner = np.insert(own.inner, column, 0.0, axis=1)
    return ArcIterate(nodes, stages, inner, np.append(costate, own.multipliers), own.slacks)


def _without_stretch(own: ArcIterate, column: int) -> ArcIterate:
    nodes, stages = (np.delete(y, [0, y.shape[-1] // 2], axis=-1) for y in own[:2])
    inner = np.delete(own.inner, column, axis=1)
    return ArcIterate(nodes, stages, inner, own.multipliers[1:], own.slacks)


def _on_moved_mesh(system: ArcSystem, stretches: Array) -> ArcSystem:
    if not _is_free(system):
        return system
    ends = np.cumsum(system.steps * (1 + stretches))
    return system.on(
        np.concatenate([[0.0], ends[:-1] * (system.mesh[-1] / ends[-1]), system.mesh[-1:]])
    )
