"""A logarithmic barrier on the control set, solved in primal-dual form."""

from __future__ import annotations

from functools import partial

import attrs
import numpy as np

from pmpframe import Box, FiniteSet, PluginError
from pmpframe.plugin import Array, Bias, HamiltonianOracle, Model, Smoothed, Smoother, confine

from ...batches import in_parts
from ..options import as_delta, first_delta, require_whole_set
from .equations import started
from .expansion import BarrierExpansion
from .layout import Layout, layout
from .parted import expanded
from .settling import settle

# How far inside its set a starting control is put, as a share of its scale.
_MARGIN = 0.02
# The first δ, as a share of the cost's scale: large enough for Newton to start from anywhere.
FIRST_DELTA = 0.1
# How far a height starts above its kink, in scaled units.
_ABOVE_KINK = 0.2


@attrs.frozen
class Barrier:
    """H_δ = min over a of p·f + ℓ − δ Σ log(slack), with a δ-weighted pull on unbounded controls.

    It is `Lifted`: each row of its unknowns is (u, slacks, multipliers, yields), in the terms of
    `Model.program`. The minimiser is local, so the solver checks it against the oracle's.

    Attributes:
        delta: the first δ; by default a tenth of the cost's scale, per unit of time.
    """

    delta: float = attrs.field(default=None, converter=as_delta)

    is_in_library = True

    def barrier_of(self, model: Model) -> tuple[Model, Layout, None]:
        """For the compiled step: the barrier's model, its constants, and no mixture."""
        return model, layout(model, self.delta), None

    def prepare(self, model: Model, oracle: HamiltonianOracle) -> Barrier:
        """See `Smoother`."""
        if isinstance(model.controls, FiniteSet):
            raise PluginError(
                "The smoother 'barrier' needs a Box or ConvexSet. For a FiniteSet use 'soft-min'."
            )
        require_whole_set("barrier", oracle)
        return Barrier(first_delta(model, self.delta, FIRST_DELTA))

    def refined(self, factor: float) -> Barrier:
        """See `Smoother`."""
        return Barrier(float(self.delta * factor))

    def relaxed(self) -> Smoother:
        """See `Lifted`."""
        from ..soft_min import SoftMin  # Few solves get here.

        return SoftMin()

    def mixture_of(self, points: Array) -> Smoother:
        """For the engine: the same barrier on the shares of these controls (k, m)."""
        from .mixture import Mixture  # It imports this module.

        return Mixture(self.delta, bundle=points)

    def lift(self, model: Model, x: Array, a: Array, t: Array) -> Array:
        """See `Lifted`."""
        return in_parts(partial(self._lift, model), 1 + 3 * a.shape[1], x, a, t)

    def _lift(self, model: Model, x: Array, a: Array, t: Array) -> Array:
        controls, program, d = model.controls, model.program, model.states
        clear = model.penalty.clearance
        if isinstance(controls, Box):
            margin = (
                clear * _MARGIN * np.minimum(model.scales.control, controls.upper - controls.lower)
            )
            a = np.minimum(np.maximum(a, controls.lower + margin), controls.upper - margin)
        else:
            a = model.centre + (1 - clear * _MARGIN) * (confine(controls, a) - model.centre)
        u = program.extend(x, a, t)
        if program.kinks:
            u[:, controls.size :] += clear * _ABOVE_KINK * model.scales.kinks
        weights = np.zeros((len(t), d + 1 + len(program.row_scales)))
        rows = program.derivatives(x, u, t, weights, only_control=True).values[:, d + 1 :]
        return started(u, rows, layout(model, self.delta), clear)

    def settle(
        self, model: Model, p: Array, x: Array, t: Array, inner: Array
    ) -> tuple[Array, Array]:
        """See `Lifted`."""
        return in_parts(partial(settle, model, self.delta), inner.shape[1], p, x, t, inner)

    def expand(self, model: Model, p: Array, x: Array, t: Array, inner: Array) -> BarrierExpansion:
        """See `Lifted`."""
        return expanded(model, self.delta, p, x, t, inner)

    def _at_minimum(self, model: Model, p: Array, x: Array, t: Array) -> BarrierExpansion:
        inner = self.lift(model, x, np.tile(model.centre, (len(t), 1)), t)
        # Settling again takes the minimiser from good enough for H to good enough for its slope.
        for _ in range(3):
            inner = self.settle(model, p, x, t, inner)[0]
        return self.expand(model, p, x, t, inner)

    def evaluate(self, model: Model, p: Array, x: Array, t: Array) -> Smoothed:
        """See `Smoother`."""
        expansion = self._at_minimum(model, p, x, t)
        gradient, hessian, _ = expansion.condense(0.0)
        return expansion.smoothed._replace(gradient=gradient, hessian=hessian)

    def bias(self, model: Model, p: Array, x: Array, t: Array) -> Bias:
        """See `Smoother`."""
        return self._at_minimum(model, p, x, t).bias()
