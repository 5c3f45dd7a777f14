"""Two ways to decide how far Newton goes. Each object serves one solve."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from .point import Point
from .riccati import is_minimum
from .step import Linear, Step


class Move(NamedTuple):
    """An accepted step. `whole` says that it was Newton's own, neither shortened nor shifted."""

    step: Step
    point: Point
    whole: bool


class Damping(Protocol):
    """Takes one safeguarded step. `undefined` is the last trial where the model was."""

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
    _CRAWLS = 6

    def __init__(self) -> None:
        self.undefined: Point | None = None
        self._crawls = 0

    def move(self, point: Point) -> Move | None:
        """See `Damping`. Where Newton's step fails, least squares takes over."""
        linear = Linear(point)
        for damping in (0.0, 1e-8, 1e-3):
            try:
                step = linear.least_squares(damping) if damping else linear.solve()
            except np.linalg.LinAlgError:
                continue
            length = step.longest()
            for _ in range(self._HALVINGS):
                trial = step.take(length)
                if not trial.defined:
                    self.undefined = trial
                elif trial.residual <= max((1 - self._SLOPE * length) * point.residual, 1e-9):
                    # Steps that gain next to nothing seldom recover; another start is cheaper.
                    self._crawls += trial.residual > 0.99 * point.residual
                    move = Move(step, trial, length == 1 and not damping)
                    return move if self._crawls <= self._CRAWLS else None
                length /= 2
        return None


class CostDamping:
    """Descend on the cost and the state defects, and so head for minima rather than saddles.

    The curvature is shifted until it is positive along the step, or, if `strict`, along all
    directions. A trial is accepted if no earlier point beats it in both cost and violation (a
    filter), which does the work of a merit function J + ν |defects| without a ν to tune.
    """

    name = "cost"
    _HALVINGS = 12
    _SHIFTS = 24
    # Steps this short are in Newton's quadratic range, where a filter can reject good ones.
    _SHORT = 1e-3
    # The linearisation says nothing about a state that moves several times its scale.
    _FAR = 3.0

    def __init__(self, max_steps: int, strict: bool = False) -> None:
        self.max_steps, self._strict = max_steps, strict
        self.undefined: Point | None = None
        self._filter: list[tuple[float, float]] = []
        self._last_shift = self._least_shift = self._ceiling = 0.0

    def move(self, point: Point) -> Move | None:
        """See `Damping`."""
        self._ceiling = self._ceiling or 1e2 * max(1.0, point.violation)
        shift, failures = self._least_shift, 0
        for _ in range(self._SHIFTS):
            step = self._convex_step(point, shift)
            if step is None:
                shift = 4 * shift if shift else self._last_shift / 3 or 1e-3
                continue
            self._last_shift = shift or self._last_shift
            if move := self._search(point, step):
                return move
            if failures == 2:
                break
            failures += 1
            self._filter.clear()
            shift = max(100 * shift, 1e-1)
        return None

    def _convex_step(self, point: Point, shift: float) -> Step | None:
        try:
            linear = Linear(point, shift)
            if self._strict and not is_minimum(linear):
                return None
            step = linear.solve()
        except np.linalg.LinAlgError:
            return None
        return step if self._strict or step.curvature() >= -1e-14 else None

    def _search(self, point: Point, step: Step) -> Move | None:
        shift, scales = step.linear.shift, point.system.model.scales
        length = step.longest()
        if step.state_size > self._FAR:
            extent = np.ptp(point.iterate.nodes[:, : scales.state.size], axis=0) / scales.state
            length = min(length, self._FAR * max(1.0, extent.max()) / step.state_size)
        # Progress must be worth a sliver of the violation, or the iterates could cycle.
        here = (1 - 1e-5) * point.violation, point.cost - 1e-8 * scales.cost * point.violation
        noise = 1e-14 * (abs(point.cost) + scales.cost)
        for _ in range(self._HALVINGS):
            trial = step.take(length)
            if not trial.defined:
                self.undefined = trial
            elif (length == 1 and step.size <= self._SHORT) or (
                trial.violation <= self._ceiling
                and all(
                    max(trial.violation, 1e-11) < violation or trial.cost <= cost + noise
                    for violation, cost in (here, *self._filter)
                )
            ):
                if trial.cost > here[1]:
                    self._filter.append(here)
                # A step that had to be cut hard was too bold, so the next one is shifted.
                self._least_shift = max(4 * shift, 1e-3) if length < 0.05 else 0.0
                return Move(step, trial, length == 1 and shift <= 1e-9)
            length /= 2
        return None
