"""Divide a gauge into stretches on which it rests or is free, and the passages between them."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import times_in
from ..._model.resolution import break_times
from ..accuracy.estimate import ArcEstimate
from ..accuracy.structure import blur
from .gauges import FREE, Gauge

# A jump is smeared over under this share of the span: by the mesh over up to so many intervals,
_BRIEF, _SMEARED = 0.03, 2
# and by the smoothing, which is steepest in the middle. A singular arc has a plateau instead: while
# it is clear of the levels by the first share of its size, its quartiles span under the second of
# its whole range.
_CLEAR, _PLATEAU = 0.1, 0.35
# No arc is briefer than so many blurs of the span, up to this share of it.
_BLURS, _BLURRED = 100.0, 0.01
_QUARTILES = np.array([0.25, 0.75])
# A smoothed switch keeps a mean distance of blur × log(1 / blur) from its levels, and has a mean
# blur / distance of a half. These leave room for a switching function that is not linear.
_MAX_MEAN, _MIN_HARMONIC = 3.0, 0.15
# Beside a singular arc, a rest of under so many instants is ringing.
_RING = 50.0
# A control leaps if its mean changes by this share of its size, and this many times as much as
# nearby, from one window to the next but one. Each is this share of the span, or an interval.
_LEAP, _SUDDEN, _WINDOW = 0.05, 4.0, 0.004
# With curvature of its own it is continuous, unless this share of the leap lies between two stages.
_AT_ONCE = 0.3


class Cells(NamedTuple):
    """Each of the n stages stands for a cell of time as long as its weight.

    Attributes:
        edges: shape (n + 1,). Every `stages`-th is a node.
        times: those of the stages, shape (n,).
        fixed: the indices of the edges at which the data jump, with the first and the last.
        blur: the solution's.
        instant: a control of its typical size does nothing of note in less time than this.
    """

    edges: Array
    times: Array
    stages: int
    fixed: frozenset[int]
    blur: float
    instant: float

    @classmethod
    def of(cls, estimate: ArcEstimate, tolerance: float) -> Cells:
        """Those of a solution's arc."""
        system, weights = estimate.system, estimate.system.scheme.weights
        starts = times_in(system.mesh, np.cumsum(weights) - weights)
        jumps = system.mesh.searchsorted(break_times(system.model, order=1))
        fixed = frozenset([0, starts.size, *(len(weights) * jumps).tolist()])
        edges = np.append(starts, system.mesh[-1])
        return cls(
            edges,
            system.times,
            len(weights),
            fixed,
            blur(system.model),
            tolerance * edges[-1],
        )

    @property
    def span(self) -> float:
        """The arc's length."""
        return float(self.edges[-1])

    @property
    def blurred(self) -> float:
        """Whatever is briefer than this may be the smoothing's doing."""
        return min(_BLURS * self.blur, _BLURRED) * self.span

    def weights(self, first: int, last: int) -> Array:
        """The lengths of these cells."""
        return self.edges[first + 1 : last + 1] - self.edges[first:last]


class Stretch(NamedTuple):
    """The cells from `first` to before `last`, and the index of their `level`, or `FREE`."""

    first: int
    last: int
    level: int


def stretches(gauge: Gauge, cells: Cells, only_rests: bool, leaps: bool) -> list[Stretch]:
    """In order. The cells that none holds are passages: what smoothing and mesh make of a jump.

    None goes past a jump of the data. With `leaps`, a free one also ends where the gauge leaps.
    """
    rests, distances = gauge.rests(), gauge.distances
    cuts = sorted(cells.fixed.union((1 + np.flatnonzero(np.diff(rests))).tolist()))
    found: list[Stretch] = []
    piece: list[Stretch] = []
    for first, last in itertools.pairwise(cuts):
        piece.append(Stretch(first, last, int(rests[first])))
        if last in cells.fixed:
            found += _kept(piece, gauge, cells, distances, only_rests)
            piece = []
    return [part for each in found for part in (_parted(each, gauge, cells) if leaps else [each])]


