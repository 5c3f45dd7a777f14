"""An optimal control problem of one phase, as the user states it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs

from .._base.arguments import Array
from .._base.errors import ProblemError
from .parts import (
    Call,
    Motion,
    as_initial_state,
    as_parameters,
    as_start_time,
    calls_of,
    numbers_in,
    require_sampling,
    require_sizes,
    require_start_within,
    require_unshadowed,
    require_used,
)
from .signatures import SUPPLIED
from .unknowns import Free, Unknown, has_unknown

_NEED_DYNAMICS = (
    *("running_cost", "terminal_inequalities", "path_constraints", "path_equalities", "algebraic"),
    *("state_bounds", "integrals", "hold", "minimizer"),
)


@attrs.frozen(kw_only=True, eq=False)
class Problem(Motion):
    """Minimise g(x(T), T) + ∫ ℓ(x, a, t) dt subject to x' = f(x, a, t) and a(t) ∈ A.

    Every function sees one point: x and p have shape (d,), a has shape (m,), t is a number, which
    runs from `start_time` to T = `start_time` + `horizon`. The Hamiltonian is H(p, x, t) = min over
    a in A of p·f + ℓ. A terminal function that names `x0`, with no default, gets the state at the
    start, as in `lambda x, t, x0: x - x0`.

    Attributes:
        dynamics: f(x, a, t), d numbers. With `samples` it may be left out, and the state rests.
            So it may with `hamiltonian`, which then stands for the controls and ℓ as well.
        initial_state: d numbers, of which any may be `Unknown`.
        start_time: a number or `Unknown`.
        horizon: the duration, a positive number or `Free`.
        controls: A, a `Box`, `FiniteSet` or `ConvexSet`. Left out, it is a `Box` of size 0.
        running_cost: ℓ(x, a, t), one number.
        terminal_cost: g(x, t), one number.
        terminal_constraints: ψ(x, t), numbers that must be zero at T.
        terminal_inequalities: χ(x, t), numbers that must be at most zero at T.
        path_constraints: c(x, a, t), numbers that must be at most zero at all times.
        path_equalities: h(x, a, t), numbers that must always be zero. One that involves no
            control is differentiated until one appears.
        algebraic: an `Algebraic`. A function that names `z` receives its variables.
        state_bounds: a `Box` that holds x at all times.
        integrals: a list of `Integral`.
        hold: a `Hold`, or its period. The control is then constant on each piece.
        samples: a `Samples`, or a list: costs, constraints and jumps at given times.
        minimizer: (p, x, t) ↦ a control that attains H, if known.
        hamiltonian: (p, x, t) ↦ H, if known.
        smoothed_hamiltonian: (p, x, t, delta) ↦ a smooth function that tends to H with delta.
        parameters: named numbers or arrays, which may be `Unknown`. A function receives those that
            it names after its usual arguments, as in `lambda x, a, t, mass: ...`.
        state_names: d labels for plots and tables.
        control_names: m labels for plots and tables.
    """

    initial_state: Array = attrs.field(converter=as_initial_state)
    start_time: float | Unknown = attrs.field(default=0.0, converter=as_start_time)
    minimizer: Callable[..., Any] | None = None
    hamiltonian: Callable[..., Any] | None = None
    smoothed_hamiltonian: Callable[..., Any] | None = None
    parameters: dict[str, Any] = attrs.field(default=None, converter=as_parameters)

    def __attrs_post_init__(self) -> None:
        if self.dynamics is None and not self.samples:
            _require_alone(self)
        require_sizes(self, self.initial_state.size, "", "initial_state")
        require_start_within(self, self.initial_state, "")
        start = None if isinstance(self.start_time, Unknown) else self.start_time
        require_unshadowed(self, self.parameters)
        require_sampling(self, start, self.parameters, "")
        taken = [
            call.keywords(role, self.parameters)
            for role, call in (calls_of(self) | supplied_calls(self)).items()
        ]
        require_used(self.parameters, (name for names in taken for name in names))


def _require_alone(problem: Problem) -> None:
    """Raise `ProblemError` unless a problem with no dynamics has just what goes with H."""
    if problem.hamiltonian is None:
        if problem.smoothed_hamiltonian is not None:
            raise ProblemError(
                "smoothed_hamiltonian needs hamiltonian, against which its error is measured."
            )
        return
    stated = problem.initial_state, problem.start_time, *numbers_in(problem.parameters).values()
    extras = {name: getattr(problem, name) for name in _NEED_DYNAMICS} | {
        "controls": problem.controls.size,
        "a Free horizon": isinstance(problem.horizon, Free),
        "an Unknown": any(map(has_unknown, stated)),
    }
    for name in (name for name, value in extras.items() if value):
        raise ProblemError(
            f"A problem with hamiltonian and no dynamics cannot have {name}. It takes a "
            "terminal_cost and terminal_constraints, and H holds all else. Or give it dynamics."
        )


def supplied_calls(motion: Motion) -> dict[str, Call]:
    """Those of the paper's functions that it has."""
    found = {role: Call(getattr(motion, role, None), usual) for role, usual in SUPPLIED.items()}
    return {role: call for role, call in found.items() if call.function is not None}
