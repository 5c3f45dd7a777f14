"""Where H is concave in the controls, the optimum mixes the corners of their box.

A single control cannot: on a state bound it rests on a maximum of H, or breaks into ever finer
switches. The shares of a mixture solve it as they do any singular arc.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ..._form.scales import or_one
from ..._statement.controls import Box
from ..equations.arc_point import ArcPoint
from ..equations.point import Point
from ..equations.system import ArcSystem, System

# Each corner is one more unknown at every point.
_MAX_CONTROLS = 4
# H may be convex by this share of how concave it is, as round-off makes it.
_CONVEX_SHARE = 1e-3


def mixing(origin: System, point: Point, worth: float) -> System | None:
    """`origin` with a mixture on each arc where that would gain over `worth` at `point`, if any."""
    arcs = [
        (_mixed(system) if _gain(own) > worth else None) or system
        for system, own in zip(origin.arcs, point.arcs, strict=True)
    ]
    return None if arcs == list(origin.arcs) else origin.with_arcs(arcs)


def _gain(point: ArcPoint) -> float:
    """What the corners would gain at this costate, if H is concave in each control. Else zero."""
    (model, p, x, t), d = point.at, point.system.model.states
    controls, degrees = model.controls, model.arc.control_degrees
    if not (isinstance(controls, Box) and controls.size <= _MAX_CONTROLS):
        return 0.0
    widths = controls.upper - controls.lower
    if max(degrees[: d + 1]) < 2 or any(degrees[d + 1 :][: model.arc.paths]):
        return 0.0
    if not (np.isfinite(widths).all() and point.can_restore):
        return 0.0
    a, weights = point.controls, point.system.weights
    own = model.derivatives(p, x, a, t, only_control=True)
    bends = own.hessian.diagonal(axis1=1, axis2=2)[:, d:]
    if not (bends < 0).any():
        return 0.0
    # A chord shows what the curvature misses, as that of −a⁴ at zero.
    is_moved = np.eye(controls.size, dtype=bool)[:, None]
    shares = (a - controls.lower) / or_one(widths)
    low, high = (
        model.objective(p, x, np.where(is_moved, side, a), t).T
        for side in (controls.lower, controls.upper)
    )
    here = model.objective(p, x, a, t)[:, None]
    gain = float(weights @ (here - low - shares * (high - low)).sum(axis=1))
    convex = weights @ bends.clip(min=0.0) @ widths**2 / 8
    concave = max(gain, -weights @ bends.clip(max=0.0) @ widths**2 / 8)
    return gain if convex <= _CONVEX_SHARE * concave else 0.0


def _mixed(system: ArcSystem) -> ArcSystem | None:
    smoother: Any = system.smoother
    if not hasattr(smoother, "mixture_of"):  # Only the shipped barrier has it.
        return None
    sides = zip(system.model.controls.lower, system.model.controls.upper, strict=True)
    corners = np.array(list(itertools.product(*map(set, sides))))
    return system.with_smoother(smoother.mixture_of(np.unique(corners, axis=0)))
