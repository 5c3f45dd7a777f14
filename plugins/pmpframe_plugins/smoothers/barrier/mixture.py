"""A finite control set under a barrier on each control's share."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from pmpframe import FiniteSet, PluginError
from pmpframe.plugin import Array, Bias, HamiltonianOracle, Model, Smoothed

from ..options import as_delta, first_delta
from ..soft_min import SoftMin
from . import FIRST_DELTA, Barrier
from .expansion import Answer, BarrierExpansion, Move
from .layout import Layout

# Each control is one more unknown at every point.
_MOST_POINTS = 16


@functools.lru_cache(maxsize=8)
def _mixed(model: Model, points: tuple[tuple[float, ...], ...]) -> Model:
    found = model.mixed(np.array(points))
    assert found is not None
    return found


@attrs.frozen(eq=False)
class Mixture:
    """H_δ = min over shares w of Σ w_i L_i − δ Σ log w_i, for the controls of a `FiniteSet`.

    It is `Lifted` and `Bundled`. The shares are Newton's unknowns, which holds constraints far more
    surely than a soft minimum does. It gives way to one for over 16 controls, and wherever
    `Model.mixed` gives None.

    Attributes:
        delta: the first δ; by default a tenth of the cost's scale, per unit of time.
    """

    delta: float = attrs.field(default=None, converter=as_delta)
    bundle: Array = attrs.field(factory=lambda: np.zeros((0, 0)), kw_only=True, repr=False)

    is_in_library = True

    def barrier_of(self, model: Model) -> tuple[Model, Layout, Array]:
        """As `Barrier.barrier_of`, with the controls that it mixes."""
        return *self.barrier.barrier_of(self._shared(model))[:2], self.bundle

    def prepare(self, model: Model, oracle: HamiltonianOracle) -> Mixture | SoftMin:
        """See `Smoother`."""
        if not isinstance(model.controls, FiniteSet):
            raise PluginError("The smoother 'mixture' needs a FiniteSet. Use 'barrier'.")
        points = model.controls.points
        whole = not getattr(oracle, "narrows", False) and 1 < len(points) <= _MOST_POINTS
        if not whole or model.mixed() is None:
            return SoftMin(self.delta or None).prepare(model, oracle)
        return Mixture(first_delta(model, self.delta, FIRST_DELTA), bundle=points)

    def _shared(self, model: Model) -> Model:
        return _mixed(model, tuple(map(tuple, self.bundle.tolist())))

    @property
    def barrier(self) -> Barrier:
        """The one on the shares."""
        return Barrier(self.delta)

    def refined(self, factor: float) -> Mixture:
        """See `Smoother`."""
        return attrs.evolve(self, delta=self.delta * factor)

    def relaxed(self) -> SoftMin:
        """See `Lifted`."""
        return SoftMin()

    def with_bundle(self, controls: Array) -> Mixture:
        """See `Bundled`. It keeps its own controls."""
        return self

    def lift(self, model: Model, x: Array, a: Array, t: Array) -> Array:
        """See `Lifted`. The nearer a control is to `a`, the larger its share."""
        distances = np.linalg.norm((a[:, None] - self.bundle) / model.scales.control, axis=2)
        nearness = 1 / (distances + 1e-12)
        shares = nearness / nearness.sum(axis=1, keepdims=True)
        return self.barrier.lift(self._shared(model), x, shares[:, 1:], t)

    def settle(
        self, model: Model, p: Array, x: Array, t: Array, inner: Array
    ) -> tuple[Array, Array]:
        """See `Lifted`."""
        return self.barrier.settle(self._shared(model), p, x, t, inner)

    def expand(self, model: Model, p: Array, x: Array, t: Array, inner: Array) -> MixtureExpansion:
        """See `Lifted`."""
        return MixtureExpansion(
            self.barrier.expand(self._shared(model), p, x, t, inner), self.bundle
        )

    def mixture(self, model: Model, p: Array, x: Array, t: Array) -> Array:
        """See `Bundled`."""
        return _with_first(np.asarray(self.barrier.evaluate(self._shared(model), p, x, t).control))

    def evaluate(self, model: Model, p: Array, x: Array, t: Array) -> Smoothed:
        """See `Smoother`."""
        found = self.barrier.evaluate(self._shared(model), p, x, t)
        return found._replace(control=_with_first(np.asarray(found.control)) @ self.bundle)

    def bias(self, model: Model, p: Array, x: Array, t: Array) -> Bias:
        """See `Smoother`."""
        return self.barrier.bias(self._shared(model), p, x, t)


@attrs.frozen(eq=False)
class UnlessKinked(SoftMin):
    """A soft minimum, or a mixture where there are kinks in the state, which only that can lift."""

    def prepare(self, model: Model, oracle: HamiltonianOracle) -> Mixture | SoftMin:  # type: ignore[override]
        """See `Smoother`."""
        is_kinked = model.program.kinks and (shared := model.mixed()) and shared.program.kinks
        return (Mixture() if is_kinked else SoftMin()).prepare(model, oracle)


def _with_first(shares: Array) -> Array:
    return np.column_stack([1 - shares.sum(axis=1), shares])


class MixtureExpansion:
    """See `Expansion`. It is the barrier's on the shares, with their mean as the control."""

    def __init__(self, own: BarrierExpansion, points: Array) -> None:
        self._own, self._points = own, points

    def __getattr__(self, name: str) -> Any:
        return getattr(self._own, name)

    @property
    def shares(self) -> Array:
        """See `Blended`."""
        return _with_first(self._own.u[:, : len(self._points) - 1])

    @functools.cached_property
    def smoothed(self) -> Smoothed:
        """See `Expansion`."""
        return self._own.smoothed._replace(control=self.shares @ self._points)

    def with_misses(self, misses: Array) -> MixtureExpansion:
        """See `Correctable`."""
        return MixtureExpansion(self._own.with_misses(misses), self._points)

    def condense(
        self, shift: Array | float, force: Array | None = None
    ) -> tuple[Array, Array, Callable[..., Any]]:
        """See `Expansion`."""
        moves = self._points[1:] - self._points[0]
        spread = moves.T @ np.eye(len(moves), self._own.u.shape[1])  # The heights move no control.
        gradient, hessian, answer = self._own.condense(
            shift, None if force is None else force @ spread
        )
        return gradient, hessian, _MeanAnswer(answer, spread)


class _MeanAnswer:
    """The `Answer` of the mean control, which changes by `spread` times the shares."""

    def __init__(self, own: Answer, spread: Array) -> None:
        self._own, self._spread = own, spread
        self.feed, self.gain = own.feed @ spread.T, spread @ own.gain
        self.inverse = spread @ own.inverse @ spread.T

    def __call__(self, step: Array, force: Array | None = None) -> Move:
        return self._own(step, None if force is None else force @ self._spread)
