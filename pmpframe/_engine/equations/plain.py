"""The `Smoothing` of a smoother that finds its own minimiser: it has no unknowns for Newton."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np

from ..._base.arguments import Array
from ..._base.lazy import lazy
from ..._model.model import Model
from ..._model.values import Bias
from ..._protocols.components import Bundled, Expansion, InnerStep, Smoother, missing_members
from .smoothing import Stages


@attrs.frozen(eq=False, repr=False)
class PlainSmoothing:
    """See `Smoothing`."""

    smoother: Smoother
    is_plain = True

    def lift(self, model: Model, x: Array, a: Array, t: Array) -> Array:
        """See `Smoothing`."""
        return np.zeros((len(t), 0))

    def settle(self, at: Stages, inner: Array) -> tuple[Array, Array]:
        """See `Smoothing`."""
        return inner, self.smoother.evaluate(*at).value

    def expand(self, at: Stages, inner: Array) -> Expansion:
        """See `Smoothing`."""
        return PlainExpansion(self.smoother, *at)

    def relaxed(self) -> Smoother | None:
        """See `Smoothing`."""
        return None

    def sharpened(self, model: Model) -> Smoother:
        """See `Smoothing`."""
        return self.smoother

    def may_be_singular(self, model: Model) -> bool:
        """See `Smoothing`."""
        return False

    def is_idle(self, model: Model) -> bool:
        """See `Smoothing`."""
        return False

    def is_certain(self, at: Stages) -> bool:
        """With planes, the bundle's indicator is this very comparison."""
        return not missing_members(self.smoother, Bundled)

    def excess(self, at: Stages, found: Expansion, a: Array, limit: Array, least: Array) -> Array:
        """See `Smoothing`."""
        return np.abs(limit - least)

    def holds(self, at: Stages, a: Array) -> Array:
        """Nothing tells its curvature from the problem's."""
        return np.ones(len(a), dtype=bool)

    def hidden(self, at: Stages, a: Array) -> float:
        """See `Smoothing`."""
        return 0.0

    def steering(self, at: Stages, moves: Array) -> float:
        """The control follows the costate linearly only while that moves H by less than δ."""
        model = at.model
        return model.delta and (np.abs(moves) @ model.authority(at.x, at.t)).max() / (
            2 * model.delta
        )


class PlainExpansion:
    """The `Expansion` of a smoother that finds its own minimiser."""

    def __init__(self, smoother: Smoother, model: Model, p: Array, x: Array, t: Array) -> None:
        self._model, self._smoother, self._where = model, smoother, (p, x, t)
        self.smoothed = smoother.evaluate(model, p, x, t)
        self.cost = self.smoothed.value - np.vecdot(p, self.smoothed.gradient[:, model.states :])
        self.flow = self.smoothed.gradient
        self.violation = np.zeros(len(t))

    @lazy
    def limits(self) -> tuple[Array, Array]:
        """See `Expansion`."""
        (_, x, t), control = self._where, self.smoothed.control
        if not self._model.penalized or control is None:
            return np.ones((len(t), 0)), np.ones((len(t), 0))
        penalty, rows = self._model.penalty, self._model.values(x, control, t)[2]
        return penalty.slacks(rows), penalty.evaluate(rows)[1]

    def condense(
        self, shift: Array | float, force: Array | None = None
    ) -> tuple[Array, Array, Callable[[Array], InnerStep]]:
        """See `Expansion`."""
        return self.flow, self.smoothed.hessian, partial(_Response, self.smoothed.hessian)

    def bias(self) -> Bias:
        """See `Expansion`."""
        own = self._smoother.bias(self._model, *self._where)
        if not self._model.penalized:
            return own
        penalty = self._model.penalty.bias(*self.limits)
        return Bias(own.gap + penalty.gap, own.bound + penalty.bound)


class _Response:
    """The `InnerStep` of no unknowns."""

    def __init__(self, hessian: Array, step: Array) -> None:
        self._hessian, self._step = hessian, step

    def size(self) -> float:
        return 0.0

    def curvature(self) -> Array:
        # Moving p moves the control, at a curvature of −dp·H_pp·dp.
        step, d = self._step, self._step.shape[1] // 2
        flipped = np.concatenate([step[:, :d], -step[:, d:]], axis=1)
        return np.vecdot(flipped, np.matvec(self._hessian, step))

    def advance(self, length: float) -> None:
        return None

    def remainder(self, after: PlainExpansion) -> Array:
        return after.violation
