"""Find a branch of solutions to follow, and another when that one leads nowhere."""

from __future__ import annotations

import itertools

import attrs
import numpy as np

from ..._base.curve import Curve, interpolate, subdivide
from ..._protocols.components import HamiltonianOracle
from ..accuracy.goal import Goal
from ..equations.point import Point
from ..equations.system import Iterate, System
from ..newton import iteration as newton
from ..newton.continuation import loose
from ..newton.iteration import Solved
from ..state import Halt, Watch
from ..verdict import checks, diagnosis
from ..verdict.descent import Descent
from . import sweeps
from .cold import STRATEGIES, Strategy, cold_start, random_strategies

_ESCAPES = 4
_DESCENTS = 8
# For each try at following a descent: δ as a share of its drop, which is as much as will not push
# the solution back up; and whether the costate is swept anew.
_DESCENT_STARTS = ((0.01, False), (0.01, True), (0.1, True), (1.0, True))
# Switches are blurred over one part in this many of the horizon, on a mesh as fine.
_UNLOCKED = 100
_RESTARTS = 2
_RETRIES = 4
_RESCALINGS = 3
# Scales measured on a solution may fall to this share of those judged from the initial state.
_LEAST = 1e-3


class Branches:
    """Each method returns the first solution of a new branch, or raises `Halt`.

    Attributes:
        origin: the system on the first mesh at the first δ.
        first: the first solution of the present branch.
        tried: the names of the starts tried since the list was last cleared.
    """

    first: Solved

    def __init__(self, origin: System, oracle: HamiltonianOracle, goal: Goal, watch: Watch) -> None:
        self.origin, self._oracle, self._goal, self._watch = origin, oracle, goal, watch
        self.tried: list[str] = []
        self._escapes = self._descents = self._restarts = self._retries = 0

    def _cold(self, system: System, strategies: dict[str, Strategy]) -> Solved | None:
        target = self._goal.newton_target(system.model.scales.cost)
        solved = cold_start(system, strategies, target, self._watch, self.tried)
        return solved and self.adopt(solved)

    def start(self) -> Solved:
        """From no guess."""
        if solved := self._cold(self.origin, STRATEGIES):
            return solved
        raise diagnosis.stalled(self._watch, "from every start", self._watch.nearest)

    def adopt(self, solved: Solved) -> Solved:
        """From a first solution, which is solved again if its scales were too far off to serve."""
        for _ in range(_RESCALINGS):
            point, system, d = solved.point, solved.point.system, solved.point.system.model.states
            if system.lifted and np.abs(point.iterate.nodes / system.units)[:, d:].max() > 0.1:
                break
            system = self.rescaled(system, point)
            if system.lifted:
                # A barrier that dwarfs the cost hides the problem, so it is brought down to size.
                fitting = 0.1 * system.model.scales.cost / system.model.span
                if fitting > 0.1 * system.smoother.delta:
                    break
                system = system.at_delta(fitting)
            target = loose(system, self._goal.newton_target(point.cost))
            solved = newton.solve(system, point.iterate, target, self._watch, newton.COLD) or solved
            # Without lifting, that solve was only to put the residual to its proper test.
            if system.lifted is None or solved.point is point:
                break
        self.first = solved
        return solved

    def rescaled(self, system: System, point: Point) -> System:
        """`system` with the scales along `point`."""
        return system.with_scales(point.scales(self.origin.model.scales, _LEAST))

    def restart(self, system: System, last: Point) -> Solved:
        """When the last solution is no help on a new mesh, it was an artefact: start afresh."""
        self._restarts += 1
        if self._restarts <= _RESTARTS and len(system.steps) <= 2000:
            fresh = system.at_delta(max(self.origin.smoother.delta, system.smoother.delta))
            if solved := self._cold(fresh, STRATEGIES):
                return solved
        where = f"on {len(system.steps)} intervals at delta = {system.smoother.delta:.2g}"
        raise diagnosis.stalled(self._watch, where, last)

    def finer(self, last: Point) -> Solved | None:
        """On the same branch and at the same δ, with every interval halved. None if that fails."""
        system = last.system
        finer = attrs.evolve(system, mesh=subdivide(system.mesh, np.full(len(system.steps), 2)))
        if len(finer.steps) > self._goal.max_intervals:
            return None
        target = loose(finer, self._goal.newton_target(last.cost))
        return newton.solve(finer, last.moved_to(finer), target, self._watch, newton.SWEPT)

    def retry(self, stuck: Point) -> Solved:
        """A missed constraint may be the start's fault, so others are tried before giving up."""
        while self._retries < _RETRIES:
            self._retries += 1
            if solved := self._cold(self.origin, random_strategies([self._retries - 1])):
                return solved
        halt = diagnosis.infeasible(stuck, 0.0)
        assert halt is not None
        raise halt

    def relax(self) -> Solved:
        """With a smoother that minimises globally, and so allows chattering."""
        origin = self.origin
        assert origin.lifted is not None
        smoother = origin.lifted.relaxed().prepare(origin.model, self._oracle)
        self.origin = origin.with_smoother(smoother)
        self.tried.append("relax")
        return self.start()

    def unlock(self, locked: Point) -> Solved:
        """With switches blurred over several stages, where they can move and be tested."""
        system, model, self._watch.strict = locked.system, locked.system.model, True
        pieces = np.ceil(_UNLOCKED * system.steps / model.span).astype(int)
        mesh = subdivide(system.mesh, pieces)
        if len(mesh) - 1 <= self._goal.max_intervals:
            system = attrs.evolve(system, mesh=mesh)
        system = system.at_delta(model.delta and model.scales.cost / (_UNLOCKED * model.span))
        start = checks.kicked(Point(system, _swept(system, locked)), 0)
        target = loose(system, self._goal.newton_target(locked.cost))
        solved = newton.solve(system, start, 0.01 * target, self._watch, newton.COLD)
        return solved or self.restart(system, locked)

    def escape(self, saddle: Point, descent: Descent | None) -> Solved:
        """Downhill from a saddle, by way of `descent` if one is known."""
        if descent is None:
            solved = self._kick(saddle)
        else:
            self._descents += 1
            solved = self._follow(saddle, descent) if self._descents <= _DESCENTS else None
        if solved:
            return solved
        raise Halt(
            "saddle",
            "This extremal is a saddle, not a minimum, and no way down from it ended at one. "
            "Check that the cost is bounded below, or try pmp.multistart.",
        )

    def _kick(self, saddle: Point) -> Solved | None:
        """Leaving at random is easiest at a large δ, so the first time we go back."""
        was_strict, self._watch.strict = self._watch.strict, True
        if not was_strict and self.first.point.system is not saddle.system:
            return self.first
        self._escapes += 1
        if self._escapes > _ESCAPES:
            return None
        system, start = saddle.system, checks.kicked(saddle, self._escapes)
        target = loose(system, self._goal.newton_target(saddle.cost))
        return newton.solve(system, start, target, self._watch, newton.COLD)

    def _follow(self, saddle: Point, descent: Descent) -> Solved | None:
        self._watch.strict |= descent.concave
        model, point, drop = saddle.system.model, descent.point, descent.drop
        scales = point.scales(self.origin.model.scales, 1.0)
        # A straight step may show little of what is to come, so the cost's scale is tried too.
        sizes = sorted({drop, max(drop, scales.cost)})
        for size, (share, swept) in itertools.product(sizes, _DESCENT_STARTS):
            # Without lifting the costate makes the control, so it must be that of the lower cost.
            if not (swept or saddle.system.lifted):
                continue
            system = saddle.system.with_scales(attrs.evolve(scales, cost=max(scales.cost, size)))
            system = system.at_delta(system.smoother.delta and share * size / model.span)
            start = _swept(system, point) if swept else point.iterate
            solved = newton.solve(system, start, 0.01 * share * size, self._watch, newton.COLD)
            if solved and _apart(solved.point, saddle) > 0.1 * _apart(point, saddle):
                self.first = solved
                return solved
        return None


def _apart(point: Point, other: Point) -> float:
    """The largest scaled distance between the states of two points on one mesh."""
    moved = (point.iterate.nodes - other.iterate.nodes) / other.system.units
    return float(np.abs(moved[:, : other.system.model.states]).max())


def _swept(system: System, point: Point) -> Iterate:
    """The states and controls of `point`, with the costate that their cost implies."""
    model, a = system.model, point.expansion.smoothed.control
    if a is None:
        return point.iterate
    times = np.concatenate([[0.0], system.times[system.times > 0], [model.span]])
    x, a = point.path(times)[:, : model.states], interpolate(point.system.times, a, times)
    return system.sample(sweeps.adjoint(model, sweeps.Sweep(times, x, a)), Curve.linear(times, a))
