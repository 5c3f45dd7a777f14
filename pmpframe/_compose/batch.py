"""Run solves on joblib, so that no failure costs another solve's result."""

from __future__ import annotations

import importlib.util
import numbers
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import attrs

from .._base.errors import ProblemError, require
from .._results.solution import Solution
from .._statement.phases import Statement
from .returning import is_light, lightened, restored
from .solver import Solver, require_options

# A batch shows its progress bar once it has run this long.
QUIET_SECONDS = 2.0
# Jobs per worker between two looks at the results, if the back end cannot stream them.
_ROUND = 8


@attrs.frozen(eq=False)
class Job:
    """One call of `solver.solve(problem, **options)`, for the process with the id `caller`."""

    solver: Solver
    problem: Statement
    options: dict[str, Any]
    caller: int = attrs.field(factory=os.getpid)

    def solve(self, **changes: Any) -> Solution:
        """Its solution, converged or not."""
        options: dict[str, Any] = self.options | changes | {"throw": False}
        return self.solver.solve(self.problem, **options)

    def again(self, solution: Solution) -> Solution:
        """The same from that `solution`, quietly."""
        return self.solve(guess=solution, callback=None)


def require_jobs(n_jobs: int | None) -> None:
    """Raise `ProblemError` unless joblib would take it."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ProblemError(f"n_jobs must be a number of processes, or -1 for all, not {n_jobs!r}.")


def run_all(jobs: list[Job], n_jobs: int | None, progress: bool) -> list[Solution]:
    """The jobs' solutions, in order."""
    require_jobs(n_jobs)
    require_options(jobs[0].options if jobs else {})
    done: dict[int, Solution] = {}
    results: Any = _results(jobs, n_jobs)
    if progress and importlib.util.find_spec("tqdm"):
        results = require("tqdm", "parallel").tqdm(
            results, total=len(jobs), delay=QUIET_SECONDS, unit="solve"
        )
    try:
        for index, solution in results:
            if is_light(solution):
                solution = restored(solution, jobs[index].again)
            done[index] = attrs.evolve(solution, problem=jobs[index].problem)
    except KeyboardInterrupt as interrupt:
        interrupt.solutions = [done.get(i) for i in range(len(jobs))]  # type: ignore[attr-defined]
        raise
    return [done[index] for index in range(len(jobs))]


def _results(jobs: list[Job], n_jobs: int | None) -> Iterator[tuple[int, Solution]]:
    if n_jobs == 1 or (n_jobs is None and not importlib.util.find_spec("joblib")):
        yield from map(_run, range(len(jobs)), jobs)
        return
    joblib, waiting = require("joblib", "parallel"), set(range(len(jobs)))

    def launch(indices: list[int]) -> Iterator[tuple[int, Solution]]:
        call = joblib.delayed(_run)
        try:
            pool = joblib.Parallel(n_jobs=n_jobs, return_as="generator_unordered")
        except ValueError:
            # This back end returns only whole lists, and its plain pickle cannot send a lambda.
            size = _ROUND * joblib.effective_n_jobs(n_jobs)
            with joblib.Parallel(n_jobs=n_jobs) as pool:
                for start in range(0, len(indices), size):
                    yield from pool(
                        call(index, joblib.wrap_non_picklable_objects(jobs[index], False))
                        for index in indices[start : start + size]
                    )
        else:
            yield from pool(call(index, jobs[index]) for index in indices)

    # A worker that dies, or a job that cannot be sent, takes down the whole pool.
    with suppress(Exception):
        for index, solution in launch(sorted(waiting)):
            waiting.remove(index)
            yield index, solution
    for index in sorted(waiting):
        try:
            yield from list(launch([index]))
        except Exception as error:
            yield index, _failed(jobs[index].problem, error)


def _run(index: int, job: Job) -> tuple[int, Solution]:
    try:
        solution = job.solve()
    except Exception as error:
        solution = _failed(job.problem, error)
    if solution.converged and os.getpid() != job.caller:
        solution = lightened(solution)
    # The caller has the problem already, so its functions need not travel back.
    return index, attrs.evolve(solution, problem=None)


def _failed(problem: Statement, error: Exception) -> Solution:
    from .task import blank_solution  # It imports the engine, which loading a file does not need.

    return blank_solution(problem, "", "error", f"{type(error).__name__}: {error}", 0.0)
