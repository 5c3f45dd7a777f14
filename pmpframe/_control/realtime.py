"""Predictive control of a held problem by the warm loop, with whole solves to start and mend it."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._calculus.table import Table
from .._library import binding
from .._results.solution import Solution
from .blueprint import Blueprint, Draft, Unfit
from .easing import Course
from .replanning import ANY_STEPS, OUT_OF_BUDGET, Attempt, Replanner, Request, Step
from .warm import Loop, Outcome, first_loop, opening

# Whole solves that run out of their budget get so many steps, before the loop has another try.
_PATIENCE = 20
# After a loop that was of no use, the next is tried after twice as many steps, up to so many.
_LONGEST_PAUSE = 256
# A miss of this share of a constraint's scale is more than its elasticity.
_FORCED = 1e-5

_CONVERGED = "Newton's method has converged on the fixed grid."
_UNFINISHED = (
    "{} ran out. This is the control of an unfinished plan, from which the next step goes on."
)
_STATUSES = {
    Outcome.OUT_OF_STEPS: ("max-steps", _UNFINISHED.format("max_steps")),
    Outcome.OUT_OF_TIME: ("time-limit", _UNFINISHED.format("time_limit")),
    Outcome.COARSE: (
        "max-intervals",
        "The finest fixed grid is too coarse for this plan. Loosen rtol, shorten the pieces, or "
        "let data jump only where a piece begins.",
    ),
    Outcome.ASTRAY: ("stalled", "Newton's method has failed from the last plan."),
}


class Realtime:
    """Steps as the `whole` replanner does, which it calls on where the loop cannot serve.

    Attributes:
        loop: the present one, if any.
    """

    def __init__(self, whole: Replanner) -> None:
        self.whole = whole
        self.loop: Loop | None = None
        self._opening: tuple[Draft, Blueprint, int] | None = None
        self._rooms: dict[str, int] = {}
        self._numbers = np.zeros(0)
        self._seen: dict[str, Any] = {}
        self._tables: list[tuple[str, Table, Array]] = []
        # The loop that made the last good plan and its request, until that plan is read.
        self._unread: tuple[Loop, Request, tuple[Any, ...]] | None = None
        self._recovering, self._is_infeasible = 0, False
        self._wait, self._pause = 0 if binding else math.inf, 1

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no workspace, so it begins with a whole solve."""
        self.plan  # noqa: B018
        return vars(self) | {"loop": None, "_opening": None}

    @property
    def plan(self) -> Solution | None:
        """The last good one. The loop's is solved for again, which estimates its error."""
        if self._unread is not None:
            loop, request, (_, _, miss, _, is_eased) = self._unread
            guess, schedule = loop.guess(good=True), self.whole.schedule
            own, size = guess.phases[0].trajectory, len(request.x)
            times = own.stage_times
            course = Course(request.t + times, own.path(times)[:, :size])
            request = Request(own.first[:size], *request[1:4])
            for given in [course] if is_eased or miss > _FORCED else [None, course]:
                self.whole.plan = self.whole.attempt(request, schedule, guess, given).solution
                if self.whole.plan.converged:
                    break
            self._unread = None
        return self.whole.plan

    def step(self, request: Request) -> Step:
        """As `Replanner.step`."""
        loop = self.loop
        if loop is None or self._recovering:
            return self._solved(request, None)
        if not self._updated(loop, request.parameters):
            self.whole.start, self.loop = loop.guess(good=False), None
            return self._solved(request, None)
        seconds = request.deadline - time.perf_counter()
        outcome, a = loop.own.step(request.x, request.t, self._numbers, request.steps, seconds)
        self._pause = 1
        if outcome == Outcome.CONVERGED:
            return self._converged(loop, request, a)
        return self._otherwise(loop, request, outcome, a)

    def _converged(self, loop: Loop, request: Request, a: Array) -> Step:
        found = loop.own.found
        self._unread, self._is_infeasible = (loop, request, found), False
        if found[2] > _FORCED:
            name = loop.draft.names[found[3]] if found[3] >= 0 else "a sample's constraint"
            return Step(
                a, "converged", f"{_CONVERGED} It misses {name} by {found[2]:.1g} of its scale."
            )
        return Step(a, "converged", _CONVERGED)

    def _otherwise(self, loop: Loop, request: Request, outcome: int, a: Array) -> Step:
        request = request._replace(steps=request.steps - loop.own.steps)
        has_budget = request.steps > 0 and time.perf_counter() < request.deadline
        if outcome == Outcome.COARSE and (finer := loop.finer()):
            self.loop = finer
            finer.own.remember(request.applied if has_budget else a)
            if has_budget:
                return self.step(request)
            outcome = Outcome.OUT_OF_TIME if request.steps else Outcome.OUT_OF_STEPS
        if outcome == Outcome.INFEASIBLE:
            _, _, miss, which, _ = loop.own.found
            name = loop.draft.names[which] if which >= 0 else "a sample's constraint"
            why = f"The best plan near the last misses {name} by {miss:.2g} of its scale."
            own, asked, self._is_infeasible = Step(a, "infeasible", why), self._is_infeasible, True
        else:
            own, asked = Step(a, *_STATUSES[Outcome(outcome)], outcome != Outcome.ASTRAY), False
        if outcome not in (Outcome.INFEASIBLE, Outcome.ASTRAY) or asked:
            return own
        self.whole.start = loop.guess(good=False)
        self._recovering = _PATIENCE * (outcome == Outcome.ASTRAY)
        return self._solved(request, own) if has_budget else own

    def followed(self, t: float, applied: Array | None, status: str, message: str) -> Step:
        """As `Replanner.followed`."""
        if self.loop is None or self._recovering:
            return self._remembered(self.whole.followed(t, applied, status, message))
        unknown = np.full(self.loop.blueprint.measured, np.nan)
        return Step(self.loop.own.step(unknown, t, None, 1, 0.0)[1], status, message, False)

    def _remembered(self, step: Step) -> Step:
        if self.loop is not None:
            self.loop.own.remember(step.control)
        return step

    def _updated(self, loop: Loop, parameters: Any) -> bool:
        """Take in what has changed. False if the loop cannot."""
        if parameters is self._seen and all(own.values is was for _, own, was in self._tables):
            return True
        changed = {
            name: value for name, value in parameters.items() if value is not self._seen[name]
        }
        changed |= {
            name: parameters[name] for name, own, was in self._tables if own.values is not was
        }
        if (numbers := loop.draft.parameters.updated(self._numbers, changed)) is None:
            return False
        self._note(numbers, parameters)
        return True

    def _note(self, numbers: Array, parameters: Any) -> None:
        self._numbers, self._seen = numbers, parameters
        self._tables = [
            (name, own, own.values) for name, own in parameters.items() if isinstance(own, Table)
        ]

    def _solved(self, request: Request, otherwise: Step | None) -> Step:
        """By a whole solve. The loop's step serves `otherwise`, if that gives no new plan."""
        is_first, step = self.whole.plan is None, self.whole.step(request)
        self._recovering = max(self._recovering - 1, 0) * (step.status in OUT_OF_BUDGET)
        if step.status != "converged":
            if otherwise is not None and otherwise.is_new:
                step = otherwise
            return self._remembered(step)
        assert self.whole.last is not None
        was_lost, self._unread, self._is_infeasible = self.loop is not None, None, False
        self.loop = self._new_loop(self.whole.last)
        if was_lost:
            step = step._replace(message=f"A whole solve has recovered the plan. {step.message}")
        if self.loop is None:
            return step
        self._note(self.loop.draft.parameters.first, request.parameters)
        # The loop gives the control, so that an export gives the same.
        outcome, a = self.loop.own.step(request.x, request.t, None, ANY_STEPS, math.inf)
        if is_first:
            self._opening = self.loop.draft, self.loop.blueprint, self.loop.density
        return self._remembered(step._replace(control=a) if outcome == Outcome.CONVERGED else step)

    def _new_loop(self, attempt: Attempt) -> Loop | None:
        self._wait -= 1
        if self._wait >= 0:
            return None
        self._wait, self._pause = self._pause - 1, min(2 * self._pause, _LONGEST_PAUSE)
        try:
            draft = Draft(attempt, self._rooms)
        except Unfit:
            self._wait = math.inf
            return None
        self._rooms = {name: own.room for name, own in draft.parameters.forecasts.items()}
        return first_loop(draft)

    def first_blueprint(self) -> tuple[Draft, Blueprint]:
        """That of the first step, on the finest grid so far. Raises `Unfit`."""
        if self._opening is None:
            return opening(Draft(self.whole.first_attempt(), {}))
        draft, blueprint, density = self._opening
        if self.loop is not None and self.loop.density > density:
            return opening(draft, self.loop.density)
        return draft, blueprint
