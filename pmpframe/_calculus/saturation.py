"""Find the limits beyond which a control is clipped, and so is of no use.

Newton's method cannot settle on the kink of np.clip(a, −1, 1), but it can on the bound a ≤ 1. The
two are the same if going beyond changes no rate, lowers no cost and eases no constraint. Interval
arithmetic on the tape proves that, with the sign of each node's slope in the control.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base.arguments import Array
from .tape import RISING, RISING_FROM_EDGE, Tape

_CLIPS = ("maximum", "minimum")
_RISING = (*RISING, *RISING_FROM_EDGE)
# A limit is moved by this share, so that round-off does not put it on the wrong side of its kink.
_HAIR = 1e-14


class _Range(NamedTuple):
    """A node's values, and the sign of its slope: 1, −1, 0, or NaN if unknown."""

    low: float
    high: float
    slope: float

    @property
    def sign(self) -> float:
        return 1.0 if self.low >= 0 else -1.0 if self.high <= 0 else math.nan

    def negated(self) -> _Range:
        return _Range(-self.high, -self.low, -self.slope)


def unsaturated(
    tape: Tape, rates: int, outputs: int, controls: Sequence[int], lower: Array, upper: Array
) -> tuple[Array, Array]:
    """The bounds of all inputs, `lower` and `upper`, with those of the `controls` drawn in.

    Of the tape's first `outputs`, the `rates` come first, and the rest should be small.
    """
    lower, upper = lower.copy(), upper.copy()
    for j, level in _clip_levels(tape, controls):
        for side, near, far in ((1.0, lower, upper), (-1.0, upper, lower)):
            if not lower[j] < level < upper[j]:
                continue
            beyond = lower.copy(), upper.copy()
            beyond[near is upper][j] = level + side * _HAIR * abs(level)
            ranges = _ranges(tape, *beyond, j)
            slopes = [side * ranges[i].slope for i in tape.outputs[:outputs]]
            if not any(slopes[:rates]) and all(slope >= 0 for slope in slopes[rates:]):
                far[j] = level - side * _HAIR * abs(level)
    return lower, upper


def unclipped(tape: Tape, lower: Array, upper: Array) -> Tape:
    """The tape without the maxima and minima that these bounds on its inputs decide."""
    ranges = _ranges(tape, lower, upper, -1)
    winners = {
        i: _winner(name, *(ranges[k] for k in operands))
        for i, (name, operands) in enumerate(tape.nodes)
        if name in _CLIPS
    }
    return tape.bypassing({i: winner for i, winner in winners.items() if winner is not None})


def _clip_levels(tape: Tape, controls: Sequence[int]) -> Iterator[tuple[int, float]]:
    """Each control and value at which an affine function of it alone meets a number in a clip."""
    nodes, count = tape.nodes, 1 + max(o[0] for name, o in tape.nodes if name == "input")
    for name, operands in nodes:
        numbers = [i for i in operands if nodes[i][0] == "constant"] if name in _CLIPS else []
        if len(numbers) != 1:
            continue
        core = sum(operands) - numbers[0]
        while nodes[core][0] in _CLIPS:  # Each operand comes before its node.
            core = next(i for i in nodes[core][1] if nodes[i][0] != "constant")
        own = tape.keeping([core])
        used = [o[0] for kind, o in own.nodes if kind == "input"]
        if len(used) == 1 and used[0] in controls and own.degrees(used) == [1]:
            start, end = own.replay([np.array([0.0, 1.0])] * count)[0]
            yield used[0], float((nodes[numbers[0]][1][0] - start) / (end - start))


def _winner(name: str, u: _Range, v: _Range) -> int | None:
    """Which operand a maximum or minimum always is, if either."""
    if u.low >= v.high or v.low >= u.high:
        return int((u.low >= v.high) != (name == "maximum"))
    return None


def _ranges(tape: Tape, lower: Array, upper: Array, moving: int) -> list[_Range]:
    found: list[_Range] = []
    for name, operands in tape.nodes:
        if name == "input":
            i = operands[0]
            found.append(_Range(float(lower[i]), float(upper[i]), float(i == moving)))
        elif name == "constant":
            found.append(_Range(operands[0], operands[0], 0.0))
        else:
            found.append(_through(name, [found[i] for i in operands]))
    return found


def _through(name: str, sides: list[_Range]) -> _Range:
    u, v = sides[0], sides[-1]
    if name == "negative":
        return u.negated()
    if name in ("add", "subtract"):
        v = v if name == "add" else v.negated()
        return _Range(u.low + v.low, u.high + v.high, _together(u.slope, v.slope))
    if name == "divide" and (v.low > 0 or v.high < 0):
        name, v = "multiply", _Range(1 / v.high, 1 / v.low, -v.slope)
    if name == "multiply":
        corners = [a and b and a * b for a in u[:2] for b in v[:2]]
        slope = _together(u.slope and u.slope * v.sign, v.slope and v.slope * u.sign)
        return _Range(min(corners), max(corners), slope)
    if name in _CLIPS:
        if (winner := _winner(name, u, v)) is not None:
            return sides[winner]
        pick = max if name == "maximum" else min
        return _Range(pick(u.low, v.low), pick(u.high, v.high), _together(u.slope, v.slope))
    if name == "absolute":
        return _Range(0.0, max(-u.low, u.high), u.slope and u.slope * u.sign)
    if name in _RISING or (name == "power" and u.low >= 0 and v.low > 0 and not v.slope):
        return _Range(0.0 if name in ("exp", "sqrt", "power") else -math.inf, math.inf, u.slope)
    return _Range(-math.inf, math.inf, math.nan if any(side.slope for side in sides) else 0.0)


def _together(one: float, other: float) -> float:
    """The sign of a sum of two slopes with these signs."""
    return (one or other) if one * other >= 0 else math.nan
