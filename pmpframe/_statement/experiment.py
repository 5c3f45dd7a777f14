"""One measured run of a plant, as the user states it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array, real_array
from .._base.columns import data_rows, time_column
from .._base.errors import ProblemError
from .parts import as_initial_state, as_parameters
from .sampled import MAX_TIMES, round_off


@attrs.frozen(init=False, eq=False, repr=False)
class Experiment:
    """Data for `fit`. Arrays, lists and pandas objects all serve.

    Attributes:
        times: shape (n,), in any order. They may repeat.
        values: a row for each time and a column for each output, with NaN for a gap. One output
            may be a flat list.
        initial_state: d numbers, of which any may be `Unknown`.
        sigma: the standard deviation of the values: one number, one for each column, or one for
            each value. It is kept shaped as `values`. None if it is not known.
        parameters: this run's own, as in `Problem`. They replace any of the fit's of that name.
        control: t ↦ a, such as a `Table`; or None.
        start_time: when the state is `initial_state`.
        names: the columns' labels, if the values had any.
    """

    times: Array
    values: Array
    initial_state: Array
    sigma: Array | None
    parameters: dict[str, Any]
    control: Callable[[Any], Any] | None
    start_time: float
    names: tuple[str, ...] | None

    def __init__(
        self,
        times: Any,
        values: Any,
        initial_state: Any,
        sigma: Any = None,
        parameters: Any = None,
        control: Callable[[Any], Any] | None = None,
        start_time: float = 0.0,
    ) -> None:
        own = time_column(times, "The experiment's times")
        rows = data_rows(values, "The experiment's values", len(own), None)
        if rows.ndim > 2 or np.isnan(rows).all() or len(own) > MAX_TIMES:
            raise ProblemError(
                f"The experiment's values have the shape {rows.shape}, with "
                f"{np.isfinite(rows).sum():,} numbers. Give from 1 to {MAX_TIMES:,} rows, with a "
                "column for each output."
            )
        if not (control is None or callable(control)):
            raise ProblemError(
                "The experiment's control must be a function of t. For data, write "
                'pmp.Table(times, controls, "hold"), and for a constant, lambda t: 1.0.'
            )
        labels = getattr(values, "columns", [getattr(values, "name", None)])
        self.__attrs_init__(
            own,
            rows,
            as_initial_state(initial_state),
            sigma if sigma is None else _deviations(sigma, rows),
            as_parameters(parameters),
            control,
            _start(start_time, own),
            tuple(map(str, labels)) if all(isinstance(each, str) for each in labels) else None,
        )

    def __repr__(self) -> str:
        return (
            f"<Experiment with {np.isfinite(self.values).sum()} values at {len(self.times)} times>"
        )


def _start(start_time: Any, times: Array) -> float:
    start = real_array(start_time, "The experiment's start_time")
    if start.size != 1:
        raise ProblemError(f"The experiment's start_time must be one number, but is {start}.")
    first, span = start.item(), times.max() - start.item()
    for row in np.flatnonzero(times < first - round_off(first, max(span, 0.0)))[:1]:
        raise ProblemError(
            f"The experiment's times have {times[row]:.15g} in row {row}, before start_time = "
            f"{first:.15g}. Drop that row, or lower start_time."
        )
    if not span > 0:
        raise ProblemError(
            f"The experiment has no time after start_time = {first:.15g}. Lower that."
        )
    return float(first)


def _deviations(sigma: Any, values: Array) -> Array:
    name, table = "The experiment's sigmas", values.reshape(len(values), -1)
    found = data_rows(sigma, name, (*np.asarray(sigma, dtype=object).shape, 1)[0], None)
    if found.ndim == 1 and len(found) not in (1, table.shape[1]):
        found = found[:, None]  # It has one for each row.
    if found.ndim > 2 or any(
        n not in (1, m) for n, m in zip(found.shape[::-1], table.shape[::-1], strict=False)
    ):
        raise ProblemError(
            f"{name} have the shape {np.shape(sigma)}, for values of the shape {values.shape}. "
            "Give one number, one for each column, or one for each value."
        )
    found = np.broadcast_to(found, table.shape)
    for row, column in np.argwhere(~(found > 0) & np.isfinite(table))[:1]:
        raise ProblemError(
            f"{name} have {found[row, column]:g} in row {row}. Give a positive one, or make that "
            "value NaN."
        )
    return found.reshape(values.shape)
