"""A user's rough guess in the standard form."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._base.errors import ProblemError
from .._form.trajectory import Hint
from .._statement.guess import Guess, tabulated
from .._statement.phases import Statement, phases_of
from .._statement.signatures import START
from .layout import HORIZON, Layout, labels_of
from .outline import ends_of
from .reduction import Reduction

Guesses = Guess | Sequence[Guess | None]


def require_guesses(problem: Statement, guess: Any) -> None:
    """Raise `ProblemError` unless this is one `Guess` for the whole, or one for each phase."""
    count = len(phases_of(problem))
    if isinstance(guess, Guess):
        if count > 1 and guess.horizon is not None:
            raise ProblemError("One Guess cannot give every phase's horizon. Give a list of them.")
    elif not isinstance(guess, list | tuple) or not all(isinstance(g, Guess | None) for g in guess):
        raise ProblemError(
            f"guess must be a Solution or pmp.Guess(state=..., control=...), but is {guess!r}."
        )
    elif len(guess) != count:
        raise ProblemError(
            f"guess has {len(guess)} entries for {count} phases. Give each a Guess, or None."
        )


def _each(reduction: Reduction, guess: Guesses) -> list[Guess]:
    if isinstance(guess, Guess):
        return [guess] * len(reduction.layouts)
    return [each or Guess() for each in guess]


def _name(layout: Layout, part: str) -> str:
    return f"The guess's {part}" + f" for {layout.outline.prefix[:-1]}" * bool(
        layout.outline.prefix
    )


def choices_of(reduction: Reduction, guess: Guesses) -> list[Array]:
    """The guess of each arc's choices."""
    found = []
    for layout, own in zip(reduction.layouts, _each(reduction, guess), strict=True):
        values = {label: choice.guess for label, choice in layout.choices.items()}
        told = {} if own.horizon is None or layout.pin else {HORIZON: own.horizon}
        if layout.shifted and own.state is not None:
            ends = ends_of(layout.outline.problem)
            x = tabulated(own.state, _name(layout, "state"), np.array(ends[:1]), ends, layout.size)
            told |= dict(zip(labels_of(START, layout.size), x[0], strict=True))
        found.append(np.array([told.get(label, value) for label, value in values.items()], float))
    return found


def hints(reduction: Reduction, guess: Guesses, starts: Sequence[Array]) -> list[Hint]:
    """The guess on each arc, which begins at its entry of `starts`."""
    pairs = list(zip(reduction.layouts, starts, strict=True))
    ends = [(float(each.time(x, 0.0)), float(each.time(x, each.span))) for each, x in pairs]
    if isinstance(guess, Guess):
        ends = [(ends[0][0], ends[-1][1])] * len(ends)
    return list(map(_hint, _each(reduction, guess), reduction.layouts, starts, ends))


def _hint(guess: Guess, layout: Layout, start: Array, ends: tuple[float, float]) -> Hint:
    def part(name: str, size: int, offset: Array | float = 0.0) -> Callable[[Array], Array] | None:
        if (given := getattr(guess, name)) is None or not size:
            return None
        return lambda t: (
            tabulated(given, _name(layout, name), layout.time(start, t), ends, size) - offset
        )

    return Hint(
        part("state", layout.size, layout.offset(start)),
        part("control", layout.outline.problem.controls.size),
        part("costate", layout.size),
    )
