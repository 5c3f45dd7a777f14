"""Piecewise polynomials of numbers or symbols, at a cost that hardly grows with their size.

One operation finds the piece, and others read its coefficients. The rest is plain arithmetic.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arguments import Array
from .opaque import CORNER, ENTRY, JUMP, PICK, SEAM, Opaque, digest, kind_of, positions
from .recording import apply
from .symbols import Symbol, holds_symbols, objects, wrap

# Pieces meet if they are within this share of the largest value.
_MEETING = 1e-12
_WHOLE = Opaque(ENTRY, "whole", positions, formula=lambda store, index: apply("floor", index + 0.5))


def _on(operation: Opaque, u: Any) -> Any:
    return apply(operation, u) if isinstance(u, Symbol) else operation.function(u)


def _whole(index: Any) -> Any:
    """`index` as NumPy's integers, unless it is known to be that."""
    if isinstance(index, Symbol):
        name = index.recorder.nodes[index.index][0]
        known = name == _WHOLE or kind_of(name) in (CORNER, SEAM)
    else:
        known = isinstance(index, np.intp)
    return index if known else _on(_WHOLE, index)


def locator(breaks: Array, kind: str = JUMP) -> Callable[[Any], Any]:
    """u ↦ how many of the sorted `breaks` are at most u. `kind` is that of `Opaque`."""
    find = functools.partial(breaks.searchsorted, side="right")
    key = digest(breaks)

    def formula(store: Any, u: Any) -> Any:
        return store.locate(key, breaks, u)

    return functools.partial(_on, Opaque(kind, key, find, formula=formula, breaks=breaks))


def reader(data: Array) -> Callable[..., Any]:
    """(i, shift) ↦ entry i + shift of a flat array of numbers or symbols. The shift is a number."""
    if holds_symbols(data):
        return functools.partial(_picked, list(data))
    data = np.array(data, dtype=float)
    key, has_gaps = digest(data), bool(np.isnan(data).any())

    @functools.cache
    def operation(shift: int) -> Opaque:
        take = functools.partial(data[shift:].take, mode="clip")

        def formula(store: Any, index: Any) -> Any:
            return store.read(key, data, index + shift)

        return Opaque(ENTRY, (key, shift), take, has_gaps=has_gaps, formula=formula)

    return lambda index, shift=0: _on(operation(shift), _whole(index))


def _picked(values: list[Any], index: Any, shift: int = 0) -> Any:
    values = values[shift:]
    if not isinstance(index, Symbol):
        return values[int(index)]
    recorder = index.recorder
    if min(recorder.reads(values), default=np.inf) > recorder.setting.variables:
        return apply(PICK, index, *values)
    # Each of these values needs derivatives of its own.
    return sum(apply("where", index == i, value, 0.0) for i, value in enumerate(values))


class Pieces:
    """Polynomials in u − origin on the stretches that n `breaks` make, the outer two included.

    `origins` has the shape (n + 1,). `terms` (n + 1, k, degree + 1) holds the coefficients of k
    polynomials on each stretch, the lowest power first.
    """

    def __init__(self, breaks: Array, origins: Array, terms: Array, jumps: bool) -> None:
        kind = JUMP if jumps else CORNER if terms.shape[2] <= 2 else SEAM
        self.locate, self._origin = locator(breaks, kind), reader(origins)
        self.origins, self.terms = origins, terms

    @functools.cached_property
    def _readers(self) -> list[list[Callable[..., Any]]]:
        return [list(map(reader, own)) for own in self.terms.transpose(1, 2, 0)]

    def __call__(self, u: Any) -> list[Any]:
        """The k values."""
        return self.on(self.locate(u), u)

    def on(self, piece: Any, u: Any) -> list[Any]:
        """The k values, if u is known to lie on this piece."""
        step = u - self._origin(piece) if self.terms.shape[2] > 1 else 0.0
        if isinstance(u, Symbol):
            return [_horner([read(piece) for read in own], step) for own in self._readers]
        return list(_horner(list(self.terms.T[:, :, piece]), step))


def _horner(terms: list[Any], step: Any) -> Any:
    return functools.reduce(lambda total, term: total * step + term, terms[::-1])


def pieces(knots: Array, terms: Array, outside: tuple[Any, Any] | None) -> Pieces:
    """`terms` (n − 1, k, degree + 1) between n `knots`, each in powers of u − its first knot.

    `outside` are the values (k,) before and after them. Without it the outer pieces go on.
    """
    ends = np.einsum("ikp,ip->ik", terms, np.diff(knots)[:, None] ** np.arange(terms.shape[2]))
    if outside is None:
        return Pieces(knots[1:-1], knots[:-1], terms, _apart(ends[:-1], terms[1:, :, 0]))
    padded = np.pad(terms, ((1, 1), (0, 0), (0, 0)))
    padded[0, :, 0], padded[-1, :, 0] = outside
    jumps = _apart(np.vstack([padded[:1, :, 0], ends]), padded[1:, :, 0])
    # The last knot belongs to the last piece, which matters only if the value changes there.
    last = (
        knots[-1] if not (jumps or np.isnan(padded[-1]).any()) else np.nextafter(knots[-1], np.inf)
    )
    return Pieces(np.append(knots[:-1], last), np.append(knots[0], knots), padded, jumps)


def _apart(before: Array, after: Array) -> bool:
    size = np.nanmax(np.abs(after), initial=0.0)
    return bool((np.abs(after - before) > _MEETING * size).any())


def lines(knots: Array, values: Array) -> Array:
    """The terms of the straight lines through `values` (n, k). A repeated knot is a jump."""
    steps = np.diff(knots)[:, None]
    slopes = np.diff(values, axis=0) / np.where(steps > 0, steps, np.inf)
    return np.stack([values[:-1], slopes], axis=2)


def taylor(spline: Callable[[Array, int], Array], knots: Array, degree: int) -> Array:
    """The terms of a `spline(u, order of the derivative)` with these distinct knots."""
    each = [spline(knots[:-1], p) / math.factorial(p) for p in range(degree + 1)]
    return np.stack([np.reshape(own, (len(knots) - 1, -1)) for own in each], axis=2)


def spread(function: Callable[..., list[Any]], shape: tuple[int, ...], *point: Any) -> Any:
    """`function`'s values in this shape, at each entry of arrays that broadcast together."""
    arrays = np.broadcast_arrays(*map(objects, point))
    found = [function(*one) for one in zip(*(array.flat for array in arrays), strict=True)]
    return wrap(np.array(found, dtype=object).reshape(arrays[0].shape + shape))[()]
