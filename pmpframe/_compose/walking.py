"""Find the stretch between two jumps in time in which a free horizon ends.

Each solve pins one stretch, and says whether the end lies before it, in it or after it. The end may
also lie on a jump, where the value has a kink. All times are the user's.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from .._reduction.jumps import Jumps
from .._reduction.pin import Pin
from .._results.solution import Solution
from .._statement.guess import Guess

MAX_SOLVES, MAX_FAILURES = 60, 8
# A rest under this share of its guess is pressed against the jump. No `telling_rtol` is under the
# second number.
_PRESSED, _TIGHTEST = 0.1, 1e-9
# Each step back is longer by this share of the duration, up to the second.
_STRIDE, _LONGEST_STRIDE = 0.1, 0.6
# A step forward multiplies the duration by this at most.
_LEAP = 4.0
# These say nothing about the other stretches.
_LOCAL = ("infeasible", "stalled", "saddle", "round-off")
# After failures, the first duration is tried times these.
_FACTORS = (2.0, 0.5, 5.0, 0.2, 20.0)


def walk(jumps: Jumps, guess: Any, solve: Callable[[Pin], Solution]) -> Solution:
    """The solution in the stretch that the guess leads down to."""
    search = _Search(jumps, _guessed(jumps, guess))
    end: float | None = search.first
    for _ in range(MAX_SOLVES):
        if end is None or len(search.failed) == MAX_FAILURES:
            break
        pin = jumps.pin(end)
        pin = pin._replace(closed=pin.following >= search.before and search.is_blocked)
        solution = solve(pin)
        if solution.status not in ("converged", *_LOCAL):
            return solution
        end = (
            search.after_solved(pin, solution)
            if solution.converged
            else search.after_failed(pin, solution)
        )
    if search.answer is not None:
        return search.answer
    return attrs.evolve(
        solution,
        status="stalled",
        message="The solver did not find between which jumps in time the free horizon ends. Give "
        f"Free a closer guess or bounds. Its last try, after t = {pin.jump:g}: {solution.message}",
    )


def telling_rtol(pin: Pin) -> float:
    """The tolerance at which an end that is not pressed has under that to gain beyond the jump.

    The barrier hides a slope of its error over the rest, and the gain goes as that slope's square.
    """
    return max((_PRESSED * (pin.end - pin.jump) / (pin.end - pin.start)) ** 2, _TIGHTEST)


def _guessed(jumps: Jumps, guess: Any) -> float:
    """The final time that the user expects."""
    horizon, k = jumps.horizon, jumps.arc.index
    if isinstance(guess, Solution):
        guess = guess.phases
    own = guess if isinstance(guess, Guess | None) else guess[min(k, len(guess) - 1)]
    duration = getattr(own, "horizon", None) or horizon.guess
    return jumps.start + float(np.clip(duration, horizon.lower, horizon.upper))


class _Search:
    """The value is known to fall up to the time `after`, and to rise from `before` on.

    Its methods give the next end to try, or None when there is no more to do.

    Attributes:
        is_blocked: whether `before` is a jump, and not merely the user's bound.
        failed: the status of each stretch with no solution, by its pin.
    """

    def __init__(self, jumps: Jumps, first: float) -> None:
        self._jumps, self.first = jumps, first
        self._earliest = self.after = jumps.start + jumps.horizon.lower
        self.before, self.is_blocked = jumps.start + jumps.horizon.upper, False
        self.failed: dict[Pin, str] = {}
        self.answer: Solution | None = None
        self._pressed: Solution | None = None
        self._stride = 0.0

    def after_solved(self, pin: Pin, solution: Solution) -> float | None:
        end, rest = solution.phases[pin.phase].final_time, pin.end - pin.jump
        if end > pin.following and not pin.closed:
            self.after = pin.following
            end = max(min(end, pin.start + _LEAP * (pin.end - pin.start)), self.after)
            return end if end < self.before else self._middle()
        if end - pin.jump < _PRESSED * rest and pin.jump > self._earliest:
            self._stride = min(self._stride + _STRIDE, _LONGEST_STRIDE)
            return self._back_from(pin.jump, solution, self._stride * pin.fixed)
        # One that only seemed pressed is a minimum of its own.
        other = self._pressed if pin.closed else None
        lower = other is not None and other.value + other.error_estimate < solution.value
        self.answer = other if lower else solution
        return None

    def _back_from(self, jump: float, pressed: Solution | None, stride: float) -> float:
        self.before, self.is_blocked, self._pressed = jump, True, pressed
        if self.after >= jump:
            self.after, stride = self._earliest, 0.0
        end = _just_before(jump - stride)
        return end if end > self.after else self._middle()

    def _middle(self) -> float:
        return max((self.after + self.before) / 2, self.after)

    def after_failed(self, pin: Pin, solution: Solution) -> float | None:
        self.failed[pin] = solution.status
        if solution.status == "infeasible":  # Then its edge is as far as the value can fall.
            if pin.closed and self._pressed:
                self.answer = self._pressed
                return None
            if pin.jump == self.after > self._earliest:
                return self._back_from(pin.jump, None, 0.0)
        if pin.closed:
            return None
        start, tried = self._jumps.start, {each.jump for each in self.failed}
        near = [end for each in self.failed for end in (each.following, _just_before(each.jump))]
        far = [start + factor * (self.first - start) for factor in _FACTORS]
        edges = [_just_before(self.before)] if self.is_blocked else []
        edges += [self.after] if self.after > self._earliest else []
        for end in [*edges, *near[:2], *far, *near[2:]]:
            is_open = self.after <= end < self.before and end > start
            if is_open and self._jumps.pin(end).jump not in tried:
                return end
        if self.after == self._earliest and not self.is_blocked:  # Every stretch has been tried.
            alike = set(self.failed.values()) == {solution.status}
            self.answer = solution if alike else None
        return None


def _just_before(time: float) -> float:
    return float(np.nextafter(time, -np.inf))
