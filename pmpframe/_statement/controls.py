"""The sets from which a control is chosen."""

from __future__ import annotations

from functools import cached_property
from typing import Any, TypeAlias

import attrs
import numpy as np

from .._base.arguments import Array, positive, real_array, real_vector
from .._base.errors import ProblemError

# The ball gets at most so many tangent planes. A set whose room is under this share has none.
_MOST_TANGENTS, _NO_ROOM = 200, 1e-10


@attrs.frozen(init=False, eq=False)
class Box:
    """The controls with lower ≤ a ≤ upper. Both have shape (m,); ±inf or None is no bound.

    A scalar bound serves every control, so `Box(-1, [1, 2])` has two controls. As `state_bounds`
    it holds states, and there a `Box` of size 1 serves them all.
    """

    lower: Array
    upper: Array

    def __init__(self, lower: Any, upper: Any) -> None:
        low, high = _bound(lower, "lower", -np.inf), _bound(upper, "upper", np.inf)
        if low.size != high.size and 1 not in (low.size, high.size):
            raise ProblemError(
                f"Box has {low.size} lower bounds and {high.size} upper bounds. "
                "Give one of each per control or state."
            )
        size = max(low.size, high.size)
        low, high = np.broadcast_to(low, size), np.broadcast_to(high, size)
        empty = np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))
        if empty.size:
            i = empty[0]
            raise ProblemError(
                f"The Box is empty: entry {i} has lower bound {low[i]:g} and upper "
                f"bound {high[i]:g}. Write Box(lower, upper) with lower <= upper."
            )
        self.__attrs_init__(low, high)

    @property
    def size(self) -> int:
        """The number of controls, m."""
        return self.lower.size

    def slack_rows(self) -> tuple[Array, Array]:
        """The finite bounds as G a ≤ h, shapes (k, m) and (k,). Pinned controls give no row."""
        return self._slack_rows

    @cached_property
    def _slack_rows(self) -> tuple[Array, Array]:
        rows = np.vstack([-np.eye(self.size), np.eye(self.size)])
        limits = np.concatenate([-self.lower, self.upper])
        keep = np.isfinite(limits) & np.tile(self.lower < self.upper, 2)
        rows, limits = rows[keep], limits[keep]
        rows.flags.writeable = limits.flags.writeable = False
        return rows, limits


# Users cannot make this one, since an empty list of bounds is more likely a mistake.
NO_CONTROLS = Box.__new__(Box)
NO_CONTROLS.__attrs_init__(np.zeros(0), np.zeros(0))


def _bound(value: Any, side: str, missing: float) -> Array:
    if isinstance(value, list | tuple):
        value = [missing if entry is None else entry for entry in value]
    return real_vector(missing if value is None else value, f"Box's {side} bound", infinite=True)


@attrs.frozen(init=False, eq=False)
class FiniteSet:
    """Finitely many controls. `points` has shape (k, m); a flat list is k values of one control."""

    points: Array

    def __init__(self, points: Any) -> None:
        array = real_array(points, "FiniteSet's points")
        if array.size == 0 or array.ndim > 2:
            raise ProblemError(
                f"FiniteSet's points have shape {array.shape}. Give at least one point, "
                "as a list of numbers or a list of equally long lists."
            )
        array = array.reshape(-1, 1) if array.ndim < 2 else array
        first = np.unique(array, axis=0, return_index=True)[1]
        self.__attrs_init__(real_array(array[np.sort(first)], "points"))

    @property
    def size(self) -> int:
        """The number of controls, m."""
        return self.points.shape[1]

    @property
    def lower(self) -> Array:
        """The lower corner of the smallest box around the set, shape (m,)."""
        return self.points.min(axis=0)

    @property
    def upper(self) -> Array:
        """The upper corner of the smallest box around the set, shape (m,)."""
        return self.points.max(axis=0)

    def slack_rows(self) -> tuple[Array, Array]:
        """No rows: the set is not given by inequalities."""
        return np.zeros((0, self.size)), np.zeros(0)


