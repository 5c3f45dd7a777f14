"""No smoothing, for a Hamiltonian that is smooth as it is."""

from __future__ import annotations

import attrs
import numpy as np

from pmpframe import Box, PluginError
from pmpframe.plugin import Array, Bias, HamiltonianOracle, Model, Smoothed

from .options import require_unconstrained, require_whole_set


@attrs.frozen
class Exact:
    """H is the problem's `hamiltonian`, or else the oracle's, differentiated at its minimiser."""

    _oracle: HamiltonianOracle | None = attrs.field(default=None, kw_only=True, repr=False)
    delta = 0.0

    def prepare(self, model: Model, oracle: HamiltonianOracle) -> Exact:
        """See `Smoother`."""
        require_unconstrained("exact", model)
        if model.problem.hamiltonian is None:
            require_whole_set("exact", oracle)
            if not isinstance(model.controls, Box) or model.control_degree == 1:
                raise PluginError(
                    "The smoother 'exact' needs Problem(hamiltonian=...), or a Box of controls "
                    "and a cost that is strictly convex in them. Use the mode 'interior' or "
                    "'pa-softmin'."
                )
        return attrs.evolve(self, oracle=oracle)

    def evaluate(self, model: Model, p: Array, x: Array, t: Array) -> Smoothed:
        """See `Smoother`. The Hessian is L_yy − L_ya L_aa⁻¹ L_ay over the controls off bounds."""
        if model.problem.hamiltonian is not None:
            return model.supplied_hamiltonian(p, x, t)
        assert self._oracle is not None
        d, (value, _, a) = model.states, self._oracle.minimize(model, p, x, t)
        found = model.derivatives(p, x, a, t)
        free = (a > model.controls.lower) & (a < model.controls.upper)
        mixed = np.concatenate([found.hessian[:, d:, :d], found.jacobian[:, :, d:].mT], axis=2)
        mixed = mixed * free[:, :, None]
        own = np.where(
            free[:, None] & free[:, :, None], found.hessian[:, d:, d:], np.eye(a.shape[1])
        )
        own = own + 1e-14 * np.diag(model.scales.cost / (model.span * model.scales.control**2))
        hessian = -mixed.mT @ np.linalg.solve(own, mixed)
        hessian[:, :d, :d] += found.hessian[:, :d, :d]
        hessian[:, d:, :d] += found.jacobian[:, :, :d]
        hessian[:, :d, d:] += found.jacobian[:, :, :d].mT
        gradient = np.concatenate([found.gradient[:, :d], found.drift], axis=1)
        return Smoothed(value, gradient, hessian, found.rate, a)

    def bias(self, model: Model, p: Array, x: Array, t: Array) -> Bias:
        """See `Smoother`."""
        return Bias(np.zeros(len(t)), np.zeros(len(t)))

    def refined(self, factor: float) -> Exact:
        """See `Smoother`."""
        return self
