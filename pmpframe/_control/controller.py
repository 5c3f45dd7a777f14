"""Model-predictive control: plan again from each measurement, starting from the last plan."""

from __future__ import annotations

import math
import os
import time
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.arguments import Array, count, positive, real_array, real_vector
from .._base.errors import ProblemError, warn
from .._compose.builder import chosen_solver
from .._compose.solver import Solver, require_options
from .._results.solution import Solution
from .._statement.parts import as_parameters
from .._statement.phases import Statement
from .._statement.problem import Problem
from .realtime import Realtime
from .replanning import ANY_STEPS, OUT_OF_BUDGET, Replanner, Request, Step

# A controller warns so often of each kind of failure. `status` tells of every one.
_WARNINGS = 2


class Controller:
    """Model-predictive control of a plant whose state is measured.

    A `Problem` has a receding horizon: each plan lasts `horizon` from its own step, and takes
    its pieces and samples along. With `hold`, steps after the first run in real time on a fixed
    grid, and each first move counts from the last control. A `Multiphase` is a mission, whose
    phases keep their place on the clock, so that each plan covers what is left.

    Args:
        problem: its `initial_state` gives only the number of states.
        period: for how long each control is held. With it, `step` gives the plan's mean over that
            time, which serves better where the plan switches soon. Without it, the plan's start.
        time_limit: the seconds that a step after the first may take.
        max_steps: the Newton steps that such a step may take.
        solver: a built solver, instead of `mode`.
        mode: as in `solve`.
        options: `Solver.solve`'s. `guess` serves the first step.

    Attributes:
        status: "converged" if the last step made a good plan. "time-limit" or "max-steps" if it
            ran out of that; "error" if its input or the model was faulty; "ended" after a
            mission's end; or else the status of its solve.
        message: the same in a sentence.
        phase: the index of a mission's phase at the last step.
    """

    def __init__(
        self,
        problem: Statement,
        *,
        period: float | None = None,
        time_limit: float = 300.0,
        max_steps: int | None = None,
        solver: Solver | None = None,
        mode: str | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(problem, Statement):
            raise ProblemError(f"Controller needs a Problem or a Multiphase, but got {problem!r}.")
        require_options(options)
        period = period if period is None else positive(period, "period")
        self._limit = positive(time_limit, "time_limit", infinite=True)
        self._steps = ANY_STEPS if max_steps is None else count(max_steps, "max_steps")
        self._whole = Replanner(problem, chosen_solver(solver, mode), options, period)
        self._planner: Replanner | Realtime = self._whole
        if isinstance(problem, Problem) and problem.hold is not None:
            self._planner = Realtime(self._whole)
        self._problem, self._parameters = problem, problem.parameters
        self._applied: Array | None = None
        self._warned: Counter[str] = Counter()
        self.status, self.message, self.phase = "unstarted", "No step has been taken.", 0

    @property
    def plan(self) -> Solution | None:
        """The last good plan, or None before the first step. With `hold`, reading it is a solve.

        If it is set, the next step goes on from that plan, or with None starts afresh.
        """
        return self._planner.plan

    @plan.setter
    def plan(self, plan: Solution | None) -> None:
        if not isinstance(plan, Solution | None):
            raise ProblemError(f"plan must be a Solution or None, but is {plan!r}.")
        self._planner.adopt(plan)

    def step(self, x: Any, t: float, parameters: Mapping[str, Any] | None = None) -> Array:
        """The control (m,) to apply at time t, at which the state is x (d,).

        `parameters` are new values for some of the problem's, such as a forecast. They last until
        the next that are given. x may lie outside `state_bounds` or a path constraint, and is then
        led back. A step that runs out of its budget gives the control of its unfinished plan, and
        the next goes on from that. One that fails follows the latest plan, or that plan's end.
        `status` and `message` then say why. The control always keeps its bounds and move limits.

        Raises:
            ConvergenceError: if the first step fails, as there is no plan to fall back on.
            ProblemError: for an argument of the wrong shape or name.
        """
        deadline = time.perf_counter() + self._limit
        step = self._stepped(x, _one_time(t), parameters, deadline)
        self._applied, self.status, self.message = step[:3]
        if step.shortfall or step.status != "converged":
            self._report(step)
        return step.control.copy()

    def export(self, folder: str | os.PathLike[str], name: str = "plant") -> None:
        """Write this controller into a `folder` as C99, for `#include "<name>.h"`.

        It starts from the first step's plan, or before any step from the problem's `initial_state`.
        The folder's README.md gives the interface and the memory that it needs.

        Raises:
            ProblemError: for a problem without `hold`, a model that only Python can evaluate, a
                `name` that is no C identifier, or a file in the way that no export has written.
            ConvergenceError: if there is no first plan, and none is found.
        """
        from .export import export  # Few programs need it.

        if not isinstance(self._planner, Realtime):
            raise ProblemError(
                "Only a Problem with hold can be exported, since C keeps a fixed grid. Give it "
                "hold=period."
            )
        export(self._planner.first_blueprint, folder, name, self._steps)

    def _stepped(self, x: Any, t: float, parameters: Any, deadline: float) -> Step:
        whole, size = self._whole, self._problem.initial_state.size
        if not isinstance(self._problem, Problem):
            if (schedule := whole.schedule_at(t)) is None:
                return self._followed(t, "ended", f"The mission has ended before t = {t:g}.")
            self.phase, done = schedule.index, schedule.index - whole.schedule.index
            if whole.plan or done:
                size = len(whole.plan.phases[done].state_names) if whole.plan else np.size(x)
        if np.size(x) != size:
            raise ProblemError(f"x has {np.size(x)} entries, but the model has {size} states.")
        if parameters is not None:
            self._require_known(parameters)
        try:
            if parameters:
                self._parameters = self._parameters | as_parameters(parameters)
            request = Request(_state(x), t, self._parameters, self._applied, self._steps, deadline)
            return self._planner.step(request)
        except ProblemError as error:
            if whole.plan is None:
                raise
            return self._followed(t, "error", str(error))

    def _require_known(self, parameters: Any) -> None:
        if not isinstance(parameters, Mapping):
            raise ProblemError(f"parameters must map names to values, but is {parameters!r}.")
        for name in parameters.keys() - self._parameters.keys():
            known = ", ".join(self._parameters) or "none"
            raise ProblemError(f"The problem has no parameter {name!r}. It has: {known}.")

    def _followed(self, t: float, status: str, message: str) -> Step:
        if self._whole.plan is None:
            raise ProblemError(f"{message} Give a time within it, or change its start_time.")
        return self._planner.followed(t, self._applied, status, message)

    def _report(self, step: Step) -> None:
        self._warned[step.status] += 1
        if step.shortfall:
            self.message += f" But under the model, the plan's control {step.shortfall}."
            text = "A plan's control is less exact than rtol promises."
        elif step.is_new:
            text = f"A step gave the control of a plan that has not converged ({step.status})."
        else:
            text = f"A step gave no new plan ({step.status}), so the last is followed."
        if self._warned[step.status] <= (1 if step.status in OUT_OF_BUDGET else _WARNINGS):
            warn(f"{text} See Controller.message, and watch its status: not every step warns.")


def _one_time(t: Any) -> float:
    if isinstance(t, float) and math.isfinite(t):
        return float(t)
    if (now := real_array(t, "t")).size != 1:
        raise ProblemError(f"t must be one number, but has shape {now.shape}.")
    return float(now.item())


def _state(x: Any) -> Array:
    """As `real_vector`, which takes as long as a tenth of a small step."""
    is_plain = type(x) is np.ndarray and x.ndim == 1 and x.dtype == float
    return x if is_plain and math.isfinite(sum(x.tolist())) else real_vector(x, "x")
