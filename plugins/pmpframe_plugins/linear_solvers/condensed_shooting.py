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
    """The unknowns are every p_n, and x at the start and after each junction.

    Those stay among them, as the rows that lead to them are general.
    """
    n, w = system.rhs.shape
    d, starts = w // 2, np.append(0, system.junctions + 1)
    first, swept = len(starts) * d, ~np.isin(np.arange(n), system.junctions)
    size = first + (n + 1) * d
    # Rotate each interval's rows, so that the first d give x_{n+1} and the others are free of it.
    rotation = np.linalg.qr(system.right[:, :, :d], mode="complete").Q.mT
    rows = rotation @ np.concatenate([system.left, system.right, -system.rhs[:, :, None]], axis=2)
    rows[swept, :d] = -np.linalg.solve(rows[swept, :d, w : w + d], rows[swept, :d])
    # y_n as an affine function of the unknowns; the last column is the constant.
    affine = np.zeros((n + 1, w, size + 1))
    affine[starts, :d, :first] = np.eye(first).reshape(len(starts), d, -1)
    affine[:, d:, first:size] = np.eye(size - first).reshape(n + 1, d, -1)
    conditions = []
    for i in range(n):
        found = rows[i, :, :w] @ affine[i]
        found[:, -1] += rows[i, :, -1]
        if swept[i]:
            found[:, first + (i + 1) * d : first + (i + 2) * d] += rows[i, :, w + d : 2 * w]
            affine[i + 1, :d] = found[:d]
            conditions.append(found[d:])
        else:
            conditions.append(found + rows[i, :, w : 2 * w] @ affine[i + 1])
    start, end = system.start @ affine[0], system.end @ affine[-1]
    start[:, -1] -= system.start_rhs
    end[:, -1] -= system.end_rhs
    dense = np.vstack([start, *conditions, end])
    return affine @ np.append(np.linalg.solve(dense[:, :-1], -dense[:, -1]), 1.0)
