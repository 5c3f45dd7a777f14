"""How a gauge goes near the end of a stretch, ringing and blur aside."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from ..._base.arguments import Array
from .gauges import FREE, Gauge
from .stretches import Cells, Stretch

# A trend is fitted over at least so many intervals, blurs of the span, and lengths of what it
# replaces; but for the blur's sake over no more than this share of the span.
INTERVALS, _BLURS, LENGTHS, WIDEST = 3, 20.0, 3.0, 0.1
_DEGREE = 2
# It serves if it follows the stages to this share of the size. It may skip so many intervals.
FOLLOWS, _SKIPPED = 3e-4, (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 28, 40)
# Turns by over this share of the size, within this share of the span, are ringing. But if the trend
# beyond them misses by over the third, the control has such turns of its own.
_TURN, _RINGING, _LIVELY = 1e-3, 0.02, 0.01


class Patch(NamedTuple):
    """From `start` to `end`, a gauge is the polynomial in t − `origin` with these `terms`."""

    start: float
    end: float
    origin: float
    terms: Array

    def __call__(self, t: Array | float) -> Array:
        """Its values."""
        return np.asarray(polynomial.polyval(t - self.origin, self.terms))

    def area(self, start: Array | float, end: Array | float) -> Array:
        """Its integral between these times."""
        means = self._replace(terms=self.terms / np.arange(1, len(self.terms) + 1))
        return means(end) * (end - self.origin) - means(start) * (start - self.origin)


class Trend(NamedTuple):
    """From this `edge` on, the computed control is within `miss` of the `patch`."""

    miss: float
    edge: int
    patch: Patch


def trend(
    gauge: Gauge, cells: Cells, stretch: Stretch, way: int, beside: int, least: float
) -> Trend:
    """Near the stretch's start (`way` = 1) or its end (−1).

    Smoothing lets the gauge linger within `least` of the level `beside` it, before it jumps.
    """
    edges, (first, last, level) = cells.edges, stretch
    near = first if way > 0 else last
    if level != FREE:
        return Trend(0.0, near, Patch(0.0, 0.0, 0.0, gauge.levels[level, None]))
    nodes = np.arange(-(-first // cells.stages) * cells.stages, last + 1, cells.stages)[::way]
    away = np.abs(edges[nodes] - edges[near])
    # The other half is left to the other end, unless that is fixed.
    room = (edges[last] - edges[first]) / (1 if first + last - near in cells.fixed else 2)
    lingers = 0
    if beside != FREE and nodes.size:
        values = gauge.values[(nodes - (way < 0)).clip(first, last - 1)]
        lingers = int((np.abs(values - gauge.levels[beside]) > least).argmax())
        lingers = lingers if away[lingers] < min(WIDEST * cells.span, room / 4) else 0
    moves = np.diff(gauge.values[first:last])
    turns = np.minimum(np.abs(moves[:-1]), np.abs(moves[1:])) * (moves[:-1] * moves[1:] < 0)
    apart = np.abs(cells.times[first + 1 : last - 1][turns > _TURN * gauge.size] - edges[near])
    rings = away.searchsorted(
        apart.max(initial=0.0, where=apart < min(_RINGING * cells.span, room / 2))
    )
    found = _best(gauge, cells, nodes, away, room, int(rings)) if rings > lingers else None
    if found is None or found.miss > _LIVELY * gauge.size:
        found = _best(gauge, cells, nodes, away, room, lingers)
    if found and found.miss > _LIVELY * gauge.size:
        # So poor a fit would leave a notch where it ends. The value there is held instead.
        held = gauge.values[found.edge - (way < 0), None].copy()
        return found._replace(patch=Patch(0.0, 0.0, 0.0, held))
    # A stretch may be too short to show more than its mean.
    return found or _fitted(gauge, cells, first, last, 0)._replace(edge=(first + last) // 2)


def _best(
    gauge: Gauge, cells: Cells, nodes: Array, away: Array, room: float, least: int
) -> Trend | None:
    """The first that serves, or else the closest, of those from the `nodes` after the `least`."""
    shortest, best = min(_BLURS * cells.blur, WIDEST) * cells.span, None
    for k in (least + more for more in _SKIPPED if least + more < len(nodes)):
        reach = away.searchsorted(away[k] + max(shortest, LENGTHS * away[k]))
        far = min(max(reach, k + INTERVALS), away.searchsorted(room), len(nodes) - 1)
        if far < k + 2 or away[k] > room / 2:
            break
        first, last = sorted((nodes[k], nodes[far]))
        found = _fitted(gauge, cells, first, last, _DEGREE)._replace(edge=int(nodes[k]))
        best = found if best is None or found.miss < best.miss else best
        if found.miss < FOLLOWS * gauge.size:
            break
    return best


def _fitted(gauge: Gauge, cells: Cells, first: int, last: int, degree: int) -> Trend:
    """The nearest polynomial on these cells."""
    t, values, weights = (
        cells.times[first:last],
        gauge.values[first:last],
        cells.weights(first, last),
    )
    origin, length, roots = cells.edges[first], weights.sum(), np.sqrt(weights)
    basis = polynomial.polyvander((t - origin) / length, min(degree, len(t) - 1))
    terms = np.linalg.lstsq(basis * roots[:, None], values * roots)[0]
    patch = Patch(0.0, 0.0, origin, terms / length ** np.arange(len(terms)))
    return Trend(float(np.abs(basis @ terms - values).max()), first, patch)
