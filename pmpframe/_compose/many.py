"""Many solves: of many problems, or of one problem from many starts."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from .._base.arguments import count
from .._base.errors import ProblemError
from .._form.scales import Scales
from .._model.model import assemble
from .._reduction.guesses import random_start
from .._reduction.reduction import Reduction
from .._results.solution import ConvergenceError, Solution
from .._statement.phases import Statement
from .batch import Job, run_all
from .builder import chosen_solver
from .solver import Solver

MAX_STARTS = 100_000
# Two values that differ by this share differ by round-off.
_ROUND_OFF = 1e-12
# Two paths are one if, at so many times, they differ by under this share of their range, to which
# this share of their scale is added.
_TIMES, _SAME_PATH, _LEAST_RANGE = 50, 0.25, 1e-2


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
    problem: Statement,
    *,
    starts: int = 16,
    seed: int = 0,
    n_jobs: int | None = None,
    solver: Solver | None = None,
    mode: str | None = None,
    progress: bool = True,
    **options: Any,
) -> Multistart:
    """Solve as `solve` would, and from `starts` − 1 random controls, horizons and `Unknown`s.

    See `solve_many` for the rest. Raises `ConvergenceError` if no start converges.
    """
    if not isinstance(problem, Statement):
        raise ProblemError(
            f"multistart needs a pmp.Problem or a pmp.Multiphase, but got {problem!r}."
        )
    random = np.random.default_rng(count(seed, "seed", 0, 2**63))
    chosen, others = chosen_solver(solver, mode), count(starts, "starts", 1, MAX_STARTS) - 1
    with np.errstate(all="ignore"):
        reduction = Reduction(problem)
        scales = [model.averaged.scales for model in assemble(reduction.chain)]
    drawn = (random_start(reduction, scales, random) for _ in range(others))
    jobs = [Job(chosen, problem, options)]
    jobs += [Job(chosen, varied, {**options, "guess": guess}) for varied, guess in drawn]
    found = [attrs.evolve(each, problem=problem) for each in run_all(jobs, n_jobs, progress)]
    distinct: list[Solution] = []
    for solution in sorted((each for each in found if each.converged), key=lambda each: each.value):
        if not any(_same(solution, other, scales) for other in distinct):
            distinct.append(solution)
    if not distinct:
        if all(each.status == "error" for each in found):
            chosen.solve(problem, **options)  # To raise the fault itself, with its traceback.
        nearest = min(found, key=lambda each: each.error_estimate)
        raise ConvergenceError(f"None of {starts} starts converged. {nearest.message}", nearest)
    return Multistart(tuple(distinct), tuple(each for each in found if not each.converged))


def _same(one: Solution, other: Solution, scales: Sequence[Scales]) -> bool:
    """Whether two solutions are one extremal. Mirror images share a value, but not a path."""
    blur = one.error_estimate + other.error_estimate
    if abs(one.value - other.value) > 2 * blur + _ROUND_OFF * abs(one.value):
        return False
    for *phases, own in zip(one.phases, other.phases, scales, strict=True):
        t, d = np.linspace(0, phases[0].frame.span, _TIMES), phases[0].frame.offset.size
        arcs = [each.trajectory.path(t)[:, : own.state.size] for each in phases]
        paths = [each.frame.state(x) for each, x in zip(phases, arcs, strict=True)]
        ranges = np.ptp(np.vstack(paths), axis=0) + _LEAST_RANGE * own.state[:d]
        # The arc's further states hold what the solver chose, in which two extremals may differ.
        apart = np.hstack(
            [(paths[0] - paths[1]) / ranges, ((arcs[0] - arcs[1]) / own.state)[:, d:]]
        )
        if (np.abs(apart) > _SAME_PATH).any():
            return False
    return True
