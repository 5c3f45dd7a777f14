"""Model-predictive control: solve again from each measurement, starting from the last plan."""

from __future__ import annotations

import time
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array, positive, real_array, real_vector
from .._base.curve import times_in
from .._base.errors import ProblemError, warn
from .._base.small import distinct
from .._reduction.course import by_phase
from .._reduction.phase_solution import unwarned_control
from .._reduction.shifting import shifted
from .._results.solution import ConvergenceError, Solution
from .._statement.geometry import confine, middle
from .._statement.parts import Motion, as_parameters, is_sampled, numbers_in
from .._statement.phases import Statement
from .._statement.unknowns import Free, entries
from .builder import chosen_solver
from .easing import eased
from .schedule import Schedule
from .solver import Solver, require_options

# δ rises by up to this factor a step, until it causes this share of the error that it may.
_RISE, _OF_ALLOWED = 10.0, 0.3
_GAUSS = 0.5 + np.array([-1.0, 1.0]) / 12**0.5


class Controller:
    """Model-predictive control of a plant whose state is measured.

    A `Problem` has a receding horizon: each plan lasts `horizon` from its own step, and takes
    its pieces and samples along. Its first move counts from the last control. A `Multiphase`
    is a mission, whose phases keep their place on the clock, so that each plan covers what is left.

    Args:
        problem: its `initial_state` gives only the number of states.
        period: for how long each control is held. With it, `step` gives the plan's mean over that
            time, which serves better where the plan switches soon. Without it, the plan's start.
        time_limit: the seconds that a step may take, if there is a plan to fall back on.
        solver: a built solver, instead of `mode`.
        mode: as in `solve`.
        options: `Solver.solve`'s. `guess` serves the first step.

    Attributes:
        plan: the last good plan, a `Solution`; None before the first step.
        status: "converged" if the last step made that plan. Otherwise the status of its solve;
            "error" if its input or the model was faulty; or "ended" after a mission's end.
        message: the same in a sentence.
        phase: the index of a mission's phase at the last step.
    """

    def __init__(
        self,
        problem: Statement,
        *,
        period: float | None = None,
        time_limit: float = 300.0,
        solver: Solver | None = None,
        mode: str | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(problem, Statement):
            raise ProblemError(f"Controller needs a Problem or a Multiphase, but got {problem!r}.")
        require_options(options)
        self._period = period if period is None else positive(period, "period")
        self._limit = positive(time_limit, "time_limit", infinite=True)
        self._solver = attrs.evolve(chosen_solver(solver, mode), hasty=True)
        self._guess, options["throw"] = options.pop("guess", None), False
        self._options = options
        self._schedule, self._parameters = Schedule.of(problem), problem.parameters
        self._start: Solution | None = None
        self._applied: Array | None = None
        self.plan: Solution | None = None
        self.status, self.message, self.phase = "unstarted", "No step has been taken.", 0

    def step(self, x: Any, t: float, parameters: Mapping[str, Any] | None = None) -> Array:
        """The control (m,) to apply at time t, at which the state is x (d,).

        `parameters` are new values for some of the problem's, such as a forecast. They last until
        the next that are given. x may lie outside `state_bounds` or a path constraint, and is then
        led back. If the step fails or runs out of time, it warns and returns the last good plan's
        control for t, or for that plan's end. `status` and `message` then say why.

        Raises:
            ConvergenceError: if the first step fails, as there is no plan to fall back on.
            ProblemError: for an argument of the wrong shape or name.
        """
        self._applied = self._stepped(x, t, parameters)
        return self._applied.copy()

    def _stepped(self, x: Any, t: float, parameters: Mapping[str, Any] | None) -> Array:
        began, now = time.perf_counter(), real_array(t, "t")
        if now.size != 1:
            raise ProblemError(f"t must be one number, but has shape {now.shape}.")
        t, planned = float(now.item()), self.plan.phases if self.plan else ()
        schedule = self._schedule.at(t, planned)
        if schedule is None:
            return self._fall_back(t, "ended", f"The mission has ended before t = {t:g}.")
        self.phase, done = schedule.index, schedule.index - self._schedule.index
        size = len(planned[done].state_names) if planned else schedule.problem.initial_state.size
        self._require_fit(x, size if planned or not done else np.size(x), parameters)
        try:
            self._parameters = self._parameters | as_parameters(parameters)
            solution = self._solved(schedule, real_vector(x, "x"), t, began)
        except ProblemError as error:
            if self.plan is None:
                raise
            return self._fall_back(t, "error", str(error))
        if not solution.converged:
            if self.plan is None:
                raise ConvergenceError(solution.message, solution)
            if solution.status == "time-limit" and solution.history and not done:
                self._start = solution  # The next step goes on from there.
            return self._fall_back(t, solution.status, solution.message)
        self.plan = self._start = solution
        self._schedule, self.status, self.message = schedule, solution.status, solution.message
        if shortfall := solution.phases[0].closer.applied().shortfall:
            self.message += f" But under the model, the plan's control {shortfall}."
            warn("A plan's control is less exact than rtol promises. See Controller.message.")
        return self._control(solution, t)

    def _require_fit(self, x: Any, size: int, parameters: Any) -> None:
        if np.size(x) != size:
            raise ProblemError(f"x has {np.size(x)} entries, but the model has {size} states.")
        if not isinstance(parameters, Mapping | None):
            raise ProblemError(f"parameters must map names to values, but is {parameters!r}.")
        for name in set(parameters or ()) - set(self._parameters):
            known = ", ".join(self._parameters) or "none"
            raise ProblemError(f"The problem has no parameter {name!r}. It has: {known}.")

    def _solved(self, schedule: Schedule, x: Array, t: float, began: float) -> Solution:
        done, start = schedule.index - self._schedule.index, self._start
        motion = schedule.motion(t, self.plan.phases[done] if self.plan else None)
        values = {
            name: entries(value).guess[()] for name, value in numbers_in(self._parameters).items()
        }
        usual = middle(motion.controls, np.ones(motion.controls.size))
        with np.errstate(all="ignore"):
            changes = eased(motion, x, t, usual, self._parameters | values)
        changes |= schedule.receded(t, self._applied)
        problem = schedule.stated(motion, changes, x, t, self._parameters)
        if start is None:
            return self._solver.solve(problem, guess=self._guess, **self._options)
        guess = _moved_on(start, done, motion, t)
        left = max(self._limit - (time.perf_counter() - began), 1e-9)
        return self._solver.solve(problem, guess=guess, time_limit=left, **self._options)

    def _fall_back(self, t: float, status: str, message: str) -> Array:
        if self.plan is None:
            raise ProblemError(f"{message} Give a time within it, or change its start_time.")
        self.status, self.message = status, message
        # Python remembers each text that it has shown, so this one holds no numbers.
        warn(
            f"A step gave no new plan ({status}), so the last is followed. See Controller.message."
        )
        return self._control(self.plan, t)

    def _control(self, plan: Solution, t: float) -> Array:
        t = min(max(t, plan.start_time), plan.final_time)
        phase = plan.phases[int(by_phase(plan.phases, t)[1])]
        end = min(t + (self._period or 0.0), phase.final_time)
        if end <= t:
            return unwarned_control(phase, t)
        # Gauss's rule on each of the control's pieces.
        nodes = phase.frame.user_time(phase.closer.applied().control.mesh)
        edges = distinct(np.r_[nodes, t, end].clip(t, end).tolist())
        points = times_in(edges, _GAUSS)
        mean = np.diff(edges) @ unwarned_control(phase, points).mean(axis=1) / (end - t)
        return confine(phase.controls, mean)


def _moved_on(plan: Solution, done: int, motion: Motion, t: float) -> Solution:
    """`plan` as a guess from t on, with so many phases `done` and the present one as `motion`."""
    own, last = plan.phases[done], plan.history[-1]
    if is_sampled(motion):
        return plan
    if not own.start_time <= t < own.final_time or last.intervals != len(plan.mesh) - 1:
        return attrs.evolve(plan, phases=plan.phases[done:], history=())
    counts = np.cumsum([len(phase.mesh) - 1 for phase in plan.phases])
    errors, allowed = np.split(last.time_errors, counts[:-1])[done:], last.tolerances
    factor = np.clip(
        _OF_ALLOWED * allowed.smoothing / (plan.errors["smoothing"] or np.inf), 1, _RISE
    )
    ends = [(each.start_time, each.final_time) for each in plan.phases[done:]]
    ends[0] = t, own.final_time if isinstance(motion.horizon, Free) else t + motion.horizon
    phases = (
        shifted(phase, *span, errors=own_errors, allowed=allowed.time / len(counts), factor=factor)
        for phase, span, own_errors in zip(plan.phases[done:], ends, errors, strict=True)
    )
    return attrs.evolve(
        plan, phases=tuple(phases), history=(), problem=None if done else plan.problem
    )
