"""The paper's full-space solve, by SuperLU."""

import attrs
import numpy as np
from scipy.sparse.linalg import splu

from pmpframe.plugin import Array, BlockSystem


@attrs.frozen
class SparseLU:
    """A general sparse LU of the whole matrix."""

    def solve(self, system: BlockSystem) -> Array:
        """See `LinearSolver`."""
        try:
            # The matrix is banded already, so reordering its columns would only cost time.
            factors = splu(system.matrix(), permc_spec="NATURAL")
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
        return factors.solve(system.vector()).reshape(-1, system.rhs.shape[1])
