"""Measure how rough a function's results are, from a table of their differences.

The idea is that of Moré and Wild's ECnoise: on closely spaced points, differences of a high order
leave nothing of a smooth function, and a known multiple of its noise.
"""

from __future__ import annotations

import math

import numpy as np

from ..._base.arguments import Array
from .box import BlackBox

ROUND_OFF = float(np.finfo(float).eps)
_POINTS, _SAMPLES, _ORDER = 5, 8, 4
# The samples' spacing is the first of these shares of the sizes at which a result moves at all.
_SPACINGS = (1e-6, 1e-4, 1e-2)


def scattered(count: int) -> Array:
    """So many numbers between ½ and 1 in size, with no pattern in their values or signs."""
    shares = (np.arange(1, count + 1) ** 2 * 0.6180339887) % 1
    return np.where(shares < 0.5, -0.5 - shares, shares)


def measure(box: BlackBox, points: Array, sizes: Array) -> None:
    """Set its `noise` and `level`, near some of the points (n, k), whose entries have `sizes`."""
    chosen = np.linspace(0, len(points) - 1, _POINTS).astype(int)
    # The samples lie beside each point, which may well be on a kink.
    way = (1 + np.arange(_SAMPLES)[:, None, None]) * scattered(points.shape[1])
    noise, size, unknown = np.zeros(box.outputs), np.zeros(box.outputs), np.ones(box.outputs, bool)
    for spacing in _SPACINGS:
        found = box.values(points[chosen] + spacing * way * sizes[chosen])
        steps = np.nan_to_num(np.diff(found, axis=0))
        moves = unknown & ((np.count_nonzero(steps, axis=0) > _SAMPLES / 2).sum(axis=0) > 1)
        squares = np.diff(steps, _ORDER - 1, axis=0) ** 2 / math.comb(2 * _ORDER, _ORDER)
        own = np.sort(np.sqrt(squares.mean(axis=0)), axis=0)[-2]  # The largest may be a kink's.
        whole = np.nan_to_num(np.abs(found[0])) + np.abs(steps).mean(axis=0) / spacing
        noise[moves], size[moves] = own[moves], whole.max(axis=0)[moves]
        if not (unknown := unknown & ~moves).any():
            break
    box.noise, box.level = noise, float((noise / np.where(size > 0, size, 1.0)).max())
