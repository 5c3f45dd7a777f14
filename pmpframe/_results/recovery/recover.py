"""Simulate a solution's control, correct it, and keep the best run."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve, joined
from ..._base.errors import ProblemError
from ..._form.trajectory import Trajectory, Visited
from ..._model.model import Model, assemble
from ..._model.penalty import YIELD_BOUND
from ..._model.resolution import break_times, hidden_times, with_nodes
from ..._reduction import earlier
from ..._reduction.course import Frame
from ..._reduction.phase_solution import PhaseSolution
from ..._reduction.reduction import Reduction
from ..._reduction.way_back import parameters_at
from ..._statement.controls import ControlSet, FiniteSet
from ..._statement.geometry import confine
from ..._statement.parts import is_hamiltonian
from ..._statement.phases import Statement
from ..record import Record
from .pulses import pulse_train
from .result import RecoveredPhase, Recovery
from .simulation import Simulation, applied_control, simulate
from .tracking import Tracker, learn, with_ramps

# Constraints count as met to this share of their scale, and are corrected down to the second.
_MET, _CORRECTED = 1e-8, 1e-11
# So many corrections are made, while each leaves under this share of the excess cost.
_CORRECTIONS, _GAINING = 3, 0.7
# A scaled miss is priced at no less than this many times the cost's scale.
_LEAST_PRICE = 30.0
# That of the integrator.
_ORDER = 8


class _Run(NamedTuple):
    """A simulation of each arc."""

    arcs: list[Simulation]

    @property
    def cost(self) -> float:
        return sum(arc.cost for arc in self.arcs)

    @property
    def violation(self) -> float:
        return max(arc.violation for arc in self.arcs)


@np.errstate(all="ignore")
def recover(record: Record, problem: Statement | None) -> Recovery:
    """See `Solution.recover`."""
    if problem is None:
        raise ProblemError("A loaded solution has no dynamics. Call recover(problem).")
    if is_hamiltonian(problem):
        raise ProblemError("A Hamiltonian alone has no dynamics to apply a control to. Give some.")
    reduction, models, owns = _modelled(record, Reduction(problem))
    if wrong := reduction.refuted(list(map(_visited, owns))):
        reduction, models, owns = _modelled(record, Reduction(problem, wrong))
    runs, worth, rooted = _runs(record, models, owns), *_prices(record, models, owns)

    def bound(run: _Run) -> float:
        return run.cost + (worth * run.violation + rooted if run.violation <= _MET else 0.0)

    best = min(runs, key=lambda run: (max(run.violation, _MET), bound(run)))
    starts = [arc.nodes[0] for arc in best.arcs]
    frames = list(map(Frame.of, reduction.layouts, starts, (own.event_times for own in owns)))
    return Recovery(
        bound(best),
        bool(best.violation <= _MET and np.isfinite(best.cost)),
        max(arc.terminal_violation for arc in best.arcs),
        max(arc.path_violation for arc in best.arcs),
        joined(
            [
                frame.user_time(arc.control.mesh)
                for frame, arc in zip(frames, best.arcs, strict=True)
            ]
        ),
        parameters_at(reduction, starts),
        tuple(map(_phase, frames, models, best.arcs)),
    )


def _modelled(
    record: Record, reduction: Reduction
) -> tuple[Reduction, Sequence[Model], list[Trajectory]]:
    frames = [(phase.frame.labels, phase.frame.span) for phase in record.phases]
    if frames != [(tuple(layout.states), layout.span) for layout in reduction.layouts]:
        raise ProblemError("This solution is not of that problem: their states or horizons differ.")
    models = assemble(reduction.chain, earlier.fitting_scales(reduction, record.phases))
    starts = [model.initial_state for model in models]
    phases = list(map(_as_applied, record.phases))
    return reduction, models, earlier.trajectories(reduction, phases, record.parameters, starts)


def _as_applied(phase: PhaseSolution) -> PhaseSolution:
    """With the states and the control that users read as its trajectory."""
    applied = phase.closer.applied()
    own = attrs.evolve(phase.trajectory, path=applied.path, control=applied.control)
    return attrs.evolve(phase, trajectory=own)


def _visited(own: Trajectory) -> Visited:
    t, last = own.stage_times, own.path.last
    return Visited(own.path(t), own.control(t), t, last[: last.size // 2], 0.0)


def _runs(record: Record, models: Sequence[Model], owns: Sequence[Trajectory]) -> list[_Run]:
    """The control as it is, and then with ever better corrections."""
    trackers = list(map(_tracker, models, owns, record.phases))
    runs = [_run(trackers)]
    if (missed := runs[0].violation) > _CORRECTED:
        trackers = list(map(partial(_tracker, missed=missed), models, owns, record.phases))
        runs.append(_run(trackers))
    for count in range(_CORRECTIONS * any(each.can_act for each in trackers)):
        last, before = runs[-1], runs[max(len(runs) - 2, 0)]
        over = last.cost - record.value
        gained = not count or over < _GAINING * (before.cost - record.value)
        wanting = last.violation > _CORRECTED or (over > record.error_estimate and gained)
        if not wanting or not learn(trackers, last.arcs):
            break
        runs.append(_run(trackers))
    return runs


def _tracker(model: Model, own: Trajectory, phase: PhaseSolution, missed: float = 0.0) -> Tracker:
    """For the phase's control. If that has `missed` a constraint, its switches may be moved."""
    steerable = not (phase.relaxed or own.narrowed or isinstance(model.controls, FiniteSet))
    control = own.control
    if model.arc.hold:
        control = own.path.steps_of(model.arc.held)
    elif phase.relaxed and own.mixture is not None:
        control = pulse_train(own)
    elif isinstance(model.controls, FiniteSet):
        control = Curve(control.mesh, confine(model.controls, control.at(np.array([0.5]))))
    elif steerable and missed:
        switches = (phase.switching_times - phase.start_time) / phase.frame.unit
        control = with_ramps(control, switches, missed)
    # In more pieces, so that no step of the integrator can pass over a pulse.
    times = break_times(model, _ORDER), hidden_times(model, own.path, _ORDER, _CORRECTED)
    control = control.on(with_nodes(control.mesh, np.concatenate(times)))
    return Tracker(model, own, control, steerable)


