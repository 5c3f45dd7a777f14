"""What the solver needs of a vector function F(w, t, θ), however its derivatives are found."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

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


class Function(Protocol):
    """A function of k variables w, the time t and constants θ, in that order."""

    def values(self, inputs: Sequence[Any]) -> list[Any]:
        """The r outputs, from one array or number per input, broadcast together."""

    def derivatives(
        self, w: Array, t: Array, constants: Array, weights: Array, typical: Array, first: int = 0
    ) -> Derivatives:
        """Differentiate at w (n, k) and t (n,), with `weights` (n, r) in the Hessian.

        `typical` (k + 1,) holds the usual sizes of w and t. With `first` > 0, only derivatives
        in the variables from that one on are needed; the others may be left zero.
        """

    def sensitivities(self, w: Array, t: Array, constants: Array, weights: Array) -> Array:
        """The gradient (c,) in θ of weights·F, summed over the points, each on its own branch.

        It is NaN for a constant that moves a jump, if `flips` cannot tell where jumps are.
        """

    def flips(
        self,
        operations: Sequence[str],
        inputs_at: Callable[[Array], Sequence[Any]],
        span: float,
        ignored: Iterable[int],
    ) -> Array:
        """When one of these operations is known to change branch; see `flip_times`."""

    def calm(self, inputs: Sequence[Any], moving: Iterable[int], count: int) -> Array:
        """On which stretches of a path there is known to be no pulse; see `calm_stretches`."""

    def degrees(self, variables: Iterable[int]) -> list[float]:
        """Each output's polynomial degree in these inputs: 0 if independent, inf if unknown."""

    def may_use(self, operations: Sequence[str], variables: Iterable[int]) -> bool:
        """False if it is known that none of these operations sees any of these inputs."""


def stacked(columns: list[Any], shape: tuple[int, ...]) -> Array:
    """The r outputs of `Function.values`, broadcast to one array (*shape, r)."""
    found = np.empty((*shape, len(columns)))
    for i, column in enumerate(columns):
        found[..., i] = column
    return found


def input_rows(w: Array, t: Array, constants: Array) -> Array:
    """All inputs at n points, from w (n, k), t (n,) and constants (c,) or (n, c)."""
    return np.column_stack([w, t, np.broadcast_to(constants, (len(w), constants.shape[-1]))])
