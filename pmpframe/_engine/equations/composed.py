"""The step that composes any smoother, scheme and linear solver, through their protocols."""

from __future__ import annotations

from typing import cast

import attrs

from ..._protocols.step import DiscreteProblem, Factorization, Iterate, Regularization, Trial
from .direction import NewtonDirection
from .linear import Linear
from .point import Point
from .system import System


@attrs.frozen
class ComposedStep:
    """The `Step` that runs the chosen smoother, scheme and linear solver."""

    def evaluate(self, problem: DiscreteProblem, iterate: Iterate) -> Trial:
        """See `Step`."""
        return Point(cast(System, problem), iterate)

    def factorize(
        self, trial: Trial, regularization: Regularization, reusable: bool = False
    ) -> Factorization:
        """See `Step`."""
        shift, singular_weight, proximal, edges, restoring, damping = regularization
        linear = Linear(
            cast(Point, trial), shift, singular_weight, None, proximal, restoring, edges, reusable
        )
        return _Factorization(linear, damping)


class _Factorization:
    """See `Factorization`."""

    def __init__(self, linear: Linear, damping: float) -> None:
        self._linear, self._damping = linear, damping

    def corrected(self, trial: Trial, weight: float) -> _Factorization:
        return _Factorization(self._linear.corrected(cast(Point, trial), weight), self._damping)

    def is_convex(self) -> bool:
        return self._linear.is_convex()

    def solve(self) -> NewtonDirection:
        linear = self._linear
        return NewtonDirection(
            linear, linear.least_squares(self._damping) if self._damping else None
        )


def as_trial(point: Point) -> Trial:
    """`point` as its system's own step evaluates it."""
    step = point.system.step
    return point if type(step) is ComposedStep else step.evaluate(point.system, point.iterate)


def as_point(system: System, trial: Trial) -> Point:
    """A trial of `system` as the rest of the engine reads it."""
    return trial if isinstance(trial, Point) else Point(system, trial.iterate)