def _kept(
    runs: list[Stretch], gauge: Gauge, cells: Cells, distances: Array, only_rests: bool
) -> list[Stretch]:
    """Of the runs between two jumps of the data, those that are no passages."""
    if len(runs) == 1:
        return runs

    arcs = [
        run.level == FREE and not only_rests and _is_arc(run, gauge, cells, distances)
        for run in runs
    ]
    lengths = np.diff(cells.edges[[run.first for run in runs] + [runs[-1].last]])
    # Where a singular arc rings, a stage or two may be thrown onto a bound.
    rings = [
        not arc
        and _is_brief(run, gauge, cells)
        and (
            run.level == FREE
            or run.last - run.first <= cells.stages
            or lasts < _RING * cells.instant
        )
        for arc, run, lasts in zip(arcs, runs, lengths, strict=True)
    ]
    for k in (0, -1):
        rings[k] &= runs[k].level == FREE
    dropped = {k for k, run in enumerate(runs) if run.level == FREE and not arcs[k]}
    reach = max(np.ptp(gauge.values[runs[0].first : runs[-1].last]) / gauge.size, 1.0)
    dropped.update(np.flatnonzero(lengths * reach < cells.instant).tolist())
    for k in np.flatnonzero(arcs).tolist():
        for way in (range(k + 1, len(runs)), range(k - 1, -1, -1)):
            dropped.update(itertools.takewhile(rings.__getitem__, way))
    if len(dropped) == len(runs):
        return [Stretch(runs[0].first, runs[-1].last, FREE)]
    found: list[Stretch] = []
    for k, run in enumerate(runs):
        if k in dropped:
            continue
        if found and found[-1].level == run.level:
            gap = slice(found[-1].last, run.first)
            if _leaves(run.level, gap, gauge, cells):
                found.append(Stretch(gap.start, gap.stop, FREE))
            else:
                run = found.pop()._replace(last=run.last)
        found.append(run)
    # A passage at either end leads nowhere, unless the control has really begun to leave.
    for k, gap in (
        (0, slice(runs[0].first, found[0].first)),
        (-1, slice(found[-1].last, runs[-1].last)),
    ):
        if gap.start == gap.stop:
            continue
        lasts = cells.edges[gap.stop] - cells.edges[gap.start]
        if lasts > cells.blurred and _leaves(found[k].level, gap, gauge, cells):
            found.insert(len(found) if k else 0, Stretch(gap.start, gap.stop, FREE))
        else:
            found[k] = found[k]._replace(last=gap.stop) if k else found[k]._replace(first=gap.start)
    return found


def _is_brief(run: Stretch, gauge: Gauge, cells: Cells) -> bool:
    lasts = cells.edges[run.last] - cells.edges[run.first]
    return lasts < _BRIEF * cells.span and not gauge.curved[run.first : run.last].all()


def _is_arc(run: Stretch, gauge: Gauge, cells: Cells, distances: Array) -> bool:
    """Whether a free run is the problem's own, and no passage."""
    own, weights = slice(run.first, run.last), cells.weights(run.first, run.last)
    if gauge.curved[own].all():
        return True
    harmonic = weights @ (cells.blur / distances[own]) / weights.sum()
    if harmonic > _MIN_HARMONIC and not _is_pulse(own, distances[own], cells):
        return False
    if not _is_brief(run, gauge, cells):
        return True
    if weights.sum() < cells.blurred:
        return False
    clear = distances[own] > min(_CLEAR, distances[own].max() / 2)
    values, weights = gauge.values[own][clear], weights[clear]
    order, whole = values.argsort(), np.ptp(gauge.values[max(run.first - 1, 0) : run.last + 1])
    low, high = values[order[weights[order].cumsum().searchsorted(weights.sum() * _QUARTILES)]]
    return bool(high - low < _PLATEAU * whole and clear.sum() > _SMEARED * cells.stages)


def _leaves(level: int, gap: slice, gauge: Gauge, cells: Cells) -> bool:
    """Whether these cells hold a pulse away from the level that would otherwise cover them."""
    return level != FREE and _is_pulse(
        gap, np.abs(gauge.values[gap] - gauge.levels[level]) / gauge.size, cells
    )


def _is_pulse(gap: slice, distances: Array, cells: Cells) -> bool:
    """Whether these cells, at these scaled distances, hold more than smoothing explains."""
    weights = cells.weights(gap.start, gap.stop)
    blurred = -_MAX_MEAN * cells.blur * math.log(cells.blur) * weights.sum()
    return bool(weights @ distances > max(blurred, cells.instant))


def _parted(run: Stretch, gauge: Gauge, cells: Cells) -> list[Stretch]:
    """A free stretch, cut where it leaps. What happens close to its own ends belongs to those."""
    own = slice(run.first, run.last)
    if run.level != FREE or np.ptp(gauge.values[own]) < _LEAP * gauge.size:
        return [run]
    edges, values = cells.edges[run.first : run.last + 1], gauge.values[own]
    t, steps = edges[1:-1], np.diff(cells.edges[:: cells.stages]).repeat(cells.stages)[own]
    window = np.maximum(np.minimum(steps[:-1], steps[1:]), _WINDOW * cells.span)
    sums = np.append(0.0, np.cumsum(values * np.diff(edges)))
    borders = t + np.outer(np.arange(-3.5, 4), window)
    means = np.diff(np.interp(borders, edges, sums), axis=0) / window
    early, rise, late = np.abs(means[2::2] - means[:-2:2])
    leaps = (rise > _LEAP * gauge.size) & (rise > _SUDDEN * np.maximum(early, late))
    leaps &= (edges[0] < borders[0]) & (borders[-1] < edges[-1])
    moves = np.abs(np.diff(values))
    leaps &= ~gauge.curved[own][1:] | (moves > _AT_ONCE * rise)
    cuts, at = [run.first], np.flatnonzero(leaps)
    for group in np.split(at, 1 + np.flatnonzero(np.diff(t[at]) > 2 * window[at[1:]])):
        cuts += [run.first + 1 + int(group[moves[group].argmax()])] if group.size else []
    return [Stretch(*ends, FREE) for ends in itertools.pairwise([*cuts, run.last])]
