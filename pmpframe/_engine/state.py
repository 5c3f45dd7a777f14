"""The clock, the observers and the clues that one solve keeps for its messages."""

from __future__ import annotations

import logging
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from .._base.deadline import deadline
from .._protocols.history import Iteration, NewtonReport
from .equations.point import Point

log = logging.getLogger("pmpframe")


class Halt(Exception):
    """Ends the solve short of convergence."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


class Watch:
    """The mutable side of one solve.

    Attributes:
        strict: whether Newton insists on convexity in all directions, as it must after a saddle.
        latest: the newest iterate at which the model is defined.
        nearest: of the unsolved iterates, the one with the least violation.
        undefined: the newest trial at which the model was undefined.
        ripple: how firmly singular arcs have needed their controls held; see `CostDamping`.
        refusal: what a component said when it declined a system.
    """

    def __init__(self, time_limit: float, observers: Sequence[Any]) -> None:
        self._began, self._limit, self._observers = time.perf_counter(), time_limit, observers
        self.strict = False
        self.latest: Point | None = None
        self.nearest: Point | None = None
        self.undefined: Point | None = None
        self.refusal, self.ripple = "", 1e-4
        self.newton_steps = 0

    @property
    def seconds(self) -> float:
        """The time since the solve began."""
        return time.perf_counter() - self._began

    def tick(self, point: Point) -> None:
        """Note the present iterate, and halt if time is up."""
        self.latest = point
        if self.seconds > self._limit:
            raise self.out_of_time()

    def out_of_time(self) -> Halt:
        """The halt for a solve that has used its time."""
        return Halt(
            "time-limit",
            f"time_limit = {self._limit:g} s ran out. Raise it, or loosen the tolerance.",
        )

    def deadline(self, share: float, seconds: float) -> AbstractContextManager[None]:
        """Let `Expired` be raised once the limit is overrun by this share plus these seconds."""
        return deadline((1 + share) * self._limit + seconds - self.seconds)

    def newton_ended(self, report: NewtonReport, point: Point) -> None:
        """Count a Newton solve, and tell the observers."""
        self.latest = point
        self.newton_steps += report.steps
        if not report.solved and (self.nearest is None or point.violation < self.nearest.violation):
            self.nearest = point
        log.debug("%s", report)
        self._tell("after_newton", report)

    def iteration_ended(self, record: Iteration) -> None:
        """Tell the observers of an outer iteration."""
        log.info("%s", record)
        self._tell("after_iteration", record)

    def _tell(self, event: str, news: Any) -> None:
        answers = [getattr(each, event)(news) for each in self._observers if hasattr(each, event)]
        # Only True stops, so a callback that happens to return a count or a handle does not.
        if any(answer is True or answer is np.True_ for answer in answers):
            raise Halt("stopped", "An observer stopped the solve.")
