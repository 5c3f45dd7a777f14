"""Turn what users pass into numbers, or say which argument is wrong."""

import datetime
import numbers
import reprlib
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .errors import ProblemError

Array: TypeAlias = NDArray[Any]

SPLIT_COMPLEX = (
    "Split a complex state z of n entries into its real and imaginary parts: start from "
    "np.concatenate([z0.real, z0.imag]), form z = x[:n] + 1j * x[n:] in each function, and return "
    "np.concatenate([dz.real, dz.imag])."
)


DATES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
CONVERT_DATES = "the model's unit of time, as in (dates - dates[0]) / np.timedelta64(1, 'h')."
_PLAIN = frozenset((float, int, np.float64))


def refuse_dates_and_masks(value: Any, name: str) -> None:
    """Raise `ProblemError` for what NumPy would read as a count of ticks, or as a fill value."""
    if type(value) in _PLAIN:
        return
    if isinstance(value, list | tuple):
        for entry in () if _PLAIN.issuperset(map(type, value)) else value:
            refuse_dates_and_masks(entry, name)
    elif hasattr(value, "_mask") and np.ma.is_masked(value):
        raise ProblemError(f"{name} has a masked entry. Fill it, as .filled() does, or drop it.")
    elif isinstance(value, DATES) or (kind := _kind(value)) in ("m", "M"):
        raise ProblemError(
            f"{name} holds a date or a duration: {reprlib.repr(value)}. Convert it to a number in "
            + CONVERT_DATES
        )
    elif kind == "O" and np.ndim(value):
        refuse_dates_and_masks(np.asarray(value).tolist(), name)


def _kind(value: Any) -> str:
    """The letter for the type of an array's entries, or of a data frame's; else none."""
    if hasattr(value, "columns"):
        value = np.asarray(value)
    return str(getattr(getattr(value, "dtype", None), "kind", ""))


def real_array(value: Any, name: str, *, infinite: bool = False) -> Array:
    """Return a read-only float copy of `value`. NaN is refused, and so is ±inf unless allowed."""
    refuse_dates_and_masks(value, name)
    try:
        if value is None or np.asarray(value).dtype.kind in "USc":
            raise TypeError
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ProblemError(f"{name} must be real numbers, but is {reprlib.repr(value)}.") from None
    if np.isnan(array).any() or not (infinite or np.isfinite(array).all()):
        fault = "NaN" if infinite else "NaN or infinity"
        raise ProblemError(f"{name} holds {fault}: {reprlib.repr(value)}. Give ordinary numbers.")
    array.flags.writeable = False
    return array


def real_vector(value: Any, name: str, *, infinite: bool = False) -> Array:
    """Return `value` with shape (k,). A scalar, a row and a column are all accepted."""
    array = real_array(value, name, infinite=infinite)
    if array.size == 0 or np.squeeze(array).ndim > 1:
        raise ProblemError(
            f"{name} must be a flat list of at least one number, but has shape {array.shape}."
        )
    return array.reshape(-1)


def positive(value: Any, name: str, *, zero: bool = False, infinite: bool = False) -> float:
    """Return `value` as a positive float, or raise `ProblemError` naming the argument."""
    if isinstance(value, float) and 0 < value < np.inf:
        return float(value)
    array = real_array(value, name, infinite=infinite)
    if array.size != 1 or array.item() < 0 or (array.item() == 0 and not zero):
        wanted = "zero or a positive number" if zero else "a positive number"
        raise ProblemError(f"{name} must be {wanted}, but is {reprlib.repr(value)}.")
    return float(array.item())


def count(value: Any, name: str, least: int = 1, most: int = 10**9) -> int:
    """Return `value` as a whole number in [least, most], or raise `ProblemError`."""
    refuse_dates_and_masks(value, name)  # NumPy's durations count as whole numbers.
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise ProblemError(
            f"{name} must be a whole number from {least} to {most:,}, but is {reprlib.repr(value)}."
        )
    return int(value)


def times_within(t: Any, start: float, end: float, margin: float) -> Array:
    """Return `t` as times in [start, end], or raise `ProblemError` if over `margin` outside."""
    times = real_array(t, "t")
    if times.size and not start - margin <= times.min() <= times.max() <= end + margin:
        raise ProblemError(
            f"t must lie in [{start:g}, {end:g}], but reaches {times.min():g} to {times.max():g}."
        )
    return np.clip(times, start, end)
