"""Many solves: of many problems, or of one problem from many starts."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from .._base.arguments import count
from .._base.errors import ConvergenceError, ProblemError
from .._model.model import Model
from .._results.solution import Solution
from .._statement.geometry import wander
from .._statement.guess import Guess
from .._statement.problem import Free, Problem
from .batch import Job, run_all
from .builder import SolverBuilder
from .solver import Solver

MAX_STARTS = 100_000


def solve_many(
    problems: Iterable[Problem],
    *,
    n_jobs: int | None = None,
    solver: Solver | None = None,
    mode: str | None = None,
    progress: bool = True,
    **options: Any,
) -> list[Solution]:
    """Solve each problem, and return the solutions in order. No failure raises: check `converged`.

    A problem that is faulty, or whose worker dies, gets the status "error" and NaN for numbers.
    After Ctrl-C, the KeyboardInterrupt's `solutions` holds those done, and None elsewhere.

    Args:
        problems: their functions may be lambdas.
        n_jobs: processes, as in joblib (the `parallel` extra). None follows
            `joblib.parallel_config`, which can name a Dask cluster, and is otherwise one.
        solver: a built solver, instead of `mode`.
        mode: as in `solve`.
        progress: show a bar once the batch has run for two seconds, if tqdm is installed.
        options: `Solver.solve`'s.
    """
    listed = list(problems) if isinstance(problems, Iterable) else None
    if listed is None or not all(isinstance(problem, Problem) for problem in listed):
        raise ProblemError("solve_many needs a list of pmp.Problem.")
    chosen = _solver(solver, mode)
    return run_all([Job(chosen, problem, options) for problem in listed], n_jobs, progress)


@attrs.frozen(eq=False)
class Multistart:
    """The distinct minima that were found, best first, and the starts that did not converge."""

    solutions: tuple[Solution, ...]
    failures: tuple[Solution, ...] = attrs.field(repr=False)

    @property
    def best(self) -> Solution:
        """The solution with the least value."""
        return self.solutions[0]


def multistart(
    problem: Problem,
    *,
    starts: int = 16,
    seed: int = 0,
    n_jobs: int | None = None,
    solver: Solver | None = None,
    mode: str | None = None,
    progress: bool = True,
    **options: Any,
) -> Multistart:
    """Solve as `solve` would, and from `starts` − 1 random controls. See `solve_many` for the rest.

    Raises `ConvergenceError` if no start converges.
    """
    if not isinstance(problem, Problem):
        raise ProblemError(f"multistart needs a pmp.Problem, but got {problem!r}.")
    random = np.random.default_rng(count(seed, "seed", 0, 2**63))
    chosen, model = _solver(solver, mode), Model.of(problem)
    guesses = [
        _random_guess(model, random) for _ in range(count(starts, "starts", 1, MAX_STARTS) - 1)
    ]
    jobs = [Job(chosen, problem, options)]
    jobs += [Job(chosen, problem, {**options, "guess": guess}) for guess in guesses]
    found = run_all(jobs, n_jobs, progress)
    distinct: list[Solution] = []
    for solution in sorted((each for each in found if each.converged), key=lambda each: each.value):
        if not any(_same(solution, other, model) for other in distinct):
            distinct.append(solution)
    if not distinct:
        if all(each.status == "error" for each in found):
            chosen.solve(problem, **options)  # To raise the fault itself, with its traceback.
        nearest = min(found, key=lambda each: each.error_estimate)
        raise ConvergenceError(f"None of {starts} starts converged. {nearest.message}", nearest)
    return Multistart(tuple(distinct), tuple(each for each in found if not each.converged))


def _solver(solver: Solver | None, mode: str | None) -> Solver:
    if solver is None:
        return (SolverBuilder() if mode is None else SolverBuilder().mode(mode)).build()
    if mode is not None or not isinstance(solver, Solver):
        raise ProblemError("Give either mode, or a solver from SolverBuilder().build().")
    return solver


def _random_guess(model: Model, random: np.random.Generator) -> Guess:
    control = wander(model.controls, model.scales.control, random)(np.linspace(0, 1, 41))
    horizon = model.problem.horizon
    stretched = horizon.guess * 2 ** random.uniform(-1, 1) if isinstance(horizon, Free) else None
    return Guess(control=control, horizon=stretched)


def _same(one: Solution, other: Solution, model: Model) -> bool:
    """Whether two solutions are one extremal. Mirror images share a value, but not a path."""
    blur = one.error_estimate + other.error_estimate
    if abs(one.value - other.value) > 2 * blur + 1e-12 * abs(one.value):
        return False
    shares = np.linspace(0, 1, 50)
    paths = [each.state(shares * each.horizon) for each in (one, other)]
    sizes = np.ptp(np.vstack(paths), axis=0) + 1e-2 * model.scales.state[: paths[0].shape[1]]
    return bool((np.abs(paths[0] - paths[1]) <= 0.25 * sizes).all())
