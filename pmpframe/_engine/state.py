"""All that changes during one solve. Every other part of the engine is frozen or passing."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import Enum, auto
from typing import Any, Literal, NamedTuple

import attrs
import numpy as np

from .._protocols.components import RefinementPolicy
from .._protocols.history import Iteration, NewtonReport
from .._protocols.step import Trial
from .._protocols.strategy import Strategy
from . import options
from .accuracy.estimate import Estimate
from .accuracy.goal import Goal
from .equations.point import Point, Solved, Weights, as_point
from .equations.system import System
from .halt import Clock, Halt

log = logging.getLogger("pmpframe")


class Kept(NamedTuple):
    """A feasible `point` at the user's guess, whose true cost is at most `bound`."""

    point: Point
    bound: float


class Caution(NamedTuple):
    """What the solve has learnt to do the slow way.

    Attributes:
        merit_first: whether the merit function is tried before the filter.
        gentle_delta: whether δ falls in small strides, behind the mesh's error.
        rescaling: whether the scales are measured again on every mesh.
        moving_mesh: whether the nodes are moved on the way, and not only on the last mesh.
    """

    merit_first: bool = False
    gentle_delta: bool = False
    rescaling: bool = False
    moving_mesh: bool = False


CAUTIOUS = Caution(True, True, True, True)


class Rescue(Enum):
    """What a solve may do only so often."""

    RESTART = auto()
    BLOCK = auto()
    PERTURBATION = auto()
    DESCENT = auto()
    RETRY = auto()
    RESTORATION = auto()
    RETURN = auto()
    ASSISTANCE = auto()
    SHARPENING = auto()
    RIVAL = auto()
    UNLIFTING = auto()
    MIXING = auto()


@attrs.define(eq=False, repr=False)
class State:
    """The state of one solve.

    Attributes:
        origin: the system on the first mesh at the first δ.
        strategy: the mode's, for a system.
        first: the first solution of the present branch.
        best: the most accurate solution so far; the answer, once the loop has returned.
        second_order: what the second-order test found of `best`.
        records: the history.
        tried: the names of the starts tried since the last record.
        newton_steps: those taken since the last record.
        moves: those taken in all.
        spent: how often each rescue has been used, and each of the verdict's faults mended.
        witnesses: how many starts have ended at a least miss of some constraint.
        missed: the constraint that each start has missed most, by name.
        degenerate: a path constraint that was degenerate where any start ended on a miss.
        misses: δ, the largest miss of a constraint and δ's error, for each solution of this branch.
        state_errors: each look at the states' error, as a multiple of what is allowed.
        doubted: the lowest solution so far whose switching times were in doubt.
        last_move: the iteration in which the mesh was last moved.
        strict: whether Newton insists on convexity in all directions, as it must after a saddle.
        weights: the regularisation that Newton has needed so far.
        max_proximal: the proximal weight that it may use.
        from_guess: whether the present branch began at the user's guess.
        kept: that guess, if it is feasible.
        sketch: that guess, if it is not and virtual controls have not yet been tried on it.
        is_aside: whether this is a side trip, whose iterations the observers are not told of.
        nearest: of the unsolved iterates, the one with the least violation.
        undefined: the newest trial at which the model was undefined.
        refusal: what a component said when it declined a system.
    """

    origin: System
    goal: Goal
    policy: RefinementPolicy
    strategy: Callable[[System], Strategy]
    clock: Clock
    observers: Sequence[Any]
    first: Solved = attrs.field(init=False, repr=False)
    best: Estimate | None = None
    second_order: Literal["unchecked", "saddle", "minimum"] = "unchecked"
    records: list[Iteration] = attrs.field(factory=list)
    tried: list[str] = attrs.field(factory=list)
    newton_steps: int = 0
    moves: int = 0
    spent: Counter[Enum] = attrs.field(factory=Counter)
    witnesses: int = 0
    missed: dict[str, None] = attrs.field(factory=dict)
    degenerate: str = ""
    misses: list[tuple[float, float, float]] = attrs.field(factory=list)
    state_errors: list[float] = attrs.field(factory=list)
    doubted: Estimate | None = None
    last_move: int = -1
    strict: bool = False
    weights: Weights = attrs.field(default=Weights(options.IDLE_SINGULAR_WEIGHT))
    max_proximal: float = options.PROXIMAL_WEIGHT
    caution: Caution = attrs.field(default=Caution())
    from_guess: bool = False
    kept: Kept | None = None
    sketch: Point | None = None
    is_aside: bool = False
    nearest: Point | None = None
    undefined: Point | None = None
    refusal: str = ""
    _latest: tuple[System, Trial] | None = attrs.field(default=None, init=False)

    @property
    def latest(self) -> Point | None:
        """The newest iterate of Newton's method."""
        return self._latest and as_point(*self._latest)

    @latest.setter
    def latest(self, point: Point) -> None:
        self._latest = point.system, point

    @property
    def point(self) -> Point | None:
        """The best solution, or else the latest iterate."""
        return self.latest if self.best is None else self.best.point

    @contextmanager
    def aside(self, latest: Point) -> Iterator[State]:
        """One for a side trip, of which only the work counts. Meanwhile this one has `latest`."""
        self.latest = latest
        own = State(self.origin, self.goal, self.policy, self.strategy, self.clock, self.observers)
        own.moves, own.is_aside = self.moves, True
        try:
            yield own
        finally:
            self.moves = own.moves
            self.newton_steps += own.newton_steps + sum(each.newton_steps for each in own.records)

    def spend(self, rescue: Rescue, most: int) -> bool:
        """Count one use of this rescue. False once there have been more than `most`."""
        self.spent[rescue] += 1
        return self.spent[rescue] <= most

    def tick(self, system: System, trial: Trial) -> None:
        """Note the present iterate, and halt if time is up."""
        self._latest = system, trial
        if self.clock.seconds > self.clock.limit and (self.moves or not self.goal.hasty):
            raise self.clock.out_of_time()

    def steps_left(self) -> int:
        """How many more Newton steps it may take. Halts if that is none."""
        if self.moves >= self.goal.max_steps:
            raise Halt("max-steps", "max_steps ran out. Raise it, or loosen the tolerance.")
        return self.goal.max_steps - self.moves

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
        if not self.is_aside:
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
