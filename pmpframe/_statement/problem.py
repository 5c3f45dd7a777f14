"""The optimal control problem, as the user states it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from .._base.arguments import Array, positive, real_array, real_vector
from .._base.errors import ProblemError
from .controls import Box, ControlSet, ConvexSet, FiniteSet

SIGNATURES = {
    "dynamics": ("x", "a", "t"),
    "running_cost": ("x", "a", "t"),
    "path_constraints": ("x", "a", "t"),
    "terminal_cost": ("x", "t"),
    "terminal_constraints": ("x", "t"),
    "minimizer": ("p", "x", "t"),
    "hamiltonian": ("p", "x", "t"),
    "smoothed_hamiltonian": ("p", "x", "t", "delta"),
}


@attrs.frozen(init=False)
class Free:
    """A final time that the solver chooses in [lower, upper], starting from `guess`."""

    guess: float
    lower: float
    upper: float

    def __init__(self, guess: float, lower: float | None = 0.0, upper: float | None = None) -> None:
        start = positive(guess, "The horizon's guess")
        low = positive(lower or 0.0, "The horizon's lower bound", zero=True)
        high = np.inf if upper is None else positive(upper, "The horizon's upper", infinite=True)
        if not (low <= start <= high and low < high):
            raise ProblemError(
                f"Free(guess={start:g}, lower={low:g}, upper={high:g}) needs lower <= guess <= "
                "upper and lower < upper. For a fixed horizon, pass a number instead."
            )
        self.__attrs_init__(start, low, high)


def _horizon(value: Any) -> float | Free:
    return value if isinstance(value, Free) else positive(value, "horizon")


def _initial_state(value: Any) -> Array:
    return real_vector(value, "initial_state")


def _parameters(value: Any) -> dict[str, Array]:
    value = {} if value is None else value
    if not isinstance(value, Mapping) or not all(str(name).isidentifier() for name in value):
        raise ProblemError(
            f"parameters must map argument names to numbers, like {{'mass': 2.0}}, not {value!r}."
        )
    return {name: real_array(entry, f"parameters[{name!r}]") for name, entry in value.items()}


def _names(value: Any) -> tuple[str, ...] | None:
    if value is None:
        return None
    names = tuple(value) if np.iterable(value) and not isinstance(value, str) else (value,)
    if not all(isinstance(name, str) for name in names):
        raise ProblemError(f"state_names and control_names must be lists of text, not {value!r}.")
    return names


@attrs.frozen(kw_only=True, eq=False)
class Problem:
    """Minimise g(x(T), T) + ∫ ℓ(x, a, t) dt subject to x' = f(x, a, t), x(0) given, a(t) ∈ A.

    Every function sees one point: x and p have shape (d,), a has shape (m,), t is a number.
    The Hamiltonian is H(p, x, t) = min over a in A of p·f + ℓ.

    Attributes:
        dynamics: f(x, a, t), d numbers.
        initial_state: x(0), d numbers.
        horizon: T, a positive number or `Free`.
        controls: A, a `Box`, `FiniteSet` or `ConvexSet`.
        running_cost: ℓ(x, a, t), one number.
        terminal_cost: g(x, t), one number.
        terminal_constraints: ψ(x, t), numbers that must be zero at T.
        path_constraints: c(x, a, t), numbers that must be at most zero at all times.
        minimizer: (p, x, t) ↦ a control that attains H, if known.
        hamiltonian: (p, x, t) ↦ H, if known.
        smoothed_hamiltonian: (p, x, t, delta) ↦ a smooth function that tends to H with delta.
        parameters: named numbers or arrays. A function receives those that it names after its
            usual arguments, as in `lambda x, a, t, mass: ...`.
        state_names: d labels for plots and tables.
        control_names: m labels for plots and tables.
    """

    dynamics: Callable[..., Any]
    initial_state: Array = attrs.field(converter=_initial_state)
    horizon: float | Free = attrs.field(converter=_horizon)
    controls: ControlSet
    running_cost: Callable[..., Any] | None = None
    terminal_cost: Callable[..., Any] | None = None
    terminal_constraints: Callable[..., Any] | None = None
    path_constraints: Callable[..., Any] | None = None
    minimizer: Callable[..., Any] | None = None
    hamiltonian: Callable[..., Any] | None = None
    smoothed_hamiltonian: Callable[..., Any] | None = None
    parameters: dict[str, Array] = attrs.field(default=None, converter=_parameters)
    state_names: tuple[str, ...] | None = attrs.field(default=None, converter=_names)
    control_names: tuple[str, ...] | None = attrs.field(default=None, converter=_names)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.controls, Box | FiniteSet | ConvexSet):
            raise ProblemError(
                f"controls must be a Box, FiniteSet or ConvexSet, but is {self.controls!r}. "
                "For one unbounded control, write Box(-np.inf, np.inf)."
            )
        for kind, size in (("state", self.initial_state.size), ("control", self.controls.size)):
            names = getattr(self, f"{kind}_names")
            if names is not None and len(names) != size:
                raise ProblemError(
                    f"{kind}_names has {len(names)} entries for {size} {kind}s. Give one each."
                )
        used = {name for role in SIGNATURES for name in parameters_of(self, role)}
        if unused := sorted(set(self.parameters) - used):
            raise ProblemError(
                f"No function takes the parameter {unused[0]!r}. Name it after the usual "
                f"arguments, as in lambda x, a, t, {unused[0]}: ..."
            )

    def replace(self, **changes: Any) -> Problem:
        """Return a copy with these arguments changed. `parameters` updates only those it names.

        A change of `initial_state`, `horizon` or parameter values needs no new compiling.
        """
        if isinstance(changes.get("parameters"), Mapping):
            changes["parameters"] = {**self.parameters, **changes["parameters"]}
        if unknown := sorted(set(changes) - set(attrs.fields_dict(Problem))):
            raise ProblemError(
                f"Problem has no argument {unknown[0]!r}. To change a parameter, write "
                f"replace(parameters={{{unknown[0]!r}: ...}})."
            )
        return attrs.evolve(self, **changes)


def parameters_of(problem: Problem, role: str) -> tuple[str, ...]:
    """The declared parameters that the function in `role` takes. Checks how it can be called."""
    function, usual = getattr(problem, role), SIGNATURES[role]
    if function is None and role != "dynamics":
        return ()
    wanted = f"{role} must be a function of ({', '.join(usual)})"
    if not callable(function):
        raise ProblemError(f"{wanted}, but is {function!r}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Compiled callables may not show theirs.
        return ()
    later = list(signature.parameters.values())[len(usual) :]
    takes_all = any(entry.kind is entry.VAR_KEYWORD for entry in later)
    named = {entry.name for entry in later}
    names = tuple(name for name in problem.parameters if takes_all or name in named)
    try:
        signature.bind(*usual, **dict.fromkeys(names))
    except TypeError as error:
        raise ProblemError(
            f"{wanted}, but takes {signature}: {error}. "
            "Further arguments must be declared in parameters={...}."
        ) from None
    return names
