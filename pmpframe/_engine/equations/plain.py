"""Present an ordinary smoother as a lifted one with no unknowns, so that Newton knows one kind."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ..._base.arguments import Array
from ..._model.model import Model
from ..._model.values import Bias
from ..._protocols.components import InnerStep, Smoother


class PlainExpansion:
    """The `Expansion` of a smoother that finds its own minimiser."""

    def __init__(self, model: Model, smoother: Smoother, p: Array, x: Array, t: Array) -> None:
        self._model, self._smoother, self._where = model, smoother, (p, x, t)
        self.smoothed = smoother.evaluate(model, p, x, t)
        self.cost = self.smoothed.value - np.vecdot(p, self.smoothed.gradient[:, model.states :])
        self.flow = self.smoothed.gradient
        self.violation = np.zeros(len(t))

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """See `Expansion`."""
        (_, x, t), control = self._where, self.smoothed.control
        if not self._model.penalized or control is None:
            return np.ones((len(t), 0)), np.ones((len(t), 0))
        program, rows = self._model.program, self._model.values(x, control, t)[2]
        return program.slacks(rows), program.penalty(rows)[1]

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
        penalty = self._model.program.bias(*self.limits)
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
