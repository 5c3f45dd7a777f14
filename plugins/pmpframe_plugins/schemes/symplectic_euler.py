"""The paper's first-order scheme."""

from collections.abc import Callable

import attrs
import numpy as np

from pmpframe import ProblemError
from pmpframe.plugin import Array, Curve, IntervalErrors, Linearization, Smoothed

from ..validators import not_negative
from .partitioned import blocks, entering, leaving, swapped

Hamiltonian = Callable[[Array, Array], Array]


@attrs.frozen
class SymplecticEuler:
    """x_{n+1} = x_n + Δt H_p and p_n = p_{n+1} + Δt H_x, with H at (p_{n+1}, x_n, t_n).

    An interval adds ρ Δt² to the value, with the density ρ = −(H_p·H_x + H_t)/2.

    Attributes:
        density: "gradient" for that formula, or "derivative-free" for the paper's differences.
        floor: an interval is marked as if |ρ| were at least floor √Δt_max, so that none is
            overlooked for ever where ρ happens to vanish.
    """

    density: str = attrs.field(default="gradient")
    floor: float = attrs.field(default=1e-6, validator=not_negative)
    order = 1
    points = np.zeros(1)
    weights = np.ones(1)

    @density.validator
    def _known(self, _: object, value: str) -> None:
        if value not in ("gradient", "derivative-free"):
            raise ProblemError(f"density must be 'gradient' or 'derivative-free', not {value!r}.")

    def sample(self, mesh: Array, path: Callable[[Array], Array]) -> Array:
        """See `Scheme`."""
        return entering(path(mesh))[:, None]

    def defects(self, steps: Array, nodes: Array, stages: Array, gradient: Array) -> Array:
        """See `Scheme`."""
        ends = leaving(nodes)[:, None] - steps[:, None, None] * swapped(gradient)
        return np.concatenate([stages, ends], axis=1) - entering(nodes)[:, None]

    def linearize(self, steps: Array, hessian: Array, defects: Array) -> Linearization:
        """See `Scheme`."""
        change = steps[:, None, None] * swapped(hessian)[:, 0]
        rhs = -defects[:, 1] - np.matvec(change, defects[:, 0])
        return Linearization(
            *blocks(change), rhs, lambda step: (entering(step) - defects[:, 0])[:, None]
        )

    def dense(self, mesh: Array, nodes: Array, stages: Array) -> Curve:
        """See `Scheme`."""
        return Curve.linear(mesh, nodes)

    def errors(self, path: Curve, at_stages: Smoothed, hamiltonian: Hamiltonian) -> IntervalErrors:
        """See `Scheme`."""
        mesh, steps, d = path.mesh, np.diff(path.mesh), path.coefficients.shape[2] // 2
        start, change = path.coefficients[:, 0], path.coefficients[:, 1]
        drift, work = at_stages.gradient[:, d:], np.vecdot(change[:, d:], change[:, :d]) / 2
        if self.density == "gradient":
            signed = -(np.vecdot(drift, at_stages.gradient[:, :d]) + at_stages.rate) / 2 * steps**2
        else:
            ends = hamiltonian(np.vstack([start, start[-1] + change[-1]]), mesh)
            signed = steps * (at_stages.value - (ends[:-1] + ends[1:]) / 2) - work
        # The midpoint rule on the action sees what the density cannot: a switch or a pulse inside.
        middle = hamiltonian(start + change / 2, mesh[:-1] + steps / 2)
        unexplained = steps * (at_stages.value - middle) - work - signed
        indicator = np.maximum(np.abs(signed), self.floor * np.sqrt(steps.max()) * steps**2)
        return IntervalErrors(signed, np.abs(signed) + np.abs(unexplained), indicator)
