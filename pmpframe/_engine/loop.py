"""The adaptive loop: solve, estimate, decide, refine."""

from __future__ import annotations

import numpy as np

from .._protocols import HamiltonianOracle, RefinementPolicy
from .._refinement import Refinement
from .._scales import measure_scales
from . import checks, diagnosis, newton
from .continuation import follow, loose
from .estimate import Estimate
from .goal import Goal
from .journal import Journal
from .newton import Solved
from .point import Point
from .refine import refined
from .starts import cold_start
from .system import System
from .watch import Halt, Watch

_RESEATS = 4
_ESCAPES = 4
_RESTARTS = 2


class Loop:
    """One solve of `origin`, the system on the first mesh at the first δ.

    Attributes:
        best: the most accurate solution so far; the answer, once `run` has returned.
        second_order: what the second-order test found of `best`.
    """

    def __init__(
        self,
        origin: System,
        oracle: HamiltonianOracle,
        policy: RefinementPolicy,
        goal: Goal,
        watch: Watch,
    ) -> None:
        self.origin, self.oracle, self.policy = origin, oracle, policy
        self.goal, self.watch = goal, watch
        self.journal = Journal(watch, goal.max_iterations)
        self.best: Estimate | None = None
        self.second_order = "unchecked"
        self._misses: list[tuple[float, float]] = []
        self._restarts = 0

    def run(self, warm: Solved | None) -> None:
        """Refine until converged, from a `warm` solution or else from nothing. Or raise `Halt`."""
        solved = self._first = warm or self._start(self.origin)
        while True:  # The journal halts at `max_iterations`.
            estimate = self._measure(solved)
            tolerances = self.goal.split(estimate)
            refinement = self.policy.decide(estimate.indicators, tolerances)
            if not refinement.actions:
                refinement = self.goal.shortfall(estimate)
            remedy = self._audit(estimate, final=not refinement.actions)
            actions = (remedy,) if remedy else refinement.actions
            self.journal.add(estimate, tolerances, actions, refinement.candidates)
            if remedy:
                solved = self._remedy(remedy, estimate)
            elif actions:
                solved = self._refine(estimate, refinement)
            else:
                return self._conclude(estimate)

    def _start(self, system: System) -> Solved:
        target, tried = self.goal.newton_target(system.model.scales.cost), self.journal.strategies
        solved = cold_start(system, target, self.watch, tried)
        if solved is None:
            raise diagnosis.stalled(self.watch, "from every start", self.watch.nearest)
        return self.rescaled(solved)

    def rescaled(self, solved: Solved) -> Solved:
        """The solution with scales measured on it, in place of those judged from the start."""
        point, system = solved.point, solved.point.system
        model, control = system.model, point.expansion.smoothed.control
        if control is None:
            control = np.tile(model.centre, (len(system.times), 1))
        y = point.iterate.stages.reshape(len(control), -1)
        scales = measure_scales(
            model._formulas, self.origin.model.scales, y, control, system.times, system.weights,
            model._constants,
        )  # fmt: skip
        system = system.with_scales(scales)
        target = loose(system, self.goal.newton_target(point.cost))
        return newton.solve(system, point.iterate, target, self.watch) or solved

    def _measure(self, solved: Solved) -> Estimate:
        estimate = Estimate(solved, self.oracle)
        if not np.isfinite(estimate.error + estimate.value):
            raise Halt(
                "stalled",
                "The error cannot be estimated: the Hamiltonian is undefined or has no minimum "
                "near the solution. Bound the controls, or start from a finer mesh.",
            )
        if self.best is None or estimate.error <= 2 * self.best.error:
            self.best = estimate
        return estimate

    def _audit(self, estimate: Estimate, final: bool) -> str:
        """The name of the remedy that this solution needs before anything else, if any."""
        self.second_order = "unchecked"
        if final:
            if estimate.error > self.goal.reachable(estimate):
                return "newton"
            estimate.errors["bundle"] += float(estimate.system.weights @ checks.excess(estimate))
            if estimate.error > self.goal.reachable(estimate):
                return "controls" if self.journal.count("controls") < _RESEATS else "relax"
        if (final or self.watch.strict) and checks.is_saddle(estimate.point):
            self.best, self.second_order = estimate, "saddle"
            return "saddle"
        return ""

    def _remedy(self, remedy: str, estimate: Estimate) -> Solved:
        system, point = estimate.system, estimate.point
        target = 0.1 * self.goal.newton_target(estimate.value)
        if remedy == "newton":
            solved = follow(system, point.iterate, system.smoother.delta, target, self.watch)
            return solved or self._restart(system, point)
        if remedy == "saddle":
            solved = self._escape(point, target)
        elif system.lifted is None:
            raise Halt(
                "not-minimal",
                "The smoother's Hamiltonian differs from the oracle's minimum by up to "
                f"{checks.excess(estimate).max():.2g}. Check that hamiltonian, smoothed_hamiltonian "
                "and minimizer describe the least p·dynamics + running_cost, or leave them out.",
            )
        elif remedy == "controls":
            solved = newton.solve(system, checks.reseated(estimate), target, self.watch, cold=True)
        else:
            solved = None
        solved = solved or self._relax()
        self.best = None
        return solved

    def _relax(self) -> Solved:
        """Start again with a smoother that minimises globally, and so allows chattering."""
        origin = self.origin
        assert origin.lifted is not None
        self.origin = origin.with_smoother(
            origin.lifted.relaxed().prepare(origin.model, self.oracle)
        )
        self.journal.strategies.append("relax")
        self._first = self._start(self.origin)
        return self._first

    def _escape(self, point: Point, target: float) -> Solved:
        """Leave a saddle downhill. That is easiest at a large δ, so the first time we go back."""
        was_strict, self.watch.strict = self.watch.strict, True
        if not was_strict and self._first.point is not point:
            return self._first
        system, escapes, solved = point.system, self.journal.count("saddle"), None
        if escapes <= _ESCAPES:
            start = checks.kicked(point, escapes)
            solved = newton.solve(system, start, loose(system, target), self.watch, cold=True)
        if solved is None:
            raise Halt(
                "saddle",
                "This extremal is a saddle, not a minimum, and no way down from it ended at one. "
                "Check that the cost is bounded below, or try pmp.multistart.",
            )
        return solved

    def _refine(self, estimate: Estimate, refinement: Refinement) -> Solved:
        point, delta = estimate.point, estimate.system.smoother.delta
        self._watch_feasibility(point)
        system = refined(estimate, refinement, self.goal.max_intervals)
        target = self.goal.newton_target(estimate.value)
        if system.lifted is not None:
            target = max(target, 0.3 * estimate.errors["smoothing"] * refinement.delta_factor)
        solved = follow(system, point.moved_to(system), delta, target, self.watch)
        return solved or self._restart(system, point)

    def _restart(self, system: System, last: Point) -> Solved:
        """When the last solution is no help on a new mesh, it was an artefact: start afresh."""
        self._restarts += 1
        if self._restarts <= _RESTARTS and len(system.steps) <= 2000:
            fresh = system.at_delta(max(self.origin.smoother.delta, system.smoother.delta))
            target = self.goal.newton_target(last.cost)
            if solved := cold_start(fresh, target, self.watch, self.journal.strategies):
                return self.rescaled(solved)
        where = f"on {len(system.steps)} intervals at delta = {system.smoother.delta:.2g}"
        raise diagnosis.stalled(self.watch, where, last)

    def _watch_feasibility(self, point: Point) -> None:
        """Halt if a constraint's violation has stopped following δ down."""
        miss, delta = max(point.misses().values(), default=0.0), point.system.smoother.delta
        self._misses.append((delta, miss))
        firm = delta * point.system.model.span < 1e-6 * self.origin.model.scales.cost
        stuck = any(was > 1e3 * delta and old < 1.5 * miss for was, old in self._misses)
        if firm and stuck and (halt := diagnosis.infeasible(point, 1e-6)):
            raise halt

    def _conclude(self, estimate: Estimate) -> None:
        self.best, self.second_order = estimate, "minimum"
        if halt := diagnosis.infeasible(estimate.point, self.goal.allowed_violation(estimate)):
            raise halt
        if estimate.error > self.goal.limit(estimate.value):
            raise Halt("round-off", "The tolerance is below round-off. Loosen rtol or atol.")
        if (time := checks.jump_time(estimate)) is not None:
            raise Halt(
                "discontinuous",
                f"Near t = {time * estimate.point.time_unit:.6g} the trajectory crosses a jump in "
                "dynamics or running_cost whose time can move, so this extremal need not be "
                "optimal. Smooth the jump, for example with np.tanh.",
            )
