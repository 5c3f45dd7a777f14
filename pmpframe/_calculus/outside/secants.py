"""The slope of a tape with black boxes in one of its constants."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.arguments import Array
from ..function import stacked
from ..tape import Tape

# Shares of a constant: the least step for its derivative, and a wider one that would cross a jump.
_NUDGE, _SHOVE = 1e-6, 1e-3
# The round-off of a secant, as a share of a value.
_SECANT_NOISE = 1e-6


def slope_in(
    tape: Tape, inputs: Sequence[Any], constants: Array, i: int, weights: Array, noise: float
) -> float:
    """That of `weights` (n, r) times the outputs, whose relative `noise` sets the step.

    It is NaN across a jump, where the steepest secant depends on the length of the step.
    """
    size, near = abs(constants[i]) or 1.0, max(_NUDGE, noise ** (1 / 3))

    def moved(share: float) -> Array:
        own = constants + share * size * (np.arange(constants.size) == i)
        return stacked(tape.replay([*inputs, *own]), (len(weights),))

    secants = [(moved(share) - moved(-share)) / (2 * share) for share in (near, max(_SHOVE, near))]
    steepest = np.nan_to_num(np.abs(secants)).max(axis=1)
    floor = _SECANT_NOISE * np.abs(moved(0.0)).max(axis=0)
    jumps = steepest.max(axis=0) > 3 * steepest.min(axis=0) + floor
    return np.nan if jumps.any() else float((weights * secants[0]).sum() / size)
