"""The history of one solve, as it is written."""

from __future__ import annotations

from .._protocols.history import Iteration
from .._protocols.refinement import Candidate, Tolerances
from .accuracy.estimate import Estimate
from .state import Halt, Watch


class Journal:
    """Records each outer iteration. It empties `tried`, the list of starts, into each."""

    def __init__(self, watch: Watch, max_iterations: int, tried: list[str]) -> None:
        self._watch, self._most, self._counted = watch, max_iterations, 0
        self.records: list[Iteration] = []
        self._tried = tried

    def count(self, action: str) -> int:
        """How often this action has been taken."""
        return sum(action in record.actions for record in self.records)

    def add(
        self,
        estimate: Estimate,
        tolerances: Tolerances,
        actions: tuple[str, ...],
        candidates: tuple[Candidate, ...],
    ) -> None:
        """Record an iteration and tell the observers. Halts if `actions` cannot be afforded."""
        indicators, watch = estimate.indicators, self._watch
        spent = bool(actions) and len(self.records) >= self._most
        record = Iteration(
            index=len(self.records),
            planes=0 if estimate.bundled is None else len(estimate.bundled.bundle),
            delta=float(indicators.delta),
            value=estimate.value,
            discrete_value=estimate.discrete_value,
            error_estimate=estimate.error,
            eta_time=indicators.eta_time,
            eta_bundle=indicators.eta_bundle,
            eta_smoothing=indicators.eta_smoothing,
            tolerances=tolerances,
            actions=() if spent else actions,
            strategies=tuple(self._tried),
            newton_steps=watch.newton_steps - self._counted,
            seconds=watch.seconds,
            mesh=indicators.mesh * estimate.point.time_unit,
            time_errors=indicators.time.indicator,
            bundle_gaps=indicators.bundle,
            smoothing_gaps=indicators.smoothing,
            candidates=() if spent else candidates,
        )
        self.records.append(record)
        self._counted = watch.newton_steps
        self._tried.clear()
        try:
            watch.iteration_ended(record)
        except Halt:
            if actions:  # Asking a finished solve to stop changes nothing.
                raise
        if spent:
            raise Halt(
                "max-iterations",
                f"max_iterations = {self._most} refinements were not enough. Raise it, or loosen "
                "the tolerance.",
            )
        if actions:
            watch.tick(estimate.point)
