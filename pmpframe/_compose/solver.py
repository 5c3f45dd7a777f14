"""A composed solver, and the way from a problem to its solution."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array, count, positive
from .._base.errors import ConvergenceError, PluginError, ProblemError
from .._protocols.history import Iteration, Progress
from .._protocols.refinement import Tolerances
from .._results.solution import Solution
from .._statement.guess import Guess
from .._statement.problem import Problem
from .builder import MOST_INTERVALS, SolverBuilder, as_observer
from .registry import KINDS, OWN, create, registry


@attrs.frozen(eq=False)
class Solver:
    """Made by `SolverBuilder.build`. It keeps no state, so it can be reused and shared."""

    _parts: dict[str, Any]
    _mode: str
    _mesh: int | Array | None
    _observers: tuple[Any, ...]

    def solve(
        self,
        problem: Problem,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        tolerances: Tolerances | None = None,
        guess: Solution | Guess | None = None,
        max_iterations: int = 100,
        max_intervals: int = 200_000,
        time_limit: float = 300.0,
        progress: bool = False,
        callback: Callable[[Iteration], Any] | None = None,
        throw: bool = True,
    ) -> Solution:
        """Solve until |value − true value of the extremal| ≤ atol + rtol |value|.

        Args:
            problem: what to solve.
            rtol: with neither it nor `atol`, the mode's defaults hold; with `atol` alone, 1e-6.
            atol: with `rtol` alone, 1e-9.
            tolerances: absolute limits for each layer, instead of `rtol` and `atol`.
            guess: an earlier `Solution`, whose mesh, δ and bundle are reused, or a `Guess`.
            max_iterations: the most refinements; each is followed by a solve.
            max_intervals: the largest mesh.
            time_limit: in seconds. It is kept to within 10% plus half a second.
            progress: print a row per outer iteration.
            callback: called with each iteration's record. Returning True stops the solve.
            throw: if False, return a solution that has not converged instead of raising.

        Raises:
            ConvergenceError: if the tolerance is not met. Its `solution` is the best so far, and
                so is that of the KeyboardInterrupt after Ctrl-C.
            ProblemError: if the problem or an argument is faulty.
            PluginError: if the components do not fit the problem.
        """
        # The engine is most of the package, and loading a file needs none of it.
        from .._engine.accuracy.goal import Goal
        from .._engine.state import Watch
        from .task import Task

        _check_arguments(problem, rtol, atol, tolerances, guess)
        observers = [registry(), *[Progress()] * bool(progress), *self._observers]
        observers += [] if callback is None else [as_observer(callback)]
        watch = Watch(positive(time_limit, "time_limit", infinite=True), observers)
        name, parts, mesh = self._composed(problem, tolerances is not None)
        defaults = (
            (parts["mode"].rtol, parts["mode"].atol) if rtol is atol is None else (1e-6, 1e-9)
        )
        goal = Goal(
            defaults[0] if rtol is None else positive(rtol, "rtol", zero=True),
            defaults[1] if atol is None else positive(atol, "atol", zero=True),
            tolerances,
            count(max_iterations, "max_iterations", 0),
            count(max_intervals, "max_intervals", 1, MOST_INTERVALS),
        )
        # Trial points overflow and leave the model's domain as a matter of course.
        with np.errstate(all="ignore"):
            solution = Task(problem, guess, name, parts, mesh, goal, watch).run()
        if throw and not solution.converged:
            raise ConvergenceError(solution.message + _best_so_far(solution), solution)
        return solution

    def _composed(self, problem: Problem, per_layer: bool) -> tuple[str, dict[str, Any], Any]:
        name, mode = self._mode, self._parts.get("mode")
        if mode is None:
            # Only shipped modes compete, so that installing a package changes nobody's numbers.
            own = [
                each for each in registry().components if (each.kind, each.origin) == ("mode", OWN)
            ]
            modes = {each.name: create("mode", each.name) for each in own}
            if not modes:
                raise PluginError("pmpframe's own plugins are not registered. Install it with pip.")
            name = max(modes, key=lambda each: modes[each].priority(problem, per_layer))
            mode = modes[name]
        recipe = mode.compose(SolverBuilder(), problem)
        parts = {kind: recipe._make(kind) for kind in recipe._choices if kind not in self._parts}
        parts |= {**self._parts, "mode": mode}
        if missing := [kind for kind in KINDS if kind not in parts]:
            raise PluginError(f"The mode {name!r} chooses no {missing[0]}. Add .{missing[0]}(...).")
        return name, parts, recipe._mesh if self._mesh is None else self._mesh


def solve(problem: Problem, *, mode: str | None = None, **options: Any) -> Solution:
    """Solve with the named mode, or with the one that suits. `options` are `Solver.solve`'s."""
    builder = SolverBuilder() if mode is None else SolverBuilder().mode(mode)
    return builder.build().solve(problem, **options)


def _check_arguments(problem: Any, rtol: Any, atol: Any, tolerances: Any, guess: Any) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(f"solve needs a pmp.Problem, but got {problem!r}.")
    if not isinstance(tolerances, Tolerances | None):
        raise ProblemError(f"tolerances must be pmp.Tolerances(time=...), but is {tolerances!r}.")
    if tolerances is not None and (rtol is not None or atol is not None):
        raise ProblemError("Give either tolerances, or rtol and atol, but not both.")
    if np.isscalar(rtol) and np.isscalar(atol) and rtol == atol == 0:
        raise ProblemError("rtol and atol are both zero, which no solve can meet. Raise one.")
    if not isinstance(guess, Solution | Guess | None):
        raise ProblemError(
            f"guess must be a Solution or pmp.Guess(state=..., control=...), but is {guess!r}."
        )


def _best_so_far(solution: Solution) -> str:
    if not np.isfinite(solution.error_estimate) or solution.status == "infeasible":
        return ""
    return (
        f" The best so far, in .solution, is {solution.value:.10g} ± {solution.error_estimate:.1e}."
    )
