"""The ways in which a solve ends early."""

from __future__ import annotations

import time
from contextlib import AbstractContextManager

import attrs

from .._base.deadline import deadline


class Halt(Exception):
    """Ends the solve short of convergence."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


@attrs.frozen(eq=False, repr=False)
class Clock:
    """Counts from when it was made, towards a `limit` in seconds."""

    limit: float
    _began: float = attrs.field(factory=lambda: time.perf_counter(), init=False)

    @property
    def seconds(self) -> float:
        """The time since the solve began."""
        return time.perf_counter() - self._began

    def out_of_time(self) -> Halt:
        """The halt for a solve that has used its time."""
        return Halt(
            "time-limit",
            f"time_limit = {self.limit:g} s ran out. Raise it, or loosen the tolerance.",
        )

    def deadline(self, share: float, seconds: float) -> AbstractContextManager[None]:
        """Let `Expired` be raised once the limit is overrun by this share plus these seconds."""
        return deadline((1 + share) * self.limit + seconds - self.seconds)
