"""Find a way down that moves the mesh along with the solution.

A sharp switch or corner cannot pass from one stage to the next without first being smeared, which
may cost more than the move gains. The mesh then pins it, far from where it belongs, and every local
test is passed. But H jumps there, and an interval's H is the value's slope in its length. So the
intervals where H is low are stretched, with all that they hold, at the expense of the others.

That is tried on the whole mesh, and then around single pulses of a control. Those are pinned most
easily, and one switch elsewhere that must stay where it is spoils a move of the whole.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._base.arguments import Array
from .._model.resolution import break_times
from . import options
from .accuracy.estimate import Estimate
from .equations.arc_point import ArcPoint
from .equations.point import Descent, Point, point_at
from .newton.acceptance import merit
from .solving.fixed import solve_fixed
from .state import State

# A move must predict this many times the error, and at first aims this many times higher still.
_MIN_GAIN, _FIRST_AIM = 3.0, 2.0
# It counts if it gains this share of its prediction (Armijo).
_ARMIJO = 0.4
# So many follow one another. The next aims this many times higher, or lower after a failure.
_MAX_MOVES, _AIM_FACTOR, _MAX_FAILURES = 30, 3.0, 3
# A length changes by at most this times H's deviation, which counts up to so many times its mean.
_MAX_STRETCH, _MAX_DEVIATION = 0.2, 3.0
# Unless the search is thorough, deviations under this share of the cost's scale are left alone.
_MIN_SPREAD = 1e-3
# So many pulses are tried alone, with the nodes within this share of the span.
_PULSES, _PULSE_WIDTH = 2, 0.025
# Such a move changes little of the mesh's error, so it need predict only this share of it.
_PULSE_GAIN = 0.05
# Newton may leave this share of the least prediction.
_TOLERANCE_SHARE = 1 / 15

# The change of each arc's lengths (N,) from a point, its slopes and a gain to aim at.
# Each adds up to zero.
_Move = Callable[[Point, list[Array], float], list[Array]]


def lower_by_moving(state: State, estimate: Estimate, final: bool) -> Descent | None:
    """A solution on a moved mesh that is clearly lower, if there is one.

    It is sought on the `final` mesh. A cautious solve also looks at pulses, and on the other
    meshes: 1, 2, 4, 8, … iterations after the last gain, since most have nothing pinned.
    """
    point, now = estimate.point, len(state.records)
    is_cautious, limit = state.caution.moving_mesh, state.goal.reachable(estimate)
    is_due = is_cautious and (now - state.last_move).bit_count() == 1
    if not (point.can_restore and (final or is_due)):
        return None
    # Once a switch has proved pinned, what is left of its way must fit within the tolerance.
    error = max(estimate.errors["time"], limit / (4 if is_cautious else 2))
    least = 0.0 if final and is_cautious else _MIN_SPREAD * point.system.cost
    if _spread(point, list(map(_slopes, point.arcs))) > least:
        point = _descended(state, point, _everywhere, _MIN_GAIN * error)
    # Pulses are moved once on each mesh. Any more would gain from that mesh's error.
    if is_cautious and point is estimate.point and now > state.last_move + 1:
        for place in _pulses(estimate.point):
            least = max(_PULSE_GAIN * error, limit)
            point = _descended(state, point, partial(_around, *place), least)
    if point is estimate.point:
        return None
    state.last_move = now
    return Descent(point, error, concave=False)


def _descended(state: State, first: Point, move: _Move, least: float) -> Point:
    """The last of a series of moves, each of which predicts at `least` this gain."""
    point, aim, failures = first, _FIRST_AIM * least, 0
    for _ in range(_MAX_MOVES):
        slopes = list(map(_slopes, point.arcs))
        changes = move(point, slopes, aim)
        predicted = -sum(map(np.dot, changes, slopes))
        if not predicted >= least:
            break
        system = point.system.with_arcs(
            arc.on(arc.mesh + np.pad(change[:-1].cumsum(), 1))
            for arc, change in zip(point.system.arcs, changes, strict=True)
        )
        # Any lower point will do, so Newton need not finish.
        start = point_at(system, point.iterate)
        trial = solve_fixed(state, start, _TOLERANCE_SHARE * least, options.MOVED).last
        weight = state.weights.singular
        if merit(point, weight, 0.0) - merit(trial, weight, system.cost) > _ARMIJO * predicted:
            point, aim = trial, _AIM_FACTOR * predicted
            continue
        aim, failures = predicted / _AIM_FACTOR, failures + 1
        if point is first or failures == _MAX_FAILURES:
            break
    return point


def _slopes(point: ArcPoint) -> Array:
    """The value's slope (N,) in each interval's length, less their mean. Zero if data jump."""
    system, smoothed = point.system, point.expansion.smoothed
    if break_times(system.model, system.scheme.order).size:
        return np.zeros_like(system.steps)
    weights, count = system.scheme.weights, len(system.steps)
    own = smoothed.value.reshape(count, -1).dot(weights)
    if system.model.arc.timed:  # A longer interval also makes all that follows it later.
        shifts = system.steps * smoothed.rate.reshape(count, -1).dot(weights)
        own = own + shifts[::-1].cumsum()[::-1] - shifts / 2
    return own - system.steps.dot(own) / system.model.span


def _spread(point: Point, slopes: list[Array]) -> float:
    """The integral of the slopes' size."""
    pairs = zip(point.system.arcs, slopes, strict=True)
    return sum(float(arc.steps.dot(np.abs(own))) for arc, own in pairs)


