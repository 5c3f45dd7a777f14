"""Random starts for a search: sketches of the states or controls, durations and `Unknown`s."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array
from .._form.arc import Arc, Choice
from .._form.scales import Scales
from .._form.walls import box_of
from .._statement.geometry import wander
from .._statement.guess import Guess
from .._statement.parts import numbers_in
from .._statement.phases import Statement
from .._statement.signatures import START
from .._statement.unknowns import Unknown, entries
from .layout import CLOCK, HORIZON, labels_of, parameter_labels
from .reduction import Reduction

# A curve is given at these shares of its phase.
SHARES = np.linspace(0, 1, 41)
# A random horizon is between these multiples of a known one. A long one has room for many minima,
# most of them poor.
_SHORTEST, _LONGEST = 1 / 3, 2.0
# A random `Unknown` is within so many of its sizes of its guess.
_REACH = 10.0
# A sketch has up to so many waves, which near a known path have this share of their height.
_MOST_WAVES, _NEAR = 4, 0.5

Draw = tuple[Statement, list[Guess | None]]


class Known(NamedTuple):
    """One phase of a solution: its `states` (k, d) at even times, and its `duration`."""

    states: Array
    duration: float


def draws(
    reduction: Reduction,
    scales: Sequence[Scales],
    known: Sequence[Known],
    count: int,
    random: np.random.Generator,
) -> Iterator[Draw]:
    """So many starts: the problem with other guesses of each `Unknown`, and one for each phase.

    In turn they sketch the states about a line, the states about the `known` ones, and the
    controls. The choices are a Latin hypercube, so that few starts cover each range.
    """
    shares = [
        {label: random.permutation(count) + random.uniform(size=count) for label in each.choices}
        for each in reduction.layouts
    ]
    for n in range(count):
        guesses: list[Guess | None] = []
        drawn: dict[str, float] = {}
        for k, arc in enumerate(reduction.chain.arcs):
            horizon, sizes = None, scales[k].state[arc.given :]
            for (label, own), size in zip(reduction.layouts[k].choices.items(), sizes, strict=True):
                share = shares[k][label][n] / count
                if label == HORIZON:
                    horizon = known[k].duration * _SHORTEST * (_LONGEST / _SHORTEST) ** share
                else:
                    drawn[label] = _unknown(own, size, share)
            if n % 3 < 2 and known[k].states.size:
                state = _sketch(arc, known[k].states, scales[k], bool(n % 3), random)
                guesses.append(Guess(state=state, horizon=horizon))
            else:
                control = wander(arc.steering, scales[k].control, random)(SHARES)
                guesses.append(Guess(control=control, horizon=horizon))
        yield _with_guesses(reduction.problem, drawn), guesses


def _unknown(choice: Choice, size: float, share: float) -> float:
    """Half the draws are on each side of the guess, and they thin out with the distance."""
    side = 2 * share - 1
    room = choice.upper - choice.guess if side > 0 else choice.guess - choice.lower
    room = room or choice.upper - choice.lower  # The guess is on that bound.
    way = size * np.expm1(abs(side) * np.log1p(min(room / size, _REACH)))
    moved = choice.guess + np.copysign(way, side)
    return float(moved if choice.lower <= moved <= choice.upper else 2 * choice.guess - moved)


def _sketch(arc: Arc, x: Array, scales: Scales, near: bool, random: np.random.Generator) -> Array:
    """Random waves as high as the states x move, about their chord; or lower ones `near` them."""
    d, count = x.shape[1], random.integers(1, _MOST_WAVES + 1)
    sizes = np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), scales.state[:d])
    # With no target, the end is drawn too.
    turns = np.arange(1, count + 1) - (0.0 if arc.junction.targets else 0.5)
    heights = random.normal(size=(count, d)) * sizes / np.sqrt(count)
    waves = np.sin(np.pi * np.outer(SHARES, turns)) @ heights
    found = x + _NEAR * waves if near else x[0] + np.outer(SHARES, x[-1] - x[0]) + waves
    lower, upper = box_of(arc.walls, arc.states)
    return found.clip(lower[:d], upper[:d])


def _with_guesses(problem: Statement, drawn: dict[str, float]) -> Statement:
    def redrawn(value: Any, labels: list[str]) -> Any:
        found = np.array(value, dtype=object)
        for i in np.flatnonzero(entries(value).unknown):
            found.flat[i] = Unknown(drawn[labels[i]], found.flat[i].lower, found.flat[i].upper)
        return found

    if not drawn:
        return problem
    return attrs.evolve(
        problem,
        initial_state=redrawn(problem.initial_state, labels_of(START, problem.initial_state.size)),
        start_time=redrawn(problem.start_time, [CLOCK]),
        parameters=problem.parameters
        | {
            name: redrawn(value, parameter_labels(name, value))
            for name, value in numbers_in(problem.parameters).items()
        },
    )
