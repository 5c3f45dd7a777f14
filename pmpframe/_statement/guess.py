"""A user's rough idea of the solution."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array, positive, real_array
from .._base.curve import interpolate
from .._base.errors import ProblemError


@attrs.frozen(kw_only=True, eq=False)
class Guess:
    """Where to start. Give any of the parts; the solver fills in the others.

    `state`, `control` and `costate` are each a function of one time t, a constant of shape (d,),
    one number for all entries, or rows of shape (k, d) that are spread evenly over the time. So
    two rows make a straight line. `horizon` replaces the guess of a `Free` horizon, and `state`
    that of an `Unknown` start.
    """

    state: Any = None
    control: Any = None
    costate: Any = None
    horizon: float | None = None

    def __attrs_post_init__(self) -> None:
        if self.horizon is not None:
            positive(self.horizon, "The guess's horizon")


def tabulated(given: Any, name: str, times: Array, ends: tuple[float, float], size: int) -> Array:
    """One part of a guess that runs between `ends`, at these times (k,): shape (k, size)."""
    if callable(given):
        rows = real_array([np.ravel(given(float(t))) for t in times], name)
    elif np.isscalar(given):
        rows = np.full((1, size), real_array(given, name))
    else:
        rows = real_array(given, name)
        rows = rows.reshape(-1, 1) if size == 1 and rows.ndim < 2 else np.atleast_2d(rows)
    if rows.ndim != 2 or rows.shape[1] != size or not len(rows):
        raise ProblemError(f"{name} has rows of shape {rows.shape[1:]}, but needs {size} numbers.")
    return rows if callable(given) else interpolate(np.linspace(*ends, len(rows)), rows, times)
