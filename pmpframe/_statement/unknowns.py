"""Numbers that the solver chooses."""

from __future__ import annotations

from typing import Any, NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array, positive, real_array
from .._base.errors import ProblemError


@attrs.frozen(init=False)
class Free:
    """A duration that the solver chooses in [lower, upper], starting from `guess`."""

    guess: float
    lower: float
    upper: float

    def __init__(self, guess: float, lower: float | None = 0.0, upper: float | None = None) -> None:
        start = positive(guess, "The horizon's guess")
        low = positive(lower or 0.0, "The horizon's lower bound", zero=True)
        high = np.inf if upper is None else positive(upper, "The horizon's upper", infinite=True)
        if not (low <= start <= high and low < high):
            raise ProblemError(
                f"Free(guess={start:g}, lower={low:g}, upper={high:g}) needs lower <= guess <= "
                "upper and lower < upper. For a fixed horizon, pass a number instead."
            )
        self.__attrs_init__(start, low, high)


@attrs.frozen(init=False)
class Unknown:
    """A number that the solver chooses in [lower, upper], starting from `guess`.

    It may stand for `start_time`, or for an entry of `initial_state` or of a parameter. With
    arrays, which broadcast together, it stands for an array of such numbers. None is no bound.
    A guess that is not zero also tells the solver the number's typical size.
    """

    guess: Any
    lower: Any
    upper: Any

    def __init__(self, guess: Any, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        parts = (
            real_array(guess, "Unknown's guess"),
            real_array(-np.inf if lower is None else lower, "Unknown's lower", infinite=True),
            real_array(np.inf if upper is None else upper, "Unknown's upper", infinite=True),
        )
        try:
            self.__attrs_init__(*(part.tolist() for part in np.broadcast_arrays(*parts)))
        except ValueError:
            raise ProblemError(
                f"Unknown's guess and bounds have the shapes {[part.shape for part in parts]}. "
                "Give each bound as one number, or shaped as the guess."
            ) from None


class Entries(NamedTuple):
    """An argument's numbers, in arrays of its shape. A given one is its own guess and bounds."""

    guess: Array
    lower: Array
    upper: Array

    @property
    def unknown(self) -> Array:
        """Which of them the solver chooses."""
        return self.lower < self.upper


def entries(value: Any) -> Entries:
    """The numbers of a `stated` value, or of a horizon."""
    if isinstance(value, Free | Unknown):
        return Entries(np.asarray(value.guess), np.asarray(value.lower), np.asarray(value.upper))
    array = np.asarray(value)
    if array.dtype != object:
        return Entries(array, array, array)
    columns = zip(*map(entries, array.flat), strict=True)
    return Entries(*(np.reshape(column, array.shape) for column in columns))


def has_unknown(value: Any) -> bool:
    """Whether the solver chooses any entry of a `stated` value."""
    return isinstance(value, Free | Unknown) or getattr(value, "dtype", None) == np.dtype(object)


def stated(value: Any, name: str) -> Any:
    """`value` as a read-only array: of floats, or of objects if some entries are `Unknown`.

    One `Unknown` number stays as it is.
    """
    if not _holds_choice(value):
        return real_array(value, name)
    nested = _checked(value, name)
    if isinstance(nested, Unknown):
        return nested
    array = np.array(nested, dtype=object)
    if not all(isinstance(entry, float | Unknown) for entry in array.flat):
        raise ProblemError(f"{name} has rows of different lengths. Give it a regular shape.")
    array.flags.writeable = False
    return array


def _holds_choice(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return any(map(_holds_choice, value))
    return isinstance(value, Free | Unknown)


def _checked(value: Any, name: str) -> Any:
    """`value` as nested lists of floats and of single `Unknown` numbers."""
    if isinstance(value, Free):
        raise ProblemError(
            f"{name} is Free, which only a horizon can be. Write pmp.Unknown(guess, lower, upper)."
        )
    if isinstance(value, Unknown) and np.ndim(value.guess):
        value = list(map(Unknown, value.guess, value.lower, value.upper))
    if isinstance(value, Unknown):
        if not (value.lower <= value.guess <= value.upper and value.lower < value.upper):
            raise ProblemError(
                f"{name} is {value}, which needs lower <= guess <= upper and lower < upper. "
                "Move the guess inside its bounds, or pass a number to fix it."
            )
        return value
    if not _holds_choice(value):
        return real_array(value, name).tolist()
    if isinstance(value, np.ndarray):
        return _checked(value.tolist(), name)
    return [_checked(entry, f"{name}[{i}]") for i, entry in enumerate(value)]
