"""What the ways of deciding how far Newton goes have in common, and the paper's way."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ..equations.linear import Linear
from ..equations.point import Point
from ..equations.step import Step


class Move(NamedTuple):
    """An accepted move to `point`.

    Attributes:
        whole: its step, if that was Newton's own, neither shortened nor shifted.
        size: the largest scaled change of a state that it may have made.
        slack: what the last several moves have gained together, where that is watched.
    """

    point: Point
    whole: Step | None = None
    size: float = np.inf
    slack: float = np.inf


class Damping(Protocol):
    """Takes safeguarded steps in one solve. `undefined` is the last trial where the model was."""

    name: str
    max_steps: int
    undefined: Point | None

    def move(self, point: Point) -> Move | None:
        """Return the move from `point`, or None if there is no progress to be made."""


class ResidualDamping:
    """The paper's: halve the step until the largest residual falls enough (Armijo)."""

    name = "residual"
    max_steps = 50
    _SLOPE = 1e-4
    _HALVINGS = 14
    _DAMPINGS = (0.0, 1e-8, 1e-3)
    # A residual this small is accepted whether or not it has fallen.
    _TINY = 1e-9
    # A step that leaves over this share of the residual is a crawl, and so many end the solve.
    _CRAWL, _CRAWLS = 0.9, 8

    def __init__(self) -> None:
        self.undefined: Point | None = None
        self._crawls = 0

    def move(self, point: Point) -> Move | None:
        """See `Damping`. Where Newton's step fails, least squares takes over."""
        linear = Linear(point)
        for damping in self._DAMPINGS:
            try:
                step = Step(linear, linear.least_squares(damping) if damping else None)
            except np.linalg.LinAlgError:
                continue
            length = step.longest()
            for _ in range(self._HALVINGS):
                trial = step.take(length)
                if not trial.defined:
                    self.undefined = trial
                elif trial.residual <= max((1 - self._SLOPE * length) * point.residual, self._TINY):
                    # Steps that gain next to nothing seldom recover; another start is cheaper.
                    self._crawls += (trial.residual > self._CRAWL * point.residual) + 2 * bool(
                        damping
                    )
                    move = Move(
                        trial, step if length == 1 and not damping else None, step.state_size
                    )
                    return move if self._crawls <= self._CRAWLS else None
                length /= 2
        return None


class Effort(NamedTuple):
    """How hard one solve tries.

    Attributes:
        steps: the most steps under a filter.
        cuts: how many of them may be cut to under a fifth.
        careful: the most steps on the merit, which are dearer and safer.
        warm: whether the start solves a nearby system.
        roam: how far the filter lets the violation grow, per time constant of the dynamics. It is a
            sum over time, so on a long horizon a large one is harmless. But a start that obeys the
            dynamics does best to stay near them.
        reach: the longest first step, in scaled units. A longer one raises `Overreach`.
        brief: whether to give up rather than change the scales or the walls, or price zigzags.
    """

    steps: int
    cuts: int
    careful: int = 0
    warm: bool = False
    roam: float = 0.3
    reach: float = np.inf
    brief: bool = False
