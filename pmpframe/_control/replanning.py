"""Predictive control by whole solves, each of which starts from the last one's iterate."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.curve import times_in
from .._base.small import distinct
from .._compose.solver import Solver
from .._compose.task import Task
from .._engine.accuracy.goal import Goal
from .._form.trajectory import Closer
from .._reduction.course import by_phase
from .._reduction.phase_solution import PhaseSolution, unwarned_control
from .._reduction.shifting import moved_on
from .._results.solution import ConvergenceError, Solution
from .._statement.algebraic import Algebraic
from .._statement.controls import ConvexSet
from .._statement.geometry import confine, middle
from .._statement.parts import numbers_in, state_limits
from .._statement.phases import Statement, phases_of
from .._statement.unknowns import Free, entries
from .easing import Course, eased
from .schedule import Schedule

OUT_OF_BUDGET = ("time-limit", "max-steps")
ANY_STEPS = 10**9
# δ rises by up to this factor a step, until it causes this share of the error that it may.
_RISE, _OF_ALLOWED = 10.0, 0.3
# An unfinished plan is not refined, so its intervals are kept under this many times the mean of
# the last good one's.
_COARSEST = 1.5
_GAUSS = 0.5 + np.array([-1.0, 1.0]) / 12**0.5


class Request(NamedTuple):
    """What a step is asked: to plan from x at time t, after the control `applied`.

    It may take so many Newton `steps`, until `perf_counter` reaches the `deadline`. With none, the
    solver's own time limit holds.
    """

    x: Array
    t: float
    parameters: Mapping[str, Any]
    applied: Array | None
    steps: int = ANY_STEPS
    deadline: float = math.nan


class Step(NamedTuple):
    """What it gives. It `is_new` unless an earlier plan is followed. A `shortfall` is a clause."""

    control: Array
    status: str
    message: str
    is_new: bool = True
    shortfall: str = ""


class Attempt(NamedTuple):
    """One solve, with the `parts` of its solver. It `has_strayed` if Newton failed on the way.

    The `problem` is the one that was solved, with no easing, and so from within any `state_bounds`.
    """

    problem: Statement
    solution: Solution
    parts: Sequence[Mapping[str, Any]]
    goal: Goal
    has_strayed: bool


class Replanner:
    """Of a `problem`. `options` are those of `solver`, and `period` is as in `Controller`.

    Attributes:
        plan: the last good one.
        start: what the next solve starts from: that plan, or a later one that is unfinished.
        last: the solve that made that plan.
    """

    def __init__(
        self, problem: Statement, solver: Solver, options: Mapping[str, Any], period: float | None
    ) -> None:
        self._solver, self._period = solver, period
        self._options = {name: value for name, value in options.items() if name != "guess"}
        self._guess = options.get("guess")
        self.schedule = self._start_schedule = Schedule.of(problem)
        self.plan: Solution | None = None
        self.start: Solution | None = None
        self.last: Attempt | None = None

    def adopt(self, plan: Solution | None) -> None:
        """Go on from this `plan`, in place of any earlier one."""
        self.plan, self.start, self._start_schedule = plan, plan, self.schedule

    def schedule_at(self, t: float) -> Schedule | None:
        """None after a mission's end."""
        return self.schedule.at(t, self.plan.phases if self.plan else ())

    def step(self, request: Request) -> Step:
        """Raises `ConvergenceError` if the first fails, and `ProblemError` for a faulty model."""
        t, schedule = request.t, self.schedule_at(request.t)
        assert schedule is not None
        if self.plan is None:
            request = Request(*request[:4])
        elif time.perf_counter() > request.deadline:
            why = "time_limit ran out before the solve could begin. Raise it."
            return self.followed(t, request.applied, "time-limit", why)
        attempt = self.attempt(request, schedule, self.start)
        solution = attempt.solution
        if solution.converged:
            self.plan, self.start, self.last = solution, solution, attempt
            self.schedule = self._start_schedule = schedule
            shortfall = solution.phases[0].closer.applied().shortfall
            control = self._control(solution, t, request.applied)
            return Step(control, solution.status, solution.message, True, shortfall)
        if self.plan is None:
            raise ConvergenceError(solution.message, solution)
        # After a failure of Newton's, the iterate may be that of any start.
        is_usable = bool(solution.history) or not attempt.has_strayed
        if solution.status in OUT_OF_BUDGET and is_usable and math.isfinite(solution.value):
            self.start, self._start_schedule = _as_it_is(solution), schedule
            return Step(
                self._control(self.start, t, request.applied), solution.status, solution.message
            )
        return self.followed(t, request.applied, solution.status, solution.message)

    def as_stated(self) -> Attempt:
        """The solve of the problem from its own start. Raises `ConvergenceError` if that fails."""
        problem = self.schedule.problem
        x, t = entries(problem.initial_state).guess, float(entries(problem.start_time).guess)
        found = self.attempt(Request(x, t, problem.parameters, None), self.schedule, None)
        if not found.solution.converged:
            raise ConvergenceError(found.solution.message, found.solution)
        return found

    def followed(self, t: float, applied: Array | None, status: str, message: str) -> Step:
        """A step that makes no plan, and so follows the latest."""
        assert self.start is not None
        return Step(self._control(self.start, t, applied), status, message, is_new=False)

    def attempt(
        self,
        request: Request,
        schedule: Schedule,
        start: Solution | None,
        course: Course | None = None,
    ) -> Attempt:
        """One solve from `start`, which changes nothing here. For the `course`, see `eased`."""
        x, t, parameters, applied = request[:4]
        done = schedule.index - self.schedule.index
        motion = schedule.motion(t, self.plan.phases[done] if self.plan else None)
        values = {name: entries(value).guess[()] for name, value in numbers_in(parameters).items()}
        usual, receded = (
            middle(motion.controls, np.ones(motion.controls.size)),
            schedule.receded(t, applied),
        )
        if motion.algebraic and self.plan:
            receded["algebraic"] = _on_root(motion.algebraic, self.plan.phases[done], t)
            motion = motion.replace(algebraic=receded["algebraic"])
        with np.errstate(all="ignore"):
            changes = eased(
                motion, x, t, usual, {**parameters, **values}, receded.get("hold"), course
            )
        problem = schedule.stated(motion, receded | changes, x, t, dict(parameters))
        guess = self._guess
        if start is not None:
            length = None if isinstance(motion.horizon, Free) else motion.horizon
            guess = self._moved_on(start, schedule.index - self._start_schedule.index, t, length)
        tasks, solved = [], []

        def run(task: Task) -> Solution:
            watcher = SimpleNamespace(after_newton=lambda report: solved.append(report.solved))
            goal = attrs.evolve(task.goal, hasty=True, max_steps=request.steps)
            tasks.append(task)
            return attrs.evolve(task, goal=goal, observers=[*task.observers, watcher]).run()

        options = {**self._options, "guess": guess, "throw": False}
        if not math.isnan(request.deadline):
            options["time_limit"] = max(request.deadline - time.perf_counter(), 1e-9)
        solution = attrs.evolve(self._solver, run=run).solve(problem, **options)
        uneased = problem
        if changes:
            inside = x.clip(*state_limits(motion, x.size))
            uneased = schedule.stated(motion, receded, inside, t, dict(parameters))
        return Attempt(uneased, solution, tasks[0].parts, tasks[0].goal, not all(solved))

    def _moved_on(self, plan: Solution, done: int, t: float, length: float | None) -> Solution:
        """`plan` as a guess from t on, with so many phases `done`. The next has this `length`."""
        assert self.plan is not None
        if done < 0:  # The clock has gone back to a phase that only the last good plan has.
            return self._moved_on(
                self.plan, done + self._start_schedule.index - self.schedule.index, t, length
            )
        phases, last = plan.phases[done:], plan.history[-1] if plan.history else None
        if not phases[0].start_time <= t < phases[0].final_time:
            return attrs.evolve(plan, phases=phases, history=())
        counts = np.cumsum([len(phase.mesh) - 1 for phase in plan.phases])
        loads, factor = [np.full(len(phase.mesh) - 1, np.nan) for phase in phases], 1.0
        if last is not None and last.intervals == counts[-1]:
            allowed = last.tolerances
            loads = np.split(last.time_errors / (allowed.time / len(counts)), counts[:-1])[done:]
            factor = _OF_ALLOWED * allowed.smoothing / (plan.errors["smoothing"] or np.inf)
        longest = np.inf
        if not plan.converged:
            longest = _COARSEST * float(np.diff(self.plan.mesh).mean())
        ends = [(each.start_time, each.final_time) for each in phases]
        ends[0] = t, ends[0][1] if length is None else t + length
        phases = tuple(
            moved_on(phase, *span, own, min(max(factor, 1.0), _RISE), longest)
            for phase, span, own in zip(phases, ends, loads, strict=True)
        )
        # With events the mesh stays, and the next solve thins it by this history.
        history = () if phases[0].trajectory.event_times is None else plan.history
        return attrs.evolve(
            plan, phases=phases, history=history, problem=None if done else plan.problem
        )

    def _control(self, plan: Solution, t: float, applied: Array | None) -> Array:
        t = min(max(t, plan.start_time), plan.final_time)
        phase = plan.phases[int(by_phase(plan.phases, t)[1])]
        if (hold := phases_of(self.schedule.problem)[0].hold) is None:
            return _mean(phase, t, min(t + (self._period or 0.0), phase.final_time))
        a, previous = unwarned_control(phase, t), hold.previous if applied is None else applied
        if previous is None or (np.abs(a - previous) <= hold.max_move).all():
            return a
        if isinstance(phase.controls, ConvexSet):  # Clipping could leave it.
            a = previous + (a - previous) / (np.abs(a - previous) / hold.max_move).max()
        a = np.clip(a, previous - hold.max_move, previous + hold.max_move)
        a = np.where(np.abs(a - previous) > hold.max_move, np.nextafter(a, previous), a)
        return confine(phase.controls, a)


def _on_root(own: Algebraic, plan: PhaseSolution, t: float) -> Algebraic:
    """With the plan's algebraic variables as their guess, so that each step keeps their root."""
    z = plan.algebraic(min(max(t, plan.start_time), plan.final_time)).clip(own.lower, own.upper)
    return attrs.evolve(own, guess=z) if np.isfinite(z).all() else own


def _as_it_is(plan: Solution) -> Solution:
    """With no closer look at its control, for which there is no time."""
    phases = (attrs.evolve(own, closer=Closer.unsolved(own.trajectory)) for own in plan.phases)
    return attrs.evolve(plan, phases=tuple(phases))


def _mean(phase: PhaseSolution, t: float, end: float) -> Array:
    if end <= t:
        return unwarned_control(phase, t)
    # Gauss's rule on each of the control's pieces.
    nodes = phase.frame.user_time(phase.closer.applied().control.mesh)
    edges = distinct(np.r_[nodes, t, end].clip(t, end).tolist())
    points = times_in(edges, _GAUSS)
    mean = np.diff(edges) @ unwarned_control(phase, points).mean(axis=1) / (end - t)
    return confine(phase.controls, mean)