def _run(trackers: Sequence[Tracker]) -> _Run:
    first, arcs = trackers[0].model, []
    given = first.initial_state[: first.arc.given]
    for tracker in trackers:
        arcs.append(
            simulate(tracker.model, tracker.start(given), tracker.control, tracker.correction)
        )
        given = arcs[-1].onward
    return _Run(arcs)


def _prices(
    record: Record, models: Sequence[Model], owns: Sequence[Trajectory]
) -> tuple[float, float]:
    """What a constraint that is all but met may still save: per scaled miss, and in any case."""
    worth = rooted = 0.0
    for model, own in zip(models, owns, strict=True):
        prices, junction = np.abs(own.multipliers), model.arc.junction
        worth += 2 * prices @ model.scales.targets
        # A curved target may have no multiplier, as xᵏ = 0 has none, and then saves k times that.
        degrees = junction.function.degrees(range(model.states))[1 : 1 + junction.targets]
        rooted += YIELD_BOUND * record.terminal_violation * prices[np.array(degrees) > 1].sum()
    return max(_LEAST_PRICE * models[0].scales.cost, worth), rooted


def _phase(frame: Frame, model: Model, run: Simulation) -> RecoveredPhase:
    # Without equalities it needs no model, which could not be pickled.
    control = partial(_in_set, model.problem.controls, run.control)
    if model.arc.equalities.size and not model.arc.hold:
        control = partial(applied_control, model, run.state, run.control)
    return RecoveredPhase(frame=frame, state=run.state, first=run.nodes[0], control=control)


def _in_set(controls: ControlSet, control: Curve, t: Array) -> Array:
    return confine(controls, control(t)[..., : controls.size])
