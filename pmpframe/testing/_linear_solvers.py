"""Conformance of linear solvers."""

from functools import partial
from typing import Any

import attrs
import numpy as np
from hypothesis import strategies as st

from .._base.arguments import Array
from .._base.errors import PluginError
from .._compose.builder import made
from .._model.values import BlockSystem
from .._protocols.components import Factorizing, Factors, missing_members
from ._running import expect, expect_members, for_all, untouched
from ._strategies import block_systems


def check_linear_solver(solver: Any, *, tolerance: float = 1e-9, examples: int = 25) -> None:
    """Check the solution against a dense solve, and that the input stays as it was.

    `solver` is a `LinearSolver`, or its name. It must not answer a singular system either. If it is
    `Factorizing`, its factors must serve other right sides, and tell any inertia that it claims.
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
    if not missing_members(solver, Factorizing):
        _check_factors(solver, tolerance, system, expected)
    try:
        found = solver.solve(attrs.evolve(system, start=0 * system.start))
    except (np.linalg.LinAlgError, PluginError):
        return
    expect(not np.abs(found).max() < 1e8, "it answered a system that has no solution")


def _check_factors(solver: Any, tolerance: float, system: BlockSystem, expected: Array) -> None:
    factors = solver.factorize(attrs.evolve(system, rhs=system.rhs + 1, end_rhs=-system.end_rhs))
    expect_members(factors, Factors, "what factorize returns")
    for _ in range(2):
        miss = np.abs(factors.solve(system) - expected).max()
        expect(miss <= tolerance * np.abs(expected).max(), f"its factors are wrong by {miss:.2g}")
    if solver.has_inertia:
        for curvature in (1.0, -0.5, -2.0):
            said = solver.factorize(_one_step(curvature)).is_convex
            expect(
                said == (curvature > -1), f"is_convex is {said} at a curvature of {curvature + 1}"
            )


def _one_step(curvature: float) -> BlockSystem:
    """The least (a² + curvature x₁²)/2 with x₁ = x₀ + a, where x₀ is given."""
    left, right = np.array([[[-1.0, 0], [0, 1]]]), np.array([[[1.0, 1], [0, -1]]])
    ends = np.eye(2)[:1], np.ones(1), np.array([[-curvature, 1.0]]), np.zeros(1)
    return BlockSystem(left, right, np.zeros((1, 2)), *ends)
