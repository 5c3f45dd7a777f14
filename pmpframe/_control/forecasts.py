"""A table among the parameters, traced so that another can take its place."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from .._base.arguments import Array
from .._calculus.opaque import CORNER, ENTRY, JUMP, SEAM, Opaque, positions
from .._calculus.piecewise import spread
from .._calculus.polyline import unknowns_in
from .._calculus.recording import apply
from .._calculus.symbols import Symbol, holds_symbols
from .._calculus.table import Table
from .._calculus.tracing import IS_TRACING

_BREAKS = {"hold": JUMP, "linear": CORNER, "cubic": SEAM}


def columns_of(table: Table, room: int) -> dict[str, Array]:
    """Its knots, its values, and a cubic one's slopes. The last knot fills up the `room`."""
    knots, values = np.asarray(table.knots), table.values
    found = {"knots": knots, "values": values}
    if table.kind == "cubic":
        from scipy.interpolate import make_interp_spline

        degree = min(len(knots) - 1, 3)
        found["slopes"] = (
            make_interp_spline(knots, values, degree)(knots, 1) if degree else 0 * values
        )
    if len(knots) < room:
        found = {part: own.take(range(room), axis=0, mode="clip") for part, own in found.items()}
    return {part: own.ravel() for part, own in found.items()}


def _data(table: Table) -> list[Array]:
    return [table.values, *(table.knots if isinstance(table.knots, tuple) else [table.knots])]


class Forecast(Table):
    """Stands for the `table` that has this `name`, and for others with up to `room` knots.

    Attributes:
        is_fixed: whether the trace holds that table's own numbers after all. It does if the table
            has several axes, is asked for its data, or is read at a state, a control or a number.
    """

    def __init__(self, name: str, table: Table, room: int) -> None:
        self.name, self.room, self.table = name, room, Table(table.knots, table.values, table.kind)
        self.is_fixed = isinstance(table.knots, tuple)
        self.columns = {} if self.is_fixed else columns_of(table, room)
        self._kind, self._shape = table.kind, table.values.shape[1:]

    def fits(self, table: Any) -> bool:
        """Whether that can take its place."""
        own = self.table
        if not isinstance(table, Table) or table.kind != own.kind:
            return False
        if self.is_fixed:
            return all(map(np.array_equal, _data(table), _data(own)))
        return (
            not isinstance(table.knots, tuple)
            and len(table.values) <= self.room
            and table.values.shape[1:] == self._shape
        )

    @property
    def knots(self) -> Any:
        """See `Table`."""
        self.is_fixed = True
        return self.table.knots

    @property  # type: ignore[misc]
    def values(self) -> Array:
        """See `Table`."""
        self.is_fixed = True
        return self.table.values

    def __call__(self, *point: Any) -> Any:
        """See `Table`."""
        if len(point) != 1 or not holds_symbols(point):
            self.is_fixed |= IS_TRACING.get()
            return self.table(*point)
        return spread(self._at, self._shape, *point)

    def _at(self, u: Any) -> list[Any]:
        if self.is_fixed or not isinstance(u, Symbol) or unknowns_in(u):
            self.is_fixed = True
            return list(np.ravel(self.table(u)))
        count = apply(self._locator, u)
        first, last = apply("maximum", count - 1, 0.0), apply("minimum", count, self.room - 1.0)
        width = self.table.values[0].size

        def both(part: str, entry: int = 0, width: int = 1) -> list[Any]:
            return [apply(self._readers[part], i * width + entry) for i in (first, last)]

        if self._kind == "hold":
            return [both("values", k, width)[0] for k in range(width)]
        start, end = both("knots")
        # Outside the knots both ends are the same.
        step, found = end - start, []
        share = (u - start) / (step + (step == 0)) * (step > 0)
        for k in range(width):
            before, after = both("values", k, width)
            value = before + share * (after - before)
            if self._kind == "cubic":
                left, right = (step * own - (after - before) for own in both("slopes", k, width))
                value = value + share * (1 - share) * ((1 - share) * left - share * right)
            found.append(value)
        return found

    @functools.cached_property
    def _locator(self) -> Opaque:
        key, knots = (self.name, "knots"), self.columns["knots"]
        find = functools.partial(knots.searchsorted, side="right")
        return Opaque(_BREAKS[self._kind], key, find, formula=lambda s, u: s.locate(key, knots, u))

    @functools.cached_property
    def _readers(self) -> dict[str, Opaque]:
        def reader(key: tuple[str, str], data: Array) -> Opaque:
            def take(index: Any) -> Any:
                return data.take(positions(index), mode="clip")

            return Opaque(ENTRY, key, take, formula=lambda s, index: s.read(key, data, index))

        return {part: reader((self.name, part), own) for part, own in self.columns.items()}