def _everywhere(point: Point, slopes: list[Array], aim: float) -> list[Array]:
    """Each interval goes down its own slope."""
    changes, spread = [], _spread(point, slopes)
    size, typical = (
        min(aim / spread, _MAX_STRETCH),
        spread / sum(m.span for m in point.system.models),
    )
    for arc, own in zip(point.system.arcs, slopes, strict=True):
        factors = np.exp(-size * np.clip(own / typical, -_MAX_DEVIATION, _MAX_DEVIATION))
        changes.append(arc.steps * (factors / np.average(factors, weights=arc.steps) - 1))
    return changes


def _pulses(point: Point) -> Iterator[tuple[int, int]]:
    """The arcs and nodes of those pulses across which the slopes change most."""
    sizes = list(map(_jumps_at_pulses, point.arcs))
    for _ in range(_PULSES):
        k = int(np.argmax([each.max() for each in sizes]))
        node, system = int(sizes[k].argmax()), point.system.arcs[k]
        if not sizes[k][node] > 0:
            return
        yield k, node
        sizes[k][np.abs(system.mesh - system.mesh[node]) < 2 * _PULSE_WIDTH * system.model.span] = (
            0.0
        )


def _jumps_at_pulses(point: ArcPoint) -> Array:
    """How much the slopes differ on the two sides of each node (N + 1,). Zero but at a pulse."""
    system, controls = point.system, point.system.model.controls
    sides = system.mesh + _PULSE_WIDTH * system.model.span * np.array([[-1.0], [1.0]])
    shares = point.controls / np.maximum(controls.upper - controls.lower, 1e-300)
    travelled = np.abs(np.diff(shares, axis=0, prepend=shares[:1])).cumsum(axis=0)
    first, last = system.times.searchsorted(sides).clip(max=len(shares) - 1)
    # A control that goes over half its range and comes back makes a detour of the whole range.
    detour = travelled[last] - travelled[first] - np.abs(shares[last] - shares[first])
    sums = np.append(0.0, np.cumsum(system.steps * _slopes(point)))
    jumps = np.abs(np.interp(sides, system.mesh, sums).sum(axis=0) - 2 * sums)
    return np.pad((jumps * (detour > 1).any(axis=1))[1:-1], 1)


def _around(k: int, node: int, point: Point, slopes: list[Array], aim: float) -> list[Array]:
    """Near this node of arc `k`, one side grows at the other's expense."""
    changes, system = [np.zeros_like(arc.steps) for arc in point.system.arcs], point.system.arcs[k]
    apart = np.abs(system.mesh - system.mesh[node])
    # The short intervals, which hold the switches, stay nearly rigid.
    give = system.steps**2 * (np.minimum(apart[:-1], apart[1:]) < _PULSE_WIDTH * system.model.span)
    change = np.append(give[:node] / give[:node].sum(), -give[node:] / give[node:].sum())
    slope, boldest = change @ slopes[k], _MAX_STRETCH / np.abs(change / system.steps).max()
    changes[k] = -np.clip(aim / (slope or np.inf), -boldest, boldest) * change
    return changes
