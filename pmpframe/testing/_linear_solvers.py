"""Conformance of linear solvers."""

from functools import partial
from typing import Any

import attrs
import numpy as np
from hypothesis import strategies as st

from .._base.errors import PluginError
from .._compose.builder import made
from .._model.values import BlockSystem
from ._running import expect, for_all, untouched
from ._strategies import block_systems


def check_linear_solver(solver: Any, *, tolerance: float = 1e-9, examples: int = 25) -> None:
    """Check the solution against a dense solve, and that the input stays as it was.

    `solver` is a `LinearSolver`, or its name. It must not answer a singular system either.
    """
    check = partial(_check, made("linear_solver", solver, {}), tolerance)
    for_all(st.tuples(block_systems()), examples, check)


def _check(solver: Any, tolerance: float, system: BlockSystem) -> None:
    n, w = system.rhs.shape
    expected = np.linalg.solve(system.matrix().toarray(), system.vector()).reshape(n + 1, w)
    with untouched(*attrs.astuple(system, recurse=False)):
        found = solver.solve(system)
    expect(np.shape(found) == expected.shape, f"the solution has shape {np.shape(found)}")
    miss = np.abs(found - expected).max()
    expect(miss <= tolerance * np.abs(expected).max(), f"the solution is wrong by {miss:.2g}")
    try:
        found = solver.solve(attrs.evolve(system, start=0 * system.start))
    except (np.linalg.LinAlgError, PluginError):
        return
    expect(not np.abs(found).max() < 1e8, "it answered a system that has no solution")
