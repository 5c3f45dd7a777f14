"""The arrays that go into a vector function F(w, t, θ), and those that come out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base.arguments import Array


class Derivatives(NamedTuple):
    """F and its derivatives at n points, for r outputs and k variables w.

    Attributes:
        values: F, shape (n, r).
        jacobian: ∂F/∂w, shape (n, r, k).
        hessian: ∂²(weights·F)/∂w², shape (n, k, k).
        rate: ∂F/∂t, shape (n, r).
    """

    values: Array
    jacobian: Array
    hessian: Array
    rate: Array


class Linearized(NamedTuple):
    """The same with a function that gives the `hessian`, which may be dear and not be needed.

    If there is outside code, `hessian(False)` takes that to be affine, and so does not call it.
    """

    values: Array
    jacobian: Array
    hessian: Callable[..., Array]
    rate: Array


def stacked(columns: list[Any], shape: tuple[int, ...]) -> Array:
    """The r outputs of `Function.values`, broadcast to one array (*shape, r)."""
    found = np.empty((*shape, len(columns)))
    for i, column in enumerate(columns):
        found[..., i] = column
    return found


def input_rows(w: Array, t: Array, constants: Array) -> Array:
    """All inputs at n points, from w (n, k), t (n,) and constants (c,) or (n, c)."""
    return np.column_stack([w, t, np.broadcast_to(constants, (len(w), constants.shape[-1]))])
