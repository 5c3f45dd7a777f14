"""The barrier problem's Newton equations at each point, reduced to equations in y.

A row c(x, u) ≤ 0 has a slack s, a multiplier z and a yield v, with c + s = v, v = εz and s z = δ.
Linearising those gives the next z as D (∇c·Δw + c + s + δ/z), with stiffness D = z / (s + εz).
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmpframe.plugin import Array, Bias, InnerStep, Model, Smoothed

# A step leaves at least this share of each slack and multiplier.
_KEPT = 0.005
_PULL = 0.1


class Layout(NamedTuple):
    """Constants of one model. `pull` is per unit of δ; `firm` marks the rows that confine u."""

    centre: Array
    sizes: Array
    pull: Array
    firm: Array
    per_row: Array
    per_give: Array


@functools.lru_cache(maxsize=8)
def layout(model: Model) -> Layout:
    """The constants of this model."""
    program, controls = model.program, model.controls
    sizes, width = program.sizes[model.states :], controls.upper - controls.lower
    loose = np.concatenate([np.isinf(width) | (width == 0), np.ones(program.kinks)])
    firm = np.arange(len(program.give)) >= model.penalized
    per_give = np.divide(1, program.give, out=np.zeros_like(program.give), where=program.give > 0)
    centre = np.concatenate([model.centre, np.zeros(program.kinks)])
    return Layout(centre, sizes, _PULL * loose / sizes**2, firm, 1 / program.row_scales, per_give)


class BarrierExpansion:
    """See `Expansion`. With `only_control`, only `control_step` may be used."""

    def __init__(
        self,
        model: Model,
        delta: float,
        p: Array,
        x: Array,
        t: Array,
        inner: Array,
        only_control: bool = False,
    ) -> None:
        self.model, self.delta, self.inner, self.layout = model, delta, inner, layout(model)
        d, k, m = model.states, len(self.layout.firm), len(self.layout.sizes)
        self.u, self.s, self.z = inner[:, :m], inner[:, m : m + k], inner[:, m + k : m + 2 * k]
        self.v = inner[:, m + 2 * k :]
        self._weights = weights = np.empty((len(t), d + 1 + k))
        weights[:, :d], weights[:, d], weights[:, d + 1 :] = p, 1.0, self.z
        self.found = found = model.program.derivatives(
            x, self.u, t, weights, only_control=only_control
        )
        self.gradient = np.einsum("nr,nrk->nk", weights, found.jacobian)
        offset = self.u - self.layout.centre
        self.gradient[:, d:] += delta * self.layout.pull * offset
        self._pulled = offset**2 @ (delta / 2 * self.layout.pull)
        self.miss = found.values[:, d + 1 :] + self.s - self.v
        self.violation = np.abs(self.miss) @ self.layout.per_row
        kept_off = np.log(self.s * self.layout.per_row) @ np.full(k, delta)
        self.cost = found.values[:, d] + self._pulled - kept_off
        if model.penalized:
            self.cost += self.v**2 @ self.layout.per_give / 2

    @functools.cached_property
    def smoothed(self) -> Smoothed:
        """See `Expansion`."""
        d, drift = self.model.states, self.found.values[:, : self.model.states]
        value = np.vecdot(self._weights[:, :d], drift) + self.cost + np.vecdot(self.z, self.miss)
        gradient = np.concatenate([self.gradient[:, :d], drift], axis=1)
        rate = np.vecdot(self._weights, self.found.rate)
        return Smoothed(value, gradient, np.zeros(0), rate, self.u[:, : self.model.controls.size])

    @property
    def limits(self) -> tuple[Array, Array]:
        """See `Expansion`."""
        return self.s[:, : self.model.penalized], self.z[:, : self.model.penalized]

    def _reduced(self, shift: float) -> _Reduced:
        """Eliminate s, z and v, and invert the curvature in u."""
        d, layout, s, z = self.model.states, self.layout, self.s, self.z
        rows = self.found.jacobian[:, d + 1 :]
        stiffness = z / (s + self.model.program.give * z)
        push = stiffness * (self.miss + self.v + self.delta / z) - z
        gradient = self.gradient + np.einsum("nr,nrk->nk", push, rows)
        hessian = self.found.hessian + rows.mT @ (stiffness[:, :, None] * rows)
        own = hessian[:, d:, d:]
        own += np.diag(self.delta * layout.pull + shift / layout.sizes**2)
        floor = None
        if self.model.control_degree > 2:
            # Far from its minimum such a cost may be flat, so the control moves about one scale.
            reach = np.maximum(layout.sizes, 0.5 * np.abs(self.u - layout.centre))
            floor = np.abs(gradient[:, d:]) / reach
        return _Reduced(stiffness, push, gradient, hessian, _positive_inverse(own, floor))

    def condense(self, shift: float) -> tuple[Array, Array, Callable[[Array], InnerStep]]:
        """See `Expansion`."""
        d, reduced, jacobian = self.model.states, self._reduced(shift), self.found.jacobian
        mixed = np.concatenate([reduced.hessian[:, d:, :d], jacobian[:, :d, d:].mT], axis=2)
        gain = -reduced.inverse @ mixed
        feed = -np.einsum("nij,nj->ni", reduced.inverse, reduced.gradient[:, d:])
        gradient = np.concatenate([reduced.gradient[:, :d], self.found.values[:, :d]], axis=1)
        gradient += np.einsum("ni,nij->nj", feed, mixed)
        hessian = mixed.mT @ gain
        hessian[:, :d, :d] += reduced.hessian[:, :d, :d]
        hessian[:, d:, :d] += jacobian[:, :d, :d]
        hessian[:, :d, d:] += jacobian[:, :d, :d].mT

        def respond(step: Array) -> InnerStep:
            control = feed + np.einsum("nij,nj->ni", gain, step)
            move = Move(self, reduced, np.concatenate([step[:, :d], control], axis=1))
            size = float((np.abs(control) / self.layout.sizes).max())
            return InnerStep(move.curvature(), size, move.advance, move.remainder)

        return gradient, hessian, respond

    def control_step(self) -> Move:
        """Newton's step with y held fixed."""
        d, reduced = self.model.states, self._reduced(0.0)
        step = np.zeros_like(reduced.gradient)
        step[:, d:] = -np.einsum("nij,nj->ni", reduced.inverse, reduced.gradient[:, d:])
        return Move(self, reduced, step)

    def bias(self) -> Bias:
        """See `Expansion`."""
        d, reduced = self.model.states, self._reduced(0.0)
        rows = self.found.jacobian[:, d + 1 :, d:]
        # A row's share of the curvature is near 1 where it holds the control, and near 0 where not.
        leverage = np.minimum(2 * reduced.stiffness * np.vecdot(rows @ reduced.inverse, rows), 1.0)
        leverage[:, : self.model.penalized] = 1.0
        gap, bound = self.model.program.bias(self.s, self.z, leverage)
        return Bias(gap - self._pulled, bound + 2 * self._pulled)


