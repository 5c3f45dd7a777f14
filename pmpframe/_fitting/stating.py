"""Each experiment as a `Problem` with samples."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.errors import ProblemError
from .._base.lazy import lazy
from .._calculus.tape import STEPS
from .._model.model import Model, assemble
from .._reduction.layout import Layout, labels_of, parameter_labels
from .._reduction.reduction import Reduction
from .._statement.algebraic import Algebraic
from .._statement.experiment import Experiment
from .._statement.parts import numbers_in
from .._statement.problem import Problem
from .._statement.sampled import Samples
from .._statement.signatures import ALGEBRAIC, ALONG, START, keywords_of
from .._statement.unknowns import entries
from .wrappers import squared_misses, steered, whole_state

INITIAL_STATE = "initial_state"


class Run:
    """Experiment number `index`, with the fit's functions and `shared` parameters.

    Attributes:
        model: its last states are the unknowns θ, and its one repeat has the outputs as its rows.
        y: the values (K, c) in the order of time, with zeros for gaps.
        weights: one over their sigmas, and zero for gaps.
        order: the row of the experiment that each of those is.
        labels: those of θ in its layout.
        stated: its parameters and its initial state, as the user gave them.
    """

    def __init__(
        self,
        index: int,
        experiment: Experiment,
        dynamics: Any,
        output: Any,
        algebraic: Algebraic | None,
        shared: Mapping[str, Any],
    ) -> None:
        self.index, self.experiment = index, experiment
        self.order = experiment.times.argsort(kind="stable")
        values = experiment.values.reshape(len(self.order), -1)[self.order]
        sigma = (
            1.0 if experiment.sigma is None else experiment.sigma[self.order].reshape(values.shape)
        )
        self.y, self.weights = np.nan_to_num(values), np.where(np.isnan(values), 0.0, 1 / sigma)
        parameters = {**shared, **experiment.parameters}
        self.stated = {**parameters, INITIAL_STATE: experiment.initial_state}
        with self.blamed():
            if INITIAL_STATE in parameters:
                raise ProblemError(f"A parameter is called {INITIAL_STATE}. Rename it.")
            self._dynamics, self._output = dynamics, whole_state if output is None else output
            self._algebraic, offered = algebraic, [*parameters, *[ALGEBRAIC] * bool(algebraic)]
            keywords_of(dynamics, "dynamics", ALONG, offered)
            self._taken = keywords_of(self._output, "output", ALONG, offered)
            if experiment.control is not None:
                self._dynamics = steered(dynamics, experiment.control)
                self._output = steered(self._output, experiment.control)
                self._algebraic = algebraic and attrs.evolve(
                    algebraic, equations=steered(algebraic.equations, experiment.control)
                )
            self._state_names = experiment.names if output is None else None
            looks = Samples(experiment.times, constraints=self._output)
            reduction = Reduction(self._problem(self.stated, looks))
            self.model: Model = assemble(reduction.chain)[0]
            self.layout, self.labels = reduction.layouts[0], list(reduction.layouts[0].choices)
            _require_still_jumps(self.model, self.layout)
            if (count := self.model.arc.repeats[0].arc.paths) != values.shape[1]:
                given = "output returns" if output else "the state has"
                raise ProblemError(
                    f"The values have {values.shape[1]} columns, but {given} {count} numbers. Say "
                    "what is measured, as in output=lambda x, a, t: x[0], or add a column of NaN."
                )

    @lazy
    def own_times(self) -> Array:
        """Those at which its repeat is read."""
        return self.model.arc.repeats[0].own_times

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Word any `ProblemError` in the terms of the fit."""
        try:
            yield
        except ProblemError as error:
            raise ProblemError(self.worded(str(error))) from error.__cause__

    def worded(self, message: str) -> str:
        """A message about its `Problem`, in those terms."""
        for own in ("samples[0].constraints", "samples[0].cost"):
            message = message.replace(own, "output")
        return f"In experiment {self.index}: {message}"

    def _problem(self, stated: Mapping[str, Any], samples: Samples) -> Problem:
        experiment = self.experiment
        return Problem(
            dynamics=self._dynamics,
            algebraic=self._algebraic,
            initial_state=stated[INITIAL_STATE],
            start_time=experiment.start_time,
            horizon=experiment.times.max() - experiment.start_time,
            samples=samples,
            parameters={name: value for name, value in stated.items() if name != INITIAL_STATE},
            state_names=self._state_names,
        )

    def labels_in(self, name: str) -> list[str]:
        """Those of the entries of one of its `stated` arguments."""
        value = self.stated[name]
        return (
            labels_of(START, value.size) if name == INITIAL_STATE else parameter_labels(name, value)
        )

    def outputs(self, x: Array, theta: Array, t: Array) -> tuple[Array, Array]:
        """The user's times (n,) and the outputs (n, c), at the model's states x and times t."""
        first, times = np.append(x[0], theta), t + self.experiment.start_time
        given = {
            name: self.layout.parameter(first, name)
            if name in self.layout.parameters
            else self.stated[name]
            for name in self._taken
            if name in self.stated
        }
        roots: list[dict[str, Array]] = [{}] * len(t)
        if (own := self.layout.elimination) and ALGEBRAIC in self._taken:
            points = own.of_arc(self.layout, x, x[:, :0], times, first)
            roots = [{ALGEBRAIC: z} for z in points[:, own.own]]
        x, found = x + self.layout.offset(first), np.full((len(t), self.y.shape[1]), np.nan)
        for n, time in enumerate(times):
            with suppress(ArithmeticError, ValueError):
                found[n] = np.ravel(self._output(x[n], np.zeros(0), time, **given, **roots[n]))
        return times, found

    def at(self, theta: Array) -> Problem:
        """The simulation with these unknowns, whose value is its χ²."""
        chosen, stated = dict(zip(self.labels, theta.tolist(), strict=True)), dict(self.stated)
        for name, value in numbers_in(self.stated).items():
            guess = entries(value).guess
            own = [chosen.get(*pair) for pair in zip(self.labels_in(name), guess.flat, strict=True)]
            stated[name] = np.array(own, dtype=float).reshape(guess.shape)
        cost = squared_misses(self._output, self._taken)
        data = np.stack([self.y, self.weights], axis=1)
        return self._problem(stated, Samples(self.experiment.times[self.order], cost, data=data))


def _require_still_jumps(model: Model, layout: Layout) -> None:
    """Raise `ProblemError` if an unknown moves a jump in time, which no slope would show."""
    arc, first = model.arc, model.initial_state

    def jumps(x: Array) -> Array:
        ignored = range(arc.moving)
        return arc.stage.flips(STEPS, lambda t: [*x, 0.0, t, *arc.constants], arc.span, ignored)

    for i in range(arc.moving, arc.states):
        other = first + 1e-3 * model.scales.state * (np.arange(arc.states) == i)
        if arc.stage.may_use(STEPS, [i]) and not np.array_equal(jumps(first), jumps(other)):
            raise ProblemError(
                f"{layout.mover(i)} moves a jump in time, which a fit cannot follow. Round "
                "the jump off, as 0.5 + 0.5 * np.tanh((t - start) / width) does."
            )
