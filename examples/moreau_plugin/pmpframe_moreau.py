"""Moreau–Yosida smoothing, for problems that are affine in a control on a bounded box.

With the box scaled to u in [−1, 1], the Hamiltonian is L(centre) − Σ |σ_j|, where σ = ∂L/∂u. The
Moreau envelope of each −|σ_j| is the least σ_j u + δ u²/2, which u = clip(−σ_j/δ) attains.
"""

import attrs
import numpy as np

import pmpframe as pmp
from pmpframe.plugin import Bias, Component, Smoothed, hookimpl, positive


@attrs.frozen
class MoreauYosida:
    """The smoother. `delta` defaults to a tenth of the cost's scale, per unit of time."""

    delta: float | None = attrs.field(
        default=None, converter=attrs.converters.optional(lambda value: positive(value, "delta"))
    )

    def prepare(self, model, oracle):
        controls = model.controls
        bounded = (
            isinstance(controls, pmp.Box) and np.isfinite(controls.upper - controls.lower).all()
        )
        if not bounded or model.control_degree > 1:
            raise pmp.PluginError(
                "The smoother 'moreau-yosida' needs a bounded Box, and dynamics and running_cost "
                "that are affine in the control. Use the smoother 'barrier'."
            )
        return MoreauYosida(self.delta or 0.1 * model.scales.cost / model.span)

    def refined(self, factor):
        return MoreauYosida(self.delta * factor)

    def _minimiser(self, model, p, x, t):
        """σ and u, each (n, m), and the box's half-width (m,)."""
        reach = (model.controls.upper - model.controls.lower) / 2
        centre = np.tile(model.centre, (len(t), 1))
        switching = model.derivatives(p, x, centre, t).gradient[:, model.states :] * reach
        return switching, np.clip(-switching / self.delta, -1, 1), reach

    def evaluate(self, model, p, x, t):
        d, (_, u, reach) = model.states, self._minimiser(model, p, x, t)
        control = model.centre + reach * u
        found = model.derivatives(p, x, control, t)
        # ∂σ/∂y, for the controls that are off their bounds and so follow σ.
        turning = np.concatenate([found.hessian[:, d:, :d], found.jacobian[:, :, d:].mT], axis=2)
        turning = turning * (reach * (np.abs(u) < 1))[:, :, None]
        hessian = -turning.mT @ turning / self.delta
        hessian[:, :d, :d] += found.hessian[:, :d, :d]
        hessian[:, d:, :d] += found.jacobian[:, :, :d]
        hessian[:, :d, d:] += found.jacobian[:, :, :d].mT
        value = found.value + self.delta * (u**2).sum(axis=1) / 2
        gradient = np.hstack([found.gradient[:, :d], found.drift])
        return Smoothed(value, gradient, hessian, found.rate, control)

    def bias(self, model, p, x, t):
        switching, u, _ = self._minimiser(model, p, x, t)
        overspent = (np.abs(switching) + switching * u).sum(axis=1)
        # The true value lies between the corrected one and the cost of u, `overspent` above it.
        return Bias(-overspent - self.delta * (u**2).sum(axis=1) / 2, overspent)


@hookimpl
def pmpframe_components():
    return [Component("smoother", "moreau-yosida", MoreauYosida)]
