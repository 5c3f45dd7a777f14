"""The quick damping: a filter on the cost and the violation."""

from __future__ import annotations

import numpy as np

from ..equations.point import Point
from ..equations.step import Step
from .convexity import FIRST_SHIFT, NOISE, RISE, SHORT, Convexity
from .damping import Effort, Move

_HALVINGS = 10
# After so many searches have failed, each at this many times the shift of the last, it stalls.
_FAILURES, _AFTER_FAILURE = 3, 100.0
# The violation that is harmless on each arc: from a warm start, and from a cold one.
_WARM_ROOM, _COLD_ROOM = 0.1, 1.0
# Progress must be worth these slivers of the violation, or the iterates could cycle.
_LESS_VIOLATION, _LESS_COST = 1e-5, 1e-8
_NO_VIOLATION = 1e-11
# A step of under this length is cut, and raises the next one's shift to at most the second number.
_CUT, _MOST_SHIFT = 0.2, 1e3
# The shift fades by this factor while whole steps are over this size.
_FADE, _LARGE = 10, 0.3


class Overreach(Exception):
    """Newton's first step has this `size`, which shows that the start is not as near as hoped."""

    def __init__(self, size: float) -> None:
        self.size = size


class FilterDamping:
    """Accept a trial if no earlier point beats it in both cost and violation.

    That lets through nearly every step of a problem that is well behaved, but may wander on others.
    After a step that had to be cut, the shift stays up, as a trust region would stay small.
    """

    name = "cost"

    def __init__(self, effort: Effort, convexity: Convexity) -> None:
        self.max_steps, self._cuts_left, self._reach = effort.steps, effort.cuts, effort.reach
        self._effort, self._convexity = effort, convexity
        self.undefined: Point | None = None
        self._filter: list[tuple[float, float]] = []
        self._least_shift, self._ceiling = 0.0, np.inf

    def move(self, point: Point) -> Move | None:
        """See `Damping`."""
        # Far from the dynamics the cost means nothing, so the violation may hardly grow.
        harmless = (_WARM_ROOM if self._effort.warm else _COLD_ROOM) * len(point.arcs)
        for each in point.system.scales:
            harmless = max(harmless, self._effort.roam * each.pace)
        self._ceiling = max(harmless, min(self._ceiling, 2 * point.violation))
        shift, ripple = self._least_shift, self._convexity.ripple
        for _ in range(_FAILURES if self._cuts_left >= 0 else 0):
            if (step := self._convexity.step(point, shift)) is None:
                break
            if self._reach < np.inf and step.size > self._reach:
                raise Overreach(step.size)
            self._reach = np.inf
            if step.ripple != ripple:  # The costs in the filter are no longer comparable.
                self._filter.clear()
            if move := self._search(point, step):
                return move
            self._filter.clear()
            self._cuts_left -= self._effort.warm  # Near a solution, no search should fail.
            shift = max(_AFTER_FAILURE * step.shift, _FADE * FIRST_SHIFT)
        return None

    def _search(self, point: Point, step: Step) -> Move | None:
        scale, length, ripple = point.system.cost, step.trusted(), step.ripple
        here = (
            (1 - _LESS_VIOLATION) * point.violation,
            point.penalized_cost(ripple) - _LESS_COST * scale * point.violation,
        )
        noise = NOISE * (abs(point.cost) + scale)
        for _ in range(_HALVINGS):
            trial = step.take(length)
            reached = trial.penalized_cost(ripple)
            unbeaten, missed = trial.violation <= self._ceiling, max(trial.violation, _NO_VIOLATION)
            for violation, cost in (here, *self._filter):
                unbeaten = unbeaten and (missed < violation or reached <= cost + noise)
            welcome = unbeaten or (length == 1 and step.size <= SHORT)
            if not (trial.defined if welcome else trial.finite):
                self.undefined = trial
            elif welcome:
                if reached > here[1]:
                    self._filter.append(here)
                self._adapt(step, length)
                return self._convexity.moved(step, trial, length)
            length /= 2
        return None

    def _adapt(self, step: Step, length: float) -> None:
        """Choose the next step's least shift from how this one fared."""
        shift = step.shift
        self._cuts_left -= length < _CUT
        if length < _CUT:
            self._least_shift = min(max(RISE * shift, FIRST_SHIFT), _MOST_SHIFT)
        elif length < 1:
            self._least_shift = shift / 2
        else:
            lingers = shift > FIRST_SHIFT and step.size > _LARGE
            self._least_shift = shift / _FADE if lingers else 0.0
