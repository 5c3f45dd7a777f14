"""Two ways to decide how far Newton goes. Each object serves one solve."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ..equations.linear import Linear
from ..equations.point import Point
from ..equations.riccati import is_minimum
from ..equations.step import Step
from .restoration import corrections, restoring, with_fresh_costates
from pmpframe._base.x import X


class Move(NamedTuple):
    """An accepted step. `whole` says that it was Newton's own, neither shortened nor shifted."""

    step: Step | None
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
    room: float = 1.0
    restorations: int = 0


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

    Where the choices are not unique, as the start of a periodic orbit is not, Newton would crawl
    along a curved valley after the mesh's error. Once a step shows one, the choices get the most
    `drag` that is allowed. That moves no solution, and the verdict prices the slope that is left.
    """

    name = "cost"
    _HALVINGS = 10
    _SHIFTS = 24
    _FIRST_SHIFT, _MOST_SHIFT = 1e-2, 1e3
    _FIRST_RIPPLE, _MOST_RIPPLE = 1.0, 100.0
    # Steps this short are in Newton's quadratic range, where a filter can reject good ones.
    _SHORT = 1e-3
    # A valley's curve is felt from this scaled length on.
    _ALONG_VALLEY = 1e-2
    # After so many searches have failed, each at this many times the shift of the last, it stalls.
    _FAILURES, _AFTER_FAILURE = 3, 100.0
    # Progress must be worth these slivers of the violation, or the iterates could cycle.
    _LESS_VIOLATION, _LESS_COST = 1e-5, 1e-8
    # In scaled units: round-off, a violation that is none, and a shift that is none.
    _NOISE, _NO_VIOLATION, _NO_SHIFT = 1e-14, 1e-11, 1e-9
    # A step of under this length is cut.
    _CUT = 0.2
    # The shift rises by the first factor, is tried again at one over the second, and fades by the
    # third while whole steps are over this size. A ripple rises by the third too.
    _RISE, _RETRY, _FADE, _LARGE = 4, 3, 10, 0.3

    def __init__(
        self, effort: Effort, ripple: float, strict: bool, drags: tuple[float, float]
    ) -> None:
        self.drag, self._most_drag = drags
        self.max_steps, self._cuts_left, self._roam = effort.steps, effort.cuts, effort.roam
        self.ripple, self._strict = ripple, strict
        self._warm, self._reach = effort.warm, effort.reach
        self._least_room, self._restorations = effort.room, effort.restorations
        self._restoring: Iterator[Point] | None = None
        self._restored, self._careful = 0.0, effort.restorations > 0
        self.undefined: Point | None = None
        self._filter: list[tuple[float, float]] = []
        self._last_shift = self._least_shift = 0.0
        self._ceiling = np.inf

    def move(self, point: Point) -> Move | None:
        """See `Damping`."""
        room = self._least_room * len(point.arcs)
        if self._restorations and self._ceiling == np.inf and point.violation > room:
            self._begin_restoring(point)
        if self._restoring is None and (move := self._descent(point)):
            return move
        if self._restoring is None:
            if not self._restorations or point.violation <= self._NO_VIOLATION:
                return None
            self._begin_restoring(point)
        if (nearer := next(self._restoring, None)) is None:
            return None
        if nearer.violation <= self._restored:
            self._restoring, nearer = None, with_fresh_costates(nearer)
        return Move(None, nearer, False)

    def _begin_restoring(self, point: Point) -> None:
        self._restoring, self._restorations = restoring(point), self._restorations - 1
        self._restored = max(0.01 * min(point.violation, self._least_room), self._NO_VIOLATION)
        self._ceiling, self._least_shift = 0.0, min(self._last_shift, 1.0)
        self._filter.clear()

    def _descent(self, point: Point) -> Move | None:
        # Far from the dynamics the cost means nothing, so the violation may hardly grow.
        harmless = max(
            self._least_room * len(point.arcs),
            self._roam * max(each.pace for each in point.system.scales),
        )
        self._ceiling = max(harmless, min(self._ceiling, 2 * point.violation))
        shift, failures = self._least_shift, 0
        for _ in range(self._SHIFTS if self._cuts_left >= 0 else 0):
            step = self._convex_step(point, shift)
            if step is None:
                if not self._calmed():
                    shift = (
                        self._RISE * shift or self._last_shift / self._RETRY or self._FIRST_SHIFT
                    )
                if shift > 1e8 and self._careful:
                    return None
                if shift > self._MOST_SHIFT and self._restorations and point.violation > 1e-6:
                    return None
                continue
            if self._reach < np.inf and step.size > self._reach:
                raise Overreach(step.size)
            self._reach = np.inf
            self._last_shift = shift or self._last_shift
            if move := self._search(point, step):
                return move
            failures += 1
            if self._careful:
                if failures == 12 or point.violation > max(1e-10, 0.1 * abs(step.curvature())):
                    break
                shift = max(10 * shift, 30 * abs(step.curvature()) / step.size**2)
                continue
            if failures == self._FAILURES:
                break
            self._filter.clear()
            shift = max(self._AFTER_FAILURE * shift, self._FADE * self._FIRST_SHIFT)
        return None

    def _convex_step(self, point: Point, shift: float) -> Step | None:
        try:
            linear = Linear(point, shift, self.ripple, drag=self.drag, wary=self._careful)
            if self._strict and not is_minimum(linear.quadratics):
                return None
            step = Step(linear)
        except np.linalg.LinAlgError:
            return None
        if self._is_in_valley(step):
            self.drag = self._most_drag
            return self._convex_step(point, shift)
        if self._strict or (self._warm and step.state_size <= self._SHORT):
            return step  # A step this short cannot leave the branch that it is on.
        # Closing defects is no choice of Newton's, so curvature from that part does not count.
        forced = point.violation * step.costate_size if self._warm else 0.0
        return step if step.curvature() >= -self._NOISE - forced else None

    def _is_in_valley(self, step: Step) -> bool:
        """Whether this moves the choices far for next to nothing, and they may have more drag."""
        if self.drag >= self._most_drag or step.state_size <= self._ALONG_VALLEY:
            return False
        size = step.choice_size
        return size > self._ALONG_VALLEY and abs(step.curvature()) < self._most_drag * size**2

    def _search(self, point: Point, step: Step) -> Move | None:
        scale, length = point.system.cost, step.trusted()
        here = (
            (1 - self._LESS_VIOLATION) * point.violation,
            point.penalized_cost(self.ripple) - self._LESS_COST * scale * point.violation,
        )
        noise = self._NOISE * (abs(point.cost) + scale)
        price = max(X("KAP", 2) * step.costate_size, X("KMIN", 0.1))
        corrects = X("SOC", 4) * all(arc.is_steerable for arc in point.arcs)
        for halvings in range(int(X("HALV", 4)) if self._careful else self._HALVINGS):
            trials: Iterator[Point] = iter([straight := step.take(length)])
            if not straight.finite:
                self.undefined = straight
            elif halvings < corrects and straight.violation > point.violation / 2:
                trials = itertools.chain(trials, corrections(straight))
            for trial in trials:
                reached = trial.penalized_cost(self.ripple)
                unbeaten = trial.violation <= self._ceiling and all(
                    max(trial.violation, self._NO_VIOLATION) < violation or reached <= cost + noise
                    for violation, cost in (here, *self._filter)
                )
                if self._careful and trial.violation <= self._ceiling:
                    unbeaten = True
                if unbeaten and (self._careful or trial is not straight):
                    over = self._merit(trial, price) - (self._merit(point, price) + noise - 1e-3 * length * abs(step.curvature()) * scale)
                    unbeaten = over <= 0
                    if over > 2 * price * scale * trial.violation and trial is not straight:
                        break
                if not (unbeaten or (trial is straight and length == 1 and step.size <= self._SHORT and step.linear.shift <= self._NO_SHIFT)):
                    continue
                if trial.defined:
                    if reached > here[1]:
                        self._filter.append(here)
                    return self._accepted(step, trial, length)
                self.undefined = trial
            length /= 2
        return None

    def _merit(self, point: Point, price: float) -> float:
        value = point.action()[0] + point.penalized_cost(self.ripple) - point.cost
        return value + price * point.system.cost * point.violation

    def _accepted(self, step: Step, trial: Point, length: float) -> Move:
        self._adapt(step, length)
        return Move(step, trial, length == 1 and step.linear.shift <= self._NO_SHIFT)

    def _calmed(self) -> bool:
        """Hold the controls more firmly against ripples, unless that has been tried enough."""
        if not 0 < self.ripple < self._MOST_RIPPLE:
            return False
        self.ripple = max(self._FADE * self.ripple, self._FIRST_RIPPLE)
        self._filter.clear()
        return True

    def _adapt(self, step: Step, length: float) -> None:
        """Choose the next step's least shift from how this one fared."""
        shift = step.linear.shift
        self._cuts_left -= length < self._CUT
        if self._careful:
            own = abs(step.curvature()) / step.size**2
            if length < 1:
                self._least_shift = max(shift, 3 * own) * (1 if length > 0.3 else 3)
            else:
                self._least_shift = shift / 4 if shift > X("OWN", 1) * own and step.size > 1e-2 else 0.0
                if step.size < self._ALONG_VALLEY:
                    self._last_shift /= self._FADE
        elif length < self._CUT:
            self._least_shift = min(max(self._RISE * shift, self._FIRST_SHIFT), self._MOST_SHIFT)
        elif length < 1:
            self._least_shift = shift / 2
        else:
            lingers = shift > self._FIRST_SHIFT and step.size > self._LARGE
            self._least_shift = shift / self._FADE if lingers else 0.0
            if step.size < self._ALONG_VALLEY:
                self._last_shift /= self._FADE
