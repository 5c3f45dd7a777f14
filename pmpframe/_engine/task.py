"""One call of solve: trace the problem, prepare the components, run the loop, and report."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from .._arguments import Array
from .._errors import PluginError, ProblemError
from .._formulas import Formulas, constants_of, formulas_of
from .._guess import Guess
from .._model import Model, assemble
from .._problem import SIGNATURES, Free, Problem
from .._scales import Scales
from .._solution import Solution
from . import diagnosis, warm
from .goal import Goal
from .loop import Loop
from .meshing import even_mesh, first_mesh
from .newton import Solved
from .result import solution_of
from .system import System
from .watch import Halt, Watch

_RECHECKS = 8


@attrs.frozen
class Task:
    """What to solve, and with what. `parts` holds a component of each kind."""

    problem: Problem
    guess: Solution | Guess | None
    mode: str
    parts: dict[str, Any]
    mesh: int | Array | None
    goal: Goal
    watch: Watch

    def run(self) -> Solution:
        """The solution, converged or not."""
        formulas, reused = formulas_of(self.problem)
        if not reused:
            return self._solve(formulas, None)
        # A function may read something that has changed since it was traced. Checking that along
        # the solution is surer than checking at a few points beforehand.
        try:
            solution = self._solve(formulas, _inherited_scales(self.problem, self.guess))
            if formulas.still_hold(_points_along(solution, self.problem)):
                return solution
        except (PluginError, ProblemError):
            if formulas.still_hold(formulas.probes_for(self.problem)):
                raise
        return self._solve(formulas_of(self.problem, fresh=True)[0], None)

    def _solve(self, formulas: Formulas, scales: Scales | None) -> Solution:
        horizon = self.guess.horizon if isinstance(self.guess, Guess) else None
        loop = self._loop(assemble(self.problem, formulas, scales, horizon), scales is not None)
        try:
            loop.run(self._warm_start(loop, scales is not None))
        except Halt as halt:
            return solution_of(loop, self.mode, halt.status, str(halt))
        except KeyboardInterrupt as interrupt:
            best = solution_of(loop, self.mode, "interrupted", "Ctrl-C stopped the solve.")
            interrupt.solution = best  # type: ignore[attr-defined]
            interrupt.add_note("The best solution so far is this exception's .solution.")
            raise
        message = "The error estimate is within the tolerance."
        return solution_of(loop, self.mode, "converged", message)

    def _loop(self, model: Model, familiar: bool) -> Loop:
        # A placeholder δ, so that the penalty is defined while the components look at the model.
        model = attrs.evolve(model, delta=0.1 * model.scales.cost / model.span)
        if not familiar:
            diagnosis.require_defined(model)
        oracle = self.parts["oracle"].prepare(model)
        if not familiar:
            diagnosis.require_minimum(model, oracle)
        smoother, scheme = self.parts["smoother"].prepare(model, oracle), self.parts["scheme"]
        if model.penalized and not smoother.delta:
            raise PluginError(
                "Path constraints and a free horizon need a δ to follow, and "
                f"{type(smoother).__name__} has none. Use the smoother 'barrier' or 'soft-min'."
            )
        nodes = self._nodes(model, scheme.order, familiar)
        origin = System(model, smoother, scheme, self.parts["linear_solver"], nodes)
        policy = self.parts["refinement"]
        return Loop(origin.with_smoother(smoother), oracle, policy, self.goal, self.watch)

    def _nodes(self, model: Model, order: int, familiar: bool) -> Array:
        """The first mesh. A `familiar` problem will use its guess's, so a plain one will do."""
        mesh, most = self.mesh, self.goal.max_intervals
        if mesh is None:
            nodes = even_mesh(model, order) if familiar else first_mesh(model, order)
            return nodes if len(nodes) <= most + 1 else np.linspace(0.0, model.span, most + 1)
        nodes = np.linspace(0.0, model.span, mesh + 1) if isinstance(mesh, int) else mesh
        if len(nodes) > most + 1:
            raise ProblemError(
                f"The mesh has more intervals than max_intervals = {most}. Raise that."
            )
        if not isinstance(model.problem.horizon, Free) and abs(nodes[-1] / model.span - 1) > 1e-9:
            raise ProblemError(
                f"The mesh ends at {nodes[-1]:g}. End it at the horizon, {model.span:g}."
            )
        return np.append(nodes[:-1] * (model.span / nodes[-1]), model.span)

    def _warm_start(self, loop: Loop, familiar: bool) -> Solved | None:
        guess, origin, watch = self.guess, loop.branches.origin, self.watch
        if guess is None:
            return None
        loop.branches.tried.append("guess")
        target = self.goal.newton_target(origin.model.scales.cost)
        if isinstance(guess, Guess):
            solved = warm.from_guess(origin, guess, target, watch)
            return solved and loop.branches.adopt(solved)
        warm.require_alike(origin.model, guess)
        if np.isfinite(guess.value):
            target = self.goal.newton_target(guess.value)
        solved = warm.resume(origin, guess, target, self.goal.max_intervals, watch)
        if familiar:
            if solved is not None:
                return solved
            nodes = self._nodes(origin.model, origin.scheme.order, False)
            loop.branches.origin = attrs.evolve(origin, mesh=nodes)
        solved = solved or warm.from_solution(loop.branches.origin, guess, target, watch)
        return solved and loop.branches.adopt(solved)


def _points_along(solution: Solution, problem: Problem) -> Array:
    """Inputs of the traced stage function, spread over the solution's stages."""
    own, constants = solution._trajectory, constants_of(problem)
    t = own.stage_times[np.arange(_RECHECKS) * (len(own.stage_times) - 1) // (_RECHECKS - 1)]
    y = own.path(t)
    parts = y[:, : y.shape[1] // 2], own.control(t), t, np.tile(constants, (_RECHECKS, 1))
    return np.column_stack(parts)


def _inherited_scales(problem: Problem, guess: Solution | Guess | None) -> Scales | None:
    """The guess's scales, if it solved this problem with only slightly different numbers."""
    if not isinstance(guess, Solution) or guess.problem is None or not guess.converged:
        return None
    old, scales = guess.problem, guess._trajectory.scales
    names = (*SIGNATURES, "controls")
    if scales is None or any(getattr(old, name) is not getattr(problem, name) for name in names):
        return None
    if old.parameters.keys() != problem.parameters.keys():
        return None
    if isinstance(old.horizon, Free) or isinstance(problem.horizon, Free):
        near = old.horizon == problem.horizon
    else:
        near = 0.5 < old.horizon / problem.horizon < 2
    pairs = [(old.parameters[k], now, np.abs(now) / 2) for k, now in problem.parameters.items()]
    room = 0.3 * scales.state[: old.initial_state.size]
    for was, now, allowed in [*pairs, (old.initial_state, problem.initial_state, room)]:
        near = near and np.shape(was) == now.shape and bool((np.abs(was - now) <= allowed).all())
    return scales if near else None
