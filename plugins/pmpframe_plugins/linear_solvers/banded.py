"""LAPACK's banded LU with partial pivoting: time and memory linear in N."""

import attrs
import numpy as np
from scipy.linalg import lapack

from pmpframe.plugin import Array, BlockSystem


@attrs.frozen
class Banded:
    """The default. It is stable however unstable the dynamics are."""

    def solve(self, system: BlockSystem) -> Array:
        """See `LinearSolver`."""
        (n, w), k = system.rhs.shape, len(system.start)
        below, above, size = k + w - 1, 2 * w - k - 1, (n + 1) * w
        depth = 2 * below + above + 1
        band = np.zeros((size, depth))

        def place(blocks: Array, row: int, column: int) -> None:
            # LAPACK keeps entry (i, j) at band[j, below + above + i − j], which is a strided view.
            offset = 8 * (column * (depth - 1) + below + above + row)
            strides = (8 * w * depth, 8, 8 * (depth - 1))
            if blocks.size:
                np.ndarray(blocks.shape, float, band, offset, strides)[...] = blocks

        place(system.start[None], 0, 0)
        place(system.left, k, 0)
        place(system.right, k, w)
        place(system.end[None], k + n * w, n * w)
        *_, y, info = lapack.dgbsv(below, above, band.T, system.vector(), True, True)
        if info:
            raise np.linalg.LinAlgError("The block system is singular.")
        return y.reshape(n + 1, w)