class _Reduced(NamedTuple):
    stiffness: Array
    push: Array
    gradient: Array
    hessian: Array
    inverse: Array


class Move:
    """The change of all the barrier's unknowns that goes with a step (n, d + m) in (x, u)."""

    def __init__(self, at: BarrierExpansion, reduced: _Reduced, step: Array) -> None:
        self._at, self._reduced, self._step, d = at, reduced, step, at.model.states
        rows = np.einsum("nrk,nk->nr", at.found.jacobian[:, d + 1 :], step)
        self.du, self._dz = step[:, d:], reduced.push + reduced.stiffness * rows
        self._dv = at.model.program.give * (at.z + self._dz) - at.v
        self._ds = self._dv - at.miss - rows

    def curvature(self) -> Array:
        """The second derivative along the step, with that in u as it was made positive."""
        d, hessian = self._at.model.states, self._reduced.hessian
        total = np.einsum("ni,nij,nj->n", self._step, hessian, self._step)
        if self._at.model.control_degree > 1:
            own = np.einsum("ni,nij,nj->n", self.du, hessian[:, d:, d:], self.du)
            total += np.abs(own) - own
        return total

    def advance(self, length: float | Array) -> Array:
        """The unknowns this share of the way. Each point stops short of its own bounds."""
        at = self._at
        closing = (-self._ds / at.s)[:, at.layout.firm].max(axis=1, initial=1e-300, keepdims=True)
        own = np.minimum(length, (1 - _KEPT) / closing)
        s = np.maximum(at.s + own * self._ds, _KEPT * at.s)
        z = np.maximum(at.z + length * self._dz, _KEPT * at.z)
        return np.concatenate([at.u + own * self.du, s, z, at.v + own * self._dv], axis=1)

    def remainder(self, after: BarrierExpansion) -> Array:
        """See `InnerStep`."""
        at = self._at
        # A multiplier that wanted to turn negative still holds a control that should move away.
        held = np.maximum(-at.z - self._dz, 0.0) @ at.model.program.row_scales
        rows = np.abs(self._ds * self._dz) + np.abs(self._dz * after.miss)
        unrest = np.abs(self.du * after.gradient[:, at.model.states :])
        return held + rows.sum(axis=1) + unrest.sum(axis=1)


def _positive_inverse(matrix: Array, floor: Array | None) -> Array:
    """Invert (n, m, m) with its eigenvalues made positive, and with at least `floor` (n, m)."""
    diagonal, identity = matrix.diagonal(axis1=1, axis2=2), np.eye(matrix.shape[1])
    sizes = np.maximum(np.abs(diagonal), 1e-300 if floor is None else floor + 1e-300)
    if len(identity) == 1 or np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        return identity / sizes[:, None]
    # Stiff rows grade the matrix over many decades, so it is first scaled to a unit diagonal.
    roots = 1 / np.sqrt(sizes)
    scaling = roots[:, None] * roots[:, :, None]
    unit = (
        np.nan_to_num(matrix * scaling) + identity * (1e-13 + 1 - np.abs(diagonal) / sizes)[:, None]
    )
    try:
        np.linalg.cholesky(unit)
        return np.linalg.inv(unit) * scaling
    except np.linalg.LinAlgError:
        spectrum, basis = np.linalg.eigh(unit)
        return basis / np.maximum(np.abs(spectrum), 1e-13)[:, None] @ basis.mT * scaling
