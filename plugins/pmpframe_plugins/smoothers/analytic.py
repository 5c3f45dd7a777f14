"""The user's own smoothed Hamiltonian."""

from __future__ import annotations

import attrs
import numpy as np

from pmpframe import PluginError
from pmpframe.plugin import Array, Bias, HamiltonianOracle, Model, Smoothed

from .options import as_delta, require_unconstrained

# The paper's first δ for its nonsmooth example.
_FIRST_DELTA = 0.02


@attrs.frozen
class Analytic:
    """H_δ is the problem's `smoothed_hamiltonian`, and the oracle measures its bias.

    Attributes:
        delta: the first δ, in whatever units that function gives it. The default is the paper's.
    """

    delta: float = attrs.field(default=_FIRST_DELTA, converter=as_delta)
    _oracle: HamiltonianOracle | None = attrs.field(default=None, kw_only=True, repr=False)

    def prepare(self, model: Model, oracle: HamiltonianOracle) -> Analytic:
        """See `Smoother`."""
        if model.problem.smoothed_hamiltonian is None:
            raise PluginError(
                "The smoother 'analytic' needs Problem(smoothed_hamiltonian=...). Supply it, or "
                "use the mode 'interior' or 'pa-softmin'."
            )
        require_unconstrained("analytic", model)
        return attrs.evolve(self, delta=self.delta or _FIRST_DELTA, oracle=oracle)

    def evaluate(self, model: Model, p: Array, x: Array, t: Array) -> Smoothed:
        """See `Smoother`."""
        return model.supplied_hamiltonian(p, x, t, self.delta)

    def bias(self, model: Model, p: Array, x: Array, t: Array) -> Bias:
        """See `Smoother`."""
        assert self._oracle is not None
        gap = self._oracle.minimize(model, p, x, t).value - self.evaluate(model, p, x, t).value
        return Bias(gap, np.abs(gap))

    def refined(self, factor: float) -> Analytic:
        """See `Smoother`."""
        return attrs.evolve(self, delta=self.delta * factor)
