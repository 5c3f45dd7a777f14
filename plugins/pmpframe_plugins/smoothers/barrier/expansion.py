"""The barrier problem's Newton equations at each point, reduced to equations in y.

A row c(x, u) ≤ 0 has a slack s, a multiplier z and a yield v, with c + s = v, v = εz and s z = δ.
Linearising those gives the next z as D (∇c·Δw + c + s + δ/z), with stiffness D = z / (s + εz).
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from pmpframe.plugin import Array, Bias, Model, Smoothed

# A step leaves at least this share of each slack and multiplier.
_KEPT = 0.005
# The pull costs this share of δ/2 one scale from the centre: it only has to rule out infinity.
_PULL = 0.02
# In a restoring step, using up a slack is as far as the root of this many scales.
_SLACK_WEIGHT = 0.03
# A slack times its multiplier may be this many times δ in a solution.
_LAGGING = 10.0
# The least eigenvalue of a matrix with a unit diagonal: just above round-off.
_LEAST = 1e-13


class Layout(NamedTuple):
    """Constants of one model. `pull` is per unit of δ; `metric` is the diagonal 1/sizes²."""

    centre: Array
    sizes: Array
    pull: Array
    metric: Array
    per_row: Array
    per_give: Array
    loose: bool


@functools.lru_cache(maxsize=8)
def layout(model: Model) -> Layout:
    """The constants of this model."""
    program, controls = model.program, model.controls
    sizes, width = program.sizes[model.states :], controls.upper - controls.lower
    loose, centre = np.isinf(width) | (width == 0), model.centre
    if program.kinks:
        loose = np.append(loose, np.ones(program.kinks))
        centre = np.append(centre, np.zeros(program.kinks))
    per_give, weights = (program.give > 0) / (program.give + 1e-300), sizes**-2
    metric, per_row = np.diag(weights), 1 / program.row_scales
    return Layout(centre, sizes, _PULL * loose * weights, metric, per_row, per_give, loose.any())


def row_deltas(model: Model, delta: float) -> Array:
    """δ for each row (k,): the model's for those that it penalizes, else the barrier's own."""
    if delta == model.delta:
        return model.program.deltas
    own = np.full(len(model.program.deltas) - model.penalized, delta)
    return np.append(model.program.deltas[: model.penalized], own)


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
        d, k, m = model.states, len(self.layout.per_row), len(self.layout.sizes)
        self.u, self.s, self.z = inner[:, :m], inner[:, m : m + k], inner[:, m + k : m + 2 * k]
        self.v, self.deltas = inner[:, m + 2 * k :], row_deltas(model, delta)
        self._weights = weights = np.empty((len(t), d + 1 + k))
        weights[:, :d], weights[:, d], weights[:, d + 1 :] = p, 1.0, self.z
        self.found = found = model.program.derivatives(
            x, self.u, t, weights, only_control=only_control
        )
        self.gradient, self.cost = np.vecmat(weights, found.jacobian), found.values[:, d]
        self._pulled: Array | float = 0.0
        if self.layout.loose:
            offset = self.u - self.layout.centre
            force = delta * self.layout.pull * offset
            self.gradient[:, d:] += force
            self._pulled = np.vecdot(force, offset) / 2
            self.cost = self.cost + self._pulled
        self.miss = found.values[:, d + 1 :] + self.s
        if model.penalized:
            self.miss -= self.v
            self.cost = self.cost + self.v**2 @ (self.layout.per_give / 2)
        self.violation = np.abs(self.miss) @ self.layout.per_row
        if k:
            self.cost = self.cost - np.log(self.s * self.layout.per_row) @ self.deltas

    @property
    def flow(self) -> Array:
        """See `Expansion`."""
        d = self.model.states
        return np.concatenate([self.gradient[:, :d], self.found.values[:, :d]], axis=1)

    @functools.cached_property
    def smoothed(self) -> Smoothed:
        """See `Expansion`."""
        d, control = self.model.states, self.u[:, : self.model.controls.size]
        carried = np.vecdot(self._weights[:, :d], self.found.values[:, :d])
        value = carried + self.cost + np.vecdot(self.z, self.miss)
        rate = np.vecdot(self._weights, self.found.rate)
        return Smoothed(value, self.flow, np.zeros(0), rate, control)

    @property
    def limits(self) -> tuple[Array, Array]:
        """See `Expansion`."""
        return self.s[:, : self.model.penalized], self.z[:, : self.model.penalized]

    def _reduced(self, shift: Array | float, force: Array | None = None) -> _Reduced:
        """Eliminate s, z and v, and invert the curvature in u."""
        d, layout, s, z = self.model.states, self.layout, self.s, self.z
        stiffness, push, gradient, hessian = s, s, self.gradient, self.found.hessian
        if s.size:
            rows, wanted = self.found.jacobian[:, d + 1 :], self.miss + self.deltas / z
            if self.model.penalized:
                s, wanted = s + self.model.program.give * z, wanted + self.v
            stiffness = z / s
            push = stiffness * wanted - z
            gradient = gradient + np.vecmat(push, rows)
            hessian = hessian + rows.mT @ (stiffness[:, :, None] * rows)
        if force is not None:
            gradient = gradient.copy()
            gradient[:, d : d + force.shape[1]] += force
        own = hessian[:, d:, d:]
        if isinstance(shift, np.ndarray) or shift:
            own = own + np.multiply.outer(shift, layout.metric)
        if layout.loose:
            own = own + np.diag(self.delta * layout.pull)
        floor = None
        if self.model.control_degree > 2:
            # Far from its minimum such a cost may be flat, so the control moves about one scale.
            reach = np.maximum(layout.sizes, 0.5 * np.abs(self.u - layout.centre))
            floor = np.abs(gradient[:, d:]) / reach
        return _Reduced(stiffness, push, gradient, hessian, own, _positive_inverse(own, floor))

    def condense(
        self, shift: Array | float, force: Array | None = None
    ) -> tuple[Array, Array, Answer]:
        """See `Expansion`."""
        return self._condensed(self._reduced(shift, force))

    def restoring(self, shift: float) -> tuple[Array, Array, Answer]:
        """As `condense`, with p = 0 and no cost but the step's own length."""
        d, give = self.model.states, self.model.program.give
        # A slack's change counts in proportion to itself, so that steps keep clear of the bounds.
        rows = self.found.jacobian[:, d + 1 :]
        stiffness = 1 / (give + self.s**2 / (_SLACK_WEIGHT * shift))
        push = stiffness * self.miss
        hessian = rows.mT @ (stiffness[:, :, None] * rows)
        own = hessian[:, d:, d:] + shift * self.layout.metric
        inverse = _positive_inverse(own, None)
        return self._condensed(
            _Reduced(stiffness, push, np.vecmat(push, rows), hessian, own, inverse, restoring=True)
        )

    def _condensed(self, reduced: _Reduced) -> tuple[Array, Array, Answer]:
        d, jacobian = self.model.states, self.found.jacobian
        mixed = np.concatenate([reduced.hessian[:, d:, :d], jacobian[:, :d, d:].mT], axis=2)
        descent = -reduced.inverse
        gain, feed = descent @ mixed, np.matvec(descent, reduced.gradient[:, d:])
        gradient = np.concatenate([reduced.gradient[:, :d], self.found.values[:, :d]], axis=1)
        gradient += np.vecmat(feed, mixed)
        hessian, flow = np.zeros((len(gain), 2 * d, 2 * d)), jacobian[:, :d, :d]
        hessian[:, :d, :d] = reduced.hessian[:, :d, :d]
        hessian[:, d:, :d], hessian[:, :d, d:] = flow, flow.mT
        hessian += mixed.mT @ gain
        return gradient, hessian, Answer(self, reduced, feed, gain)

    def control_step(self) -> Move:
        """Newton's step with y held fixed."""
        d, reduced = self.model.states, self._reduced(0.0)
        step = np.zeros_like(reduced.gradient)
        step[:, d:] = -np.matvec(reduced.inverse, reduced.gradient[:, d:])
        return Move(self, reduced, step)

    def bias(self) -> Bias:
        """See `Expansion`."""
        if not self.s.size:
            return Bias(-np.asarray(self._pulled), 2 * np.asarray(self._pulled))
        d, reduced = self.model.states, self._reduced(0.0)
        rows = self.found.jacobian[:, d + 1 :, d:]
        # A row's share of the curvature is near 1 where it holds the control, and near 0 where not.
        leverage = np.minimum(2 * reduced.stiffness * np.vecdot(rows @ reduced.inverse, rows), 1.0)
        leverage[:, : self.model.penalized] = leverage[:, ~self.model.program.controlled] = 1.0
        gap, bound = self.model.program.bias(self.s, self.z, leverage, self.deltas)
        return Bias(gap - self._pulled, bound + 2 * self._pulled)


