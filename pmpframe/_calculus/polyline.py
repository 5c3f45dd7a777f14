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
        if holds_symbols(knots) or (_is_steered(u) and len(knots) <= _FEW + 1 and self._rises):
            return [_spelled_out(u, knots, column) for column in self._values.T]
        return self._look_up(u)

    @property
    def _rises(self) -> bool:
        return bool((np.diff(self._knots) > 0).all())


def _is_steered(u: Any) -> bool:
    """Whether it depends on a state or a control."""
    if not isinstance(u, Symbol):
        return False
    _, variables, clock = u.recorder.setting
    return any(i < variables and i not in clock for i in u.recorder.reads([u]))


def _spelled_out(u: Any, knots: Array, values: Array) -> Any:
    u = apply("minimum", apply("maximum", u, knots[0]), knots[-1])
    slopes = np.diff(values) / np.diff(knots)
    total = values[0] + slopes[0] * (u - knots[0])
    for knot, bend in zip(knots[1:-1], np.diff(slopes), strict=True):
        total = total + bend * apply("maximum", u - knot, 0.0)
    return total
