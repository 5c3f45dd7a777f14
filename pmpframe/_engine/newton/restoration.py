"""Feasibility restoration: back onto the dynamics by the shortest steps, whatever they cost.

Constraints give way at a price, so the dynamics can nearly always be met.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..._base.arguments import Array
from ..equations.linear import Linear
from ..equations.point import ArcPoint, Point
from ..equations.step import Step
from ..equations.system import ArcIterate

# A step's length is weighed against the constraints' give by a shift in this range. It rises by
# the third number after a step that was cut to under the fourth, so that constraints give more.
_LEAST_SHIFT, _MOST_SHIFT, _RISE, _CUT = 1.0, 1e8, 10.0, 0.2
# A step must remove this share of the violation that it promises to.
_KEPT_PROMISE = 0.1
_STEPS, _HALVINGS = 100, 12
# Restoration ends if so many steps have not lowered the violation by this factor.
_PATIENCE, _CRAWL = 10, 1.2
# So many corrections may follow a trial, and each must leave at most this share of the violation.
_CORRECTIONS, _CONTRACTION = 4, 0.6
# At this scaled δ, constraints are as good as hard.
FAINT = 1e-7
# A point is feasible at this violation, with constraints missed by this share of their scales.
_FEASIBLE, _MET = 1e-7, 1e-6


def restoring(point: Point) -> Iterator[Point]:
    """Points with ever less violation, for as long as it falls."""
    shift, violations = _LEAST_SHIFT, [np.inf] * _PATIENCE
    with suppress(np.linalg.LinAlgError):
        for _ in range(_STEPS):
            if violations[-_PATIENCE] < _CRAWL * point.violation:
                return
            violations.append(point.violation)
            step = Step(Linear(point, shift, restoring=True))
            for length in step.trusted() / 2.0 ** np.arange(_HALVINGS):
                trial = step.take(length)
                needed = (1 - _KEPT_PROMISE * length) * point.violation
                if trial.violation <= needed and trial.defined:
                    yield (point := trial)
                    break
            factor = _RISE if length < _CUT else 1 / _RISE if length == 1 else 1.0
            shift = min(max(factor * shift, _LEAST_SHIFT), _MOST_SHIFT)


def feasible_near(point: Point, steps: int = _STEPS) -> Point | None:
    """A point that meets the dynamics and all constraints, if so many `steps` lead to one.

    `point` should be at a `FAINT` δ, or its constraints will simply give way.
    """
    if not (point.defined and all(arc.is_steerable for arc in point.arcs)):
        return None
    for found in itertools.islice(itertools.chain([point], restoring(point)), steps):
        if found.violation <= _FEASIBLE:
            return found if max(map(_largest_miss, found.arcs)) <= _MET else None
    return None


def _largest_miss(point: ArcPoint) -> float:
    model, paths = point.system.model, point.system.model.arc.paths
    rows = model.values(point.at.x, point.controls, point.at.t)[2][:, :paths]
    along, at_end = rows / model.scales.rows[:paths], point.end.misses / model.scales.targets
    return float(np.append(along, at_end).max(initial=0.0))


def corrections(trial: Point) -> Iterator[Point]:
    """`trial` after each whole restoring step, while those converge: second-order corrections."""
    with suppress(np.linalg.LinAlgError):
        for _ in range(_CORRECTIONS):
            step = Step(Linear(trial, _LEAST_SHIFT, restoring=True))
            before, trial = trial.violation, step.take(step.longest())
            if not trial.violation <= _CONTRACTION * before:
                return
            yield trial


def with_fresh_costates(point: Point) -> Point:
    """`point` with the costates that best fit its trajectory, whatever they were before."""

    def mixed(states: ArcIterate, costates: ArcIterate | None) -> ArcIterate:
        own = np.arange(states.nodes.shape[1]) < states.nodes.shape[1] // 2
        others: tuple[Array | float, ...] = costates[:2] if costates else (0.0, 0.0)
        return states._replace(
            nodes=np.where(own, states.nodes, others[0]),
            stages=np.where(own, states.stages, others[1]),
        )

    bare = Point(point.system, tuple(mixed(each, None) for each in point.iterate))
    try:
        moved = [arc.take(1.0) for arc in Step(Linear(bare, _LEAST_SHIFT)).arcs]
    except np.linalg.LinAlgError:
        return bare
    return Point(point.system, tuple(map(mixed, point.iterate, moved)))
