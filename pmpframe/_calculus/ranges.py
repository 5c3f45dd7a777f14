"""Interval arithmetic on a tape: forwards from its inputs, and backwards from its outputs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from .._base.arguments import Array
from .tape import RISING, RISING_FROM_EDGE, Tape

CLIPS = ("maximum", "minimum")
_RISING = (*RISING, *RISING_FROM_EDGE)


class Range(NamedTuple):
    """A node's values, and the sign of its slope: 1, −1, 0, or NaN if unknown."""

    low: float
    high: float
    slope: float

    @property
    def sign(self) -> float:
        return 1.0 if self.low >= 0 else -1.0 if self.high <= 0 else math.nan

    def negated(self) -> Range:
        return Range(-self.high, -self.low, -self.slope)


def winner_of(name: str, u: Range, v: Range) -> int | None:
    """Which operand a maximum or minimum always is, if either."""
    if u.low >= v.high or v.low >= u.high:
        return int((u.low >= v.high) != (name == "maximum"))
    return None


def ranges_of(tape: Tape, lower: Array, upper: Array, moving: int) -> list[Range]:
    """Each node's, for inputs within these bounds. Slopes are in the `moving` input."""
    found: list[Range] = []
    for name, operands in tape.nodes:
        if name == "input":
            i = operands[0]
            found.append(Range(float(lower[i]), float(upper[i]), float(i == moving)))
        elif name == "constant":
            found.append(Range(operands[0], operands[0], 0.0))
        else:
            own = _through(name, [found[i] for i in operands])
            is_square = name == "multiply" and operands[0] == operands[1]
            found.append(own._replace(low=max(own.low, 0.0)) if is_square else own)
    return found


def _through(name: str, sides: list[Range]) -> Range:
    u, v = sides[0], sides[-1]
    if name == "negative":
        return u.negated()
    if name in ("add", "subtract"):
        v = v if name == "add" else v.negated()
        return Range(u.low + v.low, u.high + v.high, _together(u.slope, v.slope))
    if name == "divide" and (v.low > 0 or v.high < 0):
        name, v = "multiply", Range(1 / v.high, 1 / v.low, -v.slope)
    if name == "multiply":
        corners = [a and b and a * b for a in u[:2] for b in v[:2]]
        slope = _together(u.slope and u.slope * v.sign, v.slope and v.slope * u.sign)
        return Range(min(corners), max(corners), slope)
    if name in CLIPS:
        if (winner := winner_of(name, u, v)) is not None:
            return sides[winner]
        pick = max if name == "maximum" else min
        return Range(pick(u.low, v.low), pick(u.high, v.high), _together(u.slope, v.slope))
    if name == "absolute":
        return Range(0.0, max(-u.low, u.high), u.slope and u.slope * u.sign)
    if name in _RISING or (name == "power" and u.low >= 0 and v.low > 0 and not v.slope):
        return Range(0.0 if name in ("exp", "sqrt", "power") else -math.inf, math.inf, u.slope)
    return Range(-math.inf, math.inf, math.nan if any(side.slope for side in sides) else 0.0)


def _together(one: float, other: float) -> float:
    """The sign of a sum of two slopes with these signs."""
    return (one or other) if one * other >= 0 else math.nan


def tightened(tape: Tape, lower: Array, upper: Array) -> tuple[Array, Array]:
    """These bounds on the inputs, drawn in to where all outputs can be at most zero.

    It is one pass of feasibility-based bound tightening.
    """
    ranges, lower, upper = ranges_of(tape, lower, upper, -1), lower.copy(), upper.copy()
    wanted = dict.fromkeys(tape.outputs, (-math.inf, 0.0))
    for i, (name, operands) in reversed(list(enumerate(tape.nodes))):
        if i not in wanted or name == "constant":
            continue
        low, high = wanted[i]
        if name == "input":
            j = operands[0]
            lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
            continue
        for j, least, most in _implied(name, operands, ranges, low, high):
            old = wanted.get(j, (-math.inf, math.inf))
            wanted[j] = max(old[0], least), min(old[1], most)  # In this order they ignore NaN.
    return lower, upper


def _implied(
    name: str, operands: tuple[int, ...], ranges: list[Range], low: float, high: float
) -> Iterator[tuple[int, float, float]]:
    """Operands with the limits that they must keep, if the result is to keep these."""
    i, j = operands[0], operands[-1]
    u, v, size = ranges[i], ranges[j], max(high, 0.0)
    if name == "negative":
        yield i, -high, -low
    elif name == "add":
        yield from ((i, low - v.high, high - v.low), (j, low - u.high, high - u.low))
    elif name == "subtract":
        yield from ((i, low + v.low, high + v.high), (j, u.low - high, u.high - low))
    elif name == "multiply" and i == j:
        yield i, -math.sqrt(size), math.sqrt(size)
    elif name == "multiply":
        for own, factor in ((i, v), (j, u)):
            if factor.low == factor.high != 0:
                ends = low / factor.low, high / factor.low
                yield own, min(ends), max(ends)
    elif name == "divide" and v.low == v.high != 0:
        yield i, min(low * v.low, high * v.low), max(low * v.low, high * v.low)
    elif name == "absolute":
        yield i, -size, size
    elif name == "sqrt":
        yield i, -math.inf, size * size
    elif name in CLIPS:
        limits = (-math.inf, high) if name == "maximum" else (low, math.inf)
        yield from ((i, *limits), (j, *limits))
