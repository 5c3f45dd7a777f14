"""A function of a solution's states and controls, as a curve that can be saved."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from .._base.arguments import Array
from .._base.curve import Curve, subdivide, times_in
from .._base.deadline import deadline

_POINTS = (1 - np.cos(np.pi * (np.arange(7) + 0.5) / 7)) / 2
_LAST_TERMS = np.linalg.inv(chebyshev.chebvander(2 * _POINTS - 1, len(_POINTS) - 1))[-2:]
# A piece is halved while its last terms are over this share of the largest value, at most so often
# and up to so many pieces.
_CLOSE, _HALVINGS, _MAX_PIECES = 1e-8, 6, 20_000


def fitted(function: Callable[[Array], Array], mesh: Array) -> Curve:
    """The `function` from times (n, j) to values (n, j, k), which may jump at these nodes."""
    with np.errstate(all="ignore"), deadline(math.inf):
        values = function(times_in(mesh, _POINTS))
        for _ in range(_HALVINGS):
            sizes = np.fmax.reduce(np.abs(values), axis=(0, 1))
            rough = (np.abs(_LAST_TERMS @ values) > _CLOSE * sizes).any(axis=(1, 2))
            if not rough.any() or len(mesh) + rough.sum() > _MAX_PIECES:
                break
            mesh, new = subdivide(mesh, 1 + rough), rough.repeat(1 + rough)
            values = values.repeat(1 + rough, axis=0)
            values[new] = function(times_in(mesh, _POINTS)[new])
        return Curve.through(mesh, _POINTS, values)
