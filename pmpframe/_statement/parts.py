"""The arguments that a `Problem` shares with a `Phase`, and with a `Multiphase`."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple, Self

import attrs
import numpy as np

from .._base.arguments import SPLIT_COMPLEX, Array, positive, real_array, real_vector
from .._base.errors import ProblemError
from .._calculus.table import Table
from .algebraic import Algebraic, as_algebraic
from .controls import NO_CONTROLS, Box, ControlSet, ConvexSet, FiniteSet
from .sampled import (
    DATA,
    SAMPLE_ROLES,
    Hold,
    Samples,
    as_hold,
    as_samples,
    require_holdable,
    require_placed,
)
from .signatures import ALGEBRAIC, ALONG, ROLES, keywords_of
from .unknowns import Free, Unknown, entries, stated


@attrs.frozen(init=False, eq=False)
class Integral:
    """The constraint lower ≤ ∫ integrand(x, a, t) dt ≤ upper, over a problem or over one phase.

    Equal bounds make it an equality. With neither, it only reports the integral.
    """

    integrand: Callable[..., Any]
    lower: float
    upper: float

    def __init__(
        self, integrand: Callable[..., Any], lower: Any = -np.inf, upper: Any = np.inf
    ) -> None:
        low = real_array(-np.inf if lower is None else lower, "Integral's lower", infinite=True)
        high = real_array(np.inf if upper is None else upper, "Integral's upper", infinite=True)
        if low.size != 1 or high.size != 1 or low > high or low == np.inf or high == -np.inf:
            raise ProblemError(
                f"Integral(lower={low}, upper={high}) needs one number for each bound, with "
                "lower <= upper. Give each constraint an Integral of its own."
            )
        self.__attrs_init__(integrand, low.item(), high.item())


class Call(NamedTuple):
    """One of the user's functions, with the arguments that it always gets, and any that it may."""

    function: Any
    usual: tuple[str, ...]
    offered: tuple[str, ...] = ()

    def keywords(self, role: str, declared: Collection[str]) -> tuple[str, ...]:
        """As `keywords_of`."""
        return keywords_of(self.function, role, self.usual, (*declared, *self.offered))


def _horizon(value: Any) -> float | Free:
    if isinstance(value, Unknown):
        raise ProblemError("horizon is an Unknown. Write pmp.Free(guess, lower, upper) for it.")
    return value if isinstance(value, Free) else positive(value, "horizon")


def _controls(value: Any) -> ControlSet:
    if not isinstance(value, Box | FiniteSet | ConvexSet | None):
        raise ProblemError(
            f"controls must be a Box, FiniteSet or ConvexSet, but is {value!r}. "
            "For one unbounded control, write Box(-np.inf, np.inf)."
        )
    return NO_CONTROLS if value is None else value


def _state_bounds(value: Any) -> Box | None:
    if not isinstance(value, Box | None):
        raise ProblemError(f"state_bounds must be a Box(lower, upper), but is {value!r}.")
    return value


def _integrals(value: Any) -> tuple[Integral, ...]:
    listed = tuple(value) if np.iterable(value) else () if value is None else (value,)
    if not all(isinstance(each, Integral) for each in listed):
        raise ProblemError(
            f"integrals must be a list of pmp.Integral(integrand, lower, upper), not {value!r}."
        )
    return listed


def _names(value: Any) -> tuple[str, ...] | None:
    if value is None:
        return None
    names = tuple(value) if np.iterable(value) and not isinstance(value, str) else (value,)
    if not all(isinstance(name, str) for name in names):
        raise ProblemError(f"state_names and control_names must be lists of text, not {value!r}.")
    return names


def as_initial_state(value: Any) -> Array:
    """Shape (d,): floats, or objects if some are `Unknown`."""
    if any(isinstance(entry, complex | np.complexfloating) for entry in _leaves(value)):
        raise ProblemError(f"initial_state must be real numbers, but is complex. {SPLIT_COMPLEX}")
    found = stated(value, "initial_state")
    real_vector(entries(found).guess, "initial_state")
    return np.reshape(found, -1)


def _leaves(value: Any) -> Iterable[Any]:
    return value if isinstance(value, list | tuple) else np.ravel(value)


