"""Levenberg and Marquardt's method within bounds, in relative changes of the unknowns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base.arguments import Array
from .course import Course, Reading
from .normal import Damped, Linearised
from .unknowns import Unknowns

# An unknown changes by at most this many times its size, which is its own value, but no less than
# the second share of its guess.
_REACH, _LEAST_SIZE = 2.0, 1e-2
# A step leaves this share of the way to a bound, where the model may be undefined.
_KEPT = 0.1
# The damping starts at this share of the largest curvature. It rises by the second factor after a
# failure, and falls by the third after a step that gains the last share of what it predicts.
_FIRST_DAMPING, _RISE, _FALL, _GOOD = 1e-3, 4.0, 8.0, 0.6
# A step must gain this share of that, and is followed by a rise if under the second.
_ENOUGH, _POOR = 1e-3, 0.25
# After so many failures in a row it has stalled.
_MAX_FAILURES = 14
# Beyond so many unknowns, a round stops all that overshoot half as far as the worst.
_MANY = 50
# An unknown is held with this many times the weight of its column.
FIRM = 1e9


class Position(NamedTuple):
    """The unknowns `theta` (P,), with each experiment's course and its reading there."""

    theta: Array
    courses: Sequence[Course]
    readings: Sequence[Reading]

    @property
    def cost(self) -> float:
        """The sum of the squares."""
        return sum(each.cost for each in self.readings)

    def linearised(self, unknowns: Unknowns) -> Linearised:
        """That, for short steps."""
        return Linearised(unknowns, [each.rows for each in self.readings])


def position(
    unknowns: Unknowns, theta: Array, courses: Sequence[Course], starts: Sequence[Array]
) -> Position | None:
    """At θ, from these states. None if some experiment's cannot be found."""
    readings = []
    for course, columns, x in zip(courses, unknowns.columns, starts, strict=True):
        if (own := course.read(theta[columns], x)) is None:
            return None
        readings.append(own)
    return Position(theta, courses, readings)


def moved(unknowns: Unknowns, now: Position, theta: Array) -> Position | None:
    """The same from another position, whose states are carried along."""
    pairs = zip(now.readings, unknowns.columns, strict=True)
    starts = [own.x + own.moves @ (theta[columns] - own.theta) for own, columns in pairs]
    return position(unknowns, theta, now.courses, starts)


def bounded_step(
    linear: Linearised, weights: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """The damped step between these limits (P,), and which of its entries they have stopped."""
    stopped, targets = np.zeros(len(weights), dtype=bool), np.zeros(len(weights))
    while True:  # Each round stops one more at least.
        firm = np.where(stopped, FIRM * (linear.norms + weights), weights)
        step = np.where(stopped, targets, Damped(linear, firm, targets).step())
        over = (step - step.clip(lower, upper)) * weights
        if not np.nan_to_num(over).any():
            return step, stopped
        # One whose own slope leads away from its limit may yet be free once the others are stopped.
        pressed = over * linear.gradient < 0
        if not pressed.any():
            pressed = np.abs(over) >= np.nanmax(np.abs(over)) / (2 if len(over) > _MANY else 1)
        stopped |= pressed
        targets[pressed] = step.clip(lower, upper)[pressed]


def left_to_gain(
    unknowns: Unknowns, theta: Array, linear: Linearised, tolerance: float
) -> tuple[float, Array]:
    """What a step of about each unknown's size may gain, and which of them its bounds stop."""
    weights = math.sqrt(tolerance) / unknowns.sizes(theta, linear.norms)
    step, stopped = bounded_step(linear, weights, unknowns.lower - theta, unknowns.upper - theta)
    # An unknown that has all but dropped out promises much, but only after a step of many sizes.
    gain = max(linear.gain(step), 0.0)
    return min(gain, 2 * math.sqrt(gain * tolerance)), stopped


def descended(
    unknowns: Unknowns, now: Position, tolerance: Callable[[float], float], steps: int
) -> Iterator[Position]:
    """Ever lower positions, until no more than the `tolerance` for that cost is left to gain."""
    damping, failures = math.nan, 0
    for _ in range(steps):
        theta, enough = now.theta, tolerance(now.cost)
        if not failures:
            linear = now.linearised(unknowns)
            if not left_to_gain(unknowns, theta, linear, enough)[0] > enough:
                return
        sizes = unknowns.sizes(theta, linear.norms, _LEAST_SIZE * np.abs(unknowns.guesses))
        if math.isnan(damping):
            damping = _FIRST_DAMPING * (linear.norms * sizes).max() ** 2
        room = (1 - _KEPT) * (unknowns.lower - theta), (1 - _KEPT) * (unknowns.upper - theta)
        step = bounded_step(linear, math.sqrt(damping) / sizes, *room)[0]
        for _ in range(_MAX_FAILURES * (not failures)):  # Round-off would hide a smaller gain.
            if linear.gain(step) > enough or np.abs(step / sizes).max() > _REACH:
                break
            step = bounded_step(linear, math.sqrt(damping := damping / _FALL) / sizes, *room)[0]
        while _REACH < np.abs(step / sizes).max() < math.inf:
            step = bounded_step(linear, math.sqrt(damping := _RISE * damping) / sizes, *room)[0]
        predicted = linear.gain(step)
        trial = moved(unknowns, now, theta + step) if predicted > 0 else None
        share = (now.cost - trial.cost) / predicted if trial else -math.inf
        damping *= 1 / _FALL if share > _GOOD else _RISE if share < _POOR else 1.0
        failures = 0 if share > _ENOUGH else failures + 1
        if trial and not failures:
            yield (now := trial)
        elif failures == _MAX_FAILURES:
            return
        else:
            damping *= failures
