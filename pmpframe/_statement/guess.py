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
    or rows of shape (k, d) that are spread evenly from 0 to T. So two rows make a straight line.
    `horizon` replaces the guess of a `Free` horizon.
    """

    state: Any = None
    control: Any = None
    costate: Any = None
    horizon: float | None = None

    def __attrs_post_init__(self) -> None:
        if self.horizon is not None:
            positive(self.horizon, "The guess's horizon")


def tabulated(guess: Guess, part: str, times: Array, size: int) -> Array | None:
    """One part of the guess at these of the user's times (k,): shape (k, size), or None."""
    given, name = getattr(guess, part), f"The guess's {part}"
    if given is None:
        return None
    if callable(given):
        rows = real_array([np.ravel(given(float(t))) for t in times], name)
    else:
        rows = real_array(given, name)
        rows = rows.reshape(-1, 1) if size == 1 and rows.ndim < 2 else np.atleast_2d(rows)
    if rows.ndim != 2 or rows.shape[1] != size or not len(rows):
        raise ProblemError(f"{name} has rows of shape {rows.shape[1:]}, but needs {size} numbers.")
    return (
        rows if callable(given) else interpolate(np.linspace(0, times[-1], len(rows)), rows, times)
    )
