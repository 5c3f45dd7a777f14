"""The price of a control's zigzag within an interval, in Newton's equations.

On a singular arc, collocation is not convex in the control's polynomial of highest degree. That
polynomial's coefficient c is therefore priced at κ c²/2 per unit of time, with κ so small that the
value moves no more than the scheme's own error does. The price links the stages of an interval.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base.arguments import Array
from ..._protocols.components import InnerStep
from .point import ArcPoint


class Zigzags:
    """The condensed equations at `point`, with a price of weight `ripple`.

    Attributes:
        gradient: as from `Expansion.condense`, and so is `hessian`.
        links: as for `Linking.linearize_linked`. None if a component cannot take them; each
            control then gets the whole curvature on its own, which is safe but slow.
    """

    def __init__(self, point: ArcPoint, shift: float, ripple: float) -> None:
        system, model = point.system, point.system.model
        unit, sizes = model.scales.cost / model.whole, model.scales.control
        weight = ripple * unit * system.coarseness
        force = weight[:, None] * point.zigzag / sizes
        self.links: tuple[Array, Array] | None = None
        self._answer: Any
        if not (point.is_steerable and hasattr(system.scheme, "linearize_linked")):
            found = point.expansion.condense(shift * unit + weight, force)
            self.gradient, self.hessian, self._answer = found
            return
        gradient, self.hessian, self._answer = point.expansion.condense(shift * unit, force)
        (n, s), m, mode = point.iterate.stages.shape[:2], len(sizes), system.roughest
        self._system, self._reading = system, system.scheme.weights * mode
        self._stiffness = weight[::s, None] / sizes**2
        gain = self._answer.gain[:, :m].reshape(n, s, m, -1)
        inverse = self._answer.inverse[:, :m, :m].reshape(n, s, m * m)
        give = (self._reading * mode @ inverse).reshape(n, m, m)
        firmness = np.linalg.inv(give + np.eye(m) / self._stiffness[:, None])
        # The price's slope changes by `_feed` plus `_gain` times the step of the interval's stages.
        self._feed = np.matvec(firmness, self._coefficient(self._answer.feed))
        self._gain = firmness @ (self._reading[:, None] * gain.swapaxes(1, 2)).reshape(n, m, -1)
        pushes = mode[:, None, None] * gain.mT
        self.gradient = gradient + np.matvec(pushes, self._feed[:, None]).reshape(n * s, -1)
        units = system.units
        self.links = pushes * units[:, None] / model.scales.cost, self._gain * np.tile(units, s)

    def _coefficient(self, controls: Array) -> Array:
        """c (N, m) for controls at the stages."""
        n, m = self._stiffness.shape
        return self._reading @ controls[:, :m].reshape(n, -1, m)

    def respond(self, step: Array) -> tuple[InnerStep, float]:
        """The smoother's answer to a step (N s, 2d), and what the price adds to its curvature."""
        if self.links is None:
            return self._answer(step), 0.0
        slope = self._feed + np.matvec(self._gain, step.reshape(len(self._feed), -1))
        force = (self._system.roughest[:, None] * slope[:, None]).reshape(len(step), -1)
        curvature = self._system.steps @ (slope**2 / self._stiffness).sum(axis=1)
        return self._answer(step, force), float(curvature)
