"""All that changes during one solve. Every other part of the engine is frozen or passing."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from .._protocols.components import RefinementPolicy
from .._protocols.history import Iteration, NewtonReport
from .accuracy.estimate import Estimate
from .accuracy.goal import Goal
from .equations.point import Point, Solved
from .equations.system import System
from .halt import Clock, Halt

log = logging.getLogger("pmpframe")

# Too weak to be felt, but not zero, so that a singular arc can raise it.
_FIRST_RIPPLE = 1e-4
# In scaled units: far below the curvature of a choice that matters, and far above a mesh's error.
_FIRST_DRAG = 1e-3


class Kept(NamedTuple):
    """A feasible `point` at the user's guess, whose true cost is at most `bound`."""

    point: Point
    bound: float


@attrs.define(eq=False)
class State:
    """The state of one solve.

    Attributes:
        origin: the system on the first mesh at the first δ.
        first: the first solution of the present branch.
        best: the most accurate solution so far; the answer, once the loop has returned.
        second_order: what the second-order test found of `best`.
        records: the history.
        tried: the names of the starts tried since the last record.
        newton_steps: those taken since the last record.
        spent: how often each kind of rescue has been used.
        misses: δ, the largest miss of a constraint and δ's error, for each solution of this branch.
        state_errors: each look at the states' error, as a multiple of what is allowed.
        doubted: the value below which a doubt about switching times is new.
        strict: whether Newton insists on convexity in all directions, as it must after a saddle.
        ripple: how firmly singular arcs have needed their controls held; see `Convexity`.
        drag: how firmly a flat valley has needed the choices held; see `Convexity`.
        most_drag: how firmly they may be.
        delicate: whether the quick damping has failed near a solution, so that care comes first.
        from_guess: whether the present branch began at the user's guess.
        kept: that guess, if it is feasible.
        latest: the newest iterate at which the model is defined.
        nearest: of the unsolved iterates, the one with the least violation.
        undefined: the newest trial at which the model was undefined.
        refusal: what a component said when it declined a system.
    """

    origin: System
    goal: Goal
    policy: RefinementPolicy
    clock: Clock
    observers: Sequence[Any]
    first: Solved = attrs.field(init=False, repr=False)
    best: Estimate | None = None
    second_order: str = "unchecked"
    records: list[Iteration] = attrs.field(factory=list)
    tried: list[str] = attrs.field(factory=list)
    newton_steps: int = 0
    spent: Counter[str] = attrs.field(factory=Counter)
    misses: list[tuple[float, float, float]] = attrs.field(factory=list)
    state_errors: list[float] = attrs.field(factory=list)
    doubted: float = math.inf
    strict: bool = False
    ripple: float = _FIRST_RIPPLE
    drag: float = 0.0
    most_drag: float = _FIRST_DRAG
    delicate: bool = False
    from_guess: bool = False
    kept: Kept | None = None
    latest: Point | None = None
    nearest: Point | None = None
    undefined: Point | None = None
    refusal: str = ""

    @property
    def point(self) -> Point | None:
        """The best solution, or else the latest iterate."""
        return self.latest if self.best is None else self.best.point

    def spend(self, rescue: str, most: int) -> bool:
        """Count one use of this rescue. False once there have been more than `most`."""
        self.spent[rescue] += 1
        return self.spent[rescue] <= most

    def taken(self, action: str) -> int:
        """How often the history shows this action."""
        return sum(action in record.actions for record in self.records)

    def tick(self, point: Point) -> None:
        """Note the present iterate, and halt if time is up."""
        self.latest = point
        if self.clock.seconds > self.clock.limit:
            raise self.clock.out_of_time()

    def newton_ended(self, report: NewtonReport, point: Point) -> None:
        """Count a Newton solve, and tell the observers."""
        self.latest = point
        self.newton_steps += report.steps
        if not report.solved and (self.nearest is None or point.violation < self.nearest.violation):
            self.nearest = point
        log.debug("%s", report)
        self._tell("after_newton", report)

    def iteration_ended(self, record: Iteration) -> None:
        """Record an outer iteration, and tell the observers."""
        self.records.append(record)
        self.tried, self.newton_steps = [], 0
        log.info("%s", record)
        self._tell("after_iteration", record)

    def _tell(self, event: str, news: Any) -> None:
        stops = False
        for observer in self.observers:
            answer = getattr(observer, event)(news) if hasattr(observer, event) else None
            # Only True stops, so a callback that happens to return a count or a handle does not.
            stops |= answer is True or answer is np.True_
        if stops:
            raise Halt("stopped", "An observer stopped the solve.")
