"""Solve many problems, of which none may cost another its result."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from .._base.errors import ProblemError
from .._results.solution import Solution
from .._statement.phases import Statement
from .batch import Job, run_all
from .builder import chosen_solver
from .solver import Solver


def solve_many(
    problems: Iterable[Statement],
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
    if listed is None or not all(isinstance(problem, Statement) for problem in listed):
        raise ProblemError("solve_many needs a list of pmp.Problem or pmp.Multiphase.")
    chosen = chosen_solver(solver, mode)
    return run_all([Job(chosen, problem, options) for problem in listed], n_jobs, progress)
