"""Variables that equations determine at each instant."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array, real_array, real_vector
from .._base.errors import ProblemError


@attrs.frozen(init=False, eq=False)
class Algebraic:
    """The k variables z with equations(x, a, t, z) = 0. Any function that names `z` receives them.

    They are solved for, and are no choice of the solver's. ∂equations/∂z must be regular, which
    makes the system one of index 1. Implicit dynamics are stated with z as the rates.

    Attributes:
        equations: k numbers. It may name parameters too.
        guess: shape (k,). It picks the root at the start, which is then followed.
        lower: bounds (k,) within which that root is sought, and which hold at all times.
        upper: likewise.
        names: k labels for plots and tables, or None.
    """

    equations: Callable[..., Any]
    guess: Array
    lower: Array
    upper: Array
    names: tuple[str, ...] | None

    def __init__(
        self,
        equations: Callable[..., Any],
        guess: Any,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        names: Any = None,
    ) -> None:
        guess = real_vector(guess, "Algebraic's guess")
        low = real_array(-np.inf if lower is None else lower, "Algebraic's lower", infinite=True)
        high = real_array(np.inf if upper is None else upper, "Algebraic's upper", infinite=True)
        if {low.size, high.size} - {1, guess.size}:
            raise ProblemError(
                f"Algebraic has a guess of {guess.size} numbers, but bounds of {low.size} and "
                f"{high.size}. Give one each, with np.inf for no bound."
            )
        low, high = (np.broadcast_to(each.ravel(), guess.shape) for each in (low, high))
        for i in np.flatnonzero((guess < low) | (guess > high) | (low >= high))[:1]:
            raise ProblemError(
                f"Algebraic needs lower <= guess <= upper and lower < upper, but z[{i}] has "
                f"{low[i]:g}, {guess[i]:g} and {high[i]:g}."
            )
        if names is not None:
            names = tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)
            if len(names) != guess.size or not all(isinstance(name, str) for name in names):
                raise ProblemError(f"Algebraic's names must be {guess.size} texts, not {names!r}.")
        self.__attrs_init__(equations, guess, low, high, names)

    @property
    def is_bounded(self) -> bool:
        """Whether it has any finite bound."""
        return bool(np.isfinite([self.lower, self.upper]).any())


def as_algebraic(value: Any) -> Algebraic | None:
    """The same, or raise `ProblemError`."""
    if not isinstance(value, Algebraic | None):
        raise ProblemError(f"algebraic must be a pmp.Algebraic(equations, guess), not {value!r}.")
    return value
