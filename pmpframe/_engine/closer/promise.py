"""What a converged solution's control must do, and how near one comes to that.

Under the model, the control follows the states to a share of each one's range, misses no constraint
by more than that share of its scale, and costs the value to that share. The share is 3√rtol: the
value is flat near a minimum, so the trajectory has half its digits.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._base.curve import Curve
from ..accuracy.goal import Goal
from .flight import Flight

# Refining aims this many times below the promise, so that another integrator finds it kept too.
MARGIN = 3.0
# The promised share is kept in this range. Round-off and the barrier leave no less.
_TIGHTEST, _LOOSEST = 3e-5, 1e-2
# The scale of the cost may be far too large, so it allows for at most so many tolerances.
_MAX_TOLERANCES = 1000.0


class Promise(NamedTuple):
    """The `value` with its `tolerance`, the `share` promised, and how far the `cost` may be off."""

    value: float
    tolerance: float
    share: float
    cost: float

    @classmethod
    def of(cls, goal: Goal, value: float, scale: float) -> Promise:
        """For a solution with this value, whose cost has this scale."""
        share = MARGIN * math.sqrt(goal.relative(value, scale))
        share = min(max(share, _TIGHTEST), _LOOSEST)
        # A value of zero is missed by the square of the states' error.
        tolerance = goal.limit(value)
        squared = min(share**2 * scale, _MAX_TOLERANCES * tolerance)
        cost = share * abs(value) + squared + MARGIN * tolerance
        return cls(value, tolerance, share, cost)


class Tested(NamedTuple):
    """Each arc's control with its flight, or with None if it chatters, being only a mean."""

    promise: Promise
    controls: list[Curve]
    flights: list[Flight | None]

    @property
    def misses(self) -> tuple[float, float, float]:
        """The drift, the violation, and what it costs over the value."""
        flown = [each for each in self.flights if each is not None]
        cost = sum(each.cost for each in flown) - self.promise.value
        return (
            max((each.drift for each in flown), default=0.0),
            max((each.violation for each in flown), default=0.0),
            0.0 if len(flown) < len(self.flights) else np.inf if math.isnan(cost) else cost,
        )

    @property
    def miss(self) -> float:
        """The worst, as a multiple of what is promised."""
        (drift, violation, cost), promise = self.misses, self.promise
        return max(drift / promise.share, violation / promise.share, abs(cost) / promise.cost)

    @property
    def shortfall(self) -> str:
        """By how much the promise is broken, as a clause. Empty if it is kept."""
        (drift, violation, cost), promise = self.misses, self.promise
        faults = (
            (drift > promise.share, f"leaves state(t) by {drift:.2g} of a state's range"),
            (violation > promise.share, f"misses a constraint by {violation:.2g} of its scale"),
            (
                abs(cost) > promise.cost,
                f"costs {promise.value + cost:.6g}, not {promise.value:.6g}",
            ),
        )
        found = " and ".join(text for is_broken, text in faults if is_broken)
        if found:
            return f"{found}, where {promise.share:.1g} was to be kept"
        at_edge = any(each.at_edge for each in self.flights if each is not None)
        return "leads to the very edge of where the model is defined, and may cross it" * at_edge
