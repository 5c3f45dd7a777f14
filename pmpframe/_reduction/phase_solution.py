"""One phase of a solution, in the user's terms."""

from __future__ import annotations

from typing import Any, NamedTuple

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.curve import Curve
from .._base.errors import ProblemError, warn
from .._base.lazy import Deferred
from .._form.trajectory import Closer, Trajectory
from .._statement.controls import ControlSet, ConvexSet, FiniteSet
from .._statement.geometry import confine
from .._statement.signatures import START
from .course import Course
from .feedback import feedback, gain
from .layout import labels_of

_REMEDY = (
    "The value stands. Solve with a smaller rtol or a longer time_limit, or apply the control in "
    "closed loop, by feedback(x, t) or a pmp.Controller."
)


class Active(NamedTuple):
    """A constraint that holds the solution back: from `start` to `end`, or once if those are equal.

    `state` is the index of the one that it bounds, or −1.
    """

    name: str
    start: float = 0.0
    end: float = 0.0
    state: int = -1


@attrs.frozen(eq=False, kw_only=True, repr=False)
class PhaseSolution(Course):
    """One entry of `Solution.phases`. Its times are the mission's, and its members are as there.

    Attributes:
        integrals: the value of each `Integral`, shape (j,).
    """

    trajectory: Trajectory
    controls: ControlSet
    state_names: tuple[str, ...]
    control_names: tuple[str, ...]
    # Only then does `relaxed` need a closer look.
    may_chatter: bool
    constrained: bool
    terminal_violation: float
    path_violation: float
    active_arcs: tuple[Array, ...]
    active: tuple[Active, ...]
    # The lower and the upper bound of each state, shape (2, d).
    state_limits: Array
    integrals: Array
    # By argument: multipliers (k,) that hold once, and (N s, k) that hold at each stage.
    prices: dict[str, Array]
    forces: dict[str, Array]
    closer: Closer
    algebraic_names: tuple[str, ...]
    # The lower and the upper bound of each algebraic variable, shape (2, k), and their curve.
    algebraic_limits: Array
    roots: Deferred[Curve | None]

    @property
    def mesh(self) -> Array:
        """The node times, shape (N + 1,)."""
        return self.frame.user_time(self.trajectory.path.mesh)

    @property
    def multipliers(self) -> Array:
        """μ of the terminal constraints, shape (q,)."""
        return self.prices["terminal_constraints"]

    @property
    def relaxed(self) -> bool:
        """Whether the optimum chatters between controls. `control` is then their mean."""
        return self.may_chatter and self.closer.applied().relaxed

    @property
    def switching_times(self) -> Array:
        """When a control jumps, or reaches or leaves a bound; shape (k,)."""
        return self.closer.applied().switches

    @property
    def state_error_estimate(self) -> Array:
        """The estimated largest error of each state, shape (d,)."""
        errors, labels = self.closer.state_errors(), self.frame.labels
        # A state whose start is chosen is the sum of two of the arc's.
        starts = labels_of(START, self.frame.offset.size)
        chosen = [errors[labels.index(each)] if each in labels else 0.0 for each in starts]
        return errors[: len(starts)] + chosen

    def _path(self, t: Any) -> Array:
        return self.frame.read(self.closer.applied().path, self.trajectory.first, t)

    def state(self, t: Any) -> Array:
        """x at times in the phase. A number gives shape (d,), and shape (k,) gives (k, d)."""
        return self.frame.state(self._path(t))

    def costate(self, t: Any) -> Array:
        """p at times in the phase, shaped as `state`."""
        y = self._path(t)
        return y[..., y.shape[-1] // 2 :][..., : self.frame.offset.size]

    def algebraic(self, t: Any) -> Array:
        """z at times in the phase: shape (k,), or (n, k) for n times."""
        own, curve = self.frame.own_time(t), self.roots()
        return curve(own) if curve else np.full((*own.shape, len(self.algebraic_names)), np.nan)

    def control(self, t: Any) -> Array:
        """a at times in the phase: shape (m,) or (k, m)."""
        found = unwarned_control(self, t)
        if (shortfall := self.closer.applied().shortfall) and self.controls.size:
            warn(f"Under the model, control(t) {shortfall}. {_REMEDY}")
        return found

    def gain(self, t: Any) -> Array:
        """See `Solution.gain`."""
        return gain(self.frame, self.closer.gains(), self.controls, self.control(t), t)

    def feedback(self, x: Any, t: Any) -> Array:
        """See `Solution.feedback`."""
        planned = self.control(t)
        found = gain(self.frame, self.closer.gains(), self.controls, planned, t)
        return feedback(self.controls, self.state(t), planned, found, x)

    def multipliers_of(self, argument: str, t: Any = None) -> Array:
        """See `Solution.multipliers_of`."""
        if argument in self.prices and t is None:
            return self.prices[argument]
        if argument not in self.forces:
            raise ProblemError(
                f"There are no multipliers of {argument!r}{' at a time' * (t is not None)}. Known: "
                f"{', '.join(self.prices)}; and, with or without a time, {', '.join(self.forces)}."
            )
        weights = self.trajectory.stage_weights
        if t is None:
            return self.frame.unit * weights @ self.forces[argument]
        # Each stage stands for a cell as long as its weight, which keeps the integral exact.
        cells = np.cumsum(weights)[:-1].searchsorted(self.frame.own_time(t), side="right")
        return self.forces[argument][cells]

    def __repr__(self) -> str:
        return f"<Phase from t = {self.start_time:.8g} to {self.final_time:.8g}>"


def unwarned_control(phase: PhaseSolution, t: Any) -> Array:
    """`phase.control(t)`, for a caller that reports any shortfall in its own way."""
    controls = phase.controls
    a = phase.closer.applied().control(phase.frame.own_time(t))[..., : controls.size]
    if isinstance(controls, ConvexSet) or (isinstance(controls, FiniteSet) and not phase.relaxed):
        return confine(controls, a)
    return np.clip(a, controls.lower, controls.upper)
