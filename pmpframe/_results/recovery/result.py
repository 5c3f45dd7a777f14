"""What `recover()` returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs

from ..._base.arguments import Array
from ..._base.curve import Curve
from ..._reduction.course import Course, across


@attrs.frozen(eq=False, kw_only=True, repr=False)
class RecoveredPhase(Course):
    """One entry of `Recovery.phases`. Its times are the mission's."""

    _state: Curve
    _first: Array
    _control: Callable[[Array], Array]

    def state(self, t: Any) -> Array:
        """x at times in the phase: shape (d,) or (k, d)."""
        return self.frame.state(self.frame.read(self._state, self._first, t))

    def control(self, t: Any) -> Array:
        """a at times in the phase: shape (m,) or (k, m)."""
        return self._control(self.frame.own_time(t))


@attrs.frozen(eq=False, repr=False)
class Recovery:
    """A trajectory of the true dynamics under a control that lies in the control set.

    What the solver chose, such as a horizon or an `Unknown`, may be slightly adjusted to meet the
    constraints.

    Attributes:
        cost: its cost, rounded up by the integrator's tolerance, and by what it may gain from
            missing a constraint by less than 1e-8 of its scale.
        is_upper_bound: whether it meets all constraints, so that the optimum is at most `cost`.
        terminal_violation: as that of a `Solution`.
        path_violation: as that of a `Solution`.
        mesh: the times between which the control is smooth, shape (K + 1,).
        parameters: those that it has, by name.
        phases: each with `state`, `control`, `start_time` and `final_time`.
    """

    cost: float
    is_upper_bound: bool
    terminal_violation: float
    path_violation: float
    mesh: Array
    parameters: dict[str, Array]
    phases: tuple[RecoveredPhase, ...]

    def state(self, t: Any) -> Array:
        """x at times from start to end: shape (d,) or (k, d)."""
        return across(self.phases, t, RecoveredPhase.state)

    def control(self, t: Any) -> Array:
        """a at times from start to end: shape (m,) or (k, m)."""
        return across(self.phases, t, RecoveredPhase.control)

    def __repr__(self) -> str:
        missed = max(self.terminal_violation, self.path_violation)
        claim = "an upper bound" if self.is_upper_bound else f"no bound: misses by {missed:.1e}"
        return f"<Recovery: cost {self.cost:.12g}, {claim}>"
