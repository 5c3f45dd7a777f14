"""Present an ordinary smoother as a lifted one with no unknowns, so that Newton knows one kind."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._arguments import Array
from .._model import Model
from .._protocols import InnerStep, Smoother
from .._values import Bias


class PlainExpansion:
    """The `Expansion` of a smoother that finds its own minimiser."""

    def __init__(self, model: Model, smoother: Smoother, p: Array, x: Array, t: Array) -> None:
        self._model, self._smoother, self._where = model, smoother, (p, x, t)
        self.smoothed = smoother.evaluate(model, p, x, t)
        self.cost = self.smoothed.value - np.vecdot(p, self.smoothed.gradient[:, model.states :])
        self.violation = np.zeros(len(t))

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """See `Expansion`."""
        (_, x, t), control = self._where, self.smoothed.control
        if not self._model.penalized or control is None:
            return np.ones((len(t), 0)), np.ones((len(t), 0))
        slacks = self._model.program.slacks(self._model.values(x, control, t)[2])
        return slacks, self._model.delta / slacks

    def condense(self, shift: float) -> tuple[Array, Array, Callable[[Array], InnerStep]]:
        """See `Expansion`."""
        hessian, d = self.smoothed.hessian, self._model.states

        def respond(step: Array) -> InnerStep:
            # Moving p moves the control, at a curvature of −dp·H_pp·dp.
            flipped = np.concatenate([step[:, :d], -step[:, d:]], axis=1)
            curvature = np.einsum("ni,nij,nj->n", flipped, hessian, step)
            return InnerStep(curvature, 0.0, lambda length: None, lambda after: self.violation)

        return self.smoothed.gradient, hessian, respond

    def bias(self) -> Bias:
        """See `Expansion`."""
        own = self._smoother.bias(self._model, *self._where)
        if not self._model.penalized:
            return own
        penalty = self._model.program.bias(*self.limits)
        return Bias(own.gap + penalty.gap, own.bound + penalty.bound)
