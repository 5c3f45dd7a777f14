"""The value's gradient in an arc's constants.

By the envelope theorem it is the Lagrangian's, with all its unknowns held fixed.
"""

from __future__ import annotations

import attrs
import numpy as np

from ..._base.arguments import Array
from ..._calculus.flips import COINCIDENT
from ..._calculus.tape import STEPS
from ..._model.resolution import data_breaks, flip_times
from ..accuracy.estimate import ArcEstimate
from ..accuracy.structure import blur
from ..equations.arc_point import ArcPoint
from ..equations.repeats import RepeatPoint

# The share of a constant by which it is moved either way.
_STEP = 1e-6
# A plane with a smaller share is left out.
_NO_SHARE = 1e-12


def constants_gradient(estimate: ArcEstimate, mixture: Array | None) -> Array:
    """In those that are `sensitive`. `mixture` is the planes' shares, if there are planes.

    An entry is NaN where it is withheld: see `_jump_term`.
    """
    model, arc = estimate.system.model, estimate.system.model.arc
    if not arc.sensitive:
        return np.zeros(0)
    first = model.states + model.controls.size + 1
    running, everything = _running(estimate, mixture), range(first, first + arc.sensitive)
    heights = arc.unkinked.heights if arc.unkinked else None
    kinked = heights is not None and any(heights.degrees(everything))
    stepped = arc.timed and arc.stage.may_use(STEPS, everything)
    for i in range(arc.sensitive if kinked or stepped else 0):
        if heights is not None and any(heights.degrees([first + i])):
            running[i] = _along_kink(estimate.point, estimate.point.iterate.inner, i)
        if stepped and arc.stage.may_use(STEPS, [first + i]):
            running[i] += _jump_term(estimate, i)
    for own in estimate.point.repeats:
        running += _at_events(own)
    where = estimate.point.states[-1:], np.array([model.span]), model.constants
    final = arc.junction.function.sensitivities(
        *where, np.append(1.0, estimate.point.end.weights)[None]
    )
    return (running + final)[: arc.sensitive]


def _running(estimate: ArcEstimate, mixture: Array | None) -> Array:
    """∫ ∂L/∂θ for every constant, with each stage on its own branch of the model."""
    system, model, point = estimate.system, estimate.system.model, estimate.point
    (p, x), a, t = system.split(point.iterate.stages), estimate.stage_controls, system.times
    held = point.expansion.limits[1]
    unheld = np.zeros((len(t), model.arc.rows - held.shape[1]))
    weights = np.column_stack([p, np.ones(len(t)), held, unheld]) * system.weights[:, None]
    if mixture is not None and estimate.bundled is not None:
        stage, plane = np.nonzero(mixture > _NO_SHARE)
        x, a, t = x[stage], estimate.bundled.bundle[plane], t[stage]
        weights = weights[stage] * mixture[stage, plane, None]
    return model.arc.stage.sensitivities(np.hstack([x, a]), t, model.constants, weights)


def _at_events(point: RepeatPoint) -> Array:
    """The same for a repeat."""
    (model, p, x, t), a, held = point.at, point.controls, point.expansion.limits[1]
    arc = model.arc
    if point.system.repeat.holds:  # No parameter enters it.
        return np.zeros(model.constants.size)
    weights = np.column_stack([p, np.ones(len(t)), held]) * point.system.repeat.step
    found = arc.stage.sensitivities(np.hstack([x, a]), t, model.constants, weights)
    for i in range(arc.sensitive):
        if arc.unkinked and any(arc.unkinked.heights.degrees([model.states + 2 + i])):
            found[i] = _along_kink(point, point.inner, i)
    return found


def _both_ways(constants: Array, i: int) -> tuple[Array, Array, float]:
    """The constants with entry i raised, and lowered; and the distance between the two."""
    step = _STEP * (abs(constants[i]) or 1.0) * (np.arange(constants.size) == i)
    return constants + step, constants - step, 2 * step[i]


def _along_kink(point: ArcPoint | RepeatPoint, inner: Array, i: int) -> float:
    """As `_running`, for a constant that moves a kink. There only multipliers know the slope."""
    system = point.system
    *both, distance = _both_ways(system.model.constants, i)
    models = (attrs.evolve(system.model, constants=each) for each in both)
    up, down = (system.smoothing.expand(point.at._replace(model=each), inner) for each in models)
    return float(system.weights @ (up.smoothed.value - down.smoothed.value) / distance)


def _jump_term(estimate: ArcEstimate, i: int) -> float:
    """Σ (H before − H after) × the speed at which constant i moves each jump in time.

    NaN if it makes or splits a jump, or moves one at which a path constraint is active. The value
    may have no derivative in the first case, and in the second the costate may jump too.
    """
    model, point = estimate.system.model, estimate.point
    *both, distance = _both_ways(model.constants, i)
    later, earlier = (flip_times(model, STEPS, each) for each in both)
    now = data_breaks(model, order=1)
    if not len(later) == len(now) == len(earlier):
        return np.nan
    moved = later != earlier
    if not moved.any():
        return 0.0
    speeds, t = (later - earlier)[moved] / distance, now[moved]
    y, t = np.tile(point.path(t), (2, 1)), np.add.outer([-COINCIDENT, COINCIDENT], t / model.span)
    t = model.span * t.ravel()
    rows = model.values(y[:, : model.states], estimate.control(t), t)[2]
    if (rows > -blur(model) * model.scales.rows[: rows.shape[1]]).any():
        return np.nan
    before, after = point.hamiltonian(y, t).reshape(2, -1)
    return float((before - after) @ speeds)
