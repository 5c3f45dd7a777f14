"""How widely an arc's corners are rounded at a given δ."""

from __future__ import annotations

import numpy as np

from .._base.arguments import Array
from .._calculus.function import stacked
from .arc import Arc
from .scales import Scales, mean_size, or_one

# A band is this share of its argument's range, times this power of the scaled δ. To cross a corner
# then costs less than δ does, and to rest on one not far more.
_SHARE, _POWER = 0.3, 2 / 3
# Widths are powers of this, since each set of them is differentiated anew.
_STRIDE = 4.0


def bands_of(arc: Arc, start: Array, scales: Scales, level: float) -> tuple[float, ...]:
    """The half width at each of the arc's `corners`, if δ is this share of the cost's scale."""
    if (corners := arc.corners) is None:
        return ()
    sizes = np.concatenate([scales.state, scales.control, scales.kinks])
    point = np.concatenate([start, scales.centre, scales.kinks])
    moved = point + np.vstack([0 * sizes, np.diag(sizes), -np.diag(sizes)]) / 2
    inputs = [*moved.T, arc.span / 2, *arc.constants]
    found = stacked(corners.arguments.replay(inputs), (len(moved),))
    ranges = or_one(mean_size(found - found[0]) * len(moved))
    widths = _SHARE * min(level, 1.0) ** _POWER * ranges
    widths = _STRIDE ** np.rint(np.log(widths) / np.log(_STRIDE))
    return tuple(np.minimum(widths, corners.widest).tolist())
