"""Strictly convex quadratic programs, by quadprog's dual active-set method."""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np

from pmpframe import Box, ConvexSet, PluginError
from pmpframe.plugin import Array, Minimum, Model, confine, keep_time, require

from .answer import attained, quadratic, require_quadratic, require_set

_BRACKETS = 60


@attrs.frozen
class Quadprog:
    """Minimises a strictly convex quadratic over a `Box` or `ConvexSet`. Needs the extra."""

    def __attrs_post_init__(self) -> None:
        require("quadprog", "quadprog")

    def prepare(self, model: Model) -> Quadprog:
        """See `HamiltonianOracle`."""
        require_set("quadprog", model, ConvexSet, Box)
        require_quadratic("quadprog", model)
        start = model.initial_state[None]
        self.minimize(model, np.zeros_like(start), start, np.array([model.span / 2]))
        return self

    def minimize(self, model: Model, p: Array, x: Array, t: Array) -> Minimum:
        """See `HamiltonianOracle`."""
        solve_qp, controls = require("quadprog", "quadprog").solve_qp, model.controls
        pinned = np.eye(controls.size)[controls.lower == controls.upper]
        rows, limits = controls.slack_rows()
        # quadprog wants Cᵀa ≥ b with equalities first, and is most accurate at unit curvature.
        faces = np.vstack([pinned, -rows, np.zeros(controls.size)]).T
        levels = np.concatenate([pinned @ model.centre, -limits, [-1.0]])
        slopes, curvatures = quadratic(model, p, x, t)
        sizes = np.abs(curvatures).max(axis=(1, 2)) + 1e-300
        slopes, curvatures = -slopes / sizes[:, None], curvatures / sizes[:, None, None]
        curvatures = curvatures + pinned.T @ pinned
        radius, identity = getattr(controls, "radius", None), np.eye(controls.size)
        a = np.full(slopes.shape, np.nan)
        for i in np.flatnonzero(np.isfinite(slopes.sum(axis=1) + sizes)).tolist():
            keep_time()

            def within_faces(multiplier: float, i: int = i) -> Array:
                matrix = curvatures[i] + multiplier * identity
                return solve_qp(matrix, slopes[i], faces, levels, len(pinned))[0]

            try:
                a[i] = within_faces(0.0)
                if radius and a[i] @ a[i] > radius**2:
                    a[i] = _within_ball(within_faces, radius)
            except ValueError as error:
                raise PluginError(
                    f"The oracle 'quadprog' needs a cost that is strictly convex in the control, "
                    f"but at t = {t[i]:g}: {error}. Use the oracle 'box' or 'convex'."
                ) from None
        return attained(model, p, x, t, confine(controls, a))


def _within_ball(solve: Callable[[float], Array], radius: float) -> Array:
    """‖a‖ falls as the ball's multiplier grows, and 1/‖a‖ is nearly linear in it."""
    from scipy.optimize import brentq

    def slack(multiplier: float) -> float:
        a = solve(multiplier)
        return radius / np.sqrt(a @ a) - 1

    high = 1.0
    for _ in range(_BRACKETS):
        if slack(high) >= 0:
            break
        high *= 8
    return solve(brentq(slack, 0.0, high, xtol=1e-14, rtol=1e-13))
