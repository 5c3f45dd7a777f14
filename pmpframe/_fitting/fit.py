"""One call of `fit`: search for the least χ², have a solve confirm it, and report."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base.arguments import count, positive
from .._base.deadline import Expired
from .._base.errors import ProblemError
from .._compose.builder import SolverBuilder
from .._compose.solver import MOST_INTERVALS, require_options
from .._engine.halt import Clock, Halt
from .._engine.starts.keeping import GUESS_USED
from .._results.solution import ConvergenceError, Solution
from .._statement.algebraic import Algebraic, as_algebraic
from .._statement.experiment import Experiment
from .._statement.guess import Guess, tabulated
from .._statement.parts import as_parameters
from .descent import Position
from .report import report
from .result import Fit
from .routes import StateGuess
from .search import Search
from .stating import Run
from .unknowns import Unknowns

MAX_EXPERIMENTS = 10_000
# By default χ² is good to this share, or to the square of the second share of the data.
_RTOL, _OF_DATA = 1e-6, 1e-7
# The solves that confirm it may leave this share of that, and may ask for other meshes so often.
_SOLVE_SHARE, _MAX_ROUNDS = 0.3, 4
# A guess for a solve has so many times.
_ROWS = 400


def fit(
    dynamics: Callable[..., Any],
    experiments: Experiment | Sequence[Experiment],
    parameters: Any = None,
    output: Callable[..., Any] | None = None,
    *,
    algebraic: Algebraic | None = None,
    mode: str | None = None,
    **options: Any,
) -> Fit:
    """Find the unknowns with which the model is nearest to the data, by least squares.

    Args:
        dynamics: f(x, a, t), as in `Problem`. `a` is an experiment's control at t.
        experiments: an `Experiment`, or a list of them.
        parameters: as in `Problem`, and shared by all experiments. Each `Unknown` is fitted.
        output: (x, a, t) ↦ what is measured; by default the state. It may name parameters too.
        algebraic: as in `Problem`. `dynamics` and `output` may then name `z`.
        mode: as in `solve`.
        options: `Solver.solve`'s. The tolerances are those of χ². `time_limit` is the whole fit's.
            `guess` is an earlier fit, or a `Guess` of the states: one, or one for each experiment.

    Raises:
        ConvergenceError: if no minimum is found. Its `solution` is the best fit so far.
        ProblemError: if the model, the data or an argument is faulty.
    """
    require_options(options)
    clock = Clock(positive(options.pop("time_limit", 300.0), "time_limit", infinite=True))
    throws, guess = options.pop("throw", True), options.pop("guess", None)
    listed, shared = _listed(experiments), as_parameters(parameters)
    with np.errstate(all="ignore"):
        model = dynamics, output, as_algebraic(algebraic)
        runs = [Run(k, each, *model, shared) for k, each in enumerate(listed)]
        unknowns = Unknowns.of(runs, shared)
        if isinstance(guess, Fit):
            unknowns, guess = _restarted(unknowns, guess), None
        builder = SolverBuilder() if mode is None else SolverBuilder().mode(mode)
        found = _Fitting(runs, unknowns, builder, options, clock).run(_states(runs, guess))
    if throws and not found.converged:
        raise ConvergenceError(found.message, found)  # type: ignore[arg-type]
    return found


def _listed(experiments: Any) -> list[Experiment]:
    listed = list(experiments) if np.iterable(experiments) else [experiments]
    for k, each in enumerate(listed):
        if not isinstance(each, Experiment):
            raise ProblemError(
                f"Experiment {k} is a {type(each).__name__}. Give a list of "
                "pmp.Experiment(times, values, initial_state)."
            )
        if (each.sigma is None) != (listed[0].sigma is None):
            raise ProblemError(
                f"Only one of the experiments 0 and {k} has a sigma. Give all one, or none."
            )
    if not 1 <= len(listed) <= MAX_EXPERIMENTS:
        raise ProblemError(
            f"There are {len(listed):,} experiments. Give from 1 to {MAX_EXPERIMENTS:,}."
        )
    return listed


def _restarted(unknowns: Unknowns, earlier: Fit) -> Unknowns:
    """With the estimates of an earlier fit as their start, where those fit."""
    start = unknowns.start.copy()
    for name, (_, places) in unknowns.places.items():
        if (known := earlier.parameters.get(name)) is not None and np.shape(known) == places.shape:
            start[places[places >= 0]] = np.asarray(known)[places >= 0]
    inside = (unknowns.lower < start) & (start < unknowns.upper)
    return unknowns._replace(start=np.where(inside, start, unknowns.start))


def _states(runs: Sequence[Run], guess: Any) -> list[StateGuess]:
    guesses = list(guess) if isinstance(guess, list | tuple) else [guess] * len(runs)
    if len(guesses) != len(runs) or not all(isinstance(each, Guess | None) for each in guesses):
        raise ProblemError(
            "guess must be an earlier fit, or a pmp.Guess(state=...) for each experiment."
        )

    def of(run: Run, own: Guess | None) -> StateGuess:
        if own is None or own.state is None:
            return None
        ends = run.experiment.start_time, run.experiment.times.max()
        return lambda t: tabulated(
            own.state, "The guess's state", ends[0] + t, ends, run.layout.size
        )

    return list(map(of, runs, guesses))


class _Fitting:
    def __init__(
        self,
        runs: Sequence[Run],
        unknowns: Unknowns,
        builder: SolverBuilder,
        options: dict[str, Any],
        clock: Clock,
    ) -> None:
        self._runs, self._builder, self._clock = runs, builder, clock
        rtol, atol = options.pop("rtol", None), options.pop("atol", None)
        self._rtol = _RTOL if rtol is None else positive(rtol, "rtol", zero=True)
        data = sum(float(((run.y * run.weights) ** 2).sum()) for run in runs) or 1.0
        self._atol = _OF_DATA**2 * data if atol is None else positive(atol, "atol", zero=True)
        if not (self._rtol or self._atol):
            raise ProblemError("rtol and atol are both zero, which no fit can meet. Raise one.")
        most = count(options.get("max_intervals", 200_000), "max_intervals", 1, MOST_INTERVALS)
        self._options, self._search = options, Search(runs, unknowns, self._limit, most)
        self._solutions: list[Solution] = []
        self._error = math.inf
        builder.build()  # A wrong name shows now, and not after the search.

    def _limit(self, cost: float) -> float:
        return self._atol + self._rtol * cost + 1e-300

    def run(self, states: Sequence[StateGuess]) -> Fit:
        status, message = "converged", "The error estimate is within the tolerance."
        try:
            with self._clock.deadline(0.0, 0.0):
                self._search.start(states)
                now: Position | None = self._confirmed()
        except (Halt, Expired) as error:
            halt = error if isinstance(error, Halt) else self._clock.out_of_time()
            status, message, now = halt.status, str(halt), self._search.so_far
        return report(
            self._search,
            now,
            message,
            status=status,
            error_estimate=self._error,
            solutions=tuple(self._solutions),
            seconds=self._clock.seconds,
        )

    def _confirmed(self) -> Position:
        """A minimum whose χ² each experiment's solve has confirmed. Or raise `Halt`."""
        for _ in range(_MAX_ROUNDS):
            now = self._search.finish()
            self._solutions = [self._solved(now, k) for k in range(len(self._runs))]
            pairs = zip(self._solutions, now.readings, strict=True)
            self._error = sum(
                each.error_estimate + abs(each.value - own.cost) for each, own in pairs
            )
            self._error += (left := self._search.left(now)[0])
            for run, each in zip(self._runs, self._solutions, strict=True):
                if not each.converged:
                    raise Halt(each.status, run.worded(each.message.removesuffix(f" {GUESS_USED}")))
            if self._error <= self._limit(now.cost):
                return now
            if left > self._limit(now.cost) / 2:
                raise Halt(
                    "stalled",
                    f"χ² has all but stopped falling, though its slope promises {left:.2g}. The "
                    "model may be unstable, or have a kink or noise there. Try other guesses, give "
                    "bounds, or loosen rtol.",
                )
            self._search.adopt([each.phases[0].trajectory.path.mesh for each in self._solutions])
        raise Halt(
            "stalled",
            f"χ² stays uncertain by {self._error:.2g}. The model may be too sensitive to simulate "
            "so far: split the data into shorter experiments with Unknown starts, or loosen rtol.",
        )

    def _solved(self, now: Position, k: int) -> Solution:
        run, course, own = self._runs[k], now.courses[k], now.readings[k]
        first = np.append(own.x[0], own.theta)
        rows = course.curve(own.x)(np.linspace(0, run.model.span, _ROWS)) + run.layout.offset(first)
        with run.blamed():
            return (
                self._builder.mesh(course.mesh)
                .build()
                .solve(
                    run.at(own.theta),
                    rtol=_SOLVE_SHARE * self._rtol,
                    atol=_SOLVE_SHARE * self._atol / len(self._runs),
                    guess=Guess(state=rows),
                    time_limit=max(self._clock.limit - self._clock.seconds, 1e-9),
                    throw=False,
                    **self._options,
                )
            )
