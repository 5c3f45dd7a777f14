"""The minimum for a problem that has a Hamiltonian alone."""

from __future__ import annotations

import attrs

from pmpframe.plugin import Array, Minimum, Model

from .answer import attained


@attrs.frozen
class Tangent:
    """Such a model's control says where a plane touches H, and the best touches it at p itself.

    It tries no others: a learned H need be concave only where the solution goes.
    """

    def prepare(self, model: Model) -> Tangent:
        """See `HamiltonianOracle`."""
        return self

    def minimize(self, model: Model, p: Array, x: Array, t: Array) -> Minimum:
        """See `HamiltonianOracle`."""
        return attained(model, p, x, t, model.supplied_minimizer(p, x, t))
