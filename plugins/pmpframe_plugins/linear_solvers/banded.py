"""Banded LU with partial pivoting: time and memory linear in N."""

import attrs
import numpy as np

from pmpframe.plugin import Array, BlockSystem, kernel


@attrs.frozen
class Banded:
    """The default. It is stable however unstable the dynamics are."""

    def solve(self, system: BlockSystem) -> Array:
        """See `LinearSolver`."""
        ends = system.start, system.start_rhs, system.end, system.end_rhs
        return staircase(system.left, system.right, system.rhs, *ends)


@kernel
def staircase(
    left: Array,
    right: Array,
    rhs: Array,
    start: Array,
    start_rhs: Array,
    end: Array,
    end_rhs: Array,
) -> Array:
    """The solution of the `BlockSystem` of these parts, or `LinAlgError`."""
    from scipy.linalg import lapack  # Importing it takes longer than most solves.

    (n, w), k = rhs.shape, len(start)
    below, above, size = k + w - 1, 2 * w - k - 1, (n + 1) * w
    depth = 2 * below + above + 1
    band = np.zeros((size, depth))

    def place(blocks: Array, row: int, column: int) -> None:
        # LAPACK keeps entry (i, j) at band[j, below + above + i − j], which is a strided view.
        offset = 8 * (column * (depth - 1) + below + above + row)
        strides = (8 * w * depth, 8, 8 * (depth - 1))
        if blocks.size:
            np.ndarray(blocks.shape, float, band, offset, strides)[...] = blocks

    place(start[None], 0, 0)
    place(left, k, 0)
    place(right, k, w)
    place(end[None], k + n * w, n * w)
    vector = np.concatenate([start_rhs, rhs.ravel(), end_rhs])
    *_, y, info = lapack.dgbsv(below, above, band.T, vector, True, True)
    if info:
        raise np.linalg.LinAlgError("The block system is singular.")
    return y.reshape(n + 1, w)
