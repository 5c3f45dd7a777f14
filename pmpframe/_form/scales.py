"""Typical sizes of states, controls, cost and constraints, so that no choice depends on units.

They set norms, the first δ and the softness of constraints. A factor of ten off does no harm.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.curve import interpolate
from .._base.kernels import kernel
from .._base.small import beside, extremes, total
from .._calculus.function import Derivatives
from .arc import Arc
from .tracks import Tracks

# Sizes are squared and multiplied, which must not overflow.
_HUGE = 1e100
# What varies by less than this share rests, which says nothing of its size.
_STILL = 1e-14
# The same for a constraint, as a share of its last size.
_LEVEL = 1e-12
# A state that has all but rested keeps this share of its size, if its value is as large.
_KEPT = 0.3
# A value near zero counts as this share of its size.
_NEAR_ZERO = 0.03
# A costate can be swollen by a constraint that is far from met, which says nothing of the cost.
# So it may show at most this many times what the cost's own slopes do, or where those vanish the
# second times the least that was allowed.
_SWOLLEN, _FLAT = 4.0, 30.0


@attrs.frozen(eq=False)
class Scales:
    """Positive typical sizes.

    Attributes:
        state: how far each state moves, shape (d,). A costate's size is `cost / state`.
        control: how far each control moves, shape (m,).
        centre: the control from which it does, well inside the set; shape (m,).
        pace: how many of the dynamics' time constants fit into the span; at least 1.
        cost: how much the total cost varies, over all phases.
        rows: how much each path constraint, bound and face of the control set varies.
        targets: how much each constraint at the end varies, shape (q,).
        kinks: how much each kink that `Model.program` lifts varies.
        repeats: those of the arc's repeats. The states' and the cost's are the arc's own.
    """

    state: Array
    control: Array
    centre: Array
    pace: float
    cost: float
    rows: Array
    targets: Array
    kinks: Array
    repeats: tuple[Scales, ...] = ()


def fit(scales: Scales, arc: Arc) -> bool:
    """Whether there is a size for each of this arc's states, controls, rows, targets and kinks."""
    sizes = scales.state, scales.control, scales.rows, scales.targets, scales.kinks
    counts = arc.states, arc.controls.size, arc.rows, arc.junction.targets, arc.kinks
    if tuple(each.size for each in sizes) != counts or len(scales.repeats) != len(arc.repeats):
        return False
    return all(
        (own.control.size, own.rows.size, own.kinks.size)
        == (each.arc.controls.size, each.arc.rows, each.arc.kinks)
        for own, each in zip(scales.repeats, arc.repeats, strict=True)
    )


class Samples(NamedTuple):
    """One arc of a trajectory: y (n, 2d) and a (n, m) at times t with `weights` (n,)."""

    arc: Arc
    y: Array
    a: Array
    t: Array
    weights: Array

    @property
    def x(self) -> Array:
        """The states, shape (n, d)."""
        return self.y[:, : self.arc.states]


class _Costs(NamedTuple):
    """Measures of one arc's cost.

    Attributes:
        level: its size, constant part and all.
        spent: how much its rate varies over time.
        direct: what its slopes make of the typical moves.
        carried: what the costate makes of them.
    """

    level: float
    spent: float
    direct: float
    carried: float


