"""A problem's parameters as the flat vector that the library's controller takes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.arguments import Array
from .._calculus.store import Store
from .._reduction.layout import parameter_labels
from .._reduction.reduction import Reduction
from .._statement.unknowns import has_unknown
from .forecasts import Forecast, columns_of


class Entry(NamedTuple):
    """So many numbers from the place `first` on: a parameter's, or a `part` of a forecast."""

    name: str
    part: str
    first: int
    size: int


class Parameters:
    """Those of a `reduction` that recedes, whose tables are these `forecasts`.

    Attributes:
        entries: in the order of the problem's `parameters`.
        fixed: the names of those that the trace has taken in, or that the solver chooses.
        places: each number's in the `store`; `rises` is as in a `pmp_controller`.
        first: the numbers that they have now.
    """

    def __init__(self, reduction: Reduction, forecasts: Mapping[str, Forecast], store: Store):
        self.forecasts, self._stated = forecasts, reduction.problem.parameters
        constants = {label: i for i, label in enumerate(reduction.layouts[0].constants)}
        self.entries: list[Entry] = []
        self.fixed: list[str] = []
        places: list[int] = []
        for name, value in self._stated.items():
            parts: dict[str, Any] = {}
            if name not in forecasts and not has_unknown(value):
                parts[""] = [constants[label] for label in parameter_labels(name, value)]
            elif name in forecasts and not forecasts[name].is_fixed:
                parts = _columns(forecasts[name], store)
            self.fixed += [name] * (not parts)
            for part, own in parts.items():
                self.entries.append(Entry(name, part, len(places), len(own)))
                places += own
        self.places, self.rises = np.array(places, dtype=int), np.zeros(len(places), dtype=bool)
        for _, part, first, size in self.entries:
            self.rises[first + 1 : first + size] = part == "knots"
        self.first = store.numbers[self.places]

    def updated(self, numbers: Array, given: Mapping[str, Any]) -> Array | None:
        """A copy of `numbers` with those `given`. None if the trace does not serve for them."""
        found, columns = numbers.copy(), {}
        for name, value in given.items():
            if own := self.forecasts.get(name):
                if not own.fits(value):
                    return None
                columns[name] = {} if own.is_fixed else columns_of(value, own.room)
            elif name in self.fixed:
                if value is not self._stated[name]:
                    return None
            elif (
                type(value) is np.ndarray
                and value.dtype == float
                and value.shape == self._stated[name].shape
            ):
                columns[name] = {"": value.ravel()}
            else:
                return None
        for name, part, first, size in self.entries:
            if name in columns:
                found[first : first + size] = columns[name][part]
        return found


class Values:
    """The numbers of some `parameters`, which follow a mapping that at first is `seen`."""

    def __init__(self, parameters: Parameters, seen: Mapping[str, Any]) -> None:
        self.parameters = parameters
        self._note(parameters.first, seen)

    def _note(self, numbers: Array, seen: Mapping[str, Any]) -> None:
        self._numbers, self._seen = numbers, seen
        # A table's values may be assigned to, with no new table.
        self._tables = [(name, seen[name].values) for name in self.parameters.forecasts]

    def numbers(self, now: Mapping[str, Any]) -> Array | None:
        """Those for the mapping as it is `now`. None if the trace does not serve for it."""
        seen = self._seen
        changed = {name: now[name] for name, was in self._tables if seen[name].values is not was}
        if now is not seen:
            changed |= {name: own for name, own in now.items() if own is not seen[name]}
        if changed:
            if (numbers := self.parameters.updated(self._numbers, changed)) is None:
                return None
            self._note(numbers, now)
        return self._numbers


def _columns(forecast: Forecast, store: Store) -> dict[str, list[int]]:
    """The places of each part's entries. None has any if the trace has dropped the forecast."""
    firsts = {part: store.places.get((forecast.name, part)) for part in forecast.columns}
    if None in firsts.values():
        forecast.is_fixed = True
        return {}
    return {
        part: list(range(first + 1, first + 1 + len(forecast.columns[part])))
        for part, first in firsts.items()
        if first is not None
    }