class _Reduced(NamedTuple):
    stiffness: Array
    push: Array
    gradient: Array
    hessian: Array
    own: Array
    inverse: Array
    restoring: bool = False


class Answer:
    """How u answers a step Δy (n, 2d) and a further force on the controls (n, m).

    It changes by `feed` + `gain` Δy − `inverse` force.
    """

    def __init__(self, at: BarrierExpansion, reduced: _Reduced, feed: Array, gain: Array) -> None:
        self._at, self._reduced = at, reduced
        self.feed, self.gain, self.inverse = feed, gain, reduced.inverse

    def __call__(self, step: Array, force: Array | None = None) -> Move:
        """The step of all the barrier's unknowns."""
        du = self.feed + np.matvec(self.gain, step)
        if force is not None:
            du -= np.matvec(self.inverse[:, :, : force.shape[1]], force)
        moved = np.concatenate([step[:, : self._at.model.states], du], axis=1)
        return Move(self._at, self._reduced, moved)


class Move:
    """The `InnerStep` that goes with a step (n, d + m) in (x, u)."""

    def __init__(self, at: BarrierExpansion, reduced: _Reduced, step: Array) -> None:
        self._at, self._reduced, self._step, d = at, reduced, step, at.model.states
        self.du, self._ds, self._dz, self._dv = step[:, d:], at.s, at.z, at.v
        if at.s.size:
            rows = np.matvec(at.found.jacobian[:, d + 1 :], step)
            self._dz, self._ds = reduced.push + reduced.stiffness * rows, -(at.miss + rows)
        if at.model.penalized or at.model.fences:
            give = at.model.program.give
            self._dv = give * self._dz if reduced.restoring else give * (at.z + self._dz) - at.v
            self._ds += self._dv

    def size(self) -> float:
        """See `InnerStep`."""
        return float((np.abs(self.du) / self._at.layout.sizes).max())

    def curvature(self) -> Array:
        """See `InnerStep`. That in u counts as it was made positive."""
        d, reduced = self._at.model.states, self._reduced
        rows = np.matvec(reduced.hessian[:, :, :d], self._step[:, :d])
        own = np.abs(np.vecdot(self.du, np.matvec(reduced.own, self.du)))
        return np.vecdot(self._step, rows) + np.vecdot(self.du, rows[:, d:]) + own

    def advance(self, length: float | Array) -> Array:
        """See `InnerStep`. Each point stops short of its own bounds, whatever the others do."""
        at, model, own = self._at, self._at.model, length
        if not at.s.size:
            return at.u + length * self.du
        if (stops := model.program.stops).size:
            # Row by row, since NumPy reduces a short last axis slowly.
            closing = functools.reduce(np.minimum, (self._ds / at.s).T[stops])
            own = np.minimum(length, (_KEPT - 1) / np.minimum(closing[:, None], -1e-300))
        s, v = at.s + own * self._ds, at.v
        if model.penalized or model.fences:
            # A row on the state alone moves as that does.
            each = np.where(model.program.controlled, own, length)
            s, v = (
                np.maximum(at.s + each * self._ds, model.program.kept * at.s),
                v + each * self._dv,
            )
        if self._reduced.restoring:  # Its multipliers are not the problem's.
            z = at.z * at.s / s
        else:
            z = np.maximum(at.z + length * self._dz, _KEPT * at.z)
        return np.concatenate([at.u + own * self.du, s, z, v], axis=1)

    def gain(self) -> Array:
        """The change of the Lagrangian over the full step with y fixed, by its quadratic model."""
        at = self._at
        total = np.vecdot(self.du, at.gradient[:, at.model.states :])
        if at.s.size:
            total += np.vecdot(self._ds, at.z - at.deltas / at.s) + np.vecdot(self._dz, at.miss)
        if at.model.penalized:
            total += np.vecdot(self._dv, at.v * at.layout.per_give - at.z)
        return total / 2

    def remainder(self, after: BarrierExpansion) -> Array:
        """See `InnerStep`."""
        at = self._at
        left = np.vecdot(np.abs(self.du), np.abs(after.gradient[:, at.model.states :]))
        if at.s.size:
            left += np.vecdot(np.abs(self._dz), np.abs(self._ds) + np.abs(after.miss))
            if at.model.penalized:  # One that is left over from a neighbour may lag behind.
                left += np.maximum(after.s * after.z - _LAGGING * at.deltas, 0.0).sum(axis=1)
            # A multiplier that wanted to turn negative still holds a control that should leave.
            left -= np.minimum(at.z + self._dz, 0.0) @ at.model.program.row_scales
        return left


def _positive_inverse(matrix: Array, floor: Array | None) -> Array:
    """Invert (n, m, m) with its eigenvalues made positive, and with at least `floor` (n, m)."""
    diagonal = matrix.diagonal(axis1=1, axis2=2)
    sizes = np.maximum(np.abs(diagonal), 1e-300 if floor is None else floor + 1e-300)
    if matrix.shape[1] == 1:
        return 1 / sizes[:, None]
    identity = np.eye(matrix.shape[1])
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        return identity / sizes[:, None]
    # Stiff rows grade the matrix over many decades, so it is first scaled to a unit diagonal.
    roots = 1 / np.sqrt(sizes)
    scaling = roots[:, None] * roots[:, :, None]
    unit = matrix * scaling + identity * (_LEAST + 1 - np.abs(diagonal) / sizes)[:, None]
    try:
        np.linalg.cholesky(unit)
        return np.linalg.inv(unit) * scaling
    except np.linalg.LinAlgError:
        spectrum, basis = np.linalg.eigh(np.nan_to_num(unit))
        return basis / np.maximum(np.abs(spectrum), _LEAST)[:, None] @ basis.mT * scaling
