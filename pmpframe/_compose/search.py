"""Search for the least of a problem's minima, from many starts."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array, count
from .._base.errors import ProblemError
from .._form.scales import Scales
from .._model.model import Model, assemble
from .._reduction.draws import SHARES, Known, draws
from .._reduction.phase_solution import PhaseSolution
from .._reduction.reduction import Reduction
from .._results.solution import ConvergenceError, Solution
from .._statement.phases import Statement
from .batch import Job, require_jobs, run_all
from .builder import chosen_solver
from .solver import Solver

MAX_STARTS = 100_000
# Two values that differ by this share differ by round-off.
_ROUND_OFF = 1e-12
# Two paths are one if, at so many times, they differ by under this share of their range, to which
# this share of their scale is added.
_TIMES, _SAME_PATH, _LEAST_RANGE = 50, 0.25, 1e-2
# The starts are first solved to this tolerance. So many of their minima are finished, and any that
# is within the last number of its error bars of the best.
_ROUGH_RTOL, _FINISHED, _DOUBT = 1e-3, 5, 3.0
# Once a minimum is known, a start has this many times its Newton steps, or the second number.
_STEPS, _MIN_STEPS = 3, 600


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
    """Solve as `solve` would, and from `starts` − 1 random states, controls and choices.

    Those are first solved roughly. All that may be the best are then finished, and so are the next
    best, up to five distinct minima. The rest are dropped, and join the `failures` as "stopped". So
    do starts that take far more Newton steps than `solve` did.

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
        models = assemble(reduction.chain)
    scales = [model.averaged.scales for model in models]

    def solved(jobs: list[Job], n_jobs: int | None = n_jobs) -> list[Solution]:
        return [attrs.evolve(each, problem=problem) for each in run_all(jobs, n_jobs, progress)]

    require_jobs(n_jobs)
    (plain,) = solved([Job(chosen, problem, options)], 1)
    rough, found = _rough(options, plain), list[Solution]()
    steps = max(_MIN_STEPS, _STEPS * sum(each.newton_steps for each in plain.history))
    brief = attrs.evolve(chosen, run=partial(_within, steps)) if plain.converged else chosen
    for size in (others - others // 2, others // 2):  # The second half is drawn about the best.
        known = _known([plain, *found], reduction, models)
        drawn = draws(reduction, scales, known, size, random)
        found += solved([Job(brief, varied, rough | {"guess": own}) for varied, own in drawn])
    if rough is not options:
        kept, dropped = _sifted(plain, found, scales)
        found = [each for each in found if not each.converged] + dropped
        found += solved([Job(chosen, problem, options | {"guess": each}) for each in kept])
    found = [plain, *found]
    if not (distinct := _distinct(found, scales)):
        if all(each.status == "error" for each in found):
            chosen.solve(problem, **options)  # To raise the fault itself, with its traceback.
        nearest = min(found, key=lambda each: each.error_estimate)
        raise ConvergenceError(f"None of {starts} starts converged. {nearest.message}", nearest)
    return Multistart(tuple(distinct), tuple(each for each in found if not each.converged))


def _rough(options: dict[str, Any], plain: Solution) -> dict[str, Any]:
    """The options of the first round: these very ones, if they ask for no more than that."""
    is_rough = plain.converged and plain.error_estimate > _ROUGH_RTOL / 10 * abs(plain.value)
    if is_rough or options.get("tolerances") or (options.get("rtol") or 0.0) >= _ROUGH_RTOL:
        return options
    return options | {"rtol": _ROUGH_RTOL, "state_rtol": None}


def _within(steps: int, task: Any) -> Solution:
    found = attrs.evolve(task, goal=attrs.evolve(task.goal, max_steps=steps)).run()
    why = f"It was dropped after {steps} Newton steps, far more than the first start took."
    return _dropped(found, why) if found.status == "max-steps" else found


def _dropped(solution: Solution, why: str) -> Solution:
    return attrs.evolve(solution, status="stopped", message=why)


def _known(found: list[Solution], reduction: Reduction, models: Sequence[Model]) -> list[Known]:
    """The best that has been `found`, or else the start."""
    if converged := [each for each in found if each.converged]:
        best = min(converged, key=lambda each: each.value)
        return [Known(_states(each), each.horizon) for each in best.phases]
    return [
        Known(
            (model.initial_state[: layout.size] + layout.offset(model.initial_state))[None],
            float(np.ptp(layout.time(model.initial_state, np.array([0.0, layout.span])))),
        )
        for layout, model in zip(reduction.layouts, models, strict=True)
    ]


def _sifted(
    plain: Solution, rough: list[Solution], scales: Sequence[Scales]
) -> tuple[list[Solution], list[Solution]]:
    """The `rough` solutions that are worth finishing, and the other minima among them."""
    distinct = _distinct([plain, *rough], scales)
    bar = min((each.value + each.error_estimate for each in distinct), default=np.inf)
    kept, dropped = [], []
    for rank, each in enumerate(distinct):
        if plain.converged and _same(each, plain, scales):
            continue
        if rank < _FINISHED or each.value - _DOUBT * each.error_estimate < bar:
            kept.append(each)
        else:
            why = "It was dropped on a coarse mesh, since other starts ended lower."
            dropped.append(_dropped(each, why))
    return kept, dropped


def _distinct(found: list[Solution], scales: Sequence[Scales]) -> list[Solution]:
    """One for each extremal among those that have converged, the best first."""
    distinct: list[Solution] = []
    for solution in sorted((each for each in found if each.converged), key=lambda each: each.value):
        if not any(_same(solution, other, scales) for other in distinct):
            distinct.append(solution)
    return distinct


def _states(phase: PhaseSolution) -> Array:
    """At even times, and with no closer look."""
    path = phase.trajectory.path(SHARES * phase.frame.span)
    return phase.frame.state(path[:, : path.shape[1] // 2])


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
