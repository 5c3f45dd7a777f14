"""When a gauge passes from one stretch to the next, and what it is on either side."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from .gauges import FREE, Gauge
from .stretches import Cells, Stretch
from .trends import FOLLOWS, INTERVALS, LENGTHS, WIDEST, Patch, trend

# A change under this share of the size, or this many blurs, is no jump.
_MIN_JUMP, _JUMP_BLURS = 0.02, 4.0
# The time of a jump between two trends is found among so many, three times over.
_GRID = 257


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
    least = max(_MIN_JUMP, _JUMP_BLURS * cells.blur) * gauge.size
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
    near, count = stretch.first if way > 0 else stretch.last, stretch.last - stretch.first
    singular = stretch.level == FREE and not gauge.curved[near - (way < 0)]
    if not singular or count < 2 * INTERVALS * cells.stages:
        return []
    miss, edge, patch = trend(gauge, cells, stretch, way, FREE, 0.0)
    first, last = sorted((near, edge))
    values, (start, end) = gauge.values[first:last], cells.edges[[first, last]]
    if not 0 < end - start < WIDEST * cells.span:
        return []
    if not miss < FOLLOWS * gauge.size < np.abs(np.diff(values)).sum() - np.ptp(values):
        return []
    patch.terms[0] += (cells.weights(first, last) @ values - patch.area(start, end)) / (end - start)
    return [patch._replace(start=start, end=end)]


def _jump(
    gauge: Gauge, cells: Cells, before: Stretch, after: Stretch, least: float
) -> list[Patch] | None:
    """Both sides' trends, up to the time at which they have the computed control's integral.

    That keeps the states on course. None if the trends do not differ by `least` there.
    """
    _, first, left = trend(gauge, cells, before, -1, after.level, least)
    _, last, right = trend(gauge, cells, after, 1, before.level, least)
    start, end = low, high = cells.edges[first], cells.edges[last]
    area = cells.weights(first, last) @ gauge.values[first:last]
    # Ringing may have more or less area than any jump within it, which then lies beside it.
    if before.level != FREE:
        start = low = max(start - LENGTHS * (end - start), (cells.edges[before.first] + start) / 2)
        area += left.area(start, cells.edges[first])
    if after.level != FREE:
        end = high = min(end + LENGTHS * (end - start), (cells.edges[after.last] + end) / 2)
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
    share = share if distances.min() else 0.5  # Without a barrier, nothing tells.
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
