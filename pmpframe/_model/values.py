"""What the components hand to one another. Throughout, y = (x, p) has 2d entries."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array

_NO_JUNCTIONS = np.zeros(0, dtype=int)


class Minimum(NamedTuple):
    """The Hamiltonian at n points.

    Attributes:
        value: H, shape (n,); −inf where there is no minimum, NaN where the model is undefined.
        drift: f at the minimising control, shape (n, d).
        control: an admissible control that attains H, shape (n, m).
    """

    value: Array
    drift: Array
    control: Array


class Smoothed(NamedTuple):
    """A smoothed Hamiltonian H_δ at n points.

    Attributes:
        value: shape (n,).
        gradient: (∂H_δ/∂x, ∂H_δ/∂p), shape (n, 2d).
        hessian: ∂²H_δ/∂y², shape (n, 2d, 2d).
        rate: ∂H_δ/∂t, shape (n,).
        control: the control to apply, shape (n, m). With None, the solver finds the one whose
            drift is ∂H_δ/∂p.
    """

    value: Array
    gradient: Array
    hessian: Array
    rate: Array
    control: Array | None = None


class Bias(NamedTuple):
    """What smoothing does to the Hamiltonian at n points. Both have shape (n,).

    Attributes:
        gap: H̄ − H_δ, where H̄ is what H_δ tends to as δ falls.
        bound: at least the error that remains, per unit of time, once `gap` is added.
    """

    gap: Array
    bound: Array


class Linearization(NamedTuple):
    """A scheme's Newton equations left_n Δy_n + right_n Δy_{n+1} = rhs_n, without the stages.

    Attributes:
        left: shape (N, 2d, 2d).
        right: shape (N, 2d, 2d).
        rhs: shape (N, 2d).
        stage_step: maps the nodes' step (N + 1, 2d) to the stages' step (N, s, 2d).
    """

    left: Array
    right: Array
    rhs: Array
    stage_step: Callable[[Array], Array]


class IntervalErrors(NamedTuple):
    """The error that each interval adds to the optimal value. All have shape (N,).

    Attributes:
        signed: discrete less true, to leading order. The solver subtracts it.
        bound: at least the error that remains after that.
        indicator: what the paper's policies mark intervals by; not negative.
    """

    signed: Array
    bound: Array
    indicator: Array


@attrs.frozen(eq=False)
class BlockSystem:
    """Equations for y_0 … y_N, each of w entries:

        start y_0 = start_rhs,   left_n y_n + right_n y_{n+1} = rhs_n,   end y_N = end_rhs.

    Attributes:
        left: shape (N, w, w).
        right: shape (N, w, w).
        rhs: shape (N, w).
        start: shape (k, w).
        start_rhs: shape (k,).
        end: shape (w − k, w).
        end_rhs: shape (w − k,).
        junctions: the blocks n that join two phases, or are events of a hold or of samples. Their
            `right` may be singular, so that y_{n+1} does not follow from y_n alone.
    """

    left: Array
    right: Array
    rhs: Array
    start: Array
    start_rhs: Array
    end: Array
    end_rhs: Array
    junctions: Array = _NO_JUNCTIONS

    def vector(self) -> Array:
        """All right-hand sides, in the order above: shape ((N + 1) w,)."""
        return np.concatenate([self.start_rhs, self.rhs.ravel(), self.end_rhs])

    def apply(self, y: Array) -> Array:
        """All left-hand sides at y (N + 1, w), in the order of `vector`."""
        inner = self.left @ y[:-1, :, None] + self.right @ y[1:, :, None]
        return np.concatenate([self.start @ y[0], inner.ravel(), self.end @ y[-1]])

    def matrix(self) -> Any:
        """The whole matrix as a SciPy CSC array, for y flattened."""
        from scipy import sparse

        (n, w), k = self.rhs.shape, len(self.start)
        blocks = np.concatenate([self.left, self.right], axis=2)
        columns = np.broadcast_to(w * np.arange(n)[:, None, None] + np.arange(2 * w), blocks.shape)
        entries = np.concatenate([self.start.ravel(), blocks.ravel(), self.end.ravel()])
        first, last = np.tile(np.arange(w), k), np.tile(n * w + np.arange(w), w - k)
        lengths = np.repeat([0, w, 2 * w, w], [1, k, n * w, w - k])
        parts = entries, np.concatenate([first, columns.ravel(), last]), np.cumsum(lengths)
        return sparse.csr_array(parts, shape=((n + 1) * w,) * 2).tocsc()
