"""What a solve must reach, and what it may spend."""

from __future__ import annotations

import attrs
import numpy as np

from ..._base.curve import subdivide
from ..._protocols.refinement import Refinement, Tolerances
from .estimate import Estimate


@attrs.frozen
class Goal:
    """Either `tolerances` for each layer, or `rtol` and `atol` for the whole."""

    rtol: float
    atol: float
    tolerances: Tolerances | None
    max_iterations: int
    max_intervals: int

    def limit(self, value: float) -> float:
        """The error that `converged` allows."""
        if self.tolerances is None:
            return self.atol + self.rtol * abs(value)
        return self.tolerances.time + self.tolerances.bundle + self.tolerances.smoothing

    def newton_target(self, value: float) -> float:
        """The part of that which Newton may leave."""
        if self.tolerances is None:
            return 0.1 * self.limit(value)
        return 0.05 * min(*attrs.astuple(self.tolerances), 1 + abs(value))

    def reachable(self, estimate: Estimate) -> float:
        """The limit, unless round-off rules it out."""
        return max(self.limit(estimate.value), 100 * estimate.rounding, 1e-300)

    def split(self, estimate: Estimate) -> Tolerances:
        """The tolerance of each layer: an equal share for those that are present."""
        if self.tolerances is not None:
            return self.tolerances
        layers = 1 + (estimate.indicators.planes is not None) + (estimate.indicators.delta > 0)
        return Tolerances(0.9 * self.reachable(estimate) / layers)

    def amply_met(self, estimate: Estimate, shares: Tolerances) -> bool:
        """Whether the whole error fits one layer's share of `rtol`, so no policy need go on."""
        return self.tolerances is None and estimate.error <= shares.time

    def allowed_violation(self, estimate: Estimate) -> float:
        """By how much of its scale a constraint may be missed."""
        relative = self.rtol
        if self.tolerances is not None:
            relative = self.limit(estimate.value) / estimate.system.model.scales.cost
        return 0.3 * min(max(relative, 1e-7), 1e-2)

    def shortfall(self, estimate: Estimate) -> Refinement:
        """What must still be refined when the policy is content. The verdict rests on this."""
        indicators, errors = estimate.indicators, estimate.errors
        pieces, factor, controls = np.ones(len(indicators.bundle), dtype=int), 1.0, None
        if estimate.error > self.reachable(estimate):
            largest = max(errors, key=errors.__getitem__)
            if largest == "time":
                pieces[indicators.time.bound >= 0.5 * indicators.time.bound.mean()] = 2
            elif largest == "smoothing":
                factor = 0.5
            elif largest == "bundle" and indicators.best_controls is not None:
                controls = indicators.best_controls[indicators.bundle.argmax(), None]
        allowed, rows = self.allowed_violation(estimate), estimate.path_values
        yielded = max(estimate.point.misses().values(), default=0.0)
        if yielded > allowed / 2:
            factor = max(0.25 * allowed / yielded, 0.01)
        elif rows.size:
            between = (rows / estimate.system.model.scales.rows[: rows.shape[2]]).max(axis=(1, 2))
            needed = np.ceil(np.sqrt(np.clip(np.nan_to_num(between / allowed), 1, 16)))
            pieces = np.maximum(pieces, needed.astype(int))
        return Refinement(
            mesh=subdivide(indicators.mesh, pieces) if pieces.max() > 1 else None,
            controls=controls,
            delta_factor=factor if indicators.delta else 1.0,
        )
