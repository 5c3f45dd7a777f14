"""Directions for the line search: Newton's, regularised as little as will do."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from ..._protocols.step import Direction, Factorization, Regularization, Trial
from .. import options
from ..equations.point import Weights
from ..equations.system import System


class Candidate(NamedTuple):
    """A direction, with what was added to its equations.

    Attributes:
        factorization: those equations, if they are kept for corrections.
        was_indefinite: whether inertia correction had to raise the shift.
    """

    direction: Direction
    regularization: Regularization
    factorization: Factorization | None = None
    was_indefinite: bool = False

    @property
    def is_exact(self) -> bool:
        """Whether it is Newton's own direction."""
        added = self.regularization
        return added.shift <= options.NEGLIGIBLE_SHIFT and not added.least_squares


class Directions(Protocol):
    """Serves one Newton solve. `weights` are those that it has needed so far."""

    weights: Weights

    def candidates(self, point: Trial) -> Iterator[Candidate]:
        """Yield ever more regularised directions, for as long as the search rejects them."""

    def accepted(self, candidate: Candidate, length: float) -> None:
        """Note that this share of the direction was taken."""

    def restart(self) -> None:
        """Note that restoration has taken over."""


class Regularizer:
    """Makes the curvature positive, so that Newton heads for a minimum.

    The singular-arc penalty is raised first, unless it is zero, since it moves the value no more
    than the scheme's own error does. Then comes inertia correction (Wächter and Biegler). After a
    step that had to be cut the shift stays up, as a trust region would stay small.

    Where the choices are not unique, as the start of a periodic orbit is not, Newton would crawl
    along a curved valley after the mesh's error. Once a step shows one, they get a proximal term of
    `max_proximal`. That moves no solution, and the verdict prices the slope that is left.

    Args:
        system: the problem.
        weights: those to begin with.
        max_proximal: the proximal weight for a valley.
        strict: whether the curvature must be positive in all directions, or only along the step.
        warm: as for `Effort`.
        careful: whether it serves the merit. Any shortened step then counts as cut, the shift grows
            towards the edges of the domain, and the factors are kept for corrections.
    """

    def __init__(
        self,
        system: System,
        weights: Weights,
        max_proximal: float,
        *,
        strict: bool,
        warm: bool,
        careful: bool,
    ) -> None:
        self.weights, self._step, self._max_proximal = weights, system.step, max_proximal
        self._strict, self._warm, self._careful = strict, warm, careful
        self._floor = self._last_shift = 0.0

    def candidates(self, point: Trial) -> Iterator[Candidate]:
        """See `Directions`."""
        is_suspect = point.violation > options.SUSPECT_VIOLATION
        shift, most = self._floor, options.SUSPECT_SHIFT if is_suspect else options.MAX_SHIFT
        while candidate := self._corrected(point, shift, most):  # The line search limits them.
            yield candidate
            if (shift := options.SHIFT_AFTER_FAILURE * _firmer(candidate)) > options.MAX_SHIFT:
                return

    def accepted(self, candidate: Candidate, length: float) -> None:
        """See `Directions`."""
        shift, direction = candidate.regularization.shift, candidate.direction
        if length == 1 and direction.size < options.LONG_SIZE:
            self._last_shift /= options.SHIFT_FORGETTING
        if length < (cut := 1.0 if self._careful else options.CUT_LENGTH):
            self._floor = _firmer(candidate) * (1 if length >= cut / 2 else options.SHIFT_AFTER_CUT)
        elif length < 1:
            self._floor = shift / 2
        elif shift and direction.size > options.LONG_SIZE and shift > _stiffness(direction):
            self._floor = shift / options.SHIFT_AFTER_SUCCESS
        else:
            self._floor = 0.0

    def restart(self) -> None:
        """See `Directions`. A shift over 1 was the violation's doing."""
        self._floor = min(self._last_shift, 1.0)

    def _corrected(self, point: Trial, shift: float, most: float) -> Candidate | None:
        """The direction with the least shift from `shift` up that will do, if `most` will."""
        for _ in range(options.MAX_SHIFT_INCREASES):
            if candidate := self._if_convex(point, shift):
                self._last_shift = shift or self._last_shift
                return candidate
            if 0 < (weight := self.weights.singular) < options.MAX_SINGULAR_WEIGHT:
                weight = max(options.SINGULAR_INCREASE * weight, options.SINGULAR_WEIGHT)
                self.weights = self.weights._replace(singular=weight)
                continue
            first = self._last_shift / options.SHIFT_DECREASE or options.FIRST_SHIFT
            if (shift := options.SHIFT_INCREASE * shift or first) > most:
                break
        return None

    def _if_convex(self, point: Trial, shift: float) -> Candidate | None:
        added = Regularization(shift, *self.weights, edges=self._careful)
        try:
            factorization = self._step.factorize(point, added, self._careful)
            if self._strict and not factorization.is_convex():
                return None
            direction = factorization.solve()
        except np.linalg.LinAlgError:
            return None
        if self._is_in_valley(direction):
            self.weights = self.weights._replace(proximal=self._max_proximal)
            return self._if_convex(point, shift)
        if not (self._strict or self._curves_up(point, direction)):
            return None
        return Candidate(
            direction, added, factorization if self._careful else None, shift > self._floor
        )

    def _curves_up(self, point: Trial, direction: Direction) -> bool:
        if self._warm and direction.state_size <= options.QUADRATIC_SIZE:
            return True  # A step this short cannot leave the branch that it is on.
        # Closing defects is no choice of Newton's, so curvature from that part does not count.
        forced = point.violation * direction.costate_size if self._warm else 0.0
        return direction.curvature() >= -options.NOISE - forced

    def _is_in_valley(self, direction: Direction) -> bool:
        """Whether it moves the choices far for next to nothing, and they are not yet held."""
        most = self._max_proximal
        if self.weights.proximal >= most or direction.state_size <= options.LONG_SIZE:
            return False
        size = direction.choice_size
        return size > options.LONG_SIZE and abs(direction.curvature()) < most * size**2


def _firmer(candidate: Candidate) -> float:
    """A shift that would shorten its direction clearly, and is no less than its own."""
    return max(
        candidate.regularization.shift, options.SHIFT_AFTER_CUT * _stiffness(candidate.direction)
    )


def _stiffness(direction: Direction) -> float:
    """About the shift that would halve the direction."""
    return min(
        abs(direction.curvature()) / max(direction.size**2, options.NOISE), options.SUSPECT_SHIFT
    )


class LeastSquaresFallback:
    """The paper's directions: Newton's own, and where that fails, Levenberg and Marquardt's."""

    _DAMPINGS = (0.0, 1e-8, 1e-3)

    def __init__(self, system: System) -> None:
        self._step, self.weights = system.step, Weights()

    def candidates(self, point: Trial) -> Iterator[Candidate]:
        """See `Directions`."""
        for damping in self._DAMPINGS:
            added = Regularization(least_squares=damping)
            with suppress(np.linalg.LinAlgError):
                yield Candidate(self._step.factorize(point, added).solve(), added)

    def accepted(self, candidate: Candidate, length: float) -> None:
        """See `Directions`. It learns nothing."""

    def restart(self) -> None:
        """See `Directions`."""
