"""Banded LU with partial pivoting: time and memory linear in N."""

from __future__ import annotations

import attrs
import numpy as np

from pmpframe.plugin import Array, BlockSystem, kernel


@attrs.frozen
class Banded:
    """The default. It is stable however unstable the dynamics are."""

    has_inertia, is_in_library = False, True

    def solve(self, system: BlockSystem) -> Array:
        """See `LinearSolver`."""
        ends = system.start, system.start_rhs, system.end, system.end_rhs
        return staircase(system.left, system.right, system.rhs, *ends)

    def factorize(self, system: BlockSystem) -> _Factors:
        """See `Factorizing`."""
        return _Factors(Staircase(system.left, system.right, system.start, system.end))


@attrs.frozen(eq=False, repr=False)
class _Factors:
    """See `Factors`."""

    lu: Staircase
    is_convex: bool | None = None

    def solve(self, system: BlockSystem) -> Array:
        return self.lu.solve(system.rhs, system.start_rhs, system.end_rhs)


@kernel
class Staircase:
    """The factors of the matrix of a `BlockSystem` with these parts, or `LinAlgError`."""

    def __init__(self, left: Array, right: Array, start: Array, end: Array) -> None:
        from scipy.linalg import lapack  # Importing it takes longer than most solves.

        (n, w), k = left.shape[:2], len(start)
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
        self._lu, self._swaps, info = lapack.dgbtrf(band.T, below, above, overwrite_ab=True)
        self._widths = below, above
        if info:
            raise np.linalg.LinAlgError("The block system is singular.")

    def solve(self, rhs: Array, start_rhs: Array, end_rhs: Array) -> Array:
        """The solution (N + 1, w) for these right sides."""
        from scipy.linalg import lapack

        vector = np.concatenate([start_rhs, rhs.ravel(), end_rhs])
        y = lapack.dgbtrs(self._lu, *self._widths, vector, self._swaps)[0]
        return y.reshape(len(rhs) + 1, rhs.shape[1])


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
    return Staircase(left, right, start, end).solve(rhs, start_rhs, end_rhs)
