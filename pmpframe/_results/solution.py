"""The result of a solve."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from .._base.arguments import Array, times_within
from .._model.trajectory import Trajectory
from .._protocols.history import Iteration
from .._statement.controls import ControlSet, ConvexSet, FiniteSet
from .._statement.geometry import confine
from .._statement.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .recovery.recover import Recovery


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Solution:
    """An extremal of a problem, with its value and how far that can be trusted.

    Attributes:
        value: the optimal value, corrected by the signed error indicators.
        error_estimate: the estimated distance from `value` to this extremal's true value.
        errors: its shares by source: "time", "bundle", "smoothing" and "newton".
        discrete_value: the value of the last discrete, smoothed problem.
        status: "converged", or a word for why not.
        message: the same in a sentence, with what to change.
        mode: the name of the mode that was used.
        second_order: "minimum", "saddle" or "unchecked".
        relaxed: whether the optimum chatters between controls. `control` is then their mean.
        multipliers: μ of the terminal constraints, with p(T) = ∇g + μ·∇ψ; shape (q,).
        terminal_violation: the largest |ψ|.
        path_violation: the largest path constraint above zero, between nodes too.
        active_arcs: for each path constraint, the (start, end) of its active arcs; shapes (k, 2).
        parameter_gradient: the value's derivative in each of the problem's parameters, by name.
            It is NaN where it cannot be known, as for the time of a jump in an active constraint.
        history: a record per outer iteration.
        seconds: how long the solve took.
        controls: the control set.
        problem: what was solved; None if the solution was loaded from a file.
    """

    value: float
    error_estimate: float
    errors: dict[str, float]
    discrete_value: float
    status: str
    message: str
    mode: str
    second_order: str
    relaxed: bool
    multipliers: Array
    terminal_violation: float
    path_violation: float
    active_arcs: tuple[Array, ...]
    parameter_gradient: dict[str, Array]
    history: tuple[Iteration, ...]
    seconds: float
    state_names: tuple[str, ...]
    control_names: tuple[str, ...]
    controls: ControlSet
    problem: Problem | None
    _trajectory: Trajectory
    _switching_times: Array | Callable[[], Array]

    @property
    def converged(self) -> bool:
        """Whether |value − this extremal's true value| is within the tolerance."""
        return self.status == "converged"

    @property
    def mesh(self) -> Array:
        """The node times, shape (N + 1,)."""
        return self._trajectory.path.mesh * self._trajectory.time_unit

    @property
    def horizon(self) -> float:
        """The final time T."""
        return float(self._trajectory.path.mesh[-1] * self._trajectory.time_unit)

    @cached_property
    def switching_times(self) -> Array:
        """When a control jumps, or reaches or leaves a bound; shape (k,)."""
        # Finding them takes a good share of a short solve, so it waits until someone asks.
        times = self._switching_times
        return times() if callable(times) else times

    @property
    def initial_state_gradient(self) -> Array:
        """The value's derivative in the initial state, which is p(0); shape (d,)."""
        return self.costate(0.0)

    def state(self, t: Any) -> Array:
        """x at times in [0, T]. A number gives shape (d,), and shape (k,) gives (k, d)."""
        return self._trajectory.path(self._own_time(t))[..., : self._trajectory.states]

    def costate(self, t: Any) -> Array:
        """p at times in [0, T], shaped as `state`. It is the gradient of the cost to go."""
        y = self._trajectory.path(self._own_time(t))
        return y[..., y.shape[-1] // 2 :][..., : self._trajectory.states]

    def control(self, t: Any) -> Array:
        """a at times in [0, T]: shape (m,) or (k, m). It lies in the set, unless `relaxed`."""
        a = self._trajectory.control(self._own_time(t))
        rounded = isinstance(self.controls, FiniteSet) and not self.relaxed
        if rounded or isinstance(self.controls, ConvexSet):
            return confine(self.controls, a)
        return np.clip(a, self.controls.lower, self.controls.upper)

    def _own_time(self, t: Any) -> Array:
        unit = self._trajectory.time_unit
        return times_within(t, self.horizon, loosely=unit != 1) / unit

    def recover(self, problem: Problem | None = None) -> Recovery:
        """Apply an admissible control to the true dynamics, accurately. See `Recovery`.

        A loaded solution needs its `problem`.
        """
        from .recovery.recover import recover

        return recover(self, problem or self.problem)

    def plot(self) -> Figure:
        """Draw state, costate and control. Needs the `plot` extra."""
        from ..plots import trajectories

        return trajectories(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file at exactly this path, atomically. `pmp.load` reads it."""
        from .storage import save

        save(self, path)

    def to_csv(self, path: str | os.PathLike[str], times: Any = None) -> None:
        """Write t, states, costates and controls at `times` (default: the nodes and 200 more)."""
        from .spreadsheet import to_csv

        to_csv(self, path, times)

    def __repr__(self) -> str:
        return f"<Solution {self.status}: {self.value:.10g} ± {self.error_estimate:.1e}>"

    def __str__(self) -> str:
        verdict = "converged" if self.converged else f"NOT converged ({self.status})"
        notes = [f"mode {self.mode}", f"second order: {self.second_order}"]
        notes += ["relaxed: the control chatters"] * self.relaxed
        lines = {"verdict": f"{verdict}; {'; '.join(notes)}"}
        if not self.converged:
            lines["why"] = self.message
        lines["value"] = f"{self.value:.12g} ± {self.error_estimate:.1e}"
        if 0 < self.error_estimate < np.inf:
            shares = {name: part / self.error_estimate for name, part in self.errors.items()}
            lines["error from"] = ", ".join(f"{name} {part:.0%}" for name, part in shares.items())
        if self.multipliers.size or self.active_arcs:
            missed = max(self.terminal_violation, self.path_violation)
            lines["constraints"] = f"met to {missed:.1e}"
        own = self._trajectory
        sizes = [f"horizon {self.horizon:.8g}", f"{len(own.path.mesh) - 1} intervals"]
        sizes += [] if own.bundle is None else [f"{len(own.bundle)} planes"]
        lines["sizes"] = ", ".join([*sizes, f"delta {own.delta:.1e}"])
        steps = sum(record.newton_steps for record in self.history)
        lines["time"] = (
            f"{self.seconds:.3f} s, {len(self.history)} iterations, {steps} Newton steps"
        )
        return "\n".join(f"{name:<12}{text}" for name, text in lines.items())
