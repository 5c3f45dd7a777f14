"""When the line search accepts a trial: by a filter, a merit function, or as the paper does."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from enum import Enum, auto
from typing import Protocol

from ..._protocols.step import Trial
from .. import options
from ..equations.system import System
from ..options import Effort
from .regularization import Candidate


class Ruling(Enum):
    """What to do with a trial."""

    ACCEPT = auto()
    CORRECT = auto()  # Nearer to the dynamics it might pass.
    SHORTEN = auto()


Judge = Callable[[Trial, float], Ruling]


class Acceptance(Protocol):
    """Serves one Newton solve.

    Attributes:
        name: as in `NewtonReport.damping`.
        directions: how many are searched from one point.
        backtracks: how many lengths are tried along each, each half the last.
        limits_size: whether the first of them keeps the states within `TRUSTED_SIZE`.
        restores: whether feasibility is restored after a failure.
    """

    name: str
    directions: int
    backtracks: int
    limits_size: bool
    restores: bool

    def admits(self, point: Trial) -> bool:
        """Return whether to search from this point at all."""

    def judge(self, point: Trial, candidate: Candidate) -> Judge:
        """Return the test of a trial along this direction, given its length."""

    def accepted(self, point: Trial, candidate: Candidate, trial: Trial, length: float) -> float:
        """Note the move, and return `Move.recent_gain`."""

    def retries(self, point: Trial, candidate: Candidate) -> bool:
        """Note a failed search, and return whether to try a more regularised direction."""


class Filter:
    """Accept a trial if no earlier point beats it in both cost and violation.

    That lets through nearly every step of a problem that is well behaved, but may wander on others.
    """

    name, directions, backtracks, limits_size, restores = "cost", 5, 10, True, False
    # Progress must be worth these shares of the violation, or the iterates could cycle.
    _VIOLATION_MARGIN, _COST_MARGIN = 1e-5, 1e-8
    _MIN_VIOLATION = 1e-11
    # Far from the dynamics, a step that is cut twice over counts as so many more cuts.
    _FUTILE_CUTS = 2

    def __init__(self, system: System, effort: Effort) -> None:
        room = (options.WARM_ROOM if effort.warm else options.COLD_ROOM) * len(system.arcs)
        self._room = max(room, *(effort.pace_room * each.pace for each in system.scales))
        self._scale, self._warm, self._cuts_left = system.cost, effort.warm, effort.max_cuts
        self._entries: list[tuple[float, float]] = []
        self._ceiling, self._singular_weight = math.inf, math.nan

    def admits(self, point: Trial) -> bool:
        """See `Acceptance`. Far from the dynamics the cost means nothing, so it stays near."""
        self._ceiling = max(self._room, min(self._ceiling, 2 * point.violation))
        return self._cuts_left >= 0

    def judge(self, point: Trial, candidate: Candidate) -> Judge:
        """See `Acceptance`."""
        weight = candidate.regularization.singular_weight
        if weight != self._singular_weight:  # The entries' costs are no longer comparable.
            self._entries, self._singular_weight = [], weight
        entries = [self._entry(point), *self._entries]
        noise = options.NOISE * (abs(point.cost) + self._scale)
        is_short = candidate.direction.size <= options.QUADRATIC_SIZE

        def ruling(trial: Trial, length: float) -> Ruling:
            cost, missed = trial.penalized_cost(weight), max(trial.violation, self._MIN_VIOLATION)
            # However short a step is, its costate may still throw a plain smoother's control.
            passes = trial.violation <= self._ceiling
            for violation, other in () if length == 1 and is_short else entries:
                passes = passes and (missed < violation or cost <= other + noise)
            return Ruling.ACCEPT if passes else Ruling.SHORTEN

        return ruling

    def _entry(self, point: Trial) -> tuple[float, float]:
        margin = self._COST_MARGIN * self._scale * point.violation
        cost = point.penalized_cost(self._singular_weight) - margin
        return (1 - self._VIOLATION_MARGIN) * point.violation, cost

    def accepted(self, point: Trial, candidate: Candidate, trial: Trial, length: float) -> float:
        """See `Acceptance`."""
        if trial.penalized_cost(self._singular_weight) > (entry := self._entry(point))[1]:
            self._entries.append(entry)
        self._cuts_left -= length < options.CUT_LENGTH
        if not self._warm and point.violation > self._room:
            # Such a step leaves the start as far from the dynamics as it was.
            self._cuts_left -= self._FUTILE_CUTS * (length < options.CUT_LENGTH**2)
        return math.inf

    def retries(self, point: Trial, candidate: Candidate) -> bool:
        """See `Acceptance`."""
        self._entries = []
        self._cuts_left -= self._warm  # Near a solution, no search should fail.
        return True


class Merit:
    """Accept a trial that is near the dynamics, and lowers the action plus a price on violation.

    It cannot stray to where the model means nothing, but trials need corrections.
    """

    name, directions, backtracks, limits_size, restores = "merit", 12, 4, True, True
    # The price is twice the costates' step, which stands for their error, and this at least.
    _MIN_PRICE = 0.1
    # A step must gain this share of what it predicts (Armijo).
    _ARMIJO = 1e-3
    # A violation over the first number may hide a gain, if it is over this share of that gain.
    _MIN_VIOLATION, _HIDING_SHARE = 1e-10, 0.1
    # Gains are added up over so many steps. One that was cut counts with this share of its
    # prediction at least.
    _GAIN_WINDOW, _MIN_GAIN_SHARE = 6, 0.1

    def __init__(self, system: System, effort: Effort) -> None:
        self._scale, self._room = system.cost, options.MERIT_ROOM * len(system.arcs)
        self._next_room = options.COLD_ROOM * len(system.arcs) if effort.warm else self._room
        self._gains = deque([math.inf], self._GAIN_WINDOW)
        self._gain = 0.0

    def admits(self, point: Trial) -> bool:
        """See `Acceptance`. Newton's first step from a warm start mostly restores it as well."""
        room, self._next_room = self._next_room, self._room
        return point.violation <= room

    def judge(self, point: Trial, candidate: Candidate) -> Judge:
        """See `Acceptance`."""
        direction, weight = candidate.direction, candidate.regularization.singular_weight
        price = max(2 * direction.costate_size, self._MIN_PRICE) * self._scale
        here, predicted = merit(point, weight, price), abs(direction.curvature()) * self._scale
        bar = here + options.NOISE * (abs(point.cost) + self._scale)
        is_short = candidate.is_exact and direction.size <= options.QUADRATIC_SIZE

        def ruling(trial: Trial, length: float) -> Ruling:
            if not trial.violation <= self._room:
                return Ruling.CORRECT
            reached = merit(trial, weight, price)
            excess, self._gain = reached - bar + self._ARMIJO * length * predicted, here - reached
            if excess <= 0 or (length == 1 and is_short):
                return Ruling.ACCEPT
            # The action is its value on the dynamics, so corrections can only spare the price.
            return Ruling.SHORTEN if excess > price * trial.violation else Ruling.CORRECT

        return ruling

    def accepted(self, point: Trial, candidate: Candidate, trial: Trial, length: float) -> float:
        """See `Acceptance`. A shift over 1 has held the step back, so its gain counts for more."""
        least = self._MIN_GAIN_SHARE * abs(candidate.direction.curvature()) * self._scale
        self._gains.append(max(abs(self._gain), least) * max(candidate.regularization.shift, 1.0))
        return sum(self._gains)

    def retries(self, point: Trial, candidate: Candidate) -> bool:
        """See `Acceptance`. Restoration comes first if the violation may be to blame."""
        hiding = self._HIDING_SHARE * abs(candidate.direction.curvature())
        return not point.violation > max(self._MIN_VIOLATION, hiding)


