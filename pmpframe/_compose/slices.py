"""Evaluate a solution's Hamiltonians again, along a line of costates."""

from __future__ import annotations

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.errors import ProblemError
from .._model.model import Model
from .._results.solution import Solution
from .._statement.problem import Problem
from .builder import SolverBuilder
from .registry import components, create

_POINTS = 401


def hamiltonians_along(
    solution: Solution, problem: Problem | None, t: float, component: int
) -> tuple[Array, dict[str, Array]]:
    """Values (k,) of one costate over the range that it takes, and H, H̄ and H_δ at them."""
    if problem is None:
        raise ProblemError("A loaded solution has no Hamiltonian. Pass problem= as well.")
    own, model = solution._trajectory, Model.of(problem, solution._trajectory.delta)
    model = attrs.evolve(model, scales=own.scales or model.scales)
    oracle = SolverBuilder().build()._composed(problem, False)[1]["oracle"].prepare(model)
    smoothers = (create("smoother", each.name) for each in components("smoother"))
    smoother = next((each for each in smoothers if type(each).__name__ == own.smoother), None)
    if smoother is None:
        raise ProblemError(f"The slice needs the smoother {own.smoother}. Install it as a plugin.")
    smoother = smoother.prepare(model, oracle)
    smoother = smoother.refined(own.delta / smoother.delta) if own.delta else smoother
    smoother = smoother if own.bundle is None else smoother.with_bundle(own.bundle)
    taken = solution.costate(solution.mesh)[:, component]
    margin = 0.2 * (np.ptp(taken) or np.abs(taken).max() or 1.0)
    times, d = np.full(_POINTS, float(solution._own_time(t))), model.states
    y = own.path(times)
    y[:, d + component] = np.linspace(taken.min() - margin, taken.max() + margin, _POINTS)
    where = model, y[:, d:], y[:, :d], times
    with np.errstate(all="ignore"):
        smoothed, true = smoother.evaluate(*where).value, oracle.minimize(*where).value
        limit = true if own.bundle is None else smoothed + smoother.bias(*where).gap
    return y[:, d + component], {"H": true, "H̄ (bundle)": limit, "H_δ (smoothed)": smoothed}
