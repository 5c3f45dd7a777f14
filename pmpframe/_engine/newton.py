"""Damped Newton on the full system of states, costates and multipliers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._errors import PluginError
from .._history import NewtonReport
from .damping import CostDamping, Damping, ResidualDamping
from .point import Point
from .system import Iterate, System
from .watch import Watch

_RESIDUAL = 1e-10
# Without lifting, a kink in H makes steps tiny far from the solution, so a small step proves
# nothing until the residual is small too.
_NEARLY = 1e-6
_COLD_STEPS, _WARM_STEPS = 150, 40


class Solved(NamedTuple):
    """A solution of the discrete equations. `remainder` is the error left in its action."""

    point: Point
    remainder: float
    steps: int


def solve(
    system: System, start: Iterate, target: float, watch: Watch, *, cold: bool = False
) -> Solved | None:
    """Solve until the action is good to `target`. None if Newton stalls."""
    point = Point(system, start)
    if not point.defined:
        watch.undefined = point
        return None
    watch.latest = point
    dampings: list[Damping] = [CostDamping(_COLD_STEPS if cold else _WARM_STEPS, watch.strict)]
    if system.lifted is None and not watch.strict:
        dampings.insert(0, ResidualDamping())
    for damping in dampings:
        last, remainder, steps = _iterate(point, damping, target, watch)
        watch.undefined = damping.undefined or watch.undefined
        sizes = len(system.steps), system.smoother.delta
        report = NewtonReport(remainder is not None, steps, last.residual, damping.name, *sizes)
        watch.newton_ended(report, last)
        if remainder is not None:
            return Solved(last, remainder, steps)
    return None


def _iterate(
    point: Point, damping: Damping, target: float, watch: Watch
) -> tuple[Point, float | None, int]:
    system = point.system
    feasible = max(30 * target / system.model.scales.cost, 1e-14 * point.scaled.size)
    for steps in range(damping.max_steps):
        if system.lifted is None and point.residual <= _RESIDUAL:
            return point, 0.0, steps
        watch.tick(point)
        try:
            move = damping.move(point)
        except PluginError as refusal:
            watch.refusal, move = str(refusal), None
        except np.linalg.LinAlgError:
            move = None
        if move is None:
            return point, None, steps
        point = move.point
        near = point.violation <= feasible if system.lifted else point.residual <= _NEARLY
        if move.whole and near:
            remainder = move.step.remainder(point)
            if remainder <= (target if system.lifted else 1e-6 * target):
                return point, remainder, steps + 1
    return point, None, damping.max_steps