def measure_scales(
    samples: Sequence[Samples], olds: Sequence[Scales], least: float
) -> tuple[Scales, ...]:
    """Judge each arc's sizes from a trajectory.

    A state's size stays above `least` times its old one, and the cost's above `least` squared.
    """
    ends = [
        terminal_slopes(each.arc, each.x[-1], total(each.weights), old.state)
        for each, old in zip(samples, olds, strict=True)
    ]
    states = _state_sizes(samples, olds, Tracks([each.arc for each in samples], ends), least)
    found, costs = zip(*map(_on_arc, samples, olds, ends, states), strict=True)
    level, spent, direct, _ = map(sum, zip(*costs, strict=True))
    old = olds[0].cost
    most = max(_SWOLLEN * max(direct, spent), _FLAT * least * old)
    carried = min(max(each.carried for each in costs), most)
    cost = old if max(carried, spent) <= _STILL * level else max(carried, spent, least**2 * old)
    # A trajectory that has blown up measures nothing.
    parts = [part for each in found for part in (each.state, each.control, each.rows, each.targets)]
    if not all(1 / _HUGE < size < _HUGE for size in [cost, *np.concatenate(parts).tolist()]):
        return tuple(olds)
    return tuple(attrs.evolve(each, cost=float(cost)) for each in found)


def _state_sizes(
    samples: Sequence[Samples], olds: Sequence[Scales], tracks: Tracks, least: float
) -> list[Array]:
    tops, depths = [], []
    for each in samples:
        low, top = extremes(each.x)
        low[each.arc.moving :], top[each.arc.moving :] = np.inf, -np.inf
        tops.append(top)
        depths.append(-low)
    travels = tracks.total([np.maximum(a + b, 0.0) for a, b in zip(tops, depths, strict=True)])
    reaches = zip(olds, travels, tracks.largest(tops), tracks.largest(depths), strict=True)
    sizes = [_moved(old.state, travel, high, deep, least) for old, travel, high, deep in reaches]
    for each, old, own in zip(samples, olds, sizes, strict=True):
        if each.arc.hold:  # As for any control.
            held = each.arc.held
            own[held] = np.maximum(old.state[held], np.ptp(each.x[:, held], axis=0) / 2)

    def of_choice(k: int, i: int) -> float:
        arc, value, old = samples[k].arc, samples[k].x[0, i], olds[k].state[i]
        choice = arc.choices[i - arc.given]
        if choice.factor:
            return value
        # It grows as far as the choice has moved, and shrinks if the guess was too large.
        own = max(choice.size or abs(value), max(least, _NEAR_ZERO) * old)
        return min(own, max(old, abs(value - choice.guess)))

    return tracks.with_constants(sizes, of_choice)


@kernel
def _moved(old: Array, travel: Array, high: Array, deep: Array, least: float) -> Array:
    """The sizes of states that `travel` so far in all, and reach this `high` and this `deep`."""
    moved = np.minimum(high + deep, travel)  # A junction's jump is no part of the motion.
    # A state that happens to rest on this trajectory may well move on the next.
    kept = np.maximum(least * old, _KEPT * np.minimum(old, np.maximum(high, deep)))
    return np.where(moved > _STILL * old, np.maximum(moved, kept), old)


def _on_arc(samples: Samples, old: Scales, end: Derivatives, state: Array) -> tuple[Scales, _Costs]:
    """An arc's sizes for these of its states. The cost's is left for the chain to judge."""
    (arc, y, a, t, weights), d, control = samples, state.size, old.control
    # A control that acts nonlinearly, as an angle does, keeps the scale of that nonlinearity.
    if max(arc.control_degrees[: d + 1]) <= 2:
        low, top = extremes(a)
        control = np.maximum(control, (top - low) / 2)
    typical = np.concatenate([state, control, (total(weights),)])
    stage, sizes = stage_slopes(arc, beside(len(t), samples.x, a), t, typical), typical[:-1]
    level, spent, direct, carried = _costs(
        stage.values[:, d], stage.jacobian[:, d], y, weights, sizes
    )
    costs = _Costs(level, spent, direct + total(np.abs(end.jacobian[0, 0]) * state), carried)
    rows, targets = variation(mean_size(stage.jacobian)[d + 1 :], sizes, old.rows), old.targets
    # A row that happens to be level along this trajectory shows only round-off.
    rows = np.where(rows > _LEVEL * old.rows, rows, old.rows)
    if targets.size:
        own = slice(1, 1 + targets.size)
        # A curved target may be flat where it is missed, which does not make it small.
        missed = np.minimum(np.abs(arc.junction.misses(end.values[0, own])), targets)
        targets = np.maximum(variation(end.jacobian[0, own], state, targets), missed)
    found = Scales(state, control, old.centre, old.pace, old.cost, rows, targets, old.kinks)
    return _with_events(samples, old, end, found, costs) if arc.repeats else (found, costs)


