"""A junction's conditions at an iterate, and Newton's equations for them.

With the next arc's given states x⁺ = R(x) and their costates p⁺, the conditions are
p = ∇g + μ·∇ψ + p⁺·∇R, and ψ = εμ. An inequality has a slack s instead: ψ + s = εμ and s μ = δ.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.linalg import lapack

from ..._base.arguments import Array
from ..._model.program import KEPT, YIELD_BOUND
from ..._model.values import Bias
from .system import ArcIterate, ArcSystem

_NOTHING = np.zeros(0)
_identity = cache(np.eye)


class JunctionPoint:
    """The junction that ends an arc, evaluated. `after` is the next arc, with its iterate.

    Attributes:
        found: its function's outputs and their derivatives.
        weights: (μ, p⁺), which multiply the outputs after the cost.
        transversality: the residual of the costate's condition, shape (d,).
        miss: that of each target, shape (q,).
        jump: x⁺ − R.
        sizes: the typical sizes of x⁺.
        cost: its part of the smoothed problem's objective.
        violation: the 1-norm of `miss` and `jump`, in scaled units.
    """

    def __init__(
        self, system: ArcSystem, iterate: ArcIterate, after: tuple[ArcSystem, ArcIterate] | None
    ) -> None:
        self.system, self.iterate, model = system, iterate, system.model
        d, multipliers, junction = model.states, iterate.multipliers, model.arc.junction
        self.weights, self.jump, self.sizes, q = multipliers, _NOTHING, _NOTHING, len(multipliers)
        if after is not None:
            x, p = after[1].nodes[0].reshape(2, -1)[:, : junction.onward]
            self.weights, self.sizes = np.append(multipliers, p), after[0].units[: junction.onward]
        self.found = found = model.terminal(iterate.nodes[-1, :d], self.weights)
        self.transversality = iterate.nodes[-1, d:] - found.jacobian[0]
        self.cost, self.violation, self.miss = float(found.values[0]), 0.0, _NOTHING
        if self.weights.size:
            self.transversality -= self.weights @ found.jacobian[1:]
        if q:
            yielded = model.program.target_give * multipliers
            self.miss = found.values[1 : 1 + q] - yielded
            self.cost += float(yielded @ multipliers) / 2
            if iterate.slacks.size:
                self.miss[junction.equalities :] += iterate.slacks
                self.cost -= self._barrier()
            self.violation += float((np.abs(self.miss) / model.scales.targets).sum())
        if after is not None:
            self.jump = x - found.values[1 + q :]
            self.violation += float((np.abs(self.jump) / self.sizes).sum())

    def _barrier(self) -> float:
        model, slacks = self.system.model, self.iterate.slacks
        sizes = model.scales.targets[model.arc.junction.equalities :]
        return float(model.program.target_delta * np.log(slacks / sizes).sum())

    @property
    def held(self) -> Array:
        """The multipliers of the inequalities."""
        return self.iterate.multipliers[self.system.model.arc.junction.equalities :]

    @property
    def misses(self) -> Array:
        """By how much each target fails, shape (q,)."""
        targets = self.found.values[1 : 1 + len(self.miss)]
        return np.abs(self.system.model.arc.junction.misses(targets))

    def residual(self) -> float:
        """The largest residual of its conditions, in scaled units."""
        model, scales = self.system.model, self.system.model.scales
        # A steep terminal cost magnifies the round-off in x(T), so its row counts as one for x.
        rows = self.system.units[model.states :] + np.abs(self.found.hessian) @ scales.state
        found = (self.transversality / rows).tolist()
        if self.miss.size:
            found += (self.miss / scales.targets).tolist()
        if self.iterate.slacks.size:
            products = self.iterate.slacks * self.held - model.program.target_delta
            found += (products / scales.cost).tolist()
        if self.jump.size:
            found += (self.jump / self.sizes).tolist()
        return max(map(abs, found))

    @property
    def action(self) -> float:
        """`cost`, plus the multipliers times the residuals."""
        if not self.weights.size:
            return self.cost
        return float(self.cost + self.weights @ np.concatenate([self.miss, -self.jump]))

    def bias(self) -> Bias:
        """What holding the targets softly does to the value, as `Program.bias` has it for rows."""
        if not self.miss.size:
            return Bias(np.zeros(()), np.zeros(()))
        # ψ = εμ saves εμ²/2 of the cost.
        yielded = self.system.model.program.target_give @ self.iterate.multipliers**2
        kept_off = self.iterate.slacks @ self.held
        gap = (yielded - kept_off) / 2 + (self._barrier() if self.held.size else 0.0)
        return Bias(gap, YIELD_BOUND * yielded + kept_off)


class JunctionRows:
    """Newton's equations for a junction in scaled units, with any `added` (d,) curvature.

    `restoring` is as for `Linear`.

    Attributes:
        hessian: that of its Lagrangian, shape (d, d).
        targets: ∂ψ/∂x, shape (q, d).
        give: ε for each target, plus s/μ for an inequality.
        onward: ∂R/∂x.
        products: what each inequality's slack times its multiplier is to become.
        rows: d equations for the steps of (x, p, p⁺), from which μ has been eliminated.
        rhs: their right-hand sides.
    """

    def __init__(self, point: JunctionPoint, added: Array | None, restoring: bool) -> None:
        self.point, system = point, point.system
        d, q, scales = system.model.states, len(point.miss), system.model.scales
        self.hessian = point.found.hessian * (0.0 if restoring else system.squares[:d, :d])
        self.products: Array | float = system.model.program.target_delta
        if restoring:
            self.products = point.iterate.slacks * point.held
        if added is not None:
            self.hessian.flat[:: d + 1] += added
        self.targets, self.give = point.found.jacobian[1 : 1 + q], system.model.program.target_give
        self.onward = point.found.jacobian[1 + q :]
        rows = np.zeros((d + q, 2 * d + len(self.onward) + 1))
        rows[:d, :d], rows[:d, d : 2 * d] = -self.hessian, _identity(d)
        rows[:d, -1] = 0.0 if restoring else -point.transversality / system.units[d:]
        if point.jump.size:
            self.onward = self.onward * scales.state / point.sizes[:, None]
            rows[:d, 2 * d : -1] = -self.onward.T
        if q:
            rows = self._without_multipliers(rows)
        rows = rows / np.abs(rows[:, :-1]).max(axis=1, keepdims=True)
        self.rows, self.rhs = rows[:, :-1], rows[:, -1]

    def _without_multipliers(self, rows: Array) -> Array:
        point, model = self.point, self.point.system.model
        (q, d), scales, miss, slacks = (
            self.targets.shape,
            model.scales,
            point.miss,
            point.iterate.slacks,
        )
        if slacks.size:
            equalities = np.zeros(q - slacks.size)
            self.give = self.give + np.append(equalities, slacks / point.held)
            miss = miss + np.append(equalities, self.products / point.held - slacks)
        self.targets = self.targets * scales.state / scales.targets[:, None]
        self.give = self.give * (scales.cost / scales.targets**2)
        rows[d:, :d], rows[d:, -1] = self.targets, -miss / scales.targets
        # Rotating, unlike dividing by ε, stays accurate however small ε is.
        columns = np.concatenate([self.targets.T, np.diag(self.give)])
        factors, reflectors, _, _ = lapack.dgeqrf(columns)
        rows = lapack.dormqr("L", "T", factors, reflectors, rows, 64 * rows.shape[1])[0]
        self._solved_for_multipliers = factors[:q], rows[:q]
        return rows[q:]

    def multiplier_step(self, step: Array) -> Array:
        """The scaled step in μ that goes with one in (x, p, p⁺)."""
        if not len(self.targets):
            return _NOTHING
        triangle, rows = self._solved_for_multipliers
        return lapack.dtrtrs(triangle, rows[:, :-1] @ step - rows[:, -1])[0]


class JunctionStep:
    """The change of a junction's unknowns, from the scaled step of (x, p, p⁺)."""

    def __init__(self, rows: JunctionRows, step: Array) -> None:
        self._rows, point, model = rows, rows.point, rows.point.system.model
        self._last = step[: model.states]
        self._scaled = self._multipliers = rows.multiplier_step(step)
        self._slacks = self._held = slacks = point.iterate.slacks
        if self._scaled.size:
            self._multipliers = model.scales.cost / model.scales.targets * self._scaled
        if slacks.size:
            self._held = self._multipliers[-slacks.size :]
            self._slacks = (rows.products - slacks * self._held) / point.held - slacks

    def curvature(self) -> float:
        """The scaled second derivative of its Lagrangian along the step."""
        rows = self._rows
        total = self._last @ rows.hessian @ self._last
        return float(total + rows.give @ self._scaled**2 if self._scaled.size else total)

    def take(self, length: float) -> tuple[Array, Array]:
        """The multipliers and the slacks this share of the way. Signs that matter are kept."""
        point = self._rows.point
        multipliers, slacks = point.iterate.multipliers, point.iterate.slacks
        if multipliers.size:
            multipliers = multipliers + length * self._multipliers
        if slacks.size:
            held = multipliers[-slacks.size :]
            np.maximum(held, KEPT * point.held, out=held)
            slacks = np.maximum(slacks + length * self._slacks, KEPT * slacks)
        return multipliers, slacks

    def remainder(self, after: JunctionPoint) -> float:
        """What its conditions may leave in the action `after` the full step, in units of cost."""
        point, model = self._rows.point, after.system.model
        # `residual` discounts this row under a steep terminal cost. The value does not.
        left = np.abs(self._last) @ np.abs(after.transversality * model.scales.state)
        if after.miss.size:
            # A target with no multiplier has one that doubles in a step or two, and is met slowly.
            left += 2 * YIELD_BOUND * np.abs(self._multipliers) @ np.abs(after.miss)
        if self._slacks.size:
            left += np.abs(self._held) @ np.abs(self._slacks)
            # A multiplier that wanted to turn negative still holds a state that should leave.
            sizes = model.scales.targets[-self._slacks.size :]
            left -= np.minimum(point.held + self._held, 0.0) @ sizes
        return float(left)