def merit(point: Trial, singular_weight: float, price: float) -> float:
    """The value that `point` would have back on the dynamics, with a margin for its violation."""
    penalty = point.penalized_cost(singular_weight) - point.cost
    return point.action()[0] + penalty + price * point.violation


class Residual:
    """The paper's: accept a trial if the largest residual falls enough (Armijo)."""

    name, directions, backtracks, limits_size, restores = "residual", 3, 14, False, False
    MAX_STEPS = 50
    _ARMIJO = 1e-4
    # A residual this small is accepted whether or not it has fallen.
    _MIN_RESIDUAL = 1e-9
    # Steps that leave over this share of the residual seldom recover, so it gives up after so many.
    _SLOW_RATIO, _MAX_SLOW_STEPS = 0.9, 8

    def __init__(self) -> None:
        self._slow_steps = 0

    def admits(self, point: Trial) -> bool:
        """See `Acceptance`."""
        return self._slow_steps <= self._MAX_SLOW_STEPS

    def judge(self, point: Trial, candidate: Candidate) -> Judge:
        """See `Acceptance`."""

        def ruling(trial: Trial, length: float) -> Ruling:
            bar = max((1 - self._ARMIJO * length) * point.residual, self._MIN_RESIDUAL)
            return Ruling.ACCEPT if trial.residual <= bar else Ruling.SHORTEN

        return ruling

    def accepted(self, point: Trial, candidate: Candidate, trial: Trial, length: float) -> float:
        """See `Acceptance`. A step by least squares counts as two slow ones."""
        self._slow_steps += trial.residual > self._SLOW_RATIO * point.residual
        self._slow_steps += 2 * (not candidate.is_exact)
        return math.inf

    def retries(self, point: Trial, candidate: Candidate) -> bool:
        """See `Acceptance`."""
        return True
