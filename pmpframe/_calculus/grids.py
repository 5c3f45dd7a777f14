"""Splines on a grid: the sum of a few entries, each times the product of one weight per axis."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base.arguments import Array
from .opaque import ENTRY, Opaque, digest, positions
from .piecewise import Pieces, reader, taylor
from .recording import apply
from .symbols import Symbol, holds_symbols


class Axis(Pieces):
    """The polynomials are the weights of some entries in a row, from each piece's `first` on."""

    def __init__(
        self, breaks: Array, origins: Array, terms: Array, first: Array, jumps: bool
    ) -> None:
        super().__init__(breaks, origins, terms, jumps)
        self.first = first

    @functools.cached_property
    def _derived(self) -> Array:
        """The terms (n + 1, 3 k, degree + 1) of the weights, then of their two derivatives."""
        lowering = np.diag(np.arange(1.0, self.terms.shape[2]), -1)
        return np.hstack([self.terms, self.terms @ lowering, self.terms @ lowering @ lowering])

    def weights(self, piece: Array, u: Array, orders: int) -> Array:
        """Shape (n, orders, k), for one order of derivative or for three."""
        terms = self.terms if orders == 1 else self._derived
        powers = (u - self.origins.take(piece))[:, None] ** np.arange(terms.shape[2])
        return np.matvec(terms.take(piece, axis=0), powers).reshape(
            len(u), orders, self.terms.shape[1]
        )


def held_axis(breaks: Array) -> Axis:
    """Entry i holds from break i − 1 until break i."""
    count = len(breaks) + 1
    return Axis(breaks, np.zeros(count), np.ones((count, 1, 1)), np.arange(count), jumps=True)


def spline_axis(knots: Array, degree: int, clamped: bool) -> Axis:
    """The B-splines on these padded knots. Beyond their range they are `clamped`, or go on."""
    breaks, count = np.unique(knots[degree : len(knots) - degree]), degree + 1
    first = knots.searchsorted(breaks[:-1], side="right") - count
    if degree == 1:
        terms = np.zeros((len(first), 2, 2))
        terms[:, 0, 0], terms[:, :, 1] = 1.0, np.outer(1 / np.diff(breaks), [-1, 1])
    else:
        from scipy.interpolate import BSpline

        # Of every `count` splines in a row, one acts on each piece.
        combs = np.eye(count)[np.arange(len(knots) - count) % count]
        terms = taylor(BSpline(knots, combs, degree), breaks, degree)
        terms = terms[np.arange(len(first))[:, None], (first[:, None] + np.arange(count)) % count]
    jumps = bool((np.diff(first) > degree).any())
    if not clamped:
        return Axis(breaks[1:-1], breaks[:-1], terms, first, jumps)
    padded = np.pad(terms, ((1, 1), (0, 0), (0, 0)))
    padded[0, :, 0] = terms[0, :, 0]
    padded[-1, :, 0] = terms[-1] @ np.diff(breaks[-2:]) ** np.arange(count)
    return Axis(breaks, np.append(breaks[0], breaks), padded, np.pad(first, 1, "edge"), jumps)


def linear_axis(knots: Array, clamped: bool) -> Axis:
    """Straight lines between these knots, or a level if there is only one."""
    if len(knots) == 1:
        return held_axis(knots[1:])
    return spline_axis(np.pad(knots, 1, mode="edge"), 1, clamped)


class Grid:
    """The `entries` may hold symbols. Their further axes are flattened into k values."""

    def __init__(self, axes: Sequence[Axis], entries: Array) -> None:
        self._axes, shape = axes, entries.shape[: len(axes)]
        self._strides = [math.prod(shape[i + 1 :]) for i in range(len(shape))]
        self._columns = entries.reshape(math.prod(shape), -1).T
        self._numbers = not holds_symbols(entries)
        widths = [axis.terms.shape[1] for axis in axes]
        self._shifts = np.indices(widths).reshape(len(axes), -1).T @ self._strides
        firsts = 3 ** np.arange(len(axes))[::-1]
        self._in_jet = np.concatenate([[0], firsts, (firsts[:, None] + firsts).ravel()])

    def __call__(self, *point: Any) -> list[Any]:
        """The k values."""
        pieces = [axis.locate(u) for axis, u in zip(self._axes, point, strict=True)]
        if not self._numbers or len(self._shifts) == 1:
            return self._spelled_out(point, pieces)
        if any(isinstance(u, Symbol) for u in point):
            return [apply(each, *point, *pieces) for each in self._operations]
        return [self._value(column, *point, *pieces) for column in self._columns]

    @functools.cached_property
    def _readers(self) -> tuple[list[Callable[..., Any]], list[Callable[..., Any]]]:
        return [reader(axis.first) for axis in self._axes], list(map(reader, self._columns))

    def _spelled_out(self, point: Sequence[Any], pieces: list[Any]) -> list[Any]:
        firsts, columns = self._readers
        corner = sum(map(operator.mul, self._strides, map(operator.call, firsts, pieces)))
        weights = [1.0]
        for axis, piece, u in zip(self._axes, pieces, point, strict=True):
            own = axis.on(piece, u) if axis.terms.shape[1] > 1 else [1.0]
            weights = [w * each for w in weights for each in own]
        pairs = list(zip(weights, self._shifts.tolist(), strict=True))
        return [sum(w * read(corner, by) for w, by in pairs) for read in columns]

    @functools.cached_property
    def _operations(self) -> list[Opaque]:
        """Each takes the point, and then its pieces."""
        shape = tuple(digest(part) for axis in self._axes for part in (axis.origins, axis.terms))
        return [
            Opaque(
                ENTRY,
                (shape, digest(column)),
                functools.partial(self._value, column),
                functools.partial(self._jet, column),
                len(self._axes),
                formula=functools.partial(self._formula, k),
            )
            for k, column in enumerate(np.array(self._columns, dtype=float))
        ]

    def _formula(self, k: int, store: Any, *operands: Any) -> Any:
        count = len(self._axes)
        return self._spelled_out(operands[:count], list(operands[count:]))[k]

    def _value(self, column: Array, *operands: Any) -> Any:
        return self._contracted(column, operands, 1)[0]

    def _jet(self, column: Array, *operands: Any) -> Array:
        return self._contracted(column, operands, 3)[self._in_jet]

    def _contracted(self, column: Array, operands: Sequence[Any], orders: int) -> Array:
        """The derivatives of these many orders in each axis, along the first axis of the result."""
        arrays, count = np.broadcast_arrays(*operands), len(self._axes)
        corner, weights = 0, []
        for i, axis in enumerate(self._axes):
            piece = positions(arrays[count + i].ravel())
            corner = corner + self._strides[i] * axis.first[piece]
            weights.append(axis.weights(piece, arrays[i].ravel(), orders))
        found = column[np.add.outer(corner, self._shifts)]
        for own in weights:  # Each turns the leading axis of entries into a trailing one of orders.
            rest = found.shape[1] // own.shape[2]
            found = found.reshape(len(own), own.shape[2], rest).mT @ own.mT
            found = found.reshape(len(own), rest * orders)
        return found.T.reshape(orders**count, *arrays[0].shape)
