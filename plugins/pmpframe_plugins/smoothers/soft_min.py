"""The paper's surrogate: a soft minimum over planes with frozen controls."""

from __future__ import annotations

from functools import partial

import attrs
import numpy as np

from pmpframe import Box, FiniteSet
from pmpframe.plugin import (
    Array,
    Bias,
    HamiltonianOracle,
    Model,
    Smoothed,
    kernel,
    sample,
    scatter,
)

from ..batches import in_parts
from ..validators import whole
from .options import as_delta, first_delta

# A plane this many δ above the lowest has a share below round-off.
_NEGLIGIBLE = 36.0
# Heights are capped where their exponential would underflow.
_HIGHEST = 700.0
# The first δ, as a share of the cost's scale. A soft minimum blurs more than a barrier does.
_FIRST_DELTA = 0.05
# For each seed the oracle is asked so often, at scaled costates from the least to the largest for a
# bounded set or an open one. Answers within the last of a scale are the same.
_TRIES, _LEAST, _LARGEST_BOUNDED, _LARGEST_OPEN, _SAME = 6, 1e-5, 1e2, 3.0, 1e-6


@attrs.frozen(eq=False)
class SoftMin:
    """H_δ = −δ log Σ_i exp(−L_i/δ), with L_i = p·f + ℓ at the bundle's control a_i.

    With H̄ = min_i L_i over M planes, H ≤ H̄ and 0 ≤ H̄ − H_δ ≤ δ log M.

    Attributes:
        delta: the first δ; by default a twentieth of the cost's scale, per unit of time.
        planes: how many planes to start with; by default all of a `FiniteSet`, else 2m + 7.
    """

    delta: float = attrs.field(default=None, converter=as_delta)
    planes: int | None = attrs.field(
        default=None, validator=attrs.validators.optional(whole(1, 5000))
    )
    bundle: Array = attrs.field(factory=lambda: np.zeros((0, 0)), kw_only=True, repr=False)

    def prepare(self, model: Model, oracle: HamiltonianOracle) -> SoftMin:
        """See `Smoother`."""
        bundle = self.bundle if self.bundle.size else _seeds(model, oracle, self.planes)
        return attrs.evolve(self, delta=first_delta(model, self.delta, _FIRST_DELTA), bundle=bundle)

    def refined(self, factor: float) -> SoftMin:
        """See `Smoother`."""
        return attrs.evolve(self, delta=self.delta * factor)

    def with_bundle(self, controls: Array) -> SoftMin:
        """See `Bundled`."""
        return attrs.evolve(self, delta=self.delta or None, bundle=controls)

    def _planes(self, model: Model, p: Array, x: Array, t: Array) -> Array:
        """L_i, shape (n, M)."""
        return model.objective(p[:, None], x[:, None], self.bundle, t[:, None])

    def _heights(self, model: Model, p: Array, x: Array, t: Array) -> Array:
        return _above_lowest(self._planes(model, p, x, t), self.delta)[1]

    def mixture(self, model: Model, p: Array, x: Array, t: Array) -> Array:
        """See `Bundled`."""
        shares = np.exp(-self._heights(model, p, x, t))
        return shares / shares.sum(axis=1, keepdims=True)

    def evaluate(self, model: Model, p: Array, x: Array, t: Array) -> Smoothed:
        """See `Smoother`."""
        width = len(self.bundle) * max(model.states**2 // 4, 1)
        return in_parts(partial(self._evaluate, model), width, p, x, t)

    def _evaluate(self, model: Model, p: Array, x: Array, t: Array) -> Smoothed:
        # Only planes with a share are differentiated: usually two or three of them.
        value, point, plane, shares = _active(self._planes(model, p, x, t), self.delta)
        p, x, controls = (
            p.take(point, axis=0),
            x.take(point, axis=0),
            self.bundle.take(plane, axis=0),
        )
        found = model.derivatives(p, x, controls, t[point])
        return Smoothed(value, *_means(len(t), point, shares, found[1:], controls, self.delta))

    def bias(self, model: Model, p: Array, x: Array, t: Array) -> Bias:
        """See `Smoother`."""

        def part(p: Array, x: Array, t: Array) -> Bias:
            heights = self._heights(model, p, x, t)
            shares = np.exp(-heights)
            total = shares.sum(axis=1)
            gap = self.delta * np.log(total)
            # The mixture costs this much over H̄, and on a singular arc that is the real bias.
            overspent = self.delta * np.vecdot(shares, heights) / total
            return Bias(gap, np.maximum(gap, overspent))

        return in_parts(part, len(self.bundle), p, x, t)


def _above_lowest(values: Array, delta: float) -> tuple[Array, Array]:
    """H̄ (n,), and (L_i − H̄)/δ (n, M), whose exponentials cannot overflow."""
    lowest = np.fmin.reduce(values, axis=1)
    return lowest, np.fmin((values - lowest[:, None]) / delta, _HIGHEST)


@kernel
def _active(values: Array, delta: float) -> tuple[Array, Array, Array, Array]:
    """H_δ (n,), and the point, the plane and the share of each L_i (n, M) that counts."""
    lowest, heights = _above_lowest(values, delta)
    active = heights < _NEGLIGIBLE
    active[:, 0] |= ~np.isfinite(lowest)
    (point, plane), shares = np.nonzero(active), np.exp(-heights[active])
    total = np.bincount(point, shares, len(values))
    return lowest - delta * np.log(total), point, plane, shares / total[point]


@kernel
def _means(
    count: int, point: Array, shares: Array, found: tuple[Array, ...], controls: Array, delta: float
) -> tuple[Array, Array, Array, Array]:
    """The rest of `Smoothed` at `count` points, from that of the active planes' `Lagrangian`."""
    (drift, gradient, jacobian, hessian, rate), firsts = found, point.searchsorted(np.arange(count))

    def mean(values: Array) -> Array:
        return np.add.reduceat((values.T * shares).T, firsts)

    d = drift.shape[1]
    slopes = np.concatenate([gradient[:, :d], drift], axis=1)
    spread = slopes - (gradient := mean(slopes))[point]
    curvature = spread[:, :, None] * (spread[:, None] / -delta)
    curvature[:, :d, :d] += hessian[:, :d, :d]
    curvature[:, d:, :d] += jacobian[:, :, :d]
    curvature[:, :d, d:] += jacobian[:, :, :d].mT
    return gradient, mean(curvature), mean(rate), mean(controls)


def _seeds(model: Model, oracle: HamiltonianOracle, wanted: int | None) -> Array:
    """Evenly spaced on an interval; otherwise the oracle's answers that lie farthest apart."""
    controls, scales = model.controls, model.scales
    narrowed = getattr(oracle, "narrows", False)
    if isinstance(controls, FiniteSet) and (wanted or len(controls.points)) >= len(controls.points):
        return controls.points
    wanted = wanted or 2 * controls.size + 7
    bounded = np.isfinite(controls.upper - controls.lower).all()
    if isinstance(controls, Box) and controls.size == 1 and bounded and not narrowed:
        return np.unique(np.linspace(controls.lower, controls.upper, wanted), axis=0)
    tries = _TRIES * wanted
    sizes = (
        np.geomspace(_LEAST, _LARGEST_BOUNDED if bounded else _LARGEST_OPEN, tries)[:, None]
        * scales.cost
        / scales.state
    )
    p = sizes * (2 * scatter(tries, model.states) - 1)
    t = model.span * scatter(tries, 1)[::-1, 0]
    found = oracle.minimize(model, p, np.tile(model.initial_state, (tries, 1)), t)
    pool = found.control[np.isfinite(found.value)]
    if not narrowed and len(np.unique(pool, axis=0)) < wanted:
        pool = np.vstack([pool, sample(controls, wanted, scales.control)])
    chosen, distances = [0], np.full(len(pool), np.inf)
    for _ in range(wanted - 1):
        to_last = np.linalg.norm((pool - pool[chosen[-1]]) / scales.control, axis=1)
        distances = np.minimum(distances, to_last)
        if distances.max() > _SAME:
            chosen.append(int(distances.argmax()))
    return pool[chosen]