@attrs.frozen(init=False, eq=False)
class ConvexSet:
    """The controls in a `box`, with G a ≤ h for `inequalities=(G, h)`, and with ‖a‖₂ ≤ `radius`.

    Each part is optional, but `box` or `inequalities` must fix the number of controls.
    G has shape (k, m) and h shape (k,). `centre` is a point well inside the set.
    """

    box: Box
    inequalities: tuple[Array, Array]
    radius: float | None
    centre: Array

    def __init__(self, *, box: Any = None, inequalities: Any = None, radius: Any = None) -> None:
        if box is None and inequalities is None:
            raise ProblemError(
                "ConvexSet needs box= or inequalities= to know the number of controls. "
                "For a ball alone, add box=Box([-np.inf] * m, np.inf)."
            )
        if isinstance(box, list | tuple) and len(box) == 2:
            box = Box(*box)
        if not isinstance(box, Box | None):
            raise ProblemError(f"ConvexSet's box must be a Box(lower, upper), but is {box!r}.")
        box = box or Box(None, None)
        rows, limits = (
            (np.zeros((0, box.size)), np.zeros(0)) if inequalities is None else _rows(inequalities)
        )
        size = rows.shape[1]
        if box.size not in (1, size):
            raise ProblemError(
                f"ConvexSet's box has {box.size} controls but G has {size} columns. "
                "Give G one column per control."
            )
        box = Box(np.broadcast_to(box.lower, size), box.upper)
        radius = None if radius is None else positive(radius, "ConvexSet's radius")
        self.__attrs_init__(box, (rows, limits), radius, _centre(box, rows, limits, radius))

    @property
    def size(self) -> int:
        """The number of controls, m."""
        return self.box.size

    @property
    def lower(self) -> Array:
        """The lower corner of a box around the set, shape (m,)."""
        return np.maximum(self.box.lower, -(self.radius or np.inf))

    @property
    def upper(self) -> Array:
        """The upper corner of a box around the set, shape (m,)."""
        return np.minimum(self.box.upper, self.radius or np.inf)

    def slack_rows(self) -> tuple[Array, Array]:
        """The box and the inequalities together as G a ≤ h, shapes (k, m) and (k,)."""
        rows, limits = self.box.slack_rows()
        return np.vstack([rows, self.inequalities[0]]), np.append(limits, self.inequalities[1])


ControlSet: TypeAlias = Box | FiniteSet | ConvexSet


def _rows(inequalities: Any) -> tuple[Array, Array]:
    if not isinstance(inequalities, list | tuple) or len(inequalities) != 2:
        raise ProblemError("ConvexSet's inequalities must be a pair (G, h), meaning G a <= h.")
    rows = np.atleast_2d(real_array(inequalities[0], "ConvexSet's G"))
    limits = real_vector(inequalities[1], "ConvexSet's h")
    if rows.ndim != 2 or len(rows) != limits.size or not rows.any(axis=1).all():
        raise ProblemError(
            f"ConvexSet's G has shape {rows.shape} and h has {limits.size} entries. "
            "Give G one nonzero row per entry of h."
        )
    return rows, limits


def _centre(box: Box, rows: Array, limits: Array, radius: float | None) -> Array:
    """The centre of the largest ball inside the set (Chebyshev's), by linear programs.

    The Euclidean ball enters through tangent planes, added until the centre is inside it.
    """
    from scipy.optimize import linprog

    outer = Box(-(radius or np.inf) * np.ones(box.size), radius)
    parts = [box.slack_rows(), outer.slack_rows(), (rows, limits)]
    rows, limits = np.vstack([g for g, _ in parts]), np.concatenate([h for _, h in parts])
    norms = np.linalg.norm(rows, axis=1)
    rows, limits = rows / norms[:, None], limits / norms
    unit = np.abs(limits).max(initial=0.0) or 1.0
    bounds = [
        (low / unit, low / unit) if low == high else (None, None)
        for low, high in zip(box.lower, box.upper, strict=True)
    ]
    depth = np.append(np.zeros(box.size), -1.0)
    for _ in range(_MOST_TANGENTS):
        lifted = np.column_stack([rows, np.ones(len(rows))])
        found = linprog(depth, lifted, limits / unit, bounds=[*bounds, (None, 1.0)]).x * unit
        centre, room = found[:-1], found[-1]
        if room <= _NO_ROOM * unit:
            break
        length = np.linalg.norm(centre)
        if radius is None or length + room / 2 <= radius:
            return real_array(centre, "centre")
        rows, limits = np.vstack([rows, centre / length]), np.append(limits, radius)
    raise ProblemError(
        "The ConvexSet of controls is empty, or has no interior. Check the box, the signs in "
        "G a <= h and the radius; to state an equality, eliminate one control instead."
    )
