"""Operations that only NumPy can carry out: look-ups in data, and special functions."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from .._base.arguments import Array

# Three kinds of operation are constant in pieces. Between those the model may jump, has a corner,
# or has only a seam in its higher derivatives.
JUMP, CORNER, SEAM = "jump", "corner", "seam"
# The others read data at such a piece, are smooth, or are not known at all.
ENTRY, SMOOTH, VEILED = "entry", "smooth", "veiled"


class Opaque:
    """A vectorised `function` as one operation of a tape. Those with equal keys are the same.

    `jet` gives its value, its m first derivatives and its m × m second ones, as one flat list.
    They are in the first m operands, which are `smooth`; all by default. Without it they are zero.
    It `has_gaps` if it reads data with NaN in them. A `formula` takes a `Store` and the operands,
    and spells it out for the C library. One that finds a piece has the `breaks` between them.
    """

    __slots__ = ("breaks", "formula", "function", "has_gaps", "jet", "key", "kind", "smooth")

    def __init__(
        self,
        kind: str,
        key: Hashable,
        function: Callable[..., Any],
        jet: Callable[..., Any] | None = None,
        smooth: int | None = None,
        has_gaps: bool = False,
        formula: Callable[..., Any] | None = None,
        breaks: Array | None = None,
    ) -> None:
        self.breaks = breaks
        self.kind, self.key, self.function, self.jet = kind, (kind, key), function, jet
        self.smooth, self.has_gaps, self.formula = smooth if jet else 0, has_gaps, formula

    @property
    def title(self) -> str:
        """What messages call it."""
        name = self.key[1][0] if isinstance(self.key[1], tuple) else self.key[1]
        return f"the function {name}" if isinstance(name, str) else "a casadi.Function"

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and self.key == other.key


class Joint(Opaque):
    """One with so many `outputs`, along the first axis of its value. Only a `Result` reads that.

    It equals no other. Messages call it `name`.
    """

    def __init__(self, kind: str, name: str, function: Callable[..., Any], outputs: int) -> None:
        super().__init__(kind, object(), function, has_gaps=True)
        self.name, self.outputs = name, outputs

    @property
    def title(self) -> str:
        """See `Opaque`."""
        return self.name


class Result(Opaque):
    """The output of a `Joint` at this `place`."""

    __slots__ = ("place",)

    def __init__(self, place: int) -> None:
        super().__init__(ENTRY, ("result", place), operator.itemgetter(place))
        self.place = place


def is_box(name: str | Opaque) -> bool:
    """Whether the operation is a `BlackBox`, whose module is loaded only if there are any."""
    return hasattr(name, "has_jacobian")


def kind_of(name: str | Opaque) -> str:
    """An operation's name, or the kind of an opaque one."""
    return name if isinstance(name, str) else name.kind


def digest(data: Array) -> bytes:
    """A key for these numbers."""
    import hashlib  # It loads OpenSSL, and only tables need it.

    return hashlib.sha1(np.ascontiguousarray(data).data, usedforsecurity=False).digest()


def positions(index: Any) -> Array:
    """Whole numbers for the floats that stand for them on a tape. NaN gives any."""
    index = np.asarray(index)
    return index if index.dtype == np.intp else (index + 0.5).astype(np.intp)


def _pick(index: Any, *values: Any) -> Any:
    try:
        table = np.array(values)
    except ValueError:  # Some are arrays.
        table = np.array(np.broadcast_arrays(*values))
    at = positions(index).clip(0, len(values) - 1)
    return table[(at, *np.indices(table.shape[1:], sparse=True))]


# (i, v_0, v_1, ...) ↦ v_i, for values that depend on the constants alone.
PICK = Opaque(ENTRY, "pick", _pick)
