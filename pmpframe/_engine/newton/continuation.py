"""Reach a wanted δ from a nearby solution, raising δ whenever Newton stalls."""

from __future__ import annotations

import numpy as np

from ..equations.point import Solved
from ..equations.system import Iterate, System
from ..state import State
from . import iteration as newton

_RAISES = 5
_ATTEMPTS = 14
# δ moves by this factor at a time, and is not raised beyond the second times the cost's scale.
_STRIDE, _HIGHEST = 10.0, 1e3
# A step in δ shorter than this is not worth another try.
_SHORTEST = 0.8
# After a success, the next step in δ is this power of the last.
_BOLDER = 1.5
# Newton may leave this share of a δ that is only passed through.
_PASSING = 0.3
# A δ within this factor of the one wanted is that one.
_SAME = 1 + 1e-9


def from_above(
    state: State, system: System, start: Iterate, start_level: float, target: float
) -> Solved | None:
    """After a stall, solve `system` by way of a larger δ. `start` solved one at `start_level`.

    The result may have a larger δ than wanted, if the way down is blocked. None if none solves.
    """
    wanted = system.level
    if wanted == 0:
        return None
    level = np.sqrt(wanted * start_level) if start_level > 2 * wanted else _STRIDE * wanted
    for rise in range(1, _RAISES + 1):
        easier = system.at_level(level)
        if solved := newton.solve(state, easier, start, loose(easier, target)):
            return descend(state, solved, wanted, target)
        level = max(level * _STRIDE**rise, start_level)
        if level > (system.cost if system.tactics.follows_cost else _HIGHEST * system.cost):
            break
    return None


def descend(state: State, solved: Solved, wanted: float, target: float) -> Solved:
    """Lower δ towards the level `wanted`, a stride at a time, and by less after a failure."""
    factor = 1 / _STRIDE
    for _ in range(_ATTEMPTS):
        level = solved.point.system.level
        if level <= wanted * _SAME or factor > _SHORTEST:
            break
        last = level * factor <= wanted * _SAME
        system = solved.point.system.at_level(wanted if last else level * factor)
        accuracy = target if last else loose(system, target)
        if lower := newton.solve(state, system, solved.point.iterate, accuracy):
            solved, factor = lower, max(1 / _STRIDE, factor**_BOLDER)
        else:
            factor = np.sqrt(system.level / level)
    return solved


def loose(system: System, target: float) -> float:
    """The accuracy worth reaching at a δ that is only passed through."""
    return max(target, _PASSING * system.level)
