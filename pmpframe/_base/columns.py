"""Check columns of users' data, and name the row that is wrong."""

import reprlib
from typing import Any

import numpy as np

from .arguments import CONVERT_DATES, DATES, Array
from .errors import ProblemError


def rising_knots(knots: Any, axis: int | None) -> Array:
    """Read-only floats (n,), for a table's only axis or for this one of its grid."""
    name = "A Table's knots" + ("" if axis is None else f" on axis {axis}")
    found = _numbers(knots, name, "Drop that row")
    if found.ndim != 1 or not found.size:
        raise ProblemError(
            f"{name} must be a flat list of numbers, but have the shape {found.shape}. For a grid, "
            "give a tuple with the knots of each axis."
        )
    for row in np.flatnonzero(np.diff(found) <= 0)[:1] + 1:
        before, own = found[row - 1 : row + 1].tolist()
        if before == own:
            raise ProblemError(
                f"{name} repeat {own:.15g} in row {row}. Drop or average the repeated rows. For "
                'jumps, use kind="hold".'
            )
        raise ProblemError(
            f"{name} must rise, but row {row} has {own:.15g} after {before:.15g}. Sort the rows by "
            "their knots."
        )
    return found


def table_values(values: Any, grid: tuple[int, ...]) -> Array:
    """Read-only floats whose first axes are those of the `grid`."""
    found = _numbers(
        values, "A Table's values", "Fill it, as pandas' interpolate() does, or drop it"
    )
    if found.shape[: len(grid)] != grid or not found.size:
        raise ProblemError(
            f"A Table's values have the shape {found.shape}, but its knots need {grid}. Give one "
            "value for each knot, with the axes in the knots' order."
        )
    return found


def time_column(times: Any, name: str) -> Array:
    """Read-only floats (n,), in any order."""
    found = _numbers(times, name, "Drop that row")
    if not found.size or found.size != max(found.shape, default=1):
        raise ProblemError(
            f"{name} must be a flat list of at least one number, but have the shape {found.shape}."
        )
    return found.reshape(-1)


def data_rows(data: Any, name: str, count: int, for_gap: str | None) -> Array:
    """Read-only floats with `count` rows. With no remedy `for_gap`, they may hold NaN."""
    found = np.atleast_1d(_numbers(data, name, for_gap))
    if len(found) != count or not found.size:
        turned = " Transpose them." if found.ndim == 2 and found.shape[1] == count else ""
        first = min(len(found), count)
        raise ProblemError(
            f"{name} have the shape {found.shape} for {count} times, so row {first} has no "
            f"{'time' if first == count else 'values'}. Give one row for each time.{turned}"
        )
    return found


def _numbers(data: Any, name: str, for_gap: str | None) -> Array:
    try:
        array = np.asarray(data)
    except ValueError:
        sizes = [np.size(np.asarray(row, dtype=object)) for row in data]
        row = next((i for i, size in enumerate(sizes) if size != sizes[0]), 0)
        raise ProblemError(
            f"{name} have rows of different lengths: row {row} has {sizes[row]} entries, and row 0 "
            f"has {sizes[0]}. Make them equal."
        ) from None
    if np.ma.is_masked(data):
        array = np.where(np.ma.getmaskarray(data), np.nan, array)
    if array.dtype.kind not in "biuf":
        entries = array if array.dtype.kind in "mM" else np.asarray(data, dtype=object)
        array = _converted(entries, name)
    found = np.array(array, dtype=float)
    rows = np.atleast_1d(found)
    for place in np.argwhere(~np.isfinite(rows) if for_gap else np.isinf(rows))[:1]:
        what = "a gap (NaN)" if np.isnan(rows[tuple(place)]) else "an infinity"
        raise ProblemError(f"{name} have {what} in {_row(place)}. {for_gap or 'Make it NaN'}.")
    found.flags.writeable = False
    return found


def _converted(entries: Array, name: str) -> Array:
    found, texts = np.full(entries.shape, np.nan), []
    for place, entry in np.ndenumerate(entries):
        if isinstance(entry, DATES) or type(entry).__name__ == "Period":
            raise ProblemError(
                f"{name} hold a date or a duration in {_row(place)}: {entry}. Convert them to "
                + CONVERT_DATES
            )
        try:
            gap = entry is None or type(entry).__name__ == "NAType"
            found[place] = np.nan if gap else float(entry)
        except (TypeError, ValueError):
            raise _no_number(name, place, entry) from None
        texts += [place] * isinstance(entry, str | bytes)
    if texts:  # One bad cell makes text of a whole column, so only now is the first to blame.
        raise _no_number(name, texts[0], entries[texts[0]])
    return found


def _no_number(name: str, place: Any, entry: Any) -> ProblemError:
    what = "text" if isinstance(entry, str | bytes) else "something other than a real number"
    return ProblemError(
        f"{name} hold {what} in {_row(place)}: {reprlib.repr(entry)}. Convert them to numbers, as "
        "pandas.to_numeric does; dates need the time since the first, in the model's unit."
    )


def _row(place: Any) -> str:
    first, *rest = map(int, place if len(place) else [0])
    return f"row {first}" + (f", at {[first, *rest]}" if rest else "")
