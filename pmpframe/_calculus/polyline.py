"""Straight lines between knots, as np.interp and a linear `Table` draw them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arguments import Array
from .grids import Grid, linear_axis
from .piecewise import lines, pieces
from .recording import apply
from .symbols import Symbol, holds_symbols

# With up to so many pieces, the corners in a state or a control are spelled out as kinks, since an
# optimum likes to sit on one and only those can be lifted.
_FEW = 20


class Polyline:
    """Through `values` (n, k) at `knots` (n,), level beyond them. Either may hold symbols."""

    def __init__(self, knots: Array, values: Array) -> None:
        self._knots, self._values = knots, values

    @cached_property
    def _look_up(self) -> Callable[[Any], list[Any]]:
        knots, values = self._knots, self._values
        if holds_symbols(values):
            return Grid([linear_axis(knots, clamped=True)], values)
        return pieces(knots, lines(knots, values), (values[0], values[-1]))

    def __call__(self, u: Any) -> list[Any]:
        """The k values."""
        knots = self._knots
        if len(knots) == 1:
            return [value + 0 * u for value in self._values[0]]
        if holds_symbols(knots) or (len(knots) <= _FEW + 1 and self._rises and unknowns_in(u)):
            return [_spelled_out(u, knots, column) for column in self._values.T]
        return self._look_up(u)

    @property
    def _rises(self) -> bool:
        return bool((np.diff(self._knots) > 0).all())


def unknowns_in(u: Any) -> list[int]:
    """The states and controls that it depends on."""
    if not isinstance(u, Symbol):
        return []
    variables, clock = u.recorder.setting.variables, u.recorder.setting.clock
    return [i for i in u.recorder.reads([u]) if i < variables and i not in clock]


def _spelled_out(u: Any, knots: Array, values: Array) -> Any:
    """A sum of hinges, of which the convex ones can be lifted."""
    slopes = np.diff(values) / np.diff(knots)
    if len(slopes) == 1 and any(i >= u.recorder.setting.states for i in unknowns_in(u)):
        # This is a clipped control, which may become a bound.
        clipped = apply("minimum", apply("maximum", u, knots[0]), knots[1])
        return values[0] + slopes[0] * (clipped - knots[0])
    bends, total = np.diff(np.concatenate([[0.0], slopes, [0.0]])), values[0]
    for knot, bend in zip(knots, bends, strict=True):
        total = total + bend * apply("maximum", u - knot, 0.0)
    return total
