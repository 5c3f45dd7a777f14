"""What symplectic Runge–Kutta schemes share."""

import functools

import numpy as np

from pmpframe.plugin import Array


def entering(nodes: Array) -> Array:
    """(x_n, p_{n+1}) for each interval: what flows into it. Shape (N, 2d)."""
    d = nodes.shape[1] // 2
    return np.concatenate([nodes[:-1, :d], nodes[1:, d:]], axis=1)


def leaving(nodes: Array) -> Array:
    """(x_{n+1}, p_n) for each interval: what flows out of it. Shape (N, 2d)."""
    d = nodes.shape[1] // 2
    return np.concatenate([nodes[1:, :d], nodes[:-1, d:]], axis=1)


def swapped(derivative: Array) -> Array:
    """∂H/∂y (N, s, 2d) or ∂²H/∂y² (N, s, 2d, 2d) with the rows for p before those for x."""
    d = derivative.shape[2] // 2
    return np.concatenate([derivative[:, :, d:], derivative[:, :, :d]], axis=2)


def blocks(change: Array) -> tuple[Array, Array]:
    """A `Linearization`'s left and right for  leaving = (I + change) entering + rhs."""
    d, identity = change.shape[1] // 2, _identity(change.shape[1])
    left = -identity - change
    right = left.copy()
    left[:, :, d:], right[:, :, :d] = identity[:, d:], identity[:, :d]
    return left, right


_identity = functools.cache(np.eye)
