"""Eliminate the states by a forward sweep, and solve a dense system for the costates."""

import attrs
import numpy as np

from pmpframe import PluginError
from pmpframe.plugin import Array, BlockSystem

from ..validators import whole
from .accuracy import checked


@attrs.frozen
class CondensedShooting:
    """Memory grows as (N d)² and time as (N d)³, so at most `max_unknowns` costates are taken."""

    max_unknowns: int = attrs.field(default=3000, validator=whole())

    def solve(self, system: BlockSystem) -> Array:
        """See `LinearSolver`."""
        n, w = system.rhs.shape
        if (n + 1) * w // 2 > self.max_unknowns:
            raise PluginError(
                f"'condensed-shooting' would need a dense system of {(n + 1) * w // 2} costates, "
                f"over its max_unknowns = {self.max_unknowns}. Use the linear solver 'banded'."
            )
        return checked(_solve, system, "Use the linear solver 'banded'.")


def _solve(system: BlockSystem) -> Array:
    """The unknowns are x_0 and every p_n. x_0 stays among them, as boundary rows are general."""
    n, w = system.rhs.shape
    d = w // 2
    size = (n + 2) * d
    # Rotate each interval's rows, so that the first d give x_{n+1} and the others are free of it.
    rotation = np.linalg.qr(system.right[:, :, :d], mode="complete").Q.mT
    rows = rotation @ np.concatenate([system.left, system.right, -system.rhs[:, :, None]], axis=2)
    rows[:, :d] = -np.linalg.solve(rows[:, :d, w : w + d], rows[:, :d])
    # y_n as an affine function of the unknowns; the last column is the constant.
    affine = np.zeros((n + 1, w, size + 1))
    affine[0, :d, :d] = np.eye(d)
    affine[:, d:, d:size] = np.eye(size - d).reshape(n + 1, d, -1)
    conditions = np.empty((n, d, size + 1))
    for i in range(n):
        found = rows[i, :, :w] @ affine[i]
        found[:, (i + 2) * d : (i + 3) * d] += rows[i, :, w + d : 2 * w]
        found[:, -1] += rows[i, :, -1]
        affine[i + 1, :d], conditions[i] = found[:d], found[d:]
    first, last = system.start @ affine[0], system.end @ affine[-1]
    first[:, -1] -= system.start_rhs
    last[:, -1] -= system.end_rhs
    dense = np.vstack([first, conditions.reshape(n * d, -1), last])
    return affine @ np.append(np.linalg.solve(dense[:, :-1], -dense[:, -1]), 1.0)
