"""The unknowns of a whole fit, and which of them each experiment has."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.arguments import Array
from .._base.errors import ProblemError
from .._statement.parts import numbers_in
from .._statement.unknowns import entries, has_unknown
from .stating import INITIAL_STATE, Run


class Unknowns(NamedTuple):
    """All P of a fit: the `shared` ones, then each experiment's own.

    Attributes:
        names: as a table shows them.
        start: where the search begins, strictly between `lower` and `upper`; shape (P,).
        guesses: the user's, which may lie on a bound.
        scales: how far each would have to move to be felt, by the model's own measure.
        spread: the sum of the squares of the weighted values about their means.
        values: how many of those there are.
        columns: for each run, where its θ is among them.
        places: by the name of a parameter, its given numbers and where each of its entries is; −1
            for one that is given.
    """

    names: list[str]
    shared: int
    start: Array
    lower: Array
    upper: Array
    guesses: Array
    scales: Array
    spread: float
    values: int
    columns: list[Array]
    places: dict[str, tuple[Array, Array]]

    @property
    def are_parameters(self) -> Array:
        """Whether each is a parameter, and not an initial state."""
        return np.array([f".{INITIAL_STATE}[" not in name for name in self.names])

    def sizes(self, theta: Array, norms: Array, least: Array | None = None) -> Array:
        """Theirs at θ, where the Jacobian's columns have these norms; at `least` the `scales`.

        A guess of zero shows no size. It takes the change that would account for all of the data.
        """
        felt = np.where((self.guesses == 0) & (norms > 0), np.sqrt(self.spread) / norms, 0.0)
        least = self.scales if least is None else np.where(self.guesses == 0, self.scales, least)
        return np.maximum(np.abs(theta), np.where((felt > 0) & (felt < np.inf), felt, least))

    @classmethod
    def of(cls, runs: Sequence[Run], shared: Mapping[str, Any]) -> Unknowns:
        """Raises `ProblemError` if there are none."""
        names: list[str] = []
        places: dict[str, tuple[Array, Array]] = {}
        rows: list[tuple[float, ...]] = []

        def add(name: str, value: Any) -> None:
            guess, lower, upper = numbers = entries(value)
            where = np.full(guess.shape, -1)
            for index in map(tuple, np.argwhere(numbers.unknown)):
                where[index] = len(names)
                names.append(name + (str(list(map(int, index))) if index else ""))
                rows.append((guess[index], lower[index], upper[index]))
            places[name] = guess, where

        for name, value in numbers_in(shared).items():
            add(name, value)
        count, columns = len(names), []
        for run in runs:
            found: dict[str, int] = {}
            for name, value in numbers_in(run.stated).items():
                key = name
                if name == INITIAL_STATE or name in run.experiment.parameters:
                    if not has_unknown(value):
                        continue
                    add(key := f"experiments[{run.index}].{name}", value)
                found |= zip(run.labels_in(name), places[key][1].ravel().tolist(), strict=True)
            columns.append(np.array([found[label] for label in run.labels], dtype=int))
        if not names:
            raise ProblemError(
                "There is nothing to fit. Make a parameter or an initial state a pmp.Unknown."
            )
        guesses, lower, upper = np.array(rows).T
        start, scales = guesses.copy(), np.where(guesses == 0, 1.0, np.abs(guesses))
        for run, own in zip(runs[::-1], columns[::-1], strict=True):
            first = run.model.arc.given
            start[own], scales[own] = (
                run.model.initial_state[first:],
                run.model.scales.state[first:],
            )
        values = sum(int(np.count_nonzero(run.weights)) for run in runs)
        return cls(
            names,
            count,
            start,
            lower,
            upper,
            guesses,
            scales,
            _spread(runs),
            values,
            columns,
            places,
        )


def _spread(runs: Sequence[Run]) -> float:
    """About the columns' means, or else about zero."""
    y, weights = (np.vstack([getattr(run, name) for run in runs]) for name in ("y", "weights"))
    means = (y * weights**2).sum(axis=0) / np.maximum((weights**2).sum(axis=0), 1e-300)
    return float((((y - means) * weights) ** 2).sum() or ((y * weights) ** 2).sum() or 1.0)
