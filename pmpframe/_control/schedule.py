"""What a controller has still to plan for: a receding horizon, or the rest of a mission."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.errors import ProblemError
from .._reduction.phase_solution import PhaseSolution
from .._statement.parts import Motion, is_sampled
from .._statement.phases import Multiphase, Statement, phases_of, taken_by
from .._statement.signatures import START
from .._statement.unknowns import Free, entries

# A fixed phase is over with this share of it left, and a free one with the second.
_ROUND_OFF, _ALL_BUT = 1e-9, 1e-3


@attrs.frozen
class Schedule:
    """Of a `problem`, whose phase with this `index` is under way since it `began`."""

    problem: Statement
    index: int
    began: float

    @classmethod
    def of(cls, problem: Statement) -> Schedule:
        """Before the first step. Raises `ProblemError` for a mission that depends on its past."""
        phases = problem.phases if isinstance(problem, Multiphase) else ()
        for k, phase in enumerate(phases):
            if is_sampled(phase):
                raise ProblemError(
                    f"phases[{k}] has {'hold' if phase.hold else 'samples'}, which a Controller "
                    "serves only in a Problem. For a mission, drop that and pass period=."
                )
            limited = any(np.isfinite([each.lower, each.upper]).any() for each in phase.integrals)
            if limited or (
                START in taken_by(phases, k, problem.parameters) and START not in problem.parameters
            ):
                raise ProblemError(
                    f"phases[{k}] has {'a bounded Integral' if limited else 'a function of x0'}, "
                    "which a Controller would count from each step anew. Make it a state, which "
                    "you then pass to step, or a parameter."
                )
        return cls(problem, 0, float(entries(problem.start_time).guess))

    def at(self, t: float, planned: Sequence[PhaseSolution]) -> Schedule | None:
        """At time t, given the phases `planned` from the present one on. None after the last."""
        if not isinstance(self.problem, Multiphase):
            return self
        index, began = self.index, self.began
        for k, phase in enumerate(self.problem.phases[self.index :]):
            if not isinstance(phase.horizon, Free):
                end, share = began + phase.horizon, _ROUND_OFF
            else:
                end, share = planned[k].final_time if planned else np.inf, _ALL_BUT
            if end == np.inf or t < end - share * (end - began):
                return Schedule(self.problem, index, began)
            index, began = index + 1, end
        return None

    def motion(self, t: float, planned: PhaseSolution | None) -> Motion:
        """The present phase from t on."""
        own = phases_of(self.problem)[self.index]
        if not isinstance(self.problem, Multiphase):
            return own
        spent, horizon = max(t - self.began, 0.0), own.horizon
        if isinstance(horizon, Free):
            lower, upper = max(horizon.lower - spent, 0.0), horizon.upper - spent
            guess = (
                planned.final_time - t if planned else max(horizon.guess - spent, horizon.guess / 2)
            )
            horizon = Free(float(np.clip(guess, lower, upper)), lower, upper)
        else:
            horizon -= spent
        names = {}
        if planned is not None:  # It may have had them from the phase before.
            names = {"state_names": planned.state_names, "control_names": planned.control_names}
        return own.replace(horizon=horizon, reset=None, **names)

    def receded(self, t: float, applied: Array | None) -> dict[str, Any]:
        """The changes that take pieces and samples along to t, after that control was `applied`."""
        own, shift = phases_of(self.problem)[self.index], t - self.began
        if not is_sampled(own):
            return {}
        hold = own.hold and attrs.evolve(
            own.hold,
            times=None if own.hold.times is None else own.hold.times + shift,
            previous=own.hold.previous if applied is None else applied,
        )
        samples = [attrs.evolve(each, times=each.times + shift) for each in own.samples]
        return {"hold": hold, "samples": samples}

    def stated(
        self, first: Motion, changes: dict[str, Any], x: Array, t: float, parameters: dict[str, Any]
    ) -> Statement:
        """The problem from x at t, which begins with the `first` motion with these `changes`."""
        if not isinstance(self.problem, Multiphase):
            return self.problem.replace(
                initial_state=x, start_time=t, parameters=parameters, **changes
            )
        phases = [first.replace(**changes), *self.problem.phases[self.index + 1 :]]
        taken = {name for k in range(len(phases)) for name in taken_by(phases, k, parameters)}
        used = {name: value for name, value in parameters.items() if name in taken}
        return Multiphase(phases=phases, initial_state=x, start_time=t, parameters=used)
