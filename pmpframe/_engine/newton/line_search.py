"""The one line search: backtracking, with second-order corrections and feasibility restoration."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ..._protocols.step import Direction, Trial
from .. import options
from ..equations.system import System
from ..options import Effort
from ..restoration import corrections, projections, restoring, trusted_length, with_fresh_costates
from .acceptance import Acceptance, Ruling
from .perturbation import perturbed
from .regularization import Candidate, Directions

# A violation that restoration cannot lower any further.
_MIN_VIOLATION = 1e-10


class Move(NamedTuple):
    """An accepted move to `point`.

    Attributes:
        whole: its direction, if that was Newton's own, neither shortened nor shifted.
        size: the largest scaled change of a state that it may have made.
        recent_gain: what the last several moves have gained together, where that is watched.
    """

    point: Trial
    whole: Direction | None = None
    size: float = math.inf
    recent_gain: float = math.inf


class TooFar(NamedTuple):
    """The first direction has this `size`, which shows that the start is not as near as hoped."""

    size: float


class LineSearch:
    """Serves one Newton solve. `undefined` is the last trial at which the model was."""

    def __init__(
        self, system: System, rule: Acceptance, directions: Directions, effort: Effort
    ) -> None:
        self.rule, self.directions = rule, directions
        self.undefined: Trial | None = None
        self._system, self._max_size, self._warm = system, effort.max_first_size, effort.warm
        self._restoration: Iterator[Trial] | None = None
        self._restorations, self._restored = options.MAX_RESTORATIONS * rule.restores, 0.0
        self._failed_corrections = 0
        self._perturbs = rule.restores and system.level > options.PERTURBED_LEVEL * system.cost

    def move(self, point: Trial) -> Move | TooFar | None:
        """The move from `point`, or None if there is no progress to be made."""
        if self._restoration is None and self.rule.admits(point):
            for candidate in islice(self.directions.candidates(point), self.rule.directions):
                if candidate.direction.size > self._max_size:
                    return TooFar(candidate.direction.size)
                self._max_size = math.inf
                if move := self._backtrack(point, candidate):
                    return move
                if not self.rule.retries(point, candidate):
                    break
        return self._restore(point)

    def _backtrack(self, point: Trial, candidate: Candidate) -> Move | None:
        direction, judge = candidate.direction, self.rule.judge(point, candidate)
        limits = self.rule.limits_size
        length = trusted_length(self._system, point, direction) if limits else direction.longest()
        for halvings in range(self.rule.backtracks):
            for trial in self._trials(point, candidate, length, is_first=not halvings):
                ruling = judge(trial, length)
                if not (trial.defined if ruling is Ruling.ACCEPT else trial.finite):
                    self.undefined = trial
                elif ruling is Ruling.ACCEPT:
                    return self._accept(point, candidate, trial, length)
                elif ruling is Ruling.SHORTEN:
                    break
            length /= 2
        return None

    def _trials(
        self, point: Trial, candidate: Candidate, length: float, is_first: bool
    ) -> Iterator[Trial]:
        """The point this share of the way, and then that corrected back onto the dynamics.

        Newton's own factors come first. They cannot see a bound that the trial has come close to,
        so where they fail, the restoring equations at the trial are factorised once.
        """
        yield (trial := candidate.direction.take(length))
        factors = candidate.factorization
        if factors is None or not (trial.finite and trial.violation > point.violation / 2):
            return
        if self._failed_corrections < options.MAX_CORRECTION_FAILURES:
            self._failed_corrections, count = self._failed_corrections + 1, 0
            for corrected in corrections(factors, trial, length):
                self._failed_corrections, count = 0, count + 1
                yield (trial := corrected)
            if count == options.MAX_CORRECTIONS or not is_first:
                return
        yield from projections(self._system, trial)

    def _accept(self, point: Trial, candidate: Candidate, trial: Trial, length: float) -> Move:
        system, direction = self._system, candidate.direction
        if self._perturbs and candidate.was_indefinite:
            # It may be on a ridge, from which an exact symmetry would let no slope lead away.
            self._perturbs = False
            pushed = perturbed(system, trial.iterate, 0, options.PERTURBATION_SIZE)
            return Move(system.step.evaluate(system, pushed))
        gain = self.rule.accepted(point, candidate, trial, length)
        self.directions.accepted(candidate, length)
        whole = direction if length == 1 and candidate.is_exact else None
        return Move(trial, whole, direction.state_size, gain)

    def _restore(self, point: Trial) -> Move | None:
        """One step of feasibility restoration, which goes on until the violation is small."""
        if self._restoration is None:
            if not self._restorations or point.violation <= _MIN_VIOLATION:
                return None
            self._restoration = restoring(self._system, point)
            self._restorations -= 1
            enough = options.RESTORED_SHARE * min(point.violation, options.MERIT_ROOM)
            self._restored = max(enough, _MIN_VIOLATION)
            self.directions.restart()
        if (nearer := next(self._restoration, None)) is None:
            return None
        if nearer.violation <= self._restored:
            self._restoration = None
            if not self._warm:  # A nearby problem's costates are better than any fit.
                nearer = with_fresh_costates(self._system, nearer)
        return Move(nearer)
