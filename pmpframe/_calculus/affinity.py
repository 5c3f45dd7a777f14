"""Tell by trial whether a black box is affine in the controls, as most mechanical models are.

The Hamiltonian's minimum then needs no search, which would take most of the box's calls.
"""

from __future__ import annotations

import numpy as np

from .._base.arguments import Array
from .outside.box import BlackBox
from .recording import Controls
from .traced import Function

# So many pairs of controls are tried in all, and at least the second number at each point.
_PAIRS, _EACH = 48, 2
# Where there is no bound, controls reach over these powers of ten of their size.
_DECADES = (-1.0, 3.0)
# A result is on the line between two others if it misses by under this share of their sizes.
_ROUND_OFF = 1e-11


def affine_boxes(function: Function, controls: Controls, points: Array) -> list[BlackBox]:
    """Its boxes that are affine at these inputs (n, k), in the operands that `controls` move."""
    assert function.splicing is not None
    random, places = np.random.default_rng(0), [own[0] for own in controls]
    ends = np.tile(points, (2, max(_EACH, _PAIRS // len(points)), 1))
    for i, lower, upper in controls:
        reach = (np.abs(points[:, i]).max() or 1.0) * 10 ** random.uniform(
            *_DECADES, ends.shape[:2]
        )
        start = lower if lower > -np.inf else np.minimum(upper, ends[..., i]) - reach
        end = upper if upper < np.inf else np.maximum(lower, ends[..., i]) + reach
        # A share lies on the bounds, since a limit within the code may bite only there.
        ends[..., i] = start + (end - start) * random.uniform(-0.1, 1.1, reach.shape).clip(0, 1)
    share, found = random.uniform(0.1, 0.9, (ends.shape[1], 1)), []
    for box, operands in function.splicing.operands_at(ends.reshape(-1, points.shape[1])):
        one, two = operands.reshape(2, len(share), -1)
        if function.splicing.moved_by(box, places).any():
            low, middle, high = values = box.values(np.array([one, one + share * (two - one), two]))
            miss, sizes = middle - low - share * (high - low), np.abs(values).max(axis=0)
            is_on_line = np.abs(miss) <= _ROUND_OFF * (sizes + np.median(sizes, axis=0))
            found += [box] * bool(is_on_line.all())
    return found
