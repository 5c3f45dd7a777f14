"""The adaptive loop: solve, estimate, decide, refine."""

from __future__ import annotations

import math

from .._protocols.components import HamiltonianOracle, RefinementPolicy
from .._protocols.refinement import Refinement
from .accuracy.estimate import Estimate
from .accuracy.goal import Goal
from .accuracy.meshing import overlooked
from .equations.step import Linear
from .equations.system import System
from .journal import Journal
from .newton import iteration as newton
from .newton.continuation import from_above
from .newton.iteration import Solved
from .refine import refined
from .starts.branches import Branches
from .starts.unwinding import unwound
from .state import Halt, Watch
from .verdict import checks, diagnosis
from .verdict.minimality import Examiner

_RESEATS = 4
_BLOCKS = 4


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
        self._oracle, self._policy, self.goal, self.watch = oracle, policy, goal, watch
        self.branches = Branches(origin, oracle, goal, watch)
        self.journal = Journal(watch, goal.max_iterations, self.branches.tried)
        self.best: Estimate | None = None
        self.second_order = "unchecked"
        self._misses: list[tuple[float, float]] = []
        self._blocks, self._examiner = 0, Examiner()

    def run(self, warm: Solved | None) -> None:
        """Refine until converged, from a `warm` solution or else from nothing. Or raise `Halt`."""
        solved = self.branches.first = warm or self.branches.start()
        while True:  # The journal halts at `max_iterations`.
            estimate = self._measure(solved)
            tolerances = self.goal.split(estimate)
            refinement = self._policy.decide(estimate.indicators, tolerances)
            if not refinement.actions or self.goal.amply_met(estimate, tolerances):
                refinement = self.goal.shortfall(estimate)
            finer = None
            if not refinement.actions:
                finer = overlooked(estimate, self.goal)
                refinement = Refinement(mesh=finer)
            remedy = self._audit(estimate, final=not refinement.actions)
            actions = (remedy,) if remedy else refinement.actions
            try:
                self.journal.add(estimate, tolerances, actions, refinement.candidates)
            finally:
                if finer is not None:  # Nothing is known of what the mesh has stepped over.
                    estimate.errors["time"] = math.inf
            if remedy:
                solved = self._remedy(remedy, estimate)
            elif actions:
                solved = self._refine(estimate, refinement)
            else:
                return self._conclude(estimate)

    def _measure(self, solved: Solved) -> Estimate:
        estimate = Estimate(solved._replace(point=unwound(solved.point)), self._oracle)
        if not math.isfinite(estimate.error + estimate.value):
            raise Halt(
                "stalled",
                "The error cannot be estimated: the Hamiltonian is undefined or has no minimum "
                "near the solution. Bound the controls, or start from a finer mesh.",
            )
        if (
            self.best is None
            or self.second_order == "saddle"
            or estimate.error <= 2 * self.best.error
        ):
            self.best, self.second_order = estimate, "unchecked"
        return estimate

    def _refine(self, estimate: Estimate, refinement: Refinement) -> Solved:
        point, old = estimate.point, estimate.system
        system = refined(estimate, refinement, self.goal.max_intervals)
        if halt := diagnosis.hopeless(self.journal.records, self.goal.limit(estimate.value)):
            raise halt
        target, delta = self.goal.newton_target(estimate.value), old.smoother.delta
        if system.lifted is not None:
            # What Newton leaves need only be below what the barrier will, at its next δ.
            target = max(target, 0.7 * estimate.errors["smoothing"] * refinement.delta_factor)
            # While the barrier shapes the solution, the scales have not settled.
            if delta * old.model.span > 0.01 * old.model.scales.cost:
                system = self.branches.rescaled(system, point)
        start = point.moved_to(system)
        solved = newton.solve(system, start, target, self.watch)
        solved = solved or from_above(system, start, delta, target, self.watch)
        if solved is None:
            return self.branches.restart(system, point)
        if solved.point.system.smoother.delta < max(
            1.01 * system.smoother.delta, 0.4 * delta, 1e-300
        ):
            return solved
        self._blocks += 1  # δ could not fall on this mesh, so the mesh is to blame.
        if self._blocks > _BLOCKS:
            raise diagnosis.stalled(self.watch, f"whenever delta fell below {delta:.2g}", point)
        return self.branches.finer(solved.point) or self.branches.restart(system, point)

    def _audit(self, estimate: Estimate, final: bool) -> str:
        """The name of the remedy that this solution needs before anything else, if any."""
        if self._stuck(estimate):
            return "retry"
        limit, ripple = self.goal.reachable(estimate), self.watch.ripple
        point, first = estimate.point, self.branches.origin.model.scales
        if final:
            linear = Linear(point, 0.0, ripple * newton.may_ripple(estimate.system))
            gain, in_all = checks.next_gain(linear)
            estimate.errors["newton"] = max(estimate.errors["newton"], in_all)
            if estimate.error > limit:
                return "newton"
            estimate.errors["newton"] += float(estimate.system.weights @ checks.excess(estimate))
            if estimate.error > limit:
                return "controls" if self.journal.count("controls") < _RESEATS else "relax"
            remedy = self._examiner.at_last(estimate, linear, gain, first, limit)
        else:
            remedy = self._examiner.in_passing(point, first, ripple) if self.watch.strict else ""
        if remedy == "saddle":
            self.best, self.second_order = estimate, "saddle"
        return remedy

    def _stuck(self, estimate: Estimate) -> bool:
        """Whether a constraint's violation has stopped following δ down."""
        system, scale = estimate.system, self.branches.first.point.system.model.scales.cost
        miss, delta = max(estimate.point.misses().values(), default=0.0), system.smoother.delta
        same = [was for was, old in self._misses if 0.5 * miss < old < 1.5 * miss]
        self._misses.append((delta, miss))
        if not same or miss <= 1e-6:
            return False
        # Either it is held very firmly by now, or holding it costs far more than all else. A brief
        # constraint is weak at any δ, so in both cases the price must have become real.
        price = estimate.errors["smoothing"] / max(scale, self.branches.origin.model.scales.cost)
        firm = delta * system.model.span < 1e-5 * scale and max(same) > 300 * delta
        return (firm and price > 10) or (price > 1e4 and max(same) > 3 * delta)

    def _remedy(self, remedy: str, estimate: Estimate) -> Solved:
        system, point, branches = estimate.system, estimate.point, self.branches
        target = 0.1 * self.goal.newton_target(estimate.value)
        if remedy == "newton":
            if halt := diagnosis.endless(point):
                raise halt
            if self.journal.count("newton") > 1:  # Once was not enough, so the slope is long.
                target /= checks.LONG_SLOPE
            solved = newton.solve(system, point.iterate, target, self.watch)
            solved = solved or from_above(system, point.iterate, 0.0, target, self.watch)
            return solved or branches.restart(system, point)
        if remedy == "saddle":
            return branches.escape(point, self._examiner.descent)
        if remedy == "unlock":
            return branches.unlock(point)
        if remedy == "retry":
            solved = branches.retry(point)
        elif system.lifted is None:
            raise diagnosis.not_minimal(checks.excess(estimate).max())
        elif remedy == "controls":
            start = checks.reseated(estimate)
            solved = (
                newton.solve(system, start, target, self.watch, newton.COLD) or branches.relax()
            )
        else:
            solved = branches.relax()
        self.best, self._misses = None, []
        return solved

    def _conclude(self, estimate: Estimate) -> None:
        self.best, self.second_order = estimate, "minimum"
        if halt := diagnosis.infeasible(estimate.point, self.goal.allowed_violation(estimate)):
            raise halt
        if halt := diagnosis.endless(estimate.point):
            raise halt
        if estimate.error > self.goal.limit(estimate.value):
            raise Halt("round-off", "The tolerance is below round-off. Loosen rtol or atol.")
        if (time := checks.jump_time(estimate)) is not None:
            raise diagnosis.discontinuous(time * estimate.point.time_unit)
