"""The price of a control's variation within an interval, in Newton's equations.

On a singular arc, collocation is not convex in the control's polynomial of highest degree. That
polynomial's coefficient c is therefore priced at κ c²/2 per unit of time, with κ so small that the
value moves no more than the scheme's own error does. While δ is large, all but the constant are
priced heavily, since on a coarse mesh they gain more from its error than from the problem.
The price links the stages of an interval.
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
        (modes, prices), (n, s), m = system.zigzags, point.iterate.stages.shape[:2], len(sizes)
        prices = ripple * unit * prices
        force = (modes @ (prices[:, :, None] * point.zigzag / sizes)).reshape(-1, m)
        self.links: tuple[Array, Array] | None = None
        self._answer: Any
        if not (point.is_steerable and hasattr(system.scheme, "linearize_linked")):
            held = shift * unit + np.repeat(prices.max(axis=1), s)
            self.gradient, self.hessian, self._answer = point.expansion.condense(held, force)
            return
        gradient, self.hessian, self._answer = point.expansion.condense(shift * unit, force)
        # These take the coefficients of an interval to its controls, and back.
        self._spread = np.kron(modes, np.eye(m))
        reading = self._spread.T * np.repeat(system.scheme.weights, m)
        self._steps, self._stiffness = system.steps, (prices[:, :, None] / sizes**2).reshape(n, -1)
        spread, gain = self._spread.reshape(s, m, -1), self._answer.gain[:, :m].reshape(n, s, m, -1)
        inverse = self._answer.inverse[:, :m, :m].reshape(n, s, m, m)
        give = reading @ (inverse @ spread).reshape(n, s * m, -1)
        firmness = np.linalg.inv(give + np.eye(len(reading)) / self._stiffness[:, None])
        # The price's slope changes by `_feed` plus `_gain` times the step of the interval's stages.
        pushes = gain.mT @ spread
        pulls = (system.scheme.weights[:, None, None] * pushes).reshape(n, -1, len(reading)).mT
        self._feed = np.matvec(firmness, self._answer.feed[:, :m].reshape(n, -1) @ reading.T)
        self._gain = firmness @ pulls
        self.gradient = gradient + np.matvec(pushes, self._feed[:, None]).reshape(n * s, -1)
        units = system.units
        self.links = pushes * units[:, None] / model.scales.cost, self._gain * np.tile(units, s)

    def respond(self, step: Array) -> tuple[InnerStep, float]:
        """The smoother's answer to a step (N s, 2d), and what the price adds to its curvature."""
        if self.links is None:
            return self._answer(step), 0.0
        slope = self._feed + np.matvec(self._gain, step.reshape(len(self._feed), -1))
        curvature = self._steps @ (slope**2 / self._stiffness).sum(axis=1)
        return self._answer(step, (slope @ self._spread.T).reshape(len(step), -1)), float(curvature)
