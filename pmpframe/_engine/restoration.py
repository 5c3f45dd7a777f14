"""Feasibility restoration: back onto the dynamics by the shortest steps, whatever they cost.

Constraints are elastic, so the dynamics can nearly always be met. Nothing here has any state.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from .._base.arguments import Array
from .._protocols.step import ArcIterate, Direction, Factorization, Regularization, Trial
from . import options
from .equations.arc_point import ArcPoint
from .equations.point import Point, as_point, as_trial
from .equations.system import System

# The shift weighs a step's length against the constraints' elasticity. It stays in this range, and
# rises by the last factor after a step that was cut, so that constraints yield more.
_MIN_SHIFT, _MAX_SHIFT, _SHIFT_FACTOR = 1.0, 1e8, 10.0
# A step must remove this share of the violation that it predicts (Armijo).
_ARMIJO = 0.1
_MAX_STEPS, _BACKTRACKS = 100, 12
# Restoration ends if so many steps have not lowered the violation by this factor.
_STALL_STEPS, _STALL_RATIO = 10, 1.2
# At this scaled δ, constraints are as good as hard.
HARD_LEVEL = 1e-7
# A point is feasible at this violation, with constraints missed by this share of their scales.
_FEASIBLE_VIOLATION, _FEASIBLE_MISS = 1e-7, 1e-6


def trusted_length(system: System, point: Trial, direction: Direction) -> float:
    """The longest length, or less if a state would move too far for the linearisation to hold."""
    if direction.state_size <= options.TRUSTED_SIZE:
        return direction.longest()
    extents = (
        (np.ptp(own.nodes[:, : len(scales.state)], axis=0) / scales.state).max()
        for own, scales in zip(point.iterate, system.scales, strict=True)
    )
    return min(
        direction.longest(), options.TRUSTED_SIZE * max(1.0, *extents) / direction.state_size
    )


def restoring(system: System, point: Trial, steps: int = _MAX_STEPS) -> Iterator[Trial]:
    """Ever more feasible points, while there are any: of so many `steps` and their corrections."""
    shift, violations = _MIN_SHIFT, [np.inf] * _STALL_STEPS
    with suppress(np.linalg.LinAlgError):
        for _ in range(steps):
            if violations[-_STALL_STEPS] < _STALL_RATIO * point.violation:
                return
            violations.append(point.violation)
            factors = system.step.factorize(point, Regularization(shift, restoring=True), True)
            direction = factors.solve()
            for length in trusted_length(system, point, direction) / 2.0 ** np.arange(_BACKTRACKS):
                trial = direction.take(length)
                if trial.violation <= (1 - _ARMIJO * length) * point.violation and trial.defined:
                    yield (point := trial)
                    for nearer in corrections(factors, trial, length):
                        yield (point := nearer)
                    break
            if length < options.CUT_LENGTH:
                shift = min(_SHIFT_FACTOR * shift, _MAX_SHIFT)
            elif length == 1:
                shift = max(shift / _SHIFT_FACTOR, _MIN_SHIFT)


def feasible_near(point: Point, steps: int = _MAX_STEPS) -> Point | None:
    """A point that meets the dynamics and all constraints, if so many `steps` lead to one.

    `point` should be at the `HARD_LEVEL` of δ, or its constraints will simply yield.
    """
    if not (point.defined and point.can_restore):
        return None
    system, first = point.system, as_trial(point)
    for trial in itertools.chain([first], restoring(system, first, steps)):
        if trial.violation <= _FEASIBLE_VIOLATION:
            found = as_point(system, trial)
            return found if max(map(_largest_miss, found.arcs)) <= _FEASIBLE_MISS else None
    return None


def _largest_miss(point: ArcPoint) -> float:
    model, paths = point.system.model, point.system.model.arc.paths
    rows = model.values(point.at.x, point.controls, point.at.t)[2][:, :paths]
    along, at_end = rows / model.scales.rows[:paths], point.end.misses / model.scales.targets
    events = (own.rows() / own.system.model.penalty.sizes for own in point.repeats)
    return float(np.concatenate([along, at_end, *events], axis=None).max(initial=0.0))


def corrections(
    factors: Factorization, trial: Trial, length: float, count: int = options.MAX_CORRECTIONS
) -> Iterator[Trial]:
    """Second-order corrections of a `trial` at this `length` along the factors' direction.

    They cost no factorisation, and end as soon as one does not clearly lower the violation.
    """
    if not length:  # A choice on its bound has left no step to correct.
        return
    with suppress(np.linalg.LinAlgError):
        for _ in range(count):
            factors = factors.corrected(trial, 1 / length)
            direction = factors.solve()
            before, trial = trial, direction.take(min(length, direction.longest()))
            if not _is_nearer(trial, before):
                return
            yield trial


def projections(system: System, trial: Trial) -> Iterator[Trial]:
    """`trial` after one whole restoring step, and after the corrections of that."""
    with suppress(np.linalg.LinAlgError):
        factors = system.step.factorize(trial, Regularization(_MIN_SHIFT, restoring=True), True)
        direction = factors.solve()
        if _is_nearer(nearer := direction.take(direction.longest()), trial):
            yield nearer
            yield from corrections(factors, nearer, 1.0, options.MAX_CORRECTIONS - 1)


def _is_nearer(trial: Trial, before: Trial) -> bool:
    return trial.violation <= options.CORRECTION_CONTRACTION * before.violation and trial.defined


def with_fresh_costates(system: System, point: Trial) -> Trial:
    """`point` with the costates that best fit its trajectory, whatever they were before."""

    def mixed(states: ArcIterate, costates: ArcIterate | None) -> ArcIterate:
        own = np.arange(states.nodes.shape[1]) < states.nodes.shape[1] // 2
        others: tuple[Array | float, ...] = costates[:2] if costates else (0.0, 0.0)
        return states._replace(
            nodes=np.where(own, states.nodes, others[0]),
            stages=np.where(own, states.stages, others[1]),
        )

    bare = system.step.evaluate(system, tuple(mixed(each, None) for each in point.iterate))
    try:
        moved = system.step.factorize(bare, Regularization(_MIN_SHIFT)).solve().take(1.0)
    except np.linalg.LinAlgError:
        return bare
    return system.step.evaluate(system, tuple(map(mixed, point.iterate, moved.iterate)))
