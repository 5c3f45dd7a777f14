"""Propagate across a few segments, and solve for the values that make them join."""

import attrs
import numpy as np

from pmpframe.plugin import Array, BlockSystem

from ..validators import whole
from .accuracy import checked
from .banded import Banded


@attrs.frozen
class MultipleShooting:
    """Cuts the mesh into `segments` runs of intervals. More of them tame faster growth.

    Nothing can be propagated across a junction, so each is a further segment of its own.
    """

    segments: int = attrs.field(default=16, validator=whole())

    def solve(self, system: BlockSystem) -> Array:
        """See `LinearSolver`."""
        remedy = f"Use more than {self.segments} segments, or the linear solver 'banded'."
        return checked(self._solve, system, remedy)

    def _solve(self, system: BlockSystem) -> Array:
        n, w = system.rhs.shape
        segments, junctions = min(self.segments, n), system.junctions
        cuts = np.union1d(np.arange(segments + 1) * n // segments, [junctions, junctions + 1])
        segments, right = len(cuts) - 1, system.right.copy()
        right[junctions] = np.eye(w)
        # Affine maps in homogeneous form: (y_{n+1}, 1) = steps[n] (y_n, 1).
        steps = np.tile(np.eye(w + 1), (n, 1, 1))
        known = np.concatenate([-system.left, system.rhs[:, :, None]], axis=2)
        steps[:, :w] = np.linalg.solve(right, known)
        # All segments advance together; `reached[n]` maps the start of n's segment to node n.
        across, reached = np.tile(np.eye(w + 1), (segments, 1, 1)), np.empty_like(steps)
        lengths = np.diff(cuts)
        for offset in range(lengths.max()):
            going = lengths > offset
            nodes = cuts[:-1][going] + offset
            reached[nodes] = across[going]
            across[going] = steps[nodes] @ across[going]
        # The continuity defects of the segments form a small block system of the same kind.
        right, kept = np.tile(np.eye(w), (segments, 1, 1)), cuts.searchsorted(junctions)
        right[kept] = system.right[junctions]
        joins = attrs.evolve(
            system, left=-across[:, :w, :w], right=right, rhs=across[:, :w, w], junctions=kept
        )
        starts = Banded().solve(joins)
        own = np.repeat(starts[:-1], lengths, axis=0)
        inner = np.matvec(reached[:, :w, :w], own) + reached[:, :w, w]
        return np.vstack([inner, starts[-1]])