def _with_events(
    samples: Samples, old: Scales, end: Derivatives, found: Scales, costs: _Costs
) -> tuple[Scales, _Costs]:
    """What has been `found` on an arc, with its repeats' sizes and their part of the costs."""
    repeats, nothing = [], end._replace(jacobian=0 * end.jacobian)
    for repeat, sizes in zip(samples.arc.repeats, old.repeats, strict=True):
        if not repeat.holds:
            y, count = interpolate(samples.t, samples.y, repeat.times), len(repeat.times)
            times = repeat.own_times, np.full(count, repeat.step)
            events = Samples(repeat.arc, y, np.zeros((count, 1)), *times)
            sizes, own = _on_arc(events, sizes, nothing, found.state)
            costs = _Costs._make(np.add(costs, own))._replace(carried=max(costs[-1], own.carried))
        repeats.append(sizes)
    return attrs.evolve(found, repeats=tuple(repeats)), costs


@kernel
def _costs(
    running: Array, slopes: Array, y: Array, weights: Array, sizes: Array
) -> tuple[float, ...]:
    """The `_Costs` of a running cost with these values (n,) and slopes (n, d + m)."""
    d, running = y.shape[1] // 2, np.where(np.isfinite(running), running, 0.0)
    found = (
        weights @ np.abs(running),
        weights @ np.abs(running - running.mean()),
        weights @ np.where(np.isfinite(slopes), np.abs(slopes), 0.0) @ sizes,
        (np.abs(y[:, d:]) * np.clip(np.abs(y[:, :d]), _NEAR_ZERO * sizes[:d], sizes[:d])).max(),
    )
    return tuple(map(float, found))


def stage_slopes(arc: Arc, w: Array, t: Array, typical: Array) -> Derivatives:
    """The stage function's derivatives at w (n, d + m), with the running cost's Hessian."""
    only_cost = np.zeros((len(w), arc.states + 1 + arc.rows))
    only_cost[:, arc.states] = 1.0
    return arc.stage.derivatives(w, t, arc.constants, only_cost, typical)


def terminal_slopes(arc: Arc, x: Array, span: float, typical: Array) -> Derivatives:
    """The same for the junction at x (d,). What is undefined counts as zero."""
    sizes, only_cost = np.concatenate([typical, (span,)]), np.zeros((1, len(arc.junction.names)))
    only_cost[0, 0] = 1.0
    found = arc.junction.function.derivatives(x[None], sizes[-1:], arc.constants, only_cost, sizes)
    if math.isfinite(total(found.values) + total(found.jacobian) + total(found.hessian)):
        return found
    return Derivatives(*(np.where(np.isfinite(part), part, 0.0) for part in found))


@kernel
def mean_size(samples: Array) -> Array:
    """The mean size along the first axis. What is undefined counts as zero."""
    return np.where(np.isfinite(samples), np.abs(samples), 0.0).sum(axis=0) / len(samples)


@kernel
def or_one(sizes: Array | float) -> Array:
    """These sizes, with 1 for any that is zero, undefined or out of range."""
    return np.where((np.abs(sizes) > 1 / _HUGE) & (np.abs(sizes) < _HUGE), np.abs(sizes), 1.0)


@kernel
def variation(slopes: Array, sizes: Array, otherwise: Array) -> Array:
    """How much functions with these slopes (k, w) vary over `sizes` (w,), unless they are flat."""
    found = np.abs(slopes) @ sizes
    return or_one(np.where(found > 0, found, otherwise))
