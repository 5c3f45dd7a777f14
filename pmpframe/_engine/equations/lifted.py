"""The `Smoothing` of a smoother whose minimiser Newton solves for."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from ..._base.arguments import Array
from ..._base.kernels import kernel
from ..._base.small import are_definite, beside, total
from ..._model.model import Model
from ..._protocols.components import Bundled, Expansion, Smoother, missing_members
from ..._statement.controls import ConvexSet
from ..._statement.geometry import excess
from .smoothing import Stages

# The scaled δ of the barrier and its pull while we look for a way down, and the least reduction.
_SHARP_LEVEL, _SHARP_FACTOR = 1e-12, 1e-3
# The scaled curvature of the barrier's pull is at most so many δ.
_PULL = 0.02
# The scaled curvature that prices a stray height: well above what is usual. The cost's scale may
# be misjudged there, so nothing pays for straying by the second share of the control's authority.
_KINK_PRICE, _MAX_KINK_GAP = 100.0, 0.1
# Smoothing holds a control whose scaled curvature is under this many δ, unless it is within this
# share of a bound, which counts for the third number times that curvature.
_SMOOTHING_CURVATURE, _AT_BOUND, _BOUND_HOLDS = 30.0, 0.01, 10.0


@attrs.frozen(eq=False, repr=False)
class LiftedSmoothing:
    """See `Smoothing`."""

    smoother: Any
    is_plain = False

    @property
    def _is_bundled(self) -> bool:
        return not missing_members(self.smoother, Bundled)

    def lift(self, model: Model, x: Array, a: Array, t: Array) -> Array:
        """See `Smoothing`."""
        return self.smoother.lift(model, x, a, t)

    def settle(self, at: Stages, inner: Array) -> tuple[Array, Array]:
        """See `Smoothing`."""
        return self.smoother.settle(*at, inner)

    def expand(self, at: Stages, inner: Array) -> Expansion:
        """See `Smoothing`."""
        return self.smoother.expand(*at, inner)

    def relaxed(self) -> Smoother | None:
        """See `Smoothing`."""
        return self.smoother.relaxed()

    def sharpened(self, model: Model) -> Smoother:
        """See `Smoothing`."""
        if _is_bounded(model):
            return self.smoother
        factor = _SHARP_LEVEL * model.scales.cost / (self.smoother.delta * model.whole)
        return self.smoother.refined(min(factor, _SHARP_FACTOR))

    def may_be_singular(self, model: Model) -> bool:
        """See `Smoothing`."""
        return model.arc.may_be_singular or self._is_bundled

    def is_idle(self, model: Model) -> bool:
        """See `Smoothing`."""
        if self._is_bundled:
            return False
        arc = model.arc
        bounded = (each for each in arc.choices if each.lower > -np.inf or each.upper < np.inf)
        only_bounds = len(model.program.row_scales) == arc.bounds and not arc.junction.inequalities
        only_bounds &= not any(each.arc.rows or each.arc.kinks for each in arc.repeats)
        return only_bounds and all(each.factor for each in bounded)

    def is_certain(self, at: Stages) -> bool:
        """Whether the objective is certain to be least wherever Newton finds it stationary."""
        (model, p, x, t), d = at, at.model.states
        if self._is_bundled:
            return True
        if model.program.kinks:
            return False
        if max(model.arc.control_degrees[: d + 1 + model.penalized]) < 2:
            return True
        if model.control_degree > 2:
            return False
        found = model.derivatives(p, x, beside(len(t), model.centre), t, only_control=True)
        return bool(np.count_nonzero(are_definite(found.hessian[:, d:, d:])) == len(t))

    def excess(self, at: Stages, found: Expansion, a: Array, limit: Array, least: Array) -> Array:
        """See `Smoothing`."""
        model, p, x, t = at
        drift, cost, rows = model.values(x, a, t)
        plain = np.vecdot(p, drift) + cost
        attained = plain + model.penalty.evaluate(rows)[0] if rows.size else plain
        # The second term catches a lifted kink whose height has come off the kink.
        distance = np.maximum(attained - least, np.abs(limit - plain))
        if not model.program.kinks:
            return distance
        # A height floats where the costate is zero, so one that moves a state needs a price too.
        authority = model.authority(x, t)
        shares = (found.flow[:, model.states :] - drift)[:, authority > 0] / authority[
            authority > 0
        ]
        squares = np.vecdot(shares, shares)
        priced = distance + _KINK_PRICE * model.scales.cost / model.whole * squares
        return np.where(squares > _MAX_KINK_GAP**2, np.inf, priced)

    def holds(self, at: Stages, a: Array) -> Array:
        """See `Smoothing`."""
        (model, p, x, t), d, scale = at, at.model.states, at.model.scales.control
        if self._is_bundled:
            return np.ones(len(t), dtype=bool)
        found = model.derivatives(p, x, a, t, only_control=True)
        curvature, controls = (
            found.hessian[:, d:, d:] / (_SMOOTHING_CURVATURE * model.delta),
            model.controls,
        )
        soft = _are_soft(
            curvature, a, scale, *controls.slack_rows(), controls.lower == controls.upper
        )
        if isinstance(controls, ConvexSet) and controls.radius:
            soft &= ~(excess(controls, a)[:, -1] > -_AT_BOUND * scale.max())
        return soft

    def hidden(self, at: Stages, a: Array) -> Array | float:
        """The bias counts what the pull costs where the control has got to.

        That is no bound if the pull is stiffer than the problem, and holds it near the centre. All
        that the pull would cost at the control's usual size may then be lost.
        """
        (model, p, x, t), arc = at, at.model.arc
        free = np.flatnonzero(np.isinf(arc.steering.lower) & np.isinf(arc.steering.upper))
        if self._is_bundled or not free.size:
            return 0.0
        own = free + (arc.held.start if arc.hold else model.states)
        found = model.derivatives(p, x, a, t, only_control=not arc.hold).hessian[:, own][:, :, own]
        sizes, pull = model.typical[own], _PULL * self.smoother.delta
        is_stiffer = are_definite(found * np.outer(sizes, sizes) - pull * np.eye(own.size))
        return np.where(is_stiffer, 0.0, pull / 2)

    def steering(self, at: Stages, moves: Array) -> float:
        """Its controls are unknowns of their own, so the costate does not steer them."""
        return 0.0


def _is_bounded(model: Model) -> bool:
    controls = model.arc.steering
    return math.isfinite(total(controls.upper - controls.lower))


@kernel
def _are_soft(
    curvature: Array, a: Array, scale: Array, faces: Array, limits: Array, pinned: Array
) -> Array:
    """Whether each scaled curvature (n, m, m) is under 1 in some way that no near face holds."""
    sizes = np.linalg.norm(faces * scale, axis=1)
    near, normals = a @ faces.T - limits > -_AT_BOUND * sizes, faces * scale / sizes[:, None]
    curvature = curvature * np.outer(scale, scale) + np.diag(_BOUND_HOLDS * pinned - 1)
    curvature += _BOUND_HOLDS * normals.T @ (near[:, :, None] * normals)
    return ~are_definite(curvature.clip(-1e300, 1e300))
