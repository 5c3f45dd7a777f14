"""Solve again until the control keeps its promise and its switches are sharp, and no further."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import subdivide
from ..accuracy.estimate import ArcEstimate, Estimate
from ..equations.point import Point
from ..state import State
from .again import again
from .candidate import Candidate
from .promise import MARGIN, Promise
from .restating import anchored, restated
from .sharpening import Sharpening

_MAX_ROUNDS = 8
# A control's error at a cusp never falls, so only so many rounds are for that error.
_MAX_POINTWISE_ROUNDS = 4
# δ falls by this factor in a round that serves the cleaning.
_FAINTER = 0.1
# A miss is no longer refined for after so many rounds that have not lowered it by this factor.
_PATIENCE, _PROGRESS = 2, 0.7
# The value may move by its tolerance, or by this many times its error. Any more, and it is another
# extremal's.
_SAME_VALUE = 10.0
# Work is Newton steps times intervals. Cleaning may take this many times the solve's, and the
# promise the second number. A round is expected to take so many steps.
_CLEANING_WORK, _PROMISE_WORK, _EXPECTED_STEPS = 3.0, 15.0, 8
# A solve counts for at least this over 16 + d², which is about a tenth of a second.
_MIN_WORK = 300_000


class Reported(NamedTuple):
    """The solution that the verdict was given on, with the `work` that it took."""

    point: Point
    value: float
    error: float
    chatters: Sequence[bool]
    converged: bool
    work: int


class _Round(NamedTuple):
    """The `meshes` to solve on, the `factors` on δ to try in turn, and the `work` allowed."""

    meshes: list[Array]
    factors: tuple[float, ...]
    work: float


def delivered(state: State, reported: Reported) -> Candidate:
    """The best of a series of ever finer solutions. Unless it has converged, just the first."""
    first, value = reported.point, reported.value
    promise = Promise.of(state.goal, value, first.system.cost)
    planner = _Planner(state, reported)
    tolerance, estimates = planner.sharpening.tolerance, list(map(ArcEstimate, first.arcs))
    best = now = Candidate(promise, estimates, first, reported.chatters, tolerance)
    if not reported.converged:
        return best
    point, same = first, max(_SAME_VALUE * reported.error, promise.tolerance)
    for _ in range(_MAX_ROUNDS):
        if (plan := planner.next_round(now)) is None:
            break
        point = anchored(first, reported.error, promise.share) if point is first else point
        better = planner.solve(point, plan)
        if better is None or not abs(better.value - value) <= same:
            if planner.gives_up_cleaning(plan):
                continue
            break
        point = better.point
        now = Candidate(promise, better.arcs, restated(point, first), reported.chatters, tolerance)
        best = now if now.rank <= best.rank else best
    return best.unrelaxed() or best


class _Planner:
    """Decides what each round refines, and keeps count of the work."""

    def __init__(self, state: State, reported: Reported) -> None:
        system = reported.point.system
        self._state, self._cleans, self._sharpens = state, True, True
        self.sharpening = Sharpening(state.goal.relative(reported.value, system.cost))
        states = max(model.states for model in system.models)
        self._unit, self._work = max(reported.work, _MIN_WORK / (16 + states**2)), 0
        self._clean: list[float] = []
        self._raw: list[float] = []

    def next_round(self, now: Candidate) -> _Round | None:
        """None if there is nothing to gain, or it cannot be afforded."""
        self._clean.append(now.clean.miss)
        self._raw.append(min(now.clean.miss, now.raw.miss) if MARGIN * now.clean.miss > 1 else 0.0)
        old = [each.system.mesh for each in now.estimates]
        pieces = [np.ones(len(mesh) - 1, dtype=int) for mesh in old]
        if len(self._raw) <= _MAX_POINTWISE_ROUNDS:
            pieces = now.pointwise_pieces()
        if _is_worth_refining(self._raw):
            pieces = list(map(np.maximum, pieces, now.pieces(now.raw)))
        needed = list(map(subdivide, old, pieces))
        wanted = None
        if self._cleans and MARGIN * self._raw[-1] <= 1 and _is_worth_refining(self._clean):
            wanted = list(map(subdivide, old, map(np.maximum, pieces, now.pieces(now.clean))))
        if self._cleans and not self._state.goal.hasty:
            wanted = self.sharpening.next_meshes(now.estimates, now.cleaned, needed) or wanted
        if wanted and (work := self._spare(wanted, _CLEANING_WORK)):
            grows = _intervals(wanted) > _intervals(old)
            return _Round(wanted, (_FAINTER, 1.0) if grows else (_FAINTER,), work)
        self._cleans &= not wanted
        blurred = len(self._raw) <= _MAX_POINTWISE_ROUNDS and self._sharpens
        blurred = blurred and now.is_blurred(self._state.goal.hasty)
        if blurred and (work := self._spare(needed, _PROMISE_WORK)):
            return _Round(needed, (_FAINTER**2,), work)
        if _intervals(needed) > _intervals(old) and (work := self._spare(needed, _PROMISE_WORK)):
            return _Round(needed, (1.0,), work)
        return None

    def _spare(self, meshes: list[Array], budget: float) -> float:
        """The work that is left of this budget, or zero if that will not do for these meshes."""
        left, count = budget * self._unit - self._work, _intervals(meshes)
        return left * (_EXPECTED_STEPS * count <= left and count <= self._state.goal.max_intervals)

    def gives_up_cleaning(self, failed: _Round) -> bool:
        """Whether that round lowered δ, so that one for the mesh alone may follow."""
        self._cleans, self._sharpens = False, self._sharpens and _FAINTER in failed.factors
        del self._clean[-1], self._raw[-1]
        return failed.factors != (1.0,)

    def solve(self, start: Point, plan: _Round) -> Estimate | None:
        """None if Newton stalls, or time or work runs out."""
        state, count, limit = self._state, _intervals(plan.meshes), self._work + plan.work
        for factor in plan.factors:
            before, steps = state.newton_steps, int((limit - self._work) / count)
            solved = again(
                state, start, plan.meshes, factor, self.sharpening.tolerance, steps=steps
            )
            self._work += (state.newton_steps - before) * count
            if solved:
                return Estimate(solved)
        return None


def _intervals(meshes: Sequence[Array]) -> int:
    return sum(len(mesh) - 1 for mesh in meshes)


def _is_worth_refining(misses: list[float]) -> bool:
    """Whether the last of these lacks the margin, and they have not stopped falling."""
    earlier = min(misses[:-_PATIENCE], default=None)
    return MARGIN * misses[-1] > 1 and (earlier is None or misses[-1] < _PROGRESS * earlier)
