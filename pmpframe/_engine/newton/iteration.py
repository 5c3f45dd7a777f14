"""Damped Newton on the full system of states, costates and multipliers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.errors import PluginError
from ..._protocols.history import NewtonReport
from ..equations.point import Point
from ..equations.system import Iterate, System
from ..state import Watch
from .damping import CostDamping, Damping, Effort, ResidualDamping

_RESIDUAL = 1e-10
# Without lifting, a kink in H makes steps tiny far from the solution, so a small step proves
# nothing until the residual is small too.
_NEARLY = 1e-6
WARM = Effort(steps=40, cuts=12, warm=True, roam=0.0)
COLD = Effort(steps=200, cuts=60)
SWEPT = COLD._replace(roam=0.0)
BRIEF = Effort(steps=30, cuts=2)
# The scales grow, at most so many times, when a state goes this many times past its own.
_GROWTHS, _OUTGROWN = 8, 4.0


class Solved(NamedTuple):
    """A solution of the discrete equations. `remainder` is the error left in its action."""

    point: Point
    remainder: float
    steps: int


def solve(
    system: System, start: Iterate, target: float, watch: Watch, effort: Effort = WARM
) -> Solved | None:
    """Solve until the action is good to `target`. None if Newton stalls."""
    for _ in range(_GROWTHS):
        point = Point(system, start)
        if not point.defined:
            watch.undefined = point
            return None
        solved, last = _solve(point, target, watch, effort)
        if solved or effort is BRIEF or not _outgrown(last):
            break
        grown = last.scales(system.model.scales, 1.0)
        system, start = system.with_scales(grown), last.iterate
        if not effort.warm:  # The barrier must keep up with the cost, to go on smoothing it.
            system = system.at_delta(
                max(system.smoother.delta, 0.01 * grown.cost / system.model.span)
            )
            target = max(target, 0.003 * grown.cost)
    return solved


def may_ripple(system: System) -> bool:
    """Whether controls may zigzag on a singular arc; see `CostDamping`."""
    return bool(system.lifted and system.model._formulas.may_be_singular)


def _solve(
    point: Point, target: float, watch: Watch, effort: Effort
) -> tuple[Solved | None, Point]:
    system, watch.latest = point.system, point
    ripples = effort.warm and may_ripple(system)
    descent = CostDamping(effort, watch.ripple * ripples, watch.strict)
    dampings: list[Damping] = [descent]
    if system.lifted is None and not watch.strict:
        # The residual is the paper's damping, and the cheaper one near a solution.
        dampings.insert(0 if effort.warm or system.scheme.order == 1 else 1, ResidualDamping())
    for damping in dampings:
        last, steps, solved = _iterate(point, damping, target, watch, effort is not BRIEF)
        watch.ripple = descent.ripple or watch.ripple
        watch.undefined = damping.undefined or watch.undefined
        sizes = len(system.steps), system.smoother.delta
        report = NewtonReport(solved is not None, steps, last.residual, damping.name, *sizes)
        watch.newton_ended(report, last)
        if solved:
            return solved, last
    return None, last


def _iterate(
    point: Point, damping: Damping, target: float, watch: Watch, may_grow: bool
) -> tuple[Point, int, Solved | None]:
    system = point.system
    feasible = max(30 * target / system.model.scales.cost, 1e-14 * point.scaled.size)
    for steps in range(damping.max_steps):
        if system.lifted is None and point.residual <= _RESIDUAL:
            remainder = point.total**2 * system.model.scales.cost
            if remainder <= 1e-3 * target:
                return point, steps, Solved(point, remainder, steps)
        watch.tick(point)
        try:
            move = damping.move(point)
        except PluginError as refusal:
            watch.refusal, move = str(refusal), None
        except np.linalg.LinAlgError:
            move = None
        if move is None:
            return point, steps, None
        point = move.point
        if may_grow and move.step.state_size > 0.1 and _outgrown(point):
            return point, steps + 1, None
        near = point.violation <= feasible if system.lifted else point.residual <= _NEARLY
        if move.whole and near:
            remainder = move.step.remainder(point)
            if remainder <= (target if system.lifted else 1e-6 * target):
                return point, steps + 1, Solved(point, remainder, steps + 1)
    return point, damping.max_steps, None


def _outgrown(point: Point) -> bool:
    """Whether a nearly feasible trajectory has moved so far that the scales mislead the damping."""
    model = point.system.model
    if point.system.lifted is None or point.violation > 1.5:
        return False
    moved = np.abs(point.iterate.nodes[:, : model.states] - model.initial_state)
    return bool((moved > _OUTGROWN * model.scales.state).any())
