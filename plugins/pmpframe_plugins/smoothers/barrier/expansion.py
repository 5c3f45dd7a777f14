"""The barrier problem at each point, as the engine meets it: reduced to equations in y."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from pmpframe.plugin import Array, Bias, Model, Smoothed

from . import equations
from .layout import layout

_NO_HESSIAN = np.zeros(0)


class BarrierExpansion:
    """See `Expansion`."""

    def __init__(
        self, model: Model, delta: float, p: Array, x: Array, t: Array, inner: Array
    ) -> None:
        self.model, self.layout, self.inner = model, (own := layout(model, delta)), inner
        self.u, weights = inner[:, : len(own.sizes)], equations.weighed(p, inner, own)
        found = model.program.derivatives(x, self.u, t, weights)
        own_residuals = equations.residuals(inner, found, weights, own)
        self.gradient, self.miss, self.flow = own_residuals[:3]
        self.cost, self.violation, self.value, self.rate = own_residuals[3:]
        self.local = tuple.__new__(equations.Local, (inner, *found[:3], self.gradient, self.miss))

    @property
    def smoothed(self) -> Smoothed:
        """See `Expansion`."""
        control = self.u[:, : len(self.model.centre)]
        return Smoothed(self.value, self.flow, _NO_HESSIAN, self.rate, control)

    @property
    def limits(self) -> tuple[Array, Array]:
        """See `Expansion`."""
        _, s, z, _ = self.layout.split(self.inner)
        return s[:, : self.model.penalized], z[:, : self.model.penalized]

    def condense(
        self, shift: Array | float, force: Array | None = None
    ) -> tuple[Array, Array, Answer]:
        """See `Expansion`."""
        return self.condensed(shift, force, False)

    @property
    def misses(self) -> Array:
        """See `Correctable`."""
        return self.miss

    def with_misses(self, misses: Array) -> BarrierExpansion:
        """See `Correctable`."""
        found = copy.copy(self)
        found.miss, found.local = misses, self.local._replace(miss=misses)
        return found

    def restoring(self, shift: float) -> tuple[Array, Array, Answer]:
        """See `Restorable`."""
        return self.condensed(shift, None, True)

    def condensed(
        self, shift: Array | float, force: Array | None, restoring: bool
    ) -> tuple[Array, Array, Answer]:
        """Either of those."""
        found = equations.condensed(self.local, self.layout, shift, force, restoring)
        return found[0], found[1], Answer(self, found[2:], restoring)

    def holding(self) -> Sequence[Array]:
        """As `equations.holding`."""
        return equations.holding(self.local, self.layout)

    def bias(self) -> Bias:
        """See `Expansion`."""
        (leverage, pulled), layout = self.holding(), self.layout
        # As in `Penalty.bias`, but a row with little hold on the control costs less than its s z.
        (_, s, z, _), own = layout.split(self.inner), slice(layout.penalized, None)
        kept_off = np.vecdot(leverage[:, own] * s[:, own], z[:, own])
        gap = np.log(s[:, own] / layout.row_scales[own]) @ layout.deltas[own] - kept_off / 2
        if layout.penalized:
            held = self.model.penalty.bias(*self.limits)
            gap, kept_off = gap + held.gap, kept_off + held.bound
        return Bias(gap - pulled, kept_off + 2 * pulled)


class Answer:
    """The `Response` of u, whose first entries are the controls."""

    def __init__(self, at: BarrierExpansion, solved: tuple[Array, ...], restoring: bool) -> None:
        self._at, self._solved, self._restoring = at, solved, restoring
        self.feed, self.gain, self.inverse = solved[0], solved[1], solved[-1]

    def __call__(self, step: Array, force: Array | None = None) -> Move:
        """The step of all the barrier's unknowns."""
        at, restoring = self._at, self._restoring
        found = equations.responded(at.local, at.layout, self._solved, step, force, restoring)
        return Move(at, restoring, *found)


class Move:
    """The `InnerStep` in which the unknowns `at` a point `change` by this much."""

    def __init__(
        self, at: BarrierExpansion, restoring: bool, change: Array, curvature: Array, size: float
    ) -> None:
        self._inner, self._layout, self._restoring = at.inner, at.layout, restoring
        self._change, self._curvature, self._size = change, curvature, size

    def size(self) -> float:
        """See `InnerStep`."""
        return self._size

    def curvature(self) -> Array:
        """See `InnerStep`."""
        return self._curvature

    def advance(self, length: float) -> Array:
        """See `InnerStep`."""
        return equations.advanced(self._inner, self._change, self._layout, length, self._restoring)

    def remainder(self, after: BarrierExpansion) -> Array:
        """See `InnerStep`."""
        there = after.inner, after.gradient, after.miss
        return equations.remainders(self._inner, self._change, *there, self._layout)
