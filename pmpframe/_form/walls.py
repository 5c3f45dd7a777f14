"""The path constraints that are plain bounds on one state, which an iterate can be kept within."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arguments import Array
from .._calculus.function import Function
from .._calculus.traced import TracedFunction


class Wall(NamedTuple):
    """The path constraint `row` says that `sign` × (entry `state` − `level`) ≤ 0."""

    row: int
    state: int
    sign: float
    level: float


def traced_walls(
    stage: Function, states: int, rows: Sequence[int], constants: Array
) -> list[Wall]:
    """Those of these path constraints that the trace shows to be walls."""
    if not (rows and isinstance(stage, TracedFunction)):
        return []
    own, others = stage.degrees(range(states)), stage.degrees(range(states, stage.variables + 1))
    rows = [row for row in rows if (own[states + 1 + row], others[states + 1 + row]) == (1, 0)]
    if not rows:
        return []
    # So long a step drowns the constant term, and so leaves the slope exact.
    step, tape = 2.0**200, stage.tape.keeping([stage.tape.outputs[states + 1 + i] for i in rows])
    found = tape.replay([*(step * np.eye(stage.variables + 1, states + 1, 1)), *constants])
    walls = []
    for row, values in zip(rows, found, strict=True):
        slopes = (values[1:] - values[0]) / step
        if np.count_nonzero(slopes) == 1 and np.isfinite(values).all():
            i = int(np.flatnonzero(slopes)[0])
            walls.append(Wall(row, i, float(np.sign(slopes[i])), float(-values[0] / slopes[i])))
    return walls


def box_of(walls: Sequence[Wall], states: int) -> tuple[Array, Array]:
    """The lower and the upper limits (d,) that these walls set."""
    lower, upper = np.full(states, -np.inf), np.full(states, np.inf)
    for _, i, sign, level in walls:
        if sign > 0:
            upper[i] = min(upper[i], level)
        else:
            lower[i] = max(lower[i], level)
    return lower, upper
