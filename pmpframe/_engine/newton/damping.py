"""Two ways to decide how far Newton goes. Each object serves one solve."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ..equations.point import Point
from ..equations.riccati import is_minimum
from ..equations.step import Linear, Step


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
    _CRAWLS = 8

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
                    self._crawls += (trial.residual > 0.9 * point.residual) + 2 * bool(damping)
                    move = Move(step, trial, length == 1 and not damping)
                    return move if self._crawls <= self._CRAWLS else None
                length /= 2
        return None


class Effort(NamedTuple):
    """How hard one solve by `CostDamping` tries.

    Attributes:
        steps: the most steps.
        cuts: how many of them may be cut to under a fifth.
        warm: whether the start solves a nearby system.
        roam: how far the violation may grow, per time constant of the dynamics. It is a sum over
            time, so on a long horizon a large one is harmless. But a start that obeys the
            dynamics does best to stay near them.
        reach: the longest first step, in scaled units. A longer one raises `Overreach`.
    """

    steps: int
    cuts: int
    warm: bool = False
    roam: float = 0.3
    reach: float = np.inf


class Overreach(Exception):
    """Newton's first step has this `size`, which shows that the start is not as near as hoped."""

    def __init__(self, size: float) -> None:
        self.size = size


class CostDamping:
    """Descend on the cost and the state defects, and so head for minima rather than saddles.

    The curvature is shifted until it is positive along the step, or, if `strict`, along all
    directions. A trial is accepted if no earlier point beats it in both cost and violation (a
    filter), which does the work of a merit function J + ν |defects| without a ν to tune.
    After a step that had to be cut, the shift stays up, as a trust region would stay small.

    On a singular arc, collocation is not convex in controls that zigzag within an interval. A
    penalty on the zigzag, of weight `ripple` × (Δt/span)², cures that. It moves the value no more
    than the scheme's own error does, so it is the first resort, unless `ripple` is zero.
    """

    name = "cost"
    _HALVINGS = 10
    _SHIFTS = 24
    _FIRST_SHIFT, _MOST_SHIFT = 1e-2, 1e3
    _FIRST_RIPPLE, _MOST_RIPPLE = 1.0, 100.0
    # Steps this short are in Newton's quadratic range, where a filter can reject good ones.
    _SHORT = 1e-3
    # The linearisation says nothing about a state that moves several times its scale.
    _FAR = 3.0

    def __init__(self, effort: Effort, ripple: float, strict: bool) -> None:
        self.max_steps, self._cuts_left, self._roam = effort.steps, effort.cuts, effort.roam
        self.ripple, self._strict = ripple, strict
        self._warm, self._reach = effort.warm, effort.reach
        self._least_room = 0.1 if effort.warm else 1.0
        self.undefined: Point | None = None
        self._filter: list[tuple[float, float]] = []
        self._last_shift = self._least_shift = 0.0
        self._ceiling = np.inf

    def move(self, point: Point) -> Move | None:
        """See `Damping`."""
        # Far from the dynamics the cost means nothing, so the violation may hardly grow.
        harmless = max(self._least_room, self._roam * point.system.model.scales.pace)
        self._ceiling = max(harmless, min(self._ceiling, 2 * point.violation))
        shift, failures = self._least_shift, 0
        for _ in range(self._SHIFTS if self._cuts_left >= 0 else 0):
            step = self._convex_step(point, shift)
            if step is None:
                if not self._calmed():
                    shift = 4 * shift or self._last_shift / 3 or self._FIRST_SHIFT
                continue
            if self._reach < np.inf and step.size > self._reach:
                raise Overreach(step.size)
            self._reach = np.inf
            self._last_shift = shift or self._last_shift
            if move := self._search(point, step):
                return move
            if failures == 2:
                break
            failures += 1
            self._filter.clear()
            shift = max(100 * shift, 10 * self._FIRST_SHIFT)
        return None

    def _convex_step(self, point: Point, shift: float) -> Step | None:
        try:
            linear = Linear(point, shift, self.ripple)
            if self._strict and not is_minimum(linear.quadratic):
                return None
            step = linear.solve()
        except np.linalg.LinAlgError:
            return None
        if self._strict or (self._warm and step.state_size <= self._SHORT):
            return step  # A step this short cannot leave the branch that it is on.
        # Closing defects is no choice of Newton's, so curvature from that part does not count.
        forced = point.violation * step.costate_size if self._warm else 0.0
        return step if step.curvature() >= -1e-14 - forced else None

    def _search(self, point: Point, step: Step) -> Move | None:
        shift, scales, length = step.linear.shift, point.system.model.scales, step.longest()
        if step.state_size > self._FAR:
            extent = np.ptp(point.iterate.nodes[:, : scales.state.size], axis=0) / scales.state
            length = min(length, self._FAR * max(1.0, extent.max()) / step.state_size)
        # Progress must be worth a sliver of the violation, or the iterates could cycle.
        here = (
            (1 - 1e-5) * point.violation,
            point.penalized_cost(self.ripple) - 1e-8 * scales.cost * point.violation,
        )
        noise = 1e-14 * (abs(point.cost) + scales.cost)
        for _ in range(self._HALVINGS):
            trial = step.take(length)
            reached = trial.penalized_cost(self.ripple)
            unbeaten = trial.violation <= self._ceiling and all(
                max(trial.violation, 1e-11) < violation or reached <= cost + noise
                for violation, cost in (here, *self._filter)
            )
            if not trial.defined:
                self.undefined = trial
            elif unbeaten or (length == 1 and step.size <= self._SHORT):
                if reached > here[1]:
                    self._filter.append(here)
                self._adapt(step, length)
                return Move(step, trial, length == 1 and shift <= 1e-9)
            length /= 2
        return None

    def _calmed(self) -> bool:
        """Hold the controls more firmly against ripples, unless that has been tried enough."""
        if not 0 < self.ripple < self._MOST_RIPPLE:
            return False
        self.ripple = max(10 * self.ripple, self._FIRST_RIPPLE)
        self._filter.clear()
        return True

    def _adapt(self, step: Step, length: float) -> None:
        """Choose the next step's least shift from how this one fared."""
        shift = step.linear.shift
        self._cuts_left -= length < 0.2
        if length < 0.6 and self._calmed():
            return
        if length < 0.2:
            self._least_shift = min(max(4 * shift, self._FIRST_SHIFT), self._MOST_SHIFT)
        elif length < 1:
            self._least_shift = shift / 2
        else:
            self._least_shift = shift / 10 if shift > self._FIRST_SHIFT and step.size > 0.3 else 0.0
