"""Find what a mesh would step over: jumps, kinks and pulses in time, and peaks of constraints."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._base.arguments import Array
from .._base.curve import Curve, nearest
from .._base.small import beside
from .._calculus.flips import COINCIDENT, SAMPLES
from .._calculus.refuting import scatter_of
from .._calculus.tape import BREAKS, STEPS
from .._statement.geometry import sample
from .._statement.sampled import SAME_TIME
from .model import Model

_GRID = (np.arange(SAMPLES) + 0.5) / SAMPLES
# No closer than this to its ends is an interval read, so that a jump at a node is left outside.
_INSIDE = 1e-9
# A polynomial of this degree along the trajectory has no room for a pulse.
_TAME = 12
# An interval of fewer samples than this is looked at as closely by the error estimate itself.
_FEW = 5
# A pulse is hidden if it is this many times what the estimate's own points show of it.
_SURPRISE = 4.0
# So it is if it stands this many times above the estimated error, spread over its interval.
_BELIED = 30.0
# A pulse may multiply a state that rests at zero, so states are also moved by this share.
_NUDGE = 1e-3
# So many zooms narrow a peak's bracket by this factor each. Only the highest peaks are followed.
_ZOOMS, _NARROWER, _MOST_PEAKS = 7, 16, 200
# A difference under this share of the values is round-off, and one under so many noises is noise.
_ROUND_OFF, _NOISES = 1e-11, 20.0


def flip_times(model: Model, operations: Sequence[str], constants: Array) -> Array:
    """When one of these operations changes branch because of the time alone: shape (k,)."""
    arc, unknowns = model.arc, model.states + model.controls.size
    if not arc.timed:
        return np.zeros(0)
    rest, still = [0.0] * unknowns, arc.clock if arc.pinned else ()
    for i in still:
        rest[i] = arc.choices[i - arc.given].guess
    others = [i for i in range(unknowns) if i not in still]
    found = arc.stage.flips(operations, lambda t: [*rest, t, *constants], model.span, others)
    return found[found < arc.last_time]


def data_breaks(model: Model, order: int) -> Array:
    """The model's jumps in time, and the kinks too if a scheme of this order would feel them."""
    known, operations = model.arc.known, BREAKS if order > 2 else STEPS
    if (key := (operations, model.span)) not in known:
        known[key] = flip_times(model, operations, model.constants)
    return known[key]


def break_times(model: Model, order: int) -> Array:
    """Those, and the times of the events between its ends."""
    if not model.arc.repeats:
        return data_breaks(model, order)
    if (key := ("all", order > 2, model.span)) not in (known := model.arc.known):
        times = np.union1d(data_breaks(model, order), event_times(model)[0])
        known[key] = times[(times > 0) & (times < model.span)]
    return known[key]


def event_times(model: Model) -> tuple[Array, list[Array]]:
    """The nodes that its events need, and the times (K,) of each repeat's.

    One that is all but on a break of the data moves there, so that each side reads its own data.
    """
    arc = model.arc
    if (key := ("events", model.span)) not in arc.known:
        each = [own.times * (model.span / arc.span) for own in arc.repeats]
        for breaks in (data_breaks(model, 3), data_breaks(model, 1)):
            for times in each if breaks.size else ():
                near = nearest(breaks, times)
                # After a late start, the user's clock rounds a break by more than that share.
                reach = SAME_TIME * times + (arc.span - arc.last_time) * (times > 0)
                moves = (np.abs(near - times) <= reach) & (times < model.span)
                times[moves] = near[moves]
        arc.known[key] = np.unique(np.concatenate(each)), each
    return arc.known[key]


def with_events(mesh: Array, model: Model) -> Array:
    """`mesh` with a node for each event, in place of any that is all but there."""
    times = event_times(model)[0]
    if (mesh.take(mesh.searchsorted(times), mode="clip") == times).all():
        return mesh
    apart = np.abs(nearest(times, mesh) - mesh) > SAME_TIME * mesh
    apart[[0, -1]] = True
    return np.union1d(mesh[apart], times)


