"""When a gauge passes from one stretch to the next, and what it is on either side."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from ..._base.arguments import Array
from .gauges import FREE, Gauge
from .stretches import Cells, Stretch

# A change under this share of the size, or this many blurs, is no jump.
_LEAST_JUMP, _JUMP_BLURS = 0.02, 4.0
# A trend is fitted over at least so many intervals, blurs of the span, and lengths of what it
# replaces; but for the blur's sake over no more than this share of the span.
_INTERVALS, _BLURS, _LENGTHS, _WIDEST = 3, 20.0, 3.0, 0.1
# It serves if it follows the stages to this share of the size. It may start after so many intervals.
_FOLLOWS, _SKIPPED = 3e-4, (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 28, 40)
_DEGREE = 2
# The time of a jump between two trends is found among so many, twice over.
_GRID = 257


class Patch(NamedTuple):
    """From `start` to `end`, a gauge is the polynomial in t − `origin` with these `terms`."""

    start: float
    end: float
    origin: float
    terms: Array

    def __call__(self, t: Array | float) -> Array:
        """Its values."""
        return polynomial.polyval(t - self.origin, self.terms)

    def area(self, start: Array | float, end: Array | float) -> Array:
        """Its integral between these times."""
        terms = polynomial.polyint(self.terms)
        return np.subtract(*(polynomial.polyval(t - self.origin, terms) for t in (end, start)))


class Switch(NamedTuple):
    """At this `time` a gauge jumps, or else reaches or leaves a level gently.

    Attributes:
        fixed: whether the data jump there, so that it is exact.
        free: on how many sides the gauge is free.
        gentle: whether it does not jump.
    """

    time: float
    fixed: bool = False
    free: int = 0
    gentle: bool = False


def switches(
    gauge: Gauge, cells: Cells, stretches: list[Stretch]
) -> tuple[list[Switch], list[Patch]]:
    """Those between the stretches, and what to put in the place of the computed control.

    A later patch covers an earlier one.
    """
    edges, found = cells.edges, []
    patches = [
        Patch(edges[first], edges[last], 0.0, gauge.levels[level, None])
        for first, last, level in stretches
        if level != FREE
    ]
    least = max(_LEAST_JUMP, _JUMP_BLURS * cells.blur) * gauge.size
    for each in stretches:
        ends = [way for way, edge in ((1, each.first), (-1, each.last)) if edge in cells.fixed]
        patches += [patch for way in ends for patch in _stilled(gauge, cells, each, way)]
    for before, after in itertools.pairwise(stretches):
        if before.last in cells.fixed:
            step = gauge.values[after.first] - gauge.values[before.last - 1]
            if before.level != after.level or (after.level == FREE and abs(step) > least):
                found.append(Switch(edges[after.first], fixed=True))
            continue
        touching = before.last == after.first and (before.level == FREE) != (after.level == FREE)
        curved = touching and gauge.curved[after.first - 1 : after.first + 1].all()
        jump = None if curved else _jump(gauge, cells, before, after, least)
        if jump is not None:
            found.append(Switch(jump[0].end, free=[before.level, after.level].count(FREE)))
            patches += jump
        elif before.level != after.level:
            time, landing = _arrival(gauge, cells, before, after)
            found.append(Switch(time, free=1, gentle=True))
            patches += landing
    return found, patches


def _stilled(gauge: Gauge, cells: Cells, stretch: Stretch, way: int) -> list[Patch]:
    """The trend of a singular arc, if that rings where it begins or ends at a fixed time."""
    near, few = stretch.first if way > 0 else stretch.last, 2 * _INTERVALS * cells.stages
    if (
        stretch.level != FREE
        or stretch.last - stretch.first < few
        or gauge.curved[near - (way < 0)]
    ):
        return []
    edge, trend = _trend(gauge, cells, stretch, way, FREE, 0.0)
    first, last = sorted((near, edge))
    values, (start, end) = gauge.values[first:last], cells.edges[[first, last]]
    if first == last or np.abs(np.diff(values)).sum() - np.ptp(values) < _FOLLOWS * gauge.size:
        return []
    trend.terms[0] += (cells.weights(first, last) @ values - trend.area(start, end)) / (end - start)
    return [trend._replace(start=start, end=end)] if end - start < _WIDEST * cells.span else []


def _jump(
    gauge: Gauge, cells: Cells, before: Stretch, after: Stretch, least: float
) -> list[Patch] | None:
    """Both sides' trends, up to the time at which they have the computed control's integral.

    That keeps the states on course. None if the trends do not differ by `least` there.
    """
    first, left = _trend(gauge, cells, before, -1, after.level, least)
    last, right = _trend(gauge, cells, after, 1, before.level, least)
    start, end = low, high = cells.edges[first], cells.edges[last]
    area = cells.weights(first, last) @ gauge.values[first:last]
    # Ringing may have more or less area than any jump within it, which then lies in the rest beside.
    if before.level != FREE:
        start = low = max(start - _LENGTHS * (end - start), (cells.edges[before.first] + start) / 2)
        area += left.area(start, cells.edges[first])
    if after.level != FREE:
        end = high = min(end + _LENGTHS * (end - start), (cells.edges[after.last] + end) / 2)
        area += right.area(cells.edges[last], end)
    if left.terms.size == right.terms.size == 1:
        rise = right.terms[0] - left.terms[0]
        time = np.clip(start + (right.area(start, end) - area) / (rise or np.inf), start, end)
    else:
        for _ in range(3):
            times = np.linspace(low, high, _GRID)
            k = np.abs(left.area(start, times) + right.area(times, end) - area).argmin()
            low, time, high = times[max(k - 1, 0)], times[k], times[min(k + 1, _GRID - 1)]
    if FREE in (before.level, after.level) and abs(left(time) - right(time)) < least:
        return None
    patches = [left._replace(start=start, end=time), right._replace(start=time, end=end)]
    free = [k for k, side in enumerate((before, after)) if side.level == FREE]
    if length := sum(patches[k].end - patches[k].start for k in free):
        # No time may have had that integral. Then the free sides make up for it.
        lack = (area - sum(each.area(each.start, each.end) for each in patches)) / length
        for k in free:
            patches[k].terms[0] += lack
    return patches


def _trend(
    gauge: Gauge, cells: Cells, stretch: Stretch, way: int, beside: int, least: float
) -> tuple[int, Patch]:
    """How a stretch goes near its start (`way` = 1) or its end (−1), ringing and blur aside.

    Also the edge from which on the computed control follows that trend. Smoothing lets it linger
    within `least` of the level `beside` it, before it jumps.
    """
    edges, s, (first, last, level) = cells.edges, cells.stages, stretch
    near = first if way > 0 else last
    if level != FREE:
        return near, Patch(0.0, 0.0, 0.0, gauge.levels[level, None])
    nodes = np.arange(-(-first // s) * s, last + 1, s)[::way]
    away = np.abs(edges[nodes] - edges[near])
    # The other half is left to the other end, unless that is one of the arc's own.
    room = (edges[last] - edges[first]) / (1 if first + last - near in cells.fixed else 2)
    shortest, best = min(_BLURS * cells.blur, _WIDEST) * cells.span, None
    lingers = 0
    if beside != FREE and nodes.size:
        values = gauge.values[(nodes - (way < 0)).clip(first, last - 1)]
        lingers = int((np.abs(values - gauge.levels[beside]) > least).argmax())
        lingers *= away[lingers] < min(_WIDEST * cells.span, room / 4)
    for k in (lingers + more for more in _SKIPPED if lingers + more < len(nodes)):
        reach = away.searchsorted(min(away[k] + max(shortest, _LENGTHS * away[k]), room))
        far = min(max(reach, k + _INTERVALS), away.searchsorted(room), len(nodes) - 1)
        if far < k + 2 or away[k] > room / 2:
            break
        miss, patch = _fitted(gauge, cells, *sorted((nodes[k], nodes[far])), _DEGREE)
        if best is None or miss < best[0]:
            best = miss, int(nodes[k]), patch
        if miss < _FOLLOWS * gauge.size:
            break
    if best is None:  # It is too short to show more than its mean.
        middle = (first + last) // 2
        return middle, _fitted(gauge, cells, first, last, 0)[1]
    return best[1:]


def _fitted(gauge: Gauge, cells: Cells, first: int, last: int, degree: int) -> tuple[float, Patch]:
    """The largest miss of the nearest polynomial on these cells, and that polynomial."""
    t, values, roots = cells.times[first:last], gauge.values[first:last], cells.weights(first, last)
    origin, length, roots = cells.edges[first], roots.sum(), np.sqrt(roots)
    basis = polynomial.polyvander((t - origin) / length, min(degree, len(t) - 1))
    terms = np.linalg.lstsq(basis * roots[:, None], values * roots)[0]
    patch = Patch(0.0, 0.0, origin, terms / length ** np.arange(len(terms)))
    return float(np.abs(basis @ terms - values).max()), patch


def _arrival(
    gauge: Gauge, cells: Cells, before: Stretch, after: Stretch
) -> tuple[float, list[Patch]]:
    """When a gauge meets its level gently, and straight lines to there from the nearest nodes."""
    leaves = before.level != FREE
    level = gauge.levels[before.level if leaves else after.level]
    pair = [before.last - 1, after.first]
    distances = np.abs(gauge.values[pair] - level) / gauge.size
    # This is where it would be with neither barrier nor bound, which passes the level smoothly.
    free = distances - gauge.reach[pair] ** 2 / np.maximum(distances, 1e-300)
    share = np.clip(np.nan_to_num(free[0] / (free[0] - free[1])), 0.0, 1.0)
    if not distances.min():  # Without a barrier, only the free side tells.
        share = 0.5
    time = float(cells.times[pair] @ [1 - share, share])
    first, last = (
        (before.last, min(-(-(after.first + 1) // cells.stages) * cells.stages, after.last))
        if leaves
        else (max((before.last - 1) // cells.stages * cells.stages, before.first), after.first)
    )
    outer = last - 1 if leaves else first
    slope = (gauge.values[outer] - level) / (cells.times[outer] - time or np.inf)
    line, flat = np.array([level, slope]), np.array([level])
    start, end = min(cells.edges[first], time), max(cells.edges[last], time)
    if leaves:
        return time, [Patch(start, time, time, flat), Patch(time, cells.times[outer], time, line)]
    return time, [Patch(cells.times[outer], time, time, line), Patch(time, end, time, flat)]
