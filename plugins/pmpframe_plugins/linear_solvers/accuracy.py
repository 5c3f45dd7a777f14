"""Notice when shooting has lost the answer."""

from collections.abc import Callable

import attrs
import numpy as np

from pmpframe import PluginError
from pmpframe.plugin import Array, BlockSystem

_REFINEMENTS = 2
# The residual may be this share of the solution, and the second of the right-hand side.
_OF_SOLUTION, _OF_RHS = 1e-12, 1e-7


def checked(solve: Callable[[BlockSystem], Array], system: BlockSystem, remedy: str) -> Array:
    """Solve, and correct by the residual twice at most. Raise `PluginError` if it stays large."""
    k, (n, w) = len(system.start), system.rhs.shape
    parts = {name: np.abs(getattr(system, name)) for name in ("left", "right", "start", "end")}
    row_sizes, wanted = attrs.evolve(system, **parts).apply(np.ones((n + 1, w))), system.vector()
    y, remaining = np.zeros((n + 1, w)), system
    with np.errstate(all="ignore"):
        for _ in range(1 + _REFINEMENTS):
            try:
                y = y + solve(remaining)
            except np.linalg.LinAlgError:
                break
            residual = wanted - system.apply(y)
            error = np.abs(residual / row_sizes).max()
            if (
                error <= _OF_SOLUTION * np.abs(y).max()
                and error <= _OF_RHS * np.abs(wanted / row_sizes).max()
            ):
                return y
            start, rhs, end = np.split(residual, [k, k + n * w])
            remaining = attrs.evolve(system, start_rhs=start, rhs=rhs.reshape(n, w), end_rhs=end)
    raise PluginError(
        "Shooting lost its accuracy, as it does on a long or unstable horizon, or the system is "
        f"singular. {remedy}"
    )