def as_start_time(value: Any) -> float | Unknown:
    """A number, or one `Unknown`."""
    found = stated(value, "start_time")
    if np.size(found) != 1:
        raise ProblemError(f"start_time must be one number or one Unknown, but is {value!r}.")
    return np.asarray(found).item()


def as_parameters(value: Any) -> dict[str, Any]:
    """Each parameter as `stated` gives it, unless it is a `Table`."""
    value = {} if value is None else value
    if not isinstance(value, Mapping) or not all(str(name).isidentifier() for name in value):
        raise ProblemError(
            f"parameters must map argument names to numbers, like {{'mass': 2.0}}, not {value!r}."
        )
    return {
        name: entry if isinstance(entry, Table) else stated(entry, f"parameters[{name!r}]")
        for name, entry in value.items()
    }


@attrs.frozen(kw_only=True, eq=False)
class Replaceable:
    """A statement that can be copied with changes."""

    def replace(self, **changes: Any) -> Self:
        """Return a copy with these arguments changed. `parameters` updates only those it names.

        A change of `initial_state`, `horizon` or parameter values needs no new compiling.
        """
        if unknown := sorted(set(changes) - set(attrs.fields_dict(type(self)))):
            raise ProblemError(
                f"{type(self).__name__} has no argument {unknown[0]!r}. To change a parameter, "
                f"write replace(parameters={{{unknown[0]!r}: ...}})."
            )
        if isinstance(changes.get("parameters"), Mapping):
            changes["parameters"] = {**getattr(self, "parameters", {}), **changes["parameters"]}
        return attrs.evolve(self, **changes)


@attrs.frozen(kw_only=True, eq=False)
class Motion(Replaceable):
    """What holds over one stretch of time and at its end. `Problem` describes the attributes."""

    dynamics: Callable[..., Any] | None = None
    horizon: float | Free = attrs.field(converter=_horizon)
    controls: ControlSet = attrs.field(default=None, converter=_controls)
    running_cost: Callable[..., Any] | None = None
    terminal_cost: Callable[..., Any] | None = None
    terminal_constraints: Callable[..., Any] | None = None
    terminal_inequalities: Callable[..., Any] | None = None
    path_constraints: Callable[..., Any] | None = None
    path_equalities: Callable[..., Any] | None = None
    algebraic: Algebraic | None = attrs.field(default=None, converter=as_algebraic)
    state_bounds: Box | None = attrs.field(default=None, converter=_state_bounds)
    integrals: tuple[Integral, ...] = attrs.field(default=(), converter=_integrals)
    hold: Hold | None = attrs.field(default=None, converter=as_hold)
    samples: tuple[Samples, ...] = attrs.field(default=(), converter=as_samples)
    state_names: tuple[str, ...] | None = attrs.field(default=None, converter=_names)
    control_names: tuple[str, ...] | None = attrs.field(default=None, converter=_names)


def is_hamiltonian(statement: Any) -> bool:
    """Whether it is a `Problem` that has a Hamiltonian in the place of dynamics."""
    has_one = getattr(statement, "hamiltonian", None) is not None
    return has_one and statement.dynamics is None and not statement.samples


def offered_by(motion: Motion) -> tuple[str, ...]:
    """What any of its functions may name, beside parameters."""
    return () if motion.algebraic is None else (ALGEBRAIC,)


def calls_of(motion: Motion) -> dict[str, Call]:
    """The functions that it has, by the name of their argument."""
    z, needs_dynamics = offered_by(motion), not (motion.samples or is_hamiltonian(motion))
    found = {
        role: Call(getattr(motion, role), usual, z)
        for role, usual in ROLES.items()
        if getattr(motion, role) is not None or (role == "dynamics" and needs_dynamics)
    }
    if motion.algebraic is not None:
        found["algebraic"] = Call(motion.algebraic.equations, (*ALONG, ALGEBRAIC))
    integrands = (Call(each.integrand, ALONG, z) for each in motion.integrals)
    found |= {f"integrals[{i}]": call for i, call in enumerate(integrands)}
    for i, each in enumerate(motion.samples):
        for role in SAMPLE_ROLES:
            if (function := getattr(each, role)) is not None:
                offered = z if each.data is None else (*z, DATA)
                found[f"samples[{i}].{role}"] = Call(function, ALONG, offered)
    return found


