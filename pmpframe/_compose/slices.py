"""Evaluate a solution's Hamiltonians again, along a line of costates."""

from __future__ import annotations

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.errors import ProblemError
from .._model.model import assemble
from .._reduction.course import by_phase
from .._reduction.reduction import Reduction
from .._results.record import Record
from .._statement.phases import Statement
from .builder import usual_oracle
from .registry import components, create

# So many costates are taken, from this share of their range beyond it.
_POINTS, _BEYOND = 401, 0.2


def hamiltonians_along(
    solution: Record, problem: Statement | None, t: float, component: int
) -> tuple[Array, dict[str, Array]]:
    """Values (k,) of one costate over the range that it takes, and H, H̄ and H_δ at them."""
    if problem is None:
        raise ProblemError("A loaded solution has no Hamiltonian. Pass problem= as well.")
    k = int(by_phase(solution.phases, t)[1])
    phase, own = solution.phases[k], solution.phases[k].trajectory
    with np.errstate(all="ignore"):
        model = assemble(Reduction(problem).chain)[k]
    model = attrs.evolve(model, scales=own.scales or model.scales, delta=own.delta)
    oracle = usual_oracle(model)
    smoothers = (create("smoother", each.name) for each in components("smoother"))
    smoother = next((each for each in smoothers if type(each).__name__ == own.smoother), None)
    if smoother is None:
        raise ProblemError(f"The slice needs the smoother {own.smoother}. Install it as a plugin.")
    smoother = smoother.prepare(model, oracle)
    smoother = smoother.refined(own.delta / smoother.delta) if own.delta else smoother
    smoother = smoother if own.bundle is None else smoother.with_bundle(own.bundle)
    taken = phase.costate(phase.mesh)[:, component]
    margin = _BEYOND * (np.ptp(taken) or np.abs(taken).max() or 1.0)
    times, d = np.full(_POINTS, float(phase.frame.own_time(t))), model.states
    y = own.path(times)
    y[:, d + component] = np.linspace(taken.min() - margin, taken.max() + margin, _POINTS)
    where = model, y[:, d:], y[:, :d], times
    with np.errstate(all="ignore"):
        smoothed, true = smoother.evaluate(*where).value, oracle.minimize(*where).value
        limit = true if own.bundle is None else smoothed + smoother.bias(*where).gap
    return y[:, d + component], {"H": true, "H̄ (bundle)": limit, "H_δ (smoothed)": smoothed}
