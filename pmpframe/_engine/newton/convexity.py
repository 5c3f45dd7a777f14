"""Newton's step, with its curvature made positive so that it heads for a minimum."""

from __future__ import annotations

import attrs
import numpy as np

from ..equations.linear import Linear
from ..equations.point import Point
from ..equations.riccati import is_minimum
from ..equations.step import Step
from .damping import Move

# The first shift that is tried, and one that is none.
FIRST_SHIFT, _NO_SHIFT = 1e-2, 1e-9
# Steps this short are in Newton's quadratic range, where a test of progress can reject good ones.
SHORT = 1e-3
# The shift rises by the first factor, at most so many times. It is next tried lower by the last.
RISE, _RISES, _RETRY = 4, 24, 3
# The range of a ripple that is felt, and the factor by which it rises.
CALM, _MOST_RIPPLE, _CALMER = 1.0, 100.0, 10.0
# A valley's curve is felt from this scaled length on.
_ALONG_VALLEY = 1e-2
# A shift that allowed a step shorter than that is forgotten this many times sooner.
_FORGOTTEN = 10.0
# Round-off, in scaled units.
NOISE = 1e-14


@attrs.define
class Convexity:
    """Serves one solve. The shift is the last resort, after these two.

    Attributes:
        ripple: the weight of the controls' `Zigzags`. It moves the value no more than the scheme's
            own error does, so it is raised first, unless it is zero.
        drag: curvature added to the choices. Where they are not unique, as the start of a periodic
            orbit is not, Newton would crawl along a curved valley after the mesh's error. Once a
            step shows one, they get `most_drag`. That moves no solution, and the verdict prices the
            slope that is left.
        strict: whether the curvature must be positive in all directions, or only along the step.
        warm: as for `Effort`.
        wary: as for `Linear`.
        last_shift: the latest that was needed.
    """

    ripple: float
    drag: float
    most_drag: float
    strict: bool
    warm: bool
    wary: bool = False
    last_shift: float = 0.0

    def step(self, point: Point, shift: float, most: float = np.inf) -> Step | None:
        """The step with the least shift from `shift` up that will do. None if `most` will not."""
        for _ in range(_RISES):
            if step := self._if_convex(point, shift):
                self.last_shift = shift or self.last_shift
                return step
            if 0 < self.ripple < _MOST_RIPPLE:
                self.ripple = max(_CALMER * self.ripple, CALM)
            elif (shift := RISE * shift or self.last_shift / _RETRY or FIRST_SHIFT) > most:
                break
        return None

    def moved(self, step: Step, trial: Point, length: float) -> Move:
        """The move to `trial`, which lies this share of the way along `step`."""
        if length == 1 and step.size < _ALONG_VALLEY:
            self.last_shift /= _FORGOTTEN
        return Move(trial, step if is_whole(step, length) else None, step.state_size)

    def _if_convex(self, point: Point, shift: float) -> Step | None:
        try:
            linear = Linear(point, shift, self.ripple, drag=self.drag, wary=self.wary)
            if self.strict and not is_minimum(linear.quadratics):
                return None
            step = Step(linear)
        except np.linalg.LinAlgError:
            return None
        if self._is_in_valley(step):
            self.drag = self.most_drag
            return self._if_convex(point, shift)
        if self.strict or (self.warm and step.state_size <= SHORT):
            return step  # A step this short cannot leave the branch that it is on.
        # Closing defects is no choice of Newton's, so curvature from that part does not count.
        forced = point.violation * step.costate_size if self.warm else 0.0
        return step if step.curvature() >= -NOISE - forced else None

    def _is_in_valley(self, step: Step) -> bool:
        """Whether this moves the choices far for next to nothing, and they may have more drag."""
        if self.drag >= self.most_drag or step.state_size <= _ALONG_VALLEY:
            return False
        size = step.choice_size
        return size > _ALONG_VALLEY and abs(step.curvature()) < self.most_drag * size**2


def is_whole(step: Step, length: float) -> bool:
    """Whether going this far is Newton's own step, neither shortened nor shifted."""
    return length == 1 and step.shift <= _NO_SHIFT
