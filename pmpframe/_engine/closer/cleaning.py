"""The control to apply: on its bounds where it rests, and with one jump for each switch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._base.arguments import Array
from ..._base.curve import Curve, even_points, times_in
from ..._base.small import distinct
from ..._model.clearing import clearing_shifts, steered_rows
from ..._statement.controls import FiniteSet
from ..._statement.geometry import confine
from ..accuracy.control_curve import CHECKPOINTS, checkpoint_times
from ..accuracy.estimate import ArcEstimate
from .gauges import FREE, gauges
from .stretches import Cells, stretches
from .switches import Switch, switches
from .trends import Patch

# Switches of different gauges are one if they lie within this share of an interval.
_TOGETHER = 0.5
# A patch may miss a path constraint by this share of its scale more than the computed control does.
_ROUND_OFF = 1e-9


class Cleaned(NamedTuple):
    """An arc's `control`, and its `switches` in order.

    Attributes:
        singular: the intervals (N,) on singular arcs.
        curved: where (N, m) H's own curvature sets each control.
    """

    control: Curve
    switches: list[Switch]
    singular: Array
    curved: Array


def cleaned(estimate: ArcEstimate, chatters: bool, tolerance: float) -> Cleaned:
    """From the values at the stages alone. If it `chatters`, the control is a mean."""
    model, count = estimate.system.model, len(estimate.system.mesh) - 1
    if model.arc.hold:  # Its control is a state, which `Events` cleans.
        never = np.zeros((count, model.controls.size), dtype=bool)
        return Cleaned(estimate.control, [], never[:, 0], never)
    cells = Cells.of(estimate, tolerance)
    finite = isinstance(model.controls, FiniteSet) and not chatters
    found, patches, singular = [], [], np.zeros(len(cells.times), dtype=bool)
    for k, gauge in enumerate(every := gauges(estimate, chatters)):
        # The mean of a few planes is a staircase, whose steps are not the problem's.
        parts = stretches(gauge, cells, finite, leaps=estimate.bundled is None)
        own, pieces = switches(gauge, cells, parts)
        found += [(each, k) for each in own]
        patches.append(pieces)
        for first, last, level in parts if k < model.controls.size and gauge.levels.size else ():
            singular[first:last] |= (level == FREE) & ~gauge.curved[first:last]
    # A patch could break a constraint that only the oracle knows of.
    control = _patched(
        estimate.control, [] if estimate.narrowed else patches[: model.controls.size]
    )
    if control is not estimate.control and any(model.program.controlled[: model.arc.paths]):
        control = _within_constraints(estimate, control)
    curved = np.array([gauge.curved for gauge in every[: model.controls.size]])
    return Cleaned(
        control,
        _merged(found, estimate.system.mesh),
        singular[:: cells.stages],
        np.transpose(curved.reshape(len(curved), -1, cells.stages).all(axis=2)),
    )


def _merged(found: list[tuple[Switch, int]], mesh: Array) -> list[Switch]:
    """In order, with those that several gauges share listed once."""
    kept: list[Switch] = []
    sharing: set[int] = set()
    for switch, gauge in sorted(found):
        if not 0 < switch.time < mesh[-1]:
            continue
        n = mesh.searchsorted(switch.time)
        near = 0.0 if switch.fixed else _TOGETHER * (mesh[n] - mesh[n - 1])
        if not kept or switch.time - kept[-1].time > near * (gauge not in sharing):
            kept.append(switch)
            sharing = set()
        sharing.add(gauge)
    return kept


def _points(curve: Curve) -> Array:
    return even_points(max(curve.coefficients.shape[1], 3))


def _patched(control: Curve, patches: list[list[Patch]]) -> Curve:
    """`control` with each column's patches put in."""
    if not any(patches):
        return control
    ends = [time for own in patches for patch in own for time in patch[:2]]
    mesh, points = distinct([*control.mesh.tolist(), *ends]), _points(control)
    t = times_in(mesh, points)
    values = control(t)
    for j, own in enumerate(patches):
        for patch in own:
            pieces = slice(*mesh.searchsorted(patch[:2]))
            values[pieces, :, j] = patch(t[pieces]) if patch.terms.size > 1 else patch.terms[0]
    return Curve.through(mesh, points, values)


def _within_constraints(estimate: ArcEstimate, control: Curve) -> Curve:
    """`control` moved off the path constraints, or as computed on pieces where that fails."""
    model, t, terms = estimate.system.model, checkpoint_times(control.mesh), control.coefficients
    x, rows = estimate.point.path(t)[:, :, : model.states], model.program.controlled
    rows = np.flatnonzero(rows[: model.arc.paths])
    if steered_rows(model).size and not isinstance(model.controls, FiniteSet):
        terms[:, 0] += clearing_shifts(model, x, control.at(CHECKPOINTS), t)[0]

    def misses(a: Array) -> Array:
        found = model.values(x, confine(model.controls, a), t)[2][:, :, rows]
        return (found / model.scales.rows[rows]).max(axis=(1, 2))

    allowed = max(misses(estimate.control(t)).max(), 0.0) + _ROUND_OFF
    points, worse = _points(control), ~(misses(control.at(CHECKPOINTS)) <= allowed)
    computed = estimate.control(times_in(control.mesh, points))
    terms[worse] = Curve.through(control.mesh, points, computed).coefficients[worse]
    return control
