"""One call of solve: trace the problem, prepare the components, run the loop, and report."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.deadline import Expired
from .._base.errors import PluginError, ProblemError
from .._engine.accuracy.goal import Goal
from .._engine.accuracy.meshing import even_mesh, first_mesh, fitted
from .._engine.equations.system import System
from .._engine.loop import Loop
from .._engine.newton.iteration import Solved
from .._engine.report.outcome import blank_solution, hasty_solution_of, solution_of
from .._engine.starts import warm
from .._engine.state import Halt, Watch
from .._engine.verdict import diagnosis
from .._model.arc import Formulas
from .._model.model import Model, assemble
from .._model.resolution import break_times, with_nodes
from .._model.scales import Scales, fit
from .._results.solution import Solution
from .._statement.guess import Guess
from .._statement.problem import SIGNATURES, Free, Problem

# The watch ends a solve tidily, between Newton steps. This long after, the deadline ends it
# wherever it is. The report may then take until the limit, plus this share and these seconds.
_PATIENCE, _REPORT_SHARE, _REPORT_SECONDS = 0.15, 0.05, 0.3
# Each trace is checked at so many stages of a solution, and at one more for every so many.
_TRACE_CHECKS = 16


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
        refuted: set[str] = set()
        while True:  # Each round refutes another trace, and there are five at most.
            loop, status, message = self._attempt(refuted)
            if loop is None:
                return self._blank(status, message)
            try:
                with self.watch.deadline(_REPORT_SHARE, _REPORT_SECONDS):
                    wrong = set() if status in ("time-limit", "stopped") else _refuted(loop)
                    if not wrong:
                        return solution_of(loop, self.mode, status, message)
            except Expired:
                halt = self.watch.out_of_time()
                return hasty_solution_of(loop, self.mode, halt.status, str(halt))
            refuted |= wrong

    def _attempt(self, refuted: set[str]) -> tuple[Loop | None, str, str]:
        """The loop, if it came to be made, with its status and message."""
        loop, horizon = None, self.guess.horizon if isinstance(self.guess, Guess) else None
        try:
            with self.watch.deadline(0.0, _PATIENCE):
                formulas = Formulas(self.problem, refuted)
                scales = _inherited_scales(self.problem, formulas, self.guess)
                model = assemble(self.problem, formulas, scales, horizon)
                loop = self._loop(model, scales is not None)
                loop.run(self._warm_start(loop, scales is not None))
            return loop, "converged", "The error estimate is within the tolerance."
        except Halt as error:
            halt = error
        except Expired:
            halt = self.watch.out_of_time()
        except (np.linalg.LinAlgError, OverflowError) as error:
            halt = diagnosis.broke_down(error)
        except KeyboardInterrupt as interrupt:
            why = "interrupted", "Ctrl-C stopped the solve."
            best = self._blank(*why) if loop is None else solution_of(loop, self.mode, *why)
            interrupt.solution = best  # type: ignore[attr-defined]
            interrupt.add_note("The best solution so far is this exception's .solution.")
            raise
        return loop, halt.status, str(halt)

    def _blank(self, status: str, message: str) -> Solution:
        return blank_solution(self.problem, self.mode, status, message, self.watch.seconds)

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
            nodes = nodes if len(nodes) <= most + 1 else np.linspace(0.0, model.span, most + 1)
            finer = nodes if familiar else fitted(model, nodes, order)
        else:
            nodes = self._given(model, mesh)
            finer = with_nodes(nodes, break_times(model, order))
        return finer if len(finer) <= most + 1 else nodes

    def _given(self, model: Model, mesh: int | Array) -> Array:
        nodes = np.linspace(0.0, model.span, mesh + 1) if isinstance(mesh, int) else mesh
        most = self.goal.max_intervals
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


def _refuted(loop: Loop) -> set[str]:
    """The traces that differ from the user's functions along the loop's last trajectory."""
    point = loop.watch.latest if loop.best is None else loop.best.point
    if point is None:
        return set()
    system, model = point.system, point.system.model
    count, y = len(system.times), point.iterate.stages.reshape(len(system.times), -1)
    # Spread over the stages rather than over time, since the mesh is finest where most happens.
    checks = min(_TRACE_CHECKS + count // _TRACE_CHECKS, count)
    at = np.arange(checks) * (count - 1) // max(checks - 1, 1)
    last = np.append(point.iterate.nodes[-1, : model.states], model.span)
    return model._formulas.refuted(y[at], point.controls[at], system.times[at], last, model.delta)


def _inherited_scales(
    problem: Problem, formulas: Formulas, guess: Solution | Guess | None
) -> Scales | None:
    """The guess's scales, if it solved this problem with only slightly different numbers."""
    if not isinstance(guess, Solution) or guess.problem is None or not guess.converged:
        return None
    old, scales = guess.problem, guess._trajectory.scales
    names = (*SIGNATURES, "controls")
    if scales is None or any(getattr(old, name) is not getattr(problem, name) for name in names):
        return None
    # The same functions may have read other data this time.
    if not fit(scales, formulas):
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
