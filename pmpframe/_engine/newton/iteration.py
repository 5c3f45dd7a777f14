"""Newton's loop. It solves the problem that it is given, or says why it has not."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..._base.errors import PluginError
from ..._protocols.step import Trial
from ..equations.system import System
from .line_search import LineSearch, Move, TooFar

# The round-off of one scaled defect.
_DEFECT_ROUND_OFF = 1e-14
# Outside code leaves each state so many times its noise, for each of the model's time constants.
_NOISES = 10.0
# With a lifted smoother the violation must be under this many scaled tolerances, and the second.
_VIOLATION_FACTOR, _MAX_VIOLATION = 30.0, 0.03
# With a plain one, the paper's scaled residual needs no step, if it leaves this share of the
# tolerance.
_FINAL_RESIDUAL, _FINAL_SHARE = 1e-10, 1e-3
# A kink in its H makes steps tiny far from the solution. So they prove nothing above this residual,
# and must leave only this share of the tolerance.
_PLAIN_RESIDUAL, _PLAIN_SHARE = 1e-6, 1e-6


class Status(Enum):
    """How Newton's method ended."""

    SOLVED = auto()
    STALLED = auto()  # No step made progress, or there were too many.
    REFUSED = auto()  # A component declined the equations.
    TOO_FAR = auto()  # The first direction was longer than the caller allows.
    INTERRUPTED = auto()  # The caller asked for it.


class Outcome(NamedTuple):
    """Newton's last `point`, after so many `steps`.

    Attributes:
        remainder: if solved, the error left in the action.
        size: if too far, that of the first direction.
        refusal: if refused, the component's words.
    """

    status: Status
    point: Trial
    steps: int
    remainder: float = math.inf
    size: float = 0.0
    refusal: str = ""


def solve(
    system: System,
    point: Trial,
    tolerance: float,
    search: LineSearch,
    max_steps: int,
    interrupts: Callable[[Move], bool],
) -> Outcome:
    """Iterate from `point` until the action is good to `tolerance`, or a move `interrupts`."""
    termination = _Termination(system, tolerance)
    for steps in range(max_steps):
        if (left := termination.without_step(point)) is not None:
            return Outcome(Status.SOLVED, point, steps, left)
        try:
            move = search.move(point)
        except PluginError as refusal:
            return Outcome(Status.REFUSED, point, steps, refusal=str(refusal))
        except np.linalg.LinAlgError:
            move = None
        if move is None:
            return Outcome(Status.STALLED, point, steps)
        if isinstance(move, TooFar):
            return Outcome(Status.TOO_FAR, point, steps, size=move.size)
        point = move.point
        if interrupts(move):
            return Outcome(Status.INTERRUPTED, point, steps + 1)
        if (left := termination.after(move)) is not None:
            return Outcome(Status.SOLVED, point, steps + 1, left)
        del move  # It holds the last point.
    return Outcome(Status.STALLED, point, max_steps)


class _Termination:
    """Each test gives the error that is left in the action, if that is within the tolerance."""

    def __init__(self, system: System, tolerance: float) -> None:
        self._is_plain, self._scale, self._tolerance = system.is_plain, system.cost, tolerance
        count = sum(2 * arc.model.states * (len(arc.times) + len(arc.steps)) for arc in system.arcs)
        wanted = math.inf if system.is_plain else _VIOLATION_FACTOR * tolerance / system.cost
        self._violation = max(_DEFECT_ROUND_OFF * count, min(wanted, _MAX_VIOLATION))
        for model in system.models:
            if box := model.arc.noisiest:
                least = _NOISES * box.level * model.states * model.scales.pace
                self._violation = max(self._violation, min(least, _MAX_VIOLATION))

    def without_step(self, point: Trial) -> float | None:
        if not (self._is_plain and point.residual <= _FINAL_RESIDUAL):
            return None
        left = point.total**2 * self._scale
        return left if left <= _FINAL_SHARE * self._tolerance else None

    def after(self, move: Move) -> float | None:
        point, share = move.point, _PLAIN_SHARE if self._is_plain else 1.0
        if point.violation > self._violation or (
            self._is_plain and point.residual > _PLAIN_RESIDUAL
        ):
            return None
        left = min(move.recent_gain, move.whole.remainder(point) if move.whole else math.inf)
        return left if left <= share * self._tolerance else None
