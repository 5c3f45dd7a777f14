"""A problem of several phases, as the user states it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from .._base.arguments import Array
from .._base.errors import ProblemError
from .parts import (
    Call,
    Motion,
    Replaceable,
    as_initial_state,
    as_parameters,
    as_start_time,
    calls_of,
    offered_by,
    require_sampling,
    require_sizes,
    require_start_within,
    require_unshadowed,
    require_used,
)
from .problem import Problem
from .signatures import AT_END
from .unknowns import Free, Unknown

MAX_PHASES = 1000


@attrs.frozen(kw_only=True, eq=False)
class Phase(Motion):
    """One stretch of a `Multiphase`. It takes a `Problem`'s arguments, less the mission's own.

    Its t is the mission's time, and its `horizon` is its own duration. Its terminal functions
    apply at its own end, and their `x0` is its own start.

    Attributes:
        reset: (x, t) ↦ its initial state, from the end of the phase before. It may change the
            number of states. Without it the state is continuous. Its `z` is that phase's.
    """

    reset: Callable[..., Any] | None = None


def _phases(value: Any) -> tuple[Phase, ...]:
    phases = tuple(value) if np.iterable(value) else (value,)
    for i, phase in enumerate(phases):
        if not isinstance(phase, Phase):
            raise ProblemError(f"phases[{i}] must be a pmp.Phase, but is {type(phase).__name__}.")
    if not 1 <= len(phases) <= MAX_PHASES:
        raise ProblemError(f"phases has {len(phases)} entries. Give from 1 to {MAX_PHASES}.")
    return phases


@attrs.frozen(kw_only=True, eq=False)
class Multiphase(Replaceable):
    """Phases in a given order. The cost is the sum of theirs.

    Attributes:
        phases: a list of `Phase`.
        initial_state: that of the first phase, as in `Problem`.
        start_time: as in `Problem`.
        parameters: as in `Problem`, and shared by all phases. An `Unknown` links distant ones.
    """

    phases: tuple[Phase, ...] = attrs.field(converter=_phases)
    initial_state: Array = attrs.field(converter=as_initial_state)
    start_time: float | Unknown = attrs.field(default=0.0, converter=as_start_time)
    parameters: dict[str, Any] = attrs.field(default=None, converter=as_parameters)

    def __attrs_post_init__(self) -> None:
        first = self.phases[0]
        if first.reset is not None:
            raise ProblemError(
                "phases[0].reset has no phase before it. Remove it, and set initial_state."
            )
        require_sizes(first, self.initial_state.size, "phases[0].", "initial_state")
        require_start_within(first, self.initial_state, "phases[0].")
        start = None if isinstance(self.start_time, Unknown) else self.start_time
        for k, phase in enumerate(self.phases):
            require_unshadowed(phase, self.parameters)
            require_sampling(phase, start, self.parameters, f"phases[{k}].")
            chosen = start is None or isinstance(phase.horizon, Free)
            start = None if chosen else start + phase.horizon  # type: ignore[operator]
        taken = (taken_by(self.phases, k, self.parameters) for k in range(len(self.phases)))
        require_used(self.parameters, (name for names in taken for name in names))


def taken_by(phases: Sequence[Any], index: int, declared: Collection[str]) -> set[str]:
    """What the functions of the phase with this index take, as `keywords_of` gives it."""
    calls = calls_of(phases[index])
    if (reset := phases[index].reset) is not None:
        calls["reset"] = Call(reset, AT_END, offered_by(phases[index - 1]))
    return {
        name
        for role, call in calls.items()
        for name in call.keywords(f"phases[{index}].{role}", declared)
    }


Statement: TypeAlias = Problem | Multiphase


def phases_of(problem: Statement) -> tuple[Motion, ...]:
    """Its phases. A `Problem` is its own only one."""
    return problem.phases if isinstance(problem, Multiphase) else (problem,)