def with_nodes(mesh: Array, times: Array) -> Array:
    """`mesh` with nodes at these times. It is the same object if it has them all."""
    if not times.size:
        return mesh
    span = mesh[-1]
    times = np.sort(times[(times > COINCIDENT * span) & (times < (1 - COINCIDENT) * span)])
    times = times[np.diff(times, prepend=0.0) > COINCIDENT * span]
    new = times[mesh[mesh.searchsorted(times)] != times]
    if not new.size:
        return mesh
    # A node that is all but on a new one makes way for it, since the sliver would be round-off.
    after = mesh.searchsorted(new)
    kept = np.ones(len(mesh), dtype=bool)
    for side in (after - 1, after):
        kept[side[np.abs(mesh[side] - new) <= COINCIDENT * span]] = False
    return np.sort(np.concatenate([mesh[kept], new]))


def around(times: Array, span: float) -> Array:
    """These times, each with a neighbour on either side at the distance of two samples."""
    return (times[:, None] + np.array([-2.0, 0.0, 2.0]) * span / SAMPLES).ravel()


@functools.cache
def _looks(order: int) -> list[tuple[Array, Array]]:
    """Sets of points at which to read an interval, each with its map to a polynomial's last terms.

    A first-order estimate reads the start, the slope there, and the middle. Where others read is
    their own affair, so a pulse has to be wide enough to show in both of two interlaced sets. One
    of them leaves out the ends, or a pulse on a node would pass for seen.
    """
    angles = np.arange(7) / 6, (np.arange(7) + 0.5) / 7
    sets = [(1 - np.cos(np.pi * each)) / 2 for each in angles]
    found = []
    for points in sets if order > 2 else [np.array([0, 1e-3, 0.5])]:
        fit = np.linalg.inv(chebyshev.chebvander(2 * points - 1, len(points) - 1))
        found.append((np.clip(points, _INSIDE, 1 - _INSIDE), fit[max(len(points) - 2, 2) :]))
    return found


def hidden_times(
    model: Model, state: Curve, order: int, least: float, known: Array | float = np.inf
) -> Array:
    """Nodes around each pulse in the dynamics or the cost that `state`'s mesh steps over.

    Its first columns are the states. A pulse counts if one sample of it moves a state or the cost
    by `least` of its scale. `known` is each interval's estimated error, as a share of the cost's.
    """
    arc, mesh, d = model.arc, state.mesh, model.states
    moving = [*range(d), d + model.controls.size]
    degrees = arc.stage.degrees(moving)[: d + 1]
    if not (wild := [i for i, degree in enumerate(degrees) if degree > _TAME]):
        return np.zeros(0)
    steps, points = mesh[1:] - mesh[:-1], np.concatenate([points for points, _ in _looks(order)])
    looks, along = mesh[:-1, None] + steps[:, None] * points, state.at(points)[..., :d]
    # The solution's own control may be zero just because it has not seen the pulse.
    a = sample(model.controls, 2, model.scales.control)[-1]
    if arc.hold:
        along = along.copy()
        along[..., arc.held] = sample(arc.steering, 2, model.scales.state[arc.held])[-1]
    inputs = [*along.transpose(2, 0, 1), *a, looks, *model.constants]
    wide = (steps > _FEW * model.span / SAMPLES) & ~arc.stage.calm(inputs, moving, len(steps))
    if not np.count_nonzero(wide):
        return np.zeros(0)
    interval = mesh[1:-1].searchsorted(model.span * _GRID, side="right")
    t, interval = model.span * _GRID[wide[interval]], interval[wide[interval]]
    if not t.size:
        return t
    x = np.vstack([along.reshape(-1, d), state(t)[:, :d]])[None]
    x[..., arc.held] = along[0, 0, arc.held]
    if arc.timed:
        nudge = _NUDGE * model.scales.state * (np.arange(d) < arc.moving)
        x = np.concatenate([x, x + nudge]) if np.ptp(along[:, 0], axis=0).any() else x + nudge
    outputs = model.outputs(x, a, np.append(looks, t))
    sizes = np.append(model.scales.state, model.scales.cost) * SAMPLES / model.span
    data = np.vstack([np.broadcast_to(outputs[i] / sizes[i], x.shape[:2]) for i in wild]).T
    seen, data = data[: looks.size].reshape(*looks.shape, -1), data[looks.size :]
    floor = _noise_floor(model, along[:, 0], a, looks[:, 0])[wild] / sizes[wild]
    excess, most = np.zeros(len(t)), _BELIED * known * model.span / (SAMPLES * steps)
    for points, last_terms in _looks(order):
        own, seen = seen[:, : len(points)], seen[:, len(points) :]
        shown = _SURPRISE * np.abs(last_terms @ own).sum(axis=1) + _ROUND_OFF * np.abs(own).max(
            axis=1
        )
        shown = np.minimum(shown, most[:, None]) + floor.repeat(len(x))
        missed = np.abs(data - Curve.through(mesh, points, own)(t)) - shown[interval]
        excess = np.maximum(excess, np.where(np.isfinite(missed), missed, 0.0).max(axis=1))
    return around(t[summits(excess) & (excess > least)], model.span)


