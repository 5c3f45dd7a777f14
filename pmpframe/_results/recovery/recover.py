"""Apply an admissible control to the true dynamics, which bounds the optimal value from above."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from ..._base.arguments import Array, times_within
from ..._base.curve import Curve
from ..._base.errors import ProblemError
from ..._model.arc import Formulas
from ..._model.model import Model, assemble
from ..._model.program import YIELD_BOUND
from ..._model.resolution import break_times, hidden_times, with_nodes
from ..._model.scales import fit
from ..._model.trajectory import Trajectory
from ..._statement.geometry import confine
from ..._statement.problem import Problem
from .pulses import pulse_train
from .simulation import Simulation, simulate
from .tracking import Tracker

if TYPE_CHECKING:
    from ..solution import Solution

# Constraints count as met to this share of their scale, and are corrected down to the second.
_MET, _CORRECTED = 1e-8, 1e-11
_CORRECTIONS = 3
_TRACE_CHECKS = 100
# That of the integrator.
_ORDER = 8


@attrs.frozen(eq=False, repr=False)
class Recovery:
    """A trajectory of the true dynamics under a control that lies in the control set.

    Attributes:
        cost: its cost, rounded up by the integrator's tolerance, and by what it may gain from
            missing a constraint by less than 1e-8 of its scale.
        is_upper_bound: whether it meets all constraints, so that the optimum is at most `cost`.
        terminal_violation: the largest |ψ|.
        path_violation: the largest path constraint above zero.
        mesh: the times between which the control is one polynomial, shape (K + 1,).
    """

    cost: float
    is_upper_bound: bool
    terminal_violation: float
    path_violation: float
    mesh: Array
    _state: Curve
    _control: Curve
    _problem: Problem

    def state(self, t: Any) -> Array:
        """x at times in [0, T]: shape (d,) or (k, d)."""
        return self._state(times_within(t, self.mesh[-1], loosely=True))

    def control(self, t: Any) -> Array:
        """a at times in [0, T]: shape (m,) or (k, m)."""
        a = self._control(times_within(t, self.mesh[-1], loosely=True))
        return confine(self._problem.controls, a)

    def __repr__(self) -> str:
        missed = max(self.terminal_violation, self.path_violation)
        claim = "an upper bound" if self.is_upper_bound else f"no bound: misses by {missed:.1e}"
        return f"<Recovery: cost {self.cost:.12g}, {claim}>"


def recover(solution: Solution, problem: Problem | None) -> Recovery:
    """See `Solution.recover`."""
    if problem is None:
        raise ProblemError("A loaded solution has no dynamics. Call recover(problem).")
    own, model = solution._trajectory, Model.of(problem)
    if (own.path.coefficients.shape[2], own.path.mesh[-1]) != (2 * model.states, model.span):
        raise ProblemError("This solution is not of that problem: their states or horizons differ.")
    with np.errstate(all="ignore"):
        model = _checked(model, own)
    if own.scales is not None and fit(own.scales, model._formulas):
        model = attrs.evolve(model, scales=own.scales)
    start = np.append(problem.initial_state, own.time_unit)[: model.states]
    with np.errstate(all="ignore"):
        control = own.control if own.mixture is None else pulse_train(own, solution.relaxed)
        control = _resolved(model, own.path, control)
        runs = [simulate(model, start, control, None)]
        if own.mixture is None and not own.narrowed:
            tracker = Tracker(model, own.path, control)
            for _ in range(_CORRECTIONS):
                last, before = runs[-1], runs[max(len(runs) - 2, 0)]
                over = last.cost - solution.value
                gained = len(runs) == 1 or over < 0.7 * (before.cost - solution.value)
                wanting = last.violation > _CORRECTED or (over > solution.error_estimate and gained)
                if not wanting or not tracker.learn(last):
                    break
                runs.append(simulate(model, tracker.start(start), control, tracker.correction))
    # A constraint that is all but met may still save its multiplier times the miss.
    prices = np.abs(np.resize(solution.multipliers, model.scales.targets.shape))
    worth = max(30 * model.scales.cost, 2 * prices @ model.scales.targets)
    # A curved one may have no multiplier, as xᵏ = 0 has none, and then saves up to k times that.
    curved = np.array(model._formulas.terminal.degrees(range(model.states))[1:]) > 1
    rooted = YIELD_BOUND * solution.terminal_violation * prices[curved].sum()
    runs = [
        run._replace(cost=run.cost + (worth * run.violation + rooted) * (run.violation <= _MET))
        for run in runs
    ]
    best = min(runs, key=lambda run: (max(run.violation, _MET), run.cost))
    return _in_user_time(best, problem)


def _checked(model: Model, own: Trajectory) -> Model:
    """`model`, without any trace that differs from the user's functions along the solution."""
    t = own.stage_times[:: max(len(own.stage_times) // _TRACE_CHECKS, 1)]
    last = np.append(own.path(own.path.mesh[-1])[: model.states], model.span)
    wrong = model._formulas.refuted(own.path(t), own.control(t), t, last, 0.0)
    return assemble(model.problem, Formulas(model.problem, wrong)) if wrong else model


def _resolved(model: Model, path: Curve, control: Curve) -> Curve:
    """`control` in more pieces, so that no step of the integrator can pass over a pulse."""
    times = break_times(model, _ORDER), hidden_times(model, path, _ORDER, _CORRECTED)
    return control.on(with_nodes(control.mesh, np.concatenate(times)))


def _in_user_time(run: Simulation, problem: Problem) -> Recovery:
    given = problem.initial_state.size
    unit = run.nodes[0, given] if run.nodes.shape[1] > given else 1.0
    return Recovery(
        run.cost,
        bool(run.violation <= _MET and np.isfinite(run.cost)),
        run.terminal_violation,
        run.path_violation,
        unit * run.control.mesh,
        Curve(unit * run.state.mesh, run.state.coefficients[:, :, :given]),
        Curve(unit * run.control.mesh, run.control.coefficients),
        problem,
    )
