"""The step that composes any smoother, scheme and linear solver, through their protocols."""

from __future__ import annotations

from typing import cast

import attrs

from ..._protocols.step import DiscreteProblem, Iterate, Regularization, Trial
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

    def factorize(self, trial: Trial, regularization: Regularization) -> _Factorization:
        """See `Step`."""
        return _Factorization(cast(Point, trial), regularization)


class _Factorization:
    """See `Factorization`."""

    def __init__(self, point: Point, added: Regularization) -> None:
        self._damping = added.least_squares
        self._linear = Linear(
            point, *added[:2], proximal=added.proximal, restoring=added.restoring, edges=added.edges
        )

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
