"""What a solve must reach, and what it may spend."""

from __future__ import annotations

import attrs

from ..._protocols.refinement import Tolerances
from .estimate import Estimate

# Newton's share of the whole tolerance, and of the least of the layers' own.
_NEWTON_SHARE, _NEWTON_SHARE_OF_LAYER = 0.1, 0.05
# No error under this many times the round-off can be verified, nor so many times the noise.
_ROUNDINGS, _NOISES = 100.0, 4.0
# A constraint may be missed by this share of the relative tolerance, which is kept in this range.
_VIOLATION_SHARE, _MIN_RTOL, _MAX_RTOL = 0.3, 1e-7, 1e-2


@attrs.frozen(eq=False, repr=False)
class Goal:
    """Either `tolerances` for each layer, or `rtol` and `atol` for the whole.

    Attributes:
        state_rtol: the error that each state may have, as a share of its largest size.
        hasty: whether the control is needed at once, so that its switches stay as they are found.
            The time limit then leaves one Newton step at least.
        max_steps: the most Newton steps in all.
    """

    rtol: float
    atol: float
    tolerances: Tolerances | None
    max_iterations: int
    max_intervals: int
    state_rtol: float | None = None
    hasty: bool = False
    max_steps: int = 10**9

    def limit(self, value: float) -> float:
        """The error that `converged` allows."""
        if self.tolerances is None:
            return self.atol + self.rtol * abs(value)
        return self.tolerances.time + self.tolerances.bundle + self.tolerances.smoothing

    def newton_tolerance(self, value: float) -> float:
        """The part of that which Newton may leave."""
        if self.tolerances is None:
            return _NEWTON_SHARE * self.limit(value)
        return _NEWTON_SHARE_OF_LAYER * min(*attrs.astuple(self.tolerances), 1 + abs(value))

    def reachable(self, estimate: Estimate) -> float:
        """The limit, unless round-off or noise rules it out."""
        noise, least = estimate.errors.get("noise", 0.0), _ROUNDINGS * estimate.rounding
        return max(self.limit(estimate.value) - noise, least, _NOISES * noise, 1e-300)

    def split(self, estimate: Estimate) -> Tolerances:
        """The tolerance of each layer: an equal share for those that are present."""
        if self.tolerances is not None:
            return self.tolerances
        planes = any(arc.planes is not None for arc in estimate.arcs)
        layers = 1 + planes + (estimate.system.level > 0)
        return Tolerances((1 - _NEWTON_SHARE) * self.reachable(estimate) / layers)

    def amply_met(self, estimate: Estimate, shares: Tolerances) -> bool:
        """Whether the whole error fits one layer's share of `rtol`, so no policy need go on."""
        return self.tolerances is None and estimate.error <= shares.time

    def relative(self, value: float, scale: float) -> float:
        """`rtol`, or what stands for it if the cost has this scale."""
        return self.rtol if self.tolerances is None else self.limit(value) / scale

    def allowed_violation(self, estimate: Estimate) -> float:
        """By how much of its scale a constraint may be missed."""
        relative = self.relative(estimate.value, estimate.system.cost)
        return _VIOLATION_SHARE * min(max(relative, _MIN_RTOL), _MAX_RTOL)
