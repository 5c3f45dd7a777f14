"""The careful damping: stay near the dynamics, and accept only a lower value."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Iterator

import numpy as np

from ..equations.point import Point
from ..equations.step import Step
from .convexity import NOISE, SHORT, Convexity, is_whole
from .damping import Move
from .kick import kicked
from .restoration import corrections, restoring, with_fresh_costates

# The violation that an iterate may have on each arc. Restoration leaves this share of it.
_ROOM, _RESTORED = 0.02, 0.01
_RESTORATIONS = 30
# A violation that is none, and one that may hide a step's gain: this share of its curvature.
_NO_VIOLATION, _HIDING = 1e-10, 0.1
# A step is halved so many times. Then the shift rises by this factor, up to so many times.
_HALVINGS, _AFTER_FAILURE, _FAILURES = 4, 10.0, 12
# A shift over the first number is blamed on the violation, if that is over the second.
_SUSPECT, _BLAMED = 1e3, 1e-6
_MOST_SHIFT = 1e8
# The violation's price is twice the costates' step, which stands for their error, or at least this.
_LEAST_PRICE = 0.1
# A step must gain this share of what it promises.
_KEPT_PROMISE = 1e-3
# A shortened step raises the shift to this many times its own curvature, and a whole one that is
# over this size lowers it by this factor.
_FIRMER, _LARGE, _FADE = 3.0, 1e-2, 4.0
# Gains are added up over so many steps. A shift over the second number has held them back.
_WATCHED, _HELD_BACK = 6, 1.0
# A step that was cut short counts with this share of what it promised.
_SURELY = 0.1
# Above this scaled δ an iterate is kicked once, by this share of the scales.
_BLURRED, _NUDGE = 1e-4, 1e-3


class MeritDamping:
    """A trust region on the action plus a price for the violation, with feasibility restoration.

    Each trial is corrected back onto the dynamics, so it cannot stray to where the model means
    nothing. A step costs several of a filter's.
    """

    name = "merit"

    def __init__(self, steps: int, convexity: Convexity) -> None:
        self.max_steps, self._convexity = steps, convexity
        self.undefined: Point | None = None
        self._restorations, self._least_shift, self._restored = _RESTORATIONS, 0.0, 0.0
        self._kicked = False
        self._restoring: Iterator[Point] | None = None
        self._gains = deque([np.inf], _WATCHED)

    def move(self, point: Point) -> Move | None:
        """See `Damping`."""
        if self._restoring is None:
            if point.violation <= _ROOM * len(point.arcs) and (move := self._descent(point)):
                return move
            if not self._restorations or point.violation <= _NO_VIOLATION:
                return None
            self._restoring, self._restorations = restoring(point), self._restorations - 1
            self._restored = max(_RESTORED * min(point.violation, _ROOM), _NO_VIOLATION)
            self._least_shift = min(self._convexity.last_shift, _HELD_BACK)
        if (nearer := next(self._restoring, None)) is None:
            return None
        if nearer.violation <= self._restored:
            self._restoring, nearer = None, with_fresh_costates(nearer)
        return Move(nearer)

    def _descent(self, point: Point) -> Move | None:
        shift, most = self._least_shift, _SUSPECT if point.violation > _BLAMED else _MOST_SHIFT
        for _ in range(_FAILURES):
            if (step := self._convexity.step(point, shift, most)) is None:
                break
            if move := self._search(point, step):
                return move
            if point.violation > max(_NO_VIOLATION, _HIDING * abs(step.curvature())):
                break
            shift = _AFTER_FAILURE * max(step.shift, _FIRMER * _stiffness(step))
            if shift > _MOST_SHIFT:
                break
        return None

    def _search(self, point: Point, step: Step) -> Move | None:
        scale, length, room = point.system.cost, step.trusted(), _ROOM * len(point.arcs)
        price, ripple = max(2 * step.costate_size, _LEAST_PRICE) * scale, step.ripple
        here, promised = merit(point, ripple, price), abs(step.curvature()) * scale
        bar = here + NOISE * (abs(point.cost) + scale)
        for _ in range(_HALVINGS):
            straight = step.take(length)
            if not straight.finite:
                self.undefined = straight
            arrived = is_whole(step, length) and step.size <= SHORT
            helps = straight.finite and straight.violation > point.violation / 2
            for trial in itertools.chain([straight], corrections(straight) if helps else ()):
                if not trial.violation <= room:
                    continue
                reached = merit(trial, ripple, price)
                excess = reached - bar + _KEPT_PROMISE * length * promised
                if (excess <= 0 or arrived) and trial.defined:
                    return self._accepted(step, trial, length, here - reached)
                if trial is not straight and excess > 2 * price * trial.violation:
                    break  # No further correction can make up for that.
            length /= 2
        return None

    def _accepted(self, step: Step, trial: Point, length: float, gain: float) -> Move:
        shift, own = step.shift, _stiffness(step)
        system = step.system
        if shift > self._least_shift and not self._kicked and system.level > _BLURRED * system.cost:
            self._kicked = True  # It is not convex here, and may be on a ridge.
            return Move(Point(system, kicked(trial, 0, _NUDGE)))
        if length < 1:
            self._least_shift = max(shift, _FIRMER * own) * (1 if length >= 0.5 else _FIRMER)
        else:
            self._least_shift = shift / _FADE if shift > own and step.size > _LARGE else 0.0
        self._gains.append(
            max(abs(gain), _SURELY * abs(step.curvature()) * step.system.cost)
            * max(shift / _HELD_BACK, 1.0)
        )
        return self._convexity.moved(step, trial, length)._replace(slack=sum(self._gains))


def merit(point: Point, ripple: float, price: float) -> float:
    """The value that `point` would have back on the dynamics, with a margin for its violation."""
    zigzags = point.penalized_cost(ripple) - point.cost
    return point.action()[0] + zigzags + price * point.violation


def _stiffness(step: Step) -> float:
    """About the shift that would halve the step."""
    return min(abs(step.curvature()) / max(step.size**2, NOISE), _SUSPECT)