def _noise_floor(model: Model, x: Array, a: Array, t: Array) -> Array:
    """How far the noise of outside code may take each output from a polynomial through it."""
    stage = model.arc.stage
    if not stage.noisiest:
        return np.zeros(model.states + 1)
    scatter = scatter_of(stage, beside(len(t), x, a, t[:, None], model.constants))
    return np.asarray(_NOISES * np.nan_to_num(scatter).max(axis=0))


def summits(heights: Array) -> Array:
    """Whether each entry along the first axis is a local maximum; of a plateau, the first."""
    edge = np.full_like(heights[:1], -np.inf)
    return (heights > np.concatenate([edge, heights[:-1]])) & (
        heights >= np.concatenate([heights[1:], edge])
    )


class Peaks(NamedTuple):
    """Local maxima above zero of the path constraints: when, of which row, and how high; (k,)."""

    times: Array
    rows: Array
    heights: Array


def path_peaks(model: Model, state: Curve, control: Callable[[Array], Array]) -> Peaks:
    """Search a trajectory for violations, however briefly they last if they are concave in time.

    Rows that are affine in the state and the control are left out: they vary no faster than those.
    """
    arc, d, m = model.arc, model.states, model.controls.size
    degrees = arc.stage.degrees(range(d + m + 1))[d + 1 : d + 1 + arc.paths]
    if max(degrees, default=0) <= 1:
        return Peaks(np.zeros(0), np.zeros(0, dtype=int), np.zeros(0))

    def rows_at(t: Array) -> Array:
        rows = model.values(state(t)[..., :d], control(t), t)[2][..., : arc.paths]
        return np.where(np.isnan(rows), -np.inf, rows)

    rows = rows_at(model.span * _GRID)
    # A concave peak stands above its best sample by no more than that stands above the next.
    padded = np.pad(rows, ((1, 1), (0, 0)), mode="reflect")
    reach = (2 * rows - np.minimum(padded[:-2], padded[2:])) / model.scales.rows[: arc.paths]
    place, row = np.nonzero(summits(rows) & (reach > 0))
    highest = np.argsort(-reach[place, row])[:_MOST_PEAKS]
    place, row, each = place[highest], row[highest], np.arange(len(highest))
    t, heights, half = model.span * _GRID[place], rows[place, row], model.span / SAMPLES
    for _ in range(_ZOOMS if t.size else 0):
        near = t[:, None] + half * np.linspace(-1, 1, 2 * _NARROWER + 1)
        near = np.clip(near, _INSIDE * half, (1 - COINCIDENT) * model.span)
        found = rows_at(near)[each, :, row]
        best, half = found.argmax(axis=1), half / _NARROWER
        t, heights = near[each, best], found[each, best]
    return Peaks(t[heights > 0], row[heights > 0], heights[heights > 0])
