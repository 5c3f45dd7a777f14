"""The library's warm loop on a fixed grid, and the choice of that grid."""

from __future__ import annotations

import math
from enum import IntEnum

import attrs

from .._form.trajectory import Closer, Trajectory
from .._library import binding
from .._results.solution import Solution
from .blueprint import Blueprint, Draft, Unfit
from .plans import unpacked
from .replanning import ANY_STEPS

# The intervals of the longest stretch between two events, from the coarsest grid to the finest.
DENSITIES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)
# Finer grids are not tried once Newton's method has failed on more than so many.
_FAILURES = 2
# From this density on, a grid on which the control is good is refined only while the error falls
# by this factor each time. At a corner or on a state constraint it falls too slowly to pay.
_FINE, _SMOOTH = 4, 3.0
# The grid's share of the tolerance.
_GRID_SHARE = 0.5


class Outcome(IntEnum):
    """A `pmp_outcome`."""

    CONVERGED, OUT_OF_STEPS, OUT_OF_TIME, COARSE, INFEASIBLE, ASTRAY, BAD_INPUT = range(7)


class Loop:
    """That of a `draft` on the grid of this `density`, with a first plan that follows `start`.

    That begins at the time t, or with the draft's problem.

    Attributes:
        own: the library's `Receder`.
    """

    def __init__(
        self, draft: Draft, density: int, start: Trajectory, t: float | None = None
    ) -> None:
        self.draft, self.density, self.system = draft, density, draft.system(density)
        self.blueprint: Blueprint = draft.blueprint(self.system, start)
        if t is not None:
            self.blueprint = self.blueprint._replace(first_time=t)
        self.own = binding.Receder(self.blueprint)

    def trajectory(self, good: bool) -> tuple[float, Trajectory]:
        """The start and the course of its latest plan, or of the last that was `good`."""
        t, plan = self.own.plan(good)
        return t, unpacked(self.system, plan, self.draft.first)

    def guess(self, good: bool) -> Solution:
        """The same, as a guess for a whole solve."""
        (t, own), solution = self.trajectory(good), self.draft.solution
        phase, held = solution.phases[0], self.system.model.arc.held
        own = attrs.evolve(own, control=own.path.steps_of(held))
        frame, closer = attrs.evolve(phase.frame, start=t), Closer.unsolved(own)
        phase = attrs.evolve(phase, trajectory=own, frame=frame, closer=closer)
        return attrs.evolve(solution, phases=(phase,), history=(), value=self.own.found[0])

    def worst_miss(self) -> str:
        """That of the last step's plan, as a predicate."""
        _, _, miss, which, _ = self.own.found
        name = self.draft.names[which] if which >= 0 else "a constraint at a sample"
        return f"misses {name} by {miss:.2g} of its scale"

    def finer(self) -> Loop | None:
        """One with twice the intervals that goes on from the latest plan, if there may be one."""
        if (
            2 * self.density > DENSITIES[-1]
            or 2 * len(self.system.steps) > self.draft.goal.max_intervals
        ):
            return None
        t, start = self.trajectory(good=False)
        return Loop(self.draft, 2 * self.density, start, t)


def first_loop(draft: Draft, least: int = 1) -> Loop | None:
    """That of the coarsest grid, from the density `least` on, that meets the tolerance.

    Failing that, it is the finest on which the control is still good. None if there is none.
    """
    solution, coarser, failures, found = draft.solution, math.inf, 0, None
    x = solution.phases[0].trajectory.first[: draft.problem.initial_state.size]
    limit, size = draft.goal.limit(solution.value), abs(solution.value) + draft.scales.cost
    for density in (each for each in DENSITIES if each >= least):
        if len(draft.system(density).steps) > draft.goal.max_intervals or failures > _FAILURES:
            break
        loop = Loop(draft, density, draft.first)
        outcome, _ = loop.own.step(x, solution.start_time, None, None, ANY_STEPS, math.inf)
        failures += outcome not in (Outcome.CONVERGED, Outcome.COARSE)
        value, error, _, _, is_eased = loop.own.found
        # The whole solve has also held the constraints between the stages. It eases them otherwise.
        apart = 0.0 if is_eased else abs(value - solution.value) - solution.error_estimate
        if outcome == Outcome.CONVERGED and apart <= math.sqrt(limit * size):
            found, is_smooth = loop, _GRID_SHARE * limit < error < coarser / _SMOOTH
            if max(error / _GRID_SHARE, apart) <= limit or (density >= _FINE and not is_smooth):
                break
        coarser = error
    # A new one has given no control yet.
    return found and Loop(draft, found.density, found.trajectory(good=True)[1])


def opening(draft: Draft, least: int = 1) -> tuple[Draft, Blueprint]:
    """The draft and the blueprint of its `first_loop`. Raises `Unfit` if it has none."""
    if binding is None:  # No loop can try a grid, so it is as fine as the whole solve's mean.
        density = (len(draft.solution.mesh) - 1) / len(draft.system(1).steps)
        return draft, draft.blueprint(
            draft.system(min(math.ceil(density), DENSITIES[-1])), draft.first
        )
    if (loop := first_loop(draft, least)) is None:
        raise Unfit("Newton's method alone does not solve its first plan on any fixed grid")
    return draft, loop.blueprint
