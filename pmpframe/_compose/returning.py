"""Bring a solution back from another process, without first finding what nobody may ask for.

Gains, the states' errors and the lower bound wait until they are read, and take longer than the
solve. They cannot wait across processes, so a worker leaves them out, and the caller solves again
if they are wanted.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import attrs

from .._base.lazy import Deferred
from .._form.trajectory import Closer, Gains
from .._results.solution import Solution

_LEFT_OUT = ("gains", "state_errors", "lower_bound")


def _with(solution: Solution, part: Callable[[int, str], Deferred[Any]]) -> Solution:
    phases = (
        attrs.evolve(
            phase, closer=phase.closer._replace(**{name: part(k, name) for name in _LEFT_OUT})
        )
        for k, phase in enumerate(solution.phases)
    )
    return attrs.evolve(solution, phases=tuple(phases))


def lightened(solution: Solution) -> Solution:
    """Without those parts."""
    return _with(solution, lambda k, name: Deferred(None))


def is_light(solution: Solution) -> bool:
    """Whether it has been `lightened`."""
    return solution.phases[0].closer.gains.is_nothing


def restored(light: Solution, solve: Callable[[Solution], Solution]) -> Solution:
    """With those parts, for which it will `solve` from itself as the guess."""
    again = Deferred(partial(solve, light))

    def part(k: int, name: str) -> Any:
        # The user's data may have changed since.
        if abs(again().value - light.value) <= 2 * (again().error_estimate + light.error_estimate):
            return getattr(again().phases[k].closer, name)()
        unknown = Closer.unsolved(light.phases[k].trajectory)
        return Gains.nowhere("failed") if name == "gains" else getattr(unknown, name)()

    return _with(light, lambda k, name: Deferred(partial(part, k, name)))
