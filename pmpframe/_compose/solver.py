"""A composed solver, and the way from a problem to its solution."""

from __future__ import annotations

import inspect
import operator
from collections.abc import Callable, Iterable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array, count, positive
from .._base.errors import PluginError, ProblemError
from .._protocols.history import Iteration, Progress
from .._protocols.refinement import Tolerances
from .._reduction.guesses import Guesses, require_guesses
from .._reduction.outline import outlines
from .._reduction.timetable import timetable
from .._results.solution import ConvergenceError, Solution
from .._statement.parts import is_sampled
from .._statement.phases import Statement
from .._statement.problem import Problem
from .registry import registry

MOST_INTERVALS = 10**7
# What holds for one of rtol and atol, if only the other is given.
_RTOL, _ATOL = 1e-6, 1e-9


class Composition(NamedTuple):
    """The name of a mode, a component of each kind for each phase, and any first mesh."""

    mode: str
    parts: list[dict[str, Any]]
    mesh: int | Array | None


@attrs.frozen(eq=False)
class Solver:
    """Made by `SolverBuilder.build`. It keeps no state, so it can be reused and shared."""

    _compose: Callable[[Sequence[Problem], bool], Composition]
    _observers: tuple[Any, ...]
    # A controller changes each task, and runs it itself.
    _run: Callable[[Any], Solution] = operator.methodcaller("run")

    def solve(
        self,
        problem: Statement,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        tolerances: Tolerances | None = None,
        state_rtol: float | None = None,
        guess: Solution | Guesses | None = None,
        max_iterations: int = 100,
        max_intervals: int = 200_000,
        time_limit: float = 300.0,
        progress: bool = False,
        callback: Callable[[Iteration], Any] | None = None,
        throw: bool = True,
    ) -> Solution:
        """Solve until |value − true value of the extremal| ≤ atol + rtol |value|.

        Args:
            problem: a `Problem` or a `Multiphase`.
            rtol: with neither it nor `atol`, the mode's defaults hold; with `atol` alone, 1e-6.
            atol: with `rtol` alone, 1e-9.
            tolerances: absolute limits for each layer, instead of `rtol` and `atol`.
            state_rtol: also refine until each state's `state_error_estimate` is under this share of
                its largest size. It costs a further solve at least.
            guess: an earlier `Solution`, whose mesh, δ and bundle are reused; a `Guess`; or a
                list with a `Guess` or None for each phase.
            max_iterations: the most refinements; each is followed by a solve.
            max_intervals: the largest mesh, beyond a node for each held piece and each sample.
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
        from .._engine.halt import Clock
        from .task import Task

        _check_arguments(problem, rtol, atol, tolerances, guess)
        observers = [registry(), *[Progress()] * bool(progress), *self._observers]
        observers += [] if callback is None else [as_observer(callback)]
        clock = Clock(positive(time_limit, "time_limit", infinite=True))
        with np.errstate(all="ignore"):
            phases = (
                [problem]
                if isinstance(problem, Problem)
                else [each.problem for each in outlines(problem)]
            )
        name, parts, mesh = self._compose(phases, tolerances is not None)
        mode = parts[0]["mode"]
        defaults = (mode.rtol, mode.atol) if rtol is atol is None else (_RTOL, _ATOL)
        goal = Goal(
            defaults[0] if rtol is None else positive(rtol, "rtol", zero=True),
            defaults[1] if atol is None else positive(atol, "atol", zero=True),
            tolerances,
            count(max_iterations, "max_iterations", 0),
            count(max_intervals, "max_intervals", 1, MOST_INTERVALS) + _events(phases),
            state_rtol if state_rtol is None else positive(state_rtol, "state_rtol"),
        )
        # Trial points overflow and leave the model's domain as a matter of course.
        with np.errstate(all="ignore"):
            solution = self._run(Task(problem, guess, name, parts, mesh, goal, clock, observers))
        if throw and not solution.converged:
            raise ConvergenceError(solution.message + _best_so_far(solution), solution)
        return solution


def _events(phases: Sequence[Problem]) -> int:
    sampled = (own for own in phases if is_sampled(own))
    return sum(len(each.times) for own in sampled for each in timetable(own))


def require_options(options: Iterable[str]) -> None:
    """Raise `ProblemError` for a name that is no keyword of `Solver.solve`."""
    known = list(inspect.signature(Solver.solve).parameters)[2:]
    if unknown := [name for name in options if name not in known]:
        raise ProblemError(f"There is no option {unknown[0]!r}. Known: {', '.join(known)}.")


def as_observer(observer: Any) -> Any:
    """An object with the observer's methods, from such an object or from a plain function."""
    if hasattr(observer, "after_newton") or hasattr(observer, "after_iteration"):
        return observer
    if callable(observer):
        return SimpleNamespace(after_iteration=observer)
    raise PluginError(
        f"The observer {observer!r} is no function, and has neither after_newton nor "
        "after_iteration. Give it one of them."
    )


def _check_arguments(problem: Any, rtol: Any, atol: Any, tolerances: Any, guess: Any) -> None:
    if not isinstance(problem, Statement):
        raise ProblemError(f"solve needs a pmp.Problem or a pmp.Multiphase, but got {problem!r}.")
    if not isinstance(tolerances, Tolerances | None):
        raise ProblemError(f"tolerances must be pmp.Tolerances(time=...), but is {tolerances!r}.")
    if tolerances is not None and (rtol is not None or atol is not None):
        raise ProblemError("Give either tolerances, or rtol and atol, but not both.")
    if np.isscalar(rtol) and np.isscalar(atol) and rtol == atol == 0:
        raise ProblemError("rtol and atol are both zero, which no solve can meet. Raise one.")
    if not isinstance(guess, Solution | None):
        require_guesses(problem, guess)


def _best_so_far(solution: Solution) -> str:
    if not np.isfinite(solution.error_estimate) or solution.status == "infeasible":
        return ""
    return (
        f" The best so far, in .solution, is {solution.value:.10g} ± {solution.error_estimate:.1e}."
    )
