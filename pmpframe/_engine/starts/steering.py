"""A sweep that heads for the targets in a straight line."""

from __future__ import annotations

import numpy as np

from ..._base.arguments import Array
from ..equations.system import System
from .sweeps import Sweep, centred, grid, in_turn


def straight(system: System) -> list[Sweep]:
    """To the nearest states that meet the linearised targets, shared evenly between the arcs."""
    models, aims = system.models, []
    misses, slopes, arcs = np.zeros(0), np.zeros((0, 0)), 0
    for model in reversed(models):  # Each arc aims for the next junction that has targets.
        own, own_slopes, onward = model.linearized_end(model.initial_state)
        if own_slopes.any() or not arcs:
            misses, slopes, arcs = own, own_slopes, 1
        else:
            slopes, arcs = slopes[:, : len(onward)] @ onward, arcs + 1
        aims.append((misses, slopes, arcs))

    def sweep(k: int, start: Array) -> Sweep:
        model, times, (misses, slopes, arcs) = models[k], grid(system.arcs[k]), aims[-1 - k]
        sizes = model.scales.state * (np.arange(model.states) < model.arc.moving)
        left = misses + slopes @ (start - model.initial_state)
        move = sizes * np.linalg.lstsq(slopes * sizes, -left)[0] / arcs
        return Sweep(times, start + np.outer(times / model.span, move), centred(model, times))

    return in_turn(models, sweep)
