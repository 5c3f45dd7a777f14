"""Reach a wanted δ from a nearby solution, raising δ whenever Newton stalls."""

from __future__ import annotations

import numpy as np

from ..equations.system import Iterate, System
from ..state import Watch
from . import iteration as newton
from .iteration import Solved

_RAISES = 5
_ATTEMPTS = 14
# A step in δ shorter than this is not worth another try.
_SHORTEST = 0.8


def from_above(
    system: System, start: Iterate, start_delta: float, target: float, watch: Watch
) -> Solved | None:
    """After a stall, solve `system` by way of a larger δ. `start` solved one at `start_delta`.

    The result may have a larger δ than wanted, if the way down is blocked. None if none solves.
    """
    wanted = system.smoother.delta
    if wanted == 0:
        return None
    delta = np.sqrt(wanted * start_delta) if start_delta > 2 * wanted else 10 * wanted
    for rise in range(1, _RAISES + 1):
        easier = system.at_delta(delta)
        solved = newton.solve(easier, start, loose(easier, target), watch)
        if solved is not None:
            return descend(solved, wanted, target, watch)
        delta = max(delta * 10.0**rise, start_delta)
        if delta * system.model.span > 1e3 * system.model.scales.cost:
            break
    return None


def descend(solved: Solved, wanted: float, target: float, watch: Watch) -> Solved:
    """Lower δ towards `wanted` by up to ten times a step, and by less after a failure."""
    factor = 0.1
    for _ in range(_ATTEMPTS):
        delta = solved.point.system.smoother.delta
        if delta <= wanted * (1 + 1e-9) or factor > _SHORTEST:
            break
        last = delta * factor <= wanted * (1 + 1e-9)
        system = solved.point.system.at_delta(wanted if last else delta * factor)
        accuracy = target if last else loose(system, target)
        lower = newton.solve(system, solved.point.iterate, accuracy, watch)
        if lower is None:
            factor = np.sqrt(system.smoother.delta / delta)
        else:
            solved, factor = lower, max(0.1, factor**1.5)
    return solved


def loose(system: System, target: float) -> float:
    """The accuracy worth reaching at a δ that is only passed through."""
    return max(target, 0.3 * system.smoother.delta * system.model.span)
