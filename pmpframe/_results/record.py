"""The numbers of a solution, and nothing that is done with them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.curve import joined
from .._protocols.history import Iteration
from .._reduction.course import across, by_phase
from .._reduction.feedback import states_like
from .._reduction.phase_solution import PhaseSolution
from .._statement.controls import ControlSet
from .._statement.phases import Statement


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Record:
    """`Solution` describes its attributes."""

    value: float
    error_estimate: float
    errors: dict[str, float]
    discrete_value: float
    status: str
    message: str
    mode: str
    second_order: str
    history: tuple[Iteration, ...]
    seconds: float
    problem: Statement | None
    phases: tuple[PhaseSolution, ...]
    parameters: dict[str, Array]
    parameter_gradient: dict[str, Array]
    initial_state_gradient: Array
    unknowns: tuple[str, ...]

    @property
    def converged(self) -> bool:
        """Whether |value − this extremal's true value| is within the tolerance."""
        return self.status == "converged"

    @property
    def relaxed(self) -> bool:
        """Whether the optimum chatters between controls. `control` is then their mean."""
        return any(phase.relaxed for phase in self.phases)

    @property
    def start_time(self) -> float:
        """When it begins."""
        return self.phases[0].start_time

    @property
    def final_time(self) -> float:
        """When it ends."""
        return self.phases[-1].final_time

    @property
    def horizon(self) -> float:
        """How long it lasts."""
        return sum(phase.horizon for phase in self.phases)

    @property
    def mesh(self) -> Array:
        """The node times, shape (N + 1,)."""
        return joined([phase.mesh for phase in self.phases])

    @property
    def switching_times(self) -> Array:
        """When a control jumps, or reaches or leaves a bound, within a phase; shape (k,)."""
        return np.concatenate([phase.switching_times for phase in self.phases])

    @property
    def state_error_estimate(self) -> Array:
        """The estimated largest error of each state, shape (d,). Phases' states go by name."""
        names, places = by_name([phase.state_names for phase in self.phases])
        found = np.zeros(len(names))
        for phase, own in zip(self.phases, places, strict=True):
            found[own] = np.maximum(found[own], phase.state_error_estimate)
        return found

    @property
    def multipliers(self) -> Array:
        """μ of the terminal constraints, with p(T) = ∇g + μ·∇ψ; shape (q,)."""
        return np.concatenate([phase.multipliers for phase in self.phases])

    @property
    def integrals(self) -> Array:
        """The value of each `Integral`, shape (j,)."""
        return np.concatenate([phase.integrals for phase in self.phases])

    @property
    def terminal_violation(self) -> float:
        """The largest miss of a terminal constraint, a terminal inequality or an `Integral`."""
        return max(phase.terminal_violation for phase in self.phases)

    @property
    def path_violation(self) -> float:
        """The largest miss of a constraint that holds at all times, between nodes too."""
        return max(phase.path_violation for phase in self.phases)

    @property
    def active_arcs(self) -> tuple[Array, ...]:
        """For each path constraint, the (start, end) of its active arcs; shapes (k, 2)."""
        return tuple(arcs for phase in self.phases for arcs in phase.active_arcs)

    @property
    def controls(self) -> ControlSet:
        """The first phase's control set."""
        return self.phases[0].controls

    @property
    def state_names(self) -> tuple[str, ...]:
        """The labels of the first phase's states."""
        return self.phases[0].state_names

    @property
    def control_names(self) -> tuple[str, ...]:
        """The labels of the first phase's controls."""
        return self.phases[0].control_names

    @property
    def algebraic_names(self) -> tuple[str, ...]:
        """The labels of the first phase's algebraic variables."""
        return self.phases[0].algebraic_names

    def state(self, t: Any) -> Array:
        """x at times from start to end. A number gives shape (d,), and shape (k,) gives (k, d)."""
        return across(self.phases, t, PhaseSolution.state)

    def costate(self, t: Any) -> Array:
        """p at these times, shaped as `state`. It is the gradient of the cost to go."""
        return across(self.phases, t, PhaseSolution.costate)

    def algebraic(self, t: Any) -> Array:
        """z at these times, under `control`: shape (k,), or (n, k) for n times. k may be 0."""
        return across(self.phases, t, PhaseSolution.algebraic)

    def control(self, t: Any) -> Array:
        """a at these times: shape (m,) or (k, m). It lies in the set, unless `relaxed`."""
        return across(self.phases, t, PhaseSolution.control)

    def gain(self, t: Any) -> Array:
        """∂a/∂x of the neighbouring optimal control: shape (m, d), or (k, m, d) for k times.

        The row of a control that rests on a bound is zero. `Unknown` parameters keep their values,
        and free durations follow the state.

        Where no gain exists it is NaN, and a warning says why: on bang-bang and singular
        arcs, on a state constraint, and just before that or a fixed end.
        """
        return across(self.phases, t, PhaseSolution.gain)

    def feedback(self, x: Any, t: Any) -> Array:
        """control(t) + gain(t) (x − state(t)), kept within the control set.

        x has shape (d,), or (k, d) with one time or k. Where no gain exists it is `control(t)`,
        with the warning of `gain`.
        """
        times, owners = by_phase(self.phases, t)
        if not owners.size or owners.min() == owners.max():
            return self.phases[owners.max(initial=0)].feedback(x, times)
        states, found = self.state(times), self.control(times)
        x = np.broadcast_to(states_like(x, states), states.shape)
        for k in np.unique(owners):
            found[owners == k] = self.phases[k].feedback(x[owners == k], times[owners == k])
        return found

    def multipliers_of(self, argument: str, t: Any = None) -> Array:
        """The multipliers of the constraints in this argument of the problem, one for each entry.

        Adding a small e to a constrained quantity raises the value by e times its multiplier. So
        it is positive on an active upper bound or inequality, and negative on a lower bound.

        Args:
            argument: "terminal_constraints", "terminal_inequalities", "integrals", "horizon" or
                "start_time"; or, of those that hold at all times, "path_constraints",
                "path_equalities", "state_bounds" or "algebraic", for its bounds.
                "max_move" and "samples[0]", for the first
                samples' constraints, give a row for each piece or each time.
            t: for those that hold at all times, when to read them per unit of time, shaped
                as `state`. Without it, they are integrated over each phase.
        """
        if t is None:
            having = [own for own in self.phases if argument in own.prices] or self.phases
            return np.concatenate([phase.multipliers_of(argument) for phase in having])
        return across(self.phases, t, lambda phase, t: phase.multipliers_of(argument, t))


def by_name(names: Sequence[tuple[str, ...]]) -> tuple[list[str], list[list[int]]]:
    """The distinct ones of each phase's `names`, and where each phase's own are among those."""
    places: dict[tuple[str, int], int] = {}
    found: list[list[int]] = []
    for own in names:
        seen: Counter[str] = Counter()  # A name that one phase repeats is another column.
        found.append([])
        for name in own:
            seen[name] += 1
            found[-1].append(places.setdefault((name, seen[name]), len(places)))
    return [name for name, _ in places], found
