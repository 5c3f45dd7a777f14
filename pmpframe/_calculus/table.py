"""Data as a function that a model can call."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arguments import Array, refuse_dates_and_masks
from .._base.columns import rising_knots, table_values
from .._base.errors import ProblemError
from .grids import Grid, held_axis, linear_axis, spline_axis
from .piecewise import pieces, spread, taylor
from .polyline import Polyline
from .refusal import Untraceable
from .symbols import holds_symbols, numeric, objects, wrap

_KINDS = ("linear", "hold", "cubic")


class Table:
    """Values at knots, as a function: `price = Table(hours, prices, "hold")`, then `price(t)`.

    Beyond the first and the last knot it keeps the value that it has there. It copies its data.
    To change them between solves, assign to `values`, or pass another table as a parameter.

    Args:
        knots: rising numbers (n,), or for a grid a tuple with those of each axis.
        values: shape (n,), or that of the grid. Further axes make each value an array.
        kind: "linear" draws straight lines. "hold" keeps each value from its knot until the next.
            "cubic" is the not-a-knot spline, of a lower degree on an axis with under four knots.
    """

    def __init__(self, knots: Any, values: Any, kind: str = "linear") -> None:
        if not isinstance(kind, str) or kind not in _KINDS:
            raise ProblemError(f"A Table's kind must be one of {_KINDS}, but is {kind!r}.")
        self._kind, knots = kind, numeric(knots)
        self._is_grid = isinstance(knots, tuple | list) and len(knots) > 0 and np.ndim(knots[0]) > 0
        if holds_symbols(knots):
            raise Untraceable("give a Table fixed knots, and shift or scale its argument instead")
        named = enumerate(knots) if self._is_grid else [(None, knots)]
        self._axes = tuple(rising_knots(numeric(own), axis) for axis, own in named)
        self.values = values

    @property
    def knots(self) -> Array | tuple[Array, ...]:
        """As they were given, in read-only arrays of floats."""
        return self._axes if self._is_grid else self._axes[0]

    @property
    def kind(self) -> str:
        """How it fills the gaps between the knots."""
        return self._kind

    @property
    def values(self) -> Array:
        """A read-only array. Assign new values to replace them all."""
        return self._values

    @values.setter
    def values(self, values: Any) -> None:
        if holds_symbols(values):  # They are parameters, and have been checked as numbers.
            self._values = wrap(objects(values))
        else:
            self._values = table_values(numeric(values), tuple(map(len, self._axes)))
        self._function: Callable[..., list[Any]] | None = None

    def __call__(self, *point: Any) -> Any:
        """The value at one number for each axis, or at arrays of them that broadcast together."""
        if len(point) != len(self._axes):
            raise ProblemError(
                f"This Table takes one argument for each of its {len(self._axes)} axes, but was "
                f"given {len(point)}."
            )
        shape, function = self._values.shape[len(point) :], self._function or self._built()
        self._function = function
        if holds_symbols(point) or self._values.dtype == object:
            return spread(function, shape, *point)
        if not shape and all(isinstance(u, float) and math.isfinite(u) for u in point):
            return np.float64(function(*point)[0])
        refuse_dates_and_masks(point, "A Table's argument")
        arrays = np.broadcast_arrays(*(np.asarray(u, dtype=float) for u in point))
        # Clipped, so that an infinite argument gives the last value too.
        inside = [u.clip(own[0], own[-1]) for u, own in zip(arrays, self._axes, strict=True)]
        found = np.stack(function(*inside), axis=-1) + 0 * np.asarray(sum(inside))[..., None]
        return found.reshape(arrays[0].shape + shape)[()]

    def _built(self) -> Callable[..., list[Any]]:
        axes, values = self._axes, self._values
        if self._kind == "hold":
            return Grid([held_axis(own[1:]) for own in axes], values)
        if self._kind == "linear" and len(axes) == 1:
            return Polyline(axes[0], values.reshape(len(values), -1))
        if self._kind == "linear":
            return Grid([linear_axis(own, clamped=True) for own in axes], values)
        return _cubic(axes, values)

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self.knots, self._values, self._kind)

    def __repr__(self) -> str:
        ranges = " × ".join(f"{len(own)} in [{own[0]:g}, {own[-1]:g}]" for own in self._axes)
        return f"<{self._kind} Table with knots: {ranges}>"


def _cubic(axes: tuple[Array, ...], values: Array) -> Callable[..., list[Any]]:
    from scipy.interpolate import make_interp_spline

    bases, symbolic = [], values.dtype == object
    for i, knots in enumerate(axes):
        degree, front = min(len(knots) - 1, 3), np.moveaxis(values, i, 0)
        if not degree:
            bases.append(held_axis(knots[1:]))
            continue
        rows = front.reshape(len(knots), -1)
        spline = make_interp_spline(knots, np.eye(len(knots)) if symbolic else rows, degree)
        if len(axes) == 1 and not symbolic:
            return pieces(knots, taylor(spline, knots, degree), (rows[0], rows[-1]))
        weights = spline.c @ rows if symbolic else spline.c
        values = np.moveaxis(weights.reshape(front.shape), 0, i)
        bases.append(spline_axis(spline.t, degree, clamped=True))
    return Grid(bases, values)
