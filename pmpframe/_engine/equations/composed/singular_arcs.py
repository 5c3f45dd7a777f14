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

from ...._base.arguments import Array
from ...._protocols.components import Expansion, InnerStep, Linking, Restorable, missing_members
from ..system import ArcSystem


def variation_penalty(
    modes: Array, weights: Array, prices: Array, steps: Array, sizes: Array, controls: Array
) -> tuple[float, Array]:
    """What controls (N s, m) cost at a weight of 1, and the force (N s, m) on them from that.

    The first arguments are a system's `variation_modes`, with its scheme's weights in between.
    """
    scaled = (controls / sizes).reshape(len(steps), len(weights), len(sizes))
    coefficients = modes.T * weights @ scaled
    cost = steps @ np.vecdot(prices, np.vecdot(coefficients, coefficients)) / 2
    return float(cost), (modes @ (prices[:, :, None] * coefficients / sizes)).reshape(
        controls.shape
    )


class SingularArcPenalty:
    """The condensed equations of an `expansion`, with the penalty at this `singular_weight`.

    `shift` is as for `Expansion.condense`, and `force` is that of `variation_penalty`.

    Attributes:
        gradient: as from `Expansion.condense`, and so is `hessian`.
        links: as for `Linking.linearize_linked`. None if a component cannot take them; each
            control then gets the whole curvature on its own, which is safe but slow.
    """

    def __init__(
        self,
        system: ArcSystem,
        expansion: Expansion,
        shift: float,
        force: Array,
        singular_weight: float,
    ) -> None:
        (modes, prices), scales, force = (
            system.variation_modes,
            system.model.scales,
            singular_weight * force,
        )
        self.links: tuple[Array, Array] | None = None
        self._answer: Any
        if missing_members(expansion, Restorable) or missing_members(system.scheme, Linking):
            held = shift + np.repeat(singular_weight * prices.max(axis=1), len(modes))
            self.gradient, self.hessian, self._answer = expansion.condense(held, force)
            return
        gradient, self.hessian, self._answer = expansion.condense(shift, force)
        stiffness = prices[:, :, None] * (singular_weight / scales.control**2)
        answer = self._answer.feed, self._answer.gain, self._answer.inverse
        self.gradient, pushes, reads, feed, gain = _linked(
            modes, system.scheme.weights, stiffness, answer, gradient, system.units, scales.cost
        )
        self.links, self._terms = (pushes, reads), (modes, stiffness, system.steps, feed, gain)

    def respond(self, step: Array) -> tuple[InnerStep, float]:
        """The smoother's answer to a step (N s, 2d), and what the price adds to its curvature."""
        if self.links is None:
            return self._answer(step), 0.0
        force, curvature = _forced(*self._terms, step)
        return self._answer(step, force), curvature


def _linked(
    modes: Array,
    weights: Array,
    stiffness: Array,
    answer: tuple[Array, Array, Array],
    gradient: Array,
    units: Array,
    cost: float,
) -> tuple[Array, ...]:
    """Eliminate the price's slope in the coefficients, which have this `stiffness` (N, r, m).

    Gives the gradient, the two links in scaled units, and the feed and the gain by which that slope
    follows the step of an interval's stages.
    """
    (n, r, m), s, w = stiffness.shape, len(weights), len(units)
    # These take the coefficients of an interval to its controls, and back.
    spread = np.kron(modes, np.eye(m)).reshape(s, m, r * m)
    reading = spread.reshape(s * m, -1).T * np.repeat(weights, m)
    inverse = answer[2][:, :m, :m].reshape(n, s, m, m)
    give = reading @ (inverse @ spread).reshape(n, s * m, r * m)
    firmness = np.linalg.inv(give + np.eye(r * m) / stiffness.reshape(n, 1, r * m))
    pushes = answer[1][:, :m].reshape(n, s, m, w).mT @ spread
    gain = firmness @ (weights[:, None, None] * pushes).reshape(n, s * w, r * m).mT
    feed = np.matvec(firmness, answer[0][:, :m].reshape(n, s * m) @ reading.T)
    gradient = gradient + np.matvec(pushes, feed[:, None]).reshape(n * s, w)
    return gradient, pushes * units[:, None] / cost, gain * np.tile(units, s), feed, gain


def _forced(
    modes: Array, stiffness: Array, steps: Array, feed: Array, gain: Array, step: Array
) -> tuple[Array, float]:
    """The price's further force (N s, m) on the controls after this step, and its curvature."""
    slope = (feed + np.matvec(gain, step.reshape(len(gain), gain.shape[2]))).reshape(
        stiffness.shape
    )
    curvature = steps @ (slope**2 / stiffness).sum(axis=(1, 2))
    return (modes @ slope).reshape(len(step), stiffness.shape[2]), float(curvature)
