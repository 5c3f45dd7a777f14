"""Predictive control of a held problem by the warm loop, with whole solves to start and mend it."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._library import binding
from .._results.solution import Solution
from .blueprint import Blueprint, Draft, Unfit
from .easing import Course
from .parameters import Values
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
        self._draft: Draft | None = None
        self._values: Values | None = None
        # The first step's solve; and its draft, blueprint and density, if it had a loop.
        self._first: Attempt | None = None
        self._opening: tuple[Draft, Blueprint, int] | None = None
        # The loop that made the last good plan, its request and its findings, until that is read.
        self._unread: tuple[Loop, Request, tuple[Any, ...]] | None = None
        self._recovering, self._is_infeasible = 0, False
        self._wait, self._pause = 0 if binding else math.inf, 1

    def __getstate__(self) -> dict[str, Any]:
        """A copy has no workspace, so it begins with a whole solve."""
        if self.loop is not None:
            self.whole.start = self.plan
        return vars(self) | dict.fromkeys(("loop", "_draft", "_values", "_opening", "_unread"))

    @property
    def plan(self) -> Solution | None:
        """The last good one. The loop's is solved for again, which estimates its error."""
        if self._unread is not None:
            loop, request, (_, _, miss, _, is_eased) = self._unread
            guess, schedule = loop.guess(good=True), self.whole.schedule
            own, size = guess.phases[0].trajectory, len(request.x)
            course = Course(request.t + own.stage_times, own.path(own.stage_times)[:, :size])
            request = Request(own.first[:size], *request[1:4])
            for given in [course] if is_eased or miss > _FORCED else [None, course]:
                self.whole.plan = self.whole.attempt(request, schedule, guess, given).solution
                if self.whole.plan.converged:
                    break
            self._unread = None
        return self.whole.plan

    def adopt(self, plan: Solution | None) -> None:
        """As `Replanner.adopt`. The next step is a whole solve."""
        self.whole.adopt(plan)
        self.loop = self._unread = None

    def first_blueprint(self) -> tuple[Draft, Blueprint]:
        """That of the first step, on the finest grid so far. Raises `Unfit`."""
        if self._opening is None:
            return opening(Draft(self._first or self.whole.as_stated()))
        draft, blueprint, density = self._opening
        if self.loop is not None and self.loop.density > density:
            return opening(draft, self.loop.density)
        return draft, blueprint

    def step(self, request: Request) -> Step:
        """As `Replanner.step`."""
        loop, (x, t, parameters, applied, steps, deadline) = self.loop, request
        if loop is None or self._values is None or self._recovering:
            return self._solved(request)
        if (numbers := self._values.numbers(parameters)) is None:
            self.whole.start, self.loop = loop.guess(good=False), None
            return self._solved(request)
        outcome, a = loop.own.step(x, t, numbers, applied, steps, deadline - time.perf_counter())
        self._pause = 1
        if outcome != Outcome.CONVERGED:
            return self._otherwise(loop, request._replace(steps=steps - loop.own.steps), outcome, a)
        self._unread, self._is_infeasible = (loop, request, found := loop.own.found), False
        if found[2] > _FORCED:
            return Step(a, "converged", f"{_CONVERGED} It {loop.worst_miss()}.")
        return Step(a, "converged", _CONVERGED)

    def followed(self, t: float, applied: Array | None, status: str, message: str) -> Step:
        """As `Replanner.followed`."""
        if self.loop is None or self._recovering:
            return self.whole.followed(t, applied, status, message)
        unknown = np.full(self.loop.blueprint.measured, np.nan)
        return Step(
            self.loop.own.step(unknown, t, None, applied, 1, 0.0)[1], status, message, False
        )

    def _otherwise(self, loop: Loop, rest: Request, outcome: int, a: Array) -> Step:
        """After the loop has not converged, with the `rest` of the budget."""
        has_budget = rest.steps > 0 and time.perf_counter() < rest.deadline
        if outcome == Outcome.COARSE and (finer := loop.finer()):
            self.loop = finer
            if has_budget:
                return self.step(rest)
            outcome = Outcome.OUT_OF_TIME if rest.steps else Outcome.OUT_OF_STEPS
        if outcome == Outcome.INFEASIBLE:
            own = Step(a, "infeasible", f"The best plan near the last {loop.worst_miss()}.")
            # A whole solve may find a feasible plan elsewhere, but one try has to do.
            needs_help, self._is_infeasible = not self._is_infeasible, True
        else:
            needs_help = outcome == Outcome.ASTRAY
            own = Step(a, *_STATUSES[Outcome(outcome)], is_new=not needs_help)
            self._recovering = _PATIENCE * needs_help
        if needs_help:
            self.whole.start = loop.guess(good=False)
        if not (needs_help and has_budget):
            return own
        step = self._solved(rest)
        return own if own.is_new and step.status != "converged" else step

    def _solved(self, request: Request) -> Step:
        """By a whole solve, from which a new loop starts."""
        is_first, step = self._first is None, self.whole.step(request)
        self._recovering = max(self._recovering - 1, 0) * (step.status in OUT_OF_BUDGET)
        if step.status != "converged" or (attempt := self.whole.last) is None:
            return step
        if self.loop is not None:
            step = step._replace(message=f"A whole solve has recovered the plan. {step.message}")
        self._first, self._unread, self._is_infeasible = self._first or attempt, None, False
        self.loop = loop = self._new_loop(attempt)
        if loop is None:
            return step
        self._values = Values(loop.draft.parameters, request.parameters)
        if is_first:
            self._opening = loop.draft, loop.blueprint, loop.density
        # The loop gives the control, so that an export gives the same.
        outcome, a = loop.own.step(request.x, request.t, None, None, ANY_STEPS, math.inf)
        return step._replace(control=a) if outcome == Outcome.CONVERGED else step

    def _new_loop(self, attempt: Attempt) -> Loop | None:
        self._wait -= 1
        if self._wait >= 0:
            return None
        self._wait, self._pause = self._pause - 1, min(2 * self._pause, _LONGEST_PAUSE)
        try:
            self._draft = Draft(attempt, self._draft)
        except Unfit:
            self._wait = math.inf
            return None
        return first_loop(self._draft)