def is_sampled(motion: Motion) -> bool:
    """Whether it has `hold` or `samples`."""
    return motion.hold is not None or bool(motion.samples)


def require_sampling(
    motion: Motion, start: float | None, declared: Collection[str], prefix: str
) -> None:
    """Raise `ProblemError` unless those two fit a phase with this `start`; None if it is open."""
    if not is_sampled(motion):
        return
    if motion.hold is not None:
        require_holdable(motion.hold, motion.controls, prefix)
    span = None if isinstance(motion.horizon, Free) else motion.horizon
    require_placed(motion.hold, motion.samples, start, span, prefix)
    calls = calls_of(motion)
    for i in (i for i, each in enumerate(motion.samples) if each.data is not None):
        name = f"samples[{i}]"
        if DATA in declared:
            raise ProblemError(f"{DATA} is the row of {prefix}{name}.data. Rename that parameter.")
        own = (role for role in calls if role.startswith(name))
        if not any(DATA in calls[role].keywords(prefix + role, declared) for role in own):
            raise ProblemError(
                f"No function takes {prefix}{name}.data. Name {DATA} after the usual arguments, "
                f"as in lambda x, a, t, {DATA}: ..."
            )


def numbers_in(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters that are no tables. Only these have a value and a gradient in a solution."""
    return {name: value for name, value in parameters.items() if not isinstance(value, Table)}


def require_unshadowed(motion: Motion, declared: Collection[str]) -> None:
    """Raise `ProblemError` if a parameter has the name of its algebraic variables."""
    if motion.algebraic is not None and ALGEBRAIC in declared:
        raise ProblemError(f"{ALGEBRAIC} is the algebraic variables. Rename that parameter.")


def require_used(declared: Iterable[str], used: Iterable[str]) -> None:
    """Raise `ProblemError` for a parameter that no function takes."""
    if unused := sorted(set(declared) - set(used)):
        raise ProblemError(
            f"No function takes the parameter {unused[0]!r}. Name it after the usual "
            f"arguments, as in lambda x, a, t, {unused[0]}: ..."
        )


def require_sizes(motion: Motion, states: int, prefix: str, source: str) -> None:
    """Raise `ProblemError` unless its lists fit the controls, and the states of `source`."""
    for kind, size in (
        ("state", states),
        ("control", states if is_hamiltonian(motion) else motion.controls.size),
    ):
        names = getattr(motion, f"{kind}_names")
        if names is not None and len(names) != size:
            whose = f" of {source}" * (kind == "state")
            raise ProblemError(
                f"{prefix}{kind}_names has {len(names)} entries for the {size} {kind}s{whose}. "
                "Give one each."
            )
    if (box := motion.state_bounds) is None:
        return
    if box.size not in (1, states):
        raise ProblemError(
            f"{prefix}state_bounds has {box.size} entries for the {states} states of {source}. "
            "Give one each, with np.inf for no bound."
        )
    if (box.lower == box.upper).any():
        raise ProblemError(
            f"{prefix}state_bounds has equal bounds on x[{(box.lower == box.upper).argmax()}]. "
            "To hold a state still, give it a rate of zero or a path equality on its rate."
        )


def state_limits(motion: Motion, states: int) -> tuple[Array, Array]:
    """The lower and the upper bound of each state: shapes (d,)."""
    if (box := motion.state_bounds) is None:
        return np.full(states, -np.inf), np.full(states, np.inf)
    return np.broadcast_to(box.lower, states), np.broadcast_to(box.upper, states)


def require_start_within(motion: Motion, initial_state: Array, prefix: str) -> None:
    """Raise `ProblemError` if the initial state, or its guess, lies outside `state_bounds`."""
    start = entries(initial_state).guess
    lower, upper = state_limits(motion, start.size)
    for i in np.flatnonzero((start < lower) | (start > upper))[:1]:
        raise ProblemError(
            f"initial_state[{i}] = {start[i]:g} lies outside {prefix}state_bounds, "
            f"[{lower[i]:g}, {upper[i]:g}]. Move the start, or widen the bounds."
        )
