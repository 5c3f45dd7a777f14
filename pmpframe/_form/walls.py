"""The path constraints that are plain bounds on one state, which an iterate can be kept within."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arguments import Array
from .._calculus.traced import Function


class Wall(NamedTuple):
    """The inequality `row` says that `sign` × (entry `state` − `level`) ≤ 0."""

    row: int
    state: int
    sign: float
    level: float


def traced_walls(
    stage: Function, outputs: Sequence[int], states: int, constants: Array
) -> list[Wall]:
    """Those of these `outputs` that the trace shows to be walls. Rows count from the first."""
    if not outputs:
        return []
    own, others = stage.degrees(range(states)), stage.degrees(range(states, stage.variables + 1))
    affine = [i for i in outputs if (own[i], others[i]) == (1, 0)]
    if not affine:
        return []
    # So long a step drowns the constant term, and so leaves the slope exact.
    step, tape = 2.0**200, stage.tape.keeping([stage.tape.outputs[i] for i in affine])
    found = tape.replay([*(step * np.eye(stage.variables + 1, states + 1, 1)), *constants])
    walls = []
    for output, values in zip(affine, found, strict=True):
        slopes = (values[1:] - values[0]) / step
        if np.count_nonzero(slopes) == 1 and np.isfinite(values).all():
            i = int(np.flatnonzero(slopes)[0])
            level = float(-values[0] / slopes[i])
            walls.append(Wall(output - outputs[0], i, float(np.sign(slopes[i])), level))
    return walls


def box_of(walls: Sequence[Wall], states: int) -> tuple[Array, Array]:
    """The lower and the upper limits (d,) that these walls set."""
    lower, upper = [-np.inf] * states, [np.inf] * states
    for _, i, sign, level in walls:
        if sign > 0:
            upper[i] = min(upper[i], level)
        else:
            lower[i] = max(lower[i], level)
    return np.array(lower), np.array(upper)


def kept_inside(
    y: Array, lower: Array, upper: Array, anchor: Array | None, kept: float, sizes: Array
) -> Array:
    """y (n, k) with its first entries strictly between these limits (d,).

    They keep the share `kept` of an `anchor`'s distance from each. Without one, those that are not
    inside are put that share of their `sizes` in.
    """
    held, found = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)), y.copy()
    x, lower, upper = y[:, held], lower[held], upper[held]
    if anchor is None:
        margin = kept * np.minimum(sizes[held], upper - lower)
        low = np.where(x > lower, lower, lower + margin)
        high = np.where(x < upper, upper, upper - margin)
    else:
        low, high = ((1 - kept) * wall + kept * anchor[:, held] for wall in (lower, upper))
    low = np.maximum(low, np.nextafter(lower, upper))
    found[:, held] = np.clip(x, low, np.minimum(high, np.nextafter(upper, lower)))
    return found
